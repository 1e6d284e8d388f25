"""Sums of squares that are not built in, on which the derivative-free method is tuned.

The formulas are from Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), apart from the last three fits.
As they suggest, each is also started ten times as far from the origin.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def gulf(x):
    t = np.arange(1, 21) / 100
    return np.exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(x.size)
    slope = powers[:, :-1] @ (np.arange(1, x.size) * x[1:])
    return np.append(slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def penalty_2(x):
    e, y = np.exp(x / 10), np.exp(np.arange(1, x.size + 1) / 10)
    small = np.append(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - np.exp(-0.1))
    return np.append(1e-5**0.5 * small, [x[0] - 0.2, np.arange(x.size, 0, -1) @ x**2 - 1])


def trigonometric(x):
    return x.size - np.cos(x).sum() + np.arange(1, x.size + 1) * (1 - np.cos(x)) - np.sin(x)


def integral_equation(x):
    t = np.arange(1, x.size + 1) / (x.size + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


def broyden_tridiagonal(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def linear_full_rank(x):
    return np.pad(x, (0, 2 * x.size)) - 2 * x.sum() / (3 * x.size) - 1


def linear_rank_1(x):
    return np.arange(1, 21) * (np.arange(1, x.size + 1) @ x) - 1


def chebyquad(x):
    integrals = [0 if k % 2 else -1 / (k * k - 1) for k in range(1, x.size + 1)]
    return chebvander(2 * x - 1, x.size).mean(axis=0)[1:] - integrals


def fit(model, truth, t):
    y = model(np.array(truth), t) * (1 + 0.02 * np.random.default_rng(0).standard_normal(t.size))
    return lambda x: model(x, t) - y


def peaks(p, t):
    return sum(a * np.exp(-(((t - b) / c) ** 2)) for a, b, c in p.reshape(-1, 3))


def logistic(p, t):
    return p[0] / (1 + np.exp(p[1] - p[2] * t)) ** (1 / p[3])


def ringing(p, t):
    return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) + p[4]


_GRID = np.arange(1, 9) / 9
_STANDARD = {
    "powell_badly_scaled": (powell_badly_scaled, [0, 1]),
    "helical_valley": (helical_valley, [-1, 0, 0]),
    "gulf": (gulf, [5, 2.5, 0.15]),
    "watson_6": (watson, np.full(6, 0.5)),
    "watson_9": (watson, np.zeros(9)),
    "penalty_2": (penalty_2, np.full(6, 0.5)),
    "trigonometric": (trigonometric, np.full(7, 1 / 7)),
    "integral_equation": (integral_equation, _GRID * (_GRID - 1)),
    "broyden_tridiagonal": (broyden_tridiagonal, -np.ones(10)),
    "linear_full_rank": (linear_full_rank, np.ones(9)),
    "linear_rank_1": (linear_rank_1, np.ones(7)),
    "chebyquad_6": (chebyquad, np.arange(1, 7) / 7),
    "chebyquad_8": (chebyquad, _GRID),
}
_FAR = {
    f"{name}*10": (f, 10 * np.array(x0))
    for name, (f, x0) in _STANDARD.items()
    if name not in ("gulf", "watson_9")  # that would be the solution, or the same start
}
_FITS = {
    "peaks": (fit(peaks, [9, 3, 1, 5, 6, 2], np.linspace(0, 10, 40)), [5, 2.5, 2, 3, 7, 1]),
    "logistic": (fit(logistic, [700, 5, 0.75, 1.3], np.arange(1.0, 16)), [400, 8, 1, 1]),
    "ringing": (fit(ringing, [3, 0.4, 5, 0.6, 1], np.linspace(0, 4, 50)), [1, 1, 4.5, 0, 0]),
}
TUNING = {name: (f, np.array(x0, float)) for name, (f, x0) in (_STANDARD | _FAR | _FITS).items()}
