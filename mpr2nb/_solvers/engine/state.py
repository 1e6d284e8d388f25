"""Everything that a run knows, as records shared by Python and compiled code."""

from mpr2nb._native.lanes import Span, Vector
from mpr2nb._native.records import Array, Record, record

BLOCK = 16384  # entries of each curvature pair that are read in one go
PRODUCTS = 4  # sums that this leaves
NONE = -1  # the level of a value that has not been evaluated
UNLIMITED = 2**62

# What to evaluate; the two combine as bits.
F, G = 1, 2

# `State.status`: places in `Status`.
RUNNING, FIRST_ORDER, ACCEPTABLE, SMALL_RESIDUAL, UNBOUNDED, NEG_PRED, NOT_DESC = range(7)
SMALL_STEP, STALLED, MAX_ITER, MAX_EVAL, MAX_TIME, USER, EXCEPTION = range(7, 14)

# `State.reason`, for the statuses that have several.
BY_HOOK, BY_MU, BY_F_AT_X, BY_F_AT_C, BY_START, BY_NAN, BY_KERNEL = range(7)
BY_SLOW_PROGRESS, BY_NOISE, BY_IDLING, BY_DIVERGENCE = range(7, 11)

# `State.hook`: the five hooks, in order, and then whatever is not one.
HOOKS = ("compute_f_at_x", "compute_f_at_c", "compute_g", "recompute_g", "select_candidate_level")
OUTSIDE = len(HOOKS)

# `State.method`.
MPR2, R2, LBFGS, NEWTON, FIXED_STEP, ARMIJO = range(6)


@record
class Call(Record):
    address: int
    context: int


@record
class Level(Record):
    """A format, its kernels, and its declared and observed errors."""

    code: int
    unit: float
    largest: float
    tiny: float  # the smallest normal number
    obj_rel_err: float
    grad_rel_err: float
    f_noise: float  # absolute, like g_noise
    g_noise: float
    obj: Call
    grad: Call
    both: Call


@record
class Point(Record):
    tag: int  # tells the two points apart
    values: Vector
    level: int
    norm: float
    f: float
    f_error: float
    f_level: int
    f_confirmed: bool  # evaluated at top, and no hook has written it since
    gradient: Vector
    g_norm: float
    g_radius: float  # absolute, so that it means something when g is 0
    g_level: int
    g_confirmed: bool
    stiffness: float  # a lower bound on the curvature along g, or 0


@record
class Pair(Record):
    """A step and the change of the gradient along it, with the products that the recursion uses."""

    s: Vector
    y: Vector
    s_dot_g: float
    y_dot_g: float
    s_weight: float
    y_weight: float
    s_dot_y: Array[float]  # with the y of each newer pair, by slot
    y_dot_y: Array[float]
    block_sums: Array[float]


@record
class Share(Record):
    """One thread's part of a sweep over the pairs."""

    job: int
    first: int
    blocks: int
    span: Span
    started: bool
    handle: int
    state: int  # its address, for the thread


@record
class Memory(Record):
    """A ring of curvature pairs with one slot to spare, in which a new pair is judged."""

    pairs: Array[Pair]
    order: Array[int]  # slots, oldest first
    shares: Array[Share]
    threads: int
    blocks: int
    capacity: int
    count: int
    lowest_code: int
    y_factor: float  # each y is stored times this power of two, so that its square is in range
    scale: float  # the inverse Hessian that the pairs update is this times the identity
    curvature: float  # the largest recent |y| / |s|
    change: float  # the last |y|
    fresh: bool  # the direction belongs to the current gradient and pairs


@record
class Settings(Record):
    """Options, under the names that users give them."""

    atol: float
    rtol: float
    tolerance_cap: float
    max_iter: int
    max_eval: int
    max_time: float
    f_target: float
    f_target_rel: float
    slow_history: int
    slow_threshold: float
    slow_count: int
    noise_additive: float
    noise_multiplicative: float
    stop_on_nan: bool
    strict: bool
    eta0: float
    eta1: float
    eta2: float
    kappa_m: float
    gamma1: float
    gamma2: float
    mu_factor: float
    sigma_min: float
    alpha_max: float
    alpha_min: float
    armijo: float


@record
class Progress(Record):
    """What the safeguards and the stopping tests remember."""

    f0: float
    g0_norm: float
    best_f: float
    best_f_at_top: float
    best_g_norm: float
    rejections: int  # in a row
    tolerated: int  # rejections in a row that call for an audit
    good_sigma: float  # before those rejections
    idle: int  # accepted steps since f or the gradient last improved
    patience: int  # idle steps that call for an audit
    retries: int  # recoveries since the last improvement
    short_steps: int  # in a row, too short to change the slope
    creeping_sigma: float  # before those
    accepted: int
    slow: int


@record
class State(Record):
    # The problem.
    n: int
    method: int
    levels: Array[Level]
    top: int
    limit: int  # the solution format's level
    gamma_dot: float  # gamma(n + 1, u) and gamma(n + 2, u) of float64, which carries all sums
    gamma_norm: float
    beta: float
    interval_f: bool
    interval_g: bool
    gradient_cost: int  # values of f in a finite-difference gradient, which estimates its error
    derived_g: bool
    fused: bool  # f and g always come from one call
    settings: Settings
    # Memory.
    x: Point
    c: Point
    parked: Point  # for swaps
    spare: Vector  # receives each gradient, so that a failed one destroys nothing
    scratch: Vector  # a point in another format; also the way in and out for Python
    direction: Vector
    whole: Span
    out: Array[float]
    counts: Array[int]
    recent_f: Array[float]
    memory: Memory
    # The iteration. The step is -alpha * direction / sigma.
    initializing: bool
    nit: int
    nfev: int
    tolerance: float
    alpha: float
    sigma: float
    step_level: int
    step_norm: float
    next_level: int
    rounding: float  # |(c - x) - s| / |s|
    decrease: float
    phi: float
    mu: float
    rho: float
    judged: bool  # rho belongs to the candidate
    accepted: bool
    stale: bool  # g, sigma or a level has changed since the step was computed
    hook: int  # the user's hook that is running
    refusing_hook: int
    progress: Progress
    # The end.
    status: int
    reason: int
    left: float  # the sides of the condition that failed
    right: float
    kernel_code: int
    kernel_level: int
    kernel_made: int  # F, G or both
