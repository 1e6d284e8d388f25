"""The passes that make a finished program fast, in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mpr2nb._compiler.ir.expr import loop_index, real
from mpr2nb._compiler.ir.program import (
    Block,
    Buffer,
    Declare,
    Loop,
    Program,
    Store,
    prune,
    touched,
    walk,
)

from .chunks import chunk_of, in_parallel
from .fusion import fuse
from .reuse import reuse
from .rows import jam
from .scatter import Gathered, first_touch, gather, split_indirect

_WORTH_NOT_ZEROING = 256  # elements


def optimize(program: Program) -> Program:
    body = _block(prune(replace(program, body=reuse(fuse(program.body)))).body, top=True)
    return replace(program, body=_rewrite(_rewrite(body, jam), split_indirect))


def _rewrite(block: Block, rule: Callable[[Loop], Block]) -> Block:
    result: Block = []
    for s in block:
        result += rule(replace(s, body=_rewrite(s.body, rule))) if isinstance(s, Loop) else [s]
    return result


def _block(block: Block, top: bool) -> Block:
    result: Block = []
    unused: dict[Buffer, Declare] = {}  # zeroed, and not touched since
    for statement in block:
        if isinstance(statement, Loop):
            result += _loop(statement, unused, top)
        elif isinstance(statement, Declare):
            result.append(declare := replace(statement))
            if declare.zero and declare.buffer.size >= _WORTH_NOT_ZEROING:
                unused[declare.buffer] = declare
            continue
        else:
            result.append(statement)
        for buffer in (buffer for inner in walk([statement]) for buffer in touched(inner)):
            unused.pop(buffer, None)
    return result


def _loop(loop: Loop, unused: dict[Buffer, Declare], top: bool) -> Block:
    loop = replace(loop, body=_block(loop.body, top=False))
    if top and (cut := chunk_of(loop)):
        part = gather(cut[1])
        covered = _store_first(part, loop, unused)
        if statements := in_parallel(cut[0], part, loop):
            return _zero_the_rest(covered, unused, loop) + statements
    part = gather(loop)
    return _zero_the_rest(_store_first(part, loop, unused), unused, loop) + part.statements()


def _store_first(part: Gathered, whole: Loop, unused: dict[Buffer, Declare]) -> dict[Buffer, range]:
    covered = {}
    for buffer in unused if isinstance(whole.count, int) else ():
        if found := first_touch(part.loop, buffer, whole.count):
            part.loop, covered[buffer] = found
    return covered


def _zero_the_rest(
    covered: dict[Buffer, range], unused: dict[Buffer, Declare], loop: Loop
) -> Block:
    result: Block = []
    for buffer, stored in covered.items():
        unused[buffer].zero = False
        for start, stop in ((0, stored.start), (stored.stop, buffer.size)):
            index = loop_index(loop.index.depth, stop - start)
            if start < stop:
                result.append(Loop(index, stop - start, [Store(buffer, start + index, real(0))]))
    return result
