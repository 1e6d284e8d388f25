"""Bounds, in every method that keeps them."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize as so
from spy_objective import Spy, rosenbrock, rosenbrock_gradient

import mpr2nb as mp

METHODS = ("auto", "mpr2-lbfgs", "mpr2")
ALL_FORMATS = ("bfloat16", "float16", "float32", "float64")


def projected_norm(model, x):
    return np.linalg.norm(np.clip(x - model.grad(x), *model.bounds) - x)


def drawn_box(random, n):
    """With one-sided, absent and equal bounds, none of which a low format holds."""
    lower = random.uniform(-1, 0.2, n)
    upper = lower + random.uniform(0.05, 1.5, n)
    lower[random.random(n) < 0.2], upper[random.random(n) < 0.2] = -np.inf, np.inf
    return lower, upper


def squares(x, a, b):
    return np.sum((a @ x - b) ** 2)


def recorded(f):
    """A black box, and the points at which it is called."""
    seen = []

    def box(x, *args):
        seen.append(x.copy())
        return f(x, *args)

    return box, seen


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formats", [("float32", "float64"), ALL_FORMATS])
def test_drawn_least_squares_match_an_active_set_method(method, formats):
    random = np.random.default_rng(0)
    for _ in range(8):
        a, b, (lower, upper) = (
            random.normal(size=(30, 9)),
            3 * random.normal(size=30),
            drawn_box(random, 9),
        )
        spy = Spy(9, lambda x, a=a, b=b: squares(x, a, b), lambda x, a=a, b=b: 2 * (a @ x - b) @ a)
        model = mp.Model(spy, 2 * random.normal(size=9), formats, bounds=so.Bounds(lower, upper))
        result = mp.minimize(model, method=method)
        exact = so.lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14)
        assert result.success and result.x == pytest.approx(exact.x, abs=1e-6)
        assert np.array_equal(result.active_mask, exact.active_mask)
        assert np.array_equal(result.x[exact.active_mask < 0], lower[exact.active_mask < 0])
        assert np.array_equal(result.x[exact.active_mask > 0], upper[exact.active_mask > 0])
        assert all((lower <= x).all() and (x <= upper).all() for _, _, x in spy.calls)
        assert result.fun == spy.f(result.x) and np.array_equal(result.jac, spy.grad(result.x))
        assert result.grad_norm == pytest.approx(projected_norm(model, result.x), abs=1e-15)


@pytest.mark.parametrize("method", METHODS[1:])
def test_low_formats_serve_beside_bounds_that_they_cannot_hold(method):
    weights = np.linspace(1, 30, 50)
    model = mp.Model(
        lambda x: weights @ (x - np.sin(weights)) ** 4, np.full(50, 2.0), bounds=[(0.1, 3)] * 50
    )
    result = mp.minimize(model, method=method, atol=1e-4, rtol=0)
    assert result.success and result.counters.grad["float32"] > result.counters.grad["float64"]
    assert (result.x[np.sin(weights) < 0] == 0.1).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("grad", [None, rosenbrock_gradient])
def test_a_black_box_is_never_called_outside(method, grad):
    f, seen = recorded(rosenbrock)
    bounds = np.array([(-2, 0.5), (0, 2), (0.3, 0.3), (0, 1), (1 - 1e-7, 1 + 1e-7), (0.9, 1.1)])
    with pytest.warns(mp.BlackBoxWarning):
        model = mp.Model(f, [-5, 5, 0, 0, 0, 0], grad=grad, bounds=bounds)
    options = {} if method == "auto" else {"atol": 1e-4, "rtol": 0}
    result = mp.minimize(model, method=method, restarts="hard", **options)
    assert result.success and result.x == pytest.approx([0.5, 0.25, 0.3, 0.09, 1, 1], abs=1e-5)
    assert mp.check_gradient(model) and model.fingerprint()
    assert model.hess(result.x)[:2, :2] == pytest.approx(so.rosen_hess([0.5, 0.25]), rel=1e-2)
    assert (bounds[:, 0] <= np.min(seen, 0)).all() and (np.max(seen, 0) <= bounds[:, 1]).all()


def test_the_comparison_with_python_stays_inside():
    def f(x):
        if x[0] < 0 or x[1] > 1e-4:
            raise ValueError("outside")
        return (x[0] + 1) ** 2 + (x[1] - 1) ** 2

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert list(mp.minimize(f, [0, 0], bounds=[(0, None), (0, 1e-4)]).x) == [0, 1e-4]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [[0.9, 0.5, 0.5], [0.0, 1.0, -1.0]])
def test_infinite_slopes_at_bounds(method, x0):
    def f(x):
        return np.sum(x[:2] * np.log(x[:2]) + 4 * x[:2]) + np.sqrt(x[2])

    result = mp.minimize(f, x0, method=method, bounds=[(0, 1)] * 3)
    assert result.success and result.x[2] == 0
    assert result.x[:2] == pytest.approx(np.exp([-5, -5]), rel=1e-4)


@pytest.mark.parametrize(
    ("f", "x0", "least"),
    [
        (lambda x: -(x @ x), [0.0, 0.0], -2),  # a maximum in a corner
        (lambda x: x[0] * x[1], [0.0, 0.0], 0),  # a minimum, though the Hessian is indefinite
        (lambda x: -x[0] * x[1], [0.0, 0.0], -1),
        (lambda x: x[0] - 2 * x[1], [0.5, 0.5], -2),  # no curvature at all
        (lambda x: x[0] ** 2 + x[1] ** 4, [0.5, 0.5], 0),  # on the bounds, with no multiplier
        (lambda x: np.exp(-900 * x[0]) + 0 * x[1], [0.01, 0.5], 0),  # no drift, as it is bounded
    ],
)
def test_a_success_is_a_minimum(f, x0, least):
    result = mp.minimize(f, x0, bounds=[(0, 1)] * 2)
    assert result.success and result.fun == pytest.approx(least, abs=1e-20)


def test_units_change_nothing():
    for scale, units in (1e20, np.array([1e9, 1e-9])), (1e-20, np.array([1e-9, 1.0])):
        bounds = so.Bounds(-2 * units, [0.5, 2] * units)
        result = mp.minimize(
            lambda x, s, u: s * rosenbrock(x / u), [-1.2, 1] * units, (scale, units), bounds=bounds
        )
        assert result.success and result.x == pytest.approx([0.5, 0.25] * units, rel=1e-9)
        assert result.x_error[0] == 0


@pytest.mark.parametrize("side", [12, 40])
def test_many_bounds_change_at_once(side):
    """A membrane over an obstacle, whose Hessian is first a skyline and then only products."""

    def energy(x):
        u = np.pad(x.reshape(side, side), 1)
        return np.sum(np.diff(u, axis=0) ** 2) + np.sum(np.diff(u, axis=1) ** 2)

    t = np.linspace(-1, 1, side)
    obstacle = (0.7 - 2 * (t[:, None] ** 2 + t**2)).ravel()
    model = mp.Model(energy, np.ones(side**2), bounds=so.Bounds(obstacle, np.inf))
    result = mp.minimize(model)
    assert result.success and projected_norm(model, result.x) < 1e-7
    assert result.nit < 10 * side and np.count_nonzero(result.active_mask) >= side


def test_proofs_understand_bounds():
    model = mp.Model(rosenbrock, [-1.2, 1.0], bounds=[(None, 0.5), (None, None)])
    x = mp.minimize(model).x
    assert mp.certify(model, x) < 1e-12 < 1 < mp.certify(model, [0.4, 0.25])
    box = mp.certify_minimum(model, x)
    assert box and box.lower[0] == box.upper[0] == 0.5 and box.lower[1] <= 0.25 <= box.upper[1]
    assert not mp.certify_minimum(mp.Model(rosenbrock, x, bounds=[(0.5, 0.9), (0, 1)]), x)
    assert mp.certify_minimum(mp.Model(lambda x: x[0], [1.0], bounds=[(1, 2)]), [1.0])
    with pytest.raises(ValueError, match=r"x\[0\] = 1.0 is outside its bounds"):
        mp.certify(model, [1, 1])
    strict = mp.Model(rosenbrock, [0.4, 0.2], error="interval", bounds=[(None, 0.5), (None, None)])
    assert mp.mpr2(strict, strict=True, atol=1e-4).certified


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ([(0, 1), (1, 0)], r"bounds of x\[1\] leave it no value"),
        ([(0, 1), (np.inf, None)], r"bounds of x\[1\] leave it no value"),
        ([(0, 1), (np.nan, 1)], r"lower bound of x\[1\] is nan"),
        ([(0, "1"), (0, 1)], r"upper bound of x\[0\]"),
        ([(0, 1)], r"1 bounds for 2 variables: x\[1\] has none"),
        (np.ones((3, 2)), r"no x\[2\]"),
        ((0, 1), r"bounds of x\[0\] are 0, which is not a pair"),
        (so.Bounds([0, 0, 0], 1), "3 lower bounds"),
        (5, "cannot be a int"),
    ],
)
def test_bad_bounds_name_the_variable(bounds, words):
    with pytest.raises(ValueError, match=words):
        mp.Model(rosenbrock, [0.5, 0.5], bounds=bounds)


def test_a_model_keeps_its_bounds():
    model = mp.Model(rosenbrock, [2.0, 1.0], bounds=zip([None, 0], [0.5, np.inf], strict=True))
    copy, free = pickle.loads(pickle.dumps(model)), mp.Model(rosenbrock, [0.5, 1.0])
    assert list(copy.x0) == [0.5, 1] and np.array_equal(copy.bounds, [[-np.inf, 0], [0.5, np.inf]])
    assert model.fingerprint() == copy.fingerprint() != free.fingerprint()
    assert np.isinf(free.bounds).all() and not mp.minimize(free).active_mask.any()
    assert "at bounds      upper x[0]" in repr(mp.minimize(copy, [9, -9]))
    for method in ("r2", "lbfgs", "newton", "gradient-descent"):
        with pytest.raises(ValueError, match="cannot keep bounds"):
            mp.minimize(model, method=method)
    with pytest.raises(ValueError, match=r"float32 cannot resolve the bounds of x\[0\]"):
        mp.minimize(rosenbrock, [0, 0], bounds=[(0.1, 0.1), (0, 1)], solution_format="float32")
