"""Where a run took place."""

import importlib.metadata
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpr2nb._base.version import VERSION

from .worker import THREAD_SETTINGS

_PACKAGES = "numpy numba llvmlite ml_dtypes scipy DFO-LS optiprofiler pycutest distributed"


def provenance() -> dict[str, Any]:
    return _machine() | {"threads": {name: os.environ.get(name, "1") for name in THREAD_SETTINGS}}


@cache
def _machine() -> dict[str, Any]:
    versions = {"mpr2nb": VERSION, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    system = f"{platform.system()} {platform.machine()}"
    return {"host": platform.node(), "system": system, "cpu": _cpu(), "versions": versions}


def _cpu() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(errors="replace").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    from llvmlite.binding import get_host_cpu_name

    return str(get_host_cpu_name())
