"""The derivatives of eigenvalues, singular values and their vectors, also where values repeat.

A vector turns towards another at a rate that is divided by the gap between their values. Where
that gap closes and f is smooth, each mode has its way to the limit:

- Forwards, `align` first picks the vectors that the direction itself splits, which do not turn.
- Backwards, the quotient is NaN and is marked, and `careful` applies l'Hopital's rule to it.
"""

from __future__ import annotations

import math
from dataclasses import replace

from mpr2nb._compiler.ir.algebra import Algebra, with_calls_replaced
from mpr2nb._compiler.ir.expr import Type, Value, make, postorder, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import both, select
from mpr2nb._compiler.ir.program import (
    Block,
    Buffer,
    Call,
    Load,
    Matrix,
    Program,
    buffers,
    calls,
    expressions,
)
from mpr2nb._compiler.ir.ranges import equal, less

from .matrix_rules import RULES, Optional, Rules

OVER_GAP = "over a gap"  # the `attr` of select(whether the gap is closed, NaN, quotient)
SPECTRAL = ("eigh", "svd")
_TINY = 2.0**-100  # far below rounding, and float32 can still divide by it
_CLOSE_SQUARED = 1 / 3  # see `Algebra.eigh`: for a quotient by the square of a gap


def has_gaps(program: Program) -> bool:
    if not calls(program.body):
        return False
    return any(node.attr is OVER_GAP for node in postorder(expressions(program.body)))


def with_vectors(objective: Program) -> set[Buffer]:
    """The values whose vectors are used too. Only their gaps divide the gradient."""
    used = buffers(objective.body, Load)
    spectra = (s.results for s in calls(objective.body) if s.routine in SPECTRAL and s.results)
    return {values.buffer for values, *sides in spectra if any(a.buffer in used for a in sides)}


def for_second_derivatives(gradient: Program) -> Program:
    """These divide by a gap twice, so the limit is the better one from farther away."""

    def widened(call: Call) -> Block:
        if call.routine not in SPECTRAL:
            return [call]
        return [replace(call, options=(*call.options[:-1], _CLOSE_SQUARED))]

    if not has_gaps(gradient):
        return gradient
    return replace(gradient, body=with_calls_replaced(gradient.body, widened))


def _over_gap(closed: Value, value: Value, gap: Value) -> Value:
    return make("select", Type.REAL, closed, real(math.nan), value / gap, attr=OVER_GAP)


def _coincide(m: Algebra, call: Call, i: Value, j: Value) -> Value:
    return equal(m.get(call.notes[0], i), m.get(call.notes[0], j))


def _vanishes(m: Algebra, call: Call, i: Value) -> Value:
    """Whether a singular value is as good as zero."""
    return _coincide(m, call, i, call.results[0].rows)


def align(m: Algebra, call: Call, dot: Matrix) -> None:
    """Turn the vectors of repeated values so that they diagonalize the change in the matrix."""
    (values, *sides), (groups,) = call.results, call.notes
    k, sign = values.rows, 1 if call.routine == "eigh" else -1
    for _ in m.range(select(less(m.get(groups, k - 1) - m.get(groups, 0), k - 1), 1, 0)):
        inner = m.product(sides[0].T, m.product(dot, sides[-1]))
        size = m.new(1, zero=True)
        blocks = m.like(inner)
        for i, j in m.cells(blocks):
            value = select(_coincide(m, call, i, j), m.get(inner, i, j) + m.get(inner, j, i), 0.0)
            m.put(blocks, i, j, value)
            m.add(size, 0, 0, apply("absolute", value))
        # Shifted by their numbers, the blocks keep their order in one decomposition.
        scale = sign * 0.25 / (m.get(size) + _TINY)
        for i, j in m.cells(blocks):
            shift = select(equal(i, j), real(m.get(groups, i)), 0.0)
            m.put(blocks, i, j, m.get(blocks, i, j) * scale + shift)
        turn = m.eigh(blocks)[1]
        for side in sides:
            m.copy(m.product(side, turn), side)
    if call.routine == "svd":  # so that a slope over a singular value of 0 has its limit
        m.fill(values, lambda i, _: apply("maximum", m.get(values, i), _TINY), first=False)


def split(m: Algebra, call: Call, tangent: Matrix) -> None:
    """Add to the values' tangent, so that every gap opens."""
    k = tangent.rows
    m.increase(tangent, lambda i, _: real(i + 1 if call.routine == "eigh" else k - i) * math.pi)


def _eigh_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    w, v = call.results
    inner = m.product(v.T, m.product(dots[0], v))
    m.fill(outs[0], lambda i, _: m.get(inner, i, i))

    def rate(i: Value, j: Value) -> Value:
        gap = select(_coincide(m, call, i, j), math.inf, m.get(w, j) - m.get(w, i))
        return m.get(inner, i, j) / gap

    m.product(v, m.make(inner, rate), outs[1])


def _scaled(m: Algebra, a: Matrix, factors: Matrix) -> Matrix:
    return m.make(a, lambda i, j: m.get(a, i, j) * m.get(factors, j))


def _skew(m: Algebra, a: Matrix | None, i: Value, j: Value) -> Value:
    return (m.get(a, i, j) - m.get(a, j, i)) * 0.5 if a else real(0)


def _eigh_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    w, v = call.results
    if not bars[1]:
        m.product(_scaled(m, v, bars[0]), v.T, targets[0])
        return
    inner = m.product(v.T, bars[1])

    def element(i: Value, j: Value) -> Value:
        closed, gap = _coincide(m, call, i, j), m.get(w, j) - m.get(w, i)
        own = m.get(bars[0], i) if bars[0] else 0.0
        return select(equal(i, j), own, _over_gap(closed, _skew(m, inner, i, j), gap))

    m.product(m.product(v, m.make(inner, element)), v.T, targets[0])


def _is_tall(side: Matrix) -> bool:
    return less(side.columns, side.rows) is not False


def _svd_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    s, u, v = call.results
    images = m.product(dots[0], v), m.product(dots[0].T, u)
    inner = m.product(u.T, images[0])
    m.fill(outs[0], lambda i, _: m.get(inner, i, i))

    def over(value: Value, size: Value) -> Value:
        return value / select(equal(size, 0.0), math.inf, size)

    for side, image, p, out in zip((u, v), images, (inner, inner.T), outs[1:], strict=True):
        rates = m.like(inner)
        for i, j in m.cells(rates):
            first, second = m.get(s, i), m.get(s, j)
            gap = select(_coincide(m, call, i, j), math.inf, second - first)
            even = (m.get(p, i, j) + m.get(p, j, i)) * 0.5
            m.put(rates, i, j, even / gap + over(_skew(m, p, i, j), first + second), first=True)
        m.product(side, rates, out)
        if _is_tall(side):
            outside = m.product(side, p, m.copy(image), -1)
            for i, j in m.cells(out):
                m.add(out, i, j, over(m.get(outside, i, j), m.get(s, j)))


def _svd_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    (s, u, v), (target,) = call.results, targets
    if not any(bars[1:]):
        m.product(_scaled(m, u, bars[0]), v.T, target)
        return
    inners = [bar and m.product(side.T, bar) for side, bar in zip((u, v), bars[1:], strict=True)]

    def element(i: Value, j: Value) -> Value:
        left, right = (_skew(m, inner, i, j) for inner in inners)
        first, second = m.get(s, i), m.get(s, j)
        vanish = both(_vanishes(m, call, i), _vanishes(m, call, j))
        turns = _over_gap(_coincide(m, call, i, j), left + right, second - first)
        turns += _over_gap(vanish, left - right, second + first)
        return select(equal(i, j), m.get(bars[0], i) if bars[0] else 0.0, turns)

    m.product(m.product(u, m.fill(m.new(s.rows, s.rows), element)), v.T, target)
    sides = zip((u, v), (v, u), bars[1:], inners, (target, target.T), strict=True)
    for side, other, bar, inner, onto in sides:
        if bar and _is_tall(side):
            outside = m.product(side, inner, m.copy(bar), -1)
            rates = m.like(outside)
            for i, j in m.cells(rates):
                rate = _over_gap(_vanishes(m, call, j), m.get(outside, i, j), m.get(s, j))
                m.put(rates, i, j, rate, first=True)
            m.product(rates, other.T, onto)


ALL_RULES = RULES | {
    "eigh": Rules(_eigh_tangent, _eigh_adjoint),
    "svd": Rules(_svd_tangent, _svd_adjoint),
}
