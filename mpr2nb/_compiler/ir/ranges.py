"""What range an integer stays in, and the operations that this knowledge simplifies.

Ranges remove index checks, so a range may be loose but never wrong.
"""

import math

from .expr import (
    UNBOUNDED,
    Node,
    Range,
    Type,
    Value,
    affine,
    linear,
    make,
    postorder,
    real,
    type_of,
    whole,
)
from .logic import both, negate

INT_LIMIT = 2**63


def value_range(value: Value) -> Range:
    value = whole(value)
    if not isinstance(value, Node):
        return value, value
    for node in postorder([value], operands=_unranged_operands):
        if node.range is None:
            low, high = _compute_range(node)
            may_wrap = node.op in ("affine", "times") and max(-low, high) >= INT_LIMIT
            node.range = UNBOUNDED if may_wrap else (low, high)
    assert value.range is not None
    return value.range


def _unranged_operands(node: Node) -> list[Node]:
    operands = (arg for arg in node.args if isinstance(arg, Node) and node.range is None)
    return [arg for arg in operands if arg.type is Type.INT]


def upper(value: Value) -> float:
    return value_range(value)[1]


def _compute_range(node: Node) -> Range:
    if node.op == "variable":
        return 0, min(upper(node.attr), INT_LIMIT) - 1
    if node.op == "affine":
        return -_highest(-node), _highest(node)
    if node.op == "read":
        return node.attr.range
    if node.op not in ("select", "times", "floordiv", "mod", "min", "max"):
        return UNBOUNDED
    (a, b), (c, d) = map(value_range, node.args[-2:])
    if node.op == "select":
        return min(a, c), max(b, d)
    if node.op in ("min", "max"):
        return (min(a, c), min(b, d)) if node.op == "min" else (max(a, c), max(b, d))
    if node.op == "mod":
        return min(c + 1, 0), max(d - 1, 0)
    if math.inf in (-a, b, -c, d):
        return UNBOUNDED
    if node.op == "floordiv" and c <= 0:
        return -max(-a, b), max(-a, b)
    corners = [p * q if node.op == "times" else p // q for p in (a, b) for q in (c, d)]
    return min(corners), max(corners)


def _highest(value: Value) -> float:
    """Replace loop indices by their limits, innermost first, so that related terms cancel."""
    constant, terms = linear(value)
    indices = [node for node in terms if node.op == "variable" and node.attr is not None]
    if not indices:
        ends = (factor * value_range(node)[factor > 0] for node, factor in terms.items())
        return constant + sum(ends)
    index = max(indices, key=lambda node: node.depth)
    factor = terms.pop(index)
    rest = affine(constant, terms)
    return _highest(rest + factor * (index.attr - 1) if factor > 0 else rest)


def _compare(op: str, a: Value, b: Value) -> Value:
    if not isinstance(a, Node) and not isinstance(b, Node):
        return a < b if op == "less" else a <= b if op == "less_equal" else a == b
    if Type.REAL in (type_of(a), type_of(b)):
        return make(op, Type.BOOL, real(a), real(b))
    a, b = whole(a), whole(b)
    if op == "less_equal":
        return negate(_compare("less", b, a))
    low, high = value_range(a - b)
    if op == "less" and (high < 0 or low >= 0):
        return high < 0
    if op == "equal" and (low == high or high < 0 or low > 0):
        return low == high == 0
    return make(op, Type.BOOL, a, b)


def less(a: Value, b: Value) -> Value:
    return _compare("less", a, b)


def less_equal(a: Value, b: Value) -> Value:
    return _compare("less_equal", a, b)


def equal(a: Value, b: Value) -> Value:
    return _compare("equal", a, b)


def within(value: Value, start: Value, stop: Value) -> Value:
    return both(less_equal(start, value), less(value, stop))


def int_min(a: Value, b: Value) -> Value:
    if less_equal(a, b) is True:
        return a
    return b if less_equal(b, a) is True else make("min", Type.INT, whole(a), whole(b))


def int_max(a: Value, b: Value) -> Value:
    if less_equal(a, b) is True:
        return b
    return a if less_equal(b, a) is True else make("max", Type.INT, whole(a), whole(b))


def int_divmod(a: Value, b: Value) -> tuple[Value, Value]:
    """Python's divmod. At run time a divisor of 0 acts as 1; checking it is up to the caller."""
    a, b = whole(a), whole(b)
    if isinstance(b, int) and b:
        constant, terms = linear(a)
        multiples = {node: factor // b for node, factor in terms.items() if factor % b == 0}
        quotient = affine(constant // b, multiples)
        rest = a - b * quotient
        if isinstance(rest, int) or (b > 0 and within(rest, 0, b) is True):
            return quotient, rest
    return make("floordiv", Type.INT, a, b), make("mod", Type.INT, a, b)


def stride(value: Value, index: Node) -> int | None:
    """How far an integer moves when the innermost loop's index does, if that is constant."""
    _, terms = linear(value)
    factor = terms.pop(index, 0)
    return None if any(node.depth >= index.depth for node in terms) else factor
