"""Python's operators on captured values of any kind."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_scalar, type_of
from mpr2nb._compiler.ir.logic import both, either, negate
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Opaque,
    Sparse,
    adopt,
    concrete,
    list_axes,
    new_list,
    recipe,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .objects import extend, is_numeric, remembering, unpacked, user_method
from .products import matmul
from .ufuncs import OPERATORS, ufunc, update


def operate(symbol: str, *args: Any) -> Any:
    """A unary or binary operator."""
    plain = all(is_numeric(arg) or isinstance(arg, Opaque | tuple) for arg in args)
    if symbol == "@" and plain and not all(isinstance(arg, Sparse) for arg in args):
        return remembering(matmul(*args), lambda a, b: a @ b, *args)
    python, name = (operator.matmul, "") if symbol == "@" else OPERATORS[symbol]
    if all(isinstance(arg, int) for arg in args) and symbol not in ("/", "**", "~"):
        return for_user(python, *args)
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
    return adopt(for_user(python, *map(concrete, args)))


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
        return adopt(for_user(python, *map(concrete, args)))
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


def contains(container: Any, item: Any) -> Value:
    if is_scalar(item) and recipe((container, item)) is None and not isinstance(container, dict):
        return either(*(operate("==", item, member) for member in unpacked(container)))
    if isinstance(item, Node):
        return either(*(operate("==", item, key) for key in unpacked(container)))
    return concrete(item) in (container if isinstance(container, dict) else concrete(container))
