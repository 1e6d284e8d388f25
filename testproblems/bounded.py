"""Problems with bounds on their variables."""

import math

import numpy as np

from ._problem import OTHER, QUADRATIC, SQUARES, Blocks, Grids, Sides, Vector, problem, repeated
from ._references import (
    BIGGS_HERNANDEZ,
    HOCK_SCHITTKOWSKI,
    LESCRENIER,
    MORE_TORALDO,
    OPTIMA,
    PSPMIN,
)

TORSION1_FORCE = 5


def _biggsb1_bounds(n: int) -> Sides:
    """The last variable is free."""
    return np.append(np.zeros(n - 1), -np.inf), np.append(np.full(n - 1, 0.9), np.inf)


def biggsb1_residuals(x: Vector) -> Blocks:
    return x[0] - 1, x[1:] - x[:-1], 1 - x[-1]


@problem(
    QUADRATIC, BIGGS_HERNANDEZ, repeated(0), residuals=biggsb1_residuals, bounds=_biggsb1_bounds
)
def biggsb1(x: Vector) -> float:
    return (x[0] - 1) ** 2 + np.sum((x[1:] - x[:-1]) ** 2) + (1 - x[-1]) ** 2


def hatflda_residuals(x: Vector) -> Blocks:
    return x[0] - 1, x[:-1] - np.sqrt(x[1:])


@problem(
    SQUARES, f"{OPTIMA}, page 12", (0.1,) * 4, residuals=hatflda_residuals, bounds=(1e-7, np.inf)
)
def hatflda(x: Vector) -> float:
    first, others = hatflda_residuals(x)
    return first**2 + np.sum(others**2)


def hs2_residuals(x: Vector) -> Blocks:
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@problem(
    SQUARES,
    f"{HOCK_SCHITTKOWSKI}, problem 2",
    (-2, 1),
    residuals=hs2_residuals,
    bounds=((-np.inf, 1.5), np.inf),
)
def hs2(x: Vector) -> float:
    return sum(r**2 for r in hs2_residuals(x))


@problem(OTHER, f"{HOCK_SCHITTKOWSKI}, problem 4", (1.125, 0.125), bounds=((1, 0), np.inf))
def hs4(x: Vector) -> float:
    return (x[0] + 1) ** 3 / 3 + x[1]


@problem(OTHER, f"{HOCK_SCHITTKOWSKI}, problem 5", (0, 0), bounds=((-1.5, -3), (4, 3)))
def hs5(x: Vector) -> float:
    a, b = x
    return np.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


@problem(OTHER, f"{HOCK_SCHITTKOWSKI}, problem 45", (2,) * 5, bounds=(0, (1, 2, 3, 4, 5)))
def hs45(x: Vector) -> float:
    return 2 - np.prod(x) / 120


@problem(OTHER, f"{PSPMIN}, problem 29", repeated(0), bounds=(-1.5, 3))
def mccormck(x: Vector) -> float:
    a, b = x[:-1], x[1:]
    return np.sum(np.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1)


def nonscomp_residuals(x: Vector) -> Blocks:
    return x[0] - 1, 2 * (x[1:] - x[:-1] ** 2)


@problem(
    SQUARES,
    LESCRENIER,
    repeated(3),
    residuals=nonscomp_residuals,
    bounds=lambda n: (repeated(1, -100)(n), 100),
)
def nonscomp(x: Vector) -> float:
    return (x[0] - 1) ** 2 + 4 * np.sum((x[1:] - x[:-1] ** 2) ** 2)


def _distances(n: int) -> Vector:
    """From each point of a grid on the unit square to the square's edge."""
    steps = np.arange(math.isqrt(n))
    to_end = np.minimum(steps, steps[::-1]) / steps[-1]
    return np.minimum.outer(to_end, to_end).ravel()


@problem(
    QUADRATIC,
    MORE_TORALDO,
    _distances,
    Grids(),
    bounds=lambda n: (0 - _distances(n), _distances(n)),
)
def torsion1(x: Vector) -> float:
    side = math.isqrt(len(x))
    v = x.reshape(side, side)
    inner = v[1:-1, 1:-1]
    neighbours = v[:-2, 1:-1], v[2:, 1:-1], v[1:-1, :-2], v[1:-1, 2:]
    strain = sum((other - inner) ** 2 for other in neighbours) / 4
    return np.sum(strain - TORSION1_FORCE / (side - 1) ** 2 * inner)
