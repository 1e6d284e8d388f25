"""`curve_fit`, in the shape of SciPy's."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from mpr2nb._base.inputs import function
from mpr2nb._models.notices import caller_level
from mpr2nb._solvers.batch import require_no_client, run_batch
from mpr2nb._solvers.repeats.each import any_each, first_of
from mpr2nb._solvers.result import Result

from .covariance import warn_if_open
from .curve import Curve, CurveFit
from .curve_batch import Curves
from .curve_call import STUCK, CurveCall, in_names
from .result import scipy_status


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
    client: Any = None,
    **kwargs: Any,
) -> Any:
    """Fit `f(xdata, *parameters)` to `ydata` by least squares.

    A run that reaches a limit, drifts to infinity or ends on a plateau raises `RuntimeError`.

    If `each` marks any of `xdata`, `ydata`, `p0` and `sigma`, the call fits a batch. An item that
    fails then gets a row of NaN, and one warning counts them.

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
    client : optional
        A Dask client, cluster or scheduler's address, over which a batch is spread.
    **kwargs
        The other arguments of `least_squares`, and `maxfev`.

    Returns
    -------
    CurveFit or CurveFits
        A tuple of the parameters and their covariance, which prints as a table. A parameter
        that the data do not determine has an infinite variance, and a warning names it. For a
        batch, both have a row for each item.

    Examples
    --------
    >>> t = np.arange(6.0)
    >>> found, covariance = mp.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * 0.5**t)
    >>> found.round(4)
    array([3.    , 0.6931])
    """
    if "args" in kwargs or "kwargs" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Close over the values in f.")
    names = parameter_names(function("f", f), None if p0 is None else np.size(first_of(p0)))
    is_batch = any_each((xdata, ydata, p0, sigma))
    progress = kwargs.pop("progress", None) if is_batch else None
    policy = check_finite, nan_policy
    call = CurveCall(f, names, bool(absolute_sigma), policy, bounds, method, jac, kwargs)
    if is_batch:
        job = Curves(call, xdata, ydata, p0, sigma)
        return job.fits(run_batch(job, progress, client), full_output)
    require_no_client(client)
    fit = call.fit(call.observations(xdata, ydata, sigma), p0)
    _require_minimum(fit.result, names)
    covariance, result = fit.covariance(), fit.result
    warn_if_open(covariance, names, fit.data.y.size)
    more: tuple[Any, ...] = ()
    if full_output:
        facts = {"nfev": result.nfev, "fvec": fit.values()}
        more = facts, result.message, max(scipy_status(result), 1)
    curve = Curve(f, fit.data, names, result, fit.bounds, call.absolute)
    return CurveFit((result.x, covariance, *more), curve)


def _require_minimum(result: Result, names: list[str]) -> None:
    if result.success:
        return
    cause = in_names(result.message, names)
    if result.status not in STUCK:
        raise RuntimeError(f"Optimal parameters not found: {cause}")
    from scipy.optimize import OptimizeWarning

    message = f"The parameters may not be optimal. {cause}"
    warnings.warn(message, OptimizeWarning, stacklevel=caller_level())


def parameter_names(f: Callable[..., Any], count: int | None) -> list[str]:
    """From the signature. Those beyond it are numbered."""
    names, rest = _signature(f)
    if count is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Pass a start as p0.")
    return (names + [f"{rest}[{k}]" for k in range((count or 0) - len(names))])[:count]


def _signature(f: Callable[..., Any]) -> tuple[list[str], str]:
    """The names after the first, and that of `*args`."""
    if type(f) is FunctionType and not vars(f) and not f.__code__.co_flags & inspect.CO_VARARGS:
        return list(f.__code__.co_varnames[1 : f.__code__.co_argcount]), "p"  # ten times as fast
    try:
        listed = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # a built-in with no signature
        listed = []
    names = [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    return names, next((p.name for p in listed if p.kind is p.VAR_POSITIONAL), "p")
