"""Where a program's result may jump, so that no bound on its derivative holds.

An undecided branch is a jump if the intervals of its two sides are apart, and a staircase is one
on a step. Either reaches the result unless a factor that may be zero takes it out, as in
`x**2 * (x > 0)`.
"""

from __future__ import annotations

from mpr2nb._compiler.ir.expr import Node, Type, Value, make, postorder
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import negate
from mpr2nb._compiler.ir.program import JUMP, Program, with_checks
from mpr2nb._compiler.ir.ranges import equal, less

from .activity import Activity


def noticing_jumps(program: Program) -> Program:
    """For interval kernels alone. A program that cannot jump is returned as it is."""
    active = Activity(program.body)
    jumps: dict[Node, Value] = {}

    def of(value: Value) -> Value:
        return isinstance(value, Node) and jumps[value]

    def cases(value: Value, met: set[Node]) -> list[Value]:
        for node in postorder([value], jumps):
            inherited = _inherited(node, [of(arg) for arg in node.args])
            jumps[node] = _any(inherited, _own(node, active))
        return [of(value)]

    return with_checks(program, JUMP, cases)


def _all(*parts: Value) -> Value:
    """Unlike `both` it does not flatten, which would take quadratic time in a long formula."""
    if any(part is False for part in parts):
        return False
    open_parts = [part for part in parts if part is not True]
    if len(open_parts) < 2:
        return next(iter(open_parts), True)
    return make("and", Type.BOOL, *open_parts)


def _any(*parts: Value) -> Value:
    return negate(_all(*map(negate, parts)))


def _possible(condition: Value) -> Value:
    """A decided truth value: whether the intervals allow the condition."""
    return make("possible", Type.BOOL, condition) if isinstance(condition, Node) else condition


def _may_equal(a: Value, b: Value) -> Value:
    return _possible(equal(a, b))


def _own(node: Node, active: Activity) -> Value:
    if node.op == "select" and node.type is Type.REAL:
        condition, yes, no = node.args
        undecided = _possible(condition), _possible(negate(condition))
        return _all(*undecided, negate(_may_equal(yes, no)))
    if node.op == "power" and node.args[1] in active:  # 0 ** 0 is 1
        return _all(*(_may_equal(arg, 0.0) for arg in node.args))
    if node.op not in ("floor", "ceil", "trunc", "to_int", "rint") or node.args[0] not in active:
        return False
    (a,) = node.args
    nearest = apply("rint", a)
    if node.op == "rint":
        return _may_equal(apply("absolute", a - nearest), 0.5)
    has_step = node.op in ("floor", "ceil") or _possible(less(0.5, apply("absolute", a)))
    return _all(_may_equal(a, nearest), has_step)


def _inherited(node: Node, parts: list[Value]) -> Value:
    if all(part is False for part in parts):
        return False
    if node.op == "select":
        condition = node.args[0]
        sides = _all(_possible(condition), parts[1]), _all(_possible(negate(condition)), parts[2])
        return _any(parts[0], *sides)
    if node.op == "and":
        others = ([_possible(arg) for arg in node.args if arg is not own] for own in node.args)
        alone = (_all(part, *rest) for part, rest in zip(parts, others, strict=True))
        pairs = (_all(a, b) for k, a in enumerate(parts) for b in parts[:k])
        return _any(*alone, *pairs)
    if node.op in ("multiply", "product"):
        counts = [negate(_may_equal(arg, 0.0)) for arg in node.args]
        return _any(_all(parts[0], counts[1]), _all(parts[1], counts[0]), _all(*parts))
    return _any(*parts)
