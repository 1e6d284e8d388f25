"""Forward-mode differentiation. Applied to a gradient, it gives Hessian products."""

from dataclasses import replace

from mpr2nb._compiler.ir.expr import Node, Type, Value, make, postorder, real, variable
from mpr2nb._compiler.ir.functions import chain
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


def along_direction(program: Program) -> Program:
    """A program whose gradient is the derivative of this one's along v."""
    assert program.gradient is not None
    tangents = _Tangents(program)
    body = tangents.block(program.body)
    result = tangents.shadows[program.gradient]
    return prune(replace(program, body=body, value=None, gradient=result))


class _Tangents:
    def __init__(self, program: Program) -> None:
        assert program.gradient is not None
        self.active = Activity(program.body)
        self.direction = Buffer(Role.DIRECTION, Type.REAL, program.point.size)
        self.shadows = {b: replace(b) for b in self.active.buffers | {program.gradient}}
        self.known: dict[Node, Value] = {}

    def of(self, value: Value) -> Value:
        if value not in self.active:
            return real(0)
        for node in postorder([value], self.known, self._active_operands):
            self.known[node] = self._derive(node)
        return self.known[value]

    def _active_operands(self, node: Node) -> list[Node]:
        return [arg for arg in real_operands(node) if arg in self.active]

    def _derive(self, node: Node) -> Value:
        if node.op == "read":
            return make("read", Type.REAL, *node.args, attr=self.direction)
        if node.op == "variable":
            return variable(Type.REAL, node.depth)
        if node.op == "select":
            return select(node.args[0], self.of(node.args[1]), self.of(node.args[2]))
        result = real(0)
        for k, arg in enumerate(node.args):
            if arg in self.active and (part := chain(node, self.known[arg])[k]):
                result = result + select(part.when, part.value, real(0))
        return result

    def block(self, block: Block) -> Block:
        result: Block = []
        for s in block:
            result.append(replace(s, body=self.block(s.body)) if isinstance(s, Loop) else s)
            if isinstance(s, Declare) and s.buffer in self.shadows:
                result.append(replace(s, buffer=self.shadows[s.buffer]))
            elif isinstance(s, Load | Pop) and s.target in self.active:
                result.append(replace(s, buffer=self.shadows[s.buffer], target=self.of(s.target)))
            elif isinstance(s, Store | Add | Push) and s.buffer in self.shadows:
                result.append(replace(s, buffer=self.shadows[s.buffer], value=self.of(s.value)))
        return result
