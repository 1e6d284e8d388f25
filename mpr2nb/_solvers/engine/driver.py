"""The one way in which a run moves and ends, from Python and from the jitclass alike."""

from mpr2nb._native.routine import Indirect, Routine

from .state import MAX_TIME, RUNNING, SUCCESSES, Reading, State
from .stopping import finish

SLICE_SECONDS = 0.02  # between returns to the caller, so that Ctrl-C is noticed
_BURST_SECONDS = 2e-5  # between looks at the clock, which then cost under a hundredth
_BURST_GROWTH = 4


@Indirect
def call(address: int, state: State) -> None:
    """Run one of the driver's routines."""


@Indirect
def read_clock(address: int, which: int, reading: Reading) -> None:
    """`clock_gettime`."""


@Routine
def now(state: State) -> float:
    driver = state.driver
    read_clock(driver.clock, driver.clock_id, driver.reading)
    return driver.reading.seconds + 1e-9 * driver.reading.nanoseconds


@Routine
def start_clock(state: State) -> None:
    state.driver.deadline = now(state) + state.settings.max_time


@Routine
def end(state: State) -> None:
    """Report from top, and have a success verified. That may change the status."""
    finish(state)
    if state.status & SUCCESSES:
        call(state.driver.verify, state)


@Routine
def drive(state: State, iterations: int) -> bool:
    """Start the run if need be, and make at most so many iterations. Says whether it goes on."""
    driver = state.driver
    if state.status != RUNNING:
        return False
    for _ in range(2):  # again if the start had to move off its bounds
        if state.initializing and state.status == RUNNING:
            call(driver.advance, state)
    began = before = now(state)
    burst = 1
    while state.status == RUNNING:
        if before >= driver.deadline:
            state.status = MAX_TIME
        elif iterations == 0 or before - began > SLICE_SECONDS:
            return True
        else:
            driver.burst = min(burst, iterations)
            iterations -= driver.burst
            call(driver.advance, state)
            after = now(state)
            burst = burst * _BURST_GROWTH if after - before < _BURST_SECONDS else (burst + 1) // 2
            before = after
    end(state)
    return state.status == RUNNING
