"""Forward-mode differentiation. Applied to a gradient, it gives Hessian products."""

from dataclasses import replace

from mpr2nb._compiler.ir.expr import Node, Type, Value, make, postorder, real, variable
from mpr2nb._compiler.ir.functions import Rule, chain
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Pop,
    Program,
    Push,
    Role,
    Store,
    prune,
)

from .activity import Activity, real_operands


def along_direction(program: Program, rule: Rule = chain) -> Program:
    """A program whose gradient is the derivative of this one's along v."""
    assert program.gradient is not None
    tangents = Tangents(program, Buffer(Role.DIRECTION, Type.REAL, program.point.size), rule)
    result = tangents.shadows.setdefault(program.gradient, replace(program.gradient))
    return prune(replace(program, body=tangents.block(program.body), gradient=result))


class Tangents:
    """Beside each value of a program, its derivative along a direction. None stands for 0."""

    def __init__(self, program: Program, direction: Buffer | None, rule: Rule) -> None:
        self.active, self.direction, self.rule = Activity(program.body), direction, rule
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
            if isinstance(s, Declare) and s.buffer in self.shadows:
                result.append(replace(s, buffer=self.shadows[s.buffer]))
            elif isinstance(s, Load | Pop) and s.target in self.active:
                result.append(replace(s, buffer=self.shadows[s.buffer], target=self.of(s.target)))
        return result
