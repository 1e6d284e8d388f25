"""Products, factors and solves as plain loops: for small matrices, and for rigorous bounds."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from mpr2nb._native.kernel import NoBound

from .algebra import Algebra, Writer, with_calls_replaced
from .expr import Node, Type, Value, make
from .functions import apply, product
from .logic import select
from .program import Block, Call, Matrix, Program, calls
from .ranges import equal, less, upper


class Loops(Algebra):
    """Writes the work of each call, from the method that is named after its routine."""

    wide_row: float = 8  # from here a row of a product is worth a vector loop of its own

    def emit(self, call: Call) -> None:
        if not hasattr(self, f"_{call.routine}"):
            raise NoBound(call.name)
        getattr(self, f"_{call.routine}")(*call.reads, *call.writes, *call.options)

    def replacing(self, call: Call) -> Block:
        self.writer, self.name = Writer(call.depth), call.name
        self.emit(call)
        return self.writer.block

    def _product(self, a: Matrix, b: Matrix, c: Matrix, sign: int) -> None:
        def term(i: Value, j: Value, k: Value) -> Value:
            return product(sign * self.get(a, i, k), self.get(b, k, j))

        for i in self.range(a.rows):
            if b.by_columns or upper(b.columns) < self.wide_row:
                for j in self.range(b.columns):
                    self.add(c, i, j, self.total(a.columns, partial(term, i, j)))
                continue
            for k in self.range(a.columns):
                for j in self.range(b.columns):
                    self.add(c, i, j, term(i, j, k))

    def _dot(self, a: Matrix, i: Value, b: Matrix, j: Value, start: Value, stop: Value) -> Value:
        """Of a part of a's row and b's column."""
        return self.total(
            stop - start, lambda k: product(self.get(a, i, start + k), self.get(b, start + k, j))
        )

    def _cholesky(self, a: Matrix, factor: Matrix) -> None:
        for j in self.range(a.rows):
            rest = self.get(a, j, j) - self._dot(factor, j, factor.T, j, 0, j)
            root = apply("sqrt", select(less(0.0, rest), rest, math.nan))
            self.put(factor, j, j, root, first=True)
            for below in self.range(a.rows - j - 1):
                i = j + 1 + below
                rest = self.get(a, i, j) - self._dot(factor, i, factor.T, j, 0, j)
                self.put(factor, i, j, rest / root, first=True)

    def _cholesky_adjoint(self, factor: Matrix, b: Matrix, result: Matrix) -> None:
        n = factor.rows
        for done in self.range(n):
            j = n - 1 - done
            for step in self.range(done + 1):
                i = n - 1 - step
                rest = self.get(b, i, j) - self._dot(result, i, factor, j, j + 1, n)
                self.put(result, i, j, value := rest / self.get(factor, j, j))
                self.put(result, j, i, value)

    def _substitute(self, a: Matrix, b: Matrix, x: Matrix, lower: bool) -> None:
        for j in self.range(b.columns):
            column = self.copy(b.part(0, j, b.rows, 1), self.new(b.rows))
            self.copy(self._swept(a, column, lower), x.part(0, j, b.rows, 1))

    def _swept(self, a: Matrix, b: Matrix, lower: bool, unit: bool = False) -> Matrix:
        """The solution for one column. In memory of its own, it keeps the columns independent."""
        n, x = a.rows, self.new(a.rows)
        for step in self.range(n):
            i = step if lower else n - 1 - step
            rest = self.get(b, i) - self._dot(a, i, x, 0, *((0, i) if lower else (i + 1, n)))
            pivot = 1.0 if unit else self.get(a, i, i)
            self.put(x, i, 0, rest / select(equal(pivot, 0.0), math.nan, pivot), first=True)
        return x

    def _lu(self, a: Matrix, lu: Matrix, order: Matrix) -> None:
        n = a.rows
        self.copy(a, lu)
        self.fill(order, lambda i, _: select(equal(i, n), 1, i))
        for k in self.range(n - 1):
            row = self._pivot_row(lu, k)
            for j in self.range(n):
                self._swap(lu, k, row, j)
            self.exchange(order, k, row)
            pivot = self.get(lu, k, k)
            pivot = select(equal(pivot, 0.0), 1.0, pivot)  # then the whole column is zero
            rest = lu.part(k + 1, k + 1, n - k - 1, n - k - 1)
            for i in self.range(rest.rows):
                self.put(lu, k + 1 + i, k, self.get(lu, k + 1 + i, k) / pivot)
            for i, j in self.cells(rest):
                term = self.get(lu, k + 1 + i, k) * self.get(lu, k, k + 1 + j)
                self.put(rest, i, j, self.get(rest, i, j) - term)

    def _pivot_row(self, lu: Matrix, k: Value) -> Value:
        best = self.fill(self.new(1, kind=Type.INT), lambda *_: k)
        for below in self.range(lu.rows - k - 1):
            old, new = self.get(best), k + 1 + below
            beats = less(*(apply("absolute", self.get(lu, i, k)) for i in (old, new)))
            if isinstance(beats, Node):  # either row will do where intervals cannot decide
                beats = make("possible", Type.BOOL, beats)
            self.put(best, 0, 0, select(beats, new, old))
        return self.get(best)

    def _swap(self, a: Matrix, first: Value, second: Value, j: Value) -> None:
        values = self.get(a, first, j), self.get(a, second, j)
        self.put(a, first, j, values[1])
        self.put(a, second, j, values[0])

    def exchange(self, order: Matrix, first: Value, second: Value) -> None:
        self._swap(order, first, second, 0)
        sign = self.get(order, order.rows - 1)
        self.put(order, order.rows - 1, 0, select(equal(first, second), sign, -sign))

    def _solve(
        self, a: Matrix, b: Matrix, lu: Matrix, order: Matrix, x: Matrix, transposed: bool
    ) -> None:
        n, lu = a.rows, lu.T if transposed else lu
        for j in self.range(b.columns):
            column = self.new(n)
            for i in self.range(n):
                value = self.get(b, i if transposed else self.get(order, i), j)
                self.put(column, i, 0, value, first=True)
            column = self._swept(lu, column, lower=True, unit=not transposed)
            column = self._swept(lu, column, lower=False, unit=transposed)
            for i in self.range(n):
                self.put(x, self.get(order, i) if transposed else i, j, self.get(column, i), True)

    def _inverse(self, a: Matrix, lu: Matrix, order: Matrix, x: Matrix) -> None:
        identity = self.make(x, lambda i, j: select(equal(i, j), 1.0, 0.0))
        self._solve(a, identity, lu, order, x, False)

    def _log_determinant(self, a: Matrix, lu: Matrix, order: Matrix, result: Matrix) -> None:
        total = self.total(a.rows, lambda k: apply("log", apply("absolute", self.get(lu, k, k))))
        self.put(result, 0, 0, total, first=True)


def in_loops(program: Program, only: str | None = None) -> Program:
    """With loops for every call, or for those of one routine. Raises NoBound if one has none."""
    if not calls(program.body):
        return program

    def replacing(call: Call) -> Block:
        if only not in (None, call.routine):
            return [call]
        return Loops(None, call.name).replacing(call)

    return replace(program, body=with_calls_replaced(program.body, replacing))
