"""L D L' of a dense matrix of a few rows, written out for each size.

The loops of `linear/skyline` spend most of their time starting and ending on such a matrix, and a
batch of fits a tenth of its time in them. The layout and the arithmetic are theirs.
"""

import math
from collections.abc import Iterator

from llvmlite import ir

from mpr2nb._native.llvm import Pointer
from mpr2nb._native.operands import F64, I64, Scalar
from mpr2nb._native.prototype import define
from mpr2nb._native.records import Array
from mpr2nb._native.routine import Routine

LIBRARY = "newton"
TINY = 6  # rows


def _at(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


def _sizes(builder: ir.IRBuilder, n: ir.Value) -> Iterator[int]:
    """The builder stands in a block for each, which must return."""
    blocks = [builder.append_basic_block() for _ in range(TINY)]
    switch = builder.switch(n, blocks[0])
    for size, block in enumerate(blocks, 1):
        switch.add_case(I64(size), block)
        builder.position_at_end(block)
        yield size


class _Factor(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        n, *arrays, tau, sigma = builder.function.args
        values, factors, weights = (Pointer(builder, array, F64) for array in arrays)
        for size in _sizes(builder, n):
            found: dict[int, Scalar] = {}
            sound = None
            for i in range(size):
                row: list[Scalar] = []
                for j in range(i):
                    entry = values[_at(i, j)]
                    for k in range(j):
                        entry = entry - row[k] * found[_at(j, k)]
                    row.append(entry)
                own = values[_at(i, i)]
                pivot = own + (own.wrap(tau) * abs(own) + own.wrap(sigma) * weights[i])
                for j, entry in enumerate(row):
                    found[_at(i, j)] = entry * found[_at(j, j)]
                    pivot = pivot - entry * found[_at(i, j)]
                found[_at(i, i)] = pivot.like(1.0) / pivot
                is_positive = (pivot > 0.0) & (pivot < math.inf)
                sound = is_positive if sound is None else sound & is_positive
            for place, factor in found.items():
                factors[place] = factor
            assert sound is not None
            builder.ret(builder.zext(sound.value, I64))
        return str(builder.module)


@_Factor
def factor_tiny(  # type: ignore[empty-body]
    n: int,
    values: Array[float],
    factors: Array[float],
    weights: Array[float],
    tau: float,
    sigma: float,
) -> bool:
    """Whether the shifted matrix is positive definite."""


class _Solve(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        n, *arrays = builder.function.args
        factors, rhs, solution = (Pointer(builder, array, F64) for array in arrays)
        for size in _sizes(builder, n):
            z = [rhs[i] for i in range(size)]
            for i in range(size):
                for j in range(i):
                    z[i] = z[i] - factors[_at(i, j)] * z[j]
            z = [z[i] * factors[_at(i, i)] for i in range(size)]
            for i in reversed(range(size)):
                for j in range(i):
                    z[j] = z[j] - factors[_at(i, j)] * z[i]
            for i in range(size):
                solution[i] = z[i]
            builder.ret_void()
        return str(builder.module)


@_Solve
def solve_tiny(n: int, factors: Array[float], rhs: Array[float], solution: Array[float]) -> None:
    """With the factors of `factor_tiny`."""
