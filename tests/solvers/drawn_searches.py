"""Look for a way down from a point of a drawn problem, with plain Python, NumPy and SciPy.

Every search begins with small steps, so that it does not leave a true local minimum.
"""

import itertools

import numpy as np
from scipy import optimize

CLEARLY = 1e-7  # of |f|
_MOST_DENSE = 10  # variables, for a Hessian by differences and for Nelder and Mead's method
_FIRST_STEP = 1e-3  # of a variable's size


def noise(problem, x, digit=1e-10):
    """f's cancellation error, and what a change of x in that digit does to it."""
    f, changes = problem.f(x), [0.0]
    # A variable that belongs near 0 has no digits of its own there, so its scale stands in.
    floor = np.where(np.abs(problem.centre) < problem.scale, problem.scale, 0.0)
    steps = digit * np.maximum(np.abs(x), floor)
    for signs in np.random.default_rng(0).choice([-1, 1], (3, x.size)):
        # The lesser side, since the other may lie beyond a wall.
        sides = [abs(problem.f(x + side * signs * steps) - f) for side in (-1, 1)]
        changes.append(min((side for side in sides if np.isfinite(side)), default=0.0))
    rounding = problem.rounding(x)
    return max(changes) + (rounding if np.isfinite(rounding) else 0.0) + 1e-300


class Surroundings:
    def __init__(self, problem, x):
        self.problem, self.x, self.f = problem, x, problem.f(x)
        # The derivative-free method says that it leaves a few millionths of the cost.
        self.margin = (1e-5 if problem.form == "derivative-free" else CLEARLY) * abs(
            self.f
        ) + 10 * noise(problem, x)
        self.sizes = np.maximum(problem.scale, np.abs(x - problem.centre))
        self.valleys = []

    def change(self, step):
        change = self.problem.f(self.problem.clip(self.x + step)) - self.f
        return change if np.isfinite(change) else np.inf

    def _axis(self, i):
        """A step that raises f well above its noise, with half the difference between the sides."""
        step = np.zeros(self.x.size)
        step[i] = 1e-4 * self.sizes[i]
        for _ in range(6):
            ahead, behind = self.change(step), self.change(-step)
            rise = (ahead + behind) / self.margin
            if 3 < rise < 300:
                return step, ahead + behind, (ahead - behind) / 2
            step *= np.clip(np.sqrt(30 / rise), 1e-3, 30) if rise > 0 else 30
            if step[i] > 0.03 * self.sizes[i]:
                break
        return None

    def is_well_determined(self):
        """Whether differences show a clearly positive Hessian, and Newton's step gains nothing."""
        problem, x = self.problem, self.x
        if x.size > _MOST_DENSE or not np.isfinite(self.f):
            return False
        free = []
        for i in range(x.size):
            inward = int(x[i] == problem.lower[i]) - int(x[i] == problem.upper[i])
            step = inward * self.sizes * (np.arange(x.size) == i)
            if not inward:
                free.append(self._axis(i))
            elif self.change(1e-4 * step) < self.margin or self.change(1e-7 * step) < 0:
                return False
        if any(axis is None for axis in free):
            return False
        if not free:
            return True
        steps, rises, slopes = (np.array(column) for column in zip(*free, strict=True))
        hessian = np.diag(rises)
        for i, j in zip(*np.triu_indices(len(free), 1), strict=True):
            both = self.change(steps[i] + steps[j]) + self.change(-steps[i] - steps[j])
            hessian[i, j] = hessian[j, i] = (both - rises[i] - rises[j]) / 2
        if not np.isfinite(hessian).all():
            return False
        roots = np.sqrt(rises)
        values, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
        self.valleys = list((vectors / roots[:, None]).T[:2] @ steps)
        if values[0] < 1e-3:
            return False
        return np.sum((slopes / roots @ vectors) ** 2 / values) < 0.1 * self.margin

    def _walk(self, direction, lengths):
        """Go on while f is level, so that no barrier is crossed but a plateau is."""
        for length in lengths:
            change = self.change(length * direction)
            if abs(change) > self.margin:
                return -change
        return 0.0

    def by_walks(self):
        n, rng = self.x.size, np.random.default_rng(0)
        lengths = 1e-7 * 3.0 ** np.arange(17)
        directions = [*np.diag(self.sizes), *(rng.choice([-1, 1], (6, n)) * self.sizes)]
        directions += [valley / np.abs(valley / self.sizes).max() for valley in self.valleys]
        return max(self._walk(side * d, lengths) for d in directions for side in (-1, 1))

    def by_shrinking(self):
        """Variables that have run off together leave f level until they come back together."""
        usual = np.maximum(np.abs(self.problem.centre), self.problem.scale)
        far = np.flatnonzero(np.abs(self.x) > 100 * usual)[:5]
        lengths, gains = 1 - 0.7 ** np.arange(1, 100), [0.0]
        for count in range(1, far.size + 1):
            for chosen in itertools.combinations(far, count):
                gains.append(self._walk(-self.x * np.isin(np.arange(self.x.size), chosen), lengths))
        return max(gains)

    def by_own_sizes(self):
        """A variable far below its usual size may still matter, as a factor of something huge."""
        tiny = (self.x != 0) & (np.abs(self.x) < _FIRST_STEP * self.sizes)
        return self.by_descent(np.where(tiny, np.abs(self.x), self.sizes)) if tiny.any() else 0.0

    def by_descent(self, sizes=None):
        unit = _FIRST_STEP * (self.sizes if sizes is None else sizes)
        search = self._least_squares if self.problem.is_fit else self._minimize
        return search(
            unit, (self.problem.lower - self.x) / unit, (self.problem.upper - self.x) / unit
        )

    def _least_squares(self, unit, lower, upper):
        problem, norm = self.problem, np.sqrt(abs(self.f) + self.margin)
        # SciPy's first radius is 1 only from a start of exactly 0, which its bounds would shift.
        # So those are kept by clipping, and the walks try the variables that are on one.
        held = (lower == 0) | (upper == 0)
        unit = np.where(held, 0.0, unit)

        def jacobian(d):
            columns = problem.jacobian(problem.clip(self.x + d * unit)) * unit / norm
            return np.where(np.isfinite(columns), columns, 0.0)

        try:
            found = optimize.least_squares(
                lambda d: problem.residuals(problem.clip(self.x + d * unit)) / norm,
                np.zeros(self.x.size),
                jacobian,
                ftol=1e-13,
                xtol=1e-13,
                gtol=None,
                max_nfev=40,
            )
        except (ValueError, np.linalg.LinAlgError):  # its own arithmetic overflowed
            return 0.0
        return -self.change(found.x * unit)

    def _minimize(self, unit, lower, upper):
        n = self.x.size

        def scaled(d):
            return self.change(d * unit) / self.margin

        if n <= _MOST_DENSE:
            simplex = np.vstack([np.zeros(n), np.diag(np.where(upper < 1, -1.0, 1.0))])
            options = {"initial_simplex": simplex, "maxfev": 50 * n, "fatol": 0.01, "xatol": 0.1}
            found = optimize.minimize(scaled, np.zeros(n), method="Nelder-Mead", options=options)
        else:
            found = optimize.minimize(
                scaled,
                np.zeros(n),
                jac=lambda d: self.problem.gradient(self.x + d * unit) * unit / self.margin,
                bounds=optimize.Bounds(lower, upper),
                method="L-BFGS-B",
                options={"maxfun": 20},
            )
        return -self.change(found.x * unit)

    def way_down(self):
        """The search that lowers f clearly and by how much, or None."""
        if self.is_well_determined():
            return None
        for search in (self.by_descent, self.by_walks, self.by_own_sizes, self.by_shrinking):
            if (gain := search()) > self.margin:
                return (
                    f"{search.__name__.replace('_', ' ')} f falls from {self.f:.3g}, by {gain:.2g}"
                )
        return None
