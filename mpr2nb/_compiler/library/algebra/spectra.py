"""Eigenvalues of symmetric matrices, singular values, and the norms that they give."""

from __future__ import annotations

import math
from collections import namedtuple
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import divide
from mpr2nb._compiler.ir.ranges import int_min, less
from mpr2nb._compiler.library import reductions
from mpr2nb._compiler.library.indexing import get_item
from mpr2nb._compiler.library.matrices import array_of, dense, stacked, vector_of
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.library.shapes import as_shape, axis_of, reshape, swapaxes, transpose
from mpr2nb._compiler.tracing.arrays import Array, elementwise
from mpr2nb._compiler.tracing.python_values import as_array, concrete, recipe
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .operands import filled, half_of, matrices, squares
from .projections import completed

EighResult = namedtuple("EighResult", "eigenvalues eigenvectors")
SVDResult = namedtuple("SVDResult", "U S Vh")


def _eigh(name: str, driver: str, lower: bool, a: Any, b: Any = None) -> tuple[Any, ...]:
    """The driver and the triangle are the library's own, since they decide the vectors' signs."""

    def decomposed(a: Array, b: Array | None = None) -> tuple[Array, Array]:
        with dense(name) as m:
            whole = m.symmetric(half_of(m, a, lower))
            if b is None:
                w, v = m.eigh(whole, driver, lower)
                return vector_of(w), array_of(v)
            factor = m.cholesky(half_of(m, b, lower))
            whitened = m.substitute(factor, m.substitute(factor, whole, True).T, True)
            w, v = m.eigh(whitened, driver, lower)
            return vector_of(w), array_of(m.substitute(factor.T, v, False))

    stacks = [filled(squares(stack)) for stack in (a, b) if stack is not None]
    if stacks[0].shape[-1] != stacks[-1].shape[-1]:
        raise Unsupported("eigh of two matrices that may differ in size")
    return stacked(decomposed, *stacks)


@provides(np.linalg.eigh, static=True)
def eigh(a: Any, UPLO: str = "L") -> EighResult:
    return EighResult(*_eigh("eigh", "syevd", concrete(UPLO).upper() == "L", a))


@provides(np.linalg.eigvalsh, static=True)
def eigvalsh(a: Any, UPLO: str = "L") -> Array:
    return _eigh("eigvalsh", "syevd", concrete(UPLO).upper() == "L", a)[0]


@provides("scipy.linalg.eigh", static=True)
def scipy_eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    driver: str | None = None,
    name: str = "eigh",
) -> Any:
    if concrete(type) != 1:
        raise Unsupported("a generalized eigenproblem of type 2 or 3")
    routine = "syevr" if b is None and concrete(driver) in (None, "evr") else "syevd"
    results = _eigh(name, routine, bool(concrete(lower)), a, b)
    if subset_by_index is not None:
        first, last = map(int, concrete(subset_by_index))
        results = tuple(get_item(part, (..., slice(first, last + 1))) for part in results)
    return results[0] if concrete(eigvals_only) else results


@provides("scipy.linalg.eigvalsh", static=True)
def scipy_eigvalsh(a: Any, b: Any = None, **options: Any) -> Array:
    if "subset_by_value" in options:
        raise Unsupported("eigvalsh with subset_by_value")
    return scipy_eigh(a, b, eigvals_only=True, name="eigvalsh", **options)


def _svd(name: str, a: Any) -> tuple[Any, ...]:
    def decomposed(a: Array) -> tuple[Array, Array, Array]:
        with dense(name) as m:
            s, u, v = m.svd(m.matrix(a), int_min(*a.shape))
            return array_of(u), vector_of(s), array_of(v.T)

    return stacked(decomposed, filled(matrices(a)))


@provides(np.linalg.svd, static=True)
def svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    if concrete(hermitian):
        raise Unsupported("svd with hermitian=True")
    u, s, vh = _svd("svd", a)
    if not concrete(compute_uv):
        return s
    if concrete(full_matrices) and (u.shape[-2] != vh.shape[-1]):
        a, rows, columns = matrices(a), u.shape[-2], vh.shape[-1]
        # Only for a long matrix does LAPACK take the further vectors from a QR decomposition.
        trace().inputs.doubt("the singular vectors that full_matrices=True adds")
        if less(columns, rows) is True:
            u = completed("svd", u, a)
        elif less(rows, columns) is True:
            vh = swapaxes(completed("svd", swapaxes(vh, -1, -2), swapaxes(a, -1, -2)), -1, -2)
        else:
            raise Unsupported("svd with full_matrices=True, of a shape that changes at run time")
    return SVDResult(u, s, vh)


@provides("scipy.linalg.svd", static=True)
def scipy_svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
) -> Any:
    if concrete(lapack_driver) != "gesdd":
        trace().inputs.doubt("the signs of the singular vectors from another LAPACK driver")
    return svd(a, full_matrices, compute_uv)


@provides(np.linalg.svdvals, "scipy.linalg.svdvals", static=True)
def svdvals(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Array:
    return _svd("svdvals", a)[1]


@provides(np.linalg.matrix_norm, static=True)
def matrix_norm(x: Any, *, keepdims: bool = False, ord: Any = "fro") -> Any:
    return norm(x, ord, (-2, -1), keepdims)


@provides(np.linalg.norm, "scipy.linalg.norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Beyond what `reductions` has, the norms that treat a matrix as an operator."""
    a, order = as_array(x), concrete(ord)
    axes = [axis_of(k, a.ndim) for k in (range(a.ndim) if axis is None else as_shape(axis))]
    if len(axes) != 2 or order not in (1, -1, 2, -2, math.inf, -math.inf, "nuc") or recipe(x):
        return reductions.norm(a, ord, axis, keepdims)
    stack = transpose(a, (*(k for k in range(a.ndim) if k not in axes), *axes))
    if order == "nuc":
        result = reductions.array_sum(_svd("the nuclear norm (svd)", stack)[1], -1)
    elif abs(order) == 2:
        result = get_item(_svd("the spectral norm (svd)", stack)[1], (..., 0 if order > 0 else -1))
    else:
        sums = reductions.norm(stack, 1, -2 if abs(order) == 1 else -1)
        result = (reductions.array_max if order > 0 else reductions.array_min)(sums, -1)
    shape = tuple(1 if k in axes else length for k, length in enumerate(a.shape))
    return reshape(result, shape) if concrete(keepdims) else result


@provides(np.linalg.cond, static=True)
def cond(x: Any, p: Any = None) -> Any:
    if concrete(p) not in (None, 2):
        raise Unsupported("cond in a norm other than the spectral one")
    s = _svd("cond", x)[1]
    return elementwise(divide, get_item(s, (..., 0)), get_item(s, (..., -1)))
