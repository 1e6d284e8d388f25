"""The experiment of Monnet and Orban (arXiv 2312.07673) on the built-in problems.

R2 is compared with relaxed MPR2 at three values of mu_factor, and with strict MPR2 on intervals,
at the paper's parameters, the default tolerances and 10,000 iterations.
Usage: python scripts/paper_experiment.py [--out DIR] [--source s2mpj] [--workers N]
"""

import argparse
from pathlib import Path

import mpr2nb as mp

SOLVERS = {
    "R2": "r2",
    **{f"relaxed, mu_factor {k}": ("mpr2", {"mu_factor": k}) for k in (1, 0.1, 0.01)},
    "strict, intervals": ("mpr2", {"strict": True, "error": "interval"}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="keep the runs here, with report.html")
    parser.add_argument("--source", default="builtin")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    formats = ("float16", "float32", "float64")
    report = mp.report(mp.benchmark(SOLVERS, formats=formats, max_iter=10_000, **vars(options)))
    print(report.table("summary", "savings", format="markdown"))
    if options.out:
        report.html(options.out / "report.html")


if __name__ == "__main__":
    main()
