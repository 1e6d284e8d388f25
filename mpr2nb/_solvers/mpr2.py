"""The multi-precision solvers."""

from typing import Any, ClassVar, Unpack

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import refuse
from mpr2nb._base.options import documented
from mpr2nb._models.model import Model

from .engine.loop import advance
from .engine.rule import StepRule
from .options import MPR2LBFGSOptions, MPR2Options
from .parameters import MPR2Params
from .result import Result
from .solver import Solver
from .steps.gradient import GradientRule
from .steps.lbfgs import LBFGSRule
from .strategy import Strategy, bind


class MPR2Solver(Solver):
    """`mpr2` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.MPR2Solver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "mpr2"
    _rule: ClassVar[type[StepRule]] = GradientRule
    _controls_errors = True
    _options: ClassVar[Any] = MPR2Options

    def _configure(self, options: dict[str, Any]) -> None:
        state, formats = self._workspace.state, self._workspace.formats
        self._x_format = formats[state.limit] if "solution_format" in options else FLOAT64
        state.driver.advance = advance.address
        if "strategy" in options:
            strategy = options["strategy"]
            if not isinstance(strategy, Strategy):
                refuse("strategy", strategy, "a Strategy, such as Strategy(compute_g=hook)")
            if strategy._given():
                self._hooked = self._workspace.callback(bind(strategy, self._workspace))
                state.driver.advance = self._hooked.address


class MPR2LBFGSSolver(MPR2Solver):
    """`mpr2_lbfgs` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.MPR2LBFGSSolver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "mpr2-lbfgs"
    _rule: ClassVar[type[StepRule]] = LBFGSRule
    _options = MPR2LBFGSOptions
    _params = MPR2Params(eta0=5e-5, eta1=1e-4, eta2=0.25, kappa_m=0.2, gamma1=0.25, gamma2=2.0)
    _changes = {"sigma_min": 1e-100}  # sigma is relative to the model's own curvature


@documented(MPR2Options)
def mpr2(model: Model, **options: Unpack[MPR2Options]) -> Result:
    """MPR2 as published: regularized steepest descent, in the cheapest formats that serve.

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
    >>> mp.mpr2(mp.problem("ARWHEAD"), atol=1e-6).status
    'first_order'
    """
    return MPR2Solver._once(model, options)


@documented(MPR2LBFGSOptions)
def mpr2_lbfgs(model: Model, **options: Unpack[MPR2LBFGSOptions]) -> Result:
    """MPR2 with limited-memory BFGS steps.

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
    >>> mp.mpr2_lbfgs(mp.problem("ROSENBR"), memory=5).status
    'first_order'
    """
    return MPR2LBFGSSolver._once(model, options)
