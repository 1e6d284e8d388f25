"""Look around a point that is no plain minimum, by trying f itself.

The lines worth trying are the Newton step, each variable that does not behave as the matrix says,
and the directions of negative or no curvature. Nothing is sought further once f has fallen.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from mpr2nb._models.noise import spread
from mpr2nb._solvers.engine.state import State
from mpr2nb._solvers.linear.interface import Curvature

from .line_probes import Shape
from .lines import Findings, Line
from .margins import CLEAR, FOLLOWS, ONE_BY_ONE, PROBED, SOFT, SURE, UNDETERMINED
from .site import Site
from .spectrum import Spectrum, product
from .valleys import Solve, Valley, pivoted, shrink

_FEW = 6  # of many variables, or of many soft directions, that are followed
_SHOTS, _DECADES = 200, 20  # of points taken at random, and of their distance
_RANGE = np.finfo(float).tiny, np.finfo(float).max


class Survey:
    def __init__(
        self, site: Site, matrix: tuple[State, Curvature], diagonal: np.ndarray, free: np.ndarray
    ) -> None:
        self._site, self._matrix = site, matrix
        self._diagonal, self._free, self.findings = diagonal, free, Findings(free.size)
        self._sizes = np.where(site.x, abs(site.x), 1.0)
        # Without curvature, a change of its own size is taken to be just visible.
        self._faintest = np.clip(site.margin / self._sizes / self._sizes, *_RANGE)
        self.weights = np.where(diagonal, abs(diagonal), self._faintest)
        self.curved = free & (diagonal > 0)

    def complete(self) -> None:
        site, findings = self._site, self.findings
        self._try_step()
        if site.fall > abs(site.g @ self.step) / SURE:
            return
        self._try_variables()
        if not site.is_derived and abs(site.f) > PROBED * site.margin and self._free.sum() > 1:
            # Differences have missed a steep bowl, so they show none of its valleys either.
            is_steep = (findings.reach > 0) & (findings.reach < SOFT * abs(site.x))
            findings.unexplored |= self._free & (self._diagonal == 0) & is_steep
        level = findings.flat | findings.drifting | findings.on_plateau
        if not site.fall and (self.curved & level).any():  # their curvature is rounding error
            self.curved &= ~level
            findings.sloped &= ~self._by_step
            self._try_step()
        if not site.fall:
            self._try_ray(self._free & (findings.reach > UNDETERMINED * abs(site.x)))
        if not site.fall:
            self._try_soft_directions()
        if not site.fall and (rest := self._free & ~self.curved).any():
            self._try_combinations(rest)
        if not (site.fall or self.curved.any() or findings.has_edge) and findings.flat.all():
            self._try_anywhere()

    def _line(self, direction: np.ndarray, bend: float = 0.0) -> Line:
        return Line(self._site, direction, bend, self.weights)

    def _scan(self, direction: np.ndarray, bend: float = 0.0) -> Line | None:
        is_usable = np.isfinite(direction).all() and direction.any()
        return self._line(direction, bend).scan() if is_usable else None

    def _try_step(self) -> None:
        site, before = self._site, self.findings.sloped.copy()
        self.spectrum = Spectrum(*self._matrix, self.weights * self.curved)
        self.step = self.spectrum.solve(site.g, site.margin)
        self.ending, slope = self.spectrum.ending, float(site.g @ self.step)
        self._scan(self.spectrum.downwards)
        if not slope <= site.margin and (line := self._scan(self.step, slope)):
            own = Findings(site.x.size)
            line.report(own)
            self.findings.sloped |= own.sloped
            self.findings.beside_wall |= own.beside_wall
        self._by_step = self.findings.sloped & ~before

    def _try_variables(self) -> None:
        chosen = np.flatnonzero(self._free)
        if chosen.size > ONE_BY_ONE:
            chosen = np.flatnonzero(self._doubtful())
        doubtful = chosen
        if chosen.size > ONE_BY_ONE:
            bent = self._diagonal[chosen] != 0
            chosen = np.concatenate([self._try_together(chosen[which]) for which in (~bent, bent)])
        for k in chosen:
            line = self._line((np.arange(self._free.size) == k).astype(float), self._diagonal[k])
            if not line.is_parabola():
                line.scan(not (self._diagonal[k] or self._site.g[k])).report(self.findings)
        # The others are taken to be as loosely held as the loosest of those.
        reach, others = self.findings.reach, np.setdiff1d(doubtful, chosen)
        loosest = reach[chosen][reach[chosen] < math.inf].max(initial=0.0)
        reach[others] = np.maximum(reach[others], loosest)

    def _doubtful(self) -> np.ndarray:
        """The variables whose slopes beside x are not what the matrix says."""
        site, doubtful = self._site, self._free & ~self.curved
        lengths = np.sqrt(PROBED / CLEAR * site.margin / self.weights)
        doubtful |= self._free & (lengths > np.maximum(self._sizes, 1.0))
        moves = np.where(self._free & ~doubtful, lengths * spread(lengths.size), 0.0)
        for side in (1, -1) if moves.any() else ():
            point = site.bounds.reflect(site.x + side * moves, site.x)
            miss = site.gradient(point) - site.g - product(*self._matrix, point - site.x)
            doubtful |= (moves != 0) & ~(abs(miss) <= FOLLOWS * self.weights * abs(moves))
        return doubtful

    def _try_together(self, chosen: np.ndarray) -> np.ndarray:
        """Returns a few to try alone: those that f feels least, and some of the others."""
        if chosen.size <= _FEW:
            return chosen
        site, direction = self._site, np.zeros(self._free.size)
        direction[chosen] = (abs(spread(direction.size)) * self._sizes)[chosen]
        line = self._line(direction, float(self._diagonal @ direction**2)).scan()
        if all(side.reach == math.inf or side.shape is Shape.BOUND for side in line.sides):
            line.involved[chosen] = True
            line.report(self.findings)
            if self.findings.flat[chosen].all():
                return chosen[:0]
        # Beside a tie, the gradient shows which of them lower f.
        for sign in (1, -1):
            beside = site.bounds.clip(site.x + sign * SOFT * direction)
            self._scan(direction * (sign * site.gradient(beside) < 0))
        if steepest := self._scan(-np.sign(site.g) * direction):
            steepest.report(self.findings)
        reach = max(side.reach for side in line.sides)
        self.findings.reach[chosen] = SURE * reach * abs(line.direction[chosen])
        order = chosen[np.argsort((self._diagonal * self._sizes**2)[chosen])]
        return np.union1d(order[: _FEW // 2], order[:: -(order.size // (_FEW // 2))])

    def _try_ray(self, blind: np.ndarray) -> None:
        """Variables that f hardly feels may have run off together, and matter as a ratio."""
        if np.count_nonzero(self._site.x * blind) > 1:
            own = Findings(blind.size)
            Line(self._site, self._site.x * blind, 0.0, self._faintest).scan().report(own)
            self.findings.drifting |= own.drifting

    def _try_soft_directions(self) -> None:
        site, spectrum, findings = self._site, self.spectrum, self.findings
        is_soft = spectrum.values <= spectrum.floor
        count = spectrum.values.size if spectrum.is_whole else max(1, is_soft.sum())
        bends = np.where(abs(spectrum.values) > spectrum.floor, spectrum.values, 0.0)
        pairs = zip(spectrum.directions[:count], bends, strict=False)
        lines = [self._line(*pair) for pair in pairs]
        belied = np.flatnonzero([not line.is_parabola() for line in lines])
        for k in belied[:_FEW]:
            if not site.fall:
                is_long = min(side.reach for side in lines[k].scan().sides) >= UNDETERMINED
                lines[k].report(findings, is_long and lines[k].is_sized and is_soft[k])
        # A descent or a drift need not be along one of their basis.
        for move in (-site.g / self.weights, site.x) if is_soft.sum() > 1 else ():
            if not site.fall and (line := self._scan(spectrum.soft_part(move))):
                line.report(findings)
        belied = belied[is_soft[belied] | (spectrum.values[belied] < 1 / CLEAR)]
        if belied.size and not (site.fall or self._matrix[1].iterative):
            self._follow_valleys(spectrum.directions[belied])
        if (findings.flat & self.curved).any() and is_soft.any():
            shares = np.linalg.norm(spectrum.directions[is_soft] * spectrum.roots, axis=0)
            findings.flat |= shares > UNDETERMINED * shares.max()

    def _follow_valleys(self, directions: np.ndarray) -> None:
        site, basis, level = self._site, pivoted(directions, self._site.x, self.spectrum.roots), []
        solve = self._across(basis)
        for pivot in list(basis)[: _FEW if self.spectrum.is_whole else 1]:
            valley = Valley(site, basis[pivot], pivot, self.weights, solve).scan(True)
            if site.fall:
                return
            reach = max(side.reach for side in valley.sides)
            valley.report(self.findings, reach > max(UNDETERMINED, SURE * valley.straight))
            if reach > UNDETERMINED:
                level.append(pivot)
                # x sits in a ripple, and f is too coarse to show where the floor leads.
                self.findings.unexplored |= valley.involved & (valley.noise > PROBED * site.margin)
            elif any(side.shape is Shape.WALL for side in valley.sides):
                # An f that is 0 to its last digit is no accident of a plateau.
                self.findings.unexplored |= valley.involved & (abs(site.f) > site.margin)
            elif len(basis) > 1:  # f determines it, so it follows the other pivots
                del basis[pivot]
                solve = self._across(basis)
        # Variables that have run off together may matter only once they have come back together.
        for some in (*combinations(level, 1), *combinations(level, 2)):
            if not site.fall and site.x[list(some)].all():
                shrink(site, -np.sum([site.x[k] * basis[k] for k in some], 0), some[0], solve)

    def _across(self, pivots: Iterable[int]) -> Solve:
        """Where not every soft direction is known, corrections must keep out of the others."""
        rest = self.weights * self.curved
        rest[list(pivots)] = 0.0
        return Spectrum(*self._matrix, rest, 0.0 if self.spectrum.is_whole else SURE * SOFT).solve

    def _try_combinations(self, rest: np.ndarray) -> None:
        """Of variables that have no curvature of their own."""
        site = self._site
        weights = np.where(rest, np.maximum(self.weights, self._faintest), self.weights)
        whole = Spectrum(*self._matrix, weights * self._free)
        if whole.values.size and whole.values[0] < -max(whole.floor, SOFT):
            line = self._line(whole.directions[0], whole.values[0])
            line.is_parabola()
            line.scan()
        if not site.fall:  # the matrix cannot show a valley that runs through the origin
            self._scan(site.x * self._free)
        if np.count_nonzero(rest) < 2 or site.fall:
            return
        self._try_signs(rest * self._sizes * abs(spread(rest.size)))

    def _try_anywhere(self) -> None:
        """f is level all around. Unless it is constant, x is on a plateau or a penalty."""
        site, random = self._site, np.random.default_rng(0)
        for _ in range(_SHOTS if site.f else 0):
            factors = 10 ** (random.uniform(-_DECADES, _DECADES, site.x.size) * random.random())
            point = site.bounds.clip(self._sizes * factors * random.choice([-1, 1], site.x.size))
            if site.margin < abs(site.change(point)) < math.inf:
                self.findings.on_plateau[:] = True
                return

    def _try_signs(self, sizes: np.ndarray) -> None:
        """In a product of variables that are all 0, none counts alone, and their signs matter."""
        site, line, random = self._site, self._line(sizes).scan(), np.random.default_rng(0)
        reach = min(side.reach for side in line.sides)
        for _ in range(ONE_BY_ONE if reach < math.inf else 0):
            move = CLEAR * reach * line.direction * random.choice([-1, 1], sizes.size)
            if not site.fall and site.change(site.bounds.clip(site.x + move)) < -site.margin:
                self._scan(move)
