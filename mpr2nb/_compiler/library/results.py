"""The dtype and layout that NumPy gives to the result of a function, found by its name."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, is_scalar
from mpr2nb._compiler.tracing.arrays import Array, copied, elementwise
from mpr2nb._compiler.tracing.dtypes import (
    NARROW_FLOATS,
    converter,
    dtype_of,
    kind_of,
    plain,
    promoted,
    result_dtype,
    strong,
    typed,
)
from mpr2nb._compiler.tracing.python_values import GrowingList

from .constants import leaves


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# We compute these in 64 bits, where NumPy stays in the dtype of this many first arguments.
_IN_DTYPE_OF = (
    dict.fromkeys(_names("matmul dot vdot inner outer cross convolve polyval"), 2)
    | dict.fromkeys(_names("max amax min amin multi_dot tril triu"), 1)
    | {"einsum": 32}
)
_SUMS = _names("sum prod cumsum cumulative_sum cumprod trace")  # which widen small integers
_AVERAGES = _names("mean var std norm")  # which keep a narrow float
_COUNTS = _names("argmax argmin searchsorted")

_IN_C_ORDER = _names(
    """copy astype array asarray asanyarray ascontiguousarray asfortranarray reshape zeros_like
    empty_like ones_like full_like outer dot diag"""  # or they see to the order themselves
)
_IN_ANY_ORDER = _names(
    """einsum tensordot cholesky cho_factor cho_solve solve solve_triangular inv vander cov corrcoef
    apply_along_axis take_along_axis insert delete kron gradient chebval block dstack"""
)


def as_numpy_would(result: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not (is_scalar(result) or isinstance(result, Array)):
        return result
    if name in _IN_DTYPE_OF or name in _SUMS | _AVERAGES | _COUNTS:
        result = _in_dtype(result, name, args, kwargs)
    if not isinstance(result, Array):
        return result
    arrays = [arg.array() if isinstance(arg, GrowingList) else arg for arg in args]
    if any(isinstance(a, Array) and a.memory is result.memory and a.list_axes for a in arrays):
        return copied(result)  # an array cannot be a view of a list
    if result.ndim < 2 or name in _IN_C_ORDER:
        return result
    arrays = [operand for operand in leaves(args) if isinstance(operand, Array)]
    is_new = all(array.memory is not result.memory for array in arrays)
    unsure = name in _IN_ANY_ORDER or not all(array.ordered for array in arrays)
    return result.in_any_order() if is_new and unsure else result


def _in_dtype(result: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    operands = leaves(args[: _IN_DTYPE_OF.get(name, 1)])
    dtypes = sorted({strong(dtype_of(operand)) for operand in operands})
    has_dtype = kwargs.get("dtype") is not None or (name in _SUMS | {"mean"} and len(args) > 2)
    if not dtypes or has_dtype:
        return result
    dtype = "int64" if name in _COUNTS else promoted(*dtypes)
    if name in _SUMS:
        dtype = result_dtype(np.sum, dtype)
    elif name in _AVERAGES and dtype not in NARROW_FLOATS:
        return result
    return cast_result(result, dtype)


def cast_result(result: Any, dtype: str) -> Any:
    """Wrapping around at the end is the same as wrapping at each sum and product."""
    ours = strong(dtype_of(result))
    if kind_of(ours) is Type.REAL and kind_of(dtype) is not Type.REAL:
        return result
    if is_scalar(result):
        return typed(converter(dtype, ours)(plain(result)), dtype)
    if ours == dtype:
        return result
    return elementwise(converter(dtype, ours), result, cost=0, dtype=dtype)
