"""The one test of whether x is a minimum. No choice of units changes it.

A plain minimum is settled here: the matrix is positive definite, its step gains nothing that f
shows, and a gradient beside x bears it out. Any other point goes to `survey`, which tries f itself.
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.evaluation import evaluate
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import RUNNING, G, State
from mpr2nb._solvers.engine.stopping import gradient_bound
from mpr2nb._solvers.linear.interface import (
    FLAT,
    INDEFINITE,
    OUT_OF_ITERATIONS,
    SOLVED,
    Curvature,
    evaluate_hessian,
    factorize,
    scatter,
    solve,
)

from .margins import LANCZOS_STEPS, LAST_DIGITS, RESIDUAL, ROUNDINGS, SOFT, SURE
from .model_probes import bears_out
from .records import (
    MEASURE_NOISE,
    MINIMUM,
    NEEDS_DIGITS,
    NEEDS_HESSIAN,
    REFIT,
    SURVEY,
    TRY_BOUNDS,
    Judge,
)

LIBRARY = "newton"


@Routine
def f_noise(state: State, deviation: float) -> float:
    """What f's rounding, its declared noise and its measured noise hide."""
    settings, size = state.settings, abs(state.x.f)
    declared = settings.noise_additive + settings.noise_multiplicative * size
    return max(ROUNDINGS * state.levels[state.top].unit * size, SURE * deviation) + declared


@Routine
def rounded_away(state: State, deviation: float, energy: float) -> float:
    """The same with the rounding of x. Near underflow, f has too few digits to go by."""
    rounding, top = ROUNDINGS * state.levels[state.limit].unit, state.levels[state.top]
    least = top.tiny / (top.unit * top.unit)
    return max(f_noise(state, deviation) + rounding * rounding * energy, least)


@Routine
def ask_python(state: State, judge: Judge, job: int) -> None:
    judge.job = job
    call(judge.assist, state)


@Summing
def take_matrix(state: State, judge: Judge, curvature: Curvature) -> bool:
    """Scale by its own diagonal, and pin what the bounds hold firmly. False unless that is > 0."""
    x, diagonal = as_doubles(state, state.x.values, judge.x_room), curvature.diagonal
    weights, pinned, energy = curvature.weights, curvature.pinned, 0.0
    shift, changes, doubts = curvature.sigma / state.levels[state.top].unit, 0, 0
    if state.bounded:
        whole = as_doubles(state, state.x.whole_gradient, judge.g_room)
        lower, upper, hidden = judge.lower, judge.upper, f_noise(state, 0.0)
        for i in range(state.n):
            pressed = x[i] <= lower[i] if whole[i] > 0.0 else x[i] >= upper[i]
            firm = pressed and whole[i] * whole[i] > hidden * abs(diagonal[i])
            held = firm or lower[i] == upper[i]
            changes += held != pinned[i]
            pinned[i] = held  # type: ignore[assignment]
    for i in range(0 if state.bounded else state.n):
        changes += pinned[i]
        pinned[i] = 0  # type: ignore[assignment]
    for i in range(state.n):
        changes += not pinned[i] and shift * weights[i] > diagonal[i]
        doubts += not (pinned[i] or diagonal[i] > 0.0)
        energy += 0.0 if pinned[i] else abs(diagonal[i]) * x[i] * x[i]
    judge.energy = energy
    curvature.is_factored = curvature.is_factored and changes == 0
    for i in range(state.n):
        weights[i] = abs(diagonal[i]) if diagonal[i] else 1.0
    return doubts == 0


@Summing
def is_definite(state: State, judge: Judge, curvature: Curvature) -> bool:
    """Clearly so, beside the matrix's errors. It leaves the softest direction behind."""
    if not (curvature.is_factored or factorize(state, curvature, 0.0)):
        return False
    weights, random, softest = curvature.weights, judge.move, judge.softest
    for i in range(state.n):
        random[i] = 0.0 if curvature.pinned[i] else math.sqrt(weights[i]) * scatter(i)
    # Conjugate gradients on a random vector are Lanczos steps, and meet any negative curvature.
    krylov, limit = curvature.krylov, curvature.krylov.limit
    krylov.limit, krylov.radius, krylov.tolerance = LANCZOS_STEPS, math.inf, RESIDUAL
    ending = solve(state, curvature, random, softest)
    krylov.limit, along, square = limit, 0.0, 0.0
    for i in range(state.n):
        along += random[i] * softest[i]
        square += weights[i] * softest[i] * softest[i]
    judge.softest_energy, judge.softness = along, along / square if square else 1.0
    return ending != INDEFINITE and judge.softness > FLAT * curvature.resolution


@Routine
def solve_for_step(state: State, judge: Judge, curvature: Curvature) -> int:
    """Into `direction`. A residual will do if even a soft direction would make nothing of it."""
    krylov = curvature.krylov
    krylov.radius, krylov.tolerance = math.inf, RESIDUAL
    krylov.floor = SOFT * rounded_away(state, judge.noise, judge.energy)
    g = as_doubles(state, state.x.gradient, judge.g_room)
    ending = solve(state, curvature, g, doubles(state.direction))
    krylov.floor = 0.0
    return ending


@Summing
def gains_nothing(state: State, judge: Judge) -> bool:
    x, d = as_doubles(state, state.x.values, judge.x_room), doubles(state.direction)
    g = as_doubles(state, state.x.gradient, judge.g_room)
    share = max(judge.step_share, LAST_DIGITS * state.levels[state.limit].unit)
    slope, moving = 0.0, 0
    for i in range(state.n):
        slope += g[i] * d[i]
        moving += not abs(d[i]) <= share * abs(x[i])
    hidden = SURE * rounded_away(state, judge.noise, judge.energy)
    return moving == 0 or 0.5 * slope <= max(hidden, judge.gain_share * abs(state.x.f))


@Summing
def estimate_errors(state: State, judge: Judge, curvature: Curvature) -> None:
    """The step that is left, and what the gradient's errors make of the minimizer."""
    x, d = as_doubles(state, state.x.values, judge.x_room), doubles(state.direction)
    g = as_doubles(state, state.x.gradient, judge.g_room)
    errors, softest, weights = judge.errors, judge.softest, curvature.weights
    unit = ROUNDINGS * state.levels[state.limit].unit
    hidden = rounded_away(state, judge.noise, judge.energy)
    size, total = unit * math.sqrt(judge.energy / state.n + abs(state.x.f)), 0.0
    # A black box's gradient sees no further than its values do.
    level = math.sqrt(2.0 * hidden) if judge.is_black_box else 0.0
    soft_size = size + level / math.sqrt(max(judge.softest_energy, 1.0))
    for i in range(state.n):
        total += weights[i]
        noise = max(soft_size * abs(softest[i]), (size + level) / math.sqrt(weights[i]))
        # An iterative solve leaves out a step that gains nothing.
        step = max(abs(d[i]), abs(g[i]) / weights[i] if curvature.iterative else 0.0)
        errors[i] = 0.0 if curvature.pinned[i] else 2.0 * step + noise + 0.5 * unit * abs(x[i])
    # The gradient that f's noise could hide, for those who compare the two.
    state.tolerance = max(gradient_bound(state), math.sqrt(2.0 * hidden * total))


@Routine
def is_held(state: State, judge: Judge) -> bool:
    """Whether the pins are right. Only f can say so where its slopes are not its own."""
    judge.answer = MINIMUM
    if judge.is_black_box and state.bounded:
        ask_python(state, judge, TRY_BOUNDS)
    return judge.answer == MINIMUM and state.status == RUNNING


@Routine
def decide(state: State, judge: Judge, curvature: Curvature) -> int:
    """f and g are those of top. It overwrites the direction, and the matrix's weights and pins."""
    state.rule.fresh, judge.noise, judge.softness = False, 0.0, 1.0
    finite = curvature.made_at == state.moves or evaluate_hessian(state, curvature)
    positive = take_matrix(state, judge, curvature) and finite
    if judge.is_black_box and state.status == RUNNING:
        ask_python(state, judge, MEASURE_NOISE)
    definite = positive and is_definite(state, judge, curvature)
    ending = solve_for_step(state, judge, curvature) if definite else INDEFINITE
    if ending == SOLVED and not (judge.is_black_box or gains_nothing(state, judge)):
        ask_python(state, judge, MEASURE_NOISE)
    hidden = rounded_away(state, judge.noise, judge.energy)
    is_stationary = ending == SOLVED and gains_nothing(state, judge)
    if is_stationary and bears_out(state, judge, curvature, hidden) and is_held(state, judge):
        estimate_errors(state, judge, curvature)
        return MINIMUM
    if curvature.gauss_newton:
        return NEEDS_DIGITS if positive and not (definite or curvature.iterative) else NEEDS_HESSIAN
    if curvature.provisional and (
        ending == OUT_OF_ITERATIONS or not (curvature.iterative and finite)
    ):
        return NEEDS_DIGITS
    if judge.is_black_box and state.status == RUNNING:  # whose differences remember the way here
        ask_python(state, judge, REFIT)
        evaluate(state, state.x, state.top, G)
        evaluate_hessian(state, curvature)
        take_matrix(state, judge, curvature)
    if state.status == RUNNING:
        ask_python(state, judge, SURVEY)
    return judge.answer
