"""Run a loop over the rows of a matrix in four distant places at once.

One core needs several streams to read at the speed of memory. The four rows also share their loads
of x, and one vector operation serves them all for each exp or log.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpr2nb._compiler.ir.expr import (
    Node,
    Type,
    Value,
    loop_index,
    make,
    postorder,
    variable,
    variables_in,
)
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Role,
    Statement,
    Store,
    buffers,
    calls,
    expressions,
    is_plain,
    outer,
    walk,
    written,
)
from mpr2nb._compiler.ir.ranges import int_divmod, int_max, stride, upper

_ROWS = 4
_MIN_ROW, _MIN_ELEMENTS = 5, 2**16  # of a matrix that is worth the extra code
_MAX_NODES, _MAX_LOCAL_ELEMENTS = 200, 256  # of a body that is copied


def jam(loop: Loop) -> Block:
    if not (_reads_rows(loop) and _has_independent_rows(loop)):
        return [loop]
    quarter, left = int_divmod(int_max(loop.count, 0), _ROWS)
    index = loop_index(loop.index.depth, quarter)
    copies = [Copy({loop.index: loop.start + row * quarter + index}) for row in range(_ROWS)]
    jammed = Loop(index, quarter, _in_step(loop, copies))
    rest = replace(loop, start=loop.start + _ROWS * quarter, count=left)
    return [jammed, rest] if upper(left) else [jammed]


def _reads_rows(loop: Loop) -> bool:
    return any(
        node.op == "read"
        and node.attr.role is Role.DATA
        and node.attr.size >= _MIN_ELEMENTS
        and stride(node.args[0], inner.index) == 1
        and loop.index in variables_in(node.args)
        for inner in loop.body
        if isinstance(inner, Loop) and upper(inner.count) >= _MIN_ROW
        for node in postorder(expressions(inner.body))
    )


def _has_independent_rows(loop: Loop) -> bool:
    inner = [s for s in walk(loop.body) if isinstance(s, Loop)]
    stored = outer(loop.body, Store)
    writes = [s for s in walk(loop.body) if isinstance(s, Store | Add) and s.buffer in stored]
    return (
        is_plain(loop)
        and not loop.parallel
        and not calls(loop.body)
        and all(s in loop.body and is_plain(s) for s in inner)
        and all(isinstance(s.count, int) and isinstance(s.start, int) for s in inner)
        and not outer(loop.body, Load) & written(loop.body)
        and len(writes) == len(stored)
        and all(s in loop.body and stride(s.index, loop.index) for s in writes)
        and len(list(postorder(expressions(loop.body)))) <= _MAX_NODES
        and sum(buffer.size for buffer in buffers(loop.body, Declare)) <= _MAX_LOCAL_ELEMENTS
    )


def _in_step(loop: Loop, copies: list[Copy]) -> Block:
    result: Block = []
    place, inputs, outputs = _slow_part(loop)
    for at, s in enumerate(loop.body):
        if at == place and outputs:
            result += _across_rows(inputs, outputs, copies, loop.index.depth)
        if isinstance(s, Loop):
            result.append(replace(s, body=[copy(inner) for copy in copies for inner in s.body]))
        else:
            result += [copy(s) for copy in copies]
    return result


def _slow_part(loop: Loop) -> tuple[int, list[Node], list[Node]]:
    """The library functions that run once a row: where they can, from what, and giving what."""
    depth, slow = loop.index.depth, set()
    nodes = list(postorder(expressions(loop.body)))
    for node in nodes:
        if node.depth == depth and (is_slow(node) or any(arg in slow for arg in _nodes(node.args))):
            slow.add(node)
    # A comparison goes along with the operation that it serves, where intervals can take a hull.
    part = slow | {node for node in nodes if node.depth == depth and node.type is Type.BOOL}
    needed = variables_in(slow)
    loads = [k for k, s in enumerate(loop.body) if isinstance(s, Load) and s.target in needed]
    place = max(loads, default=-1) + 1
    later = expressions(loop.body[place:])
    edges = postorder(later, operands=lambda n: () if _is_output(n, slow) else n.args)
    outputs = [node for node in edges if _is_output(node, slow)]
    below = postorder(outputs, operands=lambda node: node.args if node in part else ())
    inputs = [node for node in below if node not in part and node.depth == depth]
    return place, inputs, outputs if all(node.type is Type.REAL for node in inputs) else []


def _is_output(node: Node, slow: set[Node]) -> bool:
    return node in slow and node.type is Type.REAL


def _nodes(values: tuple[Value, ...]) -> list[Node]:
    return [value for value in values if isinstance(value, Node)]


def _across_rows(inputs: list[Node], outputs: list[Node], copies: list[Copy], depth: int) -> Block:
    """Compute the outputs in one short loop, and hand each copy its own."""
    lane, cells = loop_index(depth + 1, _ROWS), {}
    for node in inputs + outputs:
        cells[node] = Buffer(Role.WORK, Type.REAL, _ROWS)
    generic = Copy({node: variable(Type.REAL, depth + 1) for node in inputs})
    body: Block = [Load(generic.value(node), cells[node], lane) for node in inputs]
    body += [Store(cells[node], lane, generic.value(node)) for node in outputs]
    result: Block = [*map(Declare, cells.values())]
    for row, copy in enumerate(copies):
        result += [Store(cells[node], row, copy.value(node)) for node in inputs]
    result.append(Loop(lane, _ROWS, body))
    for row, copy in enumerate(copies):
        copy.values |= {node: variable(Type.REAL, depth) for node in outputs}
        result += [Load(copy.values[node], cells[node], row) for node in outputs]
    return result


class Copy:
    """Statements in which some values are replaced, with variables and buffers of their own."""

    def __init__(self, values: dict[Node, Value]) -> None:
        self.values = values
        self._buffers: dict[Buffer, Buffer] = {}

    def __call__(self, s: Statement) -> Statement:
        changes: dict[str, Any] = {
            name: self.value(getattr(s, name)) for name in ("index", "value") if hasattr(s, name)
        }
        if isinstance(s, Declare):
            self._buffers.setdefault(s.buffer, replace(s.buffer))
        if isinstance(s, Load):
            if s.target not in self.values:
                self.values[s.target] = variable(s.target.type, s.target.depth)
                self.values[s.target].range = s.target.range
            changes["target"] = self.values[s.target]
        if isinstance(s, Declare | Load | Store | Add):
            changes["buffer"] = self._buffers.get(s.buffer, s.buffer)
        return replace(s, **changes)

    def value(self, value: Value) -> Value:
        for node in postorder([value], self.values):
            args = [self.values[arg] if isinstance(arg, Node) else arg for arg in node.args]
            if all(new is old for new, old in zip(args, node.args, strict=True)):
                self.values[node] = node
            elif node.op == "affine":
                terms = zip(node.attr[1], args, strict=True)
                self.values[node] = sum((factor * arg for factor, arg in terms), node.attr[0])
            else:
                self.values[node] = make(node.op, node.type, *args, attr=node.attr)
        return self.values[value] if isinstance(value, Node) else value
