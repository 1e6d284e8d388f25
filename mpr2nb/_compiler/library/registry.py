"""Which library functions and array methods the compiler has its own version of."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "random",
    "time",
    "logging",
    "jax",
    "torch",
    "enum",
)


class Provided(NamedTuple):
    function: Callable[..., Any]
    static: bool  # with constant arguments, call the original instead


# Keyed by the function itself, so it does not matter how the user imported it. SciPy is
# optional, so its functions are keyed by name.
PROVIDED: dict[Any, Provided] = {}
METHODS: dict[str, Callable[..., Any]] = {}


def provides(
    *originals: Any, methods: tuple[str, ...] = (), static: bool = False
) -> Callable[[F], F]:
    def register(function: F) -> F:
        PROVIDED.update(dict.fromkeys(originals, Provided(function, static)))
        METHODS.update(dict.fromkeys(methods, function))
        return function

    return register


def package_of(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def is_library(thing: Any) -> bool:
    """Whether it is code that we replace or refuse, and never inline."""
    return package_of(thing) in _LIBRARIES
