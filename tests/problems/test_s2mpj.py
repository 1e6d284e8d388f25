"""S2MPJ's problems. `scripts/check_problems.py s2mpj` checks all of them."""

import pickle
import sys

import numpy as np
import pytest
from cutest_reference import COLLECTION, assert_matches

import mpr2nb as mp
from mpr2nb._problems import s2mpj as _s2mpj

pytestmark = pytest.mark.filterwarnings("error")  # a black box would warn

FEATURES = {
    "ALLINITU": "internal variables, shared elements and two types of group",
    "BEALE": "an exponent that is data",
    "CRAGGLVY": "scaled groups of four types",
    "DIXON3DQ": "no elements",
    "DJTL": "branches and group parameters",
    "GULF": "a variable exponent and an absolute value",
    "HEART6LS": "eight types of element",
    "HELIX": "an element's global constant",
    "NONDIA": "a parameter that never varies",
    "SCHMVETT": "two internal variables, and no linear part",
    "STREG": "a quadratic term",
    "TOINTGOR": "a group's global constants, and a sign",
    "TOINTPSP": "a branch in a group",
    "n10FOLDTRLS": "a name that S2MPJ had to change",
}


@pytest.fixture
def installed():
    pytest.importorskip("scipy")
    try:
        _s2mpj.known_names()
    except ImportError as error:
        pytest.skip(str(error))


@pytest.fixture
def load(installed):
    return lambda name, **options: mp.problem(name, source="s2mpj", **options)


@pytest.mark.parametrize("name", FEATURES)
def test_agrees_with_cutest(name, load):
    model = load(name)
    assert model.formats == ("float32", "float64") and not model.emulated
    assert_matches(COLLECTION[name], model.x0, model.obj, model.grad)


def test_names_and_filters(load):
    assert sorted(mp.problem_names("s2mpj")) == sorted(COLLECTION)
    large = [name for name, row in COLLECTION.items() if int(row["n"]) > 100]
    assert mp.problem_names("s2mpj", min_n=101, scalable=True) == large
    assert "TRIDIA" in mp.problem_names("s2mpj", objective="quadratic")
    assert load("10foldtrls").name == "n10FOLDTRLS"


@pytest.mark.parametrize(
    "name, n", [("BRYBND", 7), ("CRAGGLVY", 14), ("DIXMAANN", 21), ("WOODS", 8)]
)
def test_other_sizes_agree_with_the_builtin_definitions(name, n, load):
    model, own = load(name, n=n), mp.problem(name, n)
    x = own.x0 + 0.1 * np.sin(np.arange(n))
    assert model.x0 == pytest.approx(own.x0)
    assert model.obj(x) == pytest.approx(own.obj(x), rel=1e-10)


def test_parameters(load):
    model = load("TRIDIA", n=3, parameters={"alpha": 4})
    assert model.obj(np.ones(3)) == (2 + 3) * (4 - 1) ** 2


def test_low_formats_and_intervals_are_real(load):
    model = load("ROSENBR", formats=("float16", "float64"), error="interval")
    x = np.array([-1.25, 1.0])
    value, bound = model.obj_with_error(x, "float16")
    assert 0 < abs(value - (100 * 0.5625**2 + 2.25**2)) <= bound < 1


def test_pickles_with_its_residuals(load):
    model = pickle.loads(pickle.dumps(load("ROSENBR")))
    assert model.residuals(model.x0) == pytest.approx([-4.4, -2.2])
    assert model.obj(model.x0) == pytest.approx(24.2)
    assert load("ALLINITU").residuals is None


def test_the_structure_is_read_once(load, monkeypatch):
    first = load("ARWHEAD", n=13)
    monkeypatch.setattr(_s2mpj, "read_structure", None)
    assert load("ARWHEAD", n=13).fingerprint() == first.fingerprint()
    with pytest.raises(ValueError):
        load("ARWHEAD", n=14)


@pytest.mark.parametrize(
    "name, options, cause",
    [
        ("HS21", {}, "has linear constraints"),
        ("HS71", {}, "has nonlinear constraints"),
        ("DMN15102LS", {}, "takes minutes"),
        ("ROSENBR", {"n": 3}, "only n = 2"),
        ("FMINSURF", {"n": 30}, "nearest sizes are n = 25 and 36"),
        ("POWELLSG", {"n": 7}, "takes n = 4, 8, 12"),
        ("CHNROSNB", {"n": 60}, "takes n = 5, 10, 25, 50"),
        ("ARWHEAD", {"n": 0}, "cannot have n = 0"),
        ("ARWHEAD", {"n": 10**6}, "more than 20,000"),
        ("ARWHEAD", {"parameters": {"M": 3}}, "no parameter 'M'.* N=10"),
        ("ARWHEAD", {"parameters": {"N": 2.5}}, "whole number"),
        ("ARWHEAD", {"parameters": {"N": -1}}, "cannot set up"),
    ],
)
def test_wrong_requests(name, options, cause, load):
    with pytest.raises(ValueError, match=cause):
        load(name, **options)


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "optiprofiler", None)
    with pytest.raises(ImportError, match=r"pip install .*\[s2mpj\]"):
        mp.problem("ROSENBR", source="s2mpj")
