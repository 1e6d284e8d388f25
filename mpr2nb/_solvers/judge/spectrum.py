"""The matrix at x for some of the variables: its step, and its directions of least curvature."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mpr2nb._models.noise import spread
from mpr2nb._solvers.engine.state import RUNNING, State
from mpr2nb._solvers.engine.storage import pointer, view
from mpr2nb._solvers.linear.interface import (
    FLAT,
    INDEFINITE,
    SOLVED,
    Curvature,
    factorize,
    multiply,
    solve,
)

from .margins import CLEAR, LANCZOS_STEPS, ONE_BY_ONE, RESIDUAL, SOFT


class Ended(Exception):
    """A limit or an error has ended the run."""


def product(state: State, curvature: Curvature, vector: np.ndarray) -> np.ndarray:
    return _apply(multiply, state, curvature, vector)[0]


def _apply(job: Any, state: State, curvature: Curvature, v: np.ndarray) -> tuple[np.ndarray, int]:
    v, result = np.ascontiguousarray(v, float), np.empty(v.size)
    answer = job(state, curvature, pointer(v), pointer(result))
    if state.status != RUNNING:
        raise Ended
    return result, answer


class Spectrum:
    """Curvatures are those of H scaled by the weights, of which 0 leaves a variable out.

    A small matrix has all its eigenvectors, and a large one those of a Krylov space.
    """

    def __init__(
        self, state: State, curvature: Curvature, weights: np.ndarray, damping: float = 0.0
    ) -> None:
        self._state, self._curvature, self._free = state, curvature, weights > 0
        self.roots = np.sqrt(np.where(self._free, weights, 1.0))
        self.floor = FLAT * curvature.resolution  # a curvature that may be 0
        self._shift = max(self.floor, damping)
        self.is_whole = np.count_nonzero(self._free) <= ONE_BY_ONE
        self.ending, self.downwards = SOLVED, np.zeros(weights.size)  # of the last solve
        if self.is_whole:
            basis = (np.flatnonzero(self._free)[:, None] == np.arange(weights.size)).astype(float)
            images = [self._scaled_product(v) for v in basis]
        else:
            self._factorize()
            basis, images = self._krylov_space()
        projected = np.reshape([basis @ image for image in images], (len(basis), len(basis)))
        projected = np.nan_to_num(projected / 2 + projected.T / 2, posinf=0, neginf=0)
        self.values, vectors = np.linalg.eigh(projected)
        self.directions = vectors.T @ basis / self.roots

    def solve(self, g: np.ndarray, enough: float = 0.0) -> np.ndarray:
        """Damped where there is no curvature. `enough` is a gain that need not be found."""
        if self.is_whole:
            return (self.directions @ g / (abs(self.values) + self._shift)) @ self.directions
        krylov = self._curvature.krylov
        krylov.radius, krylov.tolerance, krylov.floor = math.inf, RESIDUAL, SOFT * enough
        found, self.ending = _apply(solve, self._state, self._curvature, g * self._free)
        krylov.floor = 0.0
        if self.ending == INDEFINITE:
            self.downwards = view(self._curvature.given.data, g.size).copy()
        return np.where(self._free, found, 0.0)

    def soft_part(self, move: np.ndarray) -> np.ndarray:
        """Its part along the directions without curvature."""
        soft = self.directions[abs(self.values) <= self.floor]
        return (soft @ (self.roots**2 * move)) @ soft

    def _scaled_product(self, v: np.ndarray) -> np.ndarray:
        image = product(self._state, self._curvature, v / self.roots)
        return np.where(self._free, image / self.roots, 0.0)

    def _factorize(self) -> None:
        """With the least shift that makes the matrix positive definite."""
        curvature, n, shift = self._curvature, self._free.size, self._shift
        view(curvature.weights, n)[:] = self.roots**2
        np.ctypeslib.as_array(curvature.pinned, (n,))[:] = ~self._free
        while not factorize(self._state, curvature, shift) and shift < math.inf:
            if self._state.status != RUNNING:
                raise Ended
            shift *= max(math.sqrt(CLEAR), shift)

    def _krylov_space(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the inverse if there are factors, which finds the soft directions at once."""
        n, roots, iterative = self._free.size, self.roots, self._curvature.iterative
        basis = np.empty((LANCZOS_STEPS if iterative else LANCZOS_STEPS // 3, n))
        images: list[np.ndarray] = []
        v = spread(n) * self._free
        for k in range(len(basis)):
            v = v if iterative else self.solve(v * roots) * roots
            before = np.linalg.norm(v)
            for _ in range(2):  # once leaves too much of a vector that is nearly in the space
                v -= (basis[:k] @ v) @ basis[:k]
            if not before * RESIDUAL**2 < (size := np.linalg.norm(v)) < math.inf:
                break
            basis[k] = v / size
            images.append(self._scaled_product(basis[k]))
            v = (images[-1] if iterative else basis[k]).copy()
        return basis[: len(images)], images
