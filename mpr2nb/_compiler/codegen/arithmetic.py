"""Generated arithmetic in one format: each operation runs in the carrier type, then is rounded."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.functions import Function
from mpr2nb._native.operands import Scalar
from mpr2nb._native.rounding import carrier_type, rounded
from mpr2nb._native.vecmath import FUNCTIONS as VECTOR_FUNCTIONS
from mpr2nb._native.vecmath import TRIG_LIMIT


class Real(NamedTuple):
    mid: Scalar
    radius: Scalar | None = None  # None where it is zero, or is not tracked


class Truth(NamedTuple):
    value: Scalar
    unsure: Scalar | None = None  # where real arithmetic might give the other value


class Arithmetic:
    encloses = False
    block = 2048  # terms that are summed in `partial_type` before they join a float64 sum

    def __init__(self, fmt: Format, on_huge_angle: Callable[[Scalar], None] | None) -> None:
        """Without `on_huge_angle`, the C library does all the work."""
        self.fmt = fmt
        self.carrier = self.partial_type = carrier_type(fmt)
        self.on_huge_angle = on_huge_angle

    def library(self, name: str, *args: Scalar, in_loop: bool, c_name: str = "") -> Scalar:
        if not (in_loop and self.on_huge_angle and name in VECTOR_FUNCTIONS):
            return args[0].libm(c_name or name, *args[1:])
        if name in ("sin", "cos"):
            self.on_huge_angle(abs(args[0]) > TRIG_LIMIT[args[0].type])
        return VECTOR_FUNCTIONS[name](*args)

    def evaluate(self, row: Function, args: list[Any], in_loop: bool) -> Scalar:
        """The function of the midpoints, before it is rounded to the format."""
        mids = [arg.mid if isinstance(arg, Real) else arg for arg in args]
        if row.lower is None:
            return self.library(row.name, *mids, in_loop=in_loop, c_name=row.fold.__name__)
        return row.lower(lambda name, *a: self.library(name, *a, in_loop=in_loop), *mids)

    def function(self, row: Function, args: list[Any], in_loop: bool) -> Real:
        result = self.evaluate(row, args, in_loop)
        return Real(result if row.ulps == 0 else rounded(result, self.fmt))

    def product(self, a: Real, b: Real) -> Real:
        """Not rounded: the sum that it joins may fuse with it."""
        return Real(a.mid.wrap(a.mid.builder.fmul(a.mid.value, b.mid.value, flags=["contract"])))

    def data(self, value: Scalar, rounding: Callable[[], tuple[bool, bool]]) -> Real:
        """An input that was rounded beforehand."""
        return Real(value)

    def whole(self, value: Scalar, largest: float) -> Real:
        return self.narrowed(Real(value.to(self.carrier)))

    def narrowed(self, value: Real) -> Real:
        """A wide sum, rounded to the format."""
        return Real(rounded(value.mid, self.fmt))

    def add(self, total: Real, term: Real) -> Real:
        """In the type of `total`."""
        return Real(_add(total.mid, term.mid, ["contract"]))

    def add_unordered(self, partial: Real, term: Real) -> Real:
        """Permission to reorder this one addition is all that a sum needs to vectorize."""
        return Real(_add(partial.mid, term.mid, ["reassoc", "contract"]))

    def compare(self, op: str, a: Real, b: Real, ties_matter: bool) -> Truth:
        return Truth(compared(op, a.mid, b.mid))

    def select(self, condition: Truth, yes: Real, no: Real) -> Real:
        return Real(condition.value.select(yes.mid, no.mid))


def compared(op: str, a: Scalar, b: Scalar) -> Scalar:
    return a < b if op == "less" else a <= b if op == "less_equal" else a.eq(b)


def _add(a: Scalar, b: Scalar, flags: list[str]) -> Scalar:
    return a.wrap(a.builder.fadd(a.value, b.to(a.type).value, flags=flags))


def unordered_sum(a: Scalar, b: Scalar) -> Scalar:
    return _add(a, b, ["reassoc"])
