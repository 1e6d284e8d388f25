"""Records and routines as Numba sees them, so that `@njit` code can use them."""

import ctypes
import operator
from functools import cache
from typing import Any, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, typeof_impl

from .prototype import Prototype
from .records import Array, Byte, is_record


class _RecordType(types.Record):
    """A record that may hold pointers, which NumPy has no dtype for."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        # Numba would spell out every field in each symbol's name, which is slow.
        return "Record", (self.size,)


class _RecordArray(types.CPointer):
    """Indexing gives a reference to the record, where a plain pointer would load it."""


register_model(_RecordType)(models.RecordModel)
register_model(_RecordArray)(models.PointerModel)


@lower_builtin(operator.getitem, _RecordArray, types.Integer)
def _record_at(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    return builder.gep(args[0], [args[1]])


@cache
def numba_type(annotation: Any) -> types.Type:
    if get_origin(annotation) is Array:
        item = get_args(annotation)[0]
        return (_RecordArray if is_record(item) else types.CPointer)(numba_type(item))
    if is_record(annotation):
        fields: Any = [
            (name, {"type": numba_type(kind), "offset": getattr(annotation, name).offset})
            for name, kind in annotation.__annotations__.items()
        ]
        return _RecordType(fields, ctypes.sizeof(annotation), aligned=True)
    numbers: dict[Any, Any] = {int: types.int64, bool: types.int64, float: types.float64}
    return {**numbers, Byte: types.uint8, None: types.void}[annotation]


def _signature(routine: Prototype) -> Any:
    return numba_type(routine.returns)(*map(numba_type, routine.parameters))


@typeof_impl.register(Prototype)
def _typeof_routine(routine: Prototype, context: Any) -> types.Type:
    return _external(routine)


@cache
def _external(routine: Prototype) -> types.Type:
    return types.ExternalFunction(routine.symbol, _signature(routine))
