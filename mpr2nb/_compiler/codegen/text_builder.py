"""An IR builder that writes its commonest instructions as text at once.

llvmlite takes some 60 microseconds to make and print an instruction, which in a long formula is
most of the compile time. These take a tenth of that. Anything else is left to llvmlite.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from mpr2nb._native.operands import POINTER


class _Line(ir.Value):
    """An instruction, and the value that it names."""

    def __init__(self, kind: ir.Type, name: str, text: str) -> None:
        self.type, self._name, self._text = kind, name, text
        self.typed = f"{kind} {name}"

    def get_reference(self) -> str:
        return self._name

    def __str__(self) -> str:
        return self._text


def _typed(value: Any) -> str:
    return value.typed if type(value) is _Line else f"{value.type} {value.get_reference()}"


def _arithmetic(name: str) -> Callable[..., _Line]:
    def method(self: TextBuilder, a: Any, b: Any, flags: Sequence[str] = ()) -> _Line:
        return self._value(a.type, f"{name} {' '.join(flags)} {_typed(a)}, {b.get_reference()}")

    return method


class TextBuilder(ir.IRBuilder):
    """For one block, which it only appends to."""

    def _value(self, kind: ir.Type, text: str) -> _Line:
        name = f"%t{self._anchor}"
        return self._append(_Line(kind, name, f"{name} = {text}"))

    def _append(self, line: _Line) -> _Line:
        self._block.instructions.append(line)
        self._anchor += 1
        return line

    fadd, fsub, fmul, fdiv = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))

    def fneg(self, a: Any) -> _Line:
        return self._value(a.type, f"fneg {_typed(a)}")

    def select(self, condition: Any, yes: Any, no: Any) -> _Line:
        return self._value(yes.type, f"select {_typed(condition)}, {_typed(yes)}, {_typed(no)}")

    def gep(self, base: Any, indices: list[Any], inbounds: bool, source_etype: ir.Type) -> _Line:
        (index,) = indices
        offset = f"i64 {index.constant}" if type(index) is ir.Constant else _typed(index)
        text = f"getelementptr {source_etype}, ptr {base.get_reference()}, {offset}"
        return self._value(POINTER, text)

    def load(self, address: Any, typ: ir.Type) -> _Line:
        return self._value(typ, f"load {typ}, {_typed(address)}")

    def store(self, value: Any, address: Any) -> _Line:
        return self._append(_Line(ir.VoidType(), "", f"store {_typed(value)}, {_typed(address)}"))

    def call(self, function: ir.Function, args: Sequence[Any]) -> _Line:
        kind, listed = function.ftype.return_type, ", ".join(map(_typed, args))
        return self._value(kind, f"call {kind} {function.get_reference()}({listed})")
