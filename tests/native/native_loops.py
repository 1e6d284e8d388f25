"""Run generated scalar code over arrays, and run tests again for a CPU with no extensions."""

import ctypes
import os
import subprocess
import sys

import numpy as np
from llvmlite import ir

from mpr2nb._native import machine_code as _native
from mpr2nb._native.operands import F32, F64, I16, I64, POINTER, Scalar

TYPES = {np.dtype(np.float32): F32, np.dtype(np.float64): F64, np.dtype(np.uint16): I16}
HAS_AVX2 = "+avx2" in _native.cpu()[1].split(",")


def loop_text(formula, *dtypes):
    """An LLVM module whose `loop(n, out, *arrays)` sets out[i] = formula(*elements), for n > 0."""
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [I64] + [POINTER] * (1 + len(dtypes)))
    function = ir.Function(module, signature, "loop")
    count, out, *arrays = function.args
    out.add_attribute("noalias")
    entry, body, end = (function.append_basic_block() for _ in range(3))
    ir.IRBuilder(entry).branch(body)
    builder = ir.IRBuilder(body)
    index = builder.phi(I64)
    kinds = [TYPES[np.dtype(dtype)] for dtype in dtypes]
    elements = [
        Scalar(builder, builder.load(builder.gep(array, [index], source_etype=kind), typ=kind))
        for array, kind in zip(arrays, kinds, strict=True)
    ]
    result = formula(*elements)
    builder.store(result.value, builder.gep(out, [index], source_etype=result.type))
    following = builder.add(index, I64(1))
    index.add_incoming(I64(0), entry)
    index.add_incoming(following, body)
    builder.cbranch(builder.icmp_signed("<", following, count), body, end)
    ir.IRBuilder(end).ret_void()
    return str(module)


def call(library, out, *arrays):
    """Fill `out` with a loaded `loop_text` module."""
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * (1 + len(arrays)))
    signature(library.address("loop"))(out.size, *(array.ctypes.data for array in (out, *arrays)))
    return out


def apply(formula, *arrays, dtype=None):
    """The formula at every element of contiguous arrays."""
    library = _native.load(loop_text(formula, *(array.dtype for array in arrays)))
    return call(library, np.empty_like(arrays[0], dtype=dtype), *arrays)


def assembly(formula, *dtypes):
    return _native.assembly(loop_text(formula, *dtypes))


def assert_identical(found, expected):
    """Equal with the sign of zero, or both NaN."""
    with np.errstate(invalid="ignore"):
        found, expected = found.astype(np.float64), expected.astype(np.float64)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.signbit(found[found == 0]), np.signbit(expected[found == 0]))


def assert_passes_on_generic_cpu(path, selection):
    """Run the selected tests of a file without FMA, AVX or float16 instructions."""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", path, "-k"]
    command.append(f"({selection}) and not generic_cpu")
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, timeout=600)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
