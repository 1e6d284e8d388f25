"""The matrix exponential, by scaling, a Pade approximant and squaring (Higham, 2005)."""

from __future__ import annotations

import math
from typing import Any

from mpr2nb._compiler.ir.expr import Type, Value, make, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import Matrix
from mpr2nb._compiler.ir.ranges import equal, int_max, int_min, less
from mpr2nb._compiler.library.matrices import Dense, array_of, dense, stacked
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.tracing.arrays import Array

from .operands import filled, squares

_DEGREE = 9  # a higher one takes as many more products as it saves squarings
_COEFFICIENTS = [math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]
# The approximant's relative error starts with this times the norm to the power 2 * _DEGREE.
_ERROR = _COEFFICIENTS[-1] ** 2 / (2 * _DEGREE + 1)
_MAX_SQUARINGS = 64  # beyond which rounding has taken every digit


def _squarings(m: Dense, square: Matrix) -> Value:
    """From the norm of the square, which spares a matrix that is far from normal."""
    sizes = m.new(1, zero=True)
    for i, j in m.cells(square):
        m.add(sizes, 0, 0, m.get(square, i, j) * m.get(square, i, j))
    allowed = (apply("log2", m.epsilon()) - math.log2(2 * _ERROR)) / (2 * _DEGREE)
    needed = apply("ceil", apply("log2", m.get(sizes)) / 4 - allowed)
    return int_max(make("to_int", Type.INT, apply("minimum", needed, _MAX_SQUARINGS + 1)), 0)


def _exponential(a: Array) -> tuple[Array]:
    with dense("expm") as m:
        whole = m.matrix(a)
        square = m.product(whole, whole)
        count = _squarings(m, square)
        scale = select(less(_MAX_SQUARINGS, count), math.nan, apply("exp2", -real(count)))
        powers = [m.make(square, lambda i, j: m.get(square, i, j) * scale * scale)]
        while len(powers) < _DEGREE // 2:
            powers.append(m.product(powers[0], powers[-1]))

        def polynomial(first: int, i: Value, j: Value) -> Value:
            terms = [real(equal(i, j)), *(m.get(power, i, j) for power in powers)]
            pairs = zip(_COEFFICIENTS[first::2], terms, strict=True)
            return sum(coefficient * term for coefficient, term in pairs)

        odd = m.product(whole, m.make(square, lambda i, j: polynomial(1, i, j) * scale))
        above, below = m.like(odd), m.like(odd)
        for i, j in m.cells(odd):
            even = polynomial(0, i, j)
            m.put(above, i, j, even + m.get(odd, i, j), first=True)
            m.put(below, i, j, even - m.get(odd, i, j), first=True)
        result = m.solve(below, m.lu(below), above, transposed=False)
        for _ in m.range(int_min(count, _MAX_SQUARINGS)):
            squared = m.product(result, result)
            for i, j in m.cells(result):
                m.put(result, i, j, m.get(squared, i, j))
        return (array_of(result),)


@provides("scipy.linalg.expm", static=True)
def expm(A: Any) -> Array:
    return stacked(_exponential, filled(squares(A)))[0]
