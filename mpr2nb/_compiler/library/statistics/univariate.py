"""From a row of the table to SciPy's methods, with location, scale, support and validity."""

from __future__ import annotations

from typing import Any

import numpy as np

from .elements import floats, log, log_complement, nan_unless
from .families import INF, Family


def _invalid(family: Family, shapes: tuple[Any, ...], scale: Any) -> Any:
    """NaN or 0."""
    if family.valid is not None:
        return nan_unless((scale > 0) & family.valid(*shapes))
    return nan_unless(_all_positive((*shapes, scale)))


def _all_positive(values: tuple[Any, ...]) -> Any:
    return (values[0] > 0) & _all_positive(values[1:]) if len(values) > 1 else values[0] > 0


def _support(family: Family, shapes: tuple[Any, ...]) -> Any:
    return family.support if isinstance(family.support, tuple) else family.support(*shapes)


def _standard(family: Family, x: Any, loc: Any, scale: Any) -> tuple[Any, tuple[Any, ...]]:
    """What to compare with the support, and the first arguments of the row's functions."""
    shifted, ends = x - loc, family.support
    # Where scaling moves no end, its rounding is free, and data alone may settle the comparison.
    is_free = isinstance(ends, tuple) and ends[0] in (0, -INF) and ends[1] in (0, INF)
    z = shifted * (1 / scale) if is_free else shifted / scale
    return shifted if is_free else z, (z, log(shifted) - log(scale)) if family.logs else (z,)


def log_density(family: Family, x: Any, loc: Any, scale: Any, *given: Any) -> Any:
    (x, loc, scale), shapes = floats(x, loc, scale), floats(*given)
    place, point = _standard(family, x, loc, scale)
    value = family.log_density(*point, *shapes)
    low, high = _support(family, shapes)
    is_fixed = isinstance(family.support, tuple)
    if not (is_fixed and low == -INF):
        value = np.where(place <= low if family.is_open else place < low, -INF, value)
    if not (is_fixed and high == INF):
        value = np.where(place >= high if family.is_open else place > high, -INF, value)
    return value + (_invalid(family, shapes, scale) - log(scale))


def _log_tail(family: Family, upper: bool, *args: Any) -> Any:
    if family.logcdf is not None and not upper:
        return family.logcdf(*args)
    assert family.logsf is not None
    return family.logsf(*args) if upper else log_complement(family.logsf(*args))


def _between(is_below: Any, is_above: Any, upper: bool, value: Any) -> Any:
    first, last = (0.0, -INF) if upper else (-INF, 0.0)
    return np.where(is_below, first, np.where(is_above, last, value))


def log_tail(family: Family, upper: bool, x: Any, loc: Any, scale: Any, *given: Any) -> Any:
    (x, loc, scale), shapes = floats(x, loc, scale), floats(*given)
    place, point = _standard(family, x, loc, scale)
    low, high = _support(family, shapes)
    value = _log_tail(family, upper, *point, *shapes)
    return _between(place <= low, place >= high, upper, value) + _invalid(family, shapes, scale)


def symmetric_tail(family: Family, upper: bool, x: Any, loc: Any, scale: Any, *given: Any) -> Any:
    (x, loc, scale), shapes = floats(x, loc, scale), floats(*given)
    place, (z,) = _standard(family, x, loc, scale)
    (low, high), cdf = _support(family, shapes), family.cdf
    assert cdf is not None
    value = np.where(place >= high, float(not upper), cdf(-z if upper else z, *shapes))
    return np.where(place <= low, float(upper), value) + _invalid(family, shapes, scale)


def quantile(family: Family, q: Any, loc: Any, scale: Any, *given: Any) -> Any:
    (q, loc, scale), shapes = floats(q, loc, scale), floats(*given)
    (low, high), ppf = _support(family, shapes), family.ppf
    assert ppf is not None
    z = np.where(q == 0, low, np.where(q == 1, high, ppf(q, *shapes)))
    return z * scale + loc + _invalid(family, shapes, scale)


def log_mass(family: Family, x: Any, loc: Any, *given: Any) -> Any:
    (x, loc), shapes = floats(x, loc), floats(*given)
    k, (low, high) = x - loc, _support(family, shapes)
    is_outside = (k < low) | (k > high) | (k > np.floor(k))
    value = np.where(is_outside, -INF, family.log_density(k, *shapes))
    return value + _invalid(family, shapes, 1)


def discrete_log_tail(family: Family, upper: bool, x: Any, loc: Any, *given: Any) -> Any:
    (x, loc), shapes = floats(x, loc), floats(*given)
    k, (low, high) = np.floor(x - loc), _support(family, shapes)
    value = _log_tail(family, upper, k, *shapes)
    return _between(k < low, k >= high, upper, value) + _invalid(family, shapes, 1)
