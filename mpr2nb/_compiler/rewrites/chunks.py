"""Cut a long loop into chunks that threads can share.

The chunks depend on the loop alone and their results are combined in order, so the result does
not depend on how many threads there are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mpr2nb._compiler.ir.expr import Type, Value, affine, linear, loop_index, postorder, variable
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Call,
    Declare,
    Load,
    Loop,
    Role,
    Store,
    buffers,
    calls,
    operands,
    outer,
    walk,
)
from mpr2nb._compiler.ir.ranges import int_min, upper, value_range

from .scatter import Gathered

MIN_WORK = 3_000_000  # simple operations; starting a thread costs about a tenth of that
_MAX_CHUNKS = 64
_MAX_LOCAL_ELEMENTS = 8192  # they live on each thread's stack
_LINE = 16  # elements that keep two chunks out of each other's cache line
_LIBRARY_CALL = 20
_BLAS_CALL, _BLAS_TERM = 100, 0.25  # to enter it, and for each multiplication with its addition
# Multiplications of a routine, in units of a product of its matrices. Slower ones count for more.
_TERMS = {"cholesky": 0.3, "cholesky_adjoint": 0.6, "lu": 0.6, "qr": 3, "eigh": 12, "svd": 25}
# A product counts as our loops for it would. The solver prices a Hessian that is made of the same
# matrices by that count, and BLAS makes such a Hessian no cheaper.
_TERMS["product"] = 24
_TERMS |= dict.fromkeys(("log_determinant", "pseudoinverse", "epsilon"), 0)


def usual_trips(count: Value) -> float:
    """The bound on a count that comes from data, such as a sparse row's, says little."""
    return 8 if any(n.op == "read" for n in postorder([count])) else upper(count)


def work(loop: Loop, trips: Callable[[Value], float] = usual_trips) -> float:
    """A rough count of simple operations."""
    values = [value for s in loop.body if not isinstance(s, Loop) for value in operands(s)]
    nodes = (node for node in postorder(values) if node.depth >= loop.index.depth)
    own = sum(_LIBRARY_CALL if is_slow(node) else 1 for node in nodes)
    return min(trips(loop.count), 2**40) * (own + block_work(loop.body, trips) + 1)


def block_work(block: Block, trips: Callable[[Value], float] = usual_trips) -> float:
    """That of a block's loops and calls."""
    loops = sum(work(s, trips) for s in block if isinstance(s, Loop))
    return loops + sum(_call_work(s, trips) for s in block if isinstance(s, Call))


def _call_work(call: Call, trips: Callable[[Value], float]) -> float:
    shapes = [(trips(a.rows), trips(a.columns)) for a in call.reads + call.writes]
    (rows, columns), last = shapes[0], shapes[-1][1]
    terms = (
        rows
        * columns
        * (last if call.routine in ("product", "substitute", "solve") else min(rows, columns))
    )
    elements = sum(rows * columns for rows, columns in shapes)
    return _BLAS_CALL + elements + _BLAS_TERM * _TERMS.get(call.routine, 1) * terms


def chunk_of(loop: Loop) -> tuple[Loop, Loop] | None:
    """A loop over chunks, still empty, and the loop for one chunk. None if it is not worth it."""
    if loop.again is not True or not isinstance(loop.count, int) or work(loop) < MIN_WORK:
        return None
    if calls(loop.body):  # BLAS has threads of its own
        return None
    local = buffers(loop.body, Declare)
    if any(b.role is Role.TAPE for b in local) or sum(b.size for b in local) > _MAX_LOCAL_ELEMENTS:
        return None
    shared = {getattr(s, "buffer", None) for s in walk(loop.body)} - local - {None}
    if any(b and b.role is Role.TAPE for b in shared):
        return None
    chunks = int(min(_MAX_CHUNKS, 8 * work(loop) // MIN_WORK))
    length = -(-loop.count // chunks)
    if length > 256:
        length += -length % 64  # whole vectors
    count = -(-loop.count // length)
    # At the depth of the loop itself, the chunk's index would not count as fixed within it.
    index = loop_index(0, count)
    start = index * length
    inner = replace(loop, start=start, count=int_min(length, loop.count - start))
    return Loop(index, count, [], parallel=True), inner


def in_parallel(chunks: Loop, part: Gathered, whole: Loop) -> Block | None:
    """The statements that run every chunk and combine their results. None if they would clash."""
    loop, registers = part.loop, set(part.registers)
    outputs = outer(loop.body, Store, Add) - registers
    clashing = {buffer for buffer in outputs if not _is_disjoint(loop, whole.count, buffer)}
    only_added = clashing - outer(loop.body, Load, Store)
    banded = {buffer for buffer in only_added if _is_banded(loop, buffer)}
    clashing -= banded
    chunks.rounds = 2 if banded else 1
    copying = sum(buffer.size for buffer in clashing) * chunks.count
    if clashing - only_added or copying > work(whole) / 50:
        return None
    before: Block = []
    after: Block = []
    flushes = list(part.flushes)
    for buffer in [s.buffer for s in walk(loop.body) if isinstance(s, Add)]:
        if buffer not in clashing:
            continue
        clashing.remove(buffer)
        if buffer.size == 1:
            register = Buffer(Role.SUM, Type.REAL)
            part.registers.append(register)
            flushes.append((register, buffer, 0))
            loop = replace(loop, body=_redirected(loop.body, buffer, register, 0))
        else:
            width = buffer.size + _LINE
            copies = Buffer(Role.WORK, Type.REAL, width * chunks.count)
            before.append(Declare(copies))
            loop = replace(loop, body=_redirected(loop.body, buffer, copies, chunks.index * width))
            at, value = loop_index(1, buffer.size), variable(Type.REAL, 1)
            body: Block = [Load(value, copies, chunks.index * width + at), Add(buffer, at, value)]
            after.append(Loop(at, buffer.size, body))
    chunks.body += [*map(Declare, part.registers), loop]
    for register, buffer, index in flushes:
        kept, value = Buffer(Role.WORK, Type.REAL, chunks.count), variable(Type.REAL, 0)
        before.append(Declare(kept, zero=False))
        chunks.body += [Load(value, register), Store(kept, chunks.index, value)]
        after += [Load(value, kept, chunks.index), Add(buffer, index, value)]
    return [*before, chunks, Loop(chunks.index, chunks.count, after)]


def _redirected(block: Block, old: Buffer, new: Buffer, offset: Value) -> Block:
    result: Block = []
    for s in block:
        if isinstance(s, Loop):
            s = replace(s, body=_redirected(s.body, old, new, offset))
        elif isinstance(s, Add) and s.buffer is old:
            s = Add(new, s.index + offset, s.value)
        result.append(s)
    return result


def _spans(loop: Loop, buffer: Buffer) -> list[tuple[int, float, float]]:
    """For each access: how far an iteration moves it, and the range that it covers at index 0."""
    spans = []
    for s in walk(loop.body):
        if isinstance(s, Load | Store | Add) and s.buffer is buffer:
            constant, terms = linear(s.index)
            step = terms.pop(loop.index, 0)
            spans.append((step, *value_range(affine(constant, terms))))
    return spans


def _is_banded(loop: Loop, buffer: Buffer) -> bool:
    """Whether only neighbouring chunks can touch the same element, as with a grid's rows."""
    steps, lows, highs = zip(*_spans(loop, buffer), strict=True)
    return len(set(steps)) == 1 and max(highs) - min(lows) < abs(steps[0]) * upper(loop.count)


def _is_disjoint(loop: Loop, count: int, buffer: Buffer) -> bool:
    """Whether no two iterations touch the same element."""
    spans = _spans(loop, buffer)
    for k, (step, low, high) in enumerate(spans):
        for other, start, stop in spans[k:]:
            together = step == other and max(high, stop) - min(low, start) < abs(step)
            (a, b), (c, d) = _extent(step, low, high, count), _extent(other, start, stop, count)
            if not (together or b < c or d < a):
                return False
    return True


def _extent(step: int, low: float, high: float, count: int) -> tuple[float, float]:
    moved = step * (count - 1)
    return low + min(moved, 0), high + max(moved, 0)
