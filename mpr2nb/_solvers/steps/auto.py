"""The automatic rule: it sets up the race, and provides each rule when it is first needed."""

from __future__ import annotations

import ctypes
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from mpr2nb._base.logs import log
from mpr2nb._models.noise import noise_level, spread
from mpr2nb._native.kernel import Objective
from mpr2nb._solvers.engine.rule import Host, StepRule
from mpr2nb._solvers.engine.state import Rule
from mpr2nb._solvers.engine.storage import KEPT_BYTES, attach, pointer
from mpr2nb._solvers.judge.prober import Prober
from mpr2nb._solvers.judge.spectrum import Ended
from mpr2nb._solvers.linear.choice import Hessians
from mpr2nb._solvers.linear.skyline import invert_squares

from . import newton, race
from .decisions import TEXTS
from .heuristics import IN_USE, ITERATION_WORK, NOISE_STEP, PAIR_WORK, SMALL_WORK, UNKNOWN_WORK
from .lbfgs import DEFAULT_PAIRS, LBFGSRule
from .opaque import Opaque
from .opaque_squares import OpaqueSquares


class AutoRule(StepRule):
    routines = {
        "begin": race.begin,
        "propose": race.propose,
        "respond": race.respond,
        "learn": race.learn,
        "restart": race.restart,
        "examine": race.examine,
    }
    traits: dict[str, Any] = {}  # type: ignore[misc]
    fuses = True
    memory: race.Race

    def __init__(self) -> None:
        self.memory = race.Race()
        self._lbfgs = LBFGSRule()
        self._lbfgs.memory = self.memory.pairs
        self._hessians: Hessians | None = None

    def source(self, host: Host) -> Objective:
        box = getattr(host.objective, "_box", None)
        self._opaque = box and (OpaqueSquares if host.objective.residuals else Opaque)(
            host, box, self.memory.newton
        )
        self._hessians = None
        return self._opaque or host.objective

    def prepare(self, host: Host, options: dict[str, Any]) -> None:
        memory, self._host = self.memory, host
        if self._hessians is None:
            self._set_up(host)
        memory.newton.heuristics = IN_USE
        memory.newton.trace.write = self._callbacks[2].address if options.get("trace") else 0
        if host.bounds:
            ends = host.rounded[host.state.limit]
            self.prober.arrays["lower"][:], self.prober.arrays["upper"][:] = ends.lower, ends.upper
        self._options = {"memory": self._plan_turns(host)} | options
        memory.sweep_cost = PAIR_WORK * self._options["memory"] * host.state.n
        fit = host.objective.residuals
        for name in ("gain_share", "step_share"):
            setattr(memory.newton.judge, name, fit.shares[name] if fit else 0.0)
        memory.has_newton = memory.has_lbfgs = False
        memory.in_newton = memory.starts_with_newton
        self._provide()

    def _set_up(self, host: Host) -> None:
        memory, state, structure = self.memory, host.state, host.objective.structure()
        known = self._opaque or structure
        work = known.work if known else UNKNOWN_WORK * state.n
        record = memory.newton
        self._hessians = Hessians(host, self._opaque or host.objective, record.curvature, work)
        self.prober = Prober(
            host, record.judge, record.curvature, self._opaque.refit if self._opaque else None
        )
        self._arrays = attach(record, "sizes spare other_spare", state.n)
        self._frozen = np.zeros(state.n, np.uint8)
        record.frozen = pointer(self._frozen, ctypes.c_uint8)
        record.x_room, record.g_room = record.judge.x_room, record.judge.g_room
        record.doubts_gradient = host.objective.gradient == "user"
        if state.bounded:
            self._add_bounds(host)
        owner = weakref.proxy(self)
        jobs = lambda: owner._measure_noise(), lambda: owner._provide(), lambda: owner._trace()
        self._callbacks = [host.callback(job) for job in jobs]
        record.measure_noise, memory.provide = (each.address for each in self._callbacks[:2])
        memory.step_cost = work + ITERATION_WORK
        memory.first_newton_cost = cost = memory.step_cost + self._hessians.expected_cost()
        record.is_dear = cost > SMALL_WORK and not self._opaque
        memory.by_weights = race.divide_by_weights.address
        memory.by_hessian = race.solve_with_hessian.address
        memory.pairs.preconditioner = ctypes.addressof(memory)
        steps = {name: getattr(newton, name).address for name in ("propose", "respond", "learn")}
        memory.newton_rule = Rule(
            memory=ctypes.addressof(record), compares_gradients=True, fade=0.9, **steps
        )

    def _plan_turns(self, host: Host) -> int:
        """Returns the number of pairs for L-BFGS."""
        memory, hessians, n = self.memory, self._hessians, host.state.n
        assert hessians
        cost, work = memory.first_newton_cost, memory.step_cost - ITERATION_WORK
        lbfgs_cost = memory.step_cost + PAIR_WORK * DEFAULT_PAIRS * n
        is_cheap = cost < IN_USE.cheap_newton * lbfgs_cost and work > 2 * lbfgs_cost / 3
        is_banded_fit = bool(host.objective.residuals and hessians.is_band)
        memory.starts_with_newton = cost < SMALL_WORK or is_cheap or is_banded_fit
        is_kept = cost > IN_USE.kept_hessians and n**2 < work / 10
        memory.keeps_hessians = is_kept and not (self._opaque or hessians.is_whole)
        # Where the pairs cost more than f, a few do: Newton's rule takes the hard cases.
        return int(IN_USE.few_pairs) if 2 * memory.step_cost < lbfgs_cost else DEFAULT_PAIRS

    def _add_bounds(self, host: Host) -> None:
        from .faces import pin_held, stay_inside

        face, judge = self.memory.newton.face, self.memory.newton.judge
        face.lower, face.upper = judge.lower, judge.upper
        self._arrays |= attach(face, "step slope", host.state.n)
        face.pin_held, face.stay_inside = pin_held.address, stay_inside.address

    def _provide(self) -> None:
        memory = self.memory
        assert self._hessians
        if memory.in_newton:
            self._hessians.start()
            memory.has_newton = True
            return
        with self._host.untimed():
            self._lbfgs.prepare(self._host, self._options)
            memory.lbfgs_rule, memory.has_lbfgs = self._lbfgs.record(), True

    def _measure_noise(self) -> None:
        """For the steps. The judge makes its own measurement."""
        host, state, record = self._host, self._host.state, self.memory.newton
        x, unit = host.read(state.x.values), state.levels[state.limit].unit
        with suppress(Ended), np.errstate(all="ignore"):
            if self._opaque:
                record.noise = self._opaque.measure_noise(x)
            else:
                step = min(NOISE_STEP * unit, unit**0.5) * abs(x) * spread(state.n)
                record.noise = noise_level(self.prober.value, x, state.x.f, step, host.bounds)
        level = state.levels[state.top]
        level.f_noise = max(level.f_noise, 2 * record.noise)

    def _trace(self) -> None:
        state, event = self._host.state, self.memory.newton.trace.event
        log(f"auto, iteration {state.nit}, f = {state.x.f:.10g}: {TEXTS[event]}")

    @property
    def can_invert(self) -> bool:
        return bool(self._hessians and self._hessians.can_invert)

    def inverse_of_squares(self) -> np.ndarray | None:
        """After a fit."""
        state, curvature = self._host.state, self.memory.newton.curvature
        if not self.can_invert:
            return None
        inverse = np.empty((state.n, state.n))
        return inverse if invert_squares.native(state, curvature, pointer(inverse)) else None

    def without_python(self, routine: int) -> None:
        memory, hessians = self.memory, self._hessians
        assert hessians
        hessians.start()
        memory.has_newton, curvature = True, memory.newton.curvature
        if curvature.has_squares:  # every run begins with it
            curvature.gauss_newton = True
            hessians.compile()
        curvature.assist = memory.newton.measure_noise = memory.newton.judge.assist = routine

    def compile_missing(self) -> bool:
        state, curvature = self._host.state, self.memory.newton.curvature
        product = state.levels[curvature.level].product
        if product.address or not self._hessians:
            return False
        self._hessians.compile()
        return bool(product.address)

    def rest(self) -> None:
        self._lbfgs.rest()
        if self._hessians and self._hessians.nbytes() > KEPT_BYTES:
            self._hessians = None
            del self._arrays, self.prober, self._callbacks
