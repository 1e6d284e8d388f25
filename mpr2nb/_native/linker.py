"""Records and routines as Numba sees them, and their linking into one module.

Numba optimizes a function again inside each of its callers. Calling routines by symbol instead
keeps compile time proportional to the code, and LLVM inlines them once, after linking.
"""

import ctypes
import operator
from collections.abc import Iterable
from functools import cache
from typing import Any, get_args, get_origin

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import CPUDispatcher
from numba.extending import lower_builtin, models, register_model, typeof_impl

from .operands import I32, POINTER
from .prototype import Prototype, define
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


def link(routines: Iterable[Prototype]) -> str:
    """One LLVM module with a C function for each routine."""
    for routine in routines:
        # Numba insists on loading what it compiles, though these copies never run.
        llvm.add_symbol(routine.symbol, 1)
    context = llvm.create_context()
    whole = llvm.parse_assembly("", context)
    for routine in routines:
        text = routine.llvm_text()
        for part in [text] if text else _compile(routine):
            whole.link_in(llvm.parse_assembly(part, context))
    for function in whole.functions:
        if not function.is_declaration and not function.name.startswith("mpr2nb_"):
            function.linkage = "internal"
    return str(whole)


def _compile(routine: Prototype) -> tuple[str, str]:
    signature = _signature(routine)
    # Without Numba's run time, a routine that allocated memory would not compile.
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options |= {"nopython": True, "error_model": "numpy", "no_rewrites": True}
    # Unlike njit, this works under NUMBA_DISABLE_JIT.
    compiled: Any = CPUDispatcher(routine.function, targetoptions=options)
    compiled.compile(signature)
    name = compiled.overloads[signature.args].fndesc.mangled_name
    return compiled.inspect_llvm(signature.args), _c_wrapper(routine, name)


def _c_wrapper(routine: Prototype, name: str) -> str:
    """Numba's convention returns a status, and takes places for the result and an exception."""
    builder = define(routine)
    outer = builder.function
    inner = ir.FunctionType(I32, [POINTER, POINTER, *outer.ftype.args])
    kind = outer.ftype.return_type
    result = builder.alloca(POINTER if routine.returns is None else kind)
    callee = ir.Function(builder.module, inner, name)
    builder.call(callee, [result, builder.alloca(POINTER), *outer.args])
    if routine.returns is None:
        builder.ret_void()
    else:
        builder.ret(builder.load(result))
    return str(builder.module)
