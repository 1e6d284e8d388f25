"""The Newton step within bounds, after Lin and Moré (1999).

A search along the projected step pins the variables that meet a bound, and the model is then
minimized again over the rest. So any number of bounds can become active in one iteration.
"""

import math

from mpr2nb._native.records import Array
from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import State
from mpr2nb._solvers.linear.interface import factorize, multiply, solve

from .heuristics import MAX_DEAR_FACES, MAX_FACES, MAX_TRIALS, SUFFICIENT
from .newton_records import Newton

LIBRARY = "faces"


@Routine
def pin_held(state: State, newton: Newton) -> None:
    """Pin the variables that the bounds hold at x."""
    whole = as_doubles(state, state.x.whole_gradient, newton.x_room)
    g, pinned = as_doubles(state, state.x.gradient, newton.g_room), newton.curvature.pinned
    lower, upper = newton.face.lower, newton.face.upper
    for i in range(state.n):
        pinned[i] |= g[i] != whole[i] or lower[i] == upper[i]  # type: ignore[assignment]


@Routine
def first_bound(state: State, newton: Newton, x: Array[float]) -> float:
    """How far the step can go along -direction before it meets one."""
    face, d, reach = newton.face, doubles(state.direction), math.inf
    for i in range(state.n):
        if d[i]:
            bound = face.lower[i] if d[i] > 0.0 else face.upper[i]
            reach = min(reach, (face.step[i] - (bound - x[i])) / d[i])
    return reach


@Summing
def try_length(state: State, newton: Newton, x: Array[float], t: float, sure: bool) -> bool:
    """Go on to the projection of step - t direction, if that lowers the model enough."""
    face, curvature, d = newton.face, newton.curvature, doubles(state.direction)
    step, slope, move, product = face.step, face.slope, newton.spare, newton.other_spare
    lower, upper, weights, pinned = face.lower, face.upper, curvature.weights, curvature.pinned
    for i in range(state.n):
        move[i] = min(max(step[i] - t * d[i], lower[i] - x[i]), upper[i] - x[i]) - step[i]
    curvature.work += curvature.solve_cost
    multiply(state, curvature, move, product)
    linear, bend = 0.0, 0.0
    for i in range(state.n):
        product[i] = 0.0 if pinned[i] else product[i] + curvature.sigma * weights[i] * move[i]
        linear += slope[i] * move[i]
        bend += product[i] * move[i]
    if not (sure or (linear < 0.0 and linear + 0.5 * bend < SUFFICIENT * linear)):
        return False
    face.change += linear + 0.5 * bend
    for i in range(state.n):
        bound = (lower[i] if d[i] > 0.0 else upper[i]) - x[i]
        meets = d[i] != 0.0 and (step[i] - bound) / d[i] <= t
        step[i] = bound if meets else step[i] + move[i]
        slope[i] += product[i]
        pinned[i] |= meets  # type: ignore[assignment]
    return True


@Routine
def search(state: State, newton: Newton, x: Array[float], t: float) -> bool:
    """Says whether a bound has stopped the step."""
    first = first_bound(state, newton, x)
    for _ in range(MAX_TRIALS):
        if t <= first or try_length(state, newton, x, t, False):
            break
        t *= 0.5
    if t <= first or newton.face.change == newton.face.before:
        try_length(state, newton, x, min(t, first), True)
    return first <= t


@Summing
def weighted_length(state: State, newton: Newton, v: Array[float]) -> float:
    weights, square = newton.curvature.weights, 0.0
    for i in range(state.n):
        square += weights[i] * v[i] * v[i]
    return math.sqrt(square)


@Summing
def stay_inside(state: State, newton: Newton) -> None:
    """Replace the step that the rule has proposed, if it crosses a bound."""
    face, curvature, d = newton.face, newton.curvature, doubles(state.direction)
    x = as_doubles(state, state.x.values, newton.x_room)
    g = as_doubles(state, state.x.gradient, newton.g_room)
    step, t = face.step, state.alpha / state.sigma
    for i in range(state.n):
        step[i], face.slope[i] = 0.0, g[i]
    if t <= first_bound(state, newton, x):
        return
    face.change = face.before = 0.0
    stopped = search(state, newton, x, min(t, 1.0))
    for _ in range(MAX_DEAR_FACES if newton.is_dear else MAX_FACES):
        left = newton.radius - weighted_length(state, newton, step)
        if not (stopped and left > 0.0 and factorize(state, curvature, curvature.sigma)):
            break
        curvature.krylov.radius, face.before = left, face.change
        solve(state, curvature, face.slope, d)
        length = weighted_length(state, newton, d)
        stopped = 0.0 < length < math.inf and search(state, newton, x, min(1.0, left / length))
    newton.length, slope = weighted_length(state, newton, step), 0.0
    for i in range(state.n):
        slope += g[i] * step[i]
        # Aim past a bound, as x plus its distance may round to just short of it.
        on_bound = step[i] == face.lower[i] - x[i] or step[i] == face.upper[i] - x[i]
        d[i] = -2.0 * step[i] if on_bound else -step[i]
    change = face.change - 0.5 * curvature.sigma * newton.length * newton.length
    state.alpha, state.linear_share = state.sigma, change / slope if slope < 0.0 else 1.0
    if not slope < 0.0:  # only negative curvature makes it descend
        state.linear_share, state.bonus = 0.0, -change
    newton.held, newton.stretched, state.rule.fresh = True, False, False
