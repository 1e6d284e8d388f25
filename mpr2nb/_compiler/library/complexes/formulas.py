"""Complex functions of scalars, each a pair (real part, imaginary part) of values of the IR.

A zero keeps the sign that NumPy gives it, since that picks the side of a branch cut. The inverse
functions follow Kahan, "Branch cuts for complex elementary functions" (1987).
"""

from __future__ import annotations

from collections.abc import Callable

from mpr2nb._compiler.ir.constant import Constant, is_exactly
from mpr2nb._compiler.ir.expr import Node, Type, Value, divide, is_op, real, type_of
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.ranges import equal, int_divmod, less
from mpr2nb._compiler.tracing.number_operators import OPERATIONS, absolute, magnitude, modulus
from mpr2nb._compiler.tracing.operations import KEEPS_ZEROS, SCALAR
from mpr2nb._compiler.tracing.trace import trace

Pair = tuple[Value, Value]

ZERO, ONE = Constant(0), Constant(1)
_MAX_MULTIPLIED = 100  # up to this exponent NumPy multiplies too
_TINY = 5e-324  # the least float64
_plus = SCALAR["add"]


def _minus(a: Value, b: Value) -> Value:
    return a - b if isinstance(b, Node) else _plus(a, -b)


def _is_void(value: Value, depth: int = 6) -> bool:
    """Whether it can only be zero or NaN, as the real part of 1j * t is."""
    if not isinstance(value, Node) or not depth:
        return is_exactly(value, 0)
    voids = (_is_void(arg, depth - 1) for arg in value.args)
    if is_op(value, "multiply", "negative"):
        return any(voids)
    return next(voids) if is_op(value, "divide") else is_op(value, "add", "subtract") and all(voids)


def _even(name: str, value: Value) -> Value:
    """A function that is 1 at zero."""
    return ONE + value if _is_void(value) else apply(name, value)


def _odd(name: str, value: Value) -> Value:
    return value if _is_void(value) else apply(name, value)


def _flipped(when: Value, value: Value) -> Value:
    return select(when, -value, value)


def _size(value: Value) -> Value:
    """For a scale. Zero itself would often be a tie, which Hessian products take for a kink."""
    return _flipped(less(value, -_TINY), value)


def _has_minus(value: Value) -> Value:
    trace().tells_zeros |= isinstance(value, Node)
    return less(divide(1.0, value), 0.0)


def _angle(y: Value, x: Value) -> Value:
    trace().tells_zeros |= isinstance(y, Node) or isinstance(x, Node)
    return apply("arctan2", y, x)


def chosen(when: Value, yes: Pair, no: Pair) -> Pair:
    return select(when, yes[0], no[0]), select(when, yes[1], no[1])


def _is_zero(z: Pair) -> Value:
    return both(equal(z[0], 0.0), equal(z[1], 0.0))


def add(a: Pair, b: Pair) -> Pair:
    return _plus(a[0], b[0]), _plus(a[1], b[1])


def subtract(a: Pair, b: Pair) -> Pair:
    return _minus(a[0], b[0]), _minus(a[1], b[1])


def multiply(a: Pair, b: Pair) -> Pair:
    return _minus(a[0] * b[0], a[1] * b[1]), _plus(a[0] * b[1], a[1] * b[0])


def quotient(a: Pair, b: Pair) -> Pair:
    """The divisor is scaled, so that its square neither overflows nor underflows."""
    if _is_void(b[1]):
        ratio = b[1] / b[0]
        return _plus(a[0], a[1] * ratio) / b[0], _minus(a[1], a[0] * ratio) / b[0]
    if _is_void(b[0]):
        ratio = b[0] / b[1]
        return _plus(a[0] * ratio, a[1]) / b[1], _minus(a[1] * ratio, a[0]) / b[1]
    across, up = _size(b[0]), _size(b[1])
    scale = 1.0 / (across + up)
    u, v = b[0] * scale, b[1] * scale
    factor = 1.0 / (b[0] * u + b[1] * v)
    terms = (a[0] * u, -(a[1] * v)), (a[1] * u, a[0] * v)
    trace().skips_zeros = True
    # NumPy divides by the larger part first, so where that is negative a zero has the other sign.
    turned = KEEPS_ZEROS in trace().hints and less(select(less(across, up), b[1], b[0]), 0.0)
    re, im = (select(turned, -_minus(q, p), _minus(p, q)) * factor for p, q in terms)
    return re, im


def reciprocal(z: Pair) -> Pair:
    return quotient((ONE, ZERO), z)


def size_of(z: Pair) -> Value:
    return modulus(*z)


def angle(z: Pair) -> Value:
    return _angle(z[1], z[0])


def sign(z: Pair) -> Pair:
    return chosen(_is_zero(z), (ZERO, ZERO), (z[0] / size_of(z), z[1] / size_of(z)))


def sqrt(z: Pair) -> Pair:
    """The two formulas meet well off the imaginary axis, where intervals could not choose."""
    half = 0.5 * size_of(z)
    is_left = less(z[0], -half)
    large = apply("sqrt", half + 0.5 * _flipped(is_left, z[0]))
    small, below = z[1] / (2.0 * large), _has_minus(z[1])
    root = chosen(is_left, (_flipped(below, small), _flipped(below, large)), (large, small))
    return chosen(_is_zero(z), (ZERO, _flipped(below, ZERO)), root)


def exp(z: Pair) -> Pair:
    size = _even("exp", z[0])
    return size * _even("cos", z[1]), size * _odd("sin", z[1])


def expm1(z: Pair) -> Pair:
    half = apply("sin", 0.5 * z[1])
    return apply("expm1", z[0]) * apply("cos", z[1]) - 2.0 * half * half, exp(z)[1]


def log(z: Pair) -> Pair:
    return apply("log", size_of(z)), angle(z)


def _scaled(z: Pair, factor: Value) -> Pair:
    return z[0] * factor, z[1] * factor


def power(z: Pair, w: Pair) -> Pair:
    """An integer exponent is left as one."""
    is_real = is_exactly(w[1], 0)
    if is_real and not isinstance(w[0], Node) and abs(w[0]) < _MAX_MULTIPLIED:
        if is_exactly(w[0], int(w[0])):
            return _whole_power(z, int(w[0]))
        if is_exactly(w[0], 0.5):
            return sqrt(z)
    if is_real and type_of(w[0]) is not Type.REAL and magnitude(w[0]) < _MAX_MULTIPLIED:
        return _whole_power(z, w[0])
    w = real(w[0]), w[1]
    at_zero = select(less(0.0, w[0]), ZERO, float("nan"))
    return chosen(
        _is_zero(z), (select(_is_zero(w), ONE, at_zero), select(_is_zero(w), ZERO, at_zero)),
        exp(multiply(w, log(z))),
    )  # fmt: skip


def _whole_power(z: Pair, n: Value) -> Pair:
    """By squaring."""
    result, is_first = (ONE, ZERO), True
    for bit in range(int(magnitude(n)).bit_length()):
        z = multiply(z, z) if bit else z
        is_set = equal(int_divmod(int_divmod(absolute(n), 2**bit)[0], 2)[1], 1)
        if is_set is not False:
            result, is_first = chosen(is_set, z if is_first else multiply(result, z), result), False
    return result if less(n, 0) is False else chosen(less(n, 0), reciprocal(result), result)


def sinh(z: Pair) -> Pair:
    return _odd("sinh", z[0]) * _even("cos", z[1]), _even("cosh", z[0]) * _odd("sin", z[1])


def cosh(z: Pair) -> Pair:
    return _even("cosh", z[0]) * _even("cos", z[1]), _odd("sinh", z[0]) * _odd("sin", z[1])


def tanh(z: Pair) -> Pair:
    """From the real tanh, so that nothing overflows."""
    t, c, s = _odd("tanh", z[0]), _even("cos", z[1]), _odd("sin", z[1])
    squared_sech = 4.0 * apply("expit", 2.0 * z[0]) * apply("expit", -2.0 * z[0])
    return _scaled((t, s * c * squared_sech), 1.0 / (c * c + (t * s) * (t * s)))


def arcsin(z: Pair) -> Pair:
    (a, b), (c, d) = sqrt((1.0 - z[0], -z[1])), sqrt((1.0 + z[0], z[1]))
    return _angle(z[0], a * c - b * d), apply("arcsinh", _minus(a * d, b * c))


def arccos(z: Pair) -> Pair:
    (a, b), (c, d) = sqrt((1.0 - z[0], -z[1])), sqrt((1.0 + z[0], z[1]))
    return 2.0 * _angle(a, c), apply("arcsinh", _minus(c * b, d * a))


def arccosh(z: Pair) -> Pair:
    (a, b), (c, d) = sqrt((z[0] - 1.0, z[1])), sqrt((z[0] + 1.0, z[1]))
    return apply("arcsinh", a * c + b * d), 2.0 * _angle(b, c)


def arctanh(z: Pair) -> Pair:
    is_left = less(z[0], -0.3)  # the formula cancels near -1, and the function is odd
    x, y = _flipped(is_left, z[0]), z[1]
    half_log = 0.25 * apply("log1p", 4.0 * x / ((1.0 - x) * (1.0 - x) + y * y))
    turn = 0.5 * _angle(2.0 * y, (1.0 - x) * (1.0 + x) - y * y)
    return _flipped(is_left, half_log), turn


def _mirrored(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """An odd function's circular or hyperbolic twin."""
    return lambda z: function(z[::-1])[::-1]


def _equal(a: Pair, b: Pair) -> Value:
    return both(equal(a[0], b[0]), equal(a[1], b[1]))


def _of_parts(name: str, join: Callable[..., Value]) -> Callable[[Pair], Value]:
    return lambda z: join(*map(OPERATIONS[name], z))


def _by_parts(name: str) -> Callable[[Pair], Pair]:
    return lambda z: (apply(name, z[0]), apply(name, z[1]))


# Under NumPy's names, each with its cost in simple operations.
COMPLEX_VALUED: dict[str, tuple[Callable[..., Pair], int]] = {
    "add": (add, 1),
    "subtract": (subtract, 1),
    "multiply": (multiply, 3),
    "divide": (quotient, 16),
    "negative": (lambda z: (-z[0], -z[1]), 1),
    "positive": (lambda z: z, 0),
    "conjugate": (lambda z: (z[0], -z[1]), 0),
    "square": (lambda z: multiply(z, z), 2),
    "reciprocal": (reciprocal, 16),
    "rint": (_by_parts("rint"), 1),
    "power": (power, 16),
    "float_power": (power, 16),
}
_COSTLY: dict[str, Callable[..., Pair]] = {
    "sign": sign,
    "sqrt": sqrt,
    "exp": exp,
    "exp2": lambda z: exp(_scaled(z, apply("log", 2))),
    "expm1": expm1,
    "log": log,
    "log2": lambda z: _scaled(log(z), 1 / apply("log", 2)),
    "log10": lambda z: _scaled(log(z), 1 / apply("log", 10)),
    "log1p": lambda z: log((1.0 + z[0], z[1])),
    "sin": _mirrored(sinh),
    "cos": lambda z: cosh((-z[1], z[0])),
    "tan": _mirrored(tanh),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "arcsin": arcsin,
    "arccos": arccos,
    "arctan": _mirrored(arctanh),
    "arcsinh": _mirrored(arcsin),
    "arccosh": arccosh,
    "arctanh": arctanh,
}
COMPLEX_VALUED |= {name: (function, 16) for name, function in _COSTLY.items()}
REAL_VALUED: dict[str, tuple[Callable[..., Value], int]] = {
    "absolute": (size_of, 8),
    "angle": (angle, 16),
    "equal": (_equal, 1),
    "not_equal": (lambda a, b: negate(_equal(a, b)), 1),
    "isnan": (_of_parts("isnan", either), 1),
    "isinf": (_of_parts("isinf", either), 1),
    "isfinite": (_of_parts("isfinite", both), 1),
}
# A real number gives another result in these than a complex one of the same value may.
WITH_CUTS = frozenset(
    """sqrt log log2 log10 log1p power float_power arcsin arccos arccosh arctanh
    angle""".split()  # noqa: SIM905
)
