"""The table of distributions in one variable: a row for each, in its standard form.

A row's functions take the point z and the shapes, or with `logs` z, log(z) and the shapes. They
are only looked at inside the support and for valid shapes. Tails are logarithms, so that they
keep their digits however small they are. Without `logcdf`, it is the complement of `logsf`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._compiler.ir.constant import PI, Constant
from mpr2nb._compiler.ir.formulas import HALF_LOG_TAU
from mpr2nb._compiler.ir.functions import apply

from .elements import (
    call,
    erf,
    expit,
    is_above_zero,
    log,
    log1p,
    log1p_ratio,
    log_beta,
    log_choose,
    log_complement,
    log_gamma,
    log_ndtr,
    log_rising,
    stirling_error,
    times_log,
)

Formula = Callable[..., Any]
INF = np.inf
REAL, POSITIVE, UNIT = (-INF, INF), (0, INF), (0, 1)
_LOG_2, _LOG_PI = apply("log", 2.0), apply("log", PI)
_ROOT_HALF = apply("sqrt", 0.5)
_NORMAL_DF = 1e30  # Student's t with so many degrees of freedom is the normal, in float64
_NORMAL_KAPPA = 50  # from here on SciPy takes a normal approximation for von Mises's cdf
_RARE = -30  # the logarithm of a hazard whose square is lost in rounding
_ABOUT_HALF = Constant(0.5, 1e-13)  # which covers the next term of a series in such a hazard


class Family(NamedTuple):
    shapes: str
    support: tuple[Any, Any] | Formula
    log_density: Formula
    logcdf: Formula | None = None
    logsf: Formula | None = None
    ppf: Formula | None = None
    cdf: Formula | None = None  # of a symmetric one, where exp(logcdf) will not do
    valid: Formula | None = None  # by default, that every shape is positive
    logs: bool = False
    is_open: bool = False  # the density is 0 at the ends of the support, whatever its formula says


def _normal(z: Any) -> Any:
    return -0.5 * z**2 - HALF_LOG_TAU


def _finite(df: Any) -> Any:
    return np.where(df == INF, _NORMAL_DF, df)


def _student_peak(df: Any) -> Any:
    half = 0.5 * df
    errors = stirling_error(half + 0.5) - stirling_error(half)
    return (0.5 * log1p_ratio(1 / df) - 0.5) + errors - HALF_LOG_TAU


def _student(z: Any, df: Any) -> Any:
    df = _finite(df)
    return _student_peak(df) - 0.5 * (df + 1) * np.log1p(z**2 * (1 / df))


def _gamma(z: Any, log_z: Any, a: Any) -> Any:
    return times_log(a - 1, log_z) - z - log_gamma(a)


def _fisher(z: Any, log_z: Any, m: Any, n: Any) -> Any:
    a, b = 0.5 * m, 0.5 * n
    scaling = a * np.log(m / n) - log_beta(a, b)
    return times_log(a - 1, log_z) - (a + b) * np.log1p(z * (m / n)) + scaling


def _failure(log_hazard: Any) -> Any:
    """log(1 - exp(-H)), from the logarithm of a cumulative hazard H that may underflow."""
    hazard = np.exp(log_hazard)
    rare = log_hazard - _ABOUT_HALF * hazard
    return np.where(is_above_zero(log_hazard - _RARE), log_complement(-hazard), rare)


def _weibull(log_z: Any, c: Any) -> Any:
    return np.log(c) + times_log(c - 1, log_z) - np.exp(times_log(c, log_z))


def _cauchy(z: Any) -> Any:
    """Without squaring a large point, which its heavy tails make common."""
    is_far = is_above_zero(z**2 - 4)
    near = np.log1p(np.where(is_far, 1 / z, z) ** 2)
    return -_LOG_PI - near - np.where(is_far, 2 * np.log(np.where(is_above_zero(z), z, -z)), 0.0)


def _cauchy_below(z: Any) -> Any:
    is_high = is_above_zero(z)
    small = np.arctan2(1, np.where(is_high, z, -z)) / PI
    return np.where(is_high, np.log1p(-small), np.log(small))


def _laplace_below(z: Any) -> Any:
    return np.where(z > 0, np.log1p(-0.5 * np.exp(-z)), z - _LOG_2)


def _log_expit(z: Any) -> Any:
    return -np.logaddexp(0.0, -z)


def _half_normal_odds(z: Any) -> Any:
    return np.log(0.5 * erf(z * _ROOT_HALF)) - log_ndtr(-z)


def _extreme(z: Any, c: Any) -> Any:
    """log(1 - c z) / c, which is smooth through c = 0."""
    return -z * log1p_ratio(-c * z)


def _extreme_density(z: Any, c: Any) -> Any:
    log_hazard = _extreme(z, c)
    return (1 - c) * log_hazard - np.exp(log_hazard)


def _extreme_support(c: Any) -> Any:
    return np.where(is_above_zero(-c), 1 / c, -INF), np.where(is_above_zero(c), 1 / c, INF)


def _normal_mass(a: Any, b: Any) -> Any:
    """The logarithm of that between a and b, taken in the tail where it does not cancel."""
    is_high = is_above_zero(a)
    low, high = np.where(is_high, -b, a), np.where(is_high, -a, b)
    # An end that is infinite for every x stays out of the derivatives.
    top = np.where(high == INF, 0.0, log_ndtr(high))
    return top + np.where(low == -INF, 0.0, log_complement(log_ndtr(low) - top))


def _truncated_below(z: Any, a: Any, b: Any) -> Any:
    below, above = _normal_mass(a, z), _normal_mass(z, b)
    return _log_expit(below - above)


def _cosine_drop(z: Any, kappa: Any) -> Any:
    return -2 * kappa * np.sin(0.5 * z) ** 2


def _von_mises_mass(kappa: Any) -> Any:
    """The last term is 0, and gives the slope from the right where kappa is."""
    return np.log(2 * PI * call("i0e", kappa)) + (abs(kappa) - kappa)


def _von_mises_below(z: Any, kappa: Any, as_log: bool = True) -> Any:
    """As in SciPy, the cdf rises by 1 with each turn."""
    turns = np.rint(z / (2 * PI))
    angle = z - turns * (2 * PI)
    is_high = is_above_zero(angle)
    lower = np.where(is_high, -angle, angle)
    exact = call("log_vonmises_mass", kappa, lower) - _von_mises_mass(kappa)
    normal = log_ndtr(np.sqrt(2 / PI) / call("i0e", kappa) * np.sin(0.5 * lower))
    small = np.where(kappa < _NORMAL_KAPPA, exact, normal)
    within = np.where(is_high, log_complement(small), small)
    cdf = turns + np.exp(within)
    return np.where(turns == 0, within, np.log(cdf)) if as_log else cdf


def _von_mises(support: tuple[Any, Any]) -> Family:
    return Family(
        "kappa",
        support,
        lambda z, kappa: _cosine_drop(z, kappa) - _von_mises_mass(kappa),
        _von_mises_below,
        lambda z, kappa: _von_mises_below(-z, kappa),
        cdf=lambda z, kappa: _von_mises_below(z, kappa, False),
        valid=lambda kappa: kappa >= 0,
    )


def _inverse_gaussian_tail(side: int, z: Any, mu: Any) -> Any:
    root = np.sqrt(z)
    first = log_ndtr(side * (z / mu - 1) / root)
    second = 2 / mu + log_ndtr(-(z / mu + 1) / root)
    return np.logaddexp(first, second) if side > 0 else first + log_complement(second - first)


def _is_chance(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _is_count(n: Any) -> Any:
    return (n >= 0) & (n == np.floor(n))


def _trials(k: Any, n: Any, p: Any) -> Any:
    return times_log(k, log(p)) + times_log(n - k, log1p(-p))


# fmt: off
CONTINUOUS = {
    "norm": Family(
        "", REAL, _normal, lambda z: log_ndtr(z), lambda z: log_ndtr(-z),
        ppf=lambda q: call("ndtri", q)),
    "t": Family(
        "df", REAL, _student,
        lambda z, df: call("log_stdtr", _finite(df), z),
        lambda z, df: call("log_stdtr", _finite(df), -z),
        ppf=lambda q, df: call("stdtrit", _finite(df), q)),
    "gamma": Family(
        "a", POSITIVE, _gamma,
        lambda z, log_z, a: call("log_gammainc", a, z),
        lambda z, log_z, a: call("log_gammaincc", a, z),
        ppf=lambda q, a: call("gammaincinv", a, q), logs=True),
    "chi2": Family(
        "df", POSITIVE, lambda z, log_z, df: _gamma(0.5 * z, log_z - _LOG_2, 0.5 * df) - _LOG_2,
        lambda z, log_z, df: call("log_gammainc", 0.5 * df, 0.5 * z),
        lambda z, log_z, df: call("log_gammaincc", 0.5 * df, 0.5 * z),
        ppf=lambda q, df: 2 * call("gammaincinv", 0.5 * df, q), logs=True),
    "invgamma": Family(
        "a", POSITIVE, lambda z, log_z, a: -(a + 1) * log_z - 1 / z - log_gamma(a),
        lambda z, log_z, a: call("log_gammaincc", a, 1 / z),
        lambda z, log_z, a: call("log_gammainc", a, 1 / z), logs=True, is_open=True),
    "beta": Family(
        "a b", UNIT,
        lambda z, log_z, a, b: (
            times_log(a - 1, log_z) + times_log(b - 1, log1p(-z)) - log_beta(a, b)),
        lambda z, log_z, a, b: call("log_betainc", a, b, z),
        lambda z, log_z, a, b: call("log_betaincc", a, b, z),
        ppf=lambda q, a, b: call("betaincinv", a, b, q), logs=True),
    "f": Family(
        "dfn dfd", POSITIVE, _fisher,
        lambda z, log_z, m, n: call("log_betainc", 0.5 * m, 0.5 * n, m * z / (m * z + n)),
        lambda z, log_z, m, n: call("log_betainc", 0.5 * n, 0.5 * m, n / (m * z + n)), logs=True),
    "lognorm": Family(
        "s", POSITIVE, lambda z, log_z, s: _normal(log_z * (1 / s)) - log_z - log(s),
        lambda z, log_z, s: log_ndtr(log_z / s), lambda z, log_z, s: log_ndtr(-log_z / s),
        ppf=lambda q, s: np.exp(s * call("ndtri", q)), logs=True, is_open=True),
    "expon": Family("", POSITIVE, lambda z: -z, logsf=lambda z: -z),
    "weibull_min": Family(
        "c", POSITIVE, lambda z, log_z, c: _weibull(log_z, c),
        lambda z, log_z, c: _failure(c * log_z), lambda z, log_z, c: -np.exp(c * log_z), logs=True),
    "weibull_max": Family(
        "c", (-INF, 0), lambda z, c: _weibull(log(-z), c),
        lambda z, c: -np.exp(c * log(-z)), lambda z, c: _failure(c * log(-z))),
    "rayleigh": Family(
        "", POSITIVE, lambda z, log_z: log_z - 0.5 * z**2,
        logsf=lambda z, log_z: -0.5 * z**2, logs=True, is_open=True),
    "cauchy": Family("", REAL, _cauchy, _cauchy_below, lambda z: _cauchy_below(-z)),
    "halfcauchy": Family(
        "", POSITIVE, lambda z: _cauchy(z) + _LOG_2,
        lambda z: _log_expit(np.log(np.arctan(z) / np.arctan2(1, z))),
        lambda z: _log_expit(np.log(np.arctan2(1, z) / np.arctan(z)))),
    "halfnorm": Family(
        "", POSITIVE, lambda z: _normal(z) + _LOG_2,
        lambda z: _log_expit(_half_normal_odds(z)), lambda z: _log_expit(-_half_normal_odds(z))),
    "laplace": Family(
        "", REAL, lambda z: -abs(z) - _LOG_2, _laplace_below, lambda z: _laplace_below(-z)),
    "logistic": Family(
        "", REAL, lambda z: _log_expit(z) + _log_expit(-z), _log_expit, lambda z: _log_expit(-z),
        cdf=lambda z: expit(z)),
    "fisk": Family(
        "c", POSITIVE,
        lambda z, log_z, c: (
            np.log(c) + times_log(c - 1, log_z) + 2 * _log_expit(-times_log(c, log_z))),
        lambda z, log_z, c: _log_expit(c * log_z), lambda z, log_z, c: _log_expit(-c * log_z),
        logs=True),
    "gumbel_r": Family(
        "", REAL, lambda z: -z - np.exp(-z), lambda z: -np.exp(-z), lambda z: _failure(-z)),
    "gumbel_l": Family("", REAL, lambda z: z - np.exp(z), _failure, lambda z: -np.exp(z)),
    "genextreme": Family(
        "c", _extreme_support, _extreme_density,
        lambda z, c: -np.exp(_extreme(z, c)), lambda z, c: _failure(_extreme(z, c)),
        valid=np.isfinite, is_open=True),
    "pareto": Family(
        "b", (1, INF), lambda z, log_z, b: np.log(b) - (b + 1) * log_z,
        logsf=lambda z, log_z, b: -b * np.log(z), logs=True),
    "genpareto": Family(
        "c", lambda c: (0, _extreme_support(-c)[1]),
        lambda z, c: times_log(1 + c, _extreme(z, -c)),
        logsf=lambda z, c: _extreme(z, -c), valid=np.isfinite),
    "lomax": Family(
        "c", POSITIVE, lambda z, c: np.log(c) - (c + 1) * log1p(z),
        logsf=lambda z, c: -c * log1p(z)),
    "skewnorm": Family(
        "a", REAL, lambda z, a: _normal(z) + log_ndtr(a * z) + _LOG_2,
        lambda z, a: call("log_skewnorm_cdf", a, z), lambda z, a: call("log_skewnorm_cdf", -a, -z),
        valid=np.isfinite),
    "truncnorm": Family(
        "a b", lambda a, b: (a, b), lambda z, a, b: _normal(z) - _normal_mass(a, b),
        _truncated_below, lambda z, a, b: _truncated_below(-z, -b, -a), valid=np.less),
    "invgauss": Family(
        "mu", POSITIVE,
        lambda z, log_z, mu: -0.5 * (z / mu - 1) ** 2 / z - 1.5 * log_z - HALF_LOG_TAU,
        lambda z, log_z, mu: _inverse_gaussian_tail(1, z, mu),
        lambda z, log_z, mu: _inverse_gaussian_tail(-1, z, mu), logs=True, is_open=True),
    "vonmises": _von_mises(REAL),
    "vonmises_line": _von_mises((-PI, PI)),
    "uniform": Family("", UNIT, lambda z: 0 * z, lambda z: np.log(z), lambda z: np.log1p(-z)),
}
DISCRETE = {
    "poisson": Family(
        "mu", POSITIVE, lambda k, mu: times_log(k, log(mu)) - log_gamma(k + 1) - mu,
        lambda k, mu: call("log_gammaincc", k + 1, mu),
        lambda k, mu: call("log_gammainc", k + 1, mu), valid=lambda mu: mu >= 0),
    "binom": Family(
        "n p", lambda n, p: (0, n), lambda k, n, p: log_choose(n, k) + _trials(k, n, p),
        lambda k, n, p: call("log_betaincc", k + 1, n - k, p),
        lambda k, n, p: call("log_betainc", k + 1, n - k, p),
        valid=lambda n, p: _is_count(n) & _is_chance(p)),
    "bernoulli": Family(
        "p", UNIT, lambda k, p: _trials(k, 1, p),
        lambda k, p: log1p(-p) + 0 * k, lambda k, p: log(p) + 0 * k, valid=_is_chance),
    "nbinom": Family(
        "n p", POSITIVE,
        lambda k, n, p: log_rising(n, k) - log_gamma(k + 1) + n * log(p) + times_log(k, log1p(-p)),
        lambda k, n, p: call("log_betainc", n, k + 1, p),
        lambda k, n, p: call("log_betaincc", n, k + 1, p),
        valid=lambda n, p: (n > 0) & (p > 0) & (p <= 1)),
    "geom": Family(
        "p", (1, INF), lambda k, p: times_log(k - 1, log1p(-p)) + log(p),
        logsf=lambda k, p: k * log1p(-p), valid=lambda p: (p > 0) & (p <= 1)),
    "betabinom": Family(
        "n a b", lambda n, a, b: (0, n),
        lambda k, n, a, b: (
            log_choose(n, k) + log_rising(a, k) + log_rising(b, n - k) - log_rising(a + b, n)),
        valid=lambda n, a, b: _is_count(n) & (a > 0) & (b > 0)),
}
# fmt: on
