"""The interface of a step rule, and the calls that the engine makes through it."""

import ctypes
from typing import Any, ClassVar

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


class StepRule:
    """Owns a rule's memory, and hands the engine its routines: see `Rule` for what each does."""

    routines: ClassVar[dict[str, Routine]]
    traits: ClassVar[dict[str, Any]]
    # Nearly all steps are accepted, so a gradient that comes with f is seldom wasted.
    fuses: ClassVar[bool] = False

    memory: Record

    def prepare(self, state: State, options: dict[str, Any]) -> None:
        """Be ready for a run with these options. A subclass allocates what that needs."""
        if not state.rule.memory:
            addresses = {name: routine.address for name, routine in self.routines.items()}
            state.rule = Rule(memory=ctypes.addressof(self.memory), **addresses, **self.traits)

    def rest(self) -> None:
        """Free what is too large to keep between runs."""
