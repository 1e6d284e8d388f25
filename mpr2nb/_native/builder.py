"""An IR builder that writes its commonest instructions as text at once.

llvmlite takes some 50 microseconds to make and print an instruction, which is more than LLVM
needs to compile it quickly. These take far less, but have no names of their own and cannot be
changed afterwards. LLVM's parser checks their types. Anything else is left to llvmlite.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from llvmlite import ir

from .operands import I1, POINTER

_VOID = ir.VoidType()
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}


class _Line(ir.Value):
    """An instruction, and the value that it names."""

    def __init__(self, parent: ir.Block, kind: ir.Type, name: str, text: str) -> None:
        self.parent, self.type, self._name, self._text = parent, kind, name, text

    def get_reference(self) -> str:
        return self._name

    def __str__(self) -> str:
        return self._text


def _name(value: Any) -> str:
    if type(value) is _Line:
        return value._name
    if type(value) is ir.Constant and type(value.constant) is int:
        return str(value.constant) if type(value.type) is ir.IntType else value.get_reference()
    return str(value.get_reference())


def _arithmetic(opcode: str) -> Callable[..., _Line]:
    def method(self: Builder, a: Any, b: Any, name: str = "", flags: Sequence[str] = ()) -> _Line:
        return self._value(
            a.type, f"{' '.join((opcode, *flags))} {a.type!s} {_name(a)}, {_name(b)}"
        )

    return method


def _conversion(name: str) -> Callable[..., Any]:
    def method(self: Builder, a: Any, kind: ir.Type) -> Any:
        if a.type == kind:
            return a
        return self._value(kind, f"{name} {a.type!s} {_name(a)} to {kind!s}")

    return method


def _comparison(name: str, prefix: str) -> Callable[..., _Line]:
    def method(self: Builder, symbol: str, a: Any, b: Any) -> _Line:
        relation = _RELATIONS.get(symbol, symbol)
        if symbol in _RELATIONS and (name == "fcmp" or relation not in ("eq", "ne")):
            relation = prefix + relation
        kind = ir.VectorType(I1, a.type.count) if type(a.type) is ir.VectorType else I1
        return self._value(kind, f"{name} {relation} {a.type!s} {_name(a)}, {_name(b)}")

    return method


class Builder(ir.IRBuilder):
    def __init__(self, block: ir.Block) -> None:
        super().__init__(block)
        self._numbers = vars(block.function).setdefault("_line_numbers", count())

    def _value(self, kind: ir.Type, text: str) -> _Line:
        name = f"%v{next(self._numbers)}"
        return self._line(kind, name, f"{name} = {text}")

    def _line(self, kind: ir.Type, name: str, text: str) -> _Line:
        line = _Line(self._block, kind, name, text)
        self._block.instructions.insert(self._anchor, line)
        self._anchor += 1
        return line

    fadd, fsub, fmul, fdiv = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))
    add, sub, mul, shl, ashr = map(_arithmetic, ("add", "sub", "mul", "shl", "ashr"))
    and_, or_, xor = map(_arithmetic, ("and", "or", "xor"))
    zext, sext, trunc, bitcast = map(_conversion, ("zext", "sext", "trunc", "bitcast"))
    fpext, fptrunc, sitofp = map(_conversion, ("fpext", "fptrunc", "sitofp"))
    icmp_signed = _comparison("icmp", "s")
    fcmp_ordered, fcmp_unordered = _comparison("fcmp", "o"), _comparison("fcmp", "u")

    def fneg(self, a: Any) -> _Line:
        return self._value(a.type, f"fneg {a.type!s} {_name(a)}")

    def select(self, condition: Any, yes: Any, no: Any) -> _Line:
        arms = f"{yes.type!s} {_name(yes)}, {no.type!s} {_name(no)}"
        return self._value(yes.type, f"select {condition.type!s} {_name(condition)}, {arms}")

    def gep(
        self, base: Any, indices: list[Any], inbounds: bool = False, *, source_etype: ir.Type
    ) -> _Line:
        offsets = ", ".join([f"{index.type!s} {_name(index)}" for index in indices])
        operands = f"{source_etype!s}, ptr {_name(base)}, {offsets}"
        return self._value(POINTER, f"getelementptr {'inbounds ' * inbounds}{operands}")

    def load(self, address: Any, align: int | None = None, *, typ: ir.Type) -> _Line:
        return self._value(typ, f"load {typ!s}, ptr {_name(address)}{_aligned(align)}")

    def store(self, value: Any, address: Any, align: int | None = None) -> _Line:
        operands = f"{value.type!s} {_name(value)}, ptr {_name(address)}"
        return self._line(_VOID, "", f"store {operands}{_aligned(align)}")

    def call(self, function: Any, args: Sequence[Any], name: str = "") -> _Line:
        signature = function.function_type
        pairs = zip(signature.args, args, strict=True)
        listed = ", ".join([f"{kind!s} {_name(arg)}" for kind, arg in pairs])
        kind = signature.return_type
        text = f"call {kind!s} {_name(function)}({listed})"
        return self._line(kind, "", text) if kind == _VOID else self._value(kind, text)

    def branch(self, target: ir.Block) -> _Line:
        assert not self._block.is_terminated
        line = self._block.terminator = self._line(_VOID, "", f"br label {_name(target)}")
        return line


def _aligned(align: int | None) -> str:
    return f", align {align}" if align else ""
