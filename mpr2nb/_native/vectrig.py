"""Sine and cosine as generated code without branches.

Both evaluate the same reduction and the same two polynomials, so LLVM computes the pair for
little more than the price of one.
"""

import math

from llvmlite import ir

from .coefficients import COS, HALF_PI, SIN
from .floatops import exact_product, nearest_multiple, polynomial
from .machine_code import has_fma
from .operands import F32, F64, I32, Scalar

# Finite arguments beyond these give meaningless results: the caller must use the C library.
TRIG_LIMIT: dict[ir.Type, float] = {F32: 1.5 * 2.0**24, F64: 2.0**40}


def sin(x: Scalar) -> Scalar:
    """For |x| <= TRIG_LIMIT, infinities and NaN."""
    return x.eq(0).select(x, _shifted_sine(x, 0))  # The sums lose the sign of a zero.


def cos(x: Scalar) -> Scalar:
    """For |x| <= TRIG_LIMIT, infinities and NaN."""
    return _shifted_sine(x, 1)


def _shifted_sine(x: Scalar, quarter_turns: int) -> Scalar:
    r, quadrant = _reduce_double(x) if x.type == F64 else _reduce_single(x)
    square = r * r
    sine = (r * square).multiply_add(polynomial(square, SIN[x.type]), r)
    cosine = square.multiply_add(polynomial(square, COS[x.type]), 1)
    top = quadrant.type.width - 1
    odd = (quadrant << top) < 0
    value = odd.select(sine, cosine) if quarter_turns else odd.select(cosine, sine)
    sign = ((quadrant + quarter_turns) << (top - 1)) & -(1 << top)
    return (value.bits() ^ sign).bits()


def _reduce_double(x: Scalar) -> tuple[Scalar, Scalar]:
    """r = x - k pi/2 with |r| <= pi/4, accurate even where it is tiny, and the low bits of k."""
    k, quadrant = nearest_multiple(x, math.pi / 2)
    if has_fma():
        for piece in HALF_PI[F64]:
            x = k.multiply_add(-piece, x)
        return x, quadrant
    first, second, third = HALF_PI[F64]
    head, head_error = exact_product(k, x.like(first))
    tail, tail_error = exact_product(k, x.like(second))
    return x - head - head_error - tail - (tail_error + k * third), quadrant


def _reduce_single(x: Scalar) -> tuple[Scalar, Scalar]:
    """The same. It avoids float64 where it can, which would halve the lanes of the whole loop."""
    if not has_fma():
        r, quadrant = _reduce_double(x.to(F64))
        return r.to(F32), quadrant.to(I32)
    first, second, third = HALF_PI[F32]
    # One float32 quotient cannot place millions of quarter turns, so whole turns go first.
    turns, _ = nearest_multiple(x, 2 * math.pi)
    rest = turns.multiply_add(-4 * first, x)
    quarters, quadrant = nearest_multiple(turns.multiply_add(-4 * second, rest), math.pi / 2)
    k = turns.multiply_add(4, quarters)
    exact = quarters.multiply_add(-first, rest)
    return k.multiply_add(-third, k.multiply_add(-second, exact)), quadrant
