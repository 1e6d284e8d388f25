"""Interval errors in the model and the solvers, against exact rational arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from spy_objective import rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp

THREE = ("float16", "float32", "float64")


def rational(x):
    return np.array([Fraction(float(entry)) for entry in x])


def within(vector, bound):
    return sum(entry**2 for entry in vector) <= Fraction(bound) ** 2


@pytest.fixture(scope="module")
def model():
    return mp.Model(rosenbrock, [-1.2, 1.0, 0.5, 0.7], THREE, error="interval")


@pytest.mark.parametrize("fmt", THREE)
def test_models_bounds_hold(model, fmt):
    for x in np.random.default_rng(0).uniform(0.9, 1.1, (50, 4)).astype(fmt):
        f, f_error = model.obj_with_error(x, fmt)
        assert abs(Fraction(f) - rosenbrock(rational(x))) <= f_error < 1
        g, g_error = model.grad_with_error(x, fmt)
        gap = rational(g) - rosenbrock_gradient(rational(x))
        assert gap @ gap <= Fraction(g_error) ** 2 * (rational(g) @ rational(g))


@pytest.mark.parametrize("solve", [mp.mpr2, mp.mpr2_lbfgs])
def test_certified_is_a_proof(model, solve):
    result = solve(model, strict=True)
    assert result.certified and "certified" in str(result)
    assert within(rosenbrock_gradient(rational(result.x)), result.tolerance)
    assert result.counters.grad["float32"] > 0


def test_strict_interval_steps_truly_descend(model):
    history = mp.mpr2(model, strict=True, history="x", max_iter=1500).history
    values = [rosenbrock(rational(x)) for x in history["x"]]
    for before, after, accepted in zip(values, values[1:], history["accepted"][1:], strict=False):
        assert after < before if accepted else after == before


def test_what_is_not_certified(model):
    def outcome(**options):
        result = mp.mpr2_lbfgs(mp.Model(rosenbrock, [-1.2, 1], **options), strict=True)
        assert result.success
        return result

    assert outcome(error=("relative", "interval")).certified
    assert not outcome(error=("interval", "relative")).certified
    assert not outcome(error="interval", gamma=lambda n, u: 0).certified
    assert not mp.mpr2_lbfgs(model).certified and not mp.lbfgs(model).certified
    assert not mp.mpr2(model, strict=True, max_iter=3).certified


def test_hand_written_gradient_proves_nothing_about_f():
    model = mp.Model(lambda x: x @ x, [1.0, 2.0], grad=lambda x: 2 * x, error="interval")
    result = mp.mpr2(model, strict=True)
    assert result.success and not result.certified and "hand-written" in result.message


def test_certify_any_point():
    model = mp.Model(rosenbrock, [-1.2, 1.0], formats="float32")
    for x in ([-1.2, 1.0], [1 + 1e-9, 1 + 2e-9], [1.0, 1.0]):
        bound = mp.certify(model, x)
        assert within(rosenbrock_gradient(rational(x)), bound)
        assert bound <= np.linalg.norm(rosenbrock_gradient(np.array(x))) * (1 + 1e-12) + 1e-11
    assert model.counters.grad == {"float32": 0, "float64": 3}
    assert mp.certify(model, [1e200, 0]) == math.inf
    assert mp.certify(mp.Model(lambda x: np.sqrt(x[0]), [1.0]), [-1.0]) == math.inf


def test_black_box_cannot_be_certified():
    with pytest.raises(ValueError, match="black box"):
        mp.certify(spied()[0], [1, 1])
