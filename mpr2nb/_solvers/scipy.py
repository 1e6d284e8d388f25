"""Our solvers as a `method` of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from mpr2nb._base.extras import require
from mpr2nb._base.options import documented

from .minimize import minimize
from .options import MinimizeOptions
from .result import Result, Status
from .settings import SCIPY_NAMES, UNCONSTRAINED

_RENAMED = SCIPY_NAMES | {"solver": "method"}
_IGNORED = ("ftol", "xtol", "xrtol", "eps", "finite_diff_rel_step", "maxls", "iprint", "workers")
# As L-BFGS-B numbers them; any other failure is 2.
_CODES = {Status.MAX_ITER: 1, Status.MAX_EVAL: 1, Status.MAX_TIME: 1, Status.USER: 99}


@documented(MinimizeOptions)
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> Any:
    """Our solvers as a `method` of `scipy.optimize.minimize`.

    SciPy passes on its `options`. They are ours, SciPy's names for them, and `solver` for the
    method.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)`.
    x0 : array_like
        The start.
    args : tuple, optional
        Data for `fun` and `jac`.
    jac : callable or True, optional
        A hand-written gradient.
    hess, hessp : optional
        Not used.
    bounds : optional
        As `minimize` takes them.
    constraints : optional
        Refused unless they are empty.
    callback : callable, optional
        In either of SciPy's two forms.
    tol : float, optional
        A bound on the gradient's 2-norm.
    {options}

    Returns
    -------
    scipy.optimize.OptimizeResult
        Its `result` is our own.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> minimize(lambda x: x @ x, [1.0], method=mp.scipy_method).success
    True
    """
    if constraints:
        raise ValueError(UNCONSTRAINED)
    # SciPy may come to pass more parameters, which are None unless the user gave them.
    options = {name: value for name, value in options.items() if value is not None}
    if ignored := [name for name in _IGNORED if options.pop(name, None) is not None]:
        warning = require("scipy.optimize", "scipy").OptimizeWarning
        warnings.warn(f"mpr2nb ignores the options {', '.join(ignored)}.", warning, stacklevel=3)
    absolute = tol is not None or "gtol" in options
    options = {_RENAMED.get(name, name): value for name, value in options.items()}
    if absolute:
        options = {"atol": tol, "rtol": 0.0} | options
    fun, grad = _separate(fun, jac)
    if callback is not None:
        options["callback"] = _adapt(callback)
    return _optimize_result(minimize(fun, x0, args, grad=grad, bounds=bounds, **options))


def _separate(fun: Any, jac: Any) -> tuple[Any, Any]:
    """For jac=True SciPy wraps the function in a memo, which could not be compiled."""
    if type(fun).__name__ == "MemoizeJac":
        return fun.fun, True
    return fun, jac if callable(jac) or jac is True else None


def _adapt(callback: Callable[..., Any]) -> Callable[..., None]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # a built-in with no signature
        wants_result = False

    def after_iteration(model: Any, solver: Any, result: Result) -> None:
        if result.nit and wants_result:
            callback(intermediate_result=_optimize_result(result))
        elif result.nit:
            callback(result.x)

    return after_iteration


def _optimize_result(result: Result) -> Any:
    shared = ("x", "fun", "jac", "nit", "nfev", "njev", "success", "message")
    return require("scipy.optimize", "scipy").OptimizeResult(
        {name: getattr(result, name) for name in shared},
        status=0 if result.success else _CODES.get(result.status, 2),
        result=result,
    )
