"""Convex families, and those with no minimum.

Each function takes the variables' units `u`, and a weight and a constant in `k`.
"""

import functools

import numpy as np
from drawn_parts import (
    Problem,
    decades,
    draw_level,
    draw_size,
    draw_units,
    pick,
    set_bounds,
    set_start,
    usual_starts,
)
from scipy.special import expit, softmax

ROWS = 80


def quadratic(x, u, k, c, tilt, matrix):
    d = x / u - c
    return k[0] * (0.5 * d @ (matrix @ d) + tilt @ d + k[1])


def spring_chain(x, u, k, c, tilt, a):
    d = x / u - c
    links = d[1:] - d[:-1]
    return k[0] * (a[0] * d[0] ** 2 + np.sum(a[1:] * links**2 + links**4) + tilt @ d + k[1])


def dense_coupling(x, u, k, c, tilt, a):
    d = x / u - c
    return k[0] * (np.sum(d**2 / np.sqrt(1 + d**2 / 2) + d**2) + (a @ d) ** 2 + tilt @ d + k[1])


def bowl(x, u, k, c, a):
    return k[0] * (np.sum(a * (x / u - c) ** 2) + k[1])


def bowl_squared(x, u, k, c, a):
    return k[0] * (np.sum(a * (x / u - c) ** 2) ** 2 + k[1])


def bowl_cubed(x, u, k, c, a):
    return k[0] * (np.sum(a * (x / u - c) ** 2) ** 3 + k[1])


def quartic(x, u, k, c, a):
    return k[0] * (np.sum(a * (x / u - c) ** 4) + k[1])


def sextic_and_squares(x, u, k, c, a):
    d = x / u - c
    return k[0] * (a[0] * d[0] ** 6 + np.sum(a[1:] * d[1:] ** 2) + k[1])


def quartic_valley(x, u, k, c, a):
    d = x / u - c
    return k[0] * (a[0] * np.sum(d) ** 4 + np.sum(a[1:] * (d[1:] - d[:-1]) ** 2) + k[1])


def expanded_quartic(x, u, k, c, a):
    z = x / u
    terms = z**4 - 4 * c * z**3 + 6 * c**2 * z**2 - 4 * c**3 * z + c**4
    return k[0] * (np.sum(a * terms) + k[1])


def log_sum_exp(x, u, k, matrix, shifts, target):
    z = x / u
    scores = matrix @ z + shifts
    top = np.max(scores)
    return k[0] * (top + np.log(np.sum(np.exp(scores - top))) - target @ z + k[1])


def logistic(x, u, k, matrix, signs):
    return k[0] * (np.sum(np.logaddexp(0, -signs * (matrix @ (x / u)))) + k[1])


def logistic_gradient(x, u, k, matrix, signs):
    return -k[0] * ((signs * expit(-signs * (matrix @ (x / u)))) @ matrix) / u


def poisson(x, u, k, matrix, counts):
    scores = matrix @ (x / u)
    return k[0] * (np.sum(np.exp(scores) - counts * scores) + k[1])


def falling_exponential(x, u, k):
    z = x / u
    return k[0] * (np.exp(-z[0]) + np.sum((z[1:] - 1) ** 2) + k[1])


def slope(x, u, k, a):
    return k[0] * (a @ (x / u) + k[1])


@functools.cache
def rotation(n):
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]


def draw_centre(rng, notes, n):
    """Multiples of 1/8, whose powers are exact, so that expanding them moves no minimum."""
    name = pick(rng, "0", "1", "scattered", "scattered", "100")
    notes.append(f"centre {name}")
    scattered = rng.integers(-24, 25, n) / 8
    return {"0": np.zeros(n), "1": np.ones(n), "scattered": scattered, "100": 100 + scattered}[name]


def draw_stiffness(rng, notes, n, most):
    power = pick(rng, *[p for p in (0, 0, 1, 2, 4, 6, 10) if p <= most])
    notes.append(f"condition 1e{power}")
    return rng.permutation(np.logspace(0, power, n))


def convex_problem(rng, notes, function, c, *data, far=3):
    """One whose minimum is at `c`, in its units."""
    u, k = draw_units(rng, notes, c.size), draw_level(rng, notes)
    problem = Problem(function, (u, k, *data), c * u, c * u, u, notes, convex=True, reachable=True)
    problem.minimizer, problem.least = c * u, problem.f(c * u)
    set_start(rng, problem, usual_starts(rng, problem, far))
    return problem


def tilted(rng, notes, function, n, data):
    """A tilt that presses some variables on bounds at the centre leaves the minimum there."""
    c, tilt = draw_centre(rng, notes, n), np.zeros(n)
    problem = convex_problem(rng, notes, function, c, c, tilt, data)
    u, k = problem.args[:2]
    problem.least = k[0] * k[1]
    if rng.random() < 0.2:
        sides = rng.choice([-1, 0, 0, 1], n)
        problem.lower[sides > 0] = problem.centre[sides > 0]
        problem.upper[sides < 0] = problem.centre[sides < 0]
        tilt += sides * decades(rng, -2, 1, n) * (rng.random(n) < 0.8)  # or only just active
        problem.x0 = problem.clip(problem.x0)
        problem.magnitude = k[0] * np.abs(tilt) @ np.abs(c)
        notes.append("active bounds")
    else:
        set_bounds(rng, problem, cut=False)
    return problem


def draw_quadratic(rng):
    notes, n = [], draw_size(rng, (1, 2, 3, 5, 10), (30, 30, 150))
    matrix = (rotation(n) * draw_stiffness(rng, notes, n, 10)) @ rotation(n).T
    problem = tilted(rng, notes, quadratic, n, (matrix + matrix.T) / 2)
    (u, k, c, *_), of_tilt = problem.args, problem.magnitude
    problem.magnitude = lambda x: of_tilt + k[0] * abs(x / u - c) @ abs(matrix) @ abs(x / u - c)
    return problem


def draw_chain(rng):
    notes, n = [], draw_size(rng, (2, 5, 10), (30, 30, 250, 1000))
    return tilted(rng, notes, spring_chain, n, draw_stiffness(rng, notes, n, 4))


def draw_coupling(rng):
    notes, n = [], draw_size(rng, (2, 5, 10), (30, 250, 1000))
    a = np.sqrt(draw_stiffness(rng, notes, n, 6)) * rng.choice([-1, 1], n)
    return tilted(rng, notes, dense_coupling, n, a)


def centred(rng, function, n):
    notes = []
    c, a = draw_centre(rng, notes, n), draw_stiffness(rng, notes, n, 4)
    problem = convex_problem(rng, notes, function, c, c, a)
    u, k = problem.args[:2]
    problem.least = k[0] * k[1]
    if function is expanded_quartic:
        problem.magnitude = lambda x: k[0] * a @ (abs(x / u) + abs(c)) ** 4 / 10
    # All but the valley rise with each variable's own distance from the centre.
    if set_bounds(rng, problem, cut=function is not quartic_valley) == "active bounds":
        problem.minimizer = problem.clip(problem.centre)
        problem.least = problem.f(problem.minimizer)
    return problem


def draw_bowl(rng):
    function = pick(rng, bowl, bowl_squared, bowl_squared, bowl_cubed)
    large = (30, 150, 250, 250, 1000) if function is bowl_squared else (250,)
    return centred(rng, function, draw_size(rng, (1, 3, 10), large))


def draw_degenerate(rng):
    function = pick(rng, quartic, sextic_and_squares, quartic_valley, expanded_quartic)
    if function in (quartic, expanded_quartic):
        return centred(rng, function, draw_size(rng, (1, 3), (30, 250)))
    return centred(rng, function, pick(rng, 2, 5))


def draw_design(rng, n):
    matrix = rng.normal(size=(ROWS, n))
    matrix[:, 0] = 1
    return matrix, rng.normal(size=n) / np.sqrt(n)


def regression(rng, notes, function, c, matrix, *data):
    problem = convex_problem(rng, notes, function, c, matrix, *data, far=1.5)
    u, k = problem.args[:2]
    problem.accuracy = 1e-11
    problem.magnitude = lambda x: k[0] * (ROWS + np.sum(abs(matrix) @ abs(x / u)))
    set_bounds(rng, problem, cut=c.size <= 5)
    return problem


def draw_log_sum_exp(rng):
    matrix, c = draw_design(rng, draw_size(rng, (2, 5), (30,)))
    redundant, shifts = rng.random() < 0.5, rng.normal(size=ROWS)
    if not redundant:
        matrix[:, 0] = rng.normal(size=ROWS)
    target = softmax(matrix @ c + shifts) @ matrix
    if redundant:
        target[0] = 1.0  # exactly, or f would slope along the intercept
    notes = ["redundant intercept"] * redundant
    problem = regression(rng, notes, log_sum_exp, c, matrix, shifts, target)
    u, k = problem.args[:2]
    problem.magnitude = lambda x: k[0] * (5 + np.max(abs(matrix) @ abs(x / u)))
    if redundant:
        problem.minimizer = None
    return problem


def likeliest(matrix, y, mean, variance, z):
    """Newton's method for a generalized linear model, or None if it does not settle."""
    for _ in range(40):
        mu = mean(matrix @ z)
        step = np.linalg.solve((matrix.T * variance(mu)) @ matrix, (y - mu) @ matrix)
        z = z + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-13:
            return z
    return None


def draw_logistic(rng):
    n, c = draw_size(rng, (2, 3, 5), (10,)), None
    while c is None:
        matrix, truth = draw_design(rng, n)
        y = 1.0 * (rng.random(ROWS) < expit(2 * matrix @ truth))
        matrix[-n:], y[-n:] = matrix[:n], 1 - y[:n]  # so that no plane separates the classes
        c = likeliest(matrix, y, expit, lambda mu: mu * (1 - mu), np.zeros(n))
    problem = regression(rng, [], logistic, c, matrix, 2 * y - 1)
    problem.derivative = logistic_gradient
    return problem


def draw_poisson(rng):
    n, c = draw_size(rng, (1, 3, 5), (10,)), None
    while c is None:
        matrix, truth = draw_design(rng, n)
        truth[0] = rng.uniform(0, 6)
        counts = 1.0 * rng.poisson(np.exp(matrix @ truth))
        c = likeliest(matrix, counts, np.exp, lambda mu: mu, truth)
    problem = regression(rng, [], poisson, c, matrix, counts)
    u, k = problem.args[:2]
    problem.magnitude = lambda x: k[0] * (1 + counts) @ (1 + abs(matrix) @ abs(x / u))
    return problem


def draw_no_minimum(rng):
    notes, function = [], pick(rng, logistic, falling_exponential, slope)
    n = pick(rng, 2, 3) if function is logistic else pick(rng, 1, 3)
    u, k, data = draw_units(rng, notes, n), draw_level(rng, notes), ()
    if function is logistic:
        matrix, truth = draw_design(rng, n)
        data = matrix, np.sign(matrix @ truth)
    elif function is slope:
        data = (rng.normal(size=n),)
    problem = Problem(function, (u, k, *data), u, u, u, notes, convex=True, no_minimum=True)
    problem.least = -np.inf if function is slope else k[0] * k[1]
    problem.derivative = logistic_gradient if function is logistic else None
    set_start(rng, problem, usual_starts(rng, problem, far=1))
    if function is slope and rng.random() < 0.5:
        # A box gives it a minimum after all, which may be too deep to tell from none.
        half = (np.abs(problem.x0) + u) * decades(rng, 0, 20)
        problem.lower, problem.upper, problem.minimizer = -half, half, -np.sign(data[0]) * half
        problem.least = problem.f(problem.minimizer)
        problem.no_minimum, problem.reachable = False, True
        notes.append("finite box")
    return problem
