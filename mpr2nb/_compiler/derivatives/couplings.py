"""Which values a program combines nonlinearly. Only their variables can meet in the Hessian."""

from dataclasses import replace

from mpr2nb._compiler.ir.algebra import Algebra, Writer, with_calls_replaced
from mpr2nb._compiler.ir.elimination import in_loops
from mpr2nb._compiler.ir.expr import Node, Value, postorder
from mpr2nb._compiler.ir.program import Add, Block, Call, Loop, Program, Store, calls, walk
from mpr2nb._compiler.ir.ranges import value_range

from .activity import Activity, real_operands

Leaves = frozenset[Node]  # reads of x, and variables that depend on x
Pair = tuple[Leaves, Leaves]

# Those that are linear wherever they are smooth.
_LINEAR = {"add", "subtract", "negative", "select", "absolute", "maximum", "minimum"}
_LINEAR |= {"python_max", "python_min", "floor", "ceil", "trunc", "rint"}
_MAX_LEAVES = 2_000_000  # over all nodes: a long written-out sum would take quadratic time


class TooDense(Exception):
    """The Hessian is not sparse, or cannot be shown to be."""


def _mixing(call: Call) -> Block:
    """Loops in which each result depends on all arguments, and not linearly."""
    m = Algebra(Writer(call.depth), call.name)
    total = m.new(1, zero=True)
    for a in call.arguments:
        for i, j in m.cells(a):
            m.add(total, 0, 0, m.get(a, i, j))
    mixed = m.get(total)
    for result in call.results:
        m.fill(result, lambda i, j: mixed * mixed)
    return m.writer.block


class Couplings:
    """`pairs` holds those of each loop's body, and under None those outside all loops.

    The loops are those of `program`, which has the same couplings and no calls.
    """

    def __init__(self, program: Program) -> None:
        if calls(program.body):
            body = with_calls_replaced(in_loops(program, only="product").body, _mixing)
            program = replace(program, body=body)
        self.program = program
        self.active = Activity(program.body)
        self._leaves: dict[Node, Leaves] = {}
        self._total = 0
        self.pairs: dict[Loop | None, list[Pair]] = {}
        loops = (s for s in walk(program.body) if isinstance(s, Loop))
        for loop in (None, *loops):
            body = loop.body if loop else program.body
            values = [s.value for s in body if isinstance(s, Store | Add)]
            self.pairs[loop] = self._pairs(values if loop else [*values, program.value])

    def leaves(self, value: Value) -> Leaves:
        if value not in self.active:
            return frozenset()
        for node in postorder([value], self._leaves, self._operands):
            below = [self._leaves[arg] for arg in self._operands(node)]
            self._leaves[node] = frozenset().union(*below) if below else frozenset([node])
            self._total += len(self._leaves[node])
            if self._total > _MAX_LEAVES:
                raise TooDense
        return self._leaves[value]

    def _operands(self, node: Node) -> list[Node]:
        return [arg for arg in real_operands(node) if arg in self.active]

    def _pairs(self, values: list[Value]) -> list[Pair]:
        found: dict[Pair, None] = {}
        for node in postorder([v for v in values if v in self.active], operands=self._operands):
            if node.op in _LINEAR or not self._operands(node):
                continue
            first, last = self.leaves(node.args[0]), self.leaves(node.args[-1])
            if node.op in ("multiply", "product"):
                found[first, last] = None
            else:
                found[self.leaves(node), last if node.op == "divide" else self.leaves(node)] = None
        kept: list[Pair] = []
        for a, b in sorted(found, key=lambda pair: -len(pair[0]) - len(pair[1])):
            if a and b and not any(a <= c and b <= d for c, d in kept[:16]):
                kept.append((a, b))
        return kept

    def bandwidth(self) -> float:
        """The farthest that an entry can be from the diagonal, where index ranges alone show it."""
        widest = 0.0
        for first, second in (pair for pairs in self.pairs.values() for pair in pairs):
            if len(first) * len(second) > 10_000 or any(n.op != "read" for n in first | second):
                return float("inf")
            for low, high in (value_range(a.args[0] - b.args[0]) for a in first for b in second):
                widest = max(widest, -low, high)
        return widest
