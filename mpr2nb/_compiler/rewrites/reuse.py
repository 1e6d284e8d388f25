"""Keep a row's library functions for its adjoint, where the two loops could not be merged.

A layer's output is a sum over tanh, and the adjoint needs that sum before it needs tanh again.
"""

from __future__ import annotations

from dataclasses import replace

from mpr2nb._compiler.ir.expr import Node, Type, postorder, same, variable
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Role,
    Store,
    calls,
    expressions,
    is_plain,
)

from .rows import Copy

_LONGEST = 1024  # elements of a row, so that what is kept stays in the first-level cache


def reuse(block: Block, top: bool = True) -> Block:
    result: Block = []
    earlier: dict[Node, Loop] = {}
    for s in block:
        if isinstance(s, Loop):
            s = replace(s, body=reuse(s.body, top=False))
            if not top and _is_row(s) and (first := earlier.setdefault(s.index, s)) is not s:
                declarations, s = _sharing(first, s)
                result[result.index(first) : result.index(first)] = declarations
        result.append(s)
    return result


def _is_row(loop: Loop) -> bool:
    is_short = isinstance(loop.count, int) and loop.count <= _LONGEST and same(loop.start, 0)
    is_innermost = not any(isinstance(s, Loop) for s in loop.body) and not calls(loop.body)
    return is_short and is_innermost and is_plain(loop)


def _sharing(first: Loop, second: Loop) -> tuple[Block, Loop]:
    """Add stores to the first loop. Returns their buffers, and the second loop loading them."""
    depth = first.index.depth
    slow = {n for n in postorder(expressions(first.body)) if n.depth == depth and is_slow(n)}
    needed = postorder(expressions(second.body), operands=lambda n: () if n in slow else n.args)
    kept = {node: Buffer(Role.WORK, Type.REAL, first.count) for node in needed if node in slow}
    if not kept:
        return [], second
    first.body += [Store(buffer, first.index, node, first=True) for node, buffer in kept.items()]
    copy = Copy({node: variable(Type.REAL, depth) for node in kept})
    loads: Block = [Load(copy.value(node), buffer, first.index) for node, buffer in kept.items()]
    declarations: Block = [Declare(buffer, zero=False) for buffer in kept.values()]
    return declarations, replace(second, body=loads + [copy(s) for s in second.body])
