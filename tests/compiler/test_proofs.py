"""What a finite bound promises: f has a value there, does not jump, and is enclosed."""

import math

import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT32, FLOAT64
from mpr2nb._native.kernel import GRAD_ERROR, Kind

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")


def counted(x):
    steps = 0.0
    for k in range(9):
        if x[0] > k:
            steps += 1
    return steps


def bound_at(f, point):
    return mp.certify(mp.Model(f, [1.25], "float64"), [point])


@pytest.mark.parametrize(
    "f, point",
    [
        (lambda x: -np.log(x[0]) - x[0], -1.0),
        (lambda x: np.arctanh(x[0]), 2.0),
        (lambda x: x[0] ** 2 + np.sum(np.log1p(-np.arange(9) * np.floor(-x[0]) ** 3)), -1.5),
        (lambda x: math.inf if x[0] < 0 else x[0], -1.0),
        (lambda x: x[0] ** 2 + 1e-12 * (x[0] > 0), 0.0),
        (lambda x: 1e9 + (np.sign(x[0] - 3) - 1) ** 2, 3.0),
        (lambda x: np.floor(x[0]), 2.0),
        (lambda x: np.round(x[0]), 2.5),
        (lambda x: float(int(x[0])), 2.0),
        (lambda x: (x[0] % 1) ** 2, 2.0),
        (lambda x: 0.0 ** x[0], 0.0),
        (counted, 4.0),
    ],
)
def test_no_proof_outside_the_domain_or_on_a_jump(f, point):
    assert bound_at(f, point) == math.inf


@pytest.mark.parametrize(
    "f, point",
    [
        (lambda x: 5 + x[0] ** 2 * np.where(x[0] > 0, 1.0, 0.0), 0.0),
        (lambda x: np.sign(x[0] - 1) * (x[0] - 1) ** 2, 1.0),
        (lambda x: np.trunc(x[0]), 0.0),
        (lambda x: np.floor(x[0]), 2.5),
        (lambda x: x[0] ** 2 if x[0] < 1 else np.floor(x[0]), 0.0),
        (counted, 4.5),
    ],
)
def test_a_jump_that_does_not_reach_f_leaves_the_proof(f, point):
    assert bound_at(f, point) < 1e-100


def test_a_solver_certifies_no_jump():
    model = mp.Model(lambda x: x[0] ** 2 - (x[0] > 0), [0.0], error=("relative", "interval"))
    assert not mp.mpr2(model, strict=True).certified


def enclosed_product(f, x, v, fmt=FLOAT64):
    model = mp.Model(f, np.ones(len(x)))
    product, out = model._evaluate(Kind.HPROD, x, fmt, interval=True, v=fmt.round(v))
    return product.astype(float), out[GRAD_ERROR]


@pytest.mark.parametrize("fmt", [FLOAT32, FLOAT64])
def test_hessian_products_are_enclosed(fmt):
    def f(x, m=np):
        return sum(
            m.exp(x[i] * x[i + 1]) / m.sqrt(1 + x[i] ** 2) + abs(x[i]) ** 3 for i in range(5)
        )

    x, v = np.random.default_rng(0).uniform(-1, 1, (2, 6)).astype(np.float32).astype(float)
    x[2] = 0  # on a kink that the cube removes
    product, bound = enclosed_product(f, x, v, fmt)
    with mpmath.workdps(60):
        exact = [
            mpmath.diff(lambda s, t, e=e: f(x + s * e + t * v, mpmath), (0, 0), (1, 1))
            for e in np.eye(6)
        ]
        assert mpmath.norm(product - np.array(exact)) <= bound < 1000 * fmt.eps


def test_hessian_bounds_on_kinks_and_outside_the_domain():
    product, bound = enclosed_product(lambda x: abs(x[0]) ** 2, [0.0], [1.0])
    assert abs(product[0] - 2) <= bound
    assert enclosed_product(lambda x: x[0] ** 2 - abs(x[0]), [0.0], [1.0])[1] == math.inf
    assert enclosed_product(lambda x: -np.log(x[0]), [-1.0], [1.0])[1] == math.inf


FROM_CONSTANTS = {
    "degrees": (np.degrees, mpmath.degrees),
    "radians": (math.radians, mpmath.radians),
    "log10": (np.log10, mpmath.log10),
    "exp2": (np.exp2, lambda z: 2**z),
    "log": (lambda z: math.log(z, 3), lambda z: mpmath.log(z, 3)),
    "logaddexp2": (lambda z: np.logaddexp2(z, 0.0), lambda z: mpmath.log(2**z + 1, 2)),
    "erfc": (math.erfc, mpmath.erfc),
    "ndtr": (lambda z: scipy.special.ndtr(-z), lambda z: mpmath.ncdf(-z)),
    "pdf": (scipy.stats.norm.pdf, mpmath.npdf),
    "gamma": (math.gamma, mpmath.gamma),
    "sinc": (np.sinc, mpmath.sincpi),
    "round": (lambda z: np.round(z, 1), lambda z: mpmath.nint(z * 10) / 10),
    "round to tens": (lambda z: np.round(z * 64, -1), lambda z: mpmath.nint(z * 64 / 10) * 10),
    "norm": (lambda z: np.linalg.norm([z, 1.0], 3), lambda z: mpmath.cbrt(z**3 + 1)),
}


@pytest.mark.parametrize("name", FROM_CONSTANTS)
def test_functions_that_are_built_from_rounded_constants(name):
    function, exact = FROM_CONSTANTS[name]
    model = mp.Model(lambda x: function(x[0]), [1.0], "float64", error="interval")
    with mpmath.workprec(200):
        for z in np.random.default_rng(0).uniform(0.1, 30, 150).tolist():
            value, bound = model.obj_with_error([z])
            assert abs(value - exact(mpmath.mpf(z))) <= bound < math.inf
            if z < 10:
                (slope,), out = model._evaluate(Kind.GRAD, [z], FLOAT64, interval=True)
                assert abs(float(slope) - mpmath.diff(exact, z)) <= out[GRAD_ERROR] + 1e-55
