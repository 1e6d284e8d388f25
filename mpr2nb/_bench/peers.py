"""Solvers that cannot apply the benchmark's stopping test, and so have it applied to them.

They are those of other packages, and our derivative-free method.
"""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.counters import COUNTS, GRAD_ROW, OBJ_ROW, Counters
from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.options import declared
from mpr2nb._fitting.derivative_free.controls import Controls
from mpr2nb._fitting.derivative_free.options import NAME as DERIVATIVE_FREE
from mpr2nb._fitting.derivative_free.options import DerivativeFreeOptions
from mpr2nb._fitting.least_squares import least_squares
from mpr2nb._models.model import Model, values_of_f
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, VALUE, Kind
from mpr2nb._solvers.result import Result, Status

_NO_LIMIT = 2**31 - 1
_FINAL_RADIUS = 1e-14
_DFOLS_NO_BOUND, _DFOLS_RADIUS = 1e20, 0.1  # its defaults; the radius is relative to x0


class Referee:
    """Evaluates f and g in float64, outside the model's counters. Building it compiles them."""

    def __init__(self, model: Model) -> None:
        self._kernel = model._kernel(Kind.OBJ_GRAD, FLOAT64, False)
        self._out = np.zeros(OUT_SIZE)
        self.bounds = model._bounds

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        g = np.empty(x.size)
        self._kernel(FLOAT64.round(x), g, self._out)
        return float(self._out[VALUE]), g

    @property
    def gradient_error(self) -> float:
        """Of the last evaluation, if its gradient came from finite differences."""
        return float(self._out[GRAD_ERROR])

    def grad_norm(self, x: np.ndarray, g: np.ndarray) -> float:
        """With bounds, that of P(x - g) - x."""
        with np.errstate(all="ignore"):
            return norm(self.bounds.projected(x, g))

    def passes(self, x: np.ndarray, f: float, g: np.ndarray, tolerance: float) -> bool:
        """The test, on the last evaluation. Finite differences must pass with their error added."""
        return math.isfinite(f) and bool(self.grad_norm(x, g) + self.gradient_error <= tolerance)


def norm(vector: np.ndarray) -> float:
    """The 2-norm, even where its square is out of range."""
    with np.errstate(all="ignore"):
        size = math.sqrt(vector @ vector)
        if 1e-140 < size < math.inf:
            return size
        largest = float(np.max(np.abs(vector)))
        return largest * norm(vector / largest) if 0 < largest < math.inf else largest


class _Ended(Exception):
    """Leaves a peer's loop."""


class _Run:
    """The iterate, counts and limits of one run of a peer."""

    def __init__(self, model: Model, options: dict[str, Any]) -> None:
        self.referee, self.tolerance = Referee(model), options.pop("atol")
        del options["rtol"]
        limits = (options.pop(name, None) for name in ("max_iter", "max_eval", "max_time"))
        self.max_iter, self.max_eval, self.max_time = (
            math.inf if limit is None or limit < 0 else limit for limit in limits
        )
        self.result = Result(model.x0.copy(), status=Status.STALLED)
        self.nfev = self.njev = 0
        self.descent: list[tuple[int, float]] = []  # evaluations so far, and f
        self.began = perf_counter()

    def end(self, status: Status) -> None:
        self.result.status = status
        raise _Ended

    def spend(self, values: int, gradients: int) -> None:
        if self.nfev + values > self.max_eval:
            self.end(Status.MAX_EVAL)
        if perf_counter() - self.began >= self.max_time:
            self.end(Status.MAX_TIME)
        self.nfev += values
        self.njev += gradients

    def judge(self, x: np.ndarray, f: float, g: np.ndarray) -> None:
        self.result.x = x.copy()
        self.descent.append((self.nfev + self.njev, f))
        if self.referee.passes(x, f, g, self.tolerance):
            self.end(Status.FIRST_ORDER)

    def limit_iterations(self) -> None:
        if self.result.nit >= self.max_iter:
            self.end(Status.MAX_ITER)

    def finish(self, solve: Callable[[], str]) -> Result:
        with suppress(_Ended), np.errstate(all="ignore"):
            self.result.message = solve()
        counts = [0] * COUNTS
        counts[OBJ_ROW + FLOAT64.code], counts[GRAD_ROW + FLOAT64.code] = self.nfev, self.njev
        self.result.counters = Counters(counts, (FLOAT64,))
        self.result.elapsed_time = perf_counter() - self.began
        self.result.history = {"descent": self.descent}
        return self.result


def _scipy(method: str, untested: dict[str, float], model: Model, **options: Any) -> Result:
    from scipy.optimize import Bounds, minimize

    run = _Run(model, options)
    cost = 1 + values_of_f(model._objective, Kind.GRAD)
    last: list[Any] = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        run.spend(cost, 1)
        x = model._bounds.clip(x)  # SciPy hands over a copy, which may be outside by a rounding
        last[:] = x, *run.referee.evaluate(x)
        if run.njev == 1:
            run.judge(*last)
            run.limit_iterations()
        return last[1], last[2]

    def after_iteration(intermediate_result: Any) -> None:
        x = model._bounds.clip(intermediate_result.x)
        run.result.nit += 1
        run.judge(x, *(last[1:] if np.array_equal(x, last[0]) else run.referee.evaluate(x)))
        run.limit_iterations()

    given = {"jac": True, "callback": after_iteration, "options": untested | options}
    if model._bounds:
        given["bounds"] = Bounds(*model.bounds)
    return run.finish(lambda: str(minimize(evaluate, model.x0, method=method, **given).message))


class _Fit:
    """A model's residuals in the variables that are not fixed, since fitters refuse equal bounds.

    The solver has no gradient, so each new best point is tested for it, off the clock.
    """

    def __init__(self, model: Any, options: dict[str, Any]) -> None:
        self._model, self._run, self._best = model, _Run(model, options), math.inf
        lower, upper = model.bounds
        self._free = lower < upper
        self.x0, self.lower, self.upper = (v[self._free] for v in (model.x0, lower, upper))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        model, run = self._model, self._run
        run.spend(1, 0)
        if model._bounds:
            x, free = model.x0.copy(), x
            x[self._free] = np.clip(free, self.lower, self.upper)
        r = np.asarray(model.residuals(x), dtype=float)
        run.result.nit = max(0, run.nfev - self.x0.size - 1)  # its first model takes n + 1 points
        if r @ r < self._best:
            self._best, paused = r @ r, perf_counter()
            f, g = run.referee.evaluate(x)
            run.began += perf_counter() - paused
            run.judge(x, f, g)
        run.limit_iterations()
        return r

    def finish(self, solve: Callable[[], str]) -> Result:
        return self._run.finish(solve if self.x0.size else self._stay)

    def _stay(self) -> str:
        self.residuals(self.x0)
        return "Every variable is fixed."


def _derivative_free(model: Any, **options: Any) -> Result:
    fit = _Fit(model, options)
    given: dict[str, Any] = {"ftol": None, "gtol": None, "xtol": _FINAL_RADIUS, "max_eval": -1}
    given |= options | {"method": DERIVATIVE_FREE, "bounds": (fit.lower, fit.upper)}
    return fit.finish(lambda: least_squares(fit.residuals, fit.x0, **given).message)


def _derivative_free_options() -> list[str]:
    """Without `save`, as one file cannot serve several problems."""
    return [*declared(DerivativeFreeOptions).keys() - {"save"}, "ftol", "xtol", "gtol", "x_scale"]


def _dfols(model: Any, **options: Any) -> Result:
    import dfols

    fit = _Fit(model, options)
    untested = {"model.abs_tol": 0.0, "model.rel_tol": 0.0, "slow.max_slow_iters": _NO_LIMIT}
    untested["restarts.soft.max_fake_successful_steps"] = 1000  # else it makes a list maxfun long
    given = {"rhoend": _FINAL_RADIUS, "maxfun": _NO_LIMIT, "do_logging": False} | options
    given["user_params"] = untested | options.get("user_params", {})
    if model._bounds:
        given = _dfols_within(fit, given)
    return fit.finish(lambda: str(dfols.solve(fit.residuals, fit.x0, **given).msg))


def _dfols_within(fit: _Fit, options: dict[str, Any]) -> dict[str, Any]:
    """DFO-LS refuses a first radius of more than half the least width, even its own default."""
    if "bounds" in options:
        raise ValueError("The problem has bounds of its own. Drop the option bounds of dfols.")
    lower, upper = np.clip([fit.lower, fit.upper], -_DFOLS_NO_BOUND, _DFOLS_NO_BOUND)
    usual = _DFOLS_RADIUS * np.max(np.abs(fit.x0), initial=1.0)
    radius = {"rhobeg": float(np.min((upper - lower) / 2, initial=usual))}
    return (
        ({} if options.get("scaling_within_bounds") else radius)
        | options
        | {"bounds": (lower, upper)}
    )


def _dfols_options() -> list[str]:
    import dfols

    return list(inspect.signature(dfols.solve).parameters)[2:]  # after the residuals and x0


class Peer(NamedTuple):
    module: str
    extra: str
    solve: Callable[..., Result]
    options: Callable[[], list[str]]
    needs_residuals: bool = False
    keeps_bounds: bool = True
    load: Callable[[], Any] = lambda: None  # what should not count as time


_CG = {"gtol": 0.0, "maxiter": _NO_LIMIT}
_LBFGSB = _CG | {"ftol": 0.0, "maxfun": _NO_LIMIT}
# SciPy only warns of others, which nobody sees in a worker.
_SCIPY_OPTIONS = "disp eps finite_diff_rel_step gtol maxiter workers"
_CG_OPTIONS = f"{_SCIPY_OPTIONS} c1 c2 norm return_all"
_LBFGSB_OPTIONS = f"{_SCIPY_OPTIONS} ftol iprint maxcor maxfun maxls"
PEERS = {
    "scipy-lbfgsb": Peer(
        "scipy.optimize", "scipy", partial(_scipy, "L-BFGS-B", _LBFGSB), _LBFGSB_OPTIONS.split
    ),
    "scipy-cg": Peer(
        "scipy.optimize", "scipy", partial(_scipy, "CG", _CG), _CG_OPTIONS.split, keeps_bounds=False
    ),
    "dfols": Peer("dfols", "dfols", _dfols, _dfols_options, needs_residuals=True),
    DERIVATIVE_FREE: Peer(
        "mpr2nb",
        "bench",
        _derivative_free,
        _derivative_free_options,
        needs_residuals=True,
        load=lambda: Controls({}, 1),
    ),
}
