"""The choice between L-BFGS and Newton steps, by the progress of each for its counted work.

They take turns. The one that lowers f faster for its work gets longer turns, and the other is
never shut out. The judge needs a Hessian, so every run ends in a turn of Newton's rule.
"""

import math

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Record, record
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.passes import as_doubles, doubles, pad
from mpr2nb._solvers.engine.rule import call_rule
from mpr2nb._solvers.engine.state import BY_SLOW_PROGRESS, RUNNING, Rule, State
from mpr2nb._solvers.linear.interface import solve

from . import newton as newton_rule
from .convergence import examine as examine_newton
from .convergence import hidden_gain
from .decisions import (
    HESSIAN_KEPT,
    LBFGS_DONE,
    LBFGS_SPENT,
    NEWTON_SPENT,
    STARTS_LBFGS,
    STARTS_NEWTON,
    note,
)
from .gauss_newton import choose_matrix
from .heuristics import (
    FIRST_LBFGS_STEPS,
    FIRST_NEWTON_STEPS,
    LEAST_DEAR_STEPS,
    LEAST_PAIRS,
    LEAST_STEPS,
    NEARLY,
    SPENT_GAIN,
    TRUSTED,
)
from .newton_records import Newton
from .pair_records import Memory

LIBRARY = "newton"
_DOUBLE = FLOAT64.code


@record
class Race(Record):
    newton: Newton
    pairs: Memory
    newton_rule: Rule
    lbfgs_rule: Rule
    provide: int  # Python, which compiles and allocates the rule that is about to be used
    by_weights: int  # the two preconditioners of L-BFGS
    by_hessian: int
    has_newton: bool
    has_lbfgs: bool
    starts_with_newton: bool
    keeps_hessians: bool  # one costs more than a solve with it and a gradient
    in_newton: bool
    step_cost: float  # of f and g, in simple operations
    sweep_cost: float  # of L-BFGS's passes
    first_newton_cost: float  # of one of its steps, in all
    newton_cost: float  # the same, as last measured
    # The turn.
    work: float
    allowance: float
    f_before: float
    steps: int
    first_gain: float  # of an L-BFGS turn
    lbfgs_share: float  # the ratio of its turns' work to Newton's
    last_rate: float  # of the turn before: the decrease for its work


@Routine
def divide_by_weights(state: State, race: Race, given: Vector, result: Vector) -> None:
    source, target = as_doubles(state, given, result), doubles(result)
    weights = race.newton.curvature.weights
    for i in range(state.n):
        target[i] = 0.0 if race.newton.frozen[i] else source[i] / weights[i]
    pad(state, result, _DOUBLE)


@Routine
def solve_with_hessian(state: State, race: Race, given: Vector, result: Vector) -> None:
    source = as_doubles(state, given, race.newton.g_room)
    curvature, target = race.newton.curvature, doubles(result)
    solve(state, curvature, source, target)
    for i in range(state.n):  # a pinned variable may since be free
        is_free = curvature.pinned[i] and not race.newton.frozen[i]
        target[i] = source[i] / curvature.weights[i] if is_free else target[i]
    pad(state, result, _DOUBLE)


@Routine
def has_factor(state: State, race: Race) -> bool:
    """Whether the last Hessian would make a good and cheap preconditioner."""
    curvature = race.newton.curvature
    cheap = curvature.solve_cost < race.step_cost + race.sweep_cost
    return race.newton.definite and cheap and not curvature.iterative


@Routine
def take_turn(state: State, race: Race, in_newton: bool, allowance: float) -> None:
    race.in_newton = in_newton
    if not (race.has_newton if in_newton else race.has_lbfgs):
        call(race.provide, state)
    chosen, rule = race.newton_rule if in_newton else race.lbfgs_rule, state.rule
    rule.compares_gradients, rule.fade = chosen.compares_gradients, chosen.fade
    rule.curvature, rule.least_level, rule.fresh = 0.0, 0, False
    state.linear_share, state.bonus = 1.0, 0.0
    race.work = race.newton.curvature.work = 0.0
    race.allowance, race.f_before, race.steps = allowance, state.x.f, 0
    state.progress.rejections = 0


@Routine
def turn_to_newton(state: State, race: Race) -> None:
    take_turn(state, race, True, 0.0)
    steps = LEAST_DEAR_STEPS if race.newton.is_dear else LEAST_STEPS
    race.allowance = steps * race.newton_cost / min(race.lbfgs_share, 1.0)
    if state.status == RUNNING:
        newton_rule.resume(state, race.newton)


@Routine
def turn_to_lbfgs(state: State, race: Race, spent: float, with_hessian: bool) -> None:
    least = LEAST_PAIRS * (race.step_cost + race.sweep_cost)
    take_turn(state, race, False, max(least, spent) * max(race.lbfgs_share, 1.0))
    if state.status != RUNNING:
        return
    race.pairs.precondition = 0
    if with_hessian:
        race.pairs.precondition = race.by_hessian
        newton_rule.choose_level(state, race.newton, race.newton.gain)
    elif race.newton.weighed:
        race.pairs.precondition = race.by_weights
    call_rule(race.lbfgs_rule.begin, state, race.lbfgs_rule.memory)
    state.progress.good_sigma = state.sigma


@Routine
def keeps_turn(state: State, race: Race) -> bool:
    """Whether the rule that has used up its turn is doing too well to be stopped."""
    newton, heuristics = race.newton, race.newton.heuristics
    if not race.in_newton:
        fall = heuristics.lbfgs_converging ** (race.steps - 2.0)
        return SPENT_GAIN < newton.last_gain / race.first_gain < fall
    if newton.jump or newton.gain < NEARLY * hidden_gain(state, newton) or not state.accepted:
        return True
    return newton.definite and not newton.held and newton.contraction < heuristics.converging


@Routine
def change_turns(state: State, race: Race) -> None:
    """Between iterations, if the turn is over."""
    newton, spent = race.newton, race.work + race.newton.curvature.work
    exact = race.in_newton and newton.definite and not newton.held and state.accepted
    trusted = exact and abs(state.rho - 1.0) < TRUSTED and not newton.curvature.iterative
    if trusted and race.keeps_hessians and newton.gain > NEARLY * hidden_gain(state, newton):
        race.last_rate = math.nan
        note(state, newton.trace, HESSIAN_KEPT)
        turn_to_lbfgs(state, race, spent, True)
        return
    if spent < race.allowance or keeps_turn(state, race):
        return
    rate = (race.f_before - state.x.f) / spent
    if not math.isnan(race.last_rate):
        lbfgs_won = (rate > race.last_rate) != race.in_newton
        share = race.lbfgs_share * (2.0 if lbfgs_won else 0.5)
        most = newton.heuristics.max_share
        race.lbfgs_share = max(1.0 / most, min(share, most))
    race.last_rate = rate
    note(state, newton.trace, NEWTON_SPENT if race.in_newton else LBFGS_SPENT)
    if race.in_newton:
        race.newton_cost = spent / race.steps
        steps = LEAST_DEAR_STEPS if newton.is_dear else LEAST_STEPS
        turn_to_lbfgs(state, race, steps * race.newton_cost, has_factor(state, race))
    else:
        turn_to_newton(state, race)
        if not newton.weighed:  # its first turn
            choose_matrix(state, newton, True)


@Routine
def begin(state: State, race: Race) -> None:
    newton, x = race.newton, as_doubles(state, state.x.values, state.scratch)
    for i in range(state.n):
        newton.sizes[i] = abs(x[i])
    note(state, newton.trace, STARTS_NEWTON if race.starts_with_newton else STARTS_LBFGS)
    newton_rule.begin(state, newton)
    race.lbfgs_share, race.last_rate, race.newton_cost = 1.0, math.nan, race.first_newton_cost
    if race.starts_with_newton:
        take_turn(state, race, True, FIRST_NEWTON_STEPS * race.newton_cost)
        choose_matrix(state, newton, True)
    else:
        first = FIRST_LBFGS_STEPS * (race.step_cost + race.sweep_cost)
        turn_to_lbfgs(state, race, max(first, race.newton_cost), False)


@Routine
def propose(state: State, race: Race) -> None:
    if not state.seeks_minimum and state.judged:  # otherwise `examine` has done it
        state.accepted = state.progress.rejections == 0
        change_turns(state, race)
        state.accepted = False
    active = race.newton_rule if race.in_newton else race.lbfgs_rule
    if state.status == RUNNING:
        call_rule(active.propose, state, active.memory)


@Routine
def respond(state: State, race: Race) -> None:
    active = race.newton_rule if race.in_newton else race.lbfgs_rule
    race.work += race.step_cost + (0.0 if race.in_newton else race.sweep_cost)
    race.steps += 1
    call_rule(active.respond, state, active.memory)


@Routine
def learn(state: State, race: Race) -> None:
    active, newton = race.newton_rule if race.in_newton else race.lbfgs_rule, race.newton
    if not race.in_newton:
        gain = 0.5 * state.decrease
        newton.contraction, newton.last_gain = gain / newton.last_gain, gain
        race.first_gain = gain if race.steps <= 2 else race.first_gain
        if race.pairs.precondition == race.by_hessian:
            newton_rule.choose_level(state, newton, gain)
    call_rule(active.learn, state, active.memory)


@Routine
def restart(state: State, race: Race) -> None:
    if race.in_newton:
        newton_rule.restart(state, race.newton)
    else:
        note(state, race.newton.trace, LBFGS_DONE)
        turn_to_newton(state, race)


@Routine
def examine(state: State, race: Race) -> None:
    newton, status = race.newton, state.status
    if status == RUNNING and state.nit:
        change_turns(state, race)
    if not race.in_newton:
        # The next gain is taken to fall as the last did.
        gain = newton.last_gain * min(newton.contraction, 1.0)
        done = state.accepted and race.steps > 2 and gain <= hidden_gain(state, newton)
        is_idle = min(state.progress.idle, race.steps) >= newton.heuristics.idle_steps
        plunged = state.x.f < state.progress.f_floor
        if not (done or status or is_idle or plunged or state.x.g_norm == 0.0):
            return
        state.status, race.last_rate = RUNNING, math.nan
        note(state, newton.trace, LBFGS_DONE)
        turn_to_newton(state, race)
        if status and state.reason == BY_SLOW_PROGRESS:
            state.status = status
    examine_newton(state, newton)
