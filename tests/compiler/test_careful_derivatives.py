"""Derivatives at zero times infinity and on removable kinks, against the same f without them."""

import numpy as np
import pytest
import scipy.special
from scipy.spatial.distance import cdist

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning", "ignore::RuntimeWarning")

N = 6007
T = np.linspace(0, 6, N)
Y = np.random.default_rng(0).normal(size=N)
GAPS = np.where(Y > 0, Y, np.nan)
LIMITS = np.where(Y > 0, Y, np.inf)
X = np.array([0.75, 1.25])


def zeroed(x):
    r = (x[0] * np.exp(-x[1] * T) - GAPS) ** 2
    r[np.isnan(r)] = 0
    return r.sum()


def picked_later(x):
    r = np.cumsum(x[0] * np.sin(x[1] * T)) / N * GAPS
    r *= r
    return r[Y > 0].sum()


def skipped_in_a_recurrence(x):
    level = total = 0.0
    for value in GAPS:
        moved = level + x[0] * np.tanh(x[1] * (value - level))
        if not np.isnan(moved):
            total, level = total + (value - level) ** 2, moved
    return total


def matern(x):
    r = np.sqrt(3 * (T[:90, None] / x[0] - T[:90] / x[0]) ** 2)
    return np.sum(x[1] * (1 + r) * np.exp(-r))


SMOOTH = {
    "zeroed": zeroed,
    "picked_later": picked_later,
    "recurrence": skipped_in_a_recurrence,
    "matern": matern,
    "dose": lambda x: np.sum((1 / (1 + (x[0] / T) ** x[1]) - Y) ** 2),
    "log_dose": lambda x: np.sum(scipy.special.expit(x[1] * (np.log(T) - x[0]))),
    "weibull": lambda x: np.sum(np.exp(-(np.sin(T * x[0] / 2) ** (x[1] / 2)))),
    "censored": lambda x: np.sum(np.log(scipy.special.ndtr((LIMITS - x[0]) / x[1]))),
    "survival": lambda x: np.sum(np.exp(-((LIMITS / x[0]) ** x[1]))),
    "overflow": lambda x: np.sum(x[1] / np.cosh(200 * x[0] * T)),
    "own_angle": lambda x: np.sum(np.arccos(np.cos(x[0] * (T[:50, None] - T[:50]) * 9)) * x[1]),
    "own_power": lambda x: np.sum(((T[:50, None] * x[0] - T[:50] * x[0]) ** 2) ** (x[1] / 4)),
}


def slopes(function, step):
    return np.array([(function(X + h) - function(X - h)) / (2 * step) for h in step * np.eye(2)])


@pytest.mark.parametrize("name", SMOOTH)
def test_a_zero_or_masked_term_stays_zero(name):
    f = SMOOTH[name]
    model = mp.Model(f, X)
    gradient, hessian = slopes(f, 1e-5), slopes(model.grad, 1e-5)
    assert model.grad(X) == pytest.approx(gradient, rel=1e-6)
    assert model.hess(X) == pytest.approx(hessian, abs=1e-6 * abs(hessian).max())
    if name in ("zeroed", "dose"):
        assert model.grad(X, "float32") == pytest.approx(gradient, rel=1e-3)
        assert model.hess(X, "float32") == pytest.approx(hessian, abs=1e-3 * abs(hessian).max())


@pytest.mark.parametrize(
    "n, fmt", [(5, "float16"), (5, "float64"), (5000, "float32"), (600_000, "float64")]
)
def test_a_nan_that_only_some_points_meet(n, fmt):
    """Each length has its own way of noticing it: after the loop, within it, and on threads."""
    model = mp.Model(lambda x: np.sum(1 / (1 + (3 / x) ** 2)), np.ones(n), ["float64"])
    x = np.ones(n)
    x[-2] = 0
    for _ in range(2):  # the fallback compiles in the first call
        assert np.allclose(model.grad(x, fmt), 18 * x / (9 + x**2) ** 2, rtol=1e-2)


def test_a_solver_and_its_bounds_get_the_fallback():
    model = mp.Model(lambda x: (x[0] - 2) ** 2 + 1 / np.cosh(900 * x[0]), [0.1], error="interval")
    assert model.grad_with_error([1.5]) == (-1, np.inf)
    assert mp.minimize(model).x == pytest.approx([2])
    response = T**1.5 / (2**1.5 + T**1.5)
    fit = mp.minimize(lambda x: np.sum((1 / (1 + (x[0] / T) ** x[1]) - response) ** 2), X)
    assert fit.success and fit.x == pytest.approx([2, 1.5])


@pytest.mark.parametrize("f", [lambda x: np.cbrt(x[0]) ** 3, lambda x: np.sqrt(x[0]) ** 2])
def test_a_slope_that_the_chain_rule_cannot_find_is_not_called_zero(f):
    assert np.isnan(mp.Model(f, [1.0]).grad([0.0])).all()


def test_no_gradient_where_f_has_no_value():
    assert np.isnan(mp.Model(lambda x: np.log(1 + np.cosh(x[0])), [1.0]).grad([1e4])).all()


def huber(x):
    inner = np.minimum(abs(x), 1.0)
    return np.sum(inner**2 + 2 * (abs(x) - inner))


def stored_sizes(x):
    sizes = abs(x)
    sizes *= sizes
    return sizes.sum()


def matern_of_a_point(x):
    r = np.sqrt(np.sum(x**2))
    return -2 * (1 + r) * np.exp(-r)


SQUARES = [  # each is x @ x, to second order at 0
    lambda x: np.sum(abs(x) ** 2),
    lambda x: np.sum(abs(x) * abs(-x)),
    lambda x: np.sum(abs(x**2)),
    lambda x: np.sum(np.maximum(x, 0) ** 2 + np.minimum(x, 0) ** 2),
    lambda x: sum(max(0.0, v) ** 2 + max(-v, 0.0) ** 2 for v in x),
    lambda x: np.sum(np.where(x > 0, x**2, 0) + np.where(x < 0, x**2, 0)),
    lambda x: np.sum((np.sign(x) * x) ** 2),
    lambda x: np.sum(np.sqrt(x**2) ** 2.0 + abs(x) ** 2.5),
    lambda x: np.linalg.norm(x) * np.linalg.norm(x),
    lambda x: np.sum(np.hypot(x[:3], x[3:]) ** 2),
    lambda x: -2 * np.cos(np.sqrt(x @ x)),
    lambda x: np.sum(cdist(x.reshape(3, 2), np.zeros((1, 2))) ** 2),
    lambda x: 6 * (np.std(x) ** 2 + np.mean(x) ** 2),
    lambda x: np.sum(8 * (np.maximum(x, 0) + np.log1p(np.exp(-abs(x))))),
    huber,
    stored_sizes,
    matern_of_a_point,
]


@pytest.mark.parametrize("f", SQUARES)
def test_hessian_at_a_removable_kink(f):
    assert mp.Model(f, np.ones(6), "float64").hess(np.zeros(6)) == pytest.approx(2 * np.eye(6))


def test_kinks_between_variables_in_float32():
    v = np.cos(np.arange(N))
    model = mp.Model(lambda x: np.sum(abs(np.diff(x)) ** 2), T)
    expected = -2 * np.diff(np.diff(v), prepend=0, append=0)
    assert model.hprod(np.ones(N), v, "float32") == pytest.approx(expected, abs=1e-5)


def test_kink_in_a_hand_written_gradient():
    model = mp.Model(lambda x: x @ x, X, grad=lambda x: 2 * np.sign(x) * abs(x))
    assert model.hess([0, 0]) == pytest.approx(2 * np.eye(2))


def test_a_branch_that_guards_a_domain_is_respected():
    model = mp.Model(lambda x: np.sum(np.where(x > 0, x * np.log(x), 0) + x**2), np.ones(6))
    assert model.hess(np.zeros(6)) == pytest.approx(2 * np.eye(6))
