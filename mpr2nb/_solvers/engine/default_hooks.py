"""The five default hooks. One that returns False has recorded the condition that failed.

`user` is there for the hooks that replace these, and is not used.
"""

import math

from mpr2nb._native.routine import Routine

from .evaluation import (
    FINITE,
    SAFE,
    discard,
    evaluate,
    g_error,
    is_relaxed,
    reach,
    stop,
)
from .prediction import gradient_level, is_cautious, mu_limit, objective_level, reach_gradient
from .stages import compute_candidate, compute_decrease, redo_step
from .state import BY_F_AT_C, BY_F_AT_X, BY_MU, RUNNING, SMALL_STEP, F, G, State

_MAX_ROUNDING = 0.9  # of the step's length; from 1 on, the move to c need not lead downhill
_MAX_RAISES = 32  # of s, c and g through every format, and of s and c again for each new g


@Routine
def violated(state: State, reason: int, left: float, right: float) -> bool:
    """A condition fails at top, which only a strict run minds."""
    if state.status == RUNNING and state.settings.strict:
        state.reason = reason
        state.left = left
        state.right = right
        return False
    return state.status == RUNNING


@Routine
def compute_mu(state: State, omega_g: float, g_level: int, step_level: int, lam: float) -> float:
    alpha = 1.0 / (1.0 - state.gamma_dot)
    errors = omega_g * (1.0 + lam) + lam + state.gamma_norm
    mu = (alpha * errors + state.levels[g_level].unit) / (1.0 - state.levels[step_level].unit)
    if state.settings.strict and (state.bounded or not state.along_gradient):
        # The errors scale with |g| |s|, which exceeds the decrease when s is not along -g.
        mu *= state.x.g_norm * state.step_norm * (1.0 + state.beta) ** 2.0 / state.decrease
    return mu * SAFE


@Routine
def compute_g(state: State, user: int) -> bool:
    if not state.initializing:
        reach_gradient(state, state.x)
    elif not state.x.g_confirmed:
        evaluate(state, state.x, state.top, G)
    return state.status == RUNNING


@Routine
def raise_gradient(state: State) -> bool:
    level = state.x.g_level
    reach(state, state.x, level + 1, G, mu_limit(state))
    if state.x.g_level > level:
        discard(state, level, G)
    return state.x.g_level > level and redo_step(state)


@Routine
def raise_one_level(state: State) -> bool:
    """Make the cheapest raise that can help, and redo what depends on it."""
    x, top, limit = state.x, state.top, mu_limit(state)
    omega, lam = g_error(x), state.rounding
    if x.g_level < top and not compute_mu(state, omega, x.g_level, top, 0.0) <= limit:
        return raise_gradient(state)
    strict = state.settings.strict
    if state.step_level < top and compute_mu(state, omega, x.g_level, top, lam) <= limit:
        state.step_level += 1
    elif state.c.level < state.limit:
        state.next_level = state.c.level + 1
    elif x.g_level < top and (strict or compute_mu(state, 0.0, top, top, lam) <= limit):
        return raise_gradient(state)
    else:
        return False
    return compute_candidate(state) and compute_decrease(state)


@Routine
def recompute_g(state: State, user: int) -> bool:
    x, limit = state.x, mu_limit(state)
    for _ in range(_MAX_RAISES):
        state.mu = compute_mu(state, g_error(x), x.g_level, state.step_level, state.rounding)
        if state.mu <= limit:
            # mu_factor discounts bounds, which are pessimistic. The rounding of c is measured.
            if state.rounding <= _MAX_ROUNDING or state.c.level >= state.limit:
                return True
            state.next_level = state.c.level + 1
            if not (compute_candidate(state) and compute_decrease(state)):
                break
        elif not raise_one_level(state):
            break
    absorbed = state.phi * state.levels[state.limit].unit >= 1.0 and state.rounding > limit
    if absorbed and state.status == RUNNING and state.along_gradient:
        return stop(state, SMALL_STEP, 0)
    return violated(state, BY_MU, state.settings.mu_factor * state.mu, state.settings.kappa_m)


@Routine
def compute_f_at_x(state: State, user: int) -> bool:
    x, bound = state.x, state.settings.eta0 * state.decrease / SAFE
    if state.initializing:
        return evaluate(state, x, state.top, F)
    if x.f_error <= bound:
        return True
    if x.f_level < state.top:
        level = objective_level(state, max(x.f_level + 1, x.level), x.f, bound)
        # Rather than evaluate f above the gradient, a relaxed run judges from gradients.
        if state.settings.strict or level <= x.g_level or x.f_error == math.inf:
            reach(state, x, level, F, bound)
    return x.f_error <= bound or violated(state, BY_F_AT_X, x.f_error, bound)


@Routine
def compute_f_at_c(state: State, user: int) -> bool:
    c, bound = state.c, state.settings.eta0 * state.decrease / SAFE
    predicted = state.x.f - state.decrease
    best_rho = 1.0 - 0.5 * state.x.stiffness / state.sigma
    if best_rho < state.settings.eta1 and state.rule.sigma_is_curvature:
        return True  # the gradients that judged the last step already reject this one
    level = objective_level(state, c.level, predicted, bound)
    if is_relaxed(state):
        with_g = objective_level(state, gradient_level(state, c.level), predicted, FINITE)
        if state.fused or with_g < level or is_cautious(state):
            level, bound = with_g, FINITE
    elif state.fused:
        level = gradient_level(state, level)
    if reach(state, c, level, F, bound) or not math.isfinite(c.f):
        return state.status == RUNNING  # a value that is not finite only rejects the step
    if state.x.f - c.f + state.x.f_error + c.f_error < state.settings.eta1 * state.decrease:
        return state.status == RUNNING  # so does one that is too high whatever its error
    return violated(state, BY_F_AT_C, c.f_error, bound)


@Routine
def select_candidate_level(state: State, user: int) -> bool:
    tried = state.x if state.accepted else state.c
    state.next_level = max(0, tried.f_level - 1)
    if state.rule.compares_gradients or is_cautious(state):
        # f and g are evaluated together, so a lower c would only be converted back.
        state.next_level = gradient_level(state, state.next_level)
    return True
