"""`least_squares`, in the shape of SciPy's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_start, choice, function, refuse, whole
from mpr2nb._base.options import documented
from mpr2nb._models.bounds import from_sides
from mpr2nb._solvers.result import Result, Status
from mpr2nb._solvers.watch import log

from .bounds import as_bounds
from .derivative_free.callbacks import in_our_form
from .derivative_free.options import NAME, DerivativeFreeOptions
from .derivative_free.run import solve
from .losses import Loss
from .problem import Problem
from .result import FitResult
from .settings import check_hints, check_method, tolerances

_SMALL_BYTES = 2**18
_CODES = {Status.MAX_ITER: 0, Status.MAX_EVAL: 0, Status.MAX_TIME: 0, Status.USER: -2}
_NOT_FINITE = "Residuals are not finite in the initial point. Check the data, or start elsewhere."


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
    **options: Any,
) -> FitResult:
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
        Further arguments of `fun`.
    kwargs : dict, optional
        Its keyword arguments.
    callback : callable, optional
        `callback(model, solver, result)` as for every solver, or one of SciPy's two forms,
        `callback(x)` and `callback(intermediate_result)`. `StopIteration` ends the run.
    {options}

    Returns
    -------
    FitResult
        SciPy's fields, and our own `Result` as `result`.

    Examples
    --------
    >>> def residuals(x):
    ...     return [10 * (x[1] - x[0] ** 2), 1 - x[0]]
    >>> mp.least_squares(residuals, [-1.2, 1]).x.round(4)
    array([1., 1.])
    """
    function("fun", fun)
    x0 = as_start("x0", x0)
    lower, upper = as_bounds(bounds, x0)
    box, args = from_sides(lower, upper, x0.size), tuple(args)
    if max_nfev is not None and options.get("max_eval", max_nfev) != max_nfev:
        raise TypeError("max_nfev and max_eval are the same limit. Give one of them.")
    if method == NAME:
        if callable(jac):
            raise ValueError(f"method={NAME!r} uses no Jacobian. Leave jac out.")
        if loss != "linear":
            refuse("loss", loss, f"'linear' with method={NAME!r}")
        options = {"max_eval": max_nfev} | options | {"verbose": verbose, "callback": callback}
        scales = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "x_scale": x_scale}
        end = solve(
            lambda x: fun(x, *args, **(kwargs or {})), x0, (lower, upper), options, **scales
        )
        result, grad = end.result, end.jacobian.T @ end.residuals
        fit = FitResult(
            result.x,
            result.fun,
            end.residuals,
            grad,
            box.active(result.x),
            result.nfev,
            None,
            end.status,
            result,
        )
        fit._found["jac"] = end.jacobian
        return fit
    robust, shares = Loss(loss, f_scale), tolerances(ftol, xtol, gtol)
    check_method(method, bool(box), robust.rho is not None)
    check_hints(jac, x_scale, x0.size)
    data = (fun, tuple(map(_snapshot, args)), dict(kwargs or {}))
    m = _count_residuals(_call(x0.copy(), *data), x0.size if method == "lm" else 0)
    own = (lambda x: _call(x, jac, *data[1:])) if callable(jac) else None
    callback = in_our_form(callback, lambda solver: _call(solver.x, *data))
    options = {"name": getattr(fun, "__name__", None), "callback": callback} | options
    problem = Problem(_call, data, x0, m, box, robust, own, options)
    return _fit_result(problem, run(problem, shares, max_nfev, verbose), jac_sparsity is not None)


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
        raise ValueError(_NOT_FINITE)
    if values.size < least:
        raise ValueError(
            "Method 'lm' doesn't work when the number of residuals is less than the number of "
            "variables. Leave `method` out."
        )
    return values.size


def run(problem: Problem, shares: dict[str, float], max_nfev: Any, verbose: Any) -> Result:
    """With SciPy's meaning of its two options."""
    choice(0, 1, 2)("verbose", verbose)
    limits: dict[str, Any] = {"verbose": 1} if verbose == 2 else {}
    if max_nfev is not None:
        count = whole(1)("max_nfev", max_nfev)
        limits |= {"max_eval": count} if problem.compiles else {"max_iter": count - 1}
    result = problem.solve(shares, limits)
    if result.status == Status.EXCEPTION and not result.nit:
        raise ValueError(_NOT_FINITE if not np.isfinite(result.fun) else result.message)
    if verbose == 1:
        log(f"{result.status}: {result.message}")
    return result


def scipy_status(result: Result) -> int:
    return (2 if result.grad_norm else 1) if result.success else _CODES.get(result.status, -1)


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
