"""A distribution's methods and their derivatives against SciPy's own values."""

import numpy as np
import pytest
from quick_kernels import Quick, slope
from scipy import stats

from mpr2nb._compiler.library.statistics.families import CONTINUOUS, DISCRETE

NAMES = [*CONTINUOUS, *DISCRETE]
# Shapes: the first are differentiated, and the others lie on seams and edges or are invalid.
SHAPES = {
    "t": [(4.3,), (0.6,), (900,), (np.inf,)],
    "beta": [(2.3, 0.7), (1, 1), (40, 3), (0.2, 0.3)],
    "f": [(5.5, 7.2), (2, 1)],
    "genextreme": [(0.0,), (0.3,), (-0.4,), (1e-9,)],
    "genpareto": [(0.0,), (0.3,), (-0.4,), (-1,)],
    "skewnorm": [(2.5,), (0,), (-1.1,)],
    "fisk": [(2.3,), (1,), (0.4,)],
    "truncnorm": [(-0.8, 2.9), (0, np.inf), (-np.inf, 0.4), (2.1, 9), (1, 0)],
    "vonmises": [(2.5,), (0,), (30,), (80,)],
    "poisson": [(3.2,), (0,), (40,)],
    "binom": [(9, 0.3), (3, 0), (3, 1), (0, 0.5), (2.5, 0.5), (9, -0.1)],
    "bernoulli": [(0.3,), (0,), (1,), (1.1,)],
    "nbinom": [(2.6, 0.3), (4, 1), (300, 0.99), (4, 0)],
    "geom": [(0.3,), (1,), (0,)],
    "betabinom": [(9, 2.3, 0.7), (3, 1, 1)],
}
POINTS = [0.3, 0.9, 1.7, 2.6, -0.6, 0, 1, -1, -3.9, 7.5, 1e-3, np.nan]
COUNTS = [1, 3, 0, 2.5, -1, 9, 10, 45, np.nan]


def methods_of(name):
    family = (CONTINUOUS | DISCRETE)[name]
    plain = ["pmf" if name in DISCRETE else "pdf", *["cdf", "sf"] * bool(family.logsf)]
    return [*plain, *(f"log{method}" for method in plain), *["ppf"] * bool(family.ppf)]


def chosen(x, functions, count):
    """x holds the method's number, the point, then the shapes, loc and scale."""
    values = [function(x[1] + np.zeros(5), *x[2 : 2 + count]) for function in functions]
    return np.select([x[0] == k for k in range(len(values))], values)[::-1].sum() / 5


def check_family(name, methods, hessian):
    family, is_discrete = getattr(stats, name), name in DISCRETE
    usual = [(2.3,), (1,), (0.4,), (60,)] if family.numargs else [()]
    cases = [*SHAPES.get(name.removesuffix("_line"), usual), (np.nan,) * family.numargs]
    cases += [(-1,) * family.numargs]
    placing = (2.0,) if is_discrete else (0.25, 2.0)
    functions = tuple(getattr(family, method) for method in methods)
    count = family.numargs + len(placing)
    ours = Quick(chosen, 2 + count, functions, count)
    points = np.array(COUNTS) + 2 if is_discrete else np.array(POINTS) * 2 + 0.25
    for k, function in enumerate(functions):
        at = np.array([0.3, 0.9, 0, 1, 1.5, 1e-9]) if function.__name__ == "ppf" else points
        for shapes in dict.fromkeys(cases):
            expected = function(at, *shapes, *placing)
            if is_discrete and function.__name__ == "logcdf":  # SciPy forgets validity on the right
                expected += 0 * family.cdf(at, *shapes, *placing)
            found = [ours([k, point, *shapes, *placing])[0] for point in at]
            is_rough = "vonmises" in name and "pdf" not in function.__name__  # SciPy's series is
            if is_rough and "log" in function.__name__:
                found, expected = (np.nan_to_num(np.exp(each)) for each in (found, expected))
            gap = 1e-11 if is_rough else 1e-15
            found, expected = np.maximum(found, -700), np.maximum(expected, -700)  # it underflows
            note = f"{function.__name__} {shapes}"
            np.testing.assert_allclose(found, expected, 1e-10, gap, err_msg=note)
        if not is_discrete:
            assert np.isnan(ours([k, 0.7, *cases[0], 0.25, -2])[0])

        direction = np.cos(np.arange(2 + count)) * (np.arange(2 + count) > 0)
        if is_discrete:
            direction[[1, -1, *[2] * ("binom" in name and name != "nbinom")]] = 0
        for point in at[: 2 if function.__name__ == "ppf" else 3 if is_discrete else 5]:
            x = np.array([k, point, *cases[0], *placing])
            value, gradient = ours(x)
            if np.isfinite(value):
                expected = slope(lambda x, f=function: f(*x[1:]), x, direction)
                assert gradient @ direction == pytest.approx(expected, 1e-7, 1e-9), (function, x)
            if np.isfinite(value) and hessian:
                bend = slope(lambda x: ours(x)[1], x, direction)
                assert ours.product(x, direction) == pytest.approx(bend, 1e-7, 1e-8), (function, x)
