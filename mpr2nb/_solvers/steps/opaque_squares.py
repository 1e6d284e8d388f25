"""A fit whose residuals are a black box. Their Jacobian gives the gradient and J'J alike."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._models.blackbox import BlackBox
from mpr2nb._models.residuals import Residuals
from mpr2nb._native.kernel import GRAD_ERROR, VALUE, Kernel, Kind
from mpr2nb._solvers.engine.rule import Host
from mpr2nb._solvers.engine.storage import view

from .newton_records import Newton
from .opaque import Opaque


class OpaqueSquares(Opaque):
    def __init__(self, host: Host, box: BlackBox, newton: Newton) -> None:
        super().__init__(host, box, newton)
        self.squares, self._residuals = self, host.objective.residuals
        self._residuals.call = self._counted_values

    def _forget(self) -> None:
        super()._forget()
        self._residuals.forget()

    def _settle(self, x: np.ndarray) -> None:
        super()._settle(x)
        self._residuals.settle(x)

    def _values(self, x: np.ndarray) -> np.ndarray:
        residuals: Residuals = self._residuals
        return self._tolerant(residuals.function, x, np.full(residuals.m, math.nan))

    def _counted_values(self, x: np.ndarray) -> np.ndarray:
        self._count()
        return self._values(x)

    def _run(self, kind: Kind, x: np.ndarray, v: int, g: int, out: np.ndarray) -> None:
        residuals = self._residuals
        if kind is Kind.OBJ:  # which the engine has counted
            with np.errstate(all="ignore"):
                out[VALUE] = residuals.loss.cost(residuals.remember(x, self._values(x)))
        elif kind is Kind.HPROD:
            super()._run(kind, x, v, g, out)
        elif kind is Kind.SQUARES_PRODUCT:
            job = partial(self._squares_product, x, view(v, self.n))
            view(g, self.n)[:] = self._within_budget(job, 0.0)
        else:
            found = self._within_budget(partial(self._squares_gradient, x), (math.nan, 0.0))
            view(g, self.n)[:], out[GRAD_ERROR] = found

    def _squares_gradient(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        residuals = self._residuals
        values = residuals.values(x)
        if not np.isfinite(values).all():
            return np.full(self.n, math.nan), 0.0
        jacobian, pulls = residuals.jacobian(x), residuals.loss.slopes(values) * values
        gradient, size = jacobian.T @ pulls, float(np.linalg.norm(pulls))
        if not (residuals.differences and np.isfinite(gradient).all()):
            return gradient, 0.0
        noise, entries = residuals.differences.errors()
        norms = np.linalg.norm(jacobian, axis=0)
        shares = np.divide(entries, norms, out=np.zeros(self.n), where=norms > 0)
        self._newton.gradient_noise = size * size * (shares @ shares) + self.n * noise * noise
        self._newton.noise = self._host.state.levels[0].f_noise = noise * size
        return gradient, size * float(np.linalg.norm(entries))

    def _squares_product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        residuals = self._residuals
        jacobian = residuals.jacobian(x)
        return jacobian.T @ (residuals.loss.slopes(residuals.values(x)) * (jacobian @ v))

    def squares_kernel(self, kind: Kind, fmt: Format) -> Kernel:
        return self.kernel(kind, fmt)

    def weighted_jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._within_budget(partial(self._residuals.weighted_jacobian, x), np.eye(self.n))
