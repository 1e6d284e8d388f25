"""LLVM code for the expressions of a program."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._compiler.derivatives.activity import Activity
from mpr2nb._compiler.ir.expr import Node, Type, Value, depth_of, postorder, real, type_of, variable
from mpr2nb._compiler.ir.functions import ALL_ROWS, BY_LIBM, FUNCTIONS
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.ir.ranges import value_range
from mpr2nb._native.external import separate
from mpr2nb._native.kernel import NoBound
from mpr2nb._native.llvm import Pointer
from mpr2nb._native.operands import I1, I32, I64, Scalar
from mpr2nb._native.rounding import decode

from .arithmetic import Arithmetic, Real, Truth, compared
from .layout import Layout, is_literal

# Operations. Outside loops a longer formula is compiled once per machine, and not in each kernel.
_WORTH_A_CALL = 16


class Kept(NamedTuple):
    """A value that waits in memory: its class, and the word and type of each of its parts."""

    kind: type
    places: list[tuple[int, ir.Type]]


class Evaluator:
    """Generates each node once per scope. Moving invariants out of loops is left to LLVM."""

    def __init__(
        self,
        builder: ir.IRBuilder,
        layout: Layout,
        arithmetic: Arithmetic,
        inputs: dict[Any, Pointer],
        unsure: Pointer,
        active: Activity | None,
    ) -> None:
        self.builder, self.layout, self.arithmetic = builder, layout, arithmetic
        self.inputs, self.unsure, self.active = inputs, unsure, active
        self.values: dict[Node, Any] = {}
        self.kept: dict[Node, Kept] = {}  # by the pieces of a long formula, in `store`
        self.store: Any = None

    @contextmanager
    def scope(self) -> Iterator[None]:
        known = len(self.values), len(self.kept)
        yield
        for table, size in zip((self.values, self.kept), known, strict=True):
            while len(table) > size:
                table.popitem()

    def operands(self, node: Node) -> tuple[Value, ...]:
        return () if node in self.kept else node.args

    def word(self, place: int) -> ir.Value:
        return Pointer(self.builder, self.store, I64).at(place)

    def __call__(self, value: Value) -> Any:
        """A Real, a Truth, or a Scalar for an integer."""
        if isinstance(value, Node):
            if value not in self.values:
                for node in postorder([value], self.values, self.operands):
                    self.values[node] = self._node(node)
            return self.values[value]
        if type_of(value) is Type.REAL:
            return self._constant(value)
        if type_of(value) is Type.BOOL:
            return Truth(Scalar.constant(self.builder, I1, value))
        return Scalar.constant(self.builder, I64, value)

    def next(self, node: Node) -> Any:
        """The same for a node whose operands are known, or one step away."""
        value = self.values[node] = self._node(node)
        return value

    def decide(self, truth: Truth) -> Scalar:
        """A truth value that has no hull. If it is in doubt, the whole bound is infinite."""
        if truth.unsure is not None:
            self.unsure[0] = self.unsure[0] | truth.unsure.to(I32)
        return truth.value

    def _constant(self, value: float) -> Real:
        if is_literal(value):
            return Real(Scalar.constant(self.builder, self.arithmetic.carrier, value))
        table, slot = self.inputs["constants"], self.layout.constant_slot(real(value))
        inexact = self.arithmetic.encloses and self.layout.rounded(real(value))[1] != 0
        return Real(table[slot], table[slot + 1] if inexact else None)

    def _node(self, node: Node) -> Any:
        if kept := self.kept.get(node):
            loads = (self.builder.load(self.word(place), typ=kind) for place, kind in kept.places)
            parts = [Scalar(self.builder, load) for load in loads]
            return parts[0] if kept.kind is Scalar else kept.kind(*parts)
        known = self.values
        args = [
            known[arg] if isinstance(arg, Node) and arg in known else self(arg) for arg in node.args
        ]
        if row := ALL_ROWS.get(node.op):
            if row.formula:
                return self._formula(node, args)
            if row.is_external and self.arithmetic.encloses:
                raise NoBound(node.attr)
            if node.op == "integer_power" and isinstance(node.args[1], int):
                args[1] = node.args[1]
            vectorize = node.depth > 0 and node.attr != BY_LIBM
            return self.arithmetic.function(row, args, in_loop=vectorize)
        if node.op == "read":
            return self._read(node.attr, args[0])
        if node.type is Type.BOOL:
            return self._truth(node, args)
        if node.type is Type.INT:
            return self._integer(node, args)
        if node.op == "select":
            return self.arithmetic.select(*args)
        low, high = value_range(node.args[0])
        largest = max(-low, high)  # AVX2 converts 32-bit integers, but not 64-bit ones
        return self.arithmetic.whole(args[0].to(I32) if largest < 2**31 else args[0], largest)

    def _formula(self, node: Node, args: list[Real]) -> Real:
        """Like a library function, it runs in the carrier and is rounded once."""
        outer, wide = self.arithmetic, self.layout.fmt is FLOAT64
        arithmetic = type(outer)(FLOAT64 if wide else FLOAT32, outer.on_huge_angle)
        variables, result, size = _written_out(
            node.op, wide, tuple(depth_of(arg) > 0 for arg in node.args)
        )

        def evaluated(*values: Real) -> Real:
            builder = values[0].mid.builder
            inner = _FormulaEvaluator(builder, self.layout, arithmetic, {}, self.unsure, None)
            inner.values.update(zip(variables, values, strict=True))
            return inner(result)

        if node.depth or outer.encloses or size < _WORTH_A_CALL:
            return outer.narrowed(evaluated(*args))
        mids = [arg.mid for arg in args]
        (value,) = separate(node.op, lambda *at: [evaluated(*map(Real, at)).mid], mids, 1)
        return outer.narrowed(Real(value))

    def _read(self, buffer: Buffer, index: Scalar) -> Any:
        stored = self.inputs[buffer if buffer.role is Role.DATA else buffer.role][index]
        if buffer.type is not Type.REAL:
            return stored.to(I64) if buffer.type is Type.INT else Truth(stored.ne(0))
        value = decode(stored, self.layout.fmt)
        if buffer.role is Role.POINT and self.layout.radii_at:
            return Real(value, self.inputs[Role.POINT][index + self.layout.radii_at])
        if buffer.role is not Role.DATA:
            return Real(value)
        return self.arithmetic.data(value, lambda: buffer.data.rounding(self.layout.fmt))

    def _truth(self, node: Node, args: list[Any]) -> Truth:
        if node.op == "not":
            return Truth(~args[0].value, args[0].unsure)
        if node.op == "possible":
            value, unsure = args[0]
            return Truth(value if unsure is None else value | unsure)
        if node.op == "and":
            return _conjunction(args)
        if node.op == "overflows":
            pair = self.builder.smul_with_overflow(args[0].value, args[1].value)
            return Truth(args[0].wrap(self.builder.extract_value(pair, 1)))
        if isinstance(args[0], Real):
            ties_matter = self.active is not None and any(arg in self.active for arg in node.args)
            return self.arithmetic.compare(node.op, args[0], args[1], ties_matter)
        return Truth(compared(node.op, *self._narrow(node, args)))

    def _narrow(self, node: Node, args: list[Scalar]) -> list[Scalar]:
        """32-bit operations fill a vector twice as well, and divide faster."""
        fits = all(max(-low, high) < 2**30 for low, high in map(value_range, node.args))
        return [arg.to(I32) for arg in args] if fits else args

    def _integer(self, node: Node, args: list[Any]) -> Scalar:
        a, b = args[0], args[-1]
        match node.op:
            case "affine":
                return self._affine(node, args)
            case "select":
                return self.decide(a).select(args[1], b)
            case "to_int":
                return self._truncate(a)
            case "floordiv" | "mod":
                return _divmod(node, *self._narrow(node, args))[node.op == "mod"].to(I64)
            case "min" | "max":
                return a.intrinsic("s" + node.op, b)
        return {"times": a.__mul__, "bit_and": a.__and__, "bit_or": a.__or__, "bit_xor": a.__xor__}[
            node.op
        ](b)

    def _affine(self, node: Node, args: list[Scalar]) -> Scalar:
        constant, factors = node.attr
        result = args[0].like(constant)
        # Outer loops first, so that their share of an address is computed outside the inner ones.
        for _, k in sorted((arg.depth, k) for k, arg in enumerate(node.args)):
            result = result + args[k] * factors[k]
        return result

    def _truncate(self, value: Real) -> Scalar:
        if self.arithmetic.encloses:
            radius = self.arithmetic.function(FUNCTIONS["trunc"], [value], False).radius
            self.decide(Truth(value.mid.eq(0), None if radius is None else radius.ne(0)))
        return (abs(value.mid) < 2.0**62).select(value.mid, 0.0).to(I64)


class _FormulaEvaluator(Evaluator):
    """Its constants never change, so they are part of the code."""

    def _constant(self, value: float) -> Real:
        fmt = self.arithmetic.fmt
        mid = Scalar.constant(self.builder, self.arithmetic.carrier, fmt.round([float(value)])[0])
        if not self.arithmetic.encloses:
            return Real(mid)
        error = real(value).error + (0 if mid.value.constant == value else abs(value) * fmt.eps / 2)
        return Real(mid, mid.like(error * 1.001 + fmt.smallest_subnormal) if error else None)


@cache
def _written_out(name: str, wide: bool, in_loop: tuple[bool, ...]) -> tuple[list[Node], Value, int]:
    """The operands, the result and the number of operations."""
    variables = [variable(Type.REAL, int(inside)) for inside in in_loop]
    formula = ALL_ROWS[name].formula
    assert formula is not None
    result = formula(wide, *variables)
    return variables, result, len(list(postorder([result])))


def _conjunction(parts: list[Truth]) -> Truth:
    value, possible, doubts = parts[0].value.like(1), parts[0].value.like(1), None
    for part in parts:
        value = value & part.value
        possible = possible & (part.value if part.unsure is None else part.value | part.unsure)
        if part.unsure is not None:
            doubts = part.unsure if doubts is None else doubts | part.unsure
    return Truth(value, None if doubts is None else doubts & possible)


def _divmod(node: Node, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    if value_range(node.args[0])[0] >= 0 and value_range(node.args[1])[0] > 0:
        return a.wrap(a.builder.udiv(a.value, b.value)), a.wrap(a.builder.urem(a.value, b.value))
    # Dividing by 0, or the least integer by -1, would stop the process.
    safe = (b.eq(0) | b.eq(-1)).select(1, b)
    quotient, rest = b.eq(-1).select(-a, a / safe), a.remainder(safe)
    differs = rest.ne(0) & ((rest ^ safe) < 0)
    return quotient - differs.to(a.type), rest + differs.select(safe, 0)
