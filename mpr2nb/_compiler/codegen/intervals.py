"""Generated midpoint-radius arithmetic: the plain result, and a rigorous bound on its error.

An operation's radius is each operand's radius times a bound on the slope, plus its own rounding.
Radii are computed in round-to-nearest, then enlarged by more than those roundings can lose.
A radius of NaN stands for infinity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.functions import FUNCTIONS, Function
from mpr2nb._compiler.ir.span import Span, epsilon
from mpr2nb._native.operands import F32, F64, Scalar
from mpr2nb._native.rounding import rounded
from mpr2nb._native.vecmath import FUNCTIONS as VECTOR_FUNCTIONS
from mpr2nb._native.vecmath import LIBM_ANGLE_ERROR, LIBM_ANGLE_LIMIT, LIBM_ULPS, ULPS

from .arithmetic import Arithmetic, Real, Truth, compared, unordered_sum

# Covers underflow, and is large enough that radii do not become subnormal, which is slow.
_TINY = {F32: 2.0**-100, F64: 2.0**-900}
_POLYNOMIAL = ("add", "subtract", "negative", "absolute", "multiply", "product", "square")


def _enlarged(radius: Scalar, roundings: float = 8) -> Scalar:
    return radius * (1 + roundings * epsilon(radius))


def _total(parts: list[Scalar | None]) -> Scalar | None:
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


class Intervals(Arithmetic):
    encloses = True

    def __init__(self, fmt: Format, on_huge_angle: Callable[[Scalar], None] | None) -> None:
        super().__init__(fmt, on_huge_angle)
        # The bound on a reordered sum grows with its length times its unit roundoff.
        self.partial_type = F64
        self.block = 256 if self.carrier == F64 else 2048
        self.tiny = max(_TINY[self.carrier], fmt.smallest_subnormal)

    def _ulps(self, row: Function, args: list[Any], in_loop: bool) -> float:
        """The error of `evaluate`, in units of the carrier's epsilon."""
        if row.name == "integer_power" and isinstance(args[1], int):
            return min(abs(args[1]), LIBM_ULPS)
        if row.ulps is not None:
            return row.ulps
        if row.lower is not None:  # two library calls and a few operations
            return 2 * LIBM_ULPS + 4
        vectorized = in_loop and self.on_huge_angle and row.name in VECTOR_FUNCTIONS
        return ULPS[row.name] if vectorized and row.name != "power" else LIBM_ULPS

    def _spread(self, row: Function, args: list[Any]) -> Scalar | None:
        """How far the exact result moves as the operands range over their intervals."""
        radii = [arg.radius if isinstance(arg, Real) else None for arg in args]
        if not any(radius is not None for radius in radii):
            return None
        slopes = row.slope(*(Span(*arg) if isinstance(arg, Real) else arg for arg in args))
        parts: list[Scalar | None] = []
        for slope, radius in zip(slopes if len(args) > 1 else [slopes], radii, strict=True):
            if radius is None or isinstance(slope, int):
                parts.append(radius)
            elif row.name in _POLYNOMIAL or row.ulps == 0 and len(args) > 1:
                parts.append(slope * radius)
            else:  # the slope may have underflowed, or be infinite at an exact point
                floor = 0 if row.ulps == 0 else _TINY[radius.type]
                parts.append((radius <= 0).select(0.0, (slope + floor) * radius))
        return _total(parts)

    def function(self, row: Function, args: list[Any], in_loop: bool) -> Real:
        result = self.evaluate(row, args, in_loop)
        if row.name in ("sin", "cos", "tan"):
            args = [_reduced_angle(args[0])]
        spread = self._spread(row, args)
        if row.ulps == 0:
            return Real(result, spread if spread is None or len(args) == 1 else _enlarged(spread))
        mid, ulps = rounded(result, self.fmt), self._ulps(row, args, in_loop)
        # A correctly rounded result stays so when float32 passes it on to a 16-bit format.
        relative = self.fmt.unit_roundoff + (ulps * epsilon(mid) if ulps > 0.5 else 0)
        margin = 1 + (8 if row.name in _POLYNOMIAL else 8 * LIBM_ULPS) * epsilon(mid)
        radius = abs(mid).multiply_add(relative * 1.01, 2 * self.tiny)
        if row.cancels:
            radius = radius + ulps * epsilon(mid) * _cancelled(args)
        if row.name == "arctan2":  # on its cut even exact operands fail: the sign of a zero counts
            radius = (args[0].mid.eq(0) & (args[1].mid <= 0)).select(math.inf, radius)
        return Real(mid, radius if spread is None else spread.multiply_add(margin, radius))

    def product(self, a: Real, b: Real) -> Real:
        return self._with_rounding(a.mid * b.mid, self._spread(FUNCTIONS["product"], [a, b]))

    def _with_rounding(self, mid: Scalar, spread: Scalar | None) -> Real:
        """The result of one operation that was rounded to its own type."""
        eps = epsilon(mid)
        own = abs(mid).multiply_add(0.505 * eps, _TINY[mid.type])
        return Real(mid, own if spread is None else spread.multiply_add(1 + 4 * eps, own))

    def data(self, value: Scalar, rounding: Callable[[], tuple[bool, bool]]) -> Real:
        inexact, underflows = rounding()
        if not inexact:
            return Real(value)
        radius = abs(value) * (self.fmt.unit_roundoff * 1.01)
        # Zeros stay exact if they can, so that comparing them is decided.
        return Real(
            value,
            radius + (self.tiny if underflows else value.ne(0).select(value.like(self.tiny), 0)),
        )

    def whole(self, value: Scalar, largest: float) -> Real:
        mid = rounded(value.to(self.carrier), self.fmt)
        exact_below = 1 / self.fmt.unit_roundoff
        if largest <= exact_below:
            return Real(mid)
        error = abs(mid) * (self.fmt.unit_roundoff * 1.01)
        return Real(mid, (abs(mid) < exact_below).select(0.0, error))

    def narrowed(self, value: Real) -> Real:
        mid = rounded(value.mid, self.fmt)
        if self.fmt.bits > 16 and value.mid.type == self.carrier:
            return value
        radius = _total([value.radius, abs(mid.to(value.mid.type) - value.mid)])
        assert radius is not None
        narrow = _enlarged(radius.to(self.carrier)) + _TINY[self.carrier]
        return Real(mid, (radius <= 0).select(0.0, narrow))

    def add(self, total: Real, term: Real) -> Real:
        mid = total.mid + term.mid.to(total.mid.type)
        extra = None if term.radius is None else term.radius.to(mid.type)
        return self._with_rounding(mid, _total([total.radius, extra]))

    def add_unordered(self, partial: Real, term: Real) -> Real:
        """In any order, a sum of k terms errs by less than k * eps times their absolute sum."""
        wide, growth = term.mid.to(F64), self.block * 2.0**-52
        error = abs(wide).multiply_add(growth * 0.51, _TINY[F64])
        if term.radius is not None:
            error = term.radius.to(F64).multiply_add(1 + 2 * growth, error)
        assert partial.radius is not None
        radius = unordered_sum(partial.radius, error)
        return Real(unordered_sum(partial.mid, wide), radius)

    def compare(self, op: str, a: Real, b: Real, ties_matter: bool) -> Truth:
        """For a derivative, an exact tie is undecided too: x may be on a kink."""
        value, reach = compared(op, a.mid, b.mid), _total([a.radius, b.radius])
        if a.mid is b.mid:  # a test for NaN
            return Truth(value, None if reach is None else ~(reach < math.inf))
        if reach is None:
            return Truth(value, a.mid.eq(b.mid) if ties_matter else None)
        close = ~(abs(a.mid - b.mid) > _enlarged(reach))
        return Truth(value, close if ties_matter else close & ~(reach <= 0))

    def select(self, condition: Truth, yes: Real, no: Real) -> Real:
        mid = condition.value.select(yes.mid, no.mid)
        if condition.unsure is None and yes.radius is None and no.radius is None:
            return Real(mid)
        first, second = (mid.like(0) if arm.radius is None else arm.radius for arm in (yes, no))
        radius = condition.value.select(first, second)
        if condition.unsure is None:
            return Real(mid, radius)
        hull = _enlarged(abs(yes.mid - no.mid) + first + second)
        return Real(mid, condition.unsure.select(hull, radius))


def _reduced_angle(angle: Real) -> Real:
    """The C library loses a little of a huge angle when it takes out multiples of pi."""
    lost = (abs(angle.mid) > LIBM_ANGLE_LIMIT).select(angle.mid.like(LIBM_ANGLE_ERROR), 0)
    return Real(angle.mid, _total([angle.radius, lost]))


def _cancelled(args: list[Real]) -> Scalar:
    """A bound on log1p(exp(-t)), and on t times its slope, for t = |a - b|."""
    gap = abs(args[0].mid - args[1].mid)
    return 2 / (1 + gap * gap)
