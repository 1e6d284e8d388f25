"""Straight lines through x, and what their two sides say of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .line_probes import Shape, Side, explore
from .margins import CLEAR, RISE, ROUNDINGS, SLOPED
from .site import Site

_NEAREST, _NEAR, _FARTHEST = 1e-8, 1e-3, 1e9  # distances, where 1 changes x by its size
_UNSIZED = 1e-20, 1e12  # the range for variables that are 0, and so have no size
_BLIND = 1e24  # times further, where nothing gives a scale
_SHRINKING = 2.0 ** np.arange(5, 10)  # logarithms of the factors that take a variable towards 0
_INVOLVED = 1e-3  # of a direction's largest entry
_ENDLESS = Shape.OPEN, Shape.WALL, Shape.JUMP, Shape.TAIL
_LEVEL = Shape.OPEN, Shape.EDGE, Shape.TAIL


class Findings:
    """What the lines have shown so far, by variable."""

    def __init__(self, n: int) -> None:
        self.reach = np.zeros(n)  # how far each can move while f stays level
        self.flat, self.drifting, self.on_plateau = np.zeros((3, n), bool)
        self.sloped, self.unexplored = np.zeros((2, n), bool)
        self.beside_wall = self.has_edge = False  # the second, of a level stretch


class Line:
    """`bend` is the curvature that the matrix gives the direction. `weights` are all positive."""

    def __init__(self, site: Site, direction: np.ndarray, bend: float, weights: np.ndarray) -> None:
        shares = abs(direction) * np.sqrt(weights)
        self.involved = shares >= _INVOLVED * shares.max()
        own = np.max((abs(site.x) * np.sqrt(weights))[self.involved]) / shares.max()
        self.is_sized = 0 < own < math.inf
        scale = own if self.is_sized else 1 / np.max(abs(direction))
        self._site, self.direction = site, direction * scale
        # So that a variable that passes through 0 meets it exactly.
        whole = np.isclose(abs(self.direction), abs(site.x), ROUNDINGS * site.unit, 0)
        self.direction[whole] = np.copysign(site.x, self.direction)[whole]
        # Where that curvature should clearly change f.
        self._visible = math.sqrt(2 * CLEAR * site.margin / abs(bend)) / scale if bend else math.inf
        self._is_convex = bend > 0
        self.sides: list[Side] = []

    def _at(self, sign: float, t: float) -> tuple[np.ndarray, float]:
        point = self._site.bounds.clip(self._site.x + sign * t * self.direction)
        return point, self._site.change(point)

    def _bound(self, sign: float) -> float:
        return self._site.room(sign * self.direction * self.involved)

    def is_parabola(self) -> bool:
        """Whether f rises as the matrix says, on each side where there is room."""
        site, t, agreed = self._site, self._visible, []
        for sign in (1, -1) if t < math.inf else ():
            point, change = self._at(sign, t)
            site.note(point, change)
            if t <= self._bound(sign):
                agreed.append(1 / 2 < change / (CLEAR * site.margin) < 2)
        return self._is_convex and bool(agreed) and all(agreed)

    def scan(self, is_blind: bool = False) -> Line:
        """Follow f on both sides, downhill first, for as far as anything suggests a change.

        Along a line that f does not feel at all, that is as far as any units could be off.
        """
        site, extent = self._site, np.max(abs(self.direction))
        first, last = (_NEAREST, _FARTHEST * max(1, 1 / extent)) if self.is_sized else _UNSIZED
        last *= _BLIND if is_blind else 1.0
        slope, before = site.g @ self.direction, site.fall
        if self._visible < math.inf:
            first = max(min(self._visible / CLEAR, _NEAR if self.is_sized else 1), first * _NEAREST)
        sloping = CLEAR * site.margin / abs(slope)
        last = max(last, sloping if sloping < last * _UNSIZED[1] else 0.0)
        self.signs = (-1, 1) if slope > 0 else (1, -1)
        downhill = self._side(self.signs[0], first, last, 0.0)
        has_fallen = site.fall > before
        self.sides = [
            downhill,
            downhill if has_fallen else self._side(self.signs[1], first, last, downhill.noise),
        ]
        return self

    def rungs(self, first: float, last: float) -> Iterator[float]:
        """Closest together around 1, where a variable passes through 0."""
        t = first
        while t < last:
            yield t
            is_far = self.is_sized and t > CLEAR
            t = min(8 * t, 1 / 16) if t < 1 / 16 else 2 * t if t < 4 else (256 if is_far else 8) * t
        yield last

    def _side(self, sign: float, first: float, last: float, noise: float) -> Side:
        bound = self._bound(sign)
        rungs = self.rungs(first, max(last, bound if bound < math.inf else 0.0))
        side = explore(self._site, partial(self._at, sign), rungs, bound, noise)
        is_abrupt = side.shape in (Shape.WALL, Shape.JUMP) and math.isclose(side.reach, 1)
        return self._towards_zero(side) if is_abrupt else side

    def _towards_zero(self, abrupt: Side) -> Side:
        """A variable may matter again only at a size that is lost beside its present one."""
        site = self._site

        def path(t: float) -> tuple[np.ndarray, float]:
            point = site.bounds.clip(np.where(self.involved, site.x * math.exp(-t), site.x))
            return point, site.change(point)

        is_tail = explore(site, path, _SHRINKING).shape is Shape.TAIL
        return abrupt._replace(shape=Shape.TAIL) if is_tail else abrupt

    def report(self, findings: Findings, is_flat: bool = False) -> None:
        """Add what the sides show. `is_flat` says that the matrix has no curvature here."""
        site, involved, (downhill, uphill) = self._site, self.involved, self.sides
        shapes = [side.shape for side in self.sides]
        if Shape.FALLS in shapes:
            return
        reach = max(side.reach for side in self.sides)
        findings.reach = np.maximum(
            findings.reach, np.where(involved, reach * abs(self.direction), 0)
        )
        slope = abs(site.g @ self.direction)
        # A staircase that the slope knows nothing of is made by rounding.
        stairs = downhill.shape is Shape.JUMP and slope * downhill.reach > RISE * site.margin
        steep = stairs or slope > SLOPED * min(downhill.rate, uphill.rate)
        if steep and downhill.shape is not Shape.BOUND:
            findings.sloped |= involved
            findings.beside_wall |= Shape.WALL in shapes
        elif Shape.TAIL in shapes and all(shape in _ENDLESS for shape in shapes):
            away = self.signs[shapes[0] is Shape.TAIL] * self.direction * site.x > 0
            growing = involved & away & (shapes.count(Shape.TAIL) == 1 and Shape.OPEN in shapes)
            findings.drifting |= growing
            findings.on_plateau |= involved & ~growing.any()
        elif reach and (is_flat or Shape.BOWL not in shapes or {*shapes} & {*_LEVEL}):
            findings.flat |= involved
            findings.has_edge |= bool({Shape.EDGE, Shape.BOWL, Shape.TAIL} & {*shapes})
