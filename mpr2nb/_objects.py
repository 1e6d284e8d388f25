"""Python's protocols on captured values: operators, subscripts, truth and iteration."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ._arrays import Array
from ._expr import Node, Type, Value, is_scalar, type_of
from ._indexing import get_item, position, set_item
from ._logic import either
from ._numbers import truth
from ._products import matmul
from ._ranges import equal, less
from ._shapes import column_stack, expand_dims, row_join
from ._trace import Unsupported, trace
from ._ufuncs import OPERATORS, scalar_of, ufunc, update
from ._values import (
    GrowingList,
    Items,
    List,
    Opaque,
    Sparse,
    adopt,
    as_array,
    concrete,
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
    if symbol == "@" and not all(isinstance(arg, Sparse) for arg in args):
        return remembering(matmul(*args), lambda a, b: a @ b, *args)
    python, name = (operator.matmul, "") if symbol == "@" else OPERATORS[symbol]
    if all(isinstance(arg, int) for arg in args) and symbol not in ("/", "**", "~"):
        return python(*args)
    if all(map(is_scalar, args)):
        if symbol in ("+", "-", "*"):  # Python counts with truth values
            args = tuple(arg + 0 if type_of(arg) is Type.BOOL else arg for arg in args)
        return remembering(ufunc(name, *args), python, *args)
    if any(isinstance(arg, Array) for arg in args) and not any(isinstance(a, Sparse) for a in args):
        return remembering(ufunc(name, *args), python, *args)
    return _operate_on_objects(symbol, python, args)


def _operate_on_objects(symbol: str, python: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    if symbol in ("+", "*") and any(isinstance(arg, List | tuple) for arg in args):
        joined = python(*(arg.items if isinstance(arg, List) else arg for arg in args))
        return new_list(joined) if isinstance(joined, list) else joined
    if symbol == "%" and isinstance(args[0], str):
        return args[0]  # a message
    if symbol in ("==", "!=") and any(isinstance(arg, Node) for arg in args):
        return symbol == "!="  # a number and something that is none
    if symbol in ("==", "!=", "+", "<", ">", "<=", ">=") or any(
        isinstance(a, Sparse) for a in args
    ):
        return adopt(python(*map(concrete, args)))
    kinds = " and ".join(type(arg).__name__ for arg in args)
    raise Unsupported(f"the operator {symbol} on {kinds}")


def operate_in_place(symbol: str, target: Any, value: Any) -> Any:
    if isinstance(target, Array):
        return update(target, symbol, value)
    if isinstance(target, List | GrowingList):
        if symbol != "+":
            raise Unsupported(f"{symbol}= on a list")
        extend(target, value)
        return target
    return operate(symbol, target, value)


def truth_of(value: Any) -> Value:
    if is_scalar(value) or isinstance(value, Array):
        return truth(scalar_of(value))
    if isinstance(value, List | GrowingList | Items):
        return less(0, length_of(value))
    return bool(value)


def contains(container: Any, item: Any) -> Value:
    if isinstance(item, Node):
        return either(*(equal(item, member) for member in unpacked(container)))
    return concrete(item) in (container if isinstance(container, dict) else concrete(container))


def length_of(value: Any) -> Value:
    if isinstance(value, Array | GrowingList | Sparse):
        return (value if isinstance(value, Sparse) else as_array(value)).shape[0]
    if isinstance(value, Items):
        return value.length
    return len(value.items if isinstance(value, List) else value)


def subscript(container: Any, key: Any) -> Any:
    if isinstance(container, Array) and container.labelled is not None and recipe(key):
        return adopt(container.labelled[concrete(key)])
    if isinstance(container, Array):
        return remembering(get_item(container, key), lambda a, k: a[k], container, key)
    if isinstance(container, GrowingList):
        return get_item(container.array(), key)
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
        return adopt(container[concrete(key)])
    members, key = container.items if isinstance(container, List) else container, concrete(key)
    if isinstance(key, slice):
        return new_list(list(members[key])) if isinstance(container, List) else members[key]
    return adopt(members[position(int(key), len(members))])


def _pick(container: Any, key: Node) -> Any:
    if isinstance(container, dict) or not all(map(_is_numeric, unpacked(container))):
        raise Unsupported("choosing among objects with an index that is only known at run time")
    return get_item(as_array(container), key)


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


def append(target: List | GrowingList, item: Any) -> None:
    if isinstance(target, List):
        target.changing().append(item)
    else:
        target.extend(lambda: expand_dims(_only_numeric(item), 0))


def _only_numeric(item: Any) -> Any:
    if isinstance(item, tuple) and len({as_array(part).type for part in item}) > 1:
        raise Unsupported("a list of tuples that mix integers and floats")
    return item


def extend(target: List | GrowingList, source: Any) -> None:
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
    if isinstance(value, Items):
        return value
    if isinstance(value, Generator):
        return items_of(to_list(value))
    if isinstance(value, range):
        return Items(len(value), lambda k: value.start + value.step * k)
    if isinstance(value, Array | GrowingList):
        array = as_array(value)
        return Items(array.shape[0], lambda k: _row(array, k))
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
    return items_of(as_array(tuple(members))) if numeric else None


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
    if isinstance(source, Generator):
        source.run(visit)
        return
    items = items_of(source)
    if items.unrolled:
        for item in unpacked(items):
            visit(item)
    else:
        trace().repeat(items.length, lambda k: visit(items.item(k)))
