"""Routines give what Python gives for the same source."""

import itertools
import math
import sys
from pathlib import Path

import numpy as np
import pytest

from mpr2nb._native import routine
from mpr2nb._native.lowering import lower
from mpr2nb._native.prototype import Prototype
from mpr2nb._native.records import Array, Record, record
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.storage import pointer

LIBRARY = "tests"
LIMITS = -1.5, 2


@pytest.fixture(autouse=True)
def own_source(monkeypatch):
    monkeypatch.setattr(routine, "_sources", lambda home: Path(__file__).read_text())


@record
class Inner(Record):
    flag: bool
    value: float


@record
class Outer(Record):
    first: Inner
    second: Inner
    values: Array[float]


@Routine
def arithmetic(a: float, b: float, k: int) -> float:
    total = 0
    total += max(a, b) - min(a, b, LIMITS[1]) if LIMITS[0] < a <= b or not k else abs(a) ** 2.0
    return total + k // 2 * (k % 3) + (k & 1 | 1 << k) + math.isfinite(b) - math.isnan(a) + k / 4


@Routine
def loops(n: int) -> int:
    total = 0
    for i in range(n, 0, -2):
        if i == 4:
            continue
        for j in range(1, i):
            total += j
            if total > 60:
                break
    while True:
        if total % 7 == 0:
            return total
        total += 1


@Routine
def raise_flag(inner: Inner) -> bool:
    inner.flag = True
    return inner.value > 0.0


@Routine
def records(outer: Outer, k: int) -> None:
    chosen = outer.first if k else outer.second
    if k > 1 and raise_flag(chosen):
        outer.second = outer.first
    outer.values[0], outer.values[k] = outer.values[k], chosen.value


def test_arithmetic():
    numbers = [-2.0, -0.5, 0.0, 3.0, math.inf, math.nan]
    for case in itertools.product(numbers, numbers, range(5)):
        np.testing.assert_equal(arithmetic(*case), arithmetic.function(*case))


def test_loops():
    assert [loops(n) for n in range(-1, 16)] == [loops.function(n) for n in range(-1, 16)]


@pytest.mark.parametrize("k", range(3))
def test_records(k):
    outcomes = []
    for run in records, records.function:
        values = np.arange(3.0)
        outer = Outer(Inner(False, 5.0), Inner(False, 7.0), pointer(values))
        run(outer, k)
        outcomes.append((bytes(outer.first), bytes(outer.second), values.tolist()))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_compiling_is_announced_once_and_only_on_a_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(routine, "has_object_code", lambda key: False)
    routine._announce.cache_clear()
    for _ in range(2):
        routine._object_codes([LIBRARY])
    assert capsys.readouterr().err.count("compiling the solvers") == is_terminal


def allocates(n: int) -> int:
    return len([n])


def truncates(a: float) -> int:
    return a


@pytest.mark.parametrize("function", [allocates, truncates])
def test_what_c_would_not_do_is_refused(function):
    with pytest.raises(TypeError) as error:
        lower([Prototype(function)])
    assert function.__name__ in error.value.__notes__[0]
