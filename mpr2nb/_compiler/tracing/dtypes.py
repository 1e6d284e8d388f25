"""The dtypes that NumPy would give values. The IR only knows truth values, integers and reals.

A dtype is NumPy's name for it, or one of `PYTHON` for a number that gives way to any array's.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from mpr2nb._base.formats import as_format
from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Node, Type, Value, make, real, type_of
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import equal, less_equal, value_range

from .number_operators import OVERFLOW, convert
from .trace import IntegerOverflow, Unsupported, for_user, trace

# Both in the order of `Type`.
PYTHON = PYTHON_BOOL, PYTHON_INT, PYTHON_FLOAT = ("Python bool", "Python int", "Python float")
WIDE = ("bool", "int64", "float64")
NARROW_FLOATS = ("bfloat16", "float16", "float32")
NARROW_INTEGERS = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "uint64")
SHORT_INTEGERS = frozenset(("int8", "int16", "uint8", "uint16"))  # ordinary numbers wrap in these
NARROW = frozenset(NARROW_FLOATS + NARROW_INTEGERS)


class Typed:
    """A scalar whose dtype is not the usual one. It also serves as the value that it stands for."""

    __slots__ = ()
    plain: Value
    dtype: str
    cases: tuple[Value, Value, Value] | None  # (condition, yes, no), whose dtypes differ


class _TypedNode(Typed, Node):
    __slots__ = ("plain", "dtype", "cases")


class _TypedInt(Typed, int):
    pass


class _TypedFloat(Typed, Constant):
    pass


def plain(value: Any) -> Any:
    return value.plain if isinstance(value, Typed) else value


def dtype_of(value: Any) -> str:
    """Of a scalar or an array. Loop indices are Python's, and what comes from x is NumPy's."""
    if isinstance(value, Typed) or not isinstance(value, Node | int | float):
        return str(value.dtype)
    kind = type_of(value)
    return WIDE[kind] if isinstance(value, Node) and kind is not Type.INT else PYTHON[kind]


def typed(value: Value, dtype: str, cases: Any = None) -> Value:
    value = plain(value)
    if cases is None and dtype == dtype_of(value):
        return value
    twin: Any
    if not isinstance(value, Node):
        twin = (_TypedFloat if isinstance(value, float) else _TypedInt)(value)
    elif value.op != "variable":
        twin = _TypedNode(value.op, value.type, value.args, value.attr)
        twin.range = value.range
    elif value.type is Type.REAL:  # a variable is its one node, so these compute it again
        twin = _TypedNode("multiply", Type.REAL, (Constant(1), value), None)
    else:
        op, attr = ("and", None) if value.type is Type.BOOL else ("affine", (0, (1,)))
        twin = _TypedNode(op, value.type, (value,), attr)
    twin.plain, twin.dtype, twin.cases = value, dtype, cases
    return twin


def is_huge(value: Value) -> bool:
    """Whether it is an integer to Python, but a float to us since it may outgrow 64 bits."""
    return isinstance(value, Typed) and value.dtype == PYTHON_INT and type_of(value) is Type.REAL


def strong(dtype: str) -> str:
    """The dtype of an array of such numbers."""
    return WIDE[PYTHON.index(dtype)] if dtype in PYTHON else dtype


@cache
def kind_of(dtype: str) -> Type:
    kinds = {"f": Type.REAL, "i": Type.INT, "u": Type.INT, "b": Type.BOOL}
    letter = "f" if dtype == "bfloat16" else np.dtype(strong(dtype)).kind
    if letter not in kinds:
        raise Unsupported(f"the dtype {dtype}")
    return kinds[letter]


def dtype_named(given: Any, default: str) -> str:
    """From a `dtype=` argument, which may also be one of Numba's types."""
    if given is None:
        return default
    name = str(for_user(np.dtype, getattr(given, "name", given)).name)
    kind_of(name)
    return name


def class_of(dtype: str) -> Any:
    return (bool, int, float)[PYTHON.index(dtype)] if dtype in PYTHON else np.dtype(dtype).type


@cache
def result_dtype(function: Callable[..., Any], *dtypes: str) -> str:
    """Found by trying the function on ones."""
    with warnings.catch_warnings(action="ignore"):
        result = for_user(function, *(class_of(dtype)(1) for dtype in dtypes))
    if isinstance(result, np.generic):
        return str(result.dtype.name)
    return PYTHON[type_of(result)]


@cache
def promoted(*dtypes: str) -> str:
    if all(dtype in PYTHON for dtype in dtypes):
        return max(dtypes, key=PYTHON.index)
    return str(for_user(np.result_type, *(class_of(dtype)(1) for dtype in dtypes)).name)


def chosen(condition: Value, yes: Value, no: Value) -> Value:
    """`select`, which keeps both sides where later arithmetic would tell their dtypes apart."""
    if not isinstance(condition, Node):
        return yes if condition else no
    value, dtypes = select(condition, plain(yes), plain(no)), {dtype_of(yes), dtype_of(no)}
    if trace().numba and len(dtypes) > 1:  # where a variable has one type
        return typed(value, promoted(*sorted(map(strong, dtypes))))
    differ = len(dtypes) > 1 and (
        dtypes & {*NARROW_INTEGERS}
        or (dtypes & NARROW and dtypes & {*PYTHON})
        or (trace().tells_kinds and type_of(yes) is not type_of(no))
    )
    split = differ or getattr(yes, "cases", None) or getattr(no, "cases", None)
    return typed(value, promoted(*sorted(dtypes)), (condition, yes, no) if split else None)


def possible_dtypes(value: Value) -> set[str]:
    cases = getattr(value, "cases", None)
    return possible_dtypes(cases[1]) | possible_dtypes(cases[2]) if cases else {dtype_of(value)}


def dtype_number(value: Value, dtypes: set[str]) -> Value:
    """The place of its dtype among these, which can be stored beside it."""
    if cases := getattr(value, "cases", None):
        return select(cases[0], dtype_number(cases[1], dtypes), dtype_number(cases[2], dtypes))
    return sorted(dtypes).index(dtype_of(value))


def with_dtype_number(value: Value, number: Value, dtypes: set[str]) -> Value:
    result, *others = (typed(convert(value, kind_of(d)), d) for d in sorted(dtypes))
    for k, other in enumerate(others, 1):
        dtype = promoted(*sorted(dtypes)[: k + 1])
        result = typed(convert(value, kind_of(dtype)), dtype, (equal(number, k), other, result))
    return result


def wrapped(value: Value, dtype: str) -> Value:
    """An integer as NumPy stores it. The IR's own arithmetic wraps at 64 bits."""
    limits = np.iinfo(dtype)
    low, span = int(limits.min), 2**limits.bits
    if not isinstance(value, Node):
        return (value - low) % span + low
    least, most = value_range(value)
    if dtype == "int64" or low <= least <= most <= limits.max:
        return value
    if dtype == "uint64":
        trace().require(less_equal(0, value), IntegerOverflow, OVERFLOW)
        return value
    bits = make("bit_and", Type.INT, value - low, span - 1)
    if limits.bits < 32:  # a wider range would pass for a bound on the size of an array
        bits.range = (0, span - 1)
    return bits + low


def converter(dtype: str, source: str | None = None) -> Callable[[Value], Value]:
    """The cast to a dtype, of values that have the dtype `source` if that is known."""
    kind = kind_of(dtype)
    is_safe = source is not None and np.can_cast(strong(source), strong(dtype))
    if is_safe or dtype in PYTHON or (dtype not in NARROW and kind is not Type.INT):
        return partial(convert, kind=kind)
    if kind is Type.INT:
        return lambda value: wrapped(convert(value, kind), dtype)
    return _rounding(dtype)


def keeps_format(dtype: str) -> bool:
    """Whether float32 stands for the kernel's format here, as it does once x is involved."""
    current = trace()
    return dtype == "float32" and (current.path, "format") in current.hints


def _rounding(dtype: str) -> Callable[[Value], Value]:
    current, skipped = trace(), keeps_format(dtype)
    site = (current.path, "format") if dtype == "float32" and not current.declared else None

    def rounded(value: Value) -> Value:
        if not isinstance(value, Node):
            return Constant(float(as_format(dtype).round([float(value)])[0]))
        if skipped or (value.op == "read" and _is_stored_as(value, dtype)):
            return real(value)
        result = apply(f"to_{dtype}", value)
        if site:
            current.roundings.append((site, result))
        return result

    return rounded


def _is_stored_as(read: Node, dtype: str) -> bool:
    return read.attr.data is not None and read.attr.data.dtype.name == dtype
