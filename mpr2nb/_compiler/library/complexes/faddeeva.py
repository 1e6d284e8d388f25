"""scipy.special.wofz, with which line shapes are often written."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.tails import WEIDEMAN_WIDTH, weideman_series
from mpr2nb._compiler.library.composed import composed
from mpr2nb._compiler.library.registry import provides

from .formulas import ZERO, Pair, multiply, reciprocal
from .table import composes
from .values import IMAGINARY, Complex, paired, pairwise

_UNBOUNDED = Constant(0, math.inf)  # we know no rigorous bound on the remainder


def _in_upper_half(z: Pair) -> Pair:
    """Weideman, "Computation of the complex error function" (1994)."""
    inverse = reciprocal((WEIDEMAN_WIDTH + z[1], -z[0]))
    on_disk, series = multiply((WEIDEMAN_WIDTH - z[1], z[0]), inverse), (ZERO, ZERO)
    for coefficient in map(Constant, weideman_series()):
        re, im = multiply(series, on_disk)
        series = re + coefficient, im
    re, im = multiply(series, inverse)
    re, im = multiply((2.0 * re + 1 / math.sqrt(math.pi), 2.0 * im), inverse)
    return re - _UNBOUNDED, im - _UNBOUNDED


def _with_real_part(re: Any, z: Complex) -> Any:
    return paired(re, pairwise(_in_upper_half, z, cost=16).parts[IMAGINARY])


provides(_with_real_part)(_with_real_part)


@composed("scipy.special.wofz")
@composes("scipy.special.wofz")
def _wofz(z: Any) -> Any:
    """The real part is a Voigt profile, which stays accurate where it is tiny beside the other."""
    from scipy.special import voigt_profile

    z = np.asarray(z, complex)
    is_below = z.imag < 0
    above = np.where(is_below, -z, z)
    profile = voigt_profile(above.real, math.sqrt(0.5), above.imag)
    value = _with_real_part(math.sqrt(math.pi) * profile, above)
    return np.where(is_below, 2 * np.exp(-np.where(is_below, z * z, 0)) - value, value)
