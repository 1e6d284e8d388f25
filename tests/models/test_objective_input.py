"""Objectives and data that are wrong, unusual or changing."""

import collections
import itertools
import math
import os
import pickle
import random
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import mpr2nb as mp

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

X = np.linspace(-1, 1, 8)
MATRIX = np.random.default_rng(0).integers(-3, 4, (30, 8))
TARGET = np.cos(np.arange(30))


def least_squares(x, a, b):
    return np.sum((a @ x - b) ** 2)


def black_box(f, x0=X, match="", **options):
    with pytest.warns(mp.BlackBoxWarning, match=match) as caught:
        model = mp.Model(f, x0, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert model.formats == ("float64",)
    return model


def past_the_end(x):
    return sum(x[i + 1] for i in range(len(x)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[8],
        lambda x: x[-9],
        lambda x: x[0, 0],
        past_the_end,
        numba.njit(lambda x: x[10**9]),
        lambda x: x[np.array([0, 10**12])].sum(),
        lambda x: x[int(x[-1] * 1e9)],
        lambda x: x[(x * 1e6).astype(int)].sum(),
        lambda x: sum(x[i:][0] for i in range(9)),
        lambda x: x[10] if x[-1] > 0 else 0.0,
    ],
)
def test_index_out_of_range(f):
    with pytest.raises(IndexError, match=rf"{Path(__file__).name}, line \d+"):
        mp.minimize(f, X)


@pytest.mark.parametrize(
    "f",
    [lambda x: np.sum(x * TARGET), lambda x: np.sum(x @ MATRIX), lambda x: x.reshape(3, -1).sum()],
)
def test_shapes_that_do_not_fit(f):
    with pytest.raises(ValueError, match=r"\(8,\).*line \d+"):
        mp.Model(f, X)


@pytest.mark.parametrize(
    "f", [lambda x: None, lambda x: x, lambda x: (x @ x, 2 * x), lambda x: "1"]
)
def test_result_that_is_no_scalar(f):
    with pytest.raises(TypeError, match="must return a scalar"):
        mp.Model(f, X)


@pytest.mark.parametrize("f", [lambda x: x @ x + 1j, lambda x: None if x[0] < 0 else x @ x])
def test_result_that_only_a_call_shows_to_be_wrong(f):
    with pytest.raises(TypeError, match="must return a scalar"):
        mp.Model(f, X)


def test_constant_objective_is_solved_at_once():
    result = mp.minimize(lambda x: 3, X)
    assert (result.success, result.fun, result.nit) == (True, 3, 0)


def test_errors_of_the_function_are_its_own():
    def later(x):
        if x[0] > 0.5:
            raise KeyError("too far")
        return (x[0] - 2) ** 2

    with pytest.raises(NameError, match="undefined"):
        mp.Model(lambda x: undefined(x), X)  # noqa: F821
    with pytest.raises(TypeError, match="argument"):
        mp.Model(least_squares, X)
    with pytest.raises(KeyError, match="too far"):
        mp.minimize(later, [0.0])


def test_integers_that_outgrow_64_bits_are_not_wrapped():
    def powers(x):
        return sum(x[0] / k**6 for k in range(1, 10**4))

    def factorial(x):
        value = 1
        for k in range(1, 30):
            value *= k
        return x[0] / value

    def fibonacci(x):
        a, b = 0, 1
        for _ in range(100):
            a, b = b, a + b
        return x[0] / b

    assert mp.Model(powers, [1.0]).obj([1.0]) == pytest.approx(powers([1.0]), rel=1e-12)
    for f in (factorial, fibonacci):
        assert black_box(f, [1.0], match="use a float").obj([1.0]) == f([1.0])


@pytest.mark.parametrize("grad", [lambda x: x[1:], lambda x: None, lambda x: 2.0, lambda x: x * 1j])
def test_gradient_of_the_wrong_shape_or_dtype(grad):
    with pytest.raises(ValueError, match="must return 8 real numbers"):
        mp.Model(lambda x: x @ x, X, grad=grad)


def test_gradient_truncated_to_integers():
    def grad(x):
        g = np.array([0] * 8)
        g[:] = 2 * x
        return g

    for f in (lambda x: x @ x, scipy.optimize.rosen):
        with pytest.raises(ValueError, match="must return 8 real numbers.*int"):
            mp.Model(f, X, grad=grad)


@pytest.mark.parametrize("method", ["mpr2-lbfgs", "newton"])
def test_wrong_gradient_that_vanishes_is_no_success(method):
    result = mp.minimize(lambda x: x @ x, X + 5, grad=lambda x: 2 * (x - 1), method=method)
    assert not result.success and "check_gradient" in result.message


def test_value_and_gradient_from_one_function():
    calls = []

    def both(x):
        return np.sum(np.cosh(x - 3)), np.sinh(x - 3)

    def counted(x):
        calls.append(x)
        return both(x)

    assert mp.minimize(both, X, grad=True).x == pytest.approx(np.full(8, 3))
    model = black_box(counted, grad=True)
    calls.clear()
    result = mp.mpr2_lbfgs(model)
    assert result.success and len(calls) == result.nfev
    with pytest.raises(TypeError, match="must return a pair"):
        mp.Model(lambda x: x @ x, X, grad=True)


def test_habits_from_other_libraries_are_named():
    with pytest.raises(TypeError, match="one vector x"):
        mp.minimize(lambda a, b: a * b, [1, 2])
    with pytest.raises(TypeError, match=r"Model\(f, x0, bounds"):
        mp.auto(mp.Model(np.sum, X), bounds=[(0, 1)] * 8)
    with pytest.raises(TypeError, match=r"\(model, solver, result\)"):
        mp.auto(mp.Model(np.sum, X), callback=lambda x: None)


def test_mistake_in_a_numba_function_is_shown_by_python():
    with pytest.raises(NameError, match="undefined"):
        mp.Model(numba.njit(lambda x: undefined * x[0]), X)  # noqa: F821


@pytest.mark.parametrize("grad", [lambda x: list(2 * x), lambda x: 2 * x[:, None]])
def test_gradient_as_a_list_or_a_column(grad):
    assert mp.Model(lambda x: x @ x, X, grad=grad).grad(X).tolist() == list(2 * X)


def test_gradient_that_reuses_its_buffer():
    buffer = np.zeros(8)

    def grad(x):
        buffer[:] = 2 * (x - 3)
        return buffer

    model = black_box(lambda x: np.sum((x - 3) ** 2), grad=grad, match="keeps state")
    first = model.grad(X)
    assert mp.mpr2_lbfgs(model).x == pytest.approx(np.full(8, 3))
    assert first.tolist() == list(2 * (X - 3))


def test_state_is_kept_by_really_calling_the_function():
    calls = []

    def f(x):
        calls.append(x)
        return np.sum((x - 3) ** 2)

    model = black_box(f, grad=lambda x: 2 * (x - 3), match=r"keeps state.*line \d+")
    calls.clear()
    result = mp.mpr2_lbfgs(model)
    assert result.success and len(calls) == result.nfev
    assert calls[0].tolist() == X.tolist()


@pytest.mark.parametrize(
    "draw",
    [np.random.rand, random.random, np.random.default_rng(0).random, itertools.count().__next__],
)
def test_random_numbers_are_not_frozen_and_give_no_success(draw):
    model = black_box(lambda x: x @ x + 1e-3 * draw(), match="a call to")
    assert model.obj(X) != model.obj(X)
    assert not mp.mpr2_lbfgs(model, max_iter=200).success


def opaque_rosen(x):
    return float(str(scipy.optimize.rosen(x)))


def test_differences_lost_in_a_large_constant_are_no_success():
    model = black_box(lambda x: 1e15 + opaque_rosen(x), [-1.2, 1.0])
    assert not mp.mpr2_lbfgs(model).success


def test_black_box_is_solved_with_derivatives_by_differences():
    model = black_box(opaque_rosen)
    assert model.grad(X) == pytest.approx(scipy.optimize.rosen_der(X), rel=1e-8)
    assert model.hess(X) == pytest.approx(scipy.optimize.rosen_hess(X), abs=1e-2)
    assert mp.mpr2_lbfgs(model, x=np.zeros(8), atol=1e-5).x == pytest.approx(np.ones(8), abs=1e-4)


def test_try_block_runs_as_python():
    def f(x):
        try:
            return x[0] - math.log(x[0])
        except ValueError:
            return math.inf

    assert black_box(f, [4.0], match="try").obj([-1.0]) == math.inf


def test_arrays_that_may_be_aliases_are_not_guessed_at():
    def f(x):
        a, b = x * 2, x * 3
        chosen = a if x[0] < 0 else b
        chosen += 1
        return a @ b

    assert black_box(f, match="share memory").obj(X) == f(X)


def _nested_loops(depth):
    lines = [" " * k + f" for i{k} in range(int(x[0])):" for k in range(depth)]
    return "\n".join(["def f(x):", " s = 0.0", *lines, " " * depth + " s += x[0]", " return s"])


@pytest.mark.parametrize(
    "source, limit",
    [
        ("def f(x):\n s = 0\n" + " s = s / 2 + x[0]\n" * 15_000 + " return s", "100,000 instr"),
        ("def f(x, k=60): return x[0] + f(x, k - 1) if k else 0", "40 deep"),
        (_nested_loops(18), "16 deep"),
    ],
    ids=["length", "calls", "loops"],
)
def test_limits_of_the_compiler(source, limit):
    names = {}
    exec(source, names)
    assert black_box(names["f"], [1.0], match=limit).obj([1.0]) == names["f"]([1.0])


def test_long_formula_within_the_limits():
    names = {}
    exec("def f(x):\n s = 0\n" + " s = s / 2 + x[0] * x[1]\n" * 1500 + " return s", names)
    assert mp.Model(names["f"], [1.0, 3.0]).grad([1.0, 3.0]) == pytest.approx([6, 2])


def _read_only(values):
    values.flags.writeable = False
    return values


DATA_FORMS = {
    "integer": MATRIX,
    "unsigned": abs(MATRIX).astype(np.uint8),
    "boolean": MATRIX > 0,
    "float32": MATRIX.astype(np.float32),
    "big-endian": MATRIX.astype(">f8"),
    "fortran": np.asfortranarray(MATRIX, float),
    "strided": np.repeat(MATRIX, 2, 1).astype(float)[::-1, ::2],
    "read-only": _read_only(MATRIX.astype(float)),
    "lists": MATRIX.tolist(),
    "frame": pd.DataFrame(MATRIX.astype(float), columns=list("abcdefgh")),
    "mixed frame": pd.DataFrame(MATRIX).astype({0: bool, 1: float}).astype({0: int}),
    **{
        kind: scipy.sparse.coo_array(MATRIX).asformat(kind) for kind in ("csr", "csc", "coo", "lil")
    },
    "sparse matrix": scipy.sparse.csr_matrix(MATRIX * 0.5),
}


@pytest.mark.parametrize("form", DATA_FORMS)
def test_forms_of_data(form):
    data = DATA_FORMS[form]
    dense = np.array(data.toarray() if scipy.sparse.issparse(data) else data, float)
    model = mp.Model(least_squares, X, args=(data, TARGET))
    expected = 2 * dense.T @ (dense @ X - TARGET)
    assert model.grad(X) == pytest.approx(expected)
    assert model.grad(X, "float32") == pytest.approx(expected, abs=1e-3)


def test_columns_of_a_frame():
    table = pd.DataFrame({"t": TARGET, "y": 2 * TARGET + 1, "note": "text"}, index=range(5, 35))

    def f(p):
        return ((p[0] * table["t"] + p[1] - table.y.values) ** 2).mean()

    assert mp.minimize(f, [0, 0]).x == pytest.approx([2, 1], abs=1e-5)


def test_labels_that_change_the_meaning_are_left_to_pandas():
    a, b = pd.Series([1.0, 2.0, 5.0]), pd.Series([1.0, 2.0, 7.0], index=[2, 1, 0])
    model = black_box(lambda x: np.sum((x[0] * a - b) ** 2), [1.0], match="pandas")
    assert model.obj([1.0]) == 52


def test_data_too_large_for_the_low_formats():
    args = (MATRIX * 1e50, MATRIX @ X * 1e50)
    result = mp.minimize(least_squares, X + 1, args, formats=("float16", "float32", "float64"))
    assert result.x == pytest.approx(X, abs=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_float64_data_is_not_copied(order):
    data = np.ones((1_000_000, 8), order=order)
    tracemalloc.start()
    value = mp.Model(lambda x: np.sum(data @ x), X).obj(np.ones(8))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == data.size and peak < data.nbytes / 2


SCALE = 2.0


def test_a_model_follows_changes_to_its_data(monkeypatch):
    centre, picks, settings = np.full(20_000, 0.5), np.array([0, 1]), {"weights": [1.0, 1.0]}

    def f(x):
        return SCALE * np.sum((x[0] - centre) ** 2) + np.dot(settings["weights"], x[picks] ** 2)

    def check():
        assert model.obj(X, "float32") == pytest.approx(f(X), rel=1e-5)

    model = mp.Model(f, X)
    check()
    centre += 1
    check()
    picks[1] = 5
    check()
    settings["weights"][0] = 1e4
    check()
    monkeypatch.setitem(globals(), "SCALE", 0.3)
    check()
    centre[1] = 1e4  # too small a change for a sample to see, but a solve looks at all of it
    assert mp.mpr2_lbfgs(model).fun == pytest.approx(mp.mpr2_lbfgs(mp.Model(f, X)).fun)
    check()
    picks[1] = 10**9
    with pytest.raises(IndexError):
        model.obj(X)


def test_a_model_follows_tables_and_other_containers():
    table = pd.DataFrame({"y": [1.0, 2.0], "note": ["a", "b"]})
    queue, members = collections.deque([1.0]), {1}

    def f(x, shift=0.0):
        data = table["y"].sum() + table.iloc[0, 0] + table.shape[0] + len(table.columns)
        return x[0] * (data + queue[0] + len(members) + shift)

    model = mp.Model(f, [1.0])
    assert model.obj([1.0]) == 10 and model._objective.refresh() == 0
    for change in (
        lambda: table.update({"y": [5.0, 6.0]}),
        lambda: queue.appendleft(3.0),
        lambda: members.add(2),
        lambda: setattr(f, "__defaults__", (7.0,)),
    ):
        change()
        assert model.obj([1.0]) == f([1.0])


def test_changed_code_and_constants_are_not_served_from_the_disk_cache(tmp_path):
    def run(formula, constant):
        (tmp_path / "helper.py").write_text(f"C = {constant}\ndef h(v): return {formula}\n")
        code = "import helper, mpr2nb; print(mpr2nb.Model(lambda x: helper.h(x[0]), [1]).obj([3]))"
        environment = os.environ | {"MPR2NB_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment, capture_output=True
        )
        return float(done.stdout), len(list(tmp_path.rglob("*.mpr2nb")))

    value, entries = run("v * C", 0.1)
    assert value == 3 * 0.1 and entries
    assert run("v * C", 0.7) == (3 * 0.7, entries)  # a constant is data, so the code is reused
    assert run("v + C", 0.7) == (3 + 0.7, 2 * entries)


def test_fingerprint_and_pickle_of_a_closure():
    def model(shift):
        return mp.Model(lambda x: np.sum((x - shift) ** 2), X)

    copy = pickle.loads(pickle.dumps(model(X / 3)))
    assert copy.obj(X) == pytest.approx(np.sum((2 * X / 3) ** 2))
    assert copy.fingerprint() == model(X / 3).fingerprint() != model(X / 5).fingerprint()
    assert model(0.1).fingerprint() != model(0.2).fingerprint()


@pytest.mark.parametrize("fmt", ["float16", "float32", "float64"])
def test_sigmoid_has_a_gradient_where_exp_overflows(fmt):
    model = mp.Model(lambda x: np.sum(1 / (1 + np.exp(x))), [0.0, 800.0], (fmt,))
    assert model.grad([0.0, 800.0]).tolist() == [-0.25, 0.0]
