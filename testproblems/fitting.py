"""Curves of a few parameters, fitted to data by least squares."""

import numpy as np

from ._problem import SQUARES, Vector, counting, problem
from ._references import BUCKLEY, LANCELOT, MGH

# fmt: off
BARD_Y = np.array([
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39,
])
GAUSSIAN_Y = np.array([
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989,
    0.3521, 0.2420, 0.1295, 0.0540, 0.0175, 0.0044, 0.0009,
])
# The last rate is 0.0625 in the paper.
KOWOSB_U = np.array([4.0, 2.0, 1.0, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0624])
KOWOSB_Y = np.array([
    0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246,
])
MEYER3_Y = np.array([
    34780.0, 28610.0, 23650.0, 19630.0, 16370.0, 13720.0, 11540.0, 9744.0,
    8261.0, 7030.0, 6005.0, 5147.0, 4427.0, 3820.0, 3307.0, 2872.0,
])
OSBORNEA_Y = np.array([
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
])
# fmt: on
BIGGS6_T = counting(13) / 10
BIGGS6_Y = np.exp(-BIGGS6_T) - 5 * np.exp(-10 * BIGGS6_T) + 3 * np.exp(-4 * BIGGS6_T)
BOX3_T = counting(10) / 10
BOX3_Y = np.exp(-BOX3_T) - np.exp(-10 * BOX3_T)


def bard_residuals(x: Vector) -> Vector:
    u = counting(15)
    v = 16 - u
    return x[0] + u / (v * x[1] + np.minimum(u, v) * x[2]) - BARD_Y


@problem(SQUARES, f"{MGH}, problem 8", (1, 1, 1), residuals=bard_residuals)
def bard(x: Vector) -> float:
    return np.sum(bard_residuals(x) ** 2)


def biggs6_residuals(x: Vector) -> Vector:
    t = BIGGS6_T
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - BIGGS6_Y


@problem(SQUARES, f"{BUCKLEY}, problem 21", (1, 2, 1, 1, 1, 1), residuals=biggs6_residuals)
def biggs6(x: Vector) -> float:
    return np.sum(biggs6_residuals(x) ** 2)


BIGGS3_BOUNDS = (-np.inf, -np.inf, 1, -np.inf, 4, 3), (np.inf, np.inf, 1, np.inf, 4, 3)


@problem(
    SQUARES,
    f"{BUCKLEY}, problem 152",
    (1, 2, 1, 1, 4, 3),
    residuals=biggs6_residuals,
    bounds=BIGGS3_BOUNDS,
)
def biggs3(x: Vector) -> float:
    return biggs6(x)


def box3_residuals(x: Vector) -> Vector:
    return np.exp(-BOX3_T * x[0]) - np.exp(-BOX3_T * x[1]) - x[2] * BOX3_Y


@problem(SQUARES, f"{MGH}, problem 12", (0, 10, 1), residuals=box3_residuals)
def box3(x: Vector) -> float:
    return np.sum(box3_residuals(x) ** 2)


def brownden_residuals(x: Vector) -> Vector:
    t = counting(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + np.sin(t) * x[3] - np.cos(t)) ** 2


@problem(SQUARES, f"{MGH}, problem 16", (25, 5, -5, -1), residuals=brownden_residuals)
def brownden(x: Vector) -> float:
    return np.sum(brownden_residuals(x) ** 2)


def expfit_residuals(x: Vector) -> Vector:
    t = counting(10) / 4
    return x[0] * np.exp(x[1] * t) - t


@problem(SQUARES, LANCELOT, (0, 0), residuals=expfit_residuals)
def expfit(x: Vector) -> float:
    return np.sum(expfit_residuals(x) ** 2)


def gaussian_residuals(x: Vector) -> Vector:
    t = (8 - counting(15)) / 2
    return x[0] * np.exp(-0.5 * x[1] * (t - x[2]) ** 2) - GAUSSIAN_Y


@problem(SQUARES, f"{MGH}, problem 9", (0.4, 1, 0), residuals=gaussian_residuals)
def gaussian(x: Vector) -> float:
    return np.sum(gaussian_residuals(x) ** 2)


def jensmp_residuals(x: Vector) -> Vector:
    i = counting(10)
    return np.exp(i * x[0]) + np.exp(i * x[1]) - (2 + 2 * i)


@problem(SQUARES, f"{MGH}, problem 6", (0.3, 0.4), residuals=jensmp_residuals)
def jensmp(x: Vector) -> float:
    return np.sum(jensmp_residuals(x) ** 2)


def kowosb_residuals(x: Vector) -> Vector:
    u = KOWOSB_U
    return x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3]) - KOWOSB_Y


@problem(SQUARES, f"{MGH}, problem 15", (0.25, 0.39, 0.415, 0.39), residuals=kowosb_residuals)
def kowosb(x: Vector) -> float:
    return np.sum(kowosb_residuals(x) ** 2)


def meyer3_residuals(x: Vector) -> Vector:
    t = 45 + 5 * counting(16)
    return x[0] * np.exp(x[1] / (t + x[2])) - MEYER3_Y


@problem(SQUARES, f"{MGH}, problem 10", (0.02, 4000, 250), residuals=meyer3_residuals)
def meyer3(x: Vector) -> float:
    return np.sum(meyer3_residuals(x) ** 2)


def osbornea_residuals(x: Vector) -> Vector:
    t = 10 * np.arange(33)
    return x[0] + x[1] * np.exp(-t * x[3]) + x[2] * np.exp(-t * x[4]) - OSBORNEA_Y


@problem(SQUARES, f"{MGH}, problem 17", (0.5, 1.5, -1, 0.01, 0.02), residuals=osbornea_residuals)
def osbornea(x: Vector) -> float:
    return np.sum(osbornea_residuals(x) ** 2)
