"""Drawn calls of distributions and special functions, with the fields of `drawn_calls`."""

from drawn_lines import each, lines

_POSITIVE = "(abs({vs} * np.float64(1)) % 9 + 0.3)"
_CHANCE = "(0.5 + 0.49 * np.sin({vs} * np.float64(1)))"
_MODEST = "(3 * np.sin({vs} * np.float64(1)) + 0.01)"
_COUNT = "({z} % 7)"


def _filled(templates):
    """POS, CHANCE, ANY and COUNT stand for drawn values in those ranges."""
    words = {"POS": _POSITIVE, "CHANCE": _CHANCE, "ANY": _MODEST, "COUNT": _COUNT}
    for word, text in words.items():
        templates = [template.replace(word, text) for template in templates]
    return templates


def _methods(template, density, names):
    methods = f"{density} log{density} cdf logcdf sf logsf".split()
    return [text for method in methods for text in each(template.replace("##", method), names)]


SPECIAL = [
    *each(
        "scipy.special.@@({a} * np.float64(1))",
        "j0 j1 y0 y1 i0e i1e k0 k1 k0e k1e ndtri erfinv erfcinv dawsn exp1 psi log_ndtr log1p cbrt",
    ),
    *each(
        "scipy.special.@@(ANY)",
        "i0 i1 erfi expi erfcx exprel expm1 exp2 exp10 cosm1 loggamma rgamma gammasgn factorial",
    ),
    *each("scipy.special.@@(ANY, POS)", "jv yv iv kv jve yve ive kve owens_t pseudo_huber kl_div"),
    *each(
        "scipy.special.@@(COUNT, POS)",
        "yn kn spherical_jn spherical_yn spherical_in spherical_kn pdtr pdtrc",
    ),
    *each("scipy.special.@@(ANY, POS, {k})", "jvp yvp ivp kvp"),
    *each("scipy.special.@@(POS, POS)", "gammainc gammaincc chdtr chdtrc comb"),
    *each("scipy.special.@@(POS, ANY)", "stdtr beta poch binom boxcox boxcox1p"),
    *each("scipy.special.@@(CHANCE, ANY / 4)", "inv_boxcox inv_boxcox1p"),
    *each("scipy.special.@@(POS, CHANCE)", "gammaincinv gammainccinv stdtrit"),
    *each("scipy.special.@@(POS, POS, CHANCE)", "betainc betaincc betaincinv betainccinv"),
    *lines("""
    np.i0(ANY)
    scipy.special.polygamma({k}, ANY)
    scipy.special.multigammaln(POS + 1, {k})
    scipy.special.spherical_jn({k}, ANY, derivative=True)
    scipy.special.voigt_profile({v} * np.float64(1), POS, CHANCE)
    """),
]
DISTRIBUTIONS = [
    *_methods(
        "scipy.stats.@@.##(ANY, ANY, POS + 1)",
        "pdf",
        "norm expon rayleigh cauchy halfcauchy halfnorm laplace logistic gumbel_r gumbel_l uniform",
    ),
    *_methods(
        "scipy.stats.@@(POS, scale=POS + 1).##(ANY + 2)",
        "pdf",
        "t gamma chi2 lognorm weibull_min weibull_max pareto lomax invgauss",
    ),
    *_methods(
        "scipy.stats.@@.##(ANY, ANY / 5, loc=CHANCE)", "pdf", "genextreme genpareto skewnorm"
    ),
    *_methods("scipy.stats.@@.##(CHANCE + 0.2, POS, POS)", "pdf", "beta f"),
    *_methods("scipy.stats.@@.##(CHANCE + 0.2, CHANCE)", "pdf", "invgamma fisk"),
    *_methods("scipy.stats.@@.##(ANY, a=-POS, b=POS)", "pdf", "truncnorm"),
    *_methods("scipy.stats.@@.##(ANY, CHANCE)", "pdf", "vonmises vonmises_line"),
    *_methods("scipy.stats.@@.##(COUNT, CHANCE)", "pmf", "poisson bernoulli geom"),
    *_methods("scipy.stats.@@(COUNT + 7, CHANCE, loc={k}).##(COUNT)", "pmf", "binom nbinom"),
    *each("scipy.stats.@@.ppf(CHANCE, POS + 1, ANY)", "t gamma chi2 lognorm"),
    *lines("""
    scipy.stats.betabinom.logpmf(COUNT, 5, POS, POS)
    scipy.stats.multivariate_normal.logpdf({m}, x[:1] * np.ones(c), np.eye(c) + x[1] ** 2)
    scipy.stats.multivariate_t(x[:2], [[5, x[2]], [x[2], 3]], df={k}).pdf(x[1:3])
    scipy.stats.dirichlet.logpdf(scipy.special.softmax(x[:3]), np.exp(x[1:4]))
    scipy.stats.multinomial.pmf([{k}, 2, 1], 5, scipy.special.softmax(x[:3]))
    """),
]
GROUPS = {"special": _filled(SPECIAL), "distributions": _filled(DISTRIBUTIONS)}
NAMES = {}
