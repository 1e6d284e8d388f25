"""Run SIFDecode and pycutest, each time in a folder of its own, and keep only finished work.

pycutest's cache has no lock, counts a broken entry as built and drops entries, and pycutest changes
the working directory. So it runs in a child process, with a cache that lives for one build.
"""

import hashlib
import io
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from mpr2nb._base.cache import cached
from mpr2nb._base.version import source_digest

from .catalog import Parameters, package_folder

GUIDE = "https://jfowkes.github.io/pycutest/_build/html/install.html"
LIBRARY, DATA = "problem.so", "OUTSDIF.d"  # the members of a build's archive
# Parameters go in as options, because pycutest puts them in a module's name, dots and all.
_BUILD = """
import sys, pycutest
pycutest.import_problem(sys.argv[1], destination="problem", sifOptions=sys.argv[2:])
"""
_TELLING = re.compile(r"^\*\*|\b[eE]rror:")  # how CUTEst and the compilers mark a fault


class ToolError(RuntimeError):
    """SIFDecode or pycutest failed."""


@dataclass(frozen=True)
class Installation:
    decoder: Path
    library: Path
    problems: Path


@cache
def installation() -> Installation:
    """Where pycutest finds CUTEst. Importing all of it would warn, and extend sys.path."""
    folder = package_folder("pycutest", "cutest")
    try:
        paths = runpy.run_path(str(folder / "system_paths.py"))
        paths["check_platform"]()
        found = [paths[f"get_{part}_path"]() for part in ("sifdecoder", "cutest", "mastsif")]
    except (ImportError, OSError, RuntimeError) as error:
        raise ImportError(
            f"The source 'cutest' needs CUTEst itself, and pycutest says \"{error}\" Install "
            f"SIFDecode, CUTEst and the SIF files, and set MASTSIF, as {GUIDE} shows. The source "
            "'s2mpj' has 240 of the problems and needs only pip."
        ) from None
    return Installation(*(Path(path).absolute() for path in found))


def sif_file(name: str) -> Path:
    return installation().problems / f"{name}.SIF"


def sif_digest(name: str) -> str:
    return hashlib.sha256(sif_file(name).read_bytes()).hexdigest()


def decoded_size(name: str, parameters: Parameters) -> int:
    """The number of variables, which takes only the decoder."""

    def decode() -> bytes:
        with TemporaryDirectory(prefix="mpr2nb-") as folder:
            command = [str(installation().decoder), *_options(parameters), str(sif_file(name))]
            output = _run(name, command, folder)
            if not (Path(folder) / DATA).is_file():
                raise _failure(name, output)
            with open(Path(folder) / DATA, "rb") as stream:
                return stream.readline().split()[0]

    return int(cached(_key("size", name, parameters), decode))


def built(name: str, parameters: Parameters) -> bytes:
    """A zip archive of pycutest's extension module and the problem's data."""
    return cached(_key("build", name, parameters), lambda: _build(name, parameters))


def _build(name: str, parameters: Parameters) -> bytes:
    if not shutil.which("gfortran"):
        raise ImportError(f"pycutest needs gfortran to build {name}. Install it as {GUIDE} shows.")
    with TemporaryDirectory(prefix="mpr2nb-") as folder:
        _run(name, [sys.executable, "-c", _BUILD, name, *_options(parameters)], folder)
        entry = Path(folder) / "pycutest_cache_holder" / "problem"
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.write(next(entry.glob("_pycutestitf*.so")), LIBRARY)
            archive.write(entry / DATA, DATA)
        return stream.getvalue()


def _options(parameters: Parameters) -> list[str]:
    """Without -force, the decoder takes only the values that the SIF file lists."""
    settings = ",".join(f"{key}={_sif_number(key, value)}" for key, value in parameters.items())
    return ["-force", "-param", settings] if settings else []


def _sif_number(key: str, value: float) -> str:
    text = repr(value).upper()
    if len(text) > 12:  # the decoder would cut it short without a word
        raise ValueError(f"A SIF number has at most 12 characters. Round {key} = {text} to fit.")
    return text


def _key(kind: str, name: str, parameters: Parameters) -> str:
    tools = [installation().decoder, installation().library]
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in tools]
    ours = source_digest("_problems/cutest_tools.py"), sysconfig.get_config_var("EXT_SUFFIX")
    return repr(("cutest", kind, sif_digest(name), sorted(parameters.items()), stamps, ours))


def _run(name: str, command: list[str], folder: str) -> str:
    settings = {"PYCUTEST_CACHE": folder, "MASTSIF": str(installation().problems)}
    settings |= {
        v: os.path.abspath(os.environ[v]) for v in ("CUTEST", "SIFDECODE") if v in os.environ
    }
    # The only C in a build is pycutest's Python interface, which we do not call.
    settings["CFLAGS"] = os.environ.get("CFLAGS", "") + " -O0 -g0"
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    if done.returncode:
        raise _failure(name, done.stdout)
    return done.stdout


def _failure(name: str, output: str) -> ToolError:
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    telling = [line.strip("* .") for line in lines if _TELLING.search(line)] or lines[-1:]
    return ToolError(
        f"CUTEst could not build {name}: {' / '.join(telling[:4])[:600] or 'no output'}. Check "
        f"the parameters against {sif_file(name)}, and the installation against {GUIDE}."
    )
