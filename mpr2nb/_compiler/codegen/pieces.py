"""Compute a very long formula in many short functions, which hand their values on in memory.

LLVM's time grows with the square of a function's length, above all in allocating registers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from llvmlite import ir

from mpr2nb._compiler.ir.expr import Node, Value, is_op, postorder
from mpr2nb._compiler.ir.program import Add, Block, Load, Loop, Pop, Role, Statement, operands
from mpr2nb._native.llvm import Pointer, new_function, on_stack
from mpr2nb._native.operands import I32, I64, POINTER, Scalar

from .expressions import Evaluator, Kept
from .layout import LONG_FORMULA

_PIECE, _SMALLEST_PIECE = 250, 30  # operations; a shorter run is not worth a call


def needs(statement: Statement) -> list[Value]:
    """The values that must be at hand before a statement starts."""
    if isinstance(statement, Add) and statement.wide and is_op(statement.value, "product"):
        return [statement.index, *statement.value.args]  # the product joins the addition
    return operands(statement)[: 2 if isinstance(statement, Loop) else None]


class Pieces:
    """Works for one evaluator, and leaves it the results in `kept`."""

    def __init__(self, owner: Evaluator, uses: Counter[Node]) -> None:
        self.owner, self.uses = owner, uses
        self._words = 0

    def paced(self, block: Block, last: Value) -> Iterator[Statement]:
        """Each statement once its values are computed, and at the end the value `last`."""
        owner, roots = self.owner, [*map(needs, block), [last]]
        every = (value for values in roots for value in values)
        beyond = islice(postorder(every, owner.values, owner.operands), LONG_FORMULA, None)
        if next(beyond, None) is None:
            yield from block
            return
        start = 0
        for stop, statement in enumerate([*block, None], 1):
            # Up to the next load, which later values may need, all can be computed ahead.
            if statement is None or isinstance(statement, Load | Pop | Loop):
                self._compute([value for values in roots[start:stop] for value in values])
                yield from block[start:stop]
                start = stop

    def _compute(self, roots: list[Value]) -> None:
        owner = self.owner
        waiting = postorder(roots, owner.values, owner.operands)
        nodes = [node for node in waiting if node not in owner.kept and not _is_at_hand(node)]
        if len(nodes) >= _SMALLEST_PIECE:
            for first in range(0, len(nodes), _PIECE):
                self._piece(nodes[first : first + _PIECE])

    def _piece(self, nodes: list[Node]) -> None:
        owner = self.owner
        if not self._words:
            owner.store = on_stack(owner.builder, I64).address
        inside = Counter(arg for node in nodes for arg in node.args if isinstance(arg, Node))
        for node in inside:
            if node in owner.values and node not in owner.kept and not _is_at_hand(node):
                owner.kept[node] = self._keep(owner, owner.values[node])
        reads = (node.attr for node in (*nodes, *inside) if node.op == "read")
        keys = ["constants", *dict.fromkeys(b if b.role is Role.DATA else b.role for b in reads)]
        helper = self._helper(keys)
        for node in nodes:
            value = helper.next(node)
            if self.uses[node] > inside[node]:
                owner.kept[node] = self._keep(helper, value)
        helper.builder.ret_void()
        inputs = (owner.inputs[key].address for key in keys)
        owner.builder.call(helper.builder.function, [owner.store, owner.unsure.address, *inputs])
        owner.store.allocated_type = ir.ArrayType(I64, self._words)

    def _helper(self, keys: list[Any]) -> Evaluator:
        owner = self.owner
        builder = new_function(owner.builder.module, ir.VoidType(), [POINTER] * (2 + len(keys)))
        leave_unoptimized(builder.function)
        store, unsure, *addresses = builder.function.args
        pairs = zip(keys, addresses, strict=True)
        inputs = {key: Pointer(builder, at, owner.inputs[key].element) for key, at in pairs}
        arithmetic = type(owner.arithmetic)(owner.layout.fmt, None)
        flag = Pointer(builder, unsure, I32)
        helper = Evaluator(builder, owner.layout, arithmetic, inputs, flag, owner.active)
        helper.store, helper.kept = store, owner.kept
        return helper

    def _keep(self, source: Evaluator, value: Any) -> Kept:
        places: list[tuple[int, ir.Type]] = []
        for part in [value] if isinstance(value, Scalar) else value:
            if part is not None:
                places.append((self._words, part.type))
                source.builder.store(part.value, source.word(self._words))
                self._words += 1
        return Kept(type(value), places)


def leave_unoptimized(function: ir.Function) -> None:
    """For straight code. It compiles four times as quickly, and runs nearly as fast."""
    function.attributes.add("noinline")
    function.attributes.add("optnone")


def _is_at_hand(node: Node) -> bool:
    """Reading an input again costs no more than reading a copy."""
    return node.op == "read" and not isinstance(node.args[0], Node)
