"""What a drawn problem is, and the units, starts and bounds that all families draw alike."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

EPS = np.finfo(float).eps


def residuals_of(p, model, t, y, sigma):
    return (model(t, *p) - y) / sigma


def squares_of(p, model, t, y, sigma):
    return 0.5 * np.sum(((model(t, *p) - y) / sigma) ** 2)


@dataclass
class Problem:
    """Minimize `function(x, *args)`. A fit has `squares_of` and its arguments there."""

    function: Callable
    args: tuple
    x0: np.ndarray
    centre: np.ndarray  # the truth, or a point near the minimum
    scale: np.ndarray  # a change of each variable that matters near the centre
    notes: list = field(default_factory=list)
    family: str = ""
    call: str = "minimize"  # or "least_squares" or "curve_fit"
    form: str = "compiled"  # or "black box", "black box with gradient" or "derivative-free"
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    convex: bool = False
    reachable: bool = False  # a minimum is known to exist, and descent leads to one
    no_minimum: bool = False  # known to have none, so that `least` is an infimum
    least: float | None = None
    minimizer: np.ndarray | None = None  # unique if convex, and otherwise in its neighbourhood
    accuracy: float = 1e-13  # of the minimizer, in sizes of the variables
    magnitude: Callable | float = 0.0  # of the terms that cancel in f, at x
    derivative: Callable | None = None  # for a function that takes no complex step
    has_gradient: bool = True

    def __post_init__(self):
        if self.lower is None:
            self.lower, self.upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)

    @property
    def n(self):
        return self.x0.size

    @property
    def is_fit(self):
        return self.function is squares_of

    @property
    def is_bounded(self):
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def description(self):
        name = (self.args[0] if self.is_fit else self.function).__name__
        return ", ".join([name, f"n={self.n}", self.call, self.form, *self.notes])

    def clip(self, x):
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def f(self, x):
        return float(self.function(x, *self.args))

    def residuals(self, x):
        return residuals_of(x, *self.args)

    def complex_steps(self, function, x):
        steps = 1e-30 * self.scale
        rows = [function(moved, *self.args).imag for moved in x + 1j * np.diag(steps)]
        return np.array(rows).T / steps

    def gradient(self, x):
        if self.derivative:
            return self.derivative(x, *self.args)
        return self.complex_steps(self.function, x)

    def jacobian(self, x):
        return self.complex_steps(residuals_of, x)

    def rounding(self, x):
        """A generous bound on the error that cancellation puts in f."""
        if self.is_fit:
            error = 100 * EPS * np.abs(self.args[2] / self.args[3])
            return float(error @ (np.abs(self.residuals(x)) + error))
        return 100 * EPS * (self.magnitude(x) if callable(self.magnitude) else self.magnitude)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def decades(rng, low, high, size=None):
    return 10.0 ** rng.uniform(low, high, size)


def draw_size(rng, small, large=()):
    """Each size is compiled anew, so there are few, and the large ones are slow and so rare."""
    return pick(rng, *(large if large and rng.random() < 0.12 else small))


def draw_factor(rng, notes, name, low=-20, high=20):
    if rng.random() < 0.45:
        return 1.0
    factor = decades(rng, low, high)
    notes.append(f"{name} {factor:.0e}")
    return factor


def draw_units(rng, notes, n):
    if n > 1 and rng.random() < 0.25:
        notes.append("mixed units")
        return decades(rng, -6, 6, n)
    return np.full(n, draw_factor(rng, notes, "unit", -10, 10) if rng.random() < 0.5 else 1.0)


def draw_level(rng, notes):
    """A weight and a constant, whose rounding hides the last of the descent."""
    constant = pick(rng, 0.0, 0.0, 0.0, 1.0, -3.0, 1e4)
    if constant:
        notes.append(f"plus {constant:g}")
    return np.array([draw_factor(rng, notes, "weight"), constant])


def set_start(rng, problem, starts):
    """Take one of the named starts, or the one called "near" if f is not well finite there."""
    name = pick(rng, *starts)
    if not abs(problem.f(starts[name])) < 1e150:
        name = "near"
    problem.x0 = np.array(starts[name], float)
    problem.notes.append(f"start {name}")
    return name


def usual_starts(rng, problem, far=3):
    away = problem.scale * rng.normal(size=problem.n)
    return {
        "0": np.zeros(problem.n),
        "1": np.ones(problem.n),
        "near": problem.centre + 0.1 * away,
        "far": problem.centre + decades(rng, 0.5, far) * away,
    }


def set_bounds(rng, problem, cut=True):
    """Leave it free, or add bounds that hold the start and the centre, or that `cut` it off."""
    kind = pick(rng, *["free"] * 6, "inactive bounds", "finite box", "active bounds")
    if kind == "free" or (kind == "active bounds" and not cut):
        return "free"
    n, centre, scale = problem.n, problem.centre, problem.scale
    lower = np.minimum(problem.x0, centre) - scale * decades(rng, -0.3, 2, n)
    upper = np.maximum(problem.x0, centre) + scale * decades(rng, -0.3, 2, n)
    if kind != "finite box":
        lower[rng.random(n) < 0.3], upper[rng.random(n) < 0.7] = -np.inf, np.inf
    if kind == "active bounds":
        for i in rng.choice(n, 1 + n // 5, replace=False):
            side = pick(rng, -1, 1)
            (lower if side > 0 else upper)[i] = centre[i] + side * scale[i] * rng.uniform(0.02, 0.2)
    x0 = np.clip(problem.x0, lower, upper)
    if not abs(problem.f(x0)) < 1e150:
        return "free"
    problem.x0, problem.lower, problem.upper = x0, lower, upper
    problem.notes.append(kind)
    if kind == "active bounds":
        problem.least = problem.minimizer = None
    return kind
