"""Arrays during capture: a shape, and a way to compute the element at an index.

An array expression is not stored. Its elements are computed in the loop that consumes them,
which fuses a chain of NumPy operations into one pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar, type_of, variable
from mpr2nb._compiler.ir.logic import both
from mpr2nb._compiler.ir.program import Buffer
from mpr2nb._compiler.ir.ranges import equal, int_min, upper

from .acquaintance import is_ordered
from .data import Bound
from .data_buffers import data_buffer
from .dtypes import WIDE, converter, dtype_of, kind_of, plain, strong
from .guards import Recipe
from .number_operators import convert
from .script import Slot
from .trace import Unsupported, trace

Shape = tuple[Value, ...]
Index = tuple[Value, ...]

# An expression that costs this many simple operations is stored rather than computed twice.
COSTLY = 16


@dataclass(eq=False)
class Memory:
    """What an array shares with its views."""

    site: Any  # where a hint makes it writable; None for the user's own data
    writable: bool = False
    version: int = 0  # counts the writes
    frozen: bool = False  # NumPy's value for it was used at compile time
    # Arrays that Python might share memory with, but that we had to copy.
    sources: list[Memory] = field(default_factory=list)
    copies: list[Memory] = field(default_factory=list)
    stale: list[Value] = field(default_factory=list)  # the conditions under which a twin changed
    laid_out: bool = True  # NumPy would order the elements as we do
    on_write: Callable[[], None] = lambda: None
    depth: int = field(default_factory=lambda: trace().depth)  # of the loop that made it


@dataclass(eq=False)
class Array:
    shape: Shape
    type: Type
    element: Callable[[Index], Value]
    memory: Memory
    locate: Callable[[Index], tuple[Buffer, Value]] | None = None
    cost: int = 0
    concrete: Callable[[], Any] | None = None  # NumPy's value, if it does not depend on x
    version: int = 0  # of the memory, when `concrete` was true of it
    list_axes: int = 0  # how many of the first axes are lists to Python, which + joins
    labelled: Any = None  # the pandas object that it came from
    labels: tuple[Any, ...] | None = None  # of each axis, if it is a Series or a DataFrame
    dtype: str = ""
    python_items: bool = False  # it stands for a list of Python's numbers, not NumPy's
    ordered: bool = True  # NumPy is sure to lay out a copy of it in C order
    exact: bool = False  # it is constant, and a float64 kernel gets NumPy's very bits
    is_flat: bool = False  # a.flat, whose slices are copies

    def __post_init__(self) -> None:
        self.dtype = self.dtype or WIDE[self.type]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> Value:
        return math.prod(self.shape)

    def __getitem__(self, index: Index) -> Value:
        return self.element(index)

    def checked(self) -> Array:
        """The array, where the user's code takes it up."""
        if any(both(trace().condition, when) is not False for when in self.memory.stale):
            raise Unsupported("an array that may share memory with one that was changed in place")
        return self

    def view(self, shape: Sequence[Value], source: Callable[[Index], Index]) -> Array:
        """The array whose element at `index` is this one's at `source(index)`."""
        locate = self.locate
        return Array(
            tuple(shape),
            self.type,
            lambda index: self[source(index)],
            self.memory,
            locate and (lambda index: locate(source(index))),
            self.cost,
            dtype=self.dtype,
            python_items=self.python_items,
            ordered=self.ordered or len(shape) < 2,
        )

    def in_any_order(self) -> Array:
        """Note of a new array that NumPy may lay it out differently."""
        if self.ndim > 1:
            self.ordered = self.memory.laid_out = False
        return self


def flat_index(index: Index, shape: Shape) -> Value:
    return reduce(lambda flat, pair: flat * pair[1] + pair[0], zip(index, shape, strict=True), 0)


def static_shape(shape: Shape) -> tuple[int, ...]:
    if upper(math.prod(shape)) >= 2**40:
        raise Unsupported("an array whose size has no bound that is known at compile time")
    return tuple(int(max(upper(length), 0)) for length in shape)


def in_buffer(buffer: Buffer, shape: Shape, memory: Memory, dtype: str = "") -> Array:
    room = static_shape(shape)

    def locate(index: Index) -> tuple[Buffer, Value]:
        if isinstance(buffer.data, Bound):
            buffer.data.slot.is_read = True
        return buffer, flat_index(index, room)

    def element(index: Index) -> Value:
        return trace().load(*locate(index))

    return Array(shape, buffer.type, element, memory, locate, dtype=dtype)


def allocate(shape: Shape, kind: Type, zero: bool = True, dtype: str = "") -> Array:
    buffer = trace().declare(kind, math.prod(static_shape(shape)), zero)
    return in_buffer(buffer, shape, Memory(trace().site(), writable=True), dtype)


def from_data(
    values: np.ndarray, site: Any = None, slot: Slot | None = None, has_fixed_shape: bool = False
) -> Array:
    """A NumPy array as an input of the kernel. Contiguous floats are not copied.

    With the `slot` that it came from, other values can take its place.
    """
    if type(values) not in (np.ndarray, np.memmap):
        raise Unsupported(f"an array of class {type(values).__name__}")
    is_transposed = values.ndim > 1 and values.flags.f_contiguous and not values.flags.c_contiguous
    buffer, shape = data_buffer(values, slot, is_transposed, has_fixed_shape)
    array = in_buffer(buffer, shape[:: -1 if is_transposed else 1], Memory(site), values.dtype.name)
    array.memory.laid_out = site is None or values.flags.forc
    if is_transposed:
        array = array.view(shape, lambda index: index[::-1])
    array.concrete = Recipe(None, slot=slot) if slot else lambda: values
    array.ordered, array.exact = is_ordered(values), values.dtype.itemsize <= 8
    return array


def computed(values: np.ndarray, slot: Slot | None = None) -> Array:
    """An array that the function made from constants, and may go on to change."""
    site = trace().site()
    array = from_data(values, site, slot)
    if not trace().hints.get(site):
        return array
    return stored(array) if values.flags.c_contiguous else stored(array).in_any_order()


def for_each(shape: Shape, body: Callable[[Index], Any], prefix: Index = ()) -> None:
    if len(prefix) == len(shape):
        body(prefix)
    elif isinstance(math.prod(shape), int) and math.prod(shape[len(prefix) :]) == 0:
        return
    else:
        trace().repeat(shape[len(prefix)], lambda i: for_each(shape, body, (*prefix, i)))


def _reachable(start: list[Memory], step: Callable[[Memory], list[Memory]]) -> list[Memory]:
    found = list(start)
    for memory in found:
        found += [other for other in step(memory) if other not in found]
    return found


def _twins_of(memory: Memory) -> list[Memory]:
    """Everything else that may be a copy of something that it is a copy of."""
    origins = _reachable([memory], lambda other: other.sources)
    return _reachable(origins, lambda other: other.copies)[1:]


def link(copy: Memory, source: Memory, when: Value) -> None:
    """Python may share what we copied, so a write to either makes the other unusable."""
    if source.site is not None:
        copy.sources.append(source)
        source.copies.append(copy)
        copy.stale += [both(when, earlier) for earlier in source.stale]


def view_or_copy(view: Array) -> Array:
    """For where we cannot tell which of the two NumPy makes."""
    copy = copied(view).in_any_order()
    link(copy.memory, view.memory, trace().condition)
    return copy


def prepare_write(array: Array) -> Callable[[Index], tuple[Buffer, Value]]:
    memory = array.memory
    if memory.site is None:
        raise Unsupported("a write to an array that outlives the call (the function keeps state)")
    if not memory.writable or memory.frozen:
        trace().restart(memory.site, "written")
    memory.on_write()
    for twin in _twins_of(memory):
        twin.stale.append(trace().condition)
    memory.version += 1
    assert array.locate is not None
    return array.locate


def assign(target: Array, source: Array, first: bool = False) -> None:
    """target[...] = source, for arrays of one shape."""
    locate, cast = prepare_write(target), converter(target.dtype, source.dtype)

    def copy(index: Index) -> None:
        trace().store(*locate(index), cast(source[index]), first)

    for_each(target.shape, copy)


def stored(array: Array) -> Array:
    """A copy in memory of its own."""
    copy = allocate(array.shape, array.type, zero=False, dtype=array.dtype)
    assign(copy, array, first=True)
    return copy


def lazy(
    shape: Shape, kind: Type, element: Callable[[Index], Value], cost: int = 0, dtype: str = ""
) -> Array:
    """A new array that is only stored if it is written to, or would be wrong or slow otherwise."""
    site = trace().site()
    deferred, evaluations = trace().defer(site), 0.0
    hinted = trace().hints.get(site)

    def evaluate(index: Index) -> Value:
        nonlocal evaluations
        current, key = trace(), (deferred, index)
        for scope in current.scopes:
            if key in scope.elements:
                return scope.elements[key]
        evaluations += current.repeats_since(deferred.depth)
        if cost >= COSTLY and not hinted and evaluations > 1.5 * upper(math.prod(shape)):
            current.restart(site)
        current.evaluating.append(deferred)
        try:
            with current.under(True):  # the result may be reused under another condition
                value = current.scopes[-1].elements[key] = convert(element(index), kind)
        finally:
            current.evaluating.pop()
        return value

    array = Array(shape, kind, evaluate, Memory(site), cost=cost, dtype=dtype)
    return stored(array) if hinted else array


def copied(array: Array, dtype: str = "") -> Array:
    """In C order."""
    dtype = dtype or array.dtype
    cast = converter(dtype, array.dtype)
    return lazy(array.shape, kind_of(dtype), lambda index: cast(array[index]), array.cost, dtype)


def describe(shape: Shape) -> str:
    return str(tuple(length if isinstance(length, int) else "?" for length in shape))


def common_length(a: Value, b: Value, message: str) -> Value:
    parameters = trace().inputs.parameters
    if isinstance(same := equal(a, b), Node) and (make := parameters.recipe(same)):
        if isinstance(a, int) or isinstance(b, int) or not make():  # one may be 1, and broadcast
            parameters.fix(same)
        return a  # it is checked when data are bound, and not by the kernel
    trace().require(equal(a, b), ValueError, message)
    return int_min(a, b)


def _is_one(length: Value) -> bool:
    return isinstance(length, int) and length == 1


def broadcast_shapes(*shapes: Shape) -> Shape:
    message = f"The shapes {' and '.join(map(describe, shapes))} do not broadcast together"
    result = []
    for axis in range(-max(map(len, shapes)), 0):
        lengths = [s[axis] for s in shapes if len(s) >= -axis and not _is_one(s[axis])]
        result.append(reduce(lambda a, b: common_length(a, b, message), lengths or [1]))
    return tuple(result)


def stretched(array: Array, shape: Shape) -> Array:
    """A view in a shape that `broadcast_shapes` gave."""
    skipped = len(shape) - array.ndim

    def source(index: Index) -> Index:
        pairs = zip(index[skipped:], array.shape, strict=True)
        return tuple(0 if _is_one(length) else i for i, length in pairs)

    return array.view(shape, source)


def scalar_array(value: Value) -> Array:
    kind, dtype, value = type_of(plain(value)), strong(dtype_of(value)), plain(value)
    dtype = dtype if kind_of(dtype) is kind else ""
    return Array((), kind, lambda index: value, Memory(None), dtype=dtype, exact=True)


def elementwise(
    function: Callable[..., Value], *operands: Any, cost: int = 1, dtype: str = ""
) -> Any:
    """Apply a function of scalars to scalars and arrays, with broadcasting."""
    arrays = [scalar_array(item) if is_scalar(item) else item for item in operands]
    shape = broadcast_shapes(*(array.shape for array in arrays))
    if not shape:
        return function(*(array[()] for array in arrays))
    with trace().under(False):  # only the type is wanted, so record no checks
        samples = [plain(item) if is_scalar(item) else variable(item.type, 0) for item in operands]
        kind = type_of(function(*samples))
    views = [stretched(array, shape) for array in arrays]

    def element(index: Index) -> Value:
        value = function(*(view[index] for view in views))
        if type_of(value) > kind:
            raise Unsupported("an integer array whose values outgrow 64 bits")
        return value

    dtype = dtype if dtype and kind_of(dtype) is kind else ""
    result = lazy(shape, kind, element, cost + sum(array.cost for array in set(arrays)), dtype)
    return result if all(array.ordered for array in arrays) else result.in_any_order()
