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
from mpr2nb._solvers.engine.state import NOT_DESC, RUNNING, State

from .curvature import evaluate_hessian, factorize, refine, solve
from .gauss_newton import choose_matrix, is_unresolved, review_matrix
from .newton_records import Newton

LIBRARY = "newton"
_DOUBLE = FLOAT64.code
NO_SIGMA = 2.0**-200  # stands for 0, but still gives a variable without any curvature a pivot
_WEIGHT_FADE = 0.5  # a variable whose curvature vanishes must not run off at once
_MAX_LAG = 1e30  # of a weight behind its curvature, so that NO_SIGMA stays nothing
_MAX_GROWTH = 0.05  # of a variable in one regularized step, in its own sizes
_FIRST_SIGMA, _SIGMA_STEP = 1e-3, 4.0  # of the search for a positive definite matrix
_CREEP, _LEAP = 1e-4, 1e-2  # relative growths of a variable that count towards a drift
_ASYMMETRY = 1e-6
_GOLDEN = 0.6180339887498949  # its multiples spread evenly and have no period
_MAX_SIGMA = 1e200
_SLACK, _THRIFTY_SLACK = 1.1, 4.0  # by which a step may pass the radius, and is then cut to it
_MAX_FITS = 8
_POOR, _GOOD = 0.25, 0.75  # values of rho at which the radius falls and rises
_WIDENING = 2.0
_EXACT, _FAST_WIDENING = 0.05, 16.0  # where steps are dear, a model this good is trusted far
_SHORTENING = 0.1, 0.5  # the least and most of a poor step that a parabola may keep
# On x^4 a Newton step goes a third of the way, with rho = 1.2. Other powers and exp(x) are alike.
_UNDERSHOT, _UNDERSHOOTS = (1.15, 1.28), 3
_STRETCH, _STRETCH_PAYS, _STRETCHED_GAIN = 2.6, 1.4, 1e-3
_FORCING = 1e-3, 0.1  # the range of conjugate gradients' tolerance
EXHAUSTED = 1e-9  # a residual that small shows that no further iteration would tell
_SHORT = 1e-2  # of x: after a step that short, a dear Gauss-Newton matrix is used again
# So is a cheap one, once gains are this share of f and fall this fast: the residuals, which it
# ignores, then slow the steps more than its age does.
_SETTLED, _SETTLING = 1e-2, 0.02
_SLOW = 0.25  # a ratio of gains from which a provisional Hessian disappoints
_LOW_FORMAT_MARGIN = 1e6  # between a step's gain and what rounding would add to the next


@Indirect
def call_face(address: int, state: State, newton: Newton) -> None:
    """Run a routine of `faces`."""


@Routine
def note_moves(state: State, newton: Newton) -> None:
    x, start, moved = as_doubles(state, state.x.values, newton.x_room), newton.start, newton.moved
    # Rounding the start to a low format is no move.
    unit = 2.0 * state.levels[state.x.level].unit
    for i in range(state.n):
        moved[i] |= abs(x[i] - start[i]) > unit * abs(start[i])  # type: ignore[assignment]


@Summing
def weigh(state: State, newton: Newton) -> None:
    """Take in a new Hessian's diagonal."""
    weights, diagonal, sizes = newton.curvature.weights, newton.curvature.diagonal, newton.sizes
    x = as_doubles(state, state.x.values, newton.x_room)
    g = as_doubles(state, state.x.gradient, newton.g_room)
    if not newton.thrifty or not newton.weighed:
        note_moves(state, newton)
    fade, energy, missing, records, leaps = _WEIGHT_FADE if newton.weighed else 0.0, 0.0, 0, 0, 0
    past = 0.0
    for i in range(state.n):
        records += abs(x[i]) > (1.0 + _CREEP) * sizes[i]
        leaps += abs(x[i]) > (1.0 + _LEAP) * sizes[i]
        sizes[i] = max(sizes[i], abs(x[i]))
        own, kept = abs(diagonal[i]), fade * weights[i]
        weights[i] = max(own, min(kept, _MAX_LAG * own) if own else kept)
        energy += own * x[i] * x[i]
        past += own * sizes[i] * sizes[i]
        missing += not weights[i] > 0.0
    newton.x_energy, newton.size_energy = energy, past
    newton.growth = 1.0 if leaps else _CREEP / _LEAP if records else 0.0
    # With no curvature to go by, a change of its own size, or along g, is taken to matter to f.
    scale = abs(state.x.f) if state.x.f else energy if energy else 1.0
    for i in range(state.n if missing else 0):
        if not weights[i] > 0.0:
            guess = scale / (sizes[i] * sizes[i]) if sizes[i] else g[i] * g[i] / scale
            weights[i] = guess if 0.0 < guess < math.inf else scale
    if not newton.radius > 0.0:
        total = 0.0
        for i in range(state.n):
            total += g[i] * g[i] / weights[i]
        newton.typical_gain = min(total, scale) / state.n
        newton.radius, newton.untried = math.sqrt(total if total else scale), newton.thrifty
    newton.weighed = newton.current = True


@Routine
def restrain(state: State, newton: Newton) -> None:
    """Raise the weights of variables that the radius would let change by many times their size."""
    weights, sizes = newton.curvature.weights, newton.sizes
    reach = math.sqrt(newton.typical_gain) / _MAX_GROWTH
    for i in range(state.n):
        least = reach * reach / (sizes[i] * sizes[i])
        weights[i] = max(weights[i], least if least < math.inf else 0.0)


@Routine
def scatter(i: int) -> float:
    """Numbers near 1 and -1, with no pattern that a problem could share."""
    turn = _GOLDEN * (i + 1.0) * (i + 1.0)
    share = turn - math.floor(turn) - 0.5
    return share + math.copysign(0.75, share)


@Routine
def unsymmetric(state: State, newton: Newton, g: Array[float]) -> Array[float]:
    """g, changed a little. Between twin variables it has no part along the negative curvature."""
    changed = newton.spare
    for i in range(state.n):
        changed[i] = g[i] * (1.0 + _ASYMMETRY * scatter(i))
    return changed


@Summing
def find_direction(state: State, newton: Newton, g: Array[float], sigma: float) -> bool:
    """For one sigma. False if that leaves the matrix indefinite."""
    curvature, d = newton.curvature, doubles(state.direction)
    if not (
        (newton.keeps_factor and sigma == curvature.sigma) or factorize(state, curvature, sigma)
    ):
        return False
    curvature.krylov.radius = newton.radius
    rhs = g if sigma <= NO_SIGMA or not newton.least_sigma else unsymmetric(state, newton, g)
    solve(state, curvature, rhs, d)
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
    # While sigma is large the matrix is likely to be indefinite still.
    hopeful = not newton.thrifty or newton.least_sigma < _FIRST_SIGMA * _SIGMA_STEP
    if hopeful and find_direction(state, newton, g, NO_SIGMA):
        newton.least_sigma = 0.0
        return
    if not newton.thrifty:
        restrain(state, newton)
    sigma = newton.least_sigma / _SIGMA_STEP if newton.least_sigma else _FIRST_SIGMA
    newton.least_sigma, step = sigma, _SIGMA_STEP
    while not find_direction(state, newton, g, sigma) and state.status == RUNNING:
        sigma, step = sigma * step, step * step if sigma > 1.0 else step
        if sigma > _MAX_SIGMA:
            stop(state, NOT_DESC, 0)
    newton.least_sigma = sigma


@Routine
def solve_model(state: State, newton: Newton) -> bool:
    """Have the Hessian at x, and the least regularized step for the gradient in hand."""
    curvature = newton.curvature
    while state.status == RUNNING and not (newton.current and state.rule.fresh):
        if not newton.current:
            evaluated = newton.serves or evaluate_hessian(state, curvature)
            newton.keeps_factor = (
                newton.serves and newton.definite and not (newton.held or state.bounded)
            )
            newton.serves = False
            if not evaluated and refine(state, curvature):
                continue
            if not evaluated and curvature.gauss_newton:  # it lacks the careful derivatives
                choose_matrix(state, newton, False)
                continue
            weigh(state, newton)
        if state.bounded:
            call_face(newton.face.pin_held, state, newton)
        ratio = math.sqrt(newton.contraction)
        curvature.krylov.tolerance = max(_FORCING[0], ratio if ratio < _FORCING[1] else _FORCING[1])
        if newton.thorough:
            curvature.krylov.tolerance = EXHAUSTED
        least_regularized(state, newton, as_doubles(state, state.x.gradient, newton.g_room))
        newton.gain, newton.keeps_factor = newton.slope - 0.5 * newton.bend, False
        newton.definite, newton.held = curvature.ok and not newton.least_sigma, False
        state.rule.fresh = True
        # A step that lies where the entries' errors swamp the curvature calls for better ones.
        if not curvature.iterative and is_unresolved(newton) and refine(state, curvature):
            newton.current = False
        if curvature.iterative and curvature.krylov.left > _FORCING[1] and curvature.ok:
            newton.gain = math.inf
        if (
            curvature.iterative
            and curvature.krylov.truncated
            and curvature.krylov.left > _FORCING[0]
        ):
            newton.current = not refine(state, curvature) or curvature.iterative
    return state.status == RUNNING


@Summing
def fit_radius(state: State, newton: Newton) -> None:
    """Newton's method on 1 / length, which is nearly linear in sigma."""
    curvature, d, spare = newton.curvature, doubles(state.direction), newton.spare
    g, weights = as_doubles(state, state.x.gradient, newton.g_room), curvature.weights
    most = (_THRIFTY_SLACK if newton.thrifty else _SLACK) * newton.radius
    for _ in range(_MAX_FITS):
        if newton.length <= most or curvature.iterative:
            return
        for i in range(state.n):
            spare[i] = weights[i] * d[i] / newton.length
        solve(state, curvature, spare, newton.softest)
        softness, softest = 0.0, newton.softest
        for i in range(state.n):
            softness += spare[i] * softest[i]
        sigma = curvature.sigma + (newton.length / newton.radius - 1.0) / softness
        if not (sigma < _MAX_SIGMA and find_direction(state, newton, g, sigma)):
            return


@Routine
def choose_level(state: State, newton: Newton, gain: float) -> None:
    """The lowest whose errors, magnified as the last step was, would add little to a gain."""
    rounding = newton.x_energy * max(1.0, newton.length * newton.length / newton.slope)
    level = 0
    while level < state.top:
        unit = state.levels[level].unit
        if _LOW_FORMAT_MARGIN * unit * unit * (rounding + abs(state.x.f)) <= gain:
            break
        level += 1
    state.rule.least_level = level


@Routine
def propose(state: State, newton: Newton) -> None:
    state.step_level, state.along_gradient = state.top, False
    if newton.jump:
        state.alpha = state.sigma = 1.0
        state.linear_share, state.bonus = 0.0, newton.jump
        return
    if not solve_model(state, newton):
        return
    if newton.untried and newton.definite:
        newton.radius = max(newton.radius, newton.length)
    newton.untried = False
    if newton.length > _SLACK * newton.radius and newton.definite and not newton.thrifty:
        newton.held = True
        restrain(state, newton)
        find_direction(state, newton, as_doubles(state, state.x.gradient, newton.g_room), NO_SIGMA)
    newton.held = newton.held or newton.length > _SLACK * newton.radius
    fit_radius(state, newton)
    cut = newton.radius / newton.length if newton.length > _SLACK * newton.radius else 1.0
    state.sigma = newton.curvature.sigma
    state.alpha = cut * state.sigma
    state.linear_share, state.bonus = 1.0 - 0.5 * cut * newton.bend / newton.slope, 0.0
    newton.stretched = newton.undershoots >= _UNDERSHOOTS and newton.definite and not newton.held
    if newton.stretched:
        state.alpha, state.linear_share = _STRETCH * state.sigma, 0.5 / _STRETCH
    choose_level(state, newton, newton.gain)
    if state.bounded:
        call_face(newton.face.stay_inside, state, newton)


@Routine
def respond(state: State, newton: Newton) -> None:
    if newton.jump:
        newton.jump = newton.radius = 0.0
        newton.weighed = newton.current = False
        return
    length = newton.length * state.alpha / state.sigma
    full = newton.definite and not newton.held
    short = (
        state.rho > _STRETCH_PAYS if newton.stretched else _UNDERSHOT[0] < state.rho < _UNDERSHOT[1]
    )
    newton.undershoots = newton.undershoots + 1 if full and short else 0
    if newton.stretched:
        newton.radius = max(newton.radius, newton.length)
    elif state.rho < _POOR:
        fitted = 0.5 / (1.0 - state.rho * state.linear_share)
        newton.radius = length * min(_SHORTENING[1], max(_SHORTENING[0], fitted))
    elif state.rho > _GOOD:
        exact = newton.thrifty and abs(state.rho - 1.0) < _EXACT
        newton.radius = max(newton.radius, (_FAST_WIDENING if exact else _WIDENING) * length)
    if newton.curvature.iterative and state.rho < _POOR and not state.accepted:
        state.rule.fresh = state.rule.fresh and newton.length < _THRIFTY_SLACK * newton.radius


@Routine
def learn(state: State, newton: Newton) -> None:
    curvature, ratio = newton.curvature, newton.gain / newton.last_gain
    if (
        newton.definite
        and not newton.held
        and min(ratio, newton.contraction) > _SLOW
        and not (curvature.iterative or curvature.gauss_newton)
    ):
        refine(state, curvature)
    short = newton.length * newton.length < _SHORT * _SHORT * newton.x_energy and ratio < _SLOW
    if not newton.thrifty:
        settled = newton.definite and not (newton.held or curvature.uses_jacobian)
        short = short and settled and newton.gain < _SETTLED * abs(state.x.f) and ratio < _SETTLING
    newton.serves = short and curvature.gauss_newton and not curvature.iterative
    if curvature.has_squares:
        review_matrix(state, newton)
    newton.contraction, newton.last_gain = ratio, newton.gain
    if newton.stretched:  # the next ratio would pass for fast convergence
        newton.contraction, newton.last_gain = _SLOW, newton.gain * _STRETCHED_GAIN
    newton.typical_gain = state.decrease / state.n
    newton.noise = newton.noise * min(1.0, abs(state.x.f / state.c.f)) if state.c.f else 0.0
    newton.current = newton.noise_known = False
    state.rule.change = state.x.g_norm


@Routine
def restart(state: State, newton: Newton) -> None:
    choose_matrix(state, newton, False)
    newton.radius = newton.least_sigma = newton.jump = 0.0
    newton.weighed = newton.current = False


@Routine
def resume(state: State, newton: Newton) -> None:
    """After the steps of another rule."""
    newton.current = newton.serves = newton.noise_known = False
    newton.vanishing = newton.undershoots = 0
    newton.last_actual = math.inf
    state.rule.change = state.x.g_norm
    state.sigma = 1.0


@Routine
def begin(state: State, newton: Newton) -> None:
    """Sizes and weights are cleared by whoever starts the run."""
    restart(state, newton)
    resume(state, newton)
    newton.last_gain, newton.contraction = math.inf, 1.0
    newton.noise = newton.x_energy = newton.outward = 0.0
    newton.jumps, newton.valley_jumps, newton.thorough = 0, 0, False
