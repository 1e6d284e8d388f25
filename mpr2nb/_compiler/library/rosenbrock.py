"""The function that SciPy's examples minimize, whose own source dispatches on array libraries."""

from typing import Any

import numpy as np

from .composed import composed


@composed("scipy.optimize.rosen")
def _rosen(x: Any) -> Any:
    x = np.asarray(x) * 1.0
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


@composed("scipy.optimize.rosen_der")
def _rosen_der(x: Any) -> Any:
    x = np.asarray(x) * 1.0
    gap = x[1:] - x[:-1] ** 2
    slopes = np.zeros_like(x)
    slopes[:-1] = -400 * x[:-1] * gap - 2 * (1 - x[:-1])
    slopes[1:] += 200 * gap
    return slopes
