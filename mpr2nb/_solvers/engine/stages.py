"""The stages of an iteration that no hook replaces."""

import math

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT64
from mpr2nb._native.routine import Routine

from .box import call_place, round_point
from .confirmation import note_departure
from .evaluation import SAFE, forget, holds, is_relaxed, stop
from .passes import candidate_pass, difference_pass, step_pass
from .rule import ask
from .safeguards import judged_decrease
from .state import MAX_HALVINGS, NEG_PRED, RUNNING, SMALL_STEP, State

_BFLOAT16, _FLOAT16, _DOUBLE = BFLOAT16.code, FLOAT16.code, FLOAT64.code
_UNIT = FLOAT64.unit_roundoff


@Routine
def compute_step(state: State) -> bool:
    """Choose the step's direction and format. Its entries are computed with the candidate's."""
    ask(state, state.rule.propose)
    return state.status == RUNNING


@Routine
def place_candidate(state: State, level: int) -> bool:
    """c = x + s in one format, with every sum that the iteration needs. False if c = x."""
    x, c, sums = state.x, state.c, state.whole.sums
    direction = x.gradient if state.along_gradient else state.direction
    forget(c)
    state.judged = False
    c.level = level
    c.values.code = state.levels[level].code
    step_code, placed = state.levels[state.step_level].code, True
    if state.bounded:
        placed = call_place(state.box.place, state, level)
    else:
        candidate_pass(
            state.whole,
            x.values,
            x.gradient,
            direction,
            c.values,
            state.alpha,
            state.sigma,
            step_code,
        )
    state.step_norm = math.sqrt(sums[0])
    state.rounding = math.sqrt(sums[1]) / state.step_norm
    c.norm = math.sqrt(sums[3])
    state.decrease = state.bonus - state.linear_share * sums[4]
    moved = placed and sums[2] != 0.0 and sums[0] != 0.0
    if state.rule.leaps:
        round_point(state, state.probe.values, c.values, level)
    return moved


@Routine
def export_step(state: State) -> None:
    """Put s in `scratch`, for hooks. Once its fate is settled it is the move between the points."""
    x, c, scratch = state.x, state.c, state.scratch
    scratch.code = _DOUBLE
    if state.step_norm == 0.0 or state.accepted:
        origin = c if state.accepted else x
        difference_pass(state.whole, x.values, origin.values, scratch)
    elif state.judged or state.bounded:
        difference_pass(state.whole, c.values, x.values, scratch)
    else:
        direction = x.gradient if state.along_gradient else state.direction
        step_code = state.levels[state.step_level].code
        step_pass(state.whole, direction, scratch, state.alpha, state.sigma, step_code)


@Routine
def compute_candidate(state: State) -> bool:
    level = min(state.next_level, state.limit)
    for _ in range(MAX_HALVINGS):
        moved = place_candidate(state, level)
        usable = moved and math.isfinite(state.rounding + state.decrease)
        # bfloat16 has values that a float16 solution could not take.
        if state.c.values.code == _BFLOAT16 and state.levels[state.limit].code == _FLOAT16:
            usable = usable and holds(state, state.c, state.limit)
        if usable:
            return True
        if level < state.limit:
            level += 1
        elif moved and state.sigma < math.inf:
            state.sigma *= state.settings.gamma2  # a shorter step may not overflow
        else:
            break
    return stop(state, SMALL_STEP, 0)


@Routine
def compute_decrease(state: State) -> bool:
    """The candidate's pass left the sums; widen those that act as bounds."""
    widening = (1.0 + state.beta) / (1.0 - state.beta) * SAFE
    state.phi = state.x.norm / state.step_norm * widening
    # c - x was itself rounded, in float64.
    state.rounding = (state.rounding + 2.0 * _UNIT * (1.0 + state.rounding)) * widening
    state.stale = False
    if state.decrease > 0.0:
        return True
    return stop(state, SMALL_STEP if state.decrease == 0.0 else NEG_PRED, 0)


@Routine
def redo_step(state: State) -> bool:
    """Steps 1 to 3 again, if anything that they depend on has changed."""
    if state.status != RUNNING or not state.stale:
        return state.status == RUNNING
    return compute_step(state) and compute_candidate(state) and compute_decrease(state)


@Routine
def swap_points(state: State) -> None:
    state.parked = state.x
    state.x = state.c
    state.c = state.parked
    state.moves += 1


@Routine
def reject(state: State) -> None:
    state.accepted = False
    if state.box.stopped and not state.box.wary and state.rho == -math.inf:
        state.box.wary = True  # the step's length may have been right
        return
    ask(state, state.rule.respond)
    state.progress.rejections += 1


@Routine
def accept_or_reject(state: State) -> bool:
    settings = state.settings
    actual = state.x.f - state.c.f
    if not math.isfinite(state.c.f) or math.isnan(actual):
        actual = -math.inf  # so that rho is never NaN, and the step is never repeated
    elif is_relaxed(state) and not state.rule.leaps:  # a leap has been tried on f itself
        actual = judged_decrease(state, actual)
    state.rho = actual / state.decrease
    state.judged = True
    state.accepted = state.rho >= settings.eta1 and state.status == RUNNING
    if not state.accepted:
        reject(state)
        return False
    swap_points(state)
    state.progress.good_sigma = state.sigma
    ask(state, state.rule.respond)
    return True


@Routine
def settle(state: State) -> None:
    """Complete an accepted step, or take it back if the new point has no gradient."""
    if math.isfinite(state.x.g_norm):
        state.progress.rejections, state.box.wary = 0, False
        note_departure(state)
        ask(state, state.rule.learn)
        return
    swap_points(state)
    state.rho = -math.inf
    state.sigma = state.progress.good_sigma
    reject(state)
