"""What the judge is given, and what it answers."""

from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Array, Record, record

# A MINIMUM may be flat in some variables. LOWER is at `state.probe`, by `Judge.fall`. After
# ENDLESS, f falls for as far as it was followed. CANNOT_TELL has one of the engine's reasons.
MINIMUM, LOWER, ENDLESS, CANNOT_TELL = range(4)
# The matrix was not good enough: J'J is not the Hessian, or its form has too few digits.
NEEDS_HESSIAN, NEEDS_DIGITS = range(4, 6)
# The jobs of `Judge.assist`.
MEASURE_NOISE, FORGIVE, REFIT, TRY_BOUNDS, SURVEY = range(5)


@record
class Judge(Record):
    """Nothing here outlasts a decision, but for the problem's own facts and the room."""

    is_black_box: bool  # so its gradient is an estimate, or the user's word
    gain_share: float  # of f, and of x, below which a fit's own tolerances count a step as nothing
    step_share: float
    lower: Array[float]  # if there are bounds
    upper: Array[float]
    assist: int  # Python, which does `job`
    job: int
    x_room: Vector  # for x and g, when they are in a lower format
    g_room: Vector
    move: Array[float]
    # At x.
    energy: float  # the sum of |H_ii| x_i^2, which gives the effect of rounding x
    noise: float  # of f, if it was measured
    softest: Array[float]  # H^-1 of a random vector, which shows where f is flat
    softest_energy: float  # softest . H softest
    softness: float  # its curvature
    # The answer.
    answer: int
    reason: int
    fall: float
    is_uphill: bool  # by the gradient, which is then wrong
    errors: Array[float]  # at a minimum, each variable's distance from it
