"""The multi-precision solvers."""

from typing import Any, ClassVar

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT64, as_format
from mpr2nb._base.inputs import refuse
from mpr2nb._models.model import Model

from .engine.loop import advance
from .engine.rule import StepRule
from .options import MULTI_PRECISION, QUASI_NEWTON, MPR2Params
from .result import Result
from .solver import Solver
from .steps.gradient import GradientRule
from .steps.lbfgs import LBFGSRule
from .strategy import Strategy, bind


class MPR2Solver(Solver):
    """`mpr2` as an object that keeps its memory between solves."""

    name = "mpr2"
    _rule: ClassVar[type[StepRule]] = GradientRule
    _controls_errors = True
    _known = MULTI_PRECISION

    def _configure(self, options: dict[str, Any]) -> None:
        state, formats = self._workspace.state, self._workspace.formats
        state.limit, self._x_format, state.driver.advance = state.top, FLOAT64, advance.address
        if "solution_format" in options:
            fmt = as_format(options["solution_format"])
            # Results are checked at top, and float16 cannot hold every bfloat16.
            usable = formats[-1:] if formats == (BFLOAT16, FLOAT16) else formats
            if fmt not in usable:
                refuse("solution_format", fmt, f"one of the model's formats {usable}")
            state.limit, self._x_format = formats.index(fmt), fmt
        if "strategy" in options:
            strategy = options["strategy"]
            if not isinstance(strategy, Strategy):
                refuse("strategy", strategy, "a Strategy, such as Strategy(compute_g=hook)")
            if strategy._given():
                self._hooked = self._workspace.callback(bind(strategy, self._workspace))
                state.driver.advance = self._hooked.address


class MPR2LBFGSSolver(MPR2Solver):
    """`mpr2_lbfgs` as an object that keeps its memory between solves."""

    name = "mpr2-lbfgs"
    _rule = LBFGSRule
    _known = MULTI_PRECISION | QUASI_NEWTON
    _params = MPR2Params(eta0=5e-5, eta1=1e-4, eta2=0.25, kappa_m=0.2, gamma1=0.25, gamma2=2.0)
    _changes = {"sigma_min": 1e-100}  # sigma is relative to the model's own curvature


def mpr2(model: Model, **options: Any) -> Result:
    """Regularized steepest descent, each evaluation in the cheapest format accurate enough.

    Besides the options of every solver it takes `params`, `strict`, `strategy`, `mu_factor`,
    `sigma_min` and `solution_format`.
    """
    return MPR2Solver._once(model, options)


def mpr2_lbfgs(model: Model, **options: Any) -> Result:
    """MPR2 with limited-memory BFGS steps. It takes the options of `mpr2`, and `memory`."""
    return MPR2LBFGSSolver._once(model, options)
