"""The names under which pickles of release 0.1.0 know our classes and functions.

That release kept its modules in one folder. Each that a pickle can name is still importable, as
an empty module that looks its names up in `FORMER`. Whoever moves a private name of that table
corrects its entry, and whoever gives a pickled class a new attribute gives it a default.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _public(names: str) -> dict[str, str]:
    """These are found in the package's namespace, wherever they move."""
    return dict.fromkeys(names.split(), "mpr2nb")


def _in(module: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), f"mpr2nb.{module}")


# For each module of that release: its names, and the modules that have them now.
FORMER = {
    "mpr2nb._baselines": _public("GradientDescentSolver LBFGSSolver NewtonSolver R2Solver")
    | _public("gradient_descent lbfgs newton r2"),
    "mpr2nb._bench": _public("benchmark"),
    "mpr2nb._blackbox": _in("_models.blackbox", "Part"),
    "mpr2nb._checks": _public("certify check_gradient") | _in("_models.checks", "GradientCheck"),
    "mpr2nb._counters": _public("Counters") | _in("_base.counters", "_Tally"),
    "mpr2nb._cutest_objective": _in("_problems.cutest_objective", "CutestObjective"),
    "mpr2nb._formats": _in("_base.formats", "as_format"),
    "mpr2nb._minimize": _public("minimize"),
    "mpr2nb._model": _public("Model"),
    "mpr2nb._mpr2": _public("MPR2LBFGSSolver MPR2Solver mpr2 mpr2_lbfgs"),
    "mpr2nb._objective": _public("BlackBoxWarning")
    | _in("_models.objective", "BlackBoxObjective CompiledObjective _restore"),
    "mpr2nb._options": _public("MPR2Params"),
    "mpr2nb._plots": _public("plot_convergence plot_path"),
    "mpr2nb._problem_names": _public("problem_names"),
    "mpr2nb._problems": _public("problem") | _in("_problems.problems", "ProblemModel"),
    "mpr2nb._report": _public("report") | _in("_report.reports", "Report"),
    "mpr2nb._result": _public("Result Status"),
    "mpr2nb._scipy": _public("scipy_method"),
    "mpr2nb._separable": _in("_problems.separable", "Structure _objective"),
    "mpr2nb._solver": _in("_solvers.solver", "Solver"),
    "mpr2nb._strategy": _public("Strategy"),
}


def former_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`. A package that has taken a former module's name sets it too."""

    def look_up(name: str) -> Any:
        if name not in FORMER[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(FORMER[module][name]), name)

    return look_up


class _Importer:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in FORMER else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own kind of module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def install() -> None:
    """Python asks the importer last, so only for modules that it has not found."""
    sys.meta_path.append(_Importer())
