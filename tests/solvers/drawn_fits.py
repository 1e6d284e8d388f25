"""Families of fits, each through `minimize`, `least_squares` or `curve_fit`."""

import numpy as np
from drawn_parts import Problem, decades, draw_factor, pick, set_bounds, set_start, squares_of

POINTS = 40


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def decay_on_background(t, height, lifetime, background):
    return height * np.exp(-t / lifetime) + background


def two_decays(t, fast, fast_rate, slow, slow_rate):
    return fast * np.exp(-fast_rate * t) + slow * np.exp(-slow_rate * t)


def peak(t, height, centre, width, background):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + background


def lorentzian(t, height, centre, width):
    return height / (1 + ((t - centre) / width) ** 2)


def saturation(t, height, half):
    return height * t / (half + t)


def rise(t, height, rate):
    return height * (1 - np.exp(-rate * t))


def growth(t, height, middle, rate):
    return height / (1 + np.exp(-rate * (t - middle)))


def meyer(t, a, b, c):
    return a * np.exp(b / (t + c))


def tilted_spot(t, height, x, y, long, short, angle):
    along = (t[0] - x) * np.cos(angle) + (t[1] - y) * np.sin(angle)
    across = (t[1] - y) * np.cos(angle) - (t[0] - x) * np.sin(angle)
    return height * np.exp(-0.5 * ((along / long) ** 2 + (across / short) ** 2))


def decay_with_inert(t, height, rate, inert):
    return height * np.exp(-rate * t)


def decay_with_sum(t, a, rate, b):
    return (a + b) * np.exp(-rate * t)


def decay_with_product(t, a, rate, b):
    return a * b * np.exp(-rate * t)


def fit(rng, notes, model, t, truth, scale=None, starts=None, noisiest=-1.5):
    """The first parameter is a height. Those whose `scale` is not their value are positions."""
    truth = np.array(truth, float)
    scale = np.abs(truth) if scale is None else np.array(scale, float)
    y, exact = model(t, *truth), rng.random() < 0.3
    top = np.abs(y).max()
    if not exact:
        y = y + top * decades(rng, -6, noisiest) * rng.normal(size=y.size)
    notes.append("exact" if exact else "noisy")
    sigma = np.ones(y.size)
    if rng.random() < 0.3:
        sigma = 0.01 * top * rng.uniform(0.5, 2, y.size)
        notes.append("sigma")
    problem = Problem(squares_of, (model, t, y, sigma), truth, truth, scale, notes)
    problem.call = pick(rng, "minimize", "least_squares", "curve_fit")
    if exact:
        problem.least, problem.minimizer, problem.accuracy = 0.0, truth, 1e-11
    n = truth.size
    near = truth + 0.1 * scale * rng.uniform(-1, 1, n)
    moved = truth + 2 * scale * rng.normal(size=n)
    usual = {
        "near": near,
        "far": np.where(scale == truth, truth * decades(rng, -1, 1, n), moved),
        "1": np.ones(n),
        "height 1": np.r_[1, near[1:]],
        "height 0": np.r_[0, near[1:]],
    }
    start = set_start(rng, problem, usual | (starts or {}))
    problem.reachable = start == "near"
    if set_bounds(rng, problem) == "active bounds" and model in (two_decays, meyer):
        problem.reachable = False  # their narrow valleys carry a small cut far
    return problem


def draw_axes(rng):
    notes = []
    height = draw_factor(rng, notes, "data") * rng.uniform(1, 5)
    unit = draw_factor(rng, notes, "time", -12, 6) if rng.random() < 0.6 else 1.0
    return notes, height, unit


def draw_decay(rng):
    notes, height, unit = draw_axes(rng)
    t, rate = np.linspace(0, 5, POINTS) * unit, rng.uniform(0.5, 2) / unit
    model = pick(rng, decay, decay_on_background, two_decays)
    if model is two_decays:
        return fit(rng, notes, model, t, [height, 3 * rate, height / 2, rate / 2], noisiest=-2.5)
    truth = [height, rate] if model is decay else [height, 1 / rate, height * rng.uniform(0.05, 1)]
    return fit(rng, notes, model, t, truth)


def draw_peak(rng):
    notes, height, unit = draw_axes(rng)
    offset = pick(rng, 0, 0, 6563, 6563, 1e6)
    notes.append(f"at {offset:g}")
    t = (offset + np.linspace(-5, 5, POINTS)) * unit
    centre, width = (offset + rng.uniform(-1, 1)) * unit, rng.uniform(0.5, 1.5) * unit
    truth, scale = [height, centre, width, 0.2 * height], [height, width, width, 0.2 * height]
    model, n = pick(rng, (peak, 4), (peak, 4), (lorentzian, 3))
    return fit(rng, notes, model, t, truth[:n], scale[:n])


def draw_saturation(rng):
    notes, height, unit = draw_axes(rng)
    t, half = np.linspace(0.1, 8, POINTS) * unit, rng.uniform(0.5, 3) * unit
    model, second = pick(rng, (saturation, half), (rise, 1 / half))
    return fit(rng, notes, model, t, [height, second])


def draw_growth(rng):
    notes, height, unit = draw_axes(rng)
    offset, rate = pick(rng, 0, 0, 1990), rng.uniform(0.7, 2) / unit
    notes.append(f"at {offset:g}")
    t, middle = (offset + np.linspace(0, 10, POINTS)) * unit, (offset + rng.uniform(3, 7)) * unit
    return fit(rng, notes, growth, t, [height, middle, rate], [height, 1 / rate, rate])


def draw_meyer(rng):
    notes = []
    units = np.array([draw_factor(rng, notes, "data"), 1, 1])
    starts = {
        "classic far": units * [2, 4e5, 2.5e4] * rng.uniform(0.9, 1.1, 3),
        "classic farther": units * [2, 4e5, 2.5e4] * decades(rng, -0.3, 0.3, 3),
        "classic near": units * [0.02, 4000, 250] * rng.uniform(0.9, 1.1, 3),
    }
    t, truth = np.linspace(50, 125, 16), units * [0.0056, 6181, 345] * rng.uniform(0.95, 1.05, 3)
    return fit(rng, notes, meyer, t, truth, starts=starts, noisiest=-3.5)


def draw_spot(rng):
    notes, height, unit = draw_axes(rng)
    t = np.reshape(np.meshgrid(*[np.linspace(-4, 4, 9) * unit] * 2), (2, -1))
    x, y, long, short = rng.uniform([-1, -1, 1.5, 0.7], [1, 1, 2.2, 1.1]) * unit
    truth = [height, x, y, long, short, rng.uniform(-1.5, 1.5)]
    # While the spot is round, f does not feel its angle.
    starts = {
        "round": np.array([height, 0, 0, unit, unit, 0]),
        "round and centred": np.array([height, x, y, 1.3 * unit, 1.3 * unit, 0]),
    }
    return fit(rng, notes, tilted_spot, t, truth, [height, unit, unit, long, short, 1], starts)


def draw_redundant(rng):
    notes, height, unit = draw_axes(rng)
    model = pick(rng, decay_with_inert, decay_with_sum, decay_with_product)
    truth = [height, rng.uniform(0.5, 2) / unit, height / 2 if model is decay_with_sum else 1.5]
    problem = fit(rng, notes, model, np.linspace(0, 5, POINTS) * unit, truth)
    problem.minimizer = None
    return problem
