"""One run of the derivative-free method, from the user's options to the result."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.counters import COUNTS, OBJ_ROW, Counters
from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import as_start, non_negative, refuse, whole
from mpr2nb._base.logs import log
from mpr2nb._solvers.engine.state import EXCEPTION, LIMITS, RUNNING, SMALL_STEP, SUCCESSES, USER
from mpr2nb._solvers.restarts import Restarts
from mpr2nb._solvers.result import STATUSES, Result, Status

from . import journal, start
from .callbacks import in_our_form
from .controls import Controls, Ended
from .diagnostics import Diagnostics
from .evaluations import Diverged, Evaluations
from .options import NAME
from .points import Point, Points
from .region import Region
from .scales import Sizes
from .search import Rules, Search
from .subproblem import norm
from .verdict import Refuted, Tolerances, Verdict, gradient

_CODES = {status: code for code, status in STATUSES.items()}
_SAVED_REACH = 2.0  # first radii, within which saved points serve a new model
_UNFIT_START = (
    "The residuals are not finite at x0, or the sum of their squares overflows. Start from a "
    "point where they are defined, or rescale them."
)


class End(NamedTuple):
    result: Result
    residuals: np.ndarray
    jacobian: np.ndarray  # NaN if the run ended before it had a model
    status: int  # SciPy's


def solve(
    fun: Callable[[np.ndarray], Any],
    x0: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    given: Mapping[str, Any],
    *,
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
) -> End:
    """Minimize half the sum of squares. x0 is within the bounds; the rest is checked here."""
    named = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    tolerances = Tolerances(*(non_negative(name, value or 0.0) for name, value in named.items()))
    callback = in_our_form(given.get("callback"), lambda run: run.residuals)
    controls = Controls({**given, "callback": callback}, x0.size)
    options = controls.options
    if "x" in options:
        x0 = as_start("x", options["x"], x0.size)
        if (np.clip(x0, *bounds) != x0).any():
            refuse("x", x0, "within the bounds")
    # Our own arithmetic may overflow quietly, but the user's keeps the user's settings.
    as_set: Any = np.errstate(**np.geterr())  # type: ignore[arg-type]
    if "callback" in options:
        options["callback"] = as_set(options["callback"])
    region = Region(*bounds, options.get("projections", ()))
    with np.errstate(all="ignore"), ExitStack() as stack:
        run = Run(Evaluations(as_set(fun), controls), controls, region, tolerances, x0, x_scale)
        stack.enter_context(closing(run.diagnostics))
        if "save" in options:
            run.evaluate.resume(stack.enter_context(journal.opened(options["save"], x0, region)))
        return run.complete()


def _rules(options: Mapping[str, Any]) -> Rules:
    """The paper's defaults, but for those with noise, which were tuned with compare_dfols.py."""
    declared = options.get("noise_additive") or options.get("noise_multiplicative")
    noisy = bool(options.get("noisy", declared))
    return Rules(
        first_radius=options.get("radius", 0.3 if noisy else 0.1),
        radius_decrease=options.get("radius_decrease", 0.8 if noisy else 0.5),
        least_radius_decrease=options.get("least_radius_decrease", 0.7 if noisy else 0.1),
        extra_steps=options.get("extra_steps", 0),
        noisy=noisy,
    )


class Run:
    """A callback's `solver`. It has `x`, `residuals`, and the radii and `rho` in `state`."""

    def __init__(
        self,
        evaluate: Evaluations,
        controls: Controls,
        region: Region,
        tolerances: Tolerances,
        x0: np.ndarray,
        x_scale: Any,
    ) -> None:
        self.evaluate, self._controls, self._tolerances = evaluate, controls, tolerances
        options = self._options = controls.options
        size = options.get("points", x0.size + 1)
        if size <= x0.size:
            refuse("points", size, f"{x0.size + 1} or more; initial_points may be fewer")
        if options.get("initial_points", size) > size:
            refuse("initial_points", options["initial_points"], f"at most points, which is {size}")
        self._sizes = Sizes(region, x_scale)
        inside = region.nearest(x0.copy(), self._sizes.first(x0))
        if inside is None:
            raise ValueError(
                "No point was found that is within the bounds and all the projections' sets. Check "
                "that they overlap, and start from a point that they share."
            )
        unevaluated = Points(Point(inside, np.empty(0), math.nan), self._sizes.first(inside))
        random = np.random.default_rng([options.get("seed", 0), 1])  # apart from the restarts'
        self.state = Search(unevaluated, size, region, evaluate, _rules(options), random)
        options.setdefault("restarts", "soft" if options.get("noisy") else False)
        self._restarts = Restarts(options) if options["restarts"] else None
        self._reported = -1
        self.diagnostics = Diagnostics(controls, self._describe)
        evaluate.samples, evaluate.after_call = self._samples, self.diagnostics.count_call

    @property
    def x(self) -> np.ndarray:
        return self._best.x.copy()

    @property
    def residuals(self) -> np.ndarray:
        return self._best.r

    @property
    def _best(self) -> Point:
        """A run may end with its best point evaluated, but not yet in the set."""
        return self.evaluate.least or self.state.points.best

    @property
    def _count(self) -> int:
        return self._restarts.count if self._restarts else 0

    def _samples(self) -> int:
        samples, search = self._options.get("samples", 1), self.state
        if callable(samples):
            so_far = search.radius, search.least_radius, self._controls.state.nit, self._count
            return whole(1)("The answer of samples", samples(*so_far))
        return samples

    def complete(self) -> End:
        restarts, x, ends = self._restarts, self.x, []
        while True:
            ends.append(self._end(self._attempt(x)))
            scale = self.state.points.scale
            if not restarts or (after := restarts.next_start(ends[-1].result, scale)) is None:
                break
            x = after
            most = max(self.state.size, self._options.get("max_points", math.inf))
            self.state.size = min(self.state.size + self._options.get("restart_points", 0), most)
        result = restarts.outcome(ends[-1].result) if restarts else ends[-1].result
        end = next(end for end in ends if end.result.x is result.x)
        result.history = self.diagnostics.columns()
        if self._options.get("verbose"):
            log(f"{result.status}: {result.message}")
        status = _scipy_status(_CODES[result.status], end.status)
        return end._replace(result=result, status=status)

    def _attempt(self, x: np.ndarray) -> Ended:
        """Iterate until something ends the attempt."""
        state, begin = self._controls.state, lambda: self._begin(x)
        while True:
            try:
                begin()
                self._controls.begin(self._best.f)
                verdict = Verdict(self.state, self._controls, self._tolerances)
                while True:
                    self._check(verdict)
                    self._report(None)
                    self._iterate(verdict)
            except Diverged:
                begin = self._begin_from_saved
            except Ended as ended:
                stuck = ended.status == SMALL_STEP and not self.state.rules.noisy
                is_refuted = isinstance(ended, Refuted)
                if stuck and self._sizes.balance(self.state.points, is_refuted):
                    begin = self._begin_rescaled
                    continue
                if self.evaluate.replaying and not (
                    ended.status & (LIMITS | USER) or self._restarts
                ):
                    begin = self._begin_from_saved  # an earlier run went further
                    continue
                state.status = ended.status
                return ended if ended.status == USER else self._last_report(ended)

    def _begin(self, x: np.ndarray) -> None:
        search, options, state = self.state, self._options, self._controls.state
        if self._count and options["restarts"] == "soft":
            start.restart_softly(search)
            self.evaluate.least = search.points.best
            start.fill(search, search.size)
            return
        search.reset()
        if self._count:
            inside = search.region.nearest(x, search.points.scale)
            x = self.x if inside is None else inside
        self.evaluate.least = None
        search.points = Points(self.evaluate(x), search.points.scale)
        if (f := search.points.best.f) == math.inf:
            raise Ended(EXCEPTION, _UNFIT_START)
        if not self._count:
            state.progress.f0 = f
        count = options.get("initial_points", search.size) if f else 1
        if options.get("directions") != "random":
            start.along_coordinates(search, count - 1, self._sizes.ours and not self._count)
        start.fill(search, count)

    def _begin_rescaled(self) -> None:
        search = self.state
        search.reset()
        search.points = Points(self._best, search.points.scale)
        start.fill(search, search.size)

    def _begin_from_saved(self) -> None:
        """The options or the rounding differ from the saved run's, so go on from its best point."""
        search, scale = self.state, self.state.points.scale
        search.reset()
        saved = self.evaluate.take_saved()
        if math.isnan(self._controls.state.progress.f0):
            self._controls.state.progress.f0 = saved[0].f
        if search.region.projections:
            nearest = ((point, search.region.nearest(point.x, scale)) for point in saved)
            saved = [p for p, x in nearest if x is not None and norm((x - p.x) / scale) < 1e-9]
        if not saved:
            self._begin(self.x)
            return
        search.points = start.from_saved(saved, scale, _SAVED_REACH * search.radius)
        self.evaluate.least = search.points.best
        self._controls.begin(self._best.f)
        self._sizes.follow(search.points)
        start.fill(search, self._options.get("initial_points", search.size))

    def _iterate(self, verdict: Verdict) -> None:
        search, state, before = self.state, self._controls.state, self._best.f
        try:
            going = search.iterate()
        except Ended:
            state.accepted = self._best.f < before
            state.nit += state.accepted  # one that is cut short counts if it moved x
            raise
        state.nit, state.accepted = state.nit + 1, self._best.f < before
        if not going:
            verdict.test_resolution()
            search.refine(verdict.final_radius)
        self._sizes.follow(search.points)

    def _check(self, verdict: Verdict) -> None:
        state = self._controls.state
        self._measure()
        if math.isnan(state.progress.g0_norm):
            state.progress.g0_norm = state.x.g_norm
        verdict.test_residuals()
        self._controls.check(self.evaluate.replaying)
        if self._restarts and self._options.get("detect_restarts", True):
            verdict.test_for_noise()

    @property
    def _has_model(self) -> bool:
        return len(self.state.points) > 1

    def _measure(self) -> None:
        state = self._controls.state
        state.x.f = self._best.f
        state.x.g_norm = norm(gradient(self.state)) if self._has_model else math.nan

    def _describe(self) -> dict[str, Any]:
        search = self.state
        row = {"radius": search.radius, "least_radius": search.least_radius, "rho": search.rho}
        poisedness = search.points.poisedness(search.radius) if self._has_model else math.nan
        row |= {"poisedness": poisedness, "step_norm": search.step_norm}
        others = {"step": search.kind, "points": len(search.points), "restarts": self._count}
        return row | others | {"x": self.x}

    def _last_report(self, ended: Ended) -> Ended:
        self._measure()
        try:
            self._report(ended)
        except Ended as by_user:
            return by_user
        return ended

    def _report(self, ended: Ended | None) -> None:
        """Once for each iteration."""
        state = self._controls.state
        if state.nit == self._reported:
            return
        self._reported = state.nit
        self.diagnostics.record(self._controls.elapsed)
        if callback := self._options.get("callback"):
            result = self._end(ended or Ended(RUNNING)).result
            try:
                callback(None, self, result)
            except StopIteration:
                result.status = Status.USER
            if result.status == Status.USER:
                raise Ended(USER)

    def _end(self, ended: Ended) -> End:
        best, points, state = self._best, self.state.points, self._controls.state
        unknown = np.full((best.r.size, best.x.size), math.nan)
        jacobian = points.fit.jac / points.scale if self._has_model else unknown
        counts = [0] * COUNTS
        counts[OBJ_ROW + FLOAT64.code] = state.nfev
        tolerance = state.settings.atol + state.settings.rtol * state.progress.g0_norm
        result = Result(
            x=best.x.copy(),
            fun=best.f,
            jac=best.r @ jacobian,
            grad_norm=state.x.g_norm,
            status=STATUSES[ended.status],
            message=ended.message,
            tolerance=tolerance or math.nan,
            nit=state.nit,
            elapsed_time=self._controls.elapsed,
            counters=Counters(counts, (FLOAT64,)),
            method=NAME,
            restarts=self._count,
        )
        return End(result, best.r, jacobian, ended.test)


def _scipy_status(code: int, test: int) -> int:
    if code & SUCCESSES:
        return test
    return 0 if code & LIMITS else -2 if code == USER else -1
