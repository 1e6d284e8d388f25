"""Functions, arrays and loops in generated code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

from .builder import Builder
from .operands import I32, I64, Scalar


class Pointer:
    """An array in generated code."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value, element: ir.Type) -> None:
        self.builder, self.address, self.element = builder, address, element

    def at(self, index: Scalar | int) -> ir.Value:
        offset = index.value if isinstance(index, Scalar) else I64(index)
        return self.builder.gep(self.address, [offset], inbounds=True, source_etype=self.element)

    def __getitem__(self, index: Scalar | int) -> Scalar:
        return Scalar(self.builder, self.builder.load(self.at(index), typ=self.element))

    def __setitem__(self, index: Scalar | int, value: Scalar | float) -> None:
        if not isinstance(value, Scalar):
            value = Scalar.constant(self.builder, self.element, value)
        self.builder.store(value.value, self.at(index))


def on_stack(builder: ir.IRBuilder, element: ir.Type, size: int = 1) -> Pointer:
    """In the entry block, where LLVM can turn it into registers."""
    with builder.goto_block(builder.function.entry_basic_block):
        address = builder.alloca(ir.ArrayType(element, size))
    address.type = ir.PointerType()
    return Pointer(builder, address, element)


@contextmanager
def counting(
    builder: ir.IRBuilder, count: Scalar, hints: dict[str, int | None] | None = None
) -> Iterator[tuple[Scalar, list[Scalar]]]:
    """A loop from 0. It also ends where a truth value that the body adds to the list is false."""
    before, body, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch((count > 0).value, body, end)
    builder.position_at_end(body)
    index = builder.phi(I64)
    index.add_incoming(I64(0), before)
    conditions: list[Scalar] = []
    yield count.wrap(index), conditions
    following = builder.add(index, I64(1), flags=["nuw", "nsw"])
    again = count.wrap(following) < count
    for condition in conditions:
        again = again & condition
    index.add_incoming(following, builder.block)
    branch = builder.cbranch(again.value, body, end)
    if hints:
        branch.set_metadata("llvm.loop", _loop_metadata(builder.module, hints))
    builder.position_at_end(end)


def _loop_metadata(module: ir.Module, hints: dict[str, int | None]) -> ir.MDValue:
    options = [
        module.add_metadata([f"llvm.loop.{name}", *([] if value is None else [I32(value)])])
        for name, value in hints.items()
    ]
    node = ir.MDValue(module, [], str(len(module.metadata)))
    node.operands = (node, *options)  # LLVM wants a loop's node to name itself
    return node


def new_function(
    module: ir.Module, result: ir.Type, args: list[ir.Type], name: str = ""
) -> ir.IRBuilder:
    """Its entry block is kept for stack slots. Without a name it is private."""
    function = ir.Function(
        module, ir.FunctionType(result, args), name or module.get_unique_name("part")
    )
    function.linkage = "" if name else "internal"
    entry, start = function.append_basic_block(), function.append_basic_block()
    Builder(entry).branch(start)
    return Builder(start)
