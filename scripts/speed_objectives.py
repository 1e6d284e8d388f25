"""Large objectives: as a user writes them, and with a hand-written gradient.

The hand-written kernels get every advantage: one pass, no allocation, and fast-math. Where matrices
dominate they are NumPy and SciPy, with the cheapest formula that those offer.
"""

import importlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numba import njit

tuned = njit(fastmath=True, error_model="numpy")


class Case(NamedTuple):
    title: str
    make: Callable  # the objective, given numpy or jax.numpy
    by_hand: Callable  # (x, g, *args) -> f
    x: np.ndarray
    args: tuple = ()


def chained_rosenbrock(xp):
    return lambda x: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@tuned
def chained_rosenbrock_by_hand(x, g):
    n = x.size
    total = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    g[0] = -400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0])
    for i in range(n - 2):  # each element gathers its two terms, so the loop vectorizes
        a, b, c = x[i], x[i + 1], x[i + 2]
        ahead = c - b * b
        total += 100 * ahead * ahead + (1 - b) ** 2
        g[i + 1] = 200 * (b - a * a) - 400 * b * ahead - 2 * (1 - b)
    g[n - 1] = 200 * (x[n - 1] - x[n - 2] ** 2)
    return total


def logistic(xp):
    def f(x, data, labels, penalty):
        return xp.mean(xp.logaddexp(0.0, -labels * (data @ x))) + 0.5 * penalty * (x @ x)

    return f


@tuned
def logistic_by_hand(x, g, data, labels, penalty):
    rows, columns = data.shape
    total = 0.0
    for j in range(columns):
        g[j] = penalty * x[j]
    for i in range(rows):
        z = 0.0
        for j in range(columns):
            z += data[i, j] * x[j]
        t = -labels[i] * z
        small = math.exp(-abs(t))
        total += max(t, 0.0) + math.log1p(small)
        weight = -labels[i] * (1.0 if t > 0 else small) / (1 + small) / rows
        for j in range(columns):
            g[j] += weight * data[i, j]
    return total / rows + 0.5 * penalty * np.sum(x * x)


def logistic_data(rows=100_000, columns=500):
    """Columns whose scales span a factor of 100, and noisy labels."""
    rng = np.random.default_rng(0)
    scales = np.logspace(-1, 1, columns)
    data = rng.standard_normal((rows, columns))
    data *= scales
    truth = rng.standard_normal(columns) / scales / math.sqrt(columns)
    return data, np.sign(2 * (data @ truth) + rng.logistic(size=rows)), 1e-4


def minimal_surface(xp):
    def f(x):
        side = math.isqrt(x.size)
        u = x.reshape(side, side)
        down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return xp.sum(xp.sqrt(1 + down**2 + across**2))

    return f


@tuned
def minimal_surface_by_hand(x, g):
    side = int(math.sqrt(x.size))
    u, out = x.reshape(side, side), g.reshape(side, side)
    flux, total = np.zeros(side + 1), 0.0
    out[0] = 0.0
    for i in range(side - 1):
        here, below, into = u[i], u[i + 1], out[i + 1]
        for j in range(side - 1):
            down, across = below[j] - here[j], here[j + 1] - here[j]
            area = math.sqrt(1 + down * down + across * across)
            total += area
            into[j], flux[j + 1] = down / area, across / area
        into[side - 1], row = 0.0, out[i]
        for j in range(side):
            row[j] += flux[j] - flux[j + 1] - into[j]
    return total


def exponential_fit(xp):
    def f(p, t, y):
        curve = p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]) + p[4]
        return xp.sum((curve - y) ** 2)

    return f


@tuned
def exponential_fit_by_hand(p, g, t, y):
    total = g0 = g1 = g2 = g3 = g4 = 0.0
    for i in range(t.size):
        decay, angle = math.exp(-p[1] * t[i]), p[2] * t[i] + p[3]
        wave, turn = decay * math.cos(angle), -p[0] * decay * math.sin(angle)
        r = p[0] * wave + p[4] - y[i]
        total += r * r
        g0, g1, g2 = g0 + r * wave, g1 - r * p[0] * wave * t[i], g2 + r * turn * t[i]
        g3, g4 = g3 + r * turn, g4 + r
    g[0], g[1], g[2], g[3], g[4] = 2 * g0, 2 * g1, 2 * g2, 2 * g3, 2 * g4
    return total


def spring_network(xp):
    def f(x, heads, tails, rest):
        points = x.reshape(-1, 2)
        lengths = xp.sqrt(xp.sum((points[heads] - points[tails]) ** 2, axis=1))
        return xp.sum((lengths - rest) ** 2)

    return f


@tuned
def spring_network_by_hand(x, g, heads, tails, rest):
    total = 0.0
    g[:] = 0.0
    for k in range(rest.size):
        a, b = 2 * heads[k], 2 * tails[k]
        dx, dy = x[a] - x[b], x[a + 1] - x[b + 1]
        length = math.sqrt(dx * dx + dy * dy)
        total += (length - rest[k]) ** 2
        pull = 2 * (length - rest[k]) / length
        g[a] += pull * dx
        g[a + 1] += pull * dy
        g[b] -= pull * dx
        g[b + 1] -= pull * dy
    return total


def tanh_network(xp):
    def f(x, data, targets):
        inputs = data.shape[1]
        weights = x.reshape(inputs + 2, -1)
        hidden = xp.tanh(data @ weights[:inputs] + weights[inputs])
        return xp.mean((hidden @ weights[inputs + 1] - targets) ** 2)

    return f


def tanh_network_by_hand(x, g, data, targets):
    weights, out = x.reshape(data.shape[1] + 2, -1), g.reshape(data.shape[1] + 2, -1)
    hidden = data @ weights[:-2]
    hidden += weights[-2]
    np.tanh(hidden, out=hidden)
    errors = hidden @ weights[-1] - targets
    pull = errors * (2 / len(data))
    out[-1] = pull @ hidden
    back = (1 - hidden * hidden) * weights[-1]
    back *= pull[:, None]
    out[:-2], out[-2] = data.T @ back, back.sum(axis=0)
    return errors @ errors / len(data)


def gaussian_process(xp):
    linalg = scipy.linalg if xp is np else importlib.import_module("jax.scipy.linalg")

    def f(p, distances, y):
        signal, scale, noise = xp.exp(p)
        kernel = signal * xp.exp(-0.5 * distances / scale) + noise * xp.eye(len(y), dtype=p.dtype)
        factor = xp.linalg.cholesky(kernel)
        return 0.5 * y @ linalg.cho_solve((factor, True), y) + xp.sum(xp.log(xp.diag(factor)))

    return f


def gaussian_process_by_hand(p, g, distances, y):
    signal, scale, noise = np.exp(p)
    smooth = signal * np.exp(distances * (-0.5 / scale))
    kernel = smooth.copy()
    kernel.flat[:: len(y) + 1] += noise
    potrf, potrs, potri = scipy.linalg.get_lapack_funcs(("potrf", "potrs", "potri"), [kernel])
    factor = potrf(kernel.T, overwrite_a=True)[0]
    weights = potrs(factor, y)[0]
    value = 0.5 * y @ weights + np.log(factor.diagonal()).sum()
    half = potri(factor, overwrite_c=True)[0].T  # one triangle of the inverse
    trace, stretched = half.trace(), smooth * distances
    g[0] = np.vdot(half, smooth) - 0.5 * (signal * trace + weights @ smooth @ weights)
    g[1] = (np.vdot(half, stretched) - 0.5 * weights @ stretched @ weights) * (0.5 / scale)
    g[2] = 0.5 * noise * (trace - weights @ weights)
    return value


def rosenbrock_case(n=1_000_000):
    x = np.cos(np.arange(n))
    return Case(f"chained Rosenbrock, n = {n:,}", chained_rosenbrock, chained_rosenbrock_by_hand, x)


def logistic_case():
    x = np.cos(np.arange(500)) / 100
    return Case(
        "logistic regression, 100,000 x 500", logistic, logistic_by_hand, x, logistic_data()
    )


def fit_case():
    t = np.linspace(0, 10, 1_000_000)
    x, y = np.array([1.0, 0.2, 3.0, 0.1, 0.0]), np.exp(-0.3 * t) * np.cos(2.9 * t)
    return Case(
        "damped wave fit, 1,000,000 points", exponential_fit, exponential_fit_by_hand, x, (t, y)
    )


def surface_case():
    x = np.random.default_rng(1).standard_normal(1000 * 1000)
    return Case("minimal surface, 1000 x 1000", minimal_surface, minimal_surface_by_hand, x)


def spring_case(nodes=250_000, springs=1_000_000):
    rng = np.random.default_rng(2)
    heads = np.sort(rng.integers(0, nodes, springs)).astype(np.int32)
    tails = ((heads + rng.integers(1, 1000, springs)) % nodes).astype(np.int32)
    x, args = rng.standard_normal(2 * nodes), (heads, tails, rng.random(springs))
    return Case(
        "spring network, 1,000,000 springs", spring_network, spring_network_by_hand, x, args
    )


def network_case(rows=3000, inputs=200, units=150):
    rng = np.random.default_rng(3)
    data = rng.standard_normal((rows, inputs))
    x = rng.standard_normal((inputs + 2) * units) / math.sqrt(inputs)
    title = f"tanh network, {rows:,} x {inputs} x {units}"
    return Case(title, tanh_network, tanh_network_by_hand, x, (data, np.sin(data[:, 0])))


def process_case(points=600):
    rng = np.random.default_rng(4)
    t = rng.uniform(0, 10, points)
    args = (t[:, None] - t) ** 2, np.sin(t) + 0.3 * rng.standard_normal(points)
    title = f"Gaussian process, {points} points"
    return Case(title, gaussian_process, gaussian_process_by_hand, np.array([0, 0.5, -2]), args)


ALGEBRA_CASES = (network_case, process_case)
CASES = (rosenbrock_case, logistic_case, surface_case, fit_case, spring_case)
