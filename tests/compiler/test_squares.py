"""The Gauss-Newton matrix that the compiler finds in a sum of squares."""

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.derivatives.squares import Squares
from mpr2nb._native.kernel import OUT_SIZE, Kind

T = np.linspace(0.1, 2, 7)
X = np.array([0.7, -0.4, 1.3])


def residuals(x):
    return x[0] * np.exp(x[1] * T) - np.sum(x**2) * T


def recurrence(x):
    state, found = x[0], np.zeros(7, x.dtype)
    for k in range(7):
        state = state * x[1] + np.sin(x[2] * T[k])
        found[k] = state
    return found


def in_a_loop(x):
    total = 3.0
    for value in recurrence(x):
        total += value * value
    return total


@pytest.mark.parametrize(
    ("f", "r", "weights"),
    [
        (lambda x: np.mean(residuals(x) ** 2), residuals, lambda r: 1 / 7),
        (lambda x: -0.5 * np.sum(-(T * residuals(x) * residuals(x))), residuals, lambda r: T / 2),
        (lambda x: np.sum(np.log1p(residuals(x) ** 2)), residuals, lambda r: 1 / (1 + r**2)),
        (lambda x: np.linalg.norm(residuals(x)), residuals, lambda r: 0.5 / np.sqrt(r @ r)),
        (lambda x: np.sum(np.where(T > 1, residuals(x) ** 2, 0)), residuals, lambda r: T > 1),
        (in_a_loop, recurrence, lambda r: 1),
    ],
)
def test_matrix_and_product_match_a_complex_step(f, r, weights):
    jacobian = np.array([r(X + 1e-30j * unit).imag * 1e30 for unit in np.eye(3)])
    exact = 2 * (jacobian * weights(r(X))) @ jacobian.T
    structure = mp.Model(f, X)._objective.structure()
    lower, product, out = np.empty(6), np.empty(3), np.zeros(OUT_SIZE)
    structure.squares_kernel(Kind.SQUARES_MATRIX, FLOAT64)(X, lower, out)
    structure.squares_kernel(Kind.SQUARES_PRODUCT, FLOAT64)(X, product, out, T[:3].copy())
    assert lower == pytest.approx(exact[np.tri(3, dtype=bool)], rel=1e-12)
    assert product == pytest.approx(exact @ T[:3], rel=1e-12)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(residuals(x) ** 2) + x[0],
        lambda x: np.sum(residuals(x) ** 2) / x[0] ** 2,
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: -np.exp(-(x @ x)),
    ],
)
def test_other_functions_have_none(f):
    assert mp.Model(f, X)._objective.structure().squares is None


def test_a_fault_of_ours_only_costs_those_steps(monkeypatch):
    monkeypatch.setattr(mp.CompilerBugWarning, "__init__", UserWarning.__init__)
    monkeypatch.setattr(Squares, "matrix", lambda self: 1 / 0)
    with pytest.warns(mp.CompilerBugWarning, match="Gauss-Newton"):
        result = mp.minimize(lambda x: np.sum((np.sinh(x) - 1.2345) ** 2), X)
    assert result.success and result.x == pytest.approx(np.arcsinh([1.2345] * 3))
