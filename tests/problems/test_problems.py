"""Finding problems, and the built-in ones through the compiler."""

import pickle

import numpy as np
import pytest
from cutest_reference import BUILTIN, assert_matches

import mpr2nb as mp
from mpr2nb._problems.catalog import SizeRule
from testproblems import PROBLEMS

pytestmark = pytest.mark.filterwarnings("error")  # a black box would warn


@pytest.mark.parametrize("name", BUILTIN)
def test_compiles_and_agrees_with_cutest(name):
    model = mp.problem(name)
    assert model.formats == ("float32", "float64")
    assert_matches(BUILTIN[name], model.x0, model.obj, model.grad)


@pytest.mark.parametrize("name", ["BROWNAL", "BRYBND", "CURLY10", "DIXMAANF", "SPARSINE"])
def test_smallest_size_and_a_million(name):
    definition = PROBLEMS[name]
    for n in definition.sizes.smallest, definition.sizes.nearest(10**6):
        model = mp.problem(name, n)
        assert model.obj(model.x0) == pytest.approx(definition.objective(model.x0), rel=1e-9)


def test_names_ignore_case_and_options_reach_the_model():
    model = mp.problem(" woods ", n=8.0, source="BuiltIn", formats="float32", x0=np.ones(8))
    assert (model.name, model.n, model.formats) == ("WOODS", 8, ("float32",))
    assert model.obj(model.x0) == 0


def test_a_problem_pickles_and_can_be_built_again():
    model = pickle.loads(pickle.dumps(mp.problem("BARD")))
    again = mp.problem(model.name, model.n, model.source, parameters=model.parameters)
    r = model.residuals(model.x0)
    assert r.shape == (15,) and r @ r == pytest.approx(again.obj(model.x0))
    assert mp.problem("CLIFF").residuals is None


@pytest.mark.parametrize(
    "name, options, cause",
    [
        ("ARWHED", {}, "Did you mean ARWHEAD"),
        ("dixmaan", {}, "Did you mean DIXMAAN., DIXMAAN. or DIXMAAN."),
        ("", {}, "no problem ''"),
        ("ROSENBR", {"n": 3}, "only n = 2"),
        ("WOODS", {"n": 10}, r"n = 4, 8, 12, \.\.\. \(try n = 8\)"),
        ("ARWHEAD", {"n": -5}, "n = 2, 3, 4"),
        ("ARWHEAD", {"n": 2.5}, "whole number"),
        ("ARWHEAD", {"n": "10"}, "whole number"),
        ("ARWHEAD", {"x0": [1, 2]}, "2 values, but ARWHEAD has 100"),
        ("ARWHEAD", {"parameters": {"N": 5}}, "no SIF parameters"),
        ("ARWHEAD", {"source": "sif"}, "builtin, s2mpj, cutest"),
    ],
)
def test_wrong_requests(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        mp.problem(name, **options)


def test_filters():
    assert mp.problem_names() == sorted(BUILTIN)
    large = [name for name, row in BUILTIN.items() if int(row["n"]) >= 99]
    assert mp.problem_names(scalable=True) == mp.problem_names(min_n=7) == large
    assert mp.problem_names(min_n=5, max_n=6) == ["BIGGS6", "OSBORNEA"]
    assert mp.problem_names(objective="Quadratic") == ["DIXON3DQ", "TRIDIA"]
    squares = mp.problem_names(objective="sum-of-squares", scalable=False, min_n=4)
    assert squares == ["BIGGS6", "BROWNDEN", "KOWOSB", "OSBORNEA"]
    with pytest.raises(ValueError, match="'sum of squares', 'quadratic'"):
        mp.problem_names(objective="cubic")


def test_a_size_is_turned_into_its_parameter():
    grid = SizeRule("GRID", "P", {2: 8, 5: 35, 10: 120})  # n = P * P + 2 * P
    assert grid.parameters(1002000, {"A": 0.5}) == {"A": 0.5, "P": 1000}
    with pytest.raises(ValueError, match="nearest sizes are n = 48 and 63"):
        grid.parameters(50, {})
    with pytest.raises(ValueError, match="only one of the two"):
        grid.parameters(48, {"P": 5})
