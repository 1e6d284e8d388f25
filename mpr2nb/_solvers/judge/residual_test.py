"""The test for a minimum where there are only residuals, and a linear model that claims them.

Calls are dear there. So the model is used once a call has borne it out, and f is followed only
along the directions in which the residuals do not change.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpr2nb._models.bounds import Bounds
from mpr2nb._models.noise import spread
from mpr2nb._solvers.engine.state import BY_CRAWL, BY_KINK, BY_PLATEAU

from .line_probes import Shape, explore
from .margins import CLEAR, LAST_DIGITS, SURE
from .records import CANNOT_TELL, LOWER, MINIMUM
from .site import Site

_STEP = 1e-3  # of each length: far above xtol, where noise would make the model, and still linear
_RUNGS = 1 / 64, 1 / 4, 1, 4, 1e3, 1e10, 1e20  # in lengths
_STEP_SHARES = 16.0 ** -np.arange(5)
_BISECTIONS = 8
_RISES = Shape.BOWL, Shape.EDGE


class Verdict(NamedTuple):
    answer: int
    reason: int = 0
    variables: tuple[int, ...] = ()  # the flat ones, or those at fault


@dataclass
class Fit:
    """A point of a fit. The caller notices a lower one itself, as its `residuals` are called."""

    x: np.ndarray
    r: np.ndarray
    jacobian: np.ndarray
    lengths: np.ndarray  # of each variable, which say where to look and decide nothing
    residuals: Callable[[np.ndarray], np.ndarray]
    nearest: Callable[[np.ndarray], np.ndarray]  # point that is allowed
    promise: Callable[[np.ndarray], float]  # of the cost by a Jacobian, within the constraints
    bounds: Bounds | None  # None if there are other constraints too

    def is_root(self, xtol: float) -> bool:
        """Whether the residuals are within what a change of x by this share of itself does."""
        size = np.linalg.norm(self.r)
        if not size <= CLEAR * xtol * np.linalg.norm(self.jacobian * self.x):
            return False
        if not size:
            return True
        step = max(_STEP, SURE * CLEAR * xtol)
        point = self.nearest(self.x * (1 + step * spread(self.x.size)))
        change, claimed = self.residuals(point) - self.r, self.jacobian @ (point - self.x)
        return bool(SURE * np.linalg.norm(change) >= np.linalg.norm(claimed))

    def decide(self, share: float) -> Verdict:
        """A gain of this share of the cost counts as nothing."""
        f, columns = float(self.r @ self.r) / 2, np.linalg.norm(self.jacobian, axis=0)
        # A length that suited the start may now swamp the other variables.
        self.lengths = np.fmin(self.lengths, np.fmax(abs(self.x), math.sqrt(f) / columns))
        if not (self._bears_out() and self.promise(self.jacobian) <= share * f):
            self.jacobian = self._own_jacobian()
            if not self.promise(self.jacobian) <= SURE * share * f:
                return Verdict(CANNOT_TELL, BY_KINK)
        if self.bounds is None:
            return Verdict(MINIMUM)
        unknown, unit = np.zeros(self.x.size), np.finfo(float).eps / 2
        site = Site(
            self.x, f, unknown, self.bounds, self._cost, unit, unknown, np.zeros_like, False
        )
        site.margin, site.resolved[:] = share * f, False  # which spends no calls on noise
        self._try_step(site)
        flat, on_plateau = np.zeros((2, self.x.size), bool)
        for direction in self._blind_directions(site.margin):
            involved = abs(direction) > self.lengths / CLEAR
            # One variable that has no part in the residuals leaves even their noise as it is.
            site.margin = (LAST_DIGITS * unit if involved.sum() == 1 else share) * f
            shapes = {self._follow(site, side * direction) for side in (1, -1) if not site.fall}
            is_tail = Shape.TAIL in shapes and not {Shape.BOWL, Shape.BOUND} & shapes
            on_plateau |= involved & is_tail
            flat |= involved & (Shape.BOWL not in shapes)
        if site.fall:
            return Verdict(LOWER, BY_CRAWL)
        if on_plateau.any():
            return Verdict(CANNOT_TELL, BY_PLATEAU, tuple(np.flatnonzero(on_plateau)))
        return Verdict(MINIMUM, 0, tuple(np.flatnonzero(flat)))

    def _cost(self, point: np.ndarray) -> float:
        r = self.residuals(point)
        return float(r @ r) / 2

    def _try_step(self, site: Site) -> None:
        """Gauss and Newton's, however long, since a slope may be small for a long way."""
        columns, active = np.linalg.norm(self.jacobian, axis=0), site.bounds.active(self.x)
        free = (columns > 0) & (active * (self.r @ self.jacobian) >= 0) & (site.bounds.widths > 0)
        step = np.zeros(self.x.size)
        scaled = self.jacobian[:, free] / columns[free]
        step[free] = -np.linalg.lstsq(scaled, self.r, rcond=None)[0] / columns[free]
        slope = -self.r @ self.jacobian @ step
        for t in _STEP_SHARES:
            if t * slope > SURE * site.margin and not site.fall:
                site.note(point := site.bounds.clip(self.x + t * step), site.change(point))

    def _bears_out(self) -> bool:
        """Along a line on which each variable changes the residuals alike, as far as it can."""
        effects = np.linalg.norm(self.jacobian, axis=0) * self.lengths
        shares = np.clip(np.nan_to_num(effects.min() / effects, nan=1.0), 1 / CLEAR, 1.0)
        point = self.nearest(self.x + _STEP * shares * self.lengths * spread(self.x.size))
        change = self.residuals(point) - self.r
        miss = change - self.jacobian @ (point - self.x)
        return bool(SURE * np.linalg.norm(miss) <= np.linalg.norm(change))

    def _own_jacobian(self) -> np.ndarray:
        """By central differences, as far as the constraints allow."""
        steps = np.diag(_STEP * self.lengths)
        points = np.array([self.nearest(self.x + step) for step in (*steps, *-steps)])
        changes = np.array([self.residuals(point) - self.r for point in points])
        known = np.isfinite(changes).all(axis=1)
        moves = (points - self.x)[known] / self.lengths
        return np.linalg.lstsq(moves, changes[known], rcond=None)[0].T / self.lengths

    def _blind_directions(self, margin: float) -> list[np.ndarray]:
        """Those along which a whole length hardly changes the cost, by the model."""
        assert self.bounds is not None
        free = np.broadcast_to(self.bounds.widths > 0, self.x.size)
        scaled, least = self.jacobian * self.lengths, math.sqrt(2 * margin)
        idle = free & (np.linalg.norm(scaled, axis=0) <= least)
        rest = free & ~idle & (self.bounds.active(self.x) == 0)
        squares, vectors = np.linalg.eigh(scaled[:, rest].T @ scaled[:, rest])
        basis = np.eye(self.x.size) * self.lengths
        return [*basis[idle], *(vectors[:, squares <= least * least].T @ basis[rest])]

    def _follow(self, site: Site, direction: np.ndarray) -> Shape:
        def path(t: float) -> tuple[np.ndarray, float]:
            point = site.bounds.clip(self.x + t * direction)
            return point, site.change(point)

        is_alone = np.count_nonzero(direction) == 1
        side = explore(site, path, _RUNGS, site.room(direction), bisections=_BISECTIONS)
        # A term that matters only at a far greater size has vanished.
        return (
            Shape.TAIL if is_alone and side.reach > CLEAR and side.shape in _RISES else side.shape
        )
