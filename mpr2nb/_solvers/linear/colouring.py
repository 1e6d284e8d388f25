"""Columns of a sparse Hessian that can share a product, and an order for its factor."""

import ctypes
import math
from typing import Any

import numpy as np

from mpr2nb._native.records import Array
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.storage import pointer

LIBRARY = "colouring"
_DENSE_ROW = (
    40  # entries, or ten times the median; such a row would give every column its own colour
)


@Routine
def colour(
    n: int, starts: Array[int], columns: Array[int], colours: Array[int], seen: Array[int]
) -> None:
    """Greedily, so that no row holds two columns of one colour (Curtis, Powell and Reid, 1974)."""
    for j in range(n):
        for at in range(starts[j], starts[j + 1]):
            for other in range(starts[columns[at]], starts[columns[at] + 1]):
                if columns[other] < j:
                    seen[colours[columns[other]]] = j
        for chosen in range(j + 1):
            colours[j] = chosen
            if seen[chosen] != j:
                break


class Plan:
    """Entry k of the lower triangle, at (rows[k], columns[k]), is products.flat[sources[k]].

    Rows and columns count in `order`, which puts the dense rows last.
    """

    def __init__(self, pattern: Any) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        n, lengths = pattern.shape[0], np.diff(pattern.indptr)
        self.dense = lengths > max(_DENSE_ROW, min(10 * np.median(lengths), math.sqrt(100 * n)))
        light, heavy = np.flatnonzero(~self.dense), np.flatnonzero(self.dense)
        core = pattern[light][:, light] if heavy.size else pattern
        parts = [core.indptr, core.indices, np.zeros(light.size), np.full(light.size + 1, -1)]
        parts = [part.astype(np.int64) for part in parts]
        colour(light.size, *(pointer(part, ctypes.c_int64) for part in parts))
        self.colours, shared = np.empty(n, np.int64), int(parts[2].max(initial=-1)) + 1
        self.colours[light], self.colours[heavy] = parts[2], shared + np.arange(heavy.size)
        self.count = shared + heavy.size
        narrow = reverse_cuthill_mckee(core, symmetric_mode=True) if light.size else light
        self.order = np.concatenate([light[narrow], heavy]).astype(np.int64)
        place = np.argsort(self.order)
        i, j = np.repeat(np.arange(n), lengths), pattern.indices
        i, j = (index[place[i] >= place[j]] for index in (i, j))
        self.rows, self.columns = place[i], place[j]
        # A dense row's entries are read from its own column's product.
        self.sources = self.colours[i] * n + j
        self.variables = i, j

    def first_columns(self) -> np.ndarray:
        first = np.arange(self.order.size)
        np.minimum.at(first, self.rows, self.columns)
        return first
