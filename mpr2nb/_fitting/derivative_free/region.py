"""Where the residuals may be evaluated: within the bounds, and in the user's convex sets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_start

from .subproblem import EPS, norm, within_ball, within_planes

_SWEEPS = 1000  # of Dykstra's method, which is slow where sets meet at a small angle
_INSIDE = 1e-13  # a distance from a set, in units of the scale, that is put down to rounding
_ROUNDS = 30  # of cuts for one step
_NEARLY_INSIDE = 1e-4  # of the step: projecting from so near spoils little of its gain


class Region:
    """The bounds hold exactly, and the sets to within rounding."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, projections: Sequence[Callable[..., Any]]
    ) -> None:
        self.lower, self.upper, self.projections = lower, upper, projections

    def _onto(self, k: int, x: np.ndarray) -> np.ndarray:
        return as_start(f"projections[{k}](x)", self.projections[k](x.copy()), x.size).copy()

    def holds(self, x: np.ndarray) -> bool:
        if not ((self.lower <= x) & (x <= self.upper)).all():
            return False
        nearest = (self._onto(k, x) for k in range(len(self.projections)))
        return all(np.allclose(each, x, rtol=8 * EPS, atol=0) for each in nearest)

    def nearest(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """By Dykstra's method. None if it finds no point that is in all the sets."""
        if not self.projections:
            return np.clip(x, self.lower, self.upper)
        sets = range(len(self.projections))
        corrections = np.zeros((len(sets) + 1, x.size))
        for _ in range(_SWEEPS):
            moved, tolerance = 0.0, _INSIDE * np.maximum(scale, np.abs(x))
            for k, correction in enumerate(corrections):
                aim, before = x + correction, x
                x = self._onto(k, aim) if k in sets else np.clip(aim, self.lower, self.upper)
                correction[:] = aim - x
                moved = max(moved, np.max(np.abs(x - before) / tolerance))
            if moved <= 1:
                return x
        return None

    def descend(
        self, x: np.ndarray, scale: np.ndarray, jac: np.ndarray, r: np.ndarray, radius: float
    ) -> np.ndarray:
        """The point x + scale * s of the region with the least |r + jac s| for |s| <= radius."""
        size = np.max(np.abs(jac))
        if not size * radius > EPS**2 * np.max(np.abs(r)):  # no use, and it could overflow
            return x
        jac, r = jac / size, r / size
        step = within_ball(jac, r, radius)[0]
        gaps = np.concatenate([self.upper - x, x - self.lower]) / np.tile(scale, 2)
        near = gaps < radius
        normals, gaps = np.vstack([np.eye(x.size), -np.eye(x.size)])[near], gaps[near]
        held = np.flatnonzero((gaps == 0) & (normals @ (r @ jac) < 0)).tolist()
        for _ in range(_ROUNDS):
            if (normals @ step > gaps).any():
                step = within_planes(jac, r, radius, normals, gaps, held)
            if not (cuts := self._cuts(x, scale, step)):
                break
            normals = np.vstack([normals, *(normal for normal, _ in cuts)])
            gaps = np.append(gaps, [gap for _, gap in cuts])
        point = x + scale * step
        rounding = 8 * EPS * (np.abs(x) + scale * norm(step))
        for bound in (self.lower, self.upper):
            point = np.where(np.abs(point - bound) <= rounding, bound, point)
        inside = self.nearest(point, scale)
        return x if inside is None else inside

    def _cuts(
        self, x: np.ndarray, scale: np.ndarray, step: np.ndarray
    ) -> list[tuple[np.ndarray, float]]:
        """Planes that separate the step's end from the sets that it is outside.

        A projection is nearest in the user's units, and not in ours. The supporting plane that it
        reveals holds in any.
        """
        point, cuts = x + scale * step, []
        for k in range(len(self.projections)):
            touching = self._onto(k, point)
            outward = point - touching
            if norm(outward / scale) > max(_NEARLY_INSIDE * norm(step), _INSIDE):
                normal = outward * scale / norm(outward * scale)
                cuts.append((normal, max(0.0, normal @ ((touching - x) / scale))))
        return cuts
