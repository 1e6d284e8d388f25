"""Robustness on the S2MPJ problems, against SciPy's L-BFGS-B.

Every solver stops at the default tolerance, 10,000 iterations or 5 s, and every success is checked
again in float64. Usage: python scripts/solve_collection.py [NAME ...]
"""

import statistics
import sys
import time
from typing import NamedTuple

import numpy as np
import scipy.optimize

import mpr2nb as mp

LIMITS = {"max_iter": 10_000, "max_time": 5.0}


class Outcome(NamedTuple):
    claimed: bool
    solved: bool
    evaluations: int
    f: float


def run_ours(solver, model, tolerance):
    result = solver(model, **LIMITS)
    solved = result.success and np.linalg.norm(model.grad(result.x, "float64")) <= tolerance
    return Outcome(result.success, solved, max(result.nfev, result.njev), result.fun)


def run_scipy(model, tolerance):
    """SciPy's own tests are off, and its callback applies ours."""
    norms, deadline = [], time.perf_counter() + LIMITS["max_time"]

    def evaluate(x):
        g = model.grad(x)
        norms.append(np.linalg.norm(g))
        return model.obj(x), g

    def stop(x):
        if norms[-1] <= tolerance or time.perf_counter() > deadline:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": LIMITS["max_iter"], "maxfun": 10**9}
    result = scipy.optimize.minimize(
        evaluate, model.x0, jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    solved = np.linalg.norm(model.grad(result.x)) <= tolerance
    return Outcome(solved, solved, len(norms), model.obj(result.x))


def run_all(name):
    model = mp.problem(name, source="s2mpj")
    model.obj(model.x0)  # compiled before SciPy's clock starts
    tolerance = 2.0**-26 * (1 + np.linalg.norm(model.grad(model.x0)))
    with np.errstate(all="ignore"):
        ours = {s.__name__: run_ours(s, model, tolerance) for s in (mp.mpr2_lbfgs, mp.mpr2)}
        return ours | {"scipy": run_scipy(model, tolerance)}


def report(rows):
    for solver in ("mpr2_lbfgs", "mpr2", "scipy"):
        outcomes = [row[solver] for row in rows.values()]
        solved = sum(outcome.solved for outcome in outcomes)
        false = sum(outcome.claimed and not outcome.solved for outcome in outcomes)
        print(f"{solver:<11} solves {solved} of {len(rows)}, with {false} false successes")
    pairs = {name: (row["mpr2_lbfgs"], row["scipy"]) for name, row in rows.items()}
    ratios = [a.evaluations / b.evaluations for a, b in pairs.values() if a.solved and b.solved]
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"mpr2_lbfgs takes {mean:.3f} times SciPy's evaluations on {len(ratios)} problems")
    print("unsolved:", *(name for name, (ours, _) in pairs.items() if not ours.solved))
    for title, sign in (("worse", 1), ("better", -1)):
        print(f"f clearly {title} than SciPy's (by 1e-4 + 1% of the smaller size):")
        for name, (ours, theirs) in pairs.items():
            if sign * (ours.f - theirs.f) > 1e-4 + 0.01 * min(abs(ours.f), abs(theirs.f)):
                print(f"  {name:<12}{ours.f:>14.6g}{theirs.f:>14.6g}")


if __name__ == "__main__":
    report({name: run_all(name) for name in sys.argv[1:] or mp.problem_names(source="s2mpj")})
