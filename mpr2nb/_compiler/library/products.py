"""Products of vectors and matrices, dense or sparse."""

from __future__ import annotations

import math
import string
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar, type_of, whole
from mpr2nb._compiler.ir.functions import product
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import less, upper, within
from mpr2nb._compiler.tracing.arrays import (
    COSTLY,
    Array,
    Index,
    allocate,
    broadcast_shapes,
    common_length,
    describe,
    elementwise,
    for_each,
    lazy,
    prepare_write,
    stretched,
)
from mpr2nb._compiler.tracing.number_operators import OPERATIONS, times
from mpr2nb._compiler.tracing.python_values import (
    Sparse,
    as_array,
    concrete,
    operand,
    recipe,
    unwrapped,
)
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .concatenation import pad, stack_along
from .indexing import get_item
from .matrices import array_of, dense, stacked
from .reductions import contract, runs_along, total
from .registry import provides
from .shapes import at_least, members, outer_with, ravel, transpose

_LONG_POLYNOMIAL = 32  # coefficients; fewer are written out as one formula
# BLAS gets a product of matrices with no shorter side and no fewer terms. Below that our loops,
# which need not store their operands, are as fast.
_BLAS_SIDE, _BLAS_TERMS = 8, 32**3
_FEW = 8  # elements of a product that BLAS computes while our loops compute one


def _term(a: Value, b: Value) -> Value:
    return product(a, b) if Type.REAL in (type_of(a), type_of(b)) else times(whole(a), whole(b))


def _inner_length(a: tuple[Value, ...], b: tuple[Value, ...]) -> Value:
    message = f"The shapes {describe(a)} and {describe(b)} do not fit a matrix product"
    trace().require(bool(a and b), ValueError, message)
    return common_length(a[-1], b[-min(len(b), 2)], message)


def _suits_blas(a: Array, b: Array) -> bool:
    if min(a.ndim, b.ndim) < 2 or Type.REAL not in (a.type, b.type):
        return False
    lengths = *a.shape[-2:], b.shape[-1]
    if any(isinstance(length, Node) and recipe(length) for length in lengths):
        return False  # only a small problem keeps a size open: a large one is captured again
    sides = [upper(length) for length in lengths]
    return (
        a.shape[-1] == b.shape[-2] and min(sides) >= _BLAS_SIDE and math.prod(sides) >= _BLAS_TERMS
    )


def _by_blas(a: Array, b: Array) -> tuple[Array]:
    with dense("matmul") as m:
        left, right = m.matrix(a), m.matrix(b)
        whole = array_of(m.product(left, right))

    def dot(index: Index) -> Value:
        i, j = index
        return m.total(left.columns, lambda k: product(m.get(left, i, k), m.get(right, k, j)))

    return (_unless_few(whole, lazy(whole.shape, Type.REAL, dot)),)


def _unless_few(whole: Array, single: Array) -> Array:
    """If only a few elements are ever used, such as the diagonal, they come one by one.

    The two ways round differently, so they are never mixed.
    """
    site, depth, ways, asked = trace().site(), trace().depth, set(), 0.0
    if trace().hints.get(site) or single.locate:
        return whole

    def source(is_few: bool) -> Any:
        ways.add(chosen := single if is_few and whole not in ways else whole)
        if len(ways) > 1:
            trace().restart(site)
        return chosen

    def element(index: Index) -> Value:
        nonlocal asked
        asked += trace().repeats_since(depth)
        return source(asked * _FEW <= upper(whole.size))[index]

    return replace(whole, element=element, locate=lambda index: source(False).locate(index))


@provides(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    if isinstance(a, Sparse):
        return _sparse_product(a, as_array(b))
    if isinstance(b, Sparse):
        return transpose(_sparse_product(sparse_transpose(b), transpose(a)))
    a, b = as_array(a), as_array(b)
    inner = _inner_length(a.shape, b.shape)
    if _suits_blas(a, b):
        return stacked(_by_blas, a, b)[0]
    batch = broadcast_shapes(a.shape[:-2], b.shape[:-2])
    rows, columns = a.shape[-2:-1], b.shape[-1:] if b.ndim > 1 else ()
    left, right = stretched(a, (*batch, *a.shape[-2:])), stretched(b, (*batch, *b.shape[-2:]))
    start, split = len(batch), len(batch) + len(rows)

    def term(i: Index, k: Index) -> Value:
        return _term(left[(*i[:split], *k)], right[(*i[:start], *k, *i[split:])])

    by_rows = runs_along(b, b.ndim - 1) if columns else bool(rows) and runs_along(a, a.ndim - 2)
    kept, kind = (*batch, *rows, *columns), max(a.type, b.type)
    return contract(kept, (inner,), kind, term, by_rows, a.cost + b.cost + 1)


def sparse_transpose(a: Sparse) -> Sparse:
    return replace(a, shape=a.shape[::-1], transposed=not a.transposed)


def _sparse_product(a: Sparse, b: Array) -> Array:
    _inner_length(a.shape, b.shape)
    if b.ndim > 2:
        raise Unsupported("a sparse matrix times an array of more than two axes")
    shape, kind = (a.shape[0], *b.shape[1:]), max(a.values.type, b.type, Type.INT)

    def entries(row: Value) -> tuple[Value, Value]:
        start = a.starts[(row,)]
        return start, a.starts[(row + 1,)] - start

    def element(index: Index) -> Value:
        start, count = entries(index[0])

        def term(k: Index) -> Value:
            at = (start + k[0],)
            return _term(a.values[at], b[(a.columns[at], *index[1:])])

        return total((count,), kind, term)

    if not a.transposed:
        return lazy(shape, kind, element, COSTLY)
    result = allocate(shape, kind)
    locate = prepare_write(result)

    def scatter(index: Index) -> None:
        (start, count), factor = entries(index[0]), b[index]
        for_each((count,), lambda k: add((start + k[0],), index[1:], factor))

    def add(at: Index, rest: Index, factor: Value) -> None:
        trace().add(*locate((a.columns[at], *rest)), _term(a.values[at], factor))

    for_each((a.shape[1], *b.shape[1:]), scatter)
    return result


@provides(np.dot, methods=("dot",))
def dot(a: Any, b: Any) -> Any:
    if isinstance(a, Sparse):
        return matmul(a, b)
    a, b = operand(a), operand(b)
    if not (as_array(a).ndim and as_array(b).ndim):
        return elementwise(times, a, b)
    if b.ndim > 2:
        raise Unsupported("np.dot with more than two axes on the right: use @ or np.einsum")
    return matmul(a, b)


provides(np.vdot)(lambda a, b: matmul(ravel(a), ravel(b)))
provides(np.inner)(lambda a, b: dot(a, b if is_scalar(b) else transpose(b)))
provides(np.outer)(lambda a, b: outer_with(partial(elementwise, times), ravel(a), ravel(b)))
provides(np.linalg.multi_dot)(lambda arrays: reduce(lambda b, a: dot(a, b), members(arrays)[::-1]))


@provides(np.einsum)
def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Unsupported("np.einsum with lists for subscripts")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    named, batch = [], ""  # digits name the axes of an ellipsis
    for letters, array in zip(inputs.split(","), map(as_array, operands), strict=True):
        hidden = string.digits[: array.ndim - len(letters) + 3][::-1] if "..." in letters else ""
        named.append((letters.replace("...", hidden), array))
        batch = max(batch, hidden, key=len)
    output = output.replace("...", batch)
    lengths: dict[str, Value] = {}
    for letters, array in named:
        for letter, length in zip(letters, array.shape, strict=True):
            message = f"np.einsum got two lengths for '{letter}'"
            lengths[letter] = common_length(lengths.get(letter, length), length, message)
    summed = [letter for letter in lengths if letter not in output]
    if len(named) == 2 and len(summed) == 1 and (found := _as_product(named, summed[0], output)):
        return found

    def term(i: Index, k: Index) -> Value:
        at = dict(zip([*output, *summed], i + k, strict=True))
        return reduce(_term, (array[tuple(at[c] for c in letters)] for letters, array in named))

    by_rows = bool(output) and any(
        letters.endswith(output[-1]) for letters, a in named if a.ndim > 1
    )
    kept, inner = (tuple(lengths[c] for c in group) for group in (output, summed))
    if len(named) == 1 and not summed:  # NumPy gives a view, as of a diagonal
        letters, array = named[0]
        view = array.view(kept, lambda i: tuple(i[output.index(c)] for c in letters))
        return unwrapped(replace(view, ordered=view.ndim < 2))
    cost = sum(array.cost + 1 for _, array in named)
    return contract(kept, inner, max(array.type for _, array in named), term, by_rows, cost)


def _as_product(named: list[tuple[str, Array]], summed: str, output: str) -> Array | None:
    """If an einsum is a product of large matrices, or of stacks of them."""
    (left, a), (right, b) = named
    rows, columns = (
        [c for c in own if c not in other] for own, other in ((left, right), (right, left))
    )
    repeats = any(len(set(letters)) < len(letters) for letters in (left, right, output))
    if repeats or not (rows and columns and summed in left and summed in right):
        return None
    batch = [c for c in output if c not in (rows[-1], columns[-1])]

    def arranged(letters: str, array: Array, order: list[str]) -> Array:
        shape = [array.shape[letters.index(c)] if c in letters else 1 for c in order]
        return array.view(shape, lambda index: tuple(index[order.index(c)] for c in letters))

    a = arranged(left, a, [*batch, rows[-1], summed])
    b = arranged(right, b, [*batch, summed, columns[-1]])
    if not _suits_blas(a, b):
        return None
    made = "".join([*batch, rows[-1], columns[-1]])
    return arranged(made, stacked(_by_blas, a, b)[0], list(output))


@provides(np.cross)
def cross(a: Any, b: Any) -> Array:
    a, b = as_array(a), as_array(b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise Unsupported("np.cross of vectors that do not have three elements")

    def component(j: int, k: int) -> Any:
        parts = (get_item(v, (..., i)) for v, i in ((a, j), (b, k), (a, k), (b, j)))
        return elementwise(lambda p, q, r, s: times(p, q) - times(r, s), *parts, cost=3)

    return stack_along((component(1, 2), component(2, 0), component(0, 1)), -1)


def _horner(p: Any, x: Any) -> Any:
    """Captured like a user's function, so that its loop stays a loop."""
    result = 0.0 * x
    for coefficient in p:
        result = result * x + coefficient
    return result


@provides(np.polyval)
def polyval(p: Any, x: Any) -> Any:
    if less(as_array(p).shape[0], _LONG_POLYNOMIAL) is not True:
        return trace().call(_horner, (as_array(p), operand(x)), {})
    result: Any = 0
    for coefficient in members(p):
        scaled = elementwise(times, result, operand(x))
        result = elementwise(OPERATIONS["add"], scaled, coefficient)
    return result


@provides(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Array:
    v, a = sorted(
        (at_least(as_array(v), 1), at_least(as_array(a), 1)), key=lambda array: concrete(array.size)
    )
    width = v.size
    margins = {"full": (width - 1,) * 2, "same": (width // 2, (width - 1) // 2), "valid": (0, 0)}
    padded = pad(a, margins[mode]) if any(margins[mode]) else a
    # NumPy pads nothing, and a zero of ours times infinity would be NaN.
    is_finite = v.memory.site == "x" or bool((make := recipe(v)) and np.isfinite(make()).all())

    def term(i: Index, k: Index) -> Value:
        inside = is_finite or within(i[0] + k[0] - margins[mode][0], 0, a.size)
        return select(inside, _term(padded[(i[0] + k[0],)], v[(width - 1 - k[0],)]), False)

    kept = (padded.size - width + 1,)
    return contract(kept, (width,), max(a.type, v.type), term, True, a.cost + v.cost + 1)
