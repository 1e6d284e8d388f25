"""The expressions of a routine, as LLVM.

Integers have 64 bits, and floats follow IEEE 754, so nothing raises. `and` and `or` give truth
values. `//` and `%` are for operands that are not negative.
"""

import ast
import builtins
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir

from .operands import Scalar, declare
from .places import Place, Reference, as_number, element, kind_of, member, packed, unpacked, widest
from .prototype import Prototype, function_type

# For each operator: on constants, on generated values, and the narrowest kind that it works in.
_OPERATORS: dict[type, tuple[Any, Any, Any]] = {
    ast.Add: (operator.add, operator.add, int),
    ast.Sub: (operator.sub, operator.sub, int),
    ast.Mult: (operator.mul, operator.mul, int),
    ast.Div: (operator.truediv, operator.truediv, float),
    ast.FloorDiv: (operator.floordiv, operator.truediv, int),
    ast.Mod: (operator.mod, Scalar.remainder, int),
    ast.Pow: (operator.pow, lambda a, b: a.intrinsic("pow", b), float),
    ast.BitAnd: (operator.and_, operator.and_, int),
    ast.BitOr: (operator.or_, operator.or_, int),
    ast.LShift: (operator.lshift, operator.lshift, int),
    ast.Lt: (operator.lt, operator.lt, int),
    ast.LtE: (operator.le, operator.le, int),
    ast.Gt: (operator.gt, operator.gt, int),
    ast.GtE: (operator.ge, operator.ge, int),
    ast.Eq: (operator.eq, Scalar.eq, int),
    ast.NotEq: (operator.ne, Scalar.ne, int),
}
_FUNCTIONS: dict[Any, tuple[Callable[..., Scalar], Any]] = {
    # As in Python, a NaN wins only if it comes first.
    max: (lambda *args: reduce(lambda a, b: (b > a).select(b, a), args), int),
    min: (lambda *args: reduce(lambda a, b: (b < a).select(b, a), args), int),
    abs: (abs, int),
    math.isnan: (lambda a: a.ne(a), float),
    math.isfinite: (lambda a: abs(a) < math.inf, float),
    math.copysign: (lambda a, b: a.intrinsic("copysign", b), float),
    math.sqrt: (lambda a: a.intrinsic("sqrt"), float),
    math.floor: (lambda a: a.intrinsic("floor"), float),  # which stays a float
    math.log2: (lambda a: a.libm("log2"), float),
}


class Formulas(ast.NodeVisitor):
    """Each visit gives a Python constant, a Scalar, a Reference or a tuple of them."""

    def __init__(self, builder: ir.IRBuilder, names: dict[str, Any]) -> None:
        self.builder, self.names = builder, names
        self.variables: dict[str, Place] = {}

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"a routine cannot have {type(node).__name__}")

    def truth(self, node: ast.expr) -> Scalar:
        return as_number(self.builder, self.visit(node), bool)

    def place(self, node: ast.Attribute | ast.Subscript, owner: Reference) -> Place:
        if isinstance(node, ast.Attribute):
            return member(self.builder, owner, node.attr)
        return element(self.builder, owner, as_number(self.builder, self.visit(node.slice), int))

    def operate(self, op: ast.AST, a: Any, b: Any) -> Any:
        static, generated, least = _OPERATORS[type(op)]
        return self._apply(static, generated, least, [a, b])

    def _apply(self, static: Any, generated: Any, least: Any, args: list[Any]) -> Any:
        if not any(isinstance(arg, Scalar) for arg in args):
            return static(*args)
        kind = widest(least, *map(kind_of, args))
        return generated(*(as_number(self.builder, arg, kind) for arg in args))

    def _choose(self, test: Scalar, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """Only the chosen side is evaluated."""
        builder = self.builder
        *starts, after = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(test.value, *starts)
        sides = []
        for start, side in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            sides.append((side(), builder.block))
        kinds = [kind_of(value) for value, _ in sides]
        kind = kinds[0] if kinds[0] == kinds[1] else widest(*kinds)
        incoming = []
        for value, block in sides:
            builder.position_at_end(block)
            incoming.append((packed(builder, value, kind), block))
            builder.branch(after)
        builder.position_at_end(after)
        merged = builder.phi(incoming[0][0].type)
        for each in incoming:
            merged.add_incoming(*each)
        return unpacked(builder, merged, kind)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            return self.variables[node.id].load(self.builder)
        return self.names[node.id] if node.id in self.names else getattr(builtins, node.id)

    def visit_Tuple(self, node: ast.Tuple) -> Any:
        return tuple(map(self.visit, node.elts))

    def visit_Attribute(self, node: Any) -> Any:
        owner = self.visit(node.value)
        if isinstance(owner, Reference):
            return self.place(node, owner).load(self.builder)
        if isinstance(node, ast.Attribute):
            return getattr(owner, node.attr)
        return owner[self.visit(node.slice)]

    visit_Subscript = visit_Attribute

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return ~self.truth(node.operand)
        value = self.visit(node.operand)
        return (
            -value
            if isinstance(node.op, ast.USub)
            else ~value
            if isinstance(node.op, ast.Invert)
            else value
        )

    def visit_Compare(self, node: ast.Compare) -> Any:
        values = [self.visit(each) for each in (node.left, *node.comparators)]
        holds = map(self.operate, node.ops, values, values[1:])
        return reduce(operator.and_, (as_number(self.builder, each, bool) for each in holds))

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        if isinstance(node.op, ast.And):
            return self._choose(self.truth(first), lambda: self.truth(rest), lambda: False)
        return self._choose(self.truth(first), lambda: True, lambda: self.truth(rest))

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        test = self.truth(node.test)
        return self._choose(test, lambda: self.visit(node.body), lambda: self.visit(node.orelse))

    def visit_Call(self, node: ast.Call) -> Any:
        builder, callee = self.builder, self.visit(node.func)
        args = [self.visit(arg) for arg in node.args]
        if callee in (int, float):
            return as_number(builder, args[0], callee)
        if not isinstance(callee, Prototype):
            return self._apply(callee, *_FUNCTIONS[callee], args)
        kind = function_type(callee)
        function = declare(builder.module, callee.symbol, kind.return_type, kind.args)
        given = [packed(builder, *each) for each in zip(args, callee.parameters, strict=True)]
        result = builder.call(function, given)
        return callee.returns and unpacked(builder, result, callee.returns)
