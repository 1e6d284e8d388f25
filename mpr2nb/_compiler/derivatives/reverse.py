"""Reverse-mode differentiation of a program.

A loop whose iterations are independent needs no tape: its adjoint runs the body again, then
backwards. Any other loop is run in reverse, and what it loaded from memory that changes later
comes from a tape. Everything that might be needed is generated, and `prune` drops the rest.
"""

from __future__ import annotations

import heapq
import itertools
from dataclasses import replace
from typing import Any

from mpr2nb._compiler.ir.algebra import Algebra, Writer
from mpr2nb._compiler.ir.expr import Node, Type, Value, postorder, real, variable, variables_in
from mpr2nb._compiler.ir.functions import Guarded, Rule, chain
from mpr2nb._compiler.ir.logic import both, either, given, select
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
    expressions,
    outer,
    prune,
    walk,
    without,
    written,
)
from mpr2nb._compiler.ir.ranges import less, stride

from .activity import Activity
from .spectral_rules import ALL_RULES

# Parts of a guard. One that grew with each term of a long formula would take quadratic time, and
# the careful program still keeps out any NaN that it would have.
_MAX_GUARD = 40


def differentiate(program: Program, rule: Rule = chain, wrt: Role = Role.POINT) -> Program:
    """A program for both f and its gradient, which is in x or else in v."""
    program = replace(program, body=_count_trips(program.body))
    plain = _Reverse(program, rule, wrt).build({})
    if not any(isinstance(s, Loop) for s in program.body):
        return prune(plain)
    # Where the gradient does not need a loop's sums, the adjoint loop computes them for f on its
    # way. This makes one pass over the data out of two.
    used = variables_in(expressions(prune(replace(plain, value=None)).body + program.body))
    loads = {s.buffer: s for s in program.body if isinstance(s, Load) and s.target not in used}
    late = {buffer: load for buffer, load in loads.items() if buffer.role is Role.SUM}
    return prune(_Reverse(program, rule, wrt).build(late) if late else plain)


def _count_trips(block: Block) -> Block:
    """After each loop that can end early, load how often it ran."""
    result: Block = []
    for statement in block:
        if not isinstance(statement, Loop):
            result.append(statement)
            continue
        loop = replace(statement, body=_count_trips(statement.body))
        if loop.again is True:
            result.append(loop)
            continue
        cell = Buffer(Role.WORK, Type.INT)
        loop.body.append(Store(cell, 0, loop.index + 1))
        result += [Declare(cell), loop, Load(variable(Type.INT, loop.index.depth - 1), cell)]
    return result


def _resolved(adjoint: Guarded, known: Value = True) -> Value:
    if adjoint.when is True:
        return real(adjoint.value)
    return select(given(adjoint.when, known), adjoint.value, real(0))


class _Adjoints:
    """The backward pass over one block."""

    def __init__(self, owner: _Reverse, depth: int) -> None:
        self.owner, self.depth = owner, depth
        self.block: Block = []
        self.pending: dict[Node, Guarded] = {}
        self.escaping: dict[Node, Guarded] = {}  # of values from outside the loop
        self._queue: list[tuple[int, int, int, Node]] = []
        self._order = itertools.count()

    def seed(self, value: Value, adjoint: Guarded) -> None:
        if adjoint.when is False or value not in self.owner.active:
            return
        adjoint = Guarded(adjoint.when, real(adjoint.value))
        if value in self.pending:
            self.pending[value] = _combined(self.pending[value], adjoint)
        else:
            self.pending[value] = adjoint
            heapq.heappush(self._queue, (-value.rank[0], -value.rank[1], next(self._order), value))

    def settle(self, newest: int) -> Guarded | None:
        """Propagate through every node of a variable this new. Returns that variable's adjoint."""
        while self._queue and -self._queue[0][0] >= newest:
            node = heapq.heappop(self._queue)[-1]
            adjoint = self.pending.pop(node)
            if node.op == "variable" and node.depth == self.depth:
                return adjoint
            self._propagate(node, adjoint)
        return None

    def _propagate(self, node: Node, adjoint: Guarded) -> None:
        # A guarded adjoint goes on to the leaves, as summing over the loop would lose its guard.
        invariant = node.depth < self.depth and adjoint.when is True
        if node.op == "read":
            self.block.append(Add(self.owner.gradient, node.args[0], _resolved(adjoint)))
        elif node.op == "variable" or invariant:
            before = self.escaping.get(node)
            self.escaping[node] = _combined(before, adjoint) if before else adjoint
        else:
            for arg, part in zip(node.args, self.owner.rule(node, adjoint.value), strict=True):
                if part is not None:
                    self.seed(arg, Guarded(both(adjoint.when, part.when), part.value))


def _logic(node: Node) -> tuple[Value, ...]:
    return node.args if node.op in ("and", "not") else ()


def _combined(a: Guarded, b: Guarded) -> Guarded:
    if a.when is True and b.when is True:
        return Guarded(True, a.value + b.value)
    when = either(a.when, b.when)
    if (
        next(itertools.islice(postorder([when], operands=_logic), _MAX_GUARD, None), None)
        is not None
    ):
        when = True
    return Guarded(when, _resolved(a, when) + _resolved(b, when))


class _Reverse:
    def __init__(self, program: Program, rule: Rule, wrt: Role) -> None:
        self.program, self.rule = program, rule
        self.active = Activity(program.body, wrt)
        self.gradient = Buffer(Role.GRADIENT, Type.REAL, program.point.size)
        self.shadows = {
            buffer: Buffer(Role.WORK, Type.REAL, buffer.size)
            for buffer in self.active.buffers
            if buffer.role is not Role.SUM
        }
        self.sum_adjoints: dict[Buffer, Guarded | None] = {}  # one value serves all terms of a sum
        self.late: dict[Buffer, Load] = {}
        self.reached: set[Buffer] = set()  # those whose shadows the backward pass has added to

    def build(self, late: dict[Buffer, Load]) -> Program:
        self.late = late
        adjoints = _Adjoints(self, 0)
        adjoints.seed(self.program.value, Guarded(True, 1.0))
        body = self._sweep(self.program.body, adjoints, set())
        body = [s for s in body if s not in late.values()] + list(late.values())
        return replace(self.program, body=[Declare(self.gradient), *body], gradient=self.gradient)

    def _sweep(self, block: Block, adjoints: _Adjoints, skipped: set[Buffer]) -> Block:
        """Run a block forwards, without its writes to `skipped`, then backwards."""
        tapes: Block = []
        forward, _ = self._differentiate(block, adjoints, None, tapes, skipped)
        return [*tapes, *without(forward, skipped), *adjoints.block]

    def _differentiate(
        self,
        block: Block,
        adjoints: _Adjoints,
        changed: set[Buffer] | None,
        tapes: Block,
        skipped: set[Buffer],
    ) -> tuple[Block, Block]:
        """Fill `adjoints.block`. Returns the forward pass, and statements that restore its loads.

        `changed` holds the buffers that are overwritten before the backward pass arrives. It is
        None where that pass follows at once, so that the block's variables are still in scope.
        """
        forward: Block = []
        restore: Block = []
        later: set[Buffer] = set()
        declared = (s.buffer for s in block if isinstance(s, Declare))
        adjoints.block += [Declare(self.shadows[b]) for b in declared if b in self.shadows]
        for place, statement in reversed(list(enumerate(block))):
            if isinstance(statement, Call):
                unstable = later if changed is None else changed
                forward += [*self._call(statement, adjoints, unstable, tapes)[::-1], statement]
                later |= written([statement])
                continue
            later |= written([statement])
            if isinstance(statement, Loop):
                trips = block[place + 1] if statement.again is not True else None
                count = trips.target if isinstance(trips, Load) else statement.count
                unstable = later if changed is None else changed
                forward += self._loop(statement, count, adjoints, unstable, tapes, skipped)
                continue
            if isinstance(statement, Load) and changed is not None:
                restore.append(self._restoring(statement, changed, forward, tapes))
            forward.append(statement)
            self._statement(statement, adjoints)
        adjoints.settle(0)
        return forward[::-1], restore[::-1]

    def _restoring(
        self, load: Load, changed: set[Buffer], forward: Block, tapes: Block
    ) -> Load | Pop:
        if load.buffer not in changed:
            return load
        tape = Buffer(Role.TAPE, load.buffer.type)
        tapes.append(Declare(tape))
        forward.append(Push(tape, load.target))
        return Pop(load.target, tape)

    def _call(self, call: Call, adjoints: _Adjoints, changed: set[Buffer], tapes: Block) -> Block:
        """Add the adjoint of a call to `adjoints`, and return what tapes its matrices after it."""
        bars = [self._shadow(a) if a.buffer in self.reached else None for a in call.results]
        targets = [self._shadow(a) if self.active.moves(a) else None for a in call.arguments]
        if not (any(bars) and any(targets)):
            return []
        self.reached.update(a.buffer for a in call.arguments)
        after, m = (Algebra(Writer(call.depth), call.name) for _ in range(2))
        kept: dict[str, Any] = {
            name: tuple(
                _taped(a, after, m, tapes) if a.buffer in changed else a
                for a in getattr(call, name)
            )
            for name in ("arguments", "given", "results", "notes")
        }
        adjoint = ALL_RULES[call.routine].adjoint
        assert adjoint
        adjoint(m, replace(call, **kept), bars, targets)
        adjoints.block += m.writer.block
        return after.writer.block

    def _shadow(self, a: Matrix) -> Matrix | None:
        buffer = self.gradient if a.buffer.is_input else self.shadows.get(a.buffer)
        return replace(a, buffer=buffer) if buffer else None

    def _statement(self, statement: object, adjoints: _Adjoints) -> None:
        if (
            not isinstance(statement, Load | Store | Add)
            or statement.buffer not in self.active.buffers
        ):
            return
        shadow = self.shadows.get(statement.buffer)
        if isinstance(statement, Load):
            adjoint = adjoints.settle(statement.target.rank[0])
            if shadow is None:
                self.sum_adjoints[statement.buffer] = adjoint
            elif adjoint:
                self.reached.add(statement.buffer)
                adjoints.block.append(Add(shadow, statement.index, _resolved(adjoint)))
        elif shadow is None:
            if adjoint := self.sum_adjoints.get(statement.buffer):
                adjoints.seed(statement.value, adjoint)
        else:
            incoming = variable(Type.REAL, adjoints.depth)
            adjoints.block.append(Load(incoming, shadow, statement.index))
            if isinstance(statement, Store) and not statement.first:
                adjoints.block.append(Store(shadow, statement.index, real(0)))
            adjoints.seed(statement.value, Guarded(True, incoming))

    def _loop(
        self,
        loop: Loop,
        count: Value,
        adjoints: _Adjoints,
        changed: set[Buffer],
        tapes: Block,
        skipped: set[Buffer],
    ) -> Block:
        """Add the adjoint of a loop to `adjoints`, and return its forward pass."""
        inner, outputs = _Adjoints(self, adjoints.depth + 1), outer(loop.body, Store, Add)
        if loop.again is True and not outer(loop.body, Load) & changed:
            fused = not adjoints.depth and bool(outputs) and outputs <= self.late.keys()
            body = self._sweep(loop.body, inner, set() if fused else skipped | outputs)
            forward: Block = [] if fused else [loop]
            descending = _may_overwrite(loop, outputs)
        else:
            taped, restore = self._differentiate(loop.body, inner, changed, tapes, skipped)
            forward, body, descending = [replace(loop, body=taped)], restore + inner.block, True
        cells = {node: Buffer(Role.SUM, Type.REAL) for node in inner.escaping}
        body += [
            Add(cells[node], 0, _resolved(adjoint)) for node, adjoint in inner.escaping.items()
        ]
        adjoints.block += [*map(Declare, cells.values())]
        adjoints.block.append(Loop(loop.index, count, body, descending=descending))
        for node, cell in cells.items():
            summed = variable(Type.REAL, adjoints.depth)
            adjoints.block.append(Load(summed, cell))
            adjoints.seed(node, Guarded(less(0, count), summed))
        return forward


def _taped(a: Matrix, forward: Algebra, backward: Algebra, tapes: Block) -> Matrix:
    """A copy for the backward pass. A tape only grows in a loop, so even one element gets that."""
    tapes.append(Declare(tape := Buffer(Role.TAPE, a.buffer.type)))
    forward.unrolled = 0
    for i, j in forward.cells(a):
        value = forward.get(a, i, j)
        forward.writer.block.append(Push(tape, value))
    popping, copy = Algebra(backward.writer, backward.name), backward.like(a)
    popping.unrolled = 0
    for i, j in popping.cells(copy):
        popping.writer.block.append(Pop(value := variable(tape.type, popping.writer.depth), tape))
        popping.put(copy, a.rows - 1 - i, a.columns - 1 - j, value)
    return copy


def _may_overwrite(loop: Loop, outputs: set[Buffer]) -> bool:
    """Whether one iteration may store over what another wrote, so that their order matters."""
    for buffer in outputs & outer(loop.body, Store):
        writes = [s for s in _writes(loop.body) if s.buffer is buffer]
        if all(isinstance(s, Store) and s.first for s in writes):
            continue
        if len(writes) > 1 or not stride(writes[0].index, loop.index) or writes[0] not in loop.body:
            return True
    return False


def _writes(block: Block) -> list[Store | Add]:
    return [s for s in walk(block) if isinstance(s, Store | Add)]
