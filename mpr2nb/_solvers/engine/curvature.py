"""The limited-memory BFGS model, kept as inner products of its pairs.

The two-loop recursion (Nocedal, 1980) runs on the weights of the pairs rather than on vectors.
An iteration thus reads each pair twice.
"""

import math

from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._native.routine import Routine

from .passes import pair_pass
from .state import MPR2, PRODUCTS, State
from .sweeps import COMBINE, MEASURE, sweep

_SINGLE, _DOUBLE = FLOAT32.code, FLOAT64.code
_SINGLE_UNIT = FLOAT32.unit_roundoff


@Routine
def drop_pairs(state: State) -> None:
    """Start again from a gradient step of length 1, or more where x is so large as to absorb it."""
    memory = state.memory
    memory.count = 0
    memory.fresh = False
    memory.y_factor = 1.0
    memory.scale = max(1.0, 1e-4 * state.x.norm) / state.x.g_norm
    memory.change = math.inf
    state.sigma = 1.0


@Routine
def keep_in_range(state: State) -> None:
    """Rescale the pairs to come, and forget the others, if products of gradients could overflow."""
    memory, size = state.memory, state.x.g_norm + state.c.g_norm
    if not 1e-100 < memory.y_factor * size < 1e100 and size > 1e-300:
        factor = 2.0 ** -math.floor(math.log2(min(size, 1e300)))
        memory.scale = memory.scale * memory.y_factor / factor
        memory.y_factor = factor
        memory.count = 0


@Routine
def pair_code(state: State) -> int:
    """The next pair is float32 if its gradients were no better, and that has the range."""
    x, old = state.x, state.c
    size = state.memory.y_factor * (x.g_norm + old.g_norm)
    sizes_fit = 1e-25 < state.step_norm < 1e30 and 1e-25 < size < 1e30
    if not sizes_fit or state.memory.lowest_code == _DOUBLE:
        return _DOUBLE
    return max(_SINGLE, min(x.gradient.code, old.gradient.code))


@Routine
def remember_pair(state: State) -> bool:
    """Add the step just taken, from c to x, unless it shows no positive curvature."""
    memory, x, old, sums = state.memory, state.x, state.c, state.whole.sums
    memory.fresh = False
    keep_in_range(state)
    pair = memory.pairs[memory.order[memory.count]]
    pair.s.code = pair.y.code = pair_code(state)
    pair_pass(
        state.whole, old.values, x.values, old.gradient, x.gradient, pair.s, pair.y, memory.y_factor
    )
    s_norm, s_dot_y, y_norm = math.sqrt(sums[0]), sums[1], math.sqrt(sums[2])
    memory.change = y_norm / memory.y_factor
    drowned = memory.change <= x.g_radius + old.g_radius and state.method == MPR2
    if drowned or not 1e-14 * s_norm * y_norm < s_dot_y < math.inf:
        return False
    memory.scale = s_dot_y / sums[2]
    memory.curvature = max(0.9 * memory.curvature, memory.change / s_norm)
    if memory.count < memory.capacity:
        memory.count += 1
        return True
    oldest = memory.order[0]
    for age in range(memory.count):
        memory.order[age] = memory.order[age + 1]
    memory.order[memory.count] = oldest
    return True


@Routine
def measure_pairs(state: State) -> None:
    """The products of every pair with g and with the newest y."""
    sweep(state, MEASURE)
    memory = state.memory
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
def weigh_pairs(state: State) -> None:
    """The two loops. H g is scale * g plus the weighted pairs."""
    memory = state.memory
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
def quasi_newton_direction(state: State) -> None:
    """Set `alpha * direction` to H g."""
    memory = state.memory
    state.alpha = memory.y_factor * (1.0 if memory.count else memory.scale)
    if memory.fresh or not memory.count:
        return
    measure_pairs(state)
    weigh_pairs(state)
    sweep(state, COMBINE)
    memory.fresh = True
