"""Calls of the user's function: counted, limited, checked, averaged, saved and replayed."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.inputs import as_vector

from .controls import Controls
from .journal import Journal
from .points import Point
from .subproblem import norm

_SAME = 1e-6  # of the residuals, since another machine may round otherwise
_SAME_NEAR_ZERO = 1e-10  # of those at x0
_SCATTERS = 10.0  # a saved value within so many times the scatter of new ones is the same but noisy
_RECHECKS = 4


class Diverged(Exception):
    """The run has asked for another point than the next saved one."""


def point_of(x: np.ndarray, r: np.ndarray) -> Point:
    f = float(r @ r) / 2
    return Point(x, r, f if math.isfinite(f) else math.inf)


class Evaluations:
    """The method is deterministic, so a run resumes by being given its earlier answers again."""

    def __init__(self, fun: Callable[[np.ndarray], Any], controls: Controls) -> None:
        self._fun, self._controls = fun, controls
        self._journal: Journal | None = None
        self._saved: deque[Point] = deque()
        self._size: int | None = None
        self.failures = 0
        self.samples: Callable[[], int] = lambda: 1
        self.after_call: Callable[[], None] = lambda: None
        self.least: Point | None = None  # of the attempt in hand

    @property
    def replaying(self) -> bool:
        return bool(self._saved)

    def __call__(self, x: np.ndarray) -> Point:
        state, values = self._controls.state, [self._sample(x)]
        for _ in range(self.samples() - 1):
            spent = state.nfev >= state.settings.max_eval and not self._saved
            if spent or not np.isfinite(values[-1]).all():
                break
            values.append(self._sample(x))
        point = point_of(x, np.mean(values, axis=0))
        self.failures += point.f == math.inf
        if self.least is None or point.f < self.least.f:
            self.least, state.x.f = point, point.f
        return point

    def _sample(self, x: np.ndarray) -> np.ndarray:
        if self._saved:
            if not np.array_equal(self._saved[0].x, x):
                raise Diverged
            return self._saved.popleft().r
        self._controls.permit_call()
        first, r = self._size is None, self._call(x)
        # A function that fails at the start will be mended, and then that value is of no use.
        if self._journal and not (first and point_of(x, r).f == math.inf):
            self._journal.append(x, r)
        if self._controls.state.settings.stop_on_nan and np.isnan(r).any():
            raise FloatingPointError(
                f"The residuals are NaN at x = {x}. With on_nan='status' the step would be "
                "shortened instead."
            )
        self.after_call()
        return r

    def _call(self, x: np.ndarray) -> np.ndarray:
        self._controls.state.nfev += 1
        try:
            answer = self._fun(x.copy())
        except OverflowError:  # as from math.exp, where NumPy gives infinity
            if self._size is None:
                raise
            return np.full(self._size, math.inf)
        r = as_vector("fun(x)", answer).copy()
        if self._size is None or r.size == self._size:
            self._size = r.size
            return r
        if self._journal and self._saved:
            raise self._journal.foreign(f"it has {self._size} residuals, and fun gives {r.size}")
        if r.size == 1 and not np.isfinite(r[0]):  # a short way to say that it failed
            return np.full(self._size, r[0])
        raise ValueError(
            f"fun returned {r.size} residuals at x = {x}, after {self._size} at x0. Return the "
            "same number each time, with NaN where they are not defined."
        )

    def resume(self, journal: Journal) -> None:
        self._journal = journal
        self._saved.extend(point_of(x, r) for x, r in journal.saved)
        if self._saved:
            self._size = self._saved[0].r.size
            self._recheck(journal)

    def _recheck(self, journal: Journal) -> None:
        """Only a call can tell whether the function and its data are still the same."""
        state, best = self._controls.state, min(self._saved, key=lambda point: point.f)
        tolerance = _SAME * norm(best.r) + _SAME_NEAR_ZERO * norm(self._saved[0].r)
        fresh: list[np.ndarray] = []
        while len(fresh) < min(_RECHECKS, state.settings.max_eval):
            fresh.append(self._call(best.x))
            scatter = max(norm(r - fresh[0]) for r in fresh)
            if norm(fresh[-1] - best.r) <= tolerance + _SCATTERS * scatter < math.inf:
                return
            if len(fresh) > 1 and scatter == 0:
                break
        if fresh:
            raise journal.foreign(
                f"fun now gives other residuals at x = {best.x}, so it or its data have changed"
            )

    def take_saved(self) -> list[Point]:
        """All the saved points that did not fail, with their samples averaged. Replay ends."""
        self._saved.clear()
        samples: dict[bytes, list[np.ndarray]] = {}
        for x, r in self._journal.saved if self._journal else ():
            samples.setdefault(x.tobytes(), []).append(r)
        points = (point_of(np.frombuffer(x).copy(), np.mean(r, 0)) for x, r in samples.items())
        return [point for point in points if point.f < math.inf]
