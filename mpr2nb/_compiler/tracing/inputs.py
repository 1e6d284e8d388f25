"""The objects outside a function that it uses, as values for capture."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Node

from .arrays import Array, from_data
from .data import is_number, table_values
from .dtypes import typed
from .guards import Guards
from .python_values import List, Opaque, Sparse, is_instance, is_table, with_labels
from .trace import Unsupported


class Inputs:
    """The outside objects that a function uses. Kept across restarts, as converting is slow."""

    def __init__(self) -> None:
        self.guards = Guards()
        self.doubts: dict[str, None] = {}  # what capture may have misread, as an ordered set
        self.calls_numba = False
        self.least_bits = 0  # of the narrowest format in which every operation really runs
        self.python_loops: set[Node] = set()  # the indices of loops that the interpreter would run
        self._adopted: dict[int, tuple[Any, Any]] = {}

    def runs_in_at_least(self, bits: int) -> None:
        """An operation that narrower formats widen, so that their evaluations are emulated."""
        self.least_bits = max(self.least_bits, bits)

    def doubt(self, what: str) -> None:
        self.doubts[what] = None

    def adopt(self, value: Any) -> Any:
        if isinstance(value, np.generic) and is_number(value.dtype):
            number = value.item() if value.dtype.kind in "biu" else Constant(float(value))
            return typed(number, value.dtype.name)
        if isinstance(value, float):
            return value if isinstance(value, Constant) else Constant(value)
        if isinstance(value, int | str | Opaque | Node | Array):
            return value
        if id(value) not in self._adopted:
            self._adopted[id(value)] = value, self._convert(value)
        return self._adopted[id(value)][1]

    def _convert(self, value: Any) -> Any:
        if isinstance(value, list | dict | set):
            self.guards.watch_container(value)
        if isinstance(value, list):
            return List([self.adopt(item) for item in value])
        if type(value) is tuple:
            return tuple(map(self.adopt, value))
        if isinstance(value, np.ndarray) and is_number(value.dtype):
            return self._array(value)
        if is_table(value):
            return self._labelled(value)
        if is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
            return self._sparse(value)
        return value

    def _array(self, values: np.ndarray) -> Any:
        self.guards.watch_array(id(values), lambda: values)
        return from_data(values) if values.ndim else self.adopt(values[()])

    def _labelled(self, table: Any) -> Any:
        values = table_values(table)
        if not is_number(values.dtype):
            return table
        self.guards.watch_table(id(table), lambda: table)
        return with_labels(from_data(values), table)

    def _sparse(self, matrix: Any) -> Sparse:
        if matrix.ndim != 2:
            raise Unsupported("a sparse array that is not a matrix")
        rows = matrix.tocsr()
        rows.check_format(full_check=True)  # kernels trust its indices
        for part in ("data", "indices", "indptr"):
            self.guards.watch_array((id(matrix), part), _sparse_part(matrix, part))
        starts, columns, values = map(from_data, (rows.indptr, rows.indices, rows.data))
        return Sparse(rows.shape, starts, columns, values, matrix)


def _sparse_part(matrix: Any, part: str) -> Callable[[], np.ndarray]:
    return lambda: getattr(matrix if matrix.format in ("csr", "csc") else matrix.tocsr(), part)
