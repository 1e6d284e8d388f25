"""The limited-memory BFGS model, kept as inner products of its pairs.

The two-loop recursion (Nocedal, 1980) runs on the weights of the pairs rather than on vectors.
An iteration thus reads each pair twice.
"""

import math

from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._native.lanes import Lanes, Pass, Vector
from mpr2nb._native.operands import Scalar
from mpr2nb._native.routine import Indirect, Routine
from mpr2nb._solvers.engine.box import call_measure_pair
from mpr2nb._solvers.engine.passes import Products, convert
from mpr2nb._solvers.engine.state import VISIBLE_STEP, State

from .pair_records import PRODUCTS, Memory, Pair
from .sweeps import COMBINE, MEASURE, products_pass, sweep

LIBRARY = "lbfgs"
_SINGLE, _DOUBLE = FLOAT32.code, FLOAT64.code
_SAFE_FACTOR = 1e100  # within it, products of two gradients neither overflow nor underflow
_EXTREME = 1e300  # beyond it, no power of two brings a gradient back into range
_SINGLE_RANGE = 1e-25, 1e30  # norms at which float32 also holds the smaller and larger entries
_MIN_COSINE = 1e-14  # between s and y; below it, the sign of their product is rounding
_CURVATURE_FADE = 0.9  # so that one stiff step does not keep gradients high for ever


@Pass
def pair_pass(
    lanes: Lanes,
    old: Vector,
    new: Vector,
    g_old: Vector,
    g_new: Vector,
    s: Vector,
    y: Vector,
    y_factor: Scalar,
) -> Products:
    move = lanes.store(s, lanes.load(new) - lanes.load(old))
    change = lanes.store(y, y_factor * (lanes.load(g_new) - lanes.load(g_old)))
    return [(move, move), (move, change), (change, change)]


@Routine
def drop_pairs(state: State, memory: Memory) -> None:
    """Start again from a gradient step of length 1, or more where x is so large as to absorb it."""
    memory.count = 0
    state.rule.fresh = False
    memory.y_factor = 1.0
    memory.scale = max(1.0, VISIBLE_STEP * state.x.norm) / state.x.g_norm
    if memory.precondition:  # which knows the scale better
        memory.scale = 1.0
    state.rule.change = math.inf
    state.sigma = 1.0


@Routine
def keep_in_range(state: State, memory: Memory) -> None:
    """Rescale the pairs to come, and forget the others, if products of gradients could overflow."""
    size = state.x.g_norm + state.c.g_norm
    if not 1 / _SAFE_FACTOR < memory.y_factor * size < _SAFE_FACTOR and size > 1 / _EXTREME:
        factor = 2.0 ** -math.floor(math.log2(min(size, _EXTREME)))
        memory.scale = memory.scale * memory.y_factor / factor
        memory.y_factor = factor
        memory.count = 0


@Routine
def pair_code(state: State, memory: Memory) -> int:
    """The next pair is float32 if its gradients were no better, and that has the range."""
    x, old = state.x, state.c
    size = memory.y_factor * (x.g_norm + old.g_norm)
    least, most = _SINGLE_RANGE
    sizes_fit = least < state.step_norm < most and least < size < most
    if not sizes_fit or memory.lowest_code == _DOUBLE:
        return _DOUBLE
    return max(_SINGLE, min(x.gradient.code, old.gradient.code))


@Indirect
def apply_inverse(address: int, state: State, memory: int, given: Vector, result: Vector) -> None:
    """result = M^-1 given, in float64."""


@Routine
def precondition_pair(state: State, memory: Memory, pair: Pair) -> float:
    """Keep y as the newest, store M^-1 y in the pair, and return their product."""
    y, base = memory.newest_y, memory.base
    y.data, memory.trial_y.data = memory.trial_y.data, y.data
    apply_inverse(memory.precondition, state, memory.preconditioner, y, base)
    convert(state, base, pair.y, pair.y.code)
    products_pass(state.whole, pair.y, pair.y, y, y)
    return state.whole.sums[0]


@Routine
def remember_pair(state: State, memory: Memory) -> bool:
    """Add the step just taken, from c to x, unless it shows no positive curvature."""
    x, old, sums = state.x, state.c, state.whole.sums
    state.rule.fresh = False
    keep_in_range(state, memory)
    pair = memory.pairs[memory.order[memory.count]]
    pair.s.code = pair.y.code = pair_code(state, memory)
    y = memory.trial_y if memory.precondition else pair.y
    if state.bounded:
        call_measure_pair(state.box.measure_pair, state, pair.s, y, memory.y_factor)
    else:
        pair_pass(
            state.whole, old.values, x.values, old.gradient, x.gradient, pair.s, y, memory.y_factor
        )
    s_norm, s_dot_y, y_norm = math.sqrt(sums[0]), sums[1], math.sqrt(sums[2])
    state.rule.change = y_norm / memory.y_factor
    drowned = state.rule.change <= x.g_radius + old.g_radius and state.controls_errors
    least = 0.0 if memory.precondition else _MIN_COSINE * s_norm * y_norm  # it depends on units
    if drowned or not least < s_dot_y < math.inf:
        return False
    y_dot_y = precondition_pair(state, memory, pair) if memory.precondition else sums[2]
    memory.scale = s_dot_y / y_dot_y
    state.rule.curvature = max(_CURVATURE_FADE * state.rule.curvature, state.rule.change / s_norm)
    if memory.count < memory.capacity:
        memory.count += 1
        return True
    oldest = memory.order[0]
    for age in range(memory.count):
        memory.order[age] = memory.order[age + 1]
    memory.order[memory.count] = oldest
    return True


@Routine
def measure_pairs(state: State, memory: Memory) -> None:
    """The products of every pair with g and with the newest y."""
    sweep(state, memory, MEASURE)
    slot = memory.order[memory.count - 1]
    for age in range(memory.count):
        pair = memory.pairs[memory.order[age]]
        pair.s_dot_g = pair.y_dot_g = pair.s_dot_y[slot] = pair.y_dot_y[slot] = 0.0
        for first in range(0, PRODUCTS * memory.blocks, PRODUCTS):
            pair.s_dot_g += pair.block_sums[first]
            pair.y_dot_g += pair.block_sums[first + 1]
            pair.s_dot_y[slot] += pair.block_sums[first + 2]
            pair.y_dot_y[slot] += pair.block_sums[first + 3]
        memory.pairs[slot].y_dot_y[memory.order[age]] = pair.y_dot_y[slot]


@Routine
def weigh_pairs(memory: Memory) -> None:
    """The two loops. H g is scale * g plus the weighted pairs."""
    pairs, order, count = memory.pairs, memory.order, memory.count
    for age in range(count - 1, -1, -1):
        pair = pairs[order[age]]
        product = pair.s_dot_g
        for newer in range(age + 1, count):
            product -= pairs[order[newer]].s_weight * pair.s_dot_y[order[newer]]
        pair.s_weight = product / pair.s_dot_y[order[age]]
        pair.y_weight = -memory.scale * pair.s_weight
    for age in range(count):
        pair = pairs[order[age]]
        product = memory.scale * pair.y_dot_g
        for other in range(count):
            product += pairs[order[other]].y_weight * pair.y_dot_y[order[other]]
        for older in range(age):
            product += pairs[order[older]].s_weight * pairs[order[older]].s_dot_y[order[age]]
        pair.s_weight -= product / pair.s_dot_y[order[age]]


@Routine
def quasi_newton_direction(state: State, memory: Memory) -> None:
    """Set `alpha * direction` to H g."""
    state.step_level = state.top
    state.along_gradient = memory.count == 0 and not memory.precondition
    state.alpha = memory.y_factor * (1.0 if memory.count else memory.scale)
    if state.rule.fresh or state.along_gradient:
        return
    if memory.precondition:
        result = memory.base if memory.count else state.direction
        apply_inverse(memory.precondition, state, memory.preconditioner, state.x.gradient, result)
    if memory.count:
        measure_pairs(state, memory)
        weigh_pairs(memory)
        sweep(state, memory, COMBINE)
    state.rule.fresh = True
