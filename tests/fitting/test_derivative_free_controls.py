"""The run controls mean for the derivative-free method what they mean for every solver."""

import logging
import math
import time

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from simulators import START, Spy, decay, fit, rosenbrock, with_noise

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error")


def cost(r):
    return r @ r / 2


@pytest.mark.parametrize("options", [{}, {"samples": 3}, {"noisy": True, "restarts": "hard"}])
@pytest.mark.parametrize("limit", [0, 1, 2, 3, 4, 11, 14])
def test_max_eval_is_never_exceeded(limit, options):
    found = fit(spy := Spy(rosenbrock), max_eval=limit, **options)
    assert found.nfev == len(spy.calls) == limit
    assert (found.status, found.result.status) == (0, "max_eval")
    if limit:
        assert found.cost == pytest.approx(min(cost(rosenbrock(x)) for x in spy.calls))
        assert found.fun == pytest.approx(rosenbrock(found.x))


def test_the_other_limits():
    assert fit(rosenbrock, max_nfev=5).nfev == 5
    for limit in (0, 4):
        result = fit(rosenbrock, max_iter=limit).result
        assert (result.nit, result.status) == (limit, "max_iter")
    slow = fit(lambda x: time.sleep(0.02) or rosenbrock(x), max_time=0.01)
    assert (slow.nfev, slow.result.status) == (1, "max_time")


def test_defaults_limit_evaluations_and_not_time(monkeypatch):
    hours = iter(range(0, 10**9, 3600))
    monkeypatch.setattr("mpr2nb._fitting.derivative_free.controls.perf_counter", hours.__next__)
    found = fit(with_noise(rosenbrock, 0.01), noisy=True, max_unsuccessful_restarts=1000)
    assert (found.nfev, found.result.status) == (300, "max_eval")


@pytest.mark.parametrize("option, level", [({"f_target": 1}, 1), ({"f_target_rel": 0.01}, 0.121)])
def test_targets_are_of_the_cost_and_end_the_run_at_once(option, level):
    found = fit(spy := Spy(rosenbrock), **option)
    assert found.success and found.result.status == "small_residual" and found.status > 0
    assert [cost(rosenbrock(x)) <= level for x in spy.calls].index(True) == found.nfev - 1


def test_a_gradient_tolerance():
    found = fit(decay, [1, 1, 1], atol=1e-2, ftol=None, gtol=None)
    assert found.status == 1 and found.result.grad_norm <= found.result.tolerance == 1e-2


def test_slow_progress():
    result = fit(rosenbrock, slow_history=2, slow_threshold=0.4, slow_count=2).result
    assert result.status == "stalled" and "slow_threshold" in result.message


def test_the_noise_level():
    found = fit(with_noise(decay, 0.01), [1, 1, 1], noise_additive=0.01)
    assert found.result.status == "stalled" and "declared noise" in found.message
    assert found.nfev < 100 and cost(decay(found.x)) < 0.03


def test_nan():
    result = fit(lambda x: x * math.nan).result
    assert result.status == "exception" and "x0" in result.message and result.nfev == 1
    with pytest.raises(FloatingPointError, match="on_nan"):
        fit(lambda x: rosenbrock(x) if x[0] < 0 else x * math.nan, on_nan="raise")


def test_samples_are_averaged():
    offsets = iter([1.0, -1.0] * 500)
    found = fit(spy := Spy(lambda x: rosenbrock(x) + next(offsets)), samples=2)
    assert found.x == pytest.approx([1, 1]) and np.array_equal(spy.calls[::2], spy.calls[1::2])
    seen = []
    fit(rosenbrock, samples=lambda *so_far: seen.append(so_far) or 1)
    assert seen[0] == (0.1, 0.1, 0, 0) and seen[-1][2] > 10


def test_the_mode_for_noise_gets_further():
    def gap(seed, **options):
        return cost(rosenbrock(fit(with_noise(rosenbrock, 0.05, seed), **options).x))

    assert sum(gap(k, noisy=True) for k in range(3)) < sum(gap(k) for k in range(3)) / 10


@pytest.mark.parametrize("kind", ["soft", "hard"])
def test_restarts_add_points_and_keep_the_best(kind):
    costs, noisy = [], with_noise(decay, 0.01)
    options = {"restarts": kind, "restart_points": 2, "max_points": 7, "max_eval": -1}
    found = fit(
        lambda x: costs.append(cost(r := noisy(x))) or r,
        [1, 1, 1],
        noise_additive=0.003,
        max_unsuccessful_restarts=3,
        history=True,
        **options,
    )
    history = found.result.history
    assert found.result.restarts >= 3 and found.result.status == "stalled"
    assert found.cost == min(costs) == cost(found.fun) and found.nfev == len(costs)
    assert sorted(set(history["points"])) == [4, 6, 7]


def test_a_restart_is_detected_before_the_radius_is_spent():
    def first_restart(**options):
        given = {"noisy": True, "history": True, "max_eval": 400} | options
        history = fit(with_noise(decay, 0.01), [1, 1, 1], **given).result.history
        return history["least_radius"][history["restarts"] == 0].min()

    assert first_restart() > 1e3 * first_restart(detect_restarts=False)


def test_a_success_is_not_restarted():
    assert fit(decay, [1, 1, 1], restarts="hard").nfev == fit(decay, [1, 1, 1]).nfev


def test_the_history_is_a_table():
    result = fit(decay, [1, 1, 1], history="x").result
    table = pd.DataFrame(result.history)
    assert list(table["nit"]) == list(range(result.nit + 1))
    assert list(table["f"]) == [cost(decay(x)) for x in table["x"]]
    assert list(table["accepted"]) == list(table["f"].diff() < 0)
    assert (table["radius"] >= table["least_radius"]).all() and (table["poisedness"] >= 1).all()
    assert table["least_radius"].is_monotonic_decreasing and table["nfev"].iloc[-1] == result.nfev
    assert (table.query("step == 'successful'")["rho"] >= 0.1).all()
    assert {"start", "successful", "safety"} <= set(table["step"])
    assert mp.plot_convergence(result, ax=Figure().subplots()).has_data()


def test_the_log_and_the_bar(caplog, capsys):
    with caplog.at_level(logging.INFO):
        found = fit(rosenbrock, verbose=5, progress=True)
    head, *rows, last = caplog.messages
    assert "poisedness" in head and last.startswith("small_residual")
    assert [int(row.split()[0]) for row in rows] == [
        *range(0, found.result.nit, 5),
        found.result.nit,
    ]
    assert f"{found.nfev}/300" in capsys.readouterr().err


@pytest.mark.parametrize("restarts", [False, "soft"])
def test_the_callback_may_end_the_run(restarts):
    seen = []

    def callback(model, solver, result):
        seen.append(result.nit)
        assert np.array_equal(solver.x, result.x) and solver.state.radius > 0
        result.status = "user" if result.nit == 3 else result.status

    found = fit(rosenbrock, callback=callback, restarts=restarts)
    assert seen == [0, 1, 2, 3] and (found.status, found.result.status) == (-2, "user")


def test_scipys_callbacks():
    path = []
    found = fit(rosenbrock, callback=path.append)
    assert len(path) == found.result.nit and np.array_equal(path[-1], found.x)

    def stop(intermediate_result):
        assert intermediate_result.cost == cost(intermediate_result.fun)
        raise StopIteration

    assert fit(rosenbrock, callback=stop).result.nit == 1


def test_x_replaces_the_start():
    fit(spy := Spy(rosenbrock), START, x=[2, 3], max_eval=1)
    assert list(spy.calls[0]) == [2, 3]
