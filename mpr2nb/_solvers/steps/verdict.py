"""Whether x is a minimum, by tests that no choice of units changes.

A clear case ends here. A flat, indefinite or stuck one goes to `escapes`, which looks around.
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.evaluation import confirm, stop
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import BY_SLOW_PROGRESS, FIRST_ORDER, RUNNING, State
from mpr2nb._solvers.engine.stopping import gradient_bound

from .curvature import FLAT, refine, solve
from .gauss_newton import is_nearly_exact, is_unresolved, move_on, use_jacobian
from .newton import EXHAUSTED, scatter, solve_model
from .newton_records import LOOK_AROUND, MEASURE_NOISE, Newton

LIBRARY = "newton"
_ROUNDINGS = 4.0  # the least noise in f, and the rounding of x, in unit roundoffs
_NOISE_MARGIN = 4.0  # standard deviations of a measured noise, within which a gain is lost
_STUCK_MARGIN = 100.0  # by which that may fall short, once no step can be found
_MAX_REMAINING = 5.0  # steps' worth of distance that is left where convergence is linear
_NEGLIGIBLE = 1e6  # unit roundoffs of a variable: ten digits in float64
_NEARLY = 1e4  # times the noise: a gain that only top can judge
_HELPS, _STILL_FALLS = 0.1, 0.9  # ratios of gains at which steps go on below the noise
_FAST = 0.02  # a ratio of gains that x^3, at 1/8, and any higher power are far from
SMALL = 1e-4  # a ratio that is no rounding error, and yet far from 1
SOFT = 1e-7  # an eigenvalue whose direction may be a curved valley's, on which steps are short
BLIND = 100.0  # times the noise: what a change of a variable by its size must add to f
UNSETTLED = 1e-3  # of a variable's size: a step that f cannot see should be shorter
_TAIL = 1e7  # times the noise: gains below it count towards a drift
_LANCZOS_STEPS = 12
_NOISY_REJECTIONS, _NOISY_IDLING = 3, 5


@Routine
def f_noise(state: State, newton: Newton) -> float:
    settings, size = state.settings, abs(state.x.f)
    rounding = _ROUNDINGS * state.levels[state.top].unit * size
    declared = settings.noise_additive + settings.noise_multiplicative * size
    return max(rounding, _NOISE_MARGIN * newton.noise) + declared


@Routine
def hidden_gain(state: State, newton: Newton) -> float:
    """The decrease that f's noise and the rounding of x would hide."""
    rounding = _ROUNDINGS * state.levels[state.limit].unit
    by_gradient = newton.gradient_noise + newton.curvature.noise_share * abs(state.x.f)
    return f_noise(state, newton) + rounding * rounding * newton.x_energy + by_gradient


@Routine
def step_is_negligible(state: State, newton: Newton) -> bool:
    """For every variable: beside its own value, or it is vanishing beside what it has been."""
    x, d = as_doubles(state, state.x.values, newton.x_room), doubles(state.direction)
    unit, moving = state.levels[state.limit].unit, 0
    # Where f falls towards a singular zero, rounding in H ends the progress long before x vanishes.
    singular = is_unresolved(newton)
    shrunk = newton.x_energy < SMALL * newton.size_energy
    if singular and shrunk and abs(state.x.f) < unit * math.sqrt(unit) * newton.size_energy:
        return True
    singular = singular and newton.gain > SMALL * abs(state.x.f)
    share, sizes = max(newton.step_share, min(_NEGLIGIBLE * unit, math.sqrt(unit))), newton.sizes
    for i in range(state.n):
        vanishing = max(abs(x[i]), abs(d[i])) <= unit * sizes[i] and abs(x[i] - d[i]) <= abs(x[i])
        moving += not (abs(d[i]) <= share * (sizes[i] if singular else abs(x[i])) or vanishing)
    return moving == 0


@Routine
def has_converged(state: State, newton: Newton, stuck: bool) -> bool:
    noise = f_noise(state, newton)
    if newton.gain < newton.gain_share * abs(state.x.f):
        return True
    if newton.gain > hidden_gain(state, newton) * (_STUCK_MARGIN if stuck else 1.0):
        return newton.vanishing >= 2 and newton.gain < math.inf
    ratio, visible = newton.gain / newton.last_gain, state.c.f - state.x.f > noise
    # What is left of a fit that converges fast is then under a millionth of a standard error.
    settled = newton.thrifty or (newton.curvature.has_jacobian and ratio < _FAST)
    if stuck or newton.vanishing or (settled and newton.gain <= noise):
        return True
    # Gradients still lead the way where f is blind, for as long as their steps converge.
    return not (state.accepted and ratio < (_STILL_FALLS if visible else _HELPS))


@Summing
def is_clear(state: State, newton: Newton) -> bool:
    """Whether the Hessian alone shows a minimum. It leaves the softest direction behind."""
    curvature, probe, softest = newton.curvature, newton.spare, newton.softest
    x, diagonal = as_doubles(state, state.x.values, newton.x_room), curvature.diagonal
    start, moved, sizes, doubts = newton.start, newton.moved, newton.sizes, 0
    visible, d = BLIND * newton.hidden_gain, doubles(state.direction)
    pinned, free, newton.firm = curvature.pinned, 0, False
    for i in range(state.n):
        # A variable that never moved may sit on a tie, whose derivative says nothing.
        unmoved = x[i] == start[i] and not moved[i]
        blind = not diagonal[i] * sizes[i] * sizes[i] > visible
        doubts += (unmoved or blind or abs(d[i]) > UNSETTLED * sizes[i]) and not pinned[i]
        free += not pinned[i]
        probe[i] = 0.0 if pinned[i] else math.sqrt(abs(diagonal[i])) * scatter(i)
    if not free:
        return True
    # Conjugate gradients on a random vector are Lanczos steps, and fail on negative curvature.
    krylov, limit = curvature.krylov, curvature.krylov.limit
    krylov.limit, krylov.radius, krylov.tolerance = _LANCZOS_STEPS, math.inf, EXHAUSTED
    solved = solve(state, curvature, probe, softest)
    krylov.limit = limit
    if not solved:
        return False
    along, square = 0.0, 0.0
    for i in range(state.n):
        along += probe[i] * softest[i]
        square += abs(diagonal[i]) * softest[i] * softest[i]
    firm = newton.definite and along > FLAT * curvature.resolution * square
    newton.firm = firm and along > SOFT * square
    if not (firm or curvature.iterative) and refine(state, curvature):
        newton.current = False
    doubts += newton.outward >= 1.0 and not newton.firm
    if curvature.gauss_newton:
        if not (newton.current and (firm or not use_jacobian(state, newton))):
            return False
        clear = firm and doubts == 0 and not curvature.iterative
        return clear and is_nearly_exact(state, newton, along / square)
    fast = min(newton.contraction, newton.gain / newton.last_gain) < _FAST
    return firm and fast and doubts == 0


@Summing
def estimate_errors(state: State, newton: Newton) -> None:
    """Into `spare`: the step that is left, and what the gradient's errors make of the minimizer."""
    x, d = as_doubles(state, state.x.values, newton.x_room), doubles(state.direction)
    errors, softest, weights = newton.spare, newton.softest, newton.curvature.weights
    unit, left = _ROUNDINGS * state.levels[state.limit].unit, 2.0
    if min(newton.contraction, newton.gain / newton.last_gain) > _FAST:
        left = _MAX_REMAINING
    size = math.sqrt(
        unit * unit * (newton.x_energy / state.n + abs(state.x.f)) + newton.gradient_noise
    )
    total = 0.0
    for i in range(state.n):
        total += weights[i]
        errors[i] = left * abs(d[i]) + size * max(abs(softest[i]), 1.0 / math.sqrt(weights[i]))
        errors[i] = 0.0 if newton.curvature.pinned[i] else errors[i] + 0.5 * unit * abs(x[i])
    # The gradient that f's noise could hide, for those who compare the two.
    state.tolerance = max(gradient_bound(state), math.sqrt(2.0 * newton.hidden_gain * total))


@Routine
def seems_noisy(state: State, newton: Newton) -> bool:
    """Shorter and shorter steps change f by as much, or steps keep gaining nothing."""
    actual = abs(state.x.f - state.c.f)
    level = newton.last_actual * _HELPS <= actual < math.inf and actual > state.decrease
    newton.last_actual = actual
    rejected = state.progress.rejections >= _NOISY_REJECTIONS and (level or actual == 0.0)
    return rejected or (state.accepted and state.progress.idle % _NOISY_IDLING == _NOISY_IDLING - 1)


@Routine
def inspect(state: State, newton: Newton, job: int) -> None:
    newton.job = job
    if confirm(state):
        call(newton.inspect, state)


@Routine
def examine(state: State, newton: Newton) -> None:
    status, reason = state.status, state.reason
    stuck, state.status = status != RUNNING, RUNNING
    if (seems_noisy(state, newton) or stuck) and not newton.noise_known and state.nit:
        newton.noise_known = True
        inspect(state, newton, MEASURE_NOISE)
    if newton.held and (stuck or newton.gain <= _NEARLY * hidden_gain(state, newton)):
        state.rule.fresh = False
    counted = newton.current
    while solve_model(state, newton):
        newton.hidden_gain = hidden_gain(state, newton)
        if (
            not state.x.g_confirmed
            and newton.gain <= _NEARLY * newton.hidden_gain
            and confirm(state)
        ):
            continue
        if (
            newton.curvature.iterative
            and newton.gain <= _NEARLY * newton.hidden_gain
            and not newton.thorough
        ):
            newton.thorough, state.rule.fresh = True, False
            continue
        if not counted:
            counted = True
            near = newton.gain < math.inf and state.x.g_confirmed
            newton.vanishing = (
                newton.vanishing + 1 if near and step_is_negligible(state, newton) else 0
            )
            tail = newton.gain <= _TAIL * newton.hidden_gain
            newton.outward = newton.outward + newton.growth if tail else 0.0
        newton.converged = has_converged(state, newton, stuck)
        if not (newton.converged or stuck):
            return
        if not (confirm(state) and state.rule.fresh):
            continue
        if newton.converged and is_clear(state, newton):
            stop(state, FIRST_ORDER, 0)
        elif newton.current and newton.curvature.gauss_newton:
            move_on(state, newton)
            if not newton.converged:  # a better matrix may find a way on
                newton.radius, stuck = 0.0, False
        elif newton.current:
            if newton.converged or reason != BY_SLOW_PROGRESS:
                inspect(state, newton, LOOK_AROUND)
            if state.status == RUNNING and not newton.jump:
                stop(state, status, reason)
            break
    if state.status == FIRST_ORDER:
        estimate_errors(state, newton)
