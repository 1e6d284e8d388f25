"""Everything that a run knows, as records shared by Python and compiled code."""

from mpr2nb._native.lanes import Span, Vector
from mpr2nb._native.records import Array, Record, record

NONE = -1  # the level of a value that has not been evaluated
UNLIMITED = 2**62
MAX_HALVINGS = 2200  # which take the largest float64 to 0
VISIBLE_STEP = 1e-4  # of x's norm: a step that rounding to float32 leaves nearly whole

# What to evaluate; the two combine as bits.
F, G = 1, 2
H, J = 4, 8  # a Hessian product and its Gauss-Newton form, which rules ask for themselves

# `State.status`, named as in `Status`. Each is a bit, so that a set of them is a number.
RUNNING = 0
FIRST_ORDER, ACCEPTABLE, SMALL_RESIDUAL, UNBOUNDED = (1 << bit for bit in range(4))
NEG_PRED, NOT_DESC, SMALL_STEP, STALLED = (1 << bit for bit in range(4, 8))
MAX_ITER, MAX_EVAL, MAX_TIME, USER, EXCEPTION = (1 << bit for bit in range(8, 13))
SUCCESSES = FIRST_ORDER | ACCEPTABLE | SMALL_RESIDUAL
STUCK = NEG_PRED | NOT_DESC | SMALL_STEP | STALLED
LIMITS = MAX_ITER | MAX_EVAL | MAX_TIME

# `State.reason`, for the statuses that have several.
BY_HOOK = 0
BY_MU, BY_F_AT_X, BY_F_AT_C, BY_START, BY_NAN, BY_KERNEL, BY_PYTHON = (1 << b for b in range(7))
BY_SLOW_PROGRESS, BY_NOISE, BY_IDLING, BY_DIVERGENCE = (1 << bit for bit in range(7, 11))
BY_PLATEAU, BY_DRIFT, BY_WALL, BY_KINK, BY_CRAWL, BY_UNSOLVED = (1 << b for b in range(11, 17))
TOO_INEXACT = BY_MU | BY_F_AT_X | BY_F_AT_C
UNEVALUABLE = BY_START | BY_NAN | BY_KERNEL | BY_PYTHON

# `State.hook`: the five hooks, in order, and then whatever is not one.
HOOKS = ("compute_f_at_x", "compute_f_at_c", "compute_g", "recompute_g", "select_candidate_level")
OUTSIDE = len(HOOKS)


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
    product: Call
    squares: Call  # the Gauss-Newton matrix, or its product
    lower: Vector  # the bounds, rounded inwards
    upper: Vector
    fits: bool  # that leaves room between them


@record
class Point(Record):
    tag: int  # tells the points apart
    values: Vector
    level: int
    norm: float
    f: float
    f_error: float
    f_level: int
    f_confirmed: bool  # evaluated at top, and no hook has written it since
    gradient: Vector  # 0 for each variable that a bound holds
    whole_gradient: Vector  # kept only if there are bounds
    g_norm: float
    projected_norm: float  # |P(x - g) - x|, which is g_norm where no bound is near
    g_radius: float  # absolute, so that it means something when g is 0
    g_level: int
    g_confirmed: bool
    stiffness: float  # a lower bound on the curvature along g, or 0


@record
class Refuge(Record):
    """A point that top has found inside the domain, and no higher than the start."""

    values: Vector
    level: int
    f: float


@record
class Rule(Record):
    """A step rule, as the engine sees it. Its routines take the state and `memory`."""

    memory: int  # the address of the rule's own record
    begin: int  # set sigma for a run from x
    propose: int  # set `alpha`, `direction` or `along_gradient`, and `step_level`
    respond: int  # change sigma, now that rho is known and the step is accepted or not
    learn: int  # after an accepted step from c to x, with gradients at both
    restart: int  # no step was found: forget whatever may mislead
    examine: int  # with `seeks_minimum`: end the run at one, or find a way on if it is stuck
    # What the engine's error control has to know of the rule.
    sigma_is_curvature: bool  # the step is -g / sigma, so gradients can foretell rho
    compares_gradients: bool  # differences of gradients must stand out from their errors
    fade: float  # the factor by which each step shrinks the errors that audits have found
    # What the rule has learnt.
    curvature: float  # the largest recent |y| / |s|, or 0
    change: float  # the last |y|
    least_level: int  # below which a gradient would be too inexact for the next step
    fresh: bool  # the direction belongs to the current gradient
    leaps: bool  # the candidate is `probe` itself, of which x + s may have lost every digit


@record
class Box(Record):
    """The routines of `bounds`, and what they share."""

    project: int
    reduce: int
    place: int
    snap: int
    retreat: int
    measure_pair: int
    runs_off: int
    room: Vector  # what `reduce` leaves: the whole gradient, and its projected norm
    projected_norm: float
    stopped: bool  # a bound has stopped the last step
    wary: bool  # f or g was not finite there, so the next one stops short


@record
class Reading(Record):
    seconds: int
    nanoseconds: int


@record
class Driver(Record):
    """What moves a run, and when it has to pause or end. The routines take the state."""

    advance: int  # start the run, or else make `burst` iterations
    iterate: int  # one iteration of a single-format solver
    burst: int
    verify: int  # may take back a success
    deadline: float
    clock: int  # `clock_gettime`, and its two arguments
    clock_id: int
    reading: Reading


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
    f_floor: float  # below which f counts as unbounded
    stuck: int  # the status that `acceptable` replaced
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
    stays_at_top: bool  # a lower format has led out of f's domain
    accepted: int
    slow: int


@record
class State(Record):
    # The problem.
    n: int
    controls_errors: bool  # MPR2's loop, as opposed to a single-format one
    levels: Array[Level]
    top: int
    limit: int  # the solution format's level
    gamma_dot: float  # gamma(n + 1, u) and gamma(n + 2, u) of float64, which carries all sums
    gamma_norm: float
    beta: float
    interval_f: bool
    interval_g: bool
    gradient_cost: int  # values of f in a finite-difference gradient, if that is fixed
    estimates_g: bool  # its kernel gives an estimate of its error
    derived_g: bool
    fused: bool  # f and g always come from one call
    bounded: bool
    box: Box
    settings: Settings
    seeks_minimum: bool  # the rule says when x is one, instead of a tolerance on the gradient
    # Memory.
    x: Point
    c: Point
    parked: Point  # for swaps
    probe: Point  # any other at which a rule wants f or g
    refuge: Refuge
    spare: Vector  # receives each gradient, so that a failed one destroys nothing
    scratch: Vector  # a point in another format; also the way in and out for Python
    direction: Vector
    whole: Span
    out: Array[float]
    counts: Array[int]
    recent_f: Array[float]
    rule: Rule
    driver: Driver
    # The iteration. The step is -alpha * direction / sigma.
    initializing: bool
    nit: int
    moves: int  # of x, in all runs: it tells whether something was made at this very point
    nfev: int
    tolerance: float
    alpha: float
    along_gradient: bool  # the direction is g itself
    sigma: float
    step_level: int
    step_norm: float
    next_level: int
    rounding: float  # |(c - x) - s| / |s|
    decrease: float  # predicted: linear_share * -g.s + bonus
    linear_share: float
    bonus: float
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
