"""Hooks that replace the default ones, and the loop bound to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType, SimpleNamespace
from typing import Any

from mpr2nb._base.inputs import function

from .engine import loop as _loop
from .engine.state import BY_HOOK, HOOKS, OUTSIDE, RUNNING, State
from .machine import READ_ONLY, python_machine
from .workspace import Workspace

Hook = Callable[[Any, Any], bool | None]


@dataclass(frozen=True)
class Strategy:
    """Replacements for any of MPR2's five hooks, each called as `hook(solver, data)`.

    A hook that returns False ends the run with the status "exception". If all those given are
    `@njit` functions the loop stays compiled, and `data` must be something that Numba can pass.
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
        """The same strategy with `@njit` on every hook."""
        from numba import njit

        return replace(self, **{name: njit(_python(hook)) for name, hook in self._given().items()})


def _python(hook: Any) -> Any:
    return getattr(hook, "py_func", hook)


def agrees(answer: Any) -> bool:
    """A hook that returns nothing has no objection."""
    return answer is None or bool(answer)


def _adapter(place: int, hook: Any) -> Callable[[State, Any], bool]:
    def call(state: State, user: Any) -> bool:
        state.hook = state.refusing_hook = place
        agreed = agrees(hook(user[0], user[1]))
        state.hook = OUTSIDE
        if agreed and state.status == RUNNING:
            state.reason = BY_HOOK  # the hook has overruled any default one that it called
        return agreed and state.status == RUNNING

    return call


def bind_loop(hooks: tuple[Any, ...], decorate: Callable[[Any], Any]) -> SimpleNamespace:
    """The functions of `engine.loop`, with other hooks under the default ones' names."""
    names = dict(vars(_loop))
    for place, hook in enumerate(hooks):
        default = names[HOOKS[place]]
        names[HOOKS[place]] = decorate(_adapter(place, hook) if hook else _without_user(default))
    for name in ("start", "iterate", "run"):
        names[name] = decorate(FunctionType(names[name].function.__code__, names, name))
    return SimpleNamespace(start=names["start"], run=names["run"])


def _without_user(default: Any) -> Callable[[State, Any], bool]:
    return lambda state, user: default(state, 0)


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


def bind(
    strategy: Strategy, workspace: Workspace
) -> tuple[Callable[[], None], Callable[[int], None]]:
    """Functions that start a run, and that make some iterations."""
    hooks = tuple(getattr(strategy, name) for name in HOOKS)
    if stays_compiled(strategy):
        from .jit import bind_compiled

        return bind_compiled(hooks, workspace, strategy.data)
    loop = bind_loop(tuple(hook and _explaining(_python(hook)) for hook in hooks), lambda f: f)
    state, user = workspace.state, (python_machine(workspace), strategy.data)
    return lambda: loop.start(state, user), lambda iterations: loop.run(state, user, iterations)
