"""The steps that the elementary functions share, in operations that every vector unit has."""

from collections.abc import Sequence

from mpr2nb._base.formats import FLOAT32, FLOAT64, Format

from .machine_code import has_fma
from .operands import F32, Scalar


def format_of(x: Scalar) -> Format:
    return FLOAT32 if x.type == F32 else FLOAT64


def fraction_bits(x: Scalar) -> int:
    return 23 if x.type == F32 else 52


def exponent_bias(x: Scalar) -> int:
    return 127 if x.type == F32 else 1023


def at_least(x: Scalar, low: float) -> Scalar:
    """The larger of the two in one instruction. NaN stays NaN."""
    return (x < low).select(low, x)


def at_most(x: Scalar, high: float) -> Scalar:
    return (x > high).select(high, x)


def nearest_multiple(x: Scalar, unit: float, offset: int = 0) -> tuple[Scalar, Scalar]:
    """k = round(x / unit) as a float, and an integer whose low bits are those of k + offset.

    Adding a number whose last place is 1 does the rounding, without a conversion to int64.
    """
    shifter = 1.5 * 2.0 ** fraction_bits(x) + offset
    shifted = x.multiply_add(1 / unit, shifter)
    return shifted - shifter, shifted.bits()


def polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Lowest power first. Estrin's scheme, whose short chains keep the processor busy."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [high.multiply_add(x, low) for low, high in pairs] + unpaired
        x = x * x
    return terms[0]


def ordered_sum(large: Scalar, small: Scalar) -> tuple[Scalar, Scalar]:
    """The rounded sum and its exact error, if `large` is zero or the greater in size."""
    total = large + small
    return total, (large - total) + small


def exact_product(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """The rounded product and its exact error, barring overflow and underflow (Dekker)."""
    product = a * b
    if has_fma():
        return product, a.multiply_add(b, -product)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _halves(x: Scalar) -> tuple[Scalar, Scalar]:
    spread = x * (2.0 ** (fraction_bits(x) // 2 + 1) + 1)
    high = spread - (spread - x)
    return high, x - high
