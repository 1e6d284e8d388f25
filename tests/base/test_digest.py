"""Keys follow the user's code and data, and nothing of ours."""

import dataclasses
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mpr2nb as mp
from mpr2nb._base.digest import digest
from mpr2nb._compiler.tracing.trace import Unsupported
from mpr2nb._models import objective


def defined(source, **names):
    exec(source, names)
    return names["f"]


def test_our_layout_does_not_matter(monkeypatch):
    ours = (mp.lbfgs, mp.Model, mp.MPR2Params(eta2=0.6), mp.Status.USER, mp.Strategy(data=1))
    before = digest(ours)
    for owner in (mp.lbfgs, mp.Model, mp.MPR2Params, mp.Status, mp.Strategy):
        monkeypatch.setattr(owner, "__module__", "mpr2nb._moved.away")
    assert digest(ours) == before


def test_a_new_field_of_ours_does_not_matter():
    def params(*more, **given):
        kind = dataclasses.make_dataclass("Params", [("a", int, 1), *more])
        kind.__module__ = "mpr2nb._options"
        return digest(kind(**given))

    assert params(a=2) == params(("b", int, 5), a=2) != params(("b", int, 5), a=2, b=6)


@pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
def test_a_key_is_the_same_whether_or_not_the_function_compiles(monkeypatch):
    def refuse(*_):
        raise Unsupported("this test")

    compiled = mp.Model(lambda x: x @ x, [1.0])
    monkeypatch.setattr(objective, "captured", refuse)
    box = mp.Model(lambda x: x @ x, [1.0])
    assert box.formats != compiled.formats and box._definition() == compiled._definition()


def test_a_fingerprint_follows_data_changed_in_place_but_not_use():
    data = np.ones(2)
    model = mp.Model(lambda x, d: x @ d, [1.0, 2.0], args=(data,))
    before = model.fingerprint(), digest(model)
    model.obj(model.x0)
    assert (model.fingerprint(), digest(model)) == before
    data[1] = 2
    assert model.fingerprint() != before[0] and digest(model) != before[1]


def test_docstrings_and_unrelated_globals_do_not_matter():
    plain = defined("def f(x): return 2 * x.size")
    wordy = defined("def f(x):\n 'Twice.'\n return 2 * x.size", size=7)
    assert digest(plain) == digest(wordy) == digest(cloudpickle.loads(cloudpickle.dumps(wordy)))


def test_a_copy_of_a_method_is_the_same():
    @dataclasses.dataclass
    class Loss:
        weight: float

        def first(self, x):
            return self.weight * x

        def second(self, x):
            return self.weight + x

    before = digest(Loss(2).first)
    assert digest(cloudpickle.loads(cloudpickle.dumps(Loss(2).first))) == before
    assert digest(Loss(2).second) != before != digest(Loss(3).first)


def module(**names):
    made = types.ModuleType("settings")
    vars(made).update(names)
    return made


@pytest.mark.parametrize(
    "holding",
    [
        lambda v: defined("def f(x): return f.k * x\nf.k = v", v=v),
        lambda v: defined("def f(x): return getattr(m, 'k') * x", m=module(k=v)),
        lambda v: module(k=v),
        lambda v: pd.DataFrame({"a": [1.0, v], "b": ["x", "y"]}),
        lambda v: pd.Series([1.0, 2.0], index=[0, v]),
        lambda v: scipy.sparse.csr_array([[0, v], [1.0, 0]]),
    ],
)
def test_data_is_seen_wherever_it_is(holding):
    assert digest(holding(2)) == digest(holding(2)) != digest(holding(3))


def test_how_a_library_holds_data_does_not_matter():
    grown = pd.DataFrame({"a": [1.0]})
    grown["b"] = 2.0
    assert digest(grown) == digest(pd.DataFrame([[1.0, 2.0]], columns=["a", "b"]))
    matrix = scipy.sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2]))
    before = digest(matrix)
    matrix.sort_indices()
    assert digest(matrix) == before


def test_an_installed_objective_is_read_like_any_other(monkeypatch):
    def installed(power):
        return defined(f"def f(x): return x ** {power}", __name__="cloudpickle")

    assert digest(installed(2)) == digest(installed(4))
    assert len({digest(f, authors=[f]) for f in (installed(2), installed(4))}) == 2
