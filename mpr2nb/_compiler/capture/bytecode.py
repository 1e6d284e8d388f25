"""A function's bytecode as basic blocks, loops and live variables.

Bytecode serves where source text cannot: at the prompt, in `python -c`, and after the file changed.
"""

from __future__ import annotations

import dis
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from types import CodeType
from typing import Any, NamedTuple

EXIT = -1  # where a return goes
_ENDS = ("RETURN_VALUE", "RAISE_VARARGS", "RERAISE")
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_ALIASES = {
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FAST_BORROW": "LOAD_FAST",
    "LOAD_CLOSURE": "LOAD_FAST",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "JUMP_FORWARD": "JUMP",
    "JUMP_BACKWARD": "JUMP",
    "JUMP_BACKWARD_NO_INTERRUPT": "JUMP",
}


class Instruction(NamedTuple):
    name: str
    arg: int
    value: Any
    text: str
    offset: int
    line: int


@dataclass
class BasicBlock:
    instructions: list[Instruction] = field(default_factory=list)
    successors: list[int] = field(default_factory=list)  # a jump's target comes first
    live: set[str] = field(default_factory=set)  # variables that may be read from here on


@dataclass
class Graph:
    blocks: dict[int, BasicBlock]  # each after all that lead to it, loops aside
    loops: dict[int, set[int]]  # by first block
    shared: set[str]  # variables that inner functions may read at any time
    catches: Instruction | None  # the first `except` or `finally`

    def assigned(self, header: int) -> list[str]:
        """The variables that a loop binds."""
        body = (i for start in sorted(self.loops[header]) for i in self.blocks[start].instructions)
        return list(dict.fromkeys(i.value for i in body if i.name in ("STORE_FAST", "STORE_DEREF")))

    def live_at(self, start: int) -> set[str]:
        return self.shared if start == EXIT else self.blocks[start].live


@cache
def _spelling(opname: str) -> tuple[str, re.Match[str] | None]:
    name = re.sub(r"^POP_JUMP_(FOR|BACK)WARD", "POP_JUMP", opname)
    return name, re.fullmatch(r"(\w+_FAST(?:_BORROW)?)_((?:LOAD|STORE)_FAST\w*)", name)


def _simple(source: dis.Instruction, line: int) -> Iterator[Instruction]:
    """One spelling for all versions of Python, and fused instructions taken apart."""
    name, fused = _spelling(source.opname)
    parts = [(name, source.argval)]
    if fused:
        parts = list(zip(fused.groups(), source.argval, strict=True))
    elif name == "RETURN_CONST":
        parts = [("LOAD_CONST", source.argval), ("RETURN_VALUE", None)]
    elif name == "SEND":  # the whole loop of a `yield from`
        parts = [("YIELD_FROM", None), ("JUMP", source.argval)]
    for name, value in parts:
        name = _ALIASES.get(name, name)
        yield Instruction(name, source.arg or 0, value, source.argrepr, source.offset, line)


def _split(code: CodeType) -> dict[int, BasicBlock]:
    listing = list(dis.get_instructions(code))
    starts = {0} | {item.argval for item in listing if item.opcode in _JUMPS}
    blocks: dict[int, BasicBlock] = {}
    line, block = code.co_firstlineno, BasicBlock()
    for item, following in zip(listing, [*listing[1:], None], strict=True):
        if item.offset in starts:
            block = blocks[item.offset] = BasicBlock()
        line = (item.positions and item.positions.lineno) or line
        block.instructions.extend(_simple(item, line))
        last = block.instructions[-1].name
        if item.opcode in _JUMPS:
            block.successors.append(item.argval)
        if following and (item.opcode in _JUMPS or last in _ENDS):
            starts.add(following.offset)
        if following and following.offset in starts and last not in (*_ENDS, "JUMP"):
            block.successors.append(following.offset)
    return blocks


def _reverse_postorder(blocks: dict[int, BasicBlock]) -> list[int]:
    order, seen, stack = [], {0}, [(0, iter(blocks[0].successors))]
    while stack:
        target = next((t for t in stack[-1][1] if t not in seen), None)
        if target is None:
            order.append(stack.pop()[0])
        else:
            seen.add(target)
            stack.append((target, iter(blocks[target].successors)))
    return order[::-1]


def _find_loops(blocks: dict[int, BasicBlock]) -> dict[int, set[int]]:
    place = {start: k for k, start in enumerate(blocks)}
    sources: dict[int, list[int]] = {start: [] for start in blocks}
    for start, block in blocks.items():
        for target in block.successors:
            sources[target].append(start)
    loops = {}
    for header in blocks:
        pending = [start for start in sources[header] if place[start] >= place[header]]
        if pending:
            body = loops[header] = {header}
            while pending:
                if (start := pending.pop()) not in body:
                    body.add(start)
                    pending.extend(sources[start])
    return loops


def _find_live(blocks: dict[int, BasicBlock], shared: set[str]) -> None:
    changed = True
    while changed:
        changed = False
        for block in reversed(blocks.values()):
            live = set().union(*(blocks[target].live for target in block.successors))
            for instruction in reversed(block.instructions):
                if instruction.name == "LOAD_FAST":
                    live.add(instruction.value)
                elif instruction.name == "STORE_FAST":
                    live.discard(instruction.value)
                elif instruction.name == "LOAD_FAST_AND_CLEAR":
                    live.add(instruction.value)
            changed |= live | shared != block.live
            block.live = live | shared


def _first_handler(blocks: dict[int, BasicBlock]) -> Instruction | None:
    for block in blocks.values():
        for first, second in zip(block.instructions, block.instructions[1:], strict=False):
            if first.name == "PUSH_EXC_INFO" and second.name != "WITH_EXCEPT_START":
                return second
    return None


def graph_of(code: CodeType) -> Graph:
    return _graph(code, id(code))


@lru_cache(maxsize=256)
def _graph(code: CodeType, identity: int) -> Graph:
    every = _split(code)
    blocks = {start: every[start] for start in _reverse_postorder(every)}
    shared = set(code.co_cellvars)
    _find_live(blocks, shared)
    return Graph(blocks, _find_loops(blocks), shared, _first_handler(every))
