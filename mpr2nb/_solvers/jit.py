"""The jitclass, and the loop compiled around a strategy's `@njit` hooks.

This module is imported only when one of them is wanted, since it costs about a second.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit, typeof, types
from numba.core.errors import NumbaError
from numba.experimental import jitclass
from numba.extending import intrinsic, overload, register_jitable

from mpr2nb._native.numba_types import numba_type

from .engine.driver import drive, start_clock
from .engine.state import BY_KERNEL, BY_PYTHON, EXCEPTION, UNLIMITED, State
from .engine.stopping import load_start, reset_counts
from .hooks import JITABLE, agrees, bind_loop
from .machine import READ_ONLY, Machine, views
from .workspace import Workspace

for _helper in JITABLE:
    register_jitable(_helper)

_STATE = numba_type(State)


@intrinsic
def _as_state(typing_context: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(words)(context, builder, args[0]).data
        return builder.bitcast(data, context.get_value_type(_STATE))

    return _STATE(words), generate


@overload(agrees)
def _agrees(answer):  # type: ignore[no-untyped-def]  # Numba wants the signatures to be equal
    return (lambda answer: True) if answer is types.none else (lambda answer: answer != False)  # noqa: E712


class _Runnable(Machine):
    def __init__(self, floats: np.ndarray, ints: np.ndarray, stage: np.ndarray) -> None:
        self._floats = floats
        self._ints = ints
        self._stage = stage

    @property
    def _state(self) -> State:  # type: ignore[override]
        return _as_state(self._ints)  # type: ignore[call-arg]

    def reset(self, x0: np.ndarray) -> None:
        """Begin a new run from x0."""
        self._fill_stage(x0)
        reset_counts(self._state)
        load_start(self._state)

    def step(self) -> bool:
        """Make one iteration, and say whether the run goes on."""
        self._state.driver.deadline = math.inf
        return self._drive(1)

    def run(self) -> bool:
        """Iterate to the end, and say whether it is a success."""
        start_clock(self._state)
        while self._drive(UNLIMITED):
            pass
        return self.success

    def _drive(self, iterations: int) -> bool:
        state = self._state
        running = drive(state, iterations)
        if state.status == EXCEPTION and state.reason & (BY_KERNEL | BY_PYTHON):
            raise RuntimeError("The objective raised an error. Solve from Python to see it.")
        return bool(running)


@cache
def _machine_class() -> Any:
    spec = {"_floats": types.float64[::1], "_ints": types.int64[::1], "_stage": types.float64[::1]}
    # jitclass takes annotations for fields, and `_state` is a property here.
    members = {k: v for cls in (Machine, _Runnable) for k, v in vars(cls).items()}
    members = {k: v for k, v in members.items() if isinstance(v, FunctionType | property)}
    members.pop("__annotate_func__", None)  # where Python 3.14 keeps the annotations

    # From Python 3.13 on, Numba needs the attributes that only a class statement adds.
    class Solver(type("Members", (), members)):  # type: ignore[misc]
        pass

    return jitclass(Solver, spec)


def compiled_machine(workspace: Workspace) -> Any:
    return _machine_class()(*views(workspace))


@lru_cache(maxsize=32)
def _compiled_loop(hooks: tuple[Any, ...]) -> Any:
    proceed = bind_loop(hooks, njit(nogil=True))
    # Python cannot pass a State, so this finds it in the jitclass.
    return njit(nogil=True)(lambda user: proceed(user[0]._state, user))


def bind_compiled(hooks: tuple[Any, ...], workspace: Workspace, data: Any) -> Callable[[], None]:
    """The loop, compiled now so that the run's clock does not count it."""
    user = (compiled_machine(workspace), data)
    try:
        loop = _compiled_loop(hooks)
        loop.compile((typeof(user),))
    except (NumbaError, ValueError) as error:
        raise TypeError(_summary(str(error))) from None
    return lambda: loop(user)


def _summary(report: str) -> str:
    if "readonly array" in report:
        return READ_ONLY
    lines = [line.strip() for line in report.splitlines()]
    cause = next((line for line in lines if line and not line.startswith("Failed in")), "")
    place = next((line for line in lines if line.startswith("File ")), "").rstrip(":")
    return (
        f"Numba cannot compile the strategy's hooks with its data: {cause} {place}. Without "
        "@njit they run as Python, which takes any data and is easier to debug."
    )
