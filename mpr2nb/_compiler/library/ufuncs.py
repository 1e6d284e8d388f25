"""Elementwise functions of NumPy, SciPy and `math`, and Python's operators."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, is_scalar, real, type_of
from mpr2nb._compiler.ir.functions import FUNCTIONS, apply, power
from mpr2nb._compiler.ir.logic import either, select
from mpr2nb._compiler.ir.ranges import value_range
from mpr2nb._compiler.tracing.arrays import (
    COSTLY,
    Array,
    Index,
    elementwise,
    for_each,
    prepare_write,
    view_or_copy,
)
from mpr2nb._compiler.tracing.dtypes import (
    NARROW,
    PYTHON,
    PYTHON_FLOAT,
    PYTHON_INT,
    converter,
    dtype_of,
    kind_of,
    plain,
    promoted,
    strong,
    typed,
)
from mpr2nb._compiler.tracing.number_operators import (
    OPERATIONS,
    truncate,
    truth,
)
from mpr2nb._compiler.tracing.operations import SCALAR, operation
from mpr2nb._compiler.tracing.python_values import as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .indexing import fitted, nonzero, set_item
from .products import matmul
from .reductions import array_sum
from .registry import provides
from .shapes import array, asarray, flat, ravel

_CHEAP = ("floor", "ceil", "trunc", "rint")
_COSTS = {"divide": 4, "sqrt": 6, "power": 3} | dict.fromkeys(_CHEAP, 1)
_SPECIAL = ("erf", "erfc", "expit", "log_expit", "logit", "ndtr", "xlogy")  # of scipy.special


def ufunc(name: str, *args: Any, original: Any = None) -> Any:
    """`original` is the operator that stands for the function, if one does."""
    operands = [operand(arg) for arg in args]
    original = original or getattr(sys.modules["scipy.special"] if name in _SPECIAL else np, name)
    function, dtype = operation(name, original, tuple(map(dtype_of, operands)))
    if not all(map(is_scalar, operands)):
        cost = _COSTS.get(name, 1 if name in OPERATIONS else COSTLY)
        if name == "power" and not (isinstance(args[1], int | float) and args[1] % 1 == 0):
            cost = COSTLY
        result = elementwise(function, *operands, cost=cost, dtype=dtype)
    else:
        result = function(*map(plain, operands))
    if not is_scalar(result):
        return result
    if type_of(result) is Type.REAL and kind_of(dtype) is not Type.REAL:
        is_fraction = name == "power" and -math.inf < value_range(operands[1])[0] < 0
        dtype = PYTHON_FLOAT if is_fraction else PYTHON_INT
    return typed(result, dtype)


def _called(
    name: str, *args: Any, out: Array | None = None, where: Any = True, dtype: Any = None
) -> Any:
    """A ufunc with the arguments that they all take."""
    inputs = getattr(getattr(np, name, None), "nin", 2 if name == "xlogy" else 1)
    args, out = args[:inputs], args[inputs] if len(args) > inputs else out
    if not isinstance(out, Array | None):
        raise Unsupported("an `out` that is not one array")
    if trace().numba and out is not None and any(_overlaps(arg, out) for arg in args):
        raise Unsupported("an `out` that overlaps an operand in Numba")
    result = ufunc(name, *(args if dtype is None else [asarray(a, dtype) for a in args]))
    if where is not True:
        result = _where(where, result, 0 if out is None else out)
    if out is None:
        return result
    set_item(out, ..., result)
    return out


def _overlaps(source: Any, target: Array) -> bool:
    return isinstance(source, Array) and source is not target and source.memory is target.memory


def scalar_of(value: Any) -> Value:
    """A number, or the only element of an array."""
    if is_scalar(value):
        return plain(value)
    elements = flat(value)
    if elements.size != 1:
        raise Unsupported("an array where a single number is needed")
    return elements[(0,)]


def _of_scalars(function: Callable[..., Value]) -> Callable[..., Value]:
    """A function of `math`, which gives Python's own numbers. Numba's stay in float32."""

    def of_scalars(*args: Any) -> Value:
        result = function(*map(scalar_of, args))
        is_single = trace().numba and all(as_array(arg).dtype == "float32" for arg in args)
        if is_single and type_of(result) is Type.REAL:
            return typed(converter("float32")(result), "float32")
        return typed(result, PYTHON[type_of(result)])

    return of_scalars


def _on_floats(name: str, *values: Value) -> Value:
    return SCALAR[name](*map(real, values))


for _name in SCALAR:
    if isinstance(getattr(np, _name, None), np.ufunc):
        provides(getattr(np, _name))(partial(_called, _name))
for _name in _SPECIAL:
    provides(f"scipy.special.{_name}")(partial(_called, _name))
for _row in FUNCTIONS.values():
    if getattr(_row.fold, "__module__", None) == "math" and _row.name != "norm":
        provides(_row.fold)(_of_scalars(SCALAR[_row.name]))
for _name in ("fabs", "fmod", "copysign", "isnan", "isinf", "isfinite"):
    provides(getattr(math, _name))(_of_scalars(partial(_on_floats, _name)))

provides(np.radians)(partial(ufunc, "deg2rad"))
provides(np.degrees)(partial(ufunc, "rad2deg"))
provides(math.radians)(_of_scalars(SCALAR["deg2rad"]))
provides(math.degrees)(_of_scalars(SCALAR["rad2deg"]))
provides(math.pow)(_of_scalars(power))
provides(math.floor, static=True)(_of_scalars(lambda a: rounded_int("floor", a)))
provides(math.ceil, static=True)(_of_scalars(lambda a: rounded_int("ceil", a)))
provides(math.trunc, static=True)(_of_scalars(truncate))


def rounded_int(how: str, value: Value) -> Value:
    return truncate(SCALAR[how](value) if type_of(value) is Type.REAL else value)


@provides(math.log)
@_of_scalars
def _log(value: Value, base: Value = None) -> Value:
    return apply("log", value) if base is None else apply("log", value) / apply("log", base)


@provides(math.hypot)
@_of_scalars
def _hypot(*coordinates: Value) -> Value:
    if len(coordinates) == 2:
        return apply("hypot", *coordinates)
    length = apply("norm", sum((power(c, 2) for c in coordinates), real(0)))
    return select(either(*map(SCALAR["isinf"], coordinates)), math.inf, length)  # even with NaN


@provides(np.round, np.around, methods=("round",), static=True)
def _round(a: Any, decimals: int = 0) -> Any:
    a, decimals = as_array(a), concrete(decimals)
    if a.type is not Type.REAL and decimals >= 0:
        return unwrapped(view_or_copy(a))  # by NumPy's version
    steps, scale = ("multiply", "divide")[:: 1 if decimals >= 0 else -1], real(10 ** abs(decimals))
    rounded = ufunc(steps[1], ufunc("rint", ufunc(steps[0], a, scale)), scale)
    return rounded if a.type is Type.REAL else unwrapped(asarray(rounded, a.dtype))


@provides(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return nonzero(as_array(condition))
    dtypes = [dtype_of(operand(choice)) for choice in choices]
    dtype = strong(promoted(*dtypes))
    first, second = (converter(dtype, source) if dtype in NARROW else plain for source in dtypes)
    result = elementwise(
        lambda c, yes, no: select(truth(c), first(yes), second(no)),
        *map(operand, (condition, *choices)),
        dtype=dtype,
    )
    return (
        typed(result, dtype) if is_scalar(result) and type_of(result) is kind_of(dtype) else result
    )


provides(np.nonzero, methods=("nonzero",))(lambda a: nonzero(as_array(a)))
provides(np.flatnonzero)(lambda a: nonzero(ravel(a))[0])
provides(np.count_nonzero)(lambda a, axis=None: array_sum(elementwise(truth, operand(a)), axis))


@provides(np.clip, methods=("clip",))
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    result = a = as_array(a)
    for name, bounds, idle in (
        ("maximum", (a_min, min), -math.inf),
        ("minimum", (a_max, max), math.inf),
    ):
        for bound in bounds:
            is_idle = isinstance(bound, float) and bound == idle and a.type is Type.REAL
            result = result if bound is None or is_idle else ufunc(name, result, bound)
    return unwrapped(array(result)) if result is a else result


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


def update(target: Array, symbol: str, value: Any) -> Array:
    """target += value and the like, in place."""
    locate = prepare_write(target)
    if symbol == "@":
        set_item(target, ..., matmul(target, value))
        return target
    (python, name), source = OPERATORS[symbol], as_array(value)
    step, dtype = operation(name, python, (target.dtype, dtype_of(operand(value))))
    cast = converter(target.dtype, dtype)
    if not (trace().numba and _overlaps(source, target)):
        # As an expression of its own, a source that overlaps the target is stored first.
        source = elementwise(lambda v: v, source)
    elif not (target.ordered and source.ordered):  # Numba reads what it has just written
        raise Unsupported("an update from overlapping memory, in an order of Numba's choice")
    source = fitted(source, target.shape)

    def change(index: Index) -> None:
        other = source[index]
        result = step(trace().load(*locate(index)), other)
        if type_of(result) > target.type:
            raise Unsupported("an in-place operation whose result does not fit the array's dtype")
        trace().store(*locate(index), cast(result))

    for_each(source.shape, change)
    return target
