"""A black box as the automatic method sees it: every call counted, and differences that adapt."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._base.counters import GRAD_ROW, HESS_ROW, OBJ_ROW
from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._models.blackbox import BlackBox, Part, python_kernel
from mpr2nb._models.differences import Differences
from mpr2nb._models.given_hessian import RESOLUTION, GivenHessian
from mpr2nb._native.kernel import GRAD_ERROR, VALUE, Kernel, Kind, Objective
from mpr2nb._solvers.engine.rule import Host
from mpr2nb._solvers.engine.state import MAX_EVAL
from mpr2nb._solvers.engine.storage import view

from .newton_records import Newton

_CALL_WORK = 50_000  # simple operations that a call of Python is taken to be worth, at the least
_GIVEN_HESSIAN_COST = 4.0  # a call, and two gradients to check it
_DOMAIN_ERRORS = ("math domain error", "expected a", "math range error")  # `math`'s words


class _Spent(Exception):
    """The budget of evaluations ran out in the middle of some differences."""


def _undefined(error: Exception) -> bool:
    """Whether it is how Python or NumPy says NaN."""
    if isinstance(error, OverflowError | np.linalg.LinAlgError):
        return True
    return type(error) is ValueError and str(error).startswith(_DOMAIN_ERRORS)


class Opaque(Objective):
    formats = (FLOAT64,)
    gradient = "user"  # the engine is not to count differences, as their number varies

    def __init__(self, host: Host, box: BlackBox, newton: Newton) -> None:
        self._host, self._box, self._newton, self.n = host, box, newton, box.n
        self.fused = isinstance(box.f, Part)
        self.differences = Differences(self._counted_value, self.n, box.bounds)
        self._gradient = self._counted_gradient if box.grad else None
        self._given = GivenHessian(box, self.differences, self._gradient)
        self._last: tuple[bytes, float] = b"", math.nan
        self.work = (_CALL_WORK + 10.0 * self.n) * (2 if box.grad else 4 * self.n + 1)
        self.hessian_cost = 3.0 * self.n if box.grad else 0.25 * self.n  # in those of f and g
        if box.hess:
            self.hessian_cost = min(self.hessian_cost, _GIVEN_HESSIAN_COST)

    def _tolerant(self, function: Callable[[np.ndarray], Any], x: np.ndarray, failure: Any) -> Any:
        try:
            return function(x)
        except Exception as error:
            state = self._host.state
            if not _undefined(error) or (state.initializing and state.nfev <= 1):
                raise
        return failure

    def _count(self) -> None:
        state = self._host.state
        if state.nfev >= state.settings.max_eval:
            raise _Spent
        state.nfev += 1
        self._host.counts[OBJ_ROW + FLOAT64.code] += 1

    def _counted_value(self, x: np.ndarray) -> float:
        self._count()
        return float(self._tolerant(self._box.value, x, math.nan))

    def _counted_gradient(self, x: np.ndarray) -> np.ndarray:
        self._host.counts[GRAD_ROW + FLOAT64.code] += 1
        return self._tolerant(self._box.gradient, x, np.full(self.n, math.nan))

    def _value_at(self, x: np.ndarray) -> float:
        if self._last[0] == x.tobytes():
            return self._last[1]
        host = self._host
        if host.state.x.f_confirmed and np.array_equal(x, view(host.state.x.values.data, self.n)):
            return host.state.x.f
        return self._counted_value(x)

    def _within_budget(self, job: Callable[[], Any], otherwise: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return job()
        except _Spent:
            self._host.state.status = MAX_EVAL
            return otherwise

    def _forget(self) -> None:
        """Steps and noise that suited another point may be far off at this one."""
        self.differences.restart()
        self._newton.gradient_noise = 0.0

    def refit(self, x: np.ndarray) -> None:
        """Have the steps that x alone calls for."""
        self._forget()
        self._within_budget(partial(self._settle, x), None)

    def _settle(self, x: np.ndarray) -> None:
        self.differences.settle(x, self._host.state.x.f)

    def _evaluate(self, kind: Kind, x: np.ndarray, v: int, g: int, out: np.ndarray) -> None:
        if self._host.state.initializing and kind is not Kind.GRAD:
            self._forget()
        self._run(kind, x, v, g, out)

    def _run(self, kind: Kind, x: np.ndarray, v: int, g: int, out: np.ndarray) -> None:
        if kind is Kind.OBJ:
            out[VALUE] = self._tolerant(self._box.value, x, math.nan)
            self._last = x.tobytes(), float(out[VALUE])
        elif kind is Kind.HPROD:
            job = partial(self._product, x, view(v, self.n))
            view(g, self.n)[:] = self._within_budget(job, 0.0)
        elif self._box.grad:
            out[VALUE], view(g, self.n)[:] = math.nan, math.nan
            self._tolerant(lambda x: self._box._run(kind, x, v, g, out), x, None)
        else:
            view(g, self.n)[:] = self._within_budget(partial(self._slopes, x), math.nan)
            out[GRAD_ERROR] = self.differences.gradient_error()

    def _product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self._given.holds_at(x):
            return self._given.product(v)
        return self.differences.product(x, v, self._gradient)

    def _hessian(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        if self._given.holds_at(x):
            self._host.counts[HESS_ROW + FLOAT64.code] += 1
            return self._given.dense(), RESOLUTION
        return self.differences.hessian(x, self._host.state.x.f, self._gradient)

    def _slopes(self, x: np.ndarray) -> Any:
        value = self._value_at(x)
        if not math.isfinite(value):
            return math.nan
        slopes = self.differences.gradient(x, value)
        if np.isfinite(slopes).all():
            self._share_noise()
            self._newton.gradient_noise = self.differences.gradient_noise()
        return slopes

    def _share_noise(self) -> None:
        self._newton.noise = self._host.state.levels[0].f_noise = self.differences.noise

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        return python_kernel(partial(self._evaluate, kind), self.n)

    def hessian(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        found = self._within_budget(partial(self._hessian, x), (np.eye(self.n), 1.0))
        self._share_noise()
        return found

    def measure_noise(self, x: np.ndarray) -> float:
        job = partial(self.differences.measure_noise, x, self._host.state.x.f)
        return float(self._within_budget(job, 0.0))
