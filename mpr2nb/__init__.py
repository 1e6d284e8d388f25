"""Smooth optimization in the cheapest floating-point format accurate enough."""

import importlib
from typing import TYPE_CHECKING, Any

from . import strategies
from ._base import compat as _compat
from ._base.counters import Counters
from ._base.version import VERSION as __version__
from ._models.checks import certify, check_gradient
from ._models.minimum_proof import certify_minimum
from ._models.model import Model
from ._models.notices import BlackBoxWarning, CompilerBugWarning
from ._problems.names import problem_names
from ._problems.problems import problem
from ._solvers.auto import AutoSolver, auto
from ._solvers.baselines import (
    GradientDescentSolver,
    LBFGSSolver,
    NewtonSolver,
    R2Solver,
    gradient_descent,
    lbfgs,
    newton,
    r2,
)
from ._solvers.minimize import minimize
from ._solvers.mpr2 import MPR2LBFGSSolver, MPR2Solver, mpr2, mpr2_lbfgs
from ._solvers.parameters import MPR2Params
from ._solvers.repeats.each import each
from ._solvers.result import Result, Status
from ._solvers.results import Results
from ._solvers.scipy import scipy_method
from ._solvers.strategy import Strategy

if TYPE_CHECKING:
    from ._bench.bench import benchmark
    from ._cli.cache import fill_cache
    from ._fitting.curve import CurveFit
    from ._fitting.curve_fit import curve_fit
    from ._fitting.least_squares import least_squares
    from ._fitting.result import FitResult
    from ._fitting.results import CurveFits, FitResults
    from ._report.fits import plot_fit
    from ._report.plots import plot_convergence, plot_path
    from ._report.reports import report

_compat.install()

# Loaded on first use, to keep the import fast.
_LAZY = {
    "CurveFit": "_fitting.curve",
    "CurveFits": "_fitting.results",
    "FitResult": "_fitting.result",
    "FitResults": "_fitting.results",
    "benchmark": "_bench.bench",
    "curve_fit": "_fitting.curve_fit",
    "fill_cache": "_cli.cache",
    "least_squares": "_fitting.least_squares",
    "plot_convergence": "_report.plots",
    "plot_fit": "_report.fits",
    "plot_path": "_report.plots",
    "report": "_report.reports",
}

__all__ = [
    "AutoSolver",
    "BlackBoxWarning",
    "CompilerBugWarning",
    "Counters",
    "CurveFit",
    "CurveFits",
    "FitResult",
    "FitResults",
    "GradientDescentSolver",
    "LBFGSSolver",
    "MPR2LBFGSSolver",
    "MPR2Params",
    "MPR2Solver",
    "Model",
    "NewtonSolver",
    "R2Solver",
    "Result",
    "Results",
    "Status",
    "Strategy",
    "__version__",
    "auto",
    "benchmark",
    "certify",
    "certify_minimum",
    "check_gradient",
    "curve_fit",
    "fill_cache",
    "each",
    "gradient_descent",
    "lbfgs",
    "least_squares",
    "minimize",
    "mpr2",
    "mpr2_lbfgs",
    "newton",
    "plot_convergence",
    "plot_fit",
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
