"""When Newton's rule asks the judge whether the run is over, and what it does with the answer.

These tests use all that the run remembers. They may refuse a success, but never grant one.
"""

import math

from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.confirmation import confirm
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.evaluation import probe, stop
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import (
    BY_CRAWL,
    BY_DRIFT,
    BY_KINK,
    BY_NOISE,
    BY_PLATEAU,
    BY_SLOW_PROGRESS,
    BY_UNSOLVED,
    BY_WALL,
    FIRST_ORDER,
    NOT_DESC,
    RUNNING,
    SMALL_STEP,
    STALLED,
    UNBOUNDED,
    F,
    State,
)
from mpr2nb._solvers.judge.minimum_test import decide, f_noise, rounded_away
from mpr2nb._solvers.judge.records import ENDLESS, LOWER, MINIMUM, NEEDS_DIGITS, NEEDS_HESSIAN
from mpr2nb._solvers.linear.interface import CUT_BY_RADIUS, refine

from .decisions import ANSWERS, CONVERGED, OVERDUE, PLUNGED, STUCK, TO_ZERO, note
from .gauss_newton import choose_matrix, is_unresolved, use_jacobian
from .heuristics import LEAST_STEPS, MAX_TRIALS, NEARLY, SLOW, SPARE_JUMPS
from .newton import solve_model
from .newton_records import Newton

LIBRARY = "newton"


@Routine
def hidden_gain(state: State, newton: Newton) -> float:
    """The decrease that the errors of f, x and g would hide."""
    by_gradient = newton.gradient_noise + newton.curvature.noise_share * abs(state.x.f)
    return rounded_away(state, newton.noise, newton.x_energy) + by_gradient


@Routine
def step_is_negligible(state: State, newton: Newton) -> bool:
    """For every variable: beside its own value, or it is vanishing beside what it has been."""
    x, d = as_doubles(state, state.x.values, newton.x_room), doubles(state.direction)
    unit, moving, sizes = state.levels[state.limit].unit, 0, newton.sizes
    # Where f falls towards a singular zero, rounding in H ends the progress before f vanishes.
    singular = is_unresolved(newton) and NEARLY * newton.gain > abs(state.x.f)
    share = max(newton.judge.step_share, min(newton.heuristics.negligible * unit, math.sqrt(unit)))
    for i in range(state.n):
        vanishing = max(abs(x[i]), abs(d[i])) <= unit * sizes[i] and abs(x[i] - d[i]) <= abs(x[i])
        moving += not (abs(d[i]) <= share * (sizes[i] if singular else abs(x[i])) or vanishing)
    return moving == 0


@Routine
def has_converged(state: State, newton: Newton) -> bool:
    if newton.ending == CUT_BY_RADIUS or newton.gain == math.inf:
        return False
    if newton.gain < newton.judge.gain_share * abs(state.x.f):
        return True
    if newton.gain > hidden_gain(state, newton):
        return newton.negligible >= 2
    ratio = newton.gain / newton.last_gain
    # What is left of a fit that converges fast is then under a millionth of a standard error.
    is_fast_fit = newton.curvature.has_jacobian and ratio < newton.heuristics.settled
    is_blind = newton.gain <= f_noise(state, newton.noise)
    if newton.negligible or (is_blind and (newton.is_dear or is_fast_fit)):
        return True
    # Gradients still lead the way where f is blind, for as long as their steps converge.
    return not (state.accepted and ratio < SLOW)


@Routine
def confirm_here(state: State) -> bool:
    """False also if x was outside the domain, and the run has begun again elsewhere."""
    had_gone_back = state.progress.stays_at_top
    return confirm(state) and state.progress.stays_at_top == had_gone_back


@Routine
def jump(state: State, newton: Newton, fall: float) -> None:
    """Make `state.probe` the next candidate."""
    x = as_doubles(state, state.x.values, newton.x_room)
    there, d = as_doubles(state, state.probe.values, newton.g_room), doubles(state.direction)
    for i in range(state.n):
        d[i] = x[i] - there[i]
    newton.jump, state.next_level, state.rule.least_level = fall, state.limit, state.top
    state.rule.fresh = False


@Routine
def jump_to_zero(state: State, newton: Newton, shrunk: float) -> bool:
    """With the variables that have shrunk by that factor, or with all if that makes f 0."""
    x, point = as_doubles(state, state.x.values, newton.x_room), doubles(state.scratch)
    for i in range(state.n):
        point[i] = 0.0 if shrunk * abs(x[i]) < newton.sizes[i] else x[i]
    probe(state, F)
    fall, size = state.x.f - state.probe.f, abs(state.x.f)
    left = min(newton.gain, size) if NEARLY * newton.gain > size else size
    if left * (1.0 - SLOW) < fall < math.inf and (shrunk or not state.probe.f):
        jump(state, newton, fall)
    return newton.jump != 0.0


@Routine
def try_zero(state: State, newton: Newton) -> bool:
    """No point beside a minimum at 0 is one, however small, so that steps alone would never end."""
    vanished = newton.heuristics.vanished
    left = min(newton.x_energy / newton.size_energy, math.sqrt(abs(state.x.f / state.progress.f0)))
    if not left < vanished * newton.zero_tried:
        return False
    newton.zero_tried = left
    if not confirm_here(state):
        return False
    note(state, newton.trace, TO_ZERO)
    return jump_to_zero(state, newton, 0.0) or jump_to_zero(state, newton, vanished**-0.25)


@Routine
def obey(state: State, newton: Newton, answer: int, status: int, reason: int) -> None:
    """End the run, or go on from the judge's point. The status is the rule's, if it was stuck."""
    judge, by_user = newton.judge, status == STALLED and reason & (BY_SLOW_PROGRESS | BY_NOISE)
    has_jumps = newton.jumps < SPARE_JUMPS + min(state.n, SPARE_JUMPS)
    # A plunge may end only because x has grown until f is all noise.
    depth = max(abs(state.progress.f0), 1.0 / state.levels[state.top].unit)
    if answer == ENDLESS or (answer == MINIMUM and judge.noise > -state.x.f > depth):
        stop(state, UNBOUNDED, 0)
    elif answer == MINIMUM:
        stop(state, FIRST_ORDER, 0)
    elif by_user and (reason == BY_SLOW_PROGRESS or answer != LOWER):
        stop(state, status, reason)
    elif answer == LOWER and status and newton.doubts_gradient and judge.is_uphill:
        stop(state, NOT_DESC, 0)
    elif answer == LOWER and has_jumps:
        jump(state, newton, judge.fall)
        # Steps can creep along a wall for ever, so there the jumps are soon used up.
        wait = max(state.nit, newton.heuristics.first_look)
        wait = LEAST_STEPS if judge.reason == BY_WALL else wait
        newton.next_look = state.nit + wait if newton.next_look < math.inf else math.inf
        newton.jumps, judge.gain_share, judge.step_share = newton.jumps + 1, 0.0, 0.0
    elif judge.reason & (BY_DRIFT | BY_PLATEAU | BY_CRAWL | BY_UNSOLVED):
        stop(state, STALLED, judge.reason)
    else:
        is_kept = status == NOT_DESC and judge.reason == BY_KINK
        stop(state, status if is_kept else SMALL_STEP, judge.reason)


@Routine
def consult(state: State, newton: Newton, status: int, reason: int) -> bool:
    """False if the judge wants another matrix first."""
    curvature = newton.curvature
    answer = decide(state, newton.judge, curvature)
    newton.current = newton.weighed = newton.serves = False  # it has used the weights
    if state.status != RUNNING:
        return True
    note(state, newton.trace, ANSWERS + answer)
    if answer != NEEDS_DIGITS and answer != NEEDS_HESSIAN:
        obey(state, newton, answer, status, reason)
        return True
    if not curvature.gauss_newton:
        refine(state, curvature)
    elif answer == NEEDS_HESSIAN or not (refine(state, curvature) or use_jacobian(state, newton)):
        choose_matrix(state, newton, False)
    return False


@Routine
def is_due(state: State, newton: Newton, stuck: bool) -> bool:
    """Whether to ask the judge."""
    plunged = state.x.f < state.progress.f_floor
    converged = has_converged(state, newton)
    if not (stuck or plunged or converged or state.nit >= newton.next_look):
        return False
    why = STUCK if stuck else CONVERGED if converged else PLUNGED if plunged else OVERDUE
    note(state, newton.trace, why)
    return True


@Routine
def examine(state: State, newton: Newton) -> None:
    status, reason = state.status, state.reason
    stuck, state.status, counted = status != RUNNING, RUNNING, newton.current
    if stuck and not newton.noise_known and state.nit:
        if not confirm_here(state):
            return
        newton.noise_known = True
        call(newton.measure_noise, state)
    if newton.held and (stuck or newton.gain <= NEARLY * hidden_gain(state, newton)):
        state.rule.fresh = False
    # Each round has a better gradient, solve or matrix. Should they run out, the steps go on.
    for _ in range(MAX_TRIALS):
        if not solve_model(state, newton):
            return
        nearly = newton.gain <= NEARLY * hidden_gain(state, newton)
        if nearly and not state.x.g_confirmed:
            if not confirm_here(state):
                return
            continue
        if not counted:
            counted = True
            is_short = state.x.g_confirmed and step_is_negligible(state, newton)
            newton.negligible = newton.negligible + 1 if is_short else 0
        if try_zero(state, newton) or not is_due(state, newton, stuck) or not confirm_here(state):
            return
        if not state.rule.fresh:
            continue
        if consult(state, newton, status, reason):
            if state.x.f < state.progress.f_floor:  # only as far again calls for another look
                state.progress.f_floor = state.x.f / state.levels[state.top].unit
            return
        if stuck and status != STALLED:  # a better matrix may find a way on
            newton.radius, stuck, status = 0.0, False, RUNNING
