"""One temporary cache for the whole run, repeatable property tests, and the command."""

import atexit
import os
import shutil
import tempfile

import pytest
from hypothesis import settings

# Set on import, before pytest-xdist starts its workers, so that every child process inherits it.
if not os.environ.get("MPR2NB_CACHE_DIR"):
    os.environ["MPR2NB_CACHE_DIR"] = tempfile.mkdtemp(prefix="mpr2nb-tests-")
    atexit.register(shutil.rmtree, os.environ["MPR2NB_CACHE_DIR"], ignore_errors=True)

settings.register_profile("mpr2nb", derandomize=True, deadline=None, database=None)
settings.load_profile("mpr2nb")


@pytest.fixture(scope="session", autouse=True)
def compiler_bugs_fail():
    """Not a filter, which `pytest.warns(BlackBoxWarning)` or a test's own filter would undo."""
    from mpr2nb import CompilerBugWarning

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CompilerBugWarning, "__init__", lambda self, text: pytest.fail(text))
        yield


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
def unshared_code(request):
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
