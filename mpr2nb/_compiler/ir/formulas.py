"""Special functions that are short formulas in the elementary ones.

Each is one operation with a derivative of its own, and is written out only in the generated
code. So it vectorizes, runs in every format and has rigorous bounds, yet programs stay short and
a seam between two of its pieces is not taken for a kink. A series ends in a term whose
coefficient is uncertain by as much as the remainder needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial, reduce
from typing import Any

from mpr2nb._native.vecmath import erfc_rest

from .constant import PI, Constant
from .expr import Type, Value, make, real
from .functions import ALL_ROWS, Function, Guarded, apply, no_fold, no_slope
from .logic import both, negate, select
from .ranges import equal, less

_log, _exp, _abs = (partial(apply, name) for name in ("log", "exp", "absolute"))
HALF_LOG_TAU = 0.5 * _log(2 * PI)
_ROOT_2, _ROOT_PI = apply("sqrt", 2.0), apply("sqrt", PI)


def _defined(name: str, formula: Callable[..., Value], derivative: Any) -> Callable[..., Value]:
    """`formula` takes whether it is for float64, and then the operands."""
    ALL_ROWS[name] = Function(name, no_fold, derivative, no_slope, formula=formula)
    return lambda *args: make(name, Type.REAL, *map(real, args))


def _family(name: str, formula: Callable[..., Value]) -> Callable[..., Value]:
    """A function (a, n) for the nth derivative at a, whose formula takes n first."""

    @cache
    def member(n: int) -> Callable[..., Value]:
        own = f"{name}_{n}" if n else name
        return _defined(own, partial(formula, n), lambda d, y, a: d * member(n + 1)(a))

    return lambda a, n=0: member(n)(a)


def rounded(exact: Fraction | int) -> Constant:
    value = float(exact)
    return Constant(value, 0.0 if value == exact else math.ulp(value))


def horner(coefficients: Sequence[Any], t: Any) -> Any:
    """Lowest power first."""
    return reduce(lambda total, coefficient: total * t + coefficient, reversed(coefficients))


def _power(a: Value, n: int) -> Value:
    return math.prod([a] * n)


# Stirling's series (DLMF 5.11.1). For positive arguments the remainder, and each derivative of it,
# lies between zero and the first term left out (DLMF 5.11(ii); Alzer, Math. Comp. 66, 1997).
_STIRLING = "1/12 -1/360 1/1260 -1/1680 1/1188 -691/360360 1/156 -3617/122400 43867/244188 -7/5"


def shift_for(n: int, wide: bool) -> int:
    """From this argument on, the series for the nth derivative is accurate to the format."""
    return (8 if wide else 4) + 2 * max(n - 2, 0)


def stirling_series(n: int, wide: bool, inverse: Any) -> Any:
    """The nth derivative, in terms of 1 / a."""
    terms = enumerate(map(Fraction, _STIRLING.split()[: 10 if wide else 5]))
    *kept, last = (rounded((-1) ** n * c * math.perm(2 * k + n, n)) for k, c in terms)
    unsure = Constant(last / 2, abs(last) * 0.501)
    return horner([*kept, unsure], inverse * inverse) * _power(inverse, n + 1)


def scaled_rising(a: Any, inverse: Any, first: int, shift: int) -> Any:
    """(a + first) ... (a + shift - 1) e^shift, with each factor times `inverse`. It is modest."""
    return math.prod(((a + j) * inverse for j in range(first, shift)), start=_exp(shift))


def _leading(n: int, w: Value, inverse: Value) -> Value:
    """The nth derivative of (w - 1/2) log(w) - w, for n > 0."""
    if n == 1:
        return _log(w) - 0.5 * inverse
    factor = rounded((-1) ** n * math.factorial(n - 2))
    return factor * _power(inverse, n - 1) * (1 + 0.5 * (n - 1) * inverse)


def _log_gamma(n: int, wide: bool, a: Value) -> Value:
    """For a > 0. The recurrence takes it to where the series holds."""
    shift = shift_for(n, wide)
    w = a + shift
    inverse = 1 / w
    series = stirling_series(n, wide, inverse)
    if not n:
        rising = scaled_rising(a, inverse, 0, shift)
        return (a - 0.5) * _log(w) - a - _log(rising) + (series + HALF_LOG_TAU)
    if n > 2:
        skipped = sum(_power(1 / (a + j), n) for j in reversed(range(shift)))
    else:  # over a common denominator, since divisions are slow
        above, below = real(0), real(1)
        for factor in (_power((a + j) * inverse, n) for j in range(shift)):
            above, below = above * factor + below, below * factor
        skipped = above * _power(inverse, n) / below
    return _leading(n, w, inverse) + series + rounded((-1) ** n * math.factorial(n - 1)) * skipped


def _any_log_gamma(n: int, wide: bool, z: Value) -> Value:
    """By the reflection formula (DLMF 5.5.3). At the poles it has SciPy's values."""
    is_positive, angle = less(0.0, z), PI * (z - apply("rint", z))
    positive, sine = _log_gamma(n, wide, select(is_positive, z, 1 - z)), apply("sin", angle)
    if n:
        powers = [0, -1]  # of the cotangent, in the derivatives of -log|sin|
        for _ in range(n - 1):
            slopes = [k * c for k, c in enumerate(powers)][1:]
            powers = [-a - b for a, b in zip([*slopes, 0, 0], [0, 0, *slopes], strict=True)]
        waves = _power(PI, n) * horner([*map(rounded, powers)], apply("cos", angle) / sine)
    else:
        waves = _log(PI / _abs(sine))
    if n == 1:
        waves = select(equal(angle, 0.0), select(equal(z, 0.0), -1 / z, math.nan), waves)
    value = select(is_positive, positive, waves - (-1) ** n * positive)
    return select(equal(z if n else _abs(z), math.inf), z if n < 2 else 0.0, value)


def stirling_step(a: Any, log: Callable[[Any], Any], wide: bool) -> Any:
    """Stirling's error at a small argument."""
    shift = shift_for(0, wide)
    inverse = 1 / (a + shift)
    rest = (a + 0.5) * log(a * inverse) + log(scaled_rising(a, inverse, 1, shift))
    return stirling_series(0, wide, inverse) - rest


def _stirling_error(n: int, wide: bool, a: Value) -> Value:
    """log gamma(a) - (a - 1/2) log(a) + a - log(2 pi) / 2, which is small where those are huge."""
    small = _log_gamma(n, wide, a) - _leading(n, a, 1 / a) if n else stirling_step(a, _log, wide)
    return select(less(a, shift_for(n, wide)), small, stirling_series(n, wide, 1 / a))


log_gamma = _family("log_gamma", _log_gamma)
any_log_gamma = _family("gammaln", _any_log_gamma)
stirling_error = _family("stirling_error", _stirling_error)

_NEAR_ZERO = 0.25  # below it a quotient is a series, since its derivatives would cancel


def _over_argument(above: Any, taylor: Any, terms: int, n: int, wide: bool, u: Value) -> Value:
    """The nth derivative of g(u) / u, from those of g, and from the quotient's Taylor series."""
    powers = range(n, n + (terms if wide else terms // 2))
    *kept, last = (rounded(taylor(k) * math.perm(k, n)) for k in powers)
    direct = real(0)
    for k in range(n + 1):
        direct = (above(k, u) - k * direct) / u
    series = horner([*kept, Constant(last, abs(last))], u)
    return select(less(_abs(u), _NEAR_ZERO), series, direct)


def _log1p_derivative(n: int, u: Value) -> Value:
    return -math.factorial(n - 1) * _power(-1 / (1 + u), n) if n else apply("log1p", u)


def _expm1_derivative(n: int, u: Value) -> Value:
    return apply("exp" if n else "expm1", u)


log1p_ratio = _family(
    "log1p_ratio",
    partial(_over_argument, _log1p_derivative, lambda k: Fraction((-1) ** k, k + 1), 28),
)
exprel = _family(
    "exprel",
    partial(_over_argument, _expm1_derivative, lambda k: Fraction(1, math.factorial(k + 1)), 14),
)

# 1 / (sqrt(pi) erfcx(s)) - s for s >= 0. No tail of the normal distribution cancels in its terms.
ALL_ROWS["erfc_rest"] = Function(
    "erfc_rest",
    no_fold,
    no_slope,
    lambda s: 1 / (1 + s.least * s.least),
    lambda library, s: erfc_rest(s),
)


def _rest(s: Value) -> Value:
    return make("erfc_rest", Type.REAL, s)


def _log_ndtr(n: int, wide: bool, x: Value) -> Value:
    s, is_low = _abs(x) / _ROOT_2, less(x, 0.0)
    rest, exponent = _rest(s), -0.5 * (x * x)
    scaled = (0.5 / _ROOT_PI) / (s + rest)  # the smaller tail, over exp(exponent)
    if not n:
        return select(is_low, _log(scaled) + exponent, apply("log1p", -scaled * _exp(exponent)))
    upper = _exp(exponent) / (_ROOT_2 * _ROOT_PI * (1 - scaled * _exp(exponent)))
    slope = select(is_low, _ROOT_2 * (s + rest), upper)
    if n == 1:
        return slope
    return -slope * select(is_low, _ROOT_2 * rest, x + slope) if n == 2 else x * math.nan


def _erfcx(n: int, wide: bool, x: Value) -> Value:
    s = _abs(x)
    rest = _rest(s)
    value = (1 / _ROOT_PI) / (s + rest)
    right = (value, -2 * rest * value, 2 * value * (1 - 2 * s * rest), x * math.nan)[min(n, 3)]
    growth = (2, 4 * x, 4 + 8 * (x * x))[min(n, 2)] * _exp(x * x)
    return select(less(x, 0.0), growth - (-1) ** n * right, right)


log_ndtr = _family("log_ndtr", _log_ndtr)
erfcx = _family("erfcx", _erfcx)


def _log_complement(n: int, wide: bool, a: Value) -> Value:
    """log(1 - exp(a)), for a <= 0."""
    small, rest = _exp(a), _abs(apply("expm1", a))
    if n:
        return -small / _power(rest, n) if n < 3 else a * math.nan
    return select(less(small, 0.5), apply("log1p", -small), _log(rest))


log_complement = _family("log_complement", _log_complement)


def _times_log_derivative(d: Value, y: Value, c: Value, log: Value) -> tuple[Guarded, Guarded]:
    is_inside = negate(equal(log, -math.inf))
    return Guarded(is_inside, d * log), Guarded(is_inside, d * c)


# c times a logarithm, where 0 log(0) is 0. At log(0) it has no derivatives.
times_log = _defined(
    "times_log",
    lambda wide, c, log: select(both(equal(c, 0.0), equal(log, -math.inf)), 0.0, c * log),
    _times_log_derivative,
)
_step = _defined("step", lambda wide, a: real(less(0.0, a)), lambda d, y, a: None)


def is_above_zero(a: Value) -> Value:
    """For choosing between two formulas of one smooth function: a tie is not taken for a kink."""
    return less(0.5, _step(a))
