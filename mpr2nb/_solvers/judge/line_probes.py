"""What f does along a path from x: it falls, stays level, or rises, and then in what shape."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .margins import CLEAR, PROBED, RISE, SMOOTH_POWER, STEEPEST_POWER, SURE
from .site import Site

Path = Callable[[float], tuple[np.ndarray, float]]  # the point at a distance, and f's change there

_BISECTIONS = 64  # which take any bracket to float64's resolution
_GUESSES = 3  # of those, that take f to rise as a power
_ACCURACY = 1.1  # of a change whose distance is sought
_ONWARDS = 2.0 ** np.arange(8, 330, 8)  # times the last distance, while f keeps falling


class Shape(Enum):
    BOWL = auto()  # f rises as a power of the distance
    EDGE = auto()  # the same, from the edge of a level stretch
    TAIL = auto()  # as an exponential or an inverse power does, so it only seems level
    JUMP = auto()
    WALL = auto()  # f is not finite beyond
    BOUND = auto()
    OPEN = auto()  # it is level for as far as it was followed
    FALLS = auto()


class Side(NamedTuple):
    shape: Shape
    reach: float  # how far f stays level
    rate: float = math.inf  # of a rise that is linear or sharper, as at a kink
    noise: float = 0.0  # the largest change that was found to be no more


def explore(
    site: Site,
    path: Path,
    rungs: Iterable[float],
    bound: float = math.inf,
    noise: float = 0.0,
    bisections: int = _BISECTIONS,
) -> Side:
    """The site is told of any fall. `bound` is the distance from which the bounds bend the path."""
    profile = _Profile(site, path, max(noise, site.margin), bisections)
    profile.climb(rungs)
    side = Side(Shape.FALLS, 0.0) if site.fall else profile.side()
    is_stopped = bound < math.inf and (side.reach >= bound / _ACCURACY or side.shape is Shape.EDGE)
    side = Side(Shape.BOUND, min(bound, side.reach)) if is_stopped else side
    return side._replace(noise=profile.noise)


class _Profile:
    def __init__(self, site: Site, path: Path, noise: float, bisections: int) -> None:
        self._site, self._path, self.noise, self._bisections = site, path, noise, bisections
        self._seen = [(0.0, 0.0)]  # distances in order, with f's changes; infinite at a wall

    def _change(self, t: float) -> tuple[np.ndarray, float]:
        point, change = self._path(t)
        return point, 0.0 if abs(change) <= self._site.margin_at(point) else change

    def climb(self, rungs: Iterable[float]) -> None:
        """Until f clearly rises. A first rise may be a special case's, or a ripple."""
        site, seen, last_point, first_noise = self._site, self._seen, self._site.x, 0.0
        earlier = site.lowest, site.fall
        for t in rungs:
            point, change = self._change(t)
            before = seen[-1][1]
            if not math.isfinite(change):
                site.meets_wall |= before < 0 or change < 0
                site.is_endless |= change < 0 and self._is_open(point) and before < -1e100
                seen.append((t, math.inf))
                return
            goes_on = before and change / before > 1 / 2 and t < CLEAR
            if change and not (goes_on or site.is_real(point, change)):
                first_noise = first_noise or (abs(change) if t < 1 else site.margin)
                if abs(change) > CLEAR * first_noise and t >= 1:
                    return  # it grows with x, and will mislead
                self.noise = max(self.noise, SURE * abs(change))
                if SURE * self.noise > site.fall:  # a fall nearer to x was one of its ripples
                    site.lowest, site.fall = earlier
                continue
            site.note(point, change, True)
            seen.append((t, change))
            if self._has_risen() or (t > 1 and np.array_equal(point, last_point)):
                return
            last_point = point
        self._follow_down()

    def _has_risen(self) -> bool:
        if len(self._seen) <= 3:
            return False
        a, b, c = (change for _, change in self._seen[-3:])
        return c - b > b - a > 0 and c - a > 2 * RISE * self.noise

    def _follow_down(self) -> None:
        site, (t, change) = self._site, self._seen[-1]
        if not change < self._seen[max(len(self._seen) - 2, 0)][1] < 0:
            return
        for factor in _ONWARDS:
            point, further = self._path(t * factor)
            if not -math.inf < further < change - self.noise:
                site.is_endless |= further == -math.inf and self._is_open(point)
                return
            site.note(point, change := further)
        site.is_endless |= self._is_open(point) and site.lowest is point

    def _is_open(self, point: np.ndarray) -> bool:
        """Whether some variable moves where no bound would stop it."""
        site = self._site
        ahead = np.where(point > site.x, site.bounds.upper, site.bounds.lower)
        return bool(np.isinf(ahead[point != site.x]).any())

    def side(self) -> Side:
        """From the distances at which f has risen by three amounts in geometric progression."""
        if max(change for _, change in self._seen) <= self.noise:
            return Side(Shape.OPEN, math.inf)
        reach, first = self._crossing(self.noise)
        if self._site.fall:  # a term that had underflowed came back at the edge
            return Side(Shape.FALLS, 0.0)
        if first == math.inf:
            return Side(Shape.WALL, reach)
        # Where one digit of x takes f past its margin, only a larger rise has a shape.
        least = RISE * first if first > CLEAR * self.noise else self.noise
        if self._seen[-1][1] == math.inf:  # f may rise further before the wall
            self._crossing(SURE * RISE * least)
        most = min(RISE * least, max(c for _, c in self._seen if c < math.inf) / 2)
        if most < CLEAR * least:
            walled = self._seen[-1][1] == math.inf
            shape = Shape.JUMP if least > first else Shape.WALL if walled else Shape.EDGE
            return Side(shape, reach)
        levels = least, math.sqrt(least) * math.sqrt(most), most
        (near, _), (middle, _), (far, rise) = map(self._crossing, levels)
        if rise > CLEAR * most or PROBED * (far - near) < near:
            return Side(Shape.WALL if rise == math.inf else Shape.JUMP, reach)
        # On t^p the second stretch is the longer by this much to the power of 1 / p.
        growth = math.sqrt(most / least)
        if far - middle < (middle - near) * growth ** (1 / STEEPEST_POWER):
            # So does the noise of a sum that is about to underflow.
            return Side(
                Shape.TAIL if self._site.is_real(*self._path(middle)) else Shape.WALL, reach
            )
        shape = Shape.EDGE if near > SURE * (far - near) else Shape.BOWL
        is_smooth = far - middle < (middle - near) * growth ** (1 / SMOOTH_POWER)
        return Side(shape, reach, math.inf if is_smooth else rise / far)

    def _crossing(self, level: float) -> tuple[float, float]:
        """The first distance at which f has risen that far, and the rise there."""
        site, seen = self._site, self._seen
        for count in range(self._bisections):
            above_level = (k for k, (_, change) in enumerate(seen) if change > level)
            k = next(above_level, len(seen) - 1)  # a level may have overflowed
            (below, _), (above, rise) = seen[k - 1], seen[k]
            t = self._by_power(k, level * math.sqrt(_ACCURACY)) if count < _GUESSES else 0.0
            if not below < t < above:
                t = max(math.sqrt(below) * math.sqrt(above), above / 8 * (not below))
            if rise < _ACCURACY * level or not below < t < above:
                break
            point, change = self._change(t)
            if -math.inf < change < -max(self.noise, site.fall):
                site.note(point, change)
                site.meets_wall |= bool(site.fall) and rise == math.inf
                self.noise = self.noise if site.fall else -SURE * change
            bisect.insort(seen, (t, change if math.isfinite(change) else math.inf))
        return above, rise

    def _by_power(self, k: int, level: float) -> float:
        """Where f would reach a level below that of point k, if it rose as a power. Or 0."""
        pair = self._seen[k - 1 : k + 1] if self._seen[k - 1][1] > 0 else self._seen[k : k + 2]
        if len(pair) < 2 or not 0 < pair[0][1] < pair[1][1] < math.inf:
            return 0.0
        (near, low), (far, high) = np.log(pair)
        return float(np.exp(near + (far - near) * (math.log(level) - low) / (high - low)))
