"""The limited-memory BFGS step: s = -H g / sigma, where sigma is 1 after each new pair."""

import ctypes
from typing import Any

import numpy as np

from mpr2nb._compiler.codegen.threads import thread_count
from mpr2nb._native.lanes import LANES
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.prediction import gradient_level
from mpr2nb._solvers.engine.rule import Host, StepRule
from mpr2nb._solvers.engine.state import State
from mpr2nb._solvers.engine.storage import KEPT_BYTES, allocate, pointer

from .pair_records import BLOCK, PRODUCTS, Memory, Pair, Share
from .pairs import drop_pairs, quasi_newton_direction, remember_pair

LIBRARY = "lbfgs"
DEFAULT_PAIRS = 10
_MAX_SHORTENING = 10.0  # a parabola through a wild value of f would give next to no step


@Routine
def begin(state: State, memory: Memory) -> None:
    for slot in range(memory.capacity + 1):
        memory.order[slot] = slot
    drop_pairs(state, memory)
    state.next_level = gradient_level(state, 0)


@Routine
def respond(state: State, memory: Memory) -> None:
    settings = state.settings
    if state.accepted:
        # A new pair resets sigma. Without one the curvature is not positive, so go further.
        state.sigma = max(settings.sigma_min, settings.gamma1 * state.sigma)
    else:
        fitted = 2.0 * (1.0 - state.rho)  # to the minimum of a parabola
        state.sigma *= max(settings.gamma2, fitted if fitted < _MAX_SHORTENING else _MAX_SHORTENING)


@Routine
def learn(state: State, memory: Memory) -> None:
    if remember_pair(state, memory):
        state.sigma = 1.0


class LBFGSRule(StepRule):
    routines = {
        "begin": begin,
        "propose": quasi_newton_direction,
        "respond": respond,
        "learn": learn,
        "restart": drop_pairs,
    }
    # A bad gradient lingers in the pairs, so what an audit found fades slowly.
    traits = {"compares_gradients": True, "fade": 0.99}
    fuses = True
    memory: Memory

    def __init__(self) -> None:
        self.memory = Memory()
        self._vectors = np.empty(0)

    def prepare(self, host: Host, options: dict[str, Any]) -> None:
        state, memory, pairs = host.state, self.memory, int(options.get("memory", DEFAULT_PAIRS))
        if pairs != memory.capacity or not self._vectors.size:
            self._allocate(state, pairs)
        threads = min(thread_count(), memory.blocks) if memory.blocks > 1 else 1
        if threads != memory.threads:
            self._provide(threads)

    def _allocate(self, state: State, pairs: int) -> None:
        memory, slots = self.memory, pairs + 1
        memory.blocks = -(-state.whole.stop // BLOCK)
        self._pairs = (Pair * slots)()
        self._order, self._products = np.zeros(slots, np.int64), np.zeros((slots, 2, slots))
        self._block_sums = np.zeros((slots, PRODUCTS * memory.blocks))
        for pair, products, sums in zip(self._pairs, self._products, self._block_sums, strict=True):
            pair.s_dot_y, pair.y_dot_y, pair.block_sums = map(pointer, (*products, sums))
        vectors = [vector for pair in self._pairs for vector in (pair.s, pair.y)]
        vectors += [memory.base, memory.newest_y, memory.trial_y]
        self._vectors = allocate(vectors, state.whole.stop)
        memory.pairs = self._pairs  # type: ignore[assignment]
        memory.order = pointer(self._order, ctypes.c_int64)
        memory.capacity, memory.lowest_code = pairs, state.levels[0].code

    def _provide(self, threads: int) -> None:
        self._shares = (Share * threads)()
        self._share_sums = np.zeros((threads, 2 * LANES))  # a cache line apart
        for share, sums in zip(self._shares, self._share_sums, strict=True):
            share.span.sums = pointer(sums)
        self.memory.shares, self.memory.threads = self._shares, threads  # type: ignore[assignment]

    def rest(self) -> None:
        if self._vectors.nbytes > KEPT_BYTES:
            self._vectors = np.empty(0)
