"""A path along the floor of a curved valley, which a straight line soon leaves.

The variables that matter change by factors, as a product's or a quotient's valley is straight in
their logarithms. Quasi-Newton steps across the path then go down to the floor.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .line_probes import Shape, Side, explore
from .margins import CLEAR, SURE
from .site import Site
from .spectrum import Spectrum

_CORRECTIONS, _BISECTIONS = 16, 12
_END = 20.0


class _Lost(Exception):
    """The floor was not found. The argument says whether a bound was in the way."""


class Valley:
    """At distance 1 the fastest variable has changed e-fold."""

    def __init__(
        self,
        site: Site,
        spectrum: Spectrum,
        direction: np.ndarray,
        damping: float,
    ) -> None:
        """At distance 1, the direction changes x by its size."""
        self._site, self._solve = site, partial(spectrum.solve, damping=damping)
        self._by_factors = abs(direction) < CLEAR * abs(site.x)
        rates = abs(direction[self._by_factors] / site.x[self._by_factors])
        self.scale = 1 / rates.max(initial=1.0)  # of the direction
        self._direction = self.scale * direction
        self._normal = spectrum.roots**2 * direction
        self._normal /= self._normal @ direction
        self._across = lambda move: move - direction * (self._normal @ move)
        self._level_to, self._has_risen = 0.0, False
        self._offsets = {0.0: np.zeros(direction.size)}  # of the floor from the path

    def follow(self, first: float) -> Side:
        """From that distance on. The side's reach is in units of the direction."""
        rungs = np.geomspace(first, _END, 2 + int(math.log(_END / first, SURE)))
        try:
            side = explore(self._site, self._checked_floor, rungs, bisections=_BISECTIONS)
        except _Lost as lost:
            # Far from x the matrix serves no more, but nothing says that the valley ends.
            shape = (
                Shape.BOWL if self._has_risen else Shape.OPEN if self._level_to > 1 else Shape.WALL
            )
            side = Side(Shape.BOUND if lost.args[0] else shape, self._level_to)
        return Side(side.shape, side.reach * self.scale)

    def _checked_floor(self, t: float) -> tuple[np.ndarray, float]:
        site, (point, change) = self._site, self._floor(t)
        if -math.inf < change <= site.margin_at(point):
            self._level_to = max(self._level_to, t)
            return point, change
        meets_bound = (abs(site.bounds.active(point)) > abs(site.bounds.active(site.x))).any()
        if meets_bound or not math.isfinite(change):
            raise _Lost(meets_bound)
        self._has_risen |= change > SURE * site.margin_at(point)
        return point, change

    def _floor(self, t: float) -> tuple[np.ndarray, float]:
        site, known = self._site, min(self._offsets, key=lambda s: abs(s - t))
        move = t * self._direction + self._offsets[known] * ((t / known) ** 2 if known else 0.0)
        point = self._point(move)
        change, slopes = site.change(point), None
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_CORRECTIONS):
            if not site.margin_at(point) / SURE < change < math.inf:
                break
            slopes = self._slopes(point) if slopes is None else slopes
            step = -self._inverse(slopes, pairs)
            if 0 <= -CLEAR * (slopes @ step) < change:
                break
            if (length := self._descend(move, step, change)) is None:
                return point, change if change <= site.margin_at(point) else math.nan
            move, point, change = length[0] * step + move, *length[1:]
            before, slopes = slopes, self._slopes(point)
            if (slopes - before) @ step > 0:
                pairs.append((length[0] * step, slopes - before))
        else:
            return point, math.nan
        if math.isfinite(change):
            self._offsets[t] = move - t * self._direction
        return point, change

    def _point(self, move: np.ndarray) -> np.ndarray:
        x = self._site.x
        return self._site.bounds.clip(np.where(self._by_factors, x * np.exp(move / x), x + move))

    def _slopes(self, point: np.ndarray) -> np.ndarray:
        return self._site.gradient(point) * np.where(self._by_factors, point / self._site.x, 1.0)

    def _descend(
        self, move: np.ndarray, step: np.ndarray, change: float
    ) -> tuple[float, np.ndarray, float] | None:
        for length in SURE ** -np.arange(_CORRECTIONS / 2):
            point = self._point(move + length * step)
            if -math.inf < (lower := self._site.change(point)) < change:
                return length, point, lower
        return None

    def _inverse(self, g: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """BFGS's update of the matrix at x, across the path."""
        if not pairs:
            return self._across(self._solve(g - self._normal * (g @ self._direction) / self.scale))
        s, y = pairs[-1]
        share = s @ g / (s @ y)
        rest = self._inverse(g - share * y, pairs[:-1])
        return rest + s * (share - y @ rest / (s @ y))
