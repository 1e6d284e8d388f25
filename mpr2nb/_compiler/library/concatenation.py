"""NumPy's functions that join, split, pad and repeat arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Value, is_scalar
from mpr2nb._compiler.ir.ranges import int_divmod, less
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Index,
    allocate,
    assign,
    common_length,
    computed,
    copied,
    describe,
)
from mpr2nb._compiler.tracing.dtypes import dtype_of, kind_of, plain, promoted, strong
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    as_array,
    concrete,
    operand,
    stack,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .indexing import get_item
from .registry import provides
from .shapes import (
    along,
    as_shape,
    asarray,
    at_least,
    axis_of,
    flat,
    full,
    members,
    ravel,
    reshape,
    sizes,
    take,
    transpose,
)

_FEW = 16  # arrays; more are handled as one, so that compile time does not grow with them


def _many(arrays: Any) -> Array | None:
    """Like arrays that already lie along a first axis, unless they are few."""
    if not isinstance(arrays, Array | GrowingList):
        return None
    stacked = as_array(arrays)
    return None if less(stacked.shape[0], _FEW) is True else stacked


def _first_axis_to(stacked: Array, axis: int) -> Array:
    order = list(range(1, stacked.ndim))
    order.insert(axis_of(axis, stacked.ndim), 0)
    return transpose(stacked, tuple(order))


def _merged(stacked: Array, axis: int | None) -> Array:
    if axis is None:
        return copied(ravel(stacked))
    count, *shape = stacked.shape
    axis = axis_of(axis, len(shape))
    shape[axis] = shape[axis] * count
    return copied(reshape(_first_axis_to(stacked, axis), tuple(shape)))


@provides(np.concatenate)
def concatenate(arrays: Any, axis: int | None = 0) -> Array:
    if stacked := _many(arrays):
        return _merged(stacked, axis)
    parts = [ravel(part) if axis is None else as_array(part) for part in members(arrays)]
    axis = axis_of(axis or 0, parts[0].ndim)
    shape = list(parts[0].shape)
    for part in parts:
        message = f"Shapes {describe(parts[0].shape)} and {describe(part.shape)} do not join"
        trace().require(part.ndim == len(shape), ValueError, message)
        for k in set(range(len(shape))) - {axis}:
            shape[k] = common_length(shape[k], part.shape[k], message)
    shape[axis] = sum(part.shape[axis] for part in parts)
    dtype = promoted(*sorted({part.dtype for part in parts}))
    result, start = allocate(tuple(shape), kind_of(dtype), zero=False, dtype=dtype), 0
    for part in parts:
        shape[axis] = part.shape[axis]
        assign(result.view(shape, _shifted(axis, start)), part, first=True)
        start += part.shape[axis]
    return result


def _shifted(axis: int, by: Value) -> Callable[[Index], Index]:
    return lambda index: (*index[:axis], index[axis] + by, *index[axis + 1 :])


def _joined(arrays: Any, ndim: int, axis: int) -> Array:
    if stacked := _many(arrays):
        stacked = get_item(stacked, (slice(None), *[None] * (ndim + 1 - stacked.ndim)))
        return _merged(stacked, min(axis, stacked.ndim - 2))
    parts = [at_least(as_array(part), ndim) for part in members(arrays)]
    return concatenate(tuple(parts), min(axis, parts[0].ndim - 1))


provides(np.hstack)(lambda tup: _joined(tup, 1, 1))
provides(np.vstack)(lambda tup: _joined(tup, 2, 0))
provides(np.append)(lambda arr, values, axis=None: concatenate((arr, values), axis))


@provides(np.stack)
def stack_along(arrays: Any, axis: int = 0) -> Array:
    stacked = _many(arrays)
    return _first_axis_to(copied(stacked) if stacked else stack(members(arrays)), axis)


@provides(np.column_stack)
def column_stack(tup: Any) -> Array:
    if stacked := _many(tup):
        return _merged(
            stacked if stacked.ndim > 2 else reshape(stacked, (stacked.shape[0], -1, 1)), 1
        )
    parts = map(as_array, members(tup))
    return concatenate(tuple(a if a.ndim > 1 else reshape(a, (-1, 1)) for a in parts), 1)


@provides(np.split, np.array_split)
def split(ary: Any, indices_or_sections: Any, axis: int = 0) -> List | Array:
    ary = as_array(ary)
    axis, count = axis_of(axis, ary.ndim), concrete(indices_or_sections)
    if isinstance(count, int) and count > _FEW and not axis and concrete(ary.shape[0]) % count == 0:
        return replace(reshape(ary, (count, -1, *ary.shape[1:])), list_axes=1)
    if np.ndim(count):
        ends = [None, *np.asarray(count).tolist(), None]
    else:
        pieces = for_user(np.array_split, np.empty((concrete(ary.shape[axis]), 0)), count)
        ends = np.cumsum([0, *map(len, pieces)]).tolist()
    cuts = zip(ends, ends[1:], strict=False)
    return List([get_item(ary, along(axis, slice(a, b))) for a, b in cuts], trace().site())


provides(np.hsplit)(lambda ary, sections: split(ary, sections, min(as_array(ary).ndim - 1, 1)))
provides(np.vsplit)(lambda ary, sections: split(ary, sections))


@provides(np.roll)
def roll(a: Any, shift: Any, axis: Any = None) -> Array:
    a = as_array(a)
    if not (is_scalar(shift) and (axis is None or is_scalar(axis))):
        for by, one_axis in np.broadcast(concrete(shift), concrete(axis)):
            a = roll(a, int(by), None if one_axis is None else int(one_axis))
        return a
    if axis is None:
        return reshape(roll(flat(a), shift, 0), a.shape)
    axis = axis_of(axis, a.ndim)
    length = a.shape[axis]
    cut = int_divmod(-plain(shift), length)[1]
    if isinstance(cut, Node):
        rolled = a.view(a.shape, lambda i: _replaced(i, axis, int_divmod(i[axis] + cut, length)[1]))
        return copied(rolled)
    halves = (get_item(a, along(axis, part)) for part in (slice(cut, None), slice(cut)))
    return concatenate(tuple(halves), axis)


def _replaced(items: tuple[Value, ...], axis: int, item: Value) -> tuple[Value, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


def rearranged(original: Callable[..., np.ndarray], a: Any, *args: Any, **named: Any) -> Array:
    """Apply a function that only moves elements about: let NumPy move their positions instead."""
    shape = concrete(as_array(a).shape)
    positions = np.arange(math.prod(shape)).reshape(shape)
    moved = for_user(original, positions, *concrete(args), **concrete(named))
    return get_item(flat(a), computed(np.array(moved)))


@provides(np.pad, static=True)
def pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Value = 0) -> Array:
    result = as_array(array)
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return rearranged(np.pad, result, pad_width, mode)
    if mode != "constant" or not is_scalar(constant_values):
        raise Unsupported("this mode of np.pad, or more than one constant")
    for axis, widths in enumerate(np.broadcast_to(concrete(pad_width), (result.ndim, 2)).tolist()):
        before, after = (
            full(_replaced(result.shape, axis, w), constant_values, result.dtype) for w in widths
        )
        result = concatenate((before, result, after), axis)
    return result


@provides(np.tile)
def tile(A: Any, reps: Any) -> Array:
    a = at_least(as_array(A), len(as_shape(reps)))
    times = (1,) * (a.ndim - len(as_shape(reps))) + sizes(reps)

    def source(index: Index) -> Index:
        return tuple(int_divmod(i, n)[1] for i, n in zip(index, a.shape, strict=True))

    return copied(a.view([n * k for n, k in zip(a.shape, times, strict=True)], source))


@provides(np.repeat, methods=("repeat",), static=True)
def repeat(a: Any, repeats: Any, axis: int | None = None) -> Array:
    a = ravel(a) if axis is None else as_array(a)
    length = concrete(a.shape[axis_of(axis or 0, a.ndim)])
    return take(
        a, as_array(trace().inputs.adopt(np.arange(length).repeat(concrete(repeats)))), axis or 0
    )


def row_join(key: Any) -> Array:
    """np.r_[...]"""
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, slice | str) for part in parts):
        raise Unsupported("np.r_ with a slice or a string")
    dtype = promoted(*sorted({dtype_of(operand(part)) for part in parts}))
    return _joined(tuple(asarray(part, strong(dtype)) for part in parts), 1, 0)


provides(row_join)(row_join)  # as a call, which rules see
