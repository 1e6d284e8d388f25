"""Calls of SciPy's BLAS and LAPACK from generated code.

The code names a symbol and holds no address, so what was cached links again in a new process.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import llvmlite.binding as llvm
from llvmlite import ir

from .external import capsule_name, capsule_pointer
from .llvm import Pointer, counting, on_stack
from .operands import I32, I64, POINTER, Scalar, declare


@cache
def _symbol(routine: str) -> str:
    from scipy.linalg import cython_blas, cython_lapack  # type: ignore[attr-defined]

    capsule = cython_blas.__pyx_capi__.get(routine) or cython_lapack.__pyx_capi__[routine]
    signature = capsule_name(capsule)
    if b"int *" not in signature:
        raise NotImplementedError(f"SciPy's {routine} does not take 32-bit integers")
    llvm.add_symbol(symbol := f"mpr2nb_{routine}", capsule_pointer(capsule, signature))
    return symbol


def call_fortran(builder: ir.IRBuilder, routine: str, args: Sequence[Scalar | ir.Value]) -> None:
    """Arrays come as addresses. A number is passed by reference, and an integer in 32 bits."""
    addresses = []
    for arg in args:
        if isinstance(arg, Scalar):
            value = arg.to(I32) if arg.type == I64 else arg
            cell = on_stack(builder, value.type)
            cell[0] = value
            arg = cell.address
        addresses.append(arg)
    function = declare(builder.module, _symbol(routine), ir.VoidType(), [POINTER] * len(args))
    builder.call(function, addresses)


def widen(builder: ir.IRBuilder, address: ir.Value, count: Scalar) -> None:
    """Turn the integers that a routine left into ours. From the last, so that none is lost."""
    narrow, wide = Pointer(builder, address, I32), Pointer(builder, address, I64)
    with counting(builder, count, {"unroll.disable": None}) as (done, _):
        wide[count - 1 - done] = narrow[count - 1 - done].to(I64)
