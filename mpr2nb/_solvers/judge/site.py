"""A point, and the values of f around it: which changes are real, and the lowest so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpr2nb._models.bounds import Bounds

from .margins import CLEAR, ROUNDINGS, SURE

_NUDGES = 1e-2 / 32.0 ** np.arange(8, -1, -1)  # of each variable, in search of a jump in f
_LINES = 3
_HALVINGS = 8  # of a move, which leave little of a smooth change and all of a jump


@dataclass
class Site:
    x: np.ndarray
    f: float
    g: np.ndarray  # 0 where a bound holds the variable
    bounds: Bounds
    value: Callable[[np.ndarray], float]  # NaN outside f's domain
    unit: float  # the roundoff of x
    weights: np.ndarray  # each variable's curvature, or 0 if it has none to trust
    gradient: Callable[[np.ndarray], np.ndarray]
    is_derived: bool  # the gradient is that of f's own program
    margin: float = 0.0  # a change of f that its noise at x may explain

    def __post_init__(self) -> None:
        self.lowest, self.fall = self.x, 0.0
        self.meets_wall = False  # f falls towards points where it is not finite
        self.is_endless = False  # or for as far as it was followed
        self.resolved = np.ones(self.x.size, bool)  # f is smooth in their last digits

    def change(self, point: np.ndarray) -> float:
        """It must be within the bounds."""
        return self.value(point) - self.f if np.isfinite(point).all() else math.nan

    def room(self, direction: np.ndarray) -> float:
        """How far x can move before it meets a bound."""
        if not self.bounds:
            return math.inf
        ends, moving = np.where(direction > 0, self.bounds.upper, self.bounds.lower), direction != 0
        return float(np.min((ends - self.x)[moving] / direction[moving], initial=math.inf))

    def margin_at(self, point: np.ndarray) -> float:
        """Rounding grows with the variables."""
        rounding = self.unit * ROUNDINGS * (point - self.x)
        return self.margin + SURE * float((self.weights * rounding) @ rounding)

    def is_real(self, point: np.ndarray, change: float) -> bool:
        """Noise is made of jumps, so f's own change is one beside which no such jump is found.

        It is sought on both sides, since one of them may hold a true discontinuity. A fall would
        move x, so that is tried along more lines.
        """
        random = np.random.default_rng(0)
        for _ in range(_LINES if change < 0 else 1):
            moves = np.where(self.resolved, point * random.uniform(-1, 1, point.size), 0.0)
            if moves.any() and (ahead := self._jumps(point, change, moves)) is not False:
                behind = self._jumps(point, change, -moves)
                if behind or (ahead and behind is None):
                    return False
        return True

    def _jumps(self, point: np.ndarray, change: float, moves: np.ndarray) -> bool | None:
        """None if a wall is in the way, or f does not change at all."""

        def at(t: float) -> tuple[float, float]:
            return t, self.change(self.bounds.clip(point + t * moves))

        near = far = 0.0, change
        for nudge in _NUDGES:
            if not math.isfinite((tried := at(nudge))[1]):
                if not SURE * SURE * abs(far[1] - change) > abs(change):
                    return None
                break
            # The nearest of like changes, since a narrow peak passes for a jump from afar.
            far = tried if abs(tried[1] - change) > 2 * abs(far[1] - change) else far
            if abs(far[1] - change) > SURE * abs(change):
                break
        if far is near:
            return self._is_absorbed(point) or None
        # Halve the move, keeping the half over which f changes more.
        gaps = [abs(far[1] - near[1])]
        while SURE * SURE * gaps[-1] > abs(change):
            if len(gaps) > _HALVINGS and gaps[-1] > gaps[-_HALVINGS] / SURE:
                return True
            middle = at((near[0] + far[0]) / 2)
            is_nearer = abs(middle[1] - near[1]) > abs(middle[1] - far[1])
            near, far = (near, middle) if is_nearer else (middle, far)
            gaps.append(abs(far[1] - near[1]))
        if not (self.is_derived and len(gaps) > 1 and gaps[-1] > self.margin):
            return False
        # Between two jumps, rounding leaves ramps of which the gradient knows nothing.
        start, end = (self.bounds.clip(point + t * moves) for t in (near[0], far[0]))
        return not abs(self.gradient(start / 2 + end / 2) @ (end - start)) > gaps[-1] / SURE

    def _is_absorbed(self, point: np.ndarray) -> bool:
        """f is frozen there. Is that because a variable has grown until it absorbs the others?"""
        grown = abs(point) > CLEAR * abs(self.x)
        nudged = self.bounds.clip(self.x * (1 + _NUDGES[-1] * ~grown))
        return bool(grown.any() and abs(self.change(nudged)) > self.margin)

    def note(self, point: np.ndarray, change: float, is_real: bool = False) -> None:
        """Keep the point if f is lowest there, and not by noise."""
        is_lowest = -math.inf < change < -max(self.fall, self.margin_at(point))
        if is_lowest and (is_real or self.is_real(point, change)):
            self.lowest, self.fall = point, -change
