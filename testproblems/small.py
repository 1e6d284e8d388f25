"""Formulas in two or four variables."""

import numpy as np

from ._problem import OTHER, SQUARES, Blocks, Vector, problem
from ._references import BUCKLEY, DENNIS_SCHNABEL, GOULD, HIMMELBLAU, MGH, SISSER, TOINT, XIAO_ZHOU


@problem(OTHER, GOULD, (0, 0, 0, 0))
def allinitu(x: Vector) -> float:
    a, b, c, d = x
    plain = (c - 1) + (d - 3) + a**2 + b**2 + (c + d) ** 2 + (a * b) ** 2 + 2 * np.sin(c) ** 2
    return (
        plain
        + (d - 1) ** 2
        + b**4
        + (c**2 + (d + a) ** 2) ** 2
        + (a - 4 + np.sin(d) ** 2 + (b * c) ** 2) ** 2
        + np.sin(d) ** 4
    )


def beale_residuals(x: Vector) -> Blocks:
    a, b = x
    return a * (1 - b) - 1.5, a * (1 - b**2) - 2.25, a * (1 - b**3) - 2.625


@problem(SQUARES, f"{MGH}, problem 5", (1, 1), residuals=beale_residuals)
def beale(x: Vector) -> float:
    return sum(r**2 for r in beale_residuals(x))


def brownbs_residuals(x: Vector) -> Blocks:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem(SQUARES, f"{MGH}, problem 4", (1, 1), residuals=brownbs_residuals)
def brownbs(x: Vector) -> float:
    return sum(r**2 for r in brownbs_residuals(x))


@problem(OTHER, f"{BUCKLEY}, problem 206", (0, -1))
def cliff(x: Vector) -> float:
    gap = x[0] - x[1]
    return (0.01 * x[0] - 0.03) ** 2 - gap + np.exp(20 * gap)


def cube_residuals(x: Vector) -> Blocks:
    return x[0] - 1, 10 * (x[1] - x[0] ** 3)


@problem(SQUARES, f"{BUCKLEY}, problem 5", (-1.2, 1), residuals=cube_residuals)
def cube(x: Vector) -> float:
    return sum(r**2 for r in cube_residuals(x))


@problem(OTHER, f"{DENNIS_SCHNABEL}, page 206", (1, 1))
def denschna(x: Vector) -> float:
    return x[0] ** 4 + (x[0] + x[1]) ** 2 + (np.exp(x[1]) - 1) ** 2


@problem(OTHER, TOINT, (-5, -7))
def hairy(x: Vector) -> float:
    fur = np.sin(7 * x[0]) ** 2 * np.cos(7 * x[1]) ** 2
    bowl = np.sqrt(0.01 + (x[0] - x[1]) ** 2) + np.sqrt(0.01 + x[0] ** 2)
    return 30 * fur + 100 * bowl


@problem(OTHER, f"{HIMMELBLAU}, problem 33", (0.5, 0.5))
def himmelbg(x: Vector) -> float:
    return (2 * x[0] ** 2 + 3 * x[1] ** 2) * np.exp(-x[0] - x[1])


@problem(OTHER, TOINT, (1.1, 0.1))
def maratosb(x: Vector) -> float:
    return x[0] + 1e6 * (x[0] ** 2 + x[1] ** 2 - 1) ** 2


def rosenbr_residuals(x: Vector) -> Blocks:
    return 10 * (x[1] - x[0] ** 2), x[0] - 1


@problem(SQUARES, f"{MGH}, problem 1", (-1.2, 1), residuals=rosenbr_residuals)
def rosenbr(x: Vector) -> float:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2


def sineval_residuals(x: Vector) -> Blocks:
    return np.sqrt(1000) * (x[1] - np.sin(x[0])), x[0] / 2


@problem(SQUARES, f"{XIAO_ZHOU}, problem 4.2", (4.712389, -1), residuals=sineval_residuals)
def sineval(x: Vector) -> float:
    return 1000 * (x[1] - np.sin(x[0])) ** 2 + x[0] ** 2 / 4


@problem(OTHER, SISSER, (1, 0.1))
def sisser(x: Vector) -> float:
    # CUTEst writes the factor 3 as a division by a third, cut to seven digits.
    return (x[0] ** 4 + x[1] ** 4) / 0.3333333 + 2 * (x[0] * x[1]) ** 2
