"""Arithmetic on Python's own integers, which never wrap around.

One that may outgrow 64 bits becomes a float, and its remainders are worked out from its factors.
Where no bound is known, the kernel checks.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

from mpr2nb._compiler.ir.expr import Node, Type, Value, is_op, make, real, type_of, whole
from mpr2nb._compiler.ir.functions import power
from mpr2nb._compiler.ir.logic import negate
from mpr2nb._compiler.ir.program import ENDLESS
from mpr2nb._compiler.ir.ranges import INT_LIMIT, equal, int_divmod, value_range, within

from .number_operators import OPERATIONS, OVERFLOW, magnitude, times, whole_power
from .trace import IntegerOverflow, Unsupported, trace

_UNKNOWN = ENDLESS // 2  # a range this wide comes from a `while` loop, and says nothing
_SMALL = 2**31  # no loop is long enough for a sum of such terms to overflow
_MULTIPLIED_POWER = 8  # a higher power that may overflow is left to the float function


def _is_real(*values: Value) -> bool:
    return Type.REAL in map(type_of, values)


def _is_known(value: Value) -> bool:
    return not isinstance(value, Node) or magnitude(value) < _UNKNOWN


def may_add_up_too_far(term: Value) -> bool:
    """Whether the open loops, all of known length, could take a sum of the term past 64 bits."""
    repeats = trace().repeats_since(0)
    return _is_known(term) and repeats < _UNKNOWN <= magnitude(term) * repeats


def _sum(operation: Callable[..., Value], a: Value, b: Value) -> Value:
    if _is_real(a, b):
        return operation(real(a), real(b))
    term, other = sorted((a, b), key=magnitude)
    if _is_known(a) and _is_known(b):
        fits = magnitude(a) + magnitude(b) < _UNKNOWN
        return operation(a, b) if fits else operation(real(a), real(b))
    if magnitude(other) == math.inf and may_add_up_too_far(term):
        return operation(real(a), real(b))
    total = operation(a, b)
    risky = magnitude(term) == math.inf or (_is_known(term) and magnitude(term) > _SMALL)
    if risky and magnitude(total) == math.inf:  # as in Fibonacci's sequence
        trace().require(within(total, -INT_LIMIT // 2, INT_LIMIT // 2), IntegerOverflow, OVERFLOW)
    return total


def _product(a: Value, b: Value) -> Value:
    if _is_real(a, b):
        return real(a) * real(b)
    size = magnitude(a) * magnitude(b)
    if size >= _UNKNOWN and ((_is_known(a) and _is_known(b)) or _is_too_long(a) or _is_too_long(b)):
        return real(a) * real(b)
    if size >= INT_LIMIT:
        fits = negate(make("overflows", Type.BOOL, whole(a), whole(b)))
        trace().require(fits, IntegerOverflow, OVERFLOW)
    return a * b


def _is_too_long(value: Value) -> bool:
    return isinstance(value, int) and abs(value) >= INT_LIMIT


def _power(a: Value, b: Value) -> Value:
    if _is_real(a, b):
        return power(a, b)
    if not isinstance(a, Node) and a == -1:
        return 1 - 2 * int_divmod(b, 2)[1]
    low, high = value_range(b)
    if low >= 0 and high * math.log2(max(magnitude(a), 2)) < math.log2(_UNKNOWN):
        return whole_power(a, b)
    if isinstance(b, int) and 0 <= b <= _MULTIPLIED_POWER:
        return reduce(_product, [a] * b, 1)
    return power(a, b)


def _residue(value: Value, modulus: int) -> Value:
    """The remainder of an integer that we hold as a float."""
    known: dict[Node, Value] = {}

    def product(a: Value, b: Value) -> Value:
        return int_divmod(times(a, b), modulus)[1]

    def of(part: Value) -> Value:
        if not isinstance(part, Node):
            if part.error:
                raise _too_large()
            return int(part) % modulus
        if part not in known:
            known[part] = int_divmod(unreduced(part), modulus)[1]
        return known[part]

    def unreduced(node: Node) -> Value:
        if is_op(node, "from_int"):
            return node.args[0]
        if is_op(node, "integer_power") and isinstance(node.args[1], int):
            return reduce(product, [of(node.args[0])] * node.args[1], 1)
        if is_op(node, "multiply", "square"):
            return times(of(node.args[0]), of(node.args[-1]))
        if is_op(node, "add", "subtract", "negative"):
            return OPERATIONS[node.op](*map(of, node.args))
        raise _too_large()

    return of(value)


def _too_large() -> Unsupported:
    return Unsupported("the last digits of an integer that may outgrow 64 bits")


def _is_power_of_two(number: int) -> bool:
    return number > 0 and not number & (number - 1)


def _divided(name: str, a: Value, b: Value) -> Value:
    if _is_too_long(a) or _is_too_long(b):
        raise _too_large()
    if not _is_real(a):
        trace().require(negate(equal(b, 0)), ZeroDivisionError, "An integer was divided by zero")
        return OPERATIONS[name](a, b) if _is_real(b) else int_divmod(a, b)[name == "remainder"]
    # A product of two remainders must fit, unless wrapping around leaves it the same.
    if name == "remainder" and isinstance(b, int) and (0 < b < 3e9 or _is_power_of_two(b)):
        return _residue(a, b)
    raise _too_large()


def _masked(a: Value, b: Value) -> Value:
    if _is_real(a) and isinstance(b, int) and _is_power_of_two(b + 1):
        return _divided("remainder", a, b + 1)
    return OPERATIONS["bitwise_and"](a, b)


def _shifted(a: Value, b: Value) -> Value:
    return _product(a, _power(2, b) if isinstance(b, Node) else 2**b)


# Where they differ from NumPy's. One operand at least is only known at run time.
PYTHON_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": partial(_sum, operator.add),
    "subtract": partial(_sum, operator.sub),
    "multiply": _product,
    "power": _power,
    "floor_divide": partial(_divided, "floor_divide"),
    "remainder": partial(_divided, "remainder"),
    "bitwise_and": _masked,
    "left_shift": _shifted,
}
