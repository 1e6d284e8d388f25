"""From a program to an LLVM module with one function, `kernel`, that keeps the kernel contract."""

from __future__ import annotations

import math

from llvmlite import ir

from mpr2nb._base.formats import Format
from mpr2nb._compiler.derivatives.activity import Activity
from mpr2nb._compiler.ir.elimination import in_loops
from mpr2nb._compiler.ir.program import Buffer, Program
from mpr2nb._compiler.rewrites.optimize import optimize
from mpr2nb._native.kernel import GRAD_ERROR, VALUE, VALUE_ERROR
from mpr2nb._native.llvm import Pointer, counting, new_function, on_stack
from mpr2nb._native.operands import F64, I32, I64, POINTER, Scalar
from mpr2nb._native.rounding import encode

from .arithmetic import Real, unordered_sum
from .lapack import with_lapack
from .layout import FALLBACK, OWN_G, Layout
from .pieces import leave_unoptimized
from .statements import Emitter
from .threads import run_chunks

_HUGE_ANGLE = -1  # an angle was too large for the vectorized sine and cosine
_WIDEST_VECTORS = '"prefer-vector-width"="512"'  # which llvmlite's own `add` does not know
_NEEDS_CARE = -2  # the fallback must redo the gradient


def generate(program: Program, fmt: Format, interval: bool) -> tuple[str, Layout]:
    program = optimize(in_loops(program) if interval else with_lapack(program, fmt))
    module, layout = ir.Module(), Layout(program, fmt, interval)
    builder = new_function(module, I32, [POINTER] * 5, "kernel")
    args, status = list(builder.function.args), on_stack(builder, I32)
    if layout.is_formula:
        own = Pointer(builder, args[0], POINTER)[OWN_G].value
        args[3] = builder.select(builder.icmp_unsigned("==", own, POINTER(None)), args[3], own)
    vectorize = not (layout.has_angles and layout.uses)  # a long program is not worth two versions
    status[0] = _body(module, program, layout, vectorize).call_from(builder, args)
    if layout.has_angles and vectorize:
        with builder.if_then(status[0].eq(_HUGE_ANGLE).value, likely=False):
            status[0] = _body(module, program, layout, vectorize=False).call_from(builder, args)
    if layout.has_fallback:
        with builder.if_then(status[0].eq(_NEEDS_CARE).value, likely=False):
            fallback = Pointer(builder, Pointer(builder, args[0], POINTER)[FALLBACK].value, I64)
            kernel = builder.inttoptr(fallback[0].value, builder.function.ftype.as_pointer())
            context = builder.inttoptr(fallback[1].value, POINTER)
            status[0] = Scalar(builder, builder.call(kernel, [context, *args[1:]]))
    builder.ret(status[0].value)
    for function in module.functions if layout.is_open else ():  # arithmetic sets its pace
        if function.blocks:
            set.add(function.attributes, _WIDEST_VECTORS)
    return str(module), layout


def _body(module: ir.Module, program: Program, layout: Layout, vectorize: bool) -> Emitter:
    active = Activity(program.body) if layout.interval and program.gradient else None
    emitter = Emitter(module, layout, active, vectorize)
    emitter.on_parallel = run_chunks
    if layout.is_formula:
        leave_unoptimized(emitter.builder.function)
    emitter.block(program.body, program.value)
    builder, out = emitter.builder, Pointer(emitter.builder, emitter.own, F64)

    def flag(name: str) -> Scalar:
        return emitter.flags[name][0].ne(0)

    value = None if program.value is None else emitter.value(program.value)
    doubtful, undefined = flag("gave_up") | flag("unsure"), flag("gave_up")
    if value is not None:
        out[VALUE] = flag("gave_up").select(math.nan, value.mid.to(F64))
        undefined |= ~(abs(value.mid) < math.inf)
        if layout.interval:
            out[VALUE_ERROR] = _bound(_radius(value), doubtful)
            doubtful |= out[VALUE_ERROR].eq(math.inf)  # x may be outside the domain of f
    status = emitter.flags["error"][0]
    if program.gradient:
        error = _finish_gradient(emitter, program.gradient)
        if layout.interval:
            out[GRAD_ERROR] = _bound(error, doubtful | flag("jump"))
        with builder.if_then(flag("gave_up").value, likely=False):
            emitter.output[0] = encode(Scalar.constant(builder, F64, math.nan), layout.fmt)
    if layout.has_fallback:
        emitter.look_for_nan()
        needs_care = flag("nan") & status.eq(0) & ~undefined
        status = needs_care.select(_NEEDS_CARE, status)
    builder.ret(flag("huge_angle").select(_HUGE_ANGLE, status).value)
    return emitter


def _radius(value: Real) -> Scalar:
    """NaN where the value is not finite."""
    poison = value.mid.to(F64) * 0
    return poison if value.radius is None else value.radius.to(F64) + poison


def _bound(radius: Scalar, doubtful: Scalar) -> Scalar:
    return (doubtful | radius.ne(radius)).select(math.inf, abs(radius))


def _finish_gradient(emitter: Emitter, gradient: Buffer) -> Scalar:
    """Round the gradient into the caller's array, and return a bound on the norm of its radii."""
    squares, layout = on_stack(emitter.builder, F64), emitter.layout
    squares[0] = 0
    in_place, unwatched = gradient is layout.in_place, layout.fears_nan and not layout.watched
    if unwatched or not in_place:
        with counting(emitter.builder, emitter.value(gradient.size)) as (index, _):
            element = emitter.load(gradient, index)
            if unwatched:
                emitter.watch(element.mid)
            if not in_place:
                emitter.output[index] = encode(element.mid, layout.fmt)
            if layout.interval:
                radius = _radius(element) + 2.0**-500  # so that its square cannot underflow
                if layout.radii_at:
                    emitter.output[index + layout.radii_at] = _radius(element)
                squares[0] = unordered_sum(squares[0], radius * radius)
    return squares[0].intrinsic("sqrt") * (1 + (gradient.size + 8) * 2.0**-52)
