"""Values from CUTEst itself, and the comparison with them."""

import csv
from pathlib import Path

import numpy as np


def _read(file):
    with open(Path(__file__).parents[1] / "data" / file) as stream:
        return {row["name"]: row for row in csv.DictReader(stream)}


BUILTIN, COLLECTION = _read("cutest_builtin.csv"), _read("cutest_all.csv")
WITH_BOUNDS = _read("cutest_bounded.csv")
_ROUNDED_BY_S2MPJ = ("HIMMELP1", "RAYBENDL", "TRIGON2B")  # it is up to 4e-6 from CUTEst


def assert_matches(row, x0, objective, gradient):
    tolerance = 1e-5 if row.get("s2mpj_agrees") == "False" else 1e-8
    assert len(x0) == int(row["n"])
    points = x0, x0 + 0.01 * np.cos(np.arange(len(x0)))
    found = [[objective(x), np.linalg.norm(gradient(x))] for x in points]
    expected = [[float(row[f"f_x{k}"]), float(row[f"gnorm_x{k}"])] for k in (0, 1)]
    close = np.abs(np.subtract(found, expected)) <= np.maximum(tolerance * np.abs(expected), 1e-12)
    assert close.all(), f"f and |g| are {np.array(found).tolist()}, but CUTEst has {expected}"


def assert_matches_with_bounds(model):
    row, (lower, upper), x = WITH_BOUNDS[model.name], model.bounds, model.x0
    found = [model.n, np.isfinite(lower).sum(), np.isfinite(upper).sum(), model.obj(x)]
    found.append(np.linalg.norm(np.clip(x - model.grad(x), lower, upper) - x))
    expected = [
        float(row[key]) for key in ("n", "lower_bounds", "upper_bounds", "f_x0", "pgnorm_x0")
    ]
    np.testing.assert_allclose(
        found, expected, 1e-5 if model.name in _ROUNDED_BY_S2MPJ else 1e-8, 1e-12
    )


def complex_step(objective):
    """The gradient of a plain NumPy function, exact to rounding."""
    return lambda x: np.array([objective(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])
