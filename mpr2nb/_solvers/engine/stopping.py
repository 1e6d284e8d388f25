"""How every solver's run begins, and the tests that end it."""

import math

from mpr2nb._base.counters import COUNTS
from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import Vector
from mpr2nb._native.routine import Routine

from .box import call_retreat, call_runs_off, round_point
from .confirmation import confirm, evaluate_at_top, go_back, keep_refuge
from .evaluation import SAFE, forget, is_relaxed, stop
from .passes import convert, norm, pad
from .rule import ask
from .safeguards import safeguard
from .state import (
    ACCEPTABLE,
    BY_NOISE,
    BY_SLOW_PROGRESS,
    BY_START,
    EXCEPTION,
    FIRST_ORDER,
    LIMITS,
    MAX_EVAL,
    MAX_ITER,
    OUTSIDE,
    RUNNING,
    SMALL_RESIDUAL,
    STALLED,
    STUCK,
    SUCCESSES,
    UNBOUNDED,
    UNEVALUABLE,
    USER,
    State,
)

_DOUBLE = FLOAT64.code
_REJECTIONS_BEFORE_AUDIT = 3  # in a row; fewer are usual while sigma finds its level
_IDLE_STEPS_BEFORE_AUDIT = 10  # doubled after each, so that audits stay a small share


@Routine
def reset_counts(state: State) -> None:
    """Begin a run, as opposed to a restart within one."""
    state.nit = state.nfev = 0
    state.tolerance = math.nan
    for index in range(COUNTS):
        state.counts[index] = 0


@Routine
def load_start(state: State) -> None:
    """Take x from the float64 numbers in `scratch`, and forget all that came before."""
    x = state.x
    pad(state, state.scratch, _DOUBLE)
    round_point(state, state.scratch, x.values, state.limit)
    x.level = state.limit
    x.norm = norm(state, x.values)
    forget(x)
    forget(state.c)
    for level in range(state.top + 1):
        state.levels[level].f_noise = state.levels[level].g_noise = 0.0
    state.next_level = state.step_level = state.kernel_code = 0
    state.rule.curvature = state.step_norm = state.decrease = 0.0
    state.sigma = state.rho = state.mu = state.phi = math.nan
    state.progress.retries, state.progress.stays_at_top = 0, False
    state.moves += 1
    state.alpha = state.linear_share = 1.0
    state.bonus = 0.0
    state.rule.least_level, state.rule.leaps = 0, False
    state.along_gradient = True
    state.accepted = state.judged = state.box.stopped = state.box.wary = False
    state.hook = OUTSIDE
    state.initializing = True
    stop(state, RUNNING, 0)


@Routine
def export(state: State, vector: Vector) -> None:
    """Put a vector's float64 values in `scratch`."""
    convert(state, vector, state.scratch, _DOUBLE)


@Routine
def usual_tolerance(state: State) -> float:
    return state.settings.atol + state.settings.rtol * state.progress.g0_norm


@Routine
def gradient_bound(state: State) -> float:
    """An upper bound on the true gradient's norm, as good as the bound on its error."""
    return (state.x.projected_norm * (1.0 + state.beta) + state.x.g_radius) * SAFE


@Routine
def begin(state: State, evaluated: bool) -> None:
    """Set out from x, now that f and g are known there."""
    x, progress = state.x, state.progress
    state.initializing = False
    keep_refuge(state, x)
    if state.status == RUNNING and not evaluated:
        state.status = EXCEPTION
    if state.status == RUNNING and not (math.isfinite(x.f) and math.isfinite(x.g_norm)):
        state.initializing = state.bounded and call_retreat(state.box.retreat, state)
        if not state.initializing:
            stop(state, EXCEPTION, BY_START)
    if state.status != RUNNING or state.initializing:
        return
    if math.isnan(state.tolerance):
        progress.f0 = x.f
        progress.g0_norm = x.projected_norm
        state.tolerance = min(usual_tolerance(state), state.settings.tolerance_cap)
        state.tolerance = 0.0 if state.seeks_minimum else state.tolerance
        progress.f_floor = min(-1.0, x.f) / (2.0 * state.levels[state.top].unit)
    chosen = state.sigma  # by a hook
    ask(state, state.rule.begin)
    if not math.isnan(chosen):
        state.sigma = chosen
    progress.good_sigma = state.sigma
    progress.best_f = progress.best_f_at_top = state.recent_f[0] = x.f
    progress.best_g_norm = x.g_norm
    progress.rejections = progress.idle = progress.accepted = progress.slow = 0
    progress.tolerated = _REJECTIONS_BEFORE_AUDIT
    progress.patience = _IDLE_STEPS_BEFORE_AUDIT
    check_limits(state)


@Routine
def reached(state: State) -> int:
    """The status that x has earned, going by the values in hand."""
    x, settings, f0 = state.x, state.settings, state.progress.f0
    small = (gradient_bound(state) if x.g_confirmed else x.projected_norm) <= state.tolerance
    if small and not state.seeks_minimum:
        return FIRST_ORDER
    if x.f <= settings.f_target or x.f <= settings.f_target_rel * f0:
        return SMALL_RESIDUAL
    # In other units a minimum may be that low, so a run that seeks one leaves it to the judge.
    if x.f < state.progress.f_floor and not state.seeks_minimum:
        is_open = not state.bounded or call_runs_off(state.box.runs_off, state)
        return UNBOUNDED if is_open else RUNNING
    return RUNNING


@Routine
def check_progress(state: State) -> None:
    """Compare f with its value `slow_history` accepted steps ago."""
    settings, progress, f = state.settings, state.progress, state.x.f
    progress.accepted += 1
    place = progress.accepted % settings.slow_history
    earlier = state.recent_f[place]
    state.recent_f[place] = f
    if progress.accepted < settings.slow_history:
        return
    slow = earlier - f < settings.slow_threshold * settings.slow_history * abs(earlier)
    progress.slow = progress.slow + 1 if slow else 0
    noise = settings.noise_additive + settings.noise_multiplicative * abs(f)
    if progress.slow >= settings.slow_count:
        stop(state, STALLED, BY_SLOW_PROGRESS)
    elif noise > 0.0 and earlier - f <= noise:
        stop(state, STALLED, BY_NOISE)


@Routine
def check_limits(state: State) -> None:
    # A low format can underflow or cancel to zero, so only top may declare the end.
    if state.status == RUNNING and reached(state) != RUNNING and confirm(state):
        state.status = reached(state)
    if state.status == RUNNING and state.accepted:
        check_progress(state)
    if state.seeks_minimum and not state.status & ~STUCK:
        ask(state, state.rule.examine)
    if state.status == RUNNING and state.nit >= state.settings.max_iter:
        state.status = MAX_ITER
    if state.status == RUNNING and state.nfev >= state.settings.max_eval:
        state.status = MAX_EVAL


@Routine
def conclude(state: State, completed: bool) -> None:
    """End an iteration."""
    state.nit += 1
    if state.status == RUNNING and not completed:
        state.status = EXCEPTION
    if is_relaxed(state):
        safeguard(state)
    if state.status == RUNNING or (state.seeks_minimum and state.status & STUCK):
        check_limits(state)


@Routine
def finish(state: State) -> None:
    """Report from top. Convergence found there outranks a limit or a failure to move.

    A point outside f's domain is never reported, and by a failure none that is above the start.
    """
    status, reason = state.status, state.reason
    if status == EXCEPTION and reason & UNEVALUABLE:
        return
    state.status = RUNNING
    confirmed, failed = evaluate_at_top(state), not status & (SUCCESSES | USER)
    if state.status == EXCEPTION:
        return
    is_worse = failed and state.x.f > state.progress.f0 and state.x.f > state.refuge.f
    if is_worse or not (confirmed or (state.status == MAX_EVAL and state.x.f_confirmed)):
        confirmed = go_back(state)
        if state.status == EXCEPTION:
            return
    stop(state, status, reason)
    if confirmed and status & (STUCK | LIMITS):
        if reached(state) != RUNNING:
            state.status = reached(state)
        elif status & STUCK and not state.seeks_minimum:
            state.progress.stuck = status
            state.status = ACCEPTABLE if gradient_bound(state) <= usual_tolerance(state) else status
