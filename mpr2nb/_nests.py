"""Rearrange nested loops: merge an inner loop with its adjoint, and take rows four at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ._expr import Node, Value, loop_index, make, postorder, variable, variables_in
from ._program import (
    Add,
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Pop,
    Push,
    Role,
    Statement,
    Store,
    buffers,
    expressions,
    outer,
    walk,
    written,
)
from ._ranges import int_divmod, int_max, stride, upper

_ROWS = 4
_MIN_ROW, _MIN_ELEMENTS = 16, 2**16  # of a matrix that is worth the extra code
_MAX_NODES, _MAX_LOCAL_ELEMENTS = 200, 256  # of a body that is copied


def _is_plain(loop: Loop) -> bool:
    return loop.again is True and not loop.descending and not buffers(loop.body, Push, Pop)


def fuse(block: Block) -> Block:
    """An adjoint loop computes its body again. Run with the original, it shares that work."""
    result: Block = []
    for statement in block:
        if not (isinstance(statement, Loop) and _merge(result, statement)):
            result.append(statement)
    return [replace(s, body=fuse(s.body)) if isinstance(s, Loop) else s for s in result]


def _merge(earlier: Block, second: Loop) -> bool:
    """Move a loop up into the last one over the same index, if nothing in between minds."""
    places = [k for k, s in enumerate(earlier) if isinstance(s, Loop) and s.index is second.index]
    if not places:
        return False
    first, between = earlier[places[-1]], earlier[places[-1] + 1 :]
    assert isinstance(first, Loop)
    touched = outer(second.body, Load, Store, Add)
    hoisted: Block = [s for s in between if isinstance(s, Declare) and s.buffer in touched]
    rest = [s for s in between if s not in hoisted]
    defined = {s.target for s in rest if isinstance(s, Load | Pop)}
    if (
        not (_is_plain(first) and _is_plain(second) and first.count == second.count)
        or buffers(first.body, Declare)
        or defined & variables_in(expressions([second]))
        or touched & written([first, *rest])
        or (written([second]) | written(hoisted)) & buffers([first, *rest], Load)
    ):
        return False
    body = first.body + [s for s in second.body if not (isinstance(s, Load) and s in first.body)]
    earlier[places[-1] :] = [*hoisted, replace(first, body=body), *rest]
    return True


def jam(loop: Loop) -> Block:
    """Run a loop over the rows of a matrix in four distant places at once.

    One core needs several streams to read at the speed of memory. The rows also share their loads
    of x, and their slow scalar functions overlap.
    """
    if not (_reads_long_rows(loop) and _has_independent_rows(loop)):
        return [loop]
    quarter, left = int_divmod(int_max(loop.count, 0), _ROWS)
    index = loop_index(loop.index.depth, quarter)
    copies = [_Copy(loop.index, loop.start + row * quarter + index) for row in range(_ROWS)]
    jammed = Loop(index, quarter, _in_step(loop.body, copies))
    rest = replace(loop, start=loop.start + _ROWS * quarter, count=left)
    return [jammed, rest] if upper(left) else [jammed]


def _reads_long_rows(loop: Loop) -> bool:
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
        _is_plain(loop)
        and not loop.parallel
        and all(s in loop.body and _is_plain(s) for s in inner)
        and all(isinstance(s.count, int) and isinstance(s.start, int) for s in inner)
        and not outer(loop.body, Load) & written(loop.body)
        and len(writes) == len(stored)
        and all(s in loop.body and stride(s.index, loop.index) for s in writes)
        and len(list(postorder(expressions(loop.body)))) <= _MAX_NODES
        and sum(buffer.size for buffer in buffers(loop.body, Declare)) <= _MAX_LOCAL_ELEMENTS
    )


def _in_step(block: Block, copies: list[_Copy]) -> Block:
    result: Block = []
    for s in block:
        if isinstance(s, Loop):
            result.append(replace(s, body=[copy(inner) for copy in copies for inner in s.body]))
        else:
            result += [copy(s) for copy in copies]
    return result


class _Copy:
    """Statements for another value of a loop's index, with variables and buffers of their own."""

    def __init__(self, index: Node, value: Value) -> None:
        self._values: dict[Node, Value] = {index: value}
        self._buffers: dict[Buffer, Buffer] = {}

    def __call__(self, s: Statement) -> Statement:
        changes: dict[str, Any] = {
            name: self._value(getattr(s, name)) for name in ("index", "value") if hasattr(s, name)
        }
        if isinstance(s, Declare):
            self._buffers.setdefault(s.buffer, replace(s.buffer))
        if isinstance(s, Load):
            if s.target not in self._values:
                self._values[s.target] = variable(s.target.type, s.target.depth)
                self._values[s.target].range = s.target.range
            changes["target"] = self._values[s.target]
        if isinstance(s, Declare | Load | Store | Add):
            changes["buffer"] = self._buffers.get(s.buffer, s.buffer)
        return replace(s, **changes)

    def _value(self, value: Value) -> Value:
        for node in postorder([value], self._values):
            args = [self._values[arg] if isinstance(arg, Node) else arg for arg in node.args]
            if all(new is old for new, old in zip(args, node.args, strict=True)):
                self._values[node] = node
            elif node.op == "affine":
                terms = zip(node.attr[1], args, strict=True)
                self._values[node] = sum((factor * arg for factor, arg in terms), node.attr[0])
            else:
                self._values[node] = make(node.op, node.type, *args, attr=node.attr)
        return self._values[value] if isinstance(value, Node) else value
