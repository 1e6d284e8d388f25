"""Compiled objectives against the Python functions that they came from."""

import math
import subprocess
import sys
import zlib

import corpus_control
import corpus_numpy
import ml_dtypes
import numpy as np
import pytest
import random_objectives

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

CASES = corpus_control.CASES | corpus_numpy.CASES
DTYPES = {"bfloat16": ml_dtypes.bfloat16, "float16": np.float16, "float32": np.float32}
# Exact in every format, and away from the kinks of the corpus.
X = np.array([24, -14, 40, 12, -36, 20, 7, -28, 34, -9, 17, -5]) / 32


def slope(function, direction, step=2.0**-12):
    """A fourth-order central difference."""
    near, far = (
        function(X + h * direction) - function(X - h * direction) for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize("name", CASES)
def test_value_derivatives_and_bounds(name):
    f = getattr(CASES[name], "py_func", CASES[name])
    value, gradient = f(X.copy()), np.array([slope(f, unit) for unit in np.eye(12)])
    scale = 1 + np.linalg.norm(gradient)
    model = mp.Model(CASES[name], X, (*DTYPES, "float64"), error="interval")
    assert model.obj(X) == pytest.approx(value, rel=1e-12, abs=1e-12)
    assert model.grad(X) == pytest.approx(gradient, abs=1e-9 * scale)
    direction = np.cos(np.arange(12))
    assert model.hprod(X, direction) == pytest.approx(
        slope(model.grad, direction), abs=1e-7 * scale
    )

    fmt = list(DTYPES)[zlib.crc32(name.encode()) % 3]  # one each keeps the suite quick
    eps = float(ml_dtypes.finfo(DTYPES[fmt]).eps)
    low, bound = model.obj_with_error(X, fmt)
    assert float(DTYPES[fmt](low)) == low
    assert abs(low - value) <= min(bound + 1e-12, 50 * eps * (1 + abs(value)))
    low, relative = model.grad_with_error(X, fmt)
    assert low.dtype == DTYPES[fmt]
    error = np.linalg.norm(low.astype(float) - gradient)
    assert error <= min(relative * np.linalg.norm(low.astype(float)) + 1e-8, 50 * eps * scale)
    if fmt == "float32":
        assert bound < 1e-3 * (1 + abs(value)) and relative < 1e-3


@pytest.mark.parametrize("seed", [1, 2, 3, 6])
def test_random_program(seed):
    assert random_objectives.check_program(seed)


@pytest.mark.parametrize("fmt", DTYPES)
def test_each_operation_is_rounded_as_in_numpy(fmt):
    def f(x, c):
        state = x[0]
        for k in range(1, 6):
            state = state + (x[k] - state * state) / c(7.3)
        return np.sqrt(abs(state - c(0.1)))

    model = mp.Model(f, np.ones(6), fmt, args=(float,))
    for x in np.random.default_rng(3).uniform(-2, 2, (300, 6)).astype(DTYPES[fmt]):
        assert model.obj(x.astype(float), fmt) == float(f(x, DTYPES[fmt]))


@pytest.mark.parametrize("fmt", DTYPES)
def test_data_and_work_arrays_are_in_the_format(fmt):
    def f(x, data):
        work = np.zeros(8)
        work += x
        work += data
        return np.sum(work - x)

    big = 2 / float(ml_dtypes.finfo(DTYPES[fmt]).eps)
    model = mp.Model(f, np.ones(8), (fmt, "float64"), args=(np.full(8, 0.75),))
    assert model.obj(np.full(8, big), fmt) == 0
    assert model.obj(np.full(8, big)) == 6


@pytest.mark.optimized
def test_long_sums_and_means_keep_their_accuracy():
    x = np.full(200_000, 0.7)
    assert mp.Model(np.sum, x).obj(x, "float32") == pytest.approx(140_000, rel=2e-6)
    assert mp.Model(np.mean, x, "float16").obj(x) == pytest.approx(0.7, rel=2e-3)


def test_infinities_and_nan_pass_through():
    model = mp.Model(lambda x: np.sum(np.exp(x)) + np.max(np.log(x)), np.ones(20))
    assert model.obj(np.full(20, 100.0), "float32") == math.inf
    assert math.isnan(model.obj(np.linspace(-1, 1, 20)))


def test_squared_norm_is_smooth_at_zero():
    model = mp.Model(lambda x: np.linalg.norm(x) ** 2 + np.linalg.norm(x) ** 3, np.zeros(6))
    assert not model.grad(np.zeros(6)).any()
    assert model.hess(np.zeros(6)) == pytest.approx(2 * np.eye(6))


def test_hand_written_softplus_has_its_slope_at_zero():
    model = mp.Model(lambda x: np.sum(np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))), np.zeros(6))
    assert model.grad(np.zeros(6)).tolist() == [0.5] * 6


def test_hand_written_gradient_runs_in_every_format():
    def grad(x, centre):
        g = np.zeros_like(x)
        g[:] = 4 * (x - centre) ** 3 + 1  # wrong on purpose, so that we know whose it is
        return g

    model = mp.Model(lambda x, centre: np.sum((x - centre) ** 4), X, args=(0.5,), grad=grad)
    assert model.grad(X, "float32") == pytest.approx(grad(X, 0.5), rel=1e-5)
    assert model.hess(X) == pytest.approx(np.diag(12 * (X - 0.5) ** 2))


def test_tolerance_that_a_low_format_cannot_reach_does_not_hang():
    def f(x):
        root = x[0]
        while abs(root * root - x[0]) > 1e-12:
            root = (root + x[0] / root) / 2
        return (root - 2) ** 2

    model = mp.Model(f, [2.0])
    assert math.isnan(model.obj([2.0], "float32"))
    assert mp.mpr2_lbfgs(model).x == pytest.approx([4], abs=1e-5)


def test_function_without_source_on_a_cpu_without_half_conversions(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    code = """
import numpy as np, mpr2nb as mp
def f(x):
    s = 0.0
    for v in x: s += np.exp(v) * 0.3
    return s
x = np.linspace(-1, 1, 200)
g = mp.Model(f, x, "float16").grad(x)
assert g.dtype == "float16" and abs(g - 0.3 * np.exp(x)).max() < 2e-3
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
