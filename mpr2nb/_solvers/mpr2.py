"""The multi-precision solvers."""

from collections.abc import Callable
from typing import Any

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT64, as_format
from mpr2nb._base.inputs import refuse
from mpr2nb._models.model import Model

from .engine.loop import run
from .engine.state import MPR2
from .options import MULTI_PRECISION, QUASI_NEWTON, MPR2Params
from .result import Result
from .solver import Solver
from .strategy import Strategy, bind


class MPR2Solver(Solver):
    """`mpr2` as an object that keeps its memory between solves."""

    name = "mpr2"
    _method = MPR2
    _known = MULTI_PRECISION
    _hooked: tuple[Callable[[], None], Callable[[int], None]] | None = None

    def _configure(self, options: dict[str, Any]) -> None:
        state, formats = self._workspace.state, self._workspace.formats
        state.limit, self._x_format, self._hooked = state.top, FLOAT64, None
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
                self._hooked = bind(strategy, self._workspace)

    def _start(self) -> None:
        if self._hooked:
            self._hooked[0]()
        else:
            super()._start()

    def _advance(self, iterations: int) -> None:
        if self._hooked:
            self._hooked[1](iterations)
        else:
            run.native(self._workspace.state, 0, iterations)


class MPR2LBFGSSolver(MPR2Solver):
    """`mpr2_lbfgs` as an object that keeps its memory between solves."""

    name = "mpr2-lbfgs"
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
