"""What the Newton rule knows, as a record."""

from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Array, Byte, Record, record

from .curvature import Curvature

# The jobs of `Newton.inspect`.
MEASURE_NOISE, LOOK_AROUND = range(2)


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
    face: Face
    x_room: Vector  # for x and g, when they are in a lower format
    g_room: Vector
    start: Array[float]
    moved: Array[Byte]  # whether each variable has ever left it
    sizes: Array[float]  # the largest that each variable has been
    spare: Array[float]
    softest: Array[float]  # B^-1 of a random vector, which shows where f is flat
    current: bool  # the Hessian is that of x
    serves: bool  # the last one is near enough to that
    keeps_factor: bool  # and so is its factor
    weighed: bool  # there are weights from an earlier one
    thrifty: bool  # factorizations are dear, so a long step is cut rather than found again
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
    held: bool  # the step has since been held to the radius
    last_gain: float  # the same at the point before
    contraction: float  # the ratio of the gains there, and before that
    undershoots: int  # steps in a row that fell short as they do on a high power of x
    stretched: bool  # this step makes up for that
    # Since it last chose between J'J and the true Hessian.
    matrix_steps: int
    disappointments: int
    f_to_halve: float
    # The end of a run.
    gain_share: float  # of f, and of x, below which a fit's own tolerances count a step as nothing
    step_share: float
    x_energy: float  # the sum of |H_ii| x_i^2, which gives the effect of rounding x
    size_energy: float  # the same for the sizes
    noise: float  # in f, as measured near x
    gradient_noise: float  # the gain that errors of finite differences alone would predict
    noise_known: bool  # it was measured at this very x
    last_actual: float
    outward: float  # steps that have gained next to nothing, and took x further out than ever
    growth: float  # what the last step counts for in that, from 0 to 1
    vanishing: int  # points in a row at which the step was negligible
    thorough: bool  # a loose iterative solve would see only the stiff directions, and stop early
    firm: bool  # the Hessian is clearly positive definite
    converged: bool
    hidden_gain: float  # how far f may be above its minimum without that showing
    inspect: int  # Python, which does `job`
    job: int
    jumps: int
    valley_jumps: int
    jump: float  # the decrease along a direction that it has found, or 0
