"""One temporary cache of compiled code for the whole run, and repeatable property tests."""

import atexit
import os
import shutil
import tempfile

from hypothesis import settings

# Set on import, before pytest-xdist starts its workers, so that every child process inherits it.
if not os.environ.get("MPR2NB_CACHE_DIR"):
    os.environ["MPR2NB_CACHE_DIR"] = tempfile.mkdtemp(prefix="mpr2nb-tests-")
    atexit.register(shutil.rmtree, os.environ["MPR2NB_CACHE_DIR"], ignore_errors=True)

settings.register_profile("mpr2nb", derandomize=True, deadline=None, database=None)
settings.load_profile("mpr2nb")
