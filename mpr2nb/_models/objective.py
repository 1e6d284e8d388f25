"""A user's function as an `Objective`: compiled if it can be, else a black box."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from traceback import format_exception
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._base.inputs import accepts
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.library.registry import package_of
from mpr2nb._compiler.tracing.trace import CompilerBug, Unsupported
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, BecameBlackBox, Kernel, Kind, Objective

from .blackbox import BlackBox, Part
from .bounds import NO_BOUNDS, Bounds
from .compiled import Compiled
from .crosscheck import Comparison, captured
from .notices import BlackBoxWarning, CompilerBugWarning, caller_level
from .structure import Structure


def make_objective(
    f: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    grad: Any = None,
    needs_intervals: bool = False,
    check: bool | None = None,
    bounds: Bounds = NO_BOUNDS,
) -> Objective:
    _require_signature(f, args)
    if grad is True:
        f, grad = Part(f, 0), Part(f, 1)
    objective = CompiledObjective(f, x0, args, grad, check, bounds)
    # Finite differences do better than a derivative that is NaN all around x0, but give no bounds.
    if objective.encloses and not (objective._comparison.has_derivative or needs_intervals):
        objective._give_up(
            Unsupported("an infinity or NaN on the way to f, which spoils its derivative")
        )
    return objective


def _require_signature(f: Callable[..., Any], args: tuple[Any, ...]) -> None:
    if not accepts(python_function(f), 1 + len(args)):
        raise TypeError(
            f"The objective is called as f(x, *args) with len(args) = {len(args)}, but takes "
            "other arguments. All variables arrive in the one vector x; pass data as a tuple, "
            "args=(a, b)."
        )


def _reason(failure: Unsupported) -> str:
    what = f"a bug in mpr2nb, {failure}" if isinstance(failure, CompilerBug) else str(failure)
    return f"{what} ({failure.place})" if failure.place else what


class _UserObjective(Objective):
    def __init__(
        self,
        f: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...],
        grad: Callable[..., Any] | None,
        check: bool | None = None,
        bounds: Bounds = NO_BOUNDS,
    ) -> None:
        self._f, self._x0, self._args, self._grad = f, x0, args, grad
        self.n, self._check, self.bounds = x0.size, check, bounds

    def definition(self) -> str:
        from mpr2nb._base.digest import digest

        f, grad = (self._f.both, True) if isinstance(self._f, Part) else (self._f, self._grad)
        return digest(f, self._args, grad, authors=(f, grad))

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # so that lambdas and closures travel too

        # Data goes with the functions, so that an array which both use stays one array.
        parts = self._f, self._x0, self._args, self._grad, self._check, self.bounds
        return _restore, (type(self), cloudpickle.dumps(parts))


def _restore(cls: type[_UserObjective], payload: bytes) -> _UserObjective:
    import pickle

    return cls(*pickle.loads(payload))


class CompiledObjective(_UserObjective):
    encloses = True

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.gradient, self.fused = ("user", False) if self._grad else ("derived", True)
        self._version, self._lock = 0, threading.Lock()
        self._capture()

    def _capture(self) -> None:
        parts = self._f, self._x0, self._args, self._grad
        try:
            compiled = captured(*parts)
            self._comparison = Comparison(compiled, *parts, self._check, self.bounds)
            self._compiled, self._structure = compiled, Structure(compiled)
            return
        except Unsupported as error:
            failure = error
        self._give_up(failure)  # out here, so that an error of the function stands alone

    def _give_up(self, failure: Unsupported) -> None:
        """Become a black box, in place, as models and solvers hold this very object."""
        box = BlackBoxObjective(self._f, self._x0, self._args, self._grad, None, self.bounds)
        box.try_out()
        box._version, box.reason = self._version + 1, _reason(failure)
        box.place = failure.place
        if is_bug := isinstance(failure, CompilerBug):
            box.traceback = "".join(format_exception(failure.__cause__))
        vars(self).update(vars(box))
        self.__class__ = BlackBoxObjective  # type: ignore[assignment]
        source = "your gradient" if self._grad else "finite differences for the gradient"
        remedy = "Rewrite that part to get the other formats."
        if is_bug:
            remedy = "Please report it, with the text of model.explain()."
        message = (
            f"The objective cannot be compiled because of {box.reason}. It runs as a black box "
            f"instead: in Python, in float64 only, with {source}. {remedy}"
        )
        category = CompilerBugWarning if is_bug else BlackBoxWarning
        warnings.warn(message, category, stacklevel=caller_level())

    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        try:
            kernel = self._compiled.kernel(kind, fmt, interval)
        except Unsupported as failure:
            raise CompiledObjective._reported(self, failure) from None
        error, reported = kernel.error, self._reported  # its fallback compiles while it runs
        kernel.error = lambda code: reported(error(code))
        return kernel

    def _reported(self, error: BaseException) -> BaseException:
        if not isinstance(error, Unsupported):
            return error
        if self.encloses:
            self._give_up(error)
        return BecameBlackBox("The objective has just become a black box. Run this again.")

    def structure(self) -> Structure:
        return self._structure

    def keepsake(self) -> Any:
        """Enough to capture again, as thousands of results should not hold as many programs."""
        guards = self._compiled.inputs.guards
        return self._f, self._args, self._grad, self._check, self.bounds, guards

    def vouches(self, x: np.ndarray, f: float) -> bool:
        try:
            self._comparison.at(x, f)
            return True
        except Unsupported as error:
            failure = error
        self._give_up(failure)
        return False

    def slope_exceeds(self, x: np.ndarray, fmt: Format, limit: float) -> bool:
        derived = self._compiled.without_hand_written_gradient
        g, out = np.empty(self.n, fmt.dtype), np.zeros(OUT_SIZE)
        for interval in (False, True):  # bounds are compiled only when there is a suspicion
            derived.kernel(Kind.OBJ_GRAD, fmt, interval)(fmt.round(x), g, out)
            with np.errstate(all="ignore"):
                if (
                    not np.linalg.norm(self.bounds.projected(x, g.astype(float))) - out[GRAD_ERROR]
                    > limit
                ):
                    return False
        return True

    def refresh(self, thorough: bool = True) -> int:
        compiled = self._compiled
        compiled.follow_thread_setting()
        thorough, self.is_new = thorough and not self.is_new, False
        if not compiled.inputs.guards.hold(thorough):
            with self._lock:
                CompiledObjective._recapture(self, compiled)
        return self._version

    def _recapture(self, outdated: Compiled) -> None:
        if self._compiled is not outdated or not self.encloses:  # another thread got here first
            return
        self._capture()
        self._version += 1

    def fingerprint(self) -> str:
        return self.definition()


class BlackBoxObjective(_UserObjective):
    formats = (FLOAT64,)
    reason = "something that the compiler does not support"
    place = traceback = ""  # of the reason; it has a traceback if it is a bug
    _version = 0

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.gradient = "user" if self._grad else "differences"
        self.fused = isinstance(self._f, Part)
        self.fixed = int(np.count_nonzero(self.bounds.widths == 0))
        self._box = BlackBox(self._f, self._grad, self.n, self._args, self.bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        cause = {name: getattr(self, name) for name in ("reason", "place", "traceback")}
        return *super().__reduce__(), cause

    def refresh(self, thorough: bool = True) -> int:
        return self._version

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
        """Its values reveal data that it reads from elsewhere, and ignore its own bookkeeping."""
        from mpr2nb._base.digest import digest

        points = (self._x0 + shift * np.cos(np.arange(self.n)) for shift in (0, 1e-3, 1e-1))
        name = getattr(self._f, "__qualname__", type(self._f).__qualname__)
        code = [getattr(python_function(f), "__code__", None) for f in (self._f, self._grad)]
        return digest(
            name, code, self.gradient, [self._value_or_error(self.bounds.clip(x)) for x in points]
        )

    def _value_or_error(self, x: np.ndarray) -> float | str:
        try:
            return self._box.value(x)
        except Exception as error:
            return type(error).__name__
