"""Special functions and the tails of distributions, against mpmath."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
from drawn_programs import _little_optimization
from quick_kernels import Quick
from scipy import special, stats

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._native.kernel import NoBound


def lower_gamma(a, x):
    return mpmath.gammainc(a, 0, x, regularized=True)


def upper_gamma(a, x):
    return mpmath.gammainc(a, x, regularized=True)


def beta(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


def student(t, df):
    tail = beta(df / 2, 0.5, df / (df + t * t)) / 2
    return mpmath.log(1 - tail if t > 0 else tail)


def voigt(x, sigma, gamma):
    z = mpmath.mpc(x, gamma) / (sigma * mpmath.sqrt(2))
    return (mpmath.exp(-z * z) * mpmath.erfc(-1j * z)).real / (sigma * mpmath.sqrt(2 * mpmath.pi))


def logarithm(function):
    return lambda *args: mpmath.log(function(*args))


def scaled(function, sign):
    return lambda v, x: function(v, x) * mpmath.exp(sign * abs(x))


def of_order(v, function):
    return lambda x: function(v, x)


ORDERS = [(0.3, 1e-3), (2.0, 1.7), (-1.4, 25.0), (30.5, 9.0)]
SIGNED, POSITIVE = [(1e-6,), (-0.7,), (40.0,)], [(1e-6,), (0.7,), (40.0,)]
# Ours, the exact function, and points.
CASES = {
    "gamma below": (
        lambda x, a: stats.gamma.logcdf(x, a),
        lambda x, a: mpmath.log(lower_gamma(a, x)),
        [(1e-30, 20.5), (2.0, 1.0), (30.0, 0.3), (480.0, 500.5), (0.5, 1e-3)],
    ),
    "gamma above": (
        lambda x, a: stats.gamma.logsf(x, a),
        lambda x, a: mpmath.log(upper_gamma(a, x)),
        [(2000.0, 2.5), (2.5, 1.0), (1e-4, 3.0), (520.0, 500.5), (9.0, 3.0)],
    ),
    "beta above": (
        lambda x, a, b: stats.beta.logsf(x, a, b),
        lambda x, a, b: mpmath.log(beta(b, a, 1 - x)),
        [(0.999, 2.5, 400.0), (1e-5, 2.0, 3.0), (0.4, 200.5, 300.5), (0.7, 0.1, 0.2)],
    ),
    "student": (
        lambda t, df: stats.t.logcdf(t, df),
        student,
        [(-1e30, 30.0), (0.01, 2.0), (9.0, 0.4), (-2.0, 3000.0), (-1.0, 3000.0)],
    ),
    "gammainc": (special.gammainc, lower_gamma, [(2.5, 0.3), (0.5, 6.0)]),
    "voigt": (
        special.voigt_profile,
        voigt,
        [(0.3, 1, 0.5), (9, 1, 1e-9), (11, 1, 1e-25), (1, 1e-4, 2), (2, -1, 0.3), (2, 1, -0.3)],
    ),
    "jv": (special.jv, mpmath.besselj, ORDERS),
    "yv": (special.yv, mpmath.bessely, [(0.3, 0.01), (2.1, 1.7)]),
    "iv": (special.iv, mpmath.besseli, ORDERS),
    "kv": (special.kv, mpmath.besselk, [(0.3, 1e-3), (2.5, 1.7), (30.5, 9.0)]),
    "ive": (special.ive, scaled(mpmath.besseli, -1), ORDERS),
    "kve": (special.kve, scaled(mpmath.besselk, 1), [(0.3, 1e-3), (2.5, 1.7)]),
    "j0": (special.j0, of_order(0, mpmath.besselj), [(0.0,), *SIGNED]),
    "j1": (special.j1, of_order(1, mpmath.besselj), [(0.0,), *SIGNED]),
    "y0": (special.y0, of_order(0, mpmath.bessely), POSITIVE[1:2]),
    "i0": (special.i0, of_order(0, mpmath.besseli), SIGNED),
    "i0e": (special.i0e, of_order(0, scaled(mpmath.besseli, -1)), SIGNED),
    "i1e": (special.i1e, of_order(1, scaled(mpmath.besseli, -1)), SIGNED),
    "k0e": (special.k0e, of_order(1e-20, scaled(mpmath.besselk, 1)), POSITIVE[:2]),
    "spherical": (
        lambda x: special.spherical_jn(1, x),
        lambda x: mpmath.sin(x) / x**2 - mpmath.cos(x) / x,
        SIGNED[1:],
    ),
    "psi": (special.psi, mpmath.digamma, [*SIGNED, (-6.25,)]),
    "polygamma": (lambda x: special.polygamma(5, x), of_order(5, mpmath.polygamma), SIGNED),
    "erfcx": (special.erfcx, lambda x: mpmath.erfc(x) * mpmath.exp(x * x), [*SIGNED, (0.0,)]),
    "log_ndtr": (special.log_ndtr, logarithm(mpmath.ncdf), [(-1e5,), (0.0,), (-3.0,), (6.0,)]),
    "erfinv": (special.erfinv, mpmath.erfinv, [(0.0,), (-0.999,)]),
    "ndtri": (special.ndtri, lambda p: mpmath.sqrt(2) * mpmath.erfinv(2 * p - 1), [(1e-5,)]),
    "boxcox": (special.boxcox, lambda x, k: mpmath.powm1(x, k) / k, [(3.0, 1e-9), (3.0, 0.3)]),
    "poch": (special.poch, mpmath.rf, [(1e7, 0.5), (0.3, 4.0), (-2.5, 1.2)]),
}


def compared(ours, exact, point, gaps):
    """Each derivative is held to its own size, or to a small share of the largest."""
    units = np.eye(len(point), dtype=int)
    value, gradient = ours(point)
    product = ours.product(point, units[-1]) if len(gaps) > 2 else None
    with mpmath.workdps(40):
        at = [mpmath.mpf(float(x)) for x in np.array(point, ours.fmt.dtype)]

        def partial(orders):
            step = [mpmath.mpf(1e-11) * (abs(x) or 1) for x in at]
            moved = lambda *u: exact(*(x + h * k for x, h, k in zip(at, step, u, strict=True)))  # noqa: E731
            scale = mpmath.fprod(h ** int(k) for h, k in zip(step, orders, strict=True))
            return float(mpmath.diff(moved, [0] * len(at), orders.tolist(), h=1) / scale)

        assert value == pytest.approx(float(exact(*at)), gaps[0], 0)
        for found, more, gap in zip((gradient, product), (0, units[-1]), gaps[1:], strict=False):
            expected = np.array([partial(unit + more) for unit in units])
            floor = 1e-3 * gap * abs(expected).max() + 1e-16 * abs(value)
            np.testing.assert_allclose(found, expected, gap, floor, err_msg=str(point))


@pytest.mark.parametrize("name", CASES)
def test_value_and_two_derivatives(name):
    function, exact, points = CASES[name]
    ours = Quick(lambda x: function(*x), len(points[0]))
    for point in points:
        compared(ours, exact, point, (2e-12, 1e-10, 1e-7))


@pytest.mark.parametrize("name", ["psi", "erfcx", "log_ndtr", "boxcox"])
def test_formulas_in_float32_vectors(name):
    function, exact, points = CASES[name]
    ours = Quick(
        lambda x: np.mean(function(*(x[k] + np.zeros(8) for k in range(len(x))))),
        len(points[0]),
        fmt=FLOAT32,
    )
    assert not ours.compiled.programs.findings.least_bits
    for point in points:
        compared(ours, exact, point, (2e-5, 2e-5))


def test_a_shape_of_zero_leaves_the_gradient_finite():
    counts = np.array([0, 2])
    ours = Quick(
        lambda x: np.sum(special.gammainc(counts, x[0]) + special.betainc(counts, 1, x[0])), 1
    )
    assert ours([0.5])[1] == pytest.approx([0.5 * np.exp(-0.5) + 1])


def test_a_tail_that_is_integrated():
    ours = Quick(lambda x: stats.skewnorm.logcdf(x[0], x[1]), 2)
    for z, a in [(-1, 30), (-45, 0.01), (-0.01, 0.5), (0, 200)]:
        with mpmath.workdps(20):  # by Owen's integral, over the shape
            spread = [a + k / (1 + abs(z) * (1 + abs(z) * a)) for k in (0, 1, 10)] + [mpmath.inf]
            area = mpmath.quad(
                lambda t, z=z, a=a: mpmath.exp(z * z * (a * a - t * t) / 2) / (1 + t * t), spread
            )
            expected = float(mpmath.log(area / mpmath.pi)) - z * z * (1 + a * a) / 2
        assert ours([z, a])[0] == pytest.approx(expected, 1e-13)


@pytest.mark.parametrize("fmt", [FLOAT32, FLOAT64])
def test_the_fitted_polynomial_is_as_accurate_as_intervals_assume(fmt):
    ours = Quick(lambda x: special.erfcx(x[0]), 1, fmt=fmt)
    points = np.append(np.linspace(0, 9, 150), np.geomspace(9, 1e8, 50)).astype(fmt.dtype).tolist()
    with mpmath.workdps(50):
        for x in points:  # the slope is in proportion to the polynomial
            value = mpmath.erfc(x) * mpmath.exp(mpmath.mpf(x) ** 2)
            exact = float(2 * x * value - 2 / mpmath.sqrt(mpmath.pi))
            assert ours([x])[1][0] == pytest.approx(exact, 6 * fmt.eps, 0)


DATA = np.array([0.25, 1.5, 3, 0.75, 6])


def bounded(x):
    terms = stats.t.logpdf(DATA, x[0]) + stats.gamma.logpdf(DATA, x[0]) + special.psi(DATA * x[0])
    return np.sum(terms + stats.genextreme.logcdf(DATA, -x[0] / 8) + stats.norm.logsf(DATA, x[0]))


def exactly_bounded(a):
    def term(z):
        t = mpmath.loggamma((a + 1) / 2) - mpmath.loggamma(a / 2) - mpmath.log(a * mpmath.pi) / 2
        t -= (a + 1) / 2 * mpmath.log1p(z * z / a)
        gamma = (a - 1) * mpmath.log(z) - z - mpmath.loggamma(a)
        extreme = -((1 + a * z / 8) ** (-8 / a))
        return t + gamma + mpmath.digamma(z * a) + extreme + mpmath.log(mpmath.ncdf(a - z))

    return sum(map(term, map(mpmath.mpf, DATA)))


@pytest.mark.parametrize("fmt, slack", [("float16", 0.1), ("float64", 1e-12)])
@_little_optimization()
def test_formulas_have_rigorous_bounds(fmt, slack):
    model = mp.Model(bounded, [1.0], [fmt], error="interval", check=False)
    for a in (0.125, 1.0, 16.0):
        with mpmath.workdps(40):
            value, bound = model.obj_with_error([a], fmt)
            assert abs(value - exactly_bounded(mpmath.mpf(a))) <= bound <= slack * abs(value)
            (g,), relative = model.grad_with_error([a], fmt)
            exact = mpmath.diff(exactly_bounded, a)
            assert abs(float(g) - exact) <= relative * abs(float(g)) <= 50 * slack * abs(exact)


@pytest.mark.parametrize(
    "f, name",
    [
        (lambda x: special.j0(x[0]), "scipy.special.j0"),
        (lambda x: stats.gamma(x[0]).logsf(2), "scipy.stats.gamma.logsf"),
    ],
)
def test_a_called_function_is_refused_a_bound_and_counted_as_float64(f, name):
    assert Quick(f, 1).compiled.programs.findings.least_bits == 64
    with pytest.raises(NoBound, match=name):
        mp.Model(f, [1.0], error="interval").grad_with_error([1.0])


def test_cached_code_finds_its_functions_in_a_new_process():
    source = (
        "import mpr2nb, scipy.special as s\n"
        "model = mpr2nb.Model(lambda x: s.gammainc(x[0], 2) + s.j0(x[0]) + s.psi(x[0]), [1.5])\n"
        "slope = float(model.grad([1.5])[0])"
    )
    exec(source, names := {})
    command = [sys.executable, "-W", "error", "-c", source + "\nprint(slope)"]
    assert float(subprocess.check_output(command)) == names["slope"]
