"""Times that do not depend on a solver's place in the list.

The first to meet a problem finds the processor's caches cold, and the model without the kernels
and workspaces that later ones inherit. That can cost more than a small solve does.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

from mpr2nb._models.model import Model
from mpr2nb._solvers.minimize import SOLVERS
from mpr2nb._solvers.workspace import Workspace

from .problems import is_black_box
from .solvers import keeps_bounds

_ENOUGH_SECONDS = 0.05  # beside this, a cold start is lost in the noise
_MOST_SOLVES = 5  # the least time has settled by then
_REHEARSED = ("auto", "mpr2-lbfgs", "lbfgs")  # between them they use most of the engine
_REHEARSED_ITERATIONS = 100
_LARGEST_REHEARSED_N = 10_000  # a larger problem outgrows the caches anyway


def is_too_brief(times: list[float]) -> bool:
    """Whether solving once more is cheap, and could give a truer time."""
    return len(times) < _MOST_SOLVES and sum(times) < _ENOUGH_SECONDS


def rehearse(model: Model, method: str) -> float:
    """Warm up with our own solvers, since the user's code must run only as often as asked.

    Returns the seconds spent compiling.
    """
    model._idle.clear()
    if model.n > _LARGEST_REHEARSED_N or is_black_box(model):
        return 0.0
    options = {"max_iter": _REHEARSED_ITERATIONS, "max_time": _ENOUGH_SECONDS}
    fit = [name for name in _REHEARSED if keeps_bounds(name) or not model._bounds]
    names = [method] if method in SOLVERS else fit
    times: list[float] = []
    with Stopwatch(model) as watch, suppress(Exception):  # the run itself will meet any error
        while is_too_brief(times):
            times.append(sum(SOLVERS[name]._once(model, options).elapsed_time for name in names))
    return watch.compiling


class Stopwatch:
    """The `seconds` that a block takes, apart from those spent `compiling`.

    That is making the model's kernels, and whatever `auto` compiles in the middle of a run.
    """

    def __init__(self, model: Model) -> None:
        self._objective, self._untimed = model._objective, Workspace.untimed
        self.seconds = self.compiling = 0.0

    def __enter__(self) -> "Stopwatch":
        @contextmanager
        def untimed(workspace: Workspace) -> Iterator[None]:
            with self._paused(), self._untimed(workspace):
                yield

        vars(self._objective)["kernel"] = self._kernel
        Workspace.untimed = untimed  # type: ignore[method-assign, assignment]
        self._began = perf_counter()
        return self

    def __exit__(self, *_: Any) -> None:
        self.seconds = perf_counter() - self._began - self.compiling
        Workspace.untimed = self._untimed  # type: ignore[method-assign]
        del vars(self._objective)["kernel"]

    def _kernel(self, *args: Any, **keywords: Any) -> Any:
        with self._paused():
            return type(self._objective).kernel(self._objective, *args, **keywords)

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """One pause may lie within another."""
        before, began = self.compiling, perf_counter()
        try:
            yield
        finally:
            self.compiling = before + perf_counter() - began
