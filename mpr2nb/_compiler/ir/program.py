"""Statements of the IR: counted loops over loads and stores of flat buffers.

Every index is in range by construction, whether or not its result is used. A variable or buffer
is visible from its statement to the end of that block, and sibling blocks may define it again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from .expr import UNBOUNDED, Node, Range, Type, Value, make, postorder

ENDLESS = 2**62  # the count of a `while` loop
# Codes of a `Check` that are no errors: a derivative has no bound here, it needs the careful
# program, or there is none.
JUMP, TIE, UNDEFINED = -1, -2, -3


class Role(Enum):
    POINT = "x"
    DIRECTION = "v"
    GRADIENT = "g"
    DATA = "data"
    WORK = "work"
    SUM = "sum"  # float64 that is only added to, then loaded once
    TAPE = "tape"  # a stack


@dataclass(eq=False)
class Buffer:
    role: Role
    type: Type
    size: int = 1
    range: Range = UNBOUNDED  # of an integer buffer's elements
    data: Any = None

    @property
    def is_input(self) -> bool:
        """Inputs never change, so reading one is an expression and not a statement."""
        return self.role in (Role.POINT, Role.DIRECTION, Role.DATA)


@dataclass(eq=False)
class Declare:
    buffer: Buffer
    zero: bool = True


@dataclass(eq=False)
class Load:
    target: Node
    buffer: Buffer
    index: Value = 0


@dataclass(eq=False)
class Store:
    buffer: Buffer
    index: Value
    value: Value
    first: bool = False  # nothing wrote this element before


@dataclass(eq=False)
class Add:
    """Add to an element. Additions may be reordered; `wide` ones are rounded when loaded."""

    buffer: Buffer
    index: Value
    value: Value
    wide: bool = True


@dataclass(eq=False)
class Push:
    buffer: Buffer
    value: Value


@dataclass(eq=False)
class Pop:
    target: Node
    buffer: Buffer


@dataclass(eq=False)
class Check:
    """Report error number `code` where `value` holds. The kernel carries on, safely."""

    value: Value
    code: int


@dataclass(eq=False)
class Loop:
    """Run `count` times, or until `again` is false at the end of the body."""

    index: Node
    count: Value
    body: Block
    again: Value = True
    descending: bool = False
    start: Value = 0  # the first index, where the loop is one chunk of a longer one
    parallel: bool = False
    rounds: int = 1  # with 2, even iterations run in parallel and then odd ones


@dataclass(frozen=True, eq=False)
class Matrix:
    """A part of a buffer, as BLAS can take it: `lead` apart are its rows, or else its columns."""

    buffer: Buffer
    rows: Value
    columns: Value
    lead: int
    by_columns: bool = False
    offset: Value = 0

    @property
    def T(self) -> Matrix:
        return replace(self, rows=self.columns, columns=self.rows, by_columns=not self.by_columns)

    def at(self, i: Value, j: Value) -> Value:
        return self.offset + (j * self.lead + i if self.by_columns else i * self.lead + j)

    def part(self, i: Value, j: Value, rows: Value, columns: Value) -> Matrix:
        return replace(self, rows=rows, columns=columns, offset=self.at(i, j))

    @property
    def start(self) -> Value:
        """Its offset. For an input it is the element there, so that passes find it as any read."""
        if not self.buffer.is_input:
            return self.offset
        return make("read", self.buffer.type, self.offset, attr=self.buffer)


@dataclass(eq=False)
class Call:
    """A routine of `algebra`. Derivatives pass from `arguments` to `results`, and no other way.

    What it writes is declared in its own block, except where a product adds to an adjoint.
    """

    routine: str
    arguments: tuple[Matrix, ...]
    given: tuple[Matrix, ...]
    results: tuple[Matrix, ...]
    notes: tuple[Matrix, ...]
    options: tuple[Any, ...]
    depth: int  # of its block
    name: str  # of the function that the user called

    @property
    def reads(self) -> tuple[Matrix, ...]:
        return self.arguments + self.given

    @property
    def writes(self) -> tuple[Matrix, ...]:
        return self.results + self.notes


Statement = Declare | Load | Store | Add | Push | Pop | Check | Loop | Call
Block = list[Statement]


@dataclass
class Program:
    """Statements, then the value of f if there is one. A gradient is left in `gradient`."""

    point: Buffer
    body: Block
    value: Value = None
    gradient: Buffer | None = None
    errors: list[Callable[[], BaseException]] = field(default_factory=list)
    fears_nan: bool = False  # after one in the gradient, as after a TIE, a fallback redoes it
    boxed: bool = False  # with intervals: x and the gradient are each followed by their radii


def walk(block: Block) -> Iterator[Statement]:
    for statement in block:
        yield statement
        if isinstance(statement, Loop):
            yield from walk(statement.body)


def operands(statement: Statement) -> list[Value]:
    """The values that a statement itself uses."""
    if isinstance(statement, Loop):
        return [statement.count, statement.start, statement.again]
    if isinstance(statement, Call):
        matrices = statement.reads + statement.writes
        sizes = [option for option in statement.options if isinstance(option, Node)]
        return sizes + [value for a in matrices for value in (a.start, a.rows, a.columns)]
    return [getattr(statement, name) for name in ("index", "value") if hasattr(statement, name)]


def expressions(block: Block) -> list[Value]:
    return [value for statement in walk(block) for value in operands(statement)]


def buffers(block: Block, *kinds: Any) -> set[Buffer]:
    """The buffers of the statements of the given classes. A call both loads and stores."""
    found: set[Buffer] = set()
    for s in walk(block):
        if isinstance(s, Call):
            matrices = s.reads * (Load in kinds) + s.writes * (Store in kinds)
            found.update(a.buffer for a in matrices if not a.buffer.is_input)
        elif isinstance(s, kinds) and not isinstance(s, Loop | Check):
            found.add(s.buffer)
    return found


def touched(statement: Statement) -> list[Buffer]:
    """The buffers that a statement itself names."""
    if isinstance(statement, Call):
        return [a.buffer for a in statement.reads + statement.writes]
    return [] if isinstance(statement, Loop | Check) else [statement.buffer]


def calls(block: Block) -> list[Call]:
    return [s for s in walk(block) if isinstance(s, Call)]


def written(block: Block) -> set[Buffer]:
    return buffers(block, Declare, Store, Add, Push, Pop)


def outer(block: Block, *kinds: Any) -> set[Buffer]:
    """Like `buffers`, without those that the block declares."""
    return buffers(block, *kinds) - buffers(block, Declare)


def has_open_length(count: Value) -> bool:
    """Whether it depends on the length of data, which only a small problem leaves open."""
    reads = [node for node in postorder([count]) if node.op == "read"]
    return bool(reads) and all(getattr(node.attr.data, "is_number", False) for node in reads)


def is_plain(loop: Loop) -> bool:
    """Whether it runs to its end, forwards, and uses no tape."""
    return loop.again is True and not loop.descending and not buffers(loop.body, Push, Pop)


def without(block: Block, skipped: set[Buffer]) -> Block:
    """The block without its writes to some buffers."""
    return [
        replace(s, body=without(s.body, skipped)) if isinstance(s, Loop) else s
        for s in block
        if not (isinstance(s, Store | Add) and s.buffer in skipped)
    ]


def with_checks(
    program: Program, code: int, cases: Callable[[Value, set[Node]], list[Value]]
) -> Program:
    """Check `cases(value, met)` for each value in use, where `met` is a set for each scope.

    The program itself is returned if there is nothing to check.
    """
    added: list[Check] = []

    def checks(values: list[Value], met: set[Node]) -> list[Check]:
        found = [case for value in values for case in cases(value, met) if case is not False]
        added.extend(new := [Check(case, code) for case in found])
        return new

    def within(block: Block, last: Value, met: set[Node]) -> Block:
        result: Block = []
        for s in block:
            if isinstance(s, Loop):
                result += checks([s.count, s.start], met)
                s = replace(s, body=within(s.body, s.again, set(met)))
            elif not isinstance(s, Check):
                result += checks(operands(s), met)
            result.append(s)
        return [*result, *checks([last], met)]

    body = within(program.body, program.value, set())
    return replace(program, body=body) if added else program


def prune(program: Program) -> Program:
    """Drop the statements that no result or check depends on."""
    live: set[Any] = {program.gradient}
    return replace(program, body=_prune(program.body, live, [program.value]))


def _prune(block: Block, live: set[Any], results: list[Value]) -> Block:
    """Walk backwards. `live` holds the variables and buffers that are still to be read."""
    seen: set[Node] = set()

    def need(values: list[Value]) -> None:
        fresh = list(postorder(values, seen))
        seen.update(fresh)
        live.update(node for node in fresh if node.op == "variable")

    need(results)
    kept: Block = []
    for statement in reversed(block):
        survivor = _prune_statement(statement, live)
        if survivor is not None:
            kept.append(survivor)
            need(operands(survivor)[: 2 if isinstance(survivor, Loop) else None])
    return kept[::-1]


def _prune_statement(statement: Statement, live: set[Any]) -> Statement | None:
    match statement:
        case Loop():
            return _prune_loop(statement, live)
        case Check():
            return statement
        case Call():
            if not any(a.buffer in live for a in statement.writes):
                return None
            live.update(touched(statement))
            return statement
        case Load(target=target, buffer=buffer) | Pop(target=target, buffer=buffer):
            if target not in live:
                return None
            live.remove(target)
            live.add(buffer)
            return statement
    if statement.buffer not in live:
        return None
    if isinstance(statement, Declare):
        live.remove(statement.buffer)
    return statement


def _prune_loop(loop: Loop, live: set[Any]) -> Loop | None:
    if not buffers(loop.body, Store, Add, Push) & live and not any(
        isinstance(statement, Check) for statement in walk(loop.body)
    ):
        return None
    while True:  # what one iteration reads, the one before must write
        before = set(live)
        body = _prune(loop.body, live, [loop.again])
        live.discard(loop.index)
        if live <= before:
            return replace(loop, body=body) if body else None
