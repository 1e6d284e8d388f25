"""A user's function as an `Objective`: compiled if it can be, else a black box."""

from __future__ import annotations

import hashlib
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._base.inputs import accepts
from mpr2nb._base.version import PACKAGE
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.library.registry import package_of
from mpr2nb._compiler.tracing.trace import Unsupported
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, Kernel, Kind, Objective

from .blackbox import BlackBox, Part
from .compiled import Compiled
from .crosscheck import checked_capture, require_derivative


class BlackBoxWarning(UserWarning):
    """The objective could not be compiled, so it runs in Python and in float64 only."""


def make_objective(
    f: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    grad: Any = None,
    needs_bounds: bool = False,
) -> Objective:
    _require_signature(f, args)
    if grad is True:
        f, grad = Part(f, 0), Part(f, 1)
    try:
        compiled = CompiledObjective(f, x0, args, grad)
        if grad is None and not needs_bounds:  # a black box has none to give
            require_derivative(compiled._compiled, x0)
        return compiled
    except Unsupported as failure:
        reason = f"{failure} ({failure.place})" if failure.place else str(failure)
    objective = BlackBoxObjective(f, x0, args, grad)
    objective.try_out()
    source = "your gradient" if grad else "finite differences for the gradient"
    message = (
        f"The objective cannot be compiled because of {reason}. It runs as a black box instead: "
        f"in Python, in float64 only, with {source}. Rewrite that part to get the other formats."
    )
    warnings.warn(message, BlackBoxWarning, stacklevel=_caller_level())
    return objective


def _require_signature(f: Callable[..., Any], args: tuple[Any, ...]) -> None:
    if not accepts(python_function(f), 1 + len(args)):
        raise TypeError(
            f"The objective is called as f(x, *args) with len(args) = {len(args)}, but takes "
            "other arguments. All variables arrive in the one vector x; pass data as a tuple, "
            "args=(a, b)."
        )


def _caller_level() -> int:
    """The stack level of the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    return level


class _UserObjective(Objective):
    def __init__(
        self,
        f: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...],
        grad: Callable[..., Any] | None,
    ) -> None:
        self._f, self._x0, self._args, self._grad = f, x0, args, grad
        self.n = x0.size

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # so that lambdas and closures travel too

        # Data goes with the functions, so that an array which both use stays one array.
        return _restore, (
            type(self),
            cloudpickle.dumps((self._f, self._x0, self._args, self._grad)),
        )


def _restore(cls: type[_UserObjective], payload: bytes) -> _UserObjective:
    import pickle

    return cls(*pickle.loads(payload))


class CompiledObjective(_UserObjective):
    encloses = True

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.gradient, self.fused = ("user", False) if self._grad else ("derived", True)
        self._version, self._lock = 0, threading.Lock()
        self._compiled = self._capture()

    def _capture(self) -> Compiled:
        return checked_capture(self._f, self._x0, self._args, self._grad)

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        return self._compiled.kernel(kind, fmt, interval)

    def slope_exceeds(self, x: np.ndarray, fmt: Format, limit: float) -> bool:
        derived = self._compiled.without_hand_written_gradient
        g, out = np.empty(self.n, fmt.dtype), np.zeros(OUT_SIZE)
        for interval in (False, True):  # bounds are compiled only when there is a suspicion
            derived.kernel(Kind.OBJ_GRAD, fmt, interval)(fmt.round(x), g, out)
            with np.errstate(all="ignore"):
                if not np.linalg.norm(g.astype(float)) - out[GRAD_ERROR] > limit:
                    return False
        return True

    def refresh(self, thorough: bool = True) -> int:
        compiled = self._compiled
        compiled.follow_thread_setting()
        if not compiled.inputs.guards.hold(thorough):
            with self._lock:
                self._recapture(compiled)
        return self._version

    def _recapture(self, outdated: Compiled) -> None:
        if self._compiled is not outdated:  # another thread got here first
            return
        try:
            self._compiled = self._capture()
        except Unsupported as failure:
            raise ValueError(
                f"The objective's data changed, and it no longer compiles because of {failure}. "
                "Build a new Model from it."
            ) from None
        self._version += 1

    def fingerprint(self) -> str:
        self.refresh()
        return self._compiled.fingerprint(hand_written=self._grad is not None)


class BlackBoxObjective(_UserObjective):
    formats = (FLOAT64,)

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.gradient = "user" if self._grad else "differences"
        self.fused = isinstance(self._f, Part)
        self._box = BlackBox(self._f, self._grad, self.n, self._args)

    def try_out(self) -> None:
        """Let a function that is simply wrong raise its own error now."""
        try:
            self._box.value(self._x0)
        except Exception as error:
            if package_of(type(error)) != "numba":
                raise
            self._box.f = python_function(self._f)  # which may run, or will fail more clearly
            self._box.value(self._x0)
        if self._grad:
            self._box.gradient(self._x0)

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        if fmt is not FLOAT64 or interval:
            raise ValueError("A black box runs in float64 only, and gives no rigorous bounds.")
        return self._box.kernel(kind)

    def fingerprint(self) -> str:
        """A black box can only be told by its name and its values."""
        points = (self._x0 + shift * np.cos(np.arange(self.n)) for shift in (0, 1e-3, 1e-1))
        name = getattr(self._f, "__qualname__", type(self._f).__qualname__)
        described = (name, self.gradient, [self._value_or_error(x) for x in points])
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def _value_or_error(self, x: np.ndarray) -> float | str:
        try:
            return self._box.value(x)
        except Exception as error:
            return type(error).__name__
