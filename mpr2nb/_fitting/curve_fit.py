"""`curve_fit`, in the shape of SciPy's."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_start, function
from mpr2nb._models.bounds import from_sides
from mpr2nb._models.notices import caller_level
from mpr2nb._solvers.result import Result, Status

from .bounds import as_bounds, feasible_start, sides
from .covariance import from_jacobian, scaled_by_fit, warn_if_open
from .curve import Curve, CurveFit
from .derivative_free.callbacks import in_our_form
from .derivative_free.options import NAME
from .least_squares import least_squares, run, scipy_status
from .losses import Loss
from .observations import Observations, observations, whitened
from .problem import Problem
from .settings import check_hints, check_method, tolerances

# SciPy hands these to MINPACK or to its own solvers, and we have no use for them.
_WITHOUT_EFFECT = (
    "epsfcn",
    "factor",
    "diag",
    "diff_step",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
    "workers",
)
_STUCK = (Status.SMALL_STEP, Status.NEG_PRED, Status.NOT_DESC)


def curve_residuals(p: np.ndarray, f: Callable[..., Any], x: Any, y: Any, weights: Any) -> Any:
    residuals = f(x, *p) - y
    if residuals.size != y.size:
        raise ValueError("f must return a value for each of ydata, in an array of the same shape.")
    return whitened(residuals, weights)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> CurveFit:
    """Fit `f(xdata, *parameters)` to `ydata` by least squares.

    A run that reaches a limit, drifts to infinity or ends on a plateau raises `RuntimeError`.

    Parameters
    ----------
    f : callable
        The model. Its first argument is `xdata`, and each other is one parameter.
    xdata : array_like or object
        The independent variable, a row for each of several, or anything else that `f` takes.
    ydata : array_like
        The observations.
    p0 : array_like, optional
        The start. By default it is 1 for each parameter in `f`'s signature, or within its bounds.
    sigma : array_like, optional
        The standard deviation of each observation, or their covariance matrix.
    absolute_sigma : bool, default False
        Whether `sigma` is taken at its word, rather than scaled to a reduced chi-square of 1.
    check_finite : bool, optional
        Whether NaN and infinities in the data are refused. By default they are, unless there is
        a `nan_policy`.
    bounds : pair or scipy.optimize.Bounds, optional
        The lower and the upper bounds.
    method : str, optional
        As for `least_squares`.
    jac : callable or str, optional
        `jac(xdata, *parameters)`, with a column for each. It is used only if `f` does not compile.
    full_output : bool, default False
        Also return a dictionary with `nfev` and `fvec`, the message, and SciPy's status.
    nan_policy : {"raise", "omit"}, optional
        What to do with observations that hold NaN.
    **kwargs
        The other arguments of `least_squares`, and `maxfev`.

    Returns
    -------
    CurveFit
        A tuple of the parameters and their covariance, which prints as a table. A parameter
        that the data do not determine has an infinite variance, and a warning names it.

    Examples
    --------
    >>> t = np.arange(6.0)
    >>> found, covariance = mp.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * 0.5**t)
    >>> found.round(4)
    array([3.    , 0.6931])
    """
    if "args" in kwargs or "kwargs" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Close over the values in f.")
    names = parameter_names(function("f", f), None if p0 is None else np.size(p0))
    start = feasible_start(*sides(bounds, len(names))) if p0 is None else as_start("p0", p0)
    lower, upper = as_bounds(bounds, start)
    data = observations(xdata, ydata, sigma, check_finite, nan_policy)
    box = from_sides(lower, upper, start.size)
    method = method or ("trf" if box or kwargs.get("loss", "linear") != "linear" else "lm")
    if method == "lm" and data.y.size < start.size:
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed the number of data "
            f"points={data.y.size}. Add data, or fix a parameter."
        )
    if "maxfev" in kwargs:
        kwargs["max_eval"] = kwargs.pop("maxfev") or None
    args = f, data.x, data.y, data.weights
    if method == NAME:
        fit = least_squares(curve_residuals, start, bounds=bounds, method=NAME, args=args, **kwargs)
        result, inverse, values = fit.result, lambda: from_jacobian(fit.jac), lambda: fit.fun
    else:
        problem, result = _solve(data, args, start, box, method, jac, kwargs)
        inverse, values = (
            lambda: problem.inverse(result.x),
            lambda: problem.residuals.values(result.x),
        )
    _require_minimum(result, names)
    covariance = inverse() if absolute_sigma else scaled_by_fit(inverse(), result.fun, data.y.size)
    warn_if_open(covariance, names, data.y.size)
    more: tuple[Any, ...] = ()
    if full_output:
        more = {"nfev": result.nfev, "fvec": values()}, result.message, max(scipy_status(result), 1)
    return CurveFit(
        (result.x, covariance, *more), Curve(f, data, names, result, box, bool(absolute_sigma))
    )


def _solve(
    data: Observations,
    args: tuple[Any, ...],
    start: np.ndarray,
    box: Any,
    method: str,
    jac: Any,
    options: dict[str, Any],
) -> tuple[Problem, Result]:
    loss = Loss(options.pop("loss", "linear"), options.pop("f_scale", 1.0))
    check_method(method, bool(box), loss.rho is not None)
    check_hints(jac, options.pop("x_scale", None), start.size)
    shares = tolerances(*(options.pop(name, 1e-8) for name in ("ftol", "xtol", "gtol")))
    by_rows, limit = options.pop("col_deriv", False), options.pop("max_nfev", None)
    verbose = options.pop("verbose", 0)
    options = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}

    def jacobian(p: np.ndarray) -> np.ndarray:
        given = np.asarray(jac(data.x, *p), float)
        return whitened(given.T if by_rows else given, data.weights)

    own = jacobian if callable(jac) else None
    options["callback"] = in_our_form(
        options.get("callback"), lambda run: curve_residuals(run.x, *args)
    )
    options = {"name": getattr(args[0], "__name__", None)} | options
    problem = Problem(curve_residuals, args, start, data.y.size, box, loss, own, options)
    return problem, run(problem, shares, limit, verbose)


def _require_minimum(result: Result, names: list[str]) -> None:
    cause = re.sub(r"x\[(\d+)\]", lambda found: names[int(found[1])], result.message)
    cause = cause.replace("x=result.x", "a better p0").replace("start elsewhere", "give another p0")
    if result.status in _STUCK:  # as on a kink, where SciPy would give the point without a word
        from scipy.optimize import OptimizeWarning

        message = f"The parameters may not be optimal. {cause}"
        warnings.warn(message, OptimizeWarning, stacklevel=caller_level())
    elif not result.success:
        raise RuntimeError(f"Optimal parameters not found: {cause}")


def parameter_names(f: Callable[..., Any], count: int | None) -> list[str]:
    """From the signature. Those beyond it are numbered."""
    try:
        listed = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # a built-in with no signature
        listed = []
    names = [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    if count is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Pass a start as p0.")
    rest = next((p.name for p in listed if p.kind is p.VAR_POSITIONAL), "p")
    return (names + [f"{rest}[{k}]" for k in range((count or 0) - len(names))])[:count]
