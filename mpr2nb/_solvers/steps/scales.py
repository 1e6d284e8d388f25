"""A stand-in for the Hessian's diagonal, where only products are to be had."""

import math
from collections.abc import Callable

import numpy as np

from mpr2nb._models.noise import spread

SAMPLES = 4  # random products for each estimate of the rows' norms
_ROUNDS = 8  # each halves the logarithm of an imbalance, so they undo any choice of units
_ALIKE = 30.0  # a row's ratio to the median that may be the estimate's noise, and is ignored
_STALE = 1e3  # a change of scale after which the shape is estimated again


class Scales:
    def __init__(self, product: Callable[[np.ndarray], np.ndarray], n: int) -> None:
        self._product, self._n = product, n
        self._weights: np.ndarray | None = None
        self._first = 1.0

    def at(self, x: np.ndarray) -> np.ndarray:
        """Scaled to the true sum of |H_ii| x_i^2, which says what the rounding of x can hide."""
        v = x * spread(self._n)
        energy = abs(v @ self._product(v))
        if self._weights is None or not 1 / _STALE < self._ratio(v, energy) / self._first < _STALE:
            self._weights = self._equilibrated()
            self._first = self._ratio(v, energy)
        return self._weights * self._ratio(v, energy)

    def _ratio(self, v: np.ndarray, energy: float) -> float:
        ratio = energy / (v @ (self._weights * v))
        return float(ratio) if 0 < ratio < math.inf else 1.0

    def _equilibrated(self) -> np.ndarray:
        """After Bradley and Murray (2011)."""
        random, weights = np.random.default_rng(0), np.ones(self._n)
        for _ in range(_ROUNDS):
            roots, squares = np.sqrt(weights), np.zeros(self._n)
            for _ in range(SAMPLES):
                squares += (self._product(random.uniform(-1, 1, self._n) / roots) / roots) ** 2
            rows = np.sqrt(3 * squares / SAMPLES)
            known = (rows > 0) & (rows < math.inf)
            typical = np.median(rows[known][:: 1 + self._n // 1000]) if known.any() else 1.0
            alike = ~known | ((rows * _ALIKE > typical) & (rows < typical * _ALIKE))
            weights *= np.where(alike, typical, rows)
            if (
                np.count_nonzero(~alike) <= self._n // 1000
                and rows[known].max(initial=0) < _STALE * typical
            ):
                break
        return weights
