"""What the harness adds to each of 1,000 small runs, on one worker.

The overhead is the wall time of the call, less the solvers' own time. It includes starting the
worker, loading each problem from a warm cache, the repeats of short solves, the recheck and
writing each file to disk.
Usage: python scripts/benchmark_overhead.py [--dask]
"""

import sys
import tempfile
import time

import mpr2nb as mp

SOLVERS = [("mpr2-lbfgs", {"memory": pairs}) for pairs in range(1, 101)]
PROBLEMS = mp.problem_names(max_n=2)[:10]


def measure(title, **where):
    mp.benchmark(SOLVERS[:1], PROBLEMS, progress=False, **where)  # fills the cache of code
    with tempfile.TemporaryDirectory(dir=".") as out:
        for step in ("run", "resumed"):
            began = time.perf_counter()
            runs = mp.benchmark(SOLVERS, PROBLEMS, out=out, progress=False, **where)
            wall = time.perf_counter() - began
            assert len(runs) == 1000 and runs["nfev"].notna().all()
            solving = runs["time"].sum() if step == "run" else 0.0
            each = 1e3 * (wall - solving) / len(runs)
            print(f"{title}, {step}: {wall:.2f} s, {solving:.2f} s solving; {each:.1f} ms a run")


if __name__ == "__main__":
    measure("local", workers=1)
    if "--dask" in sys.argv:
        from distributed import LocalCluster

        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster:
            measure("Dask", client=cluster)
