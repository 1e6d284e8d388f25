"""Objectives of 12 variables that lean on Python's lists, iterators and classes."""

import copy
import itertools
import math
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

PAIRS = [[float(k), k / 2] for k in range(20)]
Pair = namedtuple("Pair", "left right")


def joined_lists(x):
    squares = [v * v for v in x]
    padded, turned = [0.0] + squares + [1.0], squares[1:] + squares[:1]
    return np.sum(np.diff(padded) ** 2) + np.dot(turned, x) + len(squares[:3] * 2)


def rows_are_lists(x):
    rows = [[x[i], x[i + 1]] for i in range(11)]
    return np.dot(rows[0] + rows[3], x[:4]) + sum(len(row + row) * x[0] for row in PAIRS)


def copies_are_not_views(x):
    squares, y = [v * v for v in x], x.copy()
    for twin in (squares[:6], np.asarray(squares), y[::2].ravel(), np.clip(y, -np.inf, np.inf)):
        twin[1] = 9.0
    return sum(squares) + y @ y + (copy.deepcopy(y) @ x)


def flat_is_a_view(x):
    table = np.zeros((3, 4))
    table.T.flat[1] = x[0]
    return np.sum(table * x.reshape(3, 4))


def one_array_many_times(x):
    rows = [np.zeros(2)] * 12
    for i in range(12):
        rows[i][0] += x[i]
    return np.sum(rows[0] ** 2)


def combinatorics(x):
    pairs = itertools.combinations(x.reshape(-1, 2), 2)
    energy = sum(1 / np.linalg.norm(p - q) for p, q in pairs)
    return energy + sum(math.cos(a - b) for a, b in itertools.product(x, x[:5]))


def chained_iterators(x):
    kept = filter(lambda v: v > 0, itertools.chain(x[:3], x[5:]))
    return sum(v**2 for v in itertools.accumulate(kept))


def named_parameters(x):
    values = dict(zip("abcd", x, strict=False))
    other = values.copy()
    other.update(a=x[7])
    pair = Pair(*x[:2])._replace(left=other["a"])
    return values["a"] * pair.left * SimpleNamespace(weight=pair.right).weight


@dataclass(frozen=True)
class Vector:
    east: float
    north: float

    def __add__(self, other):
        return Vector(self.east + other.east, self.north + other.north)

    def __rmul__(self, factor):
        return Vector(factor * self.east, factor * self.north)

    def __abs__(self):
        return math.hypot(self.east, self.north)


def overloaded_operators(x):
    return abs(Vector(x[0], x[1]) + 2 * Vector(x[2], x[3]))


class Loss:
    def __init__(self, centre):
        super().__init__()
        self.centre = centre

    def __call__(self, x):
        return np.sum((x - self.centre) ** 2)


class PenalizedLoss(Loss):
    def __call__(self, x):
        return super().__call__(x) + np.sum(x**4)


def inheritance(x):
    return PenalizedLoss(x[0])(x)


def asking_what_it_is(x):
    assert hasattr(x, "__len__") and np.iterable(x) and not callable(x)
    return getattr(x, "T", None) @ x * getattr(x, "cost", 2.0) if x[:2].shape == (2,) else 0


CASES = {name: value for name, value in list(globals().items()) if type(value) is type(inheritance)}
del CASES["namedtuple"], CASES["dataclass"]
