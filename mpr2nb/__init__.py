"""Smooth unconstrained optimization in the cheapest floating-point format accurate enough."""

import importlib
from typing import TYPE_CHECKING, Any

from . import strategies
from ._baselines import (
    GradientDescentSolver,
    LBFGSSolver,
    NewtonSolver,
    R2Solver,
    gradient_descent,
    lbfgs,
    newton,
    r2,
)
from ._checks import certify, check_gradient
from ._counters import Counters
from ._minimize import minimize
from ._model import Model
from ._mpr2 import MPR2LBFGSSolver, MPR2Solver, mpr2, mpr2_lbfgs
from ._objective import BlackBoxWarning
from ._options import MPR2Params
from ._problem_names import problem_names
from ._problems import problem
from ._result import Result, Status
from ._scipy import scipy_method
from ._strategy import Strategy
from ._version import VERSION as __version__

if TYPE_CHECKING:
    from ._bench import benchmark
    from ._plots import plot_convergence, plot_path
    from ._report import report

# Loaded on first use, to keep the import fast.
_LAZY = {
    "benchmark": "_bench",
    "plot_convergence": "_plots",
    "plot_path": "_plots",
    "report": "_report",
}

__all__ = [
    "BlackBoxWarning",
    "Counters",
    "GradientDescentSolver",
    "LBFGSSolver",
    "MPR2LBFGSSolver",
    "MPR2Params",
    "MPR2Solver",
    "Model",
    "NewtonSolver",
    "R2Solver",
    "Result",
    "Status",
    "Strategy",
    "__version__",
    "benchmark",
    "certify",
    "check_gradient",
    "gradient_descent",
    "lbfgs",
    "minimize",
    "mpr2",
    "mpr2_lbfgs",
    "newton",
    "plot_convergence",
    "plot_path",
    "problem",
    "problem_names",
    "r2",
    "report",
    "scipy_method",
    "strategies",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
