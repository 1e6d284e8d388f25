"""SciPy's two forms of a least-squares callback."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpr2nb._base.inputs import accepts
from mpr2nb._solvers.result import Result


def in_our_form(callback: Any, residuals: Callable[[Any], np.ndarray]) -> Any:
    """SciPy's take one argument, and run only after iterations. `residuals` takes the solver."""
    if not callable(callback) or (accepts(callback, 3) and not _names(callback, "x", "xk")):
        return callback
    wants_result = _names(callback, "intermediate_result")
    if not (wants_result or accepts(callback, 1)):
        return callback  # for the option's check to refuse

    def after_iteration(model: Any, solver: Any, result: Result) -> None:
        if result.nit and wants_result:
            so_far = {"x": result.x, "cost": result.fun, "fun": np.copy(residuals(solver))}
            callback(
                intermediate_result=SimpleNamespace(**so_far, nit=result.nit, nfev=result.nfev)
            )
        elif result.nit:
            callback(result.x)

    return after_iteration


def _names(callback: Any, *names: str) -> bool:
    """Whether its first parameter has one of these names."""
    with suppress(TypeError, ValueError):  # a built-in has no signature
        return next(iter(inspect.signature(callback).parameters), None) in names
    return False
