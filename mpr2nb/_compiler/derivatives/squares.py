"""Gauss-Newton curvature, for a program that depends on x only through some squares.

Let f rise with each square r^2, at a rate w. Its Gauss-Newton matrix is the sum of 2 w grad(r)
grad(r)', so an entry is f's derivative when each square moves by twice the product of two of r's
derivatives. Weights and robust losses need no rule of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mpr2nb._compiler.ir.constant import is_exactly
from mpr2nb._compiler.ir.expr import Node, Type, Value, is_op, postorder, real, same
from mpr2nb._compiler.ir.functions import chain
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Call,
    Declare,
    Load,
    Loop,
    Program,
    Role,
    Store,
    calls,
    expressions,
    prune,
    walk,
)
from mpr2nb._compiler.ir.ranges import equal

from .activity import Activity, real_operands
from .reverse import differentiate
from .tangent import Tangents

_RISING = {"add", "select", "sqrt", "norm", "log", "log1p", "log2", "log10", "expm1", "arctan"}
_PRODUCTS = ("multiply", "product")


class NoSquares(Exception):
    """f is not known to rise with squares alone."""


class Squares:
    """`terms` gives each square as a weight and a residual. `buffers` hold what is made of them."""

    def __init__(self, program: Program) -> None:
        self.program, self.active = program, Activity(program.body)
        self.terms: dict[Node, tuple[Value, Node]] = {}
        self.buffers: set[Buffer] = set()
        statements = list(walk(program.body))
        self._loads = {s.target: s.buffer for s in statements if isinstance(s, Load)}
        self._writes = [s for s in statements if isinstance(s, Store | Add)]
        self._calls = calls(program.body)
        seen, waiting = set(), [(program.value, 1)]
        while waiting:
            value, sign = waiting.pop()
            if value in self.active and (value, sign) not in seen:
                seen.add((value, sign))
                waiting += self._parts(value, sign)
        if not self.terms:
            raise NoSquares

    def _parts(self, node: Node, sign: int) -> list[tuple[Value, int]]:
        """What f must rise with (1) or fall with (-1), if it does so with this node."""
        if term := self._as_square(node):
            if sign * _sign(term[0]) < 0:
                raise NoSquares
            self.terms[node] = term
            return []
        if node.op == "variable":
            self.buffers.add(buffer := self._loads[node])
            if any(a.buffer is buffer for call in self._calls for a in call.results):
                raise NoSquares
            return [(s.value, sign) for s in self._writes if s.buffer is buffer]
        first, last = node.args[0], node.args[-1]
        if node.op in _RISING:
            return [(arg, sign) for arg in real_operands(node)]
        if node.op in ("negative", "subtract"):
            return [(last, -sign)] + [(first, sign)] * (node.op == "subtract")
        if node.op in (*_PRODUCTS, "divide") and last not in self.active:
            return [(first, sign * _sign(last))]
        if node.op in _PRODUCTS and first not in self.active:
            return [(last, sign * _sign(first))]
        raise NoSquares

    def _as_square(self, node: Node) -> tuple[Value, Node] | None:
        if node.op == "square" or (node.op == "integer_power" and same(node.args[1], 2)):
            return real(1), node.args[0]
        for weighted, residual in (node.args, node.args[::-1]) if node.op in _PRODUCTS else ():
            for weight, twin in (
                (weighted.args, weighted.args[::-1]) if is_op(weighted, "multiply") else ()
            ):
                if twin is residual and weight not in self.active:
                    return weight, residual
        return None

    def matrix_size(self) -> float:
        """The operations that `matrix` would have at most, or infinity if it is out of reach."""
        n, roots = self.program.point.size, [*expressions(self.program.body), self.program.value]
        if self._calls or n * sum(buffer.size for buffer in self.active.buffers) > 1_000_000:
            return float("inf")
        return n * len(list(postorder(roots))) + n * n * len(self.terms)

    def matrix(self) -> Program:
        """Its gradient is the lower triangle, by rows, from one pass over the data."""
        program, n = self.program, self.program.point.size
        columns = [_Column(program, j) for j in range(n)]
        entries = [_Entry(self, columns[i], columns[j]) for i in range(n) for j in range(i + 1)]
        body = _beside(program.body, [*columns, *entries])
        output = Buffer(Role.GRADIENT, Type.REAL, len(entries))
        body.append(Declare(output, zero=False))
        body += [
            Store(output, k, 2.0 * e.of(program.value), first=True) for k, e in enumerate(entries)
        ]
        return prune(replace(program, body=body, value=None, gradient=output))

    def product(self) -> Program:
        """Its gradient is the matrix times v, which is that of half of v' G v in v."""
        program = self.program
        along = Tangents(program, Buffer(Role.DIRECTION, Type.REAL, program.point.size), chain)
        form = _Entry(self, along, along)
        body = _beside(program.body, [along, form])
        half = prune(replace(program, body=body, value=form.of(program.value)))
        return prune(replace(differentiate(half, wrt=Role.DIRECTION), value=None))


def _sign(factor: Value) -> int:
    """Data are taken to be weights. If they are not, the matrix is only a poor model."""
    return -1 if not isinstance(factor, Node) and factor < 0 else 1


class _Sparse(Tangents):
    """One of many along the same program. They share partial derivatives, and skip zeros."""

    def derive(self, node: Node, primal: Node) -> Value:
        if node.op in ("variable", "select"):
            return super().derive(node, primal)
        result = real(0)
        for arg, part in zip(node.args, self.rule(primal, real(1)), strict=True):
            if arg in self.active and part and not is_exactly(self.known[arg], 0):
                result = result + select(part.when, real(part.value) * self.known[arg], real(0))
        return result


class _Column(_Sparse):
    """Along one variable."""

    def __init__(self, program: Program, variable: int) -> None:
        super().__init__(program, None, chain)
        self._variable = variable

    def derive(self, node: Node, primal: Node) -> Value:
        if node.op == "read":
            return select(equal(node.args[0], self._variable), real(1), real(0))
        return super().derive(node, primal)


class _Entry(_Sparse):
    """Of what is made of the squares, as each moves by the product of two tangents of its root."""

    def __init__(self, squares: Squares, first: Tangents, second: Tangents) -> None:
        self.active, self.direction, self.rule = squares.active, None, chain
        self.shadows = {buffer: replace(buffer) for buffer in squares.buffers}
        self.known = {}
        self._terms, self._pair = squares.terms, (first, second)

    def _active_operands(self, node: Node) -> list[Node]:
        return [] if node in self._terms else super()._active_operands(node)

    def derive(self, node: Node, primal: Node) -> Value:
        if node not in self._terms:
            return super().derive(node, primal)
        weight, residual = self._terms[node]
        a, b = (tangents.of(residual) for tangents in self._pair)
        return real(0) if is_exactly(a, 0) or is_exactly(b, 0) else weight * a * b


def _beside(block: Block, all_tangents: Sequence[Tangents]) -> Block:
    """A block in which each statement is followed by its tangents."""
    result: Block = []
    for s in block:
        if isinstance(s, Loop):
            result.append(replace(s, body=_beside(s.body, all_tangents)))
            continue
        result.append(s)
        for tangents in all_tangents:
            if isinstance(s, Call) or getattr(s, "buffer", None) in tangents.shadows:
                result += tangents.block([s])[1:]
    return result
