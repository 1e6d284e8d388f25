"""Compare the compiler with Python on drawn programs over every function that it provides.

Usage: python scripts/sweep_programs.py [--start SEED] [--count N] [--optimized-every K]

A program has one to three drawn lines of its table, on data of mixed dtypes, layouts and sizes,
with NaN and infinities in a third of the draws. Only its float64 kernel for f and the gradient is
compiled, and the model's own comparison with Python plays no part. One draw in K goes through
LLVM's full pipeline, and the others get no optimization. Constant work on large arrays stays in the
kernel. Large draws are slow and so rare, but every fourth draw takes that path at any size.

The value must agree to 1e-11, or as far as x's last digits decide it. The gradient must match a
central difference in one random direction to 1e-4. Where NumPy computes in float32 what depends
on x, or writes to such an array, only the value is compared, to 1e-4.
"""

import argparse
import collections
import gc
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "compiler"))
from drawn_programs import OUTCOMES, outcome  # noqa: E402


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--optimized-every", type=int, default=101, metavar="K")
    options = parser.parse_args()
    gc.set_threshold(50_000)
    gc.freeze()  # or each collection walks through all of SciPy, pandas and Numba
    counts, reasons = collections.Counter[str](), collections.Counter[str]()
    for seed in range(options.start, options.start + options.count):
        kind, text = outcome(seed, optimized=seed % options.optimized_every == 0)
        counts[kind] += 1
        if kind in ("mismatch", "error"):
            print(f"{kind} at {text}\n", flush=True)
        elif kind == "black box":
            reasons[re.split(r": | \(|\n", text)[1]] += 1
    for kind, meaning in OUTCOMES.items():
        print(f"{counts[kind]:>7,}  {kind}: {meaning}")
    for reason, count in reasons.most_common():
        print(f"{count:>7,}  because of {reason}")
    return int(counts["mismatch"] + counts["error"] > 0)


if __name__ == "__main__":
    sys.exit(main())
