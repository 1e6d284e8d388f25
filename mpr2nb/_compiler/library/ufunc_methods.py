"""np.add.at, np.maximum.reduceat, np.subtract.outer and the like."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type
from mpr2nb._compiler.ir.ranges import INT_LIMIT
from mpr2nb._compiler.tracing.arrays import Array, Index, copied, for_each, prepare_write
from mpr2nb._compiler.tracing.dtypes import converter, result_dtype
from mpr2nb._compiler.tracing.operations import SCALAR, operation
from mpr2nb._compiler.tracing.python_values import as_array, recipe
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .composed import composed, inline, refuse
from .constants import remembering, run_now
from .indexing import add_at, fitted, selection
from .reductions import logsumexp, scan
from .registry import call_ours
from .shapes import outer_with
from .tables import is_labelled, labelled, unlabelled
from .ufuncs import ufunc

_REDUCTIONS = {"add": np.sum, "multiply": np.prod, "maximum": np.max, "minimum": np.min}
_REDUCTIONS |= {"logical_and": np.all, "logical_or": np.any}


def _running(name: str, a: Any, axis: int = 0) -> Any:
    """The largest or least element so far."""
    a = as_array(a)
    start = (math.inf if a.type is Type.REAL else INT_LIMIT - 1) * (1 if name == "minimum" else -1)
    return scan(SCALAR[name], start, a, axis, a.dtype)


def _log_of_sum(a: Any, axis: int = 0) -> Any:
    is_narrow = result_dtype(np.exp, as_array(a).dtype) != "float64"
    if is_narrow and (recipe((a, axis)) or as_array(a).dtype != "float32"):
        return run_now(np.logaddexp.reduce, (a, axis), {})
    return remembering(logsumexp(a, axis), "logsumexp", np.logaddexp.reduce, a, axis)


def _at(function: np.ufunc, a: Any, key: Any, *values: Any) -> None:
    """One element after another, so that repeated indices all count."""
    if not isinstance(a, Array) or a.list_axes or len(values) != function.nin - 1:
        raise Unsupported("a ufunc's at with these arguments")
    if function is np.add:
        return add_at(a, key, *values)
    if function is np.subtract and as_array(*values).type is Type.REAL:
        return add_at(a, key, ufunc("negative", *values))
    view = selection(a, key).view
    locate = prepare_write(view)
    sources = [fitted(copied(as_array(value)), view.shape) for value in values]
    step, dtype = operation(function.__name__, function, (a.dtype, *(s.dtype for s in sources)))
    cast = converter(a.dtype, dtype)

    def change(index: Index) -> None:
        others, place = [source[index] for source in sources], locate(index)
        trace().store(*place, cast(step(trace().load(*place), *others)))

    return for_each(view.shape, change)


def _first(function: np.ufunc, a: Any, axis: int) -> Any:
    """With the axis first, and in the dtype that NumPy reduces in."""
    a = np.asarray(a)
    return np.moveaxis(a.astype(function.reduce(np.ones(2, a.dtype)).dtype), axis, 0)


def _fold(function: np.ufunc, a: Any, start: int, stop: int) -> Any:
    if function is np.add and a.dtype == float:
        return np.sum(a[start:stop], 0)
    result = a[start]
    for k in range(start + 1, stop):
        result = function(result, a[k])
    return result


def _reduce(function: np.ufunc, a: Any, axis: int = 0) -> Any:
    a = _first(function, a, axis)
    if not len(a):
        refuse("a ufunc's reduce of an empty array")
    return np.copy(_fold(function, a, 0, len(a)))[()]


def _accumulate(function: np.ufunc, a: Any, axis: int = 0) -> Any:
    result = _first(function, a, axis)
    for k in range(1, len(result)):
        result[k] = function(result[k - 1], result[k])
    return np.moveaxis(result, 0, axis)


def _reduceat(function: np.ufunc, a: Any, indices: Any, axis: int = 0) -> Any:
    a, starts = _first(function, a, axis), np.asarray(indices)
    if np.any((starts < 0) | (starts >= len(a))):
        raise IndexError("An index of reduceat is out of range.")
    stops = np.maximum(np.append(starts[1:], len(a)), starts + 1)
    result = np.empty((len(starts), *a.shape[1:]), a.dtype)
    for k in range(len(starts)):
        result[k] = _fold(function, a, starts[k], stops[k])
    return np.moveaxis(result, 0, axis)


@composed(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = np.asarray(x) + np.int64(0)
    if np.min(x) < 0:
        raise ValueError("np.bincount got a negative number.")
    if x.ndim != 1 or (weights is not None and np.ndim(weights) != 1):
        refuse("np.bincount of anything but vectors")
    sums = np.zeros(max(np.max(x) + 1, minlength), int if weights is None else float)
    np.add.at(sums, x, 1 if weights is None else weights)
    return sums


def _ours(function: np.ufunc, method: str) -> Callable[..., Any] | None:
    name = function.__name__
    if name not in SCALAR or getattr(np, name, None) is not function:
        return None
    if method == "at":
        return partial(_at, function)
    if method == "outer":
        return partial(outer_with, partial(ufunc, name))
    if method == "reduce" and name in _REDUCTIONS:
        return lambda a, axis=0: trace().call(_REDUCTIONS[name], (a, axis), {})
    if method == "reduce" and name == "logaddexp":
        return _log_of_sum
    if method == "accumulate" and name in ("add", "multiply"):
        running = np.cumsum if name == "add" else np.cumprod
        return lambda a, axis=0: trace().call(running, (a, axis), {})
    if method == "accumulate" and name in ("maximum", "minimum"):
        return partial(_running, name)
    by_loop = {"reduce": _reduce, "accumulate": _accumulate, "reduceat": _reduceat}.get(method)
    return by_loop and partial(_by_loop, by_loop, function, method)


def _by_loop(ours: Any, function: np.ufunc, method: str, /, *args: Any, **named: Any) -> Any:
    if recipe((args, named)):
        return run_now(getattr(function, method), args, named)
    return inline(ours, function, *args, **named)


def call_ufunc_method(method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """A rule for calls."""
    owner = getattr(method, "__self__", None)
    if not isinstance(owner, np.ufunc) or not args or not (ours := _ours(owner, method.__name__)):
        return NotImplemented
    try:
        return _on_arrays(ours, method.__name__, args, kwargs)
    except Unsupported:
        if method.__name__ != "at" and recipe((args, kwargs)):
            return NotImplemented  # so it runs now
        raise


def _on_arrays(ours: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    a, *rest = args
    if is_labelled(a) and (a.ndim > 1 or name in ("at", "reduceat")):
        raise Unsupported(f"a ufunc's {name} of a pandas object")
    result = call_ours(ours, f"a ufunc's {name}", (unlabelled(a), *rest), kwargs)
    return labelled(result, a.labels) if is_labelled(a) and name == "accumulate" else result
