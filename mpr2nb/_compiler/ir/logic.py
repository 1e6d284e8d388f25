"""Truth values and selection. The IR has no branches: it computes both sides, then selects."""

from collections.abc import Iterable
from functools import reduce

from .expr import Node, Type, Value, is_op, make, promote, same, type_of


def negate(a: Value) -> Value:
    if not isinstance(a, Node):
        return not a
    return a.args[0] if a.op == "not" else make("not", Type.BOOL, a)


def _conjuncts(a: Value) -> tuple[Value, ...]:
    return a.args if is_op(a, "and") else () if a is True else (a,)


def both(*values: Value) -> Value:
    if all(value is True for value in values):
        return True
    parts = dict.fromkeys(part for value in values for part in _conjuncts(value))
    if False in parts or any(_denied(part, parts) for part in parts):
        return False
    if len(parts) < 2:
        return next(iter(parts), True)
    return make("and", Type.BOOL, *parts, key=frozenset(parts))


def _denied(part: Node, parts: Iterable[Value]) -> bool:
    return part.op == "not" and set(_conjuncts(part.args[0])) <= set(parts)


def given(a: Value, known: Value) -> Value:
    """`a`, simplified for use where `known` holds."""
    shared = set(_conjuncts(known))
    return both(*(part for part in _conjuncts(a) if part not in shared))


def _common(a: Value, b: Value) -> Value:
    shared = set(_conjuncts(b))
    return both(*(part for part in _conjuncts(a) if part in shared))


def _either(a: Value, b: Value) -> Value:
    if a is False or b is False:
        return b if a is False else a
    # Factoring lets the two sides of a branch join into the condition that held before it.
    common = _common(a, b)
    a, b = given(a, common), given(b, common)
    a, b = given(a, negate(b)), b
    b = given(b, negate(a))
    return both(common, negate(both(negate(a), negate(b))))


def either(*values: Value) -> Value:
    return reduce(_either, reversed(values), False)


def select(condition: Value, yes: Value, no: Value) -> Value:
    kind = max(type_of(yes), type_of(no))
    yes, no = promote(yes, kind), promote(no, kind)
    if not isinstance(condition, Node):
        return yes if condition else no
    if condition.op == "not":
        condition, yes, no = condition.args[0], no, yes
    if is_op(yes, "select") and yes.args[0] is condition:
        yes = yes.args[1]
    if is_op(no, "select") and no.args[0] is condition:
        no = no.args[2]
    if same(yes, no):
        return yes
    if kind is Type.BOOL:
        return either(both(condition, yes), both(negate(condition), no))
    return make("select", kind, condition, yes, no)
