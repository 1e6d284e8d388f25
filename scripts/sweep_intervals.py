"""Check interval bounds against mpmath on random expressions, and the compiler on random programs.

A case is one expression at one point in one format, with a finite bound that mpmath can check.
The defaults take about an hour. Runs with seeds 1,000 apart can share the work.
"""

import argparse
import itertools
import random
import sys
import warnings
from pathlib import Path

import mpr2nb as mp

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "compiler"))

import random_objectives as objectives  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--programs", type=int, default=300)
    parser.add_argument("--points", type=int, default=40, help="for each expression and format")
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("error")
    cases = bounds = expressions = failures = programs = 0
    for seed in itertools.count(options.seed):
        if cases >= options.cases:
            break
        source, rng = objectives.expression_source(seed), random.Random(seed)
        try:
            model = objectives.compiled(source, error="interval")
        except (ArithmeticError, mp.BlackBoxWarning):  # it divides by zero wherever x is
            continue
        expressions += 1
        for fmt in objectives.FORMATS * options.points:
            try:
                checked = objectives.check_bounds(
                    model, source, objectives.random_point(rng, fmt), fmt
                )
            except AssertionError as violation:
                print(f"seed {seed}: {violation}", flush=True)
                failures += 1
                break
            cases, bounds = cases + bool(checked), bounds + checked
    print(f"{cases:,} cases ({bounds:,} bounds) of {expressions:,} expressions", flush=True)
    for seed in range(options.seed, options.seed + options.programs):
        try:
            programs += objectives.check_program(seed)
        except (AssertionError, Warning) as failure:
            print(f"seed {seed}: {failure}", flush=True)
            failures += 1
    print(f"{programs:,} programs\n{failures} failures")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main())
