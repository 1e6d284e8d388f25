"""Our solvers as a `method` of `scipy.optimize.minimize`."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.options import documented
from mpr2nb._models.bounds import as_bounds
from mpr2nb._models.model import Model

from . import spelling
from .minimize import OPTIONS, check_options, model_options, new_model, run, solver_class
from .options import MinimizeOptions
from .result import SCIPY_KEYS, Result, Status
from .scipy_wrappers import search_memory, taking, unwrapped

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
        As `minimize` takes them.
    bounds : optional
        As `minimize` takes them.
    constraints : optional
        Refused unless they are empty.
    callback : callable, optional
        In any of SciPy's forms.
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
    spelling.require_unconstrained(constraints)
    method = options.pop("solver", None) or options.pop("method", None)
    solver = solver_class(method)
    given = spelling.translated(options, tol, "", np.size(x0), OPTIONS)
    if callback is not None:
        given["callback"] = spelling.adapted(callback, "", _optimize_result)
    for_model = model_options(given)
    check_options(solver, given)
    args = args if isinstance(args, tuple) else (args,)
    call = unwrapped(fun, args)
    derivatives = [jac if callable(jac) or jac is True else None, hess, hessp]
    if not args:
        derivatives = [taking(call.args, each) for each in derivatives]
    if call.returns_gradient:
        derivatives[0] = True
    if isinstance(fun, Model):
        model = fun
        if args or bounds is not None or for_model or any(map(callable, derivatives)):
            raise TypeError("A Model has its own args, jac, bounds and formats: set them there.")
    else:
        # One global search has one function and one set of data, but may move the bounds.
        box, memory = as_bounds(bounds, np.size(x0)), search_memory(sys._getframe(1))
        if "model" not in memory or not np.array_equal(memory["sides"], (box.lower, box.upper)):
            for_model["bounds"], memory["sides"] = box, (box.lower, box.upper)
            grad, hess, hessp = derivatives
            memory["model"] = new_model(call.function, x0, call.args, grad, hess, hessp, for_model)
        model = memory["model"]
    result = run(solver, model, {"x": x0} | given)
    if call.counter is not None:
        call.counter.nfev += result.nfev
    return _optimize_result(result)


# shgo takes every method for a string, and has this name for those that are not SciPy's own.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _optimize_result(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        {key: result[key] for key in result if key in (*SCIPY_KEYS, "allvecs")},
        status=0 if result.success else _CODES.get(result.status, 2),
        result=result,
    )
