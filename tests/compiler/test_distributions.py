"""The distributions of `scipy.stats` against SciPy's own values."""

import numpy as np
import pandas as pd
import pytest
from distribution_checks import NAMES, check_family, methods_of
from quick_kernels import Quick, slope
from scipy import stats

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


VARIANTS = """invgamma f fisk lomax rayleigh halfcauchy halfnorm gumbel_l weibull_max invgauss
    vonmises_line betabinom genpareto"""


@pytest.mark.parametrize("name", [name for name in NAMES if name not in VARIANTS.split()])
def test_the_main_rows_of_the_table(name):
    """To keep it quick. `scripts/sweep_distributions.py` leaves nothing out."""
    methods = methods_of(name)
    if name not in ("norm", "logistic", "geom"):
        methods = [method for method in methods if "log" in method]
    check_family(name, methods, hessian=name in ("genextreme", "weibull_min"))


_random = np.random.default_rng(0)
U, K = _random.uniform(0.05, 0.95, 40), _random.poisson(3, 40)
CLOUD, SHARES = _random.normal(size=(40, 3)), _random.dirichlet([2, 3, 4], 40)
TALLIES = _random.multinomial(9, [0.2, 0.3, 0.5], 40)
COV = np.array([[2, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 0.7]])
PRIOR, JOINT = stats.gamma(2.5, scale=[1, 2, 3]), stats.multivariate_normal([0, 1, 2], COV)
PRECISE = stats.Covariance.from_precision(COV)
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
    "covariance objects": lambda x: np.sum(
        stats.multivariate_normal.logpdf(CLOUD, cov=stats.Covariance.from_cholesky(COV * x))
        + stats.multivariate_normal(x, stats.Covariance.from_diagonal(x)).logpdf(CLOUD)
        + stats.multivariate_normal.logpdf(CLOUD, x, PRECISE)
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
    if name in ("masked", "truncated", "at zero"):  # where a NaN is nearest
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
