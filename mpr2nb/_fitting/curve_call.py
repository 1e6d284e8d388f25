"""One fit of a curve, from SciPy's arguments to a least-squares problem and its solution."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.inputs import as_start
from mpr2nb._models.bounds import Bounds
from mpr2nb._models.model import Model
from mpr2nb._solvers.result import Result, Status

from .bounds import as_bounds, feasible_start, sides
from .covariance import from_jacobian, scaled_by_fit
from .derivative_free.callbacks import in_our_form
from .derivative_free.options import NAME
from .least_squares import least_squares
from .losses import Loss
from .observations import Observations, observations, whitened
from .problem import Problem, Run
from .settings import check_hints, check_method, tolerances

# SciPy hands these to MINPACK or to its own solvers, and we have no use for them.
_WITHOUT_EFFECT = (
    "epsfcn",
    "factor",
    "diag",
    "diff_step",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
    "workers",
)
# As on a kink, where SciPy would give the point without a word.
STUCK = (Status.SMALL_STEP, Status.NEG_PRED, Status.NOT_DESC)


def curve_residuals(p: np.ndarray, f: Callable[..., Any], x: Any, y: Any, weights: Any) -> Any:
    residuals = f(x, *p) - y
    if residuals.size != y.size:
        raise ValueError("f must return a value for each of ydata, in an array of the same shape.")
    return whitened(residuals, weights)


class Fit(NamedTuple):
    data: Observations
    bounds: Bounds
    result: Result
    model: Model | None
    covariance: Callable[[], np.ndarray]
    values: Callable[[], np.ndarray]  # the weighted residuals


class CurveCall(NamedTuple):
    """All of a call but its data and its start."""

    f: Callable[..., Any]
    names: list[str]
    absolute: bool
    policy: tuple[Any, Any]  # `check_finite` and `nan_policy`
    bounds: Any
    method: str | None
    jac: Any
    options: dict[str, Any]

    def observations(self, x: Any, y: Any, sigma: Any) -> Observations:
        return observations(x, y, sigma, *self.policy)

    def _start(self, p0: Any) -> tuple[np.ndarray, Bounds]:
        start = (
            feasible_start(*sides(self.bounds, len(self.names)))
            if p0 is None
            else as_start("p0", p0)
        )
        return start, as_bounds(self.bounds, start)

    def _options(self) -> dict[str, Any]:
        options = dict(self.options)
        if "maxfev" in options:
            options["max_eval"] = options.pop("maxfev") or None
        return options

    def fit(self, data: Observations, p0: Any) -> Fit:
        if self.method == NAME:
            (start, box), args = self._start(p0), (self.f, data.x, data.y, data.weights)
            options = {"bounds": self.bounds, "method": NAME, "args": args} | self._options()
            fit = least_squares(curve_residuals, start, **options)
            result, model = fit.result, None
            inverse, values = lambda: from_jacobian(fit.jac), lambda: fit.fun
        else:
            run = self.run(data, p0)
            problem, result, model = run.problem, run.solve(), run.problem.model
            box, values = model._bounds, lambda: problem.residuals.values(result.x)
            inverse = lambda: problem.inverse(result.x)  # noqa: E731

        def covariance() -> np.ndarray:
            return inverse() if self.absolute else scaled_by_fit(inverse(), result.fun, data.y.size)

        return Fit(data, box, result, model, covariance, values)

    def run(self, data: Observations, p0: Any) -> Run:
        (start, box), options, jac = self._start(p0), self._options(), self.jac
        loss = Loss(options.pop("loss", "linear"), options.pop("f_scale", 1.0))
        method = self.method or ("trf" if box or loss.rho else "lm")
        if method == "lm" and data.y.size < start.size:
            raise TypeError(
                f"The number of func parameters={start.size} must not exceed the number of data "
                f"points={data.y.size}. Add data, or fix a parameter."
            )
        check_method(method, bool(box), loss.rho is not None)
        check_hints(jac, options.pop("x_scale", None), start.size)
        shares = tolerances(*(options.pop(name, 1e-8) for name in ("ftol", "xtol", "gtol")))
        by_rows, limit = options.pop("col_deriv", False), options.pop("max_nfev", None)
        verbose, args = options.pop("verbose", 0), (self.f, data.x, data.y, data.weights)
        options = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}

        def jacobian(p: np.ndarray) -> np.ndarray:
            given = np.asarray(jac(data.x, *p), float)
            return whitened(given.T if by_rows else given, data.weights)

        own = jacobian if callable(jac) else None
        options["callback"] = in_our_form(
            options.get("callback"), lambda run: curve_residuals(run.x, *args)
        )
        options = {"name": getattr(self.f, "__name__", None)} | options
        try:
            problem = Problem(curve_residuals, args, start, data.y.size, box, loss, own, options)
        except ValueError as error:
            if "broadcast" not in str(error) or __file__ not in str(error):
                raise
            shapes = str(error).partition(" do not")[0]
            raise ValueError(
                f"{shapes} of f(xdata, *p) and of ydata do not broadcast together. Give a value of "
                "xdata for each of ydata. In a batch each item is a row, so you may need ydata.T."
            ) from None
        return Run(problem, shares, limit, verbose)


def in_names(message: str, names: list[str]) -> str:
    """A solver's message, in the terms of a curve fit."""
    message = re.sub(r"x\[(\d+)\]", lambda found: names[int(found[1])], message)
    return message.replace("x=result.x", "a better p0").replace(
        "start elsewhere", "give another p0"
    )
