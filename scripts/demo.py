"""Solve CUTEst problems with 100,000 variables, and show which formats did the work."""

import sys

import numpy as np

import mpr2nb as mp

NAMES = ("ARWHEAD", "BDQRTIC", "COSINE", "CRAGGLVY", "EDENSCH", "ENGVAL1", "LIARWHD", "WOODS")
N = 100_000
ROW = "{:<9} {:<12} {:>5} {:>13} {:>8} {:>9} {:>8} {:>8} {:>8}"


def main() -> int:
    print(f"MPR2 with L-BFGS steps on {len(NAMES)} CUTEst problems, n = {N:,}.")
    print("Each is a plain NumPy function in testproblems/, compiled for every format.\n")
    heads = ("problem", "status", "steps", "f", "|g|", "tolerance", "float32", "float64", "seconds")
    print(ROW.format(*heads), flush=True)
    solved, totals = 0, np.zeros(2, dtype=int)
    for name in NAMES:
        model = mp.problem(name, n=N, formats=("float32", "float64"))
        result = mp.mpr2_lbfgs(model)
        norm = np.linalg.norm(model.grad(result.x, "float64"))
        solved += bool(result.success and norm <= result.tolerance)
        counts = [result.counters.obj[fmt] + result.counters.grad[fmt] for fmt in model.formats]
        totals += counts
        figures = f"{result.fun:.6g}", f"{norm:.1e}", f"{result.tolerance:.1e}", *counts
        seconds = f"{result.elapsed_time:.3f}"
        print(ROW.format(name, result.status, result.nit, *figures, seconds), flush=True)
    print(f"\n{solved} of {len(NAMES)} solved, with each |g| checked again in float64.")
    print(f"float32 did {totals[0] / totals.sum():.0%} of the evaluations of f and g.")
    print("The seconds leave out compilation, which later runs find in the cache.")
    return int(solved < len(NAMES))


if __name__ == "__main__":
    sys.exit(main())
