"""A fit's residuals, through which the solver sees more than their sum of squares."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .bounds import Bounds
from .differences import Differences, Line
from .noise import spread

Function = Callable[[np.ndarray], Any]
_KEPT = 2  # points whose results are remembered: x and a trial


class Loss(Protocol):
    def cost(self, values: np.ndarray) -> float: ...

    def slopes(self, values: np.ndarray) -> Any:
        """At each square, so that the gradient is J' (slopes * values)."""


class Residuals:
    """Set as `Objective.residuals`. `own_jacobian` may return None, and differences then serve."""

    def __init__(
        self, function: Function, own_jacobian: Function, loss: Loss, m: int, n: int, bounds: Bounds
    ) -> None:
        self.function, self._own_jacobian, self.loss = function, own_jacobian, loss
        self.m, self.n, self._bounds = m, n, bounds
        self.call = function  # which a run may wrap, to count
        self.shares = {"gain_share": 0.0, "step_share": 0.0}  # of f and x, that count as nothing
        self.wants_inverse = False  # of J'J, which a run then leaves here if it is at hand
        self.inverse: np.ndarray | None = None
        self.differences: _Columns | None = None
        self._values: dict[bytes, np.ndarray] = {}
        self._jacobians: dict[bytes, Any] = {}

    def forget(self) -> None:
        """The steps of the differences, and what they gave."""
        self.differences = None
        self._jacobians.clear()

    def settle(self, x: np.ndarray) -> None:
        """Fit those steps at one point."""
        self.jacobian(x)
        if self.differences:
            self.differences.settle(x, self.differences.mixed_centre)
            self._jacobians.clear()

    def values(self, x: np.ndarray) -> np.ndarray:
        return _remembered(self._values, self.call, x)

    def remember(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        self._values.pop(x.tobytes(), None)
        return _remembered(self._values, lambda x: values, x)

    def jacobian(self, x: np.ndarray) -> Any:
        """An array, a sparse matrix or an operator."""
        return _remembered(self._jacobians, self._jacobian, x)

    def _jacobian(self, x: np.ndarray) -> Any:
        if (own := self._own_jacobian(x)) is not None:
            return own
        self.differences = self.differences or _Columns(self, self._bounds)
        return self.differences.jacobian(x)

    def weighted_jacobian(self, x: np.ndarray) -> np.ndarray:
        """Dense, with J'J the Gauss-Newton matrix."""
        roots = np.sqrt(np.broadcast_to(self.loss.slopes(self.values(x)), self.m))
        return roots[:, None] * dense(self.jacobian(x))


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(matrix.shape[1])


def _remembered(kept: dict[bytes, Any], function: Function, x: np.ndarray) -> Any:
    key = x.tobytes()
    kept[key] = found = kept.pop(key) if key in kept else function(x)
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return found


class _Columns(Differences):
    """The steps are those of a random sum of the residuals, which is as smooth and as noisy."""

    def __init__(self, residuals: Residuals, bounds: Bounds) -> None:
        super().__init__(self._mixed_value, residuals.n, bounds)
        self._residuals, self._mix = residuals, spread(residuals.m) / math.sqrt(residuals.m)
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._columns: dict[tuple[int, float], np.ndarray] = {}

    def _mixed_value(self, x: np.ndarray) -> float:
        self._seen.append((x.copy(), values := self._residuals.call(x)))
        return float(self._mix @ values)

    def _line(self, x: np.ndarray, value: float, k: int, step: float) -> Line:
        self._seen.clear()
        line = super()._line(x, value, k, step)
        nodes = np.array([(point[k] - x[k]) / line.step for point, _ in self._seen]).round()
        weights = np.linalg.inv(nodes[:, None] ** np.arange(1, 5))[0] / line.step
        self._columns[k, line.step] = weights @ ([found for _, found in self._seen] - self._centre)
        return line

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self._centre, self._x = self._residuals.values(x), None
        self._columns.clear()
        self.mixed_centre = float(self._mix @ self._centre)
        lines = self._lines(x, self.mixed_centre)
        fixed = np.zeros(self._centre.size)
        columns = np.array([self._columns.get((k, a.step), fixed) for k, a in enumerate(lines)])
        # One that is all noise would send its variable anywhere.
        columns[np.linalg.norm(columns, axis=1) <= math.sqrt(fixed.size) * self.errors()[1]] = 0.0
        return columns.T

    def errors(self) -> tuple[float, np.ndarray]:
        """Those of a typical residual, and of a typical entry in each column."""
        entries = np.array([line.leverage * line.noise / line.step for line in self._kept])
        return max(line.noise for line in self._kept), entries
