"""The weights that give the Newton step its lengths: each variable's curvature, where it has any."""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import G, State
from mpr2nb._solvers.judge.margins import ROUNDINGS, SURE
from mpr2nb._solvers.linear.interface import scatter

from .decisions import FROZEN, note
from .heuristics import MAX_LAG
from .newton_records import Newton

LIBRARY = "newton"


@Summing
def weigh(state: State, newton: Newton) -> None:
    """Take in a new Hessian's diagonal."""
    weights, diagonal, sizes = newton.curvature.weights, newton.curvature.diagonal, newton.sizes
    x = as_doubles(state, state.x.values, newton.x_room)
    g = as_doubles(state, state.x.gradient, newton.g_room)
    fade = newton.heuristics.weight_fade if newton.weighed else 0.0
    energy, past, missing = 0.0, 0.0, 0
    for i in range(state.n):
        sizes[i] = max(sizes[i], abs(x[i]))
        own, kept = abs(diagonal[i]), fade * weights[i]
        weights[i] = max(own, min(kept, MAX_LAG * own) if own else kept)
        energy += own * x[i] * x[i]
        past += own * sizes[i] * sizes[i]
        missing += not weights[i] > 0.0
    newton.x_energy, newton.size_energy = energy, past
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
        newton.radius, newton.untried = math.sqrt(total if total else scale), newton.is_dear
    newton.weighed = newton.current = True


@Routine
def restrain(state: State, newton: Newton) -> None:
    """Raise the weights of variables that the radius would let change by many times their size."""
    weights, sizes = newton.curvature.weights, newton.sizes
    reach = math.sqrt(newton.typical_gain) / newton.heuristics.max_growth
    for i in range(state.n):
        least = reach * reach / (sizes[i] * sizes[i])
        weights[i] = max(weights[i], least if least < math.inf else 0.0)


@Routine
def freeze_noise(state: State, newton: Newton) -> None:
    """Hold still the variables whose slope is rounding error, as their curvature then is too.

    Their quotient could be any step. A slope that is merely small, as in other units, survives a
    change of x in its last digit. That costs a gradient, so it is tried only if f hardly feels one.
    """
    diagonal, sizes, frozen = newton.curvature.diagonal, newton.sizes, newton.frozen
    g, f, faint = (
        as_doubles(state, state.x.gradient, newton.g_room),
        abs(state.x.f),
        newton.heuristics.faint,
    )
    most_bend, most_slope, suspects = faint * f, math.sqrt(faint) * f, 0
    for i in range(state.n):
        size = sizes[i] if sizes[i] else 1.0
        is_faint = abs(diagonal[i]) * size * size <= most_bend and abs(g[i]) * size <= most_slope
        frozen[i] = is_faint and (g[i] != 0.0 or diagonal[i] != 0.0)  # type: ignore[assignment]
        suspects += frozen[i]
    if not suspects:
        return
    x, point = as_doubles(state, state.x.values, newton.x_room), doubles(state.scratch)
    share = SURE * ROUNDINGS * state.levels[state.limit].unit
    for i in range(state.n):
        point[i] = x[i] + share * scatter(i) * x[i]
    probe(state, G)
    known, suspects = math.isfinite(state.probe.g_norm), 0
    there = as_doubles(state, state.probe.gradient, state.scratch) if known else g
    for i in range(state.n):
        frozen[i] = frozen[i] and SURE * abs(there[i] - g[i]) > abs(g[i])  # type: ignore[assignment]
        suspects += frozen[i]
    if suspects:
        newton.keeps_factor = False
        note(state, newton.trace, FROZEN)
