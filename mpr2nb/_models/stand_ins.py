"""Cheaper things to compare a capture with, where Python would loop for too long."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.ir.expr import Node, Value, postorder
from mpr2nb._compiler.ir.program import ENDLESS, Block, Loop
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._compiler.library.registry import is_library
from mpr2nb._compiler.tracing.parameters import typical_trips
from mpr2nb._native.kernel import Kind

from .blackbox import Part
from .compiled import Compiled

_USUAL_LENGTH = 30  # a guess for a loop whose length comes from x or from data
_SMALL_TRIPS = 4000  # of a smaller version
_DIVISIBLE = 60  # sizes shrink by a multiple of it, so that blocks of 2 to 6 still fit
_MARGIN = 16  # a size this near to the loop's length, such as n - 1, is taken to go with it


def python_trips(compiled: Compiled) -> float:
    """About how many iterations the interpreter runs in one call of f."""
    body, loops = compiled.program(Kind.OBJ).body, compiled.programs.findings.python_loops
    return compiled.by_size("trips", partial(_trips, body, loops))


def _trips(block: Block, interpreted: set[Node], trips: Callable[[Value], float]) -> float:
    return sum(
        _length(loop, trips) * ((loop.index in interpreted) + _trips(loop.body, interpreted, trips))
        for loop in block
        if isinstance(loop, Loop)
    )


def _length(loop: Loop, trips: Callable[[Value], float]) -> int:
    has_sizes = any(node.op == "read" and not node.depth for node in postorder([loop.count]))
    count = trips(loop.count) if has_sizes else upper(loop.count)
    from_data = any(node.op == "read" and node.depth for node in postorder([loop.count]))
    if count >= ENDLESS // 2 or from_data:
        return int(min(count, _USUAL_LENGTH))
    return int(max(count, 0))


def _interpreted(block: Block, interpreted: set[Node]) -> Iterator[Loop]:
    for loop in block:
        if isinstance(loop, Loop):
            yield from [loop] if loop.index in interpreted else []
            yield from _interpreted(loop.body, interpreted)


class Shrinker:
    """Copies functions and their data, with whatever is as long as the longest loop cut short."""

    def __init__(self, compiled: Compiled) -> None:
        body, trips = compiled.program(Kind.OBJ).body, partial(typical_trips, compiled.sizes().get)
        loops = _interpreted(body, compiled.programs.findings.python_loops)
        self._length = max(_length(loop, trips) for loop in loops)
        wanted = max(self._length * _SMALL_TRIPS // python_trips(compiled), _DIVISIBLE)
        self._cut = max(int(self._length - wanted) // _DIVISIBLE * _DIVISIBLE, 0)
        self._copies: dict[int, FunctionType] = {}

    def size(self, size: int) -> int:
        """An iteration may also go with a few elements, or with a row of a square grid."""
        each, side = round(size / self._length), math.isqrt(max(size, 0))
        if 1 <= each <= _MARGIN and abs(size - each * self._length) <= each * _MARGIN:
            return size - each * self._cut
        is_grid = side * side == size and abs(side - self._length) <= _MARGIN
        return (side - self._cut) ** 2 if is_grid else size

    def __call__(self, value: Any) -> Any:
        if type(value) is int and abs(value) < ENDLESS:
            return self.size(value)
        if isinstance(value, np.ndarray):
            index: Any = (*(slice(self.size(length)) for length in value.shape), ...)
            return value[index]
        if type(value) in (list, tuple):
            kept = value[: self.size(len(value))]
            return type(value)(map(self, kept)) if len(kept) <= _MARGIN else kept
        if type(value) is dict and len(value) <= _MARGIN:
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, partial):
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, Part):
            return Part(self(value.both), value.index)
        if isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            return MethodType(self(value.__func__), value.__self__)
        if isinstance(value, FunctionType) and not is_library(value):
            return self._copies.get(id(value)) or self._function(value)
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        names, cells = dict(function.__globals__), function.__closure__ or ()
        closure = tuple(CellType() for _ in cells)
        copy = FunctionType(function.__code__, names, closure=closure)
        self._copies[id(function)] = copy  # first, as it may call itself
        names.update({name: self(names[name]) for name in _names(copy.__code__) if name in names})
        for new, old in zip(closure, cells, strict=True):
            new.cell_contents = self(old.cell_contents)
        copy.__defaults__ = self(function.__defaults__)
        copy.__kwdefaults__ = self(function.__kwdefaults__)
        return copy


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def by_numba(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as `@njit` compiles it, which raises when it is called if Numba cannot."""
    import numba

    if isinstance(function, Part):
        return Part(by_numba(function.both), function.index)
    return numba.njit(python_function(function), error_model="numpy", boundscheck=True)
