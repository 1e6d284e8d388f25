"""Bounds as SciPy takes them."""

from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_vector
from mpr2nb._models.bounds import NO_BOUNDS, Bounds, from_sides
from mpr2nb._models.model import Model
from mpr2nb._solvers.batch import starts_of

_NONE = -np.inf, np.inf


def sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds as vectors, from a pair or a `scipy.optimize.Bounds`."""
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or a value for each variable."
        ) from None
    lower, upper = _side("lower", lower, -np.inf, n), _side("upper", upper, np.inf, n)
    if not (lower < upper).all():
        k = int(np.argmin(lower < upper))
        raise ValueError(
            f"Each lower bound must be strictly less than each upper bound, but x[{k}] has "
            f"{lower[k]} and {upper[k]}. Pass a fixed value through args instead."
        )
    return lower, upper


def feasible_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """SciPy's choice: the middle of two bounds, 1 inside a single one, and otherwise 1."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        starts = [0.5 * lower + 0.5 * upper, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], starts, 1.0)


def as_bounds(bounds: Any, x0: np.ndarray) -> Bounds:
    """With x0 between them."""
    if type(bounds) is tuple and set(map(type, bounds)) == {float} and bounds == _NONE:
        return NO_BOUNDS
    lower, upper = sides(bounds, x0.size)
    if (outside := (x0 < lower) | (x0 > upper)).any():
        k = int(np.argmax(outside))
        raise ValueError(
            f"Initial guess is outside of provided bounds: x0[{k}] = {x0[k]} is not between "
            f"{lower[k]} and {upper[k]}. Start from np.clip(x0, lower, upper)."
        )
    return from_sides(lower, upper, x0.size)


def _side(name: str, given: Any, absent: float, n: int) -> np.ndarray:
    values = as_vector(f"The {name} bound", absent if given is None else given)
    if values.size not in (1, n):
        raise ValueError(
            f"Inconsistent shapes between bounds and x0: there are {values.size} {name} bounds "
            f"for {n} variables. Give one number, or one for each."
        )
    return np.resize(values, n)


def starts_within(given: Any, size: int, first: Model) -> tuple[np.ndarray, np.ndarray]:
    """Of a batch, and which of them a call would refuse. Without any, all share the first's."""
    if given is None:
        return first.x0, np.zeros(size, bool)
    starts, skipped = starts_of(given, size, first.n)
    return starts, skipped | (first._bounds.clip(starts) != starts).any(axis=1)
