"""`mpr2nb cache`: show, fill or clear the cache."""

import argparse
import importlib
import json
from pathlib import Path

from mpr2nb._base.cache import cache_dir, clear_cache, entries
from mpr2nb._base.version import PACKAGE
from mpr2nb._native.routine import compile_all


def fill_cache() -> Path:
    """Compile every solver ahead of time, as `mpr2nb cache fill` does.

    The code serves this user, on this kind of processor, with these versions of mpr2nb and
    llvmlite. An objective is still compiled when it is first used.

    Returns
    -------
    Path
        The cache's folder. If that cannot keep the code, OSError is raised.

    Examples
    --------
    >>> mp.fill_cache().is_dir()
    True
    """
    for folder in ("_solvers", "_fitting"):
        for path in sorted((PACKAGE / folder).rglob("*.py")):
            if b"_native." in path.read_bytes() and path.stem != "jit":  # which is Numba's
                parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
                importlib.import_module(".".join(parts))
    if not compile_all():
        raise OSError(
            f"The cache in {cache_dir()} did not keep the compiled solvers. Set MPR2NB_CACHE_DIR "
            "to a folder with free space that only you can write to, and leave MPR2NB_CACHE_MB "
            "at 1 or more."
        )
    return cache_dir()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("show", "fill", "clear"), default="show")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    if options.action == "fill":
        fill_cache()
    clearing = options.action == "clear"
    freed = clear_cache() if clearing else 0
    sizes = [status.st_size for _, status in entries()]
    if clearing and sizes and not freed:
        raise OSError(f"Nothing in {cache_dir()} could be deleted. Check the folder's permissions.")
    if options.json:
        facts = {"folder": str(cache_dir()), "entries": len(sizes), "bytes": sum(sizes)}
        print(json.dumps({**facts, "freed_bytes": freed}))
    elif clearing:
        print(f"Freed {freed / 2**20:.1f} MB in {cache_dir()}")
    else:
        print(f"{len(sizes)} entries, {sum(sizes) / 2**20:.1f} MB, in {cache_dir()}")
    return 0
