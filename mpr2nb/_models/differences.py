"""Derivatives of a black box, with a step for each variable that suits its scale and f's noise.

Five values along a variable give f's first four differences. The step is as long as it can be
while the third and fourth stay near the noise, so neither truncation nor noise dominates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.formats import FLOAT64

from .blackbox import central_change
from .bounds import Bounds
from .noise import noise_level, spread

_UNIT = FLOAT64.unit_roundoff
_FIRST_STEP = 1e-4  # of a variable's size, or of 1
_MIN_STEP = 300 * _UNIT  # the same
_MAX_STEP = 1e6  # the same, for a variable that f seems not to depend on
_ROUGHNESS = 100.0  # times the noise: the truncation that a step aims at
_TOO_ROUGH = 0.02  # of f's change over the stencil: the step is past f's scale
_VISIBLE, _AMPLE = 1e3, 1e12  # f's change over the noise: the least that is usable, and enough
_STANDS_OUT = 8.0  # and the least that is not taken for 0
_JUMP, _NUDGE = 30.0, 4.0  # the most that a step changes between attempts, and between points
_MAX_ATTEMPTS = 12
_MAX_NOISE = 0.3  # of |f|: roughness beyond it is f's shape
_LOUD = 1e-4  # and beyond this it may be
_NOISE_IN_FOURTH = math.sqrt(70)  # the sum of its squared weights
_NOISE_IN_FIRST = 1.0, 1.8, 5.6  # the same for the slope, by how far the stencil is off centre
_NOISE_FADE = 0.3  # an estimate from nine values may miss rare jumps, so earlier ones linger


class Line(NamedTuple):
    step: float
    near: tuple[float, float]  # f's changes one step behind and ahead; NaN beyond a bound
    first: float  # the derivatives, times powers of the step
    second: float
    rough: float
    noise: float
    leverage: float = 1.0  # of the noise on the slope; 0 where a bound makes it irrelevant

    @property
    def change(self) -> float:
        return abs(self.first) + abs(self.second)

    @property
    def is_too_long(self) -> bool:
        return not self.rough <= max(_TOO_ROUGH * self.change, _ROUGHNESS * self.noise)

    @property
    def is_too_short(self) -> bool:
        return self.change <= _VISIBLE * self.noise


class Differences:
    def __init__(self, f: Callable[[np.ndarray], float], n: int, bounds: Bounds) -> None:
        self._f, self.n, self._bounds = f, n, bounds
        self._lower, self._upper = bounds.sides(n)
        self.restart()

    def restart(self) -> None:
        self.steps: np.ndarray | None = None
        self.noise, self._noise_at = 0.0, math.nan
        self._x: np.ndarray | None = None
        self._kept: list[Line] = []

    def measure_noise(self, x: np.ndarray, value: float) -> float:
        step = self._first_steps(x) if self.steps is None else self.steps
        found = noise_level(
            self._f, x, value, step * spread(self.n) / (2 * math.sqrt(self.n)), self._bounds
        )
        fall = min(1.0, abs(value / self._noise_at)) if abs(self._noise_at) > 0 else 0.0
        self.noise, self._noise_at = max(found, _NOISE_FADE * fall * self.noise), value
        return self.noise

    def _first_steps(self, x: np.ndarray) -> np.ndarray:
        return _FIRST_STEP * np.where(x, abs(x), 1.0)

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        lines = self._lines(x, value)
        return np.array([line.first / line.step for line in lines])

    def _lines(self, x: np.ndarray, value: float) -> list[Line]:
        if self._x is not None and np.array_equal(x, self._x):
            return self._kept
        if self.steps is None:  # the noise can only be measured once the steps are of f's scale
            self.steps = self._first_steps(x)
            self._kept = [self._fitted(x.copy(), value, k) for k in range(self.n)]
            self.measure_noise(x, value)
        else:
            if not 0.25 * abs(self._noise_at) <= abs(value) <= 4 * abs(self._noise_at):
                self.measure_noise(x, value)
            moved = x.copy()
            self.steps[:] = [self._next_step(line) for line in self._kept]
            self._kept = [self._fitted(moved, value, k) for k in range(self.n)]
        self._x = x.copy()
        return self._kept

    def settle(self, x: np.ndarray, value: float) -> None:
        """Fit the steps at one point, as a run does on its way there."""
        for _ in range(_MAX_ATTEMPTS):
            lines = self._lines(x, value)
            if all(2 / 3 < self._next_step(line) / line.step < 3 / 2 for line in lines):
                return
            self._x, self._noise_at = None, math.nan  # too long a step overstates the noise

    def _next_step(self, line: Line) -> float:
        noise = max(self.noise, line.noise)
        factor = (_ROUGHNESS * noise / line.rough) ** 0.25 if line.rough else _NUDGE
        if not 0 < line.change < _AMPLE * noise:
            factor = min(factor, 1.0)
        return line.step * (min(max(factor, 1 / _NUDGE), _NUDGE) if math.isfinite(factor) else 1.0)

    def _fitted(self, x: np.ndarray, value: float, k: int) -> Line:
        """Try other steps while this one is far too long or too short."""
        assert self.steps is not None
        if self._longest(k) < _MIN_STEP * abs(x[k]) or not self._longest(k):  # it is fixed
            return Line(self.steps[k], (math.nan, math.nan), 0.0, 0.0, 0.0, 0.0)
        line = self._line(x, value, k, max(self.steps[k], _MIN_STEP * abs(x[k])))
        if line.is_too_long:
            line = self._shortened(x, value, k, line)
        elif line.is_too_short:
            line = self._lengthened(x, value, k, line)
        self.steps[k] = line.step
        # A slope and a curvature that are both noise would make a step of any length.
        is_noise = line.is_too_short and line.change <= _STANDS_OUT * max(line.rough, line.noise)
        return line._replace(first=0.0, second=0.0) if is_noise else line

    def _shortened(self, x: np.ndarray, value: float, k: int, line: Line) -> Line:
        for _ in range(_MAX_ATTEMPTS):
            if not line.is_too_long or line.step < _JUMP * _MIN_STEP * abs(x[k]):
                break
            shorter = self._line(x, value, k, line.step / _JUMP)
            # What does not shrink with the step, or vanishes at once, is noise.
            if line.rough < _MAX_NOISE * abs(value) and not 0 < 3 * shorter.rough < line.rough:
                if line.rough > _LOUD * abs(value) and (fine := self._finer(x, value, k, shorter)):
                    return fine
                self.noise = max(self.noise, line.rough / _NOISE_IN_FOURTH)
                line = line._replace(noise=max(self.noise, line.noise))
                return self._lengthened(x, value, k, line) if line.is_too_short else line
            line = shorter
        return line

    def _finer(self, x: np.ndarray, value: float, k: int, line: Line) -> Line | None:
        """A peak that is narrow beside its position passes for noise, until a step resolves it."""
        for _ in range(_MAX_ATTEMPTS):
            if not (line.is_too_long or line.is_too_short):
                return line
            if not line.change or line.step < _JUMP * _MIN_STEP * abs(x[k]):
                break
            line = self._line(x, value, k, line.step / _JUMP)
        return None

    def _lengthened(self, x: np.ndarray, value: float, k: int, line: Line) -> Line:
        """If f never shows any change, the step stays as it was."""
        first, most = line, min(_MAX_STEP * max(abs(x[k]), 1.0), self._longest(k) / 2)
        while line.is_too_short and line.step < most and not line.change > _TOO_ROUGH * abs(value):
            longer = self._line(x, value, k, line.step * _JUMP)
            if longer.is_too_long:
                break
            line = longer
        return line if line.change > _ROUGHNESS * line.noise else first

    def _longest(self, k: int) -> float:
        """The step at which a stencil through any point still fits between the bounds."""
        return float(self._upper[k] / 6 - self._lower[k] / 6)

    def _line(self, x: np.ndarray, value: float, k: int, step: float) -> Line:
        centre, lower, upper = x[k], self._lower[k], self._upper[k]
        step = (centre + min(float(step), self._longest(k))) - centre
        # Beside a bound, the stencil moves inwards by so many steps.
        shift = sum(int(centre - j * step < lower) - int(centre + j * step > upper) for j in (1, 2))
        changes = {0: 0.0}
        for j in filter(None, range(shift - 2, shift + 3)):
            x[k] = min(max(centre + j * step, lower), upper)
            changes[j] = self._f(x) - value
        x[k], near = centre, (changes.get(-1, math.nan), changes.get(1, math.nan))
        a, b, c, d = (changes[shift + j] - changes[shift] for j in (-2, -1, 1, 2))
        if not math.isfinite(a + b + c + d):
            return Line(step, near, math.nan, math.nan, math.inf, 0.0)
        third, fourth = (d - a) / 2 - (c - b), (a + d) - 4 * (b + c)
        first, second = (c - b) / 2 - third / 6, b + c - fourth / 12
        rough = max(abs(fourth), third and abs(third) * abs(third / max(abs(second), abs(third))))
        first -= shift * (second - shift * (third / 2 - shift * fourth / 6))
        second -= shift * (third - shift * fourth / 2)
        rounding = _UNIT * (abs(value) + max(abs(a), abs(d)) + abs((d - a) * centre / step) / 4)
        noise, leverage = max(self.noise, rounding), _NOISE_IN_FIRST[abs(shift)]
        is_held = centre in (lower, upper) and first * shift > 4 * leverage * noise
        return Line(step, near, first, second, rough, noise, 0.0 if is_held else leverage)

    def gradient_error(self) -> float:
        """Of the last gradient, in the 2-norm."""
        return math.hypot(*(line.leverage * line.noise / line.step for line in self._kept))

    def gradient_noise(self) -> float:
        """The decrease that the last gradient's errors would promise, were f separable."""
        return sum(
            line.leverage**2 * line.noise * (line.noise / max(abs(line.second), line.noise))
            for line in self._kept
            if line.noise
        )

    def hessian(
        self, x: np.ndarray, value: float, gradient: Callable[[np.ndarray], np.ndarray] | None
    ) -> tuple[np.ndarray, float]:
        """From a hand-written gradient if there is one. Also the relative error of its entries."""
        lines = self._lines(x, value)
        steps = np.array([line.step for line in lines])
        errors = [
            (line.noise + line.rough / 12) / abs(line.second)
            for line in lines
            if abs(line.second) > _VISIBLE * line.noise
        ]
        moves, resolution = np.diag(steps), max(errors, default=1 / _VISIBLE)
        moving = [k for k, line in enumerate(lines) if not np.isnan(line.near).all()]
        hessian = np.zeros((self.n, self.n))
        if gradient:
            for k in moving:
                hessian[k] = central_change(gradient, x, moves[k], 1.0, self._bounds) / steps[k]
            return (hessian + hessian.T) / 2, resolution
        for i in moving:
            hessian[i, i] = lines[i].second if abs(lines[i].second) > 4 * lines[i].noise else 0.0
        for i, j in combinations(moving, 2):
            mixed = self._mixed(x, value, (lines[i], lines[j]), (moves[i], moves[j]))
            if abs(mixed) > 2 * min(lines[i].noise, lines[j].noise):
                hessian[i, j] = hessian[j, i] = mixed
        return hessian / np.outer(steps, steps), resolution

    def _mixed(
        self, x: np.ndarray, value: float, lines: tuple[Line, Line], moves: tuple[Any, Any]
    ) -> float:
        """From two opposite corners, or from one where a bound leaves no more."""
        sides = [[s for s in (-1, 1) if not math.isnan(line.near[s > 0])] for line in lines]
        corners = [(s, s) for s in sides[0] if s in sides[1]] or [(sides[0][0], sides[1][0])]
        total = 0.0
        for s, t in corners:
            change = self._f(self._bounds.clip(x + s * moves[0] + t * moves[1])) - value
            total += s * t * (change - lines[0].near[s > 0] - lines[1].near[t > 0])
        return total / len(corners)

    def product(
        self, x: np.ndarray, v: np.ndarray, gradient: Callable[[np.ndarray], np.ndarray] | None
    ) -> np.ndarray:
        """The Hessian times v, for a problem too large for the Hessian itself."""
        typical = float(np.median(abs(x))) or 1.0
        steps = (
            _FIRST_STEP * np.where(abs(x) > _FIRST_STEP * typical, abs(x), typical)
            if self.steps is None
            else self.steps
        )
        v = np.where(self._bounds.widths, v, 0.0)
        if not v.any():
            return np.zeros(self.n)
        length = 1 / np.max(abs(v) / steps)

        def central(point: np.ndarray) -> np.ndarray:
            slopes, ends = np.zeros(self.n), self._bounds.clip(point + [-steps, steps])
            for k in np.flatnonzero(ends[0] < ends[1]):
                centre, values = point[k], []
                for end in ends[:, k]:
                    point[k] = end
                    values.append(self._f(point))
                point[k], slopes[k] = centre, (values[1] - values[0]) / (ends[1, k] - ends[0, k])
            return slopes

        if not gradient:  # so that the two ends have the same stencil
            steps = np.minimum(steps, self._bounds.widths / 8)
            x = self._bounds.inner(x, 2 * steps)
            length = 1 / np.max(abs(v[v != 0]) / steps[v != 0])
        return central_change(gradient or central, x, v, length, self._bounds)
