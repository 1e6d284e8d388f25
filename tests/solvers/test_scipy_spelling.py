"""Calls spelt as for SciPy, and results read as SciPy's are."""

import gc
import pickle
import re
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so

import mpr2nb as mp
from mpr2nb._solvers import minimize as module
from mpr2nb._solvers.spelling import METHODS

START = [-1.2, 1.0]
pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")


def black_box(f, x0, **options):
    calls = []
    with pytest.warns(mp.BlackBoxWarning):
        return mp.minimize(lambda x: calls.append(1) or f(x), x0, **options)


@pytest.mark.parametrize("method", METHODS)
def test_each_documented_option_is_honoured_or_named_once(method):
    text = so.show_options("minimize", method, disp=False)
    section = re.split(r"^\s*(?:Returns|Notes)\n", text, flags=re.M)[0]
    names = set(re.findall(r"^\s*([a-z]\w+) ?:", section, re.M))
    honoured = {"maxiter": 500, "maxfev": 999, "maxfun": 999, "gtol": 1e-7, "disp": -1}
    honoured |= {"norm": 1, "return_all": True, "maxcor": 5, "f_target": -np.inf, "verbose": 0}
    names -= {"fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints", "callback"}
    names -= {"method", "options", "https"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {name: honoured.get(name, 0.5) for name in names}
        result = mp.minimize(fun=so.rosen, x0=START, method=method.upper(), options=options)
    assert result.method == "auto" and result["x"] == pytest.approx([1, 1], abs=1e-5)
    said = "".join(str(each.message) for each in caught)
    assert len(caught) <= 1 and "Unknown" not in said
    assert names - set(honoured) <= set(re.findall(r"\w+", said))
    assert ("allvecs" in result) == ("return_all" in names)


def test_positional_order_and_callbacks():
    points, bounds = [], [(None, 0.5), (None, None)]
    rest = so.BFGS(), None, bounds, (), 1e-9, points.append, {"return_all": True}
    result = mp.minimize(so.rosen, START, (), None, so.rosen_der, *rest)
    assert result.x == pytest.approx([0.5, 0.25]) and result.grad_norm <= 1e-9
    assert np.array_equal(points, result.allvecs[1:]) and len(points) == result.nit
    stop = lambda x, state: state.niter == 2  # noqa: E731
    assert mp.minimize(so.rosen, START, method="trust-constr", callback=stop).nit == 2
    last = mp.minimize(
        so.rosen, START, callback=lambda intermediate_result: points.append(intermediate_result.fun)
    )
    assert points[-1] == last.fun


def test_mistakes():
    with pytest.warns(so.OptimizeWarning, match="Unknown solver options: maxitr.*maxiter"):
        assert mp.minimize(so.rosen, START, options={"maxitr": 1}).success
    with pytest.raises(ValueError, match="SLSQP"):
        mp.minimize(so.rosen, START, constraints=so.LinearConstraint([1, 1], 0, 1))
    with pytest.raises(TypeError, match="one of f and fun"):
        mp.minimize(so.rosen, START, fun=so.rosen)


def test_a_tolerance_below_rounding_is_forgiven_where_scipy_would():
    f = lambda x: np.sum(np.exp(x) - np.array([3e3, 7e3, 1.3e4]) * x)  # noqa: E731
    result = mp.minimize(f, np.ones(3), method="L-BFGS-B", tol=1e-30)
    assert result.success and result.x == pytest.approx(np.log([3e3, 7e3, 1.3e4]))
    assert not mp.minimize(f, np.ones(3), method="BFGS", tol=1e-30).success


@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_a_black_box_uses_its_hessian_unless_it_is_wrong(name):
    right = {"hess": so.rosen_hess, "hessp": so.rosen_hess_prod}[name]
    plain, helped, misled = (
        black_box(so.rosen, np.zeros(6), jac=so.rosen_der, **{name: given})
        for given in (None, right, lambda *given: 1e12 * right(*given))
    )
    assert helped.njev < plain.njev and helped.nfev < plain.nfev
    for result in helped, misled:
        assert result.success and result.x == pytest.approx(np.ones(6), abs=1e-6)
        assert result.hess_inv @ so.rosen_hess(result.x) == pytest.approx(np.eye(6), abs=1e-4)


@pytest.mark.parametrize("solve", [mp.minimize, black_box])
def test_hess_inv_in_any_units(solve):
    units, a = np.array([1e-6, 1.0, 1e6]), np.array([[2, 1, 0], [1, 3, 1], [0, 1, 4.0]])
    centre = np.array([1.0, 0.0, 2.0])
    result = solve(lambda x: 50 + np.sum(np.cosh(a @ (x / units - centre))), units)
    exact = np.linalg.inv(a.T @ a) * np.outer(units, units)
    inverse = result.hess_inv
    for found in inverse.todense(), inverse @ np.eye(3), 2 * inverse / 2, inverse[:]:
        assert found == pytest.approx(exact, rel=1e-5, abs=0)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).hess_inv, inverse)


def test_hess_inv_at_bounds_and_where_singular():
    result = mp.minimize(so.rosen, START, bounds=[(None, 0.5), (None, None)])
    result.x[:] = np.nan
    assert np.diag(result.hess_inv) == pytest.approx([0, 1 / 200])
    result = mp.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2, np.ones(3))
    with pytest.warns(RuntimeWarning, match="singular"):
        assert np.diag(result.hess_inv) == pytest.approx([np.inf, np.inf, 0.5])


@pytest.mark.parametrize("solve", [mp.minimize, black_box])
def test_hess_inv_refuses_changed_data(solve):
    weights = np.array([1.0, 2.0])
    result = solve(lambda x: weights @ np.cosh(x), [1.0, 1.0])
    weights *= 2
    with pytest.raises(ValueError, match="changed"):
        np.asarray(result.hess_inv)


def test_a_large_hess_inv_is_an_operator():
    weights = np.logspace(-4, 4, 20_000)
    f = lambda x: np.sum((weights * x) ** 2) + np.sum(np.diff(weights * x) ** 2)  # noqa: E731
    model = mp.Model(f, np.zeros(weights.size))
    inverse, v = mp.minimize(model).hess_inv, np.cos(np.arange(weights.size)) / weights
    assert (inverse @ model.hprod(model.x0, v)) * weights == pytest.approx(v * weights, abs=1e-7)
    assert inverse[9000, 9000] * weights[9000] ** 2 == pytest.approx(0.5 / np.sqrt(5))


def test_a_result_is_a_light_dictionary():
    model = mp.Model(so.rosen, START)
    result, objective = mp.minimize(model), weakref.ref(model._objective)
    del model
    gc.collect()
    assert objective() is None and np.array([result, result]).shape == (2,)
    assert dict(result).keys() >= so.minimize(so.rosen, START).keys() and "nhev" in result
    assert list(pd.DataFrame([result, result])["grad_norm"]) == [result.grad_norm] * 2
    copy = pickle.loads(pickle.dumps(result))
    assert copy["hess_inv"] @ so.rosen_hess(copy["x"]) == pytest.approx(np.eye(2), abs=1e-9)


def wells(x, a):
    return np.sum((x**2 - a) ** 2 + x)


@pytest.mark.parametrize("jac", [None, lambda x, a: 4 * x * (x**2 - a) + 1])
@pytest.mark.parametrize("search", ["dual_annealing", "basinhopping", "shgo"])
def test_global_searches(search, jac, monkeypatch):
    made, box, local = [], [(-3, 3)] * 2, {"method": mp.scipy_method, "jac": jac}
    build = module.Model._of_call
    monkeypatch.setattr(module.Model, "_of_call", lambda *a, **k: made.append(1) or build(*a, **k))
    if search == "basinhopping":
        local["args"] = (2.0,)
        found = so.basinhopping(wells, [1, 1], 20, stepsize=3, minimizer_kwargs=local, seed=0)
    else:
        more = {"n": 32} if search == "shgo" else {"maxiter": 30, "seed": 0}
        found = getattr(so, search)(wells, box, (2.0,), minimizer_kwargs=local, **more)
    assert found.x == pytest.approx([np.roots([4, 0, -8, 1]).min()] * 2)
    assert found.nfev > 20 and (len(made) == 1 or search == "shgo")
