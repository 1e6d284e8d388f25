"""Load every reference problem from one source, and compare it with CUTEst's own values.

Usage: python scripts/check_problems.py builtin|s2mpj|cutest [NAME ...] [--bounded]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import mpr2nb as mp

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "problems"))
from cutest_reference import (
    BUILTIN,
    COLLECTION,
    WITH_BOUNDS,
    assert_matches,
    assert_matches_with_bounds,
)  # noqa: E402


def check(name: str, source: str, row: dict[str, str], formats: list[str]) -> None:
    if name in WITH_BOUNDS:
        model = mp.problem(name, int(row["n"]) if source == "builtin" else None, source)
        assert_matches_with_bounds(model)
    else:
        model = mp.problem(name, source=source)
        assert_matches(row, model.x0, model.obj, model.grad)
    for fmt in formats:
        assert model.grad(model.x0, fmt).dtype.name == fmt


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=("builtin", "s2mpj", "cutest"))
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--formats", nargs="*", default=[], help="compile these too")
    parser.add_argument("--bounded", action="store_true", help="the problems with bounds instead")
    options = parser.parse_args()
    rows = BUILTIN if options.source == "builtin" else COLLECTION
    if options.bounded:
        builtin = {name: WITH_BOUNDS[name] for name in mp.problem_names(bounded=True)}
        rows = builtin if options.source == "builtin" else WITH_BOUNDS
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
