"""A capture serves for later calls on other data, and only where it is right for them."""

import collections
import functools
import gc
import types
import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import gammaln

import mpr2nb as mp
from mpr2nb._models import captures, compiled, structure
from mpr2nb._solvers.repeats import staging

RANDOM = np.random.default_rng(0)
GLOBAL = {"weight": 1.0}
Data = collections.namedtuple("Data", "y weight")


@pytest.fixture
def work(monkeypatch):
    """Counts the captures and the generated kernels."""
    counts = {"capture": 0, "generate": 0}
    for name in counts:
        original = getattr(compiled, name)

        def counted(*args, name=name, original=original, **named):
            counts[name] += 1
            return original(*args, **named)

        monkeypatch.setattr(compiled, name, counted)
    return counts


def ridge(p, y, weight):
    return np.sum((y - p[0]) ** 2) / len(y) + weight * p[0] ** 2


def least(y, weight):
    return np.mean(y) / (1 + weight)


class Holder:
    def __init__(self, y, weight):
        self.y, self.weight = y, weight

    def loss(self, p):
        return ridge(p, self.y, self.weight)


def by_global(y, weight):
    GLOBAL.update(y=y, weight=weight)
    return lambda p: ridge(p, GLOBAL["y"], GLOBAL["weight"]), ()


def closing_over(y):
    class Loss:
        def __call__(self, p):
            return ridge(p, y, 0.5)

    return Loss


def by_index(y, weight):
    rows = [RANDOM.normal(size=30) for _ in range(y.size % 5)]
    k, rows = len(rows), [*rows, y]
    return lambda p: ridge(p, rows[k], weight), ()


def by_row(y, weight):
    k, rows = y.size % 3, RANDOM.normal(size=(3, y.size))
    rows[k] = y
    return lambda p: ridge(p, rows[k], weight), ()


def by_frame(y, weight):
    frame = pd.DataFrame({"y": y, "name": "a"}, index=np.arange(y.size) + y.size)
    return lambda p: ridge(p, frame["y"].values, weight), ()


WAYS = {
    "args": lambda y, weight: (ridge, (y, weight)),
    "closure": lambda y, weight: (lambda p: ridge(p, y, weight), ()),
    "defaults": lambda y, weight: (lambda p, y=y, *, weight=weight: ridge(p, y, weight), ()),
    "method": lambda y, weight: (Holder(y, weight).loss, ()),
    "partial": lambda y, weight: (functools.partial(ridge, y=y, weight=weight), ()),
    "namespace": lambda y, weight: (
        lambda p, data: ridge(p, data.y, data.weight),
        (types.SimpleNamespace(y=y, weight=weight),),
    ),
    "list": lambda y, weight: (lambda p, y: ridge(p, np.array(y), weight), (y.tolist(),)),
    "counts": lambda y, weight: (
        lambda p, k: ridge(p, y, weight) + np.sum(gammaln(k + 1)),
        (RANDOM.poisson(y.size, y.size),),
    ),
    "series": lambda y, weight: (ridge, (pd.Series(y, np.arange(y.size) + y.size), weight)),
    "named": lambda y, weight: (lambda p, data: ridge(p, data.y, data[1]), (Data(y, weight),)),
    "scalars": lambda y, weight: (
        lambda p, y, k: ridge(p, np.array(y), weight) + k,
        (list(y), np.float32(y.size)),
    ),
    "groups": lambda y, weight: (
        lambda p, where: ridge(p, y, weight) + 0 * np.sum(p[where][y > 3]),
        (np.zeros(y.size, int) - (y > 4),),
    ),
    "flag": lambda y, weight: (lambda p, k: ridge(p, y, weight) if k else p[9], (y.size,)),
    "global": by_global,
    "index": by_index,
    "row": by_row,
    "frame": by_frame,
}


@pytest.mark.parametrize("way", WAYS)
def test_new_data_numbers_and_lengths_are_only_bound(way, work):
    before = None
    for size in (40, 41, 97, 12, 700):
        y, weight = RANDOM.normal(3, 1, size), RANDOM.uniform(0.1, 2)
        f, args = WAYS[way](y, weight)
        result = mp.minimize(f, [1.0], args)
        assert result.success and result.x[0] == pytest.approx(least(y, weight), rel=1e-6)
        assert result.fun == pytest.approx(f(result.x, *args), rel=1e-12)
        before = before or dict(work)
    assert work == before and work["capture"]


def steered(p, y, degree, scale, mode):
    target = y[y > 0] if mode == "positive" else y
    if scale > 1:
        target = target * scale
    return np.sum((target - p[0]) ** 2) + sum(p[0] ** (2 * k) for k in range(degree))


def test_whatever_steered_a_capture_is_noticed():
    y = RANDOM.normal(size=30)
    for args in (
        (y, 2, 0.5, "all"),
        (y, 3, 0.5, "all"),
        (y, 2, 1.5, "all"),
        (y, 2, 2, "all"),
        (y, 2, 0.5, "positive"),
        (-y, 2, 0.5, "positive"),
        (y[:1], 2, 0.5, "all"),
        (y[:0], 2, 0.5, "all"),
        (y.reshape(2, 15), 2, 0.5, "all"),
        ((y * 100).astype(np.int8), 2, 2, "all"),
        (y.astype(np.float32), 2, 1.1, "all"),
        (y, 2, 0.5, "all"),
    ):
        result = mp.minimize(steered, [0.3], args, max_iter=0, check=False)
        assert result.fun == pytest.approx(steered(result.x, *args), rel=1e-12)


def test_arrays_that_were_one_or_of_one_length_may_cease_to_be():
    def f(p, a, b):
        return (np.sum(a) - p[0]) ** 2 + np.mean(b * p[0]) + (a is b)

    a, b = RANDOM.normal(size=(2, 20))
    for args in ((a, a), (a, b), (a, b[:15]), (b, b)):
        result = mp.minimize(f, [0.3], args, max_iter=0, check=False)
        assert result.fun == pytest.approx(f(result.x, *args), rel=1e-12)


def test_new_code_of_a_helper_is_noticed():
    def helper(y):
        return y

    def f(p, y):
        return np.sum((helper(y) - p[0]) ** 2)

    y = RANDOM.normal(size=20)
    assert mp.minimize(f, [0.0], (y,), check=False).x[0] == pytest.approx(y.mean())
    helper.__code__ = (lambda y: 2 * y).__code__
    assert mp.minimize(f, [0.0], (y,), check=False).x[0] == pytest.approx(2 * y.mean())


def test_lengths_that_no_longer_match_and_indices_out_of_range_raise():
    def f(p, a, b, where):
        return np.sum((a * p[where] - b) ** 2)

    a, where = np.linspace(1, 2, 20), np.arange(20) % 2
    assert mp.minimize(f, [0, 0], (a, a + 0, where)).x == pytest.approx([1, 1])
    with pytest.raises(ValueError, match=r"\(20,\) and \(19,\) do not broadcast"):
        mp.minimize(f, [0, 0], (a, a[:19], where))
    with pytest.raises(IndexError):
        mp.minimize(f, [0, 0], (a, a + 0, where + 1))


def test_a_simple_exponent_stays_exact_and_others_share_a_capture(work):
    def f(p, y, power):
        return np.sum(np.abs(y - p[0]) ** power)

    y = RANDOM.normal(size=20)
    assert mp.minimize(f, [0.1], (y, 2.0)).x[0] == pytest.approx(y.mean())
    mp.minimize(f, [0.1], (y, 2.3))
    before = work["capture"]
    result = mp.minimize(f, [0.1], (y, 2.7))
    assert work["capture"] == before and result.fun == pytest.approx(f(result.x, y, 2.7))


@pytest.mark.parametrize(
    "way", [*sorted(WAYS.keys() - {"global", "list"}), "sparse", "fit", "class"]
)
def test_what_is_kept_lets_go_of_the_data(way):
    for _ in range(2):
        y = RANDOM.normal(size=50)
        if way == "fit":
            mp.curve_fit(lambda t, a, b: a * t + b * t * (1 + 1e-9 * t), np.arange(50.0), y)
        elif way == "class":
            mp.minimize(closing_over(y)(), [1.0])
        elif way == "sparse":
            matrix = scipy.sparse.csr_array((y, np.zeros(50, int), np.arange(51)))
            mp.minimize(lambda p, a: np.sum((a @ p - 1) ** 2), [1.0], (matrix,))
            del matrix
        else:
            f, args = WAYS[way](y, 0.5)
            mp.minimize(f, [1.0], args)
            del f, args
        alive = weakref.ref(y)
        del y
        gc.collect()
        assert alive() is None


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(captures, "_MOST", 3)
    monkeypatch.setattr(staging, "_MOST_IDLE", 2)
    for k in range(5):
        mp.minimize(eval(f"lambda p: (p[0] - {k}.1) ** 2"), [0.0])
    assert len(captures.KEPT) == 3 and len(staging.IDLE) == 2


def test_a_result_keeps_its_own_data_after_later_calls():
    def f(p, y):
        return np.sum(y * (p[0] - 1) ** 2)

    first = mp.minimize(f, [0.0], (np.full(20, 1.0),))
    second = mp.minimize(f, [0.0], (np.full(25, 2.0),))
    assert [np.asarray(r.hess_inv)[0, 0] for r in (first, second)] == pytest.approx([1 / 40, 0.01])


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_kernels_are_optimized_once_runs_have_earned_it(monkeypatch):
    tiers, load = [], compiled.load
    monkeypatch.setattr(compiled, "load", lambda *args: tiers.append(args[1]) or load(*args))
    first = mp.minimize(valley, np.zeros(6))
    assert set(tiers) == {True}
    # A run that turns out long starts again, and so is the one that any later call makes.
    monkeypatch.setattr(structure, "_EARNED", 15 * structure.Structure(*_latest())._iteration_work)
    long = mp.minimize(valley, np.zeros(6))
    assert False in tiers and long.success and long.nfev > 15
    again = mp.minimize(valley, np.zeros(6))
    assert (again.x == long.x).all() and again.counters == long.counters
    assert long.x == pytest.approx(first.x)


def _latest():
    return [captures.rebound(captures.Call(valley, None, np.zeros(6), (), captures.Free.ALL))]


def test_data_that_spoil_the_derivative_give_a_black_box_after_others_did_not():
    def f(p, y):
        return (
            np.sum(np.nan_to_num(np.sqrt(np.sin(y * p[0]) * 0 + y * p[0] ** 2))) + (p[0] - 2) ** 2
        )

    y = np.linspace(1, 2, 12)
    assert mp.minimize(f, [1.0], (y,)).nit
    y = np.r_[y, np.inf, -1]
    assert np.isfinite(mp.minimize(f, [1.0], (y,)).jac).all()


def test_a_black_box_is_not_captured_again(work):
    def f(p, y):
        try:
            return np.sum((y - p[0]) ** 2)
        except ValueError:
            return np.inf

    for size in (20, 20, 31):
        before, y = work["capture"], RANDOM.normal(size=size)
        with pytest.warns(mp.BlackBoxWarning, match="try"):
            assert mp.minimize(f, [0.0], (y,)).x[0] == pytest.approx(y.mean())
    assert work["capture"] == before


def test_a_row_of_a_large_array_is_watched_in_its_place():
    rows = RANDOM.normal(size=(300, 40))
    for k in (3, 4):
        results = [mp.minimize(lambda p, k=k: ridge(p, rows[k], 1.0), [0.0]) for _ in range(2)]
    rows[5] += 1
    assert np.asarray(results[0].hess_inv)[0, 0] == pytest.approx(0.25)
    rows[4] += 1
    with pytest.raises(ValueError, match="data have changed"):
        np.asarray(results[1].hess_inv)


def test_a_slice_of_length_one_broadcasts():
    def f(p, y):
        return np.sum((p[0] * y[3:] - y[2:3]) ** 2)

    y = np.arange(20.0)
    assert mp.minimize(f, [0.0], (y,)).x[0] == pytest.approx(2 * y[3:].sum() / (y[3:] @ y[3:]))


def test_a_length_first_met_in_a_computed_array_survives_a_restart():
    def f(p):
        first = np.sum(((p[0] - z) ** 2).real)
        changed = np.copy(y * p[0])
        alias = changed
        alias -= 1
        return first + np.sum(changed**2)

    for n in (20, 23):
        z, y = RANDOM.normal(size=n) + 1j, RANDOM.normal(size=n)
        expected = (z.real.sum() + y.sum()) / (n + y @ y)
        assert mp.minimize(f, [0.0]).x[0] == pytest.approx(expected)
