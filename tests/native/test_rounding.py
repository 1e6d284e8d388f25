"""Generated conversions between the formats, against NumPy, ml_dtypes and the definition."""

import operator
import re

import numpy as np
import pytest
from native_loops import HAS_AVX2, apply, assembly, assert_identical, assert_passes_on_generic_cpu

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT32, FLOAT64
from mpr2nb._native.operands import F32
from mpr2nb._native.rounding import decode, encode, rounded

PATTERNS = np.arange(2**16, dtype=np.uint16)
each_format = pytest.mark.parametrize("fmt", [BFLOAT16, FLOAT16], ids=repr)
each_source = pytest.mark.parametrize("source", [np.float32, np.float64])


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def assert_rounds_to(expected, values, fmt):
    stored = apply(
        lambda x: encode(x, fmt), values, dtype=np.uint16 if fmt.bits == 16 else fmt.dtype
    )
    assert_identical(stored.view(fmt.dtype), expected)
    assert_identical(apply(lambda x: rounded(x, fmt), values, dtype=fmt.carrier), expected)
    assert_identical(fmt.round(values), expected)


@each_format
def test_every_value_decodes_exactly(fmt):
    found = apply(lambda stored: decode(stored, fmt), PATTERNS, dtype=np.float32)
    assert_identical(found, PATTERNS.view(fmt.dtype))


@each_format
@each_source
def test_every_value_rounds_to_itself(fmt, source):
    values = PATTERNS.view(fmt.dtype)
    assert_rounds_to(values, values.astype(source), fmt)


@each_format
@each_source
@pytest.mark.parametrize("sign", [1, -1])
def test_every_tie_goes_to_even_and_its_neighbours_to_nearest(fmt, source, sign):
    ladder = PATTERNS[: np.array(np.inf, fmt.dtype).view(np.uint16) + 1].view(fmt.dtype)
    ladder = ladder.astype(np.float64)
    below, above = ladder[:-1], ladder[1:]
    gaps = np.diff(below)
    ties = (below + np.append(gaps, gaps[-1]) / 2).astype(source)
    even = np.where(np.arange(ties.size) % 2, above, below)
    assert_rounds_to(sign * even, sign * ties, fmt)
    assert_rounds_to(sign * below, sign * np.nextafter(ties, 0), fmt)
    assert_rounds_to(sign * above, sign * np.nextafter(ties, np.inf), fmt)


@pytest.mark.parametrize("fmt", [BFLOAT16, FLOAT16, FLOAT32, FLOAT64], ids=repr)
@each_source
def test_any_bit_pattern_rounds_as_in_numpy(fmt, source):
    rng, info = np.random.default_rng(0), np.finfo(source)
    infinity = np.array([np.inf, -np.inf], source).view(f"u{info.bits // 8}")
    barely_nan, full_nan = infinity + 1, infinity + (2**info.nmant - 1)
    parts = [
        np.frombuffer(rng.bytes(2**17), source),
        (rng.normal(size=2**14) * 2 ** rng.uniform(-30, 20, 2**14)).astype(source),
        np.concatenate([barely_nan, full_nan]).view(source),
        np.array([info.max, -info.max, info.smallest_subnormal, -info.smallest_subnormal]),
    ]
    values = np.concatenate(parts)
    assert_rounds_to(values.astype(fmt.dtype), values, fmt)


@each_format
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_matches_numpy(fmt, operation):
    others = np.random.default_rng(1).permutation(PATTERNS)
    found = apply(
        lambda a, b: encode(operation(decode(a, fmt), decode(b, fmt)), fmt), PATTERNS, others
    )
    expected = operation(PATTERNS.view(fmt.dtype), others.view(fmt.dtype))
    assert_identical(found.view(fmt.dtype), expected)


def test_two_narrowings_are_not_merged_into_one_that_the_cpu_lacks():
    values = np.array([1 + 2.0**-11 + 2.0**-40, 0.1] * 50)
    found = apply(lambda x: rounded(x.to(F32), FLOAT16), values, dtype=np.float32)
    assert_identical(found, values.astype(np.float32).astype(np.float16))


@pytest.mark.skipif(not HAS_AVX2, reason="reads AVX2 assembly")
@each_format
@pytest.mark.parametrize("source", [np.uint16, np.float32, np.float64])
def test_conversions_vectorize(fmt, source):
    convert = decode if source is np.uint16 else encode
    code = assembly(lambda x: convert(x, fmt), source)
    assert re.search(r"%[yz]mm", code)
    assert not re.search(r"\bcall", code)


def test_on_a_generic_cpu():
    assert_passes_on_generic_cpu(__file__, "not vectorize")
