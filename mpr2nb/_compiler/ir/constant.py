"""Constants that are folded in float64, as Python would, and remember how inexact that was."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mpr2nb._native.vecmath import LIBM_ANGLE_LIMIT, LIBM_ULPS

_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv)


def _folding(function: Callable[..., Any], swap: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Constant, other: Any) -> Any:
        if not isinstance(other, int | float):
            return NotImplemented
        return fold(function, *((other, self) if swap else (self, other)))

    return method


class Constant(float):
    """A float64 within `error` of the real number that it stands for."""

    error: float

    def __new__(cls, value: float, error: float | None = None) -> Constant:
        self = super().__new__(cls, value)
        if error is None:
            rounded = isinstance(value, int) and int(self) != value
            error = math.ulp(self) if rounded else getattr(value, "error", 0.0)
        self.error = error
        return self

    __add__, __radd__ = _folding(operator.add), _folding(operator.add, swap=True)
    __sub__, __rsub__ = _folding(operator.sub), _folding(operator.sub, swap=True)
    __mul__, __rmul__ = _folding(operator.mul), _folding(operator.mul, swap=True)
    __truediv__ = _folding(operator.truediv)
    __rtruediv__ = _folding(operator.truediv, swap=True)

    def __neg__(self) -> Constant:
        return Constant(-float(self), self.error)


def is_exactly(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number and not getattr(value, "error", 0)


def fold(function: Callable[..., float], *args: float) -> Constant:
    """Apply a function, and bound the error of the result from its values at the corners."""
    constants = [Constant(arg) for arg in args]
    points = [float(constant) for constant in constants]
    if function in (math.sin, math.cos, math.tan) and abs(points[0]) > LIBM_ANGLE_LIMIT:
        constants[0].error += math.ulp(points[0])  # the library loses a little of a huge angle
    value = _evaluate(function, points)
    widest = max(constant.error for constant in constants)
    if not widest and _is_exact(function, points, value):
        return Constant(value)
    corners = itertools.product(*map(_ends, constants))
    gaps = [abs(_evaluate(function, list(corner)) - value) for corner in corners]
    spread = max(gaps)
    may_hide_a_pole = function not in _ARITHMETIC[:3] and spread > max(abs(value) / 2, 1e-3)
    if may_hide_a_pole or not math.isfinite(sum(gaps)) or _divides_by_zero(function, constants):
        return Constant(value, math.inf)
    ulps = 1 if function in _ARITHMETIC else LIBM_ULPS
    # Between two corners a sine or cosine can turn, which the squared width covers.
    turning = widest**2 if function in (math.sin, math.cos) else 0.0
    return Constant(value, (spread + turning + 2 * ulps * math.ulp(abs(value) + spread)) * 1.001)


def _evaluate(function: Callable[..., float], points: list[float]) -> float:
    try:
        return float(function(*points))
    except ZeroDivisionError:
        return points[0] * math.copysign(math.inf, points[-1])
    except OverflowError:
        return math.inf
    except ValueError:
        return -math.inf if points == [0.0] else math.nan


def _is_exact(function: Callable[..., Any], points: list[float], value: float) -> bool:
    if not all(map(math.isfinite, [*points, value])):
        return False
    if function is math.pow and points[1].is_integer() and abs(points[1]) <= 64:
        return bool(Fraction(points[0]) ** int(points[1]) == value)
    return function in (*_ARITHMETIC, abs, max, min) and function(*map(Fraction, points)) == value


def _divides_by_zero(function: Callable[..., float], constants: list[Constant]) -> bool:
    if function is operator.truediv:
        return abs(constants[1]) <= constants[1].error
    return function is math.pow and constants[1] <= 0 and abs(constants[0]) <= constants[0].error


def _ends(constant: Constant) -> tuple[float, ...]:
    value, error = float(constant), constant.error
    if not error:
        return (value,)
    return math.nextafter(value - error, -math.inf), math.nextafter(value + error, math.inf)


PI = Constant(math.pi, math.ulp(math.pi))
