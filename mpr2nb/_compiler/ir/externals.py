"""Special functions that a kernel calls: SciPy's own, and those of `tails`.

They run in float64 and have no rigorous bound. A node's `attr` is the name under which the user
called it, which its derivatives inherit, so that a refusal can say it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from mpr2nb._native.external import scipy_special, separate
from mpr2nb._native.jets import Jet, Key, keys
from mpr2nb._native.operands import F64, I64, Scalar

from . import tails
from .constant import PI
from .expr import Node, Type, Value, make, real
from .functions import ALL_ROWS, Function, Guarded, apply, no_fold, no_slope, sign_times
from .logic import negate, select
from .ranges import equal, less

_exp, _ROOT_PI = partial(apply, "exp"), apply("sqrt", PI)


def external(name: str, caller: str, *args: Value) -> Value:
    return make(name, Type.REAL, *map(real, args), attr=caller)


def _define(name: str, code: Callable[..., Scalar], derivative: Callable[..., Any]) -> str:
    """`derivative` takes a way to call other functions of this table, then the usual arguments."""

    def lower(library: Any, *args: Scalar) -> Scalar:
        return code(*(arg.to(F64) for arg in args)).to(args[0].type)

    def chain(d: Value, y: Node, *args: Value) -> Any:
        return derivative(lambda other, *at: external(other, y.attr, *at), d, y, *args)

    ALL_ROWS[name] = Function(name, no_fold, chain, no_slope, lower, is_external=True)
    return name


def _by_scipy(name: str, derivative: Callable[..., Any]) -> None:
    _define(name, partial(scipy_special, name), derivative)


# Each with the functions of SciPy that it calls.
_ON_JETS: dict[str, tuple[Callable[..., Jet], tuple[str, ...]]] = {
    "log_gammainc": (partial(tails.gamma_tail, False), ("gammainc",)),
    "log_gammaincc": (partial(tails.gamma_tail, True), ("gammaincc",)),
    "log_betainc": (partial(tails.beta_tail, False), ("betainc",)),
    "log_betaincc": (partial(tails.beta_tail, True), ("betaincc",)),
    "log_stdtr": (tails.student_tail, ("stdtr",)),
    "log_skewnorm_cdf": (tails.skew_normal_tail, ("erfcx", "log_ndtr")),
    "log_vonmises_mass": (tails.von_mises_tail, ()),
    "voigt": (tails.voigt, ("voigt_profile",)),
}


@cache
def _partial(name: str, key: Key) -> str:
    """The row of a derivative. Those of one order share a call, which LLVM makes once."""
    function, uses = _ON_JETS[name]

    def code(*args: Scalar) -> Scalar:
        wanted = keys(len(args), len(key))

        def body(*values: Scalar) -> list[Scalar]:
            return list(map(function(*Jet.variables(values, len(key))).derivative, wanted))

        return separate(f"{name}_{len(key)}", body, args, len(wanted), uses)[wanted.index(key)]

    return _define("_".join([name, *map(str, key)]), code, partial(_partials, name, key))


def _partials(name: str, key: Key, f: Any, d: Value, y: Value, *args: Value) -> list[Value]:
    if len(key) == 2:  # nothing needs a third derivative
        return [d * math.nan] * len(args)
    return [d * f(_partial(name, tuple(sorted((*key, k)))), *args) for k in range(len(args))]


def _from_log(name: str, f: Any, d: Value, y: Value, *args: Value) -> list[Value]:
    return _partials(f"log_{name}", (), f, d * y, y, *args)


def _inverted(name: str, f: Any, d: Value, y: Value, *args: Value) -> list[Guarded]:
    """Of the point y at which a distribution function is the last argument."""
    *shapes, chance = args
    *by_shapes, by_point = _partials(f"log_{name}", (), f, real(1), y, *shapes, y)
    parts = [*(-(d / by_point) * part for part in by_shapes), d / by_point / chance]
    return [Guarded(negate(equal(by_point, 0.0)), part) for part in parts]


for _name in _ON_JETS:
    _partial(_name, ())
for _name in ("gammainc", "gammaincc", "betainc", "betaincc", "stdtr"):
    _by_scipy(_name, partial(_from_log, _name))
    _by_scipy(_name + ("it" if _name == "stdtr" else "inv"), partial(_inverted, _name))
_by_scipy("voigt_profile", partial(_partials, "voigt", ()))

# Twice the derivative in x, as multiples of the orders v - 1 and v + 1 (DLMF 10.6.1, 10.29.1).
NEIGHBOURS = {"j": (1, -1), "y": (1, -1), "i": (1, 1), "k": (-1, -1)}
# Central differences of sixth order, from the centre outwards, for each derivative in the order.
_STENCILS = {1: (0, 3 / 4, -3 / 20, 1 / 60), 2: (-49 / 18, 3 / 2, -3 / 20, 1 / 90)}
_STEP = 0.025  # over the rate of change. It balances rounding and truncation near 1e-12.


def _scaling(name: str, d: Value, y: Value, x: Value) -> Value:
    """The share of the factor exp(-|x|) or exp(x) in the derivative of a scaled function."""
    return 0.0 if not name.endswith("e") else d * y if name[0] == "k" else -sign_times(x, d * y)


def _by_order(name: str, n: int, v: Scalar, x: Scalar) -> Scalar:
    """Bessel functions are entire in the order, and change in it at a rate that is known."""
    if not n:
        return scipy_special(name, v, x)
    rate = ((abs(v) + 1) / (abs(x) + 1e-300)).libm("asinh") + 2
    step = (_STEP * 2.0**30 / rate).intrinsic("ceil") * 2.0**-30  # short, so that sums are exact
    total = scipy_special(name, v, x) * _STENCILS[n][0] if n == 2 else v.like(0)
    for k, weight in enumerate(_STENCILS[n][1:], 1):
        ahead, behind = (scipy_special(name, v + step * side, x) for side in (k, -k))
        total = total + (ahead + behind * (-1) ** n) * weight
    return total / (step if n == 1 else step * step)


@cache
def _bessel(name: str, n: int) -> str:
    """The row of the nth derivative in the order."""
    own, (lower, higher) = f"{name}_{n}" if n else name, NEIGHBOURS[name[0]]

    def derivative(f: Any, d: Value, y: Value, v: Value, x: Value) -> tuple[Value, Value]:
        by_x = (d * 0.5) * (lower * f(own, v - 1.0, x) + higher * f(own, v + 1.0, x))
        by_order = f(_bessel(name, n + 1), v, x) if n < 2 else math.nan
        return d * by_order, by_x + _scaling(name, d, y, x)

    return _define(own, partial(_by_order, name, n), derivative)


def _spherical(name: str) -> None:
    """DLMF 10.51.2 and 10.51.5."""
    lower, higher = NEIGHBOURS[name[-2]]

    def derivative(f: Any, d: Value, y: Value, n: Value, x: Value) -> tuple[None, Value]:
        below, above = f(name, apply("absolute", n - 1.0), x), f(name, n + 1.0, x)
        return None, d * (lower * n * below + higher * (n + 1.0) * above) / (2.0 * n + 1.0)

    def code(n: Scalar, x: Scalar) -> Scalar:
        """SciPy reflects a negative argument in its Python layer, which we do not pass."""
        order = (abs(n) < 2.0**31).select(n, -1).to(I64)
        if name == "spherical_kn":
            return scipy_special(name, order, x)
        is_odd = ((order + int(name == "spherical_yn")) & 1).ne(0)
        value = scipy_special(name, order, abs(x))
        return (is_odd & (x < 0)).select(-value, value)

    _define(name, code, derivative)


_TINY_ARGUMENT = 1e-4  # below it J1(x) / x and I1(x) / x are two terms of their series


def _first_order(name: str, f: Any, d: Value, y: Value, x: Value) -> Value:
    """DLMF 10.6.2 and 10.29.2."""
    ratio = y / x
    if name[0] in "ji":
        series = 0.5 + (x * x) * (0.0625 if name[0] == "i" else -0.0625)
        series = series * _exp(-apply("absolute", x)) if name == "i1e" else series
        ratio = select(less(x * x, _TINY_ARGUMENT**2), series, ratio)
    zeroth = NEIGHBOURS[name[0]][0] * f(name.replace("1", "0"), x)
    return d * (zeroth - ratio) + _scaling(name, d, y, x)


def _zeroth_order(name: str, f: Any, d: Value, y: Value, x: Value) -> Value:
    first = NEIGHBOURS[name[0]][1] * f(name.replace("0", "1"), x)
    return d * first + _scaling(name, d, y, x)


for _name in ("j@", "y@", "i@", "k@", "i@e", "k@e"):
    _bessel(_name.replace("@", "v"), 0)
    for _order, _rule in (("0", _zeroth_order), ("1", _first_order)):
        _by_scipy(_name.replace("@", _order), partial(_rule, _name.replace("@", _order)))
for _name in "jyik":
    _spherical(f"spherical_{_name}n")


def _owens_t(f: Any, d: Value, y: Value, h: Value, a: Value) -> tuple[Value, Value]:
    by_h = _exp(-0.5 * (h * h)) * apply("erf", a * h / apply("sqrt", 2.0)) / apply("sqrt", 8 * PI)
    return -d * by_h, d * _exp(-0.5 * (h * h) * (1 + a * a)) / (2 * PI * (1 + a * a))


_by_scipy("owens_t", _owens_t)
_by_scipy("ndtri", lambda f, d, y, p: d * apply("sqrt", 2 * PI) * _exp(0.5 * (y * y)))
_by_scipy("erfinv", lambda f, d, y, p: d * (0.5 * _ROOT_PI) * _exp(y * y))
_by_scipy("erfcinv", lambda f, d, y, p: d * (-0.5 * _ROOT_PI) * _exp(y * y))
_by_scipy("erfi", lambda f, d, y, x: d * (2 / _ROOT_PI) * _exp(x * x))
_by_scipy("dawsn", lambda f, d, y, x: d * (1 - 2 * x * y))
_by_scipy("exp1", lambda f, d, y, x: -d * _exp(-x) / x)
_by_scipy("expi", lambda f, d, y, x: d * _exp(x) / x)
