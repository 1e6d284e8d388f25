"""The weights that give the Newton step its lengths: each variable's curvature, if it has any."""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import G, State
from mpr2nb._solvers.judge.margins import LAST_DIGITS, UNSEEN
from mpr2nb._solvers.linear.interface import scatter

from .decisions import FROZEN, note
from .heuristics import MAX_LAG, MAX_TRIALS
from .newton_records import Newton

LIBRARY = "newton"
_SUSPECT = 2  # in `frozen`, until it is tried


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
        newton.frozen[i] = newton.frozen[i] and newton.weighed  # type: ignore[assignment]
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
def find_suspects(state: State, newton: Newton) -> int:
    """The variables that f hardly feels. One that is frozen stays so until f does."""
    diagonal, sizes, frozen = newton.curvature.diagonal, newton.sizes, newton.frozen
    g, f = as_doubles(state, state.x.gradient, newton.g_room), abs(state.x.f)
    faint, count = newton.heuristics.faint, 0
    most_bend, most_slope = faint * f, math.sqrt(faint) * f
    for i in range(state.n):
        size = sizes[i] if sizes[i] else 1.0
        if not (abs(diagonal[i]) * size * size <= most_bend and abs(g[i]) * size <= most_slope):
            frozen[i] = 0  # type: ignore[assignment]
        elif (g[i] or diagonal[i]) and not frozen[i]:
            frozen[i], count = _SUSPECT, count + 1  # type: ignore[assignment]
    return count


@Routine
def try_suspects(state: State, newton: Newton, attempt: int) -> int:
    """Change the last digits of x. Returns the number whose slope is just as it was."""
    x, point = as_doubles(state, state.x.values, newton.x_room), doubles(state.scratch)
    g, frozen = as_doubles(state, state.x.gradient, newton.g_room), newton.frozen
    share, weights = LAST_DIGITS * state.levels[state.limit].unit, newton.curvature.weights
    for i in range(state.n):
        size = abs(x[i]) if x[i] or frozen[i] else math.sqrt(abs(state.x.f) / weights[i])
        point[i] = x[i] + share * size * scatter(i + attempt)
    probe(state, G)
    known, count = math.isfinite(state.probe.g_norm), 0
    there = as_doubles(state, state.probe.gradient, state.scratch) if known else g
    for i in range(state.n):
        if frozen[i] == _SUSPECT and there[i] != g[i]:
            frozen[i] = abs(there[i] - g[i]) > UNSEEN * abs(g[i])  # type: ignore[assignment]
            newton.keeps_factor = False
            if frozen[i]:
                note(state, newton.trace, FROZEN)
        count += frozen[i] == _SUSPECT
    return count


@Routine
def freeze_noise(state: State, newton: Newton) -> None:
    """Hold still the variables whose slope is rounding error, as their curvature then is too.

    Their quotient could be any step. A slope that is merely small, as in other units, hardly
    changes with the last digits of x. Rounding error has few values, so it may take some tries.
    """
    count = find_suspects(state, newton)
    for attempt in range(MAX_TRIALS):
        count = try_suspects(state, newton, attempt) if count else 0
    for i in range(state.n if count else 0):
        newton.frozen[i] = newton.frozen[i] == 1  # type: ignore[assignment]
