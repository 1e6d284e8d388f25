"""A least-squares problem as a model for `auto`, and what follows from its solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.tracing.trace import Raised, Unsupported
from mpr2nb._models.bounds import Bounds
from mpr2nb._models.model import Model
from mpr2nb._models.residuals import Residuals, dense
from mpr2nb._native.kernel import OUT_SIZE, Kind
from mpr2nb._solvers.auto import AutoSolver
from mpr2nb._solvers.minimize import MODEL_OPTIONS
from mpr2nb._solvers.result import Result

from .covariance import from_jacobian, from_product
from .jacobians import Jacobian, require_room
from .losses import Loss, cost_of

_ITERATIONS = 20_000  # the default limit. Time has none, as a simulator may be slow.


def _vector(x: np.ndarray, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return np.ravel(function(x, *args))


def cost(
    x: np.ndarray, function: Callable[..., Any], args: tuple[Any, ...], rho: Any, scale: float
) -> Any:
    return cost_of(_vector(x, function, args), rho, scale)


class Problem:
    """`function(x, *args)` has m residuals. `jac(x)` is used only if it does not compile."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        x0: np.ndarray,
        m: int,
        bounds: Bounds,
        loss: Loss,
        jac: Callable[[np.ndarray], Any] | None,
        options: Mapping[str, Any],
    ) -> None:
        self._options = {name: value for name, value in options.items() if value is not None}
        for_model = {
            name: self._options.pop(name) for name in MODEL_OPTIONS if name in self._options
        }
        data = function, args, loss.rho, loss.scale
        self.model = Model(cost, x0, args=data, bounds=bounds, **for_model)
        self.loss, self.m, self.n = loss, m, x0.size
        self._source = _Source(function, args, (m, x0.size), jac, self.model._objective)
        self.residuals = Residuals(
            self._source.values, self._source.jacobian, loss, m, x0.size, bounds
        )

    @property
    def compiles(self) -> bool:
        return bool(self.model._objective.encloses)

    def solve(self, shares: dict[str, float], limits: dict[str, Any]) -> Result:
        options = {"max_iter": _ITERATIONS, "max_time": math.inf} | limits | self._options
        if not (self.compiles or self._source.jac):
            require_room(self.m, self.n)
        objective = self.model._objective
        objective.residuals, objective.is_new, self.residuals.shares = self.residuals, True, shares
        try:
            return AutoSolver._once(self.model, options)
        finally:
            objective.residuals, self.residuals.call = None, self.residuals.function

    def jacobian(self, x: np.ndarray, sparse: bool = False) -> Any:
        """As SciPy's, with the rows scaled for a robust loss."""
        self._source.prefers_sparse = sparse
        with np.errstate(all="ignore"):
            jacobian = self.residuals.jacobian(x)
            if self.loss.rho is None:
                return jacobian
            factors = self.loss.row_factors(self.residuals.values(x))[:, None]
        return (
            jacobian.multiply(factors).tocsr()
            if hasattr(jacobian, "tocsr")
            else factors * dense(jacobian)
        )

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """Of J'J, by the solver's own kernel, which stores no J, where that keeps the digits."""
        structure = self.model._objective.structure()
        if structure and self.loss.rho is None and structure.has_squares_matrix:
            lower, entries = np.zeros((self.n, self.n)), np.zeros(self.n * (self.n + 1) // 2)
            if kernel := structure.squares_kernel(Kind.SQUARES_MATRIX, FLOAT64):
                kernel(x, entries, np.zeros(OUT_SIZE))
            lower[np.tri(self.n, dtype=bool)] = entries
            if (found := from_product(lower + np.tril(lower, -1).T)) is not None:
                return found
        require_room(self.m + self.n, self.n)
        jacobian, differences = dense(self.jacobian(x)), self.residuals.differences
        return from_jacobian(jacobian, differences.errors()[1] if differences else None)


class _Source:
    """The user's functions, with their results checked."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        shape: tuple[int, int],
        jac: Any,
        objective: Any,
    ) -> None:
        self._data, self._shape, self.jac, self._objective = (function, args), shape, jac, objective
        self.prefers_sparse = False

    def values(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.array(_vector(x.copy(), *self._data), float)
        if values.size != self._shape[0]:
            raise ValueError(
                f"There are {values.size} residuals, where there were {self._shape[0]}. Return "
                "the same number at every x, with 0 for those that do not count."
            )
        return values

    @cached_property
    def _derived(self) -> Jacobian | None:
        if structure := self._objective.structure():
            with suppress(Unsupported, Raised):
                return Jacobian(structure.compiled, _vector, self._data, self._shape)
        return None

    def jacobian(self, x: np.ndarray) -> Any:
        if self._derived and self._objective.encloses:
            found = self._derived.at(x, self.prefers_sparse)
            if np.isfinite(found if isinstance(found, np.ndarray) else found.data).all():
                return found
        if not self.jac:
            return None
        given = self.jac(x.copy())
        is_matrix = hasattr(given, "tocsr") or hasattr(given, "matvec")
        given = given if is_matrix else np.array(given, float, ndmin=2)
        if given.shape != self._shape:
            raise ValueError(
                f"The return value of `jac` has wrong shape: expected {self._shape}, actual "
                f"{given.shape}. It has a row for each residual."
            )
        return given
