"""Python's protocols on captured values: subscripts, truth and iteration."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar
from mpr2nb._compiler.ir.logic import both, select
from mpr2nb._compiler.ir.ranges import int_min, less, within
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Memory,
    copied,
    from_data,
    link,
    stored,
    view_or_copy,
)
from mpr2nb._compiler.tracing.dtypes import NARROW, PYTHON, dtype_of, typed
from mpr2nb._compiler.tracing.guards import Recipe
from mpr2nb._compiler.tracing.inputs import OutsideList
from mpr2nb._compiler.tracing.number_operators import truth
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    Items,
    List,
    OneShot,
    Opaque,
    Sparse,
    adopt,
    as_array,
    as_items,
    concrete,
    holds_python_numbers,
    list_axes,
    recipe,
    row_of,
    unwrapped,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .composites import CompositeList, admit, kind_of_value, lifted, list_of
from .concatenation import row_join
from .constants import remembering
from .indexing import get_item, position, set_item
from .registry import is_library
from .shapes import expand_dims
from .tables import is_labelled, set_table_item, table_item, unlabelled
from .ufuncs import scalar_of

# Constant sequences longer than this are treated as arrays, so that a loop over one stays a loop.
_LONG_SEQUENCE = 16
_HEAP_TYPE = 1 << 9  # the flag of a class that a class statement made
_MAX_SPAN = 10**7  # of a dictionary's integer keys, for it to become an array


@dataclass(eq=False)
class Generator(Opaque):
    run: Callable[[Callable[[Any], None]], Any]  # calls its argument with each item


def is_numeric(value: Any) -> bool:
    return is_scalar(value) or isinstance(value, Array)


def class_attribute(cls: type, name: str) -> Any:
    if cls.__flags__ & _HEAP_TYPE and not is_library(cls):  # it can change
        return trace().inputs.guards.read(inspect.getattr_static, cls, name, None)
    return inspect.getattr_static(cls, name, None)


def user_method(value: Any, name: str) -> FunctionType | None:
    """A special method that the user wrote."""
    if is_scalar(value) or isinstance(value, Array | Opaque):
        return None
    method = class_attribute(type(value), name)
    return method if isinstance(method, FunctionType) and not is_library(method) else None


def truth_of(value: Any) -> Value:
    if is_scalar(value) or isinstance(value, Array):
        number = scalar_of(value)
        make = isinstance(number, Node) and recipe(number)  # then a branch need not be computed
        return Recipe(bool, make)() if make else truth(number)
    if isinstance(value, CompositeList):
        return truth_of(value.parts[0])
    if kind_of_value(value):
        return truth_of(trace().call(operator.truth, (value,), {}))
    if isinstance(value, List | GrowingList | Items):
        return less(0, length_of(value))
    if method := user_method(value, "__bool__") or user_method(value, "__len__"):
        return truth_of(trace().call(method, (value,), {}))
    if isinstance(value, Opaque | tuple | dict | str | None) or trace().owns(value):
        return bool(value)
    return trace().inputs.guards.read(bool, value)


def length_of(value: Any) -> Value:
    if isinstance(value, Array | GrowingList | Sparse):
        return (value if isinstance(value, Sparse) else as_array(value)).shape[0]
    if isinstance(value, Items):
        return value.length
    if kind_of_value(value):
        return length_of(lifted(value).parts[0])
    if method := user_method(value, "__len__"):
        return trace().call(method, (value,), {})
    if isinstance(value, List | tuple | list | dict | str | range):
        return len(value.items if isinstance(value, List) else value)
    return trace().inputs.guards.read(len, value)


def subscript(container: Any, key: Any) -> Any:
    if is_labelled(container):
        is_users = container.labelled is not None and container.memory.site is None
        if is_users and recipe(key):
            return _outside_item(container.labelled, concrete(key))
        return table_item(container, key)
    if isinstance(container, Array | GrowingList):
        array = as_array(container)
        part = get_item(array, key)
        if isinstance(container, GrowingList):
            container.note_taken(key)
        is_slice = isinstance(key, slice)
        if is_slice and array.list_axes and (array.list_axes == array.ndim or _is_users(array)):
            part = replace(copied(part), python_items=array.python_items)
        elif is_slice and array.list_axes:  # a new list of the same arrays
            part = view_or_copy(part)
        part = remembering(part, "getitem", _item, container, key)
        return _listed(_as_item(part, array), array.list_axes - (not is_slice))
    if is_scalar(container):  # NumPy's numbers take the subscripts of an array with no axes
        part = get_item(copied(as_array(container)), key)
        return remembering(part, "getitem", _item, container, key)
    if kind_of_value(container):
        return trace().call(operator.getitem, (container, key), {})
    if method := user_method(container, "__getitem__"):
        return trace().call(method, (container, key), {})
    if container is np.r_:
        return trace().call(row_join, (key,), {})
    if container is np.c_:
        return trace().call(np.column_stack, (key,), {})
    if isinstance(container, dict) and isinstance(key, Node) and recipe(key) is None:
        return _look_up(container, key)
    if isinstance(container, OutsideList) and is_scalar(key) and (make := recipe(key)):
        return container.item(make)
    if isinstance(container, Items) or (isinstance(key, Node) and recipe(key) is None):
        items = items_of(container)
        if isinstance(key, Node) and items.unrolled:
            return _pick(container, key)
        return items.item(position(key, items.length))
    if not isinstance(container, List | tuple):
        key = concrete(key)
        if isinstance(container, dict):
            return adopt(for_user(container.__getitem__, key))
        return _outside_item(container, key)
    members, key = container.items if isinstance(container, List) else container, concrete(key)
    if isinstance(key, slice):
        return list_of(list(members[key])) if isinstance(container, List) else members[key]
    return adopt(members[position(int(key), len(members))])


def _is_users(array: Array) -> bool:
    return array.memory.site is None


def _item(values: Any, key: Any) -> Any:
    return (values if isinstance(values, np.flatiter) else np.asarray(values))[key]


def _as_item(part: Any, source: Array) -> Any:
    """NumPy may have found it, but a list's numbers stay Python's."""
    return typed(part, PYTHON[source.type]) if source.python_items and is_scalar(part) else part


def _outside_item(container: Any, key: Any) -> Any:
    """An item of a table or of another container that we cannot watch as a whole."""
    if any(container is maker for maker in (np.mgrid, np.ogrid, np.s_, np.index_exp)):
        return adopt(container[key])
    return adopt(trace().inputs.guards.read(operator.getitem, container, key))


def _look_up(table: dict[Any, Any], key: Node) -> Any:
    """A dictionary whose keys are integers, at a key that is only known at run time."""
    is_whole = key.type is Type.INT and all(isinstance(k, int | np.integer) for k in table)
    if type(table) is not dict or not (table and is_whole and max(table) - min(table) < _MAX_SPAN):
        raise Unsupported("a dictionary key that is only known at run time")
    places = np.full(max(table) - min(table) + 1, -1)
    places[np.array(list(table)) - min(table)] = np.arange(len(table))
    offset = key - int(min(table))
    inside = within(offset, 0, len(places))
    place = from_data(places)[(select(inside, offset, 0),)]
    trace().require(both(inside, less(-1, place)), KeyError, "A key is not in the dictionary")
    return subscript(tuple(map(adopt, table.values())), place)


def _pick(container: Any, key: Node) -> Any:
    if not all(map(is_numeric, unpacked(container))):
        raise Unsupported("choosing among objects with an index that is only known at run time")
    return subscript(_gathered(unpacked(container)), key)


def _gathered(members: list[Any]) -> Array:
    """A list as one array. It is a copy, so we refuse writes that the list would not see."""
    if any(map(is_labelled, members)):
        raise Unsupported("choosing among pandas objects at run time")
    array, memory = as_items(tuple(members)), Memory(None)
    for member in members:
        if isinstance(member, Array):
            link(memory, member.memory, trace().condition)
    return replace(array, memory=memory, version=0, list_axes=list_axes(tuple(members)))


def _listed(value: Any, axes: int) -> Any:
    return replace(value, list_axes=axes) if axes > 0 else value


def store_subscript(container: Any, key: Any, value: Any) -> None:
    if isinstance(container, List):
        if recipe(key) is None:
            container.make_growing()
        key = concrete(key)
        container.changing()[key] = unpacked(value) if isinstance(key, slice) else value
    elif isinstance(container, GrowingList):
        admit(container, value)
        container.fit_item(as_items(value), key)
        source = stored(as_array(value)) if as_array(value).ndim else value  # it may be an item
        set_item(container.for_replacing(key), key, source)
        container.holds(value)
    elif kind_of_value(container):
        trace().call(operator.setitem, (container, key, value), {})
    elif is_labelled(container):
        set_table_item(container, key, value)
    elif isinstance(container, Array):
        set_item(container, key, value)
    elif isinstance(container, dict):
        trace().require_changeable(container, "a dictionary")
        container[concrete(key)] = value
    else:
        raise Unsupported(f"assigning to an item of a {type(container).__name__}")


def set_attribute(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, Array):
        raise Unsupported(f"an assignment to an array's .{name}")
    if kind_of_value(owner) and name in ("real", "imag"):
        store_subscript(trace().attribute(owner, name), ..., value)
        return
    trace().require_changeable(owner, "an object")
    object.__setattr__(owner, name, value)


def append(target: List | GrowingList | CompositeList, item: Any) -> None:
    if isinstance(target, List):
        target.changing().append(item)
    elif isinstance(target, CompositeList):
        target.append(item)
    else:
        admit(target, item)
        target.list_axes = 1 + list_axes(item)
        target.extend(lambda: _as_row(item))
        target.holds(item)


def _as_row(item: Any) -> Array:
    if is_labelled(item):
        raise Unsupported("a list of pandas objects")
    if isinstance(item, tuple) and len({as_array(part).type for part in item}) > 1:
        raise Unsupported("a list of tuples that mix integers and floats")
    return expand_dims(as_items(item), 0)


def _opened(source: Any) -> Any:
    return source.take() if isinstance(source, OneShot) else source


def extend(target: List | GrowingList | CompositeList, source: Any) -> None:
    source = _opened(source)
    if isinstance(source, Generator):
        source.run(lambda item: append(target, item))
    elif isinstance(target, GrowingList | CompositeList):
        source = replace(items_of(source), check=lambda: None)  # which may be the list itself
        each(source, lambda item: append(target, item))
    elif items_of(source).unrolled or _is_short(length_of(source)):
        target.changing().extend(unpacked(source))
    else:
        target.make_growing()


def _is_short(length: Value) -> bool:
    return isinstance(length, int) and length <= _LONG_SEQUENCE


def to_list(source: Any = ()) -> List | GrowingList | CompositeList:
    result = list_of([])
    extend(result, source)
    return result


def items_of(value: Any) -> Items:
    value = _opened(value)
    if isinstance(value, Items):
        return value
    if isinstance(value, Generator):
        with trace().noting_reads() as is_unchanged:
            items = items_of(to_list(value))
        return replace(items, check=lambda: _require(is_unchanged(), "a generator whose input"))
    if kind_of_value(value):
        return replace(items_of(lifted(value).parts[0]), item=lambda k: subscript(value, k))
    if isinstance(value, range):
        return Items(len(value), lambda k: value.start + value.step * k)
    if is_labelled(value) and value.ndim > 1:
        return items_of(tuple(value.labels[1]))
    if isinstance(value, Array | GrowingList):
        array = as_array(value)
        array = replace(unlabelled(array), python_items=True) if array.labels else array
        room = getattr(value, "capacity", 0)
        if isinstance(value, GrowingList):
            value.note_taken(...)
        return Items(
            array.shape[0],
            lambda k: _listed(_row(array, k), array.list_axes - 1),
            check=lambda: _require(getattr(value, "capacity", 0) == room, "a list that"),
        )
    if not isinstance(value, List | tuple | dict | str | frozenset | set):
        raise Unsupported(f"iterating over a {type(value).__name__}")
    members = value.items if isinstance(value, List) else [adopt(member) for member in value]
    columns = None if _is_short(len(members)) else _as_columns(members)
    items, before = columns or Items(len(members), members.__getitem__, True), list(members)

    def check() -> None:
        same = len(members) == len(before) and (
            not columns or all(map(operator.is_, members, before))
        )
        _require(same, "a list that")

    return replace(items, check=check)


def _require(is_unchanged: bool, what: str) -> None:
    if not is_unchanged:
        raise Unsupported(f"{what} changes while a loop runs over it")


def _row(array: Array, k: Value) -> Any:
    row = unwrapped(row_of(array.checked(), k))
    return _as_item(remembering(row, "getitem", _item, array, k), array)


def _as_columns(members: list[Any]) -> Items | None:
    """A long sequence of constants, or of like tuples of them, as arrays."""
    if all(isinstance(member, tuple) and len(member) == len(members[0]) for member in members):
        columns = [_as_columns(list(column)) for column in zip(*members, strict=True)]
        found = [column for column in columns if column]
        if len(found) < len(columns):
            return None
        return Items(len(members), lambda k: tuple(column.item(k) for column in found))
    make = recipe(tuple(members))
    dtypes = {dtype_of(member) for member in members if is_numeric(member)}
    if any(map(is_labelled, members)) or (len(dtypes) > 1 and not dtypes.isdisjoint(NARROW)):
        return None
    try:
        numeric = make is not None and np.array(make()).dtype.kind in "biuf"
    except ValueError:
        return _ragged(members)
    return items_of(_gathered(members)) if numeric else None


def _ragged(members: list[Any]) -> Items | None:
    """Constant rows of unequal length, such as adjacency lists, laid end to end."""
    try:
        rows = [np.asarray(row) for row in concrete(tuple(members))]
        joined = np.concatenate([row for row in rows if len(row)])
    except (TypeError, ValueError):
        return None
    if joined.dtype.kind not in "biuf" or len({*map(type, members)}) > 1:
        return None
    lengths = np.array([len(row) for row in rows])
    starts, counts, values = map(from_data, (np.cumsum(lengths) - lengths, lengths, joined))
    values.python_items = all(map(holds_python_numbers, members))
    axes, last = max(map(list_axes, members)), len(joined) - 1

    def row(k: Value) -> Array:
        start, shape = starts[(k,)], (counts[(k,)], *joined.shape[1:])
        return _listed(values.view(shape, lambda i: (int_min(start + i[0], last), *i[1:])), axes)

    return Items(len(members), row)


def unpacked(value: Any) -> list[Any]:
    """Every item, written out."""
    if isinstance(value, List | tuple):
        return list(map(adopt, value.items if isinstance(value, List) else value))
    items = items_of(value)
    if not isinstance(items.length, int):
        raise Unsupported("unpacking a sequence whose length is only known at run time")
    trace().spend(items.length)
    return [items.item(k) for k in range(items.length)]


def each(source: Any, visit: Callable[[Any], None]) -> Any:
    """Visit every item, in a loop where there are many. Gives what a generator returns."""
    source = _opened(source)
    if isinstance(source, Generator):
        return source.run(visit)
    items = items_of(source)
    if items.unrolled:
        for item in unpacked(items):
            visit(item)
    else:
        trace().repeat(items.length, lambda k: visit(items.item(k)))
    items.check()
    return None
