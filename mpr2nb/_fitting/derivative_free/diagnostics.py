"""The log, the history and the progress bar of the derivative-free method, and its callback."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import accepts
from mpr2nb._solvers.result import Result
from mpr2nb._solvers.watch import Watch

from .controls import Controls


class Diagnostics(Watch):
    """`describe` gives the columns that are particular to the method, and x."""

    _table = {"nit": "6d", "nfev": "6d", "f": "15.8e", "grad_norm": "9.2e", "radius": "9.2e"}
    _table |= {"least_radius": "12.2e", "rho": "9.2e", "poisedness": "10.2e", "step": "12s"}

    def __init__(self, controls: Controls, describe: Callable[[], dict[str, Any]]) -> None:
        self._state, self._describe = controls.state, describe
        super().__init__(controls, controls.options)  # type: ignore[arg-type]

    def _position(self) -> tuple[int, int]:
        return self._state.nfev, self._state.settings.max_eval

    def count_call(self) -> None:
        if self._bar is not None:
            self._bar.update(self._state.nfev - self._bar.n)

    def _row(self, elapsed: float) -> dict[str, Any]:
        state = self._state
        row: dict[str, Any] = {"nit": state.nit, "nfev": state.nfev, "time": elapsed}
        row |= {"f": state.x.f, "grad_norm": state.x.g_norm, "accepted": bool(state.accepted)}
        row |= self._describe()
        x = row.pop("x")
        row |= dict.fromkeys(("x_format", "f_format", "g_format"), FLOAT64.name)
        return row | ({"x": x} if self._history == "x" else {})


def in_our_form(callback: Any) -> Any:
    """SciPy's callbacks take one argument, and run only after iterations."""
    if not callable(callback) or (accepts(callback, 3) and not _names(callback, "x", "xk")):
        return callback
    wants_result = _names(callback, "intermediate_result")
    if not (wants_result or accepts(callback, 1)):
        return callback  # for the option's check to refuse

    def after_iteration(model: None, solver: Any, result: Result) -> None:
        if result.nit and wants_result:
            so_far = {"x": result.x, "cost": result.fun, "fun": np.copy(solver.residuals)}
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
