"""When the Newton rule takes J'J for the Hessian of a sum of squares, as Levenberg-Marquardt does.

That matrix is never indefinite and sees further along a valley, so it leads while f falls. Where
the residuals stay large it converges slowly, and the true Hessian takes over, much as in the method
of Fletcher and Xu (1987).
"""

from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.state import State
from mpr2nb._solvers.linear.interface import FLAT, USE_JACOBIAN, choose_squares, perform

from .decisions import TO_HESSIAN, TO_JACOBIAN, TO_SQUARES, note
from .heuristics import SLOW
from .newton_records import Newton

LIBRARY = "newton"


@Routine
def is_unresolved(newton: Newton) -> bool:
    """Whether the step lies where the errors of the matrix swamp its curvature."""
    return newton.slope < FLAT * newton.curvature.resolution * newton.length * newton.length


@Routine
def choose_matrix(state: State, newton: Newton, gauss_newton: bool) -> None:
    curvature = newton.curvature
    newton.disappointments = 0
    if curvature.gauss_newton != (gauss_newton and curvature.has_squares):
        choose_squares(state, curvature, not curvature.gauss_newton)
        newton.least_sigma, newton.current, newton.serves = 0.0, False, False
        note(state, newton.trace, TO_SQUARES if curvature.gauss_newton else TO_HESSIAN)


@Routine
def use_jacobian(state: State, newton: Newton) -> bool:
    """Factorize J itself if that is possible, as J'J has lost half of its digits."""
    curvature = newton.curvature
    if not (curvature.gauss_newton and curvature.has_jacobian) or curvature.uses_jacobian:
        return False
    newton.current, newton.serves, newton.disappointments = False, False, 0
    note(state, newton.trace, TO_JACOBIAN)
    return perform(state, curvature, 0, USE_JACOBIAN)


@Routine
def review_matrix(state: State, newton: Newton) -> None:
    """Move on from J'J if it disappoints. After a step, and before `last_gain` changes."""
    f, fall = abs(state.c.f), state.c.f - state.x.f
    # A gain far below f shows residuals that will stay.
    slow = newton.gain < SLOW * f and newton.gain > SLOW * newton.last_gain
    slow = slow or (newton.held and fall < newton.heuristics.crawl * f)
    newton.disappointments = newton.disappointments + 1 if slow else 0
    if newton.disappointments < newton.heuristics.disappointments:
        return
    if not (is_unresolved(newton) and use_jacobian(state, newton)):
        choose_matrix(state, newton, False)
