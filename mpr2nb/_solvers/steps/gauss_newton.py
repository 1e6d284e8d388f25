"""When the Newton rule takes J'J for the Hessian of a sum of squares, as Levenberg-Marquardt does.

That matrix is never indefinite and sees further along a valley, so it leads while f falls. Where
the residuals stay large it converges slowly, and the true Hessian takes over, much as in the method
of Fletcher and Xu (1987).
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import G, State

from .curvature import FLAT, LEAVE_JACOBIAN, USE_JACOBIAN, multiply, perform, solve
from .newton_records import Newton

LIBRARY = "newton"
_IRREDUCIBLE = 0.1  # of f: a gain below it shows residuals that will stay
_SLOW = 0.1  # a ratio of gains at which Gauss-Newton steps then disappoint
_CRAWL = 1e-4  # of f: so does a step that gains less while far more is promised
_DISAPPOINTMENTS = 3
_PATIENCE = 40  # steps after which the other matrix has a turn, unless f has halved
_FAST_FALL = 0.2  # of f, in a step that the true Hessian could only take with regularization
_PROBE_GAIN = 1e8  # times the hidden gain: the probes' size, so that errors are 1e-4 of it
_UNSEEN = 1e-3  # the part of a random vector along any one direction is seldom less
_MAX_PROBES = 8


@Routine
def is_unresolved(newton: Newton) -> bool:
    """Whether the step lies where the errors of the matrix swamp its curvature."""
    return newton.slope < FLAT * newton.curvature.resolution * newton.length * newton.length


@Routine
def choose_matrix(state: State, newton: Newton, gauss_newton: bool) -> None:
    curvature = newton.curvature
    newton.matrix_steps, newton.disappointments, newton.f_to_halve = 0, 0, state.x.f
    if curvature.gauss_newton != (gauss_newton and curvature.has_squares):
        if curvature.uses_jacobian:
            perform(state, curvature, 0, LEAVE_JACOBIAN)
        curvature.gauss_newton, newton.current = not curvature.gauss_newton, False
        newton.least_sigma, newton.serves = 0.0, False


@Routine
def use_jacobian(state: State, newton: Newton) -> bool:
    """Factorize J itself if that is possible, as J'J has lost half of its digits."""
    curvature = newton.curvature
    if not (curvature.gauss_newton and curvature.has_jacobian) or curvature.uses_jacobian:
        return False
    newton.current, newton.serves, newton.disappointments = False, False, 0
    return perform(state, curvature, 0, USE_JACOBIAN)


@Routine
def move_on(state: State, newton: Newton) -> None:
    """From J'J, which has disappointed."""
    if not (is_unresolved(newton) and use_jacobian(state, newton)):
        choose_matrix(state, newton, False)


@Routine
def review_matrix(state: State, newton: Newton) -> None:
    """After an accepted step, and before `last_gain` moves on."""
    f, fall = abs(state.c.f), state.c.f - state.x.f
    newton.matrix_steps += 1
    if state.x.f < 0.5 * newton.f_to_halve and state.x.f >= 0.0:
        newton.matrix_steps, newton.f_to_halve = 0, state.x.f
    overdue = newton.matrix_steps >= _PATIENCE
    if not newton.curvature.gauss_newton:
        if (newton.held or not newton.definite) and (overdue or fall > _FAST_FALL * f):
            choose_matrix(state, newton, True)
        return
    slow = newton.gain < _IRREDUCIBLE * f and newton.gain > _SLOW * newton.last_gain
    slow = slow or (newton.held and fall < _CRAWL * f)
    newton.disappointments = newton.disappointments + 1 if slow else 0
    if overdue or newton.disappointments >= _DISAPPOINTMENTS:
        move_on(state, newton)


@Summing
def is_nearly_exact(state: State, newton: Newton, softness: float) -> bool:
    """Whether H - J'J is small beside J'J, so that H is positive definite too.

    This is the power method on their quotient, by differences of gradients. It starts from
    `softest`, which holds little of the stiff directions if `softness` is small.
    """
    curvature, v, product = newton.curvature, doubles(newton.x_room), doubles(newton.g_room)
    left, size = 1.0 / (_UNSEEN * math.sqrt(softness)), _PROBE_GAIN * newton.hidden_gain
    for i in range(state.n):
        v[i] = newton.softest[i]
    for probes in range(_MAX_PROBES + 1):
        multiply(state, curvature, v, product)
        energy = 0.0
        for i in range(state.n):
            energy += v[i] * product[i]
        left *= math.sqrt(abs(energy) / size) if probes else 1.0
        if left < 1.0 or not (0.0 < energy < size or probes == 0) or probes == _MAX_PROBES:
            break
        scale, point = math.sqrt(size / energy), doubles(state.scratch)
        x = as_doubles(state, state.x.values, state.scratch)
        for i in range(state.n):
            point[i] = x[i] + scale * v[i]
        probe(state, G)
        if not math.isfinite(state.probe.g_norm):
            return False
        there = as_doubles(state, state.probe.gradient, state.scratch)
        here = as_doubles(state, state.x.gradient, newton.x_room)
        for i in range(state.n):
            product[i] = there[i] - here[i] - scale * product[i]
        solve(state, curvature, product, v)
    return left < 1.0
