"""The log, the history and the progress bar of the derivative-free method, and its callback."""

from collections.abc import Callable
from typing import Any

from mpr2nb._base.formats import FLOAT64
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
