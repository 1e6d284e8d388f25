"""Seeded problems that are large enough for a Hessian to be dear, as arguments of `minimize`."""

import numpy as np
import scipy.optimize
import scipy.special


def logistic(w, data, labels):
    return np.sum(np.logaddexp(0, -labels * (data @ w))) + 0.5 * (w @ w)


def poisson(w, data, counts):
    return np.sum(np.exp(data @ w) - counts * (data @ w))


def draw_regression(rng):
    rows, n = rng.choice([20_000, 50_000]), rng.choice([60, 150])
    gaps = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    units = 10 ** (rng.uniform(0, 2) * rng.uniform(-1, 1, n))
    data = rng.normal(size=(rows, n)) @ np.linalg.cholesky(rng.uniform(0, 0.95) ** gaps).T * units
    if rng.random() < 0.4:  # rare categories
        data[:, ::4] = rng.random(data[:, ::4].shape) < 2e-3
        units[::4] = 0.2
    z = data @ (rng.normal(size=n) / units / n**0.5)
    if rng.random() < 0.5:
        return poisson, np.zeros(n), (data, rng.poisson(np.exp(z)).astype(float)), None
    labels = np.where(rng.random(rows) < scipy.special.expit(z), 1.0, -1.0)
    return logistic, np.zeros(n), (data, labels), None


def surface(x, load):
    u, side = np.pad(x.reshape(load.shape), 1), load.shape[0] + 1
    across, along = np.diff(u, axis=0)[:, :-1] * side, np.diff(u, axis=1)[:-1] * side
    return np.sum(np.sqrt(1 + across**2 + along**2)) + load.ravel() @ x


def draw_grid(rng):
    side = rng.choice([60, 110])
    t, (a, b) = np.linspace(0, 1, side), rng.uniform(0.3, 0.7, 2)
    floor = rng.uniform(0.05, 0.3) - 2 * ((t[:, None] - a) ** 2 + (t - b) ** 2).ravel()
    bounds = scipy.optimize.Bounds(floor) if rng.random() < 0.5 else None
    return surface, np.zeros(side**2), (rng.uniform(0, 3, (side, side)),), bounds


def wells(x, ties, tilts):
    return np.sum((x * x - 1) ** 2 + tilts * x) + ties[1:] @ np.diff(x) ** 2


def valleys(x, ties, tilts):
    return ties[::2] @ (x[1::2] - x[::2] ** 2) ** 2 + np.sum((1 + tilts[::2] - x[::2]) ** 2)


def quartics(x, ties, tilts):
    return ties[1:] @ (x[1:] + 0.5 * x[:-1]) ** 4 + np.sum((x - tilts) ** 4)


def rope(x, ties, tilts):
    return ties[1:] @ np.diff(x) ** 2 + 1e-3 * np.sum(np.sqrt(1 + (x - tilts) ** 2))


def singular(x, ties, tilts):
    return ties[::2] @ (x[::2] + (2 + tilts[::2]) * x[1::2]) ** 2 + np.sum(np.diff(x) ** 4)


def hub(x, ties, tilts):
    return np.sum((x[:-1] ** 2 + 2 * x[1:] ** 2 + 5 * x[-1] ** 2) ** 2) + ties @ (3 - x) ** 2


def draw_chain(rng):
    n, f = 30_000, (wells, valleys, quartics, rope, singular, hub)[rng.integers(6)]
    ties = 10 ** (rng.uniform(0, 2) + rng.uniform(0, 1) * rng.uniform(-1, 1, n))
    start = rng.uniform(-2, 2) + rng.choice([0, 0.3]) * rng.normal(size=n)
    return f, start, (ties, 0.2 * rng.normal(size=n)), None


def completion(x, rows, columns, entries):
    factors = x.reshape(-1, 3)
    return np.sum((np.sum(factors[rows] * factors[columns], axis=1) - entries) ** 2) + 1e-2 * x @ x


def springs(x, rows, columns, entries):
    points = x.reshape(-1, 3)
    lengths = np.sqrt(np.sum((points[rows] - points[columns]) ** 2, axis=1))
    return np.sum((lengths - entries) ** 2) + 1e-2 * x @ x


def draw_network(rng):
    count = rng.choice([300, 1500])
    truth, rows = rng.normal(size=(count, 3)), rng.integers(count, size=12 * count)
    columns = (rows + rng.integers(1, count, rows.size)) % count
    f, entries = completion, np.sum(truth[rows] * truth[columns], axis=1)
    if rng.random() < 0.5:
        f, entries = springs, np.linalg.norm(truth[rows] - truth[columns], axis=1)
    start = (truth + rng.uniform(0.2, 1) * rng.normal(size=truth.shape)).ravel()
    return f, start, (rows, columns, entries + 0.05 * rng.normal(size=rows.size)), None


FAMILIES = draw_regression, draw_grid, draw_chain, draw_chain, draw_network


def draw(seed):
    """f, x0, args and bounds."""
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
