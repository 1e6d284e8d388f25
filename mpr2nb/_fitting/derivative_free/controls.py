"""The run controls of every solver, applied by the engine's own tests to a run in Python."""

import math
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.options import checks
from mpr2nb._solvers.engine.state import (
    MAX_EVAL,
    MAX_TIME,
    RUNNING,
    Level,
    State,
)
from mpr2nb._solvers.engine.stopping import check_limits, reached
from mpr2nb._solvers.engine.storage import pointer
from mpr2nb._solvers.messages import BY_REASON, BY_STATUS
from mpr2nb._solvers.parameters import MPR2Params
from mpr2nb._solvers.settings import apply_options, default_settings

from .options import NAME, DerivativeFreeOptions

EVALUATIONS_PER_POINT = 100  # the default limit is this times n + 1


class Ended(Exception):
    """Ends an attempt, with a status of the engine. `test` is SciPy's number for a success."""

    def __init__(self, status: int, message: str = "", test: int = 2, reason: int = 0) -> None:
        self.status, self.test = status, test
        self.message = message or BY_STATUS.get(status) or BY_REASON[reason]


class Controls:
    """Holds a State with no vectors in it, which is all that the limits and the targets read."""

    def __init__(self, given: Mapping[str, Any], n: int) -> None:
        # The size of a gradient depends on units, so it is tested only on request.
        changes = {"atol": 0.0, "rtol": 0.0, "max_time": math.inf}
        changes["max_eval"] = EVALUATIONS_PER_POINT * (n + 1)
        self._levels = (Level * 1)(Level(unit=FLOAT64.unit_roundoff))
        state = self.state = State(n=n, levels=self._levels, tolerance=math.nan)
        state.settings = default_settings(FLOAT64, MPR2Params(), **changes)
        self.options = apply_options(NAME, checks(DerivativeFreeOptions), given, state.settings)
        self._recent = np.empty(state.settings.slow_history)
        state.recent_f = pointer(self._recent)
        state.x.f_confirmed = state.x.g_confirmed = True
        state.x.f = state.x.g_norm = state.progress.f0 = state.progress.g0_norm = math.nan
        reached.native(state)  # loads the engine before the clock starts
        self._began = perf_counter()

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    def begin(self, f: float) -> None:
        """Set out from a point, at the start or at a restart."""
        state, progress = self.state, self.state.progress
        state.status, state.accepted = RUNNING, False
        progress.accepted = progress.slow = 0
        state.x.f = self._recent[0] = f

    def noise(self, f: float) -> float:
        settings = self.state.settings
        return settings.noise_additive + settings.noise_multiplicative * f

    def permit_call(self) -> None:
        """A call may take minutes, so the limits and the targets are tested before each."""
        state = self.state
        if status := reached.native(state):
            raise Ended(status)
        if state.nfev >= state.settings.max_eval:
            raise Ended(MAX_EVAL)
        if state.nfev and self.elapsed >= state.settings.max_time:
            raise Ended(MAX_TIME)

    def check(self, replaying: bool) -> None:
        """After an iteration. One that is only replayed spends no evaluations."""
        state, spent = self.state, self.state.nfev
        state.nfev = -1 if replaying else spent
        check_limits.native(state)
        state.nfev = spent
        if state.status != RUNNING:
            raise Ended(state.status, reason=state.reason)
