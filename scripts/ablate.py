"""What each of `auto`'s heuristics is worth on drawn problems.

Usage: python scripts/ablate.py [--large] [--first SEED] [--count N] [--family NAME] [HEURISTIC ...]

Each is switched off in turn. Work is a run's evaluations and Hessian products, and is compared in
the geometric mean over the draws that both solve. With --large it is the time of a warm run of a
problem whose Hessian is dear, so run nothing else meanwhile.
"""

import argparse
import statistics
import timeit
from collections import defaultdict
from functools import cache, partial
from typing import NamedTuple

from sweep_endings import FAMILIES, FAULTS, sweep  # which sets the thread counts

# isort: split
import drawn_large
from speed_timing import header, row

import mpr2nb as mp
from mpr2nb._solvers.steps import heuristics

LARGE_MAX_TIME = 3
_OFF = []  # so that a worker's stays off
_SECONDS = {}  # of each large run, by its seed and its counts


class Outcome(NamedTuple):
    family: str
    kind: str
    work: float


def switch_off(names):
    _OFF.append(heuristics.switched_off(*names))
    _OFF[-1].__enter__()


def run_small(seeds, family, names):
    records = sweep(seeds, family, setup=partial(switch_off, names))
    return {r.seed: Outcome(r.family, r.kind, r.nfev + r.njev + r.nhev) for r in records}


@cache
def large_model(seed):
    f, x0, args, bounds = drawn_large.draw(seed)
    return f.__name__, mp.Model(f, x0, args=args, bounds=bounds)


def solve_large(seed):
    """A run that takes the same steps as an earlier one is not timed anew."""
    family, model = large_model(seed)
    result = mp.auto(model, max_time=LARGE_MAX_TIME)
    key = seed, result.fun, str(result.counters)
    if result.success and key not in _SECONDS:
        _SECONDS[key] = min(timeit.repeat(partial(mp.auto, model), number=1, repeat=3))
    return Outcome(family, "solved" if result.success else "failed", _SECONDS.get(key, 0.0))


def run_large(seeds, names):
    with heuristics.switched_off(*names):
        return {seed: solve_large(seed) for seed in seeds}


def solved(outcomes):
    return {seed for seed, outcome in outcomes.items() if outcome.kind == "solved"}


def compare(name, usual, without):
    ratios = defaultdict(list)
    for seed in solved(usual) & solved(without):
        for key in "all", usual[seed].family:
            ratios[key].append(without[seed].work / usual[seed].work)
    means = {key: statistics.geometric_mean(values) for key, values in ratios.items()}
    overall, worst = means.pop("all"), max(means, key=means.get)
    lost, gained = solved(usual) - solved(without), solved(without) - solved(usual)
    faults = sum(outcome.kind in FAULTS for outcome in without.values())
    row(name, len(lost), len(gained), faults, f"{overall:.3f}", f"{worst} {means[worst]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="HEURISTIC", help="join several with +")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, help="2,500, or 40 large ones")
    parser.add_argument("--family", choices=FAMILIES, metavar="NAME")
    options = parser.parse_args()
    seeds = range(options.first, options.first + (options.count or (40 if options.large else 2500)))
    run = partial(run_large, seeds) if options.large else partial(run_small, seeds, options.family)
    usual = run(())
    print(f"{len(solved(usual))} of {len(seeds)} are solved with all of them.\n")
    header("Switched off", "Lost", "Gained", "Faults", "Work", "Most in")
    for name in options.names or heuristics.NAMES:
        compare(name, usual, run(name.split("+")))
