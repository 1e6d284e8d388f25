"""Ordinary programs on which an imitation of Python or NumPy easily goes wrong.

The model's own comparison with Python is off, so that capture has to be right by itself.
"""

import math
import warnings

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.special

import mpr2nb as mp
from mpr2nb._compiler.library.constants import LARGE

N = 2003  # too long for a loop to be written out
X = np.array([0.7, 1.3])
Y = np.random.default_rng(0).normal(size=N)
GAPS = np.where(Y > -1, Y, np.nan)
SINGLES = np.where(np.arange(N) % 10, Y + 20, -999.9).astype(np.float32)
MANY_SINGLES = np.resize(SINGLES, LARGE + 1)
BYTES = (abs(Y) * 60).astype(np.uint8)
COUNTS = (Y * 40_000).astype(np.int32)
GRID = Y[:60].reshape(6, 10)
BY_COLUMNS = np.asfortranarray(GRID)
SERIES = pd.Series(GAPS, np.arange(N)[::-1])
TABLE = pd.DataFrame({"t": Y, "y": GAPS, "k": COUNTS})


def value(f, x=X):
    """The compiled function's, or None for a black box."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = mp.Model(f, x, "float64", check=False).obj(x)
    assert not any(issubclass(w.category, mp.CompilerBugWarning) for w in caught)
    return None if any(issubclass(w.category, mp.BlackBoxWarning) for w in caught) else found


def python_value(f):
    with warnings.catch_warnings(action="ignore"):
        return pytest.approx(float(f(X.copy())), rel=1e-12, nan_ok=True)


def mixed(values):
    return np.sum(np.ravel(values) * np.cos(np.arange(np.size(values))))


def sentinel_in_a_copy(x):
    cleaned = SINGLES.copy()
    cleaned[cleaned == -999.9] = 0
    return np.sum((x[0] - cleaned) ** 2)


def float32_total(x):
    total = 0.0
    for reading in SINGLES:
        if reading != -999.9:
            total += reading * 0.1
    return x[0] * total


def bytes_after_a_python_start(x):
    total, before = 0.0, 0
    for byte in BYTES:
        total += x[0] * (before - 1) + x[1] * (byte - before)
        before = byte
    return total


def bytes_until_the_first_float(x):
    total = 0
    for byte, y in zip(BYTES, Y, strict=True):
        total += byte if y < 2.5 else y * x[0]
    return total


def narrow_work_array(x):
    tally = np.zeros(3, np.uint8)
    for i in range(N):
        tally[i % 3] += 1
    return x[0] * mixed(tally)


def sum_past_64_bits(x):
    total = 0
    for i in range(N):
        total += i**3 * 10**8
    return x[0] * total


def appended_again_and_again(x):
    state, states = np.zeros(2), []
    for step in Y[:12]:
        state += step * x
        states.append(state)
    return mixed(np.array(states))


def written(make, view):
    def f(x):
        base = make(x)
        part = view(base)
        part *= part
        return mixed(base) + 2 * mixed(part)

    return f


def written_under(view):
    def f(x):
        base = GRID * x[0]
        part = view(base)
        base *= base
        return mixed(part)

    return f


def constant_under_its_view(x):
    table = np.ones((3, 3))
    np.rot90(table)[0] = x[0]
    return mixed(table)


def series_updated(x):
    residuals = x[0] * SERIES
    residuals -= SERIES**2
    residuals[residuals > 0] = 0.0
    return residuals.std()


def series_carried(x):
    level = SERIES * x[0]
    for _ in range(6):
        level = 0.9 * level + x[1]
    return level.var()


COMPILED = {
    "sentinel": lambda x: np.sum(np.where(SINGLES == -999.9, 0, (x[0] - SINGLES) ** 2)),
    "sentinel, large": lambda x: x[0] * np.sum(x[1] * (MANY_SINGLES * 2 == -1999.8)),
    "sentinel of NumPy's": lambda x: x[0] * np.sum(np.float64(-999.9) == SINGLES),
    "sentinel in a copy": sentinel_in_a_copy,
    "float32 total": float32_total,
    "float32 sum": lambda x: x[0] * sum(r * 3 for r in SINGLES) + x[1] * SINGLES.std(),
    "float32 logarithms": lambda x: sum(x[0] * np.log(r * r) for r in SINGLES),
    "bfloat16": lambda x: x[0] * mixed(Y.astype(ml_dtypes.bfloat16) * 0.1),
    "remainders": lambda x: mixed(x[0] * (np.linspace(0, 100, 1001) % 0.1)),
    "remainders in a loop": lambda x: sum(x[0] * (i / 10 // 0.1 + i / 10 % 0.1) for i in range(N)),
    "steps of arange": lambda x: mixed(x[0] * (np.arange(1e9, 1e9 + 30, 0.1) - 1e9)),
    "ends of arange": lambda x: x[0] * np.sum(np.arange(0.1, 30, 0.1) <= 0.3),
    "dtype arguments": lambda x: x[0] * (np.sum(Y, dtype=int) + np.cumsum(BYTES, dtype="u1")[-1]),
    "integer functions": lambda x: x[0] * mixed(np.reciprocal(COUNTS % 3 + 1) + COUNTS // 0),
    "signed zeros": lambda x: x[0] * mixed(np.arctan2(0 * Y, -1) + np.copysign(1, 0.0 + 0 * Y)),
    "zero added to -0.0": lambda x: mixed(np.arctan2(0 * Y * x[0] + 0.0, -1)),
    "cube roots": lambda x: sum(x[0] * int(i ** (1 / 3)) for i in range(1, N)),
    "logarithms": lambda x: sum(x[0] * (math.exp(math.log(i)) >= i) for i in range(1, N)),
    "bytes": lambda x: x[0] * mixed(np.diff(BYTES) + BYTES[1:] * 3),
    "bytes after a Python start": bytes_after_a_python_start,
    "bytes until the first float": bytes_until_the_first_float,
    "int32 in a loop": lambda x: sum(x[0] * (c * c) for c in COUNTS),
    "int64 powers": lambda x: x[0] * mixed(np.arange(N) ** 7),
    "narrow work array": narrow_work_array,
    "hash": lambda x: sum(x[0] * ((i * i * 2654435761 * 7919) % 1000) for i in range(N)),
    "sum past 64 bits": sum_past_64_bits,
    "NumPy's truth values": lambda x: sum(x[0] * ((y > 0) + (y > x[0])) for y in Y),
    "Python's truth values": lambda x: sum(x[0] * ((y > 0) + (y > 1)) for y in Y.tolist()),
    "first result sets the dtype": lambda x: mixed(
        np.vectorize(lambda v: 3 * v if v > 0.5 else 0)(Y * x[0])
    ),
    "vectorized bytes": lambda x: (
        x[0] * mixed(np.vectorize(lambda v: v * 9 if v > 99 else 0)(BYTES))
    ),
    "long list as a mask": lambda x: mixed((Y * x[0])[np.array([y > x[1] for y in Y])]),
    "formatted key": lambda x: x[0] * {"a1": 2.0}.get("a%d" % 1, 5.0),  # noqa: UP031
    "pandas' ddof": lambda x: (TABLE.t * x[0]).var() + np.std(TABLE.t * x[1]),
    "pandas skips NaN": lambda x: ((x[0] * TABLE.t - TABLE.y) ** 2).mean() + np.max(SERIES * x[1]),
    "pandas by columns": lambda x: mixed((TABLE * x[0]).mean() + (TABLE * x[1]).std()),
    "pandas' labels": lambda x: (SERIES * x[0])[3] + x[1] * (SERIES + TABLE.t).sum(),
    "series updated": series_updated,
    "series carried": series_carried,
    "zeros in Fortran's order": written(lambda x: np.ones((3, 4), order="F"), np.ravel),
    "ravel in Fortran's order": written(
        lambda x: np.asfortranarray(GRID * x[0]), lambda a: a.ravel("F")
    ),
    "split axis": written(lambda x: GRID * x[0], lambda a: a[:, :4].reshape(3, 2, 2, 2)),
    "cast copies": written(lambda x: (GRID * x[0] * 9).astype(int), lambda a: np.asarray(a, "i4")),
    "einsum's diagonal": written(lambda x: np.outer(x, x), lambda a: np.einsum("ii->i", a)),
    "flat copies": written(lambda x: GRID * x[0], lambda a: a.flat[2:9]),
    "rotation": written_under(np.rot90),
    "windows": written_under(lambda a: np.lib.stride_tricks.sliding_window_view(a, (2, 3))),
    "constant under its view": constant_under_its_view,
    "appended again and again": appended_again_and_again,
    "max keeps its first": lambda x: sum(max(0.0, g - x[0]) + min(1.0, g) for g in GAPS),
    "max of an array": lambda x: max(GAPS * x[0]) + min(GAPS * x[1]),
    "max of NaN first": lambda x: max(math.nan, x[0]),
    "interp at knots": lambda x: np.interp(1.0, [0, 1, 2], [np.nan, x[0], np.inf]),
    "interp of a step": lambda x: mixed(np.interp([0, 1, 2], [0, 1, 1], [x[0], x[1], 5])),
    "logsumexp of nothing": lambda x: scipy.special.logsumexp(x - np.inf),
    "logsumexp of infinity": lambda x: scipy.special.logsumexp(x * [1, np.inf]),
    "clip to infinity": lambda x: np.clip(x, np.inf, None)[0],
}


@pytest.mark.parametrize("name", COMPILED)
def test_compiles_to_pythons_value(name):
    assert value(COMPILED[name]) == python_value(COMPILED[name])


def long_state(x):
    state = 1
    for _ in range(N):
        state = (state * 6364136223846793005 + 1) % (2**61 - 1)
    return x[0] * state


def generator_sees_updates(x):
    total = 0.0
    for term in (total + y * x[0] for y in Y[:9]):
        total += term
    return total


def row_chosen_then_changed(x):
    rows = [x * 1, x * 2]
    row = rows[int(x[0])]
    rows[0] += 1
    return row.sum()


@pytest.mark.parametrize(
    "f",
    [
        long_state,
        generator_sees_updates,
        row_chosen_then_changed,
        written(lambda x: BY_COLUMNS * x[0], np.ravel),
        written(lambda x: (GRID * x[0])[:, [0, 2]], np.ravel),
        lambda x: sum(x[0] * (i**9 // 7 % 5) for i in range(N)),
        lambda x: (x[0] * SERIES - TABLE.t).sum(),
        lambda x: sum(x[0] * SERIES[i] * i for i in range(N)),
    ],
)
def test_is_right_or_a_black_box(f):
    assert value(f) in (None, python_value(f))


def test_decisions_on_constants_are_the_same_in_every_format():
    times = 1e4 + np.arange(50) / 10
    model = mp.Model(lambda x: np.sum(x[0] * (times % 0.3 < 0.15)), [1.0], ("float16", "float64"))
    assert model.obj([1.0], "float16") == model.obj([1.0]) == np.sum(times % 0.3 < 0.15)


def test_float32_does_not_round_what_depends_on_x():
    def f(x):
        return np.sum((SINGLES * math.exp(x[0])).astype(np.float32))

    assert value(f) == pytest.approx(np.exp(X[0]) * np.sum(SINGLES, dtype=float), rel=1e-13)
