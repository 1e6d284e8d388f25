"""Look around a point at which the derivatives promise nothing more, by trying f itself.

The directions worth trying are those of negative or no curvature, of variables that no longer
change f, and of variables that have never moved. If f falls along one, that is the next step.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

import numpy as np

from mpr2nb._models.noise import noise_level, spread
from mpr2nb._solvers.engine.driver import now
from mpr2nb._solvers.engine.evaluation import probe
from mpr2nb._solvers.engine.rule import Host
from mpr2nb._solvers.engine.state import (
    BY_DRIFT,
    BY_KERNEL,
    BY_PLATEAU,
    EXCEPTION,
    FIRST_ORDER,
    MAX_TIME,
    NOT_DESC,
    RUNNING,
    STALLED,
    F,
    G,
)
from mpr2nb._solvers.engine.storage import pointer, view

from .curvature import FLAT, factorize, multiply, solve
from .lines import FAR, Falls, Side, edge, explore
from .newton_records import MEASURE_NOISE, Newton
from .opaque import Opaque
from .verdict import BLIND, SMALL, SOFT, UNSETTLED, hidden_gain

_NOISE_STEP = 1e6  # unit roundoffs of each variable, between the values that measure the noise
_MARGIN = 4.0  # times the hidden gain: a change of f that is surely real
_FIRST_RISE = 100.0  # margins that curvature should add to f at the first distance tried
_SIZED_RANGE = 1e-8, 1e-3, 2e3  # the least and most first distance, and the last, in sizes
_UNSIZED_RANGE = 1e-20, 1e-20, 1e15  # the same for variables that have always been 0
_ONE_BY_ONE = 16  # variables that are tried alone; more are tried together too
_LANCZOS_STEPS, _INVERSE_STEPS = 12, 6
_ALL_DIRECTIONS = 24  # variables up to which the Krylov space is the whole space
_VALLEY_STEPS = 0.02, 0.3  # in sizes
_CORRECTIONS, _DAMPING = 5, 1e-6  # Newton steps back into a valley, which hardly move along it
_UNDETERMINED = 0.01  # of a variable's size, over which f stays level
_INVOLVED = 1e-3  # of a direction's largest entry
_OUTWARD_STEPS, _GROWN = 4, 1e4  # either shows a drift, where f is level further out
_KEPT = 0.01  # of a move's squared length, below which the bounds have stopped it
_OUTERMOST = 0.99
_SPARE_JUMPS = 30  # beyond one for each variable: by then they only follow a drift or noise


class _Ended(Exception):
    """A limit or an error has ended the run."""


class Lookout:
    def __init__(self, host: Host, newton: Newton, opaque: Opaque | None) -> None:
        self._host, self._newton, self._opaque = host, newton, opaque
        self.flat = np.zeros(0, int)  # the variables that f does not determine
        self.walls: dict[int, float] = {}  # for some without curvature: a distance at which f rises

    def __call__(self) -> None:
        state, newton = self._host.state, self._newton
        self._x, self._f = self._host.read(state.x.values), state.x.f
        self._sizes = view(newton.sizes, state.n)
        with suppress(_Ended), np.errstate(all="ignore"):
            if newton.job == MEASURE_NOISE:
                self._measure_noise()
            else:
                self._look_around()

    def _probe(self, point: np.ndarray, wanted: int = F) -> float:
        host, state = self._host, self._host.state
        if state.status == RUNNING and now(state) > state.driver.deadline:
            state.status = MAX_TIME
        view(state.scratch.data, state.n)[:] = point
        probe(state, wanted)
        if state.status == EXCEPTION and state.reason == BY_KERNEL:
            kernel = host.kernels[state.kernel_level, state.kernel_made]
            if isinstance(kernel.error(state.kernel_code), Exception):  # no step has gone there
                state.status = RUNNING
        if state.status != RUNNING:
            raise _Ended
        return state.probe.f

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        state = self._host.state
        self._probe(point, G)
        known = math.isfinite(state.probe.g_norm)
        return self._host.read(state.probe.gradient) if known else np.full(state.n, math.nan)

    def _measure_noise(self) -> None:
        state, newton = self._host.state, self._newton
        if self._opaque:
            newton.noise = self._opaque.measure_noise(self._x)
        else:
            unit = state.levels[state.limit].unit
            step = min(_NOISE_STEP * unit, unit**0.5) * abs(self._x) * spread(state.n)
            newton.noise = noise_level(self._probe, self._x, self._f, step, self._host.bounds)
        level = state.levels[state.top]
        level.f_noise, newton.noise_known = max(level.f_noise, 2 * newton.noise), True

    def _look_around(self) -> None:
        state, newton = self._host.state, self._newton
        self._diagonal, step = (
            abs(view(newton.curvature.diagonal, state.n)),
            view(state.direction.data, state.n),
        )
        self._weights = np.where(
            self._diagonal > 0, self._diagonal, view(newton.curvature.weights, state.n)
        )
        self._blind = self._diagonal * self._sizes**2 <= BLIND * newton.hidden_gain
        self._blind &= (self._sizes > 0) | (self._diagonal == 0)
        self._free = np.ctypeslib.as_array(newton.curvature.pinned, (state.n,)) == 0
        self._blind = (self._blind | (abs(step) > UNSETTLED * self._sizes)) & self._free
        # Where f should rise at once in every direction, its noise only matters if it does not.
        plain = newton.converged and newton.firm and not self._blind.any()
        if not (newton.noise_known or (plain and self._search(step) is None)):
            self._measure_noise()
        found = self._search(step) if newton.noise_known else None
        if found is None:
            self._conclude()
        elif self._host.objective.gradient == "user" and not newton.converged:
            state.status = NOT_DESC  # f falls where the gradient could find no way
        elif newton.jumps >= _SPARE_JUMPS + min(state.n, _SPARE_JUMPS):
            state.status, state.reason = STALLED, BY_DRIFT
        else:
            step[:], newton.jump = -found.t * self._direction, found.gain
            state.next_level, state.rule.least_level = state.limit, state.top
            newton.jumps += 1

    def _search(self, step: np.ndarray) -> Falls | None:
        state, newton = self._host.state, self._newton
        newton.hidden_gain = hidden_gain(state, newton)
        self._margin, left = _MARGIN * newton.hidden_gain, abs(self._f)
        # What is left of f may go with the last digits of x.
        if newton.vanishing >= 2 and left * state.levels[state.top].unit ** 0.5 < newton.gain:
            self._margin = max(self._margin, left)
        self._level, self._open, self._plateau = np.zeros((3, state.n), bool)
        self.walls = {}
        try:
            self._try_variables()
            if not (newton.converged and newton.firm):
                self._try_soft_directions()
            if step.any():
                self._try(-step, 2 * newton.gain, notes=False)
        except Falls as found:
            return found.with_traceback(None)
        return None

    def _conclude(self) -> None:
        state, newton = self._host.state, self._newton
        start = abs(view(newton.start, state.n))
        grown = self._open & (abs(self._x) > _GROWN * start) & (start > 0)
        outermost = (
            self._level & (abs(self._x) >= _OUTERMOST * self._sizes) & (abs(self._x) > start)
        )
        drifting = grown | (
            outermost if max(newton.outward, newton.valley_jumps + 1) >= _OUTWARD_STEPS else False
        )
        bounds = self._host.bounds
        drifting = drifting & np.isinf(np.where(self._x > 0, bounds.upper, bounds.lower))
        self.flat = np.flatnonzero(self._level)
        if drifting.any() or self._plateau.any():
            state.status, state.reason = STALLED, BY_DRIFT if drifting.any() else BY_PLATEAU
            self.flat = np.flatnonzero(drifting if drifting.any() else self._plateau)
        elif newton.converged:
            state.status = FIRST_ORDER

    def _try(self, direction: np.ndarray, bend: float, notes: bool = True) -> tuple[Side, Side]:
        """Both ways. `bend` is the curvature along the direction."""
        if bend < 0:  # it says where f falls, however small some variable has always been
            t = math.sqrt(2 * _FIRST_RISE * self._margin / -bend)
            for self._direction in (direction, -direction) if 0 < t < math.inf else ():
                explore(partial(self._change, self._direction), self._margin, t, 2 * t, False)
        sized = self._sizes > 0
        reach = np.max(abs(direction[sized]) / self._sizes[sized], initial=0.0)
        least, most, last = _SIZED_RANGE if reach else _UNSIZED_RANGE
        scale = reach or np.max(abs(direction))
        first = scale * math.sqrt(2 * _FIRST_RISE * self._margin / bend) if bend > 0 else 0.0
        first = max(least, min(first, most) if reach else first if first < math.inf else least)
        sides = []
        for self._direction in direction / scale, -direction / scale:
            sides.append(
                explore(
                    partial(self._change, self._direction),
                    self._margin,
                    first,
                    max(last, 2 * first),
                    bool(reach),
                )
            )
        near, far = sorted(sides)
        if reach and near.level_to < FAR and far.level_to == math.inf and notes:
            self._direction = direction / scale * (1 if near is sides[0] else -1)
            near = edge(
                partial(self._change, self._direction), self._margin, near.level_to, near.rises_at
            )
        level = far.level_to >= _UNDETERMINED if reach else far.level_to == math.inf
        if notes and level:
            involved = self._involved(direction)
            self._level |= involved
            self._open |= involved & (far.level_to == math.inf) & (near.level_to < math.inf)
            # A wall beyond where the variable has been belongs to a term that is 0 for good.
            self._plateau |= involved & (near.saturates and near.level_to <= 1 < far.level_to)
        return near, far

    def _involved(self, direction: np.ndarray) -> np.ndarray:
        shares = abs(direction) * np.sqrt(self._weights)
        return shares >= _INVOLVED * shares.max()

    def _change(self, direction: np.ndarray, t: float) -> float:
        """Along the line's projection on the bounds, which are a wall once they stop most of it."""
        point = self._x + t * direction
        inside = self._host.bounds.clip(point)
        if inside is point:
            return self._probe(point) - self._f
        kept, wanted = (self._weights @ (end - self._x) ** 2 for end in (inside, point))
        change = self._probe(inside) - self._f if (inside != self._x).any() else 0.0
        return change if change < -self._margin or kept >= _KEPT * wanted else math.inf

    def _try_variables(self) -> None:
        n, newton = self._x.size, self._newton
        moved = np.ctypeslib.as_array(newton.moved, (n,))
        unmoved, blind = (self._x == view(newton.start, n)) & (moved == 0) & self._free, self._blind
        # Bounds may block the direction of least curvature on both sides, but not one variable.
        bends = view(newton.curvature.diagonal, n)
        unmoved |= self._free & (bends < 0)
        for chosen in np.flatnonzero(unmoved & ~blind), np.flatnonzero(blind):
            if chosen.size > _ONE_BY_ONE:
                chosen = self._try_together(chosen)
            for k in chosen:
                sides = self._try((np.arange(n) == k).astype(float), bends[k])
                if blind[k] and self._sizes[k]:
                    self.walls[int(k)] = max(side.rises_at for side in sides) * self._sizes[k]

        # Data that a model can separate send several variables outwards together.
        way = np.where(blind, self._x - view(newton.start, n), 0.0)
        if np.count_nonzero(way) > 1:
            self._try(way, 0.0)
        # In a product of variables that are all 0, none counts alone.
        signs = np.where(blind, np.where(self._sizes > 0, self._sizes, 1.0) * abs(spread(n)), 0.0)
        for _ in range(2 if blind.sum() > 1 else 0):
            self._try(signs, 0.0, notes=False)
            signs[np.flatnonzero(blind)[0]] *= -1

    def _try_together(self, chosen: np.ndarray) -> np.ndarray:
        """Returns a few to try alone. The gradient beside x shows which of them lower f."""
        direction = np.zeros(self._x.size)
        direction[chosen] = (
            abs(spread(chosen.size)) * np.where(self._sizes > 0, self._sizes, 1.0)[chosen]
        )
        level = self._try(direction, float(self._diagonal @ direction**2))[0].level_to == math.inf
        for sign in () if level else (1, -1):
            slopes = sign * direction * self._gradient(self._x + sign * _SIZED_RANGE[0] * direction)
            if (slopes < 0).any():
                self._try(direction * (slopes < 0), 0.0, notes=False)
        return chosen[:0] if level else chosen[:: chosen.size // 3]

    def _apply(self, operation: object, vector: np.ndarray) -> np.ndarray:
        state, result = self._host.state, np.empty(vector.size)
        operation(state, self._newton.curvature, pointer(vector), pointer(result))  # type: ignore[operator]
        if state.status != RUNNING:
            raise _Ended
        return np.where(self._free, result, 0.0)

    def _ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Of H scaled to a unit diagonal, from a Krylov space of it or of its shifted inverse."""
        n, roots, iterative = self._x.size, np.sqrt(self._weights), self._newton.curvature.iterative
        if (free := np.flatnonzero(self._free)).size <= _ALL_DIRECTIONS:
            basis = (free[:, None] == np.arange(n)).astype(float)
            images = [self._apply(multiply, v / roots) / roots for v in basis]
        else:
            basis, images, v = (
                np.empty((_LANCZOS_STEPS if iterative else _INVERSE_STEPS, n)),
                [],
                spread(n) * self._free,
            )
            for k in range(len(basis)):
                v = v if iterative else self._apply(solve, v * roots) * roots
                before = np.linalg.norm(v)
                for _ in range(2):  # once leaves too much of a vector that is nearly in the space
                    v -= (basis[:k] @ v) @ basis[:k]
                if not before * 1e-12 < (size := np.linalg.norm(v)) < math.inf:
                    break
                basis[k] = v / size
                images.append(self._apply(multiply, basis[k] / roots) / roots)
                v = (images[-1] if iterative else basis[k]).copy()
            basis = basis[: len(images)]
        projected = np.nan_to_num(
            np.array([basis @ image for image in images]).reshape(len(basis), len(basis)),
            posinf=0,
            neginf=0,
        )
        values, vectors = np.linalg.eigh(projected + projected.T)
        return values / 2, (vectors.T[: _ONE_BY_ONE // 2] @ basis) / roots

    def _try_soft_directions(self) -> None:
        curvature = self._newton.curvature
        values, directions = self._ritz_pairs()
        flat = values <= FLAT * curvature.resolution
        if curvature.iterative and values.size:
            softest = view(self._newton.softest, self._x.size)
            softest[:] = 1 / (np.sqrt(self._weights) * max(values[0], curvature.resolution))
        for k, direction in enumerate(directions[: max(1, flat.sum())]):
            # Curvature that is negative by rounding alone would lead far out, into f's noise.
            is_rounding = -max(SOFT, FLAT * curvature.resolution) < values[k] < 0
            near, _ = self._try(direction, 0.0 if is_rounding else values[k], notes=flat[k])
            if values[k] < SOFT and near.level_to < _UNDETERMINED and not curvature.iterative:
                self._follow_valley(direction)

    def _follow_valley(self, direction: np.ndarray) -> None:
        """A straight line leaves a curved valley, so go back to its floor before comparing f."""
        state, curvature, sized = self._host.state, self._newton.curvature, self._sizes > 0
        reach = np.max(abs(direction[sized]) / self._sizes[sized], initial=0.0)
        state.rule.fresh = False
        if not (reach and factorize(state, curvature, max(curvature.sigma, _DAMPING))):
            return
        for t in (sign * size for size in _VALLEY_STEPS for sign in (1, -1)):
            move = t / reach * direction
            straight = change = self._change(move, 1)
            for _ in range(_CORRECTIONS if math.isfinite(straight) else 0):
                back = self._apply(solve, self._gradient(self._x + move))
                back -= direction * (direction @ (self._weights * back))
                if not (lower := self._change(move - back, 1)) < change:
                    break
                move, change = move - back, lower
            if -math.inf < change < -self._margin:
                self._direction = move
                self._newton.valley_jumps += 1
                raise Falls(1.0, -change)
            if change <= self._margin + SMALL * straight < math.inf:
                self._level |= self._involved(direction)
