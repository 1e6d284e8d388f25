"""Reductions, polynomials and linear algebra of complex values, captured like a user's function.

The real matrix [[A, -B], [B, A]] acts as A + iB does, so most of the algebra is the real one's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._compiler.library.algebra.solves import SlogdetResult, det_by_formula
from mpr2nb._compiler.library.algebra.spectra import EighResult
from mpr2nb._compiler.library.composed import inline, refuse
from mpr2nb._compiler.library.linalg import matrix_power
from mpr2nb._compiler.tracing.python_values import Unusable

from .table import composes, handles, in_linalg

_VECTORS = Unusable("the eigenvectors of a complex matrix, whose phases are LAPACK's choice")


def _complex(re: Any, im: Any) -> Any:
    return re + 1j * im


def _along(a: Any, axis: Any) -> Any:
    """With the axis first."""
    return np.ravel(a) if axis is None else np.moveaxis(np.asarray(a), axis, 0)


@composes("prod")
def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    factors = _along(a, axis)
    result = np.ones(factors.shape[1:], factors.dtype)[()]
    for factor in factors:
        result = result * factor
    if not keepdims:
        return result
    return np.reshape(result, (1,) * np.ndim(a)) if axis is None else np.expand_dims(result, axis)


@composes("cumprod")
def _cumprod(a: Any, axis: Any = None) -> Any:
    result = _along(a, axis).copy()
    for k in range(1, len(result)):
        result[k] = result[k - 1] * result[k]
    return np.moveaxis(result, 0, axis or 0)


@composes("var")
def _var(a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: bool = False) -> Any:
    options: Any = {"ddof": ddof, "keepdims": keepdims}
    return np.var(np.real(a), axis, **options) + np.var(np.imag(a), axis, **options)


composes("numpy.multiply.reduce")(lambda a, axis=0: _prod(a, axis))
composes("numpy.multiply.accumulate")(lambda a, axis=0: _cumprod(a, axis))
composes("std")(lambda *args, **named: np.sqrt(_var(*args, **named)))
composes("nansum")(lambda a, axis=None: np.sum(np.where(np.isnan(a), 0, a), axis))
composes("any")(lambda a, axis=None: np.any(np.not_equal(a, 0), axis))
composes("all")(lambda a, axis=None: np.all(np.not_equal(a, 0), axis))


@composes("polyval")
def _polyval(p: Any, x: Any) -> Any:
    x = np.asarray(x)[()]
    result = np.zeros(np.shape(x), complex)[()]
    for coefficient in np.asarray(p):
        result = result * x + coefficient
    return result


@composes("numpy.polynomial.polynomial.polyval")
def _series(x: Any, c: Any) -> Any:
    if np.ndim(c) != 1:
        refuse("a matrix where only a vector compiles")
    return _polyval(np.asarray(c)[::-1], x)


@composes("vander")
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    exponents = np.arange(len(x) if N is None else N)
    return np.asarray(x)[:, None] ** (exponents if increasing else exponents[::-1])


@composes(in_linalg("norm"))
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_matrix = np.ndim(x) == 2 if axis is None else isinstance(axis, tuple)
    if ord is None or ord == "fro" or (ord == 2 and not is_matrix):
        return np.sqrt(np.sum(np.abs(x) ** 2, axis, keepdims=keepdims))
    if is_matrix and ord in (2, -2, "nuc"):
        if axis is not None:
            refuse("this norm of a stack of complex matrices")
        return np.linalg.norm(_embedded(x), ord, None, keepdims) / (2 if ord == "nuc" else 1)
    return np.linalg.norm(np.abs(x), ord, axis, keepdims)


@composes("numpy.linalg.vector_norm")
def _vector_norm(x: Any, *, ord: Any = 2, axis: Any = None) -> Any:
    return _norm(np.ravel(x) if axis is None else x, ord, axis)


def _embedded(a: Any) -> Any:
    """Each element becomes a block of two by two, so that a triangle stays one."""
    re, im = np.real(np.asarray(a)), np.imag(np.asarray(a))
    result = np.empty((*re.shape[:-2], 2 * re.shape[-2], 2 * re.shape[-1]), re.dtype)
    result[..., ::2, ::2], result[..., ::2, 1::2] = re, -im
    result[..., 1::2, ::2], result[..., 1::2, 1::2] = im, re
    return result


def _tall(b: Any) -> Any:
    """The first column of each block."""
    re, im = np.real(b), np.imag(b)
    result = np.empty((*re.shape[:-2], 2 * re.shape[-2], re.shape[-1]), re.dtype)
    result[..., ::2, :], result[..., 1::2, :] = re, im
    return result


def _from_tall(b: Any) -> Any:
    return _complex(b[..., ::2, :], b[..., 1::2, :])


def _inexact(a: Any) -> Any:
    return np.asarray(a) + 0j


@composes(in_linalg("solve"))
def _solve(a: Any, b: Any) -> Any:
    if np.ndim(b) == 1:
        return _solve(a, np.asarray(b)[:, None])[..., 0]
    return _from_tall(np.linalg.solve(_embedded(_inexact(a)), _tall(_inexact(b))))


@composes("scipy.linalg.solve_triangular")
def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Any:
    return _solve(np.tril(a) if lower else np.triu(a), b)


def _of_embedded(function: Any, a: Any) -> Any:
    return _from_tall(function(_embedded(a))[..., ::2])


handles(in_linalg("inv pinv") + " scipy.linalg.expm")(
    lambda function, a: inline(_of_embedded, function, a)
)


@composes("numpy.linalg.lstsq")
def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    columns = _inexact(b)[:, None] if np.ndim(b) == 1 else _inexact(b)
    cutoff = np.finfo(float).eps * max(np.shape(a)) if rcond is None else rcond
    x = _from_tall(np.linalg.lstsq(_embedded(_inexact(a)), _tall(columns), cutoff)[0])
    return (x[:, 0] if np.ndim(b) == 1 else x), _REST, _REST, _REST


_REST = Unusable("a result of a complex lstsq other than the solution")


def _hermitian(a: Any, lower: bool) -> Any:
    """As LAPACK sees it, from one triangle."""
    a = np.asarray(a)
    inner = np.tril(a, -1) if lower else np.triu(a, 1)
    return inner + np.conj(np.swapaxes(inner, -1, -2)) + np.tril(np.triu(a.real))


def _once(twice: Any) -> Any:
    """The embedding has each value twice. Their mean is smooth, where neither alone is."""
    return 0.5 * (twice[..., ::2] + twice[..., 1::2])


@composes("numpy.linalg.eigvalsh")
def _eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return _once(np.linalg.eigvalsh(_embedded(_hermitian(a, UPLO.upper() == "L"))))


@composes("scipy.linalg.eigh")
def _scipy_eigh(a: Any, *, lower: bool = True, eigvals_only: bool = False) -> Any:
    values = _eigvalsh(a, "L" if lower else "U")
    return values if eigvals_only else (values, _VECTORS)


composes("scipy.linalg.eigvalsh")(lambda a, *, lower=True: _eigvalsh(a, "L" if lower else "U"))
handles("numpy.linalg.eigh")(
    lambda function, a, UPLO="L": EighResult(inline(_eigvalsh, a, UPLO), _VECTORS)
)


@composes(in_linalg("svd"))
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    if compute_uv:
        refuse("the singular vectors of a complex matrix")
    return _once(np.linalg.svd(_embedded(a), compute_uv=False))


composes(in_linalg("svdvals"))(lambda a: _svd(a, compute_uv=False))


@composes("numpy.linalg.cholesky")
def _cholesky(a: Any) -> Any:
    return _of_embedded(np.linalg.cholesky, _hermitian(a, True))


@composes("scipy.linalg.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False) -> Any:
    return _cholesky(a) if lower else np.swapaxes(_cholesky(np.swapaxes(a, -1, -2)), -1, -2)


def _pivots(a: Any) -> Any:
    """Of Gaussian elimination. Each has the sign of its row swap."""
    if np.ndim(a) > 2:
        matrices = np.reshape(a, (-1, *np.shape(a)[-2:]))
        return np.array([_pivots(matrix) for matrix in matrices]).reshape(np.shape(a)[:-1])
    rows, n = np.array(a), len(a)
    for k in range(n - 1):
        pivot = k + np.argmax(abs(rows[k:, k]))
        if pivot != k:
            rows[k], rows[pivot] = -rows[pivot], rows[k].copy()
        inverse = 1 / np.where(rows[k, k] == 0, 1, rows[k, k])  # then the whole column is zero
        for i in range(k + 1, n):
            rows[i, k:] -= rows[i, k] * inverse * rows[k, k:]
    return np.diagonal(rows)


def _square(a: Any) -> Any:
    if np.ndim(a) < 2 or np.shape(a)[-1] != np.shape(a)[-2]:
        refuse("a matrix that is not square")
    return np.asarray(a)


@composes(in_linalg("det"))
def _det(a: Any) -> Any:
    a = _square(a)
    if a.shape[-1] in (2, 3):
        return det_by_formula(a)
    return np.prod(_pivots(a), axis=-1)


@composes("numpy.linalg.slogdet")
def _slogdet(a: Any) -> Any:
    pivots = _pivots(_square(a))
    return SlogdetResult(np.prod(np.sign(pivots), -1), np.sum(np.log(abs(pivots)), -1))


@composes("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: int) -> Any:
    return matrix_power(_square(a), n)
