"""Merge a loop with its adjoint, which computes the same body again."""

from __future__ import annotations

from dataclasses import replace

from mpr2nb._compiler.ir.expr import variables_in
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Declare,
    Load,
    Loop,
    Pop,
    Role,
    Store,
    buffers,
    expressions,
    is_plain,
    outer,
    without,
    written,
)


def fuse(block: Block) -> Block:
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
    changed = outer(second.body, Store, Add) | written(hoisted)
    if (
        not (is_plain(first) and is_plain(second) and first.count == second.count)
        or defined & variables_in(expressions([second]))
        or touched & written([first, *rest])
        or changed & buffers([first, *rest], Load)
    ):
        return False
    body = first.body + _not_yet_done(second.body, first.body)
    earlier[places[-1] :] = [*hoisted, replace(first, body=body), *rest]
    return True


def _not_yet_done(block: Block, done: Block) -> Block:
    """The block without the loads of `done`, and without the sums behind them."""
    loads = [s for s in block if isinstance(s, Load) and s in done]
    sums = {s.buffer for s in loads if s.buffer.role is Role.SUM} & buffers(done, Declare)
    kept = (s for s in block if not (s in loads or isinstance(s, Declare) and s.buffer in sums))
    return without(list(kept), sums)
