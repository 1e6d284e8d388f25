"""MPR2 against R2, the published outcomes, and each of its safeguards."""

import math
import os
import subprocess
import sys
from itertools import combinations

import ml_dtypes
import numpy as np
import pytest
from spy_objective import Spy, rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp

FOUR = ("bfloat16", "float16", "float32", "float64")
THREE, LOW = FOUR[1:], FOUR[1:3]
JULIA = mp.MPR2Params(eta0=0.01, eta1=0.02, eta2=0.95, kappa_m=0.02, gamma1=0.25, gamma2=2.0)
both = pytest.mark.parametrize("solve", [mp.mpr2, mp.mpr2_lbfgs])


def textbook_r2(x, iterations, params):
    f, g = rosenbrock(x), rosenbrock_gradient(x)
    sigma = 2.0 ** round(math.log2(np.linalg.norm(g.astype(float)) + 1))
    iterates = [x]
    for _ in range(iterations):
        s = (-g.astype(float) / sigma).astype(x.dtype)
        trial = rosenbrock(x + s)
        rho = (float(f) - float(trial)) / -(g.astype(float) @ s.astype(float))
        if rho >= params.eta1:
            x, f, g = x + s, trial, rosenbrock_gradient(x + s)
        sigma *= params.gamma1 if rho >= params.eta2 else 1 if rho >= params.eta1 else params.gamma2
        iterates.append(x)
    return np.array(iterates, dtype=float)


@pytest.mark.parametrize("params", [mp.MPR2Params(), JULIA, mp.MPR2Params(gamma1=0.3, gamma2=1.7)])
@pytest.mark.parametrize("fmt", ["float32", "float64"])
def test_one_format_is_r2_bit_for_bit(fmt, params):
    x0 = np.linspace(-1.2, 1.7, 22).astype(fmt)
    model = mp.Model(Spy(22), x0, [fmt], gamma=lambda n, u: 0.0)
    expected = textbook_r2(x0, 300, params)
    options = {"params": params, "max_iter": 300, "history": "x", "rtol": 0}
    assert np.array_equal(mp.mpr2(model, strict=True, **options).history["x"], expected)
    assert np.array_equal(mp.r2(model, **options).history["x"], expected)


@both
@pytest.mark.parametrize("formats", [pair for k in (2, 4) for pair in combinations(FOUR, k)])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 3e4])
def test_no_forbidden_evaluation(solve, formats, scale):
    """Every point that a kernel receives is exactly the solver's x or c."""
    weights = np.array([1.0, 2.0, 5.0])
    model, spy = spied(
        scale * np.array([0.3, -1.7, 1.1]),
        formats,
        f=lambda x: np.sum(weights * (x.astype(float) / scale - 2.3) ** 2),
        grad=lambda x: 2 * weights * (x.astype(float) / scale - 2.3) / scale,
    )
    points = set()

    def note(solver, data):
        points.update([solver.x.tobytes(), solver.c.tobytes()])
        return mp.strategies.compute_f_at_c(solver, data)

    result = solve(model, max_iter=200, strategy=mp.Strategy(compute_f_at_c=note), history="x")
    points.update(x.tobytes() for x in result.history["x"])
    assert {x.tobytes() for _, _, x in spy.calls} <= points


def test_conversions_without_f16c():
    code = (
        "import numpy as np, ml_dtypes\n"
        "from mpr2nb._native.lanes import Pass\n"
        "from mpr2nb._native.machine_code import load\n"
        "from mpr2nb._solvers.engine.passes import convert_pass\n"
        "from test_mpr2 import check_conversions\n"
        "library = load(convert_pass.llvm_text())\n"
        "check_conversions(library.address(convert_pass.symbol))\n"
    )
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def check_conversions(address):
    import ctypes

    from mpr2nb._native.lanes import Span, Vector

    def pointer(array, kind=ctypes.c_uint8):
        return array.ctypes.data_as(ctypes.POINTER(kind))

    convert = ctypes.CFUNCTYPE(None, *map(ctypes.POINTER, (Span, Vector, Vector)))(address)
    random = np.random.default_rng(0)
    values = (random.standard_normal(4096) * 10 ** random.uniform(-9, 6, 4096)).astype("float32")
    for code, dtype in enumerate((ml_dtypes.bfloat16, np.float16)):
        rounded, sums = np.empty(values.size, dtype), np.zeros(1)
        span = Span(0, values.size, pointer(sums, ctypes.c_double))
        convert(span, Vector(pointer(values), 2), Vector(pointer(rounded), code))
        with np.errstate(over="ignore"):
            assert np.array_equal(rounded, values.astype(dtype))
        assert sums[0] == np.sum(rounded.astype("float32") != values)


def published(f, x0, f_errors, g_errors, strategy=None):
    model = mp.Model(f, x0, LOW, obj_rel_err=f_errors, grad_rel_err=g_errors)
    return mp.mpr2(model, params=JULIA, strict=True, strategy=strategy)


def square(x):
    return x @ x


def raised_square(x):
    return x @ x + 0.5


def test_published_quadratic():
    errors = [math.sqrt(np.finfo(name).eps) for name in LOW]
    result = published(square, [1, 1], errors, errors)
    assert result.status == "first_order" and result.grad_norm == pytest.approx(6.905e-4, rel=1e-4)


def test_published_inexact_objective():
    result = published(raised_square, [1.5, 1.5], [0.01, 0.005], [0.05, 0.01])
    assert (result.status, result.nit) == ("exception", 3)
    for part in ("omega_f = 0.00391", "eta0 * decrease = 0.00281", "strict=False"):
        assert part in result.message


def test_published_descent_fallback():
    strategy = mp.strategies.descent_fallback(0.01)
    result = published(raised_square, [1, 1], [0.01, 0.005], [0.05, 0.01], strategy)
    assert result.status == "first_order" and result.nit > 100
    assert result.fun == np.float32(raised_square(result.x))


def test_published_rosenbrock():
    assert published(rosenbrock, [1.5, 1.5], [0.01, 0], [0.01, 0]).status == "first_order"


def test_published_step_size_rule():
    result = published(square, [1.5, 1.5], [0, 0], [0, 0], mp.strategies.step_size_rule())
    assert result.status == "first_order" and result.counters.obj["float16"] > 0


def test_published_step_too_small_for_any_format():
    result = published(rosenbrock, [1.5, 1.5], [0, 0], [0, 0], mp.strategies.step_size_rule())
    assert result.status == "exception" and "compute_f_at_x returned False" in result.message


@pytest.mark.parametrize("name", ["BEALE", "ENGVAL1"])
def test_a_small_mu_factor_does_not_let_rounding_outweigh_the_step(name):
    model = mp.problem(name, formats=("float16", "float32", "float64"))
    assert mp.mpr2(model, mu_factor=0.01, max_iter=5 * mp.r2(model).nit).success


def test_strict_stops_on_mu_where_relaxed_goes_on():
    model = mp.Model(square, [1.0, 2.0], grad_rel_err=[0.5, 0.3])
    result = mp.mpr2(model, strict=True)
    assert result.status == "exception" and "0.3 exceeds kappa_m = 0.2" in result.message
    assert mp.mpr2(model, strict=True, mu_factor=0.1).success
    assert mp.mpr2(model).success


@both
@pytest.mark.parametrize("strict", [False, True])
def test_gradient_that_vanishes_in_a_low_format(solve, strict):
    def gradient(x):
        return 2 * x if x.dtype == float or abs(x[0]) > 0.5 else 0 * x

    model, _ = spied([3.0], f=lambda x: 0.3 * x @ x, grad=lambda x: 0.3 * gradient(x))
    result = solve(model, strict=strict)
    assert result.status == "first_order" and abs(result.x[0]) < 1e-6


def arrowhead(x):
    return np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def cosine(x):
    return np.sum(np.cos(x[:-1] ** 2 - 0.5 * x[1:]))


@both
def test_audit_survives_cancellation(solve):
    model = mp.Model(arrowhead, np.ones(100), THREE)
    result = solve(model)
    assert result.status == "first_order" and result.nit < 300
    assert result.counters.grad["float64"] < result.njev


def test_gradients_judge_where_f_is_too_noisy():
    model = mp.Model(cosine, np.ones(100))
    assert mp.r2(model).status == "small_step"
    assert mp.mpr2(model).status == "first_order"


@both
def test_offset_does_not_force_float64(solve):
    model = mp.Model(lambda x: 1e4 + np.sum(np.arange(1, 31) * (x - 0.01) ** 2), np.ones(30))
    result = solve(model, rtol=1e-5)
    assert result.success and result.counters.obj["float32"] > 0.8 * result.nfev


def test_foreseen_rejections_cost_nothing_and_are_right():
    weights = np.array([1.0, 100.0])
    model = mp.Model(lambda x: 1e6 + weights @ x**2, [1.0, 1.0])
    result = mp.mpr2(model, rtol=1e-5, history="x")
    history = result.history
    foreseen = np.flatnonzero(np.diff(history["nfev"]) == 0)
    assert result.success and len(foreseen) > 0.05 * result.nit
    for row in foreseen:
        g = 2 * weights * history["x"][row]
        assert 1 - (weights @ g**2) / (g @ g) / history["sigma"][row] < 0.1 + 1e-3


def test_predicted_mu_spares_gradients():
    model = mp.Model(rosenbrock, [-1.2, 1.0], THREE, grad_rel_err=[0.5, 1e-7, 0])
    assert mp.mpr2(model, max_iter=200).counters.grad["float16"] == 0


def test_exact_candidates_stay_low_however_large_x():
    """The bound u * (phi + 1) would rule float16 out; the measured rounding is 0."""
    model, spy = spied([2047.0, 1.0], THREE, f=lambda x: x[1] ** 2, grad=lambda x: [0, 2] * x)
    assert mp.mpr2(model, strict=True).success and spy.count("f", "float16") > 0


@both
def test_one_absorbed_entry_does_not_stop_the_run(solve):
    model, _ = spied(
        [1e9, 1.0],
        f=lambda x: 1e-30 * x[0] + x[1] ** 4,
        grad=lambda x: np.array([1e-30, 4 * x[1] ** 3]),
    )
    assert solve(model, atol=1e-4).success


@both
@pytest.mark.parametrize("strict", [False, True])
def test_overflow_at_a_trial_point_shortens_the_step(solve, strict):
    model = mp.Model(lambda x: np.exp(1e5 * x[0] ** 2), [1e-3], THREE)
    assert solve(model, strict=strict, atol=1e-2).success


@both
@pytest.mark.parametrize("start", [300.0, 1e20, 1e100])
def test_large_start(solve, start):
    result = solve(mp.Model(square, [start, -start], THREE), rtol=0, atol=1e-6)
    assert result.success and np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize("solve", [mp.lbfgs, mp.mpr2_lbfgs])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_pairs_whose_squares_are_out_of_range(solve, scale):
    model, _ = spied(
        formats="float64",
        f=lambda x: scale * rosenbrock(x),
        grad=lambda x: scale * rosenbrock_gradient(x),
    )
    result = solve(model, atol=0, max_iter=100)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)


@both
def test_solution_format(solve):
    model, spy = spied([0.1, 0.7], THREE, f=lambda x: square(x - 0.3), grad=lambda x: 2 * (x - 0.3))
    result = solve(model, solution_format="float16")
    assert result.status == "small_step" and result.x.dtype == np.float16
    assert np.array_equal(result.x, np.float16([0.3, 0.3]))
    assert all(np.array_equal(x, x.astype("float16")) for _, _, x in spy.calls)
    assert result.fun == square(result.x.astype(float) - 0.3)
    assert solve(model).x.dtype == np.float64
    with pytest.raises(ValueError, match="solution_format"):
        solve(model, solution_format="bfloat16")
    with pytest.raises(ValueError, match="range of float16"):
        solve(model, solution_format="float16", x=[1e6, 0])


@pytest.mark.parametrize(
    "change, text",
    [
        ({"eta0": 0.06}, "eta0 <= eta1 / 2"),
        ({"eta1": 0.8}, "eta1 <= eta2"),
        ({"kappa_m": 0.21}, "kappa_m / 2"),
        ({"gamma2": 1}, "1 < gamma2"),
        ({"eta0": -0.1}, "eta0 must be"),
    ],
)
def test_invalid_parameters(change, text):
    with pytest.raises(ValueError, match=text):
        mp.MPR2Params(**change)


@pytest.mark.parametrize("solve", [mp.lbfgs, mp.mpr2_lbfgs])
@pytest.mark.parametrize("n, memory", [(6, 3), (40_000, 4)])
def test_direction_is_the_two_loop_recursion(solve, n, memory):
    weights = np.linspace(1, 30, n)
    model, _ = spied(
        np.ones(n), ["float64"], f=lambda x: weights @ x**2, grad=lambda x: 2 * weights * x
    )
    path = solve(model, memory=memory, max_iter=9, history="x").history["x"]
    moves = [move for move in np.diff(path, axis=0) if move.any()]
    *earlier, last = moves
    pairs = [(s, 2 * weights * s) for s in earlier[-memory:]]
    q, alphas = 2 * weights * (path[-1] - last), []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    q *= pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1])
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q = q + (alpha - y @ q / (s @ y)) * s
    assert last / np.linalg.norm(last) == pytest.approx(-q / np.linalg.norm(q), abs=1e-10)


def test_iterates_do_not_depend_on_the_number_of_threads(monkeypatch):
    model, results = mp.problem("GENROSE", n=400_003), []
    for threads in (1, 2, 3):
        monkeypatch.setattr("mpr2nb._solvers.steps.lbfgs.thread_count", lambda k=threads: k)
        solver = mp.MPR2LBFGSSolver(model)
        results.append(solver.solve(max_iter=14).x.tobytes())
        assert sum(share.started for share in solver._workspace.rule._shares) == threads - 1
    assert results[0] == results[1] == results[2]
