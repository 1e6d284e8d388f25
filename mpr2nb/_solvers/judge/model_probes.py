"""Whether gradients beside x are what the matrix says. Until then it is only a claim.

They are not on a plateau, an inflection, a tie or a curved valley, nor where J'J is far from H.
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import EXCEPTION, RUNNING, F, G, State
from mpr2nb._solvers.linear.interface import SOLVED, Curvature, multiply, scatter, solve

from .margins import CLEAR, FOLLOWS, MAX_PROBES, PROBED, UNDETERMINED, UNSEEN
from .records import FORGIVE, Judge

LIBRARY = "newton"


@Routine
def needs_value(state: State, judge: Judge) -> bool:
    """Whether slopes alone could mislead: they are not f's own, or the move is a long one."""
    x, far = as_doubles(state, state.x.values, judge.x_room), 0
    for i in range(state.n):
        far += abs(judge.move[i]) > UNDETERMINED * abs(x[i]) > 0.0
    return judge.is_black_box or far > 0


@Routine
def evaluate_beside(state: State, judge: Judge, wanted: int) -> bool:
    """At x + move, or on the other side of x for a variable that this would take out of bounds."""
    x, point = as_doubles(state, state.x.values, judge.x_room), doubles(state.scratch)
    move = judge.move
    for i in range(state.n):
        point[i] = x[i] + move[i]
    for i in range(state.n if state.bounded else 0):
        point[i] = point[i] if judge.lower[i] <= point[i] <= judge.upper[i] else x[i] - move[i]
    probe(state, wanted)
    if state.status == EXCEPTION:
        judge.job = FORGIVE
        call(judge.assist, state)
    there = as_doubles(state, state.probe.values, state.scratch)
    for i in range(state.n):
        move[i] = there[i] - x[i]
    return state.status == RUNNING and math.isfinite(state.probe.g_norm)


@Summing
def measure_miss(state: State, judge: Judge, curvature: Curvature) -> float:
    """Into `errors`: by how much the gradient at x + move is off. Returns move . H move, or NaN."""
    with_value = needs_value(state, judge)
    if not evaluate_beside(state, judge, F | G if with_value else G):
        return math.nan
    x, near, move, miss = state.x, state.probe, judge.move, judge.errors
    multiply(state, curvature, move, miss)
    here = as_doubles(state, x.whole_gradient if state.bounded else x.gradient, judge.g_room)
    there = as_doubles(
        state, near.whole_gradient if state.bounded else near.gradient, state.scratch
    )
    energy, rise, pinned = 0.0, 0.0, curvature.pinned
    for i in range(state.n):
        energy += 0.0 if pinned[i] else move[i] * miss[i]
        rise += 0.0 if pinned[i] else 0.5 * move[i] * (there[i] + here[i])
        miss[i] = 0.0 if pinned[i] else there[i] - here[i] - miss[i]
    # Wrong slopes, or noisy ones, can agree with their own differences, but not with f's values.
    agrees = not with_value or abs(near.f - x.f - rise) < energy / CLEAR
    return energy if agrees and energy > 0.0 else math.nan


@Summing
def follows(state: State, judge: Judge, curvature: Curvature, own: float, soft: float) -> bool:
    """Along each variable, and along the softest direction, which were moved by so much."""
    miss, weights, softest, along, strays = judge.errors, curvature.weights, judge.softest, 0.0, 0
    for i in range(state.n):
        along += miss[i] * softest[i]
        strays += not abs(miss[i]) <= FOLLOWS * own * math.sqrt(weights[i]) * abs(scatter(i))
    return strays == 0 and abs(along) <= FOLLOWS * soft * judge.softest_energy


@Summing
def is_near_hessian(state: State, judge: Judge, curvature: Curvature, energy: float) -> bool:
    """Whether H - J'J is the smaller of the two, so that H is positive definite too.

    This is the power method on their quotient. Its first vector, which has just been probed, holds
    least of the directions that are neither stiff nor soft.
    """
    left, size = 1.0 / (UNSEEN * math.sqrt(math.sqrt(min(judge.softness, 1.0)))), energy
    move, miss = judge.move, judge.errors
    for _ in range(MAX_PROBES):
        if solve(state, curvature, miss, move) != SOLVED:
            return False
        image = 0.0
        for i in range(state.n):
            image += miss[i] * move[i]
        left *= math.sqrt(abs(image) / energy)
        if left < 1.0 or not image < energy:
            return left < 1.0
        for i in range(state.n):
            move[i] *= math.sqrt(size / image)
        energy = measure_miss(state, judge, curvature)
    return False


@Routine
def bears_out(state: State, judge: Judge, curvature: Curvature, hidden: float) -> bool:
    """`hidden` is the gain that f hides."""
    g, ties, free = as_doubles(state, state.x.gradient, judge.g_room), 0, 0
    for i in range(state.n):
        free += not curvature.pinned[i]
        ties += g[i] == 0.0 and not curvature.pinned[i]
    own = math.sqrt(PROBED * hidden / min(free, CLEAR))
    soft = math.sqrt(PROBED * hidden / judge.softest_energy)
    # A slope of exactly 0 may be that of a tie, on whose other side f falls.
    for side in range(2 if ties else 1 if free else 0):
        for i in range(state.n):
            move = own * scatter(i) / math.sqrt(curvature.weights[i]) + soft * judge.softest[i]
            judge.move[i] = 0.0 if curvature.pinned[i] else -move if side else move
        energy = measure_miss(state, judge, curvature)
        if math.isnan(energy):
            return False
        if curvature.gauss_newton:
            if curvature.iterative or not is_near_hessian(state, judge, curvature, energy):
                return False
        elif not follows(state, judge, curvature, own, soft):
            return False
    return True
