"""Restarts of a run that is stuck."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .engine.state import LIMITS, STUCK, USER
from .result import STATUSES, Result, Status

_STUCK = {status for code, status in STATUSES.items() if code & STUCK}
_LIMITS = {status for code, status in STATUSES.items() if code & (LIMITS | USER)}
_SAME_F = 1e-12


class Restarts:
    """Keeps the best end of a run's attempts, and says where the next one starts."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._radius = options.get("restart_radius", 0.1) if options["restarts"] == "hard" else 0.0
        self._failures_left = options.get("max_unsuccessful_restarts", 10)
        self._random = np.random.default_rng(options.get("seed", 0))
        self._best: Result | None = None
        self.count = 0

    def next_start(self, attempt: Result, unit: Any = 1.0) -> np.ndarray | None:
        """Where to go on from after this attempt, or None to end the run."""
        best = self._best
        margin = _SAME_F * abs(best.fun) if best else 0.0
        # Convergence is worth a difference in f that is only rounding.
        converged = best is not None and attempt.success and attempt.fun <= best.fun + margin
        if best is None or converged or attempt.fun < best.fun - margin:
            self._best = best = attempt
        else:
            self._failures_left -= 1
            if attempt.fun < best.fun:
                self._best = best = attempt
        # A perturbed start may be outside the domain, which is only one more failure.
        undefined = self.count and not math.isfinite(attempt.fun + attempt.grad_norm)
        refused = attempt.status == Status.EXCEPTION and not undefined
        over = refused or attempt.status in _LIMITS or best.status not in _STUCK
        if over or self._failures_left <= 0:
            return None
        self.count += 1
        scale = self._radius * np.maximum(unit, np.abs(best.x))
        return best.x + scale * self._random.standard_normal(best.x.size)

    def outcome(self, last: Result) -> Result:
        """The best point, with the whole run's counts and the limit that ended it, if one did."""
        best = (
            self._best
            if self._best and (last.status != Status.USER or self._best.fun < last.fun)
            else last
        )
        ending = last if last.status in _LIMITS else best
        result = replace(
            last,
            x=best.x,
            fun=best.fun,
            jac=best.jac,
            grad_norm=best.grad_norm,
            status=ending.status,
            message=ending.message,
            certified=ending.certified,
            restarts=self.count,
        )
        result._active, result._x_error, result._model = best._active, best._x_error, best._model
        result._origin = best._origin
        return result
