"""The Python values of a function being captured."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, depth_of, is_scalar, variable
from mpr2nb._compiler.ir.logic import given
from mpr2nb._compiler.ir.program import Load
from mpr2nb._compiler.ir.ranges import equal, upper, value_range

from .acquaintance import layout
from .arrays import (
    Array,
    Memory,
    allocate,
    assign,
    computed,
    in_buffer,
    lazy,
    link,
    scalar_array,
)
from .dtypes import (
    PYTHON,
    SHORT_INTEGERS,
    class_of,
    dtype_of,
    kind_of,
    plain,
    promoted,
    strong,
    typed,
)
from .guards import Recipe
from .trace import Scope, Unsupported, trace

MAX_UNROLLED = 2000  # items that are written out one by one
_MAX_PLACEHOLDERS = 64  # a longer list of None is taken to be room for numbers
_STAYS_FIXED = "fixed"  # the hint for a list whose items do not fit an array


class Opaque:
    """A value that exists only during capture."""


class Known(Opaque):
    """One that stands for an outside object."""

    source: Recipe


@dataclass(eq=False)
class Unusable(Opaque):
    """Stands in for a value that we could not represent. That matters only if it is used."""

    reason: str
    retry: Callable[[], None] | None = None  # restarts the capture, if another way is left

    @staticmethod
    def check(value: Any) -> Any:
        if not isinstance(value, Unusable):
            return value.checked() if isinstance(value, Array) else value
        if value.retry:
            value.retry()
        raise Unsupported(value.reason)


class Message(str):
    """A text with numbers in it that are only known at run time. It will do for an error."""


@dataclass(eq=False)
class Items(Opaque):
    """Something to iterate over."""

    length: Value
    item: Callable[[Value], Any]
    unrolled: bool = False  # `item` needs an index that is known at compile time
    check: Callable[[], None] = lambda: None  # refuses a source that has changed under its loop


class OneShot(Opaque):
    """An iterator or a generator. We cannot tell how far it has run, so it may be used once."""

    def __init__(self, source: Any) -> None:
        self._source, self._depth = source, trace().depth

    def take(self) -> Any:
        source, self._source = self._source, None
        if source is None or trace().depth != self._depth:
            raise Unsupported("an iterator that is used more than once")
        return source


@dataclass(eq=False)
class Sparse(Opaque):
    """A SciPy sparse matrix in compressed rows, or the transpose of one."""

    shape: tuple[int, int]
    starts: Array
    columns: Array
    values: Array
    original: Any
    transposed: bool = False


class List(Opaque):
    """A list whose length is known wherever it is used."""

    source: Recipe | None = None  # of the user's own

    def __init__(self, items: list[Any], site: Any = None) -> None:
        self.items = items
        self.site = site  # None for the user's own list
        self.scope, self.when = trace().scopes[-1], trace().when
        self.copied_to: list[Any] = []  # the sites of growing lists that hold a copy of it

    def changing(self) -> list[Any]:
        """The items, for a change that must then happen exactly once."""
        if self.site is None:
            raise Unsupported(
                "a change to a list that outlives the call (the function keeps state)"
            )
        if self.copied_to:
            trace().restart(self.copied_to[0], _STAYS_FIXED)
        if trace().scopes[-1] is not self.scope or given(trace().when, self.when) is not True:
            self.make_growing()
        return self.items

    def make_growing(self) -> None:
        if self.site is None or trace().hints.get(self.site) is not None:
            raise Unsupported("this use of a list in a loop or a branch")
        trace().restart(self.site, Type.BOOL)


class GrowingList(Opaque):
    """A list of numbers or like arrays, kept in memory because loops or branches change it."""

    def __init__(self, site: Any, kind: Type) -> None:
        self.site = site
        self.buffer = trace().declare(kind, zero=False)
        self.counter = trace().declare(Type.INT)
        self.scope, self.when, self.depth = trace().scopes[-1], trace().when, trace().depth
        self.item_shape: tuple[int, ...] | None = None
        self.list_axes = 1
        self.dtypes: set[str] = set()  # of the items so far
        self.memory = self._new_memory()
        self._private = Memory((site, "items"), writable=True)  # for changes to the list itself
        self.has_twins = False  # two of its items may be one object
        self.taken: list[Value] = []  # the positions of the items that the function has read
        self._held: dict[int, Any] = {}
        self.capacity = 0
        self._appends: list[tuple[Value, list[Scope], bool]] = []

    def fit(self, kind: Type) -> None:
        if kind > self.buffer.type:
            trace().restart(self.site, kind)

    def fit_item(self, item: Array, key: Any) -> None:
        """Before an assignment, which may replace a placeholder by something of another shape."""
        if is_scalar(key) and item.shape != self.item_shape:
            self.stay_fixed()
        self._admit(item)

    def _admit(self, items: Array) -> None:
        self.fit(items.type)
        self.dtypes.add(PYTHON[items.type] if items.python_items else items.dtype)
        if items.labels or (self.dtypes & SHORT_INTEGERS and len(self.dtypes) > 1):
            self.stay_fixed()

    def extend(self, make_rows: Callable[[], Array]) -> None:
        current = trace()
        try:
            rows = make_rows()
        except Unsupported:
            self.stay_fixed()
        self._admit(rows)
        if self.item_shape is None and all(isinstance(n, int) for n in rows.shape[1:]):
            self.item_shape = rows.shape[1:]
        added = current.repeats_since(self.depth) * upper(rows.shape[0])
        if rows.shape[1:] != self.item_shape or added >= 2**32:
            self.stay_fixed()
        loops = current.scopes[self.depth + 1 :]
        always = given(current.when, True if loops else self.when) is True
        self._appends.append((rows.shape[0], loops, always))
        self.capacity += int(added)
        whole_list = self._array(self.capacity, self._private)
        self.buffer.size = max(whole_list.size, 1)
        start = current.load(self.counter)
        assign(whole_list.view(rows.shape, lambda index: (start + index[0], *index[1:])), rows)
        current.store(self.counter, 0, start + rows.shape[0])

    def holds(self, item: Any) -> None:
        """Python's list holds the very arrays and lists that it is given, where we hold copies."""
        current = trace()
        if isinstance(item, List | tuple):
            for part in item.items if isinstance(item, List) else item:
                self.holds(part)
        if isinstance(item, List):
            item.copied_to.append(self.site)
            self.has_twins |= item.scope is not current.scopes[-1] or id(item) in self._held
        elif isinstance(item, Array | GrowingList):
            self.has_twins |= id(item) in self._held or self._stays_put(as_array(item))
            link(self.memory, item.memory, current.condition)
        else:
            return
        self._held[id(item)] = item

    def _stays_put(self, item: Array) -> bool:
        """Whether each iteration of a loop may add the same memory."""
        current, source = trace(), item.memory
        if source.depth >= current.depth or not item.ndim:
            return False
        if item.locate is None:
            return True
        buffer, place = item.locate((0,) * item.ndim)
        if depth_of(place) < current.depth and current.is_written_in_loop(buffer, source.depth):
            self.stay_fixed()
        return depth_of(place) < current.depth

    def stay_fixed(self) -> NoReturn:
        trace().restart(self.site, _STAYS_FIXED)

    def _on_write(self) -> None:
        """A write to an item in place, which its twins would not see."""
        if self.has_twins:
            self.stay_fixed()

    def for_replacing(self, key: Any) -> Array:
        """The items, to put others in their place. One that was taken out must not follow."""
        is_index = is_scalar(key) and value_range(key)[0] >= 0
        if self.item_shape and not all(is_index and equal(k, key) is False for k in self.taken):
            self.memory.stale.append(trace().condition)
            self.memory, old, self.taken = self._new_memory(), self.memory, []
            for source in old.sources:
                link(self.memory, source, trace().condition)
        return self._array(self._length(), self._private)

    def note_taken(self, key: Any) -> None:
        is_index = is_scalar(key) and value_range(key)[0] >= 0
        self.taken.append(key if is_index else variable(Type.INT, 0))

    def _new_memory(self) -> Memory:
        return Memory((self.site, "items"), writable=True, on_write=self._on_write)

    def array(self) -> Array:
        if self.item_shape is None:
            self.item_shape = ()
        array = self._array(self._length(), self.memory)
        dtype = promoted(*sorted(map(strong, self.dtypes))) if self.dtypes else array.dtype
        array.dtype = dtype if kind_of(dtype) is array.type else array.dtype
        array.python_items = self.dtypes <= {*PYTHON}
        return array

    def _array(self, length: Value, memory: Memory) -> Array:
        array = in_buffer(self.buffer, (1, *(self.item_shape or ())), memory)
        array.shape, array.list_axes = (length, *array.shape[1:]), self.list_axes
        return array

    def _length(self) -> Value:
        settled = trace().scopes[-1] is self.scope
        counts = [_static_count(*append) for append in self._appends]
        if settled and None not in counts:
            return sum(count or 0 for count in counts)
        # Inside a loop, appends that come later in its body may already have run.
        length = variable(Type.INT, trace().depth, (0, self.capacity if settled else 2**62))
        trace().block.append(Load(length, self.counter))
        return length


def _static_count(rows: Value, loops: list[Scope], always: bool) -> int | None:
    for scope in loops:
        always = always and scope.loop.again is True
        rows = rows * scope.loop.count
    return rows if always and isinstance(rows, int) else None


def list_axes(value: Any) -> int:
    """How deeply lists or tuples nest in a value, down its first items."""
    if isinstance(value, List | tuple):
        items = value.items if isinstance(value, List) else value
        return 1 + (list_axes(items[0]) if items else 0)
    return value.list_axes if isinstance(value, Array | GrowingList) else 0


def holds_python_numbers(value: Any) -> bool:
    """Whether the first number down a nested list is Python's own."""
    if isinstance(value, List | tuple):
        items = value.items if isinstance(value, List) else value
        return not items or holds_python_numbers(adopt(items[0]))
    if isinstance(value, GrowingList):
        return value.dtypes <= {*PYTHON}
    return dtype_of(value) in PYTHON if is_scalar(value) else getattr(value, "python_items", False)


def as_items(value: Any) -> Array:
    """Like `as_array`, for numbers that will be taken out again."""
    array = as_array(value)
    return replace(array, python_items=True) if holds_python_numbers(value) else array


def new_list(items: list[Any]) -> List | GrowingList:
    site = trace().site()
    kind = trace().hints.get(site)
    if not isinstance(kind, Type):
        return List(items, site)
    growing = GrowingList(site, kind)
    if len(items) > _MAX_PLACEHOLDERS and all(item is None for item in items):
        trace().inputs.doubt("a list that holds None")
        items = [0] * len(items)
    if items:
        growing.list_axes = list_axes(tuple(items))
        growing.extend(lambda: as_items(tuple(items)))
        growing.holds(tuple(items))
    return growing


def is_table(value: Any) -> bool:
    return is_instance(value, "pandas", "Series", "DataFrame")


def is_instance(value: Any, module: str, *names: str) -> bool:
    """isinstance, without importing a package that the user has not."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def adopt(value: Any) -> Any:
    return trace().inputs.adopt(value)


def recipe(value: Any) -> Callable[[], Any] | None:
    """How to get the ordinary Python value, if it does not depend on x."""
    if is_scalar(value):
        return _scalar_recipe(value)
    if isinstance(value, Array):
        return _array_recipe(value)
    if isinstance(value, slice):
        return _combined(slice, [value.start, value.stop, value.step])
    if isinstance(value, Known):
        return value.source
    if isinstance(value, List):
        return value.source or _combined(lambda *parts: list(parts), value.items)
    if type(value) is tuple:
        return _combined(lambda *parts: parts, value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        make = type(value)._make  # type: ignore[attr-defined]
        return _combined(lambda *parts: make(parts), value)
    if isinstance(value, dict):
        keys = tuple(value)
        return _combined(lambda *parts: dict(zip(keys, parts, strict=True)), value.values())
    if isinstance(value, partial) and trace().owns(value):
        return _combined(
            lambda function, args, named: partial(function, *args, **named),
            [value.func, value.args, value.keywords],
        )
    if isinstance(value, Sparse):
        matrix = trace().inputs.guards.outside(value.original)
        return Recipe(operator.attrgetter("T"), matrix) if value.transposed else matrix
    if isinstance(value, Opaque | Message) or trace().owns(value):
        return None
    return trace().inputs.guards.outside(value)


def _scalar_recipe(value: Value) -> Callable[[], Any] | None:
    if isinstance(value, np.generic) or (isinstance(value, int) and plain(value) is value):
        return lambda: value
    kind, bare = dtype_of(value), plain(value)
    if not isinstance(bare, Node):
        return lambda: class_of(kind)(bare)
    make = trace().inputs.parameters.recipe(bare) or trace().known.get(bare)
    return make and Recipe(class_of(kind), make)


def _array_recipe(array: Array) -> Callable[[], Any] | None:
    make, memory = array.concrete, array.memory
    if make is None or array.version != memory.version:
        return None
    if trace().hints.get(memory.site) == "written":
        return None

    def freeze() -> None:
        memory.frozen = True
        if array.version != memory.version:
            trace().restart(memory.site, "written")

    frozen = Recipe(None, make)
    frozen.on_use = freeze
    return frozen


def _combined(build: Callable[..., Any], parts: Any) -> Callable[[], Any] | None:
    recipes = []
    for part in parts:
        if (found := recipe(part)) is None:
            return None
        recipes.append(found)
    if not any(isinstance(make, Recipe) for make in recipes):
        return lambda: build(*(make() for make in recipes))
    return Recipe(build, *recipes)


def concrete(value: Any) -> Any:
    make = recipe(value)
    if make is None:
        raise Unsupported("a value that changes at run time, where a constant is needed")
    return make()


def as_array(value: Any) -> Array:
    if isinstance(value, Array):
        return value.checked()
    if is_scalar(value):
        return scalar_array(value)
    if isinstance(value, GrowingList):
        return value.array()
    if isinstance(value, range):
        return lazy((len(value),), Type.INT, lambda index: value.start + value.step * index[0])
    if not isinstance(value, List | tuple):
        raise Unsupported(f"a {type(value).__name__} where a number or an array is needed")
    items = value.items if isinstance(value, List) else list(map(adopt, value))
    inexact = len(items) <= MAX_UNROLLED and any(map(_is_inexact, items))
    make = None if inexact else recipe(value)
    if make is None:
        return stack(items)
    guards = trace().inputs.guards
    slot = guards.slot_for(Recipe(np.array, make))
    guards.require(slot, layout)
    return computed(guards.values[slot], slot)


def _is_inexact(item: Any) -> bool:
    if isinstance(item, List | tuple):
        return any(map(_is_inexact, item.items if isinstance(item, List) else item))
    if isinstance(item, Array):
        return item.memory.site is not None
    return isinstance(item, Node) or bool(getattr(item, "error", 0))


def stack(items: list[Any]) -> Array:
    """One array with the items along a new first axis."""
    if len(items) > MAX_UNROLLED:
        raise Unsupported(f"a list of more than {MAX_UNROLLED} separate values")
    rows = [as_array(item) for item in items]
    shape = rows[0].shape
    dtype = promoted(*sorted({row.dtype for row in rows}))
    result = allocate((len(rows), *shape), kind_of(dtype), zero=False, dtype=dtype)
    for k, row in enumerate(rows):
        alike = row.ndim == len(shape) and all(
            equal(a, b) is True for a, b in zip(row.shape, shape, strict=True)
        )
        if not alike:
            raise Unsupported("stacking arrays that may differ in shape")
        assign(row_of(result, k), row, first=True)
    return result


def row_of(array: Array, k: Value) -> Array:
    return array.view(array.shape[1:], lambda index: (k, *index))


def operand(value: Any) -> Any:
    """A scalar or an array."""
    return value if is_scalar(value) else as_array(value)


def unwrapped(array: Array) -> Any:
    """NumPy gives a scalar where a result has no axes."""
    if array.ndim:
        return array
    value = array[()]
    return typed(value, PYTHON[array.type] if array.python_items else array.dtype)
