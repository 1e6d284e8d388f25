"""Which level an evaluation will need, predicted before it is made."""

import math

from mpr2nb._native.routine import Routine

from .evaluation import discard, expected_f_error, expected_g_radius, g_error, reach
from .state import NONE, G, Point, State

_LARGE = 10_000  # variables, from which an extra iteration costs more than starting a solve
_OPENING_STEPS = 2  # at top, which show whether the run is an easy one
_PLUNGE, _PLUNGING_STEPS = 10.0, 8  # it is while each step divides the gradient by this much
_NEXT_GRADIENT = 0.25  # the share of its size that the next gradient is expected to keep


@Routine
def mu_limit(state: State) -> float:
    return state.settings.kappa_m / state.settings.mu_factor


@Routine
def is_cautious(state: State) -> bool:
    """Whether the lower formats have just failed the run."""
    return state.progress.retries > 0 or state.progress.stays_at_top


@Routine
def gradient_level(state: State, first: int) -> int:
    """The lowest level, from this one up, at which the next gradient should pass the test on mu."""
    # An easy run ends within a few steps, each of which magnifies the errors of those before.
    steps, plunging = state.nit + state.judged, state.rule.change > _PLUNGE * state.x.g_norm
    opening = state.n >= _LARGE and steps < (_PLUNGING_STEPS if plunging else _OPENING_STEPS)
    if (opening and state.rule.compares_gradients) or is_cautious(state):
        return state.top
    known = state.x if state.x.g_level != NONE else state.c
    size, limit = known.g_norm, mu_limit(state)
    if state.rule.compares_gradients:
        # Differences of gradients must stand out too, and the next gradient is likely smaller.
        size, limit = min(size, state.rule.change), _NEXT_GRADIENT * limit
    for level in range(max(first, state.rule.least_level), state.top):
        fmt = state.levels[level]
        error = expected_g_radius(state, level, size, known.norm) / size
        if error + fmt.unit <= limit and known.g_norm <= fmt.largest * math.sqrt(state.n):
            return level
    return state.top


@Routine
def objective_level(state: State, first: int, f: float, bound: float) -> int:
    """The lowest level, from this one up, that should give a value near f within the bound."""
    for level in range(first, 0 if state.progress.stays_at_top else state.top):
        if abs(f) <= state.levels[level].largest and expected_f_error(state, level, f) <= bound:
            return level
    return state.top


@Routine
def reach_gradient(state: State, point: Point) -> None:
    """Have a gradient that should pass the test on mu, starting from the one in hand."""
    if point.g_level == NONE:
        reach(state, point, gradient_level(state, point.level), G, mu_limit(state))
    elif point.g_level < state.top and not g_error(point) <= mu_limit(state):
        discard(state, point.g_level, G)
        reach(state, point, point.g_level + 1, G, mu_limit(state))
