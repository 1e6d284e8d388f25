"""The noise in a function's values, from their differences along a line (Moré and Wild, 2011)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .bounds import Bounds

_REACH = 4  # points on each side
_ORDER = 5  # of the differences, in which little of a smooth function is left
_SPACING_STEP, _MAX_WIDENINGS = 300.0, 2


@lru_cache(maxsize=1)
def spread(n: int) -> np.ndarray:
    """Numbers near 1 and -1, with no pattern that a problem could share. Read-only."""
    share = np.modf((np.arange(1.0, n + 1) ** 2) * (math.sqrt(5) - 1) / 2)[0] - 0.5
    return np.broadcast_to(share + np.copysign(0.75, share), n)


def noise_level(
    f: Callable[[np.ndarray], float],
    x: np.ndarray,
    value: float,
    step: np.ndarray,
    bounds: Bounds,
    beside: bool = False,
) -> float:
    """A standard deviation, around x or `beside` it. The step widens while values are equal."""
    for _ in range(_MAX_WIDENINGS + 1 + beside):
        if bounds:
            step = np.clip(step, -bounds.widths / (4 * _REACH), bounds.widths / (4 * _REACH))
        centre = bounds.inner(x + beside * (_REACH + 1) * step, _REACH * abs(step))
        is_x = np.array_equal(centre, x)
        points = ((k, bounds.clip(centre + k * step)) for k in range(-_REACH, _REACH + 1))
        values = np.array([value if is_x and not k else f(point) for k, point in points])
        if not np.isfinite(values).all():
            return 0.0
        if np.unique(values).size > _REACH:
            break
        step = step * _SPACING_STEP
    differences = np.abs(np.diff(values - value, _ORDER))
    size = differences.max()
    return size and float(
        size * np.sqrt(np.mean((differences / size) ** 2) / math.comb(2 * _ORDER, _ORDER))
    )
