"""Whether the plain chain rule can fail where f is finite, so that its kernels must look out."""

from __future__ import annotations

import math

from mpr2nb._compiler.ir.expr import Node, Type, Value, postorder
from mpr2nb._compiler.ir.program import TIE, Program, Role, calls, expressions, with_checks
from mpr2nb._compiler.ir.ranges import equal

from .activity import Activity

# Finite operands give a finite result, short of sizes at which a format is no use.
_TAME = {"variable", "from_int", "add", "subtract", "negative", "multiply", "product", "square"}
_TAME |= {"sin", "cos", "absolute", "norm", "hypot"}
_CHOICES = {"select", "maximum", "minimum", "python_max", "python_min"}
_BOUNDED = {"tanh", "arctan", "expit", "erf", "erfc"}
# An infinity or NaN among the operands is sure to show in the result.
_FAITHFUL = _TAME | {"read", "log", "log2", "log10", "log1p", "sqrt"}
_STEEP = {"sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh", "arctan2"}
_MAX_NODES = 3000  # beside more operations, looking out costs less than this analysis


def may_give_nan(program: Program) -> bool:
    """It takes an infinite slope, or else a source of infinities and something to hide them."""
    nodes = list(postorder([*expressions(program.body), program.value]))
    if len(nodes) > _MAX_NODES:
        return True
    if any(call.routine != "product" for call in calls(program.body)):
        return True
    active = Activity(program.body)
    floors: dict[Node, float] = {}
    has_source, can_hide = False, any(buffer.role is not Role.SUM for buffer in active.buffers)
    for node in nodes:
        if node.type is not Type.REAL:
            continue
        lows = [floors.get(arg, -math.inf) if isinstance(arg, Node) else arg for arg in node.args]
        floors[node] = _floor(node, lows)
        is_regular = node.op in ("sqrt", "log", "power") and lows[0] > 0
        if node.op in _STEEP and node in active and not is_regular:
            return True
        is_polynomial = node.op == "integer_power" and lows[1] > 0
        is_tame = (
            node.op in _TAME | _CHOICES | _BOUNDED
            or (is_regular and node.op != "power")
            or is_polynomial
            or (node.op == "divide" and lows[1] > 0)
            or (node.op == "read" and node.attr.role is not Role.DATA)
        )
        has_source |= not (is_tame and all(map(_is_finite, node.args)))
        divides = node.op == "divide" and node.args[1] not in active
        can_hide |= node in active and not (node.op in _FAITHFUL or is_polynomial or divides)
    return has_source and can_hide


def _is_finite(value: Value) -> bool:
    return isinstance(value, Node) or abs(value) < math.inf


def _floor(node: Node, lows: list[float]) -> float:
    """A lower bound, for the plainest ways of keeping a value away from 0."""
    if node.op in ("square", "absolute", "norm", "hypot", "exp"):
        return 0.0
    if node.op == "integer_power" and isinstance(node.args[1], int) and node.args[1] % 2 == 0:
        return 0.0
    if node.op == "add":
        return lows[0] + lows[1]
    if node.op in ("multiply", "sqrt") and min(lows) >= 0:
        return lows[0] * lows[1] if node.op == "multiply" else math.sqrt(lows[0])
    return -math.inf


def noticing_ties(program: Program) -> Program:
    """A plain Hessian product that reports when x is exactly on a kink, if it has any."""
    active = Activity(program.body)

    seen: dict[frozenset[Value], Value] = {}

    def tie(node: Node) -> Value:
        if node.op in ("less", "less_equal") and any(arg in active for arg in node.args):
            return seen.setdefault(frozenset(node.args), equal(*node.args))  # in either order
        return node.op in ("norm", "hypot") and node in active and equal(node, 0.0)

    def ties(value: Value, met: set[Node]) -> list[Value]:
        met.update(nodes := list(postorder([value], met, _unless_pivoting)))
        return list(dict.fromkeys(map(tie, nodes)))

    return with_checks(program, TIE, ties)


def _unless_pivoting(node: Node) -> tuple[Value, ...]:
    """A tie between two pivots is no kink."""
    return () if node.op == "possible" else node.args
