"""The MPR2 loop.

With the default hooks these are routines like any other. For a strategy the same three functions
run as Python, or are compiled again, with the hooks' names bound to the user's; `user` carries
what those hooks receive.
"""

from mpr2nb._native.routine import Routine

from .default_hooks import (
    compute_f_at_c,
    compute_f_at_x,
    compute_g,
    recompute_g,
    select_candidate_level,
)
from .stages import (
    accept_or_reject,
    compute_candidate,
    compute_decrease,
    compute_step,
    redo_step,
    settle,
)
from .state import RUNNING, State
from .stopping import begin, conclude


@Routine
def start(state: State, user: int) -> None:
    begin(state, compute_f_at_x(state, user) and compute_g(state, user))


@Routine
def iterate(state: State, user: int) -> bool:
    """False if the run cannot go on."""
    state.accepted = False
    if not (
        compute_step(state)
        and compute_candidate(state)
        and compute_decrease(state)
        and recompute_g(state, user)
        and redo_step(state)
        and compute_f_at_x(state, user)
        and compute_f_at_c(state, user)
    ):
        return False
    if accept_or_reject(state):
        evaluated = compute_g(state, user)
        settle(state)
        if not evaluated:
            return False
    return state.status == RUNNING and select_candidate_level(state, user)


@Routine
def proceed(state: State, user: int) -> None:
    """Start the run, or else make the driver's burst of iterations."""
    if state.initializing:
        start(state, user)
        return
    for _ in range(state.driver.burst):
        if state.status != RUNNING:
            break
        conclude(state, iterate(state, user))


@Routine
def advance(state: State) -> None:
    proceed(state, 0)
