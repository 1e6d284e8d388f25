"""Benchmarks on problems with bounds."""

from functools import partial

import numpy as np
import pytest

import mpr2nb as mp

pytestmark = pytest.mark.usefixtures("lasting_workers")
benchmark = partial(mp.benchmark, workers=1, progress=False)
KEEPING = ["auto", "mpr2-lbfgs", "scipy-lbfgsb", "derivative-free", "dfols"]


def test_solvers_keep_bounds_or_skip(tmp_path):
    pytest.importorskip("dfols")
    narrow = mp.problem("HS2", bounds=[(0.3, 0.31), (None, None)])
    fixed = mp.problem("HS2", bounds=[(2, 2), (3, 3)])
    problems = {"HS2": "HS2", "BIGGS3": "BIGGS3", "narrow": narrow, "fixed": fixed}
    runs = benchmark([*KEEPING, "lbfgs", "r2", "scipy-cg"], problems, out=tmp_path, rtol=1e-6)
    kept = runs["solver"].isin(KEEPING)
    assert runs["success"][kept].all() and set(runs["status"][~kept]) == {"skipped"}
    assert runs["message"][~kept].str.contains("cannot keep bounds").all()
    values = runs["fun"][kept].to_numpy().reshape(4, -1)
    # HS2 has two minima, which Hock and Schittkowski list.
    assert np.isclose(values[0, :, None], [0.0504261879, 4.9412293]).any(axis=1).all()
    assert np.allclose(values[1:].T, [0, 0.69**2, 101], atol=1e-8)
    assert "skipped" in mp.report(tmp_path).table("summary")


def test_the_recheck_is_projected_and_refuses_a_point_outside():
    def f(x):
        assert (np.asarray(x, float) >= 1).all()
        return float(x @ x)

    with pytest.warns(mp.BlackBoxWarning):
        model = mp.Model(f, [3.0, 1.0], bounds=[(1, None)] * 2)
    solvers = {
        "corner": lambda m: m.bounds[0],
        "free": lambda m: np.zeros(2),
        "start": lambda m: m.x0,
    }
    runs = benchmark(solvers, model, atol=0, rtol=0.5)
    assert list(runs["status"]) == ["first_order", "infeasible", "unknown"]
    assert "x[0] = 0.0" in runs["message"][1] and np.isnan(runs["fun"][1])
    assert list(runs["tolerance"]) == [1] * 3 and list(runs["grad_norm"][[0, 2]]) == [0, 2]


def test_bounds_survive_other_formats_and_key_the_run(tmp_path):
    for least in 1, 2:
        model = mp.Model(lambda x: x @ x, [3.0], bounds=[(least, None)])
        runs = benchmark("mpr2-lbfgs", model, formats="float64", out=tmp_path)
        assert list(runs["fun"]) == [least**2]


def test_bounds_are_no_option_of_the_benchmark():
    with pytest.raises(TypeError, match="belong to each problem"):
        benchmark("auto", "ROSENBR", bounds=[(0, 1)] * 2)
    with pytest.raises(TypeError, match="bounds"):
        benchmark([("auto", {"bounds": [(0, 1)] * 2})], "ROSENBR")


@pytest.mark.parametrize(
    "selection, chosen",
    [
        ("--bounded --max-n 2", {"HS2": 2, "HS4": 2, "HS5": 2}),
        ("--problems HS4,ROSENBR,BARD --max-n 2", {"HS4": 2, "ROSENBR": 2}),
        ("--problems NONSCOMP,ROSENBR --bounded --n 25", {"NONSCOMP": 25}),
    ],
)
def test_the_command_selects_them(selection, chosen, command, tmp_path):
    assert command(f"bench --solvers scipy-lbfgsb {selection} --workers 1 --out {tmp_path}")[0] == 0
    runs = mp.report(tmp_path).runs
    assert dict(zip(runs["problem"], runs["n"], strict=True)) == chosen
