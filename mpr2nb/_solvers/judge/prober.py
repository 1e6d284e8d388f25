"""The judge's memory, and the jobs that its compiled test leaves to Python."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._models.noise import noise_level, spread
from mpr2nb._solvers.engine import state as codes
from mpr2nb._solvers.engine.driver import now
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.rule import Host
from mpr2nb._solvers.engine.storage import allocate, attach, view
from mpr2nb._solvers.linear.interface import OUT_OF_ITERATIONS, Curvature

from .margins import CLEAR, LAST_DIGITS, ONE_BY_ONE, PROBED, ROUNDINGS, SURE
from .minimum_test import estimate_errors, rounded_away
from .records import (
    CANNOT_TELL,
    ENDLESS,
    FORGIVE,
    LOWER,
    MEASURE_NOISE,
    MINIMUM,
    NEEDS_DIGITS,
    REFIT,
    TRY_BOUNDS,
    Judge,
)
from .site import Site
from .spectrum import Ended
from .survey import Survey


class Prober:
    """`variables` are those that the last answer is about: flat ones, or those at fault."""

    def __init__(
        self,
        host: Host,
        judge: Judge,
        curvature: Curvature,
        refit: Callable[[np.ndarray], None] | None,
    ) -> None:
        """A black box has `refit`, after which its differences owe nothing to earlier points."""
        self._host, self._judge, self._curvature, state = host, judge, curvature, host.state
        judge.is_black_box, self._refit = bool(refit), refit
        names = "move softest errors" + " lower upper" * bool(state.bounded)
        self.arrays = attach(judge, names, state.n)
        self._rooms = allocate([judge.x_room, judge.g_room], state.whole.stop)
        owner = weakref.proxy(self)
        self._callback = host.callback(lambda: owner._assist())
        judge.assist = self._callback.address
        self._named = np.zeros(0, int), -1

    @property
    def variables(self) -> np.ndarray:
        variables, moves = self._named
        return variables if moves == self._host.state.moves else variables[:0]

    def _assist(self) -> None:
        with suppress(Ended), np.errstate(all="ignore"):
            if self._judge.job == FORGIVE:
                self._forgive()
            elif self._judge.job == REFIT and self._refit:
                self._refit(self._host.read(self._host.state.x.values))
            elif self._judge.job == MEASURE_NOISE:
                self._measure_noise(self._site())
            elif self._judge.job == TRY_BOUNDS:
                is_held = not self._loosely_held(self._site()).any()
                self._judge.answer = MINIMUM if is_held else CANNOT_TELL
            else:
                self._survey()

    def _forgive(self) -> None:
        """An error where no step has gone only shows that f is not defined there."""
        host, state = self._host, self._host.state
        if state.status == codes.EXCEPTION and state.reason == codes.BY_KERNEL:
            kernel = host.kernels[state.kernel_level, state.kernel_made]
            if isinstance(kernel.error(state.kernel_code), Exception):
                state.status = codes.RUNNING

    def value(self, point: np.ndarray, wanted: int = codes.F) -> float:
        """Raises Ended at the run's limits."""
        state = self._host.state
        if state.status == codes.RUNNING and now(state) > state.driver.deadline:
            state.status = codes.MAX_TIME
        view(state.scratch.data, state.n)[:] = point
        probe.native(state, wanted)
        self._forgive()
        if state.status != codes.RUNNING:
            raise Ended
        return state.probe.f

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        state = self._host.state
        self.value(point, codes.G)
        if not math.isfinite(state.probe.g_norm):
            return np.full(state.n, math.nan)
        return self._host.read(state.probe.gradient)

    def _site(self) -> Site:
        host, state = self._host, self._host.state
        self._free = np.ctypeslib.as_array(self._curvature.pinned, (state.n,)) == 0
        weights = abs(view(self._curvature.diagonal, state.n)) * self._free
        x, g = host.read(state.x.values), host.read(state.x.gradient)
        bounds = host.rounded[state.limit] if host.bounds else host.bounds
        return Site(
            x,
            state.x.f,
            g,
            bounds,
            self.value,
            state.levels[state.limit].unit,
            weights,
            self._gradient,
            bool(state.derived_g),
        )

    def _measure_noise(self, site: Site) -> None:
        """On each side of x, and not across it, where f may have a kink or a jump."""
        step = LAST_DIGITS * site.unit * site.x * spread(site.x.size) * (site.resolved & self._free)
        sides = (
            noise_level(site.value, site.x, site.f, side * step, site.bounds, beside=True)
            for side in (1, -1)
        )
        self._judge.noise = min(sides) if step.any() else 0.0

    def _loosely_held(self, site: Site) -> np.ndarray:
        """The pinned variables off whose bounds f does not rise as their slopes say."""
        state, judge, loose = self._host.state, self._judge, np.zeros(site.x.size, bool)
        slopes, widths = self._host.read(state.x.whole_gradient), site.bounds.widths
        rise = SURE * CLEAR * rounded_away(state, judge.noise, judge.energy)
        lengths = np.maximum(rise / abs(slopes), LAST_DIGITS * site.unit * abs(site.x))
        held = np.flatnonzero(~self._free & (widths > lengths))
        for group in np.array_split(held, min(held.size, ONE_BY_ONE)) if held.size else ():
            point = site.x.copy()
            point[group] += np.copysign(lengths, slopes)[group]
            loose[group] = not SURE * site.change(point) > slopes @ (point - site.x)
        return loose

    def _check_resolution(self, site: Site) -> None:
        """Rounding x may hide a gain only where f is smooth in the last digits of x."""
        energies, least = site.weights * site.x * site.x, rounded_away(self._host.state, 0.0, 0.0)
        share = LAST_DIGITS * site.unit
        for k in np.argsort(-energies)[: int(SURE)]:
            if not (ROUNDINGS * site.unit) ** 2 * energies[k] > SURE * least:
                break
            moves = [side * share * site.x * (np.arange(site.x.size) == k) for side in (1, -1)]
            changes = abs(np.array([site.change(site.bounds.clip(site.x + v)) for v in moves]))
            change = changes[np.isfinite(changes)].max(initial=0.0)
            if change < share**2 * energies[k] / CLEAR:
                site.resolved[k], site.weights[k] = change <= PROBED * least, 0.0
                site.meets_wall |= not np.isfinite(changes).all()
        self._judge.energy = float((site.weights * site.x) @ site.x)

    def _check_flatness(self, site: Site, flat: np.ndarray) -> None:
        """An angle of 1e15 only seems not to matter, as its own last digit is the noise."""
        is_noisy = self._judge.noise > PROBED * rounded_away(self._host.state, 0.0, 0.0)
        if flat.any() and is_noisy and not site.fall:
            nudges = LAST_DIGITS * site.unit * spread(int(SURE) ** 2)[:, None] * flat
            change = max(abs(site.change(site.bounds.clip(site.x * (1 + v)))) for v in nudges)
            if SURE * change > self._judge.noise and not site.change(site.x):
                site.resolved[flat] = False

    def _survey(self) -> None:
        state, judge, curvature, site = self._host.state, self._judge, self._curvature, self._site()
        self._check_resolution(site)
        if not (judge.noise and site.resolved.all()):
            self._measure_noise(site)
        site.margin = SURE * rounded_away(state, judge.noise, judge.energy)
        if not site.margin < math.inf:
            judge.answer, judge.reason = CANNOT_TELL, codes.BY_WALL
            return
        if judge.is_black_box and state.bounded:
            self._free |= self._loosely_held(site)
        diagonal = view(curvature.diagonal, state.n).copy()
        survey = Survey(site, (state, curvature), diagonal, self._free)
        survey.complete()
        self._check_flatness(site, survey.findings.flat & ~survey.curved)
        judge.answer, judge.reason, named = self._answer(site, survey)
        self._named = np.flatnonzero(named), state.moves
        if judge.answer == LOWER:
            judge.fall = site.fall
            judge.is_uphill = bool(CLEAR * site.g @ (site.lowest - site.x) > site.fall)
            view(state.probe.values.data, state.n)[:] = site.lowest
            state.probe.values.code = FLOAT64.code
        elif judge.answer == MINIMUM:
            self._estimate_errors(survey)

    def _answer(self, site: Site, survey: Survey) -> tuple[int, int, np.ndarray]:
        found = survey.findings
        if site.fall:
            reason = codes.BY_WALL if site.meets_wall or not site.resolved.all() else codes.BY_CRAWL
            return ENDLESS if site.is_endless else LOWER, reason, site.lowest != site.x
        if (rough := found.sloped | ~site.resolved).any():
            is_wall = found.beside_wall or site.meets_wall
            return CANNOT_TELL, codes.BY_WALL if is_wall else codes.BY_KINK, rough
        if found.drifting.any():
            return CANNOT_TELL, codes.BY_DRIFT, found.drifting
        if found.on_plateau.any():
            return CANNOT_TELL, codes.BY_PLATEAU, found.on_plateau
        if found.unexplored.any():
            return CANNOT_TELL, codes.BY_UNSOLVED, found.unexplored
        if survey.ending == OUT_OF_ITERATIONS:
            answer = NEEDS_DIGITS if self._curvature.provisional else CANNOT_TELL
            return answer, codes.BY_UNSOLVED, self._free
        return MINIMUM, 0, found.flat

    def _estimate_errors(self, survey: Survey) -> None:
        state, judge, curvature, n = self._host.state, self._judge, self._curvature, self._free.size
        spectrum, found = survey.spectrum, survey.findings
        # The lines have measured the directions without curvature.
        stiff = spectrum.values > spectrum.floor
        softest = (1 / spectrum.values[stiff]) @ abs(spectrum.directions[stiff])
        self.arrays["softest"][:] = softest
        judge.softest_energy = float(np.sum(1 / spectrum.values[stiff]))
        view(state.direction.data, n)[:] = survey.step - spectrum.soft_part(survey.step)
        view(curvature.weights, n)[:] = survey.weights
        np.ctypeslib.as_array(curvature.pinned, (n,))[:] = ~self._free
        curvature.is_factored = False
        estimate_errors(state, judge, curvature)
        errors = self.arrays["errors"]
        # The formula knows nothing of a variable without curvature.
        errors[:] = np.where(survey.curved, np.fmax(errors, found.reach), found.reach)
        errors[found.flat] = math.inf
