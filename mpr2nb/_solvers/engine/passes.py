"""The passes that the engine makes over a vector."""

import math

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import Lanes, Pass, Vector
from mpr2nb._native.operands import POINTER, Scalar
from mpr2nb._native.prototype import define, field
from mpr2nb._native.records import Array
from mpr2nb._native.routine import Routine

from .state import Point, State

Products = list[tuple[Scalar, Scalar]]

_DOUBLE = FLOAT64.code
_RESCALE = 2.0**600


@Pass
def square_pass(lanes: Lanes, vector: Vector, scale: Scalar) -> Products:
    value = lanes.load(vector) * scale
    return [(value, value)]


@Pass
def difference_pass(lanes: Lanes, first: Vector, second: Vector, difference: Vector) -> Products:
    gap = lanes.load(first) - lanes.load(second)
    lanes.store(difference, gap)
    return [(gap, gap)]


@Pass
def convert_pass(lanes: Lanes, source: Vector, target: Vector) -> Products:
    """Counts the entries that the target's format changes."""
    value = lanes.load(source)
    changed = lanes.store(target, value).ne(value).select(value.like(1.0), 0.0)
    return [(changed, changed)]


@Pass
def step_pass(
    lanes: Lanes, direction: Vector, step: Vector, alpha: Scalar, sigma: Scalar, code: int
) -> Products:
    """Only for hooks that ask to see the step: the solver itself never stores it."""
    lanes.store(step, lanes.round(-alpha * lanes.load(direction) / sigma, code))
    return []


@Pass
def candidate_pass(
    lanes: Lanes,
    x: Vector,
    g: Vector,
    direction: Vector,
    c: Vector,
    alpha: Scalar,
    sigma: Scalar,
    step_code: int,
) -> Products:
    step = lanes.round(-alpha * lanes.load(direction) / sigma, step_code)
    origin = lanes.load(x)
    candidate = lanes.store(c, origin + step)
    move = candidate - origin
    error = move - step
    return [(value, value) for value in (step, error, move, candidate)] + [(lanes.load(g), step)]


@Pass
def slopes_pass(lanes: Lanes, x: Vector, c: Vector, g_x: Vector, g_c: Vector) -> Products:
    move = lanes.load(c) - lanes.load(x)
    old, new = lanes.load(g_x), lanes.load(g_c)
    # A slope may be infinite at a bound, where nothing moves.
    along = [(move.eq(0.0).select(0.0, slope), move) for slope in (old, new)]
    return [*along, (new, new - old)]


@Routine
def measure_slopes(state: State, x: Point, c: Point) -> None:
    """The sums are the slopes along c - x at each end, and g(c) . (g(c) - g(x))."""
    old = x.whole_gradient if state.bounded else x.gradient
    new = c.whole_gradient if state.bounded else c.gradient
    slopes_pass(state.whole, x.values, c.values, old, new)


@Routine
def norm(state: State, vector: Vector) -> float:
    """The 2-norm. Squares that would overflow or underflow are rescaled, so 0 means 0."""
    square_pass(state.whole, vector, 1.0)
    squares = state.whole.sums[0]
    if 1e-250 < squares < math.inf:
        return math.sqrt(squares)
    scale = _RESCALE if squares < 1.0 else 1.0 / _RESCALE
    square_pass(state.whole, vector, scale)
    return math.sqrt(state.whole.sums[0]) / scale


@Routine
def convert(state: State, source: Vector, target: Vector, code: int) -> bool:
    """Round a vector to a format. Returns whether that changed nothing."""
    target.code = code
    convert_pass(state.whole, source, target)
    return state.whole.sums[0] == 0.0


@Routine
def pad(state: State, vector: Vector, code: int) -> None:
    """Make a vector of the n entries that a kernel or Python has written."""
    vector.code = code
    size = max(2, 1 << code)
    for index in range(state.n * size, state.whole.stop * size):
        vector.data[index] = 0  # type: ignore[assignment]


class _Cast(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        builder.ret(field(builder, builder.function.args[0], Vector.data, POINTER))
        return str(builder.module)


@_Cast
def doubles(vector: Vector) -> Array[float]:  # type: ignore[empty-body]
    """The entries of a vector that is in float64."""


@Routine
def as_doubles(state: State, vector: Vector, room: Vector) -> Array[float]:
    """A vector's entries in float64: its own, or else a copy in `room`."""
    if vector.code == _DOUBLE:
        return doubles(vector)
    convert(state, vector, room, _DOUBLE)
    return doubles(room)
