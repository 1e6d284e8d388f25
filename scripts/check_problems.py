"""Load every reference problem from one source, and compare it with CUTEst's own values.

Usage: python scripts/check_problems.py builtin|s2mpj|cutest [NAME ...]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import mpr2nb as mp

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "problems"))
from cutest_reference import BUILTIN, COLLECTION, assert_matches  # noqa: E402


def check(name: str, source: str, row: dict[str, str], formats: list[str]) -> None:
    model = mp.problem(name, source=source)
    assert_matches(row, model.x0, model.obj, model.grad)
    for fmt in formats:
        assert model.grad(model.x0, fmt).dtype.name == fmt


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=("builtin", "s2mpj", "cutest"))
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--formats", nargs="*", default=[], help="compile these too")
    options = parser.parse_args()
    rows = BUILTIN if options.source == "builtin" else COLLECTION
    names, failures = options.names or list(rows), 0
    warnings.simplefilter("error")  # a problem that falls back to a black box has failed
    for name in names:
        start, verdict = time.perf_counter(), "ok"
        try:
            check(name, options.source, rows[name], options.formats)
        except Exception as error:
            failures += 1
            verdict = f"FAILED {error!r}"
        print(f"{name:<12} {time.perf_counter() - start:5.1f} s  {verdict}", flush=True)
    print(f"{len(names) - failures} of {len(names)} agree with CUTEst")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
