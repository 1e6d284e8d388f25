"""What each of `auto`'s heuristics is worth on drawn problems.

Usage: python scripts/ablate.py [--first SEED] [--count N] [--family NAME] [HEURISTIC ...]

Each is switched off in turn. Work is a run's evaluations and Hessian products, and is compared in
the geometric mean over the draws that both solve.
"""

import argparse
import statistics
from collections import defaultdict
from functools import partial

from speed_timing import header, row
from sweep_endings import FAMILIES, FAULTS, sweep

from mpr2nb._solvers.steps import heuristics

_OFF = []  # so that a worker's stays off


def switch_off(names):
    _OFF.append(heuristics.switched_off(*names))
    _OFF[-1].__enter__()


def work(record):
    return record.nfev + record.njev + record.nhev


def solved(records):
    return {seed for seed, record in records.items() if record.kind == "solved"}


def compare(name, usual, without):
    ratios = defaultdict(list)
    for seed in solved(usual) & solved(without):
        for key in "all", usual[seed].family:
            ratios[key].append(work(without[seed]) / work(usual[seed]))
    means = {key: statistics.geometric_mean(values) for key, values in ratios.items()}
    overall, worst = means.pop("all"), max(means, key=means.get)
    lost, gained = solved(usual) - solved(without), solved(without) - solved(usual)
    faults = sum(record.kind in FAULTS for record in without.values())
    row(name, len(lost), len(gained), faults, f"{overall:.3f}", f"{worst} {means[worst]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="HEURISTIC", help="join several with +")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--family", choices=FAMILIES, metavar="NAME")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)

    def run(*names):
        return {r.seed: r for r in sweep(seeds, options.family, setup=partial(switch_off, names))}

    usual = run()
    header("Switched off", "Lost", "Gained", "Faults", "Work", "Most in")
    for name in options.names or heuristics.NAMES:
        compare(name, usual, run(*name.split("+")))
