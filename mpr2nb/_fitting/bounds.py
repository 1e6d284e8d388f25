"""Bounds as SciPy takes them."""

from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_vector


def as_bounds(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds as vectors, from a pair or a `scipy.optimize.Bounds`."""
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or a value for each variable."
        ) from None
    lower, upper = _side("lower", lower, -np.inf, x0.size), _side("upper", upper, np.inf, x0.size)
    if not (lower < upper).all():
        k = int(np.argmin(lower < upper))
        raise ValueError(
            f"Each lower bound must be strictly less than each upper bound, but x[{k}] has "
            f"{lower[k]} and {upper[k]}. Pass a fixed value through args instead."
        )
    if (outside := (x0 < lower) | (x0 > upper)).any():
        k = int(np.argmax(outside))
        raise ValueError(
            f"Initial guess is outside of provided bounds: x0[{k}] = {x0[k]} is not between "
            f"{lower[k]} and {upper[k]}. Start from np.clip(x0, lower, upper)."
        )
    return lower, upper


def _side(name: str, given: Any, absent: float, n: int) -> np.ndarray:
    values = as_vector(f"The {name} bound", absent if given is None else given)
    if values.size not in (1, n):
        raise ValueError(
            f"Inconsistent shapes between bounds and x0: there are {values.size} {name} bounds "
            f"for {n} variables. Give one number, or one for each."
        )
    return np.resize(values, n)


def active_mask(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return (x >= upper).astype(int) - (x <= lower)
