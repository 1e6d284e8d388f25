"""The loop's own source, bound to a strategy's hooks."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from .engine import loop as _loop
from .engine.state import BY_HOOK, HOOKS, OUTSIDE, RUNNING, State

# Plain functions that `@njit` hooks may call. They are registered once Numba is imported.
JITABLE: list[FunctionType] = []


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


def bind_loop(hooks: tuple[Any, ...], decorate: Callable[[Any], Any]) -> Any:
    """`engine.loop.proceed`, with other hooks under the default ones' names."""
    names = dict(vars(_loop))
    for place, hook in enumerate(hooks):
        default = names[HOOKS[place]]
        names[HOOKS[place]] = decorate(_adapter(place, hook) if hook else _without_user(default))
    for name in ("start", "iterate", "proceed"):
        names[name] = decorate(FunctionType(names[name].function.__code__, names, name))
    return names["proceed"]


def _without_user(default: Any) -> Callable[[State, Any], bool]:
    return lambda state, user: default(state, 0)
