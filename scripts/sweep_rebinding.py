"""Capture drawn programs once, and compare them with Python on other data and other lengths.

Usage: python scripts/sweep_rebinding.py [FIRST_SEED [COUNT]]

The programs are those of `sweep_programs.py`, with their numbers and their length left open. Only
the value in float64 is compared, and the model's own comparison with Python plays no part.
"""

import collections
import gc
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "compiler"))
from rebound_programs import outcomes  # noqa: E402


def main(start=0, count=5000):
    gc.set_threshold(50_000)
    gc.freeze()  # or each collection walks through all of SciPy, pandas and Numba
    counts = collections.Counter()
    for seed in range(start, start + count):
        for kind, text in outcomes(seed):
            counts[kind] += 1
            if kind.endswith("mismatch"):
                print(f"{kind} at {text}\n", flush=True)
    for kind, times in sorted(counts.items()):
        print(f"{times:>7,}  {kind}")
    return int(any(kind.endswith("mismatch") for kind in counts))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
