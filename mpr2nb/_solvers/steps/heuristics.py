"""The constants of `auto`'s steps and turns. They cost or save time, and never decide a success.

Each field of `Heuristics` is a rule of thumb with a value that switches it off, and stays only
while drawn problems go worse without it: see `scripts/ablate.py`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpr2nb._native.records import Record, record

# The trust region, after Moré and Sorensen (1983).
NO_SIGMA = 2.0**-200  # stands for 0, but still gives a variable without any curvature a pivot
MAX_LAG = 1e30  # of a weight behind its curvature, so that NO_SIGMA stays nothing
FIRST_SIGMA, SIGMA_STEP, MAX_SIGMA = 1e-3, 4.0, 1e200  # of the search for a definite matrix
SLACK = 1.1  # by which a step may pass the radius, and is then cut to it
POOR, GOOD = 0.25, 0.75  # values of rho at which the radius falls and rises
WIDENING = 2.0
SHORTENING = 0.1, 0.5  # the least and most of a poor step that a parabola may keep
FORCING = 1e-3, 0.1  # the range of conjugate gradients' tolerance
SUFFICIENT = 0.01  # of the decrease that the slope predicts, for a step within bounds
TRUSTED, FORETOLD = 0.3, 0.05  # distances of rho from 1: the Hessian is worth keeping, or exact
# On x^4 a Newton step goes a third of the way, with rho = 1.2. Other powers and exp(x) are alike.
UNDERSHOT, STRETCH, STRETCH_PAYS = (1.15, 1.28), 2.6, 1.4
STRETCHED_GAIN = 1e-3  # of the last one, that a stretched step leaves
APPROACH, CLOSE = 0.9, 0.02  # of the way to 0 in a step, and of its size, from where x may cross
# Ratios of one step's gain to the last's. Those of x^3 and all higher powers are above 1/8.
FAST, SLOW, STEADY = 0.02, 0.1, 0.25
SPENT_GAIN = 1e-24  # of the first in a turn, below which L-BFGS has nothing more to offer
NEARLY = 1e4  # times the noise: a gain that only top can judge, and that ends the taking of turns
NOISE_STEP = 1e6  # unit roundoffs of each variable, between the values that measure f's noise
# Limits on a loop.
MAX_TRIALS = 8  # of a radius, a projected step or a matrix
MAX_FACES, MAX_DEAR_FACES = 12, 3  # each costs a factorization
SPARE_JUMPS = 30  # to the judge's points, beyond one for each variable up to as many again
# Work, in simple operations.
UNKNOWN_WORK = 100  # for each variable, in kernels whose program we lack
ITERATION_WORK = 2000  # the engine's own, whatever n
PAIR_WORK = 8  # for each variable and pair, in the sweeps of L-BFGS
SMALL_WORK = 3e6  # a Newton step below it takes about a millisecond, and always comes first
# Steps in a turn. The first Newton steps only settle, and fewer pairs do not fill L-BFGS's memory.
FIRST_NEWTON_STEPS, FIRST_LBFGS_STEPS = 200, 60
LEAST_STEPS, LEAST_DEAR_STEPS, LEAST_PAIRS = 20, 2, 12

_USUAL: list[float] = []
_OFF: list[float] = []
NEVER = math.inf


def _usually(value: float, off: float) -> Any:
    _USUAL.append(value)
    _OFF.append(off)


@record
class Heuristics(Record):
    # Weights. A variable whose curvature vanishes must not run off.
    weight_fade: float = _usually(0.5, off=0)  # of its last weight, that it keeps
    max_growth: float = _usually(0.05, off=NEVER)  # of its size, in a regularized step
    faint: float = _usually(1e-12, off=-1)  # of f: a curvature that may be rounding error
    # Steps.
    few_signs: float = _usually(12, off=0)  # variables, up to which none may leap over 0
    undershoots: float = _usually(3, off=NEVER)  # in a row, after which steps are stretched
    vanished: float = _usually(1e-6, off=0)  # of x's former energy, or of f's root: 0 is tried
    low_format_margin: float = _usually(1e6, off=1)  # of a gain over what rounding would add to it
    # Where a factorization is dear.
    dear_slack: float = _usually(4, off=SLACK)  # a long step is cut rather than found again
    dear_widening: float = _usually(16, off=WIDENING)  # after a step that the model foretold
    untried: float = _usually(1, off=0)  # whether a first step may pass the first radius
    kept_hessians: float = _usually(3e7, off=NEVER)  # the work from which one preconditions L-BFGS
    cheap_newton: float = _usually(4, off=0)  # L-BFGS steps that a first Newton step may cost
    few_pairs: float = _usually(5, off=10)  # where they cost more than f
    # Between J'J and the true Hessian.
    short: float = _usually(1e-2, off=0)  # of x: after such a step, J'J serves again
    disappointments: float = _usually(3, off=NEVER)  # slow steps in a row that end J'J's turn
    crawl: float = _usually(1e-4, off=0)  # of f: a step held to so small a gain is slow
    # Between Newton's rule and L-BFGS.
    max_share: float = _usually(16, off=1)  # of the winner's work over the other's
    converging: float = _usually(0.5, off=0)  # a ratio of gains that prolongs Newton's turn
    lbfgs_converging: float = _usually(0.75, off=0)  # a mean ratio of gains, for L-BFGS
    idle_steps: float = _usually(5, off=NEVER)  # that gain nothing, and end L-BFGS's turn
    # When to ask the judge.
    first_look: float = _usually(200, off=NEVER)  # iterations, and then twice as many each time
    negligible: float = _usually(1e6, off=0)  # unit roundoffs of each variable, in two steps
    settled: float = _usually(FAST, off=0)  # a fit that converges so fast ends where f is blind


NAMES = tuple(Heuristics.__annotations__)
IN_USE = Heuristics(*_USUAL)  # which each run copies as it begins


@contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """For the whole process."""
    try:
        for name in names:
            setattr(IN_USE, name, _OFF[NAMES.index(name)])
        yield
    finally:
        for name in names:
            setattr(IN_USE, name, _USUAL[NAMES.index(name)])
