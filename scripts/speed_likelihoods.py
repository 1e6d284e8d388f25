"""Maximum-likelihood fits from call to answer, against SciPy's `minimize` on the same function."""

import statistics
from functools import partial
from time import perf_counter

import numpy as np
import scipy.optimize
from scipy import special, stats
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp

POINTS = 2000


def fits(n):
    """Each as a user would write it, with its start. Positive parameters are exponentials."""
    rng, exp = np.random.default_rng(0), np.exp
    returns, waits = 0.5 + 2 * rng.standard_t(4, n), rng.gamma(2.5, 1.5, n)
    shares, lives, ends = rng.beta(2, 5, n), 3 * rng.weibull(1.7, n), rng.uniform(1, 8, n)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, 4))])
    linear = design @ [0.8, 0.4, -0.3, 0.2, 0]
    counts, chosen = rng.negative_binomial(3, 3 / (3 + exp(linear))), linear > rng.normal(size=n)
    floods = stats.genextreme.rvs(-0.1, 1, 2, n, random_state=rng)
    angles, skewed = rng.vonmises(0.7, 3, n), stats.skewnorm.rvs(4, 0, 2, n, random_state=rng)
    cloud = rng.multivariate_normal([1, 2], [[1, 0.6], [0.6, 2]], n)
    failed, stopped = lives[lives < ends], ends[lives >= ends]
    served, waiting = waits[waits < ends], ends[waits >= ends]

    def censored(family, seen, unseen):
        def f(p):
            frozen = family(exp(p[0]), scale=exp(p[1]))
            return -frozen.logpdf(seen).sum() - frozen.logsf(unseen).sum()

        return f

    def negative_binomial(p):
        size = exp(p[5])
        return -stats.nbinom.logpmf(counts, size, size / (size + exp(design @ p[:5]))).sum()

    def normal(p):
        factor = np.array([[exp(p[2]), 0], [p[3], exp(p[4])]])
        return -stats.multivariate_normal.logpdf(cloud, p[:2], factor @ factor.T).sum()

    return {
        "Student's t": (
            lambda p: -stats.t.logpdf(returns, exp(p[0]), p[1], exp(p[2])).sum(),
            [2, 0, 0],
        ),
        "Beta": (lambda p: -stats.beta.logpdf(shares, *exp(p)).sum(), [0, 0]),
        "Weibull, censored": (censored(stats.weibull_min, failed, stopped), [0, 0]),
        "Gamma, censored": (censored(stats.gamma, served, waiting), [0, 0]),
        "Negative binomial regression": (negative_binomial, [0] * 6),
        "Probit regression": (
            lambda p: -special.log_ndtr(np.where(chosen, 1, -1) * (design @ p)).sum(),
            [0] * 5,
        ),
        "Extreme values": (
            lambda p: -stats.genextreme.logpdf(floods, p[0], p[1], exp(p[2])).sum(),
            [0, 0, 1],
        ),
        "Skew normal": (
            lambda p: -stats.skewnorm.logpdf(skewed, p[0], p[1], exp(p[2])).sum(),
            [1, 0, 0],
        ),
        "Von Mises": (lambda p: -stats.vonmises.logpdf(angles, exp(p[0]), p[1]).sum(), [0, 0]),
        "Bivariate normal": (normal, [0] * 5),
    }


def likelihoods():
    """Both with their defaults. The first call also compiles, or loads from the cache."""
    title = f"Likelihood of {POINTS:,} points"
    header(title, "First call", "Later calls", "SciPy", "Gain", "Our f less SciPy's")
    mp.minimize(lambda x: np.sum((x - 1) ** 4), np.zeros(2))  # loads the solver
    gains = []
    for name, (f, start) in fits(POINTS).items():
        calls = [partial(m.minimize, f, np.array(start, float)) for m in (mp, scipy.optimize)]
        with np.errstate(all="ignore"):
            began = perf_counter()
            result = calls[0]()
            first, peer = perf_counter() - began, calls[1]()
            ours, theirs = side_by_side(calls, 0.3, warm=True)
        assert result.success, name
        gains.append(theirs / ours)
        spent = map(duration, (first, ours, theirs))
        row(name, *spent, times(gains[-1]), f"{result.fun - peer.fun:.0e}")
    print(f"\nGeometric mean: {times(statistics.geometric_mean(gains))}")
