"""The single-format solvers. They work in the model's top format and make no error tests."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Unpack

import numpy as np

from mpr2nb._base.counters import HESS_ROW, OBJ_ROW
from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import positive, refuse
from mpr2nb._base.options import documented
from mpr2nb._models.dense import dense_hessian, require_dense
from mpr2nb._models.model import Model, values_of_f
from mpr2nb._native.kernel import Kernel, Kind
from mpr2nb._native.routine import Routine

from .engine.line_search import (
    advance_baseline,
    backtrack,
    iterate_fixed,
    iterate_lbfgs,
    iterate_r2,
    take_step,
    try_step,
)
from .engine.passes import convert, pad
from .engine.rule import StepRule
from .engine.state import MAX_EVAL, NOT_DESC, RUNNING
from .options import GradientDescentOptions, LBFGSOptions, NewtonOptions, R2Options
from .result import Result
from .solver import Solver
from .steps.gradient import GradientRule
from .steps.lbfgs import LBFGSRule
from .workspace import Workspace

_BLOCK = 256
_LEAST_SHIFT, _SHIFT_FACTOR = 1e-8, 10  # of the textbook's modified Newton method


class _Baseline(Solver):
    _rule: ClassVar[type[StepRule]] = GradientRule

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if model._bounds:
            raise ValueError(
                f"{self.name} cannot keep bounds, and {model.name} has some. Use auto, mpr2-lbfgs "
                "or mpr2."
            )

    def _iteration(self, options: dict[str, Any]) -> Routine | Callable[[], None]:
        raise NotImplementedError

    def _configure(self, options: dict[str, Any]) -> None:
        iterate, driver = self._iteration(options), self._workspace.state.driver
        self._iterates_in_python = not isinstance(iterate, Routine)
        driver.advance = advance_baseline.address
        if isinstance(iterate, Routine):
            driver.iterate = iterate.address
        else:
            self._in_python = self._workspace.callback(iterate)
            driver.iterate = self._in_python.address


class R2Solver(_Baseline):
    """`r2` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.R2Solver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "r2"
    _options = R2Options

    def _iteration(self, options: dict[str, Any]) -> Routine:
        return iterate_r2


class LBFGSSolver(_Baseline):
    """`lbfgs` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.LBFGSSolver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "lbfgs"
    _rule = LBFGSRule
    _options = LBFGSOptions

    def _iteration(self, options: dict[str, Any]) -> Routine:
        return iterate_lbfgs


class GradientDescentSolver(_Baseline):
    """`gradient_descent` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.GradientDescentSolver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "gradient-descent"
    _options = GradientDescentOptions

    def _iteration(self, options: dict[str, Any]) -> Routine | Callable[[], None]:
        step = options.get("step", "armijo")
        if callable(step):
            return partial(self._follow, step)
        if not isinstance(step, str):
            self._workspace.state.settings.alpha_max = positive("step", step)
            return iterate_fixed
        if step != "armijo":
            refuse("step", step, "'armijo', a fixed step length or a function")
        return backtrack

    def _follow(self, rule: Callable[..., float]) -> None:
        state = self._workspace.state
        alpha = rule(self.state, self._value_at)
        if state.status == RUNNING:
            take_step(state, positive("The step rule's answer", alpha))

    def _value_at(self, alpha: float) -> float:
        state = self._workspace.state
        if try_step(state, alpha):
            return state.c.f
        # A rule that searches must get out of its loop even when the budget is spent.
        return state.x.f if state.status == RUNNING else -math.inf


class NewtonSolver(_Baseline):
    """`newton` as an object that keeps its memory between solves. Use it from one thread.

    Parameters
    ----------
    model : Model
        The problem.

    Examples
    --------
    >>> mp.NewtonSolver(mp.problem("ROSENBR")).solve(max_iter=3).nit
    3
    """

    name = "newton"
    _options = NewtonOptions
    _changes = {"armijo": 1e-2, "alpha_min": 1e-300}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        require_dense(model.n)

    def _iteration(self, options: dict[str, Any]) -> Callable[[], None]:
        objective, top = self.model._objective, self._workspace.formats[-1]
        cost = self.model.n * values_of_f(objective, Kind.HPROD)
        return _NewtonIteration(self._workspace, objective.kernel(Kind.HPROD, top), cost)


class _NewtonIteration:
    def __init__(self, workspace: Workspace, product: Kernel, cost: int) -> None:
        self._workspace = workspace
        self._product, self._cost, self._shift = product, cost, 0.0

    def __call__(self) -> None:
        workspace, state = self._workspace, self._workspace.state
        if not state.progress.accepted:  # the first iteration of a run, or of a restart
            self._shift = 0.0
        if state.nfev + self._cost > state.settings.max_eval:
            state.status = MAX_EVAL
        elif (direction := self._direction()) is None:
            state.status = NOT_DESC
        else:
            workspace.stage[:] = direction
            pad(state, state.scratch, FLOAT64.code)
            convert(state, state.scratch, state.direction, FLOAT64.code)
            state.along_gradient = False
            backtrack(state)

    def _direction(self) -> np.ndarray | None:
        """(H + shift I)^-1 g, with the first shift that makes the matrix positive definite."""
        workspace, state, fmt = self._workspace, self._workspace.state, self._workspace.formats[-1]
        workspace.counts[HESS_ROW + fmt.code] += state.n
        workspace.counts[OBJ_ROW + fmt.code] += self._cost
        state.nfev += self._cost
        x, g = workspace.read(state.x.values), workspace.read(state.x.gradient)
        hessian = dense_hessian(self._product, fmt.round(x)).astype(float, copy=False)
        diagonal = hessian.diagonal().copy()
        while np.isfinite(hessian).all():
            with np.errstate(all="ignore"):
                np.fill_diagonal(hessian, diagonal + self._shift)
                try:
                    direction = _solve_factored(np.linalg.cholesky(hessian), g)
                except np.linalg.LinAlgError:
                    direction = None
            if direction is not None and np.isfinite(direction).all():
                self._shift /= _SHIFT_FACTOR
                return direction
            self._shift = max(_LEAST_SHIFT, _SHIFT_FACTOR * self._shift)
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


@documented(R2Options)
def r2(model: Model, **options: Unpack[R2Options]) -> Result:
    """Textbook regularized steepest descent, in the top format alone.

    Parameters
    ----------
    model : Model
        The problem.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> mp.r2(mp.problem("ARWHEAD"), atol=1e-4).status
    'first_order'
    """
    return R2Solver._once(model, options)


@documented(LBFGSOptions)
def lbfgs(model: Model, **options: Unpack[LBFGSOptions]) -> Result:
    """Textbook limited-memory BFGS with a Wolfe line search, in the top format alone.

    Parameters
    ----------
    model : Model
        The problem.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> mp.lbfgs(mp.problem("ROSENBR")).status
    'first_order'
    """
    return LBFGSSolver._once(model, options)


@documented(NewtonOptions)
def newton(model: Model, **options: Unpack[NewtonOptions]) -> Result:
    """Newton's method on a dense Hessian, shifted until it is positive definite.

    Parameters
    ----------
    model : Model
        The problem.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> mp.newton(mp.problem("ROSENBR")).status
    'first_order'
    """
    return NewtonSolver._once(model, options)


@documented(GradientDescentOptions)
def gradient_descent(model: Model, **options: Unpack[GradientDescentOptions]) -> Result:
    """Steepest descent with a rule for the step's length.

    Parameters
    ----------
    model : Model
        The problem.
    {options}

    Returns
    -------
    Result
        The last iterate, why the run ended, and what it cost.

    Examples
    --------
    >>> mp.gradient_descent(mp.problem("ARWHEAD"), atol=1e-4).status
    'first_order'
    """
    return GradientDescentSolver._once(model, options)
