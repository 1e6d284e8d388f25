"""The folders are layers: imports point one way, and never in a circle."""

import ast
import graphlib
import subprocess
import sys
import zipfile
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest

ROOT = Path(__file__).parent.parent
# Each imports only from itself and from those before it. The last is the public namespace.
LAYERS = [
    "_base",
    "_native",
    "_compiler.ir",
    "_compiler.derivatives",
    "_compiler.rewrites",
    "_compiler.codegen",
    "_compiler.tracing",
    "_compiler.library",
    "_compiler.library.algebra",
    "_compiler.library.complexes",
    "_compiler.library.statistics",
    "_compiler.capture",
    "_compiler",
    "_models",
    "_solvers.engine",
    "_solvers.linear",
    "_solvers.judge",
    "_solvers.steps",
    "_solvers.repeats",
    "_solvers",
    "_fitting.derivative_free",
    "_fitting",
    "_problems",
    "_bench",
    "_report",
    "_cli",
    "",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "mpr2nb").rglob("*.py"))
}


def package_of(module):
    return ".".join(FILES[module].parent.relative_to(ROOT).parts)


def layer(module):
    return LAYERS.index(package_of(module).partition(".")[2])


def imported(source, package):
    """Our modules that a source imports anywhere: in functions, and only for annotations too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            inside = (f"{origin}.{alias.name}" for alias in node.names)
            names |= {name if name in FILES else origin for name in inside}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            literals = (arg.value for arg in node.args if isinstance(arg, ast.Constant))
            names |= {resolve_name(name, package) for name in literals}
    return names & FILES.keys()


GRAPH = {
    module: imported(path.read_text(encoding="utf-8"), package_of(module))
    for module, path in FILES.items()
}


@pytest.mark.parametrize(
    "source",
    [
        "def late():\n    from .._cli import cache",
        "if TYPE_CHECKING:\n    from mpr2nb._cli.cache import run",
        "import mpr2nb._cli.cache",
        "importlib.import_module('mpr2nb._cli.cache')",
    ],
)
def test_every_kind_of_import_is_seen(source):
    assert imported(source, "mpr2nb._base") == {"mpr2nb._cli.cache"}


def test_no_import_runs_against_the_layers():
    assert not [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)]


def test_there_is_no_cycle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == FILES.keys()


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in FILES.values()).values()) <= 25


def test_the_wheel_holds_every_module(tmp_path):
    for folder in ("mpr2nb", "testproblems"):
        copytree(ROOT / folder, tmp_path / folder, ignore=ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        held = set(wheel.namelist())
    wanted = {path.relative_to(ROOT).as_posix() for path in FILES.values()}
    assert wanted | {"mpr2nb/py.typed", "testproblems/__init__.py"} <= held
