"""Logarithms of distribution functions, and the Voigt profile, with derivatives in every argument.

These work on jets, in float64. A distribution function takes its shapes and then the point. It
finds the tail that converges, as a logarithm, so that neither it nor its complement underflows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from mpr2nb._native.external import scipy_special
from mpr2nb._native.jets import Jet, choose, limit, replaced, weighted_sum
from mpr2nb._native.operands import Scalar

from .formulas import HALF_LOG_TAU, shift_for, stirling_series, stirling_step

_LEAST_COMPLEMENT = math.log(0.02)  # one that is smaller has lost digits, so SciPy gives its value
_SERIES_REACH = 1.5  # past the shape: the fraction is slow there, and the complement still accurate
_DROP = 40.0  # an integrand is cut where its logarithm has fallen by this much
_NODES = 36  # of Gauss-Legendre, which then integrates such a bell to 1e-15


def _stirling_error(a: Jet) -> Jet:
    def error(a: Jet) -> Jet:
        small, large = stirling_step(a, Jet.log, True), stirling_series(0, True, 1 / a)
        return choose(a.value < shift_for(0, True), small, large)

    return a.through(error)


def _log_ratio(ratio: Jet, excess: Jet) -> Jet:
    """Of a ratio that is 1 + excess."""
    return choose(abs(excess.value) < 0.5, excess.log1p(), ratio.log())


def _with_point(tail: Jet, log_density: Jet, point: int, upper: bool = False) -> Jet:
    """Adds the derivatives in the point, which follow from the density, to those in the shapes."""
    if not tail.order:
        return tail
    sign = -1 if upper else 1
    first = {(point,): (log_density.value - tail.value).libm("exp") * sign}
    hazard = (log_density - Jet(tail.parts | first, tail.order)).exp() * sign
    second = {(k, point): hazard.part((k,)) * (0.5 if k == point else 1) for k in range(point + 1)}
    return Jet(tail.parts | first | second, tail.order)


def _finished(
    tail: Jet, is_complement: Scalar, at_end: Scalar, by_scipy: Callable[[], Scalar]
) -> Jet:
    """SciPy also settles the limits and the invalid arguments, where we have NaN."""
    if tail.order:
        return choose(at_end, tail.like(0), tail)
    doubtful = tail.value.ne(tail.value) | (is_complement & (tail.value < _LEAST_COMPLEMENT))
    return tail.like(replaced(tail.value, doubtful, lambda: by_scipy().libm("log")))


def _fraction(
    wanted: Scalar, variables: int, first: Jet, terms: Callable[[Jet], tuple[Jet, Jet]]
) -> Jet:
    """first + a1 / (b1 + a2 / (b2 + ...)), by Steed's sum of the differences of its convergents."""

    def step(n: Jet, difference: Jet, ratio: Jet) -> tuple[Jet, Jet]:
        above, below = terms(n)
        shrunk = above * ratio
        following = 1 / (below + shrunk)
        return -(shrunk * following * difference), following

    above, below = terms(first.like(1))
    ratio = 1 / below
    difference = above * ratio
    return limit(
        wanted,
        variables,
        lambda n, *state: step(n + 1, *state),
        first + difference,
        difference,
        ratio,
    )


def gamma_tail(upper: bool, a: Jet, point: Jet) -> Jet:
    """log P(a, x) or log Q(a, x), by a series (DLMF 8.7.1) or by Legendre's fraction (8.9.2)."""
    x = point.fixed()
    at_end = x.value.eq(0) | x.value.eq(math.inf) | a.value.eq(0)
    valid, is_high = (a.value > 0) & (x.value > 0), x.value > a.value + _SERIES_REACH
    # x^a exp(-x) / gamma(a), in terms that do not cancel for a large shape
    factor = a * _log_ratio(x / a, (x - a) / a) - (x - a) + 0.5 * a.log()
    factor = factor - _stirling_error(a) - HALF_LOG_TAU
    series = limit(valid & ~is_high, 1, lambda n, term: [term * (x / (a + n))], 1 / a, 1 / a)
    fraction = _fraction(
        valid & is_high, 1, x - a + 1, lambda n: (n * (a - n), x - a + (2 * n + 1))
    )
    found = factor + choose(is_high, 1 / fraction, series).log()
    is_complement = ~is_high if upper else is_high
    tail = choose(is_complement, found.log_complement(), found)
    density = factor + (a - 1) * (point.log() - x.log()) - x.log() - (point - x)
    name = "gammaincc" if upper else "gammainc"
    return _finished(
        _with_point(tail, density, 1, upper),
        is_complement,
        at_end,
        lambda: scipy_special(name, a.value, x.value),
    )


def _beta_fraction(valid: Scalar, variables: int, a: Jet, b: Jet, x: Jet, y: Jet) -> Jet:
    """x^a y^b / B(a, b) over I_x(a, b), for y = 1 - x and x below about the mean.

    This is the form of DiDonato and Morris (ACM TOMS 18, 1992), which huge shapes do not upset.
    """
    distance, total = a * y - b * x + 1, a + b

    def terms(n: Jet) -> tuple[Jet, Jet]:
        inverse = 1 / (a + (2 * n - 1))
        shared = n * (b - n) * x * inverse
        above = (a + (n - 1)) * inverse * ((total + (n - 1)) * x) * shared
        return above, n + shared + (a + n) / (a + (2 * n + 1)) * (distance + n * (1 + y))

    return _fraction(valid, variables, a / (a + 1) * distance, terms)


def _is_high(a: Jet, b: Jet, x: Jet, y: Jet) -> Scalar:
    return x.value * (b.value + 1) > y.value * (a.value + 1)


def _either_fraction(valid: Scalar, variables: int, a: Jet, b: Jet, x: Jet, y: Jet) -> Jet:
    pairs = ((b, a), (a, b), (y, x), (x, y))
    high = _is_high(a, b, x, y)
    return _beta_fraction(valid, variables, *(choose(high, *pair) for pair in pairs))


def beta_tail(upper: bool, a: Jet, b: Jet, point: Jet) -> Jet:
    """log I_x(a, b), or that of its complement."""
    x, total = point.fixed(), a + b
    y = 1 - x
    valid = (a.value > 0) & (b.value > 0) & (x.value > 0) & (y.value > 0)
    distance = a * y - b * x
    factor = a * _log_ratio(x * total / a, -distance / a)
    factor = factor + b * _log_ratio(y * total / b, distance / b) + 0.5 * (a / total * b).log()
    factor = factor + _stirling_error(total) - _stirling_error(a) - _stirling_error(b)
    factor = factor - HALF_LOG_TAU
    found = factor - _either_fraction(valid, 2, a, b, x, y).log()
    is_complement = ~_is_high(a, b, x, y) if upper else _is_high(a, b, x, y)
    tail = choose(is_complement, found.log_complement(), found)
    density = factor - (x * y).log() + (point - x) * ((a.fixed() - 1) / x - (b.fixed() - 1) / y)
    name = "betaincc" if upper else "betainc"
    return _finished(
        _with_point(tail, density, 2, upper),
        is_complement,
        x.value.eq(0) | y.value.eq(0) | a.value.eq(0) | b.value.eq(0),
        lambda: scipy_special(name, a.value, b.value, x.value),
    )


def student_tail(df: Jet, point: Jet) -> Jet:
    """The incomplete beta function again, in a form that is smooth where the point is 0."""
    t, a, b = abs(point.fixed()), df * 0.5, df.like(0.5)
    peak = a * (b / a).log1p() + _stirling_error(a + b) - _stirling_error(a) - (0.5 + HALF_LOG_TAU)
    density, at_point = (peak - (a + b) * (u * u / df).log1p() for u in (t, point))
    x, y = df / (df + t * t), t * t / (df + t * t)
    fraction = _either_fraction(df.value > 0, 1, a, b, x, y)
    near, far = (-(t * density.exp() / fraction)).log1p(), density + (t / fraction).log()
    found = choose(_is_high(a, b, x, y), near, far) - math.log(2)
    tail = choose(point.value > 0, found.log_complement(), found)
    return _finished(
        _with_point(tail, at_point, 1),
        point.value > 0,
        t.value.eq(math.inf),
        lambda: scipy_special("stdtr", df.value, point.value),
    )


@cache
def _legendre() -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def _log_integral(log_density: Callable[[Jet], Jet], end: Jet, width: Scalar) -> Jet:
    """Of a density that rises all the way to `end`. The one shape is the first variable."""
    top = log_density(end)
    total = weighted_sum(end, 1, *_legendre(), lambda u: (log_density(end - u * width) - top).exp())
    return top + (total * width).log()


def _log_ndtr(x: Jet) -> Jet:
    slope = math.sqrt(2 / math.pi) / scipy_special("erfcx", x.value * -math.sqrt(0.5))
    return x.mapped(scipy_special("log_ndtr", x.value), slope, -slope * (x.value + slope))


def skew_normal_tail(shape: Jet, point: Jet) -> Jet:
    """The light lower tail is integrated. Reflections in the point and the shape give the rest."""

    def log_density(a: Jet, z: Jet) -> Jet:
        return _log_ndtr(a * z) - 0.5 * z * z + (math.log(2) - HALF_LOG_TAU)

    is_high, z = point.value > 0, -abs(point.fixed())
    a = choose(is_high, -shape, shape)
    # The logarithm of the density falls at least as fast as this parabola.
    slope, bend = -z.value * (1 + a.value * a.value), 1 + a.value * a.value * (2 / math.pi)
    width = 2 * _DROP / (slope + (slope * slope + 2 * _DROP * bend).intrinsic("sqrt"))
    light = _log_integral(lambda t: log_density(abs(a), t), z, width)
    both = _log_ndtr(z) + math.log(2)
    found = choose(a.value < 0, both + (light - both).log_complement(), light)
    tail = choose(is_high, found.log_complement(), found)
    return _with_point(tail, log_density(shape, point), 1)


def von_mises_tail(kappa: Jet, point: Jet) -> Jet:
    """log of the integral of exp(kappa (cos t - 1)) from -pi, to a point that is at most 0."""
    lowest = point.value.libm("cos") - _DROP / kappa.value
    width = point.value + (lowest > -1).select(lowest, -1).libm("acos")
    tail = _log_integral(lambda t: kappa * (t.cos() - 1), point.fixed(), abs(width))
    return _with_point(tail, kappa * (point.cos() - 1), 1)


_FAR = 7.0  # from this |z| on, 16 Gauss-Hermite nodes give the Faddeeva function w(z) to 1e-16
_WEIDEMAN_TERMS = 40  # for an error of 1e-15
WEIDEMAN_WIDTH = math.sqrt(_WEIDEMAN_TERMS / math.sqrt(2))


@cache
def weideman_series() -> list[float]:
    """Of exp(-t^2) (L^2 + t^2), as a Fourier series in the angle for which t = L tan(angle / 2).

    The highest term is first.
    """
    n = _WEIDEMAN_TERMS
    angles = np.pi * np.arange(1 - 2 * n, 2 * n) / (2 * n)
    squares = (WEIDEMAN_WIDTH * np.tan(angles / 2)) ** 2
    samples = np.exp(-squares) * (WEIDEMAN_WIDTH**2 + squares)
    waves = np.cos(np.outer(np.arange(n, 0, -1), angles))
    return list(map(float, waves @ samples / (4 * n)))


def _faddeeva(x: Jet, y: Jet) -> Jet:
    """Re w(x + iy) for y >= 0. Im w is by Weideman (SIAM J. Numer. Anal. 31, 1994)."""
    scale = WEIDEMAN_WIDTH

    def times(a: tuple[Scalar, Scalar], b: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]

    z = u, v = x.value, y.value
    size = (scale + v) * (scale + v) + u * u
    inverse = (scale + v) / size, u / size
    ratio, total = times((scale - v, u), inverse), (u.like(0), u.like(0))
    for coefficient in weideman_series():
        total = times(total, ratio)
        total = total[0] + 2 * coefficient, total[1]
    total = times(total, inverse)
    imaginary = times((total[0] + 1 / math.sqrt(math.pi), total[1]), inverse)[1]
    w = scipy_special("voigt_profile", u, u.like(math.sqrt(0.5)), v) * math.sqrt(math.pi), imaginary
    first = tuple(-2 * part for part in times(z, w))
    slope = first[0], first[1] + 2 / math.sqrt(math.pi)
    half_bend = [-(a + b) for a, b in zip(w, times(z, slope), strict=True)]
    dx, dy = x - x.fixed(), y - y.fixed()
    curved = (dx * dx - dy * dy) * half_bend[0] - 2 * dx * dy * half_bend[1]
    return dx * slope[0] - dy * slope[1] + curved + w[0]


def voigt(x: Jet, sigma: Jet, gamma: Jet) -> Jet:
    """Far from the Gaussian's core, where the slopes of w cancel, it is a mean of Lorentzians."""
    # SciPy continues the profile to negative widths, where a fit may well stray.
    is_flipped = sigma.value < 0
    sigma, gamma = abs(sigma) * math.sqrt(2), choose(is_flipped, -gamma, gamma)
    u, v, height = x / sigma, abs(gamma) / sigma, 1 / (sigma * math.sqrt(math.pi))
    gaussian = (v * v - u * u).exp() * (2 * u * v).cos() * height
    gaussian = choose(sigma.value.eq(0), x.like(0), gaussian)

    def lorentzian(node: Jet) -> Jet:
        distance = x - sigma * node
        return abs(gamma) / (distance * distance + gamma * gamma)

    nodes, weights = np.polynomial.hermite.hermgauss(16)
    far = weighted_sum(x, 3, nodes.tolist(), (weights / math.pi**1.5).tolist(), lorentzian)
    far = choose((v.value < 1e-3) & (abs(u.value) < 30), far + gaussian, far)  # by the real axis
    is_near = u.value * u.value + v.value * v.value < _FAR**2
    profile = choose(is_near, _faddeeva(u, v) * height, far)
    profile = choose(gamma.value < 0, 2 * gaussian - profile, profile)
    return choose(is_flipped, -profile, profile)
