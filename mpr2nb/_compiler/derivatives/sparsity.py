"""The Hessian's pattern, from running a program's indices for all iterations at once.

What a value depends on is a sparse matrix, with a row for each iteration and a column for each
variable. Both sides of a branch count, so the pattern holds at every x.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from mpr2nb._compiler.ir.expr import Node, Type, Value, postorder
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Declare,
    Load,
    Loop,
    Program,
    Store,
    outer,
    walk,
)
from mpr2nb._compiler.ir.ranges import upper

from .couplings import Couplings, Leaves, TooDense

_ROUNDS = 3  # of a loop that reads what it writes; a true recurrence never settles
_OPERATIONS: dict[str, Any] = {
    "select": np.where,
    "times": np.multiply,
    "floordiv": lambda a, b: a // np.where(b == 0, 1, b),
    "mod": lambda a, b: a % np.where(b == 0, 1, b),
    "min": np.minimum,
    "max": np.maximum,
    "bit_and": np.bitwise_and,
    "bit_or": np.bitwise_or,
    "bit_xor": np.bitwise_xor,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "not": np.logical_not,
    "and": lambda *parts: reduce(np.logical_and, parts),
}


def hessian_pattern(program: Program, limit: int) -> Any:
    """A symmetric CSR matrix with the diagonal. Raises TooDense past `limit` entries anywhere."""
    analysis = _Analysis(program, limit)
    analysis.run(analysis.couplings.program.body, None, _Iterations(1, None, np.zeros(1, np.int64)))
    pattern = sparse.csr_array(analysis.pattern + analysis.pattern.T)
    pattern.sort_indices()
    return pattern


def output_pattern(program: Program, limit: int) -> Any:
    """The Jacobian's, for a program that leaves a vector in `gradient`."""
    assert program.gradient
    analysis = _Analysis(program, limit, program.gradient)
    analysis.run(analysis.couplings.program.body, None, _Iterations(1, None, np.zeros(1, np.int64)))
    return analysis.contents[program.gradient][1]


class _Iterations:
    """Those of a loop nest. `parents` gives each one's iteration of the enclosing nest."""

    def __init__(self, size: int, outside: _Iterations | None, parents: np.ndarray) -> None:
        self.size, self.outside, self.parents = size, outside, parents
        self.indices: dict[Node, Any] = {}
        self.loaded: dict[Node, Any] = {}

    def within(self, ancestor: _Iterations) -> np.ndarray:
        if ancestor is self:
            return np.arange(self.size)
        assert self.outside
        return self.outside.within(ancestor)[self.parents]

    def owner(self, node: Node) -> _Iterations:
        if node in self.indices or node in self.loaded:
            return self
        if self.outside is None:  # an integer that the program computes as it runs
            raise TooDense
        return self.outside.owner(node)

    def integers(self, value: Value) -> np.ndarray:
        known: dict[Any, Any] = {}
        for node in postorder([value]):
            args = [known[arg] if isinstance(arg, Node) else arg for arg in node.args]
            if node.type is Type.REAL:
                raise TooDense
            if node.op == "variable":
                known[node] = self.owner(node).indices[node][self.within(self.owner(node))]
            elif node.op == "read":
                known[node] = node.attr.data.values.take(args[0], mode="clip").astype(np.int64)
            elif node.op == "affine":
                known[node] = node.attr[0] + sum(map(np.multiply, node.attr[1], args))
            elif node.op in _OPERATIONS:
                known[node] = _OPERATIONS[node.op](*args)
            else:
                raise TooDense
        return np.broadcast_to(known[value] if isinstance(value, Node) else value, self.size)


class _Analysis:
    def __init__(self, program: Program, limit: int, output: Buffer | None = None) -> None:
        self.n, self.limit, self.couplings = program.point.size, limit, Couplings(program)
        if output:  # only what it depends on is wanted
            self.couplings.pairs = {loop: [] for loop in self.couplings.pairs}
        self.pattern = sparse.eye_array(self.n, dtype=bool, format="csr")
        self.contents: dict[Buffer, tuple[_Iterations, Any]] = {}
        self.needed = {
            n for pairs in self.couplings.pairs.values() for p in pairs for n in p[0] | p[1]
        }
        self.buffers: set[Buffer] = {output} if output else set()
        while self._extend_needs(self.couplings.program.body):
            pass

    def _extend_needs(self, block: Block) -> bool:
        """A sum that is only added to others, as f's terms are, need not be followed."""
        before = len(self.needed) + len(self.buffers)
        for s in reversed(list(walk(block))):
            if isinstance(s, Load) and s.target in self.needed:
                self.buffers.add(s.buffer)
            elif isinstance(s, Store | Add) and s.buffer in self.buffers:
                self.needed |= self.couplings.leaves(s.value)
        return len(self.needed) + len(self.buffers) > before

    def _afford(self, entries: Any) -> None:
        if entries > self.limit:
            raise TooDense

    def _choice(self, columns: np.ndarray, width: int) -> Any:
        """A matrix with one entry in each row."""
        size = columns.size
        parts = np.ones(size, bool), np.clip(columns, 0, width - 1), np.arange(size + 1)
        return sparse.csr_array(parts, (size, width))

    def _rows(self, matrix: Any, rows: np.ndarray) -> Any:
        self._afford(np.diff(matrix.indptr)[rows].sum(dtype=np.int64))
        return matrix[rows]

    def _dependence(self, leaves: Leaves, nest: _Iterations) -> Any:
        total = sparse.csr_array((nest.size, self.n), dtype=bool)
        for leaf in leaves:
            if leaf.op == "read":
                total += self._choice(nest.integers(leaf.args[0]), self.n)
            else:
                owner = nest.owner(leaf)
                total += self._rows(owner.loaded[leaf], nest.within(owner))
            self._afford(total.nnz)
        return total

    def _elements(self, s: Load | Store | Add, nest: _Iterations) -> np.ndarray:
        """Each iteration that declares a buffer has elements of its own."""
        index = np.clip(nest.integers(s.index), 0, s.buffer.size - 1)
        return nest.within(self.contents[s.buffer][0]) * s.buffer.size + index

    def run(self, block: Block, loop: Loop | None, nest: _Iterations) -> None:
        for s in block:
            if isinstance(s, Loop):
                self._loop(s, nest)
            elif isinstance(s, Declare) and s.buffer in self.buffers:
                self._afford(size := nest.size * s.buffer.size)
                self.contents[s.buffer] = nest, sparse.csr_array((size, self.n), dtype=bool)
            elif isinstance(s, Load) and s.target in self.needed:
                matrix = self.contents[s.buffer][1]
                nest.loaded[s.target] = self._rows(matrix, self._elements(s, nest))
            elif isinstance(s, Store | Add) and s.buffer in self.buffers:
                owner, matrix = self.contents[s.buffer]
                written = self._dependence(self.couplings.leaves(s.value), nest)
                places = self._choice(self._elements(s, nest), matrix.shape[0])
                self.contents[s.buffer] = owner, sparse.csr_array(matrix + places.T @ written)
        for pair in self.couplings.pairs[loop]:
            a, b = (self._dependence(leaves, nest) for leaves in pair)
            self._afford(np.diff(a.indptr).astype(float) @ np.diff(b.indptr) / 4)
            self.pattern += a.T @ b
            self._afford(self.pattern.nnz)

    def _loop(self, loop: Loop, nest: _Iterations) -> None:
        statements = list(walk([loop]))
        couples = any(self.couplings.pairs[s] for s in statements if isinstance(s, Loop))
        if not couples and not any(getattr(s, "buffer", None) in self.buffers for s in statements):
            return
        try:
            counts = np.maximum(nest.integers(loop.count), 0)
        except TooDense:  # it depends on x
            self._afford(upper(loop.count))
            counts = np.full(nest.size, max(int(upper(loop.count)), 0))
        self._afford(counts.sum(dtype=float))
        parents = np.repeat(np.arange(nest.size), counts)
        inner = _Iterations(parents.size, nest, parents)
        inner.indices[loop.index] = np.arange(parents.size) - (np.cumsum(counts) - counts)[parents]
        carried = outer(loop.body, Load) & outer(loop.body, Store, Add) & self.buffers
        for _ in range(_ROUNDS):
            before = [self.contents[buffer][1].nnz for buffer in carried]
            self.run(loop.body, loop, inner)
            if before == [self.contents[buffer][1].nnz for buffer in carried]:
                return
        raise TooDense
