"""Expressions of the IR: a shared graph of pure scalar operations.

A value is a Python bool, int or `Constant` when it is known at compile time, and a `Node`
otherwise. Nodes belong to no block, and equal ones are the same object.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Container, Iterable, Iterator
from enum import IntEnum
from operator import attrgetter
from typing import Any, NoReturn
from weakref import WeakValueDictionary

from mpr2nb._base import forks

from .constant import Constant, is_exactly

Value = Any  # bool, int, Constant or Node
Range = tuple[float, float]
UNBOUNDED: Range = (-math.inf, math.inf)


class Type(IntEnum):
    """Ordered so that the larger of two types can hold both. REAL is the kernel's format."""

    BOOL = 0
    INT = 1
    REAL = 2


class NotConstant(TypeError):
    """A node was used where Python needs a number at once."""


class Node:
    """An operation on earlier values, or a variable that a statement defines."""

    __slots__ = ("op", "type", "args", "attr", "depth", "rank", "range", "__weakref__")
    __array_ufunc__ = None

    def __init__(self, op: str, kind: Type, args: tuple[Value, ...], attr: Any) -> None:
        self.op, self.type, self.args, self.attr = op, kind, args, attr
        depth = newest = height = 0
        for arg in args:
            if isinstance(arg, Node):
                depth = max(depth, arg.depth)
                newest, height = max(newest, arg.rank[0]), max(height, arg.rank[1])
        self.depth: int = depth  # the innermost loop in which the value varies
        # (newest variable, height) sorts nodes after their operands, and in statement order.
        self.rank: tuple[int, int] = newest, height + 1
        self.range: Range | None = None

    def __bool__(self, *other: Any) -> NoReturn:
        raise NotConstant("a value that changes at run time, where a constant is needed")

    __index__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__

    def __add__(self, other: Value) -> Value:
        return add(self, other)

    def __radd__(self, other: Value) -> Value:
        return add(other, self)

    def __sub__(self, other: Value) -> Value:
        return subtract(self, other)

    def __rsub__(self, other: Value) -> Value:
        return subtract(other, self)

    def __mul__(self, other: Value) -> Value:
        return multiply(self, other)

    def __rmul__(self, other: Value) -> Value:
        return multiply(other, self)

    def __truediv__(self, other: Value) -> Value:
        return divide(self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return divide(other, self)

    def __neg__(self) -> Value:
        if self.type is not Type.REAL:
            return multiply(-1, self)
        return self.args[0] if self.op == "negative" else make("negative", Type.REAL, self)


_NODES: WeakValueDictionary[Any, Node] = WeakValueDictionary()
_NODES_LOCK = forks.lock()
_SERIALS = itertools.count(1)


def identity(value: Value) -> Any:
    """A key that tells 1 from 1.0 and True, and 0.0 from -0.0."""
    if isinstance(value, float):
        return value.hex(), getattr(value, "error", 0.0)
    return (value,) if isinstance(value, bool) else value


def same(a: Value, b: Value) -> bool:
    return bool(identity(a) == identity(b))


def make(op: str, kind: Type, *args: Value, attr: Any = None, key: Any = None) -> Node:
    """The one node for this operation. `key` replaces the operands where their order is free."""
    key = (op, kind, key or (attr, *map(identity, args)))
    with _NODES_LOCK:
        node = _NODES.get(key)
        if node is None:
            node = _NODES[key] = Node(op, kind, args, attr)
    return node


def variable(kind: Type, depth: int, within: Range = UNBOUNDED) -> Node:
    node = Node("variable", kind, (), None)
    node.depth, node.rank, node.range = depth, (next(_SERIALS), 0), within
    return node


def loop_index(depth: int, limit: Value) -> Node:
    """A variable that counts from 0 and stays below `limit`."""
    node = variable(Type.INT, depth)
    node.attr, node.range = limit, None
    return node


def is_op(value: Value, *ops: str) -> bool:
    return isinstance(value, Node) and value.op in ops


def is_scalar(value: Any) -> bool:
    return isinstance(value, Node | int | float)


def type_of(value: Value) -> Type:
    if isinstance(value, Node):
        return value.type
    if isinstance(value, float):
        return Type.REAL
    return Type.BOOL if isinstance(value, bool) else Type.INT


def depth_of(*values: Value) -> int:
    return max((value.depth for value in values if isinstance(value, Node)), default=0)


def whole(value: Value) -> Value:
    """A truth value or an integer, as an integer."""
    if not isinstance(value, Node):
        return int(value)
    return make("select", Type.INT, value, 1, 0) if value.type is Type.BOOL else value


def real(value: Value) -> Value:
    if isinstance(value, Node) and value.type is Type.REAL:
        return value
    if not isinstance(value, Node):
        return value if type(value) is Constant else Constant(value)
    if value.type is Type.BOOL:
        return make("select", Type.REAL, value, Constant(1), Constant(0))
    return make("from_int", Type.REAL, value)


def promote(value: Value, kind: Type) -> Value:
    """The value in a type at least as large as its own."""
    return real(value) if kind is Type.REAL else whole(value) if kind is Type.INT else value


def linear(value: Value) -> tuple[int, dict[Node, int]]:
    """An integer as a constant plus multiples of nodes."""
    value = whole(value)
    if not isinstance(value, Node):
        return value, {}
    if value.op == "affine":
        return value.attr[0], dict(zip(value.args, value.attr[1], strict=True))
    return 0, {value: 1}


def affine(constant: int, terms: dict[Node, int]) -> Value:
    """The inverse of `linear`."""
    terms = {node: factor for node, factor in terms.items() if factor}
    for node, factor in terms.items():
        # m * (k // m) + k % m is k: this undoes a reshape followed by flat addressing.
        if node.op == "mod" and isinstance(node.args[1], int):
            quotient = make("floordiv", Type.INT, *node.args)
            if terms.get(quotient) == factor * node.args[1]:
                return affine(constant, terms | {node: 0, quotient: 0}) + factor * node.args[0]
    if not terms:
        return constant
    if not constant and list(terms.values()) == [1]:
        return next(iter(terms))
    attr, key = (constant, tuple(terms.values())), (constant, frozenset(terms.items()))
    return make("affine", Type.INT, *terms, attr=attr, key=key)


def _any_real(a: Value, b: Value) -> bool:
    return type_of(a) is Type.REAL or type_of(b) is Type.REAL


def _is_static(a: Value, b: Value) -> bool:
    return not isinstance(a, Node) and not isinstance(b, Node)


def add(a: Value, b: Value) -> Value:
    if not _any_real(a, b):
        (first, terms), (second, others) = linear(a), linear(b)
        for node, factor in others.items():
            terms[node] = terms.get(node, 0) + factor
        return affine(first + second, terms)
    a, b = real(a), real(b)
    if _is_static(a, b):
        return a + b
    if is_op(b, "negative") or is_op(a, "negative"):
        return subtract(a, -b) if is_op(b, "negative") else subtract(b, -a)
    return a if is_exactly(b, 0) else b if is_exactly(a, 0) else make("add", Type.REAL, a, b)


def subtract(a: Value, b: Value) -> Value:
    if not _any_real(a, b):
        return add(a, multiply(-1, b))
    a, b = real(a), real(b)
    if _is_static(a, b):
        return a - b
    return a if is_exactly(b, 0) else make("subtract", Type.REAL, a, b)


def multiply(a: Value, b: Value) -> Value:
    if isinstance(a, Node) and not isinstance(b, Node):
        a, b = b, a
    if not _any_real(a, b):
        if isinstance(a, Node):
            return make("times", Type.INT, whole(a), whole(b))
        constant, terms = linear(b)
        return affine(a * constant, {node: a * factor for node, factor in terms.items()})
    a, b = real(a), real(b)
    if _is_static(a, b):
        return a * b
    if is_exactly(a, 1) or is_exactly(a, -1):
        return b if a > 0 else -b
    return make("square", Type.REAL, a) if a is b else make("multiply", Type.REAL, a, b)


def divide(a: Value, b: Value) -> Value:
    a, b = real(a), real(b)
    if _is_static(a, b):
        return a / b
    return a if is_exactly(b, 1) else make("divide", Type.REAL, a, b)


def postorder(
    roots: Iterable[Value],
    done: Container[Node] = (),
    operands: Callable[[Node], Iterable[Value]] = attrgetter("args"),
) -> Iterator[Node]:
    """Each node that is not `done`, after its operands. Long chains rule out recursion."""
    seen: set[Node] = set()
    path: list[Node] = []
    waiting = [iter(list(roots))]
    while waiting:
        for node in waiting[-1]:
            if isinstance(node, Node) and node not in seen and node not in done:
                seen.add(node)
                path.append(node)
                waiting.append(iter(operands(node)))
                break
        else:
            waiting.pop()
            if path:
                yield path.pop()


def variables_in(roots: Iterable[Value]) -> set[Node]:
    return {node for node in postorder(roots) if node.op == "variable"}
