"""Random objectives as source text, which run both through the compiler and in mpmath."""

import functools
import math
import random
import types

import ml_dtypes
import mpmath
import numpy as np
import scipy.special

import mpr2nb as mp

N = 6
FORMATS = ("bfloat16", "float16", "float32", "float64")
UNARY = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh
    tanh arcsinh arccosh arctanh absolute floor erf erfc expit""".split()  # noqa: SIM905
BINARY = ["hypot", "arctan2", "logaddexp", "maximum", "minimum", "power"]
LITERALS = [0.1, 0.5, 1.0, 2.0, 3.0, -0.7, 1e-3, 1 / 3, 17.25, 1e4, 1e-9]
DATA = np.array([0.1, -2.5, 0.0, 1e-6, 3.0, 0.7])


class Undefined(Exception):
    """The real function has no value here."""


def _real(function):
    @functools.lru_cache(maxsize=256)  # a difference in one variable leaves most terms alone
    def checked(*args):
        if any(abs(arg) > 1e6 for arg in args) and function not in (abs, max, min):
            raise Undefined  # mpmath would take for ever
        value = function(*args)
        if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value):
            raise Undefined
        return value

    return checked


_SPECIAL = {
    "cbrt": lambda a: mpmath.sign(a) * mpmath.cbrt(abs(a)),
    "exp2": lambda a: 2**a,
    "log2": lambda a: mpmath.log(a, 2),
    "expit": lambda a: 1 / (1 + mpmath.exp(-a)),
    "logaddexp": lambda a, b: max(a, b) + mpmath.log1p(mpmath.exp(-abs(a - b))),
    "absolute": abs,
    "maximum": max,
    "minimum": min,
}
_EXACT = {
    name: _real(_SPECIAL.get(name) or getattr(mpmath, name.replace("arc", "a")))
    for name in UNARY + BINARY
}
_NUMPY = {name: getattr(np, name, None) or getattr(scipy.special, name) for name in _EXACT}


def formula(rng, leaves, depth):
    """Any function of the table, with no regard for its domain."""
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(leaves) if rng.random() < 0.75 else f"c({rng.choice(LITERALS)!r})"
    a, b = formula(rng, leaves, depth - 1), formula(rng, leaves, depth - 1)
    draw = rng.random()
    if draw < 0.45:
        return f"({a} {rng.choice('++--**/')} {b})"
    if draw < 0.75:
        return f"m.{rng.choice(UNARY)}({a})"
    if draw < 0.85:
        return f"m.{rng.choice(BINARY)}({a}, {b})"
    if draw < 0.94:
        return f"({a} ** {rng.choice([2, 2, 3, 5, -1, -2, 19])})"
    return f"({a} if {formula(rng, leaves, 1)} < {rng.choice(leaves)} else {b})"


def expression_source(seed):
    rng = random.Random(seed)
    if seed % 2:
        return f"def f(x): return {formula(rng, [f'x[{k}]' for k in range(3)], 3)}"
    term = formula(rng, ["x[i]", "x[i]", "x[i + 1]", "x[0]", "data[i]", "c(i)"], 3)
    return f"def f(x): return sum({term} for i in range({N - 1}))"


class _Statements:
    """Loops, branches and work arrays around tame formulas."""

    def __init__(self, rng):
        self.rng, self.count = rng, 0

    def index(self, indices):
        rng = self.rng
        i = rng.choice(indices) if indices and rng.random() < 0.85 else rng.randrange(N)
        return rng.choice([i, i, f"{i} - 1", f"({i} + 2) % {N}", f"{N - 1} - {i}"])

    def value(self, indices, depth=2):
        rng = self.rng
        if depth == 0:
            at = self.index(indices)
            return rng.choice([f"x[{at}]", f"x[{at}]", f"w[{at}]", f"u[{at}]", "a", "b", "c(0.3)"])
        a, b = self.value(indices, depth - 1), self.value(indices, rng.randrange(depth))
        return rng.choice([f"({a} - {b})", f"m.sin({a} * {b})", f"m.tanh({a}) * x[1]", a])

    def condition(self, indices):
        rng = self.rng
        first = f"{self.value(indices, 1)} > c({rng.uniform(-1, 1):.3f})"
        if indices and rng.random() < 0.4:
            first = f"{rng.choice(indices)} {rng.choice(['>', '==', '<'])} {rng.randrange(N)}"
        if rng.random() < 0.7:
            return first
        return f"({first} {rng.choice(['and', 'or', 'and not'])} {self.condition(indices)})"

    def simple(self, indices):
        rng, value = self.rng, self.value(indices)
        element, shift = f"{rng.choice('wu')}[{self.index(indices)}]", rng.randrange(1, 3)
        return rng.choice(
            [
                *[f"{target} {op} {value}" for target in ("a", element) for op in ("=", "+=")],
                *[f"total {op} {value}" for op in ("+=", "+=", "-=")],
                f"a, b = b, {value}",
                f"u = u * c(0.5) + w[::-1] * {value}",
                f"u = x * {value} - w",
                f"w[{shift}:] {rng.choice(['=', '+='])} {rng.choice('wux')}[:-{shift}] * c(0.4)",
                f"b = m.tanh(({rng.choice('wu')} * x).sum())",
            ]
        )

    def block(self, indices, depth):
        return [line for _ in range(self.rng.randint(1, 3)) for line in self.any(indices, depth)]

    def any(self, indices, depth):
        rng, draw = self.rng, self.rng.random()
        if depth == 0 or draw < 0.35:
            return [self.simple(indices)]
        if draw < 0.5:
            jumps = ["break", "continue"] * 2 * bool(indices) + [f"return {self.value(indices)}"]
            return [f"if {self.condition(indices)}:", f"    {rng.choice(jumps)}"]
        if draw < 0.7:
            arms = [_indented(self.block(indices, depth - 1)) for _ in range(2)]
            otherwise = ["else:", *arms[1]] if rng.random() < 0.5 else []
            return [f"if {self.condition(indices)}:", *arms[0], *otherwise]
        self.count += 1
        i = f"i{self.count}"
        body = _indented(self.block([*indices, i], depth - 1))
        if draw < 0.78:
            return [f"{i} = 0", f"while {i} < 5 and a < 2:", f"    {i} += 1", *body]
        bounds = [N, N, f"1, {N}", f"{N - 1}, 0, -1", 2, *indices[-1:]]
        return [f"for {i} in range({rng.choice(bounds)}):", *body]


def _indented(lines):
    return ["    " + line for line in lines]


def program_source(seed):
    writer = _Statements(random.Random(seed))
    start = ["a, b, total = x[0], c(0.5), 0", "w = x * c(0.5)", "u = x * x"]
    body = writer.block([], 3) + writer.block([], 3)
    end = ["return total + a * b + (w * u).sum()"]
    return "\n".join(["def f(x):", *_indented(start + body + end)])


def _define(source, constant, functions, data):
    names = {"c": constant, "m": types.SimpleNamespace(**functions), "data": data}
    exec(source, names)
    return names["f"]


def compiled(source, **options):
    return mp.Model(_define(source, float, _NUMPY, DATA), np.ones(N), FORMATS, **options)


def exact(source, x):
    """f and its gradient in 1,500 bits. The gradient is None where f is not smooth."""
    with mpmath.workprec(1500):
        f = _define(source, mpmath.mpf, _EXACT, [mpmath.mpf(v) for v in DATA])
        point, step = np.array([mpmath.mpf(float(v)) for v in x]), mpmath.mpf(2) ** -600
        try:
            value = f(point.copy())
        except (Undefined, ZeroDivisionError):
            return None, None
        try:
            sides = [[(f(point + s * e) - value) / s for s in (step, -step)] for e in np.eye(N)]
        except (Undefined, ZeroDivisionError):
            return value, None
        smooth = all(abs(a - b) <= 1e-60 * (abs(a) + 1e-60) for a, b in sides)
        return value, [(a + b) / 2 for a, b in sides] if smooth else None


def random_point(rng, fmt):
    """Exact in the format: ordinary, tiny, huge, or on an edge."""
    scale = rng.choice([1, 1, 1, 1, 0.01, 30, 1e-5, 1e3, 1e-21])
    edges = [0.0, 1.0, -1.0, 0.1, math.pi / 2]
    values = [rng.choice(edges) if rng.random() < 0.1 else rng.gauss(0, scale) for _ in range(N)]
    return np.array(values).astype(ml_dtypes.bfloat16 if fmt == "bfloat16" else fmt).astype(float)


def check_bounds(model, source, x, fmt):
    """Assert that both bounds hold, and return how many of them were finite and checked."""
    (f, f_error), (g, g_error) = model.obj_with_error(x, fmt), model.grad_with_error(x, fmt)
    if f_error == g_error == math.inf:
        return 0
    value, gradient = exact(source, x)
    case, checked = f"{source}\nat {x.tolist()} in {fmt}", 0
    with mpmath.workprec(1500):
        if value is not None and f_error < math.inf:
            assert abs(f - value) <= f_error, f"f = {f} +- {f_error}, not {float(value)}: {case}"
            checked += 1
        if gradient is not None and g_error < math.inf:
            g = [mpmath.mpf(float(v)) for v in g]
            gap = mpmath.norm([a - b for a, b in zip(g, gradient, strict=True)])
            allowed = g_error * mpmath.norm(g) + 1e-200 * (1 + abs(value))
            assert gap <= allowed, f"g is off by {float(gap)}, above {float(allowed)}: {case}"
            checked += 1
    return checked


def check_program(seed):
    """Assert that a random program has the right value, gradient and bounds."""
    source, rng = program_source(seed), random.Random(seed)
    plain, enclosed = compiled(source), compiled(source, error="interval")
    for _ in range(3):
        x = np.array([rng.uniform(-1.5, 1.5) for _ in range(N)], np.float32).astype(float)
        value, gradient = exact(source, x)
        if gradient is None or enclosed.grad_with_error(x)[1] > 1e-9:
            continue  # chaotic
        gradient = np.array(gradient, float)
        assert abs(plain.obj(x) - value) <= 1e-8 * (1 + abs(value)), source
        assert abs(plain.grad(x) - gradient).max() <= 1e-8 * (1 + abs(gradient).max()), source
        assert check_bounds(enclosed, source, x, "float64") == 2
        return True
    return False
