"""The automatic rule: it sets up the race, and provides each rule when it is first needed."""

from __future__ import annotations

import ctypes
import weakref
from typing import Any

import numpy as np

from mpr2nb._native.kernel import Objective
from mpr2nb._solvers.engine.rule import Host, StepRule
from mpr2nb._solvers.engine.state import Rule
from mpr2nb._solvers.engine.storage import KEPT_BYTES, allocate, attach, pointer

from . import newton, race
from .escapes import Lookout
from .hessians import Hessians
from .lbfgs import DEFAULT_PAIRS, LBFGSRule
from .opaque import Opaque
from .opaque_squares import OpaqueSquares
from .skyline import invert_squares

_UNKNOWN_WORK = 100  # simple operations for each variable, in kernels whose program we lack
_ITERATION_WORK = 2000  # the engine's own, whatever n
_PAIR_WORK = 8  # for each variable and pair, in the sweeps of L-BFGS
_FEW_PAIRS = 5
_CHEAP_NEWTON = 4.0  # L-BFGS steps that a Newton step may cost, for a large run to start with it
_SMALL_WORK = 3e6  # a Newton step below it takes about a millisecond, and always comes first
_KEPT_HESSIANS = 3e7  # the work from which a Hessian is reused as a preconditioner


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
        if self._opaque:
            self._opaque.differences.restart()
        if host.bounds:
            ends = host.rounded[host.state.limit]
            self.arrays["lower"][:], self.arrays["upper"][:] = ends.lower, ends.upper
        self.lookout.flat, self.lookout.walls = self.lookout.flat[:0], {}
        self._options = {"memory": self._pairs} | options
        memory.sweep_cost = _PAIR_WORK * self._options["memory"] * host.state.n
        memory.newton.gradient_noise = 0.0
        fit = host.objective.residuals
        for name in ("gain_share", "step_share"):
            setattr(memory.newton, name, fit.shares[name] if fit else 0.0)
        memory.has_newton = memory.has_lbfgs = False
        memory.in_newton = memory.starts_with_newton
        self._provide()

    def _set_up(self, host: Host) -> None:
        memory, state, structure = self.memory, host.state, host.objective.structure()
        known = self._opaque or structure
        work = known.work if known else _UNKNOWN_WORK * state.n
        record = memory.newton
        self._hessians = Hessians(host, self._opaque or host.objective, record.curvature, work)
        self.arrays = attach(record, "start sizes spare softest", state.n)
        self._moved = np.zeros(state.n, np.uint8)
        record.moved = pointer(self._moved, ctypes.c_uint8)
        self._rooms = allocate([record.x_room, record.g_room], state.whole.stop)
        if state.bounded:
            self._add_bounds(host)
        self.lookout, owner = Lookout(host, record, self._opaque), weakref.proxy(self)
        self._callbacks = host.callback(self.lookout), host.callback(lambda: owner._provide())
        record.inspect, memory.provide = (callback.address for callback in self._callbacks)
        memory.step_cost = work + _ITERATION_WORK
        memory.first_newton_cost = cost = memory.step_cost + self._hessians.expected_cost()
        lbfgs_cost = memory.step_cost + _PAIR_WORK * DEFAULT_PAIRS * state.n
        # Where the pairs cost more than f, a few do: Newton's rule takes the hard cases.
        self._pairs = _FEW_PAIRS if 2 * memory.step_cost < lbfgs_cost else DEFAULT_PAIRS
        record.thrifty = cost > _SMALL_WORK and not self._opaque
        memory.starts_with_newton = cost < _SMALL_WORK or (
            cost < _CHEAP_NEWTON * lbfgs_cost and work > 2 * lbfgs_cost / 3
        )
        memory.starts_with_newton |= bool(host.objective.residuals and self._hessians.is_band)
        memory.keeps_hessians = (
            cost > _KEPT_HESSIANS
            and state.n**2 < work / 10
            and not (self._opaque or self._hessians.is_whole)
        )
        memory.by_weights, memory.by_hessian = (
            race.divide_by_weights.address,
            race.solve_with_hessian.address,
        )
        memory.pairs.preconditioner = ctypes.addressof(memory)
        steps = {name: getattr(newton, name).address for name in ("propose", "respond", "learn")}
        memory.newton_rule = Rule(
            memory=ctypes.addressof(record), compares_gradients=True, fade=0.9, **steps
        )

    def _add_bounds(self, host: Host) -> None:
        from .faces import pin_held, stay_inside

        face = self.memory.newton.face
        self.arrays |= attach(face, "lower upper step slope", host.state.n)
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

    def x_error(self) -> np.ndarray:
        """After a success."""
        errors = self.arrays["spare"].copy()
        for variable, distance in self.lookout.walls.items():
            errors[variable] = min(errors[variable], distance)
        if self.lookout.flat.size:
            errors[self.lookout.flat] = np.inf
        return errors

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
        curvature.assist = memory.newton.inspect = routine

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
            del self.arrays, self._rooms, self.lookout, self._callbacks
