"""Python's operators on captured values of any kind."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from types import FunctionType, UnionType
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Value, is_scalar
from mpr2nb._compiler.ir.logic import both, either, negate
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.dtypes import PYTHON, chosen, dtype_of
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Message,
    Opaque,
    Sparse,
    adopt,
    concrete,
    list_axes,
    recipe,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .composites import CompositeList, kind_of_value, kinds_in, lifted, list_of
from .constants import remembering, run_now
from .numba_rules import numba_operands
from .objects import extend, is_numeric, store_subscript, truth_of, unpacked, user_method
from .products import matmul
from .registry import CALL_RULES, by_rules
from .results import as_numpy_would
from .shapes import asarray
from .tables import common_labels, is_labelled, on_tables, same_labels
from .ufuncs import OPERATORS, ufunc, update

# The dtype that a branch gave an operand can change the result of these. None of them can fail.
_BY_CASES = ("+", "-", "*", "<<", "neg", "~", "abs", "<", "<=", ">", ">=", "==", "!=")
_REFLECTED = {"eq": "eq", "ne": "ne", "lt": "gt", "gt": "lt", "le": "ge", "ge": "le"}


def operate(symbol: str, *args: Any) -> Any:
    """A unary or binary operator."""
    python, name = (operator.matmul, "matmul") if symbol == "@" else OPERATORS[symbol]
    if trace().numba:
        args = numba_operands(name, args, is_operator=True)
    if all(map(is_scalar, args)) and symbol != "@":
        return _operate_on_scalars(symbol, args)
    if _is_composite(args) and not _overloaded(python.__name__.rstrip("_"), args):
        return trace().call(python, args, {})
    if any(map(is_labelled, args)) and not any(isinstance(arg, Sparse) for arg in args):
        return on_tables(name, python, partial(operate, symbol), args, {}, "operator")
    known = all(is_numeric(arg) or isinstance(arg, Opaque | tuple) for arg in args)
    if symbol == "@" and known and not all(isinstance(arg, Sparse) for arg in args):
        return remembering(as_numpy_would(matmul(*args), name, args, {}), name, python, *args)
    if any(isinstance(arg, Sparse) for arg in args):
        return _operate_on_sparse(symbol, python, args)
    for found in (methods := _overloaded(python.__name__.rstrip("_"), args)):
        if (result := trace().call(*found, {})) is not NotImplemented:
            return result
    if methods and symbol in ("==", "!=") and not any(isinstance(arg, Array) for arg in args):
        return (args[0] is args[1]) == (symbol == "==")
    if methods:
        raise Unsupported(f"the operator {symbol}, whose methods return NotImplemented")
    if not any(isinstance(arg, Array) and not arg.list_axes for arg in args):
        return _operate_on_objects(symbol, python, args)
    if any(isinstance(arg, np.ndarray | str | None) for arg in args):
        return run_now(python, args, {})
    result = ufunc(name, *args, original=python)
    return remembering(result, "square" if symbol == "**" and args[1] == 2 else name, python, *args)


def _is_composite(args: tuple[Any, ...]) -> bool:
    if any(isinstance(arg, Array) and not arg.list_axes for arg in args):
        return bool(kinds_in(args))  # which makes an array of a list
    return any(map(kind_of_value, args)) and not isinstance(args[0], str)


def _operate_on_scalars(symbol: str, args: tuple[Value, ...]) -> Value:
    python, name = OPERATORS[symbol]
    is_whole = symbol not in ("/", "~", "**") or _is_whole_power(symbol, args)
    if is_whole and all(type(arg) in (int, bool) for arg in args):
        return for_user(python, *args)
    for k, arg in enumerate(args):
        if getattr(arg, "cases", None) and (symbol in _BY_CASES or _is_whole_power(symbol, args)):
            condition, *sides = arg.cases
            yes, no = (operate(symbol, *args[:k], side, *args[k + 1 :]) for side in sides)
            return chosen(condition, yes, no)
    return remembering(ufunc(name, *args, original=python), name, python, *args)


def _is_whole_power(symbol: str, args: tuple[Value, ...]) -> bool:
    return symbol == "**" and type(args[1]) is int and args[1] >= 0


def _overloaded(name: str, args: tuple[Any, ...]) -> list[tuple[FunctionType, tuple[Any, ...]]]:
    """The user's methods, in the order in which Python tries them."""
    reflected = _REFLECTED.get(name, f"r{name}")
    return [
        (method, operands)
        for own, operands in ((name, args), (reflected, args[::-1]))
        if (method := user_method(operands[0], f"__{own}__"))
    ]


def _operate_on_sparse(symbol: str, python: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    if symbol == "*" and any(isinstance(arg, Array) for arg in args):
        matrix = next(arg for arg in args if isinstance(arg, Sparse))
        if type(matrix.original).__name__.endswith("matrix"):  # for sparse arrays * is elementwise
            return matmul(*args)
    return adopt(for_user(python, *map(concrete, args)))


def _operate_on_objects(symbol: str, python: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    if any(map(list_axes, args)) and any(_is_numpy_scalar(symbol, arg) for arg in args):
        return operate(symbol, *(arg if is_scalar(arg) else asarray(arg) for arg in args))
    if symbol in ("+", "*") and any(map(list_axes, args)):
        return _join_sequences(python, *args)
    if symbol == "|" and all(isinstance(arg, type | UnionType | None) for arg in args):
        return for_user(python, *args)
    if symbol == "%" and isinstance(args[0], str):
        return run_now(python, args, {}) if recipe(args) else Message(args[0])
    is_container = [bool(list_axes(arg)) or type(arg) is dict for arg in args]
    is_atom = [is_scalar(arg) or isinstance(arg, str | None) for arg in args]
    if symbol in ("==", "!=") and any(is_container) and any(is_atom):
        return symbol == "!="
    if symbol in ("==", "!=") and any(isinstance(arg, Node) for arg in args):
        if any(hasattr(arg, "__array__") for arg in args):
            raise Unsupported("comparing a number with a sequence")
        return symbol == "!="  # a number and something that is none
    if symbol in ("==", "!=") and all(map(list_axes, args)) and recipe(args) is None:
        a, b = map(unpacked, args)
        alike = len(a) == len(b) and both(*map(partial(operate, "=="), a, b))
        return alike if symbol == "==" else negate(alike)
    if symbol in ("==", "!=", "+", "<", ">", "<=", ">="):
        return run_now(python, args, {})
    kinds = " and ".join(type(arg).__name__ for arg in args)
    raise Unsupported(f"the operator {symbol} on {kinds}")


def _is_numpy_scalar(symbol: str, value: Any) -> bool:
    """One that takes a list for an array. An integer still repeats it."""
    return is_scalar(value) and dtype_of(value) not in PYTHON and symbol != "*"


def _join_sequences(python: Callable[..., Any], a: Any, b: Any) -> Any:
    """+ or * on lists and tuples."""
    if any(isinstance(arg, Array | GrowingList) for arg in (a, b)):
        times, sequence = (a, b) if is_scalar(a) else (b, a)
        result = list_of([])
        for part in (a, b) if python is operator.add else [sequence] * concrete(times):
            extend(result, part)
        return result
    parts = (concrete(arg) if is_scalar(arg) else getattr(arg, "items", arg) for arg in (a, b))
    joined = for_user(python, *parts)
    return list_of(joined) if isinstance(joined, list) else joined


def operate_in_place(symbol: str, target: Any, value: Any) -> Any:
    if isinstance(target, Array) and target.list_axes:
        raise Unsupported(f"{symbol}= on a part of a long list")
    if isinstance(target, Array):
        if target.labels and not same_labels(common_labels(target, value), target.labels):
            raise Unsupported("an in-place operation that changes the shape of a pandas object")
        if trace().numba and symbol != "@":
            value = numba_operands(OPERATORS[symbol][1], (target, value), True)[1]
        return update(target, symbol, value)
    if isinstance(target, List | GrowingList | CompositeList):
        if symbol != "+":
            raise Unsupported(f"{symbol}= on a list")
        extend(target, value)
        return target
    if kind_of_value(target) and isinstance(lifted(target).parts[0], Array):
        if list_axes(lifted(target).parts[0]):
            raise Unsupported(f"{symbol}= on a part of a long list")
        python = operator.matmul if symbol == "@" else OPERATORS[symbol][0]
        in_place = getattr(operator, f"i{python.__name__.rstrip('_')}")
        if (result := by_rules(CALL_RULES, in_place, (target, value), {})) is not NotImplemented:
            return result
        store_subscript(target, ..., operate(symbol, target, value))
        return target
    if symbol != "@" and (method := user_method(target, f"__i{OPERATORS[symbol][0].__name__}__")):
        return trace().call(method, (target, value), {})
    return operate(symbol, target, value)


def contains(container: Any, item: Any) -> Value:
    if is_labelled(container):
        return run_now(operator.contains, (container.labels[-1], item), {})
    if isinstance(container, Array) and not container.list_axes:
        return truth_of(trace().call(np.any, (operate("==", container, item),), {}))
    if is_scalar(item) and recipe((container, item)) is None and not isinstance(container, dict):
        return either(*(operate("==", item, member) for member in unpacked(container)))
    if isinstance(item, Node):
        return either(*(operate("==", item, key) for key in unpacked(container)))
    members = container if isinstance(container, dict) else concrete(container)
    return for_user(operator.contains, members, concrete(item))
