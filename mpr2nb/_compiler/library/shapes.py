"""NumPy's functions that create arrays or rearrange their elements."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import is_exactly
from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar, real, type_of, whole
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import equal, int_divmod, int_max, int_min, less, less_equal
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Index,
    Shape,
    allocate,
    assign,
    broadcast_shapes,
    common_length,
    copied,
    describe,
    flat_index,
    lazy,
    stretched,
    view_or_copy,
)
from mpr2nb._compiler.tracing.dtypes import WIDE, converter, dtype_named, kind_of, plain
from mpr2nb._compiler.tracing.python_values import List, as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .indexing import count_steps, fitted, get_item, selection, strides
from .registry import provides


def members(value: Any) -> list[Any]:
    """The items of a tuple, list or array whose length is known at compile time."""
    if isinstance(value, List | tuple):
        return list(value.items if isinstance(value, List) else value)
    array = as_array(value)
    return [get_item(array, k) for k in range(concrete(array.shape[0]))]


def as_shape(shape: Any) -> Shape:
    lengths = [shape] if is_scalar(shape) else members(shape)
    if any(type_of(length) is Type.REAL for length in lengths):
        raise Unsupported("a shape that is not made of integers")
    return tuple(whole(plain(length)) for length in lengths)


def sizes(shape: Any) -> Shape:
    for length in as_shape(shape):
        trace().require(less_equal(0, length), ValueError, "An array was given a negative size")
    return tuple(int_max(length, 0) for length in as_shape(shape))


def axis_of(axis: Any, ndim: int) -> int:
    return int(for_user(np.lib.array_utils.normalize_axis_index, concrete(axis), ndim))


def along(axis: int, part: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, part)


def _in_order(
    order: Any, like: Array | None, shape: Shape, make: Callable[[Shape], Array]
) -> Array:
    """A new array. For Fortran's order, `make` gives its transpose."""
    if order == "F":
        return transpose(make(shape[::-1]))
    unsure = order != "C" and like is not None and not like.ordered
    return make(shape).in_any_order() if unsure else make(shape)


def _zeros(shape: Shape, dtype: str, order: Any, like: Array | None = None) -> Array:
    return _in_order(order, like, shape, lambda s: allocate(s, kind_of(dtype), dtype=dtype))


def _copy(a: Array, dtype: str, order: Any, like: Array | None) -> Array:
    source = transpose(a) if order == "F" else a
    return _in_order(order, like, a.shape, lambda _: copied(source, dtype))


@provides(np.zeros, np.empty)
def zeros(shape: Any, dtype: Any = None, order: str = "C") -> Array:
    return _zeros(sizes(shape), dtype_named(dtype, "float64"), order)


@provides(np.full)
def full(shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Array:
    source = fitted(fill_value, sizes(shape))
    return _copy(source, dtype_named(dtype, source.dtype), order, None)


@provides(np.ones)
def ones(shape: Any, dtype: Any = None, order: str = "C") -> Array:
    return full(shape, real(1), dtype, order)


@provides(np.zeros_like, np.empty_like)
def zeros_like(a: Any, dtype: Any = None) -> Array:
    a = as_array(a)
    return _zeros(a.shape, dtype_named(dtype, a.dtype), "K", a)


@provides(np.full_like)
def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Array:
    a = as_array(a)
    return _copy(fitted(fill_value, a.shape), dtype_named(dtype, a.dtype), "K", a)


@provides(np.ones_like)
def ones_like(a: Any, dtype: Any = None) -> Array:
    return full_like(a, 1, dtype)


@provides(np.asarray, np.asanyarray)
def asarray(a: Any, dtype: Any = None, order: Any = "K") -> Any:
    a = as_array(a)
    dtype = dtype_named(dtype, a.dtype)
    turned = transpose(a) if order == "F" else a
    dense = _is_dense(turned) if order in ("C", "F") else True
    if dtype != a.dtype or a.list_axes or dense is False:
        return _copy(a, dtype, order, a)
    view = a.view(a.shape, lambda index: index)
    return view if dense else view_or_copy(view)


provides(np.real)(lambda val: val if is_scalar(val) else asarray(val))
provides(np.ascontiguousarray)(lambda a, dtype=None: at_least(asarray(a, dtype, "C"), 1))
provides(np.asfortranarray)(lambda a, dtype=None: at_least(asarray(a, dtype, "F"), 1))


@provides(np.array)
def array(
    a: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, order: str = "K"
) -> Array:
    a = at_least(as_array(a), ndmin) if ndmin else as_array(a)
    return _copy(a, dtype_named(dtype, a.dtype), order, a) if copy else asarray(a, dtype, order)


provides(np.copy)(lambda a, order="K": array(a, order=order))
provides(methods=("copy",))(lambda a, order="C": array(a, order=order))


@provides(methods=("astype",))
def astype(a: Any, dtype: Any, order: str = "K", *, copy: bool = True) -> Any:
    result = array(a, dtype, copy=copy, order=order)
    return unwrapped(result) if is_scalar(a) else result


@provides(np.arange)
def arange(start: Value, stop: Value = None, step: Value = 1, dtype: Any = None) -> Array:
    ends = (0, start) if stop is None else (start, stop)
    start, stop, step = (as_array(value)[()] for value in (*ends, step))
    kind = max(Type.INT, *map(type_of, (start, stop, step)))
    dtype = dtype_named(dtype, WIDE[kind])
    if kind is Type.REAL:
        count = math.ceil((concrete(stop) - concrete(start)) / concrete(step))
        step = step if trace().numba else (real(start) + step) - start  # NumPy's, as rounded
        start, step = (int(v) if is_exactly(v, concrete(v) // 1) else v for v in (start, step))
    else:
        count = count_steps(start, stop, step)
    cast = converter(dtype)
    shape = (int_max(count, 0),)
    return lazy(shape, kind_of(dtype), lambda index: cast(start + index[0] * step), dtype=dtype)


@provides(np.linspace, static=True)
def linspace(start: Value, stop: Value, num: int = 50, endpoint: bool = True) -> Array:
    if not (is_scalar(start) and is_scalar(stop)):
        raise Unsupported("np.linspace between arrays")
    start, stop, num = real(plain(start)), real(plain(stop)), concrete(num)
    step = (stop - start) / max(num - concrete(endpoint), 1)

    def element(index: Index) -> Value:
        is_end = bool(endpoint and num > 1) and equal(index[0], num - 1)
        return select(is_end, stop, start + real(index[0]) * step)

    return lazy((num,), Type.REAL, element, cost=2)


@provides(np.eye)
def eye(N: Value, M: Value = None, k: Value = 0, dtype: Any = None) -> Array:
    shape = sizes((N, N if M is None else M))
    dtype = dtype_named(dtype, "float64")
    return lazy(shape, kind_of(dtype), lambda index: equal(index[0] + k, index[1]), dtype=dtype)


@provides(np.identity)
def identity(n: Value, dtype: Any = None) -> Array:
    return eye(n, dtype=dtype)


def unravel(position: Value, shape: Shape) -> Index:
    index = []
    for length in shape[:0:-1]:
        position, rest = int_divmod(
            position, length if isinstance(length, Node) else max(length, 1)
        )
        index.append(rest)
    return (position, *index[::-1]) if shape else ()


def _seams(a: Array) -> set[int] | None:
    """After how many elements, counted from the front, the next axis does not follow in memory.

    None if we cannot tell how NumPy has laid it out. An expression is only stored if someone
    writes to it, and until then a view of it is as good as a copy.
    """
    found = strides(a)
    if found is None:
        return set()
    axes = [(step, length) for step, length in zip(found, a.shape, strict=True) if length != 1]
    if len(axes) > 1 and not a.memory.laid_out:
        return None
    seams, count = set(), 1
    for (outer, length), (inner, n) in itertools.pairwise(axes):
        if inner is None or outer is None or isinstance(n, Node):
            return None
        count *= length
        seams |= set() if outer == inner * n else {count}
    return seams


def _reshapes_in_place(a: Array, shape: Shape) -> bool | None:
    seams = _seams(a)
    return None if seams is None else seams <= set(itertools.accumulate(shape, operator.mul))


def _is_dense(a: Array) -> bool | None:
    """Whether the elements follow one another in memory, if we can tell."""
    steps = [step for step, n in zip(strides(a) or (), a.shape, strict=False) if n != 1]
    seams = _seams(a)
    if seams is None or (steps and (steps[-1] is None or not a.memory.laid_out)):
        return None
    return not seams and steps[-1:] in ([], [1])


@provides(np.reshape, methods=("reshape",))
def reshape(a: Any, shape: Any, *more: Value, order: str = "C") -> Array:
    a, lengths = as_array(a), as_shape((shape, *more) if more else shape)
    if order == "F":
        return transpose(reshape(transpose(a), lengths[::-1]))
    if order != "C":
        raise Unsupported(f"order={order!r}")
    known = math.prod(n for n in lengths if n != -1)
    lengths = sizes(tuple(int_divmod(a.size, known)[0] if n == -1 else n for n in lengths))
    message = f"An array of shape {describe(a.shape)} cannot take the shape {describe(lengths)}"
    size = common_length(a.size, math.prod(lengths), message)
    fits = equal(a.size, math.prod(lengths)) is True

    def source(index: Index) -> Index:
        at = flat_index(index, lengths)
        return unravel(at if fits else int_max(int_min(at, size - 1), 0), a.shape)

    view, shares = a.view(lengths, source), _reshapes_in_place(a, lengths)
    return view if shares else view_or_copy(view) if shares is None else copied(view)


@provides(np.ravel, methods=("ravel",))
def ravel(a: Any, order: str = "C") -> Array:
    a = as_array(a)
    return reshape(asarray(a, order=order), a.size, order=order)


def flat(a: Any) -> Array:
    """a.flat, which unlike a.ravel() is always a view."""
    a = as_array(a)
    return replace(a.view((a.size,), lambda index: unravel(index[0], a.shape)), is_flat=True)


@provides(methods=("flatten",))
def flatten(a: Array, order: str = "C") -> Array:
    return copied(ravel(a, order))


@provides(np.transpose, methods=("transpose",))
def transpose(a: Any, axes: Any = None, *more: int) -> Array:
    a = as_array(a)
    given = range(a.ndim)[::-1] if axes is None else as_shape((axes, *more) if more else axes)
    order = [axis_of(axis, a.ndim) for axis in given]
    places = [order.index(axis) for axis in range(a.ndim)]
    view = a.view([a.shape[k] for k in order], lambda index: tuple(index[k] for k in places))
    long = [k for k in order if a.shape[k] != 1]
    view.ordered = a.ordered and long == sorted(long)
    return view


@provides(np.swapaxes, methods=("swapaxes",))
def swapaxes(a: Array, axis1: int, axis2: int) -> Array:
    order = list(range(as_array(a).ndim))
    axis1, axis2 = axis_of(axis1, len(order)), axis_of(axis2, len(order))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return transpose(a, tuple(order))


@provides(np.expand_dims)
def expand_dims(a: Any, axis: int) -> Array:
    a = as_array(a)
    return selection(a, along(axis_of(axis, a.ndim + 1), None)).view


@provides(np.squeeze, methods=("squeeze",))
def squeeze(a: Any, axis: int | None = None) -> Any:
    a = as_array(a)
    axes = range(a.ndim) if axis is None else [axis_of(axis, a.ndim)]
    key = [0 if k in axes and concrete(n) == 1 else slice(None) for k, n in enumerate(a.shape)]
    return get_item(a, tuple(key))


def at_least(a: Array, ndim: int) -> Array:
    return selection(a, (None,) * max(ndim - a.ndim, 0)).view


provides(np.atleast_1d)(lambda a: at_least(as_array(a), 1))
provides(np.atleast_2d)(lambda a: at_least(as_array(a), 2))
provides(np.broadcast_to)(lambda array, shape: fitted(array, sizes(shape)))
provides(np.shape)(lambda a: as_array(a).shape)
provides(np.ndim)(lambda a: as_array(a).ndim)
provides(np.size)(
    lambda a, axis=None: as_array(a).size if axis is None else as_array(a).shape[axis]
)


@provides(np.flip)
def flip(m: Any, axis: int | None = None) -> Array:
    m = as_array(m)
    axes = range(m.ndim) if axis is None else [axis_of(k, m.ndim) for k in as_shape(axis)]
    return get_item(m, tuple(slice(None, None, -1 if k in axes else 1) for k in range(m.ndim)))


@provides(np.take, methods=("take",))
def take(a: Any, indices: Any, axis: int | None = None) -> Any:
    a = ravel(a) if axis is None else as_array(a)
    indices = operand(indices)  # a tuple is a list here, and truth values are numbers
    indices = copied(indices, "int64") if getattr(indices, "dtype", 0) == "bool" else indices
    return get_item(a, along(axis_of(axis or 0, a.ndim), indices))


def diagonal(a: Any, offset: int = 0) -> Array:
    a, offset = as_array(a), concrete(offset)
    if a.ndim != 2:
        raise Unsupported("the diagonal of anything but a matrix")
    (rows, columns), down, right = a.shape, max(-offset, 0), max(offset, 0)
    length = int_max(int_min(rows - down, columns - right), 0)
    return a.view((length,), lambda index: (index[0] + down, index[0] + right))


@provides(np.diag)
def diag(v: Any, k: int = 0) -> Array:
    v = as_array(v)
    if v.ndim == 2:
        return diagonal(v, k)
    result = allocate((v.shape[0] + abs(concrete(k)),) * 2, v.type, dtype=v.dtype)
    assign(diagonal(result, k).view(v.shape, lambda index: index), v, first=True)
    return result


def _triangle(m: Array, keep: Callable[[Value, Value], Value]) -> Array:
    m = m if m.ndim > 1 else stretched(m, m.shape * 2)
    return lazy(m.shape, m.type, lambda i: select(keep(i[-2], i[-1]), m[i], False), m.cost + 1)


provides(np.tril)(lambda m, k=0: _triangle(as_array(m), lambda i, j: less_equal(j, i + k)))
provides(np.triu)(lambda m, k=0: _triangle(as_array(m), lambda i, j: less(i + k - 1, j)))


@provides(np.lib.stride_tricks.sliding_window_view)
def windows(x: Any, window_shape: Any, axis: Any = None, *, writeable: bool = False) -> Array:
    x, widths = as_array(x), as_shape(window_shape)
    axes = [axis_of(k, x.ndim) for k in (range(x.ndim) if axis is None else as_shape(axis))]
    trace().require(len(axes) == len(widths), ValueError, "Each axis needs a window of its own")
    shape = list(x.shape)
    for k, width in zip(axes, widths, strict=True):
        if less_equal(width, shape[k]) is not True or less(0, width) is not True:
            raise Unsupported("a window that may not fit its array")
        shape[k] = shape[k] - width + 1

    def source(index: Index) -> Index:
        at = list(index[: x.ndim])
        for k, offset in zip(axes, index[x.ndim :], strict=True):
            at[k] = at[k] + offset
        return tuple(at)

    return replace(x.view((*shape, *widths), source), ordered=False)


@provides(np.broadcast_arrays)
def broadcast_arrays(*arrays: Any) -> tuple[Array, ...]:
    shape = broadcast_shapes(*(as_array(a).shape for a in arrays))
    return tuple(stretched(as_array(a), shape) for a in arrays)


def outer_with(apply: Callable[..., Any], a: Any, b: Any) -> Any:
    """ufunc.outer, of a function of two arrays."""
    a, b = as_array(a), operand(b)
    spread = a.view((*a.shape, *[1] * as_array(b).ndim), lambda index: index[: a.ndim])
    return apply(unwrapped(spread), unwrapped(as_array(b)))
