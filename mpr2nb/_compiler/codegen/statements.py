"""LLVM code for the statements of a program."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.derivatives.activity import Activity
from mpr2nb._compiler.ir.expr import Type, Value, is_op, postorder, variables_in
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    ENDLESS,
    JUMP,
    TIE,
    UNDEFINED,
    Add,
    Block,
    Buffer,
    Call,
    Check,
    Declare,
    Load,
    Loop,
    Matrix,
    Pop,
    Push,
    Role,
    Store,
    operands,
)
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._native.blas import call_fortran, widen
from mpr2nb._native.llvm import Pointer, counting, new_function, on_stack
from mpr2nb._native.operands import I1, I8, I32, I64, POINTER, Scalar, declare

from .arithmetic import Arithmetic, Real, Truth, unordered_sum
from .expressions import Evaluator
from .hints import loop_hints
from .intervals import Intervals
from .layout import CONSTANTS, FIRST_SLOT, TAPES, Layout
from .pieces import Pieces

# The kernel's return codes. The program's own errors follow.
OUT_OF_MEMORY, NEVER_ENDS, FIRST_ERROR = 1, 2, 3
# A `while` loop that runs longer is taken never to end. Below float64 that is usually a tolerance
# which the format cannot reach, so the result is NaN and the solver moves up.
MAX_TRIPS, MAX_LOW_TRIPS = 10**8, 10**6
FLAGS = ("error", "gave_up", "huge_angle", "unsure", "jump", "nan")
_SIGNALS = {JUMP: "jump", UNDEFINED: "gave_up"}


class Emitter:
    """One function, whose first arguments are the context, x, v, g and a pointer of its own.

    Each buffer of the context follows as an argument too: only arguments can promise LLVM that
    arrays do not overlap, which it needs to vectorize.
    """

    def __init__(
        self,
        module: ir.Module,
        layout: Layout,
        active: Activity | None,
        vectorize: bool,
        extra: int = 0,
    ) -> None:
        self.layout, self.active, self.vectorize = layout, active, vectorize
        pointers = [POINTER] * (6 + len(layout.slots))
        builder = self.builder = new_function(module, I32, pointers + [I64] * extra)
        for arg in builder.function.args[1 : len(pointers)]:
            arg.add_attribute("noalias")
        self.context, x, v, self.g, self.own, constants, *rest = builder.function.args
        self.flags = {name: on_stack(builder, I32) for name in FLAGS}
        for flag in self.flags.values():
            flag[0] = 0
        report = (lambda huge: self.raise_flag("huge_angle", huge)) if vectorize else None
        self.arithmetic = (Intervals if layout.interval else Arithmetic)(layout.fmt, report)
        self.memory: dict[Buffer, list[Pointer]] = {}
        for (buffer, _), address in zip(layout.slots, rest, strict=False):
            pointer = Pointer(builder, address, layout.element_type(buffer))
            self.memory.setdefault(buffer, []).append(pointer)
        stored = layout.element_type(Buffer(Role.POINT, Type.REAL))
        self.output = Pointer(builder, self.g, stored)
        if layout.in_place:
            self.memory[layout.in_place] = [self.output]
        inputs: dict[Any, Pointer] = {b: parts[0] for b, parts in self.memory.items() if b.is_input}
        inputs[Role.POINT], inputs[Role.DIRECTION] = (Pointer(builder, a, stored) for a in (x, v))
        inputs["constants"] = Pointer(builder, constants, self.arithmetic.carrier)
        self.value = Evaluator(
            builder, layout, self.arithmetic, inputs, self.flags["unsure"], active
        )
        self._pieces = Pieces(self.value, layout.uses)
        self.on_parallel: Callable[[Emitter, Loop], None] | None = None
        self._written = on_stack(builder, self.arithmetic.carrier)  # a sum, so that any NaN stays
        self._written[0] = 0
        self._tops: dict[Buffer, Pointer] = {}
        self._partials: dict[Buffer, list[Pointer]] = {}

    def call_from(self, builder: ir.IRBuilder, args: list[ir.Value]) -> Scalar:
        """Call this function with the context, x, v, g and its own pointer."""
        table = Pointer(builder, args[0], POINTER)
        slots = [CONSTANTS, *range(FIRST_SLOT, FIRST_SLOT + len(self.layout.slots))]
        loaded = [table[slot].value for slot in slots]
        return Scalar(builder, builder.call(self.builder.function, [*args, *loaded]))

    def raise_flag(self, name: str, condition: Scalar, code: int = 1) -> None:
        flag = self.flags[name]
        flag[0] = (
            flag[0].intrinsic("umax", condition.select(flag[0].like(code), 0))
            if name == "error"
            else flag[0] | condition.to(I32)
        )

    def watch(self, value: Scalar) -> None:
        """Take note of an element of the gradient, for `look_for_nan`."""
        self._written[0] = unordered_sum(self._written[0], value)

    def look_for_nan(self) -> None:
        self.raise_flag("nan", ~(abs(self._written[0]) < math.inf))

    def read(self, parts: list[Pointer], index: Scalar | int, kind: Type) -> Any:
        if kind is Type.REAL:
            return Real(*(part[index] for part in parts))
        return parts[0][index] if kind is Type.INT else Truth(parts[0][index].ne(0))

    def write(self, parts: list[Pointer], index: Scalar | int, value: Any) -> None:
        if isinstance(value, Truth):
            value = self.value.decide(value).to(I64)
        for part, scalar in zip(parts, value if isinstance(value, Real) else [value], strict=False):
            part[index] = 0 if scalar is None else scalar

    def load(self, buffer: Buffer, index: Scalar | int) -> Any:
        value = self.read(self.memory[buffer], index, buffer.type)
        wide = buffer.role is Role.SUM or buffer in self.layout.unrounded
        return self.arithmetic.narrowed(value) if wide else value

    def block(self, block: Block, last: Value = None) -> None:
        """`last` is a value that is needed right after it."""
        for s in self._pieces.paced(block, last) if self.layout.uses else block:
            match s:
                case Declare():
                    self._declare(s)
                case Load():
                    self.value.values[s.target] = self.load(s.buffer, self.value(s.index))
                case Store():
                    self.write(self.memory[s.buffer], self.value(s.index), self.value(s.value))
                    if s.buffer is self.layout.watched:
                        self.watch(self.value(s.value).mid)
                case Add():
                    self._add(s)
                case Push():
                    top = self._tops[s.buffer]
                    self.write(self.memory[s.buffer], top[0], self.value(s.value))
                    top[0] = top[0] + 1
                case Pop():
                    top = self._tops[s.buffer]
                    top[0] = top[0] - 1
                    parts = self.memory[s.buffer]
                    self.value.values[s.target] = self.read(parts, top[0], s.buffer.type)
                case Check():
                    self._check(s)
                case Call():
                    self._call(s)
                case Loop(parallel=True) if self.on_parallel:
                    self.on_parallel(self, s)
                case Loop():
                    self._loop(s)

    def _declare(self, s: Declare) -> None:
        buffer, element = s.buffer, self.layout.element_type(s.buffer)
        if buffer.role is Role.TAPE:
            self._tops[buffer] = on_stack(self.builder, I64)
            self._tops[buffer][0] = 0
            return
        if buffer not in self.memory:
            parts = range(self.layout.parts(buffer))
            self.memory[buffer] = [on_stack(self.builder, element, buffer.size) for _ in parts]
        # Memory that was never written may be read and ignored, which must not make it poison.
        if s.zero or buffer.size <= 64:
            memset = declare(
                self.builder.module, "llvm.memset.p0.i64", ir.VoidType(), [POINTER, I8, I64, I1]
            )
            size = I64(buffer.size * _bytes(element))
            for part in self.memory[buffer]:
                self.builder.call(memset, [part.address, I8(0), size, I1(0)])

    def _call(self, call: Call) -> None:
        call_fortran(self.builder, call.routine, [*map(self._parameter, call.options)])
        for a in call.results:
            if a.buffer.type is Type.INT:
                widen(self.builder, self._parameter(a), self.value(a.rows))

    def _parameter(self, option: Any) -> Any:
        if isinstance(option, Matrix):
            buffer = option.buffer
            start = (
                self.memory[buffer][0] if buffer in self.memory else self.value.inputs[buffer.role]
            )
            return start.at(self.value(option.offset))
        if isinstance(option, str):
            return Scalar.constant(self.builder, I8, ord(option))
        return self.value(option).mid if isinstance(option, float) else self.value(option)

    def _term(self, value: Value, wide: bool) -> Real:
        if wide and is_op(value, "product"):
            return self.arithmetic.product(*map(self.value, value.args))
        return self.value(value)

    def _add(self, s: Add) -> None:
        term = self._term(s.value, s.wide)
        if partial := self._partials.get(s.buffer):
            self.write(
                partial, 0, self.arithmetic.add_unordered(self.read(partial, 0, Type.REAL), term)
            )
            return
        parts, index = self.memory[s.buffer], self.value(s.index)
        total = self.arithmetic.add(self.read(parts, index, Type.REAL), term)
        self.write(parts, index, total if s.wide else self.arithmetic.narrowed(total))
        if s.buffer is self.layout.watched:
            self.watch(total.mid)

    def _check(self, s: Check) -> None:
        failed = self.value.decide(self.value(s.value))
        if s.code == TIE:  # as a term it stays in the vector's lanes, which is faster than a flag
            self.watch(
                failed.select(Scalar.constant(self.builder, self.arithmetic.carrier, math.inf), 0)
            )
        elif s.code in _SIGNALS:
            self.raise_flag(_SIGNALS[s.code], failed)
        # In a low format a check on a real may fail from rounding alone: let float64 judge.
        elif self.layout.fmt is not FLOAT64 and any(
            n.type is Type.REAL for n in postorder([s.value])
        ):
            self.raise_flag("gave_up", failed)
        else:
            self.raise_flag("error", failed, FIRST_ERROR + s.code)

    def _loop(self, loop: Loop) -> None:
        count, start = self.value(loop.count), self.value(loop.start)
        sums = [s.buffer for s in loop.body if isinstance(s, Add) and s.buffer.role is Role.SUM]
        if loop.again is not True:
            self._open_loop(loop, count)
            return
        self._open_tapes(loop, count)
        if not self.layout.uses:
            self._hoist(loop)
        first, step = (start + count - 1, -1) if loop.descending else (start, 1)
        size = self.arithmetic.block // max(Counter(sums).values(), default=1)
        if not (sums and size) or any(isinstance(s, Loop | Declare) for s in loop.body):
            self._iterate(loop, first, step, count)
        elif upper(loop.count) <= size:
            self._iterate_summing(loop, first, step, count, sums)
        else:
            with counting(self.builder, (count + (size - 1)) / size) as (block, _):
                done = block * size
                length = (count - done).intrinsic("smin", size)
                self._iterate_summing(loop, first + done * step, step, length, sums)

    def _hoist(self, loop: Loop) -> None:
        """Library functions that do not change in the loop, which unoptimized code would repeat."""
        values = (value for s in loop.body if not isinstance(s, Loop) for value in operands(s))
        for node in list(postorder(values, self.value.values)):
            if (
                not node.depth
                and is_slow(node)
                and variables_in([node]) <= self.value.values.keys()
            ):
                self.value(node)

    def _iterate(self, loop: Loop, first: Scalar, step: int, count: Scalar) -> None:
        mixed = bool(self._partials) and self.arithmetic.partial_type != self.arithmetic.carrier
        hints = loop_hints(loop, widen=mixed and self.vectorize and not self.layout.uses)
        with counting(self.builder, count, hints) as (index, _), self.value.scope():
            self.value.values[loop.index] = first + index * step
            self.block(loop.body)

    def _iterate_summing(
        self, loop: Loop, first: Scalar, step: int, count: Scalar, sums: list[Buffer]
    ) -> None:
        """Partial sums in the format's own vectors are fast, and short ones are accurate."""
        for buffer in dict.fromkeys(sums):
            parts = range(self.layout.parts(buffer))
            self._partials[buffer] = [
                on_stack(self.builder, self.arithmetic.partial_type) for _ in parts
            ]
            for part in self._partials[buffer]:
                part[0] = 0
        self._iterate(loop, first, step, count)
        for buffer, partial in self._partials.items():
            total = self.read(self.memory[buffer], 0, Type.REAL)
            self.write(
                self.memory[buffer], 0, self.arithmetic.add(total, self.read(partial, 0, Type.REAL))
            )
        self._partials = {}

    def _open_loop(self, loop: Loop, count: Scalar) -> None:
        """A loop that can end early."""
        is_top = self.layout.fmt is FLOAT64
        limit = (MAX_TRIPS if is_top else MAX_LOW_TRIPS) + 2 * self.layout.largest
        with counting(self.builder, count) as (index, conditions), self.value.scope():
            self.value.values[loop.index] = index
            self._open_tapes(loop, index.like(1))
            self.block(loop.body)
            again = self.value.decide(self.value(loop.again))
            if upper(loop.count) >= ENDLESS:
                self.raise_flag(
                    "error" if is_top else "gave_up", again & (index >= limit), NEVER_ENDS
                )
            conditions.append(again & (self.flags["error"][0] | self.flags["gave_up"][0]).eq(0))

    def _open_tapes(self, loop: Loop, pushes: Scalar) -> None:
        """Find the tapes that the body uses, and make room on them. They only ever grow."""
        records = Pointer(
            self.builder, Pointer(self.builder, self.context, POINTER)[TAPES].value, I64
        )
        for s in loop.body:
            if not isinstance(s, Push | Pop):
                continue
            element = self.layout.element_type(s.buffer)
            self.memory[s.buffer] = []
            for part in range(self.layout.parts(s.buffer)):
                slot = self.layout.tape_slot(s.buffer, part)
                address = Pointer(self.builder, records.at(slot), POINTER)
                if isinstance(s, Push):
                    needed = self._tops[s.buffer][0] + pushes
                    with self.builder.if_then((needed > records[slot + 1]).value, likely=False):
                        capacity = needed.intrinsic("smax", records[slot + 1] * 2)
                        address[0] = self._grown(address[0], capacity, element)
                        records[slot + 1] = capacity
                self.memory[s.buffer].append(Pointer(self.builder, address[0].value, element))

    def _grown(self, address: Scalar, capacity: Scalar, element: ir.Type) -> Scalar:
        realloc = declare(self.builder.module, "realloc", POINTER, [POINTER, I64])
        size = capacity.intrinsic("smin", 2**56) * _bytes(element)
        grown = self.builder.call(realloc, [address.value, size.value])
        with self.builder.if_then(self.builder.icmp_unsigned("==", grown, POINTER(None))):
            self.builder.ret(I32(OUT_OF_MEMORY))
        return address.wrap(grown)


def _bytes(element: ir.Type) -> int:
    return (
        element.width // 8
        if isinstance(element, ir.IntType)
        else 8
        if element == ir.DoubleType()
        else 4
    )
