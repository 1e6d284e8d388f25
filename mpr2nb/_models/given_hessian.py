"""A black box's hand-written Hessian, which is used wherever differences bear it out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .blackbox import BlackBox
from .differences import Differences
from .noise import spread

RESOLUTION = 1e-13  # of its entries, after a few hundred roundings
_AGREEMENT = 1e-3  # well above the error of differences, and below that of a mistake


class GivenHessian:
    """An approximate or mistaken Hessian could make any point look like a minimum."""

    def __init__(
        self,
        box: BlackBox,
        differences: Differences,
        gradient: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self._box, self._differences, self._gradient = box, differences, gradient
        self._x: np.ndarray | None = None
        self._matrix: Any = None
        self._holds = False

    def holds_at(self, x: np.ndarray) -> bool:
        """Whether there is one, and it matches differences along one line. Ask before any use."""
        box = self._box
        if not (box.hess or box.hessp):
            return False
        if self._x is None or not np.array_equal(x, self._x):
            self._x, self._holds = x.copy(), False
            self._matrix = self._checked(box._call(box.hess, x)) if box.hess else None
            steps = self._differences.steps
            sizes = np.where(x, abs(x), 1.0) if steps is None else steps
            v = np.where(box.bounds.widths, sizes * spread(box.n), 0.0)
            given, found = v * self.product(v), v * self._differences.product(x, v, self._gradient)
            self._holds = bool(abs(given - found).sum() < _AGREEMENT * abs(found).sum())
        return self._holds

    def _checked(self, matrix: Any) -> Any:
        n = self._box.n
        if isinstance(matrix, np.ndarray) or not hasattr(matrix, "dot"):  # not sparse or the like
            matrix = np.atleast_2d(np.asarray(matrix, float))
        if matrix.shape != (n, n):
            raise ValueError(f"hess must return a {n} x {n} matrix, not one of {matrix.shape}.")
        return matrix

    def product(self, v: np.ndarray) -> np.ndarray:
        box = self._box
        if self._matrix is not None:
            return np.ravel(self._matrix.dot(v))
        assert box.hessp is not None and self._x is not None
        found = np.asarray(box.hessp(self._x.copy(), v.copy(), *box.args), float).ravel()
        if found.size != box.n:
            raise ValueError(f"hessp must return {box.n} numbers, not {found.size}.")
        return found

    def dense(self) -> np.ndarray:
        matrix = self._matrix
        if not isinstance(matrix, np.ndarray):
            matrix = np.array([self.product(unit) for unit in np.eye(self._box.n)])
        moves = np.broadcast_to(self._box.bounds.widths, self._box.n) > 0
        return np.where(np.outer(moves, moves), (matrix + matrix.T) / 2, 0.0)
