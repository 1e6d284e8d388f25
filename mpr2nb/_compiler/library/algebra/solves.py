"""Cholesky's factor, linear systems, inverses and determinants."""

from __future__ import annotations

from collections import namedtuple
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.algebra import Matrices
from mpr2nb._compiler.ir.expr import Value, real
from mpr2nb._compiler.ir.functions import apply, sign_times
from mpr2nb._compiler.ir.program import Matrix
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._compiler.library.matrices import Dense, array_of, dense, stacked
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.python_values import concrete
from mpr2nb._compiler.tracing.trace import SHORT_LOOP, Unsupported, trace

from .operands import half_of, solving, squares

SlogdetResult = namedtuple("SlogdetResult", "sign logabsdet")

_SMALL = 8  # rows, up to which loops are as fast as LAPACK
_SMALL_DETERMINANT = 32  # loops also have its derivative where the matrix is singular
_FEW_TERMS = 2000  # of a small system, over all its columns


def _is_small(a: Array, columns: Value = 1) -> bool:
    n = upper(a.shape[0])
    return n <= SHORT_LOOP or (n <= _SMALL and n * n * upper(columns) <= _FEW_TERMS)


def _factors(m: Dense, a: Matrix) -> Matrices:
    return m.once((a,), lambda: m.lu(a))


def _cholesky(a: Any, lower: bool) -> Array:
    def factor(a: Array) -> tuple[Array]:
        with dense("cholesky", _is_small(a)) as m:
            result = m.cholesky(half_of(m, a, lower))
            return (array_of(result if lower else result.T),)

    return stacked(factor, squares(a))[0]


@provides(np.linalg.cholesky, static=True)
def cholesky(a: Any, *, upper: bool = False) -> Array:
    return _cholesky(a, not concrete(upper))


@provides("scipy.linalg.cholesky", static=True)
def scipy_cholesky(
    a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> Array:
    return _cholesky(a, bool(concrete(lower)))


@provides("scipy.linalg.cho_factor", static=True)
def cho_factor(
    a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> tuple[Array, bool]:
    if squares(a).ndim > 2:
        raise Unsupported("cho_factor of a stack: use np.linalg.cholesky")
    return scipy_cholesky(a, lower), lower


def _both_ways(m: Dense, factor: Matrix, b: Matrix) -> Matrix:
    return m.substitute(factor.T, m.substitute(factor, b, True), False)


@provides("scipy.linalg.cho_solve", static=True)
def cho_solve(
    c_and_lower: Any, b: Any, overwrite_b: bool = False, check_finite: bool = True
) -> Array:
    c, lower = trace().call(tuple, (c_and_lower,), {})

    def solved(c: Array, b: Array) -> tuple[Array]:
        with dense("cho_solve", _is_small(c, b.shape[1])) as m:
            return (array_of(_both_ways(m, half_of(m, c, bool(concrete(lower))), m.matrix(b))),)

    return solving(solved, squares(c), b)[0]


@provides("scipy.linalg.solve_triangular", static=True)
def solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Array:
    flipped, lower = concrete(trans) not in (0, "N"), bool(concrete(lower))

    def solved(a: Array, b: Array) -> tuple[Array]:
        with dense("solve_triangular", _is_small(a, b.shape[1])) as m:
            half = half_of(m, a, lower)
            if concrete(unit_diagonal):
                half = m.lower(half)
                for k in m.range(half.rows):
                    m.put(half, k, k, 1.0)
            is_lower = lower != flipped
            return (array_of(m.substitute(half if is_lower else half.T, m.matrix(b), is_lower)),)

    return solving(solved, squares(a), b)[0]


@provides(np.linalg.solve, static=True)
def solve(a: Any, b: Any) -> Array:
    return scipy_solve(a, b)


@provides("scipy.linalg.solve", static=True)
def scipy_solve(
    a: Any,
    b: Any,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
) -> Array:
    kind, lower, transposed = concrete((assume_a or "gen", lower, transposed))
    if kind.endswith("triangular"):
        return solve_triangular(a, b, int(transposed), kind.startswith("lower"))
    if kind[:3] not in ("gen", "sym", "her", "pos"):
        raise Unsupported(f"solve with assume_a={kind!r}")

    def solved(a: Array, b: Array) -> tuple[Array]:
        with dense("solve", _is_small(a, b.shape[1])) as m:
            whole = m.matrix(a) if kind[:3] == "gen" else half_of(m, a, bool(lower))
            if kind[:3] == "pos":
                return (array_of(_both_ways(m, m.cholesky(whole), m.matrix(b))),)
            whole = whole if kind[:3] == "gen" else m.symmetric(whole)
            return (array_of(m.solve(whole, _factors(m, whole), m.matrix(b), bool(transposed))),)

    return solving(solved, squares(a), b)[0]


@provides(np.linalg.inv, "scipy.linalg.inv", static=True)
def inv(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Array:
    def inverted(a: Array) -> tuple[Array]:
        with dense("inv", _is_small(a)) as m:
            return (array_of(m.inverse(whole := m.matrix(a), _factors(m, whole))),)

    return stacked(inverted, squares(a))[0]


def _pivots_times(m: Dense, factors: Matrices, signs_only: bool) -> Value:
    lu, order = factors
    result = m.fill(m.new(1), lambda *_: real(m.get(order, lu.rows)))
    for k in m.range(lu.rows):
        pivot, before = m.get(lu, k, k), m.get(result)
        m.put(result, 0, 0, sign_times(pivot, before) if signs_only else pivot * before)
    return m.get(result)


def _sign_and_logarithm(a: Array) -> tuple[Value, Value]:
    with dense("slogdet", _is_small(a)) as m:
        factors = _factors(m, whole := m.matrix(a))
        return _pivots_times(m, factors, signs_only=True), m.log_determinant(whole, factors)


@provides(np.linalg.slogdet, static=True)
def slogdet(a: Any) -> SlogdetResult:
    return SlogdetResult(*stacked(_sign_and_logarithm, squares(a)))


def _determinant(a: Array) -> tuple[Value]:
    if upper(a.shape[0]) > _SMALL_DETERMINANT:
        sign, logarithm = _sign_and_logarithm(a)
        return (sign * apply("exp", logarithm),)
    with dense("det", small=True) as m:
        return (_pivots_times(m, _factors(m, m.matrix(a)), signs_only=False),)


def det_by_formula(a: Any) -> Any:
    """Captured like a user's function. With no pivots, it is smooth where a is singular."""
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)


@provides(np.linalg.det, "scipy.linalg.det", static=True)
def det(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    a = squares(a)
    if a.shape[-1] in (2, 3):
        return trace().call(det_by_formula, (trace().call(np.asarray, (a, float), {}),), {})
    return stacked(_determinant, a)[0]
