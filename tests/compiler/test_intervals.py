"""Interval bounds against mpmath."""

import math
import random

import mpmath
import numpy as np
import pytest
import random_objectives as objectives
from hypothesis import given, settings
from hypothesis import strategies as st

import mpr2nb as mp


@pytest.mark.parametrize("fmt", objectives.FORMATS)
def test_random_expressions(fmt):
    checked = []

    @settings(max_examples=20)
    @given(st.integers(0, 10**6))
    def check(seed):
        source, rng = objectives.expression_source(seed), random.Random(seed)
        model = objectives.compiled(source, error="interval")
        for _ in range(8):
            x = objectives.random_point(rng, fmt)
            checked.append(objectives.check_bounds(model, source, x, fmt))

    check()
    assert sum(checked) > 80


@pytest.mark.parametrize("name", objectives.UNARY + objectives.BINARY)
def test_each_function_with_inexact_operands(name):
    operands = ["(x[i] + c(0.7)) - c(0.7)", "x[i + 1] * c(1 / 3)"][
        : 1 + (name in objectives.BINARY)
    ]
    shift = " + 1" * (name == "arccosh")
    source = f"def f(x): return sum(m.{name}({', '.join(operands)}{shift}) for i in range(5))"
    model, rng = objectives.compiled(source, error="interval"), np.random.default_rng(0)
    for fmt in ("float16", "float64"):
        points = [
            rng.uniform(0, scale, 6).astype(fmt).astype(float) for scale in (0.9, 0.02, 6) * 3
        ]
        assert sum(objectives.check_bounds(model, source, x, fmt) for x in points) >= 6


def enclosed(f, n=1):
    return mp.Model(f, np.ones(n), objectives.FORMATS, error="interval")


def test_folded_constants_carry_their_error():
    def f(x):
        third = 1 / len(x)
        return (third * 3 - 1) * 1e20 * x[0] + (math.sqrt(2) ** 2 - 2) * 1e20

    value, bound = enclosed(f, 3).obj_with_error(np.ones(3))
    assert 0 < abs(value) <= bound < 1e7


def test_underflow_is_covered():
    value, bound = enclosed(lambda x: x[0] * x[0] * 6e4).obj_with_error([2.0**-13], "float16")
    assert value == 0 and 2.0**-26 * 6e4 <= bound < 0.1


def test_undecided_branch_gives_the_hull():
    model = enclosed(lambda x: 5.0 if x[0] + 1e-4 > 1 else 2.0)
    value, bound = model.obj_with_error([1.0], "float16")
    assert value == 2 and 3 <= bound < 3.1
    assert model.obj_with_error([1.0], "float32") == (5, 0)


def test_undecided_loop_or_index_gives_no_bound():
    def steps(x):
        value = x[0] + 1e-4
        while value > 1:
            value = value / 2
        return value

    for f in (steps, lambda x: x[int(x[0] - 1e-4)]):
        assert enclosed(f, 2).obj_with_error([1.0, 3.0], "float16")[1] == math.inf
        assert enclosed(f, 2).obj_with_error([1.0, 3.0], "float32")[1] < 1e-6


@pytest.mark.parametrize("function", [np.log, np.sqrt, lambda v: 1 / v, lambda v: v**0.3])
def test_domain_edge_inside_the_interval_gives_no_bound(function):
    model = enclosed(lambda x: function((x[0] + 3e-4) - 0.9995))
    assert model.obj_with_error([1.0], "float16")[1] == math.inf
    assert model.obj_with_error([1.0], "float64")[1] < 1e-6


def test_a_kink_is_not_a_stationary_point():
    for f in (lambda x: abs(x[0]), lambda x: 0.0 if x[0] == 0 else x[0]):
        assert mp.certify(enclosed(f), [0.0]) >= 1


def test_smooth_join_of_two_pieces_is_certified():
    model = enclosed(lambda x: np.sum(np.where(x > 0, x**2, x**4) + np.maximum(x, 0) ** 2), 6)
    assert mp.certify(model, np.zeros(6)) < 1e-100


@pytest.mark.parametrize("fmt", ["float32", "float64"])
@pytest.mark.optimized
def test_long_reordered_sum(fmt):
    x = np.random.default_rng(1).standard_normal(50_000).astype(np.float32).astype(float)
    value, bound = enclosed(lambda x: np.sum(0.1 * x), x.size).obj_with_error(x, fmt)
    with mpmath.workprec(200):
        assert abs(value - mpmath.fsum(x) * 0.1) <= bound < 500 * np.finfo(fmt).eps * 4000


@pytest.mark.parametrize("point", [[-0.0, -1.0], [0.0, -0.0]])
def test_angle_that_depends_on_the_sign_of_a_zero_has_no_bound(point):
    model = mp.Model(lambda x: np.arctan2(x[0], x[1]), [1.0, 1.0], error="interval")
    assert model.obj_with_error(point)[1] == np.inf
    assert model.obj_with_error([0.0, 1.0])[1] < 1e-15
