"""The memory and kernels behind one run's State."""

import ctypes
import math
from typing import Any

import numpy as np

from mpr2nb._base.counters import COUNTS
from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.codegen.threads import thread_count
from mpr2nb._models.model import Model, values_of_f
from mpr2nb._native.kernel import OUT_SIZE, Kernel, Kind
from mpr2nb._native.lanes import LANES, Vector

from .engine.state import (
    BLOCK,
    MPR2,
    NEWTON,
    OUTSIDE,
    PRODUCTS,
    Call,
    F,
    G,
    Level,
    Pair,
    Share,
    State,
)
from .engine.stopping import export, load_start

_KINDS = {F: Kind.OBJ, G: Kind.GRAD, F | G: Kind.OBJ_GRAD}
_KEPT_BYTES = 64 * 2**20  # an idle workspace frees its vectors if they take more


def _pointer(array: np.ndarray, kind: Any = ctypes.c_double) -> Any:
    """The caller keeps the array alive."""
    return ctypes.cast(array.ctypes.data, ctypes.POINTER(kind))


class Workspace:
    """It does not refer to its model, which may therefore keep it without making a cycle."""

    def __init__(self, model: Model, method: int, quasi_newton: bool) -> None:
        multi, objective = method == MPR2, model._objective
        self.formats = model._formats if multi else model._formats[-1:]
        self.kernels: dict[tuple[int, int], Kernel] = {}
        self.hessian: Kernel | None = None
        self.counts = np.zeros(COUNTS, np.int64)
        self.stage = self._vectors = self._recent = np.empty(0)
        self._version: int | None = None
        self._levels = (Level * len(self.formats))(*self._describe_levels(model, multi))
        self._out, self._sums = np.zeros(OUT_SIZE), np.zeros(LANES)
        state = self.state = State(n=model.n, method=method, levels=self._levels, hook=OUTSIDE)
        state.top = state.limit = len(self.formats) - 1
        if multi:
            state.gamma_dot, state.gamma_norm = model._gammas
            state.beta = state.gamma_norm / (1 + math.sqrt(1 - state.gamma_norm))
            state.interval_f, state.interval_g = (error == "interval" for error in model.error)
        state.c.tag = 1
        state.counts, state.out = _pointer(self.counts, ctypes.c_int64), _pointer(self._out)
        state.whole.sums = _pointer(self._sums)
        state.whole.stop = -(-model.n // LANES) * LANES
        state.memory.blocks = -(-state.whole.stop // BLOCK)
        state.memory.lowest_code = self.formats[0].code
        self._quasi_newton = quasi_newton
        self._objective = objective

    def _describe_levels(self, model: Model, multi: bool) -> list[Level]:
        levels = []
        for fmt in self.formats:
            level = Level(code=fmt.code, unit=fmt.unit_roundoff, largest=fmt.largest)
            level.tiny = fmt.smallest_normal
            if multi:
                level.obj_rel_err = model._relative_error(Kind.OBJ, fmt)
                level.grad_rel_err = model._relative_error(Kind.GRAD, fmt)
            levels.append(level)
        return levels

    def prepare(self, pairs: int) -> None:
        """Have current kernels, and memory for the settings."""
        version = self._objective.refresh()
        if version != self._version:
            self._request_kernels()
            self._version = version
        if pairs != self.state.memory.capacity or not self._vectors.size:
            self._allocate(pairs)
        if pairs:
            self._provide_threads()
        if self.state.settings.slow_history > self._recent.size:
            self._recent = np.empty(self.state.settings.slow_history)
            self.state.recent_f = _pointer(self._recent)

    def _provide_threads(self) -> None:
        memory = self.state.memory
        threads = min(thread_count(), memory.blocks) if memory.blocks > 1 else 1
        if threads != memory.threads:
            self._shares = (Share * threads)()
            self._share_sums = np.zeros((threads, 2 * LANES))  # a cache line apart
            for share, sums in zip(self._shares, self._share_sums, strict=True):
                share.span.sums = _pointer(sums)
            memory.shares, memory.threads = self._shares, threads  # type: ignore[assignment]

    def _request_kernels(self) -> None:
        state, objective = self.state, self._objective
        state.gradient_cost = values_of_f(objective, Kind.GRAD)
        state.derived_g = objective.gradient == "derived"
        # Quasi-Newton steps are nearly all accepted, so their gradients are seldom wasted.
        state.fused = self._quasi_newton and objective.fused
        intervals = F * state.interval_f | G * state.interval_g
        for level, fmt in enumerate(self.formats):
            for made, name in [(F | G, "both")] if state.fused else [(F, "obj"), (G, "grad")]:
                kernel = objective.kernel(_KINDS[made], fmt, bool(made & intervals))
                self.kernels[level, made] = kernel
                setattr(self._levels[level], name, Call(kernel.address, kernel.context or 0))
        if state.method == NEWTON:
            self.hessian = objective.kernel(Kind.HPROD, self.formats[-1])

    def _allocate(self, pairs: int) -> None:
        """Room is reserved for float64, but pages that a lower format never touches are free."""
        state, slots = self.state, pairs + 1 if pairs else 0
        self._pairs = (Pair * slots)()
        self._order, self._products = np.zeros(pairs + 1, np.int64), np.zeros((slots, 2, slots))
        vectors = [state.scratch, state.spare, state.x.values, state.x.gradient]
        vectors += [state.c.values, state.c.gradient]
        if pairs or state.method == NEWTON:
            vectors.append(state.direction)
        self._block_sums = np.zeros((slots, PRODUCTS * state.memory.blocks))
        for pair, products, sums in zip(self._pairs, self._products, self._block_sums, strict=True):
            pair.s_dot_y, pair.y_dot_y, pair.block_sums = map(_pointer, (*products, sums))
            vectors += [pair.s, pair.y]
        # An odd number of cache lines apart, so that vectors do not compete for cache sets.
        stride = (state.whole.stop // LANES | 1) * LANES
        self._vectors = np.empty(len(vectors) * stride + LANES)
        first = -self._vectors.ctypes.data // 8 % LANES
        for index, vector in enumerate(vectors):
            vector.data = _pointer(self._vectors[first + index * stride :], ctypes.c_uint8)
            vector.code = FLOAT64.code
        self.stage = self._vectors[first : first + state.n]
        state.memory.pairs = self._pairs  # type: ignore[assignment]
        state.memory.order = _pointer(self._order, ctypes.c_int64)
        state.memory.capacity = pairs

    def rest(self) -> None:
        if self._vectors.nbytes > _KEPT_BYTES:
            self.stage = self._vectors = np.empty(0)

    def load(self, x: np.ndarray) -> None:
        self.stage[:] = x
        load_start.native(self.state)

    def read(self, vector: Vector) -> np.ndarray:
        """A float64 copy."""
        export.native(self.state, vector)
        return self.stage.copy()
