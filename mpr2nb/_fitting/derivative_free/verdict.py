"""When an attempt is over. Whether it has found a minimum is for the judge to say."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mpr2nb._models.bounds import Bounds
from mpr2nb._solvers.engine.state import (
    BY_NOISE,
    BY_PLATEAU,
    FIRST_ORDER,
    SMALL_RESIDUAL,
    SMALL_STEP,
    STALLED,
)
from mpr2nb._solvers.judge.records import MINIMUM
from mpr2nb._solvers.judge.residual_test import Fit
from mpr2nb._solvers.messages import BY_REASON, FLAT, named

from .controls import Controls, Ended
from .search import UNDEFINED, Search
from .subproblem import EPS, norm

GTOL, FTOL, XTOL = 1, 2, 3  # SciPy's statuses
_TRUSTED = 1.01e-5  # the least radius from which the model's slopes are as good as differences
_SETTLING = 1.01e-3  # and from which they are good enough for the looser test of a minimum
_LOOSE = 1e-6  # of the cost: the gain that a model may still promise near a minimum
_LOOSE_PER_XTOL = 100.0
_RESOLVED = 2.0  # final radii: residuals that so short a move would change as much are 0
# The paper's signs that the model is fitting noise. It also asks that the radius never grow, but
# lucky draws make it grow now and then, so we take its trend. Our radii fall faster, so the
# window is half as long.
_WINDOW, _LEAST_SLOPE, _LEAST_CORRELATION = 15, 0.015, 0.1

_EXACTLY_ZERO = "The residuals are 0."
_ZERO = "The residuals are 0, as closely as xtol can tell."
_ROUGH = (
    "No step lowers the cost, though the model predicts that one should. If fun has noise, pass "
    "noisy=True. Otherwise it may have a kink or a jump here, or x_scale may be far off."
)
_FLAT = (
    "The residuals do not change near x. Start elsewhere, or if fun rounds its input or output, "
    "raise radius and xtol."
)


class Refuted(Ended):
    """The judge did not bear out a success. New points, at the sizes that x now has, may."""


class Tolerances(NamedTuple):
    """SciPy's, with 0 for a test that is off."""

    ftol: float
    xtol: float
    gtol: float


def gradient(search: Search) -> np.ndarray:
    """The model's, in the user's units, without the entries that push against a bound."""
    best, region = search.points.best, search.region
    g = best.r @ search.points.fit.jac / search.points.scale
    held = ((best.x <= region.lower) & (g > 0)) | ((best.x >= region.upper) & (g < 0))
    return np.where(held, 0.0, g)


class Verdict:
    """The tests that need the model. Each raises `Ended`."""

    def __init__(self, search: Search, controls: Controls, tolerances: Tolerances) -> None:
        self._search, self._controls, self._tolerances = search, controls, tolerances
        self._settled = math.inf  # the cost at which a sound model last saw a minimum
        self._recent: deque[tuple[float, float]] = deque(maxlen=_WINDOW)
        self._last: np.ndarray | None = None

    @property
    def final_radius(self) -> float:
        points = self._search.points
        resolution = 8 * EPS * np.max(np.abs(points.best.x) / points.scale, initial=1.0)
        return max(self._tolerances.xtol, resolution)

    @property
    def _loose(self) -> float:
        ftol, _, gtol = self._tolerances
        return max(_LOOSE, _LOOSE_PER_XTOL * self.final_radius, ftol, gtol * gtol)

    def test_residuals(self) -> None:
        """Steps that bear out the model have led to a root, so it needs no checking."""
        search, points, final = self._search, self._search.points, self.final_radius
        if not points.best.f:
            raise Ended(SMALL_RESIDUAL, _EXACTLY_ZERO)
        if search.converging and not search.growing:
            columns = np.linalg.norm(points.fit.jac, axis=0)
            small = norm(points.best.r) <= final * min(columns[columns > 0], default=0.0)
            if small and norm(points.offset(search.proposal(1.0)[0])) <= final:
                self._claim_root()

    def _fit(self) -> Fit:
        search, points, region = self._search, self._search.points, self._search.region
        best, scale = points.best, points.scale

        def nearest(x: np.ndarray) -> np.ndarray:
            inside = region.nearest(x, scale)
            return best.x if inside is None else inside

        def promise(jacobian: np.ndarray) -> float:
            x = region.descend(best.x, scale, jacobian * scale, best.r, math.sqrt(self._loose))
            change = jacobian @ (x - best.x)
            return float(-change @ (best.r + change / 2))

        bounds = None if region.projections else Bounds(region.lower, region.upper)
        residuals = lambda x: search.evaluate(x).r  # noqa: E731
        return Fit(
            best.x, best.r, points.fit.jac / scale, scale, residuals, nearest, promise, bounds
        )

    def _claim_root(self) -> None:
        """No point beside a root at 0 is one, in its own digits, so 0 itself is tried."""
        fit, final = self._fit(), self.final_radius
        if fit.is_root(final):
            raise Ended(SMALL_RESIDUAL, _ZERO, XTOL)
        zeroed = fit.nearest(
            np.where(abs(fit.x) < _LOOSE_PER_XTOL * final * fit.lengths, 0.0, fit.x)
        )
        if (zeroed != fit.x).any() and not fit.residuals(zeroed).any():
            raise Ended(SMALL_RESIDUAL, _EXACTLY_ZERO)

    def test_resolution(self) -> None:
        """A sound model has found nothing more at this least radius."""
        search, points = self._search, self._search.points
        f, noise = points.best.f, self._controls.noise(points.best.f)
        if noise and all(point.f - f <= noise for point in points.all):
            raise Ended(STALLED, reason=BY_NOISE)
        last = search.least_radius <= self.final_radius
        if search.sound and points.fit.jac.any() and not search.rules.noisy:
            if search.least_radius <= _TRUSTED:
                self._test_slopes()
            loose = self._loose
            if last or search.least_radius <= _SETTLING:
                calm = search.proposal(math.sqrt(loose))[1] <= loose * f
                self._settled = f if calm else self._settled
        if last:
            raise self._at_final_radius()

    def _test_slopes(self) -> None:
        search, state, (ftol, _, gtol) = self._search, self._controls.state, self._tolerances
        best, g = search.points.best, gradient(search)
        tolerance = state.settings.atol + state.settings.rtol * state.progress.g0_norm
        if tolerance and norm(g) <= tolerance:
            raise Ended(FIRST_ORDER, test=GTOL)
        columns = np.linalg.norm(search.points.fit.jac, axis=0) / search.points.scale
        if gtol and (np.abs(g) <= gtol * columns * norm(best.r)).all():
            raise self._minimum("The gradient is within gtol.", GTOL)
        if ftol and search.proposal(1.0)[1] <= ftol * best.f:
            raise self._minimum("No step promises to lower the cost by more than ftol.", FTOL)

    def _minimum(self, message: str, test: int) -> Ended:
        answer, reason, variables = self._fit().decide(self._loose)
        if answer == MINIMUM:
            return Ended(
                FIRST_ORDER, message + FLAT.format(flat=named(variables)) * bool(variables), test
            )
        if reason == BY_PLATEAU:
            return Ended(STALLED, BY_REASON[reason].format(flat=named(variables)))
        return Refuted(SMALL_STEP, _ROUGH)

    def _at_final_radius(self) -> Ended:
        search, points = self._search, self._search.points
        if search.rules.noisy:
            return Ended(SMALL_STEP, "The steps have shrunk to xtol, and noise hides any gain.")
        # An earlier model may have seen it: below the precision of fun, the later ones are noise.
        if points.best.f >= (1 - _LOOSE) * self._settled:
            return self._minimum("The steps have shrunk to xtol at a minimum.", XTOL)
        if not points.fit.jac.any():
            return Ended(STALLED, _FLAT)
        reach = _RESOLVED * self.final_radius
        promise = search.proposal(1.0)[1]
        small = norm(points.best.r) <= reach * np.linalg.norm(points.fit.jac)
        if small and search.sound and promise <= _RESOLVED * search.proposal(reach)[1]:
            self._claim_root()
            return Refuted(SMALL_STEP, _ROUGH)
        return Ended(SMALL_STEP, UNDEFINED if search.blocked or not search.sound else _ROUGH)

    def test_for_noise(self) -> None:
        """The radius shrinks, and the Jacobian changes more and more."""
        search, jac = self._search, self._search.points.fit.jac
        if self._last is not None and 0 < (change := np.linalg.norm(jac - self._last)) < math.inf:
            self._recent.append((math.log(search.radius), math.log(change)))
        self._last = jac
        if len(self._recent) < _WINDOW:
            return
        trends = np.cov([np.arange(_WINDOW), *np.transpose(self._recent)])
        spread, shrinking, rising = trends[0]
        least = max(_LEAST_SLOPE * spread, _LEAST_CORRELATION * math.sqrt(spread * trends[2, 2]))
        if shrinking < -_LEAST_SLOPE * spread and rising > least:
            raise Ended(STALLED, "The model is fitting noise. Average more samples to go on.")
