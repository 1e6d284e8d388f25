"""The built-in problems as plain NumPy, without the compiler."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from cutest_reference import BUILTIN, COLLECTION, assert_matches, complex_step

from testproblems import PROBLEMS

SCALABLE = [name for name, problem in PROBLEMS.items() if problem.sizes.step]


def test_the_set_is_complete():
    assert sorted(PROBLEMS) == sorted(BUILTIN)
    assert len(SCALABLE) == 38


@pytest.mark.parametrize("name", BUILTIN)
def test_agrees_with_cutest_at_two_sizes(name):
    problem = PROBLEMS[name]
    assert problem.default_n == int(BUILTIN[name]["n"])
    for row in BUILTIN[name], COLLECTION[name]:
        x0 = problem.x0(min(int(row["n"]), 100))
        if len(x0) == int(row["n"]):
            assert_matches(row, x0, problem.objective, complex_step(problem.objective))


@pytest.mark.parametrize("name", PROBLEMS)
def test_residuals_square_to_the_objective(name):
    problem = PROBLEMS[name]
    x = problem.x0() * (1 + 0.1 * np.sin(np.arange(problem.default_n))) + 0.01
    if problem.residual_blocks is None:
        assert problem.objective_class != "sum of squares"
        with pytest.raises(ValueError, match="not a least-squares"):
            problem.residuals(x)
    else:
        r = problem.residuals(x)
        assert r @ r == pytest.approx(problem.objective(x), rel=1e-13)


@pytest.mark.parametrize("name", SCALABLE)
def test_smallest_and_large_sizes(name):
    problem = PROBLEMS[name]
    for n in problem.sizes.smallest, problem.sizes.nearest(200_001):
        x0 = problem.x0(n)
        assert x0.shape == (n,) and np.isfinite(problem.objective(x0))
    with pytest.raises(ValueError, match=f"takes n = {problem.sizes.smallest}, "):
        problem.x0(problem.sizes.smallest - 1)


def test_problems_pickle():
    assert pickle.loads(pickle.dumps(PROBLEMS)) == PROBLEMS


def test_stands_without_the_solver():
    code = "import sys, testproblems; assert not {'mpr2nb', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
