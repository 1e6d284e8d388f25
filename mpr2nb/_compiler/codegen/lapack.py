"""Turn each call of dense algebra into calls of BLAS and LAPACK, and the loops around them.

What is left has Fortran's name for its routine, and Fortran's parameters for its options. To
Fortran, a matrix that is stored by rows is the transpose.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.algebra import with_calls_replaced
from mpr2nb._compiler.ir.elimination import Loops
from mpr2nb._compiler.ir.expr import Type, Value, real, same
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import either, negate, select
from mpr2nb._compiler.ir.program import Buffer, Call, Load, Matrix, Program, buffers, calls, prune
from mpr2nb._compiler.ir.ranges import equal, int_divmod, int_max, int_min, less, upper

_PANEL = 48  # columns at a time in our own blocked methods
_BLOCK = 64  # columns of workspace, which is as many as LAPACK's blocked methods ask for


def with_lapack(program: Program, fmt: Format) -> Program:
    if not calls(program.body):
        return program
    program = prune(program)
    lapack = _Lapack(fmt, buffers(program.body, Load))
    return replace(program, body=with_calls_replaced(program.body, lapack.replacing))


def _stored(a: Matrix) -> tuple[Matrix, int]:
    return a, a.lead


def _vector(a: Matrix) -> tuple[Matrix, int]:
    """Of one column."""
    return a, 1 if a.by_columns else a.lead


def _shape(a: Matrix) -> tuple[Value, Value]:
    return (a.rows, a.columns) if a.by_columns else (a.columns, a.rows)


def _flip(a: Matrix) -> str:
    return "N" if a.by_columns else "T"


def _half(a: Matrix, lower: bool = True) -> str:
    return "L" if lower == a.by_columns else "U"


def _side(x: Matrix) -> str:
    return "L" if x.by_columns else "R"


class _Lapack(Loops):
    def __init__(self, fmt: Format, wanted: set[Buffer]) -> None:
        self.fmt, self.wanted = fmt, wanted
        self.eps = float(np.finfo(fmt.carrier).eps)

    def emit(self, call: Call) -> None:
        if self.fmt.bits == 16:  # a copy is rounded to the format, and is held in float32
            call = replace(call, arguments=tuple(map(self.copy, call.reads)), given=())
        super().emit(call)

    def fortran(
        self, routine: str, *parameters: Any, out: tuple[Matrix, ...], work: tuple[Matrix, ...] = ()
    ) -> None:
        """It changes `out`, and `work` to no purpose."""
        routine = ("d" if self.fmt.bits == 64 else "s") + routine
        reads = tuple(p for p in parameters if isinstance(p, Matrix))
        depth = self.writer.depth
        self.writer.block.append(Call(routine, reads, (), out, work, parameters, depth, self.name))

    def lapack(
        self, routine: str, *parameters: Any, out: tuple[Matrix, ...], work: tuple[Matrix, ...] = ()
    ) -> Value:
        """Returns whether it failed."""
        info = self.new(1, kind=Type.INT)
        self.fortran(routine, *parameters, info, out=(*out, info), work=work)
        return negate(equal(self.get(info), 0))

    def _spoil(self, when: Value, *results: Matrix) -> None:
        for result in results:
            for _ in self.range(select(when, 1, 0)):
                self.fill(result, lambda i, j: math.nan, first=False)

    def _product(self, a: Matrix, b: Matrix, c: Matrix, sign: int) -> None:
        if same(c.rows, 1):
            a, b, c = b.T, a.T, c.T
        if same(c.columns, 1):
            operands = *_stored(a), *_vector(b), 1.0, *_vector(c)
            self.fortran("gemv", _flip(a), *_shape(a), float(sign), *operands, out=(c,))
            return
        if not c.by_columns:
            a, b, c = b.T, a.T, c.T
        sizes = c.rows, c.columns, a.columns
        operands = *_stored(a), *_stored(b), 1.0, *_stored(c)
        self.fortran("gemm", _flip(a), _flip(b), *sizes, float(sign), *operands, out=(c,))

    def _triangular(self, job: str, a: Matrix, x: Matrix, lower: bool, unit: bool = False) -> None:
        """In place, solve with a triangle ("trs") or multiply by it ("trm")."""
        if job == "trs" and upper(a.rows) > 2 * _PANEL and upper(x.columns) > _PANEL:
            self._by_panels(a, x, lower, unit)
            return
        half, diagonal = _half(a, lower), "U" if unit else "N"
        if same(x.columns, 1):
            parameters = half, _flip(a), diagonal, a.rows, *_stored(a), *_vector(x)
            self.fortran(job + "v", *parameters, out=(x,))
            return
        flags = _side(x), half, "N" if a.by_columns == x.by_columns else "T", diagonal
        self.fortran(job + "m", *flags, *_shape(x), 1.0, *_stored(a), *_stored(x), out=(x,))

    def _panels(self, n: Value, forwards: bool) -> Iterator[tuple[Value, Value]]:
        """The start and the width of each."""
        count = int_divmod(n + _PANEL - 1, _PANEL)[0]
        for done in self.range(count):
            start = (done if forwards else count - 1 - done) * _PANEL
            yield start, int_min(n - start, _PANEL)

    def _by_panels(
        self, a: Matrix, x: Matrix, lower: bool, unit: bool, identity: bool = False
    ) -> None:
        """OpenBLAS multiplies twice as fast as it solves, so most of a solve becomes products."""
        for start, width in self._panels(a.rows, forwards=lower):
            columns = start + width if identity else x.columns  # the others are still zero
            first, rows = (start + width, a.rows - start - width) if lower else (0, start)
            panel = x.part(start, 0, width, columns)
            self._triangular("trs", a.part(start, start, width, width), panel, lower, unit)
            self._product(
                a.part(first, start, rows, width), panel, x.part(first, 0, rows, columns), -1
            )

    def _is_singular(self, a: Matrix) -> Value:
        zeros = self.total(a.rows, lambda k: real(equal(self.get(a, k, k), 0.0)))
        return less(0.0, zeros)

    def _cholesky(self, a: Matrix, factor: Matrix) -> None:
        for i, j in self.triangle(factor):
            self.put(factor, i, j, self.get(a, i, j))
        failed = self.lapack("potrf", _half(factor), a.rows, *_stored(factor), out=(factor,))
        self._spoil(failed, factor)

    def _cholesky_adjoint(self, factor: Matrix, b: Matrix, s: Matrix) -> None:
        """By panels from the last, in a third of the operations of the formula as a whole."""
        n = factor.rows
        for i, j in self.triangle(s):
            self.put(s, i, j, self.get(b, i, j))
        for start, width in self._panels(n, forwards=False):
            stop, left = start + width, n - start - width
            pivot, corner = (a.part(start, start, width, width) for a in (factor, s))
            below, panel = (a.part(stop, start, left, width) for a in (factor, s))
            if not same(left, 0):
                operands = *_stored(s.part(stop, stop, left, left)), *_stored(below)
                parameters = _side(s), _half(s), *_shape(panel), -1.0, *operands
                self.fortran("symm", *parameters, 1.0, *_stored(panel), out=(panel,))
                self._triangular("trs", pivot.T, panel.T, lower=False)
                self._product(panel.T, below, corner, -1)
            self._triangular("trm", pivot.T, corner, lower=False)
            for i, j in self.triangle(corner, diagonal=False):
                self.put(corner, j, i, self.get(corner, i, j))
            self._triangular("trs", pivot.T, corner, lower=False)
            self._triangular("trs", pivot.T, corner.T, lower=False)

    def _substitute(self, a: Matrix, b: Matrix, x: Matrix, lower: bool) -> None:
        self._triangular("trs", a, self.copy(b, x), lower)
        self._spoil(self._is_singular(a), x)

    def _lu(self, a: Matrix, lu: Matrix, order: Matrix) -> None:
        n = a.rows
        rows = self.new(n, kind=Type.INT)
        self.lapack("getrf", n, n, *_stored(self.copy(a, lu)), rows, out=(lu, rows))
        self.fill(order, lambda i, _: select(equal(i, n), 1, i))
        for k in self.range(n):  # clamped, as NaN leaves the search for a pivot undefined
            self.exchange(order, k, int_max(int_min(self.get(rows, k), n), 1) - 1)

    def _solve(
        self, a: Matrix, b: Matrix, lu: Matrix, order: Matrix, x: Matrix, transposed: bool
    ) -> None:
        if transposed:
            self._triangular("trs", lu.T, mixed := self.copy(b), lower=True)
            self._triangular("trs", lu.T, mixed, lower=False, unit=True)
            for i, j in self.cells(x):
                self.put(x, self.get(order, i), j, self.get(mixed, i, j))
        else:
            self.fill(x, lambda i, j: self.get(b, self.get(order, i), j))
            self._triangular("trs", lu, x, lower=True, unit=True)
            self._triangular("trs", lu, x, lower=False)
        self._spoil(self._is_singular(lu), x)

    def _inverse(self, a: Matrix, lu: Matrix, order: Matrix, x: Matrix) -> None:
        mixed = self.make(lu, lambda i, j: real(equal(i, j)))
        self._by_panels(lu, mixed, lower=True, unit=True, identity=True)
        self._triangular("trs", lu, mixed, lower=False)
        for j in self.range(a.rows):
            self.copy(mixed.part(0, j, a.rows, 1), x.part(0, self.get(order, j), a.rows, 1))
        self._spoil(self._is_singular(lu), x)

    def _tamed(self, a: Matrix, into: Matrix) -> Value:
        """Copy what is finite, and say if anything is not: LAPACK might print, or never end."""
        wild = self.new(1, zero=True)
        for i, j in self.cells(into):
            value = self.get(a, i, j)
            is_finite = less(apply("absolute", value), math.inf)
            self.put(into, i, j, select(is_finite, value, 0.0))
            self.add(wild, 0, 0, real(negate(is_finite)))
        return less(0.0, self.get(wild))

    def _eigh(
        self,
        a: Matrix,
        w: Matrix,
        v: Matrix,
        groups: Matrix,
        driver: str,
        lower: bool,
        close: float,
    ) -> None:
        n, most, has_vectors = a.rows, int(upper(a.rows)), v.buffer in self.wanted
        job, half = "V" if has_vectors else "N", "L" if lower else "U"
        work = self.new((2 * most * has_vectors + _BLOCK + 26) * most + 1)
        whole = self.new(10 * most + 3, kind=Type.INT)
        room = work, work.rows, whole, whole.rows
        a = a if a.by_columns else a.T
        if driver == "syevd":
            wild = self._tamed(a, v)
            parameters: Any = job, half, n, *_stored(v), w, *room
            failed = self.lapack(driver, *parameters, out=(w, v), work=(work, whole))
        else:
            wild = self._tamed(a, copy := self.like(v))
            found, support = self.new(1, kind=Type.INT), self.new(2 * most, kind=Type.INT)
            parameters = job, "A", half, n, *_stored(copy), 0.0, 0.0, 1, n, 0.0, found, w
            spent = copy, found, support, work, whole
            failed = self.lapack(
                driver, *parameters, *_stored(v), support, *room, out=(w, v), work=spent
            )
        self._spoil(either(wild, failed), w, *[v] * has_vectors)
        self._group(w, groups, close)

    def _svd(
        self, a: Matrix, s: Matrix, u: Matrix, v: Matrix, groups: Matrix, close: float
    ) -> None:
        sides = (u, v) if {u.buffer, v.buffer} & self.wanted else ()
        k, longest = int(upper(s.rows)), int(max(upper(a.rows), upper(a.columns)))
        wild = self._tamed(a, copy := self.new(a.rows, a.columns, by_columns=True))
        work = self.new(4 * k * k * bool(sides) + (3 * _BLOCK + 10) * k + longest + 1)
        whole = self.new(8 * k, kind=Type.INT)
        parameters = a.rows, a.columns, *_stored(copy), s, *_stored(u), *_stored(v), work, work.rows
        job = "S" if sides else "N"
        failed = self.lapack(
            "gesdd", job, *parameters, whole, out=(s, u, v), work=(copy, work, whole)
        )
        self._spoil(either(wild, failed), s, *sides)
        ended = self.new(s.rows + 1, zero=True)
        self.copy(s, ended.part(0, 0, s.rows, 1))
        self._group(ended, groups, close)

    def _group(self, values: Matrix, groups: Matrix, close: float) -> None:
        """Values coincide where a quotient by their gap would be less exact than its limit.

        Beside the largest value the gap must be smaller still, since f may change on the scale of
        the small values themselves, as their logarithm does.
        """
        sizes = (apply("absolute", self.get(values, k)) for k in (0, values.rows - 1))
        floor = apply("maximum", *sizes) * self.eps**0.75
        self.put(groups, 0, 0, 0)
        for k in self.range(values.rows - 1):
            value = self.get(values, k)
            gap = apply("absolute", self.get(values, k + 1) - value)
            apart = less(apply("absolute", value) * self.eps**close + floor, gap)
            self.put(groups, k + 1, 0, self.get(groups, k) + apart)

    def _qr(self, a: Matrix, q: Matrix, r: Matrix) -> None:
        m, n = a.rows, a.columns
        scales, work = self.new(n), self.new(_BLOCK * int(upper(n)) + 1)
        parameters = *_stored(self.copy(a, q)), scales, work, work.rows
        self.lapack("geqrf", m, n, *parameters, out=(q, scales), work=(work,))
        for j, i in self.triangle(r.T):
            self.put(r, i, j, self.get(q, i, j))
        self.lapack("orgqr", m, n, n, *parameters, out=(q,), work=(work,))

    def _pseudoinverse(self, a: Matrix, value: Matrix, result: Matrix) -> None:
        self.copy(value, result)

    def _epsilon(self, result: Matrix) -> None:
        self.put(result, 0, 0, self.eps)
