"""The C signature of a routine, and help for those that are written directly in LLVM."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .builder import Builder
from .operands import F64, I64, POINTER


class Prototype:
    """A C function of numbers and records, described by a fully annotated Python function."""

    reorders = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.symbol = f"mpr2nb_{function.__module__.rpartition('.')[2]}_{function.__name__}"
        annotations = dict(function.__annotations__)
        self.returns = annotations.pop("return")
        self.parameters = list(annotations.values())

    def llvm_text(self) -> str | None:
        """A module that defines the function, for those that are written in LLVM."""
        return None


def function_type(routine: Prototype) -> ir.FunctionType:
    kinds = {int: I64, bool: I64, float: F64, None: ir.VoidType()}
    result, *args = (kinds.get(kind, POINTER) for kind in (routine.returns, *routine.parameters))
    return ir.FunctionType(result, args)


def define(routine: Prototype) -> ir.IRBuilder:
    """Start the routine's C function, in a module of its own."""
    function = ir.Function(ir.Module(), function_type(routine), routine.symbol)
    return Builder(function.append_basic_block())


def field(builder: ir.IRBuilder, record: ir.Value, member: Any, kind: ir.Type) -> ir.Value:
    """Load a member, such as `Vector.code`, of the record at an address."""
    return builder.load(member_address(builder, record, member), typ=kind)


def member_address(builder: ir.IRBuilder, record: ir.Value, member: Any) -> ir.Value:
    return entry(builder, record, I64(member.offset // 8), I64)


def entry(builder: ir.IRBuilder, base: ir.Value, index: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.gep(base, [index], source_etype=kind)
