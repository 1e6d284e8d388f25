"""One run of the derivative-free method, from the user's options to the result."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.counters import COUNTS, OBJ_ROW, Counters
from mpr2nb._base.formats import FLOAT64
from mpr2nb._solvers.result import Result, Status

from .options import NAME


class End(NamedTuple):
    result: Result
    residuals: np.ndarray
    jacobian: np.ndarray
    status: int  # SciPy's


def solve(
    fun: Callable[[np.ndarray], Any],
    x0: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    given: Mapping[str, Any],
    *,
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
) -> End:
    """Gauss-Newton steps on the linear model through the n + 1 latest points."""
    if any(given.values()) or np.isfinite(bounds).any() or x_scale is not None:
        raise NotImplementedError(f"method={NAME!r} takes no options or bounds yet.")
    points = list(x0 + np.vstack([0 * x0, np.diag(0.1 * np.where(x0, x0, 1.0))]))
    values = [np.atleast_1d(np.asarray(fun(x.copy()), float)) for x in points]
    while True:
        x, r = points[-1], values[-1]
        others = slice(-x0.size - 1, -1)
        jacobian = np.linalg.lstsq(points[others] - x, values[others] - r)[0].T
        solved = r @ r <= 1e-20 * (values[0] @ values[0])
        if solved or len(points) >= 100 * (x0.size + 1):
            break
        points.append(x - np.linalg.lstsq(jacobian, r)[0])
        values.append(np.atleast_1d(np.asarray(fun(points[-1].copy()), float)))
    counts = [0] * COUNTS
    counts[OBJ_ROW + FLOAT64.code] = len(points)
    status = Status.SMALL_RESIDUAL if solved else Status.MAX_EVAL
    result = Result(x, r @ r / 2, status=status, counters=Counters(counts, (FLOAT64,)), method=NAME)
    return End(result, r, jacobian, 2 * int(solved))
