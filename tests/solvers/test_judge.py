"""One test decides every minimum, from the point alone."""

import numpy as np
import pytest
import scipy.optimize
from drawn_checks import boxed, run

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
FORMS = pytest.mark.parametrize("wrap", [lambda f: f, boxed], ids=["compiled", "black box"])
T = np.linspace(0, 4, 25)
Y = 2 * np.exp(-0.9 * T) + 0.02 * np.cos(23 * T)


def residuals(p, unit=1.0):
    return p[0] * np.exp(-p[1] * T) - unit * Y


BEST = scipy.optimize.least_squares(residuals, [2, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15).x


@FORMS
@pytest.mark.parametrize("unit", [1e-13, 1e-20])
def test_the_size_of_the_start_is_forgotten(wrap, unit):
    result = mp.minimize(wrap(lambda p: np.sum(residuals(p, unit) ** 2)), [1, 1])
    assert result.success and result.x / [unit, 1] == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize("n", range(205, 330, 15))
def test_the_square_of_a_bowl(n):
    result = mp.minimize(lambda x: np.sum(np.linspace(1, 300, n) * x * x) ** 2, np.ones(n))
    assert result.success and abs(result.x).max() < 1e-6


def test_an_inert_parameter_does_not_stop_a_black_box_fit():
    fit = mp.least_squares(boxed(lambda p: residuals(p) + 0 * p[2]), [1, 2, 5])
    assert fit.x == pytest.approx([*BEST, 5], rel=1e-5)


def test_a_jitclass_forgets_its_last_run():
    f = boxed(lambda p: np.sum(residuals(p, 500) ** 2))
    solver = mp.AutoSolver(mp.Model(f, [1.0, 1.0])).jitclass()
    for start in np.random.default_rng(2).uniform(0.2, 3, (25, 2)) * [1000, 1]:
        solver.reset(start)
        assert solver.run() and solver.x / [500, 1] == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_model_made_of_noise_shows_no_root(seed):
    random = np.random.default_rng(seed)
    noisy = lambda p: residuals(p) + 0.2 * random.normal(size=T.size)  # noqa: E731
    fit = mp.least_squares(noisy, [1, 1], method="derivative-free")
    assert fit.result.status != "small_residual"


@FORMS
def test_a_special_case_of_a_formula_is_left(wrap):
    def f(x):
        return ((1.0 if x[0] == 0 else np.expm1(x[0]) / x[0]) - 2) ** 2

    result = mp.minimize(wrap(f), [0.0, 0.0])
    assert result.success and result.fun < 1e-15


def test_a_saturated_model_is_no_minimum():
    """With both large, p[1] / (T + p[2]) is a constant, and the fit is a level line."""
    t = np.arange(50.0, 130, 5)
    y = 0.006 * np.exp(6200 / (t + 345)) * (1 + 1e-4 * np.cos(t))

    def f(p):
        return np.sum((p[0] * np.exp(p[1] / (t + p[2])) - y) ** 2)

    least = mp.minimize(f, [0.006, 6200, 345]).fun
    for start in [y.mean(), 1e-3, 1e15], [y.mean() / np.e, 1e20, 1e20], [y.mean(), -1e4, 1e25]:
        result = mp.minimize(f, start, max_iter=2000)
        assert not result.success or result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_variable_that_cancels_is_flat(seed):
    random = np.random.default_rng(seed)
    features = np.c_[random.normal(size=(9, 3)), np.ones(9)]
    means = np.r_[random.dirichlet(np.full(9, 4.0)) @ features[:, :3], 1]

    def f(x, a, b):
        return np.log(np.sum(np.exp(a @ x))) - b @ x

    result = mp.minimize(f, np.zeros(4), (features, means))
    assert result.success and result.x_error[3] == np.inf and result.x_error[:3].max() < 1e-6


@FORMS
@pytest.mark.parametrize("power", [4, 6])
@pytest.mark.parametrize("start", [-1.0, 0.5, 4.0])
def test_x_error_reaches_as_far_as_f_is_level(wrap, power, start):
    coefficients = np.poly([2.0] * power)  # whose terms cancel at 2
    result = mp.minimize(wrap(lambda x: np.polyval(coefficients, x[0])), [start])
    assert result.success and abs(result.x[0] - 2) <= 3 * result.x_error[0] < 0.5


def test_an_angle_without_meaning_stays_until_it_has_one():
    """While the spot is round, the angle's slope and curvature are rounding error."""
    grid = np.indices((13, 13)).reshape(2, -1) - 6.0

    def spot(grid, height, x, y, wide, high, angle):
        u, v, cos, sin = grid[0] - x, grid[1] - y, np.cos(angle), np.sin(angle)
        along, across = (u * cos + v * sin) / wide, (v * cos - u * sin) / high
        return height * np.exp(-0.5 * (along**2 + across**2))

    random = np.random.default_rng(3)
    for angle in np.linspace(0.1, 0.7, 8):
        truth = [50, 0.4, -0.3, 1.4, 2.6, angle]
        image = spot(grid, *truth) + random.normal(size=169)
        best = scipy.optimize.curve_fit(spot, grid, image, truth)[0]
        found = mp.curve_fit(spot, grid, image, [40, 0, 0, 2, 2, 0])[0]
        assert abs(found[5]) < 100
        assert spot(grid, *found) == pytest.approx(spot(grid, *best), abs=1e-4)


def test_a_black_box_is_not_held_in_a_corner_by_differences_from_afar():
    rng = np.random.default_rng(0)
    data, labels = rng.normal(size=(60, 3)), rng.choice([-1, 1], 60)

    def f(x):
        return np.sum(np.logaddexp(0, -labels * (data @ x) / 4e-6))

    result = mp.minimize(boxed(f), np.ones(3), bounds=[(-2e-5, 1)] * 3)
    assert result.success and result.fun < f(np.zeros(3))


def test_a_penalty_is_no_minimum():
    result = mp.minimize(lambda x: 1e10 if x[0] <= 0 else 1e30 / x[0] + x[1] ** 2, [-1.0, 1.0])
    assert result.status == "stalled" and "plateau" in result.message


def test_a_degenerate_minimum_at_zero_is_not_flat():
    result = mp.minimize(lambda x: (x[0] + 3 * x[1]) ** 2 + (x[0] - x[1]) ** 4, [2.0, -1.0])
    assert result.success and result.fun == 0 and "flat" not in result.message


@FORMS
@pytest.mark.parametrize("seed", range(4))
def test_factors_that_start_at_zero_find_their_signs(wrap, seed):
    table = 1e18 * np.random.default_rng(seed).normal(size=(2, 3))
    f = wrap(lambda x: np.sum((np.outer(x[:2], x[2:]) - table) ** 2))
    least = np.linalg.svd(table)[1][1] ** 2
    assert mp.minimize(f, np.zeros(5)).fun == pytest.approx(least, rel=1e-6)


@FORMS
def test_a_model_that_has_vanished_is_a_plateau_but_a_constant_is_not(wrap):
    def f(p):
        return np.sum((p[0] * np.exp(-((T - p[1]) ** 2) / p[2] ** 2) - Y) ** 2)

    result = mp.minimize(wrap(f), [1.0, -3e7, 1e-7], bounds=[(0, 9), (-4e7, 9), (1e-8, 1)])
    assert not result.success or result.fun < Y @ Y - 1
    assert mp.minimize(wrap(lambda x: 5 + 0 * np.sum(x)), [1.0, 2.0]).success


@pytest.mark.parametrize("seed", [2005451, 2036075, 1040382])
def test_a_spike_that_differences_miss_is_no_minimum(seed):
    assert run(seed).kind != "false success"
