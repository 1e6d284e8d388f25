"""The derivatives of products, factors and solves, in terms of the same few routines.

A tangent rule gets the tangents of a call's arguments, and fills those of its results, which start
as zeros. An adjoint rule gets the adjoints of the results, and adds to those of the arguments.
None stands for a matrix that is zero, or that nobody wants.

The formulas are those of Giles (2008), of Murray (2016) for Cholesky's factor, and of Golub and
Pereyra (1973) for the pseudoinverse.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mpr2nb._compiler.ir.algebra import Algebra
from mpr2nb._compiler.ir.expr import Value, same
from mpr2nb._compiler.ir.functions import product
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import Call, Matrix
from mpr2nb._compiler.ir.ranges import equal, less

Optional = list[Any]  # of matrices and None


class Rules(NamedTuple):
    tangent: Callable[[Algebra, Call, Optional, list[Matrix]], None]
    adjoint: Callable[[Algebra, Call, Optional, Optional], None] | None


def _copy_or_zeros(m: Algebra, a: Matrix | None, like: Matrix) -> Matrix:
    return m.copy(a, m.like(like)) if a else m.like(like, zero=True)


def _add(m: Algebra, a: Matrix, onto: Matrix) -> None:
    m.increase(onto, lambda i, j: m.get(a, i, j))


def _product_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    a, b = call.arguments
    for pair in ((dots[0], b), (a, dots[1])):
        if all(pair):
            m.product(pair[0], pair[1], outs[0], *call.options)


def _product_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    a, b = call.arguments
    for target, pair in zip(targets, ((bars[0], b.T), (a.T, bars[0])), strict=True):
        if target:
            m.product(*pair, target, *call.options)


def _cholesky_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    (factor,) = call.results
    inner = m.substitute(factor, m.substitute(factor, m.symmetric(dots[0]), True).T, True)
    half = m.like(inner, zero=True)
    for i, j in m.triangle(half):
        m.put(half, i, j, m.get(inner, i, j) * _share(i, j), first=True)
    m.product(factor, half, outs[0])


def _share(i: Value, j: Value) -> Value:
    return select(equal(i, j), 0.5, 1.0)


def _cholesky_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    both = m.cholesky_adjoint(call.results[0], bars[0])
    for i, j in m.triangle(targets[0]):
        m.add(targets[0], i, j, m.get(both, i, j) * _share(i, j))


def _cholesky_adjoint_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    factor, b = call.arguments
    right = _copy_or_zeros(m, dots[1], b)
    if dots[0]:
        m.product(m.symmetric(call.results[0]), dots[0], right, -1)
    m.cholesky_adjoint(factor, right, outs[0])


def _substitute_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    (a, b), (lower,) = call.arguments, call.options
    right = _copy_or_zeros(m, dots[1], b)
    if dots[0]:
        m.product(m.lower(dots[0]) if lower else m.lower(dots[0].T).T, call.results[0], right, -1)
    m.substitute(a, right, lower, outs[0])


def _substitute_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    (lower,), (x,) = call.options, call.results
    z = m.substitute(call.arguments[0].T, bars[0], not lower)
    if targets[1]:
        _add(m, z, targets[1])
    if not targets[0]:
        return
    target, left, right = (targets[0], z, x) if lower else (targets[0].T, x, z)
    whole = None if same(x.columns, 1) else m.product(left, right.T, m.like(target, zero=True))
    for i, j in m.triangle(target):
        term = -m.get(whole, i, j) if whole else product(-m.get(left, i), m.get(right, j))
        m.add(target, i, j, term)


def _solve_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    (a, b), (transposed,) = call.arguments, call.options
    right = _copy_or_zeros(m, dots[1], b)
    if dots[0]:
        m.product(dots[0].T if transposed else dots[0], call.results[0], right, -1)
    m.solve(a, call.given, right, transposed, outs[0])


def _solve_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    (transposed,) = call.options
    z = m.solve(call.arguments[0], call.given, bars[0], not transposed)
    if targets[1]:
        _add(m, z, targets[1])
    if targets[0]:
        m.product(z, call.results[0].T, targets[0].T if transposed else targets[0], -1)


def _inverse_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    (x,) = call.results
    m.product(m.product(x, dots[0]), x, outs[0], -1)


def _inverse_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    (x,) = call.results
    m.product(m.product(x.T, bars[0]), x.T, targets[0], -1)


def _log_determinant_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    x = m.inverse(call.arguments[0], call.given)
    for i, j in m.cells(dots[0]):
        m.add(outs[0], 0, 0, product(m.get(x, j, i), m.get(dots[0], i, j)))


def _log_determinant_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    x, bar = m.inverse(call.arguments[0], call.given), m.get(bars[0])
    m.increase(targets[0], lambda i, j: product(bar, m.get(x, j, i)))


def _qr_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    q, r = call.results
    moved = m.substitute(r.T, dots[0].T, True).T
    inner = m.product(q.T, moved)

    def folded(i: Value, j: Value) -> Value:
        return select(less(j, i), 0.0, (m.get(inner, i, j) + m.get(inner, j, i)) * _share(i, j))

    upper = m.make(inner, folded)
    m.product(q, upper, m.copy(moved, outs[0]), -1)
    m.product(upper, r, outs[1])


def _qr_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    q, r = call.results
    inner = m.like(r, zero=True)
    if bars[1]:
        m.product(m.lower(bars[1].T).T, r.T, inner)
    if bars[0]:
        m.product(q.T, bars[0], inner, -1)
    moved = m.product(q, m.symmetric(inner.T), _copy_or_zeros(m, bars[0], q))
    _add(m, m.substitute(r, moved.T, False).T, targets[0])


def _null_projector(m: Algebra, a: Matrix, p: Matrix) -> Matrix:
    identity = m.fill(m.new(a.columns, a.columns), lambda i, j: select(equal(i, j), 1.0, 0.0))
    return m.product(p, a, identity, -1)


def _pseudoinverse_tangent(m: Algebra, call: Call, dots: Optional, outs: list[Matrix]) -> None:
    """The products are ordered for a tall matrix, here and in the adjoint."""
    (a,), (p,), (dot,) = call.arguments, call.results, dots
    moved = m.product(p, dot)
    inner = m.product(_null_projector(m, a, p), moved.T)
    m.increase(inner, lambda i, j: -m.get(moved, i, j))
    m.product(inner, p, outs[0])
    outside = m.product(m.product(dot.T, a), p, m.copy(dot.T), -1)
    m.product(m.product(p, p.T), outside, outs[0])


def _pseudoinverse_adjoint(m: Algebra, call: Call, bars: Optional, targets: Optional) -> None:
    (a,), (p,), (bar,) = call.arguments, call.results, bars
    moved = m.product(bar, p.T)
    inner = m.product(moved.T, _null_projector(m, a, p))
    m.increase(inner, lambda i, j: -m.get(moved, i, j))
    m.product(p.T, inner, targets[0])
    m.product(m.product(a, moved.T, m.copy(bar.T), -1), m.product(p, p.T), targets[0])


RULES = {
    "product": Rules(_product_tangent, _product_adjoint),
    "cholesky": Rules(_cholesky_tangent, _cholesky_adjoint),
    "cholesky_adjoint": Rules(_cholesky_adjoint_tangent, None),  # no gradient is reversed again
    "substitute": Rules(_substitute_tangent, _substitute_adjoint),
    "solve": Rules(_solve_tangent, _solve_adjoint),
    "inverse": Rules(_inverse_tangent, _inverse_adjoint),
    "log_determinant": Rules(_log_determinant_tangent, _log_determinant_adjoint),
    "qr": Rules(_qr_tangent, _qr_adjoint),
    "pseudoinverse": Rules(_pseudoinverse_tangent, _pseudoinverse_adjoint),
}
