"""Evaluations inside the compiled loop: kernels, error bounds, counters and `reach`."""

import math
import sys

from llvmlite import ir

from mpr2nb._base.counters import GRAD_FAILED_ROW, GRAD_ROW, OBJ_FAILED_ROW, OBJ_ROW
from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.kernel import GRAD_ERROR, VALUE, VALUE_ERROR
from mpr2nb._native.operands import I32, I64, POINTER
from mpr2nb._native.prototype import define, field
from mpr2nb._native.records import Array, Byte
from mpr2nb._native.routine import Routine

from .box import call_reduce, round_point
from .passes import convert, difference_pass, norm, pad
from .state import (
    BY_KERNEL,
    BY_NAN,
    EXCEPTION,
    MAX_EVAL,
    NONE,
    RUNNING,
    Call,
    F,
    G,
    Point,
    State,
)

_DOUBLE = FLOAT64.code
FINITE = sys.float_info.max  # as a bound: any finite value will do
# Multiplying by this outweighs the rounding of the few float64 operations behind any bound.
SAFE = 1.0 + 2.0**-48
_TYPICAL_ROUNDING = 0.25  # of the unit roundoff, which bounds the worst


class _IndirectCall(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        call, x, v, g, out = builder.function.args
        kind = ir.FunctionType(I32, [POINTER] * 5).as_pointer()
        kernel = builder.inttoptr(field(builder, call, Call.address, I64), kind)
        context = field(builder, call, Call.context, POINTER)
        builder.ret(builder.sext(builder.call(kernel, [context, x, v, g, out]), I64))
        return str(builder.module)


@_IndirectCall
def call_kernel(  # type: ignore[empty-body]
    call: Call, x: Array[Byte], v: Array[Byte], g: Array[Byte], out: Array[float]
) -> int:
    """Run a kernel through its address."""


@Routine
def stop(state: State, status: int, reason: int) -> bool:
    state.status = status
    state.reason = reason
    return False


@Routine
def kernel_failed(state: State, level: int, made: int) -> bool:
    state.kernel_level = level
    state.kernel_made = made
    return stop(state, EXCEPTION, BY_KERNEL)


@Routine
def is_relaxed(state: State) -> bool:
    return state.controls_errors and not state.settings.strict


@Routine
def expected_f_error(state: State, level: int, f: float) -> float:
    """The error of a value of f under the relative model, and what audits have added to it."""
    fmt, settings = state.levels[level], state.settings
    error = fmt.obj_rel_err * abs(f)
    if level < state.top:
        error = max(error, fmt.f_noise)
        if not settings.strict:
            error += fmt.unit * fmt.tiny
    return error + settings.noise_additive + settings.noise_multiplicative * abs(f)


@Routine
def expected_g_radius(state: State, level: int, g_norm: float, x_norm: float) -> float:
    fmt = state.levels[level]
    radius = fmt.grad_rel_err * g_norm * (1.0 + state.beta)
    if level < state.top:
        radius = max(radius, fmt.g_noise)
        if not state.settings.strict:
            # Underflow, and cancellation: rounding x alone would move g by about this much.
            radius += fmt.unit * fmt.tiny * math.sqrt(state.n)
            radius = max(radius, _TYPICAL_ROUNDING * fmt.unit * state.rule.curvature * x_norm)
    return radius


@Routine
def g_error(point: Point) -> float:
    """omega_g."""
    return 0.0 if point.g_radius == 0.0 else point.g_radius / point.g_norm * SAFE


@Routine
def holds(state: State, point: Point, level: int) -> bool:
    """Whether a format holds the point exactly. If it is not the point's own, see `scratch`."""
    code = state.levels[level].code
    return code == point.values.code or convert(state, point.values, state.scratch, code)


@Routine
def affordable(state: State, point: Point, level: int, cost: int) -> bool:
    """The last evaluation of the budget is kept for reporting f from top."""
    left = state.settings.max_eval - state.nfev - cost
    if left == 0 and level == state.top:
        return state.x.f_confirmed or point.tag == state.x.tag
    return left > 0


@Routine
def keep_f(state: State, point: Point, level: int) -> None:
    f = state.out[VALUE]
    if math.isfinite(point.f) and not math.isfinite(f):
        return
    if NONE < point.f_level < level and math.isfinite(point.f) and is_relaxed(state):
        state.levels[point.f_level].f_noise = 2.0 * abs(f - point.f)
    error = expected_f_error(state, level, f)
    if state.interval_f:
        settings = state.settings
        noise = settings.noise_additive + settings.noise_multiplicative * abs(f)
        error = (state.out[VALUE_ERROR] + noise) * SAFE
        # A rigorous bound predicts those of the formats below, in proportion to their roundoff.
        for lower in range(min(level + 1, state.top) if math.isfinite(error) else 0):
            ratio = state.levels[lower].unit / state.levels[level].unit
            state.levels[lower].f_noise = ratio * state.out[VALUE_ERROR]
    point.f = f
    point.f_error = error if math.isfinite(f + error) else math.inf
    point.f_level = level
    point.f_confirmed = level == state.top


@Routine
def free_norm(state: State, point: Point) -> float:
    """Of the new gradient in `spare`, from which this removes what the bounds hold."""
    if state.bounded:
        return call_reduce(state.box.reduce, state, point)
    return norm(state, state.spare)


@Routine
def take_gradient(state: State, point: Point, size: float) -> None:
    point.gradient.data, state.spare.data = state.spare.data, point.gradient.data
    point.gradient.code = state.spare.code
    point.g_norm = point.projected_norm = size
    if state.bounded:
        whole, room = point.whole_gradient, state.box.room
        whole.data, room.data, whole.code = room.data, whole.data, room.code
        point.projected_norm = state.box.projected_norm


@Routine
def keep_g(state: State, point: Point, level: int) -> None:
    fmt = state.levels[level]
    pad(state, state.spare, fmt.code)
    size = free_norm(state, point)
    known = math.isfinite(point.g_norm)
    if known and not math.isfinite(size):
        return
    if known and NONE < point.g_level < level and is_relaxed(state):
        difference_pass(state.whole, point.gradient, state.spare, point.gradient)
        state.levels[point.g_level].g_noise = min(math.sqrt(state.whole.sums[0]), FINITE)
    radius = expected_g_radius(state, level, size, point.norm)
    if state.interval_g:
        radius = state.out[GRAD_ERROR]
        for lower in range(level + 1 if math.isfinite(radius) else 0):
            state.levels[lower].g_noise = state.levels[lower].unit / fmt.unit * radius
    elif state.estimates_g:
        radius += state.out[GRAD_ERROR]
    take_gradient(state, point, size)
    point.stiffness = 0.0
    point.g_radius = radius if math.isfinite(size + radius) else math.inf
    point.g_level = level
    point.g_confirmed = level == state.top
    if point.tag == state.x.tag:
        state.stale = True
        state.rule.fresh = False


@Routine
def write_gradient(state: State, level: int, error: float) -> None:
    """Take a hook's own gradient at x from `scratch`."""
    x = state.x
    pad(state, state.scratch, _DOUBLE)
    convert(state, state.scratch, state.spare, state.levels[level].code)
    take_gradient(state, x, free_norm(state, x))
    x.g_radius = error * x.g_norm
    x.g_level = level
    x.g_confirmed = state.rule.fresh = False
    state.stale = True


@Routine
def evaluate(state: State, point: Point, level: int, wanted: int) -> bool:
    """Evaluate F or G. Does nothing if the run has ended or the format cannot hold the point.

    A value that is not finite never replaces one that is.
    """
    if state.status != RUNNING or not holds(state, point, level):
        return False
    fmt = state.levels[level]
    made = F | G if state.fused else wanted
    cost = (made & F) + (state.gradient_cost if made & G else 0)
    if cost and not affordable(state, point, level, cost):
        return stop(state, MAX_EVAL, 0)
    state.nfev += cost
    state.counts[OBJ_ROW + fmt.code] += cost
    if made & G:
        state.counts[GRAD_ROW + fmt.code] += 1
    call = fmt.both if state.fused else fmt.obj if made == F else fmt.grad
    values = point.values if fmt.code == point.values.code else state.scratch
    state.kernel_code = call_kernel(call, values.data, values.data, state.spare.data, state.out)
    if state.kernel_code:
        return kernel_failed(state, level, made)
    if made & F and (wanted == F or level >= point.f_level):
        keep_f(state, point, level)
    if made & G and (wanted == G or level >= point.g_level):
        keep_g(state, point, level)
    undefined = math.isnan(point.f if wanted == F else point.g_norm)
    if undefined and level == state.top and state.settings.stop_on_nan:
        return stop(state, EXCEPTION, BY_NAN)
    return True


@Routine
def reach(state: State, point: Point, first: int, wanted: int, bound: float) -> bool:
    """Evaluate from a level upwards until the error is within the bound; say whether it is."""
    thrown = NONE
    for level in range(first, state.top + 1):
        if evaluate(state, point, level, wanted):
            if thrown != NONE:
                discard(state, thrown, wanted)
            if (point.f_error if wanted == F else g_error(point)) <= bound:
                return True
            thrown = level
    return False


@Routine
def discard(state: State, level: int, wanted: int) -> None:
    """Count an evaluation as failed."""
    code = state.levels[level].code
    if state.fused or wanted == F:
        state.counts[OBJ_FAILED_ROW + code] += 1
    if state.fused or wanted == G:
        state.counts[GRAD_FAILED_ROW + code] += 1


@Routine
def forget(point: Point) -> None:
    """The point has moved."""
    point.f = point.g_norm = point.projected_norm = math.nan
    point.f_error = point.g_radius = math.inf
    point.stiffness = 0.0
    point.f_level = point.g_level = NONE
    point.f_confirmed = point.g_confirmed = False


@Routine
def probe(state: State, wanted: int) -> None:
    """Evaluate F, G or both at top, at the float64 numbers in `scratch`. NaN there is no fault."""
    point, stop_on_nan = state.probe, state.settings.stop_on_nan
    pad(state, state.scratch, _DOUBLE)
    round_point(state, state.scratch, point.values, state.limit)
    point.level = state.limit
    forget(point)
    state.settings.stop_on_nan = False
    if wanted & F:
        evaluate(state, point, state.top, F)
    if wanted & G and not point.g_confirmed:
        evaluate(state, point, state.top, G)
    state.settings.stop_on_nan = stop_on_nan
