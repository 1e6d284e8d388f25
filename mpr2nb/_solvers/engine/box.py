"""The calls that the engine makes for a bounded problem. `bounds` is compiled only for those."""

from mpr2nb._native.lanes import Vector
from mpr2nb._native.routine import Indirect, Routine

from .passes import convert
from .state import Point, State


@Indirect
def call_project(address: int, state: State, source: Vector, target: Vector, level: int) -> None:
    """`bounds.project`."""


@Indirect
def call_reduce(address: int, state: State, point: Point) -> float:  # type: ignore[empty-body]
    """`bounds.reduce`."""


@Indirect
def call_place(address: int, state: State, level: int) -> bool:  # type: ignore[empty-body]
    """`bounds.place`."""


@Indirect
def call_snap(address: int, state: State) -> None:
    """`bounds.snap`."""


@Indirect
def call_retreat(address: int, state: State) -> bool:  # type: ignore[empty-body]
    """`bounds.retreat`."""


@Indirect
def call_measure_pair(address: int, state: State, s: Vector, y: Vector, y_factor: float) -> None:
    """`bounds.measure_pair`."""


@Indirect
def call_runs_off(address: int, state: State) -> bool:  # type: ignore[empty-body]
    """`bounds.runs_off`."""


@Routine
def round_point(state: State, source: Vector, target: Vector, level: int) -> None:
    """To a level's format, and within the bounds if there are any."""
    if state.bounded:
        call_project(state.box.project, state, source, target, level)
    else:
        convert(state, source, target, state.levels[level].code)
