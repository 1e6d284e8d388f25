"""What the derivative-free method finds, and what it refuses to call a success."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from simulators import START, Spy, decay, fit, rosenbrock, with_noise

from mpr2nb._fitting.derivative_free.points import Point, Points
from mpr2nb._fitting.derivative_free.subproblem import within_planes
from testproblems import PROBLEMS

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
BEST = scipy.optimize.least_squares(decay, [1, 1, 1], **TIGHT)


def test_the_result_is_scipys():
    spy = Spy(decay)
    found = fit(spy, [1, 1, 1])
    assert found.success and found.status in (1, 2, 3) and found.result.status == "first_order"
    assert found.x == pytest.approx(BEST.x, rel=1e-5) and found.cost == pytest.approx(BEST.cost)
    assert np.array_equal(found.fun, decay(found.x)) and found.result.fun == found.cost
    assert found.jac == pytest.approx(BEST.jac, abs=1e-3)
    assert found.nfev == len(spy.calls) == found.result.counters.obj["float64"] < 60
    assert BEST.keys() <= found.keys() and found["x"] is found.x
    assert np.array_equal(pickle.loads(pickle.dumps(found)).jac, found.jac)


@pytest.mark.parametrize("name", ["BARD", "BOX3", "BROWNDEN", "FREUROTH", "POWELLSG", "WOODS"])
def test_a_success_is_a_minimum(name):
    problem = PROBLEMS[name]
    found = fit(problem.residuals, problem.x0(problem.sizes.smallest), max_eval=2000)
    polished = scipy.optimize.least_squares(problem.residuals, found.x, **TIGHT)
    assert found.success and found.cost <= polished.cost * (1 + 1e-5) + 1e-14


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
@pytest.mark.parametrize("x0", [[1, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 0], [2, 1, 1e-12]], ids=str)
@pytest.mark.parametrize("units", [[1e6, 1e-9, 1], [1e-9, 1e6, 1e6], [1, 1, 1e-9]], ids=str)
def test_any_units(units, x0, size):
    def scaled(x):
        with np.errstate(over="ignore", invalid="ignore"):
            return size * decay(x / units)

    found = fit(scaled, np.multiply(x0, units))
    assert found.success and found.x / units == pytest.approx(BEST.x, rel=1e-4)


def test_a_variable_that_matters_on_a_finer_scale_than_its_size():
    t = 1e6 + np.linspace(-5, 5, 40)

    def peak(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

    found = fit(lambda p: peak(p) - peak([3, 1e6, 1.5]), [2, 1e6 + 0.5, 1])
    assert found.success and found.x == pytest.approx([3, 1e6, 1.5], abs=1e-5)


def test_a_variable_that_falls_far_below_its_start():
    found = fit(lambda x: [math.log(1e9 * x[0]) if x[0] > 0 else math.nan, x[1] ** 2 - 2], [1, 1])
    assert found.success and found.x == pytest.approx([1e-9, 2**0.5], rel=1e-5, abs=0)


def test_units_change_nothing_but_the_numbers():
    units, plain, scaled = np.array([2.0**20, 2.0**-30]), Spy(rosenbrock), Spy(rosenbrock)
    fit(plain)
    fit(lambda x: 2.0**-40 * scaled(x / units), START * units)
    assert np.array(scaled.calls) == pytest.approx(np.array(plain.calls), rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_are_never_crossed(seed):
    random = np.random.default_rng(seed)
    matrix, aim = random.normal(size=(8, 5)), 3 * random.normal(size=8)
    lower = random.normal(size=5)
    upper = lower + 10.0 ** random.integers(-6, 2, 5)
    x0 = np.where(random.random(5) < 0.5, lower, upper)
    options = [{}, {"directions": "random"}, {"initial_points": 2}, {"points": 9}][seed % 4]
    spy = Spy(lambda x: matrix @ x - aim)
    found = fit(spy, x0, bounds=(lower, upper), **options)
    exact = scipy.optimize.lsq_linear(matrix, aim, (lower, upper), "bvls", 1e-14)
    assert ((lower <= spy.calls) & (spy.calls <= upper)).all()
    assert found.success and found.cost == pytest.approx(exact.cost, rel=1e-8)
    assert list(found.active_mask) == list(exact.active_mask) and found.optimality < 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_the_step_against_slsqp(seed):
    random = np.random.default_rng(seed)
    jac, r = random.normal(size=(3 + seed % 4, 4)), random.normal(size=3 + seed % 4)
    normals, gaps = random.normal(size=(6, 4)), random.random(6) * (random.random(6) < 0.6)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def cost(s):
        return np.sum((r + jac @ s) ** 2)

    limits = {"type": "ineq", "fun": lambda s: np.append(gaps - normals @ s, 0.25 - s @ s)}
    best = scipy.optimize.minimize(cost, np.zeros(4), constraints=limits, tol=1e-12)
    step = within_planes(jac, r, 0.5, normals, gaps)
    assert limits["fun"](step).min() > -1e-12 and cost(step) <= best.fun + 1e-8


def test_poisedness_by_hand():
    points = Points(Point(np.zeros(2), np.zeros(1), 0.0), np.ones(2))
    for x in ([1.0, 0.0], [0.0, 0.01]):
        points.put(Point(np.array(x), np.ones(1), 0.5))
    assert points.fit.jac == pytest.approx(np.array([[1, 100]]))
    assert points.poisedness(2.0) == pytest.approx(1 + 2 * math.hypot(1, 100))


def ball(centre, radius):
    return lambda x: centre + (x - centre) * radius / max(radius, np.linalg.norm(x - centre))


def below(normal, level):
    return lambda x: x - normal * max(0, normal @ x - level) / (normal @ normal)


@pytest.mark.parametrize("x0", [START, [0.7, 1.4], [5.0, -3.0]], ids=str)
def test_convex_sets(x0):
    centre, normal, spy = np.array([0.7, 1.5]), np.array([1.0, 1.0]), Spy(rosenbrock)

    def room(x):
        return [0.4 - np.linalg.norm(x - centre), 2.1 - normal @ x]

    found = fit(spy, x0, projections=[ball(centre, 0.4), below(normal, 2.1)])
    limits = {"type": "ineq", "fun": room}
    best = scipy.optimize.minimize(
        lambda x: np.sum(rosenbrock(x) ** 2), centre, constraints=limits, tol=1e-12
    )
    assert found.success and found.x == pytest.approx(best.x, abs=1e-5)
    assert min(min(room(x)) for x in spy.calls) > -1e-10


def test_a_curved_edge_in_many_variables():
    aim = np.arange(1.0, 7)
    found = fit(lambda x: x - aim, np.full(6, 0.1), projections=ball(0, 1))
    assert found.success and found.x == pytest.approx(aim / np.linalg.norm(aim), abs=1e-4)


def test_a_flat_set():
    spy = Spy(lambda x: x**2 - np.array([0.49, 0.09, -0.5]))
    shares = {"bounds": (0, 1), "projections": [lambda x: x + (1 - x.sum()) / 3]}
    found = fit(spy, [0.2, 0.3, 0.5], **shares)
    assert found.success and found.x == pytest.approx([0.7, 0.3, 0], abs=1e-4)
    assert np.sum(spy.calls, axis=1) == pytest.approx(1, abs=1e-10)


def test_progress_before_the_set_is_full():
    aim = np.linspace(2, 3, 30)
    early = fit(lambda x: x - aim, np.ones(30), initial_points=2, max_eval=20)
    waiting = fit(lambda x: x - aim, np.ones(30), max_eval=20)
    assert early.cost < 0.7 * waiting.cost
    assert fit(lambda x: x - aim, np.ones(30), initial_points=2).x == pytest.approx(aim)


@pytest.mark.parametrize(
    "options",
    [
        {"points": 8},
        {"points": 8, "extra_steps": 1},
        {"points": 6, "initial_points": 2},
        {"directions": "random", "seed": 3},
        {"x_scale": [3, 1, 1], "radius": 0.5},
        {"ftol": None, "gtol": None},
        {"ftol": None, "gtol": None, "xtol": None},
    ],
    ids=str,
)
def test_variants_find_the_same_fit(options):
    found = fit(decay, [1, 1, 1], history=True, **options)
    assert found.success and found.x == pytest.approx(BEST.x, rel=1e-4)
    assert found.result.history["points"][-1] == options.get("points", 4)


def test_random_directions_are_orthogonal_and_seeded():
    def first(seed):
        fit(spy := Spy(lambda x: x - 1 + 1e-9), np.ones(4), directions="random", seed=seed)
        return np.array(spy.calls[1:5]) - 1

    assert first(1) @ first(1).T == pytest.approx(0.01 * np.eye(4), abs=1e-12)
    assert not np.allclose(first(1), first(2))


def test_fewer_residuals_than_variables_and_a_scalar():
    assert fit(lambda x: x @ x - 4, [1.0, 2.0, 3.0]).cost < 1e-14
    found = fit(lambda x: x[0] ** 2 + 1, 3.0)
    assert found.success and found.x == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize("failure", [math.nan, math.inf, 1e200, OverflowError])
def test_failed_evaluations_are_survived(failure):
    def fragile(x):
        if len(spy.calls) % 5 != 2:
            return decay(x)
        return math.exp(1e4) if failure is OverflowError else np.full(25, failure)

    found = fit(spy := Spy(fragile), [1, 1, 1])
    assert found.success and found.x == pytest.approx(BEST.x, rel=1e-4)


@pytest.mark.parametrize(
    "fun, cause",
    [
        (lambda x: x - 3 if x[0] < 2 else [math.nan] * 2, "edge of their domain"),
        (lambda x: x - 3 if list(x) == START else math.nan, "edge of their domain"),
        (lambda x: [1.0, 2.0], "do not change"),
        (with_noise(lambda x: np.append(x, np.ones(5)), 0.01), "noisy=True"),
    ],
)
def test_a_dead_end_is_no_success(fun, cause):
    found = fit(fun, max_eval=1000)
    assert not found.success and found.status == -1 and cause in found.message


def test_a_vanishing_slope_leads_to_no_undefined_point():
    fit(spy := Spy(lambda x: [1e30, 1e-300 * x[0], 1e-300 * x[1]]))
    assert np.isfinite(spy.calls).all()


def test_a_simulator_in_float32():
    found = fit(lambda x: decay(x.astype(np.float32)).astype(np.float32), [1, 1, 1])
    assert found.success and found.x == pytest.approx(BEST.x, rel=1e-3)


def test_the_function_may_spoil_its_argument_and_reuse_its_answer():
    out = np.empty(2)

    def untidy(x, shift, *, sign):
        out[:] = sign * rosenbrock(x - shift)
        x[:] = math.nan
        return out

    assert fit(untidy, args=(1,), kwargs={"sign": -1}).x == pytest.approx([2, 2])


def test_the_users_floating_point_settings_hold():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        fit(lambda x: x / 0)


@pytest.mark.parametrize(
    "options, text",
    [
        ({"points": 2}, "3 or more"),
        ({"initial_points": 4}, "at most points"),
        ({"bounds": (0, 2)}, r"x0\[0\] = -1.2"),
        ({"bounds": (2, -2)}, "strictly less"),
        ({"bounds": ([-2] * 3, 2)}, "3 lower bounds"),
        ({"x_scale": [1, 0]}, "x_scale must"),
        ({"xtol": -1}, "xtol must"),
        ({"radios": 1}, "Did you mean 'radius'"),
        ({"samples": lambda *so_far: 0}, "answer of samples"),
        ({"projections": [3]}, "a function"),
        ({"projections": [lambda x: x[:1]]}, r"projections\[0\]"),
        ({"projections": [ball(0, 1), ball(5, 1)]}, "overlap"),
        ({"callback": lambda a, b: 0}, "callback must take"),
        ({"fun": lambda x: np.ones(2 + (x[0] != -1.2))}, "3 residuals"),
        ({"fun": lambda x: None}, r"fun\(x\) must be a vector"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        fit(**{"fun": rosenbrock} | options)
