"""NumPy's operations on scalars, any of which may be known only at run time."""

import math
from collections.abc import Callable
from typing import Any

from mpr2nb._compiler.derivatives.activity import real_operands
from mpr2nb._compiler.ir.constant import PI, Constant, is_exactly
from mpr2nb._compiler.ir.expr import (
    Node,
    Type,
    Value,
    divide,
    make,
    postorder,
    promote,
    real,
    type_of,
    whole,
)
from mpr2nb._compiler.ir.functions import BY_LIBM, FUNCTIONS, apply, is_slow, power, sign_times
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.program import Role
from mpr2nb._compiler.ir.ranges import (
    INT_LIMIT,
    equal,
    int_divmod,
    int_max,
    int_min,
    less,
    less_equal,
    value_range,
)

from .flat_roots import real_power
from .trace import IntegerOverflow, Unsupported, trace

OVERFLOW = "an integer that outgrows 64 bits: use a float for it"
_MODULUS = "modulus"  # the `attr` of a hypot that is one
_MAX_FORMULA = 32  # operations that are searched for x
_EXPONENT_BITS = 7  # of an exponent that has no bound; a larger one leaves no room in 64 bits


def _kind(*values: Value) -> Type:
    return max(map(type_of, values))


def magnitude(value: Value) -> float:
    low, high = value_range(value)
    return max(-low, high)


def as_python_rounds(value: Value, with_data: bool = True) -> Value:
    """For a number that a step is taken at, as in int(i ** (1 / 3)), if it does not depend on x.

    Our vectorized functions may differ from the C library's in the last digit.
    """
    if not isinstance(value, Node) or value.type is not Type.REAL or not value.depth:
        return value
    again: dict[Value, Value] = {}
    for node in postorder([value], operands=real_operands):
        is_data = with_data and node.op == "read" and node.attr.role is Role.DATA
        if len(again) > _MAX_FORMULA or not (node.op in (*FUNCTIONS, "from_int") or is_data):
            return value
        args = [again.get(arg, arg) if isinstance(arg, Node) else arg for arg in node.args]
        again[node] = make(node.op, Type.REAL, *args, attr=BY_LIBM if is_slow(node) else node.attr)
    return again[value]


def truth(value: Value) -> Value:
    return value if type_of(value) is Type.BOOL else negate(equal(value, 0))


def truncate(value: Value) -> Value:
    """Python's int()."""
    if type_of(value) is not Type.REAL or not isinstance(value, Node):
        return whole(value)
    return (
        value.args[0]
        if value.op == "from_int"
        else make("to_int", Type.INT, as_python_rounds(value))
    )


def convert(value: Value, kind: Type) -> Value:
    if type_of(value) <= kind:
        return promote(value, kind)
    return truncate(value) if kind is Type.INT else truth(value)


def times(a: Value, b: Value) -> Value:
    if _kind(a, b) is Type.BOOL:
        return both(a, b)
    if _kind(a, b) is Type.REAL:
        return raised(a, 2) if a is b and _is_modulus(a) else real(a) * real(b)
    if magnitude(a) * magnitude(b) < INT_LIMIT:
        return a * b
    if not (isinstance(a, Node) or isinstance(b, Node)):
        return (a * b + INT_LIMIT) % (2 * INT_LIMIT) - INT_LIMIT
    return make("times", Type.INT, whole(a), whole(b))  # it may wrap, so nothing is simplified


def whole_power(a: Value, b: Value) -> Value:
    """By squaring. A negative exponent gives the integer part, as in Numba."""
    if not isinstance(a, Node) and a == -1:
        return 1 - 2 * int_divmod(b, 2)[1]
    high = value_range(b)[1]
    if high >= 2**31:
        high = 2**_EXPONENT_BITS - 1
        trace().require(less_equal(b, high), IntegerOverflow, OVERFLOW)
    result, square = 1, whole(a)
    for bit in range(int(max(high, 0)).bit_length()):
        square = times(square, square) if bit else square
        is_set = equal(int_divmod(int_divmod(b, 2**bit)[0], 2)[1], 1)
        result = times(result, select(is_set, square, 1))
    if less_equal(0, b) is True:
        return result
    of_unit = select(equal(int_divmod(b, 2)[1], 1), whole(a), 1)
    return select(less(b, 0), select(equal(absolute(a), 1), of_unit, 0), result)


def modulus(re: Value, im: Value) -> Value:
    """Of a complex number. Its even powers take no root, so they are quick, and smooth at 0."""
    size = apply("hypot", re, im)
    return make("hypot", Type.REAL, *size.args, attr=_MODULUS) if isinstance(size, Node) else size


def _is_modulus(value: Value) -> bool:
    return isinstance(value, Node) and value.op == "hypot" and value.attr == _MODULUS


def raised(a: Value, b: Value) -> Value:
    if _is_modulus(a) and not isinstance(b, Node) and is_exactly(b, b) and b > 0 and b % 2 == 0:
        return power(power(a.args[0], 2) + power(a.args[1], 2), int(b) // 2)
    return real_power(a, b) if _kind(a, b) is Type.REAL else whole_power(a, whole(b))


def quotient_and_rest(a: Value, b: Value) -> tuple[Value, Value]:
    if _kind(a, b) is not Type.REAL:
        if (by_zero := equal(b, 0)) is True:
            return 0, 0
        quotient, rest = int_divmod(a, b)
        return select(by_zero, 0, quotient), select(by_zero, 0, rest)
    a, b = real(a), real(b)
    if not isinstance(a, Node) and not isinstance(b, Node) and b and math.isfinite(a + b):
        return real(a // b), Constant(a % b, a.error + abs(a // b) * b.error)
    if not isinstance(b, Node) and abs(math.frexp(b)[0]) == 0.5:  # nothing is rounded
        quotient = apply("floor", a / b)
        return select(_is_finite(a), quotient, math.nan), a - b * quotient
    # a / b may round up to a whole number, as 0.3 / 0.1 does. The exact rest shows it.
    first = apply("trunc", a / b)
    endless = equal(absolute(b), math.inf)
    rough = select(endless, select(_is_finite(a), a, math.nan), _minus_product(a, first, b))
    second = select(endless, -real(less(rough * sign(b), 0.0)), apply("floor", rough / b))
    rest = select(both(endless, equal(second, 0.0)), rough, _minus_product(rough, second, b))
    return select(equal(b, 0.0), a / b, first + second), rest


def _minus_product(a: Value, b: Value, c: Value) -> Value:
    return apply("minus_product", a, b, c)


def _fmod(a: Value, b: Value) -> Value:
    negative = less(a, 0)
    rest = quotient_and_rest(select(negative, -a, a), absolute(b))[1]
    return select(negative, -rest, rest)


def _copysign(a: Value, b: Value) -> Value:
    trace().tells_zeros = True
    size, negative = absolute(real(a)), less(b, 0.0)
    if type_of(b) is Type.REAL:  # -0.0 counts
        negative = either(negative, both(equal(b, 0.0), less(divide(1.0, b), 0.0)))
    return select(negative, -size, size)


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
        if name == "lshift":
            return times(a, 2**b) if b < 63 else times(times(a, 2**62), 2 if b == 63 else 0)
        return int_divmod(a, 2**b)[0] if b < 63 else -whole(less(a, 0))

    return operation


def _differ(a: Value, b: Value) -> Value:
    return select(a, negate(b), b)


def _is_finite(a: Value) -> Value:
    return less(absolute(real(a)), math.inf)


def _arithmetic(operation: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def promoted(a: Value, b: Value) -> Value:
        kind = max(_kind(a, b), Type.INT)
        return operation(promote(a, kind), promote(b, kind))

    return promoted


_add = _arithmetic(lambda a, b: a + b)

# Elementwise operations that are not simply a row of the function table, under NumPy's names.
OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: either(a, b) if _kind(a, b) is Type.BOOL else _add(a, b),
    "subtract": _arithmetic(lambda a, b: a - b),
    "multiply": times,
    "divide": divide,
    "floor_divide": lambda a, b: quotient_and_rest(a, b)[0],
    "remainder": lambda a, b: quotient_and_rest(a, b)[1],
    "fmod": _fmod,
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
    "copysign": _copysign,
    "heaviside": lambda a, at_zero: select(
        equal(a, 0), at_zero, select(equal(a, a), real(less(0, a)), math.nan)
    ),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select(equal(a, a), select(equal(b, b), maximum(a, b), a), b),
    "fmin": lambda a, b: select(equal(a, a), select(equal(b, b), minimum(a, b), a), b),
    "deg2rad": lambda a: real(a) * (PI / 180),
    "rad2deg": lambda a: real(a) * (180 / PI),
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
        both(equal(a, 0), either(less_equal(b, 0), equal(b, math.inf))),
        0.0,
        real(a) * apply("log", b),
    ),
    "ndtr": lambda a: 0.5 * apply("erfc", -real(a) / apply("sqrt", 2.0)),
}
