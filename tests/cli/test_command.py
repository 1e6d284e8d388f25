"""The `mpr2nb` command, as a user runs it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._base import cache as _cache

BOWL = """
import numpy as np
from bowl_centre import CENTRE
print("loading")
def f(x):
    return np.sum((x - CENTRE) ** 2)
def g(x):
    return 2 * (x - CENTRE)
def broken(x):
    return {}["key"]
def undefined(x):
    return np.log(-x[0])
if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("bowl.py").write_text(BOWL)
    Path("bowl_centre.py").write_text("CENTRE = 3.0")
    return command


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_as_a_module():
    done = subprocess.run([sys.executable, "-m", "mpr2nb", "--version"], capture_output=True)
    assert (done.returncode, done.stdout.decode().strip()) == (0, f"mpr2nb {mp.__version__}")


def test_solve_by_name(run):
    status, out, _ = run("solve arwhead --n 1e3")
    assert status == 0 and "ARWHEAD, n = 1000\nfirst_order" in out and "float32" in out


def test_json_is_alone_on_standard_output(run):
    status, out, err = run("solve bowl.py:f --x0 -1.5,2 --json --verbose --method MPR2")
    result = strict_json(out)
    assert status == 0 and result["success"] and result["x"] == pytest.approx([3, 3])
    assert result["method"] == "mpr2" and sum(result["counters"]["obj"].values()) == result["nfev"]
    assert "loading" in err


def test_options_reach_the_solver(run):
    status, out, _ = run("solve ROSENBR --json --max-iter 3 --atol .5 --rtol 0 --formats float64")
    result = strict_json(out)
    assert (status, result["status"], result["nit"]) == (1, "max_iter", 3)
    assert (result["tolerance"], result["formats"]) == (0.5, ["float64"])


def test_json_has_no_nan(run):
    status, out, _ = run("solve bowl.py:undefined --x0 1 --json")
    assert status == 1 and strict_json(out)["fun"] is None


@pytest.mark.parametrize("file", ["x.npy", "x.txt"])
def test_a_saved_solution_is_a_start(file, run):
    first = strict_json(run(f"solve ROSENBR --json --save {file}")[1])
    second = strict_json(run(f"solve ROSENBR --json --x0 {file} --atol 1e-4")[1])
    assert (second["nit"], second["x"]) == (0, first["x"])


def test_start_and_gradient_from_the_file(run):
    Path("own.py").write_text(BOWL + "x0 = np.zeros(3)", encoding="utf-8-sig")
    result = strict_json(run("solve own.py:f --grad g --json")[1])
    assert result["x"] == pytest.approx(np.full(3, 3.0))


@pytest.mark.parametrize(
    "line, cause",
    [
        ("", "required: COMMAND"),
        ("solve ARWHED", "Did you mean ARWHEAD"),
        ("solve WOODS --n 10", "n = 4, 8, 12"),
        ("solve WOODS --n ten", "invalid size value: 'ten'"),
        ("solve WOODS --x0 1,2", "2 values, but WOODS has 100"),
        ("solve WOODS --x0 start.csv", "Cannot read start.csv"),
        ("solve WOODS --method lbfg", "lbfgs"),
        ("solve WOODS --formats float64,float32", "out of order"),
        ("solve WOODS --atol -1e-3", "atol"),
        ("solve WOODS --param N", "NAME=NUMBER"),
        ("solve WOODS --grad g", "--grad goes with"),
        ("solve WOODS --save no/x.npy", "existing folder"),
        ("solve WOODS --n 1e15", "memory"),
        ("solve missing.py:f --x0 1", "no file missing.py"),
        ("solve bowl.py --x0 1", "name after a colon. It defines f, g, broken"),
        ("solve bowl.py:h --x0 1", "no function 'h'"),
        ("solve bowl.py:f", "no start point"),
        ("solve bowl.py:f --x0 1 --n 5", "go with a test problem"),
        ("solve bowl.py:f --x0 1,5;2,5", "decimal comma"),
        ("solve bowl.py:broken --x0 1", "line 10, raised KeyError('key')"),
        ("problems --objective cubic", "Unknown objective class"),
    ],
)
def test_errors_are_one_paragraph(line, cause, run):
    status, out, err = run(line)
    *earlier, last = err.splitlines()
    assert status == 2 and out in ("", "loading\n")
    assert last.startswith("mpr2nb: error: ") and cause in last
    assert all(note.startswith("mpr2nb: ") for note in earlier)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("def f(:", "line 1, is not valid"),
        ("\nimport nowhere", "line 2"),
        ("exit(0)", "SystemExit"),
    ],
)
def test_a_file_that_does_not_run(text, cause, run):
    Path("bad.py").write_text(text)
    status, _, err = run("solve bad.py:f --x0 1")
    assert status == 2 and cause in err and err.count("\n") == 1


def test_problems(run):
    assert run("problems --names")[1].split() == mp.problem_names()
    rows = strict_json(run("problems --no-scalable --min-n 6 --json")[1])
    assert rows == [{"name": "BIGGS6", "n": 6, "scalable": False, "objective": "sum of squares"}]
    table = run("problems --objective quadratic")[1].splitlines()
    assert table[-1].split() == ["TRIDIA", "100", "yes", "quadratic"]


def test_cache(run, tmp_path, monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path))
    _cache.cached("key", lambda: bytes(2**20))
    assert run("cache")[1] == f"1 entries, 1.0 MB, in {tmp_path}\n"
    assert "Freed 1.0 MB" in run("cache clear")[1]
    assert strict_json(run("cache show --json")[1])["entries"] == 0
    assert Path("bowl.py").exists()


def test_a_cache_that_cannot_be_filled_is_an_error(run, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("mine")
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr("mpr2nb._native.routine._texts", lambda routines: [""])
    status, _, errors = run("cache fill")
    assert status == 2 and "did not keep the compiled solvers. Set MPR2NB_CACHE_DIR" in errors
