"""Elementwise functions of NumPy, SciPy and `math`, and Python's operators."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, is_scalar, real, type_of
from mpr2nb._compiler.ir.functions import FUNCTIONS, apply, power
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.tracing.arrays import (
    COSTLY,
    Array,
    Index,
    copied,
    elementwise,
    for_each,
    prepare_write,
)
from mpr2nb._compiler.tracing.flat_roots import square_root
from mpr2nb._compiler.tracing.number_operators import (
    OPERATIONS,
    convert,
    maximum,
    minimum,
    truncate,
    truth,
)
from mpr2nb._compiler.tracing.python_values import as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .indexing import add_at, fitted, nonzero, set_item
from .products import matmul
from .reductions import array_max, array_min, array_sum, logsumexp, prod, scan
from .registry import PROVIDED, provides
from .shapes import asarray, outer_with, ravel

_CHEAP = ("floor", "ceil", "trunc", "rint")
_COSTS = {"divide": 4, "sqrt": 6, "power": 3} | dict.fromkeys(_CHEAP, 1)
SCALAR: dict[str, Callable[..., Value]] = {name: partial(apply, name) for name in FUNCTIONS}
SCALAR |= OPERATIONS | {"sqrt": square_root}


def ufunc(name: str, *args: Any) -> Any:
    cost = _COSTS.get(name, 1 if name in OPERATIONS else COSTLY)
    if name == "power" and not (isinstance(args[1], int | float) and args[1] % 1 == 0):
        cost = COSTLY
    return elementwise(SCALAR[name], *map(operand, args), cost=cost)


def _called(
    name: str, *args: Any, out: Array | None = None, where: Any = True, dtype: Any = None
) -> Any:
    """A ufunc with the arguments that they all take."""
    inputs = getattr(getattr(np, name, None), "nin", len(args))
    args, out = args[:inputs], args[inputs] if len(args) > inputs else out
    result = ufunc(name, *(args if dtype is None else [asarray(a, dtype) for a in args]))
    if where is not True:
        result = _where(where, result, out)
    if out is None:
        return result
    set_item(out, ..., result)
    return out


def scalar_of(value: Any) -> Value:
    """A number, or the only element of an array."""
    if is_scalar(value):
        return value
    array = ravel(value)
    if array.size != 1:
        raise Unsupported("an array where a single number is needed")
    return array[(0,)]


def _of_scalars(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *args: function(*map(scalar_of, args))


for _name in SCALAR:
    _original = getattr(np, _name, None)
    provides(_original if isinstance(_original, np.ufunc) else f"scipy.special.{_name}")(
        partial(_called, _name)
    )
for _row in FUNCTIONS.values():
    if getattr(_row.fold, "__module__", None) == "math" and _row.name != "norm":
        provides(_row.fold)(_of_scalars(SCALAR[_row.name]))
for _name in ("fabs", "copysign", "isnan", "isinf", "isfinite"):
    provides(getattr(math, _name))(_of_scalars(SCALAR[_name]))

provides(np.radians)(partial(ufunc, "deg2rad"))
provides(np.degrees)(partial(ufunc, "rad2deg"))
provides(math.radians)(_of_scalars(SCALAR["deg2rad"]))
provides(math.degrees)(_of_scalars(SCALAR["rad2deg"]))
provides(math.pow)(_of_scalars(power))
provides(math.floor, static=True)(_of_scalars(lambda a: rounded_int("floor", a)))
provides(math.ceil, static=True)(_of_scalars(lambda a: rounded_int("ceil", a)))
provides(math.trunc, static=True)(_of_scalars(truncate))


def rounded_int(how: str, value: Value) -> Value:
    return truncate(apply(how, value) if type_of(value) is Type.REAL else value)


@provides(math.log)
def _log(value: Any, base: Any = None) -> Value:
    result = apply("log", scalar_of(value))
    return result if base is None else result / apply("log", scalar_of(base))


@provides(math.hypot)
def _hypot(*coordinates: Any) -> Value:
    if len(coordinates) == 2:
        return apply("hypot", *map(scalar_of, coordinates))
    return apply("norm", sum((power(scalar_of(c), 2) for c in coordinates), real(0)))


@provides(np.round, np.around, methods=("round",), static=True)
def _round(a: Any, decimals: int = 0) -> Any:
    if as_array(a).type is not Type.REAL and concrete(decimals) >= 0:
        return unwrapped(copied(as_array(a)))
    scale = real(10) ** concrete(decimals)
    return elementwise(lambda value: apply("rint", value * scale) / scale, operand(a))


@provides(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return nonzero(as_array(condition))
    arrays = map(operand, (condition, *choices))
    return elementwise(lambda c, yes, no: select(truth(c), yes, no), *arrays)


provides(np.nonzero, methods=("nonzero",))(lambda a: nonzero(as_array(a)))
provides(np.flatnonzero)(lambda a: nonzero(ravel(a))[0])
provides(np.count_nonzero)(lambda a, axis=None: array_sum(elementwise(truth, operand(a)), axis))


@provides(np.clip, methods=("clip",))
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for choose, bounds in ((maximum, (a_min, min)), (minimum, (a_max, max))):
        for bound in bounds:
            if bound is not None and not (isinstance(bound, float) and math.isinf(bound)):
                a = elementwise(choose, operand(a), operand(bound))
    return a if is_scalar(a) else copied(as_array(a))


_REDUCTIONS = {"add": array_sum, "multiply": prod, "maximum": array_max, "minimum": array_min}


def ufunc_method(function: np.ufunc, method: str) -> Callable[..., Any] | None:
    """Our version of np.subtract.outer, np.add.at and the like."""
    name = function.__name__
    if method == "outer" and name in SCALAR:
        return partial(outer_with, SCALAR[name])
    if method == "reduce" and name in _REDUCTIONS:
        return lambda a, axis=0: _REDUCTIONS[name](a, axis)
    if method == "reduce" and name == "logaddexp":
        return lambda a, axis=0: logsumexp(a, axis)
    if method == "accumulate" and name in ("add", "multiply", "maximum", "minimum"):
        start = {"add": 0, "multiply": 1, "maximum": -math.inf, "minimum": math.inf}[name]
        return lambda a, axis=0: scan(SCALAR[name], start, a, axis)
    if method == "at" and name == "subtract":
        return lambda a, key, value: add_at(a, key, ufunc("negative", value))
    return add_at if (name, method) == ("add", "at") else None


# Python's operators by symbol, with the NumPy function that each means for numbers and arrays.
OPERATORS: dict[str, tuple[Callable[..., Any], str]] = {
    "+": (operator.add, "add"),
    "-": (operator.sub, "subtract"),
    "*": (operator.mul, "multiply"),
    "/": (operator.truediv, "divide"),
    "//": (operator.floordiv, "floor_divide"),
    "%": (operator.mod, "remainder"),
    "**": (operator.pow, "power"),
    "&": (operator.and_, "bitwise_and"),
    "|": (operator.or_, "bitwise_or"),
    "^": (operator.xor, "bitwise_xor"),
    "<<": (operator.lshift, "left_shift"),
    ">>": (operator.rshift, "right_shift"),
    "<": (operator.lt, "less"),
    "<=": (operator.le, "less_equal"),
    ">": (operator.gt, "greater"),
    ">=": (operator.ge, "greater_equal"),
    "==": (operator.eq, "equal"),
    "!=": (operator.ne, "not_equal"),
    "neg": (operator.neg, "negative"),
    "pos": (operator.pos, "positive"),
    "~": (operator.invert, "invert"),
    "abs": (operator.abs, "absolute"),
}
PROVIDED[operator.matmul] = PROVIDED[np.matmul]


def update(target: Array, symbol: str, value: Any) -> Array:
    """target += value and the like, in place."""
    locate = prepare_write(target)
    if symbol == "@":
        set_item(target, ..., matmul(target, value))
        return target
    step, source = SCALAR[OPERATORS[symbol][1]], as_array(value)
    # As an expression of its own, a source that overlaps the target is stored first.
    source = fitted(elementwise(lambda v: v, source), target.shape)

    def change(index: Index) -> None:
        other = source[index]
        result = step(trace().load(*locate(index)), other)
        if type_of(result) > target.type:
            raise Unsupported("an in-place operation whose result does not fit the array's dtype")
        trace().store(*locate(index), convert(result, target.type))

    for_each(source.shape, change)
    return target
