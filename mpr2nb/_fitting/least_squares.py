"""`least_squares`, in the shape of SciPy's."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.inputs import as_start, function, refuse
from mpr2nb._base.options import documented
from mpr2nb._models.model import Model
from mpr2nb._models.noise import spread
from mpr2nb._solvers.batch import Job, Task, require_no_client, run_batch
from mpr2nb._solvers.repeats.each import Each, any_each
from mpr2nb._solvers.repeats.lane import Chunk
from mpr2nb._solvers.result import Result

from .bounds import as_bounds, sides, starts_within
from .derivative_free.callbacks import in_our_form
from .derivative_free.options import NAME, DerivativeFreeOptions
from .derivative_free.run import solve
from .losses import Loss
from .problem import NOT_FINITE, Problem, Run
from .result import FitResult, scipy_status
from .results import FitResults, bare_fit
from .settings import check_hints, check_method, tolerances

_SMALL_BYTES = 2**18
_SAME_COST = 1e-6  # relative; a run may have ended in float32


@documented(DerivativeFreeOptions)
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    client: Any = None,
    **options: Any,
) -> Any:
    """Minimize the cost, which is half the sum of the squares of `fun(x)`.

    The residuals are compiled, and `auto` takes Levenberg-Marquardt steps to a minimum. It takes
    the options of `minimize` too. Wherever an option speaks of f, as `f_target` does, it
    means the cost.

    Parameters
    ----------
    fun : callable
        `fun(x, *args, **kwargs)` returns the residuals.
    x0 : array_like
        The start, within the bounds.
    jac : str or callable, default "2-point"
        `jac(x, *args, **kwargs)` is used if `fun` does not compile. A scheme's name has no effect.
        The derivative-free method refuses a function.
    bounds : pair or scipy.optimize.Bounds, optional
        The lower and the upper bounds. `fun` is never called outside them.
    method : str, default "trf"
        "trf", "dogbox" and "lm" all run `auto`.
        "derivative-free" is for residuals that are slow, noisy or come from a simulator. It
        calls `fun` as plain Python, by default at most 100 (n + 1) times and with no limit on
        time.
    ftol : float or None, default 1e-8
        The run succeeds when no step promises to lower the cost by this share. `auto` goes on
        to the minimum itself unless a tolerance is looser than its default.
    xtol : float or None, default 1e-8
        The same when the steps have shrunk to this share of x, or of `x_scale`.
    gtol : float or None, default 1e-8
        The same when the cosine between the residuals and each column of the Jacobian is this
        small.
    x_scale : array_like, optional
        The typical size of each variable. By default it is found from x0, the bounds and the
        residuals, and `auto` always finds its own.
    loss : str or callable, default "linear"
        Or "soft_l1", "huber", "cauchy", "arctan", or a function of the squares that returns the
        loss and its two derivatives as rows. The derivative-free method takes only "linear".
    f_scale : float, default 1
        The size of residual from which a robust loss sets in.
    diff_step, tr_solver, tr_options, jac_sparsity, workers : optional
        Accepted as SciPy's are. `jac_sparsity` makes the result's Jacobian sparse, and the others
        have no effect.
    max_nfev : int, optional
        The limit on the result's `nfev`.
    verbose : int, default 0
        1 logs the end, and 2 each iteration. The derivative-free method logs every so many.
    args : tuple, optional
        Further arguments of `fun`. If `each` marks any of them or x0, the call solves a batch.
    kwargs : dict, optional
        Its keyword arguments.
    callback : callable, optional
        `callback(model, solver, result)` as for every solver, or one of SciPy's two forms,
        `callback(x)` and `callback(intermediate_result)`. `StopIteration` ends the run.
    client : optional
        A Dask client, cluster or scheduler's address, over which a batch is spread.
    {options}

    Returns
    -------
    FitResult or FitResults
        SciPy's fields, and our own `Result` as `result`. A batch gives them for each item.

    Examples
    --------
    >>> def residuals(x):
    ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
    >>> mp.least_squares(residuals, [-1.2, 1]).x.round(4)
    array([1., 1.])
    """
    function("fun", fun)
    args = (args,) if isinstance(args, Each) else tuple(args)
    if max_nfev is not None and options.get("max_eval", max_nfev) != max_nfev:
        raise TypeError("max_nfev and max_eval are the same limit. Give one of them.")
    is_batch = any_each((x0, *args))
    progress = options.pop("progress", None) if is_batch else None
    scales = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "x_scale": x_scale}
    options |= {"verbose": verbose, "callback": callback}
    how = method, (loss, f_scale), scales, max_nfev, jac_sparsity is not None
    call = _Call(fun, jac, bounds, dict(kwargs or {}), *how, options)
    if is_batch:
        job = _Batch(call, x0, args)
        return FitResults(run_batch(job, progress, client), job.completed)
    require_no_client(client)
    return call.fit(x0, args)[0]


class _Call(NamedTuple):
    """All of a call but its start and its data."""

    fun: Callable[..., Any]
    jac: Any
    bounds: Any
    kwargs: dict[str, Any]
    method: str
    loss: tuple[Any, Any]  # with its scale
    scales: dict[str, Any]
    max_nfev: int | None
    is_sparse: bool
    options: dict[str, Any]

    def fit(self, x0: Any, args: tuple[Any, ...]) -> tuple[FitResult, Model | None]:
        if self.method == NAME:
            return self._without_derivatives(as_start("x0", x0), args), None
        run = self.run(x0, args)
        return _fit_result(run.problem, run.solve(), self.is_sparse), run.problem.model

    def run(self, x0: Any, args: tuple[Any, ...]) -> Run:
        x0, jac, options = as_start("x0", x0), self.jac, dict(self.options)
        box, robust, (*shares, x_scale) = (
            as_bounds(self.bounds, x0),
            Loss(*self.loss),
            self.scales.values(),
        )
        check_method(self.method, bool(box), robust.rho is not None)
        check_hints(jac, x_scale, x0.size)
        data, verbose = (self.fun, tuple(map(_snapshot, args)), self.kwargs), options.pop("verbose")
        m = _count_residuals(_call(x0.copy(), *data), x0.size if self.method == "lm" else 0)
        own = (lambda x: _call(x, jac, *data[1:])) if callable(jac) else None
        options["callback"] = in_our_form(options["callback"], lambda run: _call(run.x, *data))
        options = {"name": getattr(self.fun, "__name__", None)} | options
        problem = Problem(_call, data, x0, m, box, robust, own, options)
        return Run(problem, tolerances(*shares), self.max_nfev, verbose)

    def _without_derivatives(self, x0: np.ndarray, args: tuple[Any, ...]) -> FitResult:
        box, options = as_bounds(self.bounds, x0), {"max_eval": self.max_nfev} | self.options
        if callable(self.jac):
            raise ValueError(f"method={NAME!r} uses no Jacobian. Leave jac out.")
        if self.loss[0] != "linear":
            refuse("loss", self.loss[0], f"'linear' with method={NAME!r}")
        ends = sides(self.bounds, x0.size)
        end = solve(lambda x: self.fun(x, *args, **self.kwargs), x0, ends, options, **self.scales)
        result, grad = end.result, end.jacobian.T @ end.residuals
        counts = box.active(result.x), result.nfev, None, end.status
        fit = FitResult(result.x, result.fun, end.residuals, grad, *counts, result)
        fit._found["jac"] = end.jacobian
        return fit


class _Batch(Job):
    def __init__(self, call: _Call, x0: Any, args: tuple[Any, ...]) -> None:
        self._call, self._names = call, [f"args[{k}]" for k in range(len(args))]
        self.inputs = {"x0": x0, "options": call.options}
        self.inputs |= dict(zip(self._names, args, strict=True))
        self.paths = [(1, 1, k) for k, arg in enumerate(args) if isinstance(arg, Each)]

    def _given(self, item: dict[str, Any]) -> tuple[Any, tuple[Any, ...]]:
        return item["x0"], tuple(item[name] for name in self._names)

    def solve(self, item: dict[str, Any]) -> tuple[Result, Model | None, None]:
        fit, model = self._call.fit(*self._given(item))
        return fit.result, model, None

    def task(self, item: dict[str, Any]) -> Task:
        return self._call.run(*self._given(item)).task()

    def chunk(self, parts: dict[str, Any], size: int, first: Model) -> Chunk:
        starts, skipped = starts_within(parts.get("x0"), size, first)
        return Chunk(starts, [parts[name] for name in self._names if name in parts], skipped)

    def completed(self, k: int, result: Result) -> FitResult:
        """With its residuals, which are computed again rather than stored."""
        call, x, args = self._call, result.x, self._given(self.item(self.parts(k, k + 1), 0))[1]
        if not np.isfinite(result.fun):
            return bare_fit(result)
        if call.method == NAME:
            with np.errstate(all="ignore"):
                return bare_fit(result, np.array(call.fun(x.copy(), *args, **call.kwargs), float))
        problem = call.run(x, args).problem
        if problem.compiles and not np.isclose(problem.model.obj(x), result.fun, _SAME_COST, 0):
            self._require_rounding(problem.model, result)
        result._active = problem.model._bounds.active(x)
        return _fit_result(problem, result, call.is_sparse)

    @staticmethod
    def _require_rounding(model: Model, result: Result) -> None:
        """Rounding is all that is left of the cost of a perfect fit."""
        near = model._bounds.clip(result.x * (1 + _SAME_COST * spread(model.n)))
        now = model.obj(result.x)
        if not abs(now - result.fun) <= abs(model.obj(near) - now):
            raise ValueError(
                "The data have changed since this batch, and its residuals are computed only when "
                "they are read. Read them before you change the data."
            )


def _call(x: np.ndarray, fun: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    return fun(x, *args, **kwargs)


def _snapshot(arg: Any) -> Any:
    """`jac` is computed later, by when a loop may have filled a small array with other data."""
    return arg.copy() if type(arg) is np.ndarray and arg.nbytes <= _SMALL_BYTES else arg


def _count_residuals(first: Any, least: int) -> int:
    values = np.asarray(first)
    if values.dtype.kind not in "biuf":
        hint = (
            "Return the real and imaginary parts" if values.dtype.kind == "c" else "Return an array"
        )
        raise ValueError(f"`fun` must return real numbers, not {first!r:.60}. {hint}.")
    if values.ndim > 1:
        raise ValueError(
            f"`fun` must return at most 1-d array_like. f0.shape: {values.shape}. Flatten it with "
            "np.ravel."
        )
    if not values.size:
        raise ValueError("`fun` returned no residuals. Check that its data are not empty.")
    if not np.isfinite(values).all():
        raise ValueError(NOT_FINITE)
    if values.size < least:
        raise ValueError(
            "Method 'lm' doesn't work when the number of residuals is less than the number of "
            "variables. Leave `method` out."
        )
    return values.size


def _fit_result(problem: Problem, result: Result, sparse: bool) -> FitResult:
    x, values = result.x.copy(), problem.residuals.values(result.x)
    nfev = result.nfev if problem.compiles else result.nit + 1
    assert result.jac is not None
    fit = FitResult(
        result.x,
        result.fun,
        values.copy(),
        result.jac,
        result.active_mask,
        nfev,
        result.njev,
        scipy_status(result),
        result,
    )

    def unchanged() -> np.ndarray:
        if problem.compiles and not np.allclose(
            problem.residuals.function(x), values, 1e-9, 0, True
        ):
            raise ValueError(
                "The data have changed since this fit, and its Jacobian is computed only when it "
                "is read. Read it before you change them."
            )
        return x

    fit._later = {
        "jac": lambda: problem.jacobian(unchanged(), sparse),
        "inverse": lambda: problem.inverse(unchanged()),
    }
    return fit
