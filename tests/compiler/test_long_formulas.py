"""Formulas such as SymPy generates, which are compiled in pieces."""

import random

import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._native.kernel import Kind

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

X, DIRECTION = np.linspace(0.25, 1, 7).astype(np.float16).astype(float), np.cos(np.arange(7))
DATA = np.linspace(0, 1, 9)
TERMS = (
    "{c} * np.sin({c} * {a} + {b}) * {b}",
    "{c} * np.exp(-{a} * {b}) / ({c} + {a} ** 2)",
    "np.where({a}.real > {c}, {a} * {b} ** 3, {c} * {b})",
)


def formula(terms, names):
    rng = random.Random(0)
    return " + ".join(
        rng.choice(TERMS).format(a=rng.choice(names), b=rng.choice(names), c=rng.uniform(0.1, 1))
        for _ in range(terms)
    )


def defined(source):
    exec(source, names := {"np": np, "DATA": DATA})
    return names["f"]


def straight(terms):
    return defined(f"def f(x): return {formula(terms, [f'x[{k}]' for k in range(7)])}")


def in_a_loop(terms):
    body = formula(terms, ["x[0]", "x[i % 7]", "state", "DATA[i]"])
    loop = f"for i in range(9): state = ({body}) / {terms}"
    return defined(f"def f(x):\n state = x @ x / 9\n {loop}\n return state")


@pytest.fixture(autouse=True)
def early_pieces(monkeypatch):
    """The same code as for thousands of terms, in a tenth of the time."""
    for module in ("layout", "pieces"):
        monkeypatch.setattr(f"mpr2nb._compiler.codegen.{module}.LONG_FORMULA", 200)
    monkeypatch.setattr("mpr2nb._compiler.codegen.pieces._PIECE", 60)


@pytest.mark.parametrize("make", [straight, in_a_loop])
def test_values_derivatives_and_bounds(make):
    f = make(36)
    model = mp.Model(f, X, error="interval")
    gradient = np.array([f(X + 1e-30j * unit).imag / 1e-30 for unit in np.eye(7)])
    assert "optnone" in model.explain(llvm=True)
    assert model.obj(X) == pytest.approx(f(X), rel=1e-13)
    assert model.grad(X) == pytest.approx(gradient, rel=1e-11)
    ahead, behind = (model.grad(X + step * DIRECTION) for step in (1e-6, -1e-6))
    assert model.hprod(X, DIRECTION) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    value, bound = model.obj_with_error(X, "float32")
    assert abs(value - f(X)) <= bound < 1e-4 * value
    low, relative = model.grad_with_error(X, "float32")
    assert np.linalg.norm(low - gradient) <= relative * np.linalg.norm(low) and relative < 1e-3


def test_a_solver_that_asks_for_f_alone():
    f = defined(f"def f(x): return 99 * x @ x + {formula(50, ['x[0]', 'x[1]'])}")
    model = mp.Model(f, [0.0, 0.0], ("float16", "float64"))
    assert mp.mpr2(model).x == pytest.approx(mp.lbfgs(model).x, abs=1e-6)


@pytest.mark.parametrize("kind", [Kind.OBJ_GRAD, Kind.HPROD])
def test_code_grows_in_proportion_and_each_piece_not_at_all(kind):
    sizes = []
    for terms in (40, 120):
        program = mp.Model(straight(terms), X)._objective._compiled.program(kind)
        functions = generate(program, FLOAT64, False)[0].split("define ")
        sizes.append([function.count("\n") for function in functions])
    assert sum(sizes[1]) < 3.5 * sum(sizes[0]) and max(sizes[1]) < 500


def test_pieces_on_threads(capfd):
    body = formula(36, ["x[0]", "x[1]", "value"])
    f = defined(f"def f(x, data): return sum({body} for value in data)")
    data = np.tile(DATA, 2000)
    model = mp.Model(f, X[:2], args=data, check=False, error="interval")
    assert "on threads" in model.explain()
    value, bound = model.obj_with_error(X[:2], "float32")
    assert abs(value - 2000 * f(X, DATA)) <= bound < 1e-4 * value
    assert model.grad(X[:2])[0] == pytest.approx(
        2000 * f(X + [1e-30j, *[0] * 6], DATA).imag / 1e-30
    )
    assert not capfd.readouterr().err
