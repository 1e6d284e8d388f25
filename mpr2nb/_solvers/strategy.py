"""Hooks that replace the default ones, and the loop bound to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpr2nb._base.inputs import function

from .engine.state import HOOKS
from .hooks import bind_loop
from .machine import READ_ONLY, python_machine
from .workspace import Workspace

Hook = Callable[[Any, Any], bool | None]


@dataclass(frozen=True)
class Strategy:
    """Replacements for any of MPR2's five hooks, each called as `hook(solver, data)`.

    A hook that returns False ends the run with the status `exception`. If all those given are
    `@njit` functions, the loop stays compiled.

    Parameters
    ----------
    compute_f_at_x : callable, optional
        Provides f at x, with its error and level.
    compute_f_at_c : callable, optional
        Provides the same at the candidate.
    compute_g : callable, optional
        Provides the gradient at a new x.
    recompute_g : callable, optional
        Raises levels until the predicted decrease is accurate enough.
    select_candidate_level : callable, optional
        Chooses the next candidate's format.
    data : optional
        Passed to every hook. For `@njit` hooks it must be something that Numba can pass.

    Examples
    --------
    >>> def stay_at_top(solver, data):
    ...     solver.candidate_level = solver.top
    >>> strategy = mp.Strategy(select_candidate_level=stay_at_top)
    >>> mp.mpr2(mp.problem("ARWHEAD"), strategy=strategy).success
    True
    """

    compute_f_at_x: Hook | None = None
    compute_f_at_c: Hook | None = None
    compute_g: Hook | None = None
    recompute_g: Hook | None = None
    select_candidate_level: Hook | None = None
    data: Any = None

    def __post_init__(self) -> None:
        for name, hook in self._given().items():
            function(name, hook)

    def _given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HOOKS if getattr(self, name) is not None}

    def compiled(self) -> "Strategy":
        """Apply `@njit` to every hook.

        Returns
        -------
        Strategy
            A copy, with the same data.

        Examples
        --------
        >>> fast = mp.strategies.step_size_rule().compiled()
        """
        from numba import njit

        return replace(self, **{name: njit(_python(hook)) for name, hook in self._given().items()})


def _python(hook: Any) -> Any:
    return getattr(hook, "py_func", hook)


def _explaining(hook: Hook) -> Hook:
    def call(solver: Any, data: Any) -> bool | None:
        try:
            return hook(solver, data)
        except ValueError as error:
            if "read-only" in str(error):
                error.add_note(READ_ONLY)
            raise

    return call


def stays_compiled(strategy: Strategy) -> bool:
    return all(hasattr(hook, "py_func") for hook in strategy._given().values())


def bind(strategy: Strategy, workspace: Workspace) -> Callable[[], None]:
    """A function for the driver, which starts the run or makes its burst of iterations."""
    hooks = tuple(getattr(strategy, name) for name in HOOKS)
    if stays_compiled(strategy):
        from .jit import bind_compiled

        return bind_compiled(hooks, workspace, strategy.data)
    advance = bind_loop(tuple(hook and _explaining(_python(hook)) for hook in hooks), lambda f: f)
    return partial(advance, workspace.state, (python_machine(workspace), strategy.data))
