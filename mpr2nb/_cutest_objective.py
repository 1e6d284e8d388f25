"""Kernels that call CUTEst's Fortran from compiled code.

CUTEst computes in float64. In a lower format only x and the results are rounded: an emulation.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir

from . import _native
from ._catalog import Parameters
from ._cutest_library import failure, library
from ._cutest_tools import sif_digest
from ._formats import FLOAT64, FORMATS, Format
from ._kernel import VALUE, Kernel, Kind, Objective
from ._rounding import decode, encode, rounded, storage_type
from ._scalar import F64, I32, I64, POINTER, Scalar, declare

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
        code = _native.load(_module_text(kind, fmt))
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
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(I32, [POINTER] * 5), "kernel")
    _Wrapper(function, fmt).generate(kind)
    return str(module)


class _Wrapper:
    def __init__(self, function: ir.Function, fmt: Format) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.context, self.x, self.v, self.g, self.out = function.args
        self.fmt = fmt
        self.n = self._load(self.context, I64, I64(_N))

    def generate(self, kind: Kind) -> None:
        status, f = self._variable(I32(0)), self._variable(F64(0))
        n = self._variable(self.n.to(I32).value)
        # For hprod the flag says that the Hessian at x is known; for ofg, that g is wanted.
        flag = self._variable(I32(int(kind in (Kind.GRAD, Kind.OBJ_GRAD))))
        x, g = self._widened(self.x, _X), self._pointer(_G)
        if kind is Kind.HPROD:
            self._call([status, n, flag, x, self._widened(self.v, _V), g])
        else:
            self._call([status, n, x, f, g, flag])
        code = self._load(status, I32, I64(0))
        undefined = code.eq(_EVALUATION_FAILED)

        def result(values: ir.Value, index: ir.Value) -> Scalar:
            return undefined.select(math.nan, self._load(values, F64, index))

        if kind in (Kind.OBJ, Kind.OBJ_GRAD):
            self._store(rounded(result(f, I64(0)), self.fmt).to(F64), self.out, I64(VALUE))
        if kind is not Kind.OBJ:
            self._fill(self.g, lambda i: encode(result(g, i), self.fmt))
        self.builder.ret(undefined.select(0, code).value)

    def _call(self, arguments: list[ir.Value]) -> None:
        builder, mutex = self.builder, self._pointer(_MUTEX)
        signature = ir.FunctionType(ir.VoidType(), [POINTER] * len(arguments))
        word = self._load(self.context, I64, I64(_ROUTINE))
        routine = builder.inttoptr(word.value, signature.as_pointer())
        builder.call(declare(builder.module, "pthread_mutex_lock", I32, [POINTER]), [mutex])
        builder.call(routine, arguments)
        builder.call(declare(builder.module, "pthread_mutex_unlock", I32, [POINTER]), [mutex])

    def _widened(self, values: ir.Value, slot: int) -> ir.Value:
        if self.fmt is FLOAT64:
            return values
        work, stored = self._pointer(slot), storage_type(self.fmt)
        self._fill(work, lambda i: decode(self._load(values, stored, i), self.fmt).to(F64))
        return work

    def _fill(self, target: ir.Value, item: Callable[[ir.Value], Scalar]) -> None:
        """target[i] = item(i) for all i. n is at least 1."""
        builder = self.builder
        before, loop = builder.block, builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        index = builder.phi(I64)
        self._store(item(index), target, index)
        following = Scalar(builder, index) + 1
        index.add_incoming(I64(0), before)
        index.add_incoming(following.value, loop)
        after = builder.append_basic_block()
        builder.cbranch((following < self.n).value, loop, after)
        builder.position_at_end(after)

    def _variable(self, initial: ir.Value) -> ir.Value:
        """Fortran takes its arguments by address."""
        address = self.builder.alloca(initial.type)
        self.builder.store(initial, address)
        return address

    def _pointer(self, slot: int) -> ir.Value:
        return self.builder.inttoptr(self._load(self.context, I64, I64(slot)).value, POINTER)

    def _load(self, array: ir.Value, kind: ir.Type, index: ir.Value) -> Scalar:
        address = self.builder.gep(array, [index], source_etype=kind)
        return Scalar(self.builder, self.builder.load(address, typ=kind))

    def _store(self, value: Scalar, array: ir.Value, index: ir.Value) -> None:
        self.builder.store(value.value, self.builder.gep(array, [index], source_etype=value.type))
