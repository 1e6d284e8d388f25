"""Iterations of the single-format solvers."""

import math

from mpr2nb._native.routine import Routine

from .confirmation import note_departure
from .driver import call
from .evaluation import evaluate, stop
from .loop import start
from .passes import measure_slopes
from .rule import ask
from .stages import (
    accept_or_reject,
    compute_candidate,
    compute_decrease,
    place_candidate,
    settle,
    swap_points,
)
from .state import (
    BY_DIVERGENCE,
    EXCEPTION,
    MAX_HALVINGS,
    NONE,
    RUNNING,
    SMALL_STEP,
    F,
    G,
    State,
)
from .stopping import conclude

LIBRARY = "line search"
_CURVATURE = 0.9  # of the Wolfe conditions
_MAX_TRIALS = 60  # halvings that take any step below float64's resolution
_EXPANSION = 4.0  # of a step that is too short, until one is too long
_NARROWING = 0.1, 0.5  # the least and most of a bracket that a parabola may keep
_FLAT = 64.0  # unit roundoffs of f, within which its values decide nothing
_G_PROGRESS = 0.999  # a gradient counts as smaller from this share of the best


@Routine
def try_step(state: State, alpha: float) -> bool:
    """Evaluate f at x - alpha * direction, unless that overflows. False if it is x itself."""
    state.alpha = alpha
    state.sigma = 1.0
    state.step_level = state.top
    if not place_candidate(state, state.top):
        return False
    if math.isfinite(state.rounding):
        evaluate(state, state.c, state.top, F)
    return state.status == RUNNING


@Routine
def has_gradient(state: State) -> bool:
    """Whether f and g are finite at c. The gradient is evaluated if need be."""
    c = state.c
    if c.g_level == NONE and math.isfinite(c.f):
        evaluate(state, c, state.top, G)
    return math.isfinite(c.f) and math.isfinite(c.g_norm)


@Routine
def decreases(state: State) -> bool:
    """Armijo's test. Where f is flat to its last digits, the smallest gradient yet will do."""
    x, c = state.x, state.c
    actual = x.f - c.f
    state.rho = actual / state.decrease if math.isfinite(actual) else -math.inf
    if state.decrease > 0.0 and state.rho >= state.settings.armijo:
        return has_gradient(state)
    flat = max(abs(actual), state.decrease) <= _FLAT * state.levels[state.top].unit * abs(x.f)
    return flat and has_gradient(state) and c.g_norm < _G_PROGRESS * state.progress.best_g_norm


@Routine
def move(state: State, found: bool) -> None:
    state.accepted = found and state.status == RUNNING
    if state.accepted:
        swap_points(state)
        note_departure(state)
        state.progress.best_g_norm = min(state.progress.best_g_norm, state.x.g_norm)
    elif state.status == RUNNING:
        stop(state, SMALL_STEP, 0)


@Routine
def backtrack(state: State) -> None:
    alpha = state.settings.alpha_max
    found = False
    for _ in range(MAX_HALVINGS):
        if found or alpha < state.settings.alpha_min or not try_step(state, alpha):
            break
        found = decreases(state)
        alpha *= 0.5
    move(state, found)


@Routine
def take_step(state: State, alpha: float) -> None:
    """Move whatever f does, halving the step only while f or g is not finite."""
    found = False
    for _ in range(MAX_HALVINGS):
        if found or not try_step(state, alpha):
            break
        found = has_gradient(state)
        alpha *= 0.5
    move(state, found)
    rise = state.x.f * state.levels[state.top].unit
    if state.accepted and rise > max(1.0, abs(state.progress.f0)):
        stop(state, EXCEPTION, BY_DIVERGENCE)


@Routine
def wolfe_search(state: State) -> bool:
    """Bracket a step that meets the weak Wolfe conditions, narrowing by parabolas."""
    x, c, sums = state.x, state.c, state.whole.sums
    alpha, low, high = state.alpha, 0.0, math.inf
    for _ in range(_MAX_TRIALS):
        if not try_step(state, alpha):
            break
        if decreases(state):
            measure_slopes(state, x, c)
            if sums[1] >= _CURVATURE * sums[0]:
                return True
            low = alpha
            alpha = min(_EXPANSION * low, 0.5 * (low + high))
        else:
            high = alpha
            fitted = 0.5 / (1.0 - min(state.rho, 0.0))
            alpha = low + (high - low) * min(_NARROWING[1], max(_NARROWING[0], fitted))
    return low > 0.0 and try_step(state, low) and decreases(state)


@Routine
def iterate_lbfgs(state: State) -> None:
    ask(state, state.rule.propose)
    found = wolfe_search(state)
    if not found and not state.along_gradient:
        ask(state, state.rule.restart)
        ask(state, state.rule.propose)
        found = wolfe_search(state)
    move(state, found)
    if state.accepted:
        ask(state, state.rule.learn)


@Routine
def iterate_r2(state: State) -> None:
    state.accepted = False
    state.step_level = state.top
    tried = compute_candidate(state) and compute_decrease(state)
    if tried and evaluate(state, state.c, state.top, F) and accept_or_reject(state):
        evaluate(state, state.x, state.top, G)
        settle(state)


@Routine
def iterate_fixed(state: State) -> None:
    take_step(state, state.settings.alpha_max)


@Routine
def advance_baseline(state: State) -> None:
    """What the driver calls."""
    if state.initializing:
        start(state, 0)
        return
    for _ in range(state.driver.burst):
        if state.status != RUNNING:
            break
        call(state.driver.iterate, state)
        conclude(state, True)
