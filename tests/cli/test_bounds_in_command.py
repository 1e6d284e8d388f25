"""Bounds in `mpr2nb solve`, and the files that hold them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from mpr2nb._cli.start_files import read_bound, read_x0

BOWL = "x0 = [1.0, 1.0]\ndef f(x):\n    return (x[0] - 3) ** 2 + (x[1] + 3) ** 2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("free.py").write_text(BOWL)
    Path("held.py").write_text(BOWL + "bounds = [(None, 2), (-1, None)]")
    Path("other.py").write_text(BOWL + "bounds = 0, 10")
    Path("model.py").write_text(
        BOWL + "import mpr2nb\nm = mpr2nb.Model(f, x0, bounds=[(0, 2)] * 2)"
    )
    Path("lower.csv").write_text("name,lower\na,-inf\nb,-2\n")


@pytest.mark.parametrize(
    "words, x, active",
    [
        ("free.py:f", [3, -3], [0, 0]),
        ("free.py:f --lower -1 --upper 2", [2, -1], [1, -1]),
        ("free.py:f --lower -inf,0", [3, 0], [0, -1]),
        ("free.py:f --lower lower.csv", [3, -2], [0, -1]),
        ("held.py:f --bounds bounds", [2, -1], [1, -1]),
        ("held.py:f --bounds bounds --upper inf", [3, -1], [0, -1]),
        ("held.py:f --bounds bounds --lower none --upper none", [3, -3], [0, 0]),
        ("held.py:f", [3, -3], [0, 0]),
        ("HS4", [1, 0], [-1, -1]),
        ("HS4 --lower 2", [2, 2], [-1, -1]),
        ("ROSENBR --upper 0.5,inf", [0.5, 0.25], [1, 0]),
    ],
)
def test_solve(words, x, active, command):
    status, out, _ = command(f"solve {words} --json")
    found = json.loads(out)
    assert (status, found["active_mask"]) == (0, active) and found["x"] == pytest.approx(x)


def test_text_and_listing(command):
    assert "lower x[1]; upper x[0]" in command("solve held.py:f --bounds bounds")[1]
    assert command("problems --bounded --max-n 2 --names")[1].split() == ["HS2", "HS4", "HS5"]
    assert "HS2" not in command("problems")[1]


def test_bench_takes_a_model_s_bounds(command):
    assert (
        command("bench --solvers scipy-lbfgsb --problems model.py:m --workers 1 --out runs")[0] == 0
    )
    assert json.loads(next(Path("runs").glob("*.json")).read_text())["outcome"]["x"] == [2, 0]


@pytest.mark.parametrize(
    "words, cause",
    [
        ("free.py:f --lower 1,2,3", "3 values for 2 variables"),
        ("free.py:f --lower 0,", "1 value for 2 variables"),
        ("free.py:f --lower 0,nan", "'nan' where a number, inf or -inf belongs"),
        ("free.py:f --lower 0,2 --upper 1", "x[1] leave it no value"),
        ("free.py:f --upper missing.csv", "Cannot read missing.csv"),
        ("other.py:f --bounds bounds", "not a pair"),
        ("free.py:f --bounds box", "does not set box"),
        ("HS4 --method lbfgs", "cannot keep bounds"),
    ],
)
def test_refusals(words, cause, command):
    status, _, error = command(f"solve {words}")
    assert status == 2 and cause in error


@pytest.mark.parametrize(
    "text",
    [
        "inf\n1.5\nInf",
        "upper\ninf\n1.5\n+inf",
        "[None, 1.5, null]",
        "a = ∞\nb = 1.5\nc = Infinity",
        "a;b;c\ninf;1.5;inf",
    ],
)
def test_files_may_hold_infinities_but_starts_may_not(text):
    Path("upper.txt").write_text(text, "utf-8")
    assert list(read_bound("upper.txt", "upper", 3)) == [np.inf, 1.5, np.inf]
    with pytest.raises(ValueError, match="finite number"):
        read_x0("upper.txt")


def test_an_array_and_a_column_with_empty_cells():
    np.save("lower.npy", [-np.inf, 0])
    assert list(read_bound("lower.npy", "lower", 2)) == [-np.inf, 0]
    Path("lower.csv").write_text("lower\n0\n\n\n")
    with pytest.raises(ValueError, match="1 value for 3 variables.* -inf where"):
        read_bound("lower.csv", "lower", 3)
