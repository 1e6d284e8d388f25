"""An exception from the compiler's own code is told apart from what it does not support."""

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._compiler.library.registry import PROVIDED, Provided


def bowl(x):
    return np.sum((x - 3) ** 2)


def broken(*args, **kwargs):
    return len(None)


@pytest.fixture
def as_for_users(monkeypatch):
    monkeypatch.setattr(mp.CompilerBugWarning, "__init__", UserWarning.__init__)


@pytest.fixture(params=["capture", "differentiate", "generate"])
def bug(request, monkeypatch):
    if request.param == "capture":
        monkeypatch.setitem(PROVIDED, np.sum, Provided(broken, static=False))
    else:
        module = "programs" if request.param == "differentiate" else "compiled"
        monkeypatch.setattr(f"mpr2nb._models.{module}.{request.param}", broken)


def test_a_bug_is_named_and_the_problem_still_solved(bug, as_for_users):
    with pytest.warns(mp.CompilerBugWarning, match="bug in mpr2nb, TypeError.*report it"):
        result = mp.minimize(bowl, [0.0, 1.0])
    assert result.success and result.x == pytest.approx([3, 3])


def test_a_bug_fails_a_test_that_expects_a_black_box(bug):
    with pytest.raises(pytest.fail.Exception, match="bug in"), pytest.warns(mp.BlackBoxWarning):
        mp.Model(bowl, [0.0, 1.0])


def test_a_bug_in_a_later_kernel(as_for_users, monkeypatch):
    model = mp.Model(bowl, [0.0, 1.0], error="interval")
    monkeypatch.setattr("mpr2nb._models.compiled.generate", broken)
    with pytest.warns(mp.CompilerBugWarning):
        assert model.hess([0, 0]) == pytest.approx(2 * np.eye(2), abs=1e-5)
    assert model.formats == ("float64",) and model.error == ("relative", "relative")


@pytest.mark.parametrize(
    "f, cause",
    [
        (lambda x: np.std(x, mean=np.mean(x)), "numpy.std with these arguments"),
        (lambda x: np.partition(x, 1)[0], "a call to"),
        (lambda x: undefined if x[0] > 5 else x[0], "code that gave"),  # noqa: F821
        (lambda x: {}["key"] if x[0] > 5 else x[0], "code that gave KeyError"),
    ],
)
def test_what_is_no_bug(f, cause):
    with pytest.warns(mp.BlackBoxWarning, match=cause):
        mp.Model(f, [0.0, 1.0])
