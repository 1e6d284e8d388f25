"""Python's protocols on captured values: subscripts, truth and iteration."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar
from mpr2nb._compiler.ir.logic import both, select
from mpr2nb._compiler.ir.ranges import int_min, less, within
from mpr2nb._compiler.tracing.arrays import Array, Memory, copied, from_data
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
    concrete,
    list_axes,
    new_list,
    recipe,
    row_of,
    unwrapped,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .concatenation import column_stack, row_join
from .indexing import get_item, position, set_item
from .registry import is_library
from .shapes import expand_dims
from .ufuncs import scalar_of

# Constant sequences longer than this are treated as arrays, so that a loop over one stays a loop.
_LONG_SEQUENCE = 16
_MAX_SPAN = 10**7  # of a dictionary's integer keys, for it to become an array


@dataclass(eq=False)
class Generator(Opaque):
    run: Callable[[Callable[[Any], None]], Any]  # calls its argument with each item


def remembering(result: Any, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Note how NumPy would get a result that does not depend on x, in case a constant is needed."""
    if not isinstance(result, Array | Node) or any(result is arg for arg in args):
        return result
    make = recipe((args, kwargs))
    if make is None:
        return result

    @cache
    def run() -> Any:
        args, kwargs = make()
        with np.errstate(all="ignore"):
            return for_user(original, *args, **kwargs)

    if isinstance(result, Array):
        result.concrete, result.version = run, result.memory.version
    elif result.type is not Type.REAL:
        return adopt(np.asarray(run()).item())
    else:
        trace().known[result] = run
    return result


def is_numeric(value: Any) -> bool:
    return is_scalar(value) or isinstance(value, Array)


def user_method(value: Any, name: str) -> FunctionType | None:
    """A special method that the user wrote."""
    if is_scalar(value) or isinstance(value, Array | Opaque):
        return None
    method = inspect.getattr_static(type(value), name, None)
    return method if isinstance(method, FunctionType) and not is_library(method) else None


def truth_of(value: Any) -> Value:
    if is_scalar(value) or isinstance(value, Array):
        return truth(scalar_of(value))
    if isinstance(value, List | GrowingList | Items):
        return less(0, length_of(value))
    return bool(value)


def length_of(value: Any) -> Value:
    if isinstance(value, Array | GrowingList | Sparse):
        return (value if isinstance(value, Sparse) else as_array(value)).shape[0]
    if isinstance(value, Items):
        return value.length
    if method := user_method(value, "__len__"):
        return trace().call(method, (value,), {})
    if isinstance(value, List | tuple | list | dict | str | range):
        return len(value.items if isinstance(value, List) else value)
    return trace().inputs.guards.lookup((id(value), len), lambda: len(value))


def subscript(container: Any, key: Any) -> Any:
    if isinstance(container, Array) and container.labelled is not None and recipe(key):
        return _outside_item(container.labelled, concrete(key))
    if isinstance(container, Array | GrowingList):
        array = as_array(container)
        part = get_item(array, key)
        is_slice = isinstance(key, slice)
        part = copied(part) if is_slice and array.list_axes else part
        part = remembering(part, lambda a, k: a[k], container, key)
        return _listed(part, array.list_axes - (not is_slice))
    if method := user_method(container, "__getitem__"):
        return trace().call(method, (container, key), {})
    if container is np.r_:
        return row_join(key)
    if container is np.c_:
        return column_stack(key)
    if isinstance(container, dict) and isinstance(key, Node) and recipe(key) is None:
        return _look_up(container, key)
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
        return new_list(list(members[key])) if isinstance(container, List) else members[key]
    return adopt(members[position(int(key), len(members))])


def _outside_item(container: Any, key: Any) -> Any:
    """An item of a table or of another container that we cannot watch as a whole."""
    if any(container is maker for maker in (np.mgrid, np.ogrid, np.s_, np.index_exp)):
        return adopt(container[key])
    name = id(container), pickle.dumps(key)
    return adopt(trace().inputs.guards.lookup(name, lambda: container[key]))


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
    array = as_array(tuple(members))
    return replace(array, memory=Memory(None), version=0, list_axes=list_axes(tuple(members)))


def _listed(value: Any, axes: int) -> Any:
    return replace(value, list_axes=axes) if axes > 0 else value


def store_subscript(container: Any, key: Any, value: Any) -> None:
    if isinstance(container, List):
        if recipe(key) is None:
            container.make_growing()
        key = concrete(key)
        container.changing()[key] = unpacked(value) if isinstance(key, slice) else value
    elif isinstance(container, GrowingList):
        container.fit_item(as_array(value), key)
        set_item(container.array(), key, value)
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
    trace().require_changeable(owner, "an object")
    object.__setattr__(owner, name, value)


def append(target: List | GrowingList, item: Any) -> None:
    if isinstance(target, List):
        target.changing().append(item)
    else:
        target.list_axes = 1 + list_axes(item)
        target.extend(lambda: expand_dims(_only_numeric(item), 0))


def _only_numeric(item: Any) -> Any:
    if isinstance(item, tuple) and len({as_array(part).type for part in item}) > 1:
        raise Unsupported("a list of tuples that mix integers and floats")
    return item


def _opened(source: Any) -> Any:
    return source.take() if isinstance(source, OneShot) else source


def extend(target: List | GrowingList, source: Any) -> None:
    source = _opened(source)
    if isinstance(source, Generator):
        source.run(lambda item: append(target, item))
    elif isinstance(target, GrowingList):
        each(source, lambda item: append(target, item))
    elif items_of(source).unrolled or _is_short(length_of(source)):
        target.changing().extend(unpacked(source))
    else:
        target.make_growing()


def _is_short(length: Value) -> bool:
    return isinstance(length, int) and length <= _LONG_SEQUENCE


def to_list(source: Any = ()) -> List | GrowingList:
    result = new_list([])
    extend(result, source)
    return result


def items_of(value: Any) -> Items:
    value = _opened(value)
    if isinstance(value, Items):
        return value
    if isinstance(value, Generator):
        trace().inputs.doubt("a generator whose input changes while it runs")
        return items_of(to_list(value))
    if isinstance(value, range):
        return Items(len(value), lambda k: value.start + value.step * k)
    if isinstance(value, Array | GrowingList):
        array = as_array(value)
        return Items(array.shape[0], lambda k: _listed(_row(array, k), array.list_axes - 1))
    if not isinstance(value, List | tuple | dict | str | frozenset | set):
        raise Unsupported(f"iterating over a {type(value).__name__}")
    members = value.items if isinstance(value, List) else [adopt(member) for member in value]
    columns = None if _is_short(len(members)) else _as_columns(members)
    return columns or Items(len(members), members.__getitem__, unrolled=True)


def _row(array: Array, k: Value) -> Any:
    return remembering(
        unwrapped(row_of(array.checked(), k)), lambda a, k: np.asarray(a)[k], array, k
    )


def _as_columns(members: list[Any]) -> Items | None:
    """A long sequence of constants, or of like tuples of them, as arrays."""
    if all(isinstance(member, tuple) and len(member) == len(members[0]) for member in members):
        columns = [_as_columns(list(column)) for column in zip(*members, strict=True)]
        found = [column for column in columns if column]
        if len(found) < len(columns):
            return None
        return Items(len(members), lambda k: tuple(column.item(k) for column in found))
    make = recipe(tuple(members))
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


def each(source: Any, visit: Callable[[Any], None]) -> None:
    """Visit every item, in a loop where there are many."""
    source = _opened(source)
    if isinstance(source, Generator):
        source.run(visit)
        return
    items = items_of(source)
    if items.unrolled:
        for item in unpacked(items):
            visit(item)
    else:
        trace().repeat(items.length, lambda k: visit(items.item(k)))
