"""Bounds on the variables, which the engine reaches through `state.box`.

Each format has its own, rounded inwards. A variable is held if it is on one and the gradient
presses it there. A point's `gradient` is then 0 for it, and no step moves it off.
"""

import math

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import Lanes, Pass, Vector
from mpr2nb._native.operands import Scalar
from mpr2nb._native.routine import Routine

from .evaluation import evaluate, forget
from .passes import Products, as_doubles, convert, doubles, norm
from .state import F, G, Point, State

LIBRARY = "bounds"
_DOUBLE = FLOAT64.code
_WARY_SHARE = 0.01  # of its distance from a bound that a variable keeps, if f failed there
_MAX_HALVINGS = 60  # which take any step below float64's resolution
_RETREAT = 1e-3  # of a bound's size: how far a start moves inside if f is not finite on it
_OPEN_SHARE = 1e-3  # of f. Along a power p of x, the slope times x is p times f.


def _clipped(value: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    return (value < lower).select(lower, (value > upper).select(upper, value))


def _count(truth: Scalar, like: Scalar) -> tuple[Scalar, Scalar]:
    one = truth.select(like.like(1.0), 0.0)
    return one, one


@Pass
def clip_pass(lanes: Lanes, x: Vector, lower: Vector, upper: Vector, c: Vector) -> Products:
    lanes.store(c, _clipped(lanes.load(x), lanes.load(lower), lanes.load(upper)))
    return []


@Pass
def reduce_pass(
    lanes: Lanes, x: Vector, g: Vector, lower: Vector, upper: Vector, reduced: Vector
) -> Products:
    at, slope = lanes.load(x), lanes.load(g)
    below, above = at - lanes.load(lower), at - lanes.load(upper)
    on_lower, on_upper = below <= 0.0, above >= 0.0
    held = (on_lower & ((slope > 0.0) | on_upper)) | (on_upper & (slope < 0.0))
    free = lanes.store(reduced, held.select(0.0, slope))
    projected = _clipped(free, above, below)
    return [(free, free), (projected, projected)]


@Pass
def bounded_candidate_pass(
    lanes: Lanes,
    x: Vector,
    whole_g: Vector,
    g: Vector,
    direction: Vector,
    lower: Vector,
    upper: Vector,
    c: Vector,
    alpha: Scalar,
    sigma: Scalar,
    kept: Scalar,
    step_code: int,
) -> Products:
    """The sums of `candidate_pass`, and then the number of variables that a bound has stopped."""
    origin, slope = lanes.load(x), lanes.load(whole_g)
    low, high = lanes.load(lower), lanes.load(upper)
    held = lanes.load(g).ne(slope)
    wanted = lanes.round(-alpha * lanes.load(direction) / sigma, step_code)
    free = origin + wanted
    edge = held.select(slope > 0.0, free <= low).select(low, high)
    stopped = ~held & ((free <= low) | (free >= high))
    short = _clipped(edge + kept * (origin - edge), low, high)
    target = held.select(edge, stopped.select(short, free))
    step = (held | stopped).select(target - origin, wanted)
    candidate = lanes.store(c, target)
    move = candidate - origin
    squares = [(value, value) for value in (step, move - step, move, candidate)]
    slope = step.eq(0.0).select(0.0, slope)  # which may be infinite at a bound
    return [*squares, (slope, step), _count(stopped & move.ne(0.0), move)]


@Pass
def snap_pass(
    lanes: Lanes,
    x: Vector,
    lower: Vector,
    upper: Vector,
    true_lower: Vector,
    true_upper: Vector,
    c: Vector,
) -> Products:
    at = lanes.load(x)
    above = at.eq(lanes.load(upper)).select(lanes.load(true_upper), at)
    snapped = lanes.store(c, at.eq(lanes.load(lower)).select(lanes.load(true_lower), above))
    return [_count(snapped.ne(at), at)]


@Pass
def open_pass(lanes: Lanes, x: Vector, g: Vector, lower: Vector, upper: Vector) -> Products:
    slope, at = lanes.load(g), lanes.load(x)
    is_open = ((slope > 0.0) & lanes.load(lower).eq(-math.inf)) | (
        (slope < 0.0) & lanes.load(upper).eq(math.inf)
    )
    return [(is_open.select(-slope, 0.0), at)]


@Pass
def bounded_pair_pass(
    lanes: Lanes,
    old: Vector,
    new: Vector,
    g_old: Vector,
    whole_g: Vector,
    g: Vector,
    s: Vector,
    y: Vector,
    y_factor: Scalar,
) -> Products:
    """A curvature pair of the free variables, so that they learn their own Hessian."""
    move, slope = lanes.load(new) - lanes.load(old), lanes.load(whole_g)
    stayed = lanes.load(g).ne(slope) & move.eq(0.0)
    move = lanes.store(s, move)
    change = lanes.store(y, stayed.select(0.0, y_factor * (slope - lanes.load(g_old))))
    return [(move, move), (move, change), (change, change)]


@Routine
def project(state: State, source: Vector, target: Vector, level: int) -> None:
    """Round a vector to a level's format, within the bounds."""
    fmt = state.levels[level]
    target.code = fmt.code
    clip_pass(state.whole, source, fmt.lower, fmt.upper, target)


@Routine
def reduce(state: State, point: Point) -> float:
    """Split the gradient in `spare`: the whole goes to `box.room`. Returns the free part's norm."""
    box, fmt, sums = state.box, state.levels[point.level], state.whole.sums
    box.room.data, state.spare.data = state.spare.data, box.room.data
    box.room.code = state.spare.code
    reduce_pass(state.whole, point.values, box.room, fmt.lower, fmt.upper, state.spare)
    size, box.projected_norm = math.sqrt(sums[0]), math.sqrt(sums[1])
    if not (sums[1] > 1e-250 and sums[0] < math.inf):  # squares have left the range
        size = norm(state, state.spare)
        box.projected_norm = min(size, max(box.projected_norm, 1e-125))
    return size


@Routine
def place(state: State, level: int) -> bool:
    """The candidate, cut off at the bounds. False if the level cannot give one that descends."""
    x, box, fmt, sums = state.x, state.box, state.levels[level], state.whole.sums
    direction = x.gradient if state.along_gradient else state.direction
    for _ in range(_MAX_HALVINGS):
        bounded_candidate_pass(
            state.whole,
            x.values,
            x.whole_gradient,
            x.gradient,
            direction,
            fmt.lower,
            fmt.upper,
            state.c.values,
            state.alpha,
            state.sigma,
            _WARY_SHARE * box.wary,
            state.levels[state.step_level].code,
        )
        box.stopped = sums[5] != 0.0
        descends = not state.linear_share * sums[4] >= state.bonus
        if descends or level < state.limit or not box.stopped:
            return fmt.fits and (descends or level == state.limit)
        state.alpha *= 0.5  # the bounds have cut off the part of the step that descends
    return True


@Routine
def snap(state: State) -> None:
    """Move x from the bounds of its low format to the true ones, if f and g can be had there."""
    x, other = state.x, state.probe.values
    own, true = state.levels[x.level], state.levels[state.limit]
    other.code = true.code
    snap_pass(state.whole, x.values, own.lower, own.upper, true.lower, true.upper, other)
    if state.whole.sums[0] == 0.0:
        return
    x.values.data, other.data = other.data, x.values.data
    x.values.code, other.code, x.level = other.code, x.values.code, state.limit
    x.f_confirmed = x.g_confirmed = False
    state.moves += 1
    evaluate(state, x, state.top, G)
    if not x.f_confirmed:
        evaluate(state, x, state.top, F)
    if not (x.f_confirmed and x.g_confirmed):
        convert(state, other, x.values, true.code)
        x.f_confirmed = x.g_confirmed = False


@Routine
def retreat(state: State) -> bool:
    """Move the start off its bounds, as x log x is NaN at 0. False if it is on none."""
    x, fmt, moved = state.x, state.levels[state.limit], False
    lower = as_doubles(state, fmt.lower, state.spare)
    upper = as_doubles(state, fmt.upper, state.direction)
    convert(state, x.values, state.scratch, _DOUBLE)
    values = doubles(state.scratch)
    for i in range(state.n):
        if lower[i] < upper[i] and (values[i] == lower[i] or values[i] == upper[i]):
            length = _RETREAT * min(abs(values[i]) if values[i] else 1.0, upper[i] - lower[i])
            values[i] += length if values[i] == lower[i] else -length
            moved = True
    if moved:
        project(state, state.scratch, x.values, state.limit)
        x.norm = norm(state, x.values)
        forget(x)
    return moved


@Routine
def runs_off(state: State) -> bool:
    """Whether f owes its size to variables that no bound would stop."""
    x, fmt = state.x, state.levels[state.limit]
    open_pass(state.whole, x.values, x.gradient, fmt.lower, fmt.upper)
    return state.whole.sums[0] > _OPEN_SHARE * abs(x.f)


@Routine
def measure_pair(state: State, s: Vector, y: Vector, y_factor: float) -> None:
    """Of the step just taken, from c to x."""
    x, old = state.x, state.c
    bounded_pair_pass(
        state.whole,
        old.values,
        x.values,
        old.whole_gradient,
        x.whole_gradient,
        x.gradient,
        s,
        y,
        y_factor,
    )
