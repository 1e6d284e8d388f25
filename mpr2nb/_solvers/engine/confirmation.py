"""Only top says what f is. A run keeps a point that top has seen, to which it can go back."""

import math

from mpr2nb._native.routine import Routine

from .box import call_snap
from .evaluation import evaluate, forget, stop
from .passes import convert, norm
from .rule import ask
from .state import BY_WALL, RUNNING, SMALL_STEP, F, G, Point, State


@Routine
def is_confirmed(point: Point) -> bool:
    finite = math.isfinite(point.f) and math.isfinite(point.g_norm)
    return point.f_confirmed and point.g_confirmed and finite


@Routine
def keep_refuge(state: State, point: Point) -> None:
    refuge = state.refuge
    convert(state, point.values, refuge.values, point.values.code)
    refuge.level, refuge.f = point.level, point.f if point.f_confirmed else math.inf


@Routine
def note_departure(state: State) -> None:
    """After a step from c to x. Only the last of a confirmed descent has to be copied."""
    x, old = state.x, state.c
    if is_confirmed(old) and old.f <= state.refuge.f and not (x.f_confirmed and x.f <= old.f):
        keep_refuge(state, old)


@Routine
def evaluate_at_top(state: State) -> bool:
    """False if x is outside the domain there, or the run has ended."""
    x = state.x
    if state.bounded and x.level < state.limit:
        call_snap(state.box.snap, state)
    if not x.g_confirmed:
        evaluate(state, x, state.top, G)
    if not x.f_confirmed:
        evaluate(state, x, state.top, F)
    return is_confirmed(x)


@Routine
def go_back(state: State) -> bool:
    """To the refuge, where f is known even if no evaluation is left."""
    x, refuge = state.x, state.refuge
    convert(state, refuge.values, x.values, refuge.values.code)
    forget(x)
    x.level, x.norm = refuge.level, norm(state, x.values)
    if refuge.f < math.inf:
        x.f, x.f_error, x.f_level, x.f_confirmed = refuge.f, 0.0, state.top, True
    state.accepted = state.judged = False
    state.moves += 1
    return evaluate_at_top(state)


@Routine
def confirm(state: State) -> bool:
    """Have f and g at x from top. If a lower format has led out of their domain, x moves back."""
    if evaluate_at_top(state) or state.status != RUNNING:
        return is_confirmed(state.x)
    progress = state.progress
    if not go_back(state) or progress.stays_at_top:  # a strategy would lead there again
        if state.status == RUNNING:
            stop(state, SMALL_STEP, BY_WALL)
        return False
    progress.stays_at_top, state.next_level = True, state.limit
    progress.best_f = progress.best_f_at_top = state.x.f
    progress.best_g_norm, progress.idle, progress.rejections = state.x.g_norm, 0, 0
    ask(state, state.rule.begin)
    progress.good_sigma = state.sigma
    return state.status == RUNNING
