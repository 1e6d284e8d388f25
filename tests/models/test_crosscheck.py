"""The comparison of a capture with the user's function, against faults planted in the compiler."""

import math
import pickle

import numba
import numpy as np
import pytest

import mpr2nb as mp
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import less
from mpr2nb._compiler.library.registry import PROVIDED, Provided
from mpr2nb._compiler.tracing.arrays import elementwise
from mpr2nb._models.blackbox import BlackBox

pytestmark = pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")

DATA = np.linspace(0, 1, 300_000)


@pytest.fixture
def plant(monkeypatch):
    """Makes the compiled cosh wrong by `error` where its argument is below `edge`."""

    def run(error, edge=math.inf):
        def wrong(a):
            return apply("cosh", a) + select(less(a, edge), error, 0.0)

        for function in (np.cosh, math.cosh):
            monkeypatch.setitem(
                PROVIDED, function, Provided(lambda a: elementwise(wrong, a), False)
            )

    return run


@pytest.fixture
def calls(monkeypatch):
    """The size of x in each call of a Python function."""
    sizes, value = [], BlackBox.value
    monkeypatch.setattr(BlackBox, "value", lambda box, x: sizes.append(x.size) or value(box, x))
    return sizes


def bowl(x):
    return np.sum(np.cosh(x - 1))


def over_variables(x):
    total = 0.0
    for i in range(len(x) - 1):
        total += math.cosh(x[i] - x[i + 1])
    return total


def over_pairs(x):
    return sum(math.cosh(x[i] - x[i + 1]) for i in range(0, len(x), 2))


def over_a_grid(x):
    side = math.isqrt(len(x))
    u = x.reshape(side, side)
    return sum(math.cosh(u[i, j] - u[i - 1, j]) for i in range(1, side) for j in range(side))


def over_data(x):
    return sum(math.cosh(x[0] - value) for value in DATA)


def over_steps(x):
    total = 0.0
    for i in range(2_100_000):
        total += math.cosh(x[0] - i * 1e-6)
    return total


def over_few_steps(x):
    return sum(math.cosh(x[0] - i * 1e-6) for i in range(60_000))


LARGE = [
    (bowl, 10**6, "function itself"),
    (over_variables, 10**6, "smaller version"),
    (over_pairs, 10**6, "smaller version"),
    (over_a_grid, 10**6, "smaller version"),
    (over_data, 1, "smaller version"),
    (over_steps, 1, "as Numba compiles"),
    (over_few_steps, 1, "function itself"),
    (numba.njit(over_variables), 10**6, "function itself"),
]


@pytest.mark.parametrize("f, n, witness", LARGE)
def test_what_a_large_function_is_compared_with(f, n, witness):
    assert witness in mp.Model(f, np.zeros(n)).explain()


@pytest.mark.parametrize("f", [bowl, over_variables, over_data, numba.njit(over_variables)])
def test_a_small_fault_shows_at_any_size(f, plant):
    plant(1e-8)
    with pytest.warns(mp.BlackBoxWarning, match="would change the result"):
        assert mp.Model(f, np.zeros(60_000)).formats == ("float64",)


@pytest.mark.parametrize("error", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_a_difference(error, plant):
    plant(error)
    with pytest.warns(mp.BlackBoxWarning, match="would change the result"):
        mp.Model(bowl, [3.0])


def test_a_model_follows_an_objective_that_will_not_vouch(plant):
    plant(-0.5, edge=0.5)
    model = mp.Model(bowl, [4.0, 3.0], error="interval")
    objective, x = model._objective, np.ones(2)
    version = objective.refresh()
    assert objective.vouches(x + 5, math.nan)
    with pytest.warns(mp.BlackBoxWarning, match="from 2.0 to 1.0"):
        assert not objective.vouches(x, model.obj(x))
    assert objective.refresh() != version and not objective.encloses
    assert (model.formats, model.error[1], model.obj(x)) == (("float64",), "relative", 2)
    assert pickle.loads(pickle.dumps(model)).obj(x) == 2


def test_certify_compares_first(plant):
    plant(-0.5, edge=0.5)
    with pytest.warns(mp.BlackBoxWarning):
        assert mp.certify(mp.Model(bowl, [4.0]), [1.0]) == math.inf


def test_no_proof_where_python_raises():
    def f(x):
        math.sqrt(x[0])
        return (x[0] + 1) ** 2

    with pytest.warns(mp.BlackBoxWarning, match="math domain error"):
        assert mp.certify(mp.Model(f, [4.0]), [-1.0]) == math.inf


def test_changed_data_is_compared_again(plant):
    plant(-0.5, edge=0.5)
    centre = np.zeros(1)
    model = mp.Model(lambda x: np.sum(np.cosh(x - centre)), [4.0])
    centre += 4
    with pytest.warns(mp.BlackBoxWarning):
        assert model.obj([4.0]) == 1
    assert model.formats == ("float64",)


def test_a_point_is_compared_once(calls):
    objective = mp.Model(bowl, [4.0])._objective
    assert len(calls) == 2
    assert objective.vouches(np.ones(1), 1.0) and objective.vouches(np.ones(1), 1.0)
    assert len(calls) == 3


def test_check_forces_or_skips(calls, plant):
    mp.Model(over_variables, np.zeros(60_000), check=True)
    assert calls == [60_000] * 2
    plant(-0.5)
    assert mp.minimize(bowl, [4.0], check=False).fun == pytest.approx(0.5)
    assert pickle.loads(pickle.dumps(mp.Model(bowl, [4.0], check=False))).obj([1.0]) == 0.5
    assert len(calls) == 2
    with pytest.raises(ValueError, match="check must be"):
        mp.Model(bowl, [4.0], check="always")


T = DATA[::1500]
CURVE = 2e3 * np.exp(-0.7 * T)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum((1e3 * x[0] * np.exp(-x[1] * T) - CURVE) ** 2),
        lambda x: np.sum((1e3 * x[0] * np.exp(-x[1] * T).astype(np.float32) - CURVE) ** 2),
        lambda x: np.sum(1e6 * np.exp((x[0] - 2) * T) - 1e6 * (x[1] - 0.7) * T) - 1e6 * T.size,
    ],
)
def test_rounding_at_a_value_of_zero_is_no_difference(f):
    model = mp.Model(f, [1.0, 1.0])
    for step in (0, 1e-15, 1e-12, 1e-9, 1e-6):
        assert model._objective.vouches(np.array([2, 0.7]) + step, math.nan)
