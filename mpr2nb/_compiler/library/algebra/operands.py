"""What the functions of linear algebra take: matrices, right-hand sides and flags."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.program import Matrix
from mpr2nb._compiler.ir.ranges import less
from mpr2nb._compiler.library.matrices import Dense, stacked
from mpr2nb._compiler.tracing.arrays import Array, common_length, describe
from mpr2nb._compiler.tracing.python_values import as_array
from mpr2nb._compiler.tracing.trace import Unsupported, trace


def matrices(a: Any) -> Array:
    """One matrix or a stack."""
    a = as_array(a)
    if a.ndim < 2:
        raise Unsupported("linear algebra on an array of fewer than two axes")
    return a


def filled(a: Array) -> Array:
    """For the decompositions, which take no empty matrix."""
    if any(less(0, length) is not True for length in a.shape[-2:]):
        raise Unsupported("a decomposition of a matrix that may be empty")
    return a


def squares(a: Any) -> Array:
    a = matrices(a)
    rows, columns = a.shape[-2:]
    if isinstance(rows, int) and isinstance(columns, int):
        message = f"The shape {describe(a.shape)} is not that of a square matrix"
        trace().require(rows == columns, np.linalg.LinAlgError, message)
        return a
    n = common_length(rows, columns, "The matrix is not square")
    return a if rows is columns else replace(a, shape=(*a.shape[:-2], n, n), concrete=None)


def solving(
    function: Callable[[Array, Array], tuple[Any, ...]], a: Array, b: Any
) -> tuple[Any, ...]:
    """The function takes columns on the right. Its first result, the solution, is shaped like b."""
    b = as_array(b)
    if not b.ndim:
        raise Unsupported("a number on the right of a linear system")
    columns = b if b.ndim > 1 else b.view((*b.shape, 1), lambda index: index[:1])
    message = f"The shapes {describe(a.shape)} and {describe(b.shape)} do not fit a linear system"
    rows = common_length(a.shape[-2], columns.shape[-2], message)
    x, *rest = stacked(function, _cut(a, rows), _cut(columns, rows))
    return x if b.ndim > 1 else x.view(x.shape[:-1], lambda index: (*index, 0)), *rest


def _cut(a: Array, rows: Any) -> Array:
    """Lengths that differ at run time give an error, but must first stay within both arrays."""
    if a.shape[-2] == rows:
        return a
    columns = rows if a.shape[-1] == a.shape[-2] else a.shape[-1]
    return replace(a, shape=(*a.shape[:-2], rows, columns), concrete=None)


def half_of(m: Dense, a: Array, lower: bool) -> Matrix:
    """A matrix whose lower triangle is the one of `a` that counts."""
    return m.matrix(a, True) if lower else m.matrix(a, False).T
