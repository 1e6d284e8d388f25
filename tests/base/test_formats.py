"""The formats' constants, and how users name them."""

import copy
import pickle
import subprocess
import sys

import ml_dtypes
import numpy as np
import pytest

from mpr2nb._base.formats import BFLOAT16, FLOAT32, FLOAT64, FORMATS, as_format, as_formats


@pytest.mark.parametrize("fmt", FORMATS, ids=repr)
def test_constants_match_ml_dtypes(fmt):
    info = ml_dtypes.finfo(fmt.dtype)
    assert (fmt.name, fmt.bits) == (fmt.dtype.name, info.bits)
    assert (fmt.eps, fmt.unit_roundoff) == (float(info.eps), float(info.epsneg))
    assert (fmt.largest, fmt.smallest_normal) == (float(info.max), float(info.smallest_normal))
    assert fmt.smallest_subnormal == float(info.smallest_subnormal)
    assert FORMATS[fmt.code] is fmt


@pytest.mark.parametrize("fmt", FORMATS, ids=repr)
def test_a_format_is_one_object_however_it_is_named(fmt):
    names = [fmt, fmt.name, f" {fmt.name.upper()} ", fmt.dtype, fmt.dtype.type]
    copies = [pickle.loads(pickle.dumps(fmt)), copy.deepcopy(fmt)]
    assert all(found is fmt for found in [*map(as_format, names), *copies])
    assert all(as_formats(name) == (fmt,) for name in names)


@pytest.mark.parametrize("given", ["float8", "", None, 32, int, np.floating, np.complex64, [[]]])
def test_an_unknown_format_lists_the_known_ones(given):
    with pytest.raises(ValueError, match="Unknown format.*bfloat16, float16, float32, float64"):
        as_formats(given)


def test_several_formats_may_mix_names_and_types():
    assert as_formats([ml_dtypes.bfloat16, "float32", float]) == (BFLOAT16, FLOAT32, FLOAT64)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "is empty"),
        (["float32", np.float32], r"repeats a format.*\('float32',\)"),
        (["float64", "float16"], r"out of order.*\('float16', 'float64'\)"),
    ],
)
def test_a_bad_list_of_formats_names_the_remedy(given, message):
    with pytest.raises(ValueError, match=message):
        as_formats(given)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fmt", FORMATS, ids=repr)
def test_round_is_quiet_and_copies_only_when_it_must(fmt):
    values = fmt.round([1, 1e300, -1e-300, np.nan])
    assert values.dtype == fmt.dtype
    assert float(values[1]) == (1e300 if fmt is FLOAT64 else np.inf)
    assert fmt.round(values) is values
    assert fmt.round(values[::2]).flags.c_contiguous


def test_importing_the_package_does_not_wait_for_ml_dtypes():
    script = "import sys, mpr2nb; sys.exit('ml_dtypes' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
