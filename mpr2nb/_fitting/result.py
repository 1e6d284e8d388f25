"""What a least-squares solver returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpr2nb._solvers.result import Result, Status

from .covariance import from_jacobian, scaled_by_fit, table, warn_if_open

_KEYS = ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask", "nfev", "njev")
_KEYS += ("status", "message", "success", "result")  # type: ignore[assignment]
_MAX_TABLE = 30  # parameters that a printed fit lists with their errors
CODES = {Status.MAX_ITER: 0, Status.MAX_EVAL: 0, Status.MAX_TIME: 0, Status.USER: -2}  # SciPy's


def scipy_status(result: Result) -> int:
    return (2 if result.grad_norm else 1) if result.success else CODES.get(result.status, -1)


@dataclass(eq=False, repr=False)
class FitResult(Mapping[str, Any]):
    """The end of `least_squares`, with SciPy's fields. `fit["x"]` is `fit.x`.

    `jac` and `covariance` are computed when they are first read.

    Parameters
    ----------
    x : ndarray
        The best point found.
    cost : float
        Half the sum of the squared residuals there, or of their losses.
    fun : ndarray
        The residuals.
    grad : ndarray
        The gradient of `cost`.
    active_mask : ndarray
        -1 for a variable at its lower bound, 1 at its upper bound, and otherwise 0.
    nfev : int
        Evaluations of the residuals. As in SciPy, those in finite differences are left out;
        `result.nfev` has them all.
    njev : int or None
        Evaluations of the gradient, or None for a method that makes none.
    status : int
        Above 0 at a minimum or a target, 0 at a limit, -2 if the callback ended the run, and -1
        for any other failure. The derivative-free method gives 1, 2 or 3 for `gtol`, `ftol` or
        `xtol`.
    result : Result
        The same run as a minimization of `cost`, with its named status and its history.

    Examples
    --------
    >>> fit = mp.least_squares(lambda x: x - [2, 4], [1.0])
    >>> fit.success, fit["cost"], fit.jac.tolist(), fit.covariance.round(9).tolist()
    (True, 1.0, [[1.0], [1.0]], [[1.0]])
    """

    x: np.ndarray
    cost: float
    fun: np.ndarray
    grad: np.ndarray
    active_mask: np.ndarray
    nfev: int
    njev: int | None
    status: int
    result: Result

    # A mapping's own comparison would ask arrays for their truth.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        self._later: dict[str, Callable[[], Any]] = {}  # "jac", and maybe "inverse", of J'J
        self._found: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        with suppress(ValueError):  # it is too large, or the data have changed
            self._get("jac")
        return vars(self) | {"_later": {}}

    def _get(self, name: str) -> Any:
        if name not in self._found:
            if name not in self._later and name == "jac":
                raise ValueError("The Jacobian could not be stored with this fit. Fit again.")
            self._found[name] = self._later.get(
                name, lambda: from_jacobian(self.jac @ np.eye(self.x.size))
            )()
        return self._found[name]

    @property
    def jac(self) -> Any:
        """The Jacobian: sparse if it is large and can be, and its model's without derivatives."""
        return self._get("jac")

    @property
    def covariance(self) -> np.ndarray:
        """That of x, with the noise taken from the residuals."""
        covariance = scaled_by_fit(self._get("inverse"), self.cost, self.fun.size)
        warn_if_open(covariance, self._names(), self.fun.size)
        return covariance

    @property
    def optimality(self) -> float:
        """The gradient's largest entry in size, without those that push against a bound."""
        return float(np.max(np.abs(np.where(self.active_mask * self.grad < 0, 0.0, self.grad))))

    @property
    def message(self) -> str:
        """Why the run ended, with what to try next."""
        return self.result.message

    @property
    def success(self) -> bool:
        """Whether `status` is above 0."""
        return self.result.success

    def __getitem__(self, name: str) -> Any:
        if name not in _KEYS:
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        return name in _KEYS

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def _names(self) -> list[str]:
        return [f"x[{k}]" for k in range(self.x.size)]

    def __repr__(self) -> str:
        rows = {
            "method": self.result.method,
            "x": np.array2string(self.x, 200, 6, threshold=6, edgeitems=3),
            "cost": f"{self.cost:.10g}",
            "optimality": f"{self.optimality:.3g}",
            "evaluations": f"{self.nfev} in {self.result.elapsed_time:.3g} s",
        }
        lines, m = [], self.fun.size
        if self.success and self.x.size <= _MAX_TABLE and self.x.size < m:
            with suppress(ValueError):
                covariance = scaled_by_fit(self._get("inverse"), self.cost, m)
                lines = table(self._names(), self.x, covariance, self.cost, m, self.active_mask)
                del rows["x"]
        head = f"{self.result.status}: {self.message}"
        return "\n".join([head, *(f"  {name:<14} {text}" for name, text in rows.items()), *lines])
