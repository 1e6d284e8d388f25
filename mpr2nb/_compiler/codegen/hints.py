"""What LLVM is told about unrolling and vectorizing a loop."""

from __future__ import annotations

from collections import Counter

from mpr2nb._compiler.ir.expr import Node, postorder, variables_in
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    Add,
    Call,
    Load,
    Loop,
    Pop,
    Push,
    Role,
    Store,
    expressions,
    has_open_length,
)
from mpr2nb._compiler.ir.ranges import stride, upper
from mpr2nb._native.vecmath import FUNCTIONS as VECTOR_FUNCTIONS

_SHORT_SLOW_LOOP, _SHORT_LOOP, _LONG_LOOP = 7, 32, 128


def loop_hints(loop: Loop, widen: bool) -> dict[str, int | None]:
    """`widen` is for float32 with float64 sums, which would otherwise halve the vectors."""
    most = upper(loop.count)
    if any(isinstance(s, Loop) for s in loop.body):
        return {"unroll.disable": None}  # writing these out costs compile time and gains little
    if has_open_length(loop.count):
        # One masked vector body compiles sooner than an unrolled one with its two remainders, and
        # is faster on a few dozen elements.
        reads = (node for node in postorder(expressions(loop.body)) if node.op == "read")
        is_masked = all(stride(read.args[0], loop.index) in (0, 1) for read in reads)
        masks = {"vectorize.predicate.enable": int(is_masked)}  # which strides cannot have
        return {"interleave.count": 1, "unroll.disable": None, **masks}
    nodes = postorder(expressions(loop.body)) if widen or most < _LONG_LOOP else ()
    slow = [node for node in nodes if node.depth == loop.index.depth and is_slow(node)]
    # Written out, four library functions would no longer share one vector.
    if (_SHORT_SLOW_LOOP if slow else _SHORT_LOOP) < most < _LONG_LOOP or (slow and most == 4):
        return {"unroll.disable": None}
    hints: dict[str, int | None] = {"unroll.runtime.disable": None}
    # Given a width, LLVM writes to standard error if it cannot vectorize.
    if widen and most >= _LONG_LOOP and _will_vectorize(loop, slow):
        hints["vectorize.width"] = 8
    return hints


def _will_vectorize(loop: Loop, slow: list[Node]) -> bool:
    if any(node.op not in VECTOR_FUNCTIONS or node.op == "power" for node in slow):
        return False
    if any(isinstance(s, Push | Pop | Call) for s in loop.body):
        return False
    accesses = [s for s in loop.body if isinstance(s, Load | Store | Add)]
    uses = Counter(s.buffer for s in accesses)
    writes = [s for s in accesses if not isinstance(s, Load) and s.buffer.role is not Role.SUM]
    cells = [s for s in writes if s.buffer.size == 1 and isinstance(s, Store)]
    carried = {s.target for s in accesses if isinstance(s, Load) and s.buffer.size == 1}
    return not carried & variables_in(s.value for s in cells) and all(
        uses[s.buffer] == 1 and stride(s.index, loop.index) for s in writes if s not in cells
    )
