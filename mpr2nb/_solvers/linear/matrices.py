"""The forms of a stored Hessian. Each sets the routines of a `Curvature`, or does its jobs."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from mpr2nb._base.counters import FACTOR_ROW
from mpr2nb._base.formats import FLOAT32, FLOAT64, Format
from mpr2nb._solvers.engine.storage import pointer

from .colouring import Plan
from .interface import Curvature
from .skyline import factor_skyline, multiply_skyline, solve_skyline

# Simple operations for each flop of LAPACK, and for each entry of SuperLU's factors.
_LAPACK_FLOP, _SUPERLU_ENTRY = 0.25, 600
_NULL = 1e-14  # a singular value of J, with unit columns, that rounding alone may give
_ROW, _ENTRY = 60, 12  # the same for a row of a skyline, which waits for a division, and an entry


class Matrix:
    """`fill` takes the entries of the lower triangle. The jobs are for routines left at 0.

    An infinite `shift` leaves a variable out.
    """

    factor_cost: float
    solve_cost: float

    def install(self, curvature: Curvature) -> None:
        curvature.factor = curvature.solve = curvature.multiply = 0

    def fill(self, entries: np.ndarray) -> None:
        raise NotImplementedError

    def factor(self, shift: np.ndarray, counts: np.ndarray) -> bool:
        raise NotImplementedError

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def multiply(self, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def skyline_cost(lengths: Any, rows: int = 1) -> float:
    """Of factorizing so many rows of each of these lengths."""
    typical = np.median(lengths) if np.ndim(lengths) else lengths  # the first median imports much
    return rows * float(np.sum(_ROW + lengths * (_ENTRY + 0.5 * np.minimum(lengths, typical))))


class SkylineMatrix(Matrix):
    def __init__(self, lengths: np.ndarray, plan: Plan | None = None) -> None:
        """`lengths` counts each row's entries left of the diagonal."""
        self._starts, self._plan = np.zeros(lengths.size + 1, np.int64), plan
        np.cumsum(lengths + 1, out=self._starts[1:])
        self._values, self._factors = np.zeros((2, self._starts[-1]))
        self._room = np.empty(lengths.size if plan else 0)
        self._width = int(lengths[-1])
        self._places = plan and self._starts[plan.rows + 1] - 1 - (plan.rows - plan.columns)
        self.factor_cost = (
            skyline_cost(lengths)
            if plan
            else skyline_cost(lengths[lengths.size // 2], lengths.size)
        )
        self.solve_cost = _ROW * lengths.size + 4.0 * self._values.size

    def install(self, curvature: Curvature) -> None:
        sky = curvature.skyline
        sky.starts, sky.width = pointer(self._starts, ctypes.c_int64), self._width
        sky.values, sky.factors, sky.room = map(pointer, (self._values, self._factors, self._room))
        sky.bytes = pointer(self._values, ctypes.c_uint8)
        sky.permuted = self._plan is not None
        if self._plan:
            sky.order = pointer(self._plan.order, ctypes.c_int64)
        curvature.factor, curvature.solve = factor_skyline.address, solve_skyline.address
        curvature.multiply = multiply_skyline.address

    def fill(self, entries: np.ndarray) -> None:
        if self._plan:
            self._values[self._places] = entries
        else:
            self._values[:] = entries[np.tri(len(entries), dtype=bool)]


class DenseMatrix(Matrix):
    """Cholesky by LAPACK, scaled to a unit diagonal so that float32 has the range."""

    def __init__(self, n: int, fmt: Format) -> None:
        from scipy.linalg import get_lapack_funcs

        self._format = fmt if fmt is FLOAT64 else FLOAT32
        self._potrf, self._potrs = get_lapack_funcs(("potrf", "potrs"), dtype=self._format.dtype)
        self.factor_cost = _LAPACK_FLOP * n**3 / 3 * self._format.bits / 64 + 10.0 * n * n
        self.solve_cost = 4.0 * n * n

    def fill(self, entries: np.ndarray) -> None:
        self._matrix = entries

    def factor(self, shift: np.ndarray, counts: np.ndarray) -> bool:
        diagonal = self._matrix.diagonal() + shift
        if not (diagonal > 0).all():
            return False
        self._scale = diagonal**-0.5
        scaled = self._format.round(self._matrix * self._scale * self._scale[:, None])
        np.fill_diagonal(scaled, 1)
        counts[FACTOR_ROW + self._format.code] += 1
        self._factor, failure = self._potrf(scaled.T, overwrite_a=True, clean=False)
        return not failure

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        scaled = rhs * self._scale
        size = np.max(np.abs(scaled)) or 1.0
        return self._potrs(self._factor, self._format.round(scaled / size))[0] * (
            size * self._scale
        )

    def multiply(self, v: np.ndarray) -> np.ndarray:
        return self._matrix @ v


class SparseMatrix(Matrix):
    """SuperLU without pivoting, so that its pivots are those of L D L'."""

    def __init__(self, plan: Plan, fmt: Format) -> None:
        self._plan, self._format = plan, fmt if fmt is FLOAT64 else FLOAT32
        self._ordering = "COLAMD" if plan.dense.any() else "MMD_AT_PLUS_A"  # which is slow on those
        self.factor_cost, self.solve_cost = self.costs(plan)

    @staticmethod
    def costs(plan: Plan) -> tuple[float, float]:
        """Nested dissection of a grid leaves about this many entries."""
        entries = plan.rows.size * np.log2(plan.order.size) * 0.7
        return _SUPERLU_ENTRY * entries, 30.0 * entries

    def fill(self, entries: np.ndarray) -> None:
        from scipy import sparse

        (i, j), n = self._plan.variables, self._plan.order.size
        half = sparse.csc_array((np.where(i == j, entries / 2, entries), (i, j)), (n, n))
        self._matrix = half + half.T

    def factor(self, shift: np.ndarray, counts: np.ndarray) -> bool:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        diagonal = self._matrix.diagonal() + shift
        if not (diagonal > 0).all():
            return False
        self._scale = diagonal**-0.5
        scale = sparse.diags_array(self._scale)
        rest = sparse.diags_array(np.where(shift < np.inf, shift / diagonal, 1.0))
        scaled = (scale @ self._matrix @ scale + rest).tocsc()
        counts[FACTOR_ROW + self._format.code] += 1
        try:
            options = {"SymmetricMode": True}
            self._lu = splu(scaled.astype(self._format.dtype), self._ordering, 0.0, options=options)
        except RuntimeError:  # a pivot is 0
            return False
        return bool(
            (self._lu.perm_r == self._lu.perm_c).all() and (self._lu.U.diagonal() > 0).all()
        )

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        scaled = rhs * self._scale
        size = np.max(np.abs(scaled)) or 1.0
        return self._lu.solve(self._format.round(scaled / size)) * (size * self._scale)

    def multiply(self, v: np.ndarray) -> np.ndarray:
        return self._matrix @ v


class JacobianMatrix(Matrix):
    """J'J as the singular values of J, which keep the digits that the product would lose."""

    def __init__(self, m: int, n: int, curvature: Curvature) -> None:
        self._curvature = curvature
        self.factor_cost, self.solve_cost = 30.0 * n**3 + 1e5, 4.0 * n * n + 1e4
        self.fill_cost = 2.0 * m * n * n + 1e5

    def fill(self, entries: np.ndarray) -> None:
        self._root: Any = np.linalg.qr(entries, "r")

    def factor(self, shift: np.ndarray, counts: np.ndarray) -> bool:
        counts[FACTOR_ROW + FLOAT64.code] += 1
        free = self._free = shift < np.inf
        stacked = np.vstack([self._root[:, free], np.diag(np.sqrt(shift[free]))])
        self._scale = 1 / np.linalg.norm(stacked, axis=0)
        if not np.isfinite(stacked * self._scale).all():
            return False
        _, singular, self._basis = np.linalg.svd(stacked * self._scale, full_matrices=False)
        # Along a direction that is only rounding, steps are damped as in J'J.
        null = singular < _NULL
        self._squares = np.where(null, _NULL, singular**2)
        self._curvature.resolution = _NULL if null.any() else _NULL**2 / 1e3
        self._curvature.noise_share = FLOAT64.eps**2 * float(np.sum(1 / self._squares))
        return True

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution, along = np.zeros(rhs.size), self._basis @ (self._scale * rhs[self._free])
        solution[self._free] = self._scale * ((along / self._squares) @ self._basis)
        return solution

    def multiply(self, v: np.ndarray) -> np.ndarray:
        return (self._root @ v) @ self._root
