"""Write statements on whole matrices: loops over their elements, and calls of dense algebra.

Capture, the rules for derivatives and code generation all write through `Algebra`. Each method
that makes a `Call` says what that routine computes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .expr import Node, Type, Value, loop_index, make, promote, real, variable
from .program import Add, Block, Buffer, Call, Declare, Load, Loop, Matrix, Role, Store
from .ranges import upper

Element = Callable[[Value, Value], Value]
Matrices = tuple[Matrix, ...]

_CLOSE = 1 / 2  # eigenvalues coincide if their relative gap is below this power of epsilon


class Writer:
    """Appends to a block, with the methods that a capture's trace has for that."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.block: Block = []

    def declare(self, kind: Type, size: int, zero: bool, role: Role = Role.WORK) -> Buffer:
        self.block.append(Declare(buffer := Buffer(role, kind, size), zero))
        return buffer

    def load(self, buffer: Buffer, index: Value = 0) -> Value:
        if buffer.is_input:
            return make("read", buffer.type, index, attr=buffer)
        self.block.append(Load(target := variable(buffer.type, self.depth), buffer, index))
        return target

    def store(self, buffer: Buffer, index: Value, value: Value, first: bool = False) -> None:
        self.block.append(Store(buffer, index, promote(value, buffer.type), first))

    def add(self, buffer: Buffer, index: Value, value: Value) -> None:
        self.block.append(Add(buffer, index, real(value)))

    @contextmanager
    def loop(self, count: Value) -> Iterator[Loop]:
        outer, loop = self.block, Loop(loop_index(self.depth + 1, count), count, [])
        self.block, self.depth = loop.body, self.depth + 1
        yield loop
        self.block, self.depth = outer, self.depth - 1
        outer.append(loop)


class Algebra:
    """`writer` is a `Writer` or a trace. `name` is that of the function which the user called."""

    unrolled = 1  # the longest loop that is written out
    frozen = False  # no derivative passes through what it writes

    def __init__(self, writer: Any, name: str) -> None:
        self.writer, self.name = writer, name

    def range(self, count: Value) -> Iterator[Value]:
        """For a `for` statement, whose body becomes the body of a loop."""
        if isinstance(count, int) and count <= self.unrolled:
            yield from range(count)
        else:
            with self.writer.loop(count) as loop:
                yield loop.index

    def cells(self, a: Matrix) -> Iterator[tuple[Value, Value]]:
        """Each position, in the order of memory."""
        if a.by_columns:
            return ((i, j) for j in self.range(a.columns) for i in self.range(a.rows))
        return ((i, j) for i in self.range(a.rows) for j in self.range(a.columns))

    def triangle(self, a: Matrix, diagonal: bool = True) -> Iterator[tuple[Value, Value]]:
        """The same for the lower triangle of a square matrix."""
        gap = int(not diagonal)
        if a.by_columns:
            return (
                (j + gap + k, j) for j in self.range(a.rows) for k in self.range(a.rows - j - gap)
            )
        return ((i, j) for i in self.range(a.rows) for j in self.range(i + 1 - gap))

    def new(
        self,
        rows: Value,
        columns: Value = 1,
        by_columns: bool = False,
        zero: bool = False,
        kind: Type = Type.REAL,
    ) -> Matrix:
        height, width = (max(int(upper(length)), 1) for length in (rows, columns))
        buffer = self.writer.declare(kind, height * width, zero)
        return Matrix(buffer, rows, columns, height if by_columns else width, by_columns)

    def like(self, a: Matrix, zero: bool = False) -> Matrix:
        return self.new(a.rows, a.columns, a.by_columns, zero, a.buffer.type)

    def get(self, a: Matrix, i: Value = 0, j: Value = 0) -> Value:
        return self.writer.load(a.buffer, a.at(i, j))

    def put(self, a: Matrix, i: Value, j: Value, value: Value, first: bool = False) -> None:
        self.writer.store(a.buffer, a.at(i, j), self._kept(value), first)

    def add(self, a: Matrix, i: Value, j: Value, value: Value) -> None:
        self.writer.add(a.buffer, a.at(i, j), self._kept(value))

    def _kept(self, value: Value) -> Value:
        is_real = isinstance(value, Node) and value.type is Type.REAL
        return make("frozen", Type.REAL, value) if self.frozen and is_real else value

    def total(self, count: Value, term: Callable[[Value], Value]) -> Value:
        if isinstance(count, int) and count <= self.unrolled:
            return sum(map(term, range(count)), real(0))
        cell = self.writer.declare(Type.REAL, 1, True, Role.SUM)
        for k in self.range(count):
            self.writer.add(cell, 0, term(k))
        return self.writer.load(cell)

    def fill(self, a: Matrix, element: Element, first: bool = True) -> Matrix:
        for i, j in self.cells(a):
            self.put(a, i, j, element(i, j), first)
        return a

    def make(self, like: Matrix, element: Element) -> Matrix:
        return self.fill(self.like(like), element)

    def copy(self, a: Matrix, into: Matrix | None = None) -> Matrix:
        return self.fill(into or self.like(a), lambda i, j: self.get(a, i, j))

    def symmetric(self, a: Matrix) -> Matrix:
        """With the lower triangle of `a`."""
        result = self.like(a)
        for i, j in self.triangle(a):
            self.put(result, i, j, value := self.get(a, i, j))
            self.put(result, j, i, value)
        return result

    def lower(self, a: Matrix) -> Matrix:
        """With zeros above the diagonal."""
        result = self.like(a, zero=True)
        for i, j in self.triangle(a):
            self.put(result, i, j, self.get(a, i, j), first=True)
        return result

    def increase(self, a: Matrix, element: Element) -> None:
        for i, j in self.cells(a):
            self.add(a, i, j, element(i, j))

    def call(
        self,
        routine: str,
        arguments: Matrices,
        results: Matrices,
        *options: Any,
        given: Matrices = (),
        notes: Matrices = (),
    ) -> None:
        if self.frozen:
            arguments, results, given, notes = (), (), arguments + given, results + notes
        depth = self.writer.depth
        self.emit(Call(routine, arguments, given, results, notes, options, depth, self.name))

    def emit(self, call: Call) -> None:
        self.writer.block.append(call)

    def product(self, a: Matrix, b: Matrix, onto: Matrix | None = None, sign: int = 1) -> Matrix:
        """Adds sign * a @ b to a matrix, or else to zeros."""
        onto = onto or self.new(a.rows, b.columns, zero=True)
        self.call("product", (a, b), (onto,), sign)
        return onto

    def cholesky(self, a: Matrix) -> Matrix:
        """From the lower triangle. It has NaN if the matrix is not positive definite."""
        self.call("cholesky", (a,), (result := self.like(a, zero=True),))
        return result

    def cholesky_adjoint(self, factor: Matrix, b: Matrix, into: Matrix | None = None) -> Matrix:
        """The lower triangle of the symmetric S for which S @ factor has that of b."""
        self.call("cholesky_adjoint", (factor, b), (into := into or self.like(factor, zero=True),))
        return into

    def substitute(self, a: Matrix, b: Matrix, lower: bool, into: Matrix | None = None) -> Matrix:
        """The solution of a system with one triangle of `a`. It has NaN if that is singular."""
        self.call("substitute", (a, b), (into := into or self.like(b),), lower)
        return into

    def lu(self, a: Matrix) -> Matrices:
        """Both factors in one matrix, and the order of a's rows in them, followed by its sign."""
        factors = self.new(a.rows, a.rows, by_columns=True), self.new(a.rows + 1, kind=Type.INT)
        self.call("lu", (), (), given=(a,), notes=factors)
        return factors

    def solve(
        self, a: Matrix, factors: Matrices, b: Matrix, transposed: bool, into: Matrix | None = None
    ) -> Matrix:
        """With `a` or its transpose. The value comes from `lu`, and the derivative goes to `a`."""
        self.call("solve", (a, b), (into := into or self.like(b),), transposed, given=factors)
        return into

    def inverse(self, a: Matrix, factors: Matrices) -> Matrix:
        result = self.new(a.rows, a.rows, by_columns=True)
        self.call("inverse", (a,), (result,), given=factors)
        return result

    def log_determinant(self, a: Matrix, factors: Matrices) -> Value:
        """Of its absolute value."""
        self.call("log_determinant", (a,), (result := self.new(1),), given=factors)
        return self.get(result)

    def eigh(self, a: Matrix, driver: str = "syevd", lower: bool = True) -> Matrices:
        """Rising eigenvalues of a symmetric matrix, and its vectors.

        The call also notes a rising number for each, which those that nearly coincide share.
        """
        results = self.new(a.rows), self.new(a.rows, a.rows, by_columns=True)
        groups = self.new(a.rows, kind=Type.INT)
        self.call("eigh", (a,), results, driver, lower, _CLOSE, notes=(groups,))
        return results

    def svd(self, a: Matrix, k: Value) -> Matrices:
        """s, U and V, with k = min(a.shape) columns. The numbers of `eigh` end with that of 0."""
        results = self.new(k), self.new(a.rows, k, by_columns=True), self.new(a.columns, k)
        self.call("svd", (a,), results, _CLOSE, notes=(self.new(k + 1, kind=Type.INT),))
        return results

    def qr(self, a: Matrix) -> Matrices:
        """The reduced factors of a matrix that is not wide."""
        n = a.columns
        results = self.new(a.rows, n, by_columns=True), self.new(n, n, by_columns=True, zero=True)
        self.call("qr", (a,), results)
        return results

    def pseudoinverse(self, a: Matrix, value: Matrix) -> Matrix:
        """A copy of its value, with the derivative that holds while the rank stays the same."""
        self.call("pseudoinverse", (a,), (result := self.like(value),), given=(value,))
        return result

    def epsilon(self) -> Value:
        """Of the format that LAPACK runs in. A method that depends on it has no rigorous bound."""
        self.call("epsilon", (), (), notes=(result := self.new(1),))
        return self.get(result)


def with_calls_replaced(block: Block, by: Callable[[Call], Block]) -> Block:
    result: Block = []
    for s in block:
        if isinstance(s, Loop):
            result.append(replace(s, body=with_calls_replaced(s.body, by)))
        else:
            result += by(s) if isinstance(s, Call) else [s]
    return result
