"""The regularized Newton step: s = -(H + sigma W)^-1 g, where W holds each variable's curvature.

Sigma is the least that makes the matrix positive definite and keeps the step within a radius, as
in Moré and Sorensen (1983). W follows the Hessian's diagonal, so no choice of units changes a step.
"""

import math

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.records import Array
from mpr2nb._native.routine import Indirect, Routine, Summing
from mpr2nb._solvers.engine.evaluation import stop
from mpr2nb._solvers.engine.passes import as_doubles, doubles, pad
from mpr2nb._solvers.engine.state import MAX_HALVINGS, NOT_DESC, RUNNING, State
from mpr2nb._solvers.linear.interface import (
    OUT_OF_ITERATIONS,
    SOLVED,
    evaluate_hessian,
    factorize,
    refine,
    solve,
)

from .gauss_newton import choose_matrix, is_unresolved, review_matrix
from .heuristics import (
    APPROACH,
    CLOSE,
    FAST,
    FIRST_SIGMA,
    FORCING,
    FORETOLD,
    GOOD,
    MAX_SIGMA,
    MAX_TRIALS,
    NO_SIGMA,
    POOR,
    SHORTENING,
    SIGMA_STEP,
    SLACK,
    STEADY,
    STRETCH,
    STRETCH_PAYS,
    STRETCHED_GAIN,
    UNDERSHOT,
    WIDENING,
)
from .newton_records import Newton
from .weights import freeze_noise, restrain, weigh

LIBRARY = "newton"
_DOUBLE = FLOAT64.code


@Indirect
def call_face(address: int, state: State, newton: Newton) -> None:
    """Run a routine of `faces`."""


@Summing
def find_direction(state: State, newton: Newton, g: Array[float], sigma: float) -> bool:
    """For one sigma. False if that leaves the matrix indefinite."""
    curvature, d = newton.curvature, doubles(state.direction)
    if not (
        (newton.keeps_factor and sigma == curvature.sigma) or factorize(state, curvature, sigma)
    ):
        return False
    curvature.krylov.radius = newton.radius
    newton.ending = solve(state, curvature, g, d)
    pad(state, state.direction, _DOUBLE)
    weights, slope, square = curvature.weights, 0.0, 0.0
    for i in range(state.n):
        slope += g[i] * d[i]
        square += weights[i] * d[i] * d[i]
    newton.slope, newton.length = slope, math.sqrt(square)
    newton.bend = (curvature.curved if curvature.iterative else slope) - sigma * square
    return math.isfinite(slope + square)


@Routine
def least_regularized(state: State, newton: Newton, g: Array[float]) -> None:
    if find_direction(state, newton, g, NO_SIGMA):
        newton.least_sigma = 0.0
        return
    if not newton.is_dear:
        restrain(state, newton)
    sigma = newton.least_sigma / SIGMA_STEP if newton.least_sigma else FIRST_SIGMA
    newton.least_sigma, step = sigma, SIGMA_STEP
    for _ in range(MAX_HALVINGS):
        if state.status != RUNNING or find_direction(state, newton, g, sigma):
            break
        sigma, step = sigma * step, step * step if sigma > 1.0 else step
        if sigma > MAX_SIGMA:
            stop(state, NOT_DESC, 0)
    newton.least_sigma = sigma


@Routine
def take_hessian(state: State, newton: Newton) -> bool:
    """False if it has moved on to another matrix instead."""
    curvature = newton.curvature
    evaluated = newton.serves or evaluate_hessian(state, curvature)
    newton.keeps_factor = newton.serves and newton.definite and not (newton.held or state.bounded)
    newton.serves = False
    if not evaluated and refine(state, curvature):
        return False
    if not evaluated and curvature.gauss_newton:  # it lacks the careful derivatives
        choose_matrix(state, newton, False)
        return False
    weigh(state, newton)
    freeze_noise(state, newton)
    return True


@Routine
def solve_once(state: State, newton: Newton) -> None:
    curvature, krylov = newton.curvature, newton.curvature.krylov
    for i in range(state.n):
        curvature.pinned[i] = newton.frozen[i]
    if state.bounded:
        call_face(newton.face.pin_held, state, newton)
    ratio = math.sqrt(newton.contraction)
    krylov.tolerance = max(FORCING[0], ratio if ratio < FORCING[1] else FORCING[1])
    least_regularized(state, newton, as_doubles(state, state.x.gradient, newton.g_room))
    newton.gain, newton.keeps_factor = newton.slope - 0.5 * newton.bend, False
    is_inside = newton.ending == SOLVED or newton.ending == OUT_OF_ITERATIONS
    newton.definite, newton.held = is_inside and not newton.least_sigma, False
    state.rule.fresh = True
    if newton.ending == OUT_OF_ITERATIONS and krylov.left > FORCING[1]:
        newton.gain = math.inf


@Routine
def solve_model(state: State, newton: Newton) -> bool:
    """Have the Hessian at x, and the least regularized step for the gradient in hand."""
    curvature = newton.curvature
    # Each further round has a better form of the matrix, of which there are only a few.
    for _ in range(MAX_TRIALS):
        if state.status != RUNNING or (newton.current and state.rule.fresh):
            return state.status == RUNNING
        if not (newton.current or take_hessian(state, newton)):
            continue
        solve_once(state, newton)
        # A step that lies where the entries' errors swamp the curvature calls for better ones.
        if not curvature.iterative and is_unresolved(newton) and refine(state, curvature):
            newton.current = False
        if newton.ending == OUT_OF_ITERATIONS and curvature.krylov.left > FORCING[0]:
            newton.current = not refine(state, curvature) or curvature.iterative
    return stop(state, NOT_DESC, 0)


@Summing
def fit_radius(state: State, newton: Newton) -> None:
    """Newton's method on 1 / length, which is nearly linear in sigma."""
    curvature, d, spare = newton.curvature, doubles(state.direction), newton.spare
    g, weights = as_doubles(state, state.x.gradient, newton.g_room), curvature.weights
    most = (newton.heuristics.dear_slack if newton.is_dear else SLACK) * newton.radius
    for _ in range(MAX_TRIALS):
        if newton.length <= most or curvature.iterative:
            return
        for i in range(state.n):
            spare[i] = weights[i] * d[i] / newton.length
        solve(state, curvature, spare, newton.other_spare)
        softness, softest = 0.0, newton.other_spare
        for i in range(state.n):
            softness += spare[i] * softest[i]
        sigma = curvature.sigma + (newton.length / newton.radius - 1.0) / softness
        if not (sigma < MAX_SIGMA and find_direction(state, newton, g, sigma)):
            return


@Routine
def choose_level(state: State, newton: Newton, gain: float) -> None:
    """The lowest whose errors, magnified as the last step was, would add little to a gain."""
    rounding = newton.x_energy * max(1.0, newton.length * newton.length / newton.slope)
    margin, state.rule.least_level = newton.heuristics.low_format_margin, state.top
    for level in range(state.top):
        unit = state.levels[level].unit
        if margin * unit * unit * (rounding + abs(state.x.f)) <= gain:
            state.rule.least_level = level
            return


@Routine
def keep_signs(state: State, newton: Newton, cut: float) -> float:
    """Models have their poles at 0, so a variable passes it only once it has come close."""
    x, d = as_doubles(state, state.x.values, newton.x_room), doubles(state.direction)
    for i in range(state.n):
        if cut * d[i] / x[i] > 1.0 and abs(x[i]) > CLOSE * newton.sizes[i]:
            cut = APPROACH * x[i] / d[i]
    return cut


@Routine
def propose(state: State, newton: Newton) -> None:
    state.step_level, state.along_gradient = state.top, False
    state.rule.leaps = newton.jump != 0.0
    if newton.jump:
        state.alpha = state.sigma = 1.0
        state.linear_share, state.bonus = 0.0, newton.jump
        return
    if not solve_model(state, newton):
        return
    if newton.untried and newton.definite and newton.heuristics.untried:
        newton.radius = max(newton.radius, newton.length)
    newton.untried = False
    if newton.length > SLACK * newton.radius and newton.definite and not newton.is_dear:
        newton.held = True
        restrain(state, newton)
        find_direction(state, newton, as_doubles(state, state.x.gradient, newton.g_room), NO_SIGMA)
    newton.held = newton.held or newton.length > SLACK * newton.radius
    fit_radius(state, newton)
    cut = newton.radius / newton.length if newton.length > SLACK * newton.radius else 1.0
    if state.n <= newton.heuristics.few_signs and (newton.held or not newton.definite):
        kept = keep_signs(state, newton, cut)
        newton.held, cut = newton.held or kept < cut, kept
    state.sigma = newton.curvature.sigma
    state.alpha = cut * state.sigma
    state.linear_share, state.bonus = 1.0 - 0.5 * cut * newton.bend / newton.slope, 0.0
    full = newton.definite and not newton.held
    newton.stretched = full and newton.undershoots >= newton.heuristics.undershoots
    if newton.stretched:
        state.alpha, state.linear_share = STRETCH * state.sigma, 0.5 / STRETCH
    choose_level(state, newton, newton.gain)
    if state.bounded:
        call_face(newton.face.stay_inside, state, newton)


@Routine
def respond(state: State, newton: Newton) -> None:
    if newton.jump:
        newton.jump = newton.radius = 0.0
        newton.weighed = newton.current = state.rule.leaps = False
        newton.negligible = 0
        return
    length = newton.length * state.alpha / state.sigma
    full, heuristics = newton.definite and not newton.held, newton.heuristics
    short = UNDERSHOT[0] < state.rho < UNDERSHOT[1]
    short = state.rho > STRETCH_PAYS if newton.stretched else short
    newton.undershoots = newton.undershoots + 1 if full and short else 0
    if newton.stretched:
        newton.radius = max(newton.radius, newton.length)
    elif state.rho < POOR:
        fitted = 0.5 / (1.0 - state.rho * state.linear_share)
        newton.radius = length * min(SHORTENING[1], max(SHORTENING[0], fitted))
    elif state.rho > GOOD:
        foretold = newton.is_dear and abs(state.rho - 1.0) < FORETOLD
        widening = heuristics.dear_widening if foretold else WIDENING
        newton.radius = max(newton.radius, widening * length)
    if newton.curvature.iterative and state.rho < POOR and not state.accepted:
        is_near = newton.length < heuristics.dear_slack * newton.radius
        state.rule.fresh = state.rule.fresh and is_near


@Routine
def learn(state: State, newton: Newton) -> None:
    curvature, ratio = newton.curvature, newton.gain / newton.last_gain
    share = newton.heuristics.short
    short = newton.length * newton.length < share * share * newton.x_energy and ratio < STEADY
    if not newton.is_dear:
        settled = newton.definite and not (newton.held or curvature.uses_jacobian)
        short = short and settled and newton.gain < share * abs(state.x.f) and ratio < FAST
    newton.serves = short and curvature.gauss_newton and not curvature.iterative
    if curvature.gauss_newton:
        review_matrix(state, newton)
    newton.contraction, newton.last_gain = ratio, newton.gain
    if newton.stretched:  # the next ratio would pass for fast convergence
        newton.contraction, newton.last_gain = STEADY, newton.gain * STRETCHED_GAIN
    newton.typical_gain = state.decrease / state.n
    newton.noise = newton.noise * min(1.0, abs(state.x.f / state.c.f)) if state.c.f else 0.0
    newton.current = newton.noise_known = False
    state.rule.change = state.x.g_norm


@Routine
def restart(state: State, newton: Newton) -> None:
    choose_matrix(state, newton, False)
    newton.radius = newton.least_sigma = newton.jump = 0.0
    newton.weighed = newton.current = state.rule.leaps = False


@Routine
def resume(state: State, newton: Newton) -> None:
    """After the steps of another rule."""
    newton.current = newton.serves = newton.noise_known = False
    newton.negligible = newton.undershoots = 0
    state.rule.change = state.x.g_norm
    state.sigma = 1.0


@Routine
def begin(state: State, newton: Newton) -> None:
    """Sizes and weights are cleared by whoever starts the run."""
    restart(state, newton)
    resume(state, newton)
    newton.last_gain, newton.contraction = math.inf, 1.0
    newton.noise, newton.x_energy, newton.zero_tried = 0.0, 0.0, 1.0
    newton.jumps = 0
    newton.next_look = state.nit + newton.heuristics.first_look + state.n
