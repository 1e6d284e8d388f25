"""One temporary cache for the whole run, repeatable property tests, and the command."""

import atexit
import gc
import os
import shutil
import tempfile
import zlib

import pytest
from hypothesis import settings

# Set on import, before pytest-xdist starts its workers, so that every child process inherits it.
if not os.environ.get("MPR2NB_CACHE_DIR"):
    os.environ["MPR2NB_CACHE_DIR"] = tempfile.mkdtemp(prefix="mpr2nb-tests-")
    atexit.register(shutil.rmtree, os.environ["MPR2NB_CACHE_DIR"], ignore_errors=True)

settings.register_profile("mpr2nb", derandomize=True, deadline=None, database=None)
settings.load_profile("mpr2nb")

# Optimizing kernels would take most of the time of these files. It is done only for the tests
# that are marked `optimized`, and for a share of the others, chosen by name.
OPTIMIZED_ONE_IN = 5
MOSTLY_QUICK = {
    "compiler": "careful_derivatives compiler intervals proofs squares structure values",
    "problems": "bounded_problems problems s2mpj",
}


def pytest_addoption(parser):
    parser.addoption("--optimize-all", action="store_true", help="use no quick kernels for speed")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimized: needs the kernels that users get")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all that the tests have imported


@pytest.fixture(scope="session", autouse=True)
def compiler_bugs_fail():
    """Not a filter, which `pytest.warns(BlackBoxWarning)` or a test's own filter would undo."""
    from mpr2nb import CompilerBugWarning

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CompilerBugWarning, "__init__", lambda self, text: pytest.fail(text))
        yield


@pytest.fixture(autouse=True)
def quick_kernels(request):
    test = request.node
    if (
        test.path.stem.removeprefix("test_") in MOSTLY_QUICK.get(test.path.parent.name, "").split()
        and zlib.crc32(test.name.encode()) % OPTIMIZED_ONE_IN
        and not (test.get_closest_marker("optimized") or request.config.getoption("optimize_all"))
    ):
        from mpr2nb._native.machine_code import load

        patch = request.getfixturevalue("monkeypatch")
        patch.setattr("mpr2nb._models.compiled.load", lambda text, quick=False: load(text, True))


@pytest.fixture
def command(capsys):
    """Runs a line of `mpr2nb` here, and returns its status, its output and its errors."""
    from mpr2nb._cli import main

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def unshared_code(request, quick_kernels):
    """A test that patches the compiler must neither find earlier kernels nor leave its own."""
    from mpr2nb._models import captures, shared_code
    from mpr2nb._solvers.repeats import staging

    patches = "monkeypatch" in request.fixturenames
    if patches:
        shared_code._KEPT.clear()
        captures.KEPT.clear()
        staging.IDLE.clear()
    yield
    if patches:
        shared_code._KEPT.clear()
        captures.KEPT.clear()
        staging.IDLE.clear()


@pytest.fixture(scope="module")
def lasting_workers():
    """A benchmark's worker processes serve the next one, since each takes a second to start."""
    from mpr2nb._bench.worker import Pool

    class LastingPool(Pool):
        def close(self):
            pass

    pools = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "mpr2nb._bench.bench.Pool",
            lambda paths: pools.setdefault(tuple(paths), LastingPool(paths)),
        )
        yield
    for pool in pools.values():
        Pool.close(pool)
