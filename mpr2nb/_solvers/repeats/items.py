"""The compiled loop over the items of a batch."""

from mpr2nb._base.counters import COUNTS
from mpr2nb._native.records import Array, Byte, Record, record
from mpr2nb._native.routine import Indirect, Routine
from mpr2nb._solvers.engine.driver import SLICE_SECONDS, drive, now
from mpr2nb._solvers.engine.passes import as_doubles, doubles
from mpr2nb._solvers.engine.state import (
    BY_PYTHON,
    EXCEPTION,
    FIRST_ORDER,
    NONE,
    UNLIMITED,
    State,
)
from mpr2nb._solvers.engine.stopping import load_start, reset_counts

# The columns of `Items.numbers`, after which come x, the gradient and the errors of x.
FUN, GRAD_NORM, TOLERANCE, SECONDS, VECTORS = range(5)
# Those of `Items.wholes`, after which come the counters. The status of an item left is 0.
STATUS, ITERATIONS, COUNTERS = range(3)


@record
class Copy(Record):
    """The items' bytes for one stage. Item k has those from `ends[k]` to `ends[k + 1]`."""

    source: Array[Byte]
    ends: Array[int]
    target: Array[Byte]


@record
class Items(Record):
    next: int
    count: int
    is_running: bool  # that one has been started
    began: float
    skipped: Array[Byte]
    copies: Array[Copy]
    copy_count: int
    starts: Array[float]
    start_step: int  # 0 where all have the same
    numbers: Array[float]
    wholes: Array[int]
    errors: Array[float]  # where a rule that seeks a minimum leaves them
    invert: int  # `invert_squares`, if it is wanted, and its record
    curvature: int
    inverses: Array[float]
    inverse: Array[float]  # room for one


@Indirect
def call_invert(  # type: ignore[empty-body]
    address: int, state: State, curvature: int, inverse: Array[float]
) -> bool:
    """`invert_squares`."""


@Routine
def trust(state: State) -> None:
    """In the place of `Driver.verify`. A sample of the items is verified instead."""


@Routine
def leave(state: State) -> None:
    """In the place of any call to Python. A call of its own will solve this item."""
    state.status, state.reason = EXCEPTION, BY_PYTHON


@Routine
def start_item(state: State, items: Items) -> None:
    k = items.next
    for j in range(items.copy_count):
        copy = items.copies[j]
        source, target, first = copy.source, copy.target, copy.ends[k]
        for i in range(copy.ends[k + 1] - first):
            target[i] = source[first + i]
    x, starts, first = doubles(state.scratch), items.starts, k * items.start_step
    for i in range(state.n):
        x[i] = starts[first + i]
    reset_counts(state)
    load_start(state)
    state.driver.deadline = items.began + state.settings.max_time
    items.is_running = True


@Routine
def store_item(state: State, items: Items) -> None:
    n, k, numbers, wholes = state.n, items.next, items.numbers, items.wholes
    point = state.x
    at = k * (VECTORS + 3 * n)
    numbers[at + FUN], numbers[at + GRAD_NORM] = point.f, point.projected_norm
    numbers[at + TOLERANCE] = state.tolerance
    x = as_doubles(state, point.values, state.scratch)
    for i in range(n):
        numbers[at + VECTORS + i] = x[i]
    g = as_doubles(state, point.whole_gradient if state.bounded else point.gradient, state.scratch)
    for i in range(n if point.g_level != NONE else 0):
        numbers[at + VECTORS + n + i] = g[i]
    for i in range(n if state.seeks_minimum and state.status == FIRST_ORDER else 0):
        numbers[at + VECTORS + 2 * n + i] = items.errors[i]
    row = k * (COUNTERS + COUNTS)
    wholes[row + STATUS], wholes[row + ITERATIONS] = state.status, state.nit
    for i in range(COUNTS):
        wholes[row + COUNTERS + i] = state.counts[i]
    if items.invert and state.status == FIRST_ORDER:
        if not call_invert(items.invert, state, items.curvature, items.inverse):
            wholes[row + STATUS] = 0
        for i in range(n * n):
            items.inverses[k * n * n + i] = items.inverse[i]
    ended = now(state)
    numbers[at + SECONDS], items.began = ended - items.began, ended


@Routine
def solve_items(state: State, items: Items) -> bool:
    """Go on for a while. True if it has stopped after an item that found no plain minimum."""
    entered = now(state)
    items.began = items.began if items.is_running else entered
    while items.next < items.count and max(items.began, entered) - entered < SLICE_SECONDS:
        if items.skipped[items.next]:
            items.next += 1
            continue
        if not items.is_running:
            start_item(state, items)
        if drive(state, UNLIMITED):
            return False
        store_item(state, items)
        items.next, items.is_running = items.next + 1, False
        if state.status != FIRST_ORDER:
            return True
    return False
