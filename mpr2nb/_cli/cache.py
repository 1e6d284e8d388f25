"""`mpr2nb cache`: show or clear the cache."""

import argparse
import json

from mpr2nb._base.cache import cache_dir, clear_cache, entries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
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
