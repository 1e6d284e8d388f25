"""Every run ends, at a point whose f it knows, and with a message that is true."""

import ast
import logging
import time
from pathlib import Path

import numpy as np
import pytest
from drawn_checks import boxed

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
FORMS = pytest.mark.parametrize("wrap", [lambda f: f, boxed], ids=["compiled", "black box"])
SOLVERS = pytest.mark.parametrize("solver", [mp.auto, mp.mpr2_lbfgs, mp.mpr2])


def open_loops(source):
    """The routines that hold a `while`, and whether each of those reads the clock."""
    return {
        node.name: any(isinstance(n, ast.Name) and n.id in ("now", "drive") for n in ast.walk(loop))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef)
        and {"Routine", "Summing"} & {ast.unparse(each) for each in node.decorator_list}
        for loop in ast.walk(node)
        if isinstance(loop, ast.While)
    }


def test_only_the_drivers_have_loops_without_a_bound():
    found = {}
    for path in (Path(mp.__file__).parent / "_solvers").rglob("*.py"):
        found |= open_loops(path.read_text(encoding="utf-8"))
    assert found == {"drive": True, "solve_items": True}


@SOLVERS
def test_a_point_that_only_float32_admits_is_left(solver):
    """In float32 the root's argument stays 1e-6, so its domain seems to have no edge."""

    def f(x):
        return np.sum((x - 300) ** 2) + np.sqrt(1e-6 + ((1 - 1e-10 * np.sum(x * x)) - 1))

    result = solver(mp.Model(f, np.ones(2)), max_iter=2000)
    assert not result.success and result.status != "max_time"
    assert result.fun == pytest.approx(f(result.x)) and result.fun <= f(np.ones(2))


def test_counts_whose_background_can_go_negative():
    t, random = np.linspace(0, 12, 50), np.random.default_rng(1)

    def rate(p):
        return p[0] * np.exp(-t / p[1]) + p[2]

    def f(p, y):
        return np.sum(rate(p) - y * np.log(rate(p)))

    for y in random.poisson(rate([30, 1.2, 0.03]), (150, t.size)).astype(float):
        result = mp.minimize(f, [10, 1, 1], (y,), max_iter=300)
        assert result.status != "max_time" and result.fun <= f([10, 1, 1], y)


@SOLVERS
@pytest.mark.parametrize("limit", [{"max_iter": 15}, {"max_eval": 25}, {}], ids=str)
def test_a_wrong_gradient_leads_to_no_worse_point(solver, limit):
    def f(x):
        return np.sum((x - 3) ** 2)

    result = solver(mp.Model(f, [5.0, 4.0], grad=lambda x: -x), **limit)
    assert not result.success and result.fun == pytest.approx(f(result.x)) and result.fun <= 5


@FORMS
def test_a_finite_box_holds_a_minimum(wrap):
    result = mp.minimize(wrap(lambda x: -np.exp(x[0]) - x[1] ** 7), [1, 1], bounds=[(0, 600)] * 2)
    assert result.success and result.x[0] == 600


@FORMS
def test_without_the_box_it_is_unbounded(wrap):
    assert mp.minimize(wrap(lambda x: x[0] ** 2 - x[1] ** 7), [1, 1]).status == "unbounded"


@FORMS
def test_a_wall_is_named(wrap):
    def f(x):
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 if x[0] + x[1] < 1 else np.inf

    result = mp.minimize(wrap(f), [0.1, 0.1])
    assert result.status == "small_step" and "not finite" in result.message


def test_a_pole_is_named_at_once():
    """One component of a mixture shrinks onto a point."""
    y = np.array([0.3, 4.0, 4.5, 5.0, 5.2, 6.1])

    def f(p):
        narrow = np.exp(-0.5 * ((y - p[0]) / p[1]) ** 2) / p[1]
        return -np.sum(np.log(narrow + np.exp(-0.5 * (y - p[2]) ** 2)))

    result = mp.minimize(f, [0.5, 0.5, 5])
    assert result.status in ("small_step", "unbounded") and result.nit < 2000
    assert "growing without limit" not in result.message


def test_trace_says_why_auto_turned_and_stopped(caplog):
    def f(x):
        return np.sum((np.exp(x) - 2) ** 2)

    with caplog.at_level(logging.INFO, "mpr2nb"):
        mp.minimize(f, np.zeros(3))
        assert not caplog.messages
        mp.minimize(f, np.zeros(3), trace=True)
    assert "starts with Newton steps" in caplog.messages[0]
    assert "asks the judge" in caplog.messages[-2] and "finds a minimum" in caplog.messages[-1]


def test_compiling_within_compiling_is_taken_off_the_clock_once():
    workspace = mp.AutoSolver(mp.Model(lambda x: x @ x, [1.0]))._workspace
    workspace.began = time.perf_counter()
    with workspace.untimed(), workspace.untimed():
        time.sleep(0.02)
    assert workspace.began <= time.perf_counter()


def test_a_plunge_into_noise_is_no_minimum():
    """Its linear term is soon lost in the rounding of the others."""
    assert not mp.minimize(mp.problem("n10FOLDTRLS", source="s2mpj"), max_iter=2000).success
