"""A Hessian as a dense matrix, from its products."""

import numpy as np

from mpr2nb._native.kernel import OUT_SIZE, Kernel

MAX_DENSE = 10_000  # variables; such a Hessian takes 800 MB


def require_dense(n: int) -> None:
    if n > MAX_DENSE:
        raise ValueError(
            f"A dense Hessian of {n:,} variables would take {8 * n * n / 1e9:,.1f} GB; the limit "
            f"is {MAX_DENSE:,} variables. Use model.hprod, or the solver mpr2_lbfgs or lbfgs."
        )


def dense_hessian(product: Kernel, x: np.ndarray) -> np.ndarray:
    hessian, unit, out = np.empty((x.size, x.size), x.dtype), np.zeros_like(x), np.zeros(OUT_SIZE)
    for index, row in enumerate(hessian):
        unit[index] = 1
        product(x, row, out, unit)
        unit[index] = 0
        hessian[:index, index] = row[:index]  # rounding would leave it slightly unsymmetric
    return hessian
