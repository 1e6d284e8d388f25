"""Fields, elements and variables of a routine, and the numbers that they hold."""

import ctypes
from typing import Any, NamedTuple, get_args

from llvmlite import ir

from .operands import F64, I1, I8, I64, POINTER, Scalar, declare
from .prototype import entry
from .records import Byte, c_type, is_record

NUMBERS = (bool, int, float)  # each can hold those before it
_STORED = {bool: I64, int: I64, float: F64, Byte: I8}
_COMPUTED = {bool: I1, int: I64, float: F64}


class Reference(NamedTuple):
    """The address of a record, or of the first element of an Array."""

    kind: Any
    address: ir.Value


def kind_of(value: Any) -> Any:
    if isinstance(value, Reference):
        return value.kind
    if isinstance(value, Scalar):
        return float if value.is_float else bool if value.type == I1 else int
    return next(kind for kind in NUMBERS if isinstance(value, kind))


def widest(*kinds: Any) -> Any:
    return max(kinds, key=NUMBERS.index)


def as_number(builder: ir.IRBuilder, value: Any, kind: Any) -> Scalar:
    if not isinstance(value, Scalar):
        return Scalar.constant(builder, _COMPUTED[kind], kind(value))
    if kind is bool:
        return value if value.type == I1 else value.ne(0)
    return value.to(_COMPUTED[kind])


def packed(builder: ir.IRBuilder, value: Any, kind: Any) -> ir.Value:
    """A value as memory and calls have it."""
    if kind not in _STORED:
        if value.kind != kind:
            raise TypeError(f"{value.kind} is given for {kind}")
        return value.address
    if kind is not float and kind_of(value) is float:
        raise TypeError(f"a float is given for {kind}")
    return as_number(builder, value, int if kind is Byte else kind).to(_STORED[kind]).value


def unpacked(builder: ir.IRBuilder, value: ir.Value, kind: Any) -> Any:
    if kind not in _STORED:
        return Reference(kind, value)
    return as_number(builder, Scalar(builder, value), int if kind is Byte else kind)


class Place(NamedTuple):
    kind: Any
    address: ir.Value
    holds_record: bool  # itself, where a variable holds its address

    def load(self, builder: ir.IRBuilder) -> Any:
        if self.holds_record:
            return Reference(self.kind, self.address)
        stored = builder.load(self.address, typ=_STORED.get(self.kind, POINTER))
        return unpacked(builder, stored, self.kind)

    def store(self, builder: ir.IRBuilder, value: Any) -> None:
        stored = packed(builder, value, self.kind)
        if not self.holds_record:
            builder.store(stored, self.address)
            return
        args = [self.address, stored, I64(ctypes.sizeof(self.kind)), I1(False)]
        types = [POINTER, POINTER, I64, I1]
        builder.call(declare(builder.module, "llvm.memmove.p0.p0.i64", ir.VoidType(), types), args)


def member(builder: ir.IRBuilder, record: Reference, name: str) -> Place:
    kind, offset = record.kind.__annotations__[name], getattr(record.kind, name).offset
    return Place(kind, entry(builder, record.address, I64(offset), I8), is_record(kind))


def element(builder: ir.IRBuilder, array: Reference, index: Scalar) -> Place:
    (kind,) = get_args(array.kind)
    item = ir.ArrayType(I8, ctypes.sizeof(c_type(kind)))
    return Place(kind, entry(builder, array.address, index.value, item), is_record(kind))
