"""A membrane over an obstacle, by `minimize` and by L-BFGS-B with our compiled gradient.

Usage: python scripts/obstacle.py [SIDE]. Both stop at |P(x - g) - x| <= 1e-6. Run nothing else
meanwhile.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import sys

import numpy as np
import scipy.optimize
from solve_bounded import passes, run_scipy
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp

TOLERANCE = 1e-6


def energy(x, side):
    """Of a membrane that is fixed around the unit square, under its own weight."""
    u = np.pad(x.reshape(side, side), 1)
    stretch = np.sum(np.diff(u, axis=0) ** 2) + np.sum(np.diff(u, axis=1) ** 2)
    return 0.5 * stretch + np.sum(x) / (side + 1) ** 2


def main(side):
    t = np.linspace(0, 1, side + 2)[1:-1]
    obstacle = (0.3 - 2 * ((t[:, None] - 0.5) ** 2 + (t - 0.4) ** 2)).ravel()
    given = {"x0": np.zeros(side**2), "args": (side,), "bounds": scipy.optimize.Bounds(obstacle)}
    model = mp.Model(energy, **given)

    def ours(method):
        return mp.minimize(energy, **given, method=method, atol=TOLERANCE, rtol=0)

    calls = {
        "auto, whole call": lambda: ours("auto"),
        "mpr2-lbfgs, whole call": lambda: ours("mpr2-lbfgs"),
        "L-BFGS-B": lambda: run_scipy(model, model.x0, TOLERANCE, np.inf)[0],
    }
    results = [ours("auto"), ours("mpr2-lbfgs")]
    assert all(result.success and passes(model, result.x, TOLERANCE) for result in results)
    spent = side_by_side(list(calls.values()), least=1, warm=True)
    header(f"{side} x {side}", "Time", "Gain over L-BFGS-B")
    for title, seconds in zip(calls, spent, strict=True):
        row(title, duration(seconds), times(spent[-1] / seconds))
    print(f"\n{results[0]}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
