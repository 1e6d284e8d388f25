"""A least-squares problem as a model for `auto`, and what follows from its solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import choice, whole
from mpr2nb._base.logs import log
from mpr2nb._compiler.tracing.trace import Unsupported
from mpr2nb._models.bounds import Bounds
from mpr2nb._models.model import Model
from mpr2nb._models.residuals import Residuals, dense
from mpr2nb._native.kernel import OUT_SIZE, Kind
from mpr2nb._solvers.auto import AutoSolver
from mpr2nb._solvers.batch import Task
from mpr2nb._solvers.minimize import MODEL_OPTIONS
from mpr2nb._solvers.result import Result, Status

from .covariance import from_jacobian, from_product
from .jacobians import Jacobian, require_room
from .losses import Loss, cost_of

_ITERATIONS = 20_000  # the default limit. Time has none, as a simulator may be slow.
NOT_FINITE = "Residuals are not finite in the initial point. Check the data, or start elsewhere."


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
        self.options = {name: value for name, value in options.items() if value is not None}
        for_model = {name: self.options.pop(name) for name in MODEL_OPTIONS if name in self.options}
        data = function, args, loss.rho, loss.scale
        self.model = Model._of_call(cost, x0, args=data, bounds=bounds, **for_model)
        self.loss, self.m, self.n = loss, m, x0.size
        self.source = _Source(function, args, (m, x0.size), jac, self.model._objective)
        self.residuals = Residuals(
            self.source.values, self.source.jacobian, loss, m, x0.size, bounds
        )
        self.residuals.wants_inverse = loss.rho is None

    @property
    def compiles(self) -> bool:
        return bool(self.model._objective.encloses)

    def jacobian(self, x: np.ndarray, sparse: bool = False) -> Any:
        """As SciPy's, with the rows scaled for a robust loss."""
        self.source.prefers_sparse = sparse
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
        if self.residuals.inverse is not None:
            return self.residuals.inverse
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


class Run(NamedTuple):
    """A problem, and SciPy's options for solving it."""

    problem: Problem
    shares: dict[str, float]
    max_nfev: Any
    verbose: Any

    def task(self) -> Task:
        problem = self.problem
        choice(0, 1, 2)("verbose", self.verbose)
        options: dict[str, Any] = {"max_iter": _ITERATIONS, "max_time": math.inf}
        options |= {"verbose": 1} if self.verbose == 2 else {}
        if self.max_nfev is not None:
            count = whole(1)("max_nfev", self.max_nfev)
            options |= {"max_eval": count} if problem.compiles else {"max_iter": count - 1}
        if not (problem.compiles or problem.source.jac):
            require_room(problem.m, problem.n)
        return Task(AutoSolver, problem.model, options | problem.options, False, self._as_a_fit())

    @contextmanager
    def _as_a_fit(self) -> Iterator[None]:
        """Inside this, solvers see the model's residuals."""
        objective, residuals = self.problem.model._objective, self.problem.residuals
        objective.residuals, residuals.shares = residuals, self.shares
        try:
            yield
        finally:
            objective.residuals, residuals.call = None, residuals.function

    def solve(self) -> Result:
        task = self.task()
        with task.context:
            result = AutoSolver._once(task.model, task.options)
        if result.status == Status.EXCEPTION and not result.nit:
            raise ValueError(NOT_FINITE if not np.isfinite(result.fun) else result.message)
        if self.verbose == 1:
            log(f"{result.status}: {result.message}")
        return result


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
        if self._objective.structure():
            with suppress(Unsupported):
                return Jacobian(_vector, self._data, self._shape)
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
