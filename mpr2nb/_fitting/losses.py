"""The cost of a fit. A robust loss rho replaces each square z, in units of `f_scale` squared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.inputs import positive, suggestion


class _Rho(NamedTuple):
    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    bend: Callable[[Any], Any]


def _soft_l1(z: Any) -> Any:
    return 2 * np.expm1(0.5 * np.log1p(z))  # 2 (sqrt(1 + z) - 1), without its cancellation


def _huber(z: Any) -> Any:
    return np.where(z <= 1, z, 2 * np.sqrt(z) - 1)


_NAMED = {
    "soft_l1": _Rho(_soft_l1, lambda z: (1 + z) ** -0.5, lambda z: -0.5 * (1 + z) ** -1.5),
    "huber": _Rho(
        _huber,
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: -0.5 * (z > 1) * np.maximum(z, 1) ** -1.5,
    ),
    "cauchy": _Rho(np.log1p, lambda z: 1 / (1 + z), lambda z: -((1 + z) ** -2)),
    "arctan": _Rho(np.arctan, lambda z: 1 / (1 + z * z), lambda z: -2 * z / (1 + z * z) ** 2),
}


def cost_of(values: Any, rho: Callable[[Any], Any] | None, scale: float) -> Any:
    if rho is None:
        return 0.5 * np.sum(values * values)
    return 0.5 * scale**2 * np.sum(rho((values / scale) ** 2))


class Loss:
    """From SciPy's arguments. A function returns rho and its two derivatives as three rows."""

    def __init__(self, loss: Any, scale: Any) -> None:
        self.scale, self._rho = positive("f_scale", scale), None
        if callable(loss):
            self._rho = _Rho(lambda z: loss(z)[0], lambda z: loss(z)[1], lambda z: loss(z)[2])
        elif isinstance(loss, str) and loss in _NAMED:
            self._rho = _NAMED[loss]
        elif not (isinstance(loss, str) and loss == "linear"):
            hint = suggestion(str(loss), ["linear", *_NAMED])
            raise ValueError(f"`loss` must be one of the named losses or a callable. {hint}")
        self.rho = self._rho and self._rho.value

    def cost(self, values: np.ndarray) -> float:
        return float(cost_of(values, self.rho, self.scale))

    def slopes(self, values: np.ndarray) -> Any:
        return self._rho.slope((values / self.scale) ** 2) if self._rho else 1.0

    def row_factors(self, values: np.ndarray) -> np.ndarray:
        """With these the Jacobian is SciPy's, whose square includes the loss's own curvature."""
        assert self._rho
        z = (values / self.scale) ** 2
        return np.sqrt(
            np.maximum(self._rho.slope(z) + 2 * z * self._rho.bend(z), np.finfo(float).eps)
        )
