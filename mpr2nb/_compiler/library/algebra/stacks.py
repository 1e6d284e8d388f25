"""Diagonals, traces and transposes of each matrix in a stack."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._compiler.ir.ranges import int_max, int_min
from mpr2nb._compiler.library.reductions import array_sum
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.library.shapes import axis_of, swapaxes, transpose
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.python_values import concrete

from .operands import matrices


@provides(np.diagonal, methods=("diagonal",))
def diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Array:
    a, offset = matrices(a), concrete(offset)
    axes = axis_of(axis1, a.ndim), axis_of(axis2, a.ndim)
    stack = transpose(a, (*(k for k in range(a.ndim) if k not in axes), *axes))
    (*batch, rows, columns), down, right = stack.shape, max(-offset, 0), max(offset, 0)
    length = int_max(int_min(rows - down, columns - right), 0)
    return stack.view((*batch, length), lambda i: (*i[:-1], i[-1] + down, i[-1] + right))


@provides(np.trace, methods=("trace",))
def matrix_trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return array_sum(diagonal(a, offset, axis1, axis2), -1)


provides(np.linalg.diagonal)(lambda x, *, offset=0: diagonal(x, offset, -2, -1))
provides(np.linalg.trace)(lambda x, *, offset=0: matrix_trace(x, offset, -2, -1))
provides(np.matrix_transpose, np.linalg.matrix_transpose)(lambda x: swapaxes(x, -1, -2))
