"""The table of real functions. One row gives a function every format, derivatives and bounds."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT32, Format
from mpr2nb._native.operands import F64, Scalar
from mpr2nb._native.rounding import rounded
from mpr2nb._native.vecmath import FUNCTIONS as VECTOR_FUNCTIONS

from .constant import PI, Constant, fold, is_exactly
from .expr import Node, Type, Value, is_op, make, real, type_of, whole
from .logic import both, negate, select
from .ranges import equal, less, less_equal
from .span import Span, larger, positive_part

# Above this, repeated multiplication is less accurate than the library's pow.
MAX_MULTIPLIED_POWER = 16
BY_LIBM = "libm"  # the `attr` of a node that must have the C library's last digit, as in Python


class Guarded(NamedTuple):
    """A derivative that counts only where `when` holds. Elsewhere even a NaN in it is ignored."""

    when: Value
    value: Value


@dataclass(frozen=True)
class Function:
    name: str  # NumPy's, where it has the function
    fold: Callable[..., float]  # on Python floats
    # (d, result, *args) -> d times each partial derivative, as expressions
    derivative: Callable[..., Any]
    # (*spans) -> a bound on each partial derivative over the spans, infinite at a domain's edge
    slope: Callable[..., Any]
    # (library, *scalars) -> code. By default, the library's function of the name of `fold`.
    lower: Callable[..., Scalar] | None = None
    # The code's error: 0 if exact, 0.5 if correctly rounded, None for the library's bound.
    ulps: float | None = None
    cancels: bool = False  # a small term joins the larger operand, and may cancel it
    formula: Callable[..., Value] | None = None  # in place of `slope` and `lower`: see `formulas`
    is_external: bool = False  # see `externals`


def apply(name: str, *args: Value) -> Value:
    args = tuple(map(real, args))
    if any(isinstance(arg, Node) for arg in args):
        return make(name, Type.REAL, *args)
    return fold(FUNCTIONS[name].fold, *args)


def power(base: Value, exponent: Value) -> Value:
    base = real(base)
    if not isinstance(base, Node) and not isinstance(exponent, Node):
        return fold(math.pow, base, exponent)
    if (
        isinstance(exponent, float)
        and abs(exponent) < 2**31
        and is_exactly(exponent, exponent // 1)
    ):
        exponent = int(exponent)
    if type_of(exponent) is Type.REAL:
        return apply("sqrt", base) if is_exactly(exponent, 0.5) else apply("power", base, exponent)
    exponent = whole(exponent)
    if isinstance(exponent, int):
        if is_op(base, "norm") and exponent > 0 and exponent % 2 == 0:
            return power(base.args[0], exponent // 2)  # smooth at 0, where the root is not
        if -1 <= exponent <= 2:
            return (1.0 / base, Constant(1), base, base * base)[exponent + 1]
    return make("integer_power", Type.REAL, base, exponent)


def product(a: Value, b: Value) -> Value:
    """A term of a dot product: it is not rounded before it is added."""
    result = real(a) * real(b)
    return make("product", Type.REAL, *result.args) if is_op(result, "multiply") else result


def sign_times(a: Value, d: Value) -> Value:
    return select(less(0.0, a), d, select(less(a, 0.0), -d, 0.0))


def _share(d: Value, a: Value, b: Value) -> Guarded:
    """The larger operand's derivative. A tie is split, so that max(z, 0) - |z| / 2 is smooth."""
    return Guarded(negate(less(a, b)), select(less(b, a), d, d * 0.5))


def _shares(d: Value, a: Value, b: Value) -> tuple[Guarded, Guarded]:
    """Of a choice that takes the second operand where a < b, and so the first at any NaN."""
    share = select(equal(a, b), d * 0.5, d)
    return Guarded(negate(less(a, b)), share), Guarded(less_equal(a, b), share)


def _unless_zero(a: Value, value: Value) -> Guarded:
    return Guarded(negate(equal(a, 0.0)), value)


def _integer_power_derivative(d: Value, y: Value, a: Value, n: Value) -> tuple[Value, None]:
    return (d * real(n)) * power(a, select(equal(n, 0), 0, n - 1)), None


def _power_derivative(d: Value, y: Value, a: Value, b: Value) -> tuple[Value, Value]:
    by_base = (d * b) * power(a, b - 1.0)
    return by_base, d * y * apply("log", select(equal(a, 0.0), 1.0, a))


def _multiplied(a: Scalar, n: int | Scalar) -> Scalar:
    if isinstance(n, Scalar) or abs(n) > MAX_MULTIPLIED_POWER:
        wide = a.to(F64)  # float32 cannot hold every exponent
        return wide.libm("pow", n.to(F64) if isinstance(n, Scalar) else n).to(a.type)
    if n < 0:
        return 1 / _multiplied(a, -n)
    if n < 2:
        return a if n else a.like(1)
    half = _multiplied(a, n // 2)
    return half * half * a if n % 2 else half * half


def _integer_power_slope(a: Span, n: int | Scalar) -> tuple[Scalar, None]:
    if isinstance(n, int):
        return abs(n) * _multiplied(a.most if n > 0 else a.least, n - 1), None
    return abs(n).to(a.mid.type) * _multiplied((n > 0).select(a.most, a.least), n - 1), None


def _power_slope(a: Span, b: Span) -> tuple[Scalar, Scalar]:
    """From |log y| moving by at most 1/2, within which y less than doubles."""
    by_base = b.most / a.least
    by_exponent = larger(abs(a.least.libm("log")), abs(a.most.libm("log")))
    moved = by_base * a.radius + by_exponent * b.radius
    known = (moved <= 0.5) & ((a.low > 0) | (b.radius <= 0))
    tiny = 2.0**-1000 if a.mid.type == F64 else 2.0**-120
    most = known.select(2 * abs(a.mid.libm("pow", b.mid)) + tiny, math.inf)
    at_zero = (a.most <= 0) & (b.low > 0)
    return most * by_base, at_zero.select(0.0, most * by_exponent)


def _arctan2_slope(a: Span, b: Span) -> tuple[Scalar, Scalar]:
    on_cut = (b.low < 0) & (a.least <= 0)
    slope = on_cut.select(math.inf, 1 / larger(a.least, b.least))
    return slope, slope


def _exp_derivative(d: Value, y: Node, a: Value) -> Value:
    """In 1 / (1 + exp(a)), an overflow makes d zero, and the product should be too."""
    if not isinstance(d, Node):
        return d * y
    return d * select(both(equal(d, 0.0), equal(y, math.inf)), 0.0, y)


def _exp_slope(a: Span) -> Scalar:
    return VECTOR_FUNCTIONS["exp"](a.high)


def _tan_slope(a: Span) -> Scalar:
    cosine = positive_part(abs(a.mid.libm("cos")) * 0.999 - a.radius * 1.001)
    return 1 / (cosine * cosine)


def _bell(t: Scalar) -> Scalar:
    """1 / (1 + t^2), which also bounds exp(-t) for t >= 0."""
    return 1 / (1 + t * t)


def _arcsin_slope(a: Span) -> Scalar:
    return 1 / (positive_part(1 - a.most) * (1 + a.most)).intrinsic("sqrt")


def _root_slope(a: Span) -> Scalar:
    return 0.5 / positive_part(a.low).intrinsic("sqrt")


def _gauss_slope(a: Span) -> Scalar:
    return 1.13 * (-0.999 * a.least * a.least).libm("exp")


def _gauss(a: Value) -> Value:
    root_pi = fold(math.sqrt, PI)
    return (2 / root_pi) * apply("exp", -(a * a))


def _may_exceed(a: Span, b: Span) -> Scalar:
    return (~(a.high < b.low)).to(a.mid.type)


def _choose(first: Scalar, a: Scalar, b: Scalar) -> Scalar:
    return (first | a.ne(a)).select(a, b)  # NaN wins, as in NumPy


def _logaddexp(library: Any, a: Scalar, b: Scalar) -> Scalar:
    gap = a.eq(b).select(0.0, -abs(a - b))  # equal infinities have no difference
    return _choose(a > b, a, b) + library("log1p", library("exp", gap))


def _expit(library: Any, a: Scalar) -> Scalar:
    small = library("exp", -abs(a))
    return (a < 0).select(small, 1.0) / (1 + small)


def _stairs(name: str, instruction: str, function: Callable[[float], float]) -> Function:
    def slope(a: Span) -> Scalar:
        level = a.low.intrinsic(instruction).eq(a.high.intrinsic(instruction))
        return level.select(a.mid.like(0), math.inf)

    return Function(name, function, lambda d, y, a: None, slope, _native(instruction), 0)


def _rounding(fmt: Format) -> Function:
    """What NumPy does to arithmetic on data of a narrower dtype."""

    def lower(library: Any, a: Scalar) -> Scalar:
        return rounded(a, fmt).to(a.type)

    def slope(a: Span) -> Scalar:
        low, high = lower(None, a.low), lower(None, a.high)
        return 1.01 * (high - low) / a.radius

    name = f"to_{fmt.name}"
    return Function(name, lambda a: fmt.round([a])[0], lambda d, y, a: d, slope, lower, 0)


def _native(instruction: str) -> Callable[..., Scalar]:
    return lambda library, a: a.intrinsic(instruction)


def _operator(name: str, op: Any, derivative: Any, slope: Any, ulps: float = 0.5) -> Function:
    return Function(name, op, derivative, slope, lambda library, *args: op(*args), ulps)


_LOG2, _LOG10 = fold(math.log, 2), fold(math.log, 10)

# fmt: off
_ROWS = (
    _operator("add", operator.add, lambda d, y, a, b: (d, d), lambda a, b: (1, 1)),
    _operator("subtract", operator.sub, lambda d, y, a, b: (d, -d), lambda a, b: (1, 1)),
    _operator("negative", operator.neg, lambda d, y, a: -d, lambda a: 1, ulps=0),
    _operator("square", lambda a: a * a, lambda d, y, a: (d * 2) * a, lambda a: 2 * a.size),
    _operator("multiply", operator.mul, lambda d, y, a, b: (d * b, d * a),
              lambda a, b: (b.size, abs(a.mid))),
    _operator("product", operator.mul, lambda d, y, a, b: (product(d, b), product(d, a)),
              lambda a, b: (b.size, abs(a.mid))),
    _operator("divide", operator.truediv, lambda d, y, a, b: (d / b, -(d / b) * y),
              lambda a, b: (1 / b.least, a.size / b.least / b.least)),
    Function("integer_power", math.pow, _integer_power_derivative, _integer_power_slope,
             lambda library, a, n: _multiplied(a, n), MAX_MULTIPLIED_POWER),
    Function("power", math.pow, _power_derivative, _power_slope),
    Function("sqrt", math.sqrt, lambda d, y, a: (d * 0.5) / y, _root_slope, _native("sqrt"), 0.5),
    # The root of a sum of squares. Its derivative at 0 is taken as 0, like that of |a|.
    Function("norm", math.sqrt, lambda d, y, a: _unless_zero(y, (d * 0.5) / y), _root_slope,
             _native("sqrt"), 0.5),
    Function("cbrt", math.cbrt, lambda d, y, a: d / (3 * (y * y)),
             lambda a: 0.34 / _multiplied(a.least.libm("cbrt"), 2)),
    Function("hypot", math.hypot,
             lambda d, y, a, b: (_unless_zero(y, d * (a / y)), _unless_zero(y, d * (b / y))),
             lambda a, b: (1, 1)),
    Function("absolute", abs, lambda d, y, a: sign_times(a, d), lambda a: 1, _native("fabs"), 0),
    Function("maximum", max, lambda d, y, a, b: (_share(d, a, b), _share(d, b, a)),
             lambda a, b: (_may_exceed(a, b), _may_exceed(b, a)),
             lambda library, a, b: _choose(a > b, a, b), 0),
    Function("minimum", min, lambda d, y, a, b: (_share(d, b, a), _share(d, a, b)),
             lambda a, b: (_may_exceed(b, a), _may_exceed(a, b)),
             lambda library, a, b: _choose(a < b, a, b), 0),
    # Python's max and min, which keep the first operand unless the second beats it.
    Function("python_max", max, lambda d, y, a, b: _shares(d, a, b),
             lambda a, b: (_may_exceed(a, b), _may_exceed(b, a)),
             lambda library, a, b: (b > a).select(b, a), 0),
    Function("python_min", min, lambda d, y, a, b: _shares(d, b, a),
             lambda a, b: (_may_exceed(b, a), _may_exceed(a, b)),
             lambda library, a, b: (b < a).select(b, a), 0),
    # a - b * c with one rounding, which makes a remainder exact.
    Function("minus_product", lambda a, b, c: a - b * c, lambda d, y, a, b, c: (d, -d * c, -d * b),
             lambda a, b, c: (1, c.most, b.most),
             lambda library, a, b, c: (-b).intrinsic("fma", c, a), 0.5),
    *map(_rounding, (BFLOAT16, FLOAT16, FLOAT32)),
    _stairs("floor", "floor", math.floor),
    _stairs("ceil", "ceil", math.ceil),
    _stairs("trunc", "trunc", math.trunc),
    _stairs("rint", "rint", round),
    Function("exp", math.exp, _exp_derivative, _exp_slope),
    Function("exp2", math.exp2, lambda d, y, a: (d * _LOG2) * y, lambda a: a.high.libm("exp2")),
    Function("expm1", math.expm1, lambda d, y, a: d * apply("exp", a),
             _exp_slope),
    Function("log", math.log, lambda d, y, a: d / a, lambda a: 1 / positive_part(a.low)),
    Function("log2", math.log2, lambda d, y, a: (d / _LOG2) / a,
             lambda a: 1.45 / positive_part(a.low)),
    Function("log10", math.log10, lambda d, y, a: (d / _LOG10) / a,
             lambda a: 0.44 / positive_part(a.low)),
    Function("log1p", math.log1p, lambda d, y, a: d / (1 + a),
             lambda a: 1 / positive_part(1 + a.low)),
    Function("logaddexp", lambda a, b: max(a, b) + math.log1p(math.exp(-abs(a - b))),
             lambda d, y, a, b: (d * apply("expit", a - b), d * apply("expit", b - a)),
             lambda a, b: (_bell(positive_part(b.low - a.high)),
                           _bell(positive_part(a.low - b.high))), _logaddexp, cancels=True),
    Function("expit", lambda a: math.exp(min(a, 0)) / (1 + math.exp(-abs(a))),
             lambda d, y, a: d * (y * apply("expit", -a)),
             lambda a: 1 / (4 + a.least * a.least), _expit),
    Function("sin", math.sin, lambda d, y, a: d * apply("cos", a), lambda a: 1),
    Function("cos", math.cos, lambda d, y, a: -d * apply("sin", a), lambda a: 1),
    Function("tan", math.tan, lambda d, y, a: d * (1 + y * y), _tan_slope),
    Function("arcsin", math.asin, lambda d, y, a: d / apply("sqrt", (1 - a) * (1 + a)),
             _arcsin_slope),
    Function("arccos", math.acos, lambda d, y, a: -d / apply("sqrt", (1 - a) * (1 + a)),
             _arcsin_slope),
    Function("arctan", math.atan, lambda d, y, a: d / (1 + a * a), lambda a: _bell(a.least)),
    Function("arctan2", math.atan2,
             lambda d, y, a, b: (d * b / (a * a + b * b), -d * a / (a * a + b * b)),
             _arctan2_slope),
    Function("sinh", math.sinh, lambda d, y, a: d * apply("cosh", a),
             lambda a: a.most.libm("cosh")),
    Function("cosh", math.cosh, lambda d, y, a: d * apply("sinh", a),
             lambda a: a.most.libm("sinh")),
    Function("tanh", math.tanh, lambda d, y, a: d * (1 - y * y), lambda a: _bell(a.least)),
    Function("arcsinh", math.asinh, lambda d, y, a: d / apply("hypot", a, 1.0),
             lambda a: 1 / larger(a.least, 1.0)),
    Function("arccosh", math.acosh, lambda d, y, a: d / apply("sqrt", (a - 1) * (a + 1)),
             lambda a: 1 / (positive_part(a.low - 1) * abs(a.low + 1)).intrinsic("sqrt")),
    Function("arctanh", math.atanh, lambda d, y, a: d / ((1 - a) * (1 + a)),
             lambda a: 1 / positive_part(1 - a.most)),
    Function("erf", math.erf, lambda d, y, a: d * _gauss(a), _gauss_slope),
    Function("erfc", math.erfc, lambda d, y, a: -d * _gauss(a), _gauss_slope),
)
# fmt: on
FUNCTIONS = {row.name: row for row in _ROWS}


def _lower_strong_product(library: Any, a: Scalar, b: Scalar) -> Scalar:
    return (a.eq(0) | b.eq(0)).select(0.0, a * b)


def _over_root_derivative(d: Value, y: Value, a: Value, root: Value) -> tuple[Guarded, Guarded]:
    return _unless_zero(root, d / root), _unless_zero(root, -(d / root) * y)


def no_slope(*spans: Span) -> NoReturn:
    raise AssertionError("nothing asks this function for its slope")


def no_fold(*args: float) -> NoReturn:
    raise AssertionError("this function is left to the kernel, even of constants")


# Only careful derivatives use these, and they have no interval kernels.
_INTERNAL = (
    # Has no derivative.
    Function("frozen", float, lambda d, y, a: None, no_slope, lambda library, a: a, 0),
    # Zero times anything is zero.
    Function(
        "strong_product",
        operator.mul,
        lambda d, y, a, b: (d * b, d * a),
        no_slope,
        _lower_strong_product,
        0.5,
    ),
    # A quotient by a norm, which is 0 where that is.
    Function(
        "over_root",
        operator.truediv,
        _over_root_derivative,
        no_slope,
        lambda library, a, root: root.eq(0).select(0.0, a / root),
        0.5,
    ),
)
# `formulas` and `externals` add theirs.
ALL_ROWS = FUNCTIONS | {row.name: row for row in _INTERNAL}


Rule = Callable[[Node, Value], list[Guarded | None]]


def chain(node: Node, d: Value) -> list[Guarded | None]:
    """For each operand of a real node, d times the partial derivative; None where it is zero."""
    if node.op == "select":
        return [None, Guarded(node.args[0], d), Guarded(negate(node.args[0]), d)]
    parts = ALL_ROWS[node.op].derivative(d, node, *node.args)
    return [
        part if part is None or isinstance(part, Guarded) else Guarded(True, part)
        for part in (parts if len(node.args) > 1 else [parts])
    ]


def is_slow(node: Node) -> bool:
    """Whether a node takes a library function, which costs some twenty simple operations."""
    return node.op in ALL_ROWS and ALL_ROWS[node.op].ulps is None
