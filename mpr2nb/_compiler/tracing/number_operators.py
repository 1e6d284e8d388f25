"""Python's operators on scalars, any of which may be known only at run time."""

import math
from collections.abc import Callable
from typing import Any

from mpr2nb._compiler.ir.expr import Node, Type, Value, divide, make, promote, real, type_of, whole
from mpr2nb._compiler.ir.functions import apply, power, sign_times
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.program import ENDLESS
from mpr2nb._compiler.ir.ranges import (
    INT_LIMIT,
    equal,
    int_divmod,
    int_max,
    int_min,
    less,
    less_equal,
    value_range,
    within,
)

from .flat_roots import real_power
from .trace import Unsupported, trace

_OVERFLOW = "An integer outgrew 64 bits: use a float for it"


def _kind(*values: Value) -> Type:
    return max(map(type_of, values))


def _magnitude(value: Value) -> float:
    low, high = value_range(value)
    return max(-low, high)


def truth(value: Value) -> Value:
    return value if type_of(value) is Type.BOOL else negate(equal(value, 0))


def truncate(value: Value) -> Value:
    """Python's int()."""
    if type_of(value) is not Type.REAL or not isinstance(value, Node):
        return whole(value)
    return value.args[0] if value.op == "from_int" else make("to_int", Type.INT, value)


def convert(value: Value, kind: Type) -> Value:
    if type_of(value) <= kind:
        return promote(value, kind)
    return truncate(value) if kind is Type.INT else truth(value)


def times(a: Value, b: Value) -> Value:
    if _kind(a, b) is Type.BOOL:
        return both(a, b)
    if _kind(a, b) is Type.REAL or not (isinstance(a, Node) or isinstance(b, Node)):
        return real(a) * real(b) if _kind(a, b) is Type.REAL else a * b
    if _magnitude(a) * _magnitude(b) >= INT_LIMIT:
        if max(_magnitude(a), _magnitude(b)) < ENDLESS // 2:  # or it may be far smaller
            return real(a) * real(b)  # Python's integers would not wrap around
        fits = negate(make("overflows", Type.BOOL, whole(a), whole(b)))
        trace().require(fits, OverflowError, _OVERFLOW)
    return a * b


def _summed(a: Value, b: Value, total: Value) -> Value:
    """Two integers of unknown size, as in Fibonacci's sequence, can outgrow 64 bits."""
    if (
        type_of(total) is Type.INT
        and _magnitude(a) == _magnitude(b) == _magnitude(total) == math.inf
    ):
        trace().require(within(total, -INT_LIMIT // 2, INT_LIMIT // 2), OverflowError, _OVERFLOW)
    return total


def raised(a: Value, b: Value) -> Value:
    if _kind(a, b) is Type.REAL:
        return real_power(a, b)
    if not isinstance(a, Node) and a == -1:
        return 1 - 2 * int_divmod(b, 2)[1]
    if isinstance(b, Node) or b < 0 or (isinstance(a, Node) and b > 8):
        return power(a, b)
    if not isinstance(a, Node):
        return a**b
    result: Value = 1
    for _ in range(b):
        result = times(result, a)
    return result


def quotient_and_rest(a: Value, b: Value) -> tuple[Value, Value]:
    if _kind(a, b) is not Type.REAL:
        trace().require(negate(equal(b, 0)), ZeroDivisionError, "An integer was divided by zero")
        return int_divmod(a, b)
    static = not isinstance(a, Node) and not isinstance(b, Node)
    quotient = real(a // b) if static else apply("floor", divide(a, b))
    return quotient, real(a) - real(b) * quotient


def absolute(a: Value) -> Value:
    return apply("absolute", a) if _kind(a) is Type.REAL else int_max(whole(a), -a)


def sign(a: Value) -> Value:
    if _kind(a) is Type.REAL:
        return select(equal(a, a), sign_times(a, real(1)), math.nan)
    return whole(less(0, a)) - whole(less(a, 0))


def maximum(a: Value, b: Value) -> Value:
    return apply("maximum", a, b) if _kind(a, b) is Type.REAL else int_max(a, b)


def minimum(a: Value, b: Value) -> Value:
    return apply("minimum", a, b) if _kind(a, b) is Type.REAL else int_min(a, b)


def _bitwise(name: str, logical: Callable[..., Value] | None) -> Callable[..., Value]:
    def operation(a: Value, b: Value) -> Value:
        if logical and _kind(a, b) is Type.BOOL:
            return logical(a, b)
        if _kind(a, b) is Type.REAL:
            raise Unsupported("a bitwise operation on a float")
        if not isinstance(a, Node) and not isinstance(b, Node):
            return getattr(int(a), f"__{name}__")(b)
        if logical:
            return make(f"bit_{name}", Type.INT, whole(a), whole(b))
        if isinstance(b, Node):
            raise Unsupported("a shift by an amount that is only known at run time")
        return times(a, 2**b) if name == "lshift" else int_divmod(a, 2**b)[0]

    return operation


def _differ(a: Value, b: Value) -> Value:
    return select(a, negate(b), b)


def _is_finite(a: Value) -> Value:
    return less(absolute(real(a)), math.inf)


def _arithmetic(operation: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def checked(a: Value, b: Value) -> Value:
        kind = max(_kind(a, b), Type.INT)
        return _summed(a, b, operation(promote(a, kind), promote(b, kind)))

    return checked


_add = _arithmetic(lambda a, b: a + b)

# Elementwise operations that are not simply a row of the function table, under NumPy's names.
OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: either(a, b) if _kind(a, b) is Type.BOOL else _add(a, b),
    "subtract": _arithmetic(lambda a, b: a - b),
    "multiply": times,
    "divide": divide,
    "floor_divide": lambda a, b: quotient_and_rest(a, b)[0],
    "remainder": lambda a, b: quotient_and_rest(a, b)[1],
    "power": raised,
    "float_power": power,
    "square": lambda a: times(a, a),
    "reciprocal": lambda a: divide(1.0, a),
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": absolute,
    "fabs": lambda a: absolute(real(a)),
    "sign": sign,
    "copysign": lambda a, b: select(less(b, 0.0), -absolute(real(a)), absolute(real(a))),
    "heaviside": lambda a, at_zero: select(equal(a, 0), at_zero, real(less(0, a))),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select(equal(a, a), select(equal(b, b), maximum(a, b), a), b),
    "fmin": lambda a, b: select(equal(a, a), select(equal(b, b), minimum(a, b), a), b),
    "deg2rad": lambda a: real(a) * (math.pi / 180),
    "rad2deg": lambda a: real(a) * (180 / math.pi),
    "less": less,
    "less_equal": less_equal,
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: less_equal(b, a),
    "equal": equal,
    "not_equal": lambda a, b: negate(equal(a, b)),
    "isnan": lambda a: negate(equal(a, a)),
    "isinf": lambda a: equal(absolute(real(a)), math.inf),
    "isfinite": _is_finite,
    "logical_and": lambda a, b: both(truth(a), truth(b)),
    "logical_or": lambda a, b: either(truth(a), truth(b)),
    "logical_xor": lambda a, b: _differ(truth(a), truth(b)),
    "logical_not": lambda a: negate(truth(a)),
    "bitwise_and": _bitwise("and", both),
    "bitwise_or": _bitwise("or", either),
    "bitwise_xor": _bitwise("xor", _differ),
    "left_shift": _bitwise("lshift", None),
    "right_shift": _bitwise("rshift", None),
    "invert": lambda a: negate(a) if _kind(a) is Type.BOOL else -1 - a,
    "log_expit": lambda a: -apply("logaddexp", 0.0, -a),
    "logit": lambda a: apply("log", divide(a, 1.0 - real(a))),
    "xlogy": lambda a, b: select(
        both(equal(a, 0), negate(less(0, b))), 0.0, real(a) * apply("log", b)
    ),
    "ndtr": lambda a: 0.5 * apply("erfc", -real(a) / apply("sqrt", 2.0)),
}
