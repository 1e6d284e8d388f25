"""Routines as LLVM, statement by statement.

A routine is written as one would write C: assignments, `if`, `while`, `for` over a range, and
calls of other routines. That needs no inference of types, which is most of the ten seconds that
Numba would take over them on a machine's first run. A routine cannot allocate or raise.
"""

import ast
import inspect
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import ir

from .builder import Builder
from .formulas import Formulas
from .llvm import on_stack
from .operands import I64, Scalar, declare
from .places import NUMBERS, Place, as_number, kind_of, packed, unpacked, widest
from .prototype import Prototype, function_type


class _Widened(Exception):
    """A variable turns out to need a wider kind of number, so the routine is lowered again."""


def lower(routines: Iterable[Prototype]) -> str:
    """One module with a C function for each routine."""
    module = ir.Module()
    for routine in routines:
        definition = _definitions(inspect.getfile(routine.function))[routine.function.__name__]
        kind, kinds = function_type(routine), dict[str, Any]()
        function = declare(module, routine.symbol, kind.return_type, kind.args)
        while not function.blocks:
            try:
                _Body(routine, function, kinds).run(definition)
            except _Widened:
                function.blocks.clear()
    return str(module)


@cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    body = ast.parse(Path(file).read_bytes()).body
    return {node.name: node for node in body if isinstance(node, ast.FunctionDef)}


class _Body(Formulas):
    def __init__(self, routine: Prototype, function: ir.Function, kinds: dict[str, Any]) -> None:
        entry, start = function.append_basic_block(), function.append_basic_block()
        Builder(entry).branch(start)
        super().__init__(Builder(start), routine.function.__globals__)
        self.routine, self.kinds = routine, kinds
        self.loops: list[tuple[ir.Block, ir.Block]] = []  # where to continue, and to break

    def run(self, definition: ast.FunctionDef) -> None:
        builder, routine = self.builder, self.routine
        given = zip(definition.args.args, builder.function.args, routine.parameters, strict=True)
        for name, value, kind in given:
            self._set(name.arg, unpacked(builder, value, kind))
        self._block(definition.body)
        if routine.returns is None:
            builder.ret_void()
        else:
            builder.unreachable()

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self.visit(statement)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                error.add_note(f"in {self.routine.symbol}, line {statement.lineno}")
                raise

    def _set(self, name: str, value: Any) -> None:
        kind = self.kinds.setdefault(name, kind_of(value))
        if kind in NUMBERS and widest(kind, kind_of(value)) is not kind:
            self.kinds[name] = kind_of(value)
            raise _Widened
        if name not in self.variables:
            self.variables[name] = Place(kind, on_stack(self.builder, I64).address, False)
        self.variables[name].store(self.builder, value)

    def _assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each in zip(target.elts, value, strict=True):
                self._assign(*each)
        elif isinstance(target, ast.Name):
            self._set(target.id, value)
        else:
            self.place(target, self.visit(target.value)).store(self.builder, value)

    def _jump(self, target: ir.Block, then: ir.Block | None = None) -> None:
        self.builder.branch(target)
        self.builder.position_at_end(then or self.builder.append_basic_block())

    def _loop(self, node: ast.While | ast.For, test: Any, advance: Any = lambda: None) -> None:
        if node.orelse:
            raise TypeError("a routine's loop cannot have else")
        head, body, following, end = (self.builder.append_basic_block() for _ in range(4))
        self._jump(head, head)
        self.builder.cbranch(test().value, body, end)
        self.builder.position_at_end(body)
        self.loops.append((following, end))
        self._block(node.body)
        self.loops.pop()
        self._jump(following, following)
        advance()
        self._jump(head, end)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        both = self.visit(node.target), self.visit(node.value)
        is_sum = isinstance(node.target, ast.Name) and isinstance(node.op, ast.Add)
        if is_sum and self.routine.reorders and float in map(kind_of, both):
            old, term = (as_number(self.builder, each, float) for each in both)
            new = old.wrap(self.builder.fadd(old.value, term.value, flags=["reassoc", "contract"]))
        else:
            new = self.operate(node.op, *both)
        self._assign(node.target, new)

    def visit_Return(self, node: ast.Return) -> None:
        if node.value is None:
            self.builder.ret_void()
        else:
            self.builder.ret(packed(self.builder, self.visit(node.value), self.routine.returns))
        self.builder.position_at_end(self.builder.append_basic_block())

    def visit_If(self, node: ast.If) -> None:
        with self.builder.if_else(self.truth(node.test).value) as branches:
            for branch, statements in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._block(statements)

    def visit_While(self, node: ast.While) -> None:
        self._loop(node, lambda: self.truth(node.test))

    def visit_For(self, node: Any) -> None:
        """Over a range whose step is a constant. Afterwards the variable is not to be used."""
        if self.visit(node.iter.func) is not range:
            raise TypeError("a routine can only loop over a range")
        args = [self.visit(arg) for arg in node.iter.args]
        start, stop, step = (0, args[0], 1) if len(args) == 1 else (*args, 1)[:3]
        builder, counter = self.builder, on_stack(self.builder, I64)
        counter[0], stop = (as_number(builder, end, int) for end in (start, stop))

        def test() -> Scalar:
            self._assign(node.target, counter[0])
            return counter[0] < stop if step > 0 else counter[0] > stop

        def advance() -> None:
            counter[0] = stop.wrap(builder.add(counter[0].value, I64(step), flags=["nsw"]))

        self._loop(node, test, advance)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._jump(self.loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._jump(self.loops[-1][1])
