"""Special functions and densities, captured like a user's function.

A series ends in a term whose coefficient is uncertain by as much as the remainder needs, so
intervals enclose the true function and its derivative.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import PI, Constant

from .composed import composed


def _rounded(fraction: str) -> Constant:
    value = float(Fraction(fraction))
    return Constant(value, math.ulp(value))


# Stirling's series (DLMF 5.11.1), highest power first. For positive arguments the remainder, and
# its derivative, lie between zero and the first term left out (DLMF 5.11(ii)).
_TERMS = "43867/244188 -3617/122400 1/156 -691/360360 1/1188 -1/1680 1/1260 -1/360 1/12"
_STIRLING = (Constant(-0.7, 0.7), *map(_rounded, _TERMS.split()))
_SHIFT = 7  # from here on the remainder is below 2e-16


def _horner(coefficients: Any, t: Any) -> Any:
    """Recursive, so that it stays one formula and does not become a loop."""
    last = coefficients[-1]
    return last + t * _horner(coefficients[:-1], t) if len(coefficients) > 1 else last


def _rising(a: Any, scale: Any, count: int) -> Any:
    """a (a + 1) ... with each factor scaled, so that a low format does not overflow."""
    return (a + (count - 1)) * scale * _rising(a, scale, count - 1) if count else 1


@composed("scipy.special.gammaln")
def _log_gamma(z: Any) -> Any:
    z = np.asarray(z, float)
    a = np.where(z > 0, z, 1 - z)
    w = a + _SHIFT
    inverse = 1 / w
    series = inverse * _horner(_STIRLING, inverse**2)
    shifted = (a - 0.5) * np.log(w) - w + 0.5 * np.log(2 * PI) + series
    positive = shifted - np.log(_rising(a, inverse, _SHIFT))
    reflected = np.log(PI / abs(np.sin(PI * (z - np.rint(z))))) - positive
    return np.where(np.isinf(z), z, np.where(z > 0, positive, reflected))


@composed("scipy.special.gamma")
def _gamma(z: Any) -> Any:
    z = np.asarray(z, float)
    below = np.where(z == np.floor(z), np.nan, np.where(np.floor(z) % 2 == 0, 1.0, -1.0))
    return np.where(z > 0, 1, np.where(z == 0, np.sign(1 / z), below)) * np.exp(_log_gamma(z))


composed(math.lgamma)(lambda z: float(np.where(np.isinf(z), np.inf, _log_gamma(z))))
composed(math.gamma)(lambda z: float(_gamma(z)))


@composed("scipy.special.betaln")
def _log_beta(a: Any, b: Any) -> Any:
    value = _log_gamma(a) + _log_gamma(b) - _log_gamma(np.add(a, b, dtype=float))
    return np.where((np.maximum(a, b) == np.inf) & np.isfinite(np.minimum(a, b)), -np.inf, value)


# sin(t) / t in powers of t^2, for |t| < 0.1, where the quotient's derivative would cancel.
_SINC = (Constant(0, 3e-8), *map(_rounded, ("1/362880", "-1/5040", "1/120", "-1/6")), 1)


@composed(np.sinc)
def _sinc(x: Any) -> Any:
    t = PI * np.asarray(x)
    return np.where(abs(t) < 0.1, _horner(_SINC, t**2), np.sin(t) / t)


@composed("scipy.special.huber")
def _huber(delta: Any, r: Any) -> Any:
    delta, r = np.asarray(delta, float), np.asarray(r, float)
    loss = np.where(abs(r) <= delta, 0.5 * r**2, delta * (abs(r) - 0.5 * delta))
    return np.where(delta < 0, np.inf, loss)


@composed("scipy.special.rel_entr")
def _relative_entropy(x: Any, y: Any) -> Any:
    x, y = np.asarray(x, float), np.asarray(y, float)
    edge = np.where(np.isnan(x) | np.isnan(y), np.nan, np.where((x == 0) & (y >= 0), 0, np.inf))
    return np.where((x > 0) & (y > 0), x * np.log(x / y), edge)


composed("scipy.special.entr")(lambda x: -_relative_entropy(x, 1))
composed("scipy.special.softplus")(lambda x: np.logaddexp(0, x))


@composed("scipy.special.xlog1py")
def _xlog1py(x: Any, y: Any) -> Any:
    x, y = np.asarray(x, float), np.asarray(y, float)
    return np.where((x == 0) & ((y <= -1) | (y == np.inf)), 0, x * np.log1p(y))


def _normal_logpdf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    x, scale = np.asarray(x), np.asarray(scale)
    return -0.5 * ((x - np.asarray(loc)) / scale) ** 2 - np.log(scale) - 0.5 * np.log(2 * PI)


def _normal_cdf(x: Any, loc: Any = 0, scale: Any = 1) -> Any:
    from scipy.special import ndtr

    return np.where(scale > 0, ndtr((np.asarray(x) - np.asarray(loc)) / scale), np.nan)


def _poisson_logpmf(k: Any, mu: Any) -> Any:
    from scipy.special import gammaln, xlogy

    k, mu = np.asarray(k, float), np.asarray(mu, float)
    inside = np.where((k >= 0) & (k == np.floor(k)), xlogy(k, mu) - gammaln(k + 1) - mu, -np.inf)
    return np.where((mu >= 0) & (k == k), inside, np.nan)


_DISTRIBUTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("norm", "logpdf"): _normal_logpdf,
    ("norm", "pdf"): lambda *args, **named: np.exp(_normal_logpdf(*args, **named)),
    ("norm", "cdf"): _normal_cdf,
    ("poisson", "logpmf"): _poisson_logpmf,
}


def distribution_method(function: Any) -> Callable[..., Any] | None:
    """Our version of scipy.stats.norm.logpdf and the like."""
    owner, stats = getattr(function, "__self__", None), sys.modules.get("scipy.stats")
    for (distribution, method), ours in _DISTRIBUTIONS.items():
        if stats and owner is getattr(stats, distribution) and function.__name__ == method:
            return ours
    return None
