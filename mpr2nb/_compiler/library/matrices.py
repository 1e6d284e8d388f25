"""Captured arrays as operands of dense algebra, one matrix or a stack of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpr2nb._compiler.ir.algebra import Algebra
from mpr2nb._compiler.ir.elimination import Loops
from mpr2nb._compiler.ir.expr import Type, Value, affine, depth_of, linear, loop_index, real
from mpr2nb._compiler.ir.program import Call, Matrix
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Memory,
    allocate,
    assign,
    broadcast_shapes,
    in_buffer,
    stretched,
)
from mpr2nb._compiler.tracing.python_values import as_array
from mpr2nb._compiler.tracing.trace import SHORT_LOOP, trace

from .shapes import transpose

_LARGEST = 2**31  # BLAS counts in 32 bits


class Dense(Algebra):
    """Records calls. They have no condition, so under one they get copies that default to zeros."""

    def __init__(self, name: str) -> None:
        super().__init__(trace(), name)
        self.when = trace().when

    def emit(self, call: Call) -> None:
        if call.routine != "product":  # which sums in float32 and then rounds, as our loops do
            trace().inputs.runs_in_at_least(32)
        for a in call.reads:
            self.get(a)  # so that the trace knows of the read
        for a in call.writes:
            trace().scopes[-1].contents.pop(a.buffer, None)
        super().emit(call)

    def once(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        """What an earlier function of this block made serves again, like a matrix's factors."""
        made, key = trace().scopes[-1].elements, (type(self), self.when, *key)
        if key not in made:
            made[key] = make()
        return made[key]

    def matrix(self, a: Array, lower: bool | None = None) -> Matrix:
        """With `lower`, only that triangle is wanted, or else the upper one."""
        return self.once((a, a.memory.version, lower), lambda: self._matrix(a, lower))

    def _matrix(self, a: Array, lower: bool | None) -> Matrix:
        if self.when is True and (found := _in_place(a)):
            return found
        copy = self.new(a.shape[0], a.shape[1], zero=self.when is not True)
        places = self.cells(copy) if lower is None else self.triangle(copy if lower else copy.T)
        with trace().under(self.when):
            for place in places:
                i, j = place[:: -1 if lower is False else 1]
                self.put(copy, i, j, real(a[i, j]), first=True)
        return copy


class Small(Loops, Dense):
    """Records loops, which are differentiated like the user's own and run in every format."""

    unrolled = SHORT_LOOP


@contextmanager
def dense(name: str, small: bool = False) -> Iterator[Dense]:
    m = (Small if small else Dense)(name)
    with trace().under(m.when if small else True):
        yield m


def _in_place(a: Array) -> Matrix | None:
    if a.locate is None or a.type is not Type.REAL:
        return None
    depth, (rows, columns) = trace().depth + 1, a.shape
    i, j = (loop_index(depth, length) for length in a.shape)
    buffer, place = a.locate((i, j))
    constant, terms = linear(place)
    down, across = terms.pop(i, 0), terms.pop(j, 0)
    offset, (height, width) = affine(constant, terms), map(upper, a.shape)
    if depth_of(offset) >= depth or not 0 < height * width < _LARGEST:
        return None
    if (across == 1 or width == 1) and width <= down < _LARGEST:
        return Matrix(buffer, rows, columns, down, False, offset)
    if down == 1 and height <= across < _LARGEST:
        return Matrix(buffer, rows, columns, across, True, offset)
    return None


def array_of(a: Matrix) -> Array:
    """Of a matrix that has a buffer to itself."""
    if a.by_columns:
        return transpose(array_of(a.T)).in_any_order()
    return in_buffer(a.buffer, (a.rows, a.columns), Memory(trace().site(), writable=True))


def vector_of(a: Matrix) -> Array:
    return in_buffer(a.buffer, (a.rows,), Memory(trace().site(), writable=True))


def stacked(function: Callable[..., tuple[Any, ...]], *stacks: Array) -> tuple[Any, ...]:
    """Apply a function of matrices to the last two axes. It returns arrays and numbers."""
    batch, current = broadcast_shapes(*(a.shape[:-2] for a in stacks)), trace()
    if not batch:
        return function(*stacks)
    depth, outputs = current.depth, []
    with ExitStack() as loops:
        index = tuple(loops.enter_context(current.loop(length)).index for length in batch)
        members = [_member(stretched(a, (*batch, *a.shape[-2:])), index) for a in stacks]
        for result in map(as_array, function(*members)):
            with current.outside(depth):
                outputs.append(allocate((*batch, *result.shape), result.type, zero=False))
            assign(_member(outputs[-1], index), result, first=True)
    return tuple(outputs)


def _member(stack: Array, index: tuple[Value, ...]) -> Array:
    return stack.view(stack.shape[len(index) :], lambda rest: (*index, *rest))
