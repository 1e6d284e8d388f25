"""Residuals for the tests of the derivative-free method, and a record of their calls."""

import numpy as np

import mpr2nb as mp

START = [-1.2, 1.0]
T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.7 * T) + 1 + 0.05 * np.sin(17 * T)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def with_noise(fun, sigma, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: (r := fun(x)) + sigma * random.standard_normal(r.size)


class Spy:
    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x):
        self.calls.append(x.copy())
        return self.fun(x)


def fit(fun, x0=START, **options):
    return mp.least_squares(fun, x0, method="derivative-free", **options)
