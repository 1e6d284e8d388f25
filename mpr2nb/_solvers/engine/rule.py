"""The interface of a step rule, and the calls that the engine makes through it."""

import ctypes
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Protocol

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._models.bounds import Bounds
from mpr2nb._native.callbacks import Callback
from mpr2nb._native.kernel import Kernel, Objective
from mpr2nb._native.lanes import Vector
from mpr2nb._native.records import Record
from mpr2nb._native.routine import Indirect, Routine

from .state import Rule, State


@Indirect
def call_rule(address: int, state: State, memory: int) -> None:
    """Run one of the rule's routines."""


@Routine
def ask(state: State, routine: int) -> None:
    """For instance `ask(state, state.rule.propose)`."""
    call_rule(routine, state, state.rule.memory)


class Host(Protocol):
    """What a rule's Python side may ask of the workspace that runs it."""

    state: State
    objective: Objective
    version: int | None  # of the objective, as the kernels have it
    bounds: Bounds
    rounded: list[Bounds]  # inwards, by level, if there are any
    formats: tuple[Format, ...]
    counts: np.ndarray
    kernels: dict[tuple[int, int], Kernel]  # by level, and by what they evaluate

    def callback(self, function: Callable[[], Any]) -> Callback: ...
    def untimed(self) -> AbstractContextManager[None]: ...
    def read(self, vector: Vector) -> np.ndarray: ...
    def raise_if_due(self) -> None: ...


class StepRule:
    """Owns a rule's memory, and hands the engine its routines: see `Rule` for what each does."""

    routines: ClassVar[dict[str, Routine]]
    traits: ClassVar[dict[str, Any]]
    # Nearly all steps are accepted, so a gradient that comes with f is seldom wasted.
    fuses: ClassVar[bool] = False

    memory: Record
    _record: Rule | None = None

    def record(self) -> Rule:
        """This compiles the rule, if it is its first use on the machine."""
        if self._record is None:
            addresses = {name: routine.address for name, routine in self.routines.items()}
            self._record = Rule(memory=ctypes.addressof(self.memory), **addresses, **self.traits)
        return self._record

    def source(self, host: Host) -> Objective:
        """Where the kernels are to come from."""
        return host.objective

    def prepare(self, host: Host, options: dict[str, Any]) -> None:
        """Allocate what a run with these options needs."""

    def without_python(self, routine: int) -> None:
        """For a batch: call this routine wherever a run would need Python."""

    def compile_missing(self) -> bool:
        """After that routine was called. False unless a kernel was all that the run needed."""
        return False

    def rest(self) -> None:
        """Free what is too large to keep between runs."""
