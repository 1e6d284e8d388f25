"""Compare a capture with the function that it came from.

Capture imitates Python, NumPy and Numba, and any imitation can be wrong. Most faults show at
almost any point, and the rest matter where a run ends, so those are the places to look.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base import forks
from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.tracing.checksums import checksum
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.trace import Raised, Unsupported
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, VALUE, VALUE_ERROR, Kind, NoBound

from .blackbox import BlackBox
from .bounds import NO_BOUNDS, Bounds
from .compiled import Compiled
from .stand_ins import Shrinker, by_numba, python_trips

# Iterations in the interpreter, at about a microsecond each, that cost as much as compiling a
# smaller version of the function, and as much as starting Numba on it.
_MANY_TRIPS, _NUMBA_TRIPS = 50_000, 2_000_000
_MUCH_DATA = 500_000  # numbers, over which one call of NumPy costs several of our iterations
CLOSE = 1e-10  # a relative gap that needs no explaining
_NOISY = 1e-5  # the most that noise may explain: a function may round x to float32 on its way
_NEARBY = 1e-3  # from x0 to the second point, as a start such as 0 hides much
_NUDGES = 2.0**-20 * np.array([1, -1.3, 1.7, -2.1])  # relative steps that change any such rounding
_LAST_DIGITS = 2.0**-49
_STEADY = 32  # a gap that varies by less than itself over this is no noise
_WAVE = np.cos(np.arange(1021))  # repeated, since a million cosines would cost more than f
_REMEMBERED = 16  # points that have passed

Function = Callable[..., Any]


class _Pair:
    """A capture, and a function that should give the same f and hand-written gradient."""

    def __init__(self, compiled: Compiled, box: BlackBox) -> None:
        self.compiled, self.box = compiled, box
        self.scales = {Kind.OBJ: 0.0, Kind.GRAD: 0.0}  # the largest values so far

    def run(self, kind: Kind, x: np.ndarray, interval: bool = False) -> tuple[Any, Any] | None:
        """The kernel's two arrays. None after an error, which a solver will report."""
        # These are the kernels that the default solver needs in any case.
        kind = kind if self.box.grad and not interval else Kind.OBJ_GRAD
        kernel = self.compiled.kernel(kind, FLOAT64, interval)
        g, out = np.empty(x.size), np.zeros(OUT_SIZE)
        try:
            kernel(x, g, out)
        except Unsupported:
            raise
        except Exception:
            return None
        return g, out

    def ours(self, kind: Kind, x: np.ndarray) -> Any:
        found = self.run(kind, x)
        return found and (float(found[1][VALUE]) if kind is Kind.OBJ else found[0])

    def theirs(self, kind: Kind, x: np.ndarray) -> Any:
        """The function's result, or the exception that it raised."""
        try:
            return self.box.value(x) if kind is Kind.OBJ else self.box.gradient(x)
        except Exception as error:
            return error.with_traceback(None)

    def agrees(self, kind: Kind, x: np.ndarray, ours: Any, theirs: Any) -> bool:
        if kind is Kind.OBJ and math.isfinite(theirs):  # without NumPy, for the quickest solves
            size, gap = abs(theirs), abs(ours - theirs)
        else:
            size, gap = _size(np.where(np.isfinite(theirs), theirs, 0)), _size(_gap(ours, theirs))
        scale = self.scales[kind] = max(self.scales[kind], size)
        # Near a minimum of 0 rounding is all that is left of f.
        if gap <= CLOSE * size + FLOAT64.eps * min(scale, 1.0):
            return True
        if gap <= _NOISY * scale and self._is_noise(kind, x, _gap(ours, theirs)):
            return True
        return gap < math.inf and gap <= 4 * self._bound(kind, x)

    def _is_noise(self, kind: Kind, x: np.ndarray, gap: Any) -> bool:
        """Rounding changes from one point to the next, where a misreading stays as it is."""
        for nudge in _NUDGES:
            point = _moved(x, nudge * np.where(x, abs(x), 1.0), self.box.bounds)
            ours = self.ours(kind, point)
            if ours is None or isinstance(theirs := self.theirs(kind, point), Exception):
                continue
            if _STEADY * _size(_gap(ours, theirs) - gap) >= _size(gap):
                return True
        return False

    def _bound(self, kind: Kind, x: np.ndarray) -> float:
        """How far rounding can move our result. It is compiled only after a difference."""
        try:
            found = self.run(kind, x, interval=True)
        except NoBound:
            return self._estimate(kind, x)
        # The gradient has no bound on a jump, where the bound on f would excuse any branch.
        if found is None or not found[1][GRAD_ERROR] < math.inf:
            return 0.0
        return float(found[1][VALUE_ERROR if kind is Kind.OBJ else GRAD_ERROR])

    def _estimate(self, kind: Kind, x: np.ndarray) -> float:
        """Without a bound, the last digits of x show how much the result magnifies rounding."""
        ours = self.ours(kind, x)
        points = (_moved(x, _LAST_DIGITS * k * abs(x), self.box.bounds) for k in (1, -2, 3))
        gaps = [_size(_gap(ours, near)) for p in points if (near := self.ours(kind, p)) is not None]
        return max((gap for gap in gaps if gap < math.inf), default=0.0)

    def acquits(self, x: np.ndarray) -> bool:
        """For a stand-in: whether it has finite results, and they agree."""
        for kind in _kinds(self.box):
            ours = self.ours(kind, x)
            if ours is None or isinstance(theirs := self.theirs(kind, x), Exception):
                return False
            if not (np.isfinite(theirs).all() and self.agrees(kind, x, ours, theirs)):
                return False
        return True


class Comparison:
    """Raises Unsupported where the two differ. `check` is the option of `Model`."""

    def __init__(
        self,
        compiled: Compiled,
        f: Function,
        x0: np.ndarray,
        args: tuple[Any, ...],
        grad: Function | None,
        check: bool | None,
        bounds: Bounds = NO_BOUNDS,
    ) -> None:
        self._pair = _Pair(compiled, BlackBox(f, grad, x0.size, args, bounds))
        self._check, self._lock, self._x0 = check, forks.lock(), x0
        self._passed: dict[Any, None] = {}
        self._has_run = compiled.programs.is_verified  # the function has given a value
        self.has_started, self.has_derivative = False, True
        # What the capture was last compared with.
        self.witness = "the function itself, on other data" if self._has_run else "nothing"

    @cached_property
    def _trips(self) -> float:
        return 0.0 if self._check is not None else python_trips(self._pair.compiled)

    def start(self) -> None:
        """Compare at x0 and near it, and see whether there is a derivative."""
        pair, x0, self.has_started = self._pair, self._x0, True
        programs = pair.compiled.programs
        near = _moved(x0, (abs(x0) + 1) * _NEARBY, pair.box.bounds)
        results = [] if self._is_large() else [(x0, pair.run(Kind.OBJ, x0))]
        if results and results[0][1] is None:
            return
        fallbacks = pair.compiled.fallbacks
        results.insert(0, (near, nearby := pair.run(Kind.OBJ, near)))
        programs.is_delicate |= pair.compiled.fallbacks > fallbacks
        if len(results) == 1 and not (nearby and np.isfinite(nearby[0]).all()):
            results.append((x0, pair.run(Kind.OBJ, x0)))
        if not pair.box.grad:
            self.has_derivative = not all(_only_gradient_is_nan(found) for _, found in results)
        if self._check is False or (programs.is_verified and self._is_large()):
            return
        if nearby and self._is_acquitted(near):
            programs.is_verified = True
            return
        for x, found in results:
            if found is None:
                continue
            self._compare(Kind.OBJ, x, float(found[1][VALUE]))
            if pair.box.grad and (gradient := pair.ours(Kind.GRAD, x)) is not None:
                self._compare(Kind.GRAD, x, gradient)
            if self._has_run and self._trips > _MANY_TRIPS:
                break
        programs.is_verified |= self._has_run

    def _is_large(self) -> bool:
        return self._check is None and self._pair.compiled.room() > _MUCH_DATA

    def at(self, x: np.ndarray, f: float) -> None:
        """Compare at a point that is about to count, where the kernels gave f or else NaN."""
        if self._check is False:
            return
        key = checksum(x, thorough=True)
        if key in self._passed:
            return
        with self._lock:
            ours = self._pair.ours(Kind.OBJ, x) if math.isnan(f) else f
            if ours is not None and not self._is_acquitted(x):
                self._compare(Kind.OBJ, x, ours, counts=True)
            self._passed[key] = None
            if len(self._passed) > _REMEMBERED:
                del self._passed[next(iter(self._passed))]

    def _compare(self, kind: Kind, x: np.ndarray, ours: Any, counts: bool = False) -> None:
        pair = self._pair
        theirs = pair.theirs(kind, x)
        if isinstance(theirs, Exception) and self._leave_numba():
            theirs = pair.theirs(kind, x)
        if isinstance(theirs, Exception):
            # math.exp overflows on the way to values that exist, and that we do give.
            outside = self._has_run and not isinstance(theirs, OverflowError | MemoryError)
            if counts and outside and math.isfinite(ours):
                raise Unsupported(f"a point where it raises {theirs!r}, but compiled code does not")
            return
        self._has_run, self.witness = True, "the function itself"
        if not pair.agrees(kind, x, ours, theirs):
            doubts = " or ".join(pair.compiled.programs.findings.doubts)
            doubts = doubts or "something that it cannot follow"
            change = f" from {theirs!r} to {ours!r}" if kind is Kind.OBJ else " of grad"
            raise Unsupported(f"{doubts}, which would change the result{change}")

    def _leave_numba(self) -> bool:
        """Where Numba cannot run a function, its Python source is all that defines it."""
        box = self._pair.box
        plain = python_function(box.f), python_function(box.grad)
        if plain == (box.f, box.grad):
            return False
        box.f, box.grad = plain
        return True

    def _is_acquitted(self, x: np.ndarray) -> bool:
        """A stand-in can only acquit. After anything else the function itself decides."""
        if self._trips <= _MANY_TRIPS:
            return False
        if (small := self._smaller) and small.acquits(x[: small.box.n].copy()):
            self.witness = "a smaller version of the function"
            return True
        if (fast := self._by_numba) and fast.acquits(x):
            self.witness = "the function as Numba compiles it"
            return True
        self._by_numba = None  # each failure to compile would take seconds
        return False

    @cached_property
    def _smaller(self) -> _Pair | None:
        box, shrink = self._pair.box, Shrinker(self._pair.compiled)
        with suppress(Unsupported, Raised, TypeError, ValueError):  # its sizes may no longer fit
            f, grad, n, args = shrink(box.f), shrink(box.grad), shrink.size(box.n), shrink(box.args)
            compiled = Compiled(f, grad, n, args, Inputs())
            if python_trips(compiled) <= _MANY_TRIPS:
                sides = (side[:n] for side in box.bounds.sides(box.n))
                return _Pair(compiled, BlackBox(f, grad, n, args, box.bounds and Bounds(*sides)))
        return None

    @cached_property
    def _by_numba(self) -> _Pair | None:
        box = self._pair.box
        if self._trips > _NUMBA_TRIPS:
            with suppress(TypeError):  # it takes plain functions only
                f, grad = by_numba(box.f), box.grad and by_numba(box.grad)
                return _Pair(self._pair.compiled, BlackBox(f, grad, box.n, box.args, box.bounds))
        return None


def _kinds(box: BlackBox) -> tuple[Kind, ...]:
    return (Kind.OBJ, Kind.GRAD) if box.grad else (Kind.OBJ,)


def _moved(x: np.ndarray, steps: np.ndarray, bounds: Bounds) -> np.ndarray:
    """In the memory of `steps`, each of which is taken in part, and in either direction."""
    if bounds:  # so that the point is on no bound, where f may be singular
        np.clip(steps, -bounds.widths / 4, bounds.widths / 4, out=steps)
    steps *= np.resize(_WAVE, x.size)
    steps += x
    return bounds.reflect(steps, x)


def _only_gradient_is_nan(found: tuple[Any, Any] | None) -> bool:
    return bool(found and math.isfinite(found[1][VALUE]) and np.isnan(found[0]).any())


def _gap(ours: Any, theirs: Any) -> Any:
    """0 where both are NaN or the same infinity."""
    alike = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    with np.errstate(all="ignore"):
        return np.where(alike, 0.0, np.subtract(ours, theirs))


def _size(values: Any) -> float:
    return float(np.max(np.abs(values)))
