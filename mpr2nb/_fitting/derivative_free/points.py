"""The evaluated points that the model is fitted to, and that model."""

from typing import NamedTuple

import numpy as np

_SINGULAR = 1e-13  # of the largest singular value: the points say nothing of such a direction
_DISTANCE_POWER = 4  # Powell's weight, by which far points are the first to be replaced
_NEGLIGIBLE = 1e-8  # replacing a point whose polynomial is smaller would flatten the set


class Point(NamedTuple):
    x: np.ndarray
    r: np.ndarray
    f: float  # the cost, which is infinite if the evaluation failed


class Fit(NamedTuple):
    """The linear model about the best point. Steps and distances are in units of the scale."""

    jac: np.ndarray
    slopes: np.ndarray  # the gradient of each point's Lagrange polynomial, as rows
    distances: np.ndarray


class Points:
    """The base of the model moves with the best point, so offsets lose nothing to rounding."""

    def __init__(self, first: Point, scale: np.ndarray) -> None:
        self.all, self.scale = [first], scale
        self.dimension = scale.size  # of the region, which is less if it lies in a plane
        self._at = 0
        self._fit: Fit | None = None

    def __len__(self) -> int:
        return len(self.all)

    @property
    def best(self) -> Point:
        return self.all[self._at]

    def put(self, point: Point, place: int | None = None) -> None:
        if place is None:
            self.all.append(point)
        else:
            self.all[place] = point
        if point.f < self.best.f or place == self._at:
            self._at = min(range(len(self)), key=lambda k: self.all[k].f)
        self._fit = None

    def rescale(self, scale: np.ndarray) -> None:
        if (scale != self.scale).any():
            self.scale, self._fit = scale, None

    def offset(self, x: np.ndarray) -> np.ndarray:
        return (x - self.best.x) / self.scale

    def offsets(self) -> np.ndarray:
        return self.offset(np.array([point.x for point in self.all]))

    def unexplored(self) -> np.ndarray:
        """An orthonormal basis, as rows, of the directions in which the points do not differ."""
        return np.linalg.svd(self.offsets())[2][len(self) - 1 :]

    @property
    def fit(self) -> Fit:
        """Too few points give the Jacobian of least norm, and too many a weighted regression."""
        if self._fit is None:
            offsets = self.offsets()
            distances = np.linalg.norm(offsets, axis=1)
            # A linear model is less true of far points. In interpolation this only equilibrates.
            weights = np.divide(1.0, distances, out=np.zeros(len(self)), where=distances > 0)
            if len(self) > self.dimension + 1:
                weights = np.minimum(weights, 1 / (np.median(distances) or 1.0))
            left, values, right = np.linalg.svd(weights[:, None] * offsets, full_matrices=False)
            rank = min(len(self) - 1, self.dimension)
            left, right = weights[:, None] * left[:, :rank], right[:rank]
            values, floor = values[:rank], _SINGULAR * (values[0] or 1.0)
            # A lost direction is left out of the model, and makes the polynomials steep.
            slopes, known = left / np.maximum(values, floor) @ right, values > floor
            changes = np.array([point.r for point in self.all]) - self.best.r
            jac = changes.T @ (left[:, known] / values[known]) @ right[known]
            slopes[self._at] -= slopes.sum(axis=0)
            self._fit = Fit(jac, slopes, distances)
        return self._fit

    def steepness(self) -> np.ndarray:
        """How fast each polynomial grows, with 0 for the best point, which is not to be moved."""
        lengths = np.linalg.norm(self.fit.slopes, axis=1)
        lengths[self._at] = 0.0
        return lengths

    def poisedness(self, radius: float) -> float:
        """The most that a Lagrange polynomial reaches in the ball. Near 1 is ideal."""
        own = 1 + radius * np.linalg.norm(self.fit.slopes[self._at])
        return float(max(own, radius * self.steepness().max()))

    def place_for(self, point: Point, radius: float) -> int:
        """The point whose replacement does most for the set's spread and nearness."""
        step = self.offset(point.x)
        values = self.fit.slopes @ step
        values[self._at] += 1
        values, distances = np.abs(values), self.fit.distances
        if point.f < self.best.f:
            distances = np.linalg.norm(self.offsets() - step, axis=1)
        else:
            values[self._at] = -1.0
        weights = np.maximum(1.0, distances / radius) ** _DISTANCE_POWER
        return int(np.argmax(values * np.where(values > _NEGLIGIBLE, weights, 1.0)))
