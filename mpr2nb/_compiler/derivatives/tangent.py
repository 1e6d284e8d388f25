"""Forward-mode differentiation. Applied to a gradient, it gives Hessian products."""

from dataclasses import replace

from mpr2nb._compiler.ir.algebra import Algebra, Writer
from mpr2nb._compiler.ir.expr import Node, Type, Value, make, postorder, real, variable
from mpr2nb._compiler.ir.functions import Rule, chain
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Call,
    Declare,
    Load,
    Loop,
    Matrix,
    Pop,
    Program,
    Push,
    Role,
    Store,
    prune,
)

from .activity import Activity, real_operands
from .spectral_rules import ALL_RULES, SPECTRAL, align, for_second_derivatives


def along_direction(program: Program, rule: Rule = chain) -> Program:
    """A program whose gradient is the derivative of this one's along v."""
    program = for_second_derivatives(program)
    assert program.gradient is not None
    tangents = Tangents(program, Buffer(Role.DIRECTION, Type.REAL, program.point.size), rule)
    tangents.aligns = True
    result = tangents.shadows.setdefault(program.gradient, replace(program.gradient))
    return prune(replace(program, body=tangents.block(program.body), gradient=result))


class Tangents:
    """Beside each value of a program, its derivative along a direction. None stands for 0."""

    aligns = False  # it may choose among the vectors of repeated eigenvalues: see `align`
    frozen = False  # no later derivative passes through the tangents

    def __init__(
        self, program: Program, direction: Buffer | None, rule: Rule, active: Activity | None = None
    ) -> None:
        self.active, self.direction, self.rule = active or Activity(program.body), direction, rule
        self.shadows = {buffer: replace(buffer) for buffer in self.active.buffers}
        self.known: dict[Node, Value] = {}

    def of(self, value: Value) -> Value:
        if value not in self.active:
            return real(0)
        if value not in self.known:
            for node in postorder([value], self.known, self._active_operands):
                self.known[node] = self.derive(node, node)
        return self.known[value]

    def _active_operands(self, node: Node) -> list[Node]:
        return [arg for arg in real_operands(node) if arg in self.active]

    def derive(self, node: Node, primal: Node) -> Value:
        """The node's tangent, in terms of `primal`, which is the same operation."""
        if node.op == "read":
            return (
                make("read", Type.REAL, *node.args, attr=self.direction)
                if self.direction
                else real(0)
            )
        if node.op == "variable":
            twin = variable(Type.REAL, node.depth)
            twin.rank = node.rank[0], 1  # in statement order, for a reverse pass that may follow
            return twin
        if node.op == "select":
            return select(node.args[0], self.of(node.args[1]), self.of(node.args[2]))
        result = real(0)
        for k, arg in enumerate(node.args):
            if arg in self.active and (part := self.rule(primal, self.known[arg])[k]):
                result = result + select(part.when, part.value, real(0))
        return result

    def pair(self, value: Value) -> tuple[Value, Value]:
        """What to store for a value, and for its tangent."""
        return value, self.of(value)

    def block(self, block: Block) -> Block:
        result: Block = []
        for s in block:
            if isinstance(s, Store | Add | Push) and s.buffer.type is Type.REAL:
                value, tangent = self.pair(s.value)
                result.append(replace(s, value=value))
                if s.buffer in self.shadows:
                    result.append(replace(s, buffer=self.shadows[s.buffer], value=tangent))
                continue
            result.append(replace(s, body=self.block(s.body)) if isinstance(s, Loop) else s)
            if isinstance(s, Call):
                result += self._call(s)
            elif isinstance(s, Declare) and s.buffer in self.shadows:
                result.append(replace(s, buffer=self.shadows[s.buffer]))
            elif isinstance(s, Load | Pop) and s.target in self.active:
                result.append(replace(s, buffer=self.shadows[s.buffer], target=self.of(s.target)))
        return result

    def _call(self, call: Call) -> Block:
        if not any(a.buffer in self.shadows for a in call.results):
            return []
        m = Algebra(Writer(call.depth), call.name)
        m.frozen = self.frozen
        # A result that does not move may share its call with one that does.
        outs = [
            replace(a, buffer=self.shadows.get(a.buffer) or replace(a.buffer)) for a in call.results
        ]
        if call.routine != "product":
            m.writer.block += [Declare(a.buffer) for a in outs]
        self.derive_call(m, call, [self._matrix(a) for a in call.arguments], outs)
        return m.writer.block

    def derive_call(
        self, m: Algebra, call: Call, dots: list[Matrix | None], outs: list[Matrix]
    ) -> None:
        if self.aligns and call.routine in SPECTRAL and dots[0]:
            align(m, call, dots[0])
        if any(dots):
            ALL_RULES[call.routine].tangent(m, call, dots, outs)

    def _matrix(self, a: Matrix) -> Matrix | None:
        buffer = self.direction if a.buffer.is_input else self.shadows.get(a.buffer)
        return replace(a, buffer=buffer) if buffer and self.active.moves(a) else None
