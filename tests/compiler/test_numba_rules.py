"""Helpers under @njit have the values that Numba gives them, which are not always Python's."""

import math

import numba
import numpy as np
import pytest
from test_values import BYTES, SINGLES, X, mixed, python_value, value

import mpr2nb as mp


@numba.njit
def integers(x, data):
    total, state = 0.0, 7
    for i in range(1, 70):
        state = state * 6364136223846793005 + 1
        total += x * (2 ** (2 - i) + i**-1 + 3 ** (i % 30) % 5 + state % 9 + ((i > 3) + (i > 5)))
        total += x * (data[i] + data[i - 1] - 300)
    return total


@numba.njit
def singles(x, data):
    total = 0.0
    for reading in data:
        total += x * (reading == -999.9) + reading * 0.1 + reading * reading
    return total + x * np.sum(data == -999.9)


@numba.njit
def overlapping(v):
    v[1:] += v[:-1]
    return v


@numba.njit("int32(int64, float64)")
def truncating(a, b):
    return a * b


@numba.njit("float32(float32)")
def single(a):
    return a * a + math.sqrt(a)


@numba.njit(locals={"whole": numba.int64})
def with_locals(a):
    whole = a * 10
    return whole * a


@numba.vectorize(["int64(float64)"])
def whole_parts(a):
    return a * 10


@pytest.mark.parametrize(
    "f",
    [
        lambda x: integers(x[0], BYTES),
        lambda x: singles(x[0], SINGLES),
        lambda x: mixed(overlapping(x[0] * np.arange(9))),
        lambda x: x[0] * truncating(x[1] * 3, 2.5) + single(x[1]) + with_locals(x[1] + 0.05),
        lambda x: x @ whole_parts(x + 0.05),
    ],
)
def test_numbas_value(f):
    assert value(f) == python_value(f)


def test_bytes_that_wrap_or_not_as_numba_fuses_them():
    @numba.njit
    def doubled(data):
        return np.sum((data + data) / 2)

    def f(x):
        return x[0] * doubled(BYTES)

    assert value(f) in (None, python_value(f))


SCALE, WEIGHTS = 2.0, np.cos(np.arange(300))


def test_globals_stay_as_numba_froze_them(monkeypatch):
    monkeypatch.setitem(globals(), "WEIGHTS", WEIGHTS.copy())

    @numba.njit
    def weighted(x):
        total = 0.0
        for weight in WEIGHTS:
            total += SCALE * weight * x[0]
        return total

    model = mp.Model(weighted, X, "float64", check=False)
    frozen = weighted(X)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert value(weighted) == pytest.approx(frozen)
    WEIGHTS[:] = 1
    assert model.obj(X) == pytest.approx(frozen) == weighted(X)
