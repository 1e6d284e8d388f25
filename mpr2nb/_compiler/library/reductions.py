"""Sums, extremes, scans and norms of arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, divide, is_scalar, promote, real
from mpr2nb._compiler.ir.functions import apply, power
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.program import Role
from mpr2nb._compiler.ir.ranges import INT_LIMIT, equal, int_max, less, upper
from mpr2nb._compiler.tracing.arrays import (
    COSTLY,
    Array,
    Index,
    Shape,
    allocate,
    elementwise,
    for_each,
    lazy,
    prepare_write,
)
from mpr2nb._compiler.tracing.dtypes import dtype_named, kind_of, plain
from mpr2nb._compiler.tracing.flat_roots import is_sum_of_squares
from mpr2nb._compiler.tracing.number_operators import OPERATIONS, absolute, maximum, minimum, truth
from mpr2nb._compiler.tracing.operations import operation
from mpr2nb._compiler.tracing.python_values import as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import SHORT_LOOP, Unsupported, trace

from .concatenation import concatenate
from .indexing import fitted, get_item, strides
from .registry import provides
from .shapes import along, as_shape, asarray, axis_of, ravel, reshape

# Rows at least this long are worth a vector loop of their own.
_WIDE_ROW = 8


def total(shape: Shape, kind: Type, term: Callable[[Index], Value]) -> Value:
    """The sum of a term over every index of a shape."""
    current, kind = trace(), max(kind, Type.INT)
    size = math.prod(shape)
    if isinstance(size, int) and size <= current.short_loop:
        terms: list[Value] = []
        for_each(shape, lambda index: terms.append(term(index)))
        return sum(terms, promote(0, kind))
    cell = current.declare(kind, role=Role.SUM if kind is Type.REAL else Role.WORK)
    squares = []

    def add(index: Index) -> None:
        value = promote(term(index), kind)
        squares.append(is_sum_of_squares(value))
        current.add(cell, 0, value)

    for_each(shape, add)
    if all(squares):
        current.squares.add(current.load(cell))
    return current.load(cell)


def contract(
    kept: Shape,
    summed: Shape,
    kind: Type,
    term: Callable[[Index, Index], Value],
    by_rows: bool,
    cost: int,
) -> Any:
    """The array of sums of term(kept index, summed index).

    `by_rows` says that memory runs along the last kept axis, so that it should be the inner loop.
    """
    kind = max(kind, Type.INT)
    if not kept:
        return total(summed, kind, lambda j: term((), j))
    terms = upper(math.prod(summed))
    if not by_rows or terms <= SHORT_LOOP or upper(kept[-1]) < _WIDE_ROW:
        cost = int(terms * (cost + 1)) if terms <= SHORT_LOOP else COSTLY
        return lazy(kept, kind, lambda i: total(summed, kind, lambda j: term(i, j)), cost)
    result = allocate(kept, kind)
    locate, split = prepare_write(result), len(kept) - 1

    def accumulate(index: Index) -> None:
        i, j = (*index[:split], index[-1]), index[split:-1]
        trace().add(*locate(i), promote(term(i, j), kind))

    for_each((*kept[:-1], *summed, kept[-1]), accumulate)
    return result


def runs_along(array: Array, axis: int) -> bool:
    """Whether neighbours on this axis are neighbours in memory. Expressions count as C order."""
    found = strides(array)
    return axis == array.ndim - 1 if found is None else found[axis] in (1, -1)


class _Axes:
    """An array's axes, split into those that a reduction keeps and those that it removes."""

    def __init__(self, a: Any, axis: Any) -> None:
        self.array = array = as_array(a)
        given = range(array.ndim) if axis is None else as_shape(axis)
        self.removed = sorted(axis_of(k, array.ndim) for k in given)
        self.kept = [k for k in range(array.ndim) if k not in self.removed]
        if len(self.removed) > 1 and runs_along(array, self.removed[0]):
            self.removed.reverse()
        self.kept_shape = tuple(array.shape[k] for k in self.kept)
        self.removed_shape = tuple(array.shape[k] for k in self.removed)
        self.count = math.prod(self.removed_shape)

    def element(self, i: Index, j: Index) -> Value:
        by_axis = dict(zip(self.kept + self.removed, i + j, strict=True))
        return self.array[tuple(by_axis[k] for k in range(self.array.ndim))]

    def shaped(self, result: Any, keepdims: bool) -> Any:
        if not keepdims:
            return result
        shape = [1 if k in self.removed else n for k, n in enumerate(self.array.shape)]
        return as_array(result).view(shape, lambda index: tuple(index[k] for k in self.kept))

    def sum(self, term: Callable[[Value], Value], kind: Type, keepdims: bool) -> Any:
        by_rows = bool(self.kept) and runs_along(self.array, self.kept[-1])
        result = contract(
            self.kept_shape,
            self.removed_shape,
            kind,
            lambda i, j: term(self.element(i, j)),
            by_rows,
            self.array.cost,
        )
        return self.shaped(result, keepdims)

    def fold(
        self, step: Callable[[Value, Value], Value], start: Value, kind: Type, keepdims: bool
    ) -> Any:
        def element(i: Index) -> Value:
            cell = trace().declare(kind, zero=False)
            trace().store(cell, 0, start, first=True)
            for_each(
                self.removed_shape,
                lambda j: trace().store(cell, 0, step(trace().load(cell), self.element(i, j))),
            )
            return trace().load(cell)

        result = lazy(self.kept_shape, kind, element, COSTLY) if self.kept else element(())
        return self.shaped(result, keepdims)


@provides(np.sum, methods=("sum",))
def array_sum(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    a = a if dtype is None else asarray(a, dtype)
    axes = _Axes(a if where is True else elementwise(select, operand(where), operand(a), 0), axis)
    return _in_dtype(axes.sum(lambda value: value, axes.array.type, keepdims), dtype)


def _in_dtype(result: Any, dtype: Any) -> Any:
    return result if dtype is None else unwrapped(asarray(result, dtype))


@provides(np.mean, methods=("mean",))
def mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    if kind_of(dtype_named(dtype, "float64")) is not Type.REAL:
        raise Unsupported("a mean in integers")
    axes = _Axes(a, axis)
    # The sum of many terms overflows float16 where their mean does not. A power of two scales
    # them exactly, and is only worth its multiplication when the count itself is that large.
    many = isinstance(axes.count, int) and axes.count > 2**15
    scale = 2 ** (axes.count.bit_length() - 10) if many else 1
    summed = axes.sum(lambda value: real(value) * (1 / scale), Type.REAL, keepdims)
    return _in_dtype(elementwise(divide, summed, real(axes.count) / scale), dtype)


@provides(np.average)
def average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.ndim != a.ndim:
        weights = reshape(weights, (-1, *[1] * (a.ndim - 1 - axis_of(axis, a.ndim))))
    weighted = array_sum(elementwise(lambda v, w: real(v) * real(w), a, weights), axis)
    whole_weight = array_sum(weights, axis if weights.ndim == a.ndim else None)
    return elementwise(divide, weighted, whole_weight)


@provides(np.var, methods=("var",))
def var(a: Any, axis: Any = None, *, ddof: Value = 0, keepdims: bool = False) -> Any:
    a = as_array(a)
    squares = elementwise(lambda v, m: power(v - m, 2), a, mean(a, axis, keepdims=True), cost=2)
    count = _Axes(a, axis).count
    return elementwise(
        divide, array_sum(squares, axis, keepdims=keepdims), maximum(count - plain(ddof), 0)
    )


@provides(np.std, methods=("std",))
def std(a: Any, axis: Any = None, *, ddof: Value = 0, keepdims: bool = False) -> Any:
    return elementwise(_root, var(a, axis, ddof=ddof, keepdims=keepdims))


def _root(value: Value) -> Value:
    return apply("norm", value)


@provides(np.prod, methods=("prod",))
def prod(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    axes = _Axes(asarray(a, dtype), axis)
    kind = max(axes.array.type, Type.INT)
    return _in_dtype(axes.fold(OPERATIONS["multiply"], 1, kind, keepdims), dtype)


def _extreme(choose: Callable[[Value, Value], Value], sign: int) -> Callable[..., Any]:
    def reduction(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        axes = _Axes(a, axis)
        trace().require(less(0, axes.count), ValueError, "An empty array has no largest or least")
        kind = max(axes.array.type, Type.INT)
        start = -sign * (math.inf if kind is Type.REAL else INT_LIMIT - 1)
        if axes.array.type is Type.BOOL:
            return (array_any if sign > 0 else array_all)(a, axis, keepdims=keepdims)
        return axes.fold(choose, start, kind, keepdims)

    return reduction


def folded(step: Callable[[Value, Value], Value], vector: Array) -> Value:
    """step(step(first, second), third) and so on, of a vector that is not empty."""
    rest = get_item(vector, slice(1, None))
    return _Axes(rest, None).fold(step, vector[(0,)], max(vector.type, Type.INT), False)


array_max = provides(np.max, np.amax, methods=("max",))(_extreme(maximum, 1))
array_min = provides(np.min, np.amin, methods=("min",))(_extreme(minimum, -1))


@provides(np.any, methods=("any",))
def array_any(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _Axes(a, axis).fold(lambda r, v: either(r, truth(v)), False, Type.BOOL, keepdims)


@provides(np.all, methods=("all",))
def array_all(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _Axes(a, axis).fold(lambda r, v: both(r, truth(v)), True, Type.BOOL, keepdims)


def _position_of(beats: Callable[[Value, Value], Value], a: Any, axis: Any = None) -> Any:
    axes, current = _Axes(ravel(a), 0) if axis is None else _Axes(a, axis), trace()
    current.require(less(0, axes.count), ValueError, "An empty array has no largest or least")

    def search(i: Index) -> Value:
        cell = current.declare(Type.INT)
        cell.range = (0, upper(axes.count) - 1)

        def step(j: Index) -> None:
            best, rival = current.load(cell), j[0] + 1
            old, new = axes.element(i, (best,)), axes.element(i, (rival,))
            first_nan = both(equal(old, old), negate(equal(new, new)))  # wins, as in NumPy
            current.store(cell, 0, select(either(beats(new, old), first_nan), rival, best))

        for_each((int_max(axes.count - 1, 0),), step)
        return current.load(cell)

    return lazy(axes.kept_shape, Type.INT, search, COSTLY) if axes.kept else search(())


provides(np.argmax, methods=("argmax",))(partial(_position_of, lambda new, old: less(old, new)))
provides(np.argmin, methods=("argmin",))(partial(_position_of, less))


def scan(
    step: Callable[[Value, Value], Value], start: Value, a: Any, axis: Any = None, dtype: Any = None
) -> Any:
    a = asarray(a, dtype)
    if a.dtype in ("bfloat16", "float16"):
        raise Unsupported(f"a running result that NumPy rounds to {a.dtype} at each step")
    axes = _Axes(ravel(a), 0) if axis is None else _Axes(a, axis)
    kind, current = max(a.type, Type.INT), trace()
    result = allocate(axes.array.shape, kind, zero=False)
    locate, at = prepare_write(result), axes.removed[0]

    def line(i: Index) -> None:
        cell = current.declare(kind, zero=False)
        current.store(cell, 0, start, first=True)

        def advance(j: Index) -> None:
            value = step(current.load(cell), axes.element(i, j))
            current.store(cell, 0, value)
            current.store(*locate((*i[:at], *j, *i[at:])), value, first=True)

        for_each(axes.removed_shape, advance)

    for_each(axes.kept_shape, line)
    return _in_dtype(result, dtype)


provides(np.cumsum, getattr(np, "cumulative_sum", np.cumsum), methods=("cumsum",))(
    partial(scan, OPERATIONS["add"], 0)
)
provides(np.cumprod, methods=("cumprod",))(partial(scan, OPERATIONS["multiply"], 1))


def _neighbours(a: Array, axis: int) -> tuple[Array, Array]:
    key = (along(axis_of(axis, a.ndim), part) for part in (slice(1, None), slice(None, -1)))
    later, earlier = (get_item(a, part) for part in key)
    return later, earlier


@provides(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Array:
    a = as_array(a)
    if prepend is not None or append is not None:
        at = axis_of(axis, a.ndim)
        edge = (*a.shape[:at], 1, *a.shape[at + 1 :])
        ends = [
            [] if end is None else [fitted(end, edge) if is_scalar(end) else end]
            for end in (prepend, append)
        ]
        a = concatenate((*ends[0], a, *ends[1]), axis)
    for _ in range(concrete(n)):
        name = "not_equal" if a.type is Type.BOOL else "subtract"
        step, dtype = operation(name, getattr(np, name), (a.dtype, a.dtype))
        a = elementwise(step, *_neighbours(a, axis), dtype=dtype)
    return a


@provides(np.trapezoid, "scipy.integrate.trapezoid")
def trapezoid(y: Any, x: Any = None, dx: Value = 1.0) -> Any:
    y, widths = as_array(y), dx if x is None else diff(x)
    add = operation("add", np.add, (y.dtype, y.dtype))[0]
    areas = elementwise(lambda a, b, w: real(w) * add(a, b) / 2, *_neighbours(y, -1), widths)
    return array_sum(areas, -1)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    axes, order, ord = _Axes(x, axis), concrete(ord), plain(ord)
    if len(axes.removed) > 1 and order not in (None, "fro"):
        raise Unsupported("a matrix norm other than Frobenius's")
    if order in (None, 2, "fro"):
        return elementwise(_root, axes.sum(lambda value: power(value, 2), Type.REAL, keepdims))
    sizes = elementwise(lambda value: absolute(real(value)), axes.array)
    if math.isinf(order):
        return (array_max if order > 0 else array_min)(sizes, axis, keepdims=keepdims)
    if order == 0:
        return _Axes(sizes, axis).sum(lambda value: real(truth(value)), Type.REAL, keepdims)
    summed = _Axes(sizes, axis).sum(lambda value: power(value, ord), Type.REAL, keepdims)
    return elementwise(lambda value: power(value, divide(1, ord)), summed)


def _shifted_exp(a: Array, axis: Any, tame: bool = True) -> tuple[Any, Array]:
    """With `tame`, an infinite largest element shifts nothing, as inf - inf would be NaN."""
    top = array_max(a, axis, keepdims=True)
    top = elementwise(lambda m: select(OPERATIONS["isfinite"](m), m, 0.0), top) if tame else top
    return top, elementwise(lambda v, m: apply("exp", v - m), a, top, cost=COSTLY)


@provides("scipy.special.logsumexp")
def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is not None:  # a weight of zero removes its term, whatever that is
        a = elementwise(lambda v, w: select(equal(w, 0), -math.inf, v), operand(a), operand(b))
    top, terms = _shifted_exp(as_array(a), axis)
    terms = terms if b is None else elementwise(OPERATIONS["multiply"], terms, operand(b))
    summed = array_sum(terms, axis, keepdims=True)
    result = elementwise(lambda s, m: apply("log", s) + m, summed, top, cost=COSTLY)
    return result if keepdims else unwrapped(reshape(result, _Axes(a, axis).kept_shape))


@provides("scipy.special.softmax")
def softmax(x: Any, axis: Any = None) -> Array:
    terms = _shifted_exp(as_array(x), axis, tame=False)[1]
    return elementwise(divide, terms, array_sum(terms, axis, keepdims=True))


@provides("scipy.special.log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Array:
    return elementwise(OPERATIONS["subtract"], operand(x), logsumexp(x, axis, keepdims=True))
