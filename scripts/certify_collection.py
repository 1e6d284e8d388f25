"""How many S2MPJ problems end with a proof that the gradient is within the default tolerance.

Each run has 10,000 iterations or 5 s. Usage: python scripts/certify_collection.py [NAME ...]
"""

import sys
from collections import Counter

import mpr2nb as mp

LIMITS = {"max_iter": 10_000, "max_time": 5.0}


def strict_outcome(name):
    result = mp.mpr2(mp.problem(name, source="s2mpj", error="interval"), strict=True, **LIMITS)
    return "certified" if result.certified else str(result.status)


def afterwards_outcome(name):
    model = mp.problem(name, source="s2mpj")
    result = mp.mpr2_lbfgs(model, **LIMITS)
    if mp.certify(model, result.x) <= result.tolerance:
        return "certified"
    return "bound too wide" if result.success else str(result.status)


if __name__ == "__main__":
    names = sys.argv[1:] or mp.problem_names(source="s2mpj")
    ways = {"mpr2_lbfgs, then certify": afterwards_outcome, "strict interval mpr2": strict_outcome}
    for title, outcome in ways.items():
        tally = Counter(map(outcome, names)).most_common()
        print(f"{title}, of {len(names)}:", ", ".join(f"{key} {count}" for key, count in tally))
