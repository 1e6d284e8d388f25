"""Kernels that call CUTEst's Fortran from compiled code.

CUTEst computes in float64. In a lower format only x and the results are rounded: an emulation.
"""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir

from mpr2nb._base.formats import FLOAT64, FORMATS, Format
from mpr2nb._native import machine_code
from mpr2nb._native.kernel import VALUE, Kernel, Kind, Objective
from mpr2nb._native.llvm import Pointer, counting, new_function, on_stack
from mpr2nb._native.operands import F64, I32, I64, POINTER, declare
from mpr2nb._native.rounding import decode, encode, rounded, storage_type

from .catalog import Parameters
from .cutest_library import failure, library
from .cutest_tools import sif_digest

# The context is an array of 64-bit words. The last three point to float64 work vectors.
_N, _ROUTINE, _MUTEX, _X, _V, _G = range(6)
_EVALUATION_FAILED = 3  # CUTEst's status for a point outside the function's domain


class CutestObjective(Objective):
    gradient = "user"  # written by hand in the SIF file

    def __init__(self, name: str, parameters: Parameters, emulated: bool = False) -> None:
        self._recipe = name, parameters
        self.library = library(name, parameters)
        self.n = len(self.library.x0)
        self.emulated = emulated
        self.formats = FORMATS if emulated else (FLOAT64,)

    def emulating(self) -> "CutestObjective":
        """The same problem with every format."""
        return CutestObjective(*self._recipe, emulated=True)

    def fingerprint(self) -> str:
        name, parameters = self._recipe
        return repr(("cutest", sif_digest(name), sorted(parameters.items())))

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        if interval:
            raise ValueError(
                "CUTEst's Fortran gives no interval bounds. Use the source 'builtin' or 's2mpj'."
            )
        code = machine_code.load(_module_text(kind, fmt))
        routine = self.library.address("cutest_uhprod_" if kind is Kind.HPROD else "cutest_uofg_")
        work = np.empty((3, self.n))
        pointers = [np.asarray(self.library.mutex), *work]
        context = np.array([self.n, routine, *(a.ctypes.data for a in pointers)], dtype=np.uint64)
        error = partial(failure, self.library.name)
        owns = code, self.library, work, context
        return Kernel(code.address("kernel"), context.ctypes.data, error, owns)

    def __reduce__(self) -> tuple[Any, ...]:
        return CutestObjective, (*self._recipe, self.emulated)


@cache
def _module_text(kind: Kind, fmt: Format) -> str:
    """One wrapper serves every problem, since n and the routine arrive in the context."""
    builder = new_function(ir.Module(), I32, [POINTER] * 5, "kernel")
    _Wrapper(builder, fmt).generate(kind)
    return str(builder.module)


class _Wrapper:
    def __init__(self, builder: ir.IRBuilder, fmt: Format) -> None:
        self.builder, self.fmt = builder, fmt
        context, *vectors, out = builder.function.args
        self.context, self.out = Pointer(builder, context, I64), Pointer(builder, out, F64)
        self.x, self.v, self.g = (Pointer(builder, v, storage_type(fmt)) for v in vectors)

    def generate(self, kind: Kind) -> None:
        # Fortran takes its arguments by address.
        status, n, flag, f = (on_stack(self.builder, element) for element in (I32, I32, I32, F64))
        n[0] = self.context[_N].to(I32)
        # For uhprod the flag says that the Hessian at x is known; for uofg, that g is wanted.
        flag[0] = kind in (Kind.GRAD, Kind.OBJ_GRAD)
        x, g = self._widened(self.x, _X), self._array(_G)
        if kind is Kind.HPROD:
            self._call(status, n, flag, x, self._widened(self.v, _V), g)
        else:
            self._call(status, n, x, f, g, flag)
        undefined = status[0].eq(_EVALUATION_FAILED)
        if kind in (Kind.OBJ, Kind.OBJ_GRAD):
            self.out[VALUE] = rounded(undefined.select(math.nan, f[0]), self.fmt).to(F64)
        if kind is not Kind.OBJ:
            with counting(self.builder, self.context[_N]) as (i, _):
                self.g[i] = encode(undefined.select(math.nan, g[i]), self.fmt)
        self.builder.ret(undefined.select(0, status[0]).value)

    def _call(self, *arguments: Pointer) -> None:
        builder, mutex = self.builder, self._array(_MUTEX).address
        signature = ir.FunctionType(ir.VoidType(), [POINTER] * len(arguments))
        routine = builder.inttoptr(self.context[_ROUTINE].value, signature.as_pointer())
        builder.call(declare(builder.module, "pthread_mutex_lock", I32, [POINTER]), [mutex])
        builder.call(routine, [argument.address for argument in arguments])
        builder.call(declare(builder.module, "pthread_mutex_unlock", I32, [POINTER]), [mutex])

    def _widened(self, values: Pointer, slot: int) -> Pointer:
        if self.fmt is FLOAT64:
            return values
        work = self._array(slot)
        with counting(self.builder, self.context[_N]) as (i, _):
            work[i] = decode(values[i], self.fmt).to(F64)
        return work

    def _array(self, slot: int) -> Pointer:
        return Pointer(self.builder, self.builder.inttoptr(self.context[slot].value, POINTER), F64)
