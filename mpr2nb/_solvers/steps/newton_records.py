"""What the Newton rule knows, as a record."""

from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Array, Byte, Record, record
from mpr2nb._solvers.judge.records import Judge
from mpr2nb._solvers.linear.interface import Curvature

from .decisions import Trace
from .heuristics import Heuristics


@record
class Face(Record):
    """For `faces`. The routines take the state and the Newton record."""

    pin_held: int
    stay_inside: int
    lower: Array[float]
    upper: Array[float]
    step: Array[float]  # so far, with the model's slope and change there
    slope: Array[float]
    change: float
    before: float  # the change before the last search


@record
class Newton(Record):
    """Lengths are weighted by curvature, so that their squares are in the units of f."""

    curvature: Curvature
    judge: Judge
    heuristics: Heuristics
    trace: Trace
    face: Face
    x_room: Vector  # for x and g, when they are in a lower format
    g_room: Vector
    sizes: Array[float]  # the largest that each variable has been
    frozen: Array[Byte]  # whether its slope is rounding error
    spare: Array[float]
    other_spare: Array[float]
    current: bool  # the Hessian is that of x
    serves: bool  # the last one is near enough to that
    keeps_factor: bool  # and so is its factor
    weighed: bool  # there are weights from an earlier one
    is_dear: bool  # factorizations are dear, so a long step is cut rather than found again
    # The step is -direction, with its length, g . direction and direction . H direction.
    radius: float  # at first, the length of the step that the diagonal alone would give
    untried: bool  # a dear step may pass that guess
    typical_gain: float  # of a step, for each variable
    length: float
    slope: float
    bend: float
    least_sigma: float  # found to make B positive definite
    # The least regularized step.
    definite: bool  # it has no sigma at all
    gain: float  # the decrease that it predicts, or infinity where the solve gave up
    ending: int  # of its solve
    held: bool  # the step has since been held to the radius
    last_gain: float  # the same at the point before
    contraction: float  # the ratio of the gains there, and before that
    undershoots: int  # steps in a row that fell short as they do on a high power of x
    stretched: bool  # this step makes up for that
    disappointments: int  # slow steps in a row with J'J
    # The end of a run.
    x_energy: float  # the sum of |H_ii| x_i^2, which gives the effect of rounding x
    size_energy: float  # the same for the sizes
    noise: float  # in f, as measured near x
    gradient_noise: float  # the gain that errors of finite differences alone would predict
    noise_known: bool  # it was measured at this very x
    measure_noise: int  # Python
    doubts_gradient: bool  # it is hand-written
    zero_tried: float  # what was left of x or of f when 0 was last tried
    negligible: int  # points in a row at which the step was
    next_look: float  # the iteration at which the judge is asked in any case
    jumps: int
    jump: float  # the decrease at `state.probe`, if that is the next candidate, or 0
