"""Which values of a program depend on x in a way that has a derivative."""

from collections.abc import Iterable

from mpr2nb._compiler.ir.expr import Node, Type, Value, postorder
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Call,
    Load,
    Matrix,
    Pop,
    Push,
    Role,
    Store,
    walk,
)


class Activity:
    def __init__(
        self, block: Block, wrt: Role | None = Role.POINT, seeds: Iterable[Buffer] = ()
    ) -> None:
        """`seeds` are buffers that count as variables too."""
        self._wrt = wrt
        self.buffers: set[Buffer] = set(seeds)
        self._variables: set[Node] = set()
        self._nodes: dict[Value, bool] = {}
        size = -1
        while size < len(self.buffers) + len(self._variables):  # loops feed values backwards
            size = len(self.buffers) + len(self._variables)
            self._nodes.clear()
            for statement in walk(block):
                if isinstance(statement, Load | Pop) and statement.buffer in self.buffers:
                    self._variables.add(statement.target)
                elif isinstance(statement, Store | Add | Push) and statement.value in self:
                    self.buffers.add(statement.buffer)
                elif isinstance(statement, Call) and any(map(self.moves, statement.arguments)):
                    self.buffers.update(a.buffer for a in statement.results)

    def moves(self, a: Matrix) -> bool:
        return a.buffer in self.buffers or a.buffer.role is self._wrt

    def __contains__(self, value: Value) -> bool:
        if not isinstance(value, Node) or value.type is not Type.REAL:
            return False
        if value in self._nodes:
            return self._nodes[value]
        for node in postorder([value], self._nodes, real_operands):
            if node.op == "read":
                self._nodes[node] = node.attr.role is self._wrt
            else:
                inherited = node.op != "frozen" and any(map(self._nodes.get, node.args))
                self._nodes[node] = inherited or node in self._variables
        return self._nodes[value]


def real_operands(node: Node) -> list[Node]:
    """Those that a derivative passes through."""
    args = () if node.op == "frozen" else node.args
    return [arg for arg in args if isinstance(arg, Node) and arg.type is Type.REAL]
