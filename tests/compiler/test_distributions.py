"""The distributions of `scipy.stats` against SciPy's own values."""

import numpy as np
import pandas as pd
import pytest
from quick_kernels import Quick, slope
from scipy import stats

import mpr2nb as mp
from mpr2nb._compiler.library.statistics.families import CONTINUOUS, DISCRETE

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# Shapes: the first are differentiated, and the others lie on seams and edges or are invalid.
SHAPES = {
    "t": [(4.3,), (0.6,), (900,), (np.inf,)],
    "beta": [(2.3, 0.7), (1, 1), (40, 3), (0.2, 0.3)],
    "f": [(5.5, 7.2), (2, 1)],
    "genextreme": [(0.0,), (0.3,), (-0.4,), (1e-9,)],
    "genpareto": [(0.0,), (0.3,), (-0.4,), (-1,)],
    "skewnorm": [(2.5,), (0,), (-1.1,)],
    "fisk": [(2.3,), (1,), (0.4,)],
    "truncnorm": [(-0.8, 2.9), (0, np.inf), (-np.inf, 0.4), (2.1, 9), (1, 0)],
    "vonmises": [(2.5,), (0,), (30,), (80,)],
    "poisson": [(3.2,), (0,), (40,)],
    "binom": [(9, 0.3), (3, 0), (3, 1), (0, 0.5), (2.5, 0.5), (9, -0.1)],
    "bernoulli": [(0.3,), (0,), (1,), (1.1,)],
    "nbinom": [(2.6, 0.3), (4, 1), (300, 0.99), (4, 0)],
    "geom": [(0.3,), (1,), (0,)],
    "betabinom": [(9, 2.3, 0.7), (3, 1, 1)],
}
POINTS = [0.3, 0.9, 1.7, 2.6, -0.6, 0, 1, -1, -3.9, 7.5, 1e-3, np.nan]
COUNTS = [1, 3, 0, 2.5, -1, 9, 10, 45, np.nan]


def methods_of(name):
    family = (CONTINUOUS | DISCRETE)[name]
    plain = ["pmf" if name in DISCRETE else "pdf", *["cdf", "sf"] * bool(family.logsf)]
    return [*plain, *(f"log{method}" for method in plain), *["ppf"] * bool(family.ppf)]


def chosen(x, functions, count):
    """x holds the method's number, the point, then the shapes, loc and scale."""
    values = [function(x[1] + np.zeros(5), *x[2 : 2 + count]) for function in functions]
    return np.select([x[0] == k for k in range(len(values))], values)[::-1].sum() / 5


@pytest.mark.parametrize("name", CONTINUOUS | DISCRETE)
def test_every_method_with_its_derivatives(name):
    family, is_discrete = getattr(stats, name), name in DISCRETE
    usual = [(2.3,), (1,), (0.4,), (60,)] if family.numargs else [()]
    cases = [*SHAPES.get(name.removesuffix("_line"), usual), (np.nan,) * family.numargs]
    cases += [(-1,) * family.numargs]
    placing = (2.0,) if is_discrete else (0.25, 2.0)
    functions = tuple(getattr(family, method) for method in methods_of(name))
    count = family.numargs + len(placing)
    ours = Quick(chosen, 2 + count, functions, count)
    points = np.array(COUNTS) + 2 if is_discrete else np.array(POINTS) * 2 + 0.25
    for k, function in enumerate(functions):
        at = np.array([0.3, 0.9, 0, 1, 1.5, 1e-9]) if function.__name__ == "ppf" else points
        for shapes in dict.fromkeys(cases):
            expected = function(at, *shapes, *placing)
            if is_discrete and function.__name__ == "logcdf":  # SciPy forgets validity on the right
                expected += 0 * family.cdf(at, *shapes, *placing)
            found = [ours([k, point, *shapes, *placing])[0] for point in at]
            is_rough = "vonmises" in name and "pdf" not in function.__name__  # SciPy's series is
            if is_rough and "log" in function.__name__:
                found, expected = (np.nan_to_num(np.exp(each)) for each in (found, expected))
            gap = 1e-11 if is_rough else 1e-15
            found, expected = np.maximum(found, -700), np.maximum(expected, -700)  # it underflows
            note = f"{function.__name__} {shapes}"
            np.testing.assert_allclose(found, expected, 1e-10, gap, err_msg=note)
        if not is_discrete:
            assert np.isnan(ours([k, 0.7, *cases[0], 0.25, -2])[0])

        direction = np.cos(np.arange(2 + count)) * (np.arange(2 + count) > 0)
        if is_discrete:
            direction[[1, -1, *[2] * ("binom" in name and name != "nbinom")]] = 0
        for point in at[: 2 if function.__name__ == "ppf" else 3 if is_discrete else 5]:
            x = np.array([k, point, *cases[0], *placing])
            value, gradient = ours(x)
            if np.isfinite(value):
                expected = slope(lambda x, f=function: f(*x[1:]), x, direction)
                assert gradient @ direction == pytest.approx(expected, 1e-7, 1e-9), (function, x)
                bend = slope(lambda x: ours(x)[1], x, direction)
                assert ours.product(x, direction) == pytest.approx(bend, 1e-7, 1e-8), (function, x)


_random = np.random.default_rng(0)
U, K = _random.uniform(0.05, 0.95, 40), _random.poisson(3, 40)
CLOUD, SHARES = _random.normal(size=(40, 3)), _random.dirichlet([2, 3, 4], 40)
TALLIES = _random.multinomial(9, [0.2, 0.3, 0.5], 40)
COV = np.array([[2, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 0.7]])
PRIOR, JOINT = stats.gamma(2.5, scale=[1, 2, 3]), stats.multivariate_normal([0, 1, 2], COV)
SIMPLEX, DIE = stats.dirichlet([2, 3, 4]), stats.multinomial(9, [0.2, 0.3, 0.5])
SERIES, SINGLE = pd.Series(U), U.astype(np.float32)


def mixture(x):
    parts = [stats.norm(x[0], x[1]), stats.lognorm.freeze(s=x[2]), stats.uniform(0.2, 0.5)]
    return np.log(sum(part.pdf(U - 0.1) for part in parts)).sum()


def one_at_a_time(x):
    total = 0.0
    for u, k in zip(U, K, strict=True):
        total += stats.nbinom(x[1], u).logpmf(k) + stats.weibull_min.logsf(u, x[0])
    return total


def truncated(x):
    low, high = (0 - x[0]) / x[1], (np.inf - x[0]) / x[1]
    return stats.truncnorm.logpdf(U, low, high, loc=x[0], scale=x[1]).sum()


USES = {
    "keywords": lambda x: stats.beta.logpdf(b=x[1], x=U, a=x[0], loc=-x[2], scale=3).sum(),
    "frozen outside": lambda x: PRIOR.logpdf(x).sum() + PRIOR.sf(x=x[0])[1] * PRIOR.mean()[2],
    "mixture": mixture,
    "one at a time": one_at_a_time,
    "truncated": truncated,
    "tables and narrow data": lambda x: np.sum(
        stats.t.logpdf(SERIES, x[0]) + stats.gamma.logpdf(SINGLE, x[1]) + stats.expon.cdf([x[2]])
    ),
    "constants": lambda x: x[0] * stats.zipf.pmf(2, 3) + x[1] * stats.chi2(3).ppf(0.9),
    "masked": lambda x: np.sum(
        np.where(K > 2, stats.gamma.logpdf(K - 2, x[0]) + stats.pareto.logsf(K - 1, x[1]), 0)
        + np.where(K > 0, stats.poisson.logsf(K, x[2] * (K - 0.5)), 0)
    ),
    "at zero": lambda x: np.sum(
        stats.gamma.pdf(K, x[1], scale=x[0]) + stats.weibull_min.cdf(K, x[2], scale=x[1])
    ),
    "ordered": lambda x: np.log(
        np.diff(stats.norm.cdf(np.array([-np.inf, x[0], x[1], np.inf]), scale=x[2]))
    ).sum(),
    "normal vectors": lambda x: (
        stats.multivariate_normal.logpdf(CLOUD, x, COV + np.outer(x, x)).sum()
        + stats.multivariate_normal(np.zeros(3), cov=x).pdf(np.ones(3))
        + stats.multivariate_normal.logpdf(U, x[0], x[1]).sum()
        + JOINT.logpdf(x)
    ),
    "t vectors": lambda x: stats.multivariate_t(x, COV * x[0], df=x[1]).logpdf(CLOUD).sum(),
    "simplex": lambda x: (
        stats.dirichlet.logpdf(SHARES.T, x).sum()
        + SIMPLEX.pdf(x[:2] / 4)
        + stats.multinomial.logpmf(TALLIES, 9, x / x.sum()).sum()
        + stats.multinomial(9, x / x.sum()).pmf([[1, 2, 6], [1, 2, 3], [-1, 4, 6]]).sum()
        + x[0] * DIE.pmf([1, 2, 6])
    ),
}


@pytest.mark.parametrize("name", USES)
def test_ways_of_calling(name):
    f, x, direction = USES[name], np.array([0.8, 1.7, 1.2]), np.array([1, -0.6, 0.3])
    ours = Quick(f, 3)
    value, gradient = ours(x)
    assert value == pytest.approx(f(x), 1e-12)
    assert gradient == pytest.approx([slope(f, x, unit) for unit in np.eye(3)], 1e-8, 1e-9)
    bend = slope(lambda x: ours(x)[1], x, direction)
    assert ours.product(x, direction) == pytest.approx(bend, 1e-7, 1e-8)
    assert not ours.compiled.fallbacks


def test_a_frozen_argument_is_watched():
    prior = stats.norm(loc=1.0)
    model = mp.Model(lambda x, prior: -prior.logpdf(x[0]), [0.0], args=(prior,))
    prior.kwds["loc"] = 3.0
    assert model.grad([0.0]) == pytest.approx([-3])


def test_a_subclass_is_not_taken_for_its_base():
    class Wider(type(stats.norm)):
        def _logpdf(self, x):
            return super()._logpdf(x / 2)

    wider = Wider(name="norm")
    with pytest.warns(mp.BlackBoxWarning):
        model = mp.Model(lambda x: wider.logpdf(x[0]), [1.0], check=False)
    assert model.obj([3.0]) == wider.logpdf(3.0)


def test_a_fit_that_runs_to_the_normal_limit_keeps_its_slope():
    ours, z = Quick(lambda x: stats.t.logpdf(0.5, np.exp(x[0])), 1), 0.5
    assert ours([np.log(1e8)])[1][0] == pytest.approx((1 + 2 * z**2 - z**4) / 4e8, 1e-5)
