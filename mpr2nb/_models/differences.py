"""Derivatives of a black box, with a step for each variable that suits its scale and f's noise.

Five values along a variable give f's first four differences. The step is as long as it can be
while the third and fourth stay near the noise, so neither truncation nor noise dominates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpr2nb._base.formats import FLOAT64

from .noise import noise_level, spread

_UNIT = FLOAT64.unit_roundoff
_FIRST_STEP = 1e-4  # of a variable's size, or of 1
_MIN_STEP = 300 * _UNIT  # the same
_MAX_STEP = 1e6  # the same, for a variable that f seems not to depend on
_ROUGHNESS = 100.0  # times the noise: the truncation that a step aims at
_TOO_ROUGH = 0.02  # of f's change over the stencil: the step is past f's scale
_VISIBLE, _AMPLE = 1e3, 1e12  # f's change over the noise: the least that is usable, and enough
_JUMP, _NUDGE = 30.0, 4.0  # the most that a step changes between attempts, and between points
_MAX_ATTEMPTS = 12
_MAX_NOISE = 0.3  # of |f|: roughness beyond it is f's shape
_NOISE_IN_FOURTH = math.sqrt(70)  # the sum of its squared weights
_NOISE_FADE = 0.3  # an estimate from nine values may miss rare jumps, so earlier ones linger


class _Line(NamedTuple):
    step: float
    near: tuple[float, float]  # f's changes one step behind and ahead
    first: float  # the derivatives, times powers of the step
    second: float
    rough: float
    noise: float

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
    def __init__(self, f: Callable[[np.ndarray], float], n: int) -> None:
        self._f, self.n = f, n
        self.restart()

    def restart(self) -> None:
        self.steps: np.ndarray | None = None
        self.noise, self._noise_at = 0.0, math.nan
        self._x: np.ndarray | None = None
        self._kept: list[_Line] = []

    def measure_noise(self, x: np.ndarray, value: float) -> float:
        step = self._first_steps(x) if self.steps is None else self.steps
        found = noise_level(self._f, x, value, step * spread(self.n) / (2 * math.sqrt(self.n)))
        fall = min(1.0, abs(value / self._noise_at)) if abs(self._noise_at) > 0 else 0.0
        self.noise, self._noise_at = max(found, _NOISE_FADE * fall * self.noise), value
        return self.noise

    def _first_steps(self, x: np.ndarray) -> np.ndarray:
        return _FIRST_STEP * np.where(x, abs(x), 1.0)

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        lines = self._lines(x, value)
        return np.array([line.first / line.step for line in lines])

    def _lines(self, x: np.ndarray, value: float) -> list[_Line]:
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

    def _next_step(self, line: _Line) -> float:
        noise = max(self.noise, line.noise)
        factor = (_ROUGHNESS * noise / line.rough) ** 0.25 if line.rough else _NUDGE
        if not 0 < line.change < _AMPLE * noise:
            factor = min(factor, 1.0)
        return line.step * (min(max(factor, 1 / _NUDGE), _NUDGE) if math.isfinite(factor) else 1.0)

    def _fitted(self, x: np.ndarray, value: float, k: int) -> _Line:
        """Try other steps while this one is far too long or too short."""
        assert self.steps is not None
        line = self._line(x, value, k, max(self.steps[k], _MIN_STEP * abs(x[k])))
        if line.is_too_long:
            line = self._shortened(x, value, k, line)
        elif line.is_too_short:
            line = self._lengthened(x, value, k, line)
        self.steps[k] = line.step
        return line

    def _shortened(self, x: np.ndarray, value: float, k: int, line: _Line) -> _Line:
        for _ in range(_MAX_ATTEMPTS):
            if not line.is_too_long or line.step < _JUMP * _MIN_STEP * abs(x[k]):
                break
            shorter = self._line(x, value, k, line.step / _JUMP)
            # What does not shrink with the step, or vanishes at once, is noise.
            if line.rough < _MAX_NOISE * abs(value) and not 0 < 3 * shorter.rough < line.rough:
                self.noise = max(self.noise, line.rough / _NOISE_IN_FOURTH)
                line = line._replace(noise=max(self.noise, line.noise))
                return self._lengthened(x, value, k, line) if line.is_too_short else line
            line = shorter
        return line

    def _lengthened(self, x: np.ndarray, value: float, k: int, line: _Line) -> _Line:
        """If f never shows any change, the step stays as it was."""
        first, most = line, _MAX_STEP * max(abs(x[k]), 1.0)
        while line.is_too_short and line.step < most and not line.change > _TOO_ROUGH * abs(value):
            longer = self._line(x, value, k, line.step * _JUMP)
            if longer.is_too_long:
                break
            line = longer
        return line if line.change > _ROUGHNESS * line.noise else first

    def _line(self, x: np.ndarray, value: float, k: int, step: float) -> _Line:
        centre, changes = float(x[k]), []
        step = (centre + step) - centre
        for x[k] in centre - 2 * step, centre - step, centre + step, centre + 2 * step:
            changes.append(self._f(x) - value)
        x[k] = centre
        a, b, c, d = changes
        if not math.isfinite(a + b + c + d):
            return _Line(step, (b, c), math.nan, math.nan, math.inf, 0.0)
        third, fourth = (d - a) / 2 - (c - b), (a + d) - 4 * (b + c)
        first, second = (c - b) / 2 - third / 6, b + c - fourth / 12
        rough = max(
            abs(fourth), abs(third) * abs(third / max(abs(second), abs(third))) if third else 0
        )
        rounding = _UNIT * (abs(value) + max(abs(a), abs(d)) + abs((d - a) * centre / step) / 4)
        return _Line(step, (b, c), first, second, rough, max(self.noise, rounding))

    def gradient_error(self) -> float:
        """Of the last gradient, in the 2-norm."""
        return math.hypot(*(line.noise / line.step for line in self._kept))

    def gradient_noise(self) -> float:
        """The decrease that the last gradient's errors would promise, were f separable."""
        return sum(
            line.noise**2 / max(abs(line.second), line.noise) for line in self._kept if line.noise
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
        if gradient:
            columns = np.array([gradient(x + move) - gradient(x - move) for move in moves]) / (
                2 * steps[:, None]
            )
            return (columns + columns.T) / 2, resolution
        hessian = np.diag(
            [line.second if abs(line.second) > 4 * line.noise else 0.0 for line in lines]
        )
        for i, j in zip(*np.tril_indices(self.n, -1), strict=True):
            both = (self._f(x + moves[i] + moves[j]) - value) + (
                self._f(x - moves[i] - moves[j]) - value
            )
            mixed = (both - sum(lines[i].near) - sum(lines[j].near)) / 2
            hessian[i, j] = hessian[j, i] = (
                mixed if abs(mixed) > 2 * min(lines[i].noise, lines[j].noise) else 0.0
            )
        return hessian / np.outer(steps, steps), resolution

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
        if not v.any():
            return np.zeros(self.n)
        length = 1 / np.max(abs(v) / steps)

        def central(point: np.ndarray) -> np.ndarray:
            slopes = np.empty(self.n)
            for k, (centre, step) in enumerate(zip(point.copy(), steps, strict=True)):
                ends = []
                for point[k] in centre - step, centre + step:
                    ends.append(self._f(point))
                point[k], slopes[k] = centre, (ends[1] - ends[0]) / (2 * step)
            return slopes

        slope = gradient or central
        return (slope(x + length * v) - slope(x - length * v)) / (2 * length)
