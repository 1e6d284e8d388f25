"""The default hooks, for a strategy to wrap, and two complete strategies.

All of them can be called from Python and from `@njit` hooks.
"""

import math
from types import FunctionType
from typing import Any

import numpy as np

from ._base.inputs import positive
from ._solvers.engine import default_hooks as _default_hooks
from ._solvers.hooks import JITABLE
from ._solvers.strategy import Strategy

__all__ = [
    "compute_f_at_c",
    "compute_f_at_x",
    "compute_g",
    "descent_fallback",
    "recompute_g",
    "select_candidate_level",
    "step_size_rule",
]


def compute_f_at_x(solver: Any, data: Any = None) -> bool:
    """Evaluate f(x) at the start, and again, higher, when its error exceeds eta0 * decrease.

    Parameters
    ----------
    solver : object
        What the calling hook received.
    data : optional
        Not used.

    Returns
    -------
    bool
        False if the run cannot go on.

    Examples
    --------
    >>> strategy = mp.Strategy(compute_f_at_x=mp.strategies.compute_f_at_x)
    """
    return bool(_default_hooks.compute_f_at_x(solver._state, 0))


def compute_f_at_c(solver: Any, data: Any = None) -> bool:
    """Evaluate f(c) in the lowest format whose error is within eta0 * decrease.

    A relaxed run that foresees a rejection leaves f_c as NaN, and its level as -1.

    Parameters
    ----------
    solver : object
        What the calling hook received.
    data : optional
        Not used.

    Returns
    -------
    bool
        False if the run cannot go on.

    Examples
    --------
    >>> strategy = mp.Strategy(compute_f_at_c=mp.strategies.compute_f_at_c)
    """
    return bool(_default_hooks.compute_f_at_c(solver._state, 0))


def compute_g(solver: Any, data: Any = None) -> bool:
    """Evaluate the gradient at a new x, in the lowest format that should keep mu small enough.

    Parameters
    ----------
    solver : object
        What the calling hook received.
    data : optional
        Not used.

    Returns
    -------
    bool
        False if the run cannot go on.

    Examples
    --------
    >>> strategy = mp.Strategy(compute_g=mp.strategies.compute_g)
    """
    return bool(_default_hooks.compute_g(solver._state, 0))


def recompute_g(solver: Any, data: Any = None) -> bool:
    """Raise the levels of the step, the candidate and the gradient until mu is small enough.

    Parameters
    ----------
    solver : object
        What the calling hook received.
    data : optional
        Not used.

    Returns
    -------
    bool
        False if the run cannot go on.

    Examples
    --------
    >>> strategy = mp.Strategy(recompute_g=mp.strategies.recompute_g)
    """
    return bool(_default_hooks.recompute_g(solver._state, 0))


def select_candidate_level(solver: Any, data: Any = None) -> bool:
    """Try the next candidate one level below the one that f(c) needed.

    Parameters
    ----------
    solver : object
        What the calling hook received.
    data : optional
        Not used.

    Returns
    -------
    bool
        False if the run cannot go on.

    Examples
    --------
    >>> strategy = mp.Strategy(select_candidate_level=mp.strategies.select_candidate_level)
    """
    return bool(_default_hooks.select_candidate_level(solver._state, 0))


def step_size_rule() -> Strategy:
    """Use no error bounds: evaluate in the lowest format whose sqrt(u) is below the step's norm.

    Returns
    -------
    Strategy
        For the option `strategy`.

    Examples
    --------
    >>> mp.mpr2(mp.problem("BEALE"), strategy=mp.strategies.step_size_rule(), max_iter=5).nit
    5
    """
    return Strategy(_rule_f_at_x, _rule_f_at_c, _rule_g, recompute_g=_keep_g)


def _rule_level(solver: Any) -> int:
    """Above top if the step is too short for every format."""
    if solver.initializing:
        return solver.top
    level = 0
    while level <= solver.top and math.sqrt(solver.unit_roundoff(level)) >= solver.step_norm:
        level += 1
    return level


# With this bound `reach` climbs only past formats that overflow or cannot hold the point.
_ANY_FINITE_ERROR = 1e308


def _rule_f_at_x(solver: Any, data: Any) -> bool:
    level = _rule_level(solver)
    if level > solver.top:
        return False
    if solver.f_x_level < level:
        solver.reach_f_at_x(_ANY_FINITE_ERROR, level)
    return True


def _rule_f_at_c(solver: Any, data: Any) -> None:
    solver.reach_f_at_c(_ANY_FINITE_ERROR, _rule_level(solver))


def _rule_g(solver: Any, data: Any) -> None:
    solver.reach_g(_ANY_FINITE_ERROR, _rule_level(solver))


def _keep_g(solver: Any, data: Any) -> None:
    """There is no test on mu."""


_ENGAGED, _RATE = 0, 1


def descent_fallback(learning_rate: float) -> Strategy:
    """Behave as usual until f is too inexact even at top; then take every step, at a fixed rate.

    Parameters
    ----------
    learning_rate : float
        The step is then this times the gradient.

    Returns
    -------
    Strategy
        For the option `strategy`.

    Examples
    --------
    >>> strategy = mp.strategies.descent_fallback(0.01)
    """
    data = np.array([0.0, positive("learning_rate", learning_rate)])
    return Strategy(_fallback_f_at_x, _fallback_f_at_c, recompute_g=_fallback_step, data=data)


def _fallback_f_at_x(solver: Any, data: np.ndarray) -> None:
    if solver.initializing:
        data[_ENGAGED] = False
    if not data[_ENGAGED]:
        data[_ENGAGED] = not compute_f_at_x(solver, data)


def _fallback_f_at_c(solver: Any, data: np.ndarray) -> None:
    if not data[_ENGAGED]:
        data[_ENGAGED] = not compute_f_at_c(solver, data)
    if data[_ENGAGED]:
        solver.f_c = solver.f_x - solver.decrease  # so that rho is 1
        solver.f_c_error = 0.0
        solver.f_c_level = solver.c_level


def _fallback_step(solver: Any, data: np.ndarray) -> bool:
    if data[_ENGAGED]:
        solver.sigma = 1.0 / data[_RATE]
        solver.redo_step()
    return recompute_g(solver, data)


JITABLE.extend(value for value in list(globals().values()) if isinstance(value, FunctionType))
