"""The floor of a curved valley, which a straight line soon leaves.

It is a profile of f: one variable, the pivot, is moved, and the others go down to the floor again.
Where f is soft in several directions each has a pivot, and the other pivots stay.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from .line_probes import Shape, Side, explore
from .lines import Line
from .margins import CLEAR, SURE, UNDETERMINED
from .site import Site

Solve = Callable[[np.ndarray], np.ndarray]
Pairs = list[tuple[np.ndarray, np.ndarray]]

_CORRECTIONS, _BISECTIONS, _FAILURES = 16, 24, 3
_SHRINKING = 32.0 ** -np.arange(1, 18)
_LEAST_SHARE = 0.05  # of a direction's largest entry, for a pivot that leaves the rest well posed


class _Lost(Exception):
    """The floor was missed too often."""


def pivoted(directions: np.ndarray, x: np.ndarray, roots: np.ndarray) -> dict[int, np.ndarray]:
    """A basis of their span. Each member moves one pivot, which changes most for its size."""
    rows, basis = list(directions), dict[int, np.ndarray]()
    while rows:
        shares = abs(np.array(rows)) * roots
        rates = np.where(shares >= _LEAST_SHARE * shares.max(), abs(np.array(rows) / x), -1.0)
        row, k = np.unravel_index(np.argmax(rates), rates.shape)
        chosen = rows.pop(row)
        chosen = chosen / chosen[k]
        rows = [other - other[k] * chosen for other in rows]
        basis = {j: other - other[k] * chosen for j, other in basis.items()} | {int(k): chosen}
    return basis


class Valley(Line):
    """Distances are in the pivot's size. `solve` inverts the matrix at x without any pivot."""

    def __init__(
        self, site: Site, direction: np.ndarray, pivot: int, weights: np.ndarray, solve: Solve
    ) -> None:
        super().__init__(site, direction, 0.0, weights)
        self._pivot, self._solve, self.is_sized = pivot, solve, bool(site.x[pivot])
        self.direction = direction * (abs(site.x[pivot]) or 1.0)
        self.straight = 0.0  # how far f stays level without corrections
        self.noise = 0.0  # that was met on the way
        self._bowls: list[Side] = []  # the sides on which the floor rises, far from x

    def _side(self, sign: float, first: float, last: float, noise: float) -> Side:
        """Where the floor is lost the shape is WALL, unless f had risen or gone far by then."""
        site, meets_wall = self._site, self._site.meets_wall
        line = explore(site, lambda t: self._at(sign, t), self.rungs(first, last), bisections=1)
        self.straight, self.noise = max(self.straight, line.reach), max(self.noise, line.noise)
        if line.shape is Shape.FALLS or line.reach == math.inf:
            return line
        floor = _Floor(site, sign * self.direction, self._pivot, self._solve)
        try:
            rungs = self.rungs(line.reach, last)
            side = explore(site, floor, rungs, noise=noise, bisections=_BISECTIONS)
        except _Lost:
            side = Side(Shape.WALL, floor.level_to)
        site.meets_wall = meets_wall
        if side.shape not in (Shape.WALL, Shape.JUMP):
            side = side._replace(rate=math.inf)
            self._bowls += [side] * bool(side.shape is Shape.BOWL and side.reach > UNDETERMINED)
            return side
        # As the pivot goes to 0, another variable may go to infinity.
        is_open = side.reach > SURE or floor.growth > CLEAR
        shape = Shape.OPEN if is_open else Shape.BOWL if floor.has_risen else Shape.WALL
        return Side(Shape.BOUND if floor.meets_bound else shape, side.reach)

    def scan(self, is_blind: bool = False) -> Valley:
        super().scan(is_blind)
        # A power of the pivot is an inverse power of the variable that grows as it shrinks.
        if any(side.shape is Shape.OPEN for side in self.sides):
            self.sides = [
                side._replace(shape=Shape.TAIL) if side in self._bowls else side
                for side in self.sides
            ]
        return self


def shrink(site: Site, direction: np.ndarray, pivot: int, solve: Solve) -> None:
    """Follow the floor as one or more pivots go to 0, which is one direction's length away."""
    floor = _Floor(site, direction, pivot, solve, -1.0)
    with suppress(_Lost):
        for left in _SHRINKING:
            point, change = floor(-left)
            site.note(point, change)
            if not change <= site.margin_at(point):
                return


class _Floor:
    """A path along it, on which f is NaN where it could not be found.

    x is at distance `start`. From -1, distances keep their digits as the pivot goes to 0.
    """

    def __init__(
        self, site: Site, direction: np.ndarray, pivot: int, solve: Solve, start: float = 0.0
    ) -> None:
        self._site, self._direction, self._pivot, self._solve = site, direction, pivot, solve
        self._roots = np.sqrt(site.weights)
        self._size = np.linalg.norm(site.x * self._roots) or math.inf
        self.growth = 1.0  # of x, while f is level
        self._known, self._failures = {start: site.x}, 0
        self._origin = site.x[pivot] - start * direction[pivot]
        self.level_to, self.has_risen, self.meets_bound = 0.0, False, False

    def __call__(self, t: float) -> tuple[np.ndarray, float]:
        site, point, change, is_bent = self._site, self._site.x, math.inf, False
        for count, guess in enumerate(self._guesses(t)):
            found = site.change(guess := site.bounds.clip(guess))
            if -math.inf < found < change / SURE:
                point, change, is_bent = guess, found, count > 0
            if change <= site.margin_at(point):
                break
        point, change, is_floor = self._corrected(point, change, is_bent)
        if change <= site.margin_at(point):
            self._known[t], self.level_to = point, max(self.level_to, t)
            self.growth = max(self.growth, float(np.linalg.norm(point * self._roots) / self._size))
            return point, change
        meets_bound = (abs(site.bounds.active(point)) > abs(site.bounds.active(site.x))).any()
        if is_floor and not meets_bound:
            self._known[t] = point
            self.has_risen |= change > SURE * site.margin_at(point)
            return point, change
        self.meets_bound, self._failures = self.meets_bound or bool(meets_bound), self._failures + 1
        if self._failures >= _FAILURES:
            raise _Lost
        return point, math.nan

    def _guesses(self, t: float) -> Iterator[np.ndarray]:
        """From the last points of the floor: as lines, hyperbolas, powers, or exponentials."""
        k, nearer = self._pivot, [s for s in self._known if s < t]
        near, *others = sorted(nearer, reverse=True)
        base, target = self._known[near], self._origin + t * self._direction[k]
        slopes, rates = self._direction, self._direction / base
        if others:
            other = self._known[others[0]]
            slopes = (base - other) / (near - others[0])
            rates = np.log(base / other) / (near - others[0])
        straight = base + slopes * (t - near)
        straight[k] = target
        yield straight
        if math.isfinite(ratio := (other if others else base)[k] / target):
            guess = base + slopes * (t - near) * ratio
            guess[k] = target
            yield guess
        for length in np.log(target / base[k]) / rates[k], t - near:
            if math.isfinite(length):
                guess = np.where(np.isfinite(rates), base * np.exp(rates * length), straight)
                guess[k] = target
                yield guess

    def _corrected(
        self, point: np.ndarray, change: float, is_bent: bool
    ) -> tuple[np.ndarray, float, bool]:
        """By BFGS steps from the matrix at x, in variables that have grown or shrunk with x."""
        site, last = self._site, None
        scale = np.where((point * site.x > 0) & is_bent, point / site.x, 1.0)
        scale = np.where(site.weights * site.x * site.x > site.margin, scale, 1.0)
        pairs: Pairs = []
        for _ in range(_CORRECTIONS):
            if not site.margin_at(point) / SURE < change < math.inf:
                break
            slopes = site.gradient(point) * scale
            if last and (slopes - last[1]) @ last[0] > 0:
                pairs.append((last[0], slopes - last[1]))
            step = -self._inverse(slopes, pairs)
            # Until there is a pair, the matrix may be far off here.
            if 0 <= -(slopes @ step) < max(change / CLEAR * bool(pairs), site.margin / SURE):
                return point, change, True
            for _ in range(_CORRECTIONS // 2):
                trial = site.bounds.clip(point + scale * step)
                if -math.inf < (lower := site.change(trial)) < change:
                    break
                step /= SURE
            else:
                break
            point, change, last = trial, lower, (step, slopes)
        return point, change, change < CLEAR * site.margin_at(point)

    def _inverse(self, g: np.ndarray, pairs: Pairs) -> np.ndarray:
        if not pairs:
            return self._solve(g)
        s, y = pairs[-1]
        share = s @ g / (s @ y)
        rest = self._inverse(g - share * y, pairs[:-1])
        return rest + s * (share - y @ rest / (s @ y))
