"""Families with saddles, special cases, poles and walls, and likelihoods."""

import numpy as np
from drawn_parts import (
    Problem,
    decades,
    draw_factor,
    draw_level,
    draw_size,
    draw_units,
    pick,
    set_bounds,
    set_start,
    usual_starts,
)
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma, gammaln

SAMPLES = 60


def rosenbrock(x, u, k):
    z = x / u
    return k[0] * (np.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2) + k[1])


def double_wells(x, u, k, a):
    return k[0] * (np.sum(a * ((x / u) ** 2 - 1) ** 2) + k[1])


def well_and_bowl(x, u, k, a):
    z = x / u
    return k[0] * (a[0] * (z[0] ** 2 - 1) ** 2 + np.sum(a[1:] * (z[1:] - z[0] ** 2) ** 2) + k[1])


def product(x, u, k, target):
    return k[0] * ((np.prod(x / u) - target[0]) ** 2 + k[1])


def rank_one(x, u, k, table):
    z = x / u
    return k[0] * (np.sum((np.outer(z[:2], z[2:]) - table) ** 2) + k[1])


def box_cox(x, k, y):
    lam = x[0]
    if lam == 0:  # noqa: SIM108, as users write it
        z = np.log(y)
    else:
        z = (y**lam - 1) / lam
    spread = np.mean((z - np.mean(z)) ** 2)
    return k[0] * (0.5 * y.size * np.log(spread) - (lam - 1) * np.sum(np.log(y)) + k[1])


def pole(x, u, k, c):
    z = x / u
    return k[0] * (np.sum((c / z) ** 2 + (z / c) ** 2) + k[1])


def barrier(x, u, k, c):
    z = x / u
    return k[0] * (np.sum(z - c * np.log(z)) + k[1])


def entropy(x, u, k, c):
    z = x / u
    return k[0] * (np.sum(z * np.log(z / c) - z) + k[1])


def normal(p, k, y):
    return k[0] * np.sum(np.log(p[1]) + 0.5 * ((y - p[0]) / p[1]) ** 2)


def normal_or_inf(p, k, y):
    if p[1] <= 0:
        return np.inf
    return normal(p, k, y)


def normal_or_1e10(p, k, y):
    if p[1] <= 0:
        return 1e10
    return normal(p, k, y)


def gamma(p, k, y):
    shape, scale = p
    return k[0] * np.sum(
        gammaln(shape) + shape * np.log(scale) - (shape - 1) * np.log(y) + y / scale
    )


def gamma_gradient(p, k, y):
    shape, scale = p
    by_shape = np.sum(digamma(shape) + np.log(scale) - np.log(y))
    return k[0] * np.array([by_shape, np.sum(shape - y / scale) / scale])


def peak_counts(p, k, t, counts):
    mean = p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]
    return k[0] * np.sum(mean - counts * np.log(mean))


def decay_counts(p, k, t, counts):
    mean = p[0] * np.exp(-t / p[1]) + p[2]
    return k[0] * np.sum(mean - counts * np.log(mean))


def mixture(p, k, y):
    share = 1 / (1 + np.exp(-p[0]))
    first = np.exp(-0.5 * ((y - p[1]) / p[2]) ** 2) / p[2]
    second = np.exp(-0.5 * ((y - p[3]) / p[4]) ** 2) / p[4]
    return -k[0] * np.sum(np.log(share * first + (1 - share) * second))


def weibull(p, k, y):
    shape, scale, origin = p
    z = (y - origin) / scale
    return -k[0] * np.sum(np.log(shape / scale) + (shape - 1) * np.log(z) - z**shape)


def in_units(rng, function, c, *data):
    """One that takes its least value at `c`, in its units."""
    notes = []
    u, k = draw_units(rng, notes, c.size), draw_level(rng, notes)
    problem = Problem(function, (u, k, *data), c * u, c * u, u, notes, reachable=True)
    problem.least = problem.f(c * u)
    return problem


def draw_rosenbrock(rng):
    n = draw_size(rng, (2, 3, 5, 10), (30, 30, 30, 150))
    problem = in_units(rng, rosenbrock, np.ones(n))
    problem.minimizer = problem.centre
    starts = usual_starts(rng, problem, far=1.5)
    starts["classic"] = np.resize([-1.2, 1.0], n) * problem.scale
    del starts["1"]  # that is the minimum, or in other units too far for the time allowed
    set_start(rng, problem, starts)
    set_bounds(rng, problem, cut=n <= 10)
    return problem


def draw_wells(rng):
    function = pick(rng, double_wells, well_and_bowl)
    n = draw_size(rng, (1, 2, 5), (30, 250)) if function is double_wells else pick(rng, 2, 5)
    problem = in_units(rng, function, np.ones(n), decades(rng, -2, 2, n))
    starts = usual_starts(rng, problem, far=1.5)
    starts["on a ridge"] = starts["far"] * (np.arange(n) % 2)
    set_start(rng, problem, starts)
    set_bounds(rng, problem, cut=n <= 10)
    return problem


def draw_product(rng):
    if rng.random() < 0.6:
        c = rng.uniform(0.5, 2, pick(rng, 2, 3, 4))
        c[0] *= pick(rng, -1, 1)
        problem = in_units(rng, product, c, np.array([np.prod(c)]))
    else:
        c = rng.uniform(0.5, 2, 5) * rng.choice([-1, 1], 5)
        problem = in_units(rng, rank_one, c, np.outer(c[:2], c[2:]))
    starts = usual_starts(rng, problem, far=1)
    set_start(rng, problem, starts | {"at 0": starts["0"]})
    set_bounds(rng, problem)
    return problem


def draw_special_case(rng):
    notes, lam = [], pick(rng, -1, 1) * rng.uniform(0.2, 0.9)
    y = (1 + lam * np.clip(0.35 * rng.normal(size=SAMPLES), -1, 1)) ** (1 / lam)
    k, one = draw_level(rng, notes), np.ones(1)
    # Box and Cox's profile likelihood is log-concave, so a search on a line finds its best.
    best = minimize_scalar(lambda lam: box_cox([lam], [1, 0], y), (0.3, 1.1), tol=1e-9).x
    problem = Problem(box_cox, (k, y), one, best * one, one, notes, convex=True, reachable=True)
    problem.least, problem.has_gradient = problem.f(problem.centre), False
    problem.magnitude = lambda x: k[0] * SAMPLES * (1 + (1 / abs(x[0]) if x[0] else 0))
    set_start(rng, problem, {"0": 0 * one, "at 0": 0 * one, "1": one, "near": (best + 0.1) * one})
    set_bounds(rng, problem)
    return problem


def draw_wall(rng):
    function, n = pick(rng, pole, barrier, entropy), draw_size(rng, (1, 3), (30,))
    c = decades(rng, -3, 1, n)
    problem = in_units(rng, function, c, c)
    problem.scale = problem.minimizer = problem.centre
    problem.convex = function is not pole
    problem.magnitude = problem.args[1][0] * (3 * n if function is pole else 10 * np.sum(c))
    near, far = (problem.centre * decades(rng, -width, width, n) for width in (0.1, 3))
    set_start(rng, problem, {"near": near, "far": far, "1": np.ones(n)})
    if rng.random() < 0.4:
        problem.lower, problem.convex = np.zeros(n), True
        problem.notes.append("bounds on the wall")
    return problem


def likelihood(notes, function, k, data, centre, scale):
    centre, scale = np.array(centre, float), np.array(scale, float)
    problem = Problem(function, (np.array([k]), *data), centre, centre, scale, notes)
    problem.magnitude = k * SAMPLES * (5 + np.abs(np.log(scale)).max())
    return problem


def start_likelihood(rng, problem, positive):
    """Starts that keep the `positive` variables so."""
    starts = usual_starts(rng, problem, far=1)
    spread = problem.centre * decades(rng, -1, 1, problem.n)
    starts["far"] = np.where(positive, spread, starts["far"])
    starts["near"] = problem.centre + 0.1 * problem.scale * rng.uniform(-1, 1, problem.n)
    del starts["0"]
    return set_start(rng, problem, starts)


def draw_normal(rng):
    notes, function = [], pick(rng, normal, normal_or_inf, normal_or_1e10)
    y = draw_factor(rng, notes, "data") * rng.normal(pick(rng, 0, 5, 6563), 1, SAMPLES)
    k = draw_factor(rng, notes, "weight", high=0 if function is normal_or_1e10 else 20)
    problem = likelihood(notes, function, k, (y,), [y.mean(), y.std()], [y.std()] * 2)
    problem.minimizer, problem.least = problem.centre, problem.f(problem.centre)
    problem.derivative = lambda p, k, y: problem.complex_steps(normal, p) * (p[1] > 0)
    start_likelihood(rng, problem, [False, True])
    set_bounds(rng, problem)
    # From above the penalty, the way down leads out of the domain.
    problem.reachable = function is not normal_or_1e10 or problem.f(problem.x0) < 1e10
    return problem


def draw_gamma(rng):
    notes = []
    y = draw_factor(rng, notes, "data") * rng.gamma(decades(rng, -0.3, 1.5), size=SAMPLES)
    gap = -np.mean(np.log(y / y.mean()))
    shape = brentq(lambda a: np.log(a) - digamma(a) - gap, 1e-3, 1e4, xtol=1e-15)
    best, k = [shape, y.mean() / shape], draw_factor(rng, notes, "weight")
    problem = likelihood(notes, gamma, k, (y,), best, best)
    problem.minimizer, problem.least = problem.centre, problem.f(problem.centre)
    problem.magnitude *= 1 + shape
    problem.reachable, problem.derivative, problem.accuracy = True, gamma_gradient, 1e-10
    start_likelihood(rng, problem, [True, True])
    if rng.random() < 0.5:
        problem.lower = np.zeros(2)
        notes.append("bounds on the wall")
    else:
        problem.least = None  # gammaln is finite for negative shapes too
    return problem


def draw_weak_background(rng):
    """Empty bins pull the background down, to where the logarithm is NaN."""
    notes, t = [], np.linspace(0, 10, SAMPLES)
    height, background = decades(rng, 0.7, 3), decades(rng, -2.5, 0)
    if rng.random() < 0.6:
        function, centre, width = peak_counts, rng.uniform(4, 6), rng.uniform(0.4, 1.5)
        truth, scale = [height, centre, width, background], [height, width, width, background]
        mean = height * np.exp(-0.5 * ((t - centre) / width) ** 2)
    else:
        function, lifetime = decay_counts, rng.uniform(0.5, 2)
        truth = scale = [height, lifetime, background]
        mean = height * np.exp(-t / lifetime)
    counts, k = 1.0 * rng.poisson(mean + background), draw_factor(rng, notes, "weight")
    problem = likelihood(notes, function, k, (t, counts), truth, scale)
    problem.magnitude += 10 * k * counts.sum()
    start_likelihood(rng, problem, np.equal(truth, scale))
    return problem


def draw_mixture(rng):
    notes = []
    unit, apart = draw_factor(rng, notes, "data"), rng.uniform(4, 8)
    y = unit * (rng.normal(size=SAMPLES) + apart * (np.arange(SAMPLES) % 2))
    truth, scale = [0, 0, unit, apart * unit, unit], [1, unit, unit, unit, unit]
    problem = likelihood(notes, mixture, draw_factor(rng, notes, "weight"), (y,), truth, scale)
    start = start_likelihood(rng, problem, [False, False, True, False, True])
    set_bounds(rng, problem)
    problem.reachable = start == "near" and apart > 6  # or a component may close on one point
    return problem


def draw_weibull(rng):
    """With a shape below 1, f falls without limit as the origin nears the least observation."""
    notes, shape = [], rng.uniform(0.7, 4)
    unit, origin = draw_factor(rng, notes, "data"), pick(rng, 0, 2, 100)
    y = unit * (origin + rng.weibull(shape, SAMPLES))
    truth, k = [shape, unit, unit * (origin - 0.11)], draw_factor(rng, notes, "weight")
    problem = likelihood(notes, weibull, k, (y,), truth, [shape, unit, unit])
    notes.append(f"shape {shape:.1f}")
    start_likelihood(rng, problem, [True, True, False])
    return problem
