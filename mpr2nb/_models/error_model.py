"""The settings of a model's error control, and norms that err on a known side."""

import math
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._base.inputs import choice, function, non_negative, number, refuse


def norm_bounds(vector: np.ndarray) -> tuple[float, float]:
    """Rigorous lower and upper bounds on the 2-norm."""
    values = vector.astype(np.float64, copy=False)
    largest = float(np.max(np.abs(values)))
    if not 0.0 < largest < math.inf:
        return largest, largest
    with np.errstate(under="ignore"):
        scaled = values / largest
        size = math.sqrt(scaled @ scaled)
    slack = (values.size + 8) * FLOAT64.eps
    lower, upper = size * (1 - slack) * largest, size * (1 + slack) * largest
    return math.nextafter(lower, 0.0), math.nextafter(upper, math.inf)


def error_pair(error: Any) -> tuple[str, str]:
    pair = error if isinstance(error, tuple | list) else (error, error)
    if len(pair) != 2:
        refuse("error", error, "one error model, or a pair for the objective and the gradient")
    check = choice("relative", "interval")
    return check("error", pair[0]), check("error", pair[1])


def declared_errors(name: str, errors: Any, formats: tuple[Format, ...]) -> dict[Format, float]:
    if errors is None:
        return {}
    listed = np.ravel(np.array(errors, dtype=object)).tolist()
    if len(listed) != len(formats):
        refuse(name, errors, f"a list of length {len(formats)}, one error for each of {formats}")
    checked = [non_negative(f"Each of {name}", error) for error in listed]
    return dict(zip(formats, checked, strict=True))


def gammas(gamma: Any, n: int) -> tuple[float, float]:
    """gamma(n + 1, u) and gamma(n + 2, u) for float64, in which solvers carry every sum."""
    unit = FLOAT64.unit_roundoff
    if gamma is None:
        return (n + 1) * unit, (n + 2) * unit
    check = number("at least 0 and below 1 (is n too large for it?)", lambda value: 0 <= value < 1)
    bound = function("gamma", gamma)
    dot, norm = (check(f"gamma({size}, {unit:.3g})", bound(size, unit)) for size in (n + 1, n + 2))
    return dot, norm
