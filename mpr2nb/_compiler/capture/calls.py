"""Calls and attributes during capture: inline the user's functions, replace the libraries'."""

from __future__ import annotations

import functools
import inspect
import itertools
import sys
from abc import ABCMeta
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, is_scalar
from mpr2nb._compiler.library import composed, iterators, linalg, sorting  # noqa: F401
from mpr2nb._compiler.library.indexing import get_item, set_item
from mpr2nb._compiler.library.objects import append, extend, remembering, set_attribute, to_list
from mpr2nb._compiler.library.operators import operate
from mpr2nb._compiler.library.products import matmul, sparse_transpose
from mpr2nb._compiler.library.registry import (
    METHODS,
    PROVIDED,
    Provided,
    is_library,
    package_of,
    provides,
)
from mpr2nb._compiler.library.shapes import broadcast_arrays, flat, transpose
from mpr2nb._compiler.library.special import distribution_method
from mpr2nb._compiler.library.ufuncs import scalar_of, ufunc_method
from mpr2nb._compiler.tracing.arrays import Array, Index, allocate, for_each, prepare_write
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Opaque,
    Sparse,
    adopt,
    adopt_result,
    as_array,
    concrete,
    recipe,
    unwrapped,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from . import builtins  # noqa: F401  (these imports fill the registry)
from .flow import run_function
from .frame import Closure

_NAMED_MODULES = (
    "scipy.special",
    "scipy.linalg",
    "scipy.integrate",
    "scipy.spatial.distance",
    "numba",
)
# With constant arguments, these run once at compile time.
_PURE_MODULES: tuple[str, ...] = ("numpy", "math", "itertools")
_PURE_MODULES += tuple(f"scipy.{name}" for name in ("special", "linalg", "spatial", "sparse"))
_PURE_BUILTINS = (str, repr, set, frozenset)
_IMPURE_NAMES = ("load", "save", "genfrom", "fromfile", "fromregex", "memmap", "set_", "seterr")
_MAX_ITEMS = 10**7


@dataclass(eq=False)
class _Method(Opaque):
    """One of our own functions, bound to a captured value."""

    run: Callable[..., Any]


def python_function(function: Any) -> Any:
    """The plain function behind one that Numba compiles, else the function itself."""
    return (
        getattr(function, "py_func", function)
        if package_of(type(function)) == "numba"
        else function
    )


def _name(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    parts = (getattr(function, "__module__", None) or "").split(".")
    public = itertools.takewhile(
        lambda part: part not in ("", "builtins") and part[0] != "_", parts
    )
    return ".".join([*public, name])


def _provided(function: Any) -> Provided | None:
    try:
        if function in PROVIDED:
            return PROVIDED[function]
    except TypeError:  # not hashable
        return None
    name = str(getattr(function, "__name__", None) or getattr(function, "name", ""))
    for module in _NAMED_MODULES:
        if f"{module}.{name}" in PROVIDED and getattr(sys.modules.get(module), name, 0) is function:
            return PROVIDED[f"{module}.{name}"]
    return None


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if package_of(type(function)) == "numba" and trace().path:
        trace().inputs.calls_numba = True
    function = python_function(function)
    if isinstance(function, _Method):
        return _call_ours(function.run, "a method", args, kwargs)
    if isinstance(function, Closure):
        return run_function(function.function, args, kwargs, function.frame)
    if isinstance(function, functools.partial):
        fixed = {name: adopt(value) for name, value in function.keywords.items()}
        return call(function.func, (*map(adopt, function.args), *args), fixed | kwargs)
    if provided := _provided(function):
        return _call_provided(provided, function, args, kwargs)
    if scalar_function := _vectorized(function):
        return _each_element(scalar_function, *args)
    if ours := distribution_method(function):
        return call(ours, args, kwargs)
    if isinstance(function, MethodType) and not is_library(function):
        return call(function.__func__, (function.__self__, *args), kwargs)
    if isinstance(function, FunctionType) and not is_library(function):
        return run_function(function, args, kwargs)
    if isinstance(function, type):
        return _construct(function, args, kwargs)
    if hasattr(function, "cache_info") and not is_library(function):
        return call(function.__wrapped__, args, kwargs)
    method = inspect.getattr_static(type(function), "__call__", None)
    if isinstance(method, FunctionType) and not is_library(method):
        return call(method, (function, *args), kwargs)
    return _call_now(function, args, kwargs)


def _vectorized(function: Any) -> Any:
    """The scalar function inside np.vectorize or numba.vectorize."""
    if isinstance(function, np.vectorize):
        return None if function.signature or function.excluded else function.pyfunc
    return function._dispatcher if type(function).__name__ == "DUFunc" else None


def _each_element(function: Any, *args: Any) -> Any:
    arrays = broadcast_arrays(*args)
    result = allocate(arrays[0].shape, Type.REAL, zero=False)
    locate = prepare_write(result)

    def compute(index: Index) -> None:
        value = call(function, tuple(array[index] for array in arrays), {})
        trace().store(*locate(index), scalar_of(value), first=True)

    for_each(result.shape, compute)
    return unwrapped(result)


provides(np.vectorize)(
    lambda pyfunc, otypes=None: _Method(functools.partial(_each_element, pyfunc))
)


def _call_ours(function: Any, name: str, args: tuple[Any, ...], kwargs: Any) -> Any:
    """Our version may take fewer arguments than the original. Any other TypeError is a bug."""
    try:
        return function(*args, **kwargs)
    except TypeError:
        try:
            inspect.signature(function).bind(*args, **kwargs)
        except (TypeError, ValueError):
            raise Unsupported(f"{name} with these arguments") from None
        raise


def _call_provided(provided: Provided, original: Any, args: tuple[Any, ...], kwargs: Any) -> Any:
    constant = recipe((args, kwargs)) is not None
    if provided.static and constant:
        return _run_now(original, args, kwargs)
    try:
        result = _call_ours(provided.function, _name(original), args, kwargs)
    except (TypeError, Unsupported):
        if constant and _is_pure(original):
            return _run_now(original, args, kwargs)
        raise
    writes = "out" in kwargs or (isinstance(original, np.ufunc) and len(args) > original.nin)
    return result if writes else remembering(result, original, *args, **kwargs)


def _construct(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return for_user(cls, *args, **kwargs)
    if issubclass(cls, BaseException):
        return cls(*(make() if (make := recipe(arg)) else "..." for arg in args))
    initialize = inspect.getattr_static(cls, "__init__")
    is_plain = cls.__new__ is object.__new__ and type(cls) in (type, ABCMeta)
    if is_plain and isinstance(initialize, FunctionType) and not is_library(cls):
        instance = trace().own(object.__new__(cls))
        call(initialize, (instance, *args), kwargs)
        return instance
    return _call_now(cls, args, kwargs)


provides(super)(super)
provides(object.__setattr__)(set_attribute)
provides(SimpleNamespace)(lambda **fields: trace().own(SimpleNamespace(**fields)))


@provides(getattr)
def _getattr(owner: Any, name: str, *default: Any) -> Any:
    missing = default and not call(hasattr, (owner, name), {})
    return default[0] if missing else attribute(owner, name)


def _is_pure(function: Any) -> bool:
    if isinstance(function, np.ufunc) or any(function is known for known in _PURE_BUILTINS):
        return True
    owner = getattr(function, "__self__", None)
    if isinstance(function, BuiltinFunctionType) and isinstance(
        owner, str | int | float | np.ufunc
    ):
        return True
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__name__", "")
    listed = any(module == pure or module.startswith(pure + ".") for pure in _PURE_MODULES)
    return listed and "rand" not in module + name and not name.startswith(_IMPURE_NAMES)


def _call_now(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not _is_pure(function) or recipe((args, kwargs)) is None:
        raise Unsupported(f"a call to {_name(function)}")
    return _run_now(function, args, kwargs)


def _run_now(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    make = recipe((args, kwargs))
    if make is None:
        raise Unsupported(f"{_name(function)} of values that change at run time")
    args, kwargs = make()
    with np.errstate(all="ignore"):
        result = for_user(
            function, *map(_read_only, args), **{k: _read_only(v) for k, v in kwargs.items()}
        )
    if isinstance(result, Iterator):
        result = tuple(itertools.islice(result, _MAX_ITEMS + 1))
        if len(result) > _MAX_ITEMS:
            raise Unsupported(f"{_name(function)} with more than {_MAX_ITEMS} items")
    return adopt_result(result)


def _read_only(value: Any) -> Any:
    """So that a function which works in place fails, rather than changing the user's data."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def attribute(owner: Any, name: str) -> Any:
    if isinstance(owner, Array | Node) or (is_scalar(owner) and not hasattr(owner, name)):
        return _array_attribute(owner, name)
    if isinstance(owner, Opaque | dict | tuple) and (found := _container_attribute(owner, name)):
        return found[0]
    if isinstance(owner, Opaque):
        raise Unsupported(f"the attribute .{name} of this object")
    if name == "__init__" and getattr(getattr(owner, name), "__objclass__", None) is object:
        return _Method(lambda: None)  # super().__init__() of a class with no base
    if isinstance(owner, np.ufunc) and (method := ufunc_method(owner, name)):
        return _Method(method)
    if isinstance(owner, ModuleType) and owner.__name__.partition(".")[0] in ("numpy", "math"):
        return adopt(for_user(getattr, owner, name))
    declared = inspect.getattr_static(type(owner), name, None)
    if isinstance(declared, property) and not is_library(declared.fget):
        return call(declared.fget, (owner,), {})
    if trace().owns(owner):
        return adopt(for_user(getattr, owner, name))
    return _outside_attribute(owner, name)


def _outside_attribute(owner: Any, name: str) -> Any:
    return adopt(trace().inputs.guards.lookup((id(owner), name), lambda: getattr(owner, name)))


def _array_attribute(owner: Any, name: str) -> Any:
    array = as_array(owner)
    if name in ("shape", "size", "ndim"):
        return getattr(array, name)
    if name == "dtype":
        return np.dtype((bool, np.int64, np.float64)[array.type])
    if name in ("values", "to_numpy"):  # of a table, or of an expression in its columns
        plain = remembering(array.view(array.shape, lambda index: index), np.asarray, array)
        return plain if name == "values" else _Method(lambda dtype=None: plain)
    if array.labelled is not None and not hasattr(np.ndarray, name):
        return _outside_attribute(array.labelled, name)
    views: dict[str, Callable[[Any], Array]] = {"T": transpose, "flat": flat, "real": lambda a: a}
    if name in views:
        return remembering(views[name](owner), lambda a: np.asarray(getattr(a, name)), owner)
    return _Method(functools.partial(_array_method, name, owner))


_OTHER_METHODS: dict[str, Callable[..., Any]] = {
    "item": lambda a, *index: get_item(a, index) if index else scalar_of(a),
    "fill": lambda a, value: set_item(a, ..., value),
    "tolist": to_list,
    "conj": lambda a: a,
    "abs": functools.partial(operate, "abs"),  # these two are pandas's
    "pow": functools.partial(operate, "**"),
}


def _array_method(name: str, *args: Any, **kwargs: Any) -> Any:
    def original(owner: Any, *rest: Any, **options: Any) -> Any:
        return getattr(owner, name)(*rest, **options)

    original.__name__, original.__module__ = f"ndarray.{name}", "numpy"
    method = METHODS.get(name) or _OTHER_METHODS.get(name)
    if method is None or isinstance(args[0], Sparse):
        return _run_now(original, args, kwargs)
    return _call_provided(Provided(method, static=False), original, args, kwargs)


def _container_attribute(owner: Any, name: str) -> tuple[Any] | None:
    if isinstance(owner, Sparse):
        dot = _Method(functools.partial(matmul, owner))
        known = {"shape": owner.shape, "T": sparse_transpose(owner), "dot": dot}
        if name not in (*known, "transpose", "toarray", "tocsr", "tocsc", "diagonal"):
            return None
        return (known.get(name) or _Method(functools.partial(_array_method, name, owner)),)
    if isinstance(owner, List | GrowingList) and name in ("append", "extend", "copy"):
        method: Any = {"append": append, "extend": extend, "copy": to_list}[name]
        return (_Method(functools.partial(method, owner)),)
    if isinstance(owner, List) and name in ("pop", "insert", "reverse"):
        return (_Method(lambda *args: getattr(owner.changing(), name)(*args)),)
    if isinstance(owner, tuple | List) and name in ("index", "count"):
        return (_Method(lambda *args: getattr(concrete(owner), name)(*concrete(args))),)
    if isinstance(owner, tuple) and name in ("_replace", "_asdict"):
        return (_Method(getattr(owner, name)),)
    if isinstance(owner, dict) and name in _DICT_METHODS:
        return (_Method(functools.partial(_DICT_METHODS[name], owner)),)
    return None


def _update(owner: dict[Any, Any], *args: Any, **named: Any) -> None:
    trace().require_changeable(owner, "a dictionary")
    owner.update(call(dict, args, named))


_DICT_METHODS: dict[str, Callable[..., Any]] = {
    "get": lambda owner, key, default=None: adopt(owner.get(concrete(key), default)),
    "keys": lambda owner: adopt(tuple(owner)),
    "values": lambda owner: adopt(tuple(owner.values())),
    "items": lambda owner: adopt(tuple(owner.items())),
    "copy": lambda owner: call(dict, (owner,), {}),
    "update": _update,
}
