"""Subscripts of arrays: integers, slices, index arrays and masks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import (
    Node,
    Type,
    Value,
    is_scalar,
    loop_index,
    promote,
    type_of,
    whole,
)
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import int_divmod, int_max, int_min, less, stride, upper, within
from mpr2nb._compiler.tracing.acquaintance import layout
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Index,
    Memory,
    Shape,
    allocate,
    assign,
    broadcast_shapes,
    common_length,
    copied,
    describe,
    for_each,
    from_data,
    in_buffer,
    prepare_write,
    stored,
    stretched,
)
from mpr2nb._compiler.tracing.dtypes import converter, keeps_format, plain
from mpr2nb._compiler.tracing.guards import Recipe
from mpr2nb._compiler.tracing.number_operators import truth
from mpr2nb._compiler.tracing.python_values import as_array, recipe, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .constants import run_now


def position(index: Value, length: Value) -> Value:
    """A checked index, counted from the front. Where the check fails it is 0, which is safe."""
    if type_of(index) is Type.REAL:
        raise Unsupported("an index that is not an integer")
    index = whole(plain(index))
    valid = within(index, -length, length)
    which = f"Index {index}" if isinstance(index, int) else "An index"
    size = f" of size {length}" if isinstance(length, int) else ""
    trace().require(valid, IndexError, f"{which} is out of range for an axis{size}")
    return select(valid, select(less(index, 0), index + length, index), 0)


def count_steps(start: Value, stop: Value, step: Value) -> Value:
    """The length of a range; zero or less if it is empty."""
    return (
        -int_divmod(start - stop, step)[0] if isinstance(step, Node) else _steps(start, stop, step)
    )


def _steps(start: Value, stop: Value, step: int) -> Value:
    distance = stop - start if step > 0 else start - stop
    return int_divmod(distance + abs(step) - 1, abs(step))[0]


def _span(part: slice, length: Value) -> tuple[Value, Value, int]:
    """The first position, the count and the step of a slice."""
    step = 1 if part.step is None else plain(part.step)
    if not isinstance(step, int) or not step:
        raise Unsupported("a slice whose step is zero or only known at run time")
    first, last = (0, length) if step > 0 else (-1, length - 1)

    def clip(bound: Value, default: Value) -> Value:
        if bound is None:
            return default
        if not is_scalar(bound) or type_of(bound) is Type.REAL:
            raise Unsupported("a slice bound that is not an integer")
        bound = plain(bound)
        return int_min(int_max(select(less(bound, 0), bound + length, bound), first), last)

    start = clip(part.start, first if step > 0 else last)
    stop = clip(part.stop, last if step > 0 else first)
    count = int_max(_steps(start, stop, step), 0)
    return start, count, step


def _slice_source(start: Value, count: Value, step: int, length: Value) -> Callable[[Value], Value]:
    def source(i: Value) -> Value:
        at = start + step * i
        # A failed check leaves index 0 of a slice that may be empty, and so past the end.
        in_loop = isinstance(i, Node) and i.op == "variable" and i.attr is count
        if in_loop or less(0, count) is True:
            return at
        return int_max(int_min(at, length - 1), 0)

    return source


def nonzero(mask: Array) -> tuple[Array, ...]:
    """The positions at which an array is true, one array for each axis."""
    if recipe(mask):
        return tuple(run_now(np.nonzero, (mask,), {}))
    current = trace()
    counter = current.declare(Type.INT)
    counter.range = (0, upper(mask.size))
    found = [current.declare(Type.INT, mask.size + 1) for _ in mask.shape]
    for buffer, length in zip(found, mask.shape, strict=True):
        buffer.range = (0, max(upper(length) - 1, 0))

    def note(index: Index) -> None:
        count = current.load(counter)
        for buffer, i in zip(found, index, strict=True):
            current.store(buffer, count, i)
        current.store(counter, 0, count + whole(truth(mask[index])))

    for_each(mask.shape, note)
    count = current.load(counter)
    return tuple(in_buffer(buffer, (count,), Memory(None)) for buffer in found)


def _positions(indices: Array, length: Value) -> Array:
    """An index array that is checked and counted from the front."""
    if indices.type is Type.REAL and upper(indices.size) > 0:
        raise Unsupported("an index array that does not hold integers")
    if (make := recipe(indices)) and (bound := recipe(length)):
        return _known_positions(make, bound)
    checked = allocate(indices.shape, Type.INT)
    locate = prepare_write(checked)
    locate((0,) * indices.ndim)[0].range = (0, max(upper(length) - 1, 0))
    for_each(indices.shape, lambda i: trace().store(*locate(i), position(indices[i], length), True))
    return checked


def _known_positions(make: Callable[[], Any], bound: Callable[[], Any]) -> Array:
    """They are checked whenever data are bound, and so not by the kernel."""
    guards = trace().inputs.guards
    given, length = guards.slot_for(Recipe(_as_integers, make)), guards.slot_for(bound)
    values = guards.values[given]
    for extreme in (values.min(), values.max()) if values.size else ():
        position(int(extreme), int(guards.values[length]))
    slot = guards.slot_for(Recipe(_from_front, Recipe(None, slot=given), Recipe(None, slot=length)))
    values = guards.values[slot]
    guards.require(slot, layout)
    array = from_data(values, slot=slot)
    if values.ndim != 1 or not isinstance(array.size, int) or values.size < 2:
        return array
    if np.ptp(np.diff(values)):
        return array
    # Evenly spaced positions act like a slice, which vectorizes.
    start, step = int(guards.fix(slot)[0]), int(values[1] - values[0])
    return Array(values.shape, Type.INT, lambda index: start + step * index[0], Memory(None))


def _as_integers(indices: Any) -> np.ndarray:
    return np.asarray(indices, dtype=np.int64)


def _from_front(indices: np.ndarray, length: int) -> np.ndarray:
    if indices.size and not -length <= indices.min() <= indices.max() < length:
        raise IndexError
    return np.where(indices < 0, indices + length, indices)


def _parts(key: Any, array: Array) -> list[Any]:
    """The subscript, with masks and the ellipsis spelt out."""
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if not (part is None or part is ... or isinstance(part, slice) or is_scalar(part)):
            part = unwrapped(as_array(part))
        if is_scalar(part) and type_of(plain(part)) is Type.BOOL:
            raise Unsupported("a single truth value as an index")
        parts.append(part)
    used = sum(_axes_taken(part) for part in parts)
    message = f"Too many indices for an array of shape {describe(array.shape)}"
    trace().require(used <= array.ndim, IndexError, message)
    if not any(part is ... for part in parts):
        parts.append(...)
    spelt: list[Any] = []
    for part in parts:
        if _is_mask(part):
            axis = sum(map(_axes_taken, spelt))
            for a, b in zip(part.shape, array.shape[axis:], strict=False):
                common_length(a, b, "A mask does not have the shape of the array")
            spelt.extend(nonzero(part))
        else:
            spelt.extend([slice(None)] * (array.ndim - used) if part is ... else [part])
    return spelt


def _is_mask(part: Any) -> bool:
    return isinstance(part, Array) and part.type is Type.BOOL


def _axes_taken(part: Any) -> int:
    return part.ndim if _is_mask(part) else int(part is not None and part is not ...)


@dataclass
class Selection:
    view: Array
    gathers: bool  # through index arrays, so that NumPy would copy


def selection(array: Array, key: Any) -> Selection:
    parts = _parts(key, array)
    lengths = iter(array.shape)
    shape: list[Value] = []
    sources: list[Any] = []  # for each axis: a position, an index array, or (output axis, map)
    gather_axis = None
    gathers = any(isinstance(part, Array) for part in parts)
    for part in parts:
        if part is None:
            shape.append(1)
        elif isinstance(part, slice):
            length = next(lengths)
            start, count, step = _span(part, length)
            sources.append((len(shape), _slice_source(start, count, step, length)))
            shape.append(count)
        else:
            # NumPy puts the axes of index arrays in their place if they adjoin, else first.
            gather_axis = len(shape) if gather_axis in (None, len(shape)) else -1
            check = _positions if isinstance(part, Array) else position
            sources.append(check(part, next(lengths)))
    at = max(gather_axis or 0, 0)
    arrays = [source.shape for source in sources if isinstance(source, Array)]
    gathered: Shape = broadcast_shapes(*arrays) if gathers else ()

    def source(index: Index) -> Index:
        inner, outer = index[at : at + len(gathered)], index[:at] + index[at + len(gathered) :]
        return tuple(_resolve(item, gathered, inner, outer) for item in sources)

    view = array.view((*shape[:at], *gathered, *shape[at:]), source)
    indices = [part for part in parts if isinstance(part, Array)]
    if gathers and view.ndim > 1 and (gather_axis or not all(part.ordered for part in indices)):
        view.ordered = False
    return Selection(view, gathers)


def _resolve(source: Any, gathered: Shape, inner: Index, outer: Index) -> Value:
    if isinstance(source, Array):
        return stretched(source, gathered)[inner]
    return source[1](outer[source[0]]) if isinstance(source, tuple) else source


def get_item(array: Array, key: Any) -> Any:
    chosen = selection(array, key)
    if not chosen.view.ndim or not (chosen.gathers or array.is_flat):
        return unwrapped(chosen.view)
    return copied(chosen.view) if chosen.view.ordered else copied(chosen.view).in_any_order()


def fitted(value: Any, shape: Shape) -> Array:
    """A value broadcast to the shape of what it is assigned to."""
    source = as_array(value)
    while source.ndim > len(shape):
        common_length(source.shape[0], 1, "An array was assigned to fewer axes than it has")
        source = selection(source, 0).view
    message = f"Shape {describe(source.shape)} was assigned to shape {describe(shape)}"
    common = broadcast_shapes(source.shape, shape)
    return stretched(
        source, tuple(common_length(a, b, message) for a, b in zip(common, shape, strict=True))
    )


def set_item(array: Array, key: Any, value: Any) -> None:
    prepare_write(array)
    chosen = selection(array, key)
    if not chosen.view.ndim and is_scalar(value):
        cast = converter(array.dtype, as_array(value).dtype)
        trace().store(*prepare_write(chosen.view)(()), cast(plain(value)))
        return
    source = as_array(value)
    if source.memory is array.memory:  # the two may overlap
        source = stored(source)
    source = fitted(source, chosen.view.shape)
    assign(chosen.view.view(source.shape, lambda index: index), source)


def add_at(array: Array, key: Any, value: Any) -> None:
    """np.add.at, which also counts repeated indices."""
    view = selection(array, key).view
    locate, source = prepare_write(view), fitted(copied(as_array(value)), view.shape)
    cast = converter(array.dtype)
    is_unrounded = array.dtype == "float64" or keeps_format(array.dtype)

    def add(index: Index) -> None:
        current, place = trace(), locate(index)
        if is_unrounded or (array.dtype, source.type) == ("int64", Type.INT):
            current.add(*place, promote(source[index], array.type))
        else:
            current.store(*place, cast(current.load(*place) + source[index]))

    for_each(source.shape, add)


def strides(array: Array) -> list[int | None] | None:
    """The distance in memory between neighbours along each axis, if the array is in memory."""
    if array.locate is None:
        return None
    current = trace()
    found = []
    for axis, length in enumerate(array.shape):
        probe = loop_index(current.depth + 1, length)
        index = tuple(probe if k == axis else 0 for k in range(array.ndim))
        found.append(stride(array.locate(index)[1], probe))
    return found
