"""Which library functions and array methods the compiler has its own version of."""

import functools
import inspect
import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpr2nb._compiler.tracing.python_values import Opaque
from mpr2nb._compiler.tracing.trace import Unsupported, trace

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
_PUBLIC = {"_operator": "operator", "numpy.lib._scimath_impl": "numpy.lib.scimath"}
_PUBLIC |= dict.fromkeys(("numpy.ma.core", "numpy.ma.extras"), "numpy.ma")


class Provided(NamedTuple):
    function: Callable[..., Any]
    static: bool  # with constant arguments, call the original instead


@dataclass(eq=False)
class Method(Opaque):
    """One of our own functions, bound to a captured value."""

    run: Callable[..., Any]


# Keyed by the function itself, so it does not matter how the user imported it. SciPy is
# optional, so its functions are keyed by name.
PROVIDED: dict[Any, Provided] = {}
METHODS: dict[str, Callable[..., Any]] = {}
_AWAITED: dict[str, list[str]] = {}  # the names in each module that the user has yet to import
_NAMES: dict[int, tuple[Any, str]] = {}  # the functions that those names turned out to be, by id

# For what no table can hold. Each rule gives the result, or NotImplemented to pass.
# rule(function, args, kwargs) sees every call, before it is replaced, inlined or refused.
CALL_RULES: list[Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]] = []
# rule(owner, name) sees the attributes of everything but plain arrays and numbers.
ATTRIBUTE_RULES: list[Callable[[Any, str], Any]] = []


def provides(
    *originals: Any, methods: tuple[str, ...] = (), static: bool = False
) -> Callable[[F], F]:
    def register(function: F) -> F:
        PROVIDED.update(dict.fromkeys(originals, Provided(function, static)))
        METHODS.update(dict.fromkeys(methods, function))
        for original in originals:
            if isinstance(original, str):
                module, _, name = original.rpartition(".")
                _AWAITED.setdefault(module, []).append(name)
        return function

    return register


def key_of(function: Any) -> Any:
    """What a function is listed under in PROVIDED, or None."""
    try:
        if not isinstance(function, str) and function in PROVIDED:
            return function
    except TypeError:  # not hashable
        return None
    for module in _AWAITED.keys() & sys.modules.keys():
        for name in _AWAITED.pop(module):
            if (found := vars(sys.modules[module]).get(name)) is not None:
                _NAMES[id(found)] = found, f"{module}.{name}"
    return _NAMES.get(id(function), (None, None))[1]


def by_rules(rules: list[Callable[..., Any]], *args: Any) -> Any:
    """The result of the first rule that applies, or NotImplemented."""
    for rule in rules:
        if (result := rule(*args)) is not NotImplemented:
            return result
    return NotImplemented


def package_of(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


def is_library(thing: Any) -> bool:
    """Whether it is code that we replace or refuse, and never inline."""
    return package_of(thing) in _LIBRARIES


def full_name(function: Any) -> str:
    """With the public part of its module."""
    name = str(getattr(function, "__name__", type(function).__name__))
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc):
        return f"{full_name(owner)}.{name}"
    if isinstance(function, np.ufunc):
        return f"numpy.{name}" if getattr(np, name, None) is function else f"scipy.special.{name}"
    module = str(getattr(function, "__module__", None) or "")
    parts = _PUBLIC.get(module, module).split(".")
    return ".".join([*itertools.takewhile(lambda part: part[:1] not in "_", parts), name])


@functools.cache
def array_method(name: str) -> Callable[..., Any]:
    """A method of arrays as a function, so that rules see its calls too."""

    def method(owner: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(owner, name)(*args, **kwargs)

    method.__name__, method.__module__ = f"ndarray.{name}", "numpy"
    return method


def bound_method(owner: Any, name: str) -> Method:
    return Method(lambda *args, **named: trace().call(array_method(name), (owner, *args), named))


def call_ours(function: Any, name: str, args: tuple[Any, ...], kwargs: Any) -> Any:
    """Our version may take fewer arguments than the original. Any other TypeError is a bug."""
    try:
        return function(*args, **kwargs)
    except TypeError:
        try:
            inspect.signature(function).bind(*args, **kwargs)
        except (TypeError, ValueError):
            raise Unsupported(f"{name} with these arguments") from None
        raise


@functools.cache
def _defaults(function: Any) -> dict[str, Any]:
    try:
        return {name: p.default for name, p in inspect.signature(function).parameters.items()}
    except (TypeError, ValueError):
        return {}


def without_defaults(function: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Libraries pass their options on in full, where our versions may not know each."""
    defaults = _defaults(function) if kwargs else {}
    return {
        name: value
        for name, value in kwargs.items()
        if name not in defaults or not _is_same(value, defaults[name])
    }


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, int | str) and a == b)
