"""Why `auto` turned or stopped, for the option `trace`."""

from mpr2nb._native.records import Record, record
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.driver import call
from mpr2nb._solvers.engine.state import State

LIBRARY = "newton"
TEXTS: list[str] = []


def _event(text: str) -> int:
    TEXTS.append(text)
    return len(TEXTS) - 1


STARTS_NEWTON = _event("starts with Newton steps, which are cheap")
STARTS_LBFGS = _event("starts with L-BFGS steps, as a Newton step is dear")
NEWTON_SPENT = _event("turns to L-BFGS, as Newton's rule has had its share of the work")
HESSIAN_KEPT = _event("turns to L-BFGS, to use a dear Hessian for longer")
LBFGS_SPENT = _event("turns to Newton's rule, as L-BFGS has had its share of the work")
LBFGS_DONE = _event("turns to Newton's rule, as L-BFGS gains no more")
TO_SQUARES = _event("takes J'J for the Hessian")
TO_HESSIAN = _event("takes the true Hessian in place of J'J")
TO_JACOBIAN = _event("factorizes J itself, as J'J has lost its digits")
FROZEN = _event("holds still a variable whose slope is rounding error")
TO_ZERO = _event("tries 0 for the variables that are vanishing")
CONVERGED = _event("asks the judge, as the steps have converged")
STUCK = _event("asks the judge, as no step lowers f")
PLUNGED = _event("asks the judge, as f has fallen very far")
OVERDUE = _event("asks the judge, as the run is a long one")
ANSWERS = _event("the judge finds a minimum")  # the rest follow in the order of its answers
_event("the judge finds a lower point")
_event("the judge finds that f falls without end")
_event("the judge cannot tell that x is a minimum")
_event("the judge asks for the true Hessian")
_event("the judge asks for a more accurate matrix")


@record
class Trace(Record):
    write: int  # Python, or 0
    event: int


@Routine
def note(state: State, trace: Trace, event: int) -> None:
    if trace.write:
        trace.event = event
        call(trace.write, state)
