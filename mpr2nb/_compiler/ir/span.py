"""An operand and its error, as the slope bounds of the function table see it."""

from functools import cached_property

from mpr2nb._native.operands import F32, Scalar


def positive_part(value: Scalar) -> Scalar:
    """max(value, 0), and 0 for NaN, so that dividing by it gives infinity when in doubt."""
    return (value > 0).select(value, 0.0)


def larger(a: Scalar, b: Scalar | float) -> Scalar:
    return (a < b).select(b, a)


def epsilon(value: Scalar) -> float:
    return 2.0**-23 if value.type == F32 else 2.0**-52


class Span:
    """The numbers within `radius` of `mid`. Code is generated only for the parts in use."""

    def __init__(self, mid: Scalar, radius: Scalar | None) -> None:
        self.mid = mid
        self.is_exact = radius is None
        self.radius = mid.like(0) if radius is None else radius

    @cached_property
    def _reach(self) -> Scalar:
        """The radius, widened so that the ends round outwards."""
        eps = epsilon(self.mid)
        return (self.radius <= 0).select(0.0, self.radius * (1 + 4 * eps) + abs(self.mid) * eps)

    @cached_property
    def low(self) -> Scalar:
        return self.mid if self.is_exact else self.mid - self._reach

    @cached_property
    def high(self) -> Scalar:
        return self.mid if self.is_exact else self.mid + self._reach

    @cached_property
    def least(self) -> Scalar:
        """A lower bound on the magnitude."""
        return positive_part(abs(self.mid) - self._reach)

    @cached_property
    def most(self) -> Scalar:
        """An upper bound on the magnitude."""
        return abs(self.mid) + self._reach

    @cached_property
    def size(self) -> Scalar:
        """A cheaper `most`, which may fall short by one rounding."""
        return abs(self.mid) if self.is_exact else abs(self.mid) + self.radius
