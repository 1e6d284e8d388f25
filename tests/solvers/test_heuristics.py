"""Each of `auto`'s heuristics saves work on a drawn problem, or gets it solved."""

import math

import drawn_large
import drawn_problems
import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._solvers.steps.heuristics import NAMES, switched_off

# Seeds. One problem says little of what a heuristic is worth, which `scripts/ablate.py` measures.
SMALL = {
    "weight_fade": [783, 163, 1161],
    "max_growth": [163, 1385, 1407],
    "faint": [435, 166, 18],
    "few_signs": [163, 191, 2426],
    "undershoots": [968, 1078, 440],
    "vanished": [149, 1389, 55],
    "low_format_margin": [937, 1312],
    "short": [656, 677, 48],
    "disappointments": [163, 2094, 2449],
    "crawl": [783, 163, 2449],
    "first_look": [1837, 1640],
    "negligible": [1374, 1134, 941],
}
LARGE = {
    "dear_slack": [0, 25],
    "dear_widening": [60, 1, 61],
    "idle_steps": [46, 41, 31],
    "untried": [58, 28],
    "kept_hessians": [35],
    "cheap_newton": [35, 60],
    "max_share": [27],
    "converging": [58, 41],
    "lbfgs_converging": [60],
}


def small(seed):
    problem = drawn_problems.draw(seed)
    bounds = np.column_stack([problem.lower, problem.upper]) if problem.is_bounded else None
    return problem.function, problem.x0, problem.args, bounds


def work(f, x0, args=(), bounds=None):
    result = mp.minimize(f, x0, args, bounds=bounds, max_iter=2000)
    factorizations = sum(result.counters.factorizations.values())
    counted = result.nfev + result.njev + result.nhev + 5 * factorizations
    return counted if result.success else math.inf


def saves_work(name, *problem):
    usual = work(*problem)
    with switched_off(name):
        return 1.1 * usual < work(*problem)


def test_none_is_left_out():
    assert sorted([*SMALL, *LARGE, "few_pairs", "settled"]) == sorted(NAMES)


@pytest.mark.parametrize("name", SMALL)
def test_on_a_small_problem(name):
    assert any(saves_work(name, *small(seed)) for seed in SMALL[name])


@pytest.mark.parametrize("name", LARGE)
def test_on_a_large_problem(name):
    assert any(saves_work(name, *drawn_large.draw(seed)) for seed in LARGE[name])


def test_few_pairs_take_less_memory_beside_a_cheap_function():
    def pairs():
        solver = mp.AutoSolver(mp.Model(lambda x: np.sum((x - 1) ** 4), np.zeros(100_000)))
        solver.solve(max_iter=1)
        return solver._workspace.rule.memory.pairs.capacity

    usual = pairs()
    with switched_off("few_pairs"):
        assert 0 < usual < pairs()


def test_a_fit_that_has_settled_saves_its_last_step():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    t = np.linspace(-4, 4, 60)
    rows = peak(t, 90, 0.3, 1.4) + np.random.default_rng(0).normal(size=(40, t.size))

    def steps():
        return np.mean([mp.curve_fit(peak, t, y, [70, 0, 1]).result.nit for y in rows])

    usual = steps()
    with switched_off("settled"):
        assert usual + 0.2 < steps()
