"""Every constant that steers `auto`'s steps. They cost or save time, and never decide a success.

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
TRUSTED = 0.3  # a distance of rho from 1 within which the Hessian is worth keeping
# On x^4 a Newton step goes a third of the way, with rho = 1.2. Other powers and exp(x) are alike.
UNDERSHOT, STRETCH, STRETCH_PAYS = (1.15, 1.28), 2.6, 1.4
APPROACH, CLOSE = 0.9, 0.02  # of the way to 0 in a step, and of its size, from where x may cross
# Ratios of one step's gain to the last's. Those of x^3 and all higher powers are above 1/8.
FAST, SLOW = 0.02, 0.1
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
    # Weights.
    weight_fade: float = _usually(
        0.5, off=0
    )  # a variable whose curvature vanishes must not run off
    max_growth: float = _usually(
        0.05, off=NEVER
    )  # of a variable in a regularized step, in its sizes
    faint: float = _usually(1e-12, off=-1)  # of f: a curvature that may be rounding error
    # Steps.
    few_signs: float = _usually(
        12, off=0
    )  # variables, up to which each is kept from leaping over 0
    asymmetry: float = _usually(1e-6, off=0)  # of g, which parts twin variables
    undershoots: float = _usually(3, off=NEVER)  # in a row, after which steps are stretched
    vanished: float = _usually(1e-6, off=0)  # of x's former energy: from there, 0 itself is tried
    low_format_margin: float = _usually(1e6, off=1)  # of a gain over what rounding would add to it
    # Where a factorization is dear.
    dear_slack: float = _usually(4, off=SLACK)  # a long step is cut rather than found again
    dear_widening: float = _usually(16, off=WIDENING)  # after a step that the model foretold
    untried: float = _usually(1, off=0)
    hopeless: float = _usually(4e-3, off=NEVER)
    disappointing: float = _usually(0.25, off=NEVER)  # a ratio of gains that refines the Hessian
    kept_hessians: float = _usually(3e7, off=NEVER)  # the work from which one preconditions L-BFGS
    cheap_newton: float = _usually(4, off=0)  # L-BFGS steps that a first Newton step may cost
    few_pairs: float = _usually(5, off=10)  # where they cost more than f
    # Between J'J and the true Hessian.
    short: float = _usually(1e-2, off=0)  # of x: after such a step, J'J serves again
    disappointments: float = _usually(3, off=NEVER)  # slow steps in a row that end J'J's turn
    crawl: float = _usually(1e-4, off=0)  # of f: a step held to so small a gain is slow
    patience: float = _usually(
        40, off=NEVER
    )  # steps in which f must halve, or the other has a turn
    fast_fall: float = _usually(0.2, off=NEVER)  # of f: it brings J'J back
    # Between Newton's rule and L-BFGS.
    max_share: float = _usually(16, off=1)  # of the winner's work over the other's
    converging: float = _usually(
        0.5, off=0
    )  # a ratio of gains at which Newton's rule keeps its turn
    vanishing: float = _usually(0.8, off=0)  # the same for values of f
    held_steps: float = _usually(20, off=0)
    lbfgs_converging: float = _usually(0.75, off=0)  # the same on average, for L-BFGS
    overdamped: float = _usually(
        1.5, off=NEVER
    )  # a rho that shows descent where the matrix is blind
    alike: float = _usually(1e3, off=NEVER)  # a ratio of weights that L-BFGS does better to ignore
    rough_alike: float = _usually(1e7, off=1)
    lost_step: float = _usually(1e3, off=0)  # unit roundoffs of x, that end L-BFGS's turn
    idle_steps: float = _usually(5, off=NEVER)  # so do these
    # When to ask the judge.
    first_look: float = _usually(200, off=NEVER)  # iterations, and then twice as many each time
    negligible: float = _usually(1e6, off=0)  # unit roundoffs of each variable, in two steps
    settled: float = _usually(FAST, off=0)  # a fit that converges so fast ends where f is blind
    still_falls: float = _usually(0.9, off=SLOW)
    thorough: float = _usually(1e-9, off=1)  # the tolerance of an iterative solve near the end
    noisy_rejections: float = _usually(3, off=NEVER)  # in a row, after which f's noise is measured
    noisy_idling: float = _usually(4, off=NEVER)  # the same for steps that gain nothing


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
