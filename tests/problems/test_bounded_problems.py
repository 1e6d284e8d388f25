"""Problems with bounds. `scripts/check_problems.py SOURCE --bounded` checks all of them."""

import pickle

import numpy as np
import pytest
from cutest_reference import WITH_BOUNDS, assert_matches_with_bounds

import mpr2nb as mp
from testproblems import BOUNDED, PROBLEMS

pytestmark = pytest.mark.filterwarnings("error")  # a black box would warn
SCALABLE = ["BIGGSB1", "MCCORMCK", "NONSCOMP", "TORSION1"]


@pytest.fixture
def s2mpj():
    try:
        mp.problem_names("s2mpj")
    except ImportError as error:
        pytest.skip(str(error))
    return lambda name, n=None: mp.problem(name, n, "s2mpj")


@pytest.mark.parametrize("name", BOUNDED)
def test_builtin_ones_agree_with_cutest(name):
    model = mp.problem(name, int(WITH_BOUNDS[name]["n"]))
    assert model.formats == ("float32", "float64")
    assert_matches_with_bounds(model)


@pytest.mark.parametrize("name", BOUNDED)
def test_builtin_ones_agree_with_s2mpj_away_from_the_start(name, s2mpj):
    problem = BOUNDED[name]
    n = problem.sizes.nearest(37)
    model, (lower, upper) = s2mpj(name, n), problem.bounds(n)
    assert np.allclose(model.bounds, (lower, upper), rtol=1e-14, atol=0)
    assert model.x0 == pytest.approx(np.clip(problem.x0(n), lower, upper))
    x = model.x0 + 0.05 * np.cos(np.arange(n))
    assert problem.objective(x) == pytest.approx(model.obj(x), rel=1e-12)
    if problem.residual_blocks:
        assert np.sum(problem.residuals(x) ** 2) == pytest.approx(problem.objective(x), rel=1e-13)


@pytest.mark.parametrize("name", ["ALLINIT", "DECONVU", "HS25", "OBSTCLAE"])
def test_s2mpj_agrees_with_cutest(name, s2mpj):
    assert_matches_with_bounds(pickle.loads(pickle.dumps(s2mpj(name))))


def test_they_are_listed_only_on_request(s2mpj):
    assert mp.problem_names(bounded=True) == sorted(BOUNDED) and len(BOUNDED) == 10
    assert mp.problem_names(bounded=True, scalable=True) == SCALABLE
    assert mp.problem_names(bounded=None) == sorted(PROBLEMS | BOUNDED)
    assert set(mp.problem_names("s2mpj", bounded=True)) == {*WITH_BOUNDS, "n3PK"}


@pytest.mark.parametrize("name", SCALABLE)
def test_smallest_and_large_sizes(name):
    problem = pickle.loads(pickle.dumps(BOUNDED[name]))
    for n in problem.sizes.smallest, problem.sizes.nearest(200_001):
        lower, upper = problem.bounds(n)
        assert lower.shape == (n,) and (lower <= upper).all()
        assert np.isfinite(problem.objective(problem.x0(n)))


def test_a_grid_names_its_sizes():
    with pytest.raises(ValueError, match=r"n = 16, 36, 64, \.\.\. \(try n = 36\)"):
        mp.problem("TORSION1", 49)


def test_given_bounds_replace_the_problem_s_own():
    assert list(mp.problem("HS2", bounds=None).x0) == [-2, 1.5]
    assert list(mp.problem("HS2", bounds=[]).x0) == [-2, 1]
    assert list(mp.problem("HS2", bounds=[(0, 1), (0, 1)]).x0) == [0, 1]
