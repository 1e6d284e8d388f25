"""The step of R2 and MPR2: s = -g / sigma."""

import math

from mpr2nb._native.records import Record, record
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.evaluation import stop
from mpr2nb._solvers.engine.passes import measure_slopes
from mpr2nb._solvers.engine.rule import StepRule
from mpr2nb._solvers.engine.state import NOT_DESC, RUNNING, VISIBLE_STEP, State

LIBRARY = "gradient"
_MAX_EXPONENT = 1023.0  # of a finite float64
_UNCHANGED = 1e-3  # a relative change of the slope below which a step counts as short
_SIGMA_FELL = 1e-3  # by this factor sigma shows that rho is near 1, as it should be
_MAX_SHORT_STEPS = 100  # with a right gradient, sigma falls that far in ten


@record
class Creep(Record):
    short_steps: int  # in a row, too short to change the slope
    sigma: float  # before those


@Routine
def begin(state: State, creep: Creep) -> None:
    state.sigma = 2.0 ** min(math.floor(math.log2(state.x.g_norm + 1.0) + 0.5), _MAX_EXPONENT)
    creep.sigma = math.inf


@Routine
def propose(state: State, creep: Creep) -> None:
    """In the gradient's format, or above it if the step is out of that one's range."""
    length = state.x.g_norm / state.sigma
    state.step_level = state.top
    for level in range(state.x.g_level, state.top):
        fmt = state.levels[level]
        # Judge the vector: entries may underflow as long as they make little of its length.
        if fmt.tiny * math.sqrt(state.n) <= length <= fmt.largest:
            state.step_level = level
            break


@Routine
def respond(state: State, creep: Creep) -> None:
    settings = state.settings
    if not state.accepted:
        state.sigma *= settings.gamma2
    elif state.rho >= settings.eta2:
        state.sigma = max(settings.sigma_min, settings.gamma1 * state.sigma)


@Routine
def learn(state: State, creep: Creep) -> None:
    """End a run that creeps along a wrong gradient.

    Over a step too short to change the slope, a right gradient has rho near 1, so sigma falls.
    """
    if state.derived_g:
        return
    x, old, sums = state.x, state.c, state.whole.sums
    short = abs(x.g_norm - old.g_norm) < _UNCHANGED * x.g_norm
    short = short and state.sigma > state.settings.sigma_min
    if short:
        measure_slopes(state, old, x)
        short = abs(sums[1] - sums[0]) < _UNCHANGED * state.decrease
    creep.short_steps += 1
    if not short or not state.sigma > _SIGMA_FELL * creep.sigma:
        creep.short_steps = 0
        creep.sigma = state.sigma
    if creep.short_steps == _MAX_SHORT_STEPS and state.status == RUNNING:
        stop(state, NOT_DESC, 0)


@Routine
def restart(state: State, creep: Creep) -> None:
    state.sigma = min(state.sigma, state.x.g_norm / (VISIBLE_STEP * state.x.norm))


class GradientRule(StepRule):
    routines = {
        "begin": begin,
        "propose": propose,
        "respond": respond,
        "learn": learn,
        "restart": restart,
    }
    traits = {"sigma_is_curvature": True, "fade": 0.9}

    def __init__(self) -> None:
        self.memory = Creep()
