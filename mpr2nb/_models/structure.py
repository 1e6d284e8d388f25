"""What a compiled objective's program shows of its cost and of its Hessian."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from mpr2nb._base.formats import Format
from mpr2nb._compiler.derivatives.couplings import Couplings, TooDense
from mpr2nb._compiler.derivatives.squares import NoSquares, Squares
from mpr2nb._compiler.ir.expr import Value, postorder
from mpr2nb._compiler.ir.program import Loop, Role, expressions, operands
from mpr2nb._compiler.rewrites.chunks import block_work
from mpr2nb._compiler.rewrites.linear_maps import LinearMap, cut_linear_maps
from mpr2nb._compiler.tracing.trace import Unsupported, own_code
from mpr2nb._native.kernel import Kernel, Kind

from .compiled import Compiled
from .notices import CompilerBugWarning, caller_level

_ENTRIES_PER_VARIABLE, _SPARE_ENTRIES = 150, 2_000_000  # that finding a pattern may hold at once
_MAX_WHOLE, _MAX_OPERATIONS = 12, 2000  # beyond which products compile faster, and run as fast
_WHILE_TRIPS = 20  # a guess for a loop that can end early
# Simple operations: those that take unoptimized kernels about as long as optimizing does,
# and the most that a usual run should need of them.
_EARNED, _QUICK_RUN = 1e8, 1e7
_USUAL_ITERATIONS, _USUAL_PRODUCTS = 10, 8


class Structure:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self._program = compiled, compiled.program(Kind.OBJ)

    def _shared(self, find: Callable[[], Any]) -> Any:
        """For what the data have no part in."""
        memo = self.compiled.programs.memo
        if find.__name__ not in memo:
            with self.compiled.with_data():
                memo[find.__name__] = find()
        return memo[find.__name__]

    @cached_property
    def work(self) -> float:
        """Simple operations in one evaluation of f and g, roughly."""
        return self.compiled.by_size("work", self._work)

    def _work(self, trips: Callable[[Value], float]) -> float:
        with own_code():
            program = self.compiled.program(Kind.OBJ_GRAD)
        outside = [v for s in program.body if not isinstance(s, Loop) for v in operands(s)]
        loops = block_work(program.body, trips)
        if loops >= 2**40:  # the bound that stands for a `while` loop
            loops *= _WHILE_TRIPS / 2**40
        nodes = postorder(expressions(program.body))
        data = {n.attr for n in nodes if n.op == "read" and n.attr.role is Role.DATA}
        # The room for data of any length says little, and their loops count for more.
        read = 0 if self.compiled.programs.findings.sizes else sum(buffer.size for buffer in data)
        return loops + len(list(postorder(outside))) + read

    def start_quickly(self) -> None:
        """If a usual run is short, leave its kernels unoptimized until runs have earned more."""
        self.compiled.programs.is_quick = self._iteration_work * _USUAL_ITERATIONS < _QUICK_RUN

    @property
    def _iteration_work(self) -> float:
        return max(self.work, 1) * (1 + 2 * min(self._program.point.size, _USUAL_PRODUCTS))

    @property
    def allowance(self) -> float:
        """Evaluations, after which one run had better start again with optimized kernels."""
        return _EARNED // self._iteration_work if self.compiled.programs.is_quick else math.inf

    def spend(self, evaluations: float, products: float = 0) -> None:
        """Of f and g, and with the Hessian. Kernels made from now on may be optimized."""
        programs = self.compiled.programs
        if programs.is_quick:
            together = self._program.point.size if self.has_squares_matrix else 1
            with programs.lock:
                programs.spent += (evaluations + 2 * products / together) * self.work
                programs.is_quick = programs.spent < _EARNED

    @property
    def bandwidth(self) -> float:
        return float(self._shared(self._bandwidth))

    def _bandwidth(self) -> float:
        with suppress(TooDense):
            return Couplings(self._program).bandwidth()
        return math.inf

    @cached_property
    def pattern(self) -> Any:
        """A sparse matrix with every entry that can be nonzero, or None."""
        from mpr2nb._compiler.derivatives.sparsity import hessian_pattern  # imports SciPy

        limit = _ENTRIES_PER_VARIABLE * self._program.point.size + _SPARE_ENTRIES
        with suppress(TooDense), self.compiled.with_data():
            return hessian_pattern(self._program, limit)
        return None

    @property
    def squares(self) -> Squares | None:
        """If f is a sum of squares whose residuals have plain derivatives."""
        return None if self.compiled.programs.is_delicate else self._shared(self._squares)

    def _squares(self) -> Squares | None:
        with suppress(NoSquares):
            return Squares(self._program)
        return None

    @property
    def has_squares_matrix(self) -> bool:
        """Whether the whole Gauss-Newton matrix is worth a kernel."""
        small = self._program.point.size <= _MAX_WHOLE
        return bool(small and self.squares and self._shared(self._matrix_size) <= _MAX_OPERATIONS)

    def _matrix_size(self) -> float:
        assert self.squares
        return self.squares.matrix_size()

    def squares_kernel(self, kind: Kind, fmt: Format) -> Kernel | None:
        """None after a fault of ours, as the true Hessian can always take its place."""
        assert self.squares
        make = self.squares.matrix if kind is Kind.SQUARES_MATRIX else self.squares.product
        try:
            return self.compiled.plain_kernel(kind, fmt, make)
        except Unsupported as failure:
            message = f"A bug in mpr2nb, {failure}, rules out Gauss-Newton steps. Please report it."
            warnings.warn(message, CompilerBugWarning, stacklevel=caller_level())
            return None

    @cached_property
    def linear_maps(self) -> tuple[Structure, list[LinearMap]] | None:
        """f as F(x, z), with z the products of data matrices with x."""
        with self.compiled.with_data():
            cut = cut_linear_maps(self._program)
        return cut and (Structure(self.compiled.of_program(cut[0])), cut[1])
