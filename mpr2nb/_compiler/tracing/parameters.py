"""Sizes and numbers that a kernel reads, so that it serves for other values too."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Iterator
from enum import Flag, auto
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import UNBOUNDED, Node, Range, Type, Value, make, postorder
from mpr2nb._compiler.ir.program import Buffer, Check, Declare, Loop, Program, Role, operands, walk
from mpr2nb._compiler.rewrites.chunks import block_work, usual_trips

from .acquaintance import shape_of
from .data import Bound
from .guards import Guards, Recipe, length_of
from .script import OnContents, Slot
from .trace import Restart

_CAPACITIES = 1024, 16384  # of a length; a program for the first takes less memory
_SHORT = 8  # a length up to this is a count of coefficients rather than of observations
_MAX_NUMBERS = 32
_INTEGERS = -(2**31), 2**31
# Beyond these a program repays kernels of its own, with threads and BLAS.
_MAX_WORK, _MAX_ELEMENTS = 2_000_000, 2**19
_USUAL_VARIABLES = 10  # with more, the Hessian's work counts too
_MAX_NODES = 40  # of an expression in sizes

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "times": operator.mul,
    "floordiv": lambda a, b: a // (b or 1),
    "mod": lambda a, b: a % (b or 1),
    "min": min,
    "max": max,
    "select": lambda condition, yes, no: yes if condition else no,
    "less": operator.lt,
    "equal": operator.eq,
    "not": operator.not_,
    "and": lambda *parts: all(parts),
}


class Free(Flag):
    """What a capture leaves open, beside the contents of arrays."""

    NOTHING = 0
    INTEGERS = auto()
    SIZES = auto()
    REALS = auto()
    ALL = INTEGERS | SIZES | REALS


def _is_between(low: float, high: float, value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return low <= value.min().item() and value.max().item() <= high
    return low <= (value.item() if isinstance(value, np.generic) else value) <= high


_FINITE = OnContents(_is_between, -sys.float_info.max, sys.float_info.max)
_SMALL_INTEGER = OnContents(_is_between, *_INTEGERS)


class Parameters:
    def __init__(self, guards: Guards, free: Free, on_change: Callable[[], None]) -> None:
        """After `on_change`, nothing that holds a parameter may be used again."""
        self._guards, self.free, self._on_change = guards, free, on_change
        self.used = Free.NOTHING
        self.variables = 0  # of the function
        self._numbers: dict[Slot, Node] = {}
        self._sizes: dict[int, Node] = {}  # by their present values
        self._slots: dict[Node, Slot] = {}
        self._all_sizes: dict[Node, Slot] = {}
        self._fixed: set[Any] = set()  # slots and lengths

    def number(self, slot: Slot) -> Node | None:
        value = self._guards.values[slot]
        if type(value) in (float, np.float64, np.float32) and math.isfinite(value):
            kind, within, describe = Free.REALS, UNBOUNDED, _FINITE
        elif type(value) in (int, np.int64, np.int32) and _INTEGERS[0] <= value <= _INTEGERS[1]:
            kind, within, describe = Free.INTEGERS, _INTEGERS, _SMALL_INTEGER
        else:
            return None
        is_fixed = slot in self._fixed or (slot.is_passing and kind in self._fixed)
        if kind not in self.free or is_fixed or not slot.varies:
            return None
        if slot not in self._numbers and len(self._numbers) < _MAX_NUMBERS:
            self._guards.require(slot, type)
            self._guards.require(slot, describe)
            self._numbers[slot] = self._new(slot, kind, within)
        return self._numbers.get(slot)

    def shape(self, slot: Slot) -> tuple[Value, ...]:
        """Of an array, whose longest axis may be left open. Equal lengths must stay equal."""
        guards = self._guards
        shape = guards.values[slot].shape
        longest = max(shape)
        is_open = Free.SIZES in self.free and _SHORT < longest <= _CAPACITIES[-1]
        if not is_open or longest in (self.variables, *self._fixed) or shape.count(longest) > 1:
            return tuple(guards.require(slot, shape_of))
        axis = shape.index(longest)
        if len(shape) > 1:
            guards.require(slot, lambda array: array.shape[:axis] + array.shape[axis + 1 :])
        length = guards.step(length_of, slot, axis, computes=True)
        if longest not in self._sizes:
            # NumPy treats a length of 1 differently, and one of 0 has no elements to read.
            within = 2, next(capacity for capacity in _CAPACITIES if capacity >= longest)
            guards.require(length, partial(_is_between, *within))
            self._sizes[longest] = self._new(length, Free.SIZES, within)
        elif (first := self._slots[self._sizes[longest]]) is not length:
            guards.require(guards.derived(operator.eq, length, first), bool)
        return (*shape[:axis], self._sizes[longest], *shape[axis + 1 :])

    def _new(self, slot: Slot, kind: Free, within: Range) -> Node:
        self.used |= kind
        of_type, dtype = (Type.REAL, "f8") if kind is Free.REALS else (Type.INT, "i8")
        data = Bound(slot, np.dtype(dtype), is_number=True)
        node = make("read", of_type, 0, attr=Buffer(Role.DATA, of_type, 1, within, data))
        self._slots[node] = slot
        if kind is Free.SIZES:
            self._all_sizes[node] = slot
        return node

    def recipe(self, node: Node) -> Recipe | None:
        """For a parameter, or a whole expression in parameters."""
        if node in self._slots:
            return Recipe(None, slot=self._slots[node])
        leaves = self._leaves(node) if self._slots else None
        if not leaves:
            return None
        parts = (Recipe(None, slot=self._slots[leaf]) for leaf in leaves)
        return Recipe(lambda *values: _value(node, dict(zip(leaves, values, strict=True))), *parts)

    def _leaves(self, node: Node) -> list[Node] | None:
        if node.depth or node.rank[0] or node.type is Type.REAL or node.rank[1] > _MAX_NODES:
            return None
        nodes = list(postorder([node]))
        leaves = [each for each in nodes if each in self._slots]
        others = {each.op for each in nodes if each not in self._slots}
        return leaves if others <= {"affine", *_OPERATIONS} else None

    def sizes(self) -> dict[Node, Slot]:
        """Also those of an earlier program with the same inputs."""
        return {node: slot for node, slot in self._all_sizes.items() if not slot.is_passing}

    def is_integer(self, value: Any) -> bool:
        """Whether it is made of the user's own integers, as opposed to sizes."""
        leaves = self._leaves(value) if isinstance(value, Node) and self._slots else None
        return any(leaf in self._numbers.values() for leaf in leaves or ())

    def are_in(self, value: Node) -> bool:
        """Whether it depends on parameters, and on nothing else."""
        if not self._slots or value.depth or value.rank[0] or value.rank[1] > _MAX_NODES:
            return False
        return all(node in self._slots for node in postorder([value]) if node.op == "read")

    def fix(self, value: Node) -> None:
        """Start again, with constants for the parameters in an expression."""
        for node in postorder([value]):
            if slot := self._slots.get(node):
                if node in self._sizes.values():
                    self._fixed.add(self._guards.values[slot])
                else:  # one that was computed is not known again, so its whole kind is fixed
                    kind = Free.REALS if node.type is Type.REAL else Free.INTEGERS
                    self._fixed.add(kind if slot.is_passing else slot)
        self._start_again()

    def _start_again(self) -> None:
        self._numbers, self._sizes, self._slots = {}, {}, {}
        self._on_change()
        raise Restart

    def forget_passing(self) -> None:
        if any(self._slots[size].is_passing for size in self._sizes.values()):
            self._on_change()  # an array that stays may have been given the same length
        self._slots = {node: slot for node, slot in self._slots.items() if not slot.is_passing}
        self._numbers = {slot: node for slot, node in self._numbers.items() if node in self._slots}
        self._sizes = {size: node for size, node in self._sizes.items() if node in self._slots}

    def review(self, program: Program) -> None:
        """Start again if a parameter would make the program slow."""
        integers = {node for node in self._numbers.values() if node.type is Type.INT}
        for node in postorder(_structural(program) if integers else ()):
            if node in integers:
                self.fix(node)
        if self._sizes and self._is_large(program):
            self.free &= ~Free.SIZES
            self.used &= ~Free.SIZES
            self._start_again()

    def _is_large(self, program: Program) -> bool:
        sizes = {node: size for size, node in self._sizes.items()}
        trips = partial(typical_trips, sizes.get)
        loops = block_work([s for s in program.body if getattr(s, "again", True) is True], trips)
        room = sum(s.buffer.size for s in walk(program.body) if isinstance(s, Declare))
        return loops * max(self.variables / _USUAL_VARIABLES, 1) > _MAX_WORK or room > _MAX_ELEMENTS


def _structural(program: Program) -> Iterator[Value]:
    """The values that shape loops and addresses, or are whole exponents."""
    used = [program.value]
    for s in walk(program.body):
        yield from (s.count, s.start) if isinstance(s, Loop) else [getattr(s, "index", 0)]
        used += [] if isinstance(s, Check) else operands(s)
    for node in postorder(used):
        if node.op == "read" or (node.type is Type.REAL and node.op not in ("from_int", "select")):
            yield from (a for a in node.args if isinstance(a, Node) and a.type is Type.INT)


def _value(root: Node, known: dict[Node, Any]) -> Any:
    for node in postorder([root], known):
        args = [known[arg] if isinstance(arg, Node) else arg for arg in node.args]
        if node.op == "affine":
            known[node] = node.attr[0] + sum(map(operator.mul, node.attr[1], map(int, args)))
        else:
            known[node] = _OPERATIONS[node.op](*args)
    return known[root]


def typical_trips(size_of: Callable[[Node], Any], count: Value) -> float:
    """Of a loop whose count may depend on sizes. `size_of` gives None for any other node."""
    known: dict[Node, Any] = {}
    for node in postorder([count]):
        if (size := size_of(node)) is not None:
            known[node] = size
        elif node.op == "variable" and node.attr is not None:
            known[node] = int(typical_trips(size_of, node.attr)) // 2
        elif node.op not in ("affine", *_OPERATIONS):
            return usual_trips(count)
    has_sizes = any(node.op == "read" for node in known)
    return max(_value(count, known), 0) if has_sizes else usual_trips(count)
