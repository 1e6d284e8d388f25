"""The memory and kernels behind one run's State."""

import ctypes
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

import numpy as np

from mpr2nb._base.counters import COUNTS
from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT64, Format, as_format
from mpr2nb._base.inputs import refuse
from mpr2nb._models.bounds import Bounds
from mpr2nb._models.model import Model, values_of_f
from mpr2nb._native.callbacks import Callback, clock
from mpr2nb._native.kernel import OUT_SIZE, BecameBlackBox, Kernel, Kind
from mpr2nb._native.lanes import LANES, Vector

from .engine.rule import StepRule
from .engine.state import (
    ACCEPTABLE,
    BY_KERNEL,
    BY_PYTHON,
    EXCEPTION,
    FIRST_ORDER,
    NOT_DESC,
    OUTSIDE,
    Call,
    F,
    G,
    Level,
    State,
)
from .engine.stopping import export, load_start
from .engine.storage import KEPT_BYTES, allocate, pointer

_KINDS = {F: Kind.OBJ, G: Kind.GRAD, F | G: Kind.OBJ_GRAD}
_REFUTING = 2.0  # times the claimed bound, so that rounding alone refutes nothing


def _level(fmt: Format) -> Level:
    return Level(
        code=fmt.code,
        unit=fmt.unit_roundoff,
        largest=fmt.largest,
        tiny=fmt.smallest_normal,
        fits=True,
    )


class Workspace:
    """It does not refer to its model, which may therefore keep it without making a cycle."""

    def __init__(self, model: Model, multi: bool, rule: StepRule, staged: Any = None) -> None:
        self.objective: Any = staged or model._objective
        self.rule, self.bounds = rule, model._bounds
        self.formats = model._formats if multi else model._formats[-1:]
        self.kernels: dict[tuple[int, int], Kernel] = {}
        self.error: BaseException | None = None  # raised by Python that compiled code called
        self.began = 0.0
        self.accepts: Callable[[np.ndarray], bool] | None = (
            None  # has the last word on `acceptable`
        )
        self.counts = np.zeros(COUNTS, np.int64)
        self.stage = self._vectors = self._recent = np.empty(0)
        self.version: int | None = None
        self._levels = (Level * len(self.formats))(*map(_level, self.formats))
        self._out, self._sums = np.zeros(OUT_SIZE), np.zeros(LANES)
        state = self.state = State(
            n=model.n, controls_errors=multi, levels=self._levels, hook=OUTSIDE
        )
        state.top = state.limit = len(self.formats) - 1
        if multi:
            for level, fmt in zip(self._levels, self.formats, strict=True):
                level.obj_rel_err = model._relative_error(Kind.OBJ, fmt)
                level.grad_rel_err = model._relative_error(Kind.GRAD, fmt)
            state.gamma_dot, state.gamma_norm = model._gammas
            state.beta = state.gamma_norm / (1 + math.sqrt(1 - state.gamma_norm))
            state.interval_f, state.interval_g = (error == "interval" for error in model.error)
        state.c.tag, state.probe.tag, state.bounded = 1, 2, bool(self.bounds)
        state.counts, state.out = pointer(self.counts, ctypes.c_int64), pointer(self._out)
        state.whole.sums = pointer(self._sums)
        state.whole.stop = -(-model.n // LANES) * LANES
        state.driver.clock, state.driver.clock_id = clock()
        owner = self._proxy = weakref.proxy(self)
        self._verifier = self.callback(lambda: owner._verify())
        state.driver.verify = self._verifier.address

    def prepare(self, options: dict[str, Any]) -> None:
        """Have current kernels, and memory for the settings."""
        self._options = options
        self._follow_objective()
        if not self._vectors.size:
            self._allocate()
        self._limit_to(options.get("solution_format"))
        self.rule.prepare(self._proxy, options)
        self.state.rule = self.rule.record()
        if self.state.settings.slow_history > self._recent.size:
            self._recent = np.empty(self.state.settings.slow_history)
            self.state.recent_f = pointer(self._recent)

    def _limit_to(self, given: Any) -> None:
        """Set the level of the solution's format."""
        formats, state = self.formats, self.state
        state.limit = state.top
        if given is not None:
            fmt = as_format(given)
            # Results are checked at top, and float16 cannot hold every bfloat16.
            usable = formats[-1:] if formats == (BFLOAT16, FLOAT16) else formats
            if fmt not in usable:
                refuse("solution_format", fmt, f"one of the model's formats {usable}")
            state.limit = formats.index(fmt)
        if state.bounded and not self._levels[state.limit].fits:
            fmt = formats[state.limit]
            k = int(np.argmax(self.bounds.within(fmt)[2]))
            raise ValueError(
                f"{fmt} cannot resolve the bounds of x[{k}], {self.bounds.lower[k]} and "
                f"{self.bounds.upper[k]}. Let the solution be float64, or widen them."
            )

    def callback(self, function: Callable[[], Any]) -> Callback:
        """For compiled code to call. An exception ends the run, and is raised later."""
        owner = self._proxy
        return Callback(function, lambda error: owner._keep(error))

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """For compiling in the middle of a run, which the run's clock does not count."""
        elapsed = perf_counter() - self.began
        yield
        spent = perf_counter() - self.began - elapsed  # without what an inner block took off
        self.state.driver.deadline += spent
        self.began += spent

    def _keep(self, error: BaseException) -> None:
        self.error = error
        self.state.status, self.state.reason = EXCEPTION, BY_PYTHON

    def raise_if_due(self) -> None:
        """Raise what a kernel or a callback could not raise through compiled code."""
        state = self.state
        if state.status == EXCEPTION and state.reason == BY_KERNEL:
            self.kernels[state.kernel_level, state.kernel_made].fail(state.kernel_code)
        if self.error:
            error, self.error = self.error, None
            raise error

    def _verify(self) -> None:
        """Take back a success that the user's own function does not bear out."""
        state, objective, top = self.state, self.objective, self.formats[-1]
        x = self.read(state.x.values)
        try:
            if not objective.vouches(x, state.x.f if top is FLOAT64 else math.nan):
                raise BecameBlackBox
            # A wrong hand-written gradient can vanish where the true one does not.
            doubted = objective.gradient == "user" and state.status & (FIRST_ORDER | ACCEPTABLE)
            limit = _REFUTING * max(state.tolerance, state.x.projected_norm) if doubted else 0.0
            if doubted and objective.slope_exceeds(x, top, limit):
                state.status = NOT_DESC
        except BecameBlackBox:
            self.start_over(x)
        if state.status == ACCEPTABLE and self.accepts and not self.accepts(x):
            state.status = state.progress.stuck

    def start_over(self, x: np.ndarray) -> None:
        """Get ready to go on from x, with the objective's new capture, or as a black box."""
        self._follow_objective()
        self.rule.prepare(self._proxy, self._options)
        self.load(x)

    def _follow_objective(self) -> None:
        state = self.state
        while (version := self.objective.refresh()) != self.version:
            offered = self.objective.formats
            if len(offered) == 1 and self.formats != offered:  # it has become a black box
                self.formats, self._levels[0] = offered, _level(offered[0])
                state.top = state.limit = 0
                if state.bounded:
                    self._round_bounds()
            if not self.objective.encloses:
                state.interval_f = state.interval_g = False
            with suppress(BecameBlackBox):
                self._request_kernels()
                self.version = version
                return

    def _request_kernels(self) -> None:
        state, objective = self.state, self.rule.source(self._proxy)
        self.kernels.clear()
        state.gradient_cost = values_of_f(objective, Kind.GRAD)
        state.estimates_g = self.objective.gradient == "differences"
        state.derived_g = objective.gradient == "derived"
        state.fused = self.rule.fuses and objective.fused
        intervals = F * state.interval_f | G * state.interval_g
        for level, fmt in enumerate(self.formats):
            self._levels[level].product = self._levels[level].squares = Call()
            for made, name in [(F | G, "both")] if state.fused else [(F, "obj"), (G, "grad")]:
                kernel = objective.kernel(_KINDS[made], fmt, bool(made & intervals))
                self.kernels[level, made] = kernel
                setattr(self._levels[level], name, Call(kernel.address, kernel.context or 0))

    def _allocate(self) -> None:
        state = self.state
        vectors = [state.scratch, state.spare, state.direction, state.x.values, state.x.gradient]
        vectors += [state.c.values, state.c.gradient, state.probe.values, state.probe.gradient]
        vectors.append(state.refuge.values)
        if state.bounded:
            vectors += [point.whole_gradient for point in (state.x, state.c, state.probe)]
            vectors.append(state.box.room)
            self._round_bounds()
        self._vectors = allocate(vectors, state.whole.stop)
        self.stage = self._vectors[0, : state.n]

    def _round_bounds(self) -> None:
        from .engine import bounds

        for name in ("project", "reduce", "place", "snap", "retreat", "measure_pair", "runs_off"):
            setattr(self.state.box, name, getattr(bounds, name).address)
        self.rounded: list[Bounds] = []  # by level, in the memory that the engine reads
        for level, fmt in zip(self._levels, self.formats, strict=False):
            *ends, tight = self.bounds.within(fmt)
            level.fits, rows = (
                not tight.any(),
                allocate([level.lower, level.upper], self.state.whole.stop),
            )
            level.lower.code = level.upper.code = fmt.code
            for row, end in zip(rows.view(fmt.dtype), ends, strict=True):
                row[: end.size], row[end.size : self.state.whole.stop] = end, 0
            self.rounded.append(Bounds(*rows.view(fmt.dtype)[:, : self.state.n]))

    def rest(self) -> None:
        self.rule.rest()
        if self._vectors.nbytes > KEPT_BYTES:
            self.stage = self._vectors = np.empty(0)

    def load(self, x: np.ndarray) -> None:
        self.stage[:] = x
        load_start.native(self.state)

    def read(self, vector: Vector) -> np.ndarray:
        """A float64 copy."""
        export.native(self.state, vector)
        return self.stage.copy()
