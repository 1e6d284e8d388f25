"""What release 0.1.0 pickled loads, and works."""

import dataclasses
import importlib
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import user_program as user

import mpr2nb as mp
from mpr2nb._base.compat import FORMER
from mpr2nb._problems import cutest_objective

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1.0"
MODELS = ["compiled", "settings", "gradient", "pair", "black box", "black box pair"]
holds_bytecode = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="3.11's bytecode")


def load(name):
    return pickle.loads((RELEASE / "pickles" / f"{name.replace(' ', '_')}.pickle").read_bytes())


def solves(result):
    return result.success and result.x == pytest.approx(user.CENTRE, abs=1e-4)


@pytest.fixture(scope="module")
def fresh():
    return user.objects()


def test_every_former_name_is_found():
    for module, names in FORMER.items():
        for name in names:
            assert getattr(importlib.import_module(module), name).__name__ == name
    with pytest.raises(ImportError):
        importlib.import_module("mpr2nb._never")
    assert not hasattr(importlib.import_module("mpr2nb._model"), "never")


def test_loading_needs_no_import_first():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).status)"
    stored = (RELEASE / "pickles" / "result.pickle").read_bytes()
    assert (
        subprocess.check_output([sys.executable, "-c", script], input=stored).strip()
        == b"first_order"
    )


def test_old_objects_have_every_attribute_of_new_ones(fresh):
    """A class that gains one needs a default for it, in the class or in `__setstate__`."""
    for name, new in fresh.items():
        old = load(name)
        assert type(old) is type(new), name
        own = [*getattr(new, "__dict__", ()), *getattr(new, "__slots__", ())]
        assert not [key for key in own if not hasattr(old, key)], name
        if hasattr(new, "_counts"):
            assert len(old._counts) == len(new._counts), name


@pytest.mark.parametrize("name", MODELS)
def test_models(name, fresh):
    old, new = load(name), fresh[name]
    assert (old.name, old.formats, old.error) == (new.name, new.formats, new.error)
    assert old.fingerprint() == new.fingerprint()
    assert solves(mp.minimize(old)) and old.counters.obj["float64"] > 0
    assert pickle.loads(pickle.dumps(old)).counters == old.counters


@pytest.mark.parametrize("name", user.SOLVERS)
def test_solvers(name):
    assert solves(load(name).solve(atol=1e-5))


def test_results():
    result, counters = load("result"), load("counters")
    assert solves(result) and result.status is mp.Status.FIRST_ORDER
    assert str(result).startswith("first_order") and len(result.history["x"]) == result.nit + 1
    assert dataclasses.replace(result, nit=0).nfev == sum(load("tally").values()) > 0
    assert result.counters == counters and (counters - counters).modelled_time() == 0
    assert load("tally")["float16"] == 0
    assert len(load("statuses")) == 15 and set(load("statuses")) <= set(mp.Status)
    assert solves(load("scipy result"))
    assert not load("check") and load("check").given == pytest.approx(2 * load("check").estimated)
    assert load("method")(user.CENTRE) == 2


def test_parameters_and_strategies():
    assert load("params") == mp.MPR2Params(eta2=0.6)
    for name in ("step size rule", "descent fallback"):
        assert solves(mp.mpr2(user.model(), strategy=load(name), params=load("params"), atol=1e-5))
    assert load("compiled strategy").compute_g.py_func is mp.strategies.step_size_rule().compute_g


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="it holds pandas 3's strings")
def test_report():
    assert load("report").table() == mp.report(RELEASE / "runs").table()


def test_built_in_problem():
    model = load("builtin")
    assert model.source == "builtin" and model.residuals(np.array([3, 0.5])).tolist() == [0, 0, 0]
    assert mp.minimize(model).x == pytest.approx([3, 0.5], abs=1e-4)


@holds_bytecode
def test_s2mpj_problem():
    model = load("s2mpj")
    assert model.obj(model.x0) == pytest.approx(24.2)
    assert model.residuals(model.x0) == pytest.approx([-4.4, -2.2])


def test_cutest_problem_asks_for_its_library_again(monkeypatch):
    monkeypatch.setattr(
        cutest_objective, "library", lambda *recipe: SimpleNamespace(x0=[0, 0], recipe=recipe)
    )
    model = load("cutest")
    assert model._objective.library.recipe == ("ROSENBR", {})
    assert model.emulated and model.x0.tolist() == [-1.2, 1]


@holds_bytecode
def test_functions_and_classes_of_a_script():
    importlib.import_module("mpr2nb._report.reports")  # no submodule may hide a former name
    script = load("script")
    assert all(value is getattr(mp, value.__name__) for value in script["public"]())
    assert solves(script["solve"](script["subclass"]))
