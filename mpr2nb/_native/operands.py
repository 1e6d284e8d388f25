"""LLVM values with Python's operators, so that generated formulas read as formulas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from .machine_code import has_fma

F32, F64 = ir.FloatType(), ir.DoubleType()
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
POINTER = ir.PointerType()


def declare(module: ir.Module, name: str, result: ir.Type, args: Sequence[ir.Type]) -> ir.Function:
    """An external function, declared once per module."""
    if name in module.globals:
        return module.globals[name]
    return ir.Function(module, ir.FunctionType(result, args), name)


def _binary(real: str, whole: str, swap: bool = False) -> Callable[[Scalar, Any], Scalar]:
    def method(self: Scalar, other: Any) -> Scalar:
        operands = (self.value, self.like(other).value)
        instruction = getattr(self.builder, real if self.is_float else whole)
        return self.wrap(instruction(*(operands[::-1] if swap else operands)))

    return method


def _comparison(symbol: str) -> Callable[[Scalar, Any], Scalar]:
    def method(self: Scalar, other: Any) -> Scalar:
        compare = self.builder.icmp_signed
        if self.is_float:  # NaN is unequal to everything, and in no order
            compare = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return self.wrap(compare(symbol, self.value, self.like(other).value))

    return method


class Scalar:
    """A float, signed integer or truth value being computed by `builder`.

    Python numbers take the type of the other operand. Arithmetic is strict IEEE 754.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value
        self.type = value.type

    @classmethod
    def constant(cls, builder: ir.IRBuilder, kind: ir.Type, number: float) -> Scalar:
        whole = isinstance(kind, ir.IntType)
        return cls(builder, ir.Constant(kind, int(number) if whole else float(number)))

    @property
    def is_float(self) -> bool:
        return not isinstance(getattr(self.type, "element", self.type), ir.IntType)

    def wrap(self, value: ir.Value) -> Scalar:
        return Scalar(self.builder, value)

    def like(self, other: Any) -> Scalar:
        """`other` as a Scalar; a Python number takes this one's type."""
        if isinstance(other, Scalar):
            return other
        return Scalar.constant(self.builder, self.type, other)

    __add__, __radd__ = _binary("fadd", "add"), _binary("fadd", "add", swap=True)
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __mul__, __rmul__ = _binary("fmul", "mul"), _binary("fmul", "mul", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv"), _binary("fdiv", "sdiv", swap=True)
    __and__, __or__, __xor__ = _binary("", "and_"), _binary("", "or_"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "ashr")
    shift_unsigned = _binary("", "lshr")
    remainder = _binary("frem", "srem")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    eq, ne = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Scalar:
        return self.wrap(self.builder.fneg(self.value)) if self.is_float else 0 - self

    def __invert__(self) -> Scalar:
        return self.wrap(self.builder.xor(self.value, ir.Constant(self.type, -1)))

    def __abs__(self) -> Scalar:
        return self.intrinsic("fabs") if self.is_float else (self < 0).select(-self, self)

    def __bool__(self) -> bool:
        raise TypeError("A generated value is not known yet: use select.")

    def select(self, yes: Any, no: Any) -> Scalar:
        """`yes` where this truth value holds, else `no`. At least one must be a Scalar."""
        typed = yes if isinstance(yes, Scalar) else no
        arms = (typed.like(yes).value, typed.like(no).value)
        return self.wrap(self.builder.select(self.value, *arms))

    def to(self, kind: ir.Type) -> Scalar:
        """Convert the value. A float must fit the integer type; truth values become 0 or 1."""
        if kind == self.type:
            return self
        if isinstance(kind, ir.IntType) and not self.is_float:
            widen = "zext" if self.type == I1 else "sext"
            name = "trunc" if kind.width < self.type.width else widen
        elif isinstance(kind, ir.IntType):
            name = "fptosi"
        elif self.is_float:
            name = "fpext" if kind == F64 else "fptrunc"
        else:
            name = "uitofp" if self.type == I1 else "sitofp"
        return self.wrap(getattr(self.builder, name)(self.value, kind))

    def bits(self) -> Scalar:
        """The integer with this float's bit pattern, or the float with this integer's."""
        twin = {F32: I32, F64: I64, I32: F32, I64: F64}[self.type]
        return self.wrap(self.builder.bitcast(self.value, twin))

    def intrinsic(self, name: str, *others: Any) -> Scalar:
        """Call `llvm.<name>` on operands of this type."""
        return self._call(f"llvm.{name}.{self.type.intrinsic_name}", others)

    def libm(self, name: str, *others: Any) -> Scalar:
        """Call the C library's function for this type. It does not vectorize."""
        return self._call(name + ("f" if self.type == F32 else ""), others)

    def multiply_add(self, factor: Any, term: Any) -> Scalar:
        """self * factor + term, rounded once where the CPU can, else twice."""
        return self.intrinsic("fma", factor, term) if has_fma() else self * factor + term

    def _call(self, name: str, others: Sequence[Any]) -> Scalar:
        args = [self.value, *(self.like(other).value for other in others)]
        function = declare(self.builder.module, name, self.type, [self.type] * len(args))
        if not name.startswith("llvm."):
            # Nobody reads errno, so unused and repeated calls may go.
            function.attributes.add("readnone")
            function.attributes.add("nounwind")
        return self.wrap(self.builder.call(function, args))
