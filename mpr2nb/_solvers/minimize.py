"""One call from a function to its minimum."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np

from mpr2nb._base.counters import Counters
from mpr2nb._base.inputs import refuse, suggestion
from mpr2nb._base.options import declared, documented
from mpr2nb._models.blackbox import Part
from mpr2nb._models.bounds import as_bounds
from mpr2nb._models.model import Model
from mpr2nb._models.options import ModelOptions

from . import spelling
from .auto import AutoSolver
from .baselines import GradientDescentSolver, LBFGSSolver, NewtonSolver, R2Solver
from .batch import Job, Task, require_no_client, run_batch, starts_of
from .engine.state import Settings
from .mpr2 import MPR2LBFGSSolver, MPR2Solver
from .options import MinimizeOptions
from .repeats.each import Each, any_each, first_of
from .repeats.lane import Chunk
from .result import Result, Status
from .results import Results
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
OPTIONS = tuple(declared(MinimizeOptions))
_POSITIONAL = ("bounds", "constraints", "tol", "callback", "options")  # after hessp, as in SciPy
_STUCK = (Status.SMALL_STEP, Status.STALLED, Status.NEG_PRED, Status.NOT_DESC)
_CONFIRMING_STEPS = 50  # ample from a point that is a minimum but for rounding


def _plain_name(method: Any) -> str:
    """Letter case is ignored, and `_` stands for `-`."""
    return str(getattr(method, "__name__", method)).strip().lower().replace("_", "-")


def solver_class(method: str | None) -> type[Solver]:
    name = _plain_name(method)
    if name in SOLVERS:
        return SOLVERS[name]
    if method is None or name in (*spelling.METHODS, "scipy-method"):
        return AutoSolver
    raise ValueError(f"Unknown method {method!r}. {suggestion(name, SOLVERS)}")


@documented(MinimizeOptions)
def minimize(
    f: Callable[..., Any] | Model | None = None,
    x0: Any = None,
    args: Any = (),
    method: str | None = "auto",
    grad: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    *more: Any,
    fun: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    constraints: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    client: Any = None,
    **keywords: Unpack[MinimizeOptions],
) -> Any:
    """Find a local minimum of a function.

    By default a success is a minimum, by a test that no choice of units changes. With `atol` or
    `rtol` the test is on the gradient's norm. So it is with a named method, where that norm must
    also reach 1e-5 unless one of the two is given.

    It also takes any call of `scipy.optimize.minimize` that has no constraints but bounds.

    Parameters
    ----------
    f : callable or Model
        `f(x, *args)`, which returns one real number for a one-dimensional array.
    x0 : array_like
        The start. A Model has its own by default.
    args : tuple, optional
        Data for `f` and `grad`. Anything but a tuple is one argument. If `each` marks any of
        them or x0, the call solves a batch.
    method : str, default "auto"
        Or "mpr2-lbfgs", "mpr2", "r2", "lbfgs", "newton" or "gradient-descent". Each takes the
        options of the function of its name, and refuses the others. SciPy's names and None
        select "auto".
    grad : callable or True, optional
        `grad(x, *args)`, or True if `f` returns the pair of f and its gradient. By default
        the gradient is derived.
    hess, hessp : callable, optional
        `hess(x, *args)` and `hessp(x, v, *args)`, which `auto` uses for a black box. A compiled
        function's Hessian is derived.
    *more
        `bounds`, `constraints`, `tol`, `callback` and `options`, in SciPy's order.
    fun, jac : optional
        SciPy's names for `f` and `grad`. False or a difference scheme means the default.
    constraints : optional
        Refused unless they are empty.
    tol : float, optional
        A bound on the gradient's norm, unless `method` is one of SciPy's that has no such test.
    options : dict, optional
        SciPy's options, or those below. One warning names all that have no effect.
    client : optional
        A Dask client, cluster or scheduler's address, over which a batch is spread.
    {options}

    Returns
    -------
    Result or Results
        The last iterate, why the run ended, and what it cost. A batch gives them for each item.

    Examples
    --------
    >>> result = mp.minimize(lambda x, c: np.sum(np.cosh(x - c)), [0, 0], ([1, 2],))
    >>> result.success, result.x.round(4)
    (True, array([1., 2.]))
    """
    solver = solver_class(method)
    given: dict[str, Any] = dict(keywords)
    if more:
        given |= {"constraints": constraints, "tol": tol, "options": options}
        _add_positional(more, given)
        constraints, tol, options = map(given.pop, ("constraints", "tol", "options"))
    if fun is not None or f is None:
        f = _either("f", f, "fun", fun)
    if jac is not None or grad is not None:
        grad = spelling.as_grad(grad if jac is None else _either("grad", grad, "jac", jac))
    if constraints is not None:
        spelling.require_unconstrained(constraints)
    forgiving = False
    if tol is not None or options is not None or "callback" in given:
        name = _plain_name(method)
        if options is not None and not isinstance(options, Mapping):
            refuse("options", options, "a dictionary")
        n = f.n if isinstance(f, Model) else np.size(first_of(x0))
        is_scipy = name not in SOLVERS or any(v is not None for v in (fun, jac, tol, options))
        if spelling.is_scipys(given.get("callback"), is_scipy):
            given["callback"] = spelling.adapted(given["callback"], name)
        theirs = spelling.translated(options or {}, tol, name, n, OPTIONS)
        is_theirs = "atol" in theirs and "atol" not in {**given, **(options or {})}
        forgiving = is_theirs and name in (*spelling.BY_EITHER, "auto", "none")
        given = theirs | {key: value for key, value in given.items() if value is not None}
    for_model = model_options(given)
    if isinstance(f, Model):
        has_args = not (isinstance(args, tuple) and args == ())
        if for_model or has_args or grad is not None or callable(hess) or callable(hessp):
            raise TypeError(
                "A Model has its own args, grad, bounds, formats and errors: set them there."
            )
    elif given:
        check_options(solver, given)
    args = args if isinstance(args, tuple) else (args,)
    call = _Call(solver, f, (grad, hess, hessp, for_model), forgiving)
    if not any_each((x0, *args)):
        require_no_client(client)
        return call.result(call.model(x0, args), x0, given)
    progress = given.pop("progress", None)
    job = _Batch(call, x0, args, given)
    return Results(run_batch(job, progress, client), job.completed)


class _Call(NamedTuple):
    """All of a call but its start, its data and the solver's options."""

    solver: type[Solver]
    f: Any
    settings: tuple[Any, Any, Any, Mapping[str, Any]]  # of the model
    forgiving: bool

    def model(self, x0: Any, args: tuple[Any, ...]) -> Model:
        return self.f if isinstance(self.f, Model) else new_model(self.f, x0, args, *self.settings)

    def result(self, model: Model, x0: Any, given: dict[str, Any]) -> Result:
        given = {"x": x0} | given if model is self.f else given
        result = run(self.solver, model, given)
        if self.forgiving and result.status in _STUCK:
            result = _at_minimum(model, result, given) or result
        if model is not self.f:
            model._idle.clear()  # the result may hold the model, which nobody will solve again
        return result


class _Batch(Job):
    def __init__(self, call: _Call, x0: Any, args: tuple[Any, ...], given: dict[str, Any]) -> None:
        self._call, self._names = call, [f"args[{k}]" for k in range(len(args))]
        self.inputs = {"x0": x0, "options": given} | dict(zip(self._names, args, strict=True))
        self.paths = [(k,) for k, arg in enumerate(args) if isinstance(arg, Each)]

    def _model(self, item: dict[str, Any]) -> Model:
        return self._call.model(item["x0"], tuple(item[name] for name in self._names))

    def solve(self, item: dict[str, Any]) -> tuple[Result, Model, None]:
        model = self._model(item)
        return self._call.result(model, item["x0"], item["options"]), model, None

    def task(self, item: dict[str, Any]) -> Task:
        options = item["options"]
        return Task(self._call.solver, self._model(item), options, _is_capped(options))

    def chunk(self, parts: dict[str, Any], size: int, first: Model) -> Chunk:
        starts, skipped = first.x0, np.zeros(size, bool)
        if "x0" in parts:
            starts, skipped = starts_of(parts["x0"], size, first.n)
        skipped |= "x" in self.inputs["options"]
        return Chunk(starts, [parts[name] for name in self._names if name in parts], skipped)

    def completed(self, k: int, result: Result) -> Result:
        """With what it needs for its Hessian, and for its place in the bounds."""
        item, model, x = self.item(self.parts(k, k + 1), 0), self._call.f, result.x
        if isinstance(model, Model):
            source, box = model._objective.keepsake(), model._bounds
        else:
            f, (grad, _, _, options) = self._call.f, self._call.settings
            box = as_bounds(options.get("bounds"), x.size)
            f, grad = (Part(f, 0), Part(f, 1)) if grad is True else (f, grad)
            source = f, tuple(item[name] for name in self._names), grad, None, box, None
        result._active = box.active(x) if box else None
        result._remember(source, x)
        return result


def _add_positional(values: tuple[Any, ...], given: dict[str, Any]) -> None:
    if len(values) > len(_POSITIONAL):
        raise TypeError("minimize takes at most 12 positional arguments. Pass options by name.")
    for name, value in zip(_POSITIONAL, values, strict=False):
        if given.get(name) is not None:
            raise TypeError(f"minimize got {name} both by position and by name.")
        given[name] = value


def _either(name: str, value: Any, other_name: str, other: Any) -> Any:
    if (value is None) == (other is None):
        raise TypeError(
            f"minimize needs exactly one of {name} and {other_name}, which are the same."
        )
    return other if value is None else value


def model_options(given: dict[str, Any]) -> dict[str, Any]:
    """They are taken out of `given`."""
    return {k: value for k in MODEL_OPTIONS if (value := given.pop(k, None)) is not None}


def check_options(solver: type[Solver], given: Mapping[str, Any]) -> None:
    """So that a misspelt option is reported before the objective is compiled."""
    known = dict.fromkeys((*MODEL_OPTIONS, "args", "grad", "method")) | dict(solver._known)
    apply_options(f"minimize with {solver.name}", known, given, Settings())  # type: ignore[arg-type]


def new_model(
    f: Any, x0: Any, args: Any, grad: Any, hess: Any, hessp: Any, options: Mapping[str, Any]
) -> Model:
    hess, hessp = spelling.as_hessian("hess", hess), spelling.as_hessian("hessp", hessp)
    model = Model._of_call(f, x0, args=args, grad=grad, **options)
    if box := getattr(model._objective, "_box", None):
        box.hess, box.hessp = hess, hessp
    return model


def run(solver: type[Solver], model: Model, given: Mapping[str, Any]) -> Result:
    return solver._once(model, given, _is_capped(given))


def _is_capped(given: Mapping[str, Any]) -> bool:
    return given.get("atol") is None and given.get("rtol") is None


def _at_minimum(model: Model, stuck: Result, given: Mapping[str, Any]) -> Result | None:
    """Where rounding keeps the gradient above SciPy's tolerance, a minimum is a success still."""
    limits = {"max_iter": _CONFIRMING_STEPS}
    for name, spent in ("max_iter", stuck.nit), ("max_eval", stuck.nfev):
        if 0 <= given.get(name, -1) < np.inf:
            limits[name] = min(given[name] - spent, limits.get(name, given[name]))
    before = model._counts.copy()
    found = AutoSolver._once(model, {"x": stuck.x, **limits})
    counts = model._counts - before + stuck.counters._counts
    stuck.counters = found.counters = Counters(counts.tolist(), model._formats)
    found.nit, found.history = stuck.nit + found.nit, stuck.history
    found.elapsed_time += stuck.elapsed_time
    return found if found.success else None
