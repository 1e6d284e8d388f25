"""The derivative-free method against DFO-LS, within 100 (n + 1) evaluations.

Usage: python scripts/compare_dfols.py [--set builtin|tuning] [--noise 0.01] [--seeds 10]

A run solves a problem at the first point where the true f is within 1e-5 of its fall from x0 to
the least known value (Moré and Wild's test). That value is the least that either solver or SciPy's
`least_squares` finds without noise. Each solver has its defaults, and is told if there is noise.
Noise multiplies each residual by 1 + sigma * a normal deviate.

"builtin" is every built-in sum of squares, at the largest size up to 12. The method's constants
were chosen on "tuning", which is other problems of Moré, Garbow and Hillstrom.
"""

import argparse
import math
import warnings
from contextlib import suppress

import dfols
import numpy as np
import scipy.optimize
from tuning_problems import TUNING

import mpr2nb as mp
from testproblems import PROBLEMS

TAU = 1e-5
BUILTIN = {
    name: (problem.residuals, problem.x0(problem.sizes.nearest(12)))
    for name, problem in PROBLEMS.items()
    if problem.residual_blocks
}


def ours(fun, x0, budget, noisy):
    mp.least_squares(fun, x0, method="derivative-free", max_eval=budget, noisy=noisy)


def theirs(fun, x0, budget, noisy):
    with suppress(np.linalg.LinAlgError):  # it may end so after an overflow
        dfols.solve(fun, x0, maxfun=budget, objfun_has_noise=noisy, do_logging=False)


SOLVERS = {"ours": ours, "DFO-LS": theirs}


class Solved(Exception):
    """Nothing later can change the count."""


def values(solver, residuals, x0, sigma=0.0, seed=0, target=-math.inf):
    """The true f at each point that the solver evaluates, until one reaches the target."""
    random, seen = np.random.default_rng(seed), []

    def fun(x):
        r = residuals(x)
        seen.append(np.nan_to_num(r @ r, nan=math.inf))
        if seen[-1] <= target:
            raise Solved
        return r * (1 + sigma * random.standard_normal(r.size))

    np.random.seed(seed)  # DFO-LS draws from it
    with suppress(Solved):
        solver(fun, x0.copy(), 100 * (x0.size + 1), sigma > 0)
    return np.array(seen)


def needed(seen, target):
    return np.argmax(seen <= target) + 1 if seen.min() <= target else math.inf


def measure(residuals, x0, sigma, seeds):
    """For each solver, the evaluations that each seed needs, and those of its smooth run in all."""
    smooth = [values(solver, residuals, x0) for solver in SOLVERS.values()]
    reference = scipy.optimize.least_squares(residuals, x0, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    least = min(2 * reference.cost, *map(min, smooth))
    target = least + TAU * (smooth[0][0] - least)
    if not sigma:
        return [[needed(seen, target)] for seen in smooth], list(map(len, smooth))
    runs = [
        [values(solver, residuals, x0, sigma, seed, target) for seed in range(seeds)]
        for solver in SOLVERS.values()
    ]
    return [[needed(seen, target) for seen in each] for each in runs], list(map(len, smooth))


def summarize(counts):
    """`counts` is by problem, solver and seed."""
    solved = np.isfinite(counts)
    both = solved.all(axis=1)
    mine, peer = counts[:, 0][both], counts[:, 1][both]
    for k, name in enumerate(SOLVERS):
        print(f"{name}: {solved[:, k].sum()} of {both.size} solved")
    print(
        f"On the {both.sum()} that both solve: {mine.sum():.0f} evaluations against "
        f"{peer.sum():.0f}, a ratio of {mine.sum() / peer.sum():.2f} "
        f"(geometric mean {np.exp(np.log(mine / peer).mean()):.2f})"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--set", choices=("builtin", "tuning"), default="builtin")
    parser.add_argument("--noise", type=float, default=0.0, help="sigma, such as 0.01")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, totals = [], []
    print(f"{'problem':<22}{'n':>3}", *(f"{name:>16}" for name in SOLVERS), " (solved, median)")
    for name, (residuals, x0) in (BUILTIN if options.set == "builtin" else TUNING).items():
        needs, spent = measure(residuals, x0, options.noise, options.seeds)
        counts.append(needs)
        totals.append(spent)
        cells = (f"{np.isfinite(each).sum():>8}{np.median(each):>8.0f}" for each in needs)
        print(f"{name:<22}{x0.size:>3}", *cells, flush=True)
    summarize(np.array(counts))
    if not options.noise:
        print("Until their own tests end the runs: {} against {}".format(*np.sum(totals, axis=0)))


if __name__ == "__main__":
    main()
