"""The first points of an attempt: at x0, after a restart, or from saved evaluations."""

import math
from collections.abc import Iterable

import numpy as np

from .points import Point, Points
from .scales import Probes
from .search import Search
from .subproblem import norm

_MOVED = 3  # points in a soft restart, as in the paper
_INDEPENDENT = 0.1  # the share of a saved point's offset that must be in a new direction


def along_coordinates(search: Search, count: int, revise: bool) -> None:
    """Move the first few variables in turn, and correct the sizes that prove wrong."""
    points, region = search.points, search.region
    start, scale = points.best, points.scale.copy()

    def probe(base: Point, variables: Iterable[int]) -> dict[int, Point]:
        probes = Probes(base, region, search.evaluate, search.rules.noisy)
        tried = {k: probes.first(k, search.radius * scale[k]) for k in variables}
        found = {k: point for k, point in tried.items() if point}
        for k, point in probes.revised(found, search.radius).items() if revise else ():
            found[k], scale[k] = point, abs(point.x[k] - base.x[k]) / search.radius
        return found

    found = probe(start, range(min(count, scale.size)))
    # A rate has no effect while its amplitude is 0, so its size shows only once that has moved.
    idle = [k for k in found if not start.x[k] and np.array_equal(found[k].r, start.r)]
    if revise and 0 < len(idle) < len(found):
        x = start.x.copy()
        for k in found.keys() - idle:
            x[k] = found[k].x[k]
        if region.holds(x) and 0 < (base := search.evaluate(x)).f < math.inf:
            found |= probe(base, idle)
    points.rescale(np.minimum(scale, region.upper - region.lower))
    for point in found.values():
        points.put(point)


def fill(search: Search, count: int) -> None:
    """Add points in random directions until there are so many."""
    while len(search.points) < min(count, search.capacity):
        search.explore(search.new_direction(), search.radius)
    points, least = search.points, search.evaluate.least
    if least and least.f < points.best.f:  # a probe that was set aside
        points.put(least, points.place_for(least, search.radius))


def restart_softly(search: Search) -> None:
    """Widen the radii, and move the best point and its nearest neighbours that far."""
    search.reset()
    points = search.points
    if search.growing:
        return
    # The best point goes last, so that the others are placed around it.
    for place in np.argsort(points.fit.distances)[:_MOVED][::-1]:
        search.move(int(place), search.radius)


def from_saved(saved: list[Point], scale: np.ndarray, radius: float) -> Points:
    """The best point, with the nearest others within the radius that span new directions."""
    points = Points(min(saved, key=lambda point: point.f), scale)
    for point in sorted(saved, key=lambda point: norm(points.offset(point.x))):
        offset = points.offset(point.x)
        if norm(offset) > radius or len(points) > scale.size:
            break
        if norm(points.unexplored() @ offset) > _INDEPENDENT * norm(offset):
            points.put(point)
    return points
