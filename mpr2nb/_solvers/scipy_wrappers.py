"""The user's own function, from inside the wrappers of SciPy, which could not be compiled."""

import inspect
from types import FrameType
from typing import Any, NamedTuple

_GLOBAL_SEARCHES = tuple(
    f"scipy.optimize._{name}" for name in ("basinhopping", "dual_annealing", "shgo")
)


class Call(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    returns_gradient: bool = False
    counter: Any = None  # it has `nfev`, to which its wrapper would have added each call


def _is_scipys(thing: Any, name: str) -> bool:
    return type(thing).__name__ == name and type(thing).__module__.startswith("scipy.")


def unwrapped(function: Any, args: tuple[Any, ...]) -> Call:
    call = Call(function, args)
    while True:
        function, owner = call.function, getattr(call.function, "__self__", None)
        if _is_scipys(function, "MemoizeJac"):
            call = call._replace(function=function.fun, returns_gradient=True)
        elif call.args:  # the other wrappers take x alone
            return call
        elif _is_scipys(function, "_FunctionWrapper"):
            call = call._replace(function=function.f, args=tuple(function.args))
        elif _is_scipys(owner, "ObjectiveFunWrapper"):
            assert owner is not None
            call = call._replace(function=owner.func, args=owner.args, counter=owner)
        elif inspect.isfunction(function) and function.__module__ in _GLOBAL_SEARCHES:
            held = inspect.getclosurevars(function).nonlocals
            inner = getattr(held.get("self"), function.__name__.removeprefix("wrapped_"), None)
            if inner is None or "args" not in held:
                return call
            call = call._replace(function=inner, args=held["args"])
        else:
            return call


def taking(args: tuple[Any, ...], function: Any) -> Any:
    """A derivative that is to be called with the objective's data, however SciPy wrapped it."""
    if not callable(function):
        return function
    call = unwrapped(function, ())
    if len(call.args) == len(args) and all(a is b for a, b in zip(call.args, args, strict=True)):
        return call.function
    return lambda *given: function(*given[: len(given) - len(args)])


def search_memory(frame: FrameType | None) -> dict[str, Any]:
    """What lasts as long as the global search that made this call. Without one, nothing lasts."""
    while frame and frame.f_globals.get("__name__", "").startswith("scipy."):
        if frame.f_globals["__name__"] in _GLOBAL_SEARCHES and "self" in frame.f_locals:
            memory: dict[str, Any] = vars(frame.f_locals["self"]).setdefault("_mpr2nb", {})
            return memory
        frame = frame.f_back
    return {}
