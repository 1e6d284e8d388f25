"""Objectives of 12 variables that use Python's own statements and built-in functions."""

import collections
import dataclasses
import functools
import itertools
import math
import operator
from math import exp as exponential

import numba
import numpy as np

WEIGHTS = [0.5 + 0.1 * k for k in range(40)]
SPRINGS = [(k % 12, (5 * k + 1) % 12, 1.0 + k / 7) for k in range(30)]
SETTINGS = {"scale": 1.5, "power": 4, "kind": "quartic"}
STARTS, COLUMNS = np.array([0, 2, 2, 7, 9, 10]), np.array([0, 3, 1, 4, 5, 11, 2, 7, 8, 0])
Pair = collections.namedtuple("Pair", "first second")


def while_with_counter(x):
    i, total = 0, 0
    while i < len(x) - 1:
        total += (x[i] - x[i + 1] ** 2) ** 2 * x[5 * i % 12]
        i += 2
    return total


def while_on_a_real(x):
    value, halvings = 40 + x @ x, 0
    while value > 1.3:
        value = value / 2 + 0.01 * x[halvings % 12]
        halvings += 1
    return value * halvings


def endless_with_break(x):
    k, total = 0, 1.0
    while True:
        total *= 1 + 0.1 * x[k] ** 2
        k += 1
        if k >= 9 or total > 1e3:
            break
    return total


def while_with_continue(x):
    i, total = -1, 0.0
    while i < 11:
        i += 1
        if x[i] < 0:
            continue
        total += x[i] ** 3
    return total


def break_and_continue(x):
    total = 0.0
    for i, value in enumerate(x):
        if value < 0:
            continue
        total += value**2 * i
        if i > 7:
            break
    return total + x[i]


def for_else(x):
    for value in x:
        if value > 100:
            result = value
            break
    else:
        result = np.sum(x**2)
    return result


def return_from_nested_loops(x):
    total = 0.0
    for i in range(len(x)):
        for j in range(i):
            total += x[i] * x[j]
            if i * j > 40 and x[j] > 0:
                return total * math.sin(x[i])
    return -total


def early_returns(x):
    if x[0] < -5:
        return math.inf
    if x[1] > 5 or (x[2] > 0 and not x[3] > 5):
        return x @ x + 1
    return 0.0


def chained_comparison(x):
    return sum(v**2 if -0.6 < v < 0.6 else abs(v) ** 3 if v < 0 else v for v in x)


def untaken_branch_is_undefined(x):
    total = 0.0
    for v in x:
        if v > 0:
            total += math.sqrt(v) + math.log(v)
    if x[1] > 0:
        for v in x:
            total += math.sqrt(x[1]) * v
    return total


def two_term_recurrence(x):
    a, b = 0, 1
    for v in x:
        a, b = b, 0.3 * a * v + 0.5 * b
    return a + b * b


def running_product(x):
    result = 1
    for i in range(len(x) - 1, -1, -1):
        result *= 1 + 0.2 * x[i]
    return result


def accumulator_that_is_read(x):
    partial, total = 0.0, 0.0
    for v in x:
        partial += v
        total += partial**2
    return total


def inner_sums(x):
    total = 0
    for i in range(len(x)):
        row = 0
        for j in range(max(0, i - 3), min(len(x), i + 2)):
            row -= x[j] / (1 + i + j)
        total = total + row**2 + 0.1 * row
    return total


def compressed_rows(x):
    total = 0.0
    for row in range(len(STARTS) - 1):
        total += sum(x[COLUMNS[k]] for k in range(STARTS[row], STARTS[row + 1])) ** 2
    return total


def counter_into_work_array(x):
    r, k = np.empty(66), 0
    for i in range(12):
        for j in range(i):
            r[k] = x[i] * x[j]
            k += 1
    return r @ r


def overwritten_work_array(x):
    w = x.copy()
    for _ in range(5):
        for i in range(1, 11):
            w[i] = 0.5 * w[i] + 0.2 * w[i - 1] * w[i + 1]
    return np.sum(w**2)


def stores_that_collide(x):
    w = np.zeros(3)
    for i in range(12):
        w[i % 3] = x[i] ** 2
    return w[0] + 2 * w[1] * w[2]


def array_rebound_in_a_loop(x):
    y = x[:6]
    for t in range(7):
        y = y + 0.1 * np.tanh(y[::-1] * x[6:]) + 0.01 * t
    return y @ y


def swapped_buffers(x):
    old, new = x.copy(), np.zeros(12)
    for _ in range(6):
        new[1:-1] = 0.3 * (old[2:] + old[:-2]) + 0.1 * old[1:-1] ** 2
        old, new = new, old
    return np.sum(old**2)


def alias_kept_across_iterations(x):
    u, total = x * 1.0, 0.0
    before = u * 0.5
    for _ in range(6):
        u *= 0.9
        total += before @ x
        before = u
    return total


def scalar_that_becomes_an_array(x):
    total = 0
    for k in range(1, 8):
        total = total + np.sin(k * x) / k
    return np.sum(total**2)


def none_at_first(x):
    previous, total = None, 0.0
    for v in x:
        if previous is not None:
            total += (v - previous) ** 2
        previous = v
    return total


def arrays_from_branches(x):
    y = x**2 if x[0] > 0 else -x
    if x[1] > 0:
        y = y + 1
    return y @ x


def appended(x):
    residuals = [x[0] - 1]
    for i in range(1, len(x)):
        residuals.append(x[i] - residuals[-1] * 0.5)
        if x[i] > 0:
            residuals.append(x[i] ** 2)
    return np.sum(np.array(residuals) ** 2)


def comprehension(x):
    r = np.array([x[i] * x[i + 1] - i / 10 for i in range(len(x) - 1)])
    return r @ r + sum([v**4 for v in x if v > 0])


def list_of_arrays(x):
    states = [x[:3]]
    for k in range(8):
        states.append(states[-1] * 0.9 + 0.1 * np.sin(x[k : k + 3]))
    return np.sum(np.array(states) ** 2)


def list_as_work_array(x):
    r = [0.0] * len(x)
    for i in range(len(x)):
        r[i] = x[i] ** 2 - r[i - 1] / 3
    return sum(v * v for v in r)


def zipped(x):
    return sum(w * (a - b) ** 2 for w, a, b in zip(WEIGHTS, x, reversed(x), strict=False))


def list_of_tuples(x):
    return sum(stiffness * (x[i] - x[j]) ** 2 for i, j, stiffness in SPRINGS)


def double_generator(x):
    return sum(x[i] * x[j] / (i + j + 1) for i in range(12) for j in range(i, 12) if (i + j) % 3)


def generator_of_arrays(x):
    return np.sum(sum(np.cos(k * x) for k in range(6)) ** 2)


def generator_function(x):
    def residuals():
        yield x[0] - 1
        for a, b in itertools.pairwise(x):
            yield a - b**2

    return math.fsum(r * r for r in residuals())


def combinations(x):
    return sum(1 / (1 + (x[i] - x[j]) ** 2) for i, j in itertools.combinations(range(12), 2))


def builtin_functions(x):
    a, b, *rest = x
    top = max(abs(v) for v in rest) + min(a, b, 0.1) + max(x) + pow(float(a), 3)
    return top + sum(map(lambda v: v * v, x)) + any(v > 1 for v in x) + int(b * 8.3)  # noqa: C417


def reduced(x):
    horner = functools.reduce(lambda acc, c: acc * x[0] + c, x, 0.0)
    return horner + math.prod(x[:3]) + functools.reduce(operator.add, x)


def integer_arithmetic(x):
    total = 0.0
    for i in range(-6, 6):
        total += (-1) ** (i + 6) * x[i // 2] * x[(3 * i) % 12] + (i & 3) * x[i] ** (i % 4)
    return total


def factorial_series(x):
    total, factorial = 0.0, 1
    for k in range(1, 8):
        factorial *= k
        total += x[k] ** k / factorial
    return total


def polar(a, b, *, stretch=1.0):
    return Pair(stretch * math.hypot(a, b), math.atan2(b, a))


@numba.njit
def rotated(v, angle):
    out = np.empty_like(v)
    for i in numba.prange(v.size):
        out[i] = v[i] * math.cos(angle) + v[i - 1] * math.sin(angle)
    return out


def helpers(x):
    radius, angle = polar(*x[:2], stretch=2.0)
    return radius * polar(x[2], b=x[3]).second + np.sum(rotated(x, angle) ** 4)


def helper_that_writes(x):
    def bump(v, by):
        v[::2] += by

    y = x**2
    z = y + 1  # must not see the write
    bump(y, x[0])
    return y @ z


def recursion(x):
    def chebyshev(n, t):
        return 1 if n == 0 else t if n == 1 else 2 * t * chebyshev(n - 1, t) - chebyshev(n - 2, t)

    return np.sum(chebyshev(4, x / 2))


def functions_in_a_list(x):
    terms = [math.sin, exponential, lambda v: v**2] * 2
    return sum(terms[k](x[k]) for k in range(6))


def layers(x):
    sizes, offset, signal = [2, 3, 2], 0, np.array([0.5, -1.0])
    for rows, columns in zip(sizes[1:], sizes, strict=False):
        weights = x[offset : offset + rows * columns].reshape(rows, columns)
        signal, offset = np.tanh(weights @ signal), offset + rows * columns
    return signal @ signal


def dictionary(x):
    named = {"head": x[:4], "tail": x[4:]}
    scale = SETTINGS.get("scale", 1) if SETTINGS["kind"] in ("quartic", "cubic") else 0
    return scale * sum(np.sum(part ** SETTINGS["power"]) for part in named.values())


@dataclasses.dataclass
class Spring:
    stiffness: float
    rest: float = 0.5

    def energy(self, length):
        return self.stiffness * (length - self.rest) ** 2


def objects_made_inside(x):
    springs = {name: Spring(x[k]) for k, name in enumerate("ab")}
    springs["c"] = Spring(2.0, rest=x[2])
    return sum(spring.energy(x[5]) for spring in springs.values())


def nonlocal_accumulator(x):
    total = 0.0

    def add(value):
        nonlocal total
        if value > 0:
            total += value**2

    for value in x:
        add(value)
    return total


def imports_inside(x):
    import numpy.linalg as la
    from numpy import cosh

    with np.errstate(over="ignore"):
        return la.norm(cosh(x))


def guarded(x):
    assert x.ndim == 1 and isinstance(x, np.ndarray), "x must be a vector"
    if np.any(x > 50):
        raise ValueError(f"x is out of range: {x.max():.3g}")
    return x @ x


def writes_into_x(x):
    x -= 0.25
    x[0] = x[1] * x[2]
    return x @ x


def constants(x):
    h = 1 / (len(x) + 1)
    return math.sqrt(2 * math.pi) * h**2 * np.sum(x**2) + math.gamma(2.5) * x[int(math.sqrt(10))]


class Ridge:
    def __init__(self):
        self.centre, self.strength = np.linspace(0, 1, 12), 0.3

    @property
    def half(self):
        return self.strength / 2

    def penalty(self, x):
        return self.half * (x @ x)

    def __call__(self, x):
        return np.sum((x - self.centre) ** 2) + self.penalty(x)


def _doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * function(*args, **kwargs)

    return wrapper


def _scaled(factor, x, shift=0.0):
    return factor * np.sum((x - shift) ** 4)


_HELPERS = {"polar", "rotated", "exponential"}
CASES = {
    name: value
    for name, value in list(globals().items())
    if type(value) is type(polar) and name not in _HELPERS and not name.startswith("_")
} | {
    "callable_object": Ridge(),
    "bound_method": Ridge().penalty,
    "partial": functools.partial(_scaled, 0.5, shift=np.arange(12) / 12),
    "decorated": _doubled(inner_sums),
    "jitted": numba.njit(inner_sums),
    "lambda": lambda x, p=3: abs(x[0]) ** p + x[1],
}
