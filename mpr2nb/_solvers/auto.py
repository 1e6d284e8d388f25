"""The automatic method, which is the default."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from mpr2nb._base.options import documented
from mpr2nb._models.model import Model

from .engine.state import FIRST_ORDER
from .mpr2 import MPR2LBFGSSolver
from .options import AutoOptions
from .result import ON_DEMAND, Result
from .solver import Solver
from .steps.auto import AutoRule

_FINISHING_STEPS = 1000  # within which a point counts as near a minimum
_NEAR = 1e-5  # a relative change of f, or of every variable


class AutoSolver(MPR2LBFGSSolver):
    """`auto` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.AutoSolver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "auto"
    _rule = AutoRule
    _options = AutoOptions

    def _configure(self, options: dict[str, Any]) -> None:
        super()._configure(options)
        self._workspace.state.seeks_minimum = "atol" not in options and "rtol" not in options

    def _solve(self, given: Mapping[str, Any], capped: bool = False) -> Result:
        if not _needs_lbfgs(given):
            return super()._solve(given)
        solver, given = MPR2LBFGSSolver(self.model), {k: given[k] for k in given if k != "trace"}
        result = solver._solve(given, given.get("atol") is None and given.get("rtol") is None)
        self._load({"x": result.x})
        return result

    def _run(self, options: dict[str, Any], watch: Any) -> Result:
        result, fit = super()._run(options, watch), self.model._objective.residuals
        is_small = self._workspace.objective is not self.model._objective
        if fit and fit.wants_inverse and is_small and "restarts" not in options:
            rule: Any = self._workspace.rule
            fit.inverse = rule.inverse_of_squares()
        return result

    def _fresh(self, options: Mapping[str, Any]) -> Solver:
        return (MPR2LBFGSSolver if _needs_lbfgs(options) else type(self))(self.model)

    def _flat_variables(self) -> np.ndarray:
        rule: Any = self._workspace.rule
        return rule.prober.variables

    def _x_error(self) -> Any:
        state = self._workspace.state
        rule: Any = self._workspace.rule
        if state.seeks_minimum and state.status == FIRST_ORDER:
            return rule.prober.arrays["errors"].copy()
        return super()._x_error()


def _needs_lbfgs(options: Mapping[str, Any]) -> bool:
    """Proofs and hooks rest on steps that the gradient alone decides."""
    return bool(options.get("strict")) or options.get("strategy") is not None


@documented(AutoOptions)
def auto(model: Model, **options: Unpack[AutoOptions]) -> Result:
    """MPR2 with L-BFGS and Newton steps, whichever make more progress for their work.

    Unless `atol` or `rtol` is given, it ends at a minimum by a test that no choice of units
    changes. With `strict` or `strategy` it runs `mpr2_lbfgs`.

    Parameters
    ----------
    model : Model
        The problem.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> mp.auto(mp.problem("ROSENBR")).x.round(9)
    array([1., 1.])
    """
    return AutoSolver._once(model, options)


def _distance_to_minimum(model: Model | None, x: np.ndarray) -> np.ndarray:
    """By going there."""
    if model is not None:
        found = AutoSolver._once(model, {"x": x, "max_iter": _FINISHING_STEPS})
        if found.success:
            return abs(found.x - x) + found.x_error
    return np.full(x.size, math.inf)


def _is_near_minimum(model: Model, x: np.ndarray, f: float, evaluations: int) -> bool:
    found = AutoSolver._once(model, {"x": x, "max_iter": _FINISHING_STEPS, "max_eval": evaluations})
    same_f = found.fun >= f - _NEAR * abs(f)
    same_x = (abs(found.x - x) <= _NEAR * np.maximum(abs(x), abs(model.x0))).all()
    return bool(found.success and (same_f or same_x))


ON_DEMAND.update(x_error=_distance_to_minimum, is_near=_is_near_minimum)
