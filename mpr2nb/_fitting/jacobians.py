"""The Jacobian of residuals that compile, dense or with the pattern that their program shows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.capture.capture import capture
from mpr2nb._compiler.derivatives.couplings import TooDense
from mpr2nb._compiler.derivatives.tangent import along_direction
from mpr2nb._compiler.ir.expr import Type
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._models.compiled import Compiled
from mpr2nb._native.kernel import OUT_SIZE, Kind

_ALWAYS_DENSE, _MAX_DENSE = 20_000_000, 250_000_000  # entries; the second takes 2 GB


class Jacobian:
    """Raises Unsupported if the function does not compile."""

    def __init__(
        self, like: Compiled, function: Callable[..., Any], args: Any, shape: tuple[int, int]
    ) -> None:
        self.m, self.n = shape
        point = Buffer(Role.POINT, Type.REAL, self.n)
        self._program = capture(function, point, args, Inputs(), outputs=self.m)
        self._kernel = like.of_program(self._program).plain_kernel(
            Kind.HPROD, FLOAT64, lambda: along_direction(self._program)
        )

    def _products(self, x: np.ndarray, colours: np.ndarray) -> np.ndarray:
        products, out = np.empty((colours.max() + 1, self.m)), np.zeros(OUT_SIZE)
        for colour, product in enumerate(products):
            self._kernel(x, product, out, (colours == colour).astype(float))
        return products

    @cached_property
    def _sparse(self) -> tuple[Any, np.ndarray] | None:
        """The pattern, and a colour for each column such that no row has one twice."""
        from mpr2nb._compiler.derivatives.sparsity import output_pattern
        from mpr2nb._solvers.steps.colouring import Plan

        with suppress(TooDense):
            pattern = output_pattern(self._program, min(self.m * self.n // 4, _MAX_DENSE // 4))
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
