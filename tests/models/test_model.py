"""Model and Result."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from spy_objective import Spy, rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT64

THREE = ("float16", "float32", "float64")


def shifted(x):
    return np.sum((x - 0.25) ** 2)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "x0",
    [
        2,
        np.float32(2),
        np.array(2.0),
        [2, 3],
        range(2),
        [True, False],
        np.arange(8.0)[::-4],
        read_only(np.ones(2)),
        np.ones(2, ">f8"),
        pd.Series([2, 3], index=["a", "b"]),
        pd.Series([2, 3], dtype="Int64"),
    ],
)
def test_start_forms(x0):
    before = copy.deepcopy(x0)
    result = mp.minimize(shifted, x0)
    assert result.x.dtype == float and result.x == pytest.approx([0.25] * np.size(x0))
    assert np.array_equal(x0, before)


@pytest.mark.parametrize(
    "x0, text",
    [
        ([], "empty"),
        (None, "missing"),
        (np.ones((2, 2)), r"shape \(2, 2\)"),
        ([1j, 2], "complex"),
        (["1", "2"], "real numbers"),
        ([[1], [2, 3]], "real numbers"),
        ({"a": 1}, "real numbers"),
        ([10**400], "real numbers"),
        (np.ma.array([1, 2], mask=[0, 1]), "missing"),
        ([1, math.nan], r"\[1\] is nan"),
        ([math.inf], "finite"),
    ],
)
def test_bad_start(x0, text):
    with pytest.raises(ValueError, match=f"x0.*{text}"):
        mp.Model(shifted, x0)


def test_start_is_the_models_own():
    x0 = np.ones(2)
    model = mp.Model(Spy(2), x0)
    x0[0] = 5
    assert model.x0[0] == 1 and not model.x0.flags.writeable


@pytest.mark.parametrize(
    "options, text",
    [
        ({"formats": ("float64", "float32")}, "out of order"),
        ({"formats": ("float32", "float32")}, "repeats"),
        ({"formats": ("float8",)}, "Unknown format"),
        ({"formats": ()}, "empty"),
        ({"obj_rel_err": [0.1]}, "obj_rel_err must be a list of length 2"),
        ({"grad_rel_err": [0.1, 0, 0]}, "grad_rel_err must be a list of length 2"),
        ({"grad_rel_err": [-0.1, 0]}, "0 or more"),
        ({"error": "exact"}, "'relative' or 'interval'"),
        ({"error": ("relative",)}, "pair"),
        ({"error": "interval"}, "black box"),
        ({"gamma": 0.1}, "gamma must be a function"),
        ({"gamma": lambda n, u: n / 2}, "n too large"),
    ],
)
def test_bad_model_option(options, text):
    with pytest.raises(ValueError, match=text):
        mp.Model(Spy(2), [1, 1], **options)


def test_n_beyond_a_low_formats_gamma():
    """n * u exceeds 1 in float16, but the solver's sums are float64."""
    result = mp.mpr2(mp.Model(shifted, np.zeros(5000), THREE), strict=True)
    assert result.success and result.counters.obj["float16"] > 0


def test_gamma_enters_mu():
    model = mp.Model(Spy(2), [-1.2, 1], gamma=lambda n, u: 0.05 * n)
    assert "mu" in mp.mpr2(model, strict=True).message


def test_evaluations_and_relative_errors():
    model, _ = spied(formats=THREE)
    x = np.array([0.1, 0.7])
    for name, eps in zip(THREE, (2.0**-10, 2.0**-23, 0.0), strict=True):
        f, g = rosenbrock(x.astype(name)), rosenbrock_gradient(x.astype(name))
        assert model.obj(x, name) == f and model.obj_with_error(x, name) == (f, eps * float(f))
        got, error = model.grad_with_error(x, np.dtype(name))
        assert got.dtype == name and np.array_equal(got, g) and error == eps
    assert model.obj(x) == rosenbrock(x)
    assert model.obj_with_error([300, 0], "float16") == (math.inf, math.inf)
    assert model.grad_with_error([300, 0], "float16")[1] == math.inf
    with pytest.raises(ValueError, match="3 entries"):
        model.grad([1, 2, 3])


def test_reach():
    model, _ = spied(formats=THREE)
    assert model.reach([0.5, 2], 1.0)[2] == "float16"
    assert model.reach([0.5, 2], 1e-3) == (306.5, 306.5 * 2.0**-23, "float32")
    assert model.reach([0.1, 2], 1.0)[2] == "float64"  # the others cannot hold 0.1
    assert model.reach([0.5, 2], 0.0, "float32", gradient=True)[1:] == (0.0, "float64")
    assert model.counters.obj == {"float16": 2, "float32": 1, "float64": 1}
    assert model.counters.obj_failed == {"float16": 1, "float32": 0, "float64": 0}
    assert model.counters.grad_failed == {"float16": 0, "float32": 1, "float64": 0}
    model.reset_counters()
    assert not any(model.counters.obj.values())


def test_formats_that_the_objective_lacks():
    spy = Spy(2)
    spy.formats = (FLOAT64,)
    model = mp.Model(spy, [-1.2, 1], ("float16", "float32"))
    result = mp.mpr2_lbfgs(model)
    assert model.formats == ("float64",) and result.counters.obj["float32"] == 0 and result.success
    with pytest.raises(ValueError, match="cannot be evaluated in float32"):
        model.obj([0, 0], "float32")


def test_emulation_is_declared():
    spy = Spy(2)
    spy.emulated = True
    result = mp.mpr2_lbfgs(mp.Model(spy, [-1.2, 1]))
    assert result.emulated and "emulated" in str(result)
    assert not mp.Model(spy, [-1.2, 1], "float64").emulated


def test_changed_data_is_seen():
    centre = np.array([1.0, 2.0])
    model = mp.Model(lambda x, c: np.sum((x - c) ** 2), [0, 0], args=centre)
    assert mp.mpr2_lbfgs(model).x == pytest.approx([1, 2])
    centre[0] = 5
    assert model.obj([5, 2], "float32") == 0
    assert mp.mpr2_lbfgs(model).x == pytest.approx([5, 2])


def test_fingerprint():
    variants = [
        {},
        {"x0": [0, 1]},
        {"formats": THREE},
        {"obj_rel_err": [0.1, 0]},
        {"f": rosenbrock},
    ]
    prints = [
        mp.Model(**{"f": shifted, "x0": [0, 0]} | change).fingerprint() for change in variants
    ]
    assert len(set(prints)) == len(variants)
    assert mp.Model(shifted, [0, 0], name="other").fingerprint() == prints[0]


def test_pickling():
    model = mp.Model(lambda x: rosenbrock(x), [-1.2, 1], THREE, gamma=lambda n, u: 2 * n * u)
    result = mp.mpr2_lbfgs(model, history=True)
    twin, stored = pickle.loads(pickle.dumps((model, result)))
    assert str(stored) == str(result) and stored.status is mp.Status.FIRST_ORDER
    assert np.array_equal(mp.mpr2_lbfgs(twin).x, result.x) and not twin.x0.flags.writeable


def test_summary_and_modelled_cost():
    model, _ = spied(formats=THREE)
    result = mp.mpr2_lbfgs(model)
    f, g = result.counters.obj, result.counters.grad
    assert (
        result.counters.modelled_time("obj") == f["float16"] / 4 + f["float32"] / 2 + f["float64"]
    )
    assert (
        result.counters.modelled_energy("grad")
        == g["float16"] / 16 + g["float32"] / 4 + g["float64"]
    )
    text = str(result)
    assert text.startswith("first_order: ") and f"float32 {f['float32']}" in text
    assert f"time {result.counters.modelled_time() / (result.nfev + result.njev):.0%}" in text
    assert len(text.splitlines()) < 12 and str(mp.Result(np.zeros(10**4))).count("\n") < 6
