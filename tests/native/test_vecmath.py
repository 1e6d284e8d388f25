"""The vectorized elementary functions, and the error assumed of the C library's."""

import re

import numpy as np
import pytest
from math_cases import (
    LIBM,
    accepted,
    angle_allowance,
    arguments,
    mpmath_errors,
    neighbours,
    specials,
)
from native_loops import (
    HAS_AVX2,
    apply,
    assembly,
    assert_identical,
    assert_passes_on_generic_cpu,
    call,
    loop_text,
)

from mpr2nb._native import machine_code as _native
from mpr2nb._native.vecmath import FUNCTIONS, LIBM_ULPS, ULPS

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])
each_function = pytest.mark.parametrize("name", FUNCTIONS)
needs_avx2 = pytest.mark.skipif(not HAS_AVX2, reason="reads AVX2 assembly")


def assert_within(bound, errors, arrays):
    worst = errors.argmax()
    assert errors[worst] <= bound, [array[worst] for array in arrays]


@each_dtype
@each_function
def test_own_error_is_within_the_assumed_bound(name, dtype):
    arrays = arguments(name, dtype, 120, np.random.default_rng(1), limited=True)
    assert_within(ULPS[name], mpmath_errors(name, apply(FUNCTIONS[name], *arrays), *arrays), arrays)


@each_dtype
@pytest.mark.parametrize("name", LIBM)
def test_c_library_error_is_within_the_assumed_bound(name, dtype):
    arrays = arguments(name, dtype, 30, np.random.default_rng(2))
    found = apply(LIBM[name], *arrays)
    errors = mpmath_errors(name, found, *arrays) - angle_allowance(name, arrays[0], found)
    assert_within(LIBM_ULPS, errors, arrays)


@each_dtype
@each_function
def test_own_special_values_follow_c99(name, dtype):
    x = specials(dtype)
    arrays = [x[accepted(name, x)]]
    if name == "power":
        last_odd = neighbours([2 / np.finfo(dtype).eps], dtype)
        arrays = [grid.ravel() for grid in np.meshgrid(x, np.concatenate([x, last_odd]))]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*(array.astype(float) for array in arrays)).astype(dtype)
    found = apply(FUNCTIONS[name], *arrays)
    exact = ~np.isfinite(expected) | np.isin(np.abs(expected), [0, 1])
    assert_identical(found[exact], expected[exact])
    np.testing.assert_array_max_ulp(found[~exact], expected[~exact], ULPS[name])


@each_dtype
@each_function
def test_own_value_does_not_depend_on_the_lane(name, dtype):
    arrays = arguments(name, dtype, 20, np.random.default_rng(3), limited=True)
    library = _native.load(loop_text(FUNCTIONS[name], *[dtype] * len(arrays)))
    alone = np.empty_like(arrays[0])
    for i in range(alone.size):
        call(library, alone[i : i + 1], *(array[i:] for array in arrays))
    assert_identical(call(library, np.empty_like(alone), *arrays), alone)


@needs_avx2
@each_dtype
@each_function
def test_a_loop_vectorizes(name, dtype):
    code = assembly(FUNCTIONS[name], *[dtype] * (2 if name == "power" else 1))
    assert re.search(r"vfn?madd\d+p[sd]\s.*%[yz]mm", code)
    assert not re.search(r"\bcall|cvtt?s[sdi]2s[sdi]|cvtp[sd]2p[sd]", code)


@needs_avx2
@each_dtype
def test_sine_and_cosine_share_their_work(dtype):
    def scalar_multiply_adds(formula):
        return len(re.findall(r"vfn?m(?:add|sub)\d+s[sd]", assembly(formula, dtype)))

    sin, cos = FUNCTIONS["sin"], FUNCTIONS["cos"]
    assert 0 < scalar_multiply_adds(lambda x: sin(x) / cos(x)) <= scalar_multiply_adds(sin)


def test_the_error_measure_sees_errors():
    x = np.array([4.0, 4.0, 4.0, -4.0, -4.0])
    found = np.array([2.0, 2 + 3 * np.spacing(2.0), np.nan, np.nan, 2.0])
    errors = mpmath_errors("sqrt", found, x)
    assert errors[[0, 1, 3]].tolist() == [0, 3, 0]
    assert errors[[2, 4]].min() > 1e300


def test_on_a_generic_cpu():
    assert_passes_on_generic_cpu(__file__, "test_own")
