"""The dtypes in which Numba computes, where they are not NumPy's.

It has no Python numbers, and does arithmetic on scalars in 64 bits.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, is_scalar, type_of, whole
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.dtypes import (
    NARROW,
    NARROW_INTEGERS,
    PYTHON_FLOAT,
    PYTHON_INT,
    dtype_of,
    kind_of,
    plain,
    result_dtype,
    typed,
)
from mpr2nb._compiler.tracing.operations import SCALAR
from mpr2nb._compiler.tracing.python_values import recipe
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

_MAY_OVERFLOW = ("multiply", "power", "left_shift")
_UNARY = ("negative", "positive", "absolute", "invert")  # computed in the operand's own dtype
_LOGICAL = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert")


def numba_operands(name: str, args: tuple[Any, ...], is_operator: bool) -> tuple[Any, ...]:
    """The arguments, with dtypes that make NumPy do what Numba does."""
    if name not in (*SCALAR, "where", "clip") or not all(map(_is_numeric, args)):
        return args
    dtypes = [dtype_of(arg) for arg in args]
    kinds = {kind_of(dtype) for dtype in dtypes}
    if (
        NARROW.isdisjoint(dtypes)
        and Type.BOOL not in kinds
        and (name not in _MAY_OVERFLOW or Type.REAL in kinds)
    ):
        return args
    if is_operator and all(map(is_scalar, args)):
        return _scalars(name, args, dtypes, kinds)
    if (
        hasattr(np, name)
        and name in SCALAR
        and result_dtype(getattr(np, name), *dtypes) == "float16"
    ):
        return tuple(trace().call(np.int16, (arg,), {}) for arg in args)  # which gives float32
    if name in ("add", "subtract", "multiply") and set(dtypes) <= set(NARROW_INTEGERS):
        _refuse_wrapping(getattr(np, name), args)
    return tuple(_strong(arg, Type.REAL not in kinds) if is_scalar(arg) else arg for arg in args)


def _refuse_wrapping(function: np.ufunc, args: tuple[Any, ...]) -> None:
    """Numba wraps an array of small integers only where it does not fuse two operations."""
    what, make = "small integers that wrap around in an array expression of Numba's", recipe(args)
    if make is None:
        trace().inputs.doubt(what)
        return
    values = make()
    if not np.array_equal(for_user(function, *values), function(*values, dtype=float)):
        raise Unsupported(what)


def _is_numeric(value: Any) -> bool:
    return is_scalar(value) or isinstance(value, Array)


def _strong(value: Any, integers_too: bool) -> Any:
    dtype = dtype_of(value)
    if dtype == PYTHON_FLOAT:
        return typed(value, "float64")
    return typed(value, "int64") if integers_too and dtype == PYTHON_INT else value


def _scalars(name: str, args: tuple[Any, ...], dtypes: list[str], kinds: set[Type]) -> Any:
    if kinds == {Type.BOOL} and name in _LOGICAL:
        return tuple(typed(arg, "bool") for arg in args)
    if name in _UNARY and kinds != {Type.BOOL}:
        return args
    if name == "power" and kinds == {Type.INT, Type.REAL} and type_of(args[0]) is Type.REAL:
        return args[0], typed(args[1], PYTHON_INT)
    whole_dtype = "uint64" if all(dtype[0] == "u" for dtype in dtypes) else "int64"
    return tuple(
        _strong(arg, False)
        if kind_of(dtype) is Type.REAL
        else typed(whole(plain(arg)), whole_dtype)
        for arg, dtype in zip(args, dtypes, strict=True)
    )
