"""The pycutest adapter: against real CUTEst where it is installed, and against a stand-in."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import ml_dtypes
import numpy as np
import pytest
from cutest_reference import BUILTIN, COLLECTION, assert_matches, assert_matches_with_bounds

import mpr2nb as mp
from mpr2nb._base import cache as _cache
from mpr2nb._problems import cutest_tools as _cutest_tools
from mpr2nb._problems.cutest_tools import ToolError, built, installation

STAND_IN = '''
import os, pathlib, time

def import_problem(name, destination, sifOptions):
    """Like pycutest, make the entry first and fill it later."""
    entry = pathlib.Path(os.environ["PYCUTEST_CACHE"], "pycutest_cache_holder", destination)
    entry.mkdir(parents=True)
    with open(os.environ["BUILD_LOG"], "a") as log:
        print(name, *sifOptions, file=log)
    (entry / "OUTSDIF.d").write_text("data")
    time.sleep(float(os.environ.get("BUILD_SECONDS", 0)))
    if os.environ.get("BUILD_FAILS"):
        raise RuntimeError("gfortran call failed")
    (entry / "_pycutestitf.so").write_text("code")
'''
STAND_IN_PATHS = """
import os
check_platform = lambda: None
get_sifdecoder_path = get_cutest_path = lambda: __file__

def get_mastsif_path():
    if "MASTSIF" not in os.environ:
        raise RuntimeError("Could not find MASTSIF folder.")
    return os.environ["MASTSIF"]
"""


@pytest.fixture(autouse=True)
def fresh_installation():
    installation.cache_clear()
    yield
    installation.cache_clear()


@pytest.fixture
def load():
    try:
        installation()
    except ImportError as error:
        pytest.skip(f"needs CUTEst: {error}")
    return lambda name, n=None, **options: mp.problem(name, n, "cutest", **options)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """A pycutest that only logs its builds, and some SIF files."""
    files = {
        "pycutest/__init__.py": STAND_IN,
        "pycutest/system_paths.py": STAND_IN_PATHS,
        "gfortran": "",
        "PLAIN.SIF": "*   classification SUR2-AN-2-0\n",
        "TIED.SIF": "*   classification OQR2-AN-2-1\n",
        "BOXED.SIF": "*   classification SBR2-AN-2-0\n",
        "FIXED.SIF": "*   classification OXR2-AN-2-0\n",
        "ODD.SIF": "*   classification NSUR2-RN-V-V\n",
    }
    (tmp_path / "pycutest").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "gfortran").chmod(0o700)
    monkeypatch.syspath_prepend(tmp_path)
    for variable in "PATH", "PYTHONPATH":
        monkeypatch.setenv(variable, str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("MASTSIF", str(tmp_path))
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("BUILD_LOG", str(tmp_path / "log"))
    return lambda: (tmp_path / "log").read_text().splitlines()


def four_at_once(code, folder):
    command = [sys.executable, "-c", code]
    runs = [subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) for _ in range(4)]
    outputs = [run.communicate(timeout=200)[0].strip() for run in runs]
    assert [run.returncode for run in runs] == [0] * 4
    return outputs


def test_without_pycutest(monkeypatch):
    monkeypatch.setitem(sys.modules, "pycutest", None)
    with pytest.raises(ImportError, match=r"pip install .*\[cutest\]"):
        mp.problem("ROSENBR", source="cutest")


def test_without_cutest(stand_in, monkeypatch):
    monkeypatch.delenv("MASTSIF")
    with pytest.raises(ImportError, match="Could not find MASTSIF.*Install SIFDecode.*https"):
        mp.problem_names("cutest")


def test_listing_survives_a_malformed_classification(stand_in):
    assert mp.problem_names("cutest", max_n=2, objective="sum of squares") == ["PLAIN"]


def test_bounded_problems_are_listed_apart(stand_in):
    assert mp.problem_names("cutest", bounded=True) == ["BOXED", "FIXED"]


def test_refusals_build_nothing(stand_in):
    with pytest.raises(ValueError, match="Did you mean PLAIN"):
        mp.problem("PLANE", source="cutest")
    with pytest.raises(ValueError, match="TIED has constraints"):
        mp.problem("tied", source="cutest")
    with pytest.raises(ValueError, match="no parameter 'N'"):
        mp.problem("PLAIN", source="cutest", parameters={"N": 3})
    assert not _cache.entries()


def test_concurrent_processes_share_one_build(stand_in, tmp_path, monkeypatch):
    monkeypatch.setenv("BUILD_SECONDS", "1")
    code = "from mpr2nb._problems.cutest_tools import built; print(len(built('PLAIN', {})))"
    assert len(set(four_at_once(code, tmp_path))) == 1
    assert stand_in() == ["PLAIN"]


def test_a_failed_build_does_not_count_as_built(stand_in, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ToolError, match="gfortran call failed"):
        patch.setenv("BUILD_FAILS", "1")
        built("PLAIN", {})
    assert built("PLAIN", {}) and len(stand_in()) == 2


def test_parameters_are_forced_and_keep_the_default_entry(stand_in):
    for parameters in {}, {"N": 7, "A": 0.5}, {}:
        built("PLAIN", parameters)
    assert stand_in() == ["PLAIN", "PLAIN -force -param N=7,A=0.5"]
    with pytest.raises(ValueError, match="12 characters"):
        built("PLAIN", {"A": 1 / 3})


def test_a_changed_file_is_built_again(stand_in):
    built("PLAIN", {})
    _cutest_tools.sif_file("PLAIN").write_text("* changed")
    built("PLAIN", {})
    assert len(stand_in()) == 2


def test_code_that_does_not_load(stand_in):
    with pytest.raises(ToolError, match="does not load"):
        mp.problem("PLAIN", source="cutest")


def test_four_processes_on_an_empty_cache(load, tmp_path, monkeypatch):
    monkeypatch.setenv("MPR2NB_CACHE_DIR", str(tmp_path / "cache"))
    code = "import mpr2nb as mp; m = mp.problem('ROSENBR', source='cutest'); print(m.obj([0, 1]))"
    assert four_at_once(code, tmp_path) == [b"101.0"] * 4
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


def test_values_and_pickling(load):
    model = pickle.loads(pickle.dumps(load("dixmaanb", 99)))
    assert model.formats == ("float64",) and not model.emulated
    assert_matches(BUILTIN["DIXMAANB"], model.x0, model.obj, model.grad)
    with pytest.raises(ValueError, match="cannot be evaluated in float32"):
        model.obj(model.x0, "float32")


def test_hessian_and_solve(load):
    model = load("ROSENBR")
    assert model.hess([1, 1]) == pytest.approx(np.array([[802, -400], [-400, 200]]))
    assert mp.minimize(model).x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("fmt", [ml_dtypes.bfloat16, np.float16, np.float32])
def test_emulation_rounds_input_and_output(fmt, load):
    exact, model = load("ROSENBR"), load("ROSENBR", formats=(fmt, "float64"))
    x = model.x0.astype(fmt).astype(float)
    assert model.obj(model.x0, fmt) == float(np.array(exact.obj(x)).astype(fmt))
    assert np.array_equal(model.grad(model.x0, fmt), exact.grad(x).astype(fmt))
    assert np.array_equal(model.hprod(model.x0, x, fmt), exact.hprod(x, x).astype(fmt))
    result = mp.mpr2(model, max_iter=3)
    assert result.emulated and "emulated" in str(result)


def test_threads_on_one_problem_and_on_two(load):
    def gradients(seed):
        model = load("ROSENBR") if seed % 4 == 0 else load("DIXMAANB", 99)
        points = np.random.default_rng(seed).normal(size=(1500, model.n))
        return np.array([model.grad(x) for x in points])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(gradients, range(4)))
    assert all(np.array_equal(found, gradients(seed)) for seed, found in enumerate(together))


@pytest.mark.parametrize("name", ["BIGGS3", "HS2"])
def test_bounds_and_fixed_variables(name, load):
    model = pickle.loads(pickle.dumps(load(name)))
    assert_matches_with_bounds(model)
    assert np.array_equal(model.bounds, mp.problem(name).bounds)


def test_real_parameters(load):
    model = load("TRIDIA", 3, parameters={"alpha": 2.5})
    assert model.obj(np.ones(3)) == (2 + 3) * 1.5**2


@pytest.mark.parametrize(
    "name, n, cause",
    [
        ("HS71", None, "has constraints"),
        ("ROSENBR", 3, "only n = 2"),
        ("DIXMAANB", 100, "nearest sizes are n = 99 and 102"),
        ("POWELLSG", 7, "cannot have n = 7"),
    ],
)
def test_wrong_requests(name, n, cause, load):
    with pytest.raises(ValueError, match=cause):
        load(name, n)


def test_the_size_filter_knows_scalable_problems(load):
    names = mp.problem_names("cutest", objective="quadratic", max_n=2)
    assert "ZANGWIL2" in names and "DIXON3DQ" not in names
    assert len(set(mp.problem_names("cutest")) & set(COLLECTION)) > 200
