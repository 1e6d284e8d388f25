"""The typical size of each variable, which makes the method independent of units.

A start gives the size, unless it is 0 or stands in for 0. Then the size is found by looking for a
move that changes the residuals about as much as the other variables' moves do.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_vector, refuse

from .points import Point, Points
from .region import Region
from .subproblem import norm

_BAND = 100.0  # effects within this factor of the usual one need no other scale
_FAINT = 1e-5  # of the largest effect: a start with less is taken to stand in for 0
_LOST = 1e-9  # of the residuals: so is one whose effect would soon drown in rounding
_JUMP = 1e3  # the most that one trial changes a move, where the effect is no guide
_LINEAR = 2.0  # by which an effect may miss being proportional to its move
_SLACK = 30.0  # and by which it may miss that, or its aim, and still be a guide
_RETREATS = (1.0, 0.3, 1e-2, 1e-5, 1e-8, 1e-11, 1e-14)
_FALLEN = 1e-6  # of its scale: the last steps are too long for a variable so small
_BALANCINGS = 3  # each costs a new model
_TRIALS = 8  # enough jumps to cover the SI prefixes


class Sizes:
    """The first scale, and its revisions unless the user gave it."""

    def __init__(self, region: Region, x_scale: Any) -> None:
        self._widths = region.upper - region.lower
        self._shares = np.ones(self._widths.size)  # of a variable's size: the least for its scale
        self._balancings = 0
        self.ours = x_scale is None or (isinstance(x_scale, str) and x_scale == "jac")
        given = self._given = as_vector("x_scale", 1.0 if self.ours else x_scale)
        n = self._widths.size
        if given.size not in (1, n) or not (np.isfinite(given) & (given > 0)).all():
            refuse("x_scale", x_scale, f"a finite number above 0, or {n} of them")

    def first(self, x0: np.ndarray) -> np.ndarray:
        return np.minimum(np.where(x0, np.abs(x0), 1.0) if self.ours else self._given, self._widths)

    def follow(self, points: Points) -> None:
        """A variable that outgrows its scale takes the scale along."""
        if self.ours:
            grown = np.maximum(points.scale, self._shares * np.abs(points.best.x))
            points.rescale(np.minimum(grown, self._widths))

    def balance(self, points: Points, in_any_case: bool) -> bool:
        """Shrink the scales that may have brought a run to a stop, and say whether to go on.

        They belong to variables that have fallen far below their start, or that matter on a much
        finer scale than their size, as the time of a peak does.
        """
        if len(points) == 1 or self._balancings == _BALANCINGS:
            return False
        columns = np.linalg.norm(points.fit.jac, axis=0)
        fair = max(norm(points.best.r), columns.min())
        coarse, sizes = columns > _JUMP * fair, np.abs(points.best.x)
        fallen = ~coarse & (sizes > 0) & (sizes < _FALLEN * points.scale)
        if not (self.ours and (coarse | fallen).any()):
            self._balancings += in_any_case
            return in_any_case
        self._balancings += 1
        scale = np.where(coarse, points.scale * fair / columns, points.scale)
        points.rescale(np.where(fallen, sizes, scale))
        self._shares = np.minimum(self._shares, points.scale / sizes)
        return True


class Probes:
    """Moves of one variable at a time from the start."""

    def __init__(
        self, start: Point, region: Region, evaluate: Callable[[np.ndarray], Point], noisy: bool
    ) -> None:
        self._start, self._region, self._evaluate, self._noisy = start, region, evaluate, noisy

    def first(self, k: int, length: float) -> Point | None:
        """A probe on whichever side has room and finite residuals, and nearer if need be."""
        for share in _RETREATS:
            for move in (share * length, -share * length):
                x = self._start.x.copy()
                x[k] += move
                if x[k] != self._start.x[k] and self._region.holds(x):
                    point = self._evaluate(x)
                    if point.f < math.inf:
                        return point
                elif self._region.projections and move < 0:
                    return None  # a move along a curved edge is not one of a single variable
        return None

    def revised(self, probes: dict[int, Point], radius: float) -> dict[int, Point]:
        """Probes of the right length for the variables whose start gives no size."""
        x0, effects = self._start.x, {k: self._effect(point) for k, point in probes.items()}
        known = [effect for k, effect in effects.items() if x0[k] and effect]
        faint = max(_LOST, _FAINT * min(1.0, max(known, default=0.0)))
        known = [effect for effect in known if effect >= faint]
        usual, found = float(np.median(known)) if known else radius, {}
        for k, point in probes.items():
            if effects[k] < (faint if x0[k] else usual / _BAND):
                found[k] = self._lengthened(k, point, usual)
            elif not x0[k]:
                found[k] = self._shortened(k, point, usual)
        return found

    def _effect(self, point: Point) -> float:
        change = norm(point.r - self._start.r) / norm(self._start.r)
        return change if point.f < math.inf else math.inf

    def _moved(self, k: int, point: Point, factor: float) -> tuple[Point, float]:
        """A probe so many times as far if the bounds allow, and the factor that they allowed."""
        x, move = self._start.x.copy(), point.x[k] - self._start.x[k]
        x[k] = np.clip(x[k] + factor * move, self._region.lower[k], self._region.upper[k])
        moved = self._evaluate(x) if x[k] != point.x[k] and self._region.holds(x) else point
        return moved, (x[k] - self._start.x[k]) / move

    def _lengthened(self, k: int, point: Point, usual: float) -> Point:
        """Only while the effect keeps in proportion: beyond that the variable is not linear."""
        for _ in range(_TRIALS):
            effect = self._effect(point)
            if effect >= usual / _SLACK:
                break
            longer, factor = self._moved(k, point, min(usual / effect, _JUMP) if effect else _JUMP)
            grown = self._effect(longer)
            fits = (
                factor / _LINEAR < grown / effect < factor * _LINEAR
                if effect
                else 0 < grown < usual
            )
            if longer is point or not fits:
                break
            point = longer
        return point

    def _shortened(self, k: int, first: Point, usual: float) -> Point:
        """An effect of the usual size may still have saturated, which a shorter move shows."""
        point = first
        for _ in range(_TRIALS):
            effect = self._effect(point)
            if effect > usual * _BAND:
                point = self._moved(k, point, max(usual / effect, 1 / _JUMP))[0]
                continue
            if self._noisy:
                return point
            shorter = self._moved(k, point, 1 / _JUMP)[0]
            saturation = self._effect(shorter) * _JUMP / effect if effect else 0.0
            if saturation <= _SLACK:
                if saturation <= _LINEAR:
                    return point
                nearer = self._moved(k, point, 1 / (_LINEAR * saturation))[0]
                return nearer if nearer.f < math.inf else point
            point = shorter
        return first  # no move was short enough, as happens with noise
