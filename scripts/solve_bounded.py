"""Robustness on the S2MPJ problems with bounds, against SciPy's L-BFGS-B.

Each solver stops at |P(x - g) - x| <= 1.49e-8 * (1 + the same at its start), or at the time limit,
and each success is checked again in float64. Start 0 is the problem's own. The others move each
variable by up to a tenth of max(1, |x0|), and are projected on the bounds.
"""

import argparse
import csv
import statistics
import time
from pathlib import Path

import numpy as np
import scipy.optimize
from solve_collection import Outcome

import mpr2nb as mp

REFERENCE = Path(__file__).parent.parent / "tests" / "data" / "cutest_bounded.csv"
TOLERANCE, MOVE = 1.49e-8, 0.1
RECHECK_MARGIN = 1.001  # for the rounding in x - g
PEER = "L-BFGS-B"


def projected_norm(model, x, g):
    return np.linalg.norm(np.clip(x - g, *model.bounds) - x)


def passes(model, x, tolerance):
    inside = np.array_equal(np.clip(x, *model.bounds), x)
    small = inside and projected_norm(model, x, model.grad(x)) <= RECHECK_MARGIN * tolerance
    return bool(small and np.isfinite(model.obj(x)))


def start(model, seed):
    shift = np.random.default_rng(seed).uniform(-MOVE, MOVE, model.n) if seed else 0
    return np.clip(model.x0 + shift * np.maximum(1, abs(model.x0)), *model.bounds)


def run_ours(method, model, x0, tolerance, seconds):
    result = mp.minimize(model, x0, method=method, atol=tolerance, rtol=0, max_time=seconds)
    claimed = result.status == "first_order"
    solved = claimed and passes(model, result.x, tolerance)
    return Outcome(claimed, solved, max(result.nfev, result.njev), result.fun), result.status


def run_scipy(model, x0, tolerance, seconds):
    """SciPy's own tests are off, and its callback applies ours."""
    norms, deadline = [], time.perf_counter() + seconds

    def evaluate(x):
        g = model.grad(x)
        norms.append(projected_norm(model, x, g))
        return model.obj(x), g

    def stop(x):
        if norms[-1] <= tolerance or time.perf_counter() > deadline:
            raise StopIteration

    given = {"jac": True, "callback": stop, "bounds": scipy.optimize.Bounds(*model.bounds)}
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    result = scipy.optimize.minimize(evaluate, x0, method=PEER, options=options, **given)
    x = np.clip(result.x, *model.bounds)  # it may be outside by a rounding
    solved = passes(model, x, tolerance)
    return Outcome(solved, solved, len(norms), model.obj(x)), "first_order" if solved else "failed"


def run_both(model, seed, options):
    """None if there is no test, as f or its gradient is not finite at the start."""
    x0 = start(model, seed)
    tolerance = TOLERANCE * (1 + projected_norm(model, x0, model.grad(x0)))
    if not np.isfinite(tolerance + model.obj(x0)):
        return None
    given = model, x0, tolerance, options.max_time
    runs = run_ours(options.method, *given), run_scipy(*given)
    if options.verbose or not runs[0][0].solved:
        cells = (f"{status:<12}{run.evaluations:>9}{run.f:>14.6g}" for run, status in runs)
        print(f"{model.name:<11} start {seed}", *cells, sep="   ", flush=True)
    return [run for run, _ in runs]


def report(seed, pairs, method):
    print(f"start {seed}, {len(pairs)} problems")
    for k, solver in enumerate((method, PEER)):
        unsolved = [name for name, pair in pairs.items() if not pair[k].solved]
        false = [name for name in unsolved if pairs[name][k].claimed]
        print(f"  {solver} solves {len(pairs) - len(unsolved)}; unsolved:", *unsolved or ["none"])
        if solver != PEER:
            print("  false successes:", *false or ["none"])
    if ratios := [
        a.evaluations / b.evaluations for a, b in pairs.values() if a.solved and b.solved
    ]:
        mean = statistics.geometric_mean(ratios)
        print(f"  {method} takes {mean:.3f} times the evaluations where both succeed")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--starts", type=int, nargs="+", default=[0, 1, 2], metavar="SEED")
    parser.add_argument("--max-time", type=float, default=5.0, metavar="SECONDS")
    parser.add_argument("--verbose", action="store_true", help="print every run, not only failures")
    options = parser.parse_args()
    with open(REFERENCE) as stream:
        names = options.names or [row["name"] for row in csv.DictReader(stream)]
    found = {seed: {} for seed in options.starts}
    for name in names:
        model = mp.problem(name, source="s2mpj")
        for seed, pairs in found.items():
            if pair := run_both(model, seed, options):
                pairs[name] = pair
    for seed, pairs in found.items():
        report(seed, pairs, options.method)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
