"""Masked arrays: values and a mask. What NumPy leaves under the mask is not followed."""

from __future__ import annotations

import math
import sys
from functools import partial, reduce
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import is_scalar
from mpr2nb._compiler.tracing.arrays import link
from mpr2nb._compiler.tracing.data import is_number
from mpr2nb._compiler.tracing.python_values import concrete, recipe
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .composed import inline, refuse
from .composites import Composite, composites_in, is_known, kinds_in, lifted, read_only, run_whole
from .registry import ATTRIBUTE_RULES, CALL_RULES, bound_method, call_ours, full_name, provides
from .tables import is_labelled, unlabelled
from .ufuncs import OPERATORS


class Masked(Composite):
    @staticmethod
    def stands_for(value: Any) -> bool:
        is_masked = type(value) is getattr(sys.modules.get("numpy.ma"), "MaskedArray", None)
        return is_masked and is_number(value.dtype)

    @staticmethod
    def split(value: Any) -> tuple[Any, ...]:
        """A one under the mask keeps NaN out of the derivatives."""
        return np.array(value.filled(1)), np.array(np.ma.getmaskarray(value))

    @staticmethod
    def joined(*parts: Any) -> Any:
        return np.ma.MaskedArray(*parts)

    def python_class(self) -> type:
        return np.ma.MaskedArray


Composite.kinds.append(Masked)


def is_masked_constant(value: Any) -> bool:
    return value is getattr(sys.modules.get("numpy.ma"), "masked", NotImplemented)


def _parts(a: Any) -> tuple[Any, Any]:
    a = lifted(a)
    if isinstance(a, Masked):
        return a.parts  # type: ignore[return-value]
    if kinds_in(a) or is_labelled(a) or is_masked_constant(a):
        raise Unsupported("this operand beside a masked array")
    return a, False


def _masked(values: Any, mask: Any, is_new: bool = False) -> Any:
    """A single masked number is NaN, as `float` makes it. Only a new array takes writes."""
    if is_scalar(values) or not values.ndim:
        if recipe(mask) and not concrete(mask):
            return values
        return trace().call(np.where, (mask, math.nan, values), {})
    mask = trace().call(np.broadcast_to, (mask, values.shape), {})
    copies = tuple(trace().call(np.copy, (part,), {}) for part in (values, mask))
    if is_new:
        return Masked(copies)
    copies = tuple(map(read_only, copies))
    for copy, source in zip(copies, (values, mask), strict=True):
        link(copy.memory, source.memory, trace().condition)  # NumPy may have made a view
    return Masked(copies)


# The functions from here to the table are captured like a user's.
provides(_parts)(_parts)
provides(_masked)(_masked)

_DIVISIONS = ("divide", "floor_divide", "remainder", "fmod")
_OUTSIDE: dict[str, Any] = dict.fromkeys(("log", "log2", "log10"), lambda a: a <= 0)
_OUTSIDE |= dict.fromkeys(("arcsin", "arccos"), lambda a: abs(a) > 1)
_OUTSIDE |= dict.fromkeys(_DIVISIONS, lambda a, b: abs(a) * sys.float_info.min >= abs(b))
_OUTSIDE |= {"sqrt": lambda a: a < 0, "arccosh": lambda a: a < 1}
_OUTSIDE |= {"arctanh": lambda a: abs(a) > 1 - 1e-15}


def _elementwise(function: np.ufunc, outside: Any, checks: bool, *args: Any) -> Any:
    """With `checks`, a result that is not finite is masked too."""
    pairs = [_parts(arg) for arg in args]
    values = [np.asarray(pair[0]) for pair in pairs]
    if function.nin != len(args) or function.nout != 1:
        refuse("a ufunc with these arguments beside a masked array")
    mask = reduce(np.logical_or, [pair[1] for pair in pairs])
    mask = mask | outside(*values) if outside else mask
    result = function(*values)
    return _masked(result, mask | ~np.isfinite(result) if checks else mask, is_new=True)


def _in_place(compute: Any, a: Any, b: Any) -> Any:
    (values, mask), (new_values, new_mask) = _parts(a), _parts(compute(a, b))
    if not np.ndim(mask) or values.dtype != new_values.dtype:
        refuse("this in-place operation beside a masked array")
    mask[...], values[...] = new_mask.copy(), new_values.copy()
    return a


def _filled(a: Any, fill_value: Any) -> Any:
    values, mask = _parts(a)
    return np.where(mask, np.asarray(fill_value).astype(np.asarray(values).dtype), values)


def _mask_of(a: Any) -> Any:
    values, mask = _parts(a)
    return np.broadcast_to(mask, np.shape(values)).copy()


def _count(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(~_mask_of(a), axis, keepdims=keepdims)


def _reduced(function: Any, fill: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if np.isinf(fill) and _filled(a, 0).dtype.kind != "f":
        refuse("an extreme of masked integers")
    result = function(_filled(a, fill), axis, keepdims=keepdims)
    return _masked(result, np.all(_mask_of(a), axis, keepdims=keepdims))


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    count = _count(a, axis, keepdims=keepdims)
    result = np.sum(_filled(a, 0), axis, keepdims=keepdims) / np.maximum(count, 1)
    return _masked(result, (count == 0) | ~np.isfinite(result) if np.ndim(result) else count == 0)


def _var(a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: bool = False) -> Any:
    gaps, count = a - _mean(a, axis, keepdims=True), _count(a, axis, keepdims=keepdims) - ddof
    result = np.sum(_filled(gaps, 0) ** 2, axis, keepdims=keepdims) / np.maximum(count, 1)
    is_void = (count <= 0) | np.all(_mask_of(gaps), axis, keepdims=keepdims)
    return _masked(result, is_void | ~np.isfinite(result))


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    if np.shape(weights) != np.shape(a):
        refuse("weights of another shape than a masked array's")
    terms = a * _masked_array(weights)
    return terms.sum(axis) / _masked(_parts(weights)[0] * 1.0, _mask_of(terms)).sum(axis)


def _dot(a: Any, b: Any) -> Any:
    present = np.dot(1.0 - _mask_of(a), 1.0 - _mask_of(b))
    return _masked(np.dot(_filled(a, 0), _filled(b, 0)), present == 0)


def _masked_array(data: Any, mask: Any = False, *, copy: Any = 0, fill_value: Any = None) -> Any:
    values, old = _parts(data)
    if not np.ndim(values) or (np.ndim(mask) and np.shape(mask) != np.shape(values)):
        refuse("a masked array of these shapes")
    return _masked(np.asarray(values), np.logical_or(old, _parts(mask)[0]))


def _masked_where(condition: Any, a: Any) -> Any:
    return _masked_array(a, _filled(condition, True))


def _masked_if(compare: Any, x: Any, value: Any) -> Any:
    return _masked_where(compare(x, value), x)


def _where(condition: Any, x: Any, y: Any) -> Any:
    chosen, (yes, yes_mask), (no, no_mask) = _filled(condition, False), _parts(x), _parts(y)
    mask = np.where(chosen, yes_mask, no_mask) | _mask_of(condition)
    return _masked(np.where(chosen, yes, no), mask)


def _moved(function: Any, a: Any, *args: Any, **named: Any) -> Any:
    values, mask = _parts(a)
    return _masked(function(values, *args, **named), function(mask, *args, **named))


def _item(a: Any, key: Any) -> Any:
    values, mask = _parts(a)
    return _masked(values[key], mask[key])


_TABLE: dict[str, Any] = {
    "sum": partial(_reduced, np.sum, 0),
    "prod": partial(_reduced, np.prod, 1),
    "max": partial(_reduced, np.max, -math.inf),
    "min": partial(_reduced, np.min, math.inf),
    "any": partial(_reduced, np.any, False),
    "all": partial(_reduced, np.all, True),
    "mean": _mean,
    "var": _var,
    "std": lambda *args, **named: np.sqrt(_var(*args, **named)),
    "cumsum": lambda a, axis=None: _masked(
        np.cumsum(_filled(a, 0), axis), _mask_of(a).ravel() if axis is None else _mask_of(a)
    ),
    "diff": lambda a: a[..., 1:] - a[..., :-1],
    "shape": lambda a: np.shape(_parts(a)[0]),
    "ndim": lambda a: np.ndim(_parts(a)[0]),
    "size": lambda a: np.size(_parts(a)[0]),
} | {name: partial(_moved, getattr(np, name)) for name in ("ravel", "transpose", "swapaxes")}
_TABLE |= {"amax": _TABLE["max"], "amin": _TABLE["min"]}
_TABLE["reshape"] = lambda a, *shape: _moved(lambda part: part.reshape(*shape), a)
# NumPy's functions of these names, if there are any, would ignore the mask.
_OF_MA: dict[str, Any] = {
    "count": _count,
    "filled": _filled,
    "compressed": lambda a: _parts(a)[0][~_mask_of(a)],
    "copy": _masked_array,
    "flatten": _TABLE["ravel"],
    "dot": _dot,
    "average": _average,
    "where": _where,
    "getmaskarray": _mask_of,
    "masked_where": _masked_where,
    "masked_invalid": lambda a: _masked_array(a, ~np.isfinite(_parts(a)[0])),
}
_OF_MA |= dict.fromkeys(("array", "MaskedArray", "asarray"), _masked_array)
for _name in ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"):
    _OF_MA[f"masked_{_name}"] = partial(_masked_if, getattr(np, _name))
_OPERATORS = {f"operator.{python.__name__}": name for python, name in OPERATORS.values()}
_OPERATORS |= {"builtins.abs": "absolute", "builtins.pow": "power"}

_IN_PLACE = {"iadd": np.add, "isub": np.subtract, "imul": np.multiply, "itruediv": np.divide}
_IN_PLACE |= {"ipow": np.power}


def _our_version(function: Any, name: str) -> Any:
    module, _, last = name.rpartition(".")
    is_own = module in ("numpy.ma", "numpy.ndarray") or name in _OPERATORS
    ufunc = getattr(np, _OPERATORS.get(name, last), None)
    if isinstance(ufunc, np.ufunc) and ufunc is not np.matmul and (is_own or ufunc is function):
        outside = _OUTSIDE.get(ufunc.__name__)
        checks = (
            is_own and name != "operator.mod" and (bool(outside) or ufunc in (np.power, np.tan))
        )
        return partial(_elementwise, ufunc, outside, checks)
    if module == "operator" and (ufunc := _IN_PLACE.get(last)):
        outside = _OUTSIDE.get(ufunc.__name__)
        return partial(_in_place, partial(_elementwise, ufunc, outside, ufunc is np.power))
    if name == "operator.getitem":
        return _item
    if is_own:
        return _TABLE.get(last) or _OF_MA.get(last)
    return _TABLE.get(last) if module == "numpy" else None


def _call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if "numpy.ma" not in sys.modules:
        return NotImplemented
    name = full_name(function)
    is_numeric = name.startswith(("numpy.", "scipy.", "operator.")) or name in _OPERATORS
    if not (name.startswith("numpy.ma.") or (is_numeric and Masked in kinds_in((args, kwargs)))):
        return NotImplemented
    ours = _our_version(function, name)
    is_outside = not any(isinstance(value, Masked) for value in composites_in((args, kwargs)))
    bare = tuple(map(unlabelled, args)) if name.startswith("numpy.ma.") else args
    try:
        if ours is None:
            raise Unsupported(f"{name.removeprefix('numpy.ndarray.')} of a masked array")
        return call_ours(partial(inline, ours), name, bare, kwargs)
    except Unsupported:
        if is_outside and is_known((args, kwargs)):  # which fails if it writes
            return run_whole(function, args, kwargs)
        raise


def _attribute(owner: Any, name: str) -> Any:
    if not (isinstance(owner, Masked) or Masked.stands_for(owner)):
        return NotImplemented
    if name == "mask" and isinstance(owner, Masked):
        trace().inputs.doubt("a mask that NumPy may have shrunk to one truth value")
        return owner.parts[1]
    if name == "T":
        return trace().call(np.transpose, (owner,), {})
    if name in ("shape", "ndim", "size", "dtype"):
        return trace().attribute(lifted(owner).parts[0], name)
    if callable(getattr(np.ma.MaskedArray, name, None)):
        return bound_method(owner, name)
    return NotImplemented


CALL_RULES.append(_call)
ATTRIBUTE_RULES.append(_attribute)
