"""minimize, the baselines' own options, restarts, SciPy, the jitclass and check_gradient."""

import gc
import math

import numpy as np
import pytest
import scipy.optimize
from numba import njit
from spy_objective import Spy, rosenbrock, rosenbrock_gradient, spied

import mpr2nb as mp


def steep(x):
    return np.exp(x[0]) - 2 * x[0]


def test_minimize_caps_only_the_default_tolerance():
    result = mp.minimize(steep, [50.0], method="mpr2-lbfgs")
    assert result.tolerance == 1e-5
    assert result.x[0] == pytest.approx(math.log(2), abs=1e-5)
    assert mp.minimize(steep, [50.0], rtol=1e-8).x[0] > 30
    assert not mp.minimize(steep, [50.0], method="mpr2-lbfgs", max_iter=30).success


@pytest.mark.parametrize("method", ["mpr2-lbfgs", "mpr2", "lbfgs"])
def test_acceptable_when_the_cap_is_out_of_reach(method):
    result = mp.minimize(lambda x: 1e14 * (x[0] ** 2 - 2) ** 2, [3.0], method=method)
    assert result.status == "acceptable" and result.success
    assert result.x[0] == pytest.approx(math.sqrt(2), rel=1e-9)


def test_minimize_sorts_its_options():
    result = mp.minimize(rosenbrock, [-1.2, 1], method="MPR2_LBFGS", formats="float64", memory=3)
    assert result.success and list(result.counters.obj) == ["float64"]
    assert mp.minimize(mp.Model(rosenbrock, [-1.2, 1]), [1, 1]).nit == 0
    with pytest.raises(TypeError, match="Did you mean 'formats'"):
        mp.minimize(rosenbrock, [-1.2, 1], format="float64")
    with pytest.raises(ValueError, match="Did you mean 'lbfgs'"):
        mp.minimize(rosenbrock, [-1.2, 1], method="L-BFGS")
    with pytest.raises(TypeError, match="set them there"):
        mp.minimize(mp.Model(rosenbrock, [-1.2, 1]), formats="float64")


def test_newtons_first_step():
    model = mp.Model(lambda x: (x[0] - 1) ** 2 + 4 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1])
    hessian = np.array([[55.12, 19.2], [19.2, 8]])
    assert model.hess(model.x0) == pytest.approx(hessian)
    assert model.hprod(model.x0, [1, 2]) == pytest.approx(hessian @ [1, 2])
    low = model.hess(model.x0, "float16")
    assert low.dtype == "float16" and low.astype(float) == pytest.approx(hessian, rel=5e-3)
    assert mp.newton(model, max_iter=1).x - model.x0 == pytest.approx([0.48672566, -0.72814159])


def test_newton_solves_a_large_quadratic_in_one_step():
    factor = np.random.default_rng(0).standard_normal((300, 300))
    matrix = factor @ factor.T + np.eye(300)
    model, _ = spied(np.ones(300), f=lambda x: x @ matrix @ x / 2, grad=lambda x: matrix @ x)
    result = mp.newton(model)
    assert (result.status, result.nit) == ("first_order", 1)


def test_dense_hessian_that_would_not_fit():
    model, _ = spied(np.ones(10**6))
    for dense in (mp.newton, lambda model: model.hess(model.x0)):
        with pytest.raises(ValueError, match=r"8,000.0 GB.*hprod"):
            dense(model)


def test_gradient_descent_rules():
    model, _ = spied()
    x = model.x0
    for _ in range(5):
        x = x - 1e-3 * rosenbrock_gradient(x)
    assert np.array_equal(mp.gradient_descent(model, step=1e-3, max_iter=5).x, x)

    def armijo(solver, value_at):
        alpha = 1.0
        while solver.fun - value_at(alpha) < 1e-4 * alpha * solver.grad_norm**2:
            alpha /= 2
        return alpha

    expected = mp.gradient_descent(model, max_iter=20).x
    assert np.array_equal(mp.gradient_descent(model, step=armijo, max_iter=20).x, expected)
    assert mp.gradient_descent(model, step=armijo, max_eval=5).status == "max_eval"
    assert mp.gradient_descent(model, alpha_min=0.1).status == "small_step"
    assert "diverge" in mp.gradient_descent(model, step=1.0).message
    for bad in ("exact", -1, lambda solver, value_at: None):
        with pytest.raises(ValueError, match="step"):
            mp.gradient_descent(model, step=bad)


@pytest.mark.parametrize("solve", [mp.mpr2_lbfgs, mp.lbfgs, mp.mpr2])
def test_restarts_return_the_best_point(solve):
    def kinks(x):
        return np.sum(np.abs(x - np.round(x) - 1 / 3) + 0.1 * np.abs(x))

    model, _ = spied(
        [4.2], f=kinks, grad=lambda x: np.where(x - np.round(x) > 1 / 3, 1, -1) + 0.1 * np.sign(x)
    )
    stuck = solve(model)
    assert not stuck.success and stuck.restarts == 0
    soft = solve(model, restarts="soft", max_unsuccessful_restarts=2)
    assert soft.restarts >= 2 and soft.fun <= stuck.fun and soft.nfev > stuck.nfev
    options = {"restarts": "hard", "restart_radius": 0.5, "seed": 1}
    hard = solve(model, history=True, **options)
    assert hard.fun < stuck.fun - 0.09 and hard.fun == kinks(hard.x)
    assert hard.fun <= hard.history["f"].min() + 1e-5
    assert np.array_equal(solve(model, **options).x, hard.x)
    for budget in range(stuck.nfev, stuck.nfev + 6):
        cut = solve(model, max_eval=budget, **options)
        assert cut.status == "max_eval" and cut.nfev <= budget
        assert cut.fun == kinks(cut.x) <= stuck.fun + 1e-9


def scaled(x, factor):
    return factor * rosenbrock(x)


def scaled_gradient(x, factor):
    return factor * rosenbrock_gradient(x)


def with_gradient(x, factor):
    return scaled(x, factor), scaled_gradient(x, factor)


def through_scipy(f=scaled, **options):
    return scipy.optimize.minimize(f, [-1.2, 1], args=(2.0,), method=mp.scipy_method, **options)


@pytest.mark.parametrize(
    "f, jac",
    [(scaled, None), (scaled, "3-point"), (scaled, scaled_gradient), (with_gradient, True)],
)
def test_scipy_gradients(f, jac):
    result = through_scipy(f, jac=jac, tol=1e-9)
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.status == 0
    assert np.linalg.norm(scaled_gradient(result.x, 2.0)) <= 1e-9
    assert result.result.counters.grad["float32"] > 0


def test_scipy_options_and_callbacks():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = through_scipy(options={"maxiter": 4, "solver": "lbfgs"}, callback=points.append)
    assert (result.nit, result.status, result.success) == (4, 1, False)
    assert len(points) == 4 and np.array_equal(points[-1], result.x)
    assert through_scipy(callback=stop).status == 99 and len(values) == 3
    assert list(through_scipy(bounds=[(0, 0.5), (0.3, 1)]).x) == [0.5, 0.3]
    with pytest.raises(ValueError, match="SLSQP"):
        through_scipy(constraints={"type": "eq", "fun": sum})


def test_scipy_may_pass_what_we_do_not_use():
    free, unknown = [(None, np.inf)] * 2, {"ftol": 1e-9, "from_the_future": None}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ignores the options ftol"):
        answer = scipy.optimize.minimize(
            lambda x: x @ x, [1.0, 2.0], method=mp.scipy_method, bounds=free, options=unknown
        )
    assert answer.success


def test_basinhopping():
    result = scipy.optimize.basinhopping(
        lambda x: np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0],
        [1.0],
        niter=30,
        rng=0,
        minimizer_kwargs={"method": mp.scipy_method},
    )
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-3)


def test_jitclass_inside_compiled_code():
    @njit
    def from_each(solver, starts):
        ends = np.empty_like(starts)
        for row in range(len(starts)):
            solver.reset(starts[row])
            solver.step()
            solver.run()
            x = solver.x
            ends[row, 0], ends[row, 1] = x[0], x[1]
        return ends

    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    for solver in (mp.MPR2Solver, mp.MPR2LBFGSSolver, mp.LBFGSSolver):
        machine = solver(mp.Model(rosenbrock, [0, 0])).jitclass(atol=1e-4)
        gc.collect()  # the jitclass alone keeps the kernels alive
        python = solver(mp.Model(rosenbrock, [0, 0]))
        expected = [python.solve(x=x, atol=1e-4).x for x in starts]
        assert np.array_equal(from_each(machine, starts), expected)
        assert machine.status == "first_order"
    machine = mp.MPR2Solver(python.model).jitclass(max_time=0.0)
    assert not machine.run() and machine.status == "max_time"
    with pytest.raises(ValueError, match="one entry for each"):
        machine.reset(np.zeros(3))
    with pytest.raises(ValueError, match="callback"):
        python.jitclass(callback=print)
    with pytest.raises(ValueError, match="no jitclass"):
        mp.NewtonSolver(python.model).jitclass()


def test_the_jitclass_keeps_bounds():
    model = mp.Model(rosenbrock, [-1.2, 1.0], bounds=[(None, 0.1), (None, None)])
    solver = mp.AutoSolver(model).jitclass()
    solver.reset(np.array([5.0, 5.0]))
    assert solver.run() and solver.x[0] == 0.1 and solver.x[1] == pytest.approx(0.01)


def test_jitclass_and_python_both_refute_a_wrong_gradient():
    model = mp.Model(lambda x: np.sum((x - 1) ** 2), [0.0, 0.0], grad=lambda x: 0 * x)
    machine = mp.MPR2LBFGSSolver(model).jitclass()
    assert not machine.run()
    assert machine.status == mp.mpr2_lbfgs(model).status == "not_desc"


@pytest.mark.parametrize("n", [2, 1000])
def test_check_gradient(n):
    def spoilt(x):
        g = rosenbrock_gradient(x)
        g[n - 1] *= 1.01
        return g

    assert mp.check_gradient(spied(np.ones(n))[0])
    assert mp.check_gradient(spied(np.linspace(-50, 1e-3, n))[0])
    check = mp.check_gradient(spied(np.ones(n), grad=spoilt)[0])  # right at x0, where it is 0
    assert not check and check.index == n - 1 and f"entry {n - 1}" in str(check)
    assert check.given == pytest.approx(1.01 * check.estimated, rel=1e-4)


@pytest.mark.parametrize("solver", [mp.MPR2LBFGSSolver, mp.LBFGSSolver])
def test_a_success_that_python_does_not_bear_out_goes_on_as_a_black_box(solver):
    class Disowned(Spy):
        """Its kernels are of a function with another minimum until it is asked to vouch."""

        version = 0

        def vouches(self, x, f):
            if self.version:
                return True
            self.version, self.formats = 1, self.formats[-1:]
            return False

        def refresh(self, thorough=True):
            return self.version

    spy = Disowned(
        2, lambda x: rosenbrock(x - spy.version), lambda x: rosenbrock_gradient(x - spy.version)
    )
    result = solver(mp.Model(spy, [0.0, 0.0])).solve(atol=1e-8, rtol=0)
    assert result.success and result.x == pytest.approx([2, 2])
