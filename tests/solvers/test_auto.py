"""The automatic method: a success is a minimum, in any units, for black boxes too."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy import integrate, sparse, special

import mpr2nb as mp

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-T / 1.3) + 0.5 + 0.02 * np.cos(17 * T)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def residuals(p):
    return p[0] * np.exp(-T / p[1]) + p[2] - Y


def misfit(p):
    return np.sum(np.log(np.cosh(residuals(p))))


def squares(p):
    return np.sum(residuals(p) ** 2)


BEST = scipy.optimize.least_squares(residuals, [3, 1, 0.5], **TIGHT).x


def boxed(f, calls=None):
    """The same function, but one that cannot be compiled."""
    calls = [] if calls is None else calls

    def box(x):
        calls.append(x.copy())
        return f(x)

    return box


def minimize(*args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be compiled because of a change")
        return mp.minimize(*args, **options)


@pytest.mark.parametrize("wrap", [lambda f: f, boxed], ids=["compiled", "black box"])
@pytest.mark.parametrize("weight", [1e-20, 1.0, 1e20])
def test_units_change_neither_minimizer_nor_status(weight, wrap):
    units = np.array([1e9, 1e-9, 1e5])
    result = minimize(wrap(lambda p: weight * (squares(p / units) - 7)), [1, 2, 0] * units)
    assert result.status == "first_order" and result.method == "auto"
    assert result.x / units == pytest.approx(BEST, rel=1e-6)


@pytest.mark.parametrize("n", [300, 20_000])
def test_units_of_many_coupled_variables(n):
    units = 10.0 ** np.random.default_rng(0).integers(-9, 10, n)
    target = np.cos(np.arange(n))

    def f(x):
        z = x / units - target
        return np.sum(np.cosh(z)) + np.mean(z) ** 2

    result = minimize(f, 2 * units)
    assert result.success and result.x / units == pytest.approx(target, abs=1e-5)


ESCAPES = {
    "saddle": (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0]),
    "drawn to a saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0]),
    "maximum": (lambda x: np.sum((x**2 - 1) ** 2), np.zeros(2000)),
    "coupled saddle": (lambda x: (np.mean(x[1:]) - 1) ** 2 + (x[0] ** 2 - 1) ** 2, np.zeros(4000)),
    "inflection": (lambda x: x[0] ** 4 * 3 / 4 + x[0] ** 3 + 0.25, [1.0]),
    "ties": (lambda x: np.sum((np.abs(x) - 1) ** 2), np.zeros(3)),
    "many ties": (lambda x: np.sum((np.abs(x[::2]) - 1) ** 2 + 9 * np.abs(x[1::2])), np.zeros(80)),
    "underflow": (
        lambda x: np.sum((x[0] * np.exp(-x[1] * (T + 1)) - np.exp(-T - 1)) ** 2),
        [1, 900],
    ),
    "triple": (lambda x: (x[0] * x[1] * x[2] + 1) ** 2, [0, 0, 0]),
    "twins": (
        lambda x: np.sum(
            (np.exp(-x[0] * T) + np.exp(-x[1] * T) - np.exp(-T) - np.exp(-3 * T)) ** 2
        ),
        [2, 2],
    ),
}


@pytest.mark.parametrize("f, x0", ESCAPES.values(), ids=ESCAPES)
def test_a_zero_gradient_is_not_enough(f, x0):
    result = minimize(f, x0)
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("name", ["saddle", "drawn to a saddle", "ties", "underflow"])
def test_nor_is_it_for_a_black_box(name):
    assert minimize(boxed(ESCAPES[name][0]), ESCAPES[name][1]).fun < 1e-12


@pytest.mark.parametrize(
    "f, x0",
    [
        (lambda x: np.exp(-x[0]), [1.0]),
        (lambda x: 1 + np.exp(-x[0]) + (x[1] - 2) ** 2, [1.0, 0]),
        (lambda x: 5 + 1 / (1 + x[0] ** 2), [1.0]),
        (lambda x: np.sum(np.logaddexp(0, -np.sign(T - 2) * (x[0] * T + x[1]))), [0.0, 0]),
        (lambda x: 1 + (x[0] * x[1] - 1) ** 2 + x[1] ** 2, [1.0, 1]),
    ],
)
def test_a_drift_is_no_success(f, x0):
    result = minimize(f, x0)
    assert result.status == "stalled" and "ound it" in result.message


@pytest.mark.parametrize(
    "f, x0, named",
    [
        (lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 4, [3.0, 1, 2], "x[0] and x[1]."),
        (lambda x: 4 + (x[1] * x[2] - 1) ** 2 + x[0] ** 2, [3.0, 1, 2], "x[1] and x[2]."),
        (lambda x: (x[0] - 1) ** 2, [3.0, 1], "x[1]."),
        (lambda x: max(0, x[0] - 1) ** 2 + (x[1] - 1) ** 2, [0.5, 3], "x[0]."),
    ],
)
def test_a_flat_minimum_names_its_free_variables(f, x0, named):
    result = minimize(f, x0)
    assert result.success and result.message.endswith("determine " + named)
    assert [f"x[{k}]" in named for k in range(len(x0))] == list(np.isinf(result.x_error))


def test_a_very_low_minimum_is_not_unbounded():
    assert minimize(lambda x: 1e20 * (x[0] ** 2 - 2 * x[0]), [0.0]).x == pytest.approx([1])
    assert minimize(lambda x: 1e-20 * (x[1] ** 2 - x[0]), [0.0, 1]).status == "unbounded"


@pytest.mark.parametrize("method", ["auto", "mpr2-lbfgs"])
@pytest.mark.parametrize("power", [2, 4])
def test_x_error_covers_the_distance(method, power):
    best = np.array([np.pi, 1e-3 / 3])
    result = minimize(lambda x: 1 + np.sum((x - best) ** power), [1.0, 1.0], method=method)
    distance, level = abs(result.x - best), 1e-12 if power == 2 else 1e-3
    assert (distance <= result.x_error).all() and (result.x_error <= 100 * distance + level).all()
    assert np.array_equal(pickle.loads(pickle.dumps(result)).x_error, result.x_error)


def test_acceptable_is_near_a_minimum():
    far = minimize(lambda p: squares(p * [1, 1e12, 1]), [2, 2e-12, 0], method="mpr2-lbfgs")
    assert far.success == (far.x[0] == pytest.approx(BEST[0], rel=1e-4))
    near = minimize(lambda p: 1e16 * misfit(p), [2, 2, 0], method="mpr2-lbfgs")
    assert near.status == "acceptable" and near.x == pytest.approx(minimize(misfit, near.x).x)


def test_a_tolerance_brings_back_the_test_on_the_gradient():
    assert minimize(ESCAPES["saddle"][0], [0, 0], atol=1e-8).nit == 0
    result = minimize(misfit, [1, 2, 0], atol=1e-3, rtol=0)
    assert result.tolerance == 1e-3 >= result.grad_norm and result.method == "auto"
    assert minimize(misfit, [1, 2, 0], strict=True).method == "mpr2-lbfgs"


@pytest.mark.parametrize(
    "f, accuracy",
    [
        (lambda p: float(np.sum(residuals(p.astype("f4")).astype("f4") ** 2)), 1e-3),
        (lambda p: squares(p) * (1 + 1e-7 * np.sin(1e13 * p @ [1, 2.3, 0.7])), 1e-3),
        (
            lambda p: np.sum(
                (integrate.odeint(lambda u, t: (p[2] - u) / p[1], p[0] + p[2], T)[:, 0] - Y) ** 2
            ),
            1e-3,
        ),
        (lambda p: squares(p) + 0 * math.log(p[1]), 1e-8),
    ],
    ids=["float32", "noise", "ode", "domain"],
)
def test_noisy_black_boxes(f, accuracy):
    calls = []
    result = minimize(boxed(f, calls), [1, 4, 0])
    assert result.success and result.x == pytest.approx(BEST, rel=accuracy)
    assert len(calls) - 3 <= result.nfev <= len(calls)  # building the model tries f out


@pytest.mark.parametrize("budget", [1, 5, 14, 40, 90])
def test_differences_keep_to_the_budget(budget):
    calls = []
    with pytest.warns(mp.BlackBoxWarning):
        model = mp.Model(boxed(squares, calls), [1, 4, 0])
    calls.clear()
    result = mp.minimize(model, max_eval=budget)
    assert result.status == "max_eval" and len(calls) == result.nfev <= budget


@pytest.mark.parametrize("gradient", [None, lambda x: np.sinh(x - 1) + 2 * np.sum(x - 1)])
def test_a_large_black_box(gradient):
    f = boxed(lambda x: np.sum(np.cosh(x - 1)) + np.sum(x - 1) ** 2)
    result = minimize(f, np.linspace(0, 3, 130), grad=gradient)
    assert result.success and result.x == pytest.approx(1, abs=1e-6)


def laplacian(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr")


def beam(x):
    return np.sum((x[2:] - 2 * x[1:-1] + x[:-2] - 1e-6) ** 2) + x[0] ** 2 + x[-1] ** 2


def arrow(x):
    return np.sum((x[1:-1] - x[:-2] - x[-1]) ** 2) + x[0] ** 2 + (x[-2] - 1) ** 2


BEND = laplacian(90)
MIX = np.vander(np.linspace(0, 1, 900), 4) @ np.random.default_rng(0).normal(size=(4, 400))
MIX += np.eye(900, 400) * np.logspace(-3, 0, 400)


def plate(x):
    return np.sum((BEND @ x - 1e-3) ** 2)


def dense(x):
    return np.sum(np.sinh(MIX @ (x - 1) / 9) ** 2)


@pytest.mark.parametrize("f, n", [(beam, 1000), (arrow, 20_000), (plate, 8100), (dense, 400)])
def test_ill_conditioned_problems_are_factorized(f, n):
    model = mp.Model(f, np.full(n, 0.9))
    result = mp.minimize(model)
    assert result.success and result.fun < 1e-18 * model.obj(model.x0) and result.nit < 3000
    assert sum(result.counters.factorizations.values())
    again = mp.minimize(model)
    assert np.array_equal(again.x, result.x) and again.counters == result.counters


def test_a_tall_fit_takes_its_hessian_from_sampled_rows_in_float32():
    random = np.random.default_rng(0)
    data = (
        random.normal(size=(30_000, 60)) + 3 * random.normal(size=(30_000, 1)) + 2
    ) * np.logspace(-3, 3, 60)
    labels = random.random(30_000) < special.expit(data[:, 30] - 2)

    def f(w):
        z = data @ w[1:] + w[0]
        return np.sum(np.logaddexp(0, z) - labels * z)

    result = minimize(f, np.zeros(61))
    design = np.column_stack([np.ones(30_000), data])
    chance = special.expit(design @ result.x)
    g, hessian = design.T @ (chance - labels), (design.T * chance * (1 - chance)) @ design
    assert result.success and g @ np.linalg.solve(hessian, g) < 1e-9
    assert (
        result.njev < 40 and result.counters.hess["float32"] > 0 == result.counters.hess["float64"]
    )


def test_a_saddle_is_left_though_a_variable_has_always_been_tiny():
    result = minimize(
        lambda x: 1 + (x[0] - 1) ** 2 - x[1] * x[2] + (x @ x) ** 2 / 99, [0, 1e-30, 0]
    )
    assert result.success and result.x[1] * result.x[2] > 1


def test_a_run_does_not_wander_along_a_null_space():
    rows, columns = np.arange(1.0, 41), np.arange(1.0, 21)
    result = minimize(lambda x: np.sum((rows * (columns @ x) - 1) ** 2), np.ones(20))
    assert result.success and abs(result.x).max() < 100
    assert result.fun == pytest.approx(40 - rows.sum() ** 2 / (rows @ rows), rel=1e-10)
