"""Capture once, and bind many times: the recent captures, and how general a new one can be."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base import forks
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.tracing.inputs import Findings, Inputs
from mpr2nb._compiler.tracing.parameters import Free
from mpr2nb._compiler.tracing.trace import Raised, TooLarge, Unsupported

from .blackbox import BlackBox, Part
from .compiled import Compiled
from .programs import Programs

_MOST, _MOST_ALIKE = 64, 12  # captures that are kept, in all and of the same code
_KEYED_ITEMS = 8

KEPT: list[tuple[Any, Programs | _Refusal]] = []  # the latest first
_LOCK = forks.lock()


class _Refusal(NamedTuple):
    """A capture that failed, so that a black box does not pay for it at every call."""

    findings: Findings
    reason: str
    place: str


class Call(NamedTuple):
    """What is captured."""

    f: Callable[..., Any]
    grad: Callable[..., Any] | None
    x0: np.ndarray
    args: tuple[Any, ...]
    free: Free
    outputs: int = 0

    def key(self) -> Any:
        """Equal for calls that may share a capture."""
        return _codes((self.f, self.grad, self.args)), self.x0.size, self.free, self.outputs


def _codes(thing: Any) -> Any:
    kind = type(thing)
    if kind is tuple:
        return tuple(map(_codes, thing[:_KEYED_ITEMS]))
    if kind is FunctionType:
        return id(thing.__code__)
    return (
        _codes(thing.both) if kind is Part else thing.__name__ if kind is MethodType else id(kind)
    )


def rebound(call: Call) -> Compiled | None:
    """An earlier capture that is right for this call too. Raises Unsupported if it failed."""
    key, root = call.key(), (call.f, call.grad, call.args)
    latest = next(iter(entries := KEPT[:]), None)
    for entry in entries:
        if entry[0] == key and (values := entry[1].findings.script.replay(root)) is not None:
            if entry is not latest:
                _put_first(entry)
            if isinstance(entry[1], _Refusal):
                failure = Unsupported(entry[1].reason)
                failure.place = entry[1].place
                raise failure
            return Compiled.of(entry[1], values)
    return None


def keep(call: Call, compiled: Compiled) -> None:
    if compiled.programs.findings.is_reusable:
        _put_first((call.key(), compiled.programs))


def forget(compiled: Compiled) -> None:
    with _LOCK:
        KEPT[:] = [entry for entry in KEPT if entry[1] is not compiled.programs]


def _put_first(first: tuple[Any, Programs | _Refusal]) -> None:
    with _LOCK:
        entries = [first, *(entry for entry in KEPT if entry[1] is not first[1])]
        spare = [id(entry) for entry in entries if entry[0] == first[0]][_MOST_ALIKE:]
        KEPT[:] = [entry for entry in entries if id(entry) not in spare][:_MOST]


def captured(call: Call) -> Compiled:
    """With as many parameters as it can have.

    Raises Unsupported, or the function's own error once Python has confirmed it.
    """
    inputs = widest = Inputs(call.free)
    try:
        return _captured(call, inputs)
    except (Unsupported, Raised) as error:
        failure, used = error, inputs.parameters.used
    if used:
        try:
            fixed = _captured(call, inputs := Inputs(Free.NOTHING))
            return fixed if isinstance(failure, TooLarge) else _with_fewer(call, used) or fixed
        except (Unsupported, Raised) as error:
            failure, widest = error, widest if error.args == failure.args else inputs
    if isinstance(failure, Raised):
        _confirm(call, failure.error(), inputs.calls_numba)
    elif type(failure) is Unsupported and (findings := widest.finish()[0]).is_reusable:
        _put_first((call.key(), _Refusal(findings, str(failure), failure.place)))
    raise failure


def _captured(call: Call, inputs: Inputs) -> Compiled:
    return Compiled(call.f, call.grad, call.x0.size, call.args, inputs, call.outputs)


def _with_fewer(call: Call, used: Free) -> Compiled | None:
    """Something needs a constant where it found a parameter."""
    for dropped in (*Free, Free.INTEGERS | Free.SIZES):
        if dropped in used and dropped != used:
            with suppress(Unsupported, Raised):
                return _captured(call, Inputs(call.free & ~dropped))
    return None


def _confirm(call: Call, error: BaseException, calls_numba: bool) -> None:
    # Numba checks no indices, so its helpers are not run to confirm an error.
    if call.outputs:
        raise Unsupported(repr(error))
    if not calls_numba:
        f, grad = python_function(call.f), python_function(call.grad)
        box = BlackBox(f, grad, call.x0.size, call.args)
        try:
            box.value(call.x0)
            if box.grad:
                box.gradient(call.x0)
        except Exception:
            raise error from None
        raise Unsupported(f"a form that it takes for an error: {error!r}")
    raise error
