"""What f does along a line from x: it falls, rises at some distance, or stays level."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

Change = Callable[[float], float]  # f(x + t d) - f(x)

FAR = 1 / 16  # a level stretch this long, in the variables' sizes, may hide a dip or be a plateau
_BISECTIONS = 40
_FIRST_GAP = 1e3  # past the edge, in widths of its bracket
_MAX_RISE = math.exp(12)  # over four times the distance: that of the 8th power is less
_MAX_DOUBLINGS = 200


class Falls(Exception):
    """f is lower at t, by `gain`."""

    def __init__(self, t: float, gain: float) -> None:
        self.t, self.gain = t, gain


class Side(NamedTuple):
    level_to: float  # infinite if f never rose
    rises_at: float
    saturates: bool = False  # it rises as the edge of an exponential does, not as a power


def distances(first: float, last: float) -> Iterator[float]:
    """Closest together around 1, where a variable passes through 0."""
    t = first
    while t < last:
        yield t
        t = min(8 * t, 1 / 16) if t < 1 / 16 else 2 * t if t < 4 else 8 * t


def explore(change: Change, margin: float, first: float, last: float, sized: bool) -> Side:
    """Raises Falls. Changes within `margin` are noise. If `sized`, t = 1 changes x by its size."""
    level = 0.0
    for t in distances(first, last):
        noise = margin * (1 + t) ** 2 if sized else margin  # rounding grows with x
        if not _is_level(change, t, noise):
            return edge(change, noise, level, t) if sized and level >= FAR else Side(level, t)
        level = t
    return Side(math.inf, math.inf)


def _is_level(change: Change, t: float, margin: float) -> bool:
    found = change(t)
    if -math.inf < found < -margin:
        raise _lowest(change, t, found)
    return abs(found) <= margin


def _lowest(change: Change, t: float, found: float) -> Falls:
    for _ in range(_MAX_DOUBLINGS):
        if not -math.inf < (further := change(2 * t)) < found:
            break
        t, found = 2 * t, further
    return Falls(t, -found)


def edge(change: Change, margin: float, level: float, risen: float) -> Side:
    """A term that has underflowed comes back at the edge of the level stretch, and may lower f."""
    for _ in range(_BISECTIONS):
        middle = (level + risen) / 2
        try:
            level, risen = (middle, risen) if _is_level(change, middle, margin) else (level, middle)
        except Falls as dip:
            raise _deepest(change, dip, risen) from None
    gap, steepest = _FIRST_GAP * (risen - level), 1.0
    last = change(risen + gap / 4)
    while gap < max(4 * risen, 0.5) and 0 < last < math.inf:
        rise = change(risen + gap)
        steepest, last, gap = max(steepest, rise / last), rise, 4 * gap
    return Side(level, risen, steepest > _MAX_RISE)


def _deepest(change: Change, dip: Falls, risen: float) -> Falls:
    """Towards the wall, since the edge of a dip is still nearly level."""
    for _ in range(_BISECTIONS // 4):
        middle = (dip.t + risen) / 2
        found = change(middle)
        dip, risen = (Falls(middle, -found), risen) if found < -dip.gain else (dip, middle)
    return dip
