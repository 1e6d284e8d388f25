"""`scipy.special`, and its kin in `math` and NumPy, captured like a user's function."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import PI, Constant
from mpr2nb._compiler.ir.externals import NEIGHBOURS
from mpr2nb._compiler.ir.formulas import rounded
from mpr2nb._compiler.library.composed import composed, refuse
from mpr2nb._compiler.library.registry import F, provides

from .elements import (
    any_log_gamma,
    call,
    erfcx,
    exprel,
    floats,
    inlined,
    is_above_zero,
    log1p_ratio,
    log_gamma,
    log_ndtr,
    log_rising,
    polygamma,
)


def _special(name: str) -> Callable[[F], F]:
    """As `composed`, and whatever has no rigorous bound in it is refused by this name."""

    def register(function: F) -> F:
        dotted = f"scipy.special.{name}"
        provides(dotted, static=True)(partial(inlined, dotted, function))
        return function

    return register


def _ufunc(name: str, count: int, function: Callable[..., Any]) -> None:
    """Of so many real arguments."""

    def on_floats(*args: Any) -> Any:
        return function(*floats(*args)) if len(args) == count else refuse(f"{name} with an `out`")

    _special(name)(on_floats)


def _calling(name: str) -> Callable[..., Any]:
    return lambda *args: call(name, *args)


# The kernel calls SciPy's own code for these. They are listed by their number of arguments.
_CALLED = {
    1: "j0 j1 y0 y1 i0 i1 k0 k1 i0e i1e k0e k1e ndtri erfinv erfcinv erfi dawsn exp1 expi",
    2: "jv yv iv kv ive kve gammainc gammaincc gammaincinv gammainccinv stdtr stdtrit owens_t",
    3: "betainc betaincc betaincinv betainccinv voigt_profile",
}
for _count, _names in _CALLED.items():
    for _name in _names.split():
        _ufunc(_name, _count, _calling(_name))


def _spherical(kind: str) -> Callable[..., Any]:
    name = f"spherical_{kind}n"
    lower, higher = NEIGHBOURS[kind]

    def function(n: Any, z: Any, derivative: bool = False) -> Any:
        n, z = floats(n, z)
        if not derivative:
            return call(name, n, z)
        below, above = call(name, abs(n - 1), z), call(name, n + 1, z)
        return (lower * n * below + higher * (n + 1) * above) / (2 * n + 1)

    return function


def _bessel_slope(kind: str) -> Callable[..., Any]:
    name = f"{kind}v"
    lower, higher = NEIGHBOURS[kind]

    def function(v: Any, z: Any, n: int = 1) -> Any:
        v, z = floats(v, z)
        if n == 0:
            return call(name, v, z)
        return 0.5 * (lower * function(v - 1, z, n - 1) + higher * function(v + 1, z, n - 1))

    return function


for _kind in NEIGHBOURS:
    _special(f"{_kind}vp")(_bessel_slope(_kind))
    _special(f"spherical_{_kind}n")(_spherical(_kind))

provides(np.i0, static=True)(partial(inlined, "numpy.i0", lambda x: call("i0", *floats(x))))


_REFLECTED = 0.2  # any point between 0 and 1 would do, and a start is unlikely to be on this one


def _gamma_sign(z: Any) -> Any:
    below = np.where(z == np.floor(z), np.nan, np.where(np.floor(z) % 2 == 0, 1.0, -1.0))
    return np.where(z > 0, 1, np.where(z == 0, np.sign(1 / z), below + 0 * z))


def _gamma(z: Any) -> Any:
    return _gamma_sign(z) * np.exp(any_log_gamma(z))


composed(math.lgamma)(lambda z: float(np.where(np.isinf(z), np.inf, any_log_gamma(z))))
composed(math.gamma)(lambda z: float(_gamma(*floats(z))))


def _over_gamma(log_size: Any, z: Any) -> Any:
    """exp(log_size) / gamma(z). By reflection on the left, it is smooth through its zeros."""
    is_left, nearest = z < _REFLECTED, np.rint(z)
    sine = np.sin(PI * (z - nearest)) * np.where(nearest % 2 == 0, 1 / PI, -1 / PI)
    size = log_gamma(np.where(is_left, 1 - z, z))
    return np.where(is_left, sine * np.exp(log_size + size), np.exp(log_size - size))


def _log_beta(a: Any, b: Any) -> Any:
    value = any_log_gamma(a) + any_log_gamma(b) - any_log_gamma(a + b)
    return np.where((np.maximum(a, b) == np.inf) & np.isfinite(np.minimum(a, b)), -np.inf, value)


def _is_pole(z: Any) -> Any:
    return (z <= 0) & (z == np.floor(z))


def _sign_off_poles(z: Any) -> Any:
    return np.where((z < 0) & (np.floor(z) % 2 == 1) & (z != np.floor(z)), -1.0, 1.0)


def _beta(a: Any, b: Any) -> Any:
    sizes = any_log_gamma(a) + any_log_gamma(b)
    value = _sign_off_poles(a) * _sign_off_poles(b) * _over_gamma(sizes, a + b)
    return np.where(np.isinf(a + b), np.exp(_log_beta(a, b)), value)


def _rising(a: Any, m: Any) -> Any:
    """Between two poles it is reflected, which takes them out."""
    is_left = _is_pole(a) & _is_pole(a + m)
    first, sign = np.where(is_left, 1 - a - m, a), np.where(is_left & (m % 2 == 1), -1.0, 1.0)
    plain = _sign_off_poles(a + m) * _over_gamma(any_log_gamma(a + m), a)
    plain = np.where(_is_pole(a + m), np.inf, plain)
    return np.where((first > 0) & (first + m > 0), sign * np.exp(log_rising(first, m)), plain)


def _binomial(n: Any, k: Any) -> Any:
    is_high = is_above_zero(2 * k - n)
    small, large = np.where(is_high, n - k, k) + 1, np.where(is_high, k, n - k) + 1
    sign = np.where(_is_pole(n + 1), np.nan, _sign_off_poles(n + 1) * _sign_off_poles(large))
    value = sign * _over_gamma(any_log_gamma(n + 1) - any_log_gamma(large), small)
    return np.where(_is_pole(large), 0 * sign, value)


@_special("comb")
def _combinations(N: Any, k: Any) -> Any:
    n, k = floats(N, k)
    return np.where((k <= n) & (n >= 0) & (k >= 0), _binomial(n, k), 0.0)


@_special("factorial")
def _factorial(n: Any) -> Any:
    (n,) = floats(n)
    return np.where(n < 0, 0.0, np.exp(any_log_gamma(n + 1)))


@_special("multigammaln")
def _multivariate_log_gamma(a: Any, d: int) -> Any:
    (a,) = floats(a)
    total = np.sum(any_log_gamma(np.expand_dims(a, -1) - 0.5 * np.arange(d)), axis=-1)
    return np.where(a > 0.5 * (d - 1), total + 0.25 * d * (d - 1) * np.log(PI), np.nan)


_special("polygamma")(lambda n, x: polygamma(n, x))


def _box_cox(log_x: Any, power: Any) -> Any:
    at_ends = np.where(power == 0, log_x, np.expm1(power * log_x) / power)
    return np.where(np.isinf(log_x), at_ends, log_x * exprel(power * log_x))


def _box_cox_log(y: Any, power: Any) -> Any:
    """The logarithm of the inverse."""
    at_ends = np.where(power == 0, y, np.log1p(power * y) / power)
    return np.where(np.isinf(y), at_ends, y * log1p_ratio(power * y))


def _huber(delta: Any, r: Any) -> Any:
    loss = np.where(abs(r) <= delta, 0.5 * r**2, delta * (abs(r) - 0.5 * delta))
    return np.where(delta < 0, np.inf, loss)


def _pseudo_huber(delta: Any, r: Any) -> Any:
    loss = r**2 / (1 + np.sqrt(1 + (r / delta) ** 2))
    return np.where(delta < 0, np.inf, np.where(delta == 0, 0.0, loss))


def _relative_entropy(x: Any, y: Any) -> Any:
    edge = np.where(np.isnan(x) | np.isnan(y), np.nan, np.where((x == 0) & (y >= 0), 0, np.inf))
    return np.where((x > 0) & (y > 0), x * np.log(x / y), edge)


def _divergence(x: Any, y: Any) -> Any:
    return _relative_entropy(x, y) + np.where((x >= 0) & (y >= 0), y - x, 0)


def _xlog1py(x: Any, y: Any) -> Any:
    return np.where((x == 0) & ((y <= -1) | (y == np.inf)), 0, x * np.log1p(y))


def _poisson_tail(name: str, k: Any, mean: Any) -> Any:
    return np.where(k < 0, np.nan, call(name, np.floor(k) + 1, mean))


_OF_ONE: dict[str, Callable[..., Any]] = {
    "gammaln": lambda z: any_log_gamma(z),
    "loggamma": lambda z: np.where(z < 0, np.nan, any_log_gamma(z)),
    "gamma": _gamma,
    "rgamma": lambda z: np.where(np.isinf(z), 0, _over_gamma(0.0, z)),
    "gammasgn": _gamma_sign,
    "psi": lambda z: polygamma(0, z),
    "log_ndtr": lambda x: log_ndtr(x),
    "erfcx": lambda x: erfcx(x),
    "exprel": lambda x: np.where(x == np.inf, x, exprel(x)),
    "entr": lambda x: -_relative_entropy(x, 1.0),
    "softplus": lambda x: np.logaddexp(0, x),
    "log1p": np.log1p,
    "expm1": np.expm1,
    "cbrt": np.cbrt,
    "exp2": np.exp2,
    "exp10": lambda x: 10.0**x,
    "cosm1": lambda x: -2 * np.sin(0.5 * x) ** 2,
}
_OF_TWO: dict[str, Callable[..., Any]] = {
    "betaln": _log_beta,
    "beta": _beta,
    "poch": _rising,
    "binom": _binomial,
    "jve": _calling("jv"),  # the scaling is in the imaginary part
    "yve": _calling("yv"),
    "yn": lambda n, x: call("yv", np.trunc(n), x),
    "kn": lambda n, x: call("kv", np.trunc(n), x),
    "chdtr": lambda df, x: call("gammainc", 0.5 * df, 0.5 * x),
    "chdtrc": lambda df, x: call("gammaincc", 0.5 * df, 0.5 * x),
    "pdtr": lambda k, mean: _poisson_tail("gammaincc", k, mean),
    "pdtrc": lambda k, mean: _poisson_tail("gammainc", k, mean),
    "boxcox": lambda x, power: _box_cox(np.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(np.log1p(x), power),
    "inv_boxcox": lambda y, power: np.exp(_box_cox_log(y, power)),
    "inv_boxcox1p": lambda y, power: np.expm1(_box_cox_log(y, power)),
    "huber": _huber,
    "pseudo_huber": _pseudo_huber,
    "rel_entr": _relative_entropy,
    "kl_div": _divergence,
    "xlog1py": _xlog1py,
}
for _count, _table in ((1, _OF_ONE), (2, _OF_TWO)):
    for _name, _function in _table.items():
        _ufunc(_name, _count, _function)

# sin(t) / t in powers of t^2, for |t| < 0.1, where the quotient's derivative would cancel. The
# last coefficient is uncertain by as much as the remainder needs, so that intervals enclose it.
_SINC = (
    *(rounded(Fraction((-1) ** k, math.factorial(2 * k + 1))) for k in range(5)),
    Constant(0, 3e-8),
)


def _horner(coefficients: Any, t: Any) -> Any:
    """Recursive, so that it stays one formula and does not become a loop."""
    first = coefficients[0]
    return first + t * _horner(coefficients[1:], t) if len(coefficients) > 1 else first


@composed(np.sinc)
def _sinc(x: Any) -> Any:
    t = PI * np.asarray(x)
    return np.where(abs(t) < 0.1, _horner(_SINC, t**2), np.sin(t) / t)
