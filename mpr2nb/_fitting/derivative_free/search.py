"""The iteration: Gauss-Newton steps on a linear model, in a trust region with two radii.

It follows Cartis, Fiala, Marteau and Roberts (arXiv 1804.00154), with the convex constraints of
Hough and Roberts (arXiv 2111.05443). `least_radius` is their rho: the resolution at which the
search works, which falls only when a sound model has failed there. Our `rho` is the ratio of the
decrease to its prediction, as in the other solvers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpr2nb._solvers.engine.state import FIRST_ORDER, SMALL_STEP

from .controls import Ended
from .evaluations import Evaluations
from .points import Point, Points
from .region import Region
from .subproblem import EPS, norm

# The papers' values.
_POOR, _GOOD = 0.1, 0.7  # ratios
_GROWTH, _STEP_GROWTH = 2.0, 4.0  # of the radius after a good step, from itself and from the step
_LARGEST_RADIUS = 1e10
_SHORT = 0.5  # of the least radius: a shorter step calls for the safety step
_SAFETY_DECREASE = 0.1
_NEARLY_LEAST = 1.5
_FAR, _FAR_LEAST = 2.0, 10.0  # in radii and in least radii: a point beyond both is moved
_EXPLORING = 0.1  # of the radius: what a step adds in a new direction while the set grows

_PROMISING = 0.5  # of the cost: a step that promises so much is tried however short it is
_CONVERGING = 0.25  # a step that leaves this share of the cost bears out the model
_ILL_POISED = 100.0  # a polynomial that reaches this in the ball has its point moved
_WILD = 1e6  # times the set's largest cost: such a point would swamp the model
_RETREATS = (1.0, 0.3, 0.1)  # of the radius, where evaluations fail
_LONG_RETREATS = (1.0, 0.1, 1e-3)  # the same for a point that the model cannot do without
_THIN = 1e-6  # of the radius: a region with less room in some direction is flat
_DRAWS = 3  # directions that are tried before giving up

UNDEFINED = (
    "The residuals are not finite at the points near x that promise a decrease. If x is at the "
    "edge of their domain, describe that edge with bounds or projections."
)


@dataclass
class Rules:
    """How fast the radii shrink."""

    first_radius: float
    radius_decrease: float
    least_radius_decrease: float
    extra_steps: int
    noisy: bool


class Search:
    """The points and radii of one attempt. A callback sees it as `solver.state`."""

    def __init__(
        self,
        points: Points,
        size: int,
        region: Region,
        evaluate: Evaluations,
        rules: Rules,
        random: np.random.Generator,
    ) -> None:
        self.points, self.size, self.region, self.rules = points, size, region, rules
        self.evaluate, self.random = evaluate, random
        self.reset()

    def reset(self) -> None:
        self.radius = self.least_radius = self.rules.first_radius
        self.rho = self.step_norm = math.nan
        self.kind = "start"
        self.converging = self.blocked = False

    @property
    def growing(self) -> bool:
        return len(self.points) <= self.points.dimension

    @property
    def sound(self) -> bool:
        """Whether all the points are near, which failed evaluations may have prevented."""
        return self.points.fit.distances.max() <= _FAR_LEAST * self.least_radius

    @property
    def capacity(self) -> int:
        return self.size - (self.points.scale.size - self.points.dimension)

    def proposal(self, radius: float) -> tuple[np.ndarray, float]:
        """The model's best point within the radius, and the decrease that it promises."""
        best = self.points.best
        x = self.region.descend(best.x, self.points.scale, self.points.fit.jac, best.r, radius)
        return x, self._promise(x)

    def _promise(self, x: np.ndarray) -> float:
        change = self.points.fit.jac @ self.points.offset(x)
        return float(-change @ (self.points.best.r + change / 2))

    def iterate(self) -> bool:
        """One iteration. False if nothing more can be gained at this least radius."""
        points, self.rho = self.points, math.nan
        x, promise = self.proposal(self.radius)
        self.step_norm = norm(points.offset(x))
        short = self.step_norm < _SHORT * self.least_radius
        wide = self.radius > self.least_radius
        if self.growing:
            self._grow(x, short)
            return True
        # A short step that has just failed is no better for the model that it left behind.
        hopeful = promise > _PROMISING * points.best.f and self.kind in ("start", "successful")
        if (short and not hopeful) or not promise > EPS * points.best.f:
            self.kind, self.converging = "safety", False
            self._set_radius(_SAFETY_DECREASE * self.radius)
            return self._mend() or self.radius > self.least_radius or (wide and not short)
        self._try(x, promise)
        if self.rho >= _POOR:
            for _ in range(min(self.rules.extra_steps, len(points) - 1)):
                self.move(int(np.argmax(points.fit.distances)), self.radius)
            return True
        return self._mend() or self.rho > 0 or wide or short

    def refine(self, final: float) -> None:
        """Lower the least radius, though not below `final`."""
        factor = self.rules.least_radius_decrease
        lower = factor * self.least_radius
        self.radius = (1 + factor) / 2 * self.least_radius
        self.least_radius = lower if lower > final * (1 + math.sqrt(EPS)) else final
        self._set_radius(self.radius)

    def _set_radius(self, radius: float) -> None:
        near = radius <= _NEARLY_LEAST * self.least_radius
        self.radius = self.least_radius if near else min(radius, _LARGEST_RADIUS)

    def _try(self, x: np.ndarray, promise: float) -> None:
        points, length, rules = self.points, self.step_norm, self.rules
        point, before = self.evaluate(x), points.best.f
        self.rho = (before - point.f) / promise
        self.converging = point.f <= _CONVERGING * before
        self.kind = "successful" if self.rho >= _POOR else "unsuccessful"
        self.blocked = point.f == math.inf
        if not point.f / _WILD <= max(each.f for each in points.all):
            self.kind = "failed"
            self._set_radius(length / 2)
            return
        if self.rho >= _GOOD:
            self._set_radius(max(_GROWTH * self.radius, _STEP_GROWTH * length))
        elif self.rho >= _POOR:
            self._set_radius(max(rules.radius_decrease * self.radius, length))
        else:
            self._set_radius(min(rules.radius_decrease * self.radius, length))
        full = len(points) >= self.capacity
        points.put(point, points.place_for(point, self.radius) if full else None)

    def _mend(self) -> bool:
        """The geometry step: move a point that is too far, or that makes the set too flat."""
        distances, steepness = self.points.fit.distances, self.points.steepness()
        if distances.max() > max(_FAR * self.radius, _FAR_LEAST * self.least_radius):
            radius = max(min(_SAFETY_DECREASE * distances.max(), self.radius), self.least_radius)
            return self.move(int(np.argmax(distances)), radius)
        if steepness.max() * self.least_radius > _ILL_POISED:
            return self.move(int(np.argmax(steepness)), self.least_radius, math.sqrt(_ILL_POISED))
        return False

    def move(self, place: int, radius: float, least: float = 0.0) -> bool:
        """Put a point where its Lagrange polynomial is largest, if that is above `least`."""
        point = self.farthest_along(self.points.fit.slopes[place], radius, least)
        if point is not None:
            self.points.put(point, place)
        return point is not None

    def farthest_along(
        self,
        slope: np.ndarray,
        radius: float,
        least: float = 0.0,
        retreats: Sequence[float] = _RETREATS,
    ) -> Point | None:
        """Evaluate where |slope @ s| is largest. If that fails, try the other side, and nearer."""
        points, size = self.points, norm(slope)
        for share in retreats if size else ():
            sides = []
            for sign in (1, -1):
                # Asking a linear residual for more than the ball allows makes it largest.
                row, aim = sign * slope[None] / size, np.array([-2 * share * radius])
                x = self.region.descend(points.best.x, points.scale, row, aim, share * radius)
                sides.append((abs(slope @ points.offset(x)), self._promise(x), x))
            # Of two sides that serve alike, the model says which may also lower the cost.
            enough = max(value for value, _, _ in sides) / 2
            for value, _, x in sorted(sides, key=lambda side: (side[0] < enough, -side[1])):
                if value > max(least * share, enough / _ILL_POISED):
                    point = self.evaluate(x)
                    if point.f < math.inf:
                        return point
        return None

    def new_direction(self) -> np.ndarray:
        """A random one of length 1. Until the points span the space, it is orthogonal to them."""
        basis = self.points.unexplored() if self.growing else np.eye(self.points.scale.size)
        direction = self.random.standard_normal(len(basis)) @ basis
        return direction / norm(direction)

    def _grow(self, x: np.ndarray, short: bool) -> None:
        """Take the step that the known directions offer, and learn one more on the way."""
        points, self.kind, before = self.points, "growing", self.points.best.f
        direction, length = self.new_direction(), _EXPLORING * self.radius
        aside = self.region.nearest(x + length * points.scale * direction, points.scale)
        if not short and aside is not None and abs(direction @ points.offset(aside)) > length / 2:
            promise, point = self._promise(x), self.evaluate(aside)
            self.rho = (before - point.f) / promise if promise > 0 else math.nan
            self._set_radius(self.radius * (_GROWTH if self.rho >= _GOOD else 1 / _GROWTH))
            if point.f < math.inf:
                points.put(point)
                return
        self.explore(direction, self.least_radius)

    def explore(self, direction: np.ndarray, radius: float) -> None:
        """Add a point in this direction, or else in another that is new."""
        points, before = self.points, self.evaluate.failures
        for _ in range(_DRAWS):
            if point := self.farthest_along(direction, radius, _THIN * radius, _LONG_RETREATS):
                points.put(point)
                return
            direction = self.new_direction()
        if self.evaluate.failures > before:
            raise Ended(SMALL_STEP, UNDEFINED)
        points.dimension = min(points.dimension, len(points) - 1)  # the sets leave no more room
        if not points.dimension:
            raise Ended(FIRST_ORDER, "The constraints allow no other point.")
