"""Cut the products of a data matrix with x out of a program.

f(x) becomes F(x, z), where z holds A @ x. F's Hessian is cheap and sparse, and f's follows from it
by matrix products. A variable that every row reads, like an intercept, is cut as a column of ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.algebra import with_calls_replaced
from mpr2nb._compiler.ir.elimination import Loops
from mpr2nb._compiler.ir.expr import Node, Type, Value, is_op, linear, make, postorder, same
from mpr2nb._compiler.ir.program import Add, Block, Buffer, Call, Loop, Matrix, Program, Role

_MAX_MAPS = 64  # the products needed grow as their square


@dataclass
class LinearMap:
    """z[start : start + len(matrix)] = matrix @ x[columns]."""

    matrix: np.ndarray
    columns: np.ndarray
    start: int


def cut_linear_maps(program: Program) -> tuple[Program, list[LinearMap]] | None:
    """F as a program of x followed by z, and the maps, which all have as many rows."""
    program = replace(program, body=with_calls_replaced(program.body, _as_dots))
    loops = [s for s in program.body if isinstance(s, Loop) and isinstance(s.count, int)]
    for rows in sorted({loop.count for loop in loops}, reverse=True):
        cutter = _Cutter(program.point, rows)
        body = cutter.block(program.body, [])
        if cutter.has_matrix and len(cutter.maps) <= _MAX_MAPS:
            cutter.point.size = program.point.size + rows * len(cutter.maps)
            value = cutter.value(program.value, None)
            return replace(program, point=cutter.point, body=body, value=value), cutter.maps
    return None


def _as_dots(call: Call) -> Block:
    """A product of data with x, as the loops that are looked for."""
    roles = [a.buffer.role for a in call.arguments]
    if call.routine == "product" and roles == [Role.DATA, Role.POINT]:
        dots = Loops(None, call.name)
        dots.wide_row = math.inf
        return dots.replacing(call)
    return [call]


class _Cutter:
    def __init__(self, point: Buffer, rows: int) -> None:
        self.old, self.rows, self.has_matrix = point, rows, False
        self.point = Buffer(Role.POINT, Type.REAL)
        self.maps: list[LinearMap] = []
        self._starts: dict[Any, int] = {}
        self._values: dict[Node | None, dict[Node, Value]] = {}

    def block(self, block: Block, around: list[Loop]) -> Block:
        by_rows = around and same(around[0].count, self.rows)
        row = around[0].index if by_rows else None
        result: Block = []
        for s in block:
            if isinstance(s, Loop) and row is not None and (dot := self._dot(s, around)):
                result.append(dot)
            elif isinstance(s, Loop) and not around and (inner := self._by_columns(s)):
                result.append(replace(s, count=1, body=[inner]))
            elif isinstance(s, Loop):
                body, again = self.block(s.body, [*around, s]), self.value(s.again, None)
                result.append(replace(s, body=body, count=self.value(s.count, None), again=again))
            elif isinstance(s, Call):
                parts = {k: getattr(s, k) for k in ("arguments", "given", "results", "notes")}
                changes: Any = {k: tuple(map(self._matrix, part)) for k, part in parts.items()}
                result.append(replace(s, **changes))
            else:
                names = [name for name in ("index", "value") if hasattr(s, name)]
                result.append(replace(s, **{k: self.value(getattr(s, k), row) for k in names}))
        return result

    def _matrix(self, a: Matrix) -> Matrix:
        sizes = {k: self.value(getattr(a, k), None) for k in ("rows", "columns", "offset")}
        return replace(a, buffer=self.point if a.buffer is self.old else a.buffer, **sizes)

    def value(self, value: Value, row: Node | None) -> Value:
        known = self._values.setdefault(row, {})
        for node in postorder([value], known):
            args = [known[arg] if isinstance(arg, Node) else arg for arg in node.args]
            if node.op == "read" and node.attr is self.old:
                index = args[0]
                if row is not None and isinstance(index, int):
                    ones = np.broadcast_to(1.0, (self.rows, 1))
                    index = self._start(index, ones, [np.array([index])]) + row
                known[node] = make("read", Type.REAL, index, attr=self.point)
            elif all(new is old for new, old in zip(args, node.args, strict=True)):
                known[node] = node
            else:
                known[node] = make(node.op, node.type, *args, attr=node.attr)
        return known[value] if isinstance(value, Node) else value

    def _start(self, key: Any, matrix: np.ndarray, selections: list[np.ndarray]) -> int:
        if key not in self._starts:
            self._starts[key] = self.old.size + self.rows * len(self.maps)
            for columns in selections:
                self.maps.append(
                    LinearMap(matrix, columns, self.old.size + self.rows * len(self.maps))
                )
        return self._starts[key]

    def _by_columns(self, loop: Loop) -> Loop | None:
        """A matrix in Fortran's order is multiplied with the loops the other way round."""
        inner = loop.body[0] if len(loop.body) == 1 else None
        if not (isinstance(inner, Loop) and same(inner.count, self.rows)):
            return None
        dot = self._dot(replace(loop, body=inner.body), [inner])
        return replace(inner, body=[dot]) if dot else None

    def _dot(self, loop: Loop, around: list[Loop]) -> Add | None:
        """What replaces a loop that only adds up a row of data times entries of x."""
        row, *middle = around
        add = loop.body[0] if len(loop.body) == 1 else None
        plain = all(isinstance(s.count, int) and s.again is True for s in (loop, *around))
        if not (plain and isinstance(add, Add) and is_op(add.value, "product", "multiply")):
            return None
        reads = {arg.attr.role: arg for arg in add.value.args if is_op(arg, "read")}
        if reads.keys() != {Role.DATA, Role.POINT} or loop.index in postorder([add.index]):
            return None
        data = reads[Role.DATA].attr
        (offset, strides), (first, steps) = (
            linear(reads[r].args[0]) for r in (Role.DATA, Role.POINT)
        )
        indices = [s.index for s in middle]
        if strides.keys() != {row.index, loop.index} or not steps.keys() <= {loop.index, *indices}:
            return None
        values, shape = data.data.values, (self.rows, loop.count)
        moves = [strides[index] * values.itemsize for index in (row.index, loop.index)]
        matrix = np.lib.stride_tricks.as_strided(values[offset:], shape, moves, writeable=False)
        # Loops in between, as over the classes of a softmax, give one map for each iteration.
        varying = [s for s in middle if s.index in steps]
        shifts = product(*(steps[s.index] * np.arange(s.count) for s in varying))
        columns = first + steps.get(loop.index, 0) * np.arange(loop.count)
        selections = [columns + sum(shift) for shift in shifts]
        key = data, offset, *moves, np.array(selections).tobytes()
        place: Value = 0
        for s in varying:
            place = place * s.count + s.index
        index = self._start(key, matrix, selections) + self.rows * place + row.index
        self.has_matrix = True
        return replace(add, value=make("read", Type.REAL, index, attr=self.point))
