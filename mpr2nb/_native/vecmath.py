"""Elementary functions of float32 and float64 as generated code that LLVM vectorizes.

There are no branches and no tables, and the arithmetic is strict, so a value does not depend on
the vector lane that computes it. Infinities, NaN and signed zeros follow C99.
"""

import math
from collections.abc import Callable

from .coefficients import ERFC_REST, EXP, LN2, LOG, LONG_LOG, TWO_THIRDS
from .floatops import (
    at_least,
    at_most,
    exact_product,
    exponent_bias,
    format_of,
    fraction_bits,
    nearest_multiple,
    ordered_sum,
    polynomial,
)
from .machine_code import has_fma
from .operands import Scalar
from .vectrig import TRIG_LIMIT, cos, sin

__all__ = ["FUNCTIONS", "LIBM_ANGLE_ERROR", "LIBM_ANGLE_LIMIT", "LIBM_ULPS", "TRIG_LIMIT", "ULPS"]

# Assumed bounds on the error, in units in the last place of the exact result. Below the normal
# range that unit is the smallest subnormal. scripts/sweep_math.py measures the errors.
ULPS: dict[str, float] = {
    "exp": 2.0,
    "expm1": 3.0,
    "log": 2.0,
    "log1p": 2.0,
    "sin": 4.0,
    "cos": 4.0,
    "tanh": 4.0,
    "power": 4.0,
}
# The same for every function of the C library, with room for libraries other than glibc.
LIBM_ULPS = 16.0
# Past this size, that bound holds for sin, cos and tan only of an angle within the given distance
# of the argument: in float64, glibc is off by up to 140,000 ulps next to multiples of pi/2.
LIBM_ANGLE_LIMIT = 2.0**26
LIBM_ANGLE_ERROR = 2.0**-80


def exp(x: Scalar) -> Scalar:
    return _exp_of_sum(x, None)


def expm1(x: Scalar) -> Scalar:
    saturated = math.log(format_of(x).eps) - 3
    value = _expm1_in_range(at_most(at_least(x, saturated), math.log(format_of(x).largest) + 0.25))
    return (abs(x) < format_of(x).eps / 4).select(x, value)


def tanh(x: Scalar) -> Scalar:
    size = abs(x)
    grown = _expm1_in_range(at_most(size + size, 4 - math.log(format_of(x).eps)))
    value = (grown / (grown + 2)).intrinsic("copysign", x)
    return (size < math.sqrt(format_of(x).eps) / 2).select(x, value)


def log(x: Scalar) -> Scalar:
    return _with_log_limits(x, _log_of_parts(*_split_any(x), None))


def log1p(x: Scalar) -> Scalar:
    total = x + 1
    lost = (x - (total - 1)) / total
    value = _with_log_limits(total, _log_of_parts(*_split_normal(total), lost))
    return x.eq(0).select(x, value)


def power(x: Scalar, y: Scalar) -> Scalar:
    """C's pow. The exponential magnifies the error of y log(x), so that is carried in two parts."""
    if not has_fma():  # Exact products then cost more than the call.
        return x.libm("pow", y)
    size = abs(x)
    high, low = _long_log(size)
    product, error = exact_product(y, _with_log_limits(size, high))
    error = (abs(product) < _exp_limit(x)).select(y.multiply_add(low, error), 0)
    value = _exp_of_sum((y.eq(0) | size.eq(1)).select(0, product), error)
    whole, half = y.intrinsic("trunc").eq(y), y * 0.5
    odd = whole & half.intrinsic("trunc").ne(half)
    signed = value.intrinsic("copysign", odd.select(x, 0))
    return ((x < 0) & (x > -math.inf) & ~whole).select(math.nan, signed)


def erfc_rest(s: Scalar) -> Scalar:
    """1 / (sqrt(pi) erfcx(s)) - s for s >= 0, within 4 ulps. It falls like 1 / (2 s)."""
    inverse = 1 / (s + 2.5)
    return polynomial(inverse.multiply_add(-5, 1), ERFC_REST[s.type]) * inverse


def _exp_limit(x: Scalar) -> float:
    """Beyond this size the exponential is zero or infinite."""
    return 2 - math.log(format_of(x).smallest_subnormal)


def _exp_of_sum(x: Scalar, small: Scalar | None) -> Scalar:
    x = at_most(at_least(x, -_exp_limit(x)), _exp_limit(x))
    k, exponent = nearest_multiple(x, math.log(2), offset=2 * exponent_bias(x))
    high, low = LN2[x.type]
    exact = k.multiply_add(-high, x)
    r = k.multiply_add(-low, exact) if small is None else exact + k.multiply_add(-low, small)
    near_one = (r * r).multiply_add(polynomial(r, EXP[x.type]), r) + 1
    # 2^k comes as two normal factors, so the last product overflows and underflows as it should.
    first = exponent.shift_unsigned(1) << fraction_bits(x)
    second = (exponent << fraction_bits(x)) - first
    return near_one * first.bits() * second.bits()


def _expm1_in_range(x: Scalar) -> Scalar:
    """2^k (1 + r + tail) - 1, summed so that the terms which cancel are exact."""
    k, exponent = nearest_multiple(x, math.log(2), offset=exponent_bias(x) - 1)
    high, low = LN2[x.type]
    exact, correction = k.multiply_add(-high, x), k * -low
    r = exact + correction
    tail = (r * r).multiply_add(polynomial(r, EXP[x.type]), correction)
    half_scale = (exponent << fraction_bits(x)).bits()  # 2^k itself can overflow.
    half = half_scale.multiply_add(tail, half_scale.multiply_add(exact, half_scale - 0.5))
    return half + half


def _split_normal(x: Scalar) -> tuple[Scalar, Scalar]:
    """k and f such that x = 2^k (1 + f) exactly, with 1 + f between sqrt(1/2) and sqrt(2)."""
    width = fraction_bits(x)
    lowest = x.like(math.sqrt(0.5)).bits()
    moved = x.bits() + (x.like(1).bits() - lowest)
    mantissa = ((moved & ((1 << width) - 1)) + lowest).bits()
    # Placed in the fraction of 2^width, the exponent becomes a float without a conversion.
    exponent = (moved.shift_unsigned(width) | x.like(2.0**width).bits()).bits()
    return exponent - (2.0**width + exponent_bias(x)), mantissa - 1


def _split_any(x: Scalar) -> tuple[Scalar, Scalar]:
    subnormal = x < format_of(x).smallest_normal
    k, f = _split_normal(subnormal.select(x * 2.0 ** fraction_bits(x), x))
    return k - subnormal.select(x.like(fraction_bits(x)), 0), f


def _log_of_parts(k: Scalar, f: Scalar, small: Scalar | None) -> Scalar:
    """k log(2) + log(1 + f) + small. With s = f / (2 + f), log(1 + f) = 2 atanh(s)."""
    s = f / (f + 2)
    square = s * s
    high, low = LN2[f.type]
    rest = k * low if small is None else k.multiply_add(low, small)
    # 2 s = f - s f, which confines the division's error to a small term.
    rest = s.multiply_add(square.multiply_add(polynomial(square, LOG[f.type]), -f), rest)
    return k.multiply_add(high, f + rest)


def _with_log_limits(x: Scalar, value: Scalar) -> Scalar:
    below = x.eq(0).select(x.like(-math.inf), math.nan)
    return (x > 0).select(x.eq(math.inf).select(x, value), below)


def _long_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """log(x) as a sum of two floats, with about ten more bits than one holds. Needs FMA."""
    k, f = _split_any(x)
    divisor, divisor_low = ordered_sum(f.like(2), f)
    inverse = 1 / divisor
    s = f * inverse
    s_low = (-s).multiply_add(divisor_low, (-s).multiply_add(divisor, f)) * inverse
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    factor, factor_low = map(x.like, TWO_THIRDS[x.type])
    factor, sum_low = ordered_sum(factor, square * polynomial(square, LONG_LOG[x.type]))
    tail, rest = exact_product(cube, factor)
    rest = cube.multiply_add(factor_low + sum_low, rest)
    rest = square_low.multiply_add(s, cube_low).multiply_add(factor, rest)
    slope = square.multiply_add(square.multiply_add(2, 2), 2)  # That of 2 atanh(s).
    rest = s_low.multiply_add(slope, rest)
    high, low = LN2[x.type]
    total, first_error = ordered_sum(k * high, s + s)
    total, second_error = ordered_sum(total, tail)
    return ordered_sum(total, k.multiply_add(low, rest) + (first_error + second_error))


FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    function.__name__: function for function in (exp, expm1, log, log1p, sin, cos, tanh, power)
}
