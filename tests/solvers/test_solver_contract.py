"""What every solver promises, with bounds too if it keeps them."""

import logging
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds
from spy_objective import rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp
from mpr2nb._base import cache as _cache
from mpr2nb._solvers.minimize import SOLVERS

THREE = ("float16", "float32", "float64")
WEIGHTS = np.array([1.0, 3.0, 7.0])


def bowl(x):
    return np.sum(WEIGHTS * (x - 0.3) ** 2 + 0.1 * x**4)


def bowl_gradient(x):
    return 2 * WEIGHTS * (x - 0.3) + 0.4 * x**3


def spied_bowl(**options):
    return spied([2.0, -1.0, 3.0], f=bowl, grad=bowl_gradient, **options)


@pytest.fixture(params=[*SOLVERS, "auto bounded", "mpr2-lbfgs bounded", "mpr2 bounded"])
def solver(request, monkeypatch):
    name, *bounded = request.param.split()
    if bounded:  # runs meet these on their way, but no minimizer is on one
        monkeypatch.setattr(mp, "Model", partial(mp.Model, bounds=Bounds(-1.3, 2.9)))
    return SOLVERS[name]


@pytest.fixture
def solve(solver):
    return getattr(mp, solver.name.replace("-", "_"))


@pytest.fixture
def valley(solver):
    return mp.Model(rosenbrock, [-1.2, 1.0])


def is_bounded():
    return isinstance(mp.Model, partial)


def test_success_is_true_and_counts_are_honest(solve):
    model, spy = spied_bowl(formats=THREE)
    result = solve(model)
    assert result.status == "first_order" and result.success and not result.certified
    start = np.linalg.norm(np.clip(model.x0 - bowl_gradient(model.x0), *model.bounds) - model.x0)
    usual = 2**-26 * (1 + start)
    assert (
        result.tolerance < usual if solve is mp.auto else result.tolerance == pytest.approx(usual)
    )
    assert result.fun == bowl(result.x) and np.array_equal(result.jac, bowl_gradient(result.x))
    assert result.grad_norm == pytest.approx(np.linalg.norm(result.jac))
    assert result.grad_norm <= result.tolerance
    for name in THREE:
        assert result.counters.obj[name] == spy.count("f", name)
        assert result.counters.grad[name] == spy.count("g", name)
        assert result.counters.hess[name] == spy.count("h", name)
    assert model.counters == result.counters
    assert solve(model).counters == result.counters
    assert sum(model.counters.obj.values()) == 2 * result.nfev


@pytest.mark.parametrize("seed", range(5))
def test_evaluations_that_fail_at_random(solve, seed):
    random = np.random.default_rng(seed)
    model, spy = spied_bowl(formats=THREE)
    spy.failing = lambda kind, fmt: len(spy.calls) > 2 and kind != "hv" and random.random() < 0.2
    result = solve(model, atol=1e-5, rtol=0, max_iter=5000)
    assert result.success
    assert result.fun == bowl(result.x) and np.linalg.norm(bowl_gradient(result.x)) <= 1e-5


def test_reuse_and_reset(solver, valley):
    reused = solver(valley)
    assert np.array_equal(reused.x, valley.x0)
    first = reused.solve(max_iter=15)
    assert np.array_equal(reused.x, first.x)
    reused.solve(x=[3.0, 3.0], max_iter=4, atol=1e-2)
    reused.reset()
    assert np.array_equal(reused.x, valley.x0)
    for again in (reused, pickle.loads(pickle.dumps(reused))):
        second = again.solve(max_iter=15)
        assert np.array_equal(first.x, second.x) and first.counters == second.counters
        assert first.tolerance == second.tolerance


def test_iterations_allocate_nothing(solver):
    n = 2 if solver.name == "newton" else 20_000
    reused = solver(mp.Model(rosenbrock, np.linspace(-2, 2, n)))
    reused.solve(max_iter=20)
    peaks = []
    for iterations in (2, 20):
        tracemalloc.start()
        assert reused.solve(max_iter=iterations, atol=0, rtol=0).nit == iterations
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] <= peaks[0] + 4096
    assert peaks[1] <= (2 + 3 * is_bounded()) * 8 * n + 16384  # the result's x, jac and active_mask


def test_compiled_loop_cannot_allocate():
    mp.mpr2(mp.Model(rosenbrock, [-1.2, 1.0]), max_iter=1)
    stored = [path.read_bytes() for path, _ in _cache.entries()]
    loops = [code for code in stored if b"mpr2nb_loop_advance" in code]
    assert loops
    for symbol in (b"malloc", b"calloc", b"realloc", b"NRT_", b"PyErr", b"mmap"):
        assert all(symbol not in code for code in loops)


def test_limits_are_exact(solve):
    model, spy = spied(formats=THREE)
    for limit in (0, 1, 7):
        result = solve(model, max_iter=limit)
        assert (result.status, result.nit) == ("max_iter", limit)
    for budget in range(1, 15):
        spy.calls.clear()
        result = solve(model, max_eval=budget)
        assert result.status == "max_eval" and "max_eval" in result.message
        assert result.nfev == sum("f" in kind for kind, _, _ in spy.calls) <= budget
        assert result.fun == rosenbrock(result.x)
        assert np.array_equal(result.jac, rosenbrock_gradient(result.x))
    result = solve(model, max_eval=0)
    assert (result.status, result.nfev) == ("max_eval", 0) and math.isnan(result.fun)
    assert solve(model, max_time=0).status == "max_time"
    assert solve(model, max_eval=-1, max_iter=3).status == "max_iter"


def test_finite_differences_count_against_the_budget(solve):
    calls = []

    def simulator(x):
        calls.append(x)
        return bowl(x)

    with pytest.warns(UserWarning, match="black box"):
        model = mp.Model(simulator, [2.0, -1.0, 3.0])
    for budget in (5, 13, 14, 40, 200):
        calls.clear()
        result = solve(model, max_eval=budget, atol=0, rtol=0)
        assert result.status == "max_eval" and result.nfev == len(calls) <= budget
        assert result.fun == bowl(result.x)
    assert solve(model, atol=1e-5).success
    fine = solve(model, atol=1e-13, rtol=0, max_iter=200)  # which only adaptive steps resolve
    assert not fine.success or np.linalg.norm(bowl_gradient(fine.x)) <= 1e-13
    assert not solve(model, atol=1e-17, rtol=0, max_iter=200).success


def test_convergence_outranks_a_limit(solve):
    model, _ = spied_bowl()
    needed = solve(model).nit
    assert solve(model, max_iter=needed).status == "first_order"
    assert solve(model, x=solve(model, rtol=0, atol=1e-6).x, atol=1e-5, max_iter=0).success


def test_callback(solve):
    model, _ = spied_bowl()
    seen = []

    def watch(given, solver, result):
        assert given is model and np.array_equal(solver.x, result.x)
        seen.append((result, solver.x, result.x.copy(), result.jac.copy()))

    final = solve(model, callback=watch)
    solve(model, x=[9.0, 9.0, 9.0])
    assert [result.nit for result, *_ in seen] == list(range(final.nit + 1))
    assert [result.status for result, *_ in seen] == ["unknown"] * final.nit + ["first_order"]
    for result, iterate, x, jac in seen:
        assert np.array_equal(result.x, x) and np.array_equal(iterate, x)
        assert np.array_equal(result.jac, jac)
    assert np.array_equal(final.x, solve(model).x)


@pytest.mark.parametrize("by_status", [True, False])
def test_callback_ends_the_run(solve, valley, by_status):
    def stop(model, solver, result):
        if result.nit == 4 and by_status:
            result.status = "user"
        elif result.nit == 4:
            raise StopIteration

    result = solve(valley, callback=stop)
    assert (result.status, result.nit, result.success) == ("user", 4, False)
    assert result.fun == pytest.approx(rosenbrock(result.x), rel=1e-14)


def test_error_in_the_objective_reaches_the_caller(solver):
    def explode(kind, fmt):
        if len(spy.calls) > 8:
            raise ZeroDivisionError("in the simulator")

    model, spy = spied(failing=explode)
    reused = solver(model)
    with pytest.raises(ZeroDivisionError, match="simulator"):
        reused.solve()
    assert rosenbrock(reused.x) <= rosenbrock(model.x0)
    spy.failing = None
    assert reused.solve(max_iter=5).nit == 5


def test_nan(solve):
    model = mp.Model(lambda x: 100 * x[0] - np.log(x[0]), [0.5])
    assert solve(model, atol=1e-4, rtol=0).x[0] == pytest.approx(0.01, rel=1e-5)
    with pytest.raises(FloatingPointError, match="NaN"):
        solve(model, on_nan="raise")
    result = solve(model, x=[-1.0])
    assert result.status == "exception" and "not finite at x0" in result.message
    with pytest.raises(FloatingPointError, match="x0"):
        solve(model, x=[-1.0], on_nan="raise")


@pytest.mark.parametrize("wrong", [lambda x: -2 * x, lambda x: [2, -2] * x, lambda x: 0 * x - 1])
def test_wrong_gradient_fails_and_says_so(solve, wrong):
    model, spy = spied([1.0, 2.0], f=lambda x: x @ x + 1, grad=wrong)
    spy.gradient = "user"
    result = solve(model, max_iter=5000)
    assert result.status in ("small_step", "stalled", "not_desc")
    assert "check_gradient" in result.message and result.fun < 6.001


@pytest.mark.parametrize("solve", [mp.mpr2, mp.r2, mp.mpr2_lbfgs])
@pytest.mark.parametrize("shift", [3, 30])
def test_gradient_that_overstates_the_slope_does_not_creep_for_ever(solve, shift):
    model, spy = spied([1.0, 2.0], f=lambda x: x @ x + 1, grad=lambda x: 2 * x + [shift, 0.5])
    spy.gradient = "user"
    assert "check_gradient" in solve(model, max_iter=5000).message


def test_unbounded(solve):
    result = solve(mp.Model(lambda x: -(x @ x), [1.0, 2.0]))
    assert list(result.x) == [2.9, 2.9] if is_bounded() else result.status == "unbounded"


def test_zero_tolerance_ends(solve):
    result = solve(mp.Model(bowl, [2.0, -1.0, 3.0]), atol=0, rtol=0, max_iter=20_000)
    assert result.status in ("small_step", "stalled") or result.grad_norm == 0
    assert result.grad_norm < 1e-6


def test_tiny_gradient_is_not_zero(solve):
    model, _ = spied([1.0], f=lambda x: 1e-200 * x[0] ** 2, grad=lambda x: 2e-200 * x)
    result = solve(model, atol=0, rtol=0.5, max_iter=0)
    assert result.grad_norm == 2e-200 and not result.success


def test_targets(solve, valley):
    for option in ({"f_target": 2.42}, {"f_target_rel": 0.1}):
        result = solve(valley, **option)
        assert result.status == "small_residual" and result.success
        assert 1e-3 < rosenbrock(result.x) <= 2.42 + 1e-12


def test_slow_progress(solve, valley):
    result = solve(valley, slow_history=2, slow_threshold=0.4, slow_count=3)
    assert result.status == "stalled" and "slow_threshold" in result.message


@pytest.mark.parametrize("kind", ["noise_additive", "noise_multiplicative"])
def test_declared_noise(solve, kind):
    model, _ = spied(f=lambda x: rosenbrock(x) + 100)
    tolerance = {"atol": 1e-8} if solve is mp.auto else {}  # or being within the noise is success
    result = solve(model, **tolerance, **{kind: 3.0 if kind == "noise_additive" else 0.03})
    assert result.status == "stalled" and "noise" in result.message and result.fun < 105


def test_history(solve, valley):
    result = solve(valley, max_iter=12, history="x")
    table = pd.DataFrame(result.history)
    assert list(table.nit) == list(range(13)) and table.f[0] == pytest.approx(24.2)
    assert table.f.iloc[-1] == result.fun and np.array_equal(table.x.iloc[-1], result.x)
    assert [rosenbrock(x) for x in table.x] == pytest.approx(list(table.f), rel=1e-4)
    assert {"grad_norm", "sigma", "rho", "mu", "f_error", "g_error"} < set(table)
    assert set(table.g_format) <= set(valley.formats)
    assert "x" not in solve(valley, max_iter=1, history=True).history
    assert solve(valley, max_iter=1).history is None


def test_verbose_goes_through_logging(solve, valley, caplog, capsys, monkeypatch):
    solve(valley, max_iter=6)
    assert not caplog.messages
    solve(valley, max_iter=6, verbose=3)
    assert [line.split()[0] for line in caplog.messages] == ["nit", "0", "3", "6", "max_iter:"]
    monkeypatch.setattr(logging.getLogger("mpr2nb"), "propagate", False)
    solve(valley, max_iter=6, verbose=3, progress=True)
    shown = capsys.readouterr().err
    assert "grad_norm" in shown and "6/6" in shown


@pytest.mark.parametrize(
    "option, error, text",
    [
        ({"max_itre": 3}, TypeError, "Did you mean 'max_iter'"),
        ({"maxfev": 3}, TypeError, "Did you mean 'max_eval'"),
        ({"atol": -1e-3}, ValueError, "atol must be"),
        ({"rtol": math.nan}, ValueError, "rtol must be"),
        ({"max_iter": 2.5}, ValueError, "whole number"),
        ({"max_time": "1"}, ValueError, "seconds"),
        ({"callback": 3}, ValueError, "function"),
        ({"restarts": "yes"}, ValueError, "'soft' or 'hard'"),
        ({"x": [1.0]}, ValueError, "2 variables"),
        ({"x": [1.0, math.inf]}, ValueError, "finite"),
    ],
)
def test_bad_option(solve, valley, option, error, text):
    with pytest.raises(error, match=text):
        solve(valley, **option)


def test_function_in_place_of_a_model(solve):
    with pytest.raises(TypeError, match=r"Model\(f, x0\)"):
        solve(rosenbrock)


def test_threads_do_not_interfere(solve, valley):
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 2))

    def outcome(x):
        result = solve(valley, x=x, max_iter=3000)
        return result.x.tolist(), result.counters, valley.obj(x)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, starts)) == [outcome(x) for x in starts]


def test_one_solver_runs_once_at_a_time(solver, valley):
    with pytest.raises(RuntimeError, match="already running"):
        solver(valley).solve(callback=lambda model, running, result: running.solve())
