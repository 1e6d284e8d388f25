"""A linear solve says why it stopped."""

import math

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._solvers.engine.state import RUNNING
from mpr2nb._solvers.engine.storage import pointer, view
from mpr2nb._solvers.linear import interface


def solve(eigenvalues, radius=math.inf, limit=1000):
    """With the Hessian of a dense quadratic: by factors if it is small, and else by products."""
    n = eigenvalues.size
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    matrix = basis * eigenvalues @ basis.T
    solver = mp.AutoSolver(mp.Model(lambda x, a: x @ a @ x / 2, np.ones(n), args=(matrix,)))
    solver.solve(max_iter=0)
    state, hessians = solver._workspace.state, solver._workspace.rule._hessians
    state.status, curvature = RUNNING, hessians.curvature
    hessians.start()
    assert interface.evaluate_hessian(state, curvature)
    view(curvature.weights, n)[:] = 1
    interface.factorize(state, curvature, 0.0)
    curvature.krylov.radius, curvature.krylov.limit, curvature.krylov.tolerance = (
        radius,
        limit,
        1e-10,
    )
    right, found = np.cos(np.arange(n)), np.empty(n)
    ending = interface.solve(state, curvature, pointer(right), pointer(found))
    return ending, found, np.linalg.solve(matrix, right)


@pytest.mark.parametrize("n", [10, 200])
def test_solved(n):
    ending, found, expected = solve(np.linspace(1, 50, n))
    assert ending == interface.SOLVED and found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("n", [10, 200])
def test_indefinite(n):
    assert solve(np.linspace(-10, 50, n))[0] == interface.INDEFINITE


def test_cut_by_the_radius():
    ending, found, _ = solve(np.linspace(1, 50, 200), radius=0.1)
    assert ending == interface.CUT_BY_RADIUS and np.linalg.norm(found) == pytest.approx(0.1)


def test_out_of_iterations():
    assert solve(np.linspace(1, 50, 200), limit=3)[0] == interface.OUT_OF_ITERATIONS
