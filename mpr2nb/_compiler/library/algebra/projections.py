"""The QR decomposition, pseudoinverses and linear least squares."""

from __future__ import annotations

from collections import namedtuple
from copy import copy
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import both, select
from mpr2nb._compiler.ir.program import Matrix
from mpr2nb._compiler.ir.ranges import equal, int_max, int_min, less, less_equal
from mpr2nb._compiler.library.constants import run_now
from mpr2nb._compiler.library.matrices import Dense, array_of, dense, stacked, vector_of
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.tracing.arrays import Array, Index, lazy
from mpr2nb._compiler.tracing.python_values import as_array, concrete, recipe
from mpr2nb._compiler.tracing.trace import Unsupported

from .operands import filled, half_of, matrices, solving, squares

QRResult = namedtuple("QRResult", "Q R")

_EPS = float(np.finfo(float).eps)
_NOISE = 1e-10  # a relative cutoff up to which what is cut is taken for rounding, not for a signal


def _reduced(name: str, a: Array) -> tuple[Array, Array]:
    rows, columns = a.shape
    with dense(name) as m:
        whole = m.matrix(a)
        if less_equal(columns, rows) is True:
            q, r = m.qr(whole)
            return array_of(q), array_of(r)
        if less(rows, columns) is not True:
            raise Unsupported("qr of a matrix that is tall or wide only at run time")
        q, r = m.qr(whole.part(0, 0, rows, rows))
        wide = m.new(rows, columns, zero=True)
        m.copy(r, wide.part(0, 0, rows, rows))
        m.product(
            q.T, whole.part(0, rows, rows, columns - rows), wide.part(0, rows, rows, columns - rows)
        )
        return array_of(q), array_of(wide)


def completed(name: str, basis: Array, a: Array) -> Array:
    """A basis of a tall matrix's columns, then the rest of what its reflections make of I.

    With Q1 the reduced factor, whose top is Q11 and whose bottom is Q21, and I = [E1 E2], that
    rest is E2 + (E1 - Q1) inv(I - Q11') Q21'. It is only computed if it is used.
    """
    rows, k = a.shape[-2:]

    def rest(a: Array) -> tuple[Array]:
        with dense(name) as m:
            q = m.qr(m.matrix(a))[0]
            moved = m.make(q, lambda i, j: real(equal(i, j)) - m.get(q, i, j))
            top = moved.part(0, 0, k, k)
            weights = m.solve(top, m.lu(top), q.part(k, 0, rows - k, k).T, transposed=True)
            start = m.fill(m.new(rows, rows - k), lambda i, j: real(equal(i, j + k)))
            return (array_of(m.product(moved, weights, start)),)

    (others,) = stacked(rest, a)

    def element(index: Index) -> Value:
        *before, j = index
        first, second = basis[(*before, int_min(j, k - 1))], others[(*before, int_max(j - k, 0))]
        return select(less(j, k), first, second)

    return lazy((*a.shape[:-1], rows), Type.REAL, element).in_any_order()


def _qr(a: Any, is_full: bool) -> QRResult:
    a = filled(matrices(a))
    q, r = stacked(lambda a: _reduced("qr", a), a)
    rows, columns = a.shape[-2:]
    if not is_full or less_equal(rows, columns) is True:
        return QRResult(q, r)
    if less(columns, rows) is not True:
        raise Unsupported("a full qr of a matrix whose shape changes at run time")

    def padded(index: Index) -> Value:
        *before, i, j = index
        return select(less(i, columns), r[(*before, int_min(i, columns - 1), j)], 0.0)

    return QRResult(completed("qr", q, a), lazy(a.shape, Type.REAL, padded).in_any_order())


def _mode(mode: str, *known: str) -> str:
    if concrete(mode) not in known:
        raise Unsupported(f"qr with mode={mode!r}")
    return mode


@provides(np.linalg.qr, static=True)
def qr(a: Any, mode: str = "reduced") -> Any:
    result = _qr(a, _mode(mode, "reduced", "complete", "r") == "complete")
    return result.R if mode == "r" else result


@provides("scipy.linalg.qr", static=True)
def scipy_qr(
    a: Any,
    overwrite_a: bool = False,
    lwork: Any = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> Any:
    if concrete(pivoting):
        raise Unsupported("qr with pivoting")
    result = _qr(a, _mode(mode, "full", "economic", "r") != "economic")
    return (result.R,) if mode == "r" else tuple(result)


def _pseudoinverse(m: Dense, a: Matrix, rtol: float, atol: float = 0.0) -> tuple[Matrix, Value]:
    """And the rank."""
    if less(a.rows, a.columns) is True:
        p, rank = _pseudoinverse(m, a.T, rtol, atol)
        return p.T, rank
    # The derivative of its own is quicker, and does not divide by gaps between singular values.
    inner = copy(m)
    inner.frozen = rtol <= _NOISE and not atol
    s, u, v = inner.svd(a, int_min(a.rows, a.columns))
    # In float32 a cutoff of a few float64 roundings would keep what is only noise.
    share = apply("maximum", rtol, m.epsilon() * min(rtol / _EPS, 8.0))
    cutoff = atol + m.get(s, 0) * share
    scaled = m.make(
        v, lambda i, j: select(less_equal(m.get(s, j), cutoff), 0.0, m.get(v, i, j) / m.get(s, j))
    )
    rank = m.new(1, zero=True, kind=Type.INT)
    for k in m.range(s.rows):
        m.put(rank, 0, 0, m.get(rank) + less(cutoff, m.get(s, k)))
    p = inner.product(scaled, u.T)
    return m.pseudoinverse(a, p) if inner.frozen else p, m.get(rank)


def _tolerance(given: Any, default: float) -> float:
    if given is not None and np.ndim(concrete(given)):
        raise Unsupported("a cutoff for each matrix of a stack")
    return default if given is None else float(concrete(given))


def _usual_cutoff(a: Array) -> float:
    return _EPS * max(concrete(a.shape[-2:]))


def _pinv(a: Array, rtol: float, atol: float, lower: bool | None) -> tuple[Any, ...]:
    """With `lower`, of the symmetric matrix that has that triangle."""

    def inverted(a: Array) -> tuple[Array, Value]:
        with dense("pinv") as m:
            whole = m.matrix(a) if lower is None else m.symmetric(half_of(m, a, lower))
            p, rank = _pseudoinverse(m, whole, rtol, atol)
            return array_of(p), rank

    return stacked(inverted, filled(a if lower is None else squares(a)))


@provides(np.linalg.pinv, static=True)
def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = 1e-15) -> Array:
    a = matrices(a)
    default = _usual_cutoff(a) if rtol is None else _tolerance(rtol, 0.0)
    return _pinv(a, _tolerance(rcond, default), 0.0, True if concrete(hermitian) else None)[0]


def _scipy_pinv(a: Any, atol: Any, rtol: Any, return_rank: bool, lower: bool | None) -> Any:
    a = matrices(a)
    results = _pinv(a, _tolerance(rtol, _usual_cutoff(a)), _tolerance(atol, 0.0), lower)
    return results if concrete(return_rank) else results[0]


@provides("scipy.linalg.pinv", static=True)
def scipy_pinv(
    a: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    return _scipy_pinv(a, atol, rtol, return_rank, None)


@provides("scipy.linalg.pinvh", static=True)
def pinvh(
    a: Any,
    atol: Any = None,
    rtol: Any = None,
    lower: bool = True,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    return _scipy_pinv(a, atol, rtol, return_rank, bool(concrete(lower)))


def _known_pseudoinverse(a: Any, rtol: float) -> tuple[np.ndarray, int]:
    a = np.asarray(a, float)
    return np.linalg.pinv(a, rtol), int(np.linalg.matrix_rank(a, rtol=rtol))


def _lstsq(a: Any, b: Any, rtol: float) -> tuple[Any, ...]:
    """The solution, each column's sum of squared residuals, the rank and the singular values."""
    known = run_now(_known_pseudoinverse, (a, rtol), {}) if recipe(a) else None

    def solved(a: Array, b: Array) -> tuple[Any, ...]:
        with dense("lstsq") as m:
            whole, right = m.matrix(a), m.matrix(b)
            if known:  # as a call of its own, since NumPy's rounding has no bound
                p, rank = m.pseudoinverse(value := m.matrix(known[0]), value), known[1]
            else:
                p, rank = _pseudoinverse(m, whole, rtol)
            # One step of refinement makes up for multiplying by an inverse.
            x = m.product(p, right)
            x = m.product(p, m.product(whole, x, m.copy(right), -1), m.copy(x))
            r = m.product(whole, x, m.copy(right), -1)
            sums = m.new(r.columns, zero=True)
            for i, j in m.cells(r):
                m.add(sums, j, 0, m.get(r, i, j) * m.get(r, i, j))
            s = m.svd(whole, int_min(*a.shape))[0]
            return array_of(x), vector_of(sums), rank, vector_of(s)

    a = filled(matrices(a))
    if max(a.ndim, as_array(b).ndim) > 2:
        raise Unsupported("lstsq of a stack")
    x, sums, rank, s = solving(solved, a, b)
    has_sums = both(equal(rank, a.shape[1]), less(a.shape[1], a.shape[0]))
    return x, sums.view((select(has_sums, sums.shape[0], 0),), lambda index: index), rank, s


@provides(np.linalg.lstsq, static=True)
def lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    rtol = _usual_cutoff(matrices(a)) if rcond is None else _tolerance(rcond, 0.0)
    return _lstsq(a, b, rtol if 0 < rtol < 1 else _EPS / 2)  # as LAPACK reads it


@provides("scipy.linalg.lstsq", static=True)
def scipy_lstsq(
    a: Any,
    b: Any,
    cond: Any = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
) -> tuple[Any, ...]:
    x, sums, rank, s = lstsq(a, b, _tolerance(cond, _EPS))
    if concrete(lapack_driver) == "gelsy":
        return x, sums.view((0,), lambda index: index), rank, None
    if x.ndim == 1 and sums.shape[0] != 0:  # a number, where NumPy has an array of one
        return x, select(equal(sums.shape[0], 1), sums[(0,)], np.nan), rank, s
    return x, sums, rank, s
