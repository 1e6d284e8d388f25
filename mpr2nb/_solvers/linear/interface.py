"""The Hessian at x, behind four routines. How it is held and solved with is theirs to know."""

import math

from mpr2nb._base.counters import HESS_ROW
from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Array, Byte, Record, record
from mpr2nb._native.routine import Indirect, Routine
from mpr2nb._solvers.engine.box import round_point
from mpr2nb._solvers.engine.evaluation import call_kernel, kernel_failed
from mpr2nb._solvers.engine.passes import convert, doubles, pad
from mpr2nb._solvers.engine.state import NONE, RUNNING, H, J, State

LIBRARY = "newton"
_DOUBLE = FLOAT64.code
# The jobs of `Curvature.assist`.
EVALUATE, FACTOR, SOLVE, MULTIPLY, REFINE, COMPILE, USE_JACOBIAN, LEAVE_JACOBIAN = range(8)
PAUSE = 8  # does nothing, but lets Python notice Ctrl-C
# Why a solve stopped. One with factors is always SOLVED.
SOLVED, INDEFINITE, CUT_BY_RADIUS, OUT_OF_ITERATIONS = range(4)
FLAT = 100.0  # times the Hessian's resolution: an eigenvalue that may be 0
_GOLDEN = 0.6180339887498949  # its multiples spread evenly and have no period


@record
class Skyline(Record):
    """The lower triangle by rows, each from its first entry that can be nonzero."""

    starts: Array[int]
    values: Array[float]
    bytes: Array[Byte]  # the same, for a kernel
    factors: Array[float]  # L of L D L', with 1 / D on the diagonal
    order: Array[int]  # the variable of each row, if `permuted`
    permuted: bool
    width: int  # of a band: the entries left of the diagonal
    room: Array[float]


@record
class Krylov(Record):
    """Conjugate gradients."""

    residual: Array[float]
    tolerance: float  # on the residual's norm, relative to the first
    floor: float  # a square of that norm which is small enough, whatever the first
    radius: float  # on the solution's weighted norm
    limit: int  # of iterations
    left: float  # of the residual's norm


@record
class Curvature(Record):
    """The routines take the state and this record, and set `ok`. One that is 0 is `assist`'s."""

    evaluate: int  # take H at x, and fill `diagonal`
    factor: int  # B = H + diag(tau * |diagonal| + sigma * weights); not ok unless B > 0
    solve: int  # solution = B^-1 rhs
    multiply: int  # solution = H rhs
    assist: int  # Python, which does `job`. REFINE moves to a better form, if there is one.
    job: int
    ok: bool
    ending: int  # of the last solve
    made_at: int  # `State.moves` when H was taken, or NONE once its form has changed
    is_factored: bool  # with this H and `sigma`
    diagonal: Array[float]
    weights: Array[float]
    pinned: Array[Byte]  # variables that B leaves out, and whose solution is 0
    rhs: Array[float]
    solution: Array[float]
    tau: float
    sigma: float
    curved: float  # solution . B solution, if `iterative`
    # What the form is like.
    iterative: bool  # `solve` is approximate, finds out for itself if B > 0, and keeps a radius
    provisional: bool  # there is a more accurate form
    resolution: float  # the relative error of H's entries
    evaluate_cost: float  # in simple operations
    factor_cost: float
    solve_cost: float
    product_cost: float
    work: float  # all of that so far
    # For a sum of squares.
    has_squares: bool
    gauss_newton: bool  # H is J'J for now
    evaluate_squares: int  # in the place of `evaluate`
    squares_cost: float
    has_jacobian: bool
    uses_jacobian: bool  # the form is a factor of J itself
    noise_share: float  # of f: the gain that rounding in g would show with it
    # For Hessian products, in the format of `level`.
    level: int
    point: Vector
    given: Vector
    product: Vector
    narrow: Vector
    skyline: Skyline
    krylov: Krylov


@Indirect
def call_curvature(address: int, state: State, curvature: Curvature) -> None:
    """Run one of its routines."""


@Routine
def perform(state: State, curvature: Curvature, routine: int, job: int) -> bool:
    curvature.job = job
    curvature.ok = True
    if state.status == RUNNING:
        call_curvature(routine if routine else curvature.assist, state, curvature)
    return curvature.ok and state.status == RUNNING


@Routine
def evaluate_hessian(state: State, curvature: Curvature) -> bool:
    fmt = state.levels[curvature.level]
    if not (fmt.squares.address if curvature.gauss_newton else fmt.product.address):
        perform(state, curvature, 0, COMPILE)
    squares = curvature.gauss_newton
    curvature.work += curvature.squares_cost if squares else curvature.evaluate_cost
    round_point(state, state.x.values, curvature.point, curvature.level)
    routine = curvature.evaluate_squares if squares else curvature.evaluate
    evaluated = perform(state, curvature, routine, EVALUATE)
    curvature.made_at, curvature.is_factored = state.moves if evaluated else NONE, False
    return evaluated


@Routine
def factorize(state: State, curvature: Curvature, sigma: float) -> bool:
    curvature.sigma = sigma
    curvature.work += curvature.factor_cost
    curvature.is_factored = perform(state, curvature, curvature.factor, FACTOR)
    return curvature.is_factored


@Routine
def solve(state: State, curvature: Curvature, rhs: Array[float], solution: Array[float]) -> int:
    """Returns why it stopped."""
    curvature.rhs, curvature.solution, curvature.ending = rhs, solution, SOLVED
    curvature.work += curvature.solve_cost
    if not curvature.is_factored:
        curvature.ending = INDEFINITE
        for i in range(state.n):
            solution[i] = 0.0
    elif not perform(state, curvature, curvature.solve, SOLVE):
        curvature.ending = OUT_OF_ITERATIONS  # as the run has ended
    return curvature.ending


@Routine
def multiply(state: State, curvature: Curvature, v: Array[float], product: Array[float]) -> bool:
    curvature.rhs, curvature.solution = v, product
    return perform(state, curvature, curvature.multiply, MULTIPLY)


@Routine
def refine(state: State, curvature: Curvature) -> bool:
    return curvature.provisional and perform(state, curvature, 0, REFINE)


@Routine
def choose_squares(state: State, curvature: Curvature, gauss_newton: bool) -> None:
    """Between J'J and the true Hessian."""
    if curvature.uses_jacobian:
        perform(state, curvature, 0, LEAVE_JACOBIAN)
    curvature.gauss_newton, curvature.made_at = gauss_newton, NONE


@Routine
def scatter(i: int) -> float:
    """Numbers near 1 and -1, with no pattern that a problem could share."""
    turn = _GOLDEN * (i + 1.0) * (i + 1.0)
    share = turn - math.floor(turn) - 0.5
    return share + math.copysign(0.75, share)


@Routine
def hessian_product(state: State, curvature: Curvature) -> bool:
    """product = H given, by the objective's kernel. Both are float64, whatever it runs in."""
    fmt, v, result = state.levels[curvature.level], curvature.given, curvature.product
    if fmt.code != _DOUBLE:
        convert(state, v, curvature.narrow, fmt.code)
        v, result = curvature.narrow, state.spare
    state.counts[HESS_ROW + fmt.code] += 1
    kernel = fmt.squares if curvature.gauss_newton else fmt.product
    state.kernel_code = call_kernel(kernel, curvature.point.data, v.data, result.data, state.out)
    if state.kernel_code:
        return kernel_failed(state, curvature.level, J if curvature.gauss_newton else H)
    if fmt.code != _DOUBLE:
        pad(state, result, fmt.code)
        convert(state, result, curvature.product, _DOUBLE)
    return state.status == RUNNING


@Routine
def multiply_by_kernel(state: State, curvature: Curvature) -> None:
    given, rhs, solution = doubles(curvature.given), curvature.rhs, curvature.solution
    for i in range(state.n):
        given[i] = rhs[i]
    curvature.work += curvature.product_cost
    hessian_product(state, curvature)
    product = doubles(curvature.product)
    for i in range(state.n):
        solution[i] = product[i]
