"""Runs that release 0.1.0 or another Python stored are adopted, or redone for a stated reason."""

import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import user_program as user

import mpr2nb as mp

STORED = Path(__file__).parents[1] / "data" / "release_0.1.0" / "runs"


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(STORED, tmp_path / "runs")


def resume(out, solvers, problems, **options):
    """The runs that were done anew, and the warnings."""
    before = {json.loads(path.read_bytes())["finished"] for path in out.rglob("*.json")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = mp.benchmark(solvers, problems, out=out, workers=1, progress=False, **options)
    anew = runs[~runs["finished"].isin(before)]
    told = [str(w.message) for w in caught if w.category is UserWarning]
    return list(anew["problem"] + " " + anew["solver"]), "\n".join(told)


def test_the_same_program_redoes_only_what_cannot_be_checked(out):
    anew, told = resume(out, user.solvers(), user.problems())
    assert anew == ["large default", "large tuned", "large own"]
    assert re.search("default on large, tuned on large, own on large: .* no x was stored", told)
    assert re.search("own on BEALE, .* and 1 more: .* kept, though the code", told)
    kept = sorted(path.read_bytes() for path in (out / "replaced").iterdir())
    assert kept == sorted(path.read_bytes() for path in STORED.iterdir())
    assert resume(out, user.solvers(), user.problems()) == ([], "")
    assert len(mp.report(out).runs) == 15
    # From now on the solver's code is known.
    assert resume(out, {"own": lambda model: model.x0}, "BEALE") == (["BEALE own"], "")


def test_a_folder_that_is_partly_adopted_is_not_taken_for_changed(out):
    assert resume(out, {"default": "mpr2-lbfgs"}, {"bowl": user.model()}) == ([], "")
    assert mp.report(out).notes == []


@pytest.mark.parametrize(
    "model, solver, options, reason",
    [
        ({"centre": user.CENTRE + 1e-9}, "", {}, "at the stored x"),
        ({"f": lambda x, centre: user.bowl(x, centre) + 1e-8}, "", {}, "at the stored x"),
        ({"x0": [0.0, 0.6]}, "", {}, "the start"),
        ({"formats": "float64"}, "", {}, "formats"),
        ({}, ":memory=3", {}, "its options"),
        ({}, "", {"atol": 1e-3}, "atol has changed"),
    ],
)
def test_a_changed_run_is_redone_and_the_old_one_can_come_back(model, solver, options, reason, out):
    changed = {"default": "mpr2-lbfgs" + solver}, {"bowl": user.model(**model)}
    anew, told = resume(out, *changed, **options)
    assert anew == ["bowl default"] and re.search(f"redone because .*{reason}", told)
    assert resume(out, {"default": "mpr2-lbfgs"}, {"bowl": user.model()}) == ([], "")


def test_runs_of_another_python_are_known_by_their_values_at_any_size(tmp_path):
    def problems(centre):
        return {
            name: user.model(x0=np.zeros(1001), centre=c)
            for name, c in zip("ab", centre, strict=True)
        }

    resume(tmp_path, "lbfgs", problems([0.5, 0.5]))
    for path in list(tmp_path.iterdir()):
        record = json.loads(path.read_bytes())
        other = {"key": "0" * 20, "keyed_by": "cpython-3.0"}
        record["problem"]["digest"] = "cpython-3.0:0"
        path.with_name(path.name.replace(record["key"], "0" * 20)).write_text(
            json.dumps(record | other)
        )
        path.unlink()
    anew, told = resume(tmp_path, "lbfgs", problems([0.5, -0.5]))
    assert anew == ["b lbfgs"] and "f near the start has changed" in told


@pytest.mark.parametrize("phase", [0.0, 1.0, 2.0])
def test_a_black_box_that_rounds_otherwise_keeps_its_runs(phase, out):
    """As on another processor: the last digit of f differs, and differences magnify that."""

    def elsewhere(x, centre):
        f = user.opaque(x, centre)
        return f + np.spacing(f) * np.sign(np.sin(1e9 * x @ [1.0, 3.0] + phase))

    solver = {"default": "mpr2-lbfgs"}
    assert resume(out, solver, {"opaque": user.model(elsewhere)}) == ([], "")


def test_a_black_box_with_other_data_is_redone(out):
    changed = {"opaque": user.model(user.opaque, centre=user.CENTRE + 1e-6)}
    assert resume(out, {"default": "mpr2-lbfgs"}, changed)[0] == ["opaque default"]
