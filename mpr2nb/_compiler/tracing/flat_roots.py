"""Roots and powers of quantities that can be zero and flat, where the chain rule gives inf * 0.

The distance from a point to itself is one, and (t / scale)**shape at t = 0 is another.
"""

from __future__ import annotations

from mpr2nb._compiler.ir.constant import is_exactly
from mpr2nb._compiler.ir.expr import Node, Type, Value, is_op, real, type_of
from mpr2nb._compiler.ir.functions import apply, power
from mpr2nb._compiler.ir.logic import both, either, select
from mpr2nb._compiler.ir.program import Role
from mpr2nb._compiler.ir.ranges import equal, less, value_range

from .data_buffers import may_hold_zero
from .guards import Recipe
from .trace import trace

_MAX_DEPTH = 12  # of the expressions searched


def is_sum_of_squares(value: Value, depth: int = _MAX_DEPTH) -> bool:
    if is_op(value, "add"):
        return depth > 0 and all(is_sum_of_squares(arg, depth - 1) for arg in value.args)
    if is_op(value, "product"):
        return value.args[0] is value.args[1]
    return is_op(value, "square") or (isinstance(value, Node) and value in trace().squares)


def _may_be_zero_whatever_x(value: Node) -> bool:
    if is_op(value, "from_int"):
        low, high = value_range(value.args[0])
        return low <= 0 <= high
    if is_op(value, "read") and value.attr.role is Role.DATA:
        return value.type is Type.REAL and may_hold_zero(value.attr)
    return False


def _vanishes(value: Value, depth: int = 3) -> Value:
    """The condition under which a factor that does not depend on x is zero."""
    if not isinstance(value, Node) or not depth:
        return is_exactly(value, 0)
    if is_op(value, "multiply", "divide"):
        factors = value.args if value.op == "multiply" else value.args[:1]
        return either(*(_vanishes(factor, depth - 1) for factor in factors))
    return _may_be_zero_whatever_x(value) and equal(value, 0.0)


def square_root(value: Value) -> Value:
    if is_sum_of_squares(value):
        return apply("norm", value)
    flat = is_op(value, "multiply", "divide") and _vanishes(value)
    return select(flat, 0.0, apply("sqrt", value))


def _is_simple(exponent: float) -> bool:
    return bool(2 * exponent % 1 == 0)


def real_power(base: Value, exponent: Value) -> Value:
    inputs = trace().inputs
    if isinstance(exponent, Node) and inputs.parameters.are_in(exponent):
        make = trace().known.get(exponent) or inputs.parameters.recipe(exponent)
        if make and Recipe(_is_simple, make)():  # such powers are exact, fast and defined below 0
            inputs.parameters.fix(exponent)
    if is_exactly(exponent, 0.5):
        return square_root(real(base))
    result = power(base, exponent)
    if type_of(exponent) is not Type.REAL or not is_op(result, "power"):
        return result
    flat = is_op(base, "multiply", "divide") and _vanishes(base)
    return select(both(flat, less(0.0, exponent)), 0.0, result)
