"""The buffer from which a kernel reads an array, and what other arrays must have in common."""

from __future__ import annotations

import math

import numpy as np

from mpr2nb._compiler.ir.expr import UNBOUNDED, Range, Type, Value
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.ir.ranges import upper

from .acquaintance import shape_of
from .data import Bound, dtype_for, range_of
from .parameters import Free
from .script import OnContents, Slot
from .trace import Unsupported, trace

_COUNTS = 2**31 - 1
_HAS_NO_ZERO = OnContents(np.all)
_MAX_COUNTS = 2**17  # elements; the kernels of more are worth an exact range


def data_buffer(
    values: np.ndarray, slot: Slot | None, is_transposed: bool, has_fixed_shape: bool
) -> tuple[Buffer, tuple[Value, ...]]:
    """With the array's shape, in which a length may be a parameter."""
    inputs = trace().inputs
    varies = slot is not None and slot.varies and inputs.rebinds
    kind, within, dtype = _storage(values, varies and Free.INTEGERS in inputs.parameters.free)
    data, shape = Bound(slot, dtype, is_transposed=is_transposed), values.shape
    if not (varies and slot):
        inputs.guards.keeps(values.nbytes)
        # A program that is kept must not follow later changes to the array behind a view.
        is_shared = inputs.rebinds and not values.flags.owndata and values.size <= _MAX_COUNTS
        made = data.made(values.copy("K") if is_shared else values)
        return Buffer(Role.DATA, kind, made.values.size, within, made), shape
    if kind is not Type.REAL and not (kind is Type.BOOL and within == (0, 1)):
        inputs.guards.require(slot, OnContents(_is_within, within))
    if has_fixed_shape:
        inputs.guards.require(slot, shape_of)
    else:
        shape = inputs.parameters.shape(slot)
    stored = shape[::-1] if is_transposed else shape
    room = tuple(int(upper(length)) for length in stored)
    if not all(isinstance(length, int) for length in stored[1:]):
        data.room = room
    return Buffer(Role.DATA, kind, max(math.prod(room), 1), within, data), shape


def _storage(values: np.ndarray, is_loose: bool) -> tuple[Type, Range, np.dtype]:
    if values.dtype.kind == "f" or values.dtype.name == "bfloat16":
        return Type.REAL, UNBOUNDED, values.dtype
    if values.dtype.kind not in "biu":
        raise Unsupported(f"an array of dtype {values.dtype}")
    low, high = range_of(values)
    if high >= 2**63:
        raise Unsupported("integers that do not fit 64 bits with a sign")
    if is_loose and values.size <= _MAX_COUNTS:
        low, high = _loosened(low, high, values.dtype)
    return Type.BOOL if values.dtype.kind == "b" else Type.INT, (low, high), dtype_for((low, high))


def _loosened(low: int, high: int, dtype: np.dtype) -> tuple[int, int]:
    """A range that the next data are likely to keep to: outcomes, places in x, or counts."""
    last = trace().inputs.parameters.variables - 1
    if dtype.kind == "b" or (low >= 0 and high <= max(last, 1)):
        return 0, 1 if high <= 1 else last
    limits = np.iinfo(dtype)
    least = 0 if low >= 0 else min(low, max(-_COUNTS, int(limits.min)))
    return least, max(high, min(_COUNTS, int(limits.max)))


def _is_within(within: Range, values: np.ndarray) -> bool:
    low, high = range_of(values)
    return within[0] <= low and high <= within[1]


def may_hold_zero(buffer: Buffer) -> bool:
    data, inputs = buffer.data, trace().inputs
    if not isinstance(data, Bound):
        return not data.values.all()
    is_quick = data.is_number or inputs.guards.values[data.slot].size <= _MAX_COUNTS
    if (inputs.parameters.free and is_quick) or not inputs.guards.values[data.slot].all():
        return True
    return not inputs.guards.require(data.slot, _HAS_NO_ZERO)
