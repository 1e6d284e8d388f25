"""Calls and attributes during capture: inline the user's functions, replace the libraries'."""

from __future__ import annotations

import functools
import inspect
import math
from abc import ABCMeta
from collections.abc import Callable
from dataclasses import replace
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, is_scalar, type_of
from mpr2nb._compiler.library import (  # noqa: F401
    algebra,
    complexes,
    composed,
    filters,
    iterators,
    linalg,
    masked,
    rosenbrock,
    sorting,
    statistics,
)
from mpr2nb._compiler.library.composites import run_constant
from mpr2nb._compiler.library.constants import remembering
from mpr2nb._compiler.library.indexing import get_item, set_item
from mpr2nb._compiler.library.numba_rules import numba_operands
from mpr2nb._compiler.library.objects import (
    append,
    class_attribute,
    extend,
    set_attribute,
    to_list,
    user_method,
)
from mpr2nb._compiler.library.operators import operate
from mpr2nb._compiler.library.products import sparse_transpose
from mpr2nb._compiler.library.registry import (
    ATTRIBUTE_RULES,
    CALL_RULES,
    METHODS,
    PROVIDED,
    Method,
    Provided,
    bound_method,
    by_rules,
    call_ours,
    full_name,
    is_library,
    key_of,
    package_of,
    provides,
    without_defaults,
)
from mpr2nb._compiler.library.results import as_numpy_would
from mpr2nb._compiler.library.shapes import flat, transpose
from mpr2nb._compiler.library.tables import is_labelled, labelled, on_tables, unlabelled
from mpr2nb._compiler.library.ufunc_methods import call_ufunc_method
from mpr2nb._compiler.library.ufuncs import scalar_of
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.dtypes import PYTHON, Typed, typed
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Opaque,
    Sparse,
    adopt,
    as_array,
    concrete,
    recipe,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from . import builtins  # noqa: F401  (these imports fill the registry)
from .flow import run_function
from .frame import Closure
from .library_code import call_unprovided, is_pure
from .numba_functions import call_compiled
from .vectorized import numba_vectorized, numpy_vectorized


def python_function(function: Any) -> Any:
    """The plain function behind one that Numba compiles, else the function itself."""
    return (
        getattr(function, "py_func", function)
        if package_of(type(function)) == "numba"
        else function
    )


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if package_of(type(function)) == "numba" and trace().path:
        trace().inputs.calls_numba = True
    if (source := python_function(function)) is not function:
        return call_compiled(function, functools.partial(call, source), args, kwargs)
    if isinstance(function, Method):
        return call_ours(function.run, "a method", args, kwargs)
    if isinstance(function, Closure):
        return run_function(function.function, args, kwargs, function.frame)
    if isinstance(function, functools.partial):
        keywords = function.keywords if trace().owns(function) else adopt(function.keywords)
        fixed = {name: adopt(value) for name, value in keywords.items()}
        given = function.args if trace().owns(function) else _outside_attribute(function, "args")
        return call(function.func, (*adopt(given), *args), fixed | kwargs)
    if (result := by_rules(CALL_RULES, function, args, kwargs)) is not NotImplemented:
        return result
    if provided := PROVIDED.get(key_of(function)):
        return _call_provided(provided, function, args, kwargs)
    if full_name(function).startswith("numpy.ndarray."):
        return _call_array_method(function, args, kwargs)
    if (result := call_ufunc_method(function, args, kwargs)) is not NotImplemented:
        return result
    if isinstance(function, np.vectorize) and not (
        function.signature or function.excluded or kwargs
    ):
        return numpy_vectorized(function.pyfunc, function.otypes, *args)
    if type(function).__name__ == "DUFunc" and not kwargs and len(args) == function.nin:
        return numba_vectorized(function, *args)
    if isinstance(function, MethodType) and not is_library(function):
        return call(function.__func__, (function.__self__, *args), kwargs)
    if isinstance(function, FunctionType) and not is_library(function):
        return run_function(function, args, kwargs)
    if isinstance(function, type):
        return _construct(function, args, kwargs)
    if hasattr(function, "cache_info") and not is_library(function):
        return call(function.__wrapped__, args, kwargs)
    if isinstance(function, np.poly1d) and not kwargs:
        return call(np.polyval, (_outside_attribute(function, "coeffs"), *args), {})
    if method := user_method(function, "__call__"):
        return call(method, (function, *args), kwargs)
    return call_unprovided(function, args, kwargs)


provides(np.vectorize)(
    lambda pyfunc, otypes=None: Method(functools.partial(numpy_vectorized, pyfunc, otypes))
)


def _call_provided(provided: Provided, original: Any, args: tuple[Any, ...], kwargs: Any) -> Any:
    name = getattr(original, "__name__", "")
    is_method, name = name.startswith("ndarray."), name.removeprefix("ndarray.")
    is_numpy = isinstance(original, np.ufunc) or package_of(original) in ("numpy", "scipy")
    kwargs = without_defaults(original, kwargs) if is_numpy and not is_method else kwargs
    if is_numpy and trace().numba:
        args = numba_operands(name, args, is_operator=False)

    def on_arrays(*args: Any, **kwargs: Any) -> Any:
        constant = recipe((args, kwargs)) is not None
        if provided.static and constant:
            return run_constant(original, args, kwargs)
        try:
            result = call_ours(provided.function, full_name(original), args, kwargs)
        except (TypeError, Unsupported):
            if constant and is_pure(original):
                return run_constant(original, args, kwargs)
            raise
        if "out" in kwargs or (isinstance(original, np.ufunc) and len(args) > original.nin):
            return result
        result = as_numpy_would(result, name, args, kwargs) if is_numpy else result
        if not constant or (trace().numba and name == "arange" and result.type is Type.REAL):
            return result
        return (
            remembering(result, name, original, *args, **kwargs)
            if _is_repeatable(original)
            else result
        )

    if is_numpy and any(map(is_labelled, (*args, *kwargs.values()))):
        return on_tables(
            name, original, on_arrays, args, kwargs, "method" if is_method else "function"
        )
    return on_arrays(*args, **kwargs)


def _is_repeatable(original: Any) -> bool:
    """Operators have seen to their constants, and Numba's types cannot be called from Python."""
    return package_of(original) not in ("_operator", "numba") and original not in (
        getattr,
        pow,
        abs,
    )


def _construct(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return for_user(cls, *args, **kwargs)
    if issubclass(cls, BaseException):
        trace().inputs.guards.keeps(math.inf if any(isinstance(a, Array) for a in args) else 0)
        return cls(*(make() if (make := recipe(arg)) else "..." for arg in args))
    initialize = inspect.getattr_static(cls, "__init__")
    is_plain = cls.__new__ is object.__new__ and type(cls) in (type, ABCMeta)
    if is_plain and isinstance(initialize, FunctionType) and not is_library(cls):
        instance = trace().own(object.__new__(cls))
        call(initialize, (instance, *args), kwargs)
        return instance
    return call_unprovided(cls, args, kwargs)


provides(super)(super)
provides(object.__setattr__)(set_attribute)
provides(SimpleNamespace)(lambda **fields: trace().own(SimpleNamespace(**fields)))


@provides(getattr)
def _getattr(owner: Any, name: str, *default: Any) -> Any:
    missing = default and not call(hasattr, (owner, name), {})
    return default[0] if missing else attribute(owner, name)


def attribute(owner: Any, name: str) -> Any:
    is_numpy = isinstance(owner, Typed) and name == "dtype"
    if (
        isinstance(owner, Array | Node)
        or is_numpy
        or (is_scalar(owner) and not hasattr(owner, name))
    ):
        return _array_attribute(owner, name)
    if (result := by_rules(ATTRIBUTE_RULES, owner, name)) is not NotImplemented:
        return result
    if isinstance(owner, Opaque | dict | tuple) and (found := _container_attribute(owner, name)):
        return found[0]
    if isinstance(owner, Opaque):
        raise Unsupported(f"the attribute .{name} of this object")
    if name == "__init__" and getattr(getattr(owner, name), "__objclass__", None) is object:
        return Method(lambda: None)  # super().__init__() of a class with no base
    if isinstance(owner, np.ufunc) or (
        isinstance(owner, ModuleType) and owner.__name__.partition(".")[0] in ("numpy", "math")
    ):
        return adopt(for_user(getattr, owner, name))
    declared = class_attribute(type(owner), name)
    if isinstance(declared, property) and not is_library(declared.fget):
        return call(declared.fget, (owner,), {})
    if trace().owns(owner):
        return adopt(for_user(getattr, owner, name))
    return _outside_attribute(owner, name)


def _outside_attribute(owner: Any, name: str) -> Any:
    return adopt(trace().inputs.guards.read(getattr, owner, name))


def _array_attribute(owner: Any, name: str) -> Any:
    array = as_array(owner)
    if name in ("shape", "size", "ndim"):
        return getattr(array, name)
    if name == "dtype":
        return np.dtype(array.dtype)
    if name in ("values", "to_numpy"):  # of a table, or of an expression in its columns
        values = unlabelled(array)
        as_numpy = Method(lambda dtype=None: call(np.asarray, (values, dtype), {}))
        return values if name == "values" else as_numpy
    if array.labels and name in ("T", "real"):
        labels = array.labels[:: -1 if name == "T" else 1]
        return labelled(_array_attribute(unlabelled(array), name), labels)
    if array.labelled is not None and not hasattr(np.ndarray, name):
        return _outside_attribute(array.labelled, name)
    if name in ("real", "imag"):
        return call(getattr(np, name), (owner,), {})
    if name == "mT":
        return call(np.swapaxes, (owner, -1, -2), {})
    views: dict[str, Callable[[Any], Array]] = {"T": transpose, "flat": flat}
    if name in views:
        return remembering(
            views[name](owner), "getitem", lambda a: np.asarray(getattr(a, name)), owner
        )
    if inspect.isdatadescriptor(getattr(np.ndarray, name, None)):
        raise Unsupported(f"the attribute .{name} of an array")
    return bound_method(owner, name)


def _item(a: Any, *index: Any) -> Any:
    value = scalar_of(get_item(a if len(index) > 1 else flat(a), index) if index else a)
    return typed(value, PYTHON[type_of(value)])


def _to_list(a: Any) -> Any:
    a = as_array(a)
    if a.ndim > 1:
        return call(_rows_to_lists, (a,), {})
    return to_list(replace(a, python_items=True)) if a.ndim else _item(a)


def _rows_to_lists(a: Any) -> Any:
    return [row.tolist() for row in a]


_OTHER_METHODS: dict[str, Callable[..., Any]] = {
    "item": _item,
    "fill": lambda a, value: set_item(a, ..., value),
    "tolist": _to_list,
    "conj": lambda a: a,
    "conjugate": lambda a: a,
    "abs": functools.partial(operate, "abs"),  # these two are pandas's
    "pow": functools.partial(operate, "**"),
}


def _call_array_method(original: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = original.__name__.removeprefix("ndarray.")
    if concrete(kwargs.get("inplace", False)):  # a constant call would change a copy
        raise Unsupported("a pandas call with inplace=True (assign its result instead)")
    method = METHODS.get(name) or _OTHER_METHODS.get(name)
    if method is None or isinstance(args[0], Sparse):
        return run_constant(original, args, kwargs)
    return _call_provided(Provided(method, static=False), original, args, kwargs)


def _container_attribute(owner: Any, name: str) -> tuple[Any] | None:
    if isinstance(owner, Sparse):
        dot = Method(functools.partial(operate, "@", owner))
        known = {"shape": owner.shape, "T": sparse_transpose(owner), "dot": dot}
        if name not in (*known, "transpose", "toarray", "tocsr", "tocsc", "diagonal"):
            return None
        return (known.get(name) or bound_method(owner, name),)
    if isinstance(owner, List | GrowingList) and name in ("append", "extend", "copy"):
        method: Any = {"append": append, "extend": extend, "copy": to_list}[name]
        return (Method(functools.partial(method, owner)),)
    if isinstance(owner, List) and name in ("pop", "insert", "reverse"):
        return (Method(lambda *args: getattr(owner.changing(), name)(*args)),)
    if isinstance(owner, List) and name == "remove":
        return (Method(lambda item: _remove(owner, item)),)
    if isinstance(owner, tuple | List) and name in ("index", "count"):
        return (Method(lambda *args: for_user(getattr(concrete(owner), name), *concrete(args))),)
    if isinstance(owner, tuple) and name in ("_replace", "_asdict"):
        return (Method(getattr(owner, name)),)
    if isinstance(owner, dict) and name in _DICT_METHODS:
        return (Method(functools.partial(_DICT_METHODS[name], owner)),)
    return None


def _remove(owner: List, item: Any) -> None:
    del owner.changing()[for_user(concrete(owner).index, concrete(item))]


def _update(owner: dict[Any, Any], *args: Any, **named: Any) -> None:
    trace().require_changeable(owner, "a dictionary")
    owner.update(call(dict, args, named))


_DICT_METHODS: dict[str, Callable[..., Any]] = {
    "get": lambda owner, key, default=None: adopt(for_user(owner.get, concrete(key), default)),
    "keys": lambda owner: adopt(tuple(owner)),
    "values": lambda owner: adopt(tuple(owner.values())),
    "items": lambda owner: adopt(tuple(owner.items())),
    "copy": lambda owner: call(dict, (owner,), {}),
    "update": _update,
}
