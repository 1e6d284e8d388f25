"""The curvature pairs of L-BFGS, as records."""

from mpr2nb._native.lanes import Span, Vector
from mpr2nb._native.records import Array, Record, record

BLOCK = 16384  # entries of each pair that are read in one go
PRODUCTS = 4  # sums that this leaves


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
    state: int  # two addresses, for the thread
    memory: int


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
    scale: float  # the inverse Hessian that the pairs update is this times M^-1
    # M is the identity unless there is a routine for it. Each pair then holds M^-1 y for y.
    precondition: int  # of the state, `preconditioner`, a vector, and one for M^-1 times it
    preconditioner: int
    base: Vector  # M^-1 g
    newest_y: Vector
    trial_y: Vector
