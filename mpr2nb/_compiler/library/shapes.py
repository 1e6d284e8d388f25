"""NumPy's functions that create arrays or rearrange their elements."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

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
    elementwise,
    flat_index,
    lazy,
    stretched,
)
from mpr2nb._compiler.tracing.python_values import List, as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .indexing import count_steps, fitted, get_item, selection, strides
from .registry import provides


def kind_of(dtype: Any, default: Type) -> Type:
    """Every float dtype means the kernel's format."""
    if dtype is None:
        return default
    kinds = {"f": Type.REAL, "i": Type.INT, "u": Type.INT, "b": Type.BOOL}
    name = getattr(dtype, "name", dtype)  # Numba's types, too
    if np.dtype(name).kind not in kinds:
        raise Unsupported(f"the dtype {np.dtype(name)}")
    return kinds[np.dtype(name).kind]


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
    return tuple(map(whole, lengths))


def sizes(shape: Any) -> Shape:
    for length in as_shape(shape):
        trace().require(less_equal(0, length), ValueError, "An array was given a negative size")
    return tuple(int_max(length, 0) for length in as_shape(shape))


def axis_of(axis: Any, ndim: int) -> int:
    return int(np.lib.array_utils.normalize_axis_index(concrete(axis), ndim))


def along(axis: int, part: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, part)


@provides(np.zeros, np.empty)
def zeros(shape: Any, dtype: Any = None, order: str = "C") -> Array:
    return allocate(sizes(shape), kind_of(dtype, Type.REAL))


@provides(np.full)
def full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    source = fitted(fill_value, sizes(shape))
    return copied(source, kind_of(dtype, source.type))


@provides(np.ones)
def ones(shape: Any, dtype: Any = None, order: str = "C") -> Array:
    return full(shape, real(1), dtype)


@provides(np.zeros_like, np.empty_like)
def zeros_like(a: Any, dtype: Any = None) -> Array:
    return allocate(as_array(a).shape, kind_of(dtype, as_array(a).type))


@provides(np.full_like)
def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Array:
    a = as_array(a)
    return copied(fitted(fill_value, a.shape), kind_of(dtype, a.type))


@provides(np.ones_like)
def ones_like(a: Any, dtype: Any = None) -> Array:
    return full_like(a, 1, dtype)


@provides(np.asarray, np.asanyarray, np.real)
def asarray(a: Any, dtype: Any = None, order: str = "K") -> Any:
    a = as_array(a)
    kind = kind_of(dtype, a.type)
    laid_out = order == "K" or _is_dense(transpose(a) if order == "F" else a)
    is_shared = kind is a.type and laid_out and not a.list_axes
    return a.view(a.shape, lambda index: index) if is_shared else copied(a, kind)


provides(np.ascontiguousarray)(lambda a, dtype=None: asarray(a, dtype, "C"))
provides(np.asfortranarray)(lambda a, dtype=None: asarray(a, dtype, "F"))


@provides(np.array, np.copy, methods=("copy", "astype"))
def array(a: Any, dtype: Any = None, copy: Any = True, ndmin: int = 0, order: str = "K") -> Array:
    a = at_least(as_array(a), ndmin)
    return copied(a, kind_of(dtype, a.type)) if copy else asarray(a, dtype)


@provides(np.arange)
def arange(start: Value, stop: Value = None, step: Value = 1, dtype: Any = None) -> Array:
    start, stop = (0, start) if stop is None else (start, stop)
    kind = max(Type.INT, *map(type_of, (start, stop, step)))
    if kind is Type.REAL:
        count = math.ceil((concrete(stop) - concrete(start)) / concrete(step))
        start, step = (int(v) if v == int(v) else v for v in (start, step))
    else:
        count = count_steps(start, stop, step)
    return lazy((int_max(count, 0),), kind_of(dtype, kind), lambda index: start + index[0] * step)


@provides(np.linspace, static=True)
def linspace(start: Value, stop: Value, num: int = 50, endpoint: bool = True) -> Array:
    if not (is_scalar(start) and is_scalar(stop)):
        raise Unsupported("np.linspace between arrays")
    step = (real(stop) - real(start)) / max(concrete(num) - concrete(endpoint), 1)
    return lazy((num,), Type.REAL, lambda index: start + real(index[0]) * step, cost=2)


@provides(np.eye)
def eye(N: Value, M: Value = None, k: Value = 0, dtype: Any = None) -> Array:
    shape = sizes((N, N if M is None else M))
    return lazy(shape, kind_of(dtype, Type.REAL), lambda index: equal(index[0] + k, index[1]))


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


def _is_contiguous(a: Array) -> bool:
    """Whether a reshape is a view, as opposed to a copy."""
    found = strides(a)
    if found is None or a.ndim < 2:
        return True
    axes = [(step, length) for step, length in zip(found, a.shape, strict=True) if length != 1]
    pairs = zip(axes, axes[1:], strict=False)
    return all(inner is not None and outer == inner * n for (outer, _), (inner, n) in pairs)


def _is_dense(a: Array) -> bool:
    """Whether the elements follow one another in memory."""
    steps = [step for step, n in zip(strides(a) or (), a.shape, strict=False) if n != 1]
    return _is_contiguous(a) and steps[-1:] in ([], [1])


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

    return a.view(lengths, source) if _is_contiguous(a) else copied(a.view(lengths, source))


@provides(np.ravel, methods=("ravel",))
def ravel(a: Any, order: str = "C") -> Array:
    return reshape(asarray(a, order=order), as_array(a).size, order=order)


def flat(a: Any) -> Array:
    """a.flat, which unlike a.ravel() is always a view."""
    a = as_array(a)
    return a.view((a.size,), lambda index: unravel(index[0], a.shape))


@provides(methods=("flatten",))
def flatten(a: Array, order: str = "C") -> Array:
    return copied(ravel(a, order))


@provides(np.transpose, methods=("transpose",))
def transpose(a: Any, axes: Any = None, *more: int) -> Array:
    a = as_array(a)
    given = range(a.ndim)[::-1] if axes is None else as_shape((axes, *more) if more else axes)
    order = [axis_of(axis, a.ndim) for axis in given]
    places = [order.index(axis) for axis in range(a.ndim)]
    return a.view([a.shape[k] for k in order], lambda index: tuple(index[k] for k in places))


@provides(np.swapaxes, methods=("swapaxes",))
def swapaxes(a: Array, axis1: int, axis2: int) -> Array:
    order = list(range(as_array(a).ndim))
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
    axes = range(m.ndim) if axis is None else [axis_of(axis, m.ndim)]
    return get_item(m, tuple(slice(None, None, -1 if k in axes else 1) for k in range(m.ndim)))


@provides(np.take, methods=("take",))
def take(a: Any, indices: Any, axis: int | None = None) -> Any:
    a = ravel(a) if axis is None else as_array(a)
    return get_item(a, along(axis_of(axis or 0, a.ndim), indices))


@provides(np.diagonal, methods=("diagonal",))
def diagonal(a: Array, offset: int = 0) -> Array:
    (rows, columns), down, right = a.shape, max(-offset, 0), max(offset, 0)
    length = int_max(int_min(rows - down, columns - right), 0)
    return a.view((length,), lambda index: (index[0] + down, index[0] + right))


@provides(np.diag)
def diag(v: Any, k: int = 0) -> Array:
    v = as_array(v)
    if v.ndim == 2:
        return diagonal(v, k)
    result = allocate((v.shape[0] + abs(k),) * 2, v.type)
    assign(diagonal(result, k).view(v.shape, lambda index: index), v, first=True)
    return result


def _triangle(m: Array, keep: Callable[[Value, Value], Value]) -> Array:
    return lazy(m.shape, m.type, lambda i: select(keep(i[-2], i[-1]), m[i], False), m.cost + 1)


provides(np.tril)(lambda m, k=0: _triangle(as_array(m), lambda i, j: less_equal(j, i + k)))
provides(np.triu)(lambda m, k=0: _triangle(as_array(m), lambda i, j: less(i + k - 1, j)))


@provides(np.broadcast_arrays)
def broadcast_arrays(*arrays: Any) -> tuple[Array, ...]:
    shape = broadcast_shapes(*(as_array(a).shape for a in arrays))
    return tuple(stretched(as_array(a), shape) for a in arrays)


def outer_with(function: Callable[..., Value], a: Any, b: Any) -> Any:
    """ufunc.outer"""
    a, b = as_array(a), operand(b)
    spread = a.view((*a.shape, *[1] * as_array(b).ndim), lambda index: index[: a.ndim])
    return elementwise(function, unwrapped(spread), b)
