"""A user's function as an `Objective`: compiled if it can be, else a black box."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from traceback import format_exception
from typing import Any

import numpy as np

from mpr2nb._base import forks
from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._base.inputs import accepts
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.library.registry import package_of
from mpr2nb._compiler.tracing.parameters import Free
from mpr2nb._compiler.tracing.trace import CompilerBug, Unsupported
from mpr2nb._native.kernel import (
    GRAD_ERROR,
    OUT_SIZE,
    BecameBlackBox,
    Kernel,
    Kind,
    NoBound,
    Objective,
)

from .blackbox import BlackBox, Part
from .bounds import NO_BOUNDS, Bounds
from .captures import Call, captured, forget, keep, rebound
from .compiled import Compiled
from .crosscheck import Comparison
from .noise import spread
from .notices import BlackBoxWarning, CompilerBugWarning, caller_level
from .structure import Structure

_NUDGE = 16  # roundings of x, whose effect stands in for a bound where there is none


def make_objective(
    f: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    grad: Any = None,
    needs_intervals: bool = False,
    check: bool | None = None,
    bounds: Bounds = NO_BOUNDS,
    for_one_call: bool = False,
) -> Objective:
    """One that is `for_one_call` leaves sizes and numbers open, for the calls that follow."""
    if grad is True:
        f, grad = Part(f, 0), Part(f, 1)
    for_one_call = for_one_call and not needs_intervals
    objective = CompiledObjective(f, x0, args, grad, check, bounds, for_one_call=for_one_call)
    if objective.encloses and not needs_intervals:
        objective._require_derivative()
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

    def __init__(self, *parts: Any, for_one_call: bool = False) -> None:
        super().__init__(*parts)
        self.gradient, self.fused = ("user", False) if self._grad else ("derived", True)
        self._version, self._lock, self._is_new = 0, forks.lock(), for_one_call
        self._free = Free.ALL if for_one_call else Free.NOTHING
        self._capture()

    def _capture(self) -> None:
        call, compiled = Call(self._f, self._grad, self._x0, self._args, self._free), None
        try:
            if is_first := (compiled := rebound(call)) is None:
                _require_signature(self._f.both if type(self._f) is Part else self._f, self._args)
            self.bind(compiled := compiled or captured(call))
            if is_first and self._is_new:
                self._structure.start_quickly()
            # A call's own solution is compared in any case.
            if self._check or not (self._free and compiled.programs.is_verified):
                self._comparison.start()
            if is_first:
                keep(call, compiled)
            return
        except Unsupported as error:
            failure = error
        self._give_up(failure, compiled)  # out here, so that an error of the function stands alone

    def bind(self, compiled: Compiled) -> None:
        parts = self._f, self._x0, self._args, self._grad, self._check, self.bounds
        self._compiled, self._structure = compiled, Structure(compiled)
        self._comparison = Comparison(compiled, *parts)
        self.least_bits = compiled.programs.findings.least_bits

    def _require_derivative(self) -> None:
        """Finite differences do better than a derivative that is NaN all around x0."""
        if not self._comparison.has_derivative:
            failure = Unsupported("an infinity or NaN on the way to f, which spoils its derivative")
            self._give_up(failure, self._compiled)
            if self.encloses:
                self._require_derivative()

    def _give_up(self, failure: Unsupported, compiled: Compiled | None) -> None:
        """Become a black box, in place, as models and solvers hold this very object."""
        if compiled:
            forget(compiled)
        if compiled and self._free and compiled.programs.findings.free:  # one more try, without
            self._free = Free.NOTHING
            self._version += 1
            self._capture()
            return
        box = BlackBoxObjective(self._f, self._x0, self._args, self._grad, None, self.bounds)
        box.try_out()
        box._version, box.reason = self._version + 1, _reason(failure)
        box.place = failure.place
        if is_bug := isinstance(failure, CompilerBug):
            box.traceback = "".join(format_exception(failure.__cause__))
        vars(self).update(vars(box), least_bits=0)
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
        return reporting_kernel(self._compiled, self, kind, fmt, interval)

    def structure(self) -> Structure:
        return self._structure

    def keepsake(self) -> Any:
        """Enough to capture again, as thousands of results should not hold as many programs."""
        return self._f, self._args, self._grad, self._check, self.bounds, self._compiled.snapshot

    def vouches(self, x: np.ndarray, f: float) -> bool:
        return self._passes(lambda: self._comparison.at(x, f))

    def vouches_for_start(self) -> bool:
        if self._comparison.has_started:
            return True
        version = self._version
        if self._passes(self._comparison.start):
            self._require_derivative()
        return self._version == version

    def _passes(self, compare: Callable[[], None]) -> bool:
        try:
            compare()
            return True
        except Unsupported as error:
            failure = error
        self._give_up(failure, self._compiled)
        return False

    def slope_exceeds(self, x: np.ndarray, fmt: Format, limit: float) -> bool:
        derived = self._compiled.without_hand_written_gradient

        def slope(x: np.ndarray, interval: bool = False) -> tuple[np.ndarray, float]:
            g, out = np.empty(self.n, fmt.dtype), np.zeros(OUT_SIZE)
            derived.kernel(Kind.OBJ_GRAD, fmt, interval)(fmt.round(x), g, out)
            return self.bounds.projected(x, g.astype(float)), out[GRAD_ERROR]

        with np.errstate(all="ignore"):
            if not np.linalg.norm(g := slope(x)[0]) > limit:
                return False
            try:  # bounds are compiled only when there is a suspicion
                g, error = slope(x, True)
            except NoBound:
                near = self.bounds.clip(x * (1 + _NUDGE * fmt.eps * spread(self.n)))
                error = _NUDGE * float(np.linalg.norm(slope(near)[0] - g))
            return bool(np.linalg.norm(g) - error > limit)

    def refresh(self, thorough: bool = True) -> int:
        compiled = self._compiled
        compiled.follow_thread_setting()
        is_new, self._is_new = self._is_new, False  # then its data need no second look
        if not (is_new or compiled.snapshot.hold(thorough)):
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


def reporting_kernel(compiled: Compiled, objective: Any, *kind: Any) -> Kernel:
    """If it fails to compile, now or as its fallback does while it runs, the objective gives up."""

    def reported(error: BaseException) -> BaseException:
        if not isinstance(error, Unsupported):
            return error
        if objective.encloses and objective._compiled.programs is compiled.programs:
            objective._give_up(error, compiled)
        return BecameBlackBox("The objective has just become a black box. Run this again.")

    try:
        kernel = compiled.kernel(*kind)
    except Unsupported as failure:
        raise reported(failure) from None
    error = kernel.error
    kernel.error = lambda code: reported(error(code))
    return kernel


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
