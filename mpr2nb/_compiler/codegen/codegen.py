"""From a program to an LLVM module with one function, `kernel`, that keeps the kernel contract."""

from __future__ import annotations

import math

from llvmlite import ir

from mpr2nb._base.formats import Format
from mpr2nb._compiler.derivatives.activity import Activity
from mpr2nb._compiler.ir.program import Buffer, Program
from mpr2nb._compiler.rewrites.optimize import optimize
from mpr2nb._native.kernel import GRAD_ERROR, VALUE, VALUE_ERROR
from mpr2nb._native.llvm import Pointer, counting, new_function, on_stack
from mpr2nb._native.operands import F64, I32, POINTER, Scalar
from mpr2nb._native.rounding import encode

from .arithmetic import Real, unordered_sum
from .layout import Layout
from .statements import Emitter
from .threads import run_chunks

_RETRY = -1  # an angle was too large for the vectorized sine and cosine


def generate(program: Program, fmt: Format, interval: bool) -> tuple[str, Layout]:
    program = optimize(program)
    module, layout = ir.Module(), Layout(program, fmt, interval)
    builder = new_function(module, I32, [POINTER] * 5, "kernel")
    args = list(builder.function.args)
    status = _body(module, program, layout, vectorize=True).call_from(builder, args)
    if layout.has_angles:
        with builder.if_then(status.eq(_RETRY).value, likely=False):
            slow = _body(module, program, layout, vectorize=False)
            builder.ret(slow.call_from(builder, args).value)
    builder.ret(status.value)
    return str(module), layout


def _body(module: ir.Module, program: Program, layout: Layout, vectorize: bool) -> Emitter:
    active = Activity(program.body) if layout.interval and program.gradient else None
    emitter = Emitter(module, layout, active, vectorize)
    emitter.on_parallel = run_chunks
    emitter.block(program.body)
    builder, out = emitter.builder, Pointer(emitter.builder, emitter.own, F64)
    value = None if program.value is None else emitter.value(program.value)
    gave_up = emitter.flags["gave_up"][0].ne(0)
    doubtful = gave_up | emitter.flags["unsure"][0].ne(0)
    if value is not None:
        out[VALUE] = gave_up.select(math.nan, value.mid.to(F64))
        if layout.interval:
            out[VALUE_ERROR] = _bound(_radius(value), doubtful)
    if program.gradient:
        error = _finish_gradient(emitter, program.gradient)
        if layout.interval:
            out[GRAD_ERROR] = _bound(error, doubtful)
        with builder.if_then(gave_up.value, likely=False):
            emitter.output[0] = encode(Scalar.constant(builder, F64, math.nan), layout.fmt)
    huge_angle = emitter.flags["huge_angle"][0].ne(0)
    builder.ret(huge_angle.select(_RETRY, emitter.flags["error"][0]).value)
    return emitter


def _radius(value: Real) -> Scalar:
    """NaN where the value is not finite."""
    poison = value.mid.to(F64) * 0
    return poison if value.radius is None else value.radius.to(F64) + poison


def _bound(radius: Scalar, doubtful: Scalar) -> Scalar:
    return (doubtful | radius.ne(radius)).select(math.inf, abs(radius))


def _finish_gradient(emitter: Emitter, gradient: Buffer) -> Scalar:
    """Round the gradient into the caller's array, and return a bound on the norm of its radii."""
    squares = on_stack(emitter.builder, F64)
    squares[0] = 0
    if gradient is not emitter.layout.in_place:
        with counting(emitter.builder, emitter.value(gradient.size)) as (index, _):
            element = emitter.load(gradient, index)
            emitter.output[index] = encode(element.mid, emitter.layout.fmt)
            if emitter.layout.interval:
                radius = _radius(element) + 2.0**-500  # so that its square cannot underflow
                squares[0] = unordered_sum(squares[0], radius * radius)
    return squares[0].intrinsic("sqrt") * (1 + (gradient.size + 8) * 2.0**-52)
