"""Complex numbers, transforms, filters and masked arrays: derivatives, bounds and refusals."""

import cmath
import math

import drawn_complex
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.signal
import scipy.special
from drawn_programs import outcome

import mpr2nb as mp
from mpr2nb._compiler.ir.program import walk
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.trace import CompilerBug, Unsupported
from mpr2nb._models.compiled import Compiled
from mpr2nb._native.kernel import Kind

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

X = np.array([0.75, -0.5, 1.25, 0.375])
T = np.linspace(0, 3, 40)
Z = np.exp(1j * T) * (1 + T)
GROUP = np.arange(40) % 7


def captured(f, n=4):
    return Compiled(f, None, n, (), Inputs()).program(Kind.OBJ)


@pytest.mark.parametrize("group", drawn_complex.GROUPS)
def test_drawn_lines_compile_and_agree(group):
    templates = drawn_complex.GROUPS[group][::14]
    results = [outcome(k, first=text, groups={group: 1}) for k, text in enumerate(templates)]
    assert not [text for kind, text in results if kind in ("mismatch", "error")]
    assert sum(kind == "agrees" for kind, _ in results) >= 0.6 * len(results)


def circuit(p):
    impedance = p[0] + 1 / (p[2] + 1j * T * p[1]) + p[3] * np.sqrt(1j * T)
    return np.sum(abs(impedance - Z) ** 2)


def signals(p):
    filtered = scipy.signal.lfilter(p[:2], [2, p[2]], T, zi=[p[3]])[0]
    top = np.full(7, -np.inf)
    np.maximum.at(top, GROUP, p[0] * T**2)
    present = np.ma.log(GROUP * p[0] - 1).sum()
    return np.sum(abs(np.fft.rfft(filtered, 30)) ** 2) / 40 + top @ top + present


@pytest.mark.parametrize("f", [circuit, signals])
def test_hessian_products(f):
    model, v, h = mp.Model(f, X), np.cos(np.arange(4)), 1e-4
    expected = [
        sum(a * b * f(X + a * h * v + b * h * e) for a in (1, -1) for b in (1, -1)) / (4 * h * h)
        for e in np.eye(4)
    ]
    assert model.hprod(X, v) == pytest.approx(expected, rel=1e-5)


def test_a_squared_modulus_is_smooth_at_zero():
    model = mp.Model(lambda p: abs(complex(p[0], 2 * p[1])) ** 2, [1, 1])
    assert model.hess([0, 0]) == pytest.approx(np.diag([2, 8]))


def test_intervals_enclose_a_quotient_and_a_transform():
    def f(p):
        return np.fft.fft(T[:6] * (p[0] / complex(p[2], -p[2])))[1].imag

    with mpmath.workdps(40):
        terms = (t * mpmath.expj(-mpmath.pi * k / 3) for k, t in enumerate(T[:6]))
        true = (mpmath.fsum(terms) * X[0] / mpmath.mpc(X[2], -X[2])).imag
    value, bound = mp.Model(f, X, formats=("float64",), error="interval").obj_with_error(X)
    assert abs(value - true) <= bound < 1e-13


def test_huge_and_tiny_quotients():
    def f(p):
        return (complex(p[0], p[1]) / complex(p[1], -2 * p[0])).imag

    model = mp.Model(f, [1, 2])
    for scale in 1e-200, 1e200:
        assert model.obj([scale, -3 * scale]) == pytest.approx(f([scale, -3 * scale]), rel=1e-14)


def test_faddeeva_on_both_sides_and_far_out():
    def f(p):
        w = scipy.special.wofz(p[0] + 1j * p[1])
        return np.log(abs(w.real)) + np.log(abs(w.imag))

    model = mp.Model(f, [1, 1])
    for point in [0.3, 0], [8, 0], [-40, 1e-6], [2, -1.5], [1e3, 5e2], [0.01, 20]:
        assert model.obj(point) == pytest.approx(f(point), abs=1e-11)


def test_the_code_of_a_transform_does_not_grow():
    sizes = [len(list(walk(captured(power_of_first, n).body))) for n in (2 * 4**3, 2 * 4**8)]
    assert sizes[0] == sizes[1]


def power_of_first(x):
    return abs(np.fft.fft(x)[1])


@pytest.mark.parametrize("n", [3**2 * 5 * 7, 101])  # odd passes, and Bluestein's algorithm
def test_long_transforms(n):
    x, weights = np.cos(np.arange(n) ** 2), np.exp(1j * np.arange(n) ** 1.5)
    model = mp.Model(lambda x: np.sum(np.fft.fft(x * (1 + 2j)) * weights).real, x)
    assert model.grad(x) == pytest.approx((np.fft.fft(weights) * (1 + 2j)).real, abs=1e-11)


def test_changed_data_are_noticed():
    data = np.array([1 + 2j, 3j])
    model = mp.Model(lambda p: np.sum(abs(p - data) ** 2), [1, 1])
    data.imag[0] = 5
    assert model.obj([1, 1]) == pytest.approx(35)


def writes_to_data(x):
    view = Z[:4]
    view[0] = x[0]
    return abs(view).sum()


def loses_imaginary_part(x):
    y = np.zeros(4)
    y[0] = 1j * x[0]
    return y.sum()


def root_of_either(x):
    return abs(np.sqrt(x[0] if x[1] > 0 else 1j * x[0]))


def writes_behind_a_view(x):
    y = x * 1
    z = y.view(complex)
    y[0] = 3
    return abs(z).sum()


def writes_behind_a_mask(x):
    y = x * 1
    masked = np.ma.array(y, mask=[0, 1, 0, 0])
    y[0] = 3
    return masked.sum()


def clips_in_place(x):
    scaled = SERIES * 2
    scaled.clip(0, 1, inplace=True)
    return scaled.to_numpy() @ x


SERIES = pd.Series(X)


@pytest.mark.parametrize(
    "f, cause",
    [
        (writes_to_data, "outlives the call"),
        (loses_imaginary_part, "where a number or an array"),
        (root_of_either, "may be real or complex"),
        (writes_behind_a_view, "may share memory"),
        (writes_behind_a_mask, "may share memory"),
        (clips_in_place, "inplace=True"),
        (lambda x: np.sort(x * 1j)[0].imag, "sort of complex"),
        (lambda x: np.full_like(x, 1j * x[0]).sum(), "cast from complex"),
        (lambda x: cmath.exp(x[0]), "result that is complex"),
        (lambda x: np.dot(np.ma.log(x), x), "dot of a masked"),
        (lambda x: np.random.permutation(x)[0], "a call to .*permutation"),
        (lambda x: scipy.integrate.quad(math.sin, 0, x[0])[0], "a call to scipy.integrate.quad"),
    ],
)
def test_refusals_name_the_cause_and_the_line(f, cause):
    with pytest.raises(Unsupported, match=cause) as refusal:
        captured(f)
    assert not isinstance(refusal.value, CompilerBug)
    assert "test_complex.py" in refusal.value.place or "result" in cause


def test_a_float32_start_is_rounded_until_it_meets_x():
    start = np.float32(0.1)

    def f(x):
        value = start
        for i in range(9):
            value = value * 0.5 + x[i % 4] if i % 3 == 2 else value - 1
        return value

    assert mp.Model(f, X, check=False).obj(X) == pytest.approx(f(X), rel=1e-14)


def test_a_capture_follows_new_complex_and_masked_data():
    def f(p, z, masked):
        return np.sum(abs(z * 2 - complex(*p)) ** 2) + np.sum((masked - p[0]) ** 2)

    for n, shift in (40, 0), (40, 1j), (25, 0.5):
        z, masked = Z[:n] + shift, np.ma.masked_less(T[:n], 1 + abs(shift) / 2)
        real = (2 * z.real.sum() + masked.sum()) / (n + masked.count())
        assert mp.minimize(f, [0, 0], (z, masked)).x == pytest.approx([real, 2 * z.imag.mean()])


def test_add_at_rounds_float32_data_and_not_what_depends_on_x():
    def f(p):
        counts, totals = T[:7].astype(np.float32), np.zeros(7, np.float32)
        np.add.at(counts, GROUP, 100)
        np.add.at(totals, GROUP, p[1] * T)
        return p[0] * counts.astype(float).sum() + np.sum(totals**2)

    model, totals = mp.Model(f, [1.0, 0.5]), np.bincount(GROUP, T)
    assert model.obj([1.0, 0.0]) == pytest.approx(f([1.0, 0.0]), rel=1e-14)
    assert model.hess([1.0, 0.5])[1, 1] == pytest.approx(2 * totals @ totals, rel=1e-13)
