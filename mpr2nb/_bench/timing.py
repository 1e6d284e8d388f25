"""Times that do not depend on a solver's place in the list.

The first to meet a problem finds the processor's caches cold, and the model without the kernels
and workspaces that later ones inherit. That can cost more than a small solve does.
"""

from contextlib import suppress
from time import perf_counter
from typing import Any

from mpr2nb._models.model import Model
from mpr2nb._solvers.minimize import SOLVERS

from .problems import is_black_box

_ENOUGH_SECONDS = 0.05  # beside this, a cold start is lost in the noise
_MOST_SOLVES = 5  # the least time has settled by then
_REHEARSED = ("mpr2-lbfgs", "lbfgs")  # between them they use most of the engine
_REHEARSED_ITERATIONS = 100
_LARGEST_REHEARSED_N = 10_000  # a larger problem outgrows the caches anyway


def is_too_brief(times: list[float]) -> bool:
    """Whether solving once more is cheap, and could give a truer time."""
    return len(times) < _MOST_SOLVES and sum(times) < _ENOUGH_SECONDS


def rehearse(model: Model, method: str) -> None:
    """Warm up with our own solvers, since the user's code must run only as often as asked."""
    model._idle.clear()
    if model.n > _LARGEST_REHEARSED_N or is_black_box(model):
        return
    options = {"max_iter": _REHEARSED_ITERATIONS, "max_time": _ENOUGH_SECONDS}
    times: list[float] = []
    with suppress(Exception):  # it is for the run itself to meet any error
        while is_too_brief(times):
            names = (method,) if method in SOLVERS else _REHEARSED
            times.append(sum(SOLVERS[name]._once(model, options).elapsed_time for name in names))


class Stopwatch:
    """The `seconds` that a block takes, apart from those spent `compiling` the model's kernels."""

    def __init__(self, model: Model) -> None:
        self._objective = model._objective
        self.seconds = self.compiling = 0.0

    def __enter__(self) -> "Stopwatch":
        vars(self._objective)["kernel"] = self._kernel
        self._began = perf_counter()
        return self

    def __exit__(self, *_: Any) -> None:
        self.seconds = perf_counter() - self._began - self.compiling
        del vars(self._objective)["kernel"]

    def _kernel(self, *args: Any, **keywords: Any) -> Any:
        began = perf_counter()
        try:
            return type(self._objective).kernel(self._objective, *args, **keywords)
        finally:
            self.compiling += perf_counter() - began
