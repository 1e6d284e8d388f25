"""The single-format solvers. They work in the model's top format and make no error tests."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.counters import HESS_ROW, OBJ_ROW
from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import positive, refuse
from mpr2nb._models.model import Model, dense_hessian, require_dense, values_of_f
from mpr2nb._native.kernel import Kind

from .engine.line_search import backtrack, take_step, try_step
from .engine.passes import convert, pad
from .engine.state import ARMIJO, FIXED_STEP, LBFGS, MAX_EVAL, NEWTON, NOT_DESC, R2, RUNNING
from .engine.stopping import conclude
from .options import BACKTRACKING, COMMON, QUASI_NEWTON, REGULARIZED, unchecked
from .result import Result
from .solver import Solver

_BLOCK = 256


class R2Solver(Solver):
    """`r2` as an object that keeps its memory between solves."""

    name = "r2"
    _method = R2
    _known = REGULARIZED


class LBFGSSolver(Solver):
    """`lbfgs` as an object that keeps its memory between solves."""

    name = "lbfgs"
    _method = LBFGS
    _known = COMMON | QUASI_NEWTON


class GradientDescentSolver(Solver):
    """`gradient_descent` as an object that keeps its memory between solves."""

    name = "gradient-descent"
    _method = ARMIJO
    _known = COMMON | BACKTRACKING | {"step": unchecked}
    _rule: Callable[..., float] | None = None

    def _configure(self, options: dict[str, Any]) -> None:
        state, step = self._workspace.state, options.get("step", "armijo")
        self._rule = step if callable(step) else None
        state.method = ARMIJO if isinstance(step, str) else FIXED_STEP
        if isinstance(step, str) and step != "armijo":
            refuse("step", step, "'armijo', a fixed step length or a function")
        if state.method == FIXED_STEP and not self._rule:
            state.settings.alpha_max = positive("step", step)

    def _iterates_in_python(self) -> bool:
        return self._rule is not None

    def _advance(self, iterations: int) -> None:
        if self._rule is None:
            super()._advance(iterations)
            return
        state = self._workspace.state
        alpha = self._rule(self.state, self._value_at)
        if state.status == RUNNING:
            take_step(state, positive("The step rule's answer", alpha))
        conclude(state, True)

    def _value_at(self, alpha: float) -> float:
        state = self._workspace.state
        if try_step(state, alpha):
            return state.c.f
        # A rule that searches must get out of its loop even when the budget is spent.
        return state.x.f if state.status == RUNNING else -math.inf


class NewtonSolver(Solver):
    """`newton` as an object that keeps its memory between solves."""

    name = "newton"
    _method = NEWTON
    _known = COMMON | BACKTRACKING
    _changes = {"armijo": 1e-2, "alpha_min": 1e-300}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        require_dense(model.n)

    def _iterates_in_python(self) -> bool:
        return True

    def _start(self) -> None:
        self._shift = 0.0
        super()._start()

    def _advance(self, iterations: int) -> None:
        workspace, state = self._workspace, self._workspace.state
        cost = state.n * values_of_f(self.model._objective, Kind.HPROD)
        if state.nfev + cost > state.settings.max_eval:
            state.status = MAX_EVAL
        elif (direction := self._direction(cost)) is None:
            state.status = NOT_DESC
        else:
            workspace.stage[:] = direction
            pad(state, state.scratch, FLOAT64.code)
            convert(state, state.scratch, state.direction, FLOAT64.code)
            backtrack(state)
        conclude(state, True)

    def _direction(self, cost: int) -> np.ndarray | None:
        """(H + shift I)^-1 g, with the first shift that makes the matrix positive definite."""
        workspace, fmt = self._workspace, self._workspace.formats[-1]
        assert workspace.hessian is not None
        workspace.counts[HESS_ROW + fmt.code] += self.model.n
        workspace.counts[OBJ_ROW + fmt.code] += cost
        workspace.state.nfev += cost
        hessian = dense_hessian(workspace.hessian, fmt.round(self.x)).astype(float, copy=False)
        diagonal, g = hessian.diagonal().copy(), workspace.read(workspace.state.x.gradient)
        while np.isfinite(hessian).all():
            with np.errstate(all="ignore"):
                np.fill_diagonal(hessian, diagonal + self._shift)
                try:
                    direction = _solve_factored(np.linalg.cholesky(hessian), g)
                except np.linalg.LinAlgError:
                    direction = None
            if direction is not None and np.isfinite(direction).all():
                self._shift /= 10
                return direction
            self._shift = max(1e-8, 10 * self._shift)
        return None


def _solve_factored(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve L L' z = right by blocks, as NumPy has no triangular solver."""
    z = right.copy()
    blocks = [slice(start, start + _BLOCK) for start in range(0, z.size, _BLOCK)]
    for rows in blocks:
        known = lower[rows, : rows.start] @ z[: rows.start]
        z[rows] = np.linalg.solve(lower[rows, rows], z[rows] - known)
    for rows in reversed(blocks):
        known = z[rows.stop :] @ lower[rows.stop :, rows]
        z[rows] = np.linalg.solve(lower[rows, rows].T, z[rows] - known)
    return z


def r2(model: Model, **options: Any) -> Result:
    """Textbook regularized steepest descent. It also takes `params` and `sigma_min`."""
    return R2Solver._once(model, options)


def lbfgs(model: Model, **options: Any) -> Result:
    """Textbook limited-memory BFGS with a Wolfe line search. It also takes `memory`."""
    return LBFGSSolver._once(model, options)


def newton(model: Model, **options: Any) -> Result:
    """Newton's method on a dense Hessian, shifted until it is positive definite."""
    return NewtonSolver._once(model, options)


def gradient_descent(model: Model, **options: Any) -> Result:
    """x - alpha * g, where `step` is "armijo", a fixed alpha, or `rule(solver, value_at)`.

    A rule returns alpha, and may call `value_at(alpha)` for f there. Armijo's rule halves alpha
    from `alpha_max` to `alpha_min` until f falls by `armijo * alpha * |g|**2`.
    """
    return GradientDescentSolver._once(model, options)
