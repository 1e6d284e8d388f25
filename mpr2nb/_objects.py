"""Python's protocols on captured values: operators, subscripts, truth and iteration."""

from __future__ import annotations

import inspect
import operator
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from types import FunctionType
from typing import Any

import numpy as np

from ._arrays import Array, Memory, copied
from ._expr import Node, Type, Value, is_scalar, type_of
from ._indexing import get_item, position, set_item
from ._logic import both, either, negate
from ._numbers import truth
from ._products import matmul
from ._ranges import less
from ._registry import is_library
from ._shapes import column_stack, expand_dims, row_join
from ._trace import Unsupported, trace
from ._ufuncs import OPERATORS, scalar_of, ufunc, update
from ._values import (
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

# Constant sequences longer than this are treated as arrays, so that a loop over one stays a loop.
_LONG_SEQUENCE = 16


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
            return original(*args, **kwargs)

    if isinstance(result, Array):
        result.concrete, result.version = run, result.memory.version
    elif result.type is not Type.REAL:
        return adopt(np.asarray(run()).item())
    else:
        trace().known[result] = run
    return result


def _is_numeric(value: Any) -> bool:
    return is_scalar(value) or isinstance(value, Array)


def operate(symbol: str, *args: Any) -> Any:
    """A unary or binary operator."""
    plain = all(_is_numeric(arg) or isinstance(arg, Opaque | tuple) for arg in args)
    if symbol == "@" and plain and not all(isinstance(arg, Sparse) for arg in args):
        return remembering(matmul(*args), lambda a, b: a @ b, *args)
    python, name = (operator.matmul, "") if symbol == "@" else OPERATORS[symbol]
    if all(isinstance(arg, int) for arg in args) and symbol not in ("/", "**", "~"):
        return python(*args)
    if all(map(is_scalar, args)):
        if symbol in ("+", "-", "*"):  # Python counts with truth values
            if all(isinstance(arg, Node) and arg.type is Type.BOOL for arg in args):
                trace().inputs.doubt("NumPy's logical + on truth values")
            args = tuple(arg + 0 if type_of(arg) is Type.BOOL else arg for arg in args)
        return remembering(ufunc(name, *args), python, *args)
    if any(isinstance(arg, Sparse) for arg in args):
        return _operate_on_sparse(symbol, python, args)
    if found := _overloaded(python.__name__.rstrip("_"), args):
        return trace().call(*found, {})
    if any(isinstance(arg, Array) and not arg.list_axes for arg in args):
        return remembering(ufunc(name, *args), python, *args)
    return _operate_on_objects(symbol, python, args)


def user_method(value: Any, name: str) -> FunctionType | None:
    """A special method that the user wrote."""
    if is_scalar(value) or isinstance(value, Array | Opaque):
        return None
    method = inspect.getattr_static(type(value), name, None)
    return method if isinstance(method, FunctionType) and not is_library(method) else None


def _overloaded(name: str, args: tuple[Any, ...]) -> tuple[FunctionType, tuple[Any, ...]] | None:
    for prefix, operands in (("", args), ("r", args[::-1])):
        if method := user_method(operands[0], f"__{prefix}{name}__"):
            return method, operands
    return None


def _operate_on_sparse(symbol: str, python: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    if symbol == "*" and any(isinstance(arg, Array) for arg in args):
        matrix = next(arg for arg in args if isinstance(arg, Sparse))
        if type(matrix.original).__name__.endswith("matrix"):  # for sparse arrays * is elementwise
            return matmul(*args)
    return adopt(python(*map(concrete, args)))


def _operate_on_objects(symbol: str, python: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    if symbol in ("+", "*") and any(map(list_axes, args)):
        return _join_sequences(python, *args)
    if symbol == "%" and isinstance(args[0], str):
        return args[0]  # a message
    if symbol in ("==", "!=") and any(isinstance(arg, Node) for arg in args):
        if any(map(list_axes, args)):
            raise Unsupported("comparing a number with a list")
        return symbol == "!="  # a number and something that is none
    if symbol in ("==", "!=") and all(map(list_axes, args)) and recipe(args) is None:
        a, b = map(unpacked, args)
        alike = len(a) == len(b) and both(*map(partial(operate, "=="), a, b))
        return alike if symbol == "==" else negate(alike)
    if symbol in ("==", "!=", "+", "<", ">", "<=", ">="):
        return adopt(python(*map(concrete, args)))
    kinds = " and ".join(type(arg).__name__ for arg in args)
    raise Unsupported(f"the operator {symbol} on {kinds}")


def _join_sequences(python: Callable[..., Any], a: Any, b: Any) -> Any:
    """+ or * on lists and tuples."""
    if any(isinstance(arg, Array | GrowingList) for arg in (a, b)):
        times, sequence = (a, b) if is_scalar(a) else (b, a)
        result = new_list([])
        for part in (a, b) if python is operator.add else [sequence] * concrete(times):
            extend(result, part)
        return result
    joined = python(*(arg.items if isinstance(arg, List) else arg for arg in (a, b)))
    return new_list(joined) if isinstance(joined, list) else joined


def operate_in_place(symbol: str, target: Any, value: Any) -> Any:
    if isinstance(target, Array) and target.list_axes:
        raise Unsupported(f"{symbol}= on a part of a long list")
    if isinstance(target, Array):
        return update(target, symbol, value)
    if isinstance(target, List | GrowingList):
        if symbol != "+":
            raise Unsupported(f"{symbol}= on a list")
        extend(target, value)
        return target
    if symbol != "@" and (method := user_method(target, f"__i{OPERATORS[symbol][0].__name__}__")):
        return trace().call(method, (target, value), {})
    return operate(symbol, target, value)


def truth_of(value: Any) -> Value:
    if is_scalar(value) or isinstance(value, Array):
        return truth(scalar_of(value))
    if isinstance(value, List | GrowingList | Items):
        return less(0, length_of(value))
    return bool(value)


def contains(container: Any, item: Any) -> Value:
    if is_scalar(item) and recipe((container, item)) is None and not isinstance(container, dict):
        return either(*(operate("==", item, member) for member in unpacked(container)))
    if isinstance(item, Node):
        return either(*(operate("==", item, key) for key in unpacked(container)))
    return concrete(item) in (container if isinstance(container, dict) else concrete(container))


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
    if isinstance(container, Items) or (isinstance(key, Node) and recipe(key) is None):
        items = items_of(container)
        if isinstance(key, Node) and (items.unrolled or isinstance(container, dict)):
            return _pick(container, key)
        return items.item(position(key, items.length))
    if not isinstance(container, List | tuple):
        key = concrete(key)
        return (
            adopt(container[key]) if isinstance(container, dict) else _outside_item(container, key)
        )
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


def _pick(container: Any, key: Node) -> Any:
    if isinstance(container, dict) or not all(map(_is_numeric, unpacked(container))):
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
        container.fit(as_array(value).type)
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
    except ValueError:  # ragged
        return None
    return items_of(_gathered(members)) if numeric else None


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
