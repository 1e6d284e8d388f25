"""`least_squares`, in the shape of SciPy's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_start, function, refuse
from mpr2nb._base.options import documented

from .bounds import active_mask, as_bounds
from .derivative_free.options import NAME, DerivativeFreeOptions
from .derivative_free.run import solve
from .result import FitResult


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

    Wherever an option speaks of f, as `f_target` and `noise_additive` do, it means the cost.

    Parameters
    ----------
    fun : callable
        `fun(x, *args, **kwargs)` returns the residuals.
    x0 : array_like
        The start, within the bounds.
    jac : str or callable, default "2-point"
        The derivative-free method uses no Jacobian, and refuses a function.
    bounds : pair or scipy.optimize.Bounds, optional
        The lower and the upper bounds. `fun` is never called outside them.
    method : str
        "derivative-free" is for residuals that are slow, noisy or come from a simulator. It
        calls `fun` as plain Python, by default at most 100 (n + 1) times and with no limit on
        time.
    ftol : float or None, default 1e-8
        The run succeeds when no step promises to lower the cost by this share.
    xtol : float or None, default 1e-8
        The same when the steps have shrunk to this, in units of `x_scale`.
    gtol : float or None, default 1e-8
        The same when the cosine between the residuals and each column of the Jacobian is this
        small.
    x_scale : array_like, optional
        The typical size of each variable. By default it is found from x0, the bounds and the
        residuals.
    loss : str, default "linear"
        The derivative-free method takes no other.
    f_scale : float, default 1
        It has no effect on the linear loss.
    diff_step, tr_solver, tr_options, jac_sparsity, workers : optional
        Accepted as SciPy's are, with no effect on the derivative-free method.
    max_nfev : int, optional
        SciPy's name for `max_eval`.
    verbose : int, default 0
        Log a row every so many iterations.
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
    >>> mp.least_squares(residuals, [-1.2, 1], method="derivative-free").x.round(4)
    array([1., 1.])
    """
    if method != NAME:
        refuse("method", method, repr(NAME))
    if callable(jac):
        raise ValueError(f"method={NAME!r} uses no Jacobian. Leave jac out.")
    if loss != "linear":
        refuse("loss", loss, f"'linear' with method={NAME!r}")
    if max_nfev is not None and options.setdefault("max_eval", max_nfev) != max_nfev:
        raise TypeError("max_nfev and max_eval are the same limit. Give one of them.")
    function("fun", fun)
    x0 = as_start("x0", x0)
    lower, upper = as_bounds(bounds, x0)
    end = solve(
        lambda x: fun(x, *args, **(kwargs or {})),
        x0,
        (lower, upper),
        options | {"verbose": verbose, "callback": callback},
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
    )
    result, active = end.result, active_mask(end.result.x, lower, upper)
    grad = end.jacobian.T @ end.residuals
    return FitResult(
        x=result.x,
        cost=result.fun,
        fun=end.residuals,
        jac=end.jacobian,
        grad=grad,
        optimality=float(np.max(np.abs(np.where(active * grad < 0, 0.0, grad)))),
        active_mask=active,
        nfev=result.nfev,
        njev=None,
        status=end.status,
        message=result.message,
        success=result.success,
        result=result,
    )
