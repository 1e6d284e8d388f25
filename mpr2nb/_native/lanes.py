"""Passes over vectors of any formats, written as formulas and emitted as SIMD loops.

A pass takes `LANES` entries at a time. Its general loop branches on each vector's format, which
the CPU predicts, and a pass over few vectors also has a loop for each mixture of float32 and
float64. Values and sums are float64, added in a fixed order.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT32, FLOAT64, Format

from .builder import Builder
from .operands import F32, F64, I1, I16, I32, I64, POINTER, Scalar, declare
from .prototype import define, entry, field
from .records import Array, Byte, Record, record
from .rounding import decode, encode
from .routine import Routine

LANES = 8  # vectors are padded with zeros to a multiple of this
_WIDE, _NARROW = ir.VectorType(F64, LANES), ir.VectorType(F32, LANES)
_MAX_SPECIALIZED = 4  # vectors; each one doubles the number of loops


@record
class Vector(Record):
    """Room for n numbers of any format, and the code of the one that they are in now."""

    data: Array[Byte]
    code: int


@record
class Span(Record):
    """The entries that a pass covers, and the sums that it leaves."""

    start: int
    stop: int
    sums: Array[float]


def _half_converter(module: ir.Module, reading: bool) -> ir.Function:
    """The 16-bit formats go through a call, which keeps the loops small."""
    name = "read_halves" if reading else "write_halves"
    function = declare(module, name, ir.VoidType(), [POINTER, I64, POINTER])
    if function.blocks:
        return function
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    halves, code, doubles = function.args
    halves.add_attribute("noalias")
    builder = Builder(function.append_basic_block())
    with builder.if_else(builder.icmp_signed("==", code, I64(BFLOAT16.code))) as branches:
        for branch, fmt in zip(branches, (BFLOAT16, FLOAT16), strict=True):
            with branch:
                for lane in map(I64, range(LANES)):
                    half = entry(builder, halves, lane, I16)
                    double = entry(builder, doubles, lane, F64)
                    if reading:
                        value = decode(Scalar(builder, builder.load(half, typ=I16)), fmt)
                        builder.store(value.to(F64).value, double)
                    else:
                        value = Scalar(builder, builder.load(double, typ=F64))
                        builder.store(encode(value, fmt).value, half)
    builder.ret_void()
    return function


class Lanes:
    """What a pass's formula can do with the current entries."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder
        self.index: ir.Value = None
        self._doubles, self._halves = builder.alloca(_WIDE), builder.alloca(_WIDE)
        self._doubles.type = self._halves.type = POINTER

    def load(self, vector: Any) -> Scalar:
        builder, (data, code) = self.builder, vector
        return self._by_format(
            code,
            lambda: builder.load(self._at(data, F64), align=8, typ=_WIDE),
            lambda: builder.fpext(builder.load(self._at(data, F32), align=4, typ=_NARROW), _WIDE),
            lambda: self._read_halves(self._at(data, I16), code),
        )

    def store(self, vector: Any, value: Scalar) -> Scalar:
        """Write the value, and return it as the vector's format rounded it."""
        return self._round(value, vector[1], vector[0])

    def round(self, value: Scalar, code: Any) -> Scalar:
        return self._round(value, code, None)

    def multiply_add(self, first: Scalar, second: Scalar, term: Scalar) -> Scalar:
        """Rounded once where the CPU can."""
        fused = declare(self.builder.module, f"llvm.fmuladd.v{LANES}f64", _WIDE, [_WIDE] * 3)
        return term.wrap(self.builder.call(fused, [first.value, second.value, term.value]))

    def _round(self, value: Scalar, code: ir.Value, data: ir.Value | None) -> Scalar:
        builder = self.builder

        def kept(lanes: ir.Value) -> ir.Value:
            if data is not None:
                builder.store(lanes, self._at(data, lanes.type.element), align=4)
            return lanes

        def halves() -> ir.Value:
            place = self._halves if data is None else self._at(data, I16)
            builder.store(value.value, self._doubles)
            builder.call(_half_converter(builder.module, False), [place, code, self._doubles])
            return self._read_halves(place, code)

        return self._by_format(
            code,
            lambda: kept(value.value),
            lambda: builder.fpext(kept(builder.fptrunc(value.value, _NARROW)), _WIDE),
            halves,
        )

    def _at(self, data: ir.Value, kind: ir.Type) -> ir.Value:
        return entry(self.builder, data, self.index, kind)

    def _read_halves(self, place: ir.Value, code: ir.Value) -> ir.Value:
        self.builder.call(_half_converter(self.builder.module, True), [place, code, self._doubles])
        return self.builder.load(self._doubles, typ=_WIDE)

    def _by_format(self, code: ir.Value, *arms: Callable[[], ir.Value]) -> Scalar:
        builder = self.builder
        if isinstance(code, Format):
            return Scalar(builder, arms[0 if code is FLOAT64 else 1]())
        *blocks, after = (builder.append_basic_block() for _ in range(4))
        switch = builder.switch(code, blocks[2])
        switch.add_case(I64(FLOAT64.code), blocks[0])
        switch.add_case(I64(FLOAT32.code), blocks[1])
        switch.set_weights([1, 1000, 1000])
        builder.position_at_end(after)
        merged = builder.phi(_WIDE)
        for block, arm in zip(blocks, arms, strict=True):
            builder.position_at_end(block)
            merged.add_incoming(arm(), block)
            builder.branch(after)
        builder.position_at_end(after)
        return Scalar(builder, merged)


class Pass(Routine[..., None]):
    """Decorates a formula. Callers give a Span for its Lanes, and find its sums there.

    The formula sees a Vector as something to load or store, and a float in every lane. It returns
    pairs of values, and the products of each pair are summed.
    """

    def __init__(self, formula: Callable[..., Any]) -> None:
        super().__init__(formula)
        self.parameters = [Span, *(float if p is Scalar else p for p in self.parameters[1:])]
        self.returns = None

    def llvm_text(self) -> str:
        builder = define(self)
        span, *args = builder.function.args
        lanes, kinds = Lanes(builder), self.parameters[1:]
        operands = [_operand(builder, *given) for given in zip(kinds, args, strict=True)]
        vectors = [place for place, kind in enumerate(kinds) if kind is Vector]
        ends: list[tuple[ir.Block, list[ir.Value]]] = []
        done = builder.append_basic_block()
        mixtures = product((FLOAT32, FLOAT64), repeat=len(vectors))
        for mixture in mixtures if len(vectors) <= _MAX_SPECIALIZED else ():
            known, matches = list(operands), I1(True)
            for place, fmt in zip(vectors, mixture, strict=True):
                data, code = operands[place]
                known[place] = data, fmt
                matches = builder.and_(matches, builder.icmp_signed("==", code, I64(fmt.code)))
            with builder.if_then(matches):
                ends.append(self._emit_loop(lanes, span, known, done))
        ends.append(self._emit_loop(lanes, span, operands, done))
        builder.position_at_end(done)
        totals = [builder.phi(_WIDE) for _ in ends[0][1]]
        for block, values in ends:
            for total, value in zip(totals, values, strict=True):
                total.add_incoming(value, block)
        sums = field(builder, span, Span.sums, POINTER)
        for place, total in enumerate(totals):
            builder.store(_add_lanes(builder, total), entry(builder, sums, I64(place), F64))
        builder.ret_void()
        return str(builder.module)

    def _emit_loop(
        self, lanes: Lanes, span: ir.Value, operands: list[Any], done: ir.Block
    ) -> tuple[ir.Block, list[ir.Value]]:
        """Returns its last block, and the sums in each lane."""
        builder = lanes.builder
        start, stop = (field(builder, span, member, I64) for member in (Span.start, Span.stop))
        before, loop = builder.block, builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        lanes.index = builder.phi(I64)
        terms: Any = self.function(lanes, *operands)
        last = builder.block
        totals = [_accumulate(lanes, factors, before, loop) for factors in terms]
        following = builder.add(lanes.index, I64(LANES))
        lanes.index.add_incoming(start, before)
        lanes.index.add_incoming(following, last)
        builder.cbranch(builder.icmp_signed("<", following, stop), loop, done)
        return last, totals


def _operand(builder: ir.IRBuilder, kind: Any, arg: ir.Value) -> Any:
    if kind is Vector:
        return field(builder, arg, Vector.data, POINTER), field(builder, arg, Vector.code, I64)
    if kind is float:
        first = builder.insert_element(_WIDE(None), arg, I32(0))
        return Scalar(builder, _shuffle(builder, first, [0] * LANES))
    return arg


def _accumulate(lanes: Lanes, factors: Any, before: ir.Block, loop: ir.Block) -> ir.Value:
    builder, last = lanes.builder, lanes.builder.block
    builder.position_at_start(loop)
    so_far = builder.phi(_WIDE)
    builder.position_at_end(last)
    total = lanes.multiply_add(factors[0], factors[1], Scalar(builder, so_far)).value
    so_far.add_incoming(_WIDE(None), before)
    so_far.add_incoming(total, last)
    return total


def _shuffle(builder: ir.IRBuilder, value: ir.Value, lanes: Any) -> ir.Value:
    return builder.shuffle_vector(value, value, ir.VectorType(I32, len(lanes))(list(lanes)))


def _add_lanes(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    while (half := value.type.count // 2) > 0:
        low, high = (_shuffle(builder, value, range(k, k + half)) for k in (0, half))
        value = builder.fadd(low, high)
    return builder.extract_element(value, I32(0))
