"""Batches give each item the answer of a call of its own."""

import os
import pickle
import signal
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.special import gammaln

import mpr2nb as mp
from mpr2nb._solvers import batch
from mpr2nb._solvers.repeats import lane

RANDOM = np.random.default_rng(1)
T, START = np.linspace(0, 4, 30), [2.0, 1.0]


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def squares(p, t, y):
    return np.sum((decay(t, *p) - y) ** 2)


def curves(count):
    true = RANDOM.uniform([1, 0.5], [4, 2], (count, 2))
    return decay(T, *true.T[:, :, None]) + 0.05 * RANDOM.normal(size=(count, T.size))


Y = curves(40)


@pytest.fixture
def alone(monkeypatch):
    """The items that the compiled loop left to calls of their own."""
    items, original = [], batch._Batch._solve_alone
    monkeypatch.setattr(batch._Batch, "_solve_alone", lambda *a: items.append(a) or original(*a))
    return items


def assert_same(results, singles):
    assert len(results) == len(singles)
    for got, single in zip(results, singles, strict=True):
        assert (got.status, got.message, got.nit) == (single.status, single.message, single.nit)
        assert got.counters == single.counters and got.method == single.method
        for name in ("x", "fun", "jac", "grad_norm", "active_mask"):
            np.testing.assert_array_equal(got[name], single[name])


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": [(0, 2.5), (0.9, None)]}, {"max_iter": 2}, {"method": "mpr2-lbfgs"}],
)
@pytest.mark.parametrize("threads", ["1", "2"])
def test_each_item_is_a_single_call(options, threads, alone, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
    starts = RANDOM.uniform([1, 0.5], [3, 2], (len(Y), 2))
    results = mp.minimize(squares, mp.each(starts), (T, mp.each(Y)), **options)
    assert len(alone) <= 4
    singles = [
        mp.minimize(squares, *given, **options)
        for given in zip(starts, ((T, y) for y in Y), strict=True)
    ]
    assert_same(results, singles)
    np.testing.assert_array_equal(results.x, [single.x for single in singles])
    assert list(results.nfev) == [single.nfev for single in singles]
    assert results.counters.grad["float32"] == sum(r.counters.grad["float32"] for r in singles)


def test_lists_numbers_and_work_on_the_data_alone(alone):
    def poisson(p, k, weight):
        return np.sum(np.exp(p[0]) - k * p[0] + gammaln(k + 1)) * weight

    samples = [RANDOM.poisson(9, size) for size in [*range(2, 40), 1]]
    weights = RANDOM.uniform(1, 2, len(samples))
    results = mp.minimize(poisson, [1.0], (mp.each(samples), mp.each(weights)))
    assert np.exp(results.x[:, 0]) == pytest.approx([k.mean() for k in samples])
    given = zip(results.x, samples, weights, strict=True)
    assert results.fun == pytest.approx([poisson(*item) for item in given])
    assert len(alone) == 1  # a length of 1 needs a capture of its own


def test_a_value_that_steers_the_capture_differs_between_items():
    def f(p, y, power):
        return np.sum((y - p[0]) ** power) if power > 2 else np.sum((y + p[0]) ** 2)

    powers = [2, 4] * 6
    results = mp.minimize(f, [0.0], (mp.each(Y[:12]), mp.each(powers)))
    assert_same(results, [mp.minimize(f, [0.0], given) for given in zip(Y, powers, strict=False)])


def test_bad_items_spoil_only_themselves():
    def f(p, y):
        if y[0] > 1e3:
            raise ValueError("too bright")
        return squares(p, T, y)

    rows = list(Y[:14])
    rows[0], rows[5], rows[6], rows[9] = Y[0] * np.nan, Y[5] + np.inf, Y[6] + 1e4, Y[9, :7]
    starts = [START] * 13 + [[np.nan, 1]]
    results = mp.minimize(f, mp.each(starts), mp.each(rows))
    assert list(np.flatnonzero(~results.success)) == [0, 5, 6, 9, 13]
    assert set(results.status[~results.success]) == {"exception"}
    for k, cause in {0: "not finite", 6: "too bright", 9: "broadcast", 13: "x0[0] is nan"}.items():
        assert cause in results[k].message
    good = np.flatnonzero(results.success)
    assert_same(results[good], [mp.minimize(f, START, (Y[k],)) for k in good])


def test_an_error_of_every_item_is_raised():
    with pytest.raises(TypeError, match="must return a scalar"):
        mp.minimize(lambda p, y: y - p[0], [0.0], (mp.each(Y),))
    with pytest.raises(ValueError, match=r"x0 has 3, args\[1\] has 40"):
        mp.minimize(squares, mp.each([START] * 3), (T, mp.each(Y)))
    with pytest.raises(TypeError, match="each"):
        mp.minimize(squares, START, (T, Y[0]), client="tcp://127.0.0.1:1")


@pytest.mark.parametrize("items", [3.0, "abc", {"a": 1}, np.float64(2), [], np.zeros((0, 3))])
def test_what_is_no_batch_is_refused(items):
    with pytest.raises((TypeError, ValueError), match="each"):
        mp.each(items)


def test_many_starts_and_the_results_as_a_table():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 4

    model = mp.Model(wells, [0.5])
    for f in (wells, model):
        results = mp.minimize(f, mp.each(np.linspace(-2, 2, 12)))
        assert results.best().x[0] < 0 < results[-1].x[0]
        assert results.best().fun == results.fun.min()
    assert model.counters.grad["float64"] >= results.counters.grad["float64"]
    curvature = 12 * results.x[3, 0] ** 2 - 4
    assert np.asarray(results[3].hess_inv)[0, 0] == pytest.approx(1 / curvature)
    frame, again = results.to_frame(), pickle.loads(pickle.dumps(results))
    assert (frame["x[0]"] == results.x[:, 0]).all() and set(frame.status) == {"first_order"}
    assert_same(again, results[:])
    assert "12 first_order" in repr(results)
    with pytest.raises(IndexError, match="no item 12"):
        results[12]


def test_a_black_box_warns_once():
    def f(p, y):
        try:
            return np.sum((y - p[0]) ** 2)
        except ValueError:
            return np.inf

    with pytest.warns(mp.BlackBoxWarning) as heard:
        results = mp.minimize(f, [0.0], (mp.each(pd.DataFrame(Y[:10])),))
    assert len(heard) == 1 and results.x[:, 0] == pytest.approx(Y[:10].mean(axis=1))


def test_a_compiled_function_that_is_refuted_later_is_not_believed(monkeypatch):
    """Only the last item's solution is where the two differ."""
    from mpr2nb._compiler.capture import builtins

    def f(p, c):
        return (p[0] - c) ** 2 + max(0.0, p[0] - 50) ** 2

    monkeypatch.setattr(builtins, "apply", lambda name, first, second: first)
    with pytest.warns(mp.BlackBoxWarning):
        results = mp.minimize(f, [0.0], mp.each(np.r_[np.arange(1.0, 12), 80, 90]))
    assert results.x[-3:, 0] == pytest.approx([11, 65, 70])


def test_progress_and_an_interruption(monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    monkeypatch.setattr(batch, "_MAX_ITEMS", 10)
    chunks, solve = [], lane.Lane.solve

    def interrupted(*args):
        solve(*args)
        chunks.append(None)
        if len(chunks) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(lane.Lane, "solve", interrupted)
    with pytest.warns(RuntimeWarning, match="interrupted after 20 of 40"):
        results = mp.minimize(squares, START, (T, mp.each(Y)), progress=True)
    assert results.success[:20].all() and set(results.status[20:]) == {"unknown"}
    assert np.isnan(results.x[20:]).all() and "10/40" in capsys.readouterr().err


def test_memory_beyond_the_results_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_MAX_ITEMS", 100)
    np.save(tmp_path / "stack.npy", RANDOM.normal(size=(2000, 400)).astype(np.float32))
    stack = np.load(tmp_path / "stack.npy", mmap_mode="r")

    def means():
        return mp.minimize(lambda p, y: np.sum((y - p[0]) ** 2), [1.0], mp.each(stack))

    means()
    tracemalloc.start()
    results = means()
    held, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert results.x[:, 0] == pytest.approx(stack.mean(axis=1, dtype=float), abs=1e-8)
    assert most - held < stack.nbytes / 2


@pytest.mark.parametrize(
    "marked",
    [
        {},
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": mp.each(RANDOM.uniform(0.5, 2, Y.shape)), "bounds": ([0, 0], [9, 9])},
        {"xdata": mp.each(T + RANDOM.uniform(0, 0.1, Y.shape)), "p0": mp.each([START] * 40)},
        {
            "xdata": mp.each([T[: 30 - k // 3] for k in range(40)]),
            "ydata": mp.each([y[: 30 - k // 3] for k, y in enumerate(Y)]),
        },
        {"ydata": mp.each(np.where(RANDOM.random(Y.shape) < 0.1, np.nan, Y)), "nan_policy": "omit"},
        {"ydata": Y[0], "p0": mp.each(RANDOM.uniform(1, 2, (40, 2)))},
    ],
)
def test_curve_fits_agree_with_scipy(marked, alone):
    given = {"xdata": T, "ydata": mp.each(Y), "p0": START} | marked
    fits = mp.curve_fit(decay, **given)
    assert len(alone) <= 4
    for k in range(0, 40, 3):
        item = {name: getattr(v, "items", [v] * 40)[k] for name, v in given.items()}
        found, covariance = scipy.optimize.curve_fit(decay, **item, ftol=1e-14, xtol=1e-14)
        assert fits[0][k] == pytest.approx(found, rel=1e-6)
        assert fits[1][k] == pytest.approx(covariance, rel=1e-4)


def test_a_robust_fit_has_the_covariance_of_a_single_call():
    options = {"loss": "soft_l1", "f_scale": 0.02}
    covariances = mp.curve_fit(decay, T, mp.each(Y[:10]), START, **options)[1]
    assert covariances[6] == pytest.approx(mp.curve_fit(decay, T, Y[6], START, **options)[1])
    with pytest.raises(ValueError, match=r"\(30,\) and \(40,\) of f\(xdata.*ydata.T"):
        mp.curve_fit(decay, T, mp.each(Y.T), START)


def test_failed_curve_fits_are_nan_with_one_warning():
    rows = Y.copy()
    rows[:20, 3] = np.nan
    with pytest.warns(scipy.optimize.OptimizeWarning) as heard:
        found, covariances = fits = mp.curve_fit(decay, T, mp.each(rows), START)
    assert len(heard) == 1 and "item 0" in str(heard[0].message)
    assert np.isnan(found[:20]).all() and np.isnan(covariances[:20]).all()
    np.testing.assert_array_equal(found[25], mp.curve_fit(decay, T, Y[25], START)[0])
    frame = pickle.loads(pickle.dumps(fits)).to_frame()
    assert frame["rate_error"][25] == np.sqrt(covariances[25, 1, 1]) and "rate" in repr(fits)


@pytest.mark.parametrize("options", [{}, {"loss": "huber", "f_scale": 0.05}])
def test_least_squares(options, alone):
    def residuals(p, y):
        return decay(T, *p) - y

    fits = mp.least_squares(residuals, START, args=(mp.each(rows := Y.copy()),), **options)
    single = mp.least_squares(residuals, START, args=(Y[7],), **options)
    assert len(alone) <= 4 and fits.success.all() and (fits.status > 0).all()
    assert (fits.x[7] == single.x).all() and fits.cost[7] == single.cost
    assert fits.fun.shape == Y.shape and (fits.fun[7] == single.fun).all()
    assert fits[7].jac == pytest.approx(single.jac)
    assert fits[7].covariance == pytest.approx(single.covariance)
    rows[7] += 0.01
    with pytest.raises(ValueError, match="data have changed"):
        fits[7]


def test_dask_survives_a_lost_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    home, flag = os.getpid(), tmp_path / "died"

    def f(p, c):
        if os.getpid() != home and c == 7 and not flag.exists():
            flag.touch()
            os._exit(1)
        return (p[0] - c) ** 2

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster, warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.BlackBoxWarning)
        results = mp.minimize(f, [0.0], mp.each(np.arange(12.0)), client=cluster)
        fits = mp.curve_fit(decay, T, mp.each(Y), START, client=cluster)
    assert flag.exists() and results.x[:, 0] == pytest.approx(np.arange(12.0), abs=1e-6)
    assert fits[0] == pytest.approx(mp.curve_fit(decay, T, mp.each(Y), START)[0], rel=1e-7)
