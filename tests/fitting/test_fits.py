"""`curve_fit` and `least_squares`, against SciPy and against linear algebra."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
import scipy.sparse
import scipy.stats

import mpr2nb as mp

T = np.linspace(-4, 4, 41)
START, TIGHT = [80, 0, 1, 5], {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def peak(t, height, centre, width, base):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + base


def peak_jacobian(t, height, centre, width, base):
    z = (t - centre) / width
    bell = np.exp(-0.5 * z**2)
    return np.column_stack(
        [bell, height * bell * z / width, height * bell * z**2 / width, 1 + 0 * t]
    )


Y = peak(T, 100, 0.4, 1.2, 8) + 2 * np.random.default_rng(0).normal(size=T.size)
BEST = so.curve_fit(peak, T, Y, START, jac=peak_jacobian, **TIGHT)


def hidden(f, calls=None):
    """The same function as a black box."""
    calls = [] if calls is None else calls

    def box(*args):
        calls.append(args)
        return f(*args)

    return box


def agree(ours, theirs, tolerance=1e-6):
    errors = np.sqrt(theirs[1].diagonal())
    assert (abs(ours[0] - theirs[0]) < 10 * tolerance * errors).all()
    assert (abs(ours[1] - theirs[1]) < 10 * tolerance * np.outer(errors, errors)).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 1 + abs(T), "absolute_sigma": True},
        {"sigma": 2.0, "jac": None},
        {"sigma": 0.6 ** abs(T[:, None] - T)},
        {"bounds": ([0, -1, 1.5, 0], np.inf), "p0": [80, 0, 2, 5]},
        {"bounds": so.Bounds([50, -1, 0.5, 0], [150, 1, 2, 20]), "p0": None},
        {"loss": "huber", "f_scale": 2, "method": "trf"},
    ],
)
def test_curve_fit_is_scipys(options):
    options = {"p0": START, "jac": peak_jacobian} | options
    agree(mp.curve_fit(peak, T, Y, **options), so.curve_fit(peak, T, Y, **options, **TIGHT), 1e-5)


@pytest.mark.parametrize("jac", [None, peak_jacobian])
def test_a_black_box_gets_the_same_fit_within_its_bounds(jac):
    calls, bounds = [], ([0, -1, 1, 0], [200, 1, 3, 10])
    with pytest.warns(mp.BlackBoxWarning):
        fit = mp.curve_fit(hidden(peak, calls), T, Y, START, bounds=bounds, jac=jac)
    agree(fit, BEST)
    points = np.array([call[1:] for call in calls])
    assert (points >= bounds[0]).all() and (points <= bounds[1]).all()
    assert fit.result.nfev <= len(calls) < (30 if jac else 300)


def test_a_black_box_in_float32():
    def single(t, *p):
        return peak(t, *p).astype(np.float32)

    with pytest.warns(mp.BlackBoxWarning):
        agree(mp.curve_fit(hidden(single), T, Y, START), BEST, 1e-3)


def test_data_as_people_hold_them():
    table = pd.DataFrame({"t": T, "y": Y}, index=np.arange(T.size)[::-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agree(mp.curve_fit(peak, table.t, table.y, START), BEST)
        agree(mp.curve_fit(lambda d, *p: peak(d["t"], *p), table, list(Y), START), BEST)
        agree(mp.curve_fit(lambda x, *p: peak(x[0] - x[1], *p), (2 * T, T), Y, START), BEST)
        gaps = np.insert(T, [3, 9], [np.nan, 0]), np.insert(Y, [3, 9], [0, np.nan])
        agree(mp.curve_fit(peak, *gaps, START, np.ones(43), nan_policy="omit"), BEST)


def test_full_output_and_the_table():
    fit = mp.curve_fit(peak, T, Y, START, full_output=True)
    found, _, info, message, status = pickle.loads(pickle.dumps(fit))
    assert info["fvec"] == pytest.approx(peak(T, *found) - Y) and status in (1, 2, 3, 4) and message
    lines = str(fit).splitlines()
    assert lines[2].split() == ["centre", f"{found[1]:.4g}", "+/-", f"{BEST[1][1, 1] ** 0.5:.3g}"]
    assert f"chi-square {info['fvec'] @ info['fvec'] / 37:.6g}, with 37" in lines[5]
    line = mp.curve_fit(lambda t, a, b: a + b * t, T + 50, Y)
    assert "correlation of a and b: -0.99" in str(line)


@pytest.mark.parametrize("wrap", [lambda f: f, hidden])
@pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
def test_parameters_that_the_data_leave_open_are_named(wrap):
    def model(t, a, b, slope):
        return a * b + slope * t

    with pytest.warns(so.OptimizeWarning, match=r"do not determine (a, b|args\[0\], args\[1\])\."):
        found, covariance = mp.curve_fit(wrap(model), T, Y, [1, 2, 3])
    line, exact = np.polyfit(T, Y, 1, cov=True)
    assert np.isinf(covariance[:2]).all() and found[0] * found[1] == pytest.approx(line[1])
    assert covariance[2, 2] == pytest.approx(exact[0, 0] * 39 / 38)


def test_an_ill_conditioned_fit_keeps_its_digits():
    t = np.linspace(3, 9, 80)
    powers = np.vander(t, 11)
    y = np.sin(t) + 1e-3 * np.random.default_rng(1).normal(size=80)
    norms = np.linalg.norm(powers, axis=0)
    assert np.linalg.cond(powers / norms) > 1e9
    exact = np.linalg.lstsq(powers / norms, y, rcond=1e-15)[0] / norms
    fit = mp.least_squares(lambda p: powers @ p - y, np.zeros(11))
    assert fit.success and fit.x == pytest.approx(exact, rel=1e-4)
    half = np.linalg.pinv(powers / norms, rcond=1e-15) / norms[:, None]
    assert fit.covariance == pytest.approx(half @ half.T * 2 * fit.cost / 69, rel=1e-4)


def test_large_residuals_converge_by_the_true_hessian():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = mp.least_squares(brown_dennis, [25, 5, -5, -1])
    assert fit.success and 2 * fit.cost == pytest.approx(85822.2016) and fit.result.nit < 60


def test_a_saddle_with_a_regular_jacobian_is_no_success():
    fit = mp.least_squares(lambda x: [x[0] - x[1], (x[0] - x[1]) ** 2 - 1, x.sum() - 3], [0, 0])
    assert fit.success and fit.cost == pytest.approx(0.375)


def own_loss(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", own_loss])
def test_least_squares_is_scipys(loss):
    def residuals(p, y, *, t):
        return peak(t, *p) - y

    call = {"args": (np.where(np.arange(41) % 8, Y, 300),), "kwargs": {"t": T}, "f_scale": 9}
    theirs = so.least_squares(residuals, BEST[0], "3-point", loss=loss, **call, **TIGHT)
    ours = mp.least_squares(residuals, BEST[0], loss=loss, **call)
    assert ours.success and ours.status > 0 and ours.cost == pytest.approx(theirs.cost, rel=1e-10)
    assert ours.jac == pytest.approx(theirs.jac, rel=1e-4, abs=1e-4) and set(theirs) <= set(ours)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4) and ours.optimality < 1e-4


def test_a_sparse_jacobian_needs_no_pattern():
    def residuals(x):
        return np.concatenate([x - 1, 100 * np.diff(x**2)])

    fit = mp.least_squares(residuals, 2 + np.cos(np.arange(5000.0)))
    assert fit.success and abs(fit.x - 1).max() < 1e-9
    steps = scipy.sparse.diags([-200.0, 200.0], [0, 1], (4999, 5000))
    assert abs(fit.jac - scipy.sparse.vstack([scipy.sparse.eye(5000), steps])).max() < 1e-6


def test_limits_tolerances_and_callbacks():
    def residuals(p):
        return peak(T, *p) - Y

    whole, costs = mp.least_squares(residuals, START), []
    cut = mp.least_squares(residuals, START, max_nfev=3)
    assert (cut.status, cut.success) == (0, False) and cut.nfev <= 3
    loose = mp.least_squares(residuals, START, ftol=1e-4)
    assert loose.success and loose.result.nit < whole.result.nit
    assert loose.cost == pytest.approx(whole.cost, rel=1e-4)

    def stop(intermediate_result):
        costs.append(intermediate_result.fun @ intermediate_result.fun / 2)
        raise StopIteration

    stopped = mp.least_squares(residuals, START, callback=stop)
    assert stopped.status == -2 and costs == [pytest.approx(stopped.cost)]
    with pytest.raises(RuntimeError, match="Optimal parameters not found: The evaluation limit"):
        mp.curve_fit(peak, T, Y, START, maxfev=3)


def test_a_jacobian_is_never_that_of_other_data():
    t = T.copy()
    closed = mp.least_squares(lambda p: p[0] * t - Y, [1.0])
    passed = mp.least_squares(lambda p, t: p[0] * t - Y, [1.0], args=(t,))
    t *= 2
    assert np.array_equal(passed.jac[:, 0], T)
    with pytest.raises(ValueError, match="data have changed"):
        closed["jac"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ydata": np.where(T, Y, np.nan)}, ValueError, r"infs or NaNs, but ydata\[20\]"),
        ({"ydata": np.where(T, Y, np.nan), "nan_policy": "raise"}, ValueError, "contains nan"),
        ({"ydata": np.where(T, Y, np.nan), "check_finite": False}, ValueError, "initial point"),
        ({"ydata": Y[:, None]}, ValueError, "same shape"),
        ({"ydata": []}, ValueError, "must not be empty"),
        ({"ydata": Y[1:]}, ValueError, "broadcast"),
        ({"xdata": T[:3], "ydata": Y[:3]}, TypeError, "must not exceed"),
        ({"sigma": T[1:]}, ValueError, "incorrect shape"),
        ({"sigma": T}, ValueError, r"sigma\[20\] is 0"),
        ({"sigma": -np.eye(41)}, ValueError, "positive definite"),
        ({"bounds": (0, 1)}, ValueError, "outside of provided bounds"),
        ({"bounds": (0, 100), "method": "lm"}, ValueError, "doesn't support bounds"),
        ({"method": "newton"}, ValueError, "`method` must be"),
        ({"loss": "hubert"}, ValueError, "Did you mean 'huber'"),
        ({"x_scale": -1}, ValueError, "x_scale"),
        ({"f": lambda t, *p: t, "p0": None}, ValueError, "Unable to determine"),
        ({"maxfun": 3}, TypeError, "no option 'maxfun'"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        mp.curve_fit(**{"f": peak, "xdata": T, "ydata": Y, "p0": START} | options)


def test_the_band_is_that_of_linear_regression():
    fit = mp.curve_fit(lambda t, a, b: a + b * t, T + 50, Y)
    top, bottom = mp.plot_fit(fit, level=0.9)
    corners = top.collections[-1].get_paths()[0].vertices
    middle = corners[np.isclose(corners[:, 0], 50), 1]
    half = scipy.stats.t.ppf(0.95, 39) * np.sqrt(2 * fit.result.fun / 39 / 41)
    assert np.ptp(middle) == pytest.approx(2 * half, rel=1e-6)
    assert bottom.lines[0].get_ydata() == pytest.approx(Y - fit[0][0] - fit[0][1] * (T + 50))
    plt.close(top.figure)


def test_a_drift_is_an_error_that_names_the_parameter():
    with pytest.raises(RuntimeError, match="with scale growing without limit.*another p0"):
        mp.curve_fit(lambda t, scale: 1 + 0 * t + 1 / scale**2, T, np.ones(41) - 0.5)
