"""The Jacobian of residuals that compile, dense or with the pattern that their program shows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.derivatives.couplings import TooDense
from mpr2nb._compiler.derivatives.tangent import along_direction
from mpr2nb._compiler.tracing.parameters import Free
from mpr2nb._models.captures import Call, captured, keep, rebound
from mpr2nb._native.kernel import OUT_SIZE, Kind

_ALWAYS_DENSE, _MAX_DENSE = 20_000_000, 250_000_000  # entries; the second takes 2 GB
_LEAST_ROOM = 1024  # for residuals, so that small fits share a kernel whatever their length


class Jacobian:
    """Raises Unsupported if the function does not compile."""

    def __init__(self, function: Callable[..., Any], args: Any, shape: tuple[int, int]) -> None:
        self.m, self.n = shape
        self._room = max(self.m, _LEAST_ROOM)
        call = self._call = Call(function, None, np.zeros(self.n), args, Free.ALL, self._room)
        self._compiled = rebound(call) or captured(call)
        self._program = self._compiled.program(Kind.OBJ)
        self._kernel = self._compiled.plain_kernel(
            Kind.HPROD, FLOAT64, lambda: along_direction(self._program)
        )
        keep(call, self._compiled)

    def _products(self, x: np.ndarray, colours: np.ndarray) -> np.ndarray:
        products, out = np.empty((colours.max() + 1, self._room)), np.zeros(OUT_SIZE)
        for colour, product in enumerate(products):
            self._kernel(x, product, out, (colours == colour).astype(float))
        return products[:, : self.m]

    @cached_property
    def _sparse(self) -> tuple[Any, np.ndarray] | None:
        """The pattern, and a colour for each column such that no row has one twice."""
        from mpr2nb._compiler.derivatives.sparsity import output_pattern
        from mpr2nb._solvers.linear.colouring import Plan

        compiled = self._compiled
        if compiled.sizes():  # a pattern needs its loops' lengths
            compiled = captured(self._call._replace(free=Free.NOTHING))
        with suppress(TooDense), compiled.with_data():
            limit = min(self.m * self.n // 4, _MAX_DENSE // 4)
            pattern = output_pattern(compiled.program(Kind.OBJ), limit)[: self.m]
            if np.square(np.diff(pattern.indptr), dtype=float).sum() < _MAX_DENSE:
                return pattern, Plan((pattern.T @ pattern).tocsr()).colours
        return None

    def at(self, x: np.ndarray, sparse: bool) -> Any:
        entries = self.m * self.n
        if (sparse or entries > _ALWAYS_DENSE) and self._sparse:
            from scipy.sparse import csr_array

            pattern, colours = self._sparse
            rows = np.repeat(np.arange(self.m), np.diff(pattern.indptr))
            values = self._products(x, colours)[colours[pattern.indices], rows]
            return csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        require_room(self.m, self.n)
        return self._products(x, np.arange(self.n)).T


def require_room(m: int, n: int) -> None:
    if m * n > _MAX_DENSE:
        raise ValueError(
            f"A dense Jacobian of {m:,} x {n:,} would take {8 * m * n / 1e9:,.1f} GB; the limit is "
            f"{8 * _MAX_DENSE / 1e9:.0f} GB. Write residuals that compile, or pass a sparse jac."
        )
