"""Which functions take complex arguments, by their public names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mpr2nb._compiler.library.composed import inline
from mpr2nb._compiler.library.registry import F


class Handler(NamedTuple):
    run: Callable[..., Any]  # its first argument is the original function
    folds: bool  # with constant arguments, call the original instead
    writes: bool  # to its first argument


HANDLERS: dict[str, Handler] = {}


def handles(names: str, folds: bool = True, writes: bool = False) -> Callable[[F], F]:
    """A name without a module is NumPy's function, and the array method if there is one."""

    def register(function: F) -> F:
        for name in names.split():
            keys = (name,) if "." in name else (f"numpy.{name}", f"numpy.ndarray.{name}")
            HANDLERS.update(dict.fromkeys(keys, Handler(function, folds and not writes, writes)))
        return function

    return register


def composes(names: str) -> Callable[[F], F]:
    """For a version that is written in NumPy, and captured like a user's function."""

    def register(function: F) -> F:
        handles(names)(lambda original, /, *args, **named: inline(function, *args, **named))
        return function

    return register


def in_linalg(names: str) -> str:
    return " ".join(f"{top}.linalg.{name}" for name in names.split() for top in ("numpy", "scipy"))
