"""Memory for the vectors of a record."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import LANES, Vector

KEPT_BYTES = 64 * 2**20  # an idle solver frees a block of vectors that takes more


def pointer(array: np.ndarray, kind: Any = ctypes.c_double) -> Any:
    """The caller keeps the array alive."""
    return ctypes.cast(array.ctypes.data, ctypes.POINTER(kind))


def allocate(vectors: Sequence[Vector], length: int) -> np.ndarray:
    """One block with a row for each vector, which the caller keeps alive.

    Room is reserved for float64, but pages that a lower format never touches are free.
    """
    # An odd number of cache lines apart, so that vectors do not compete for cache sets.
    stride = (length // LANES | 1) * LANES
    block = np.empty(len(vectors) * stride + LANES)
    first = -block.ctypes.data // 8 % LANES
    rows = block[first : first + len(vectors) * stride].reshape(len(vectors), stride)
    for vector, row in zip(vectors, rows, strict=True):
        vector.data, vector.code = pointer(row, ctypes.c_uint8), FLOAT64.code
    return rows


def view(address: Any, size: int) -> np.ndarray:
    """The float64 array at a pointer."""
    start = ctypes.cast(address, ctypes.c_void_p).value or 0
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(start)))


def attach(record: Any, names: str, size: int) -> dict[str, np.ndarray]:
    """Point some of a record's fields at new float64 arrays, which the caller keeps alive."""
    rows = allocate([Vector() for _ in names.split()], -(-size // LANES) * LANES)
    for name, row in zip(names.split(), rows, strict=True):
        setattr(record, name, pointer(row))
    return {name: row[:size] for name, row in zip(names.split(), rows, strict=True)}
