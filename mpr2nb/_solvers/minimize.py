"""One call from a function to its minimum."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from mpr2nb._base.inputs import suggestion
from mpr2nb._base.options import declared, documented
from mpr2nb._models.model import Model
from mpr2nb._models.options import ModelOptions

from .auto import AutoSolver
from .baselines import GradientDescentSolver, LBFGSSolver, NewtonSolver, R2Solver
from .engine.state import Settings
from .mpr2 import MPR2LBFGSSolver, MPR2Solver
from .options import MinimizeOptions
from .result import Result
from .settings import apply_options
from .solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (
        AutoSolver,
        MPR2LBFGSSolver,
        MPR2Solver,
        R2Solver,
        LBFGSSolver,
        NewtonSolver,
        GradientDescentSolver,
    )
}
MODEL_OPTIONS = tuple(declared(ModelOptions))


def solver_class(method: str) -> type[Solver]:
    """Letter case is ignored, and `_` stands for `-`."""
    name = str(getattr(method, "__name__", method)).strip().lower().replace("_", "-")
    if name not in SOLVERS:
        raise ValueError(f"Unknown method {method!r}. {suggestion(name, SOLVERS)}")
    return SOLVERS[name]


@documented(MinimizeOptions)
def minimize(
    f: Callable[..., Any] | Model,
    x0: Any = None,
    args: Any = (),
    method: str = "auto",
    grad: Callable[..., Any] | Literal[True] | None = None,
    **options: Unpack[MinimizeOptions],
) -> Result:
    """Find a local minimum of a function.

    By default a success is a minimum, by a test that no choice of units changes. With `atol` or
    `rtol` the test is on the gradient's norm. So it is with a named method, where that norm must
    also reach 1e-5 unless one of the two is given.

    Parameters
    ----------
    f : callable or Model
        `f(x, *args)`, which returns one real number for a one-dimensional array.
    x0 : array_like
        The start. A Model has its own by default.
    args : tuple, optional
        Data for `f` and `grad`. Anything but a tuple is one argument.
    method : str, default "auto"
        Or "mpr2-lbfgs", "mpr2", "r2", "lbfgs", "newton" or "gradient-descent". Each takes the
        options of the function of its name, and refuses the others.
    grad : callable or True, optional
        `grad(x, *args)`, or True if `f` returns the pair of f and its gradient. By default
        the gradient is derived.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> result = mp.minimize(lambda x, c: np.sum(np.cosh(x - c)), [0, 0], ([1, 2],))
    >>> result.success, result.x.round(4)
    (True, array([1., 2.]))
    """
    solver = solver_class(method)
    given: dict[str, Any] = dict(options)
    for_model = {k: value for k in MODEL_OPTIONS if (value := given.pop(k, None)) is not None}
    if isinstance(f, Model):
        if for_model or grad is not None or not (isinstance(args, tuple) and args == ()):
            raise TypeError(
                "A Model has its own args, grad, bounds, formats and errors: set them there."
            )
        model, given = f, {"x": x0} | given
    else:
        # A misspelt option is reported before the objective is compiled.
        known = dict.fromkeys((*MODEL_OPTIONS, "args", "grad", "method")) | dict(solver._known)
        apply_options(f"minimize with {solver.name}", known, given, Settings())  # type: ignore[arg-type]
        model = Model(f, x0, args=args, grad=grad, **for_model)
    capped = given.get("atol") is None and given.get("rtol") is None
    return solver._once(model, given, capped)
