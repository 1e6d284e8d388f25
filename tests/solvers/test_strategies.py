"""Hooks in Python and in `@njit`."""

import math

import numpy as np
import pytest
from numba import njit
from spy_objective import rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp
from mpr2nb import strategies
from mpr2nb._solvers.engine.state import HOOKS

THREE = ("float16", "float32", "float64")
DEFAULTS = {name: getattr(strategies, name) for name in HOOKS}


@pytest.fixture(scope="module")
def valley():
    return mp.Model(rosenbrock, [-1.2, 1.0], THREE)


def same_runs(solve, model, first, second, **options):
    runs = [solve(model, strategy=s, history="x", max_iter=600, **options) for s in (first, second)]
    paths = [run.history["x"] for run in runs]
    return np.array_equal(*paths) and runs[0].counters == runs[1].counters and runs[0].nit > 10


@pytest.mark.parametrize("solve", [mp.mpr2, mp.mpr2_lbfgs])
@pytest.mark.parametrize("strict", [False, True])
def test_default_hooks_from_python_change_nothing(solve, strict, valley):
    for hooks in [DEFAULTS, *({name: hook} for name, hook in DEFAULTS.items())]:
        assert same_runs(solve, valley, None, mp.Strategy(**hooks), strict=strict)


def test_compiled_strategies_equal_their_python_selves(valley):
    rule = strategies.step_size_rule()
    assert same_runs(mp.mpr2, valley, rule, rule.compiled())
    model = mp.Model(lambda x: x @ x + 0.5, [1, 1], obj_rel_err=[0.1, 0.05])
    fallback = strategies.descent_fallback(0.01)
    assert same_runs(mp.mpr2, model, fallback, fallback.compiled(), strict=True)


def test_compiled_hook_keeps_state_and_raises(valley):
    @njit
    def count(solver, calls):
        calls[0] += 1
        if solver.nit == 50:
            raise KeyError("from the hook")
        return strategies.select_candidate_level(solver, calls)

    calls = np.zeros(1)
    strategy = mp.Strategy(select_candidate_level=count, data=calls)
    assert np.array_equal(
        mp.mpr2(valley, strategy=strategy, max_iter=30).x, mp.mpr2(valley, max_iter=30).x
    )
    assert calls[0] == 30
    with pytest.raises(KeyError, match="from the hook"):
        mp.mpr2(valley, strategy=strategy)
    mixed = mp.Strategy(select_candidate_level=count, compute_g=strategies.compute_g, data=calls)
    assert mp.mpr2(valley, strategy=mixed, max_iter=30).nit == 30


def test_compiled_hook_is_refused_a_forbidden_evaluation(valley):
    @njit
    def too_low(solver, data):
        solver.evaluate_g(0)

    with pytest.raises(ValueError, match="Forbidden evaluation"):
        mp.mpr2(valley, strategy=mp.Strategy(compute_g=too_low))


def test_compiled_hook_that_does_not_compile(valley):
    def write(solver, data):
        solver.x[0] = 0.0

    with pytest.raises(TypeError, match="never write x"):
        mp.mpr2(valley, strategy=mp.Strategy(recompute_g=write).compiled())
    with pytest.raises(TypeError, match="Without @njit") as caught:
        mp.mpr2(valley, strategy=mp.Strategy(recompute_g=njit(lambda solver, data: solver.nope)))
    assert "nope" in str(caught.value) and "\n" not in str(caught.value)


def test_what_hooks_see():
    model, _ = spied(formats=THREE)
    seen = []

    def look(solver, data):
        assert data is seen and not solver.initializing and solver.eta1 == 0.1
        step_format, c_format = THREE[solver.step_level], THREE[solver.c_level]
        assert np.array_equal(solver.s, (-solver.g / solver.sigma).astype(step_format))
        assert np.array_equal(solver.c, (solver.x + solver.s).astype(c_format))
        assert solver.decrease == pytest.approx(-solver.g @ solver.s)
        assert solver.phi >= np.linalg.norm(solver.x) / np.linalg.norm(solver.s)
        assert solver.mu >= np.linalg.norm(solver.c - solver.x - solver.s) / solver.step_norm
        seen.append((solver.c, solver.c.copy()))
        solver.evaluate_f_at_c(solver.top)
        assert solver.f_c == rosenbrock(solver.c) and solver.f_c_level == solver.top

    def after(solver, data):
        assert np.array_equal(solver.c, seen[-1][1]) and solver.f_c == rosenbrock(solver.c)

    hooks = mp.Strategy(compute_f_at_c=look, select_candidate_level=after, data=seen)
    assert mp.mpr2(model, strategy=hooks, max_iter=40).nit == len(seen) == 40
    assert all(np.array_equal(*pair) for pair in seen)


@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize("strict", [False, True])
def test_false_ends_the_run(valley, hook, strict):
    result = mp.mpr2(
        valley, strict=strict, strategy=mp.Strategy(**{hook: lambda solver, data: False})
    )
    assert result.status == "exception" and f"{hook} returned False" in result.message
    assert result.fun == pytest.approx(rosenbrock(result.x), rel=1e-14)


@pytest.mark.parametrize(
    "hook, action, text",
    [
        ("compute_f_at_x", lambda solver: solver.evaluate_f_at_x(0), "Forbidden evaluation"),
        ("compute_g", lambda solver: solver.evaluate_g(1), "Forbidden evaluation"),
        ("compute_g", lambda solver: solver.evaluate_g(3), "from 0 to solver.top"),
        ("compute_g", lambda solver: setattr(solver, "sigma", 0), "above 0"),
        ("compute_g", lambda solver: setattr(solver, "f_x", 0), "not for this hook"),
        ("compute_g", lambda solver: solver.set_g([1.0], 0, 0), "one entry for each"),
        ("recompute_g", lambda solver: setattr(solver, "x", [0, 0]), "never write x, s or c"),
        ("recompute_g", lambda solver: solver.s.fill(0), "never write x, s or c"),
        ("recompute_g", lambda solver: solver.c.__setitem__(0, 1), "never write x, s or c"),
        ("select_candidate_level", lambda solver: setattr(solver, "candidate_level", -1), "level"),
    ],
)
def test_misuse_is_explained(valley, hook, action, text):
    with pytest.raises(ValueError, match=text):
        mp.mpr2(valley, strategy=mp.Strategy(**{hook: lambda solver, data: action(solver)}))


def test_exception_arrives_intact(valley):
    error = LookupError("mine")

    def fail(solver, data):
        raise error

    with pytest.raises(LookupError) as caught:
        mp.mpr2(valley, strategy=mp.Strategy(compute_f_at_c=fail))
    assert caught.value is error


def test_hook_cannot_fake_a_success(valley):
    def flatter(solver, data):
        solver.set_g(1e-12 * rosenbrock_gradient(solver.x), solver.top, 0.0)

    result = mp.mpr2(valley, strategy=mp.Strategy(compute_g=flatter), max_iter=20)
    assert not result.success and result.jac == pytest.approx(rosenbrock_gradient(result.x))


def test_hook_that_evaluates_nothing(valley):
    for hook in ("compute_f_at_x", "compute_f_at_c", "compute_g"):
        result = mp.mpr2(valley, strategy=mp.Strategy(**{hook: lambda solver, data: None}))
        assert not result.success and result.nit < 1000 and math.isfinite(result.x[0])
