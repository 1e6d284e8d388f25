"""The Hessian of F(x, A @ x) as matrix products, on a sample of the rows while that serves."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._native.kernel import OUT_SIZE, Kind

from .colouring import Plan

_SAMPLED_ROWS = 50  # for each column: the sample's eigenvalues are then within a third
_CHUNK = 4096  # rows that are scaled at a time
_BLAS_FLOP = 0.15  # simple operations


class Gram:
    """Raises LookupError if F's own Hessian is not of the simple kind that this needs."""

    def __init__(self, n: int, inner: Any, maps: list[Any]) -> None:
        self.n, self.maps, self.rows = n, maps, len(maps[0].matrix)
        if inner.pattern is None:
            raise LookupError
        self._plan = plan = Plan(inner.pattern)
        low, high = np.minimum(*plan.variables), np.maximum(*plan.variables)
        among_x, among_z = high < n, low >= n
        if ((high - low) % self.rows)[among_z].any():
            raise LookupError
        self._among_x, self._across = np.flatnonzero(among_x), np.flatnonzero(~among_x & ~among_z)
        self._among_z, self._low, self._high = np.flatnonzero(among_z), low, high
        self._kernel = inner.compiled.kernel(Kind.HPROD, FLOAT64, False)
        self._inner_cost = 3 * plan.count * inner.work
        self._width = sum(each.columns.size for each in maps)
        self._sample = np.arange(0)
        wanted = _SAMPLED_ROWS * max(each.columns.size for each in maps)
        if 3 * wanted <= self.rows and not self._across.size:
            self._sample = np.sort(
                np.random.default_rng(0).choice(self.rows, wanted, replace=False)
            )
        self.can_sample = bool(self._sample.size)
        self._taken: dict[tuple[int, Format], tuple[np.ndarray, np.ndarray]] = {}

    def cost(self, sampled: bool, fmt: Format) -> float:
        rows = self._sample.size if sampled else self.rows
        return self._inner_cost + rows * self._width * (
            8 + _BLAS_FLOP * self._width * fmt.bits / 32
        )

    def hessian(self, x: np.ndarray, sampled: bool, fmt: Format) -> np.ndarray:
        n, count, low, high = self.n, len(self.maps), self._low, self._high
        entries = self._inner_entries(
            np.concatenate([x, *(self._z(each, x, sampled) for each in self.maps)])
        )
        hessian = np.zeros((n, n))
        hessian[low[self._among_x], high[self._among_x]] = entries[self._among_x]
        hessian.flat[:: n + 1] /= 2
        # Each term is added on one side of the diagonal, and mirrored at the end.
        weights = np.zeros((count, count, self.rows))
        (a, row), b = (
            divmod(low[self._among_z] - n, self.rows),
            (high[self._among_z] - n) // self.rows,
        )
        weights[a, b, row] = entries[self._among_z]
        for a, b in combinations_with_replacement(range(count), 2):
            if weights[a, b].any():
                block = self._product(self.maps[a], self.maps[b], weights[a, b], sampled, fmt)
                np.add.at(
                    hessian,
                    np.ix_(self.maps[a].columns, self.maps[b].columns),
                    block / (1 + (a == b)),
                )
        if self._across.size:
            self._add_across(hessian, entries[self._across])
        return hessian + hessian.T

    def _inner_entries(self, point: np.ndarray) -> np.ndarray:
        plan, out = self._plan, np.zeros(OUT_SIZE)
        products = np.empty((plan.count, point.size))
        for colour, product in enumerate(products):
            self._kernel(point, product, out, (plan.colours == colour).astype(float))
        return products.take(plan.sources)

    def _add_across(self, hessian: np.ndarray, entries: np.ndarray) -> None:
        from scipy import sparse

        places = self._low[self._across], self._high[self._across]
        across = sparse.csc_array((entries, places), (self.n, self._plan.order.size))
        for each in self.maps:
            block = across[:, each.start : each.start + self.rows] @ each.matrix
            np.add.at(hessian.T, each.columns, block.T)

    def _z(self, each: Any, x: np.ndarray, sampled: bool) -> np.ndarray:
        if not sampled:
            return each.matrix @ x[each.columns]
        rows, scale = self._sampled(each, FLOAT64)
        some = rows @ (x[each.columns] * scale)
        z = np.resize(some, self.rows)  # the other rows only need values that F accepts
        z[self._sample] = some
        return z

    def _sampled(self, each: Any, fmt: Format) -> tuple[np.ndarray, np.ndarray]:
        """The sample's rows, with columns scaled so that float32 has the range."""
        key = id(each.matrix), fmt
        if key not in self._taken:
            if fmt is FLOAT64:
                rows = each.matrix[self._sample if self.can_sample else slice(_CHUNK)]
                scale = np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows))
                scale[~(scale > 0)] = 1
                self._taken[key] = rows / scale, scale
            else:
                rows, scale = self._sampled(each, FLOAT64)
                self._taken[key] = fmt.round(rows), scale
        return self._taken[key]

    def _product(
        self, a: Any, b: Any, weights: np.ndarray, sampled: bool, fmt: Format
    ) -> np.ndarray:
        """a' diag(weights) b."""
        (first, a_scale), (second, b_scale) = self._sampled(a, fmt), self._sampled(b, fmt)
        weights = weights[self._sample] * (self.rows / self._sample.size) if sampled else weights
        size, total = np.max(np.abs(weights)) or 1.0, np.zeros((a.columns.size, b.columns.size))
        for start in range(0, weights.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            left = first[part] if sampled else fmt.round(a.matrix[part] / a_scale)
            scaled = fmt.round(weights[part, None] / size)
            if a.matrix is b.matrix and scaled.min() >= 0:
                left = left * np.sqrt(scaled)
                total += left.T @ left  # NumPy sees the symmetry, and does half the work
            else:
                right = second[part] if sampled else fmt.round(b.matrix[part] / b_scale)
                total += left.T @ (scaled * right)
        return total * np.outer(a_scale * size, b_scale)
