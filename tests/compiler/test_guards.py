"""A model follows every input that its capture read, whatever kind of object holds it."""

import array
import collections
import functools
import types

import numpy as np
import pandas as pd
import pytest
import scipy.spatial

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")
CASES = []


@CASES.append
def strings():
    labels = np.array(["a", "b"] * 5000)
    return lambda: np.sum(labels == "a"), lambda: labels.put(1, "a")


@CASES.append
def objects():
    values = np.array([1.0, 2.0, None], object)
    return lambda: np.sum(values != None), lambda: values.put(2, 5.0)  # noqa: E711


@CASES.append
def deque():
    recent = collections.deque([1.0])
    return lambda: np.mean(recent), lambda: recent.append(9.0)


@CASES.append
def emptied():
    recent = collections.deque([1.0])
    return lambda: 2.0 if recent else 3.0, recent.clear


@CASES.append
def buffer():
    values = array.array("d", [1, 2])
    return lambda: np.sum(np.asarray(values)), lambda: values.__setitem__(0, 7)


@CASES.append
def keywords_of_a_partial():
    scaled = functools.partial(lambda scale, shift=0: scale + shift, scale=2.0)
    return scaled, lambda: scaled.keywords.update(shift=5.0)


@CASES.append
def keyword_defaults():
    def read(*, scale=2.0):
        return scale

    return read, lambda: read.__kwdefaults__.update(scale=3.0)


@CASES.append
def later_attribute():
    settings = types.SimpleNamespace()
    return lambda: getattr(settings, "scale", 1.0), lambda: setattr(settings, "scale", 4.0)


@CASES.append
def replaced_property():
    class Settings:
        scale = property(lambda self: 2.0)

    settings = Settings()
    return lambda: settings.scale, lambda: setattr(Settings, "scale", property(lambda self: 3.0))


@CASES.append
def polynomial():
    series = np.polynomial.Polynomial([1.0, 2.0])
    return lambda: series(2.0), lambda: series.coef.put(0, 9.0)


@CASES.append
def old_polynomial():
    series = np.poly1d([1.0, 2.0])
    return lambda: series(2.0), lambda: series.__setitem__(0, 9.0)


@CASES.append
def rotations():
    turns = scipy.spatial.transform.Rotation.from_rotvec([[0, 0, 1.0]])
    other = scipy.spatial.transform.Rotation.from_rotvec([0, 1.0, 0])
    return lambda: turns.apply([1.0, 2, 3])[0, 0], lambda: turns.__setitem__(0, other)


@CASES.append
def function_handed_to_numpy():
    scales = [2.0]

    def entry(i):
        return i * scales[0]

    return lambda: np.fromfunction(entry, (3,)).sum(), lambda: scales.insert(0, 3.0)


@CASES.append
def labels():
    a, b = pd.Series([1.0, 2.0]), pd.Series([1.0, 5.0])
    return lambda: (a * b).sum(), lambda: setattr(b, "index", [1, 0])


@CASES.append
def column_of_text():
    table = pd.DataFrame({"y": [1.0, 2.0], "group": ["a", "b"]})

    def change():
        table.loc[1, "group"] = "a"

    return lambda: table.y[table.group == "a"].sum(), change


@pytest.mark.parametrize("case", CASES)
def test_a_change_is_followed(case):
    read, change = case()
    model, before = mp.Model(lambda x: x[0] * read(), [1.0], "float64", check=False), read()
    assert model._objective.refresh() == 0 and model.obj([1.0]) == before
    change()
    assert model._objective.refresh() == 1 and model.obj([1.0]) == read() != before


def test_not_implemented_is_no_answer():
    class Option:
        def __eq__(self, other):
            return NotImplemented

    option = Option()
    model = mp.Model(lambda x: x[0] * (2 if option == 1 else 3), [1.0], check=False)
    assert model.obj([1.0]) == 3
