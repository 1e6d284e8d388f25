"""A stand-in for the Hessian's diagonal, where only products are to be had."""

import math
from collections.abc import Callable

import numpy as np

from mpr2nb._models.noise import spread

Product = Callable[[np.ndarray], np.ndarray]

SAMPLES = 3  # random products for each estimate of the rows' norms
_ROUNDS = 10  # each halves the logarithm of an imbalance, so they undo any choice of units
_ALIKE = 30.0  # a row's ratio to the median that may be the estimate's noise, and is ignored
_STRAYS = 1000  # one row in so many may be beyond that, by no more than this factor


def estimated_diagonal(product: Product, x: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Scaled to the true sum of |H_ii| x_i^2, which says what the rounding of x can hide.

    The guess only saves rounds, since each one measures this matrix. An empty row gets 0.
    """
    weights = _equilibrated(product, np.where((guess > 0) & (guess < math.inf), guess, 1.0))
    v = x * spread(x.size)
    ratio = abs(v @ product(v)) / (v @ (weights * v))
    return weights * ratio if 0 < ratio < math.inf else weights


def _equilibrated(product: Product, weights: np.ndarray) -> np.ndarray:
    """After Bradley and Murray (2011)."""
    random, n = np.random.default_rng(0), weights.size
    for _ in range(_ROUNDS):
        roots, squares = np.sqrt(weights), np.zeros(n)
        for _ in range(SAMPLES):
            squares += (product(random.uniform(-1, 1, n) / roots) / roots) ** 2
        rows = np.sqrt(3 * squares / SAMPLES)
        known = (rows > 0) & (rows < math.inf)
        typical = np.median(rows[known][:: 1 + n // _STRAYS]) if known.any() else 1.0
        alike = ~known | ((rows * _ALIKE > typical) & (rows < typical * _ALIKE))
        weights = weights * np.where(alike, typical, rows)
        strays = rows[~alike] / typical
        if strays.size <= n // _STRAYS and (abs(np.log(strays)) < math.log(_STRAYS)).all():
            break
    return np.where(rows == 0, 0.0, weights)
