"""One call from a function to its minimum."""

from collections.abc import Callable
from typing import Any, Literal

from mpr2nb._base.inputs import suggestion
from mpr2nb._models.model import Model

from .baselines import GradientDescentSolver, LBFGSSolver, NewtonSolver, R2Solver
from .engine.state import Settings
from .mpr2 import MPR2LBFGSSolver, MPR2Solver
from .options import apply_options
from .result import Result
from .solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (
        MPR2LBFGSSolver,
        MPR2Solver,
        R2Solver,
        LBFGSSolver,
        NewtonSolver,
        GradientDescentSolver,
    )
}
MODEL_OPTIONS = ("formats", "error", "obj_rel_err", "grad_rel_err", "gamma", "name")


def solver_class(method: str) -> type[Solver]:
    """Letter case is ignored, and `_` stands for `-`."""
    name = str(getattr(method, "__name__", method)).strip().lower().replace("_", "-")
    if name not in SOLVERS:
        raise ValueError(f"Unknown method {method!r}. {suggestion(name, SOLVERS)}")
    return SOLVERS[name]


def minimize(
    f: Callable[..., Any] | Model,
    x0: Any = None,
    args: Any = (),
    method: str = "mpr2-lbfgs",
    grad: Callable[..., Any] | Literal[True] | None = None,
    **options: Any,
) -> Result:
    """Minimize `f(x, *args)` from `x0`, or a Model from its own start or `x0`.

    `method` is "mpr2-lbfgs", "mpr2", "r2", "lbfgs", "newton" or "gradient-descent". The options
    are those of `Model` and of the solver. A relative tolerance alone can be met far from any
    minimum, so unless `atol` or `rtol` is given the gradient's norm must also reach 1e-5.
    """
    solver = solver_class(method)
    for_model = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    if isinstance(f, Model):
        if for_model or grad is not None or not (isinstance(args, tuple) and args == ()):
            raise TypeError("A Model has its own args, grad, formats and errors: set them there.")
        model, options = f, {"x": x0} | options
    else:
        # A misspelt option is reported before the objective is compiled.
        known = dict.fromkeys((*MODEL_OPTIONS, "args", "grad", "method")) | dict(solver._known)
        apply_options(f"minimize with {solver.name}", known, options, Settings())  # type: ignore[arg-type]
        model = Model(f, x0, args=args, grad=grad, **for_model)
    capped = options.get("atol") is None and options.get("rtol") is None
    return solver._once(model, options, capped)
