"""Problems of any size that tie distant variables together."""

import numpy as np

from ._problem import OTHER, SQUARES, Blocks, Sizes, Vector, counting, problem, repeated
from ._references import CGLT, DIXON_MAANY, GOULD, LANCELOT, LI, LMV, MGH, OREN, SHANNO, TOINT


@problem(OTHER, f"{CGLT}, problem 55", repeated(1))
def arwhead(x: Vector) -> float:
    return np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def bdqrtic_residuals(x: Vector) -> Blocks:
    s = x**2
    return 3 - 4 * x[:-4], s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1]


@problem(SQUARES, f"{CGLT}, problem 61", repeated(1), Sizes(5), bdqrtic_residuals)
def bdqrtic(x: Vector) -> float:
    linear, quadratic = bdqrtic_residuals(x)
    return np.sum(linear**2 + quadratic**2)


def brownal_residuals(x: Vector) -> Blocks:
    # The paper multiplies all the variables; CUTEst takes the first ten, whatever n is.
    return x[:-1] + (np.sum(x) - (len(x) + 1)), np.prod(x[:10]) - 1


@problem(SQUARES, f"{MGH}, problem 27", repeated(0.5), Sizes(10), brownal_residuals)
def brownal(x: Vector) -> float:
    linear, product = brownal_residuals(x)
    return np.sum(linear**2) + product**2


def _dixmaan(x: Vector, outer_power: int, inner_power: int) -> float:
    """Dixon and Maany's family, with beta = gamma = delta = 1/16."""
    m = len(x) // 3
    position = counting(len(x)) / len(x)
    outer, inner = position**outer_power, position**inner_power
    near = np.sum(inner[:-1] * x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
    apart = np.sum(inner[: 2 * m] * x[: 2 * m] ** 2 * x[m:] ** 4)
    far = np.sum(outer[:m] * x[:m] * x[2 * m :])
    return 1 + np.sum(outer * x**2) + 0.0625 * (near + apart + far)


@problem(OTHER, DIXON_MAANY, repeated(2), Sizes(3, step=3))
def dixmaanb(x: Vector) -> float:
    return _dixmaan(x, 0, 0)


@problem(OTHER, DIXON_MAANY, repeated(2), Sizes(3, step=3))
def dixmaanf(x: Vector) -> float:
    return _dixmaan(x, 1, 0)


@problem(OTHER, DIXON_MAANY, repeated(2), Sizes(3, step=3))
def dixmaanj(x: Vector) -> float:
    return _dixmaan(x, 2, 0)


@problem(OTHER, f"{LMV}, problem 20", repeated(2), Sizes(3, step=3))
def dixmaann(x: Vector) -> float:
    return _dixmaan(x, 2, 1)


@problem(OTHER, LANCELOT, repeated(0))
def eg2(x: Vector) -> float:
    return np.sum(np.sin(x[0] + x[:-1] ** 2 - 1)) + 0.5 * np.sin(x[-1] ** 2)


def liarwhd_residuals(x: Vector) -> Blocks:
    return 2 * (x**2 - x[0]), x - 1


@problem(SQUARES, LI, repeated(4), residuals=liarwhd_residuals)
def liarwhd(x: Vector) -> float:
    r, s = liarwhd_residuals(x)
    return np.sum(r**2 + s**2)


def _wrapped(x: Vector, factor: int, offset: int) -> Vector:
    """x[factor * i - offset] for i = 1, ..., n, where the index wraps around."""
    return x[(factor * counting(len(x)) - offset) % len(x)]


def _noncvx(total: Vector) -> float:
    return np.sum(total**2 + 4 * np.cos(total))


@problem(OTHER, GOULD, counting)
def noncvxu2(x: Vector) -> float:
    return _noncvx(x + _wrapped(x, 3, 2) + _wrapped(x, 7, 3))


@problem(OTHER, GOULD, counting)
def noncvxun(x: Vector) -> float:
    return _noncvx(x + _wrapped(x, 2, 1) + _wrapped(x, 3, 1))


def nondia_residuals(x: Vector) -> Blocks:
    return x[0] - 1, 10 * (x[0] - x[:-1] ** 2)


@problem(SQUARES, SHANNO, repeated(-1), residuals=nondia_residuals)
def nondia(x: Vector) -> float:
    first, rest = nondia_residuals(x)
    return first**2 + np.sum(rest**2)


@problem(OTHER, f"{CGLT}, problem 57", repeated(1, -1))
def nondquar(x: Vector) -> float:
    return np.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2


def penalty1_residuals(x: Vector) -> Blocks:
    return np.sqrt(1e-5) * (x - 1), np.sum(x**2) - 0.25


@problem(SQUARES, f"{MGH}, problem 23", counting, Sizes(1), penalty1_residuals)
def penalty1(x: Vector) -> float:
    return 1e-5 * np.sum((x - 1) ** 2) + (np.sum(x**2) - 0.25) ** 2


@problem(OTHER, OREN, repeated(1), Sizes(1))
def power(x: Vector) -> float:
    return np.sum(counting(len(x)) * x**2) ** 2


@problem(OTHER, GOULD, repeated(0.1))
def sinquad(x: Vector) -> float:
    # CUTEst does not square the middle terms here; its SINQUAD2 does.
    middle = x[1:-1] ** 2 - x[0] ** 2 + np.sin(x[1:-1] - x[-1])
    return (x[0] - 1) ** 4 + np.sum(middle) + (x[-1] ** 2 - x[0] ** 2) ** 2


def _sparse_squares(terms: Vector) -> float:
    total = terms
    for factor in (2, 3, 5, 7, 11):
        total = total + _wrapped(terms, factor, 1)
    return 0.5 * np.sum(counting(len(terms)) * total**2)


@problem(OTHER, GOULD, repeated(0.5))
def sparsine(x: Vector) -> float:
    return _sparse_squares(np.sin(x))


@problem(OTHER, GOULD, repeated(0.5))
def sparsqur(x: Vector) -> float:
    return _sparse_squares(0.5 * x**2)


def tquartic_residuals(x: Vector) -> Blocks:
    return x[0] - 1, x[0] ** 2 - x[1:] ** 2


@problem(SQUARES, TOINT, repeated(0.1), residuals=tquartic_residuals)
def tquartic(x: Vector) -> float:
    first, rest = tquartic_residuals(x)
    return first**2 + np.sum(rest**2)


def vardim_residuals(x: Vector) -> Blocks:
    moment = np.sum(counting(len(x)) * (x - 1))
    return x - 1, moment, moment**2


@problem(OTHER, f"{MGH}, problem 25", lambda n: 1 - counting(n) / n, Sizes(1), vardim_residuals)
def vardim(x: Vector) -> float:
    shifts, moment, square = vardim_residuals(x)
    return np.sum(shifts**2) + moment**2 + square**2
