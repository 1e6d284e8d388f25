"""Problems of any size in which a variable meets only its neighbours."""

import numpy as np

from ._problem import OTHER, QUADRATIC, SQUARES, Blocks, Sizes, Vector, counting, problem, repeated
from ._references import BUCKLEY, FLETCHER, GOULD, LI, MGH, NASH, PSPMIN, TOINT

CURLY10_WINDOW = tuple(range(1, 11))


def _brybnd_edge(x: Vector, i: int) -> float:
    before, after = x[max(i - 5, 0) : i], x[i + 1 : i + 2]
    return 2 * x[i] + 5 * x[i] ** 3 - np.sum(before + before**2) - np.sum(after + after**2)


def brybnd_residuals(x: Vector) -> Blocks:
    n = len(x)
    edges = np.array([_brybnd_edge(x, i) for i in (0, 1, 2, 3, 4, n - 2, n - 1)])
    # Away from the edges CUTEst swaps the paper's cube of x[i] and squares of those before it.
    own, after, cubic = x[5:-2], x[6:-1], x + x**3
    before = cubic[:-7] + cubic[1:-6] + cubic[2:-5] + cubic[3:-4] + cubic[4:-3]
    return edges, 2 * own + 5 * own**2 - before - (after + after**2)


@problem(SQUARES, f"{MGH}, problem 31", repeated(1), Sizes(7), brybnd_residuals)
def brybnd(x: Vector) -> float:
    edges, middle = brybnd_residuals(x)
    return np.sum(edges**2) + np.sum(middle**2)


@problem(OTHER, GOULD, repeated(1))
def cosine(x: Vector) -> float:
    return np.sum(np.cos(x[:-1] ** 2 - 0.5 * x[1:]))


@problem(OTHER, f"{PSPMIN}, problem 32", repeated(2, first=[1]), Sizes(4, step=2))
def cragglvy(x: Vector) -> float:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    return np.sum(
        (np.exp(a) - b) ** 4
        + 100 * (b - c) ** 6
        + (np.tan(c - d) + (c - d)) ** 4
        + a**8
        + (d - 1) ** 2
    )


@problem(OTHER, GOULD, lambda n: 1e-4 * counting(n) / (n + 1), Sizes(10))
def curly10(x: Vector) -> float:
    padded = np.concatenate((x, np.zeros(10)))
    q = x
    for shift in CURLY10_WINDOW:
        q = q + padded[shift : shift + len(x)]
    return np.sum(q * (q * (q**2 - 20) - 0.1))


def dixon3dq_residuals(x: Vector) -> Blocks:
    return x[0] - 1, x[1:-1] - x[2:], x[-1] - 1


@problem(QUADRATIC, f"{BUCKLEY}, problem 156", repeated(-1), residuals=dixon3dq_residuals)
def dixon3dq(x: Vector) -> float:
    first, middle, last = dixon3dq_residuals(x)
    return first**2 + np.sum(middle**2) + last**2


@problem(OTHER, f"{BUCKLEY}, problem 157", repeated(2), Sizes(1))
def dqrtic(x: Vector) -> float:
    return np.sum((x - counting(len(x))) ** 4)


@problem(OTHER, LI, repeated(8))
def edensch(x: Vector) -> float:
    a, b = x[:-1] - 2, x[1:]
    return 16 + np.sum(a**4 + (a * b) ** 2 + (b + 1) ** 2)


@problem(OTHER, f"{PSPMIN}, problem 31", repeated(2))
def engval1(x: Vector) -> float:
    return np.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


def _valley(x: Vector) -> Vector:
    """The distances from Rosenbrock's parabola, along a chain."""
    return x[1:] - x[:-1] ** 2


def extrosnb_residuals(x: Vector) -> Blocks:
    return x[0] - 1, 10 * _valley(x)


@problem(SQUARES, f"{PSPMIN}, problem 10", repeated(-1), residuals=extrosnb_residuals)
def extrosnb(x: Vector) -> float:
    return (x[0] - 1) ** 2 + np.sum(100 * _valley(x) ** 2)


def fletchcr_residuals(x: Vector) -> Blocks:
    return 10 * _valley(x), 1 - x[:-1]


@problem(OTHER, FLETCHER, repeated(0), residuals=fletchcr_residuals)
def fletchcr(x: Vector) -> float:
    return np.sum(100 * _valley(x) ** 2 + (1 - x[:-1]) ** 2)


def freuroth_residuals(x: Vector) -> Blocks:
    a, b = x[:-1], x[1:]
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b


@problem(SQUARES, f"{MGH}, problem 2", repeated(0, first=[0.5, -2]), residuals=freuroth_residuals)
def freuroth(x: Vector) -> float:
    r, s = freuroth_residuals(x)
    return np.sum(r**2 + s**2)


@problem(OTHER, TOINT, repeated(-506.2, first=[-506]))
def genhumps(x: Vector) -> float:
    wave = np.sin(20 * x)
    return np.sum((wave[:-1] * wave[1:]) ** 2 + 0.05 * (x[:-1] ** 2 + x[1:] ** 2))


def genrose_residuals(x: Vector) -> Blocks:
    return 1.0, 10 * _valley(x), x[1:] - 1


@problem(
    SQUARES, f"{NASH}, problem 5", lambda n: counting(n) / (n + 1), Sizes(2), genrose_residuals
)
def genrose(x: Vector) -> float:
    return 1 + np.sum(100 * _valley(x) ** 2 + (x[1:] - 1) ** 2)


def _morebv_start(n: int) -> Vector:
    t = counting(n) / (n + 1)
    return t * (t - 1)


def morebv_residuals(x: Vector) -> Blocks:
    h = 1 / (len(x) + 1)
    own = 2 * x + 0.5 * h**2 * (x + h * counting(len(x)) + 1) ** 3
    return own[0] - x[1], own[1:-1] - x[:-2] - x[2:], own[-1] - x[-2]


@problem(SQUARES, f"{MGH}, problem 28", _morebv_start, residuals=morebv_residuals)
def morebv(x: Vector) -> float:
    first, middle, last = morebv_residuals(x)
    return first**2 + np.sum(middle**2) + last**2


def powellsg_residuals(x: Vector) -> Blocks:
    a, b, c, d = x[::4], x[1::4], x[2::4], x[3::4]
    return a + 10 * b, np.sqrt(5) * (c - d), (b - 2 * c) ** 2, np.sqrt(10) * (a - d) ** 2


@problem(OTHER, f"{MGH}, problem 13", repeated(3, -1, 0, 1), Sizes(4, step=4), powellsg_residuals)
def powellsg(x: Vector) -> float:
    a, b, c, d = x[::4], x[1::4], x[2::4], x[3::4]
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@problem(OTHER, f"{PSPMIN}, problem 21", repeated(3), Sizes(3))
def tointgss(x: Vector) -> float:
    gap, square = x[:-2] - x[1:-1], x[2:] ** 2
    return np.sum((10 / (len(x) - 2) + square) * (2 - np.exp(-(gap**2) / (0.1 + square))))


def tridia_residuals(x: Vector) -> Blocks:
    return x[0] - 1, np.sqrt(np.arange(2, len(x) + 1)) * (2 * x[1:] - x[:-1])


@problem(QUADRATIC, f"{PSPMIN}, problem 8", repeated(1), residuals=tridia_residuals)
def tridia(x: Vector) -> float:
    return (x[0] - 1) ** 2 + np.sum(np.arange(2, len(x) + 1) * (2 * x[1:] - x[:-1]) ** 2)


def woods_residuals(x: Vector) -> Blocks:
    a, b, c, d = x[::4], x[1::4], x[2::4], x[3::4]
    root = np.sqrt(10)
    return 10 * (b - a**2), 1 - a, 3 * root * (d - c**2), 1 - c, root * (b + d - 2), (b - d) / root


@problem(SQUARES, f"{MGH}, problem 14", repeated(-3, -1), Sizes(4, step=4), woods_residuals)
def woods(x: Vector) -> float:
    a, b, c, d = x[::4], x[1::4], x[2::4], x[3::4]
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return np.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)
