"""Library functions that we do not provide: which can run at once, and which can be inlined."""

from __future__ import annotations

import inspect
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mpr2nb._compiler.library.composed import inline
from mpr2nb._compiler.library.composites import is_known, run_constant
from mpr2nb._compiler.library.registry import full_name
from mpr2nb._compiler.tracing.trace import Raised, Unsupported, trace

from .flow import run_function

# With constant arguments, these run once at compile time.
_PURE_MODULES: tuple[str, ...] = ("numpy", "math", "cmath", "itertools")
_PURE_MODULES += tuple(
    f"scipy.{name}" for name in ("special", "linalg", "spatial", "sparse", "fft", "signal")
)
_PURE_BUILTINS = (str, repr, set, frozenset, issubclass)
_IMPURE_NAMES: tuple[str, ...] = (
    "load",
    "save",
    "genfrom",
    "fromfile",
    "fromregex",
    "memmap",
    "set_",
    "seterr",
)
_IMPURE_NAMES += ("get_workers", "register_")
# Their source is captured like the user's. Whatever keeps state or draws numbers on the way ends
# in a write or a call that is refused there.
_INLINED_MODULES = ("numpy", "scipy")
_MAX_STEPS = 5000  # of one such call, so that a solver or an integrator is soon given up


def _scipy_asarray(
    array: Any,
    dtype: Any = None,
    order: Any = None,
    copy: Any = None,
    *,
    xp: Any = None,
    subok: bool = False,
) -> Any:
    convert: Any = np.array if copy else np.asanyarray if subok else np.asarray
    return convert(array, dtype, order=order)


def _scipy_promote(*args: Any, force_floating: bool = False, xp: Any) -> Any:
    given = [a if np.isscalar(a) else np.asanyarray(a) for a in args if a is not None]
    dtype = np.result_type(*given, 1.0 if force_floating else False)
    arrays = [None if a is None else np.asanyarray(a, dtype) for a in args]
    return arrays[0] if len(args) == 1 else tuple(arrays)


def _scipy_where(
    cond: Any, args: Any, f1: Any, f2: Any = None, *, fill_value: Any = None, xp: Any = None
) -> Any:
    args = args if isinstance(args, tuple) else (args,)
    return np.where(cond, f1(*args), fill_value if f2 is None else f2(*args))


# How SciPy prepares for other kinds of array, which takes `try` and caches. Ours are NumPy's.
_STAND_INS: dict[str, Any] = {
    "scipy.array_namespace": lambda *arrays, **options: np,
    "scipy.is_numpy_namespace": lambda xp: xp is np,
    "scipy._asarray": _scipy_asarray,
    "scipy.apply_where": _scipy_where,
    "scipy.xp_promote": _scipy_promote,
}
for _other in ("torch", "jax", "cupy", "dask"):
    _STAND_INS[f"scipy.is_{_other}_namespace"] = lambda xp: False


def _is_in(modules: tuple[str, ...], function: Any) -> bool:
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__name__", "")
    listed = any(module == known or module.startswith(known + ".") for known in modules)
    return listed and "rand" not in module + name and not name.startswith(_IMPURE_NAMES)


def is_pure(function: Any) -> bool:
    if isinstance(function, np.ufunc) or any(function is known for known in _PURE_BUILTINS):
        return True
    owner = getattr(function, "__self__", None)
    if isinstance(function, BuiltinFunctionType) and isinstance(
        owner, str | int | float | np.ufunc
    ):
        return True
    return _is_in(_PURE_MODULES, function)


def call_unprovided(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if stand_in := _STAND_INS.get(full_name(function)):
        return inline(stand_in, *args, **kwargs)
    if not is_pure(function) or not is_known((args, kwargs)):
        return _inlined(function, args, kwargs)
    owner = getattr(function, "__self__", function)
    if not inspect.isroutine(owner) and not isinstance(owner, ModuleType):
        trace().inputs.guards.watch_state(owner)
    return run_constant(function, args, kwargs)


def _source(function: Any) -> tuple[Any, tuple[Any, ...]]:
    """The Python function that a call runs, and the arguments that are bound to it."""
    if isinstance(function, MethodType):
        return function.__func__, (function.__self__,)
    if isinstance(function, FunctionType | type):
        return function, ()
    if isinstance(function, type(np.sum)):  # it only looks for other kinds of array
        return function.__wrapped__, ()  # type: ignore[attr-defined]
    return inspect.getattr_static(type(function), "__call__", None), (function,)


def _inlined(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Whatever stops it, the refusal names the call that the user made."""
    current, (source, bound) = trace(), _source(function)
    refusal = Unsupported(f"a call to {full_name(function).removeprefix('builtins.')}")
    if not isinstance(source, FunctionType) or not _is_in(_INLINED_MODULES, source):
        raise refusal
    try:
        with current.setting(max_steps=min(current.max_steps, current.steps + _MAX_STEPS)):
            return run_function(source, (*bound, *args), kwargs)
    except (Unsupported, Raised) as cause:
        raise refusal from cause
