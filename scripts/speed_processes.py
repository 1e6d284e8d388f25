"""What needs a process of its own: start-up time and peak memory."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from time import perf_counter

from speed_timing import duration, header, row, side_by_side, times

BARE = "import numba; numba.njit(lambda: 1)()"
SMALL_SCRIPT = """
import numpy as np
import mpr2nb as mp
def f(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
assert mp.minimize(f, np.zeros({n})).success
"""
# The peak is counted from before x0 exists, so x0, the model's copy and the result are in it.
# It comes from Linux's /proc, since getrusage would report the parent's.
MEASURED_SOLVE = """
import json, os, sys, time
import numpy as np
import mpr2nb as mp
import speed_solves as s
def solve(method, n):
    if method == "L-BFGS-B":
        x0, began = np.tile([-1.2, 1.0], n // 2), time.perf_counter()
        return s.lbfgsb(s.extended_rosenbrock_by_hand, x0, 25).nit, time.perf_counter() - began
    result = getattr(mp, method)(s.rosenbrock_model(n), max_iter=100, max_time=np.inf)
    return result.nit, result.elapsed_time
def peak():
    return 1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
solve(sys.argv[1], 100)
before, system = peak(), os.times().system
iterations, seconds = solve(sys.argv[1], int(sys.argv[2]))
system = os.times().system - system  # nearly all for clearing pages when they are first written
print(json.dumps([peak() - before, seconds / iterations, system / iterations]))
"""


def python(code, *args, **environment):
    command, here = [sys.executable, "-c", code, *map(str, args)], os.path.dirname(__file__)
    return subprocess.run(
        command, env=os.environ | environment, cwd=here, check=True, capture_output=True, text=True
    )


def start():
    with tempfile.TemporaryDirectory() as empty:
        sizes = itertools.count(11)  # kernels are specialized to n, so each size is new

        def script(n):
            return python(SMALL_SCRIPT.format(n=n), MPR2NB_CACHE_DIR=empty)

        began = perf_counter()
        script(10)
        first = perf_counter() - began
        calls = [lambda: python(BARE), lambda: script(10), lambda: script(next(sizes))]
        bare, again, new = side_by_side(calls, least=7)
    print(f"Bare Numba takes {duration(bare)}.")
    header("Whole process", "Time", "Over bare Numba")
    for title, seconds in (("second run", again), ("new objective", new), ("first ever", first)):
        row(title, duration(seconds), times(seconds / bare))


def memory():
    columns = "n", "Peak, in float64 vectors", "An iteration, per variable", "System time in that"
    header("Extended Rosenbrock", *columns)
    for method in ("mpr2", "mpr2_lbfgs", "L-BFGS-B"):
        for n in (1_000_000, 10_000_000):
            peak, *seconds = json.loads(python(MEASURED_SOLVE, method, n).stdout)
            row(method, f"{n:,}", f"{peak / (8 * n):.1f}", *(duration(s / n) for s in seconds))
