"""Rewrite the additions of a loop so that it vectorizes and touches each element once.

`g[i] += a; g[i + 1] += b` makes each iteration wait for the one before. Carrying b to the next
iteration in a register leaves one write to g[i], and an addition to a fixed element becomes a sum.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from mpr2nb._compiler.ir.expr import (
    Node,
    Type,
    Value,
    affine,
    identity,
    linear,
    loop_index,
    postorder,
    real,
    type_of,
    variable,
)
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Pop,
    Push,
    Role,
    Store,
    buffers,
    touched,
    walk,
)
from mpr2nb._compiler.ir.ranges import int_divmod, int_max, int_min, stride, upper

_BATCH = 256  # iterations whose additions wait in the first-level cache
_MAX_LAG = 16  # iterations that a value is carried for


@dataclass
class Gathered:
    """A loop, the declarations of its registers, and the additions that empty them afterwards."""

    loop: Loop
    registers: list[Buffer] = field(default_factory=list)
    flushes: list[tuple[Buffer, Buffer, Value]] = field(default_factory=list)  # from, to, where

    def statements(self) -> Block:
        result: Block = [*map(Declare, self.registers), self.loop]
        for register, buffer, index in self.flushes:
            value = variable(Type.REAL, self.loop.index.depth - 1)
            result += [Load(value, register), Add(buffer, index, value)]
        return result


def gather(loop: Loop) -> Gathered:
    """Only innermost loops are rewritten."""
    if loop.again is not True or any(isinstance(s, Loop) for s in loop.body):
        return Gathered(loop)
    ordered = buffers(loop.body, Load, Store, Declare)
    adds = [s for s in loop.body if isinstance(s, Add) and s.buffer not in ordered]
    result = Gathered(replace(loop, body=list(loop.body)))
    groups: dict[Any, list[Add]] = defaultdict(list)
    for add in adds:
        step = stride(add.index, loop.index)
        constant, terms = linear(add.index)
        if step == 0 and not (add.buffer.role is Role.SUM and add.buffer.size == 1):
            groups[add.buffer, 0, add.index].append(add)
        elif step and not loop.descending:
            groups[add.buffer, step, affine(constant % step, terms)].append(add)
    for (_, step, _), group in groups.items():
        for run in _runs(group, step) if step else [group]:
            if not step or len(run) > 1:
                result.loop.body = [s for s in result.loop.body if s not in run]
                (_carry if step else _sum)(result, run, step)
    return result


def _offset(add: Add, step: int) -> int:
    """In iterations. An addition with a larger one reaches each element earlier."""
    return linear(add.index)[0] // step


def _runs(group: list[Add], step: int) -> list[list[Add]]:
    runs: list[list[Add]] = []
    for add in sorted(group, key=lambda add: _offset(add, step)):
        if runs and _offset(add, step) - _offset(runs[-1][0], step) <= _MAX_LAG:
            runs[-1].append(add)
        else:
            runs.append([add])
    return runs


def _sum(result: Gathered, run: list[Add], step: int) -> None:
    cell = Buffer(Role.SUM, Type.REAL)
    result.registers.append(cell)
    result.loop.body += [Add(cell, 0, add.value) for add in run]
    result.flushes.append((cell, run[0].buffer, run[0].index))


def _carry(result: Gathered, run: list[Add], step: int) -> None:
    loop, first = result.loop, run[0]
    lags = [_offset(add, step) - _offset(first, step) for add in run]
    terms = [
        sum((add.value for add, at in zip(run, lags, strict=True) if at == lag), real(0))
        for lag in range(lags[-1] + 1)
    ]
    registers = [Buffer(Role.WORK, Type.REAL) for _ in terms[1:]]
    carried = [variable(Type.REAL, loop.index.depth) for _ in registers]
    totals = [term + value for term, value in zip(terms, [*carried, real(0)], strict=True)]
    loop.body += [*map(Load, carried, registers)]
    loop.body += [Store(r, 0, total) for r, total in zip(registers, totals[1:], strict=True)][::-1]
    loop.body.append(Add(first.buffer, first.index, totals[0], first.wide))
    result.registers += registers
    end = first.index + step * (loop.start + int_max(loop.count, 0) - loop.index)
    for lag, register in enumerate(registers):
        # After a loop that never ran, the position means nothing and the register holds 0.
        where = _clamped(end + step * lag, first.buffer.size)
        result.flushes.append((register, first.buffer, where))


def _clamped(index: Value, size: int) -> Value:
    return -int_max(-int_max(index, 0), 1 - size)


def first_touch(loop: Loop, buffer: Buffer, count: int) -> tuple[Loop, range] | None:
    """If a loop adds once to each element of a range and to no other, let it store instead."""
    touching = [s for s in walk(loop.body) if buffer in touched(s)]
    adds = [s for s in touching if isinstance(s, Add) and s in loop.body]
    step = len(adds)
    if not adds or len(touching) > step or loop.again is not True:
        return None
    starts = [add.index - step * loop.index for add in adds]
    if any(isinstance(start, Node) for start in starts):
        return None
    if sorted(starts) != list(range(min(starts), min(starts) + step)):
        return None
    body = [Store(buffer, s.index, s.value) if s in adds else s for s in loop.body]  # type: ignore[union-attr]
    return replace(loop, body=body), range(min(starts), min(starts) + step * count)


def split_indirect(loop: Loop) -> Block:
    """Give additions at computed positions a loop of their own, so that the rest can vectorize."""
    ordered = buffers(loop.body, Load, Store, Declare)
    adds = [s for s in loop.body if isinstance(s, Add) and s.buffer not in ordered]
    indirect = [add for add in adds if stride(add.index, loop.index) is None]
    operations = postorder(add.value for add in indirect)
    if (
        loop.again is not True
        or loop.descending
        or upper(loop.count) < _BATCH
        or any(isinstance(s, Loop | Push | Pop) for s in loop.body)
        or not any(node.depth == loop.index.depth and is_slow(node) for node in operations)
    ):
        return [loop]
    depth, batches = loop.index.depth, int_divmod(loop.count + _BATCH - 1, _BATCH)[0]
    batch = loop_index(depth, batches)
    start, count = loop.start + _BATCH * batch, int_min(_BATCH, loop.count - _BATCH * batch)
    compute = replace(
        loop, start=start, count=count, body=[s for s in loop.body if s not in indirect]
    )
    scatter = Loop(loop_index(depth + 1, count), count, [])
    kept: dict[Any, Node] = {}
    declarations: Block = []
    for add in indirect:
        for value in (add.index, add.value):
            if identity(value) not in kept:
                buffer = Buffer(Role.WORK, type_of(value), _BATCH)
                kept[identity(value)] = variable(buffer.type, depth + 1)
                declarations.append(Declare(buffer, zero=False))
                compute.body.append(Store(buffer, loop.index - start, value))
                scatter.body.append(Load(kept[identity(value)], buffer, scatter.index))
        scatter.body.append(
            replace(add, index=kept[identity(add.index)], value=kept[identity(add.value)])
        )
    return [*declarations, Loop(batch, batches, [compute, scatter])]
