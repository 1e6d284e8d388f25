"""The contract that all solvers share: options, limits, callbacks and the result."""

import math
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from time import perf_counter
from types import FunctionType
from typing import Any, ClassVar

import numpy as np

from mpr2nb._base.counters import GRAD_ROW, HESS_ROW, OBJ_FAILED_ROW, OBJ_ROW, Counters
from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._base.inputs import Check, as_start, refuse
from mpr2nb._base.logs import log
from mpr2nb._base.options import checks, documented
from mpr2nb._models.model import Model
from mpr2nb._native.kernel import BecameBlackBox

from .engine.driver import drive, end, start_clock
from .engine.rule import StepRule
from .engine.state import (
    BY_NAN,
    BY_START,
    EXCEPTION,
    FIRST_ORDER,
    NONE,
    RUNNING,
    UNLIMITED,
    USER,
    Settings,
)
from .engine.stopping import reset_counts
from .machine import Machine, python_machine
from .messages import explain
from .options import RunOptions
from .parameters import MPR2Params
from .repeats.staging import Staged, give_back, staging_key, take
from .restarts import Restarts
from .result import ON_DEMAND, STATUSES, Result, Status
from .settings import apply_options, default_settings
from .watch import Watch
from .workspace import Workspace

_TOLERANCE_CAP = 1e-5  # on the gradient, for `minimize` with a named method and no tolerance
_WATCHED = frozenset(["verbose", "history", "progress", "callback"])
# With these a solve cannot run twice.
_SEEN_TO_RUN = (*_WATCHED - {"history"}, "strategy", "step", "restarts", "trace")
_LAST_EVALUATIONS = 3  # that a run may keep in reserve


class Solver:
    """Owns the memory for solving one model, any number of times. Use it from one thread."""

    name: ClassVar[str]
    _rule: ClassVar[type[StepRule]]
    _controls_errors: ClassVar[bool] = False
    _options: ClassVar[Any] = RunOptions
    _known: ClassVar[Mapping[str, Check]]
    _params: ClassVar[MPR2Params] = MPR2Params()
    _changes: ClassVar[dict[str, float]] = {}  # to the default settings
    _iterates_in_python = False

    def __init_subclass__(cls) -> None:
        """Give each solver its own options, in its checks and in the help of its methods."""
        cls._known = checks(cls._options)
        for shared in (Solver.solve, Solver.compile, Solver.jitclass):
            own = FunctionType(shared.__code__, shared.__globals__)
            own.__doc__, own.__annotations__ = shared.__doc__, shared.__annotations__
            own.__qualname__ = f"{cls.__qualname__}.{own.__name__}"
            if "_options" in vars(cls) and own.__name__ not in vars(cls):
                setattr(cls, own.__name__, documented(cls._options)(own))

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"{self.name} takes a Model, not {type(model).__name__}. Wrap the function in "
                "Model(f, x0), or call minimize(f, x0)."
            )
        try:
            workspace: Workspace = model._idle[self.name].pop()
        except (KeyError, IndexError):
            workspace = Workspace(model, self._controls_errors, self._rule())
        self._open(model, workspace)

    def _open(self, model: Model, workspace: Workspace) -> None:
        self.model, self._workspace = model, workspace
        self._busy = threading.Lock()
        self._loaded = False
        self._x_format = FLOAT64

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model,)

    @property
    def x(self) -> np.ndarray:
        """A float64 copy of the iterate: x0 before a run, and the last one after it."""
        workspace = self._workspace
        return workspace.read(workspace.state.x.values) if self._loaded else self.model.x0.copy()

    @property
    def state(self) -> Machine:
        """The run's sigma, rho, levels and so on, as a strategy's hooks see them."""
        if not self._loaded:
            self._load({})
        return python_machine(self._workspace)

    def reset(self) -> None:
        """Go back to x0. Each `solve` starts afresh anyway.

        Examples
        --------
        >>> solver = mp.MPR2LBFGSSolver(mp.problem("ROSENBR"))
        >>> solver.reset()
        >>> solver.x
        array([-1.2,  1. ])
        """
        self._loaded = False

    def compile(self, **options: Any) -> None:
        """Compile all that `solve(**options)` needs, without evaluating anything.

        Parameters
        ----------
        {options}

        Examples
        --------
        >>> solver = mp.MPR2LBFGSSolver(mp.problem("ROSENBR"))
        >>> solver.compile()
        """
        self._load(options)

    def jitclass(self, **options: Any) -> Any:
        """A new solver for your own `@njit` code.

        It refuses the options that need Python: callbacks, logging, history, restarts and
        strategies. It uses the objective's data as they are now.

        Parameters
        ----------
        {options}

        Returns
        -------
        jitclass
            With `reset(x0)`, `step()` and `run()`, and with `x`, `fun`, `grad_norm`, `nit`,
            `status` and `success`.

        Examples
        --------
        >>> solver = mp.MPR2LBFGSSolver(mp.problem("ROSENBR"))
        >>> solver.jitclass().run()
        True
        """
        from .jit import compiled_machine

        needs_python = _WATCHED | {"strategy", "restarts", "trace"}
        if unfit := [name for name in needs_python if options.get(name)]:
            raise ValueError(f"The jitclass runs without Python, so it cannot take {unfit[0]}.")
        solver = self._fresh(options)
        solver._load(options)
        if solver._iterates_in_python:
            raise ValueError(f"This {self.name} iterates in Python, so it has no jitclass.")
        return compiled_machine(solver._workspace)

    def solve(self, **options: Any) -> Result:
        """Run from x0, or from the option `x`. Ctrl-C takes effect between iterations.

        Parameters
        ----------
        {options}

        Returns
        -------
        Result
            The last iterate, why the run ended, and what it cost.

        Examples
        --------
        >>> solver = mp.MPR2LBFGSSolver(mp.problem("ROSENBR"))
        >>> solver.solve(x=[2, 2]).success
        True
        """
        return self._solve(options)

    @classmethod
    def _once(cls, model: Model, options: Mapping[str, Any], capped: bool = False) -> Result:
        """Solve. A run that turns out too long for unoptimized kernels starts again."""
        structure = (
            isinstance(model, Model) and model._for_one_call and model._objective.structure()
        )
        if not structure or (allowance := structure.allowance) == math.inf:
            return cls._reusing(model, options, capped)
        limit = options.get("max_eval")
        limit = UNLIMITED if limit is None else cls._known["max_eval"]("max_eval", limit)
        is_tried = limit > allowance and not any(map(options.get, _SEEN_TO_RUN))
        result = cls._reusing(
            model, {**options, "max_eval": allowance} if is_tried else options, capped
        )
        counts = result.counters._counts
        values = sum(counts[OBJ_ROW:GRAD_ROW])
        is_cut = is_tried and values > allowance - _LAST_EVALUATIONS and model._objective.encloses
        structure.spend(math.inf if is_cut else values, sum(counts[HESS_ROW:OBJ_FAILED_ROW]))
        if is_cut or (is_tried and result.status == Status.MAX_EVAL):  # as a new black box may be
            model._idle.clear()
            return cls._reusing(model, options, capped)
        return result

    @classmethod
    def _reusing(cls, model: Model, options: Mapping[str, Any], capped: bool) -> Result:
        """Leave the workspace for the next time, unless the user may still hold it."""
        if options.get("callback") or options.get("strategy") or callable(options.get("step")):
            return cls(model)._solve(options, capped)
        key = isinstance(model, Model) and model._for_one_call and staging_key(model)
        solver = cls._staged(model, take((cls, key))) if key else cls(model)
        result, workspace = solver._solve(options, capped), solver._workspace
        workspace.rest()
        if not key:
            model._idle.setdefault(cls.name, []).append(workspace)
        elif workspace.objective.dismiss():
            give_back((cls, key), workspace)
        return result

    @classmethod
    def _staged(cls, model: Model, workspace: Workspace | None = None) -> "Solver":
        """With kernels that read copies of the model's data."""
        workspace = workspace or Workspace(model, cls._controls_errors, cls._rule(), Staged(model))
        workspace.objective.serve(model._objective)
        solver = cls.__new__(cls)
        solver._open(model, workspace)
        return solver

    @classmethod
    @cache
    def _defaults(cls, top: Format) -> Settings:
        return default_settings(top, cls._params, **cls._changes)

    def _configure(self, options: dict[str, Any]) -> None:
        """Set the driver's routines, and act on the options that are particular to the method."""
        raise NotImplementedError

    def _is_near_minimum(self, x: np.ndarray) -> bool:
        """A gradient that is small beside the first says little, so see what `auto` finds."""
        workspace, state = self._workspace, self._workspace.state
        before = self.model._counts.copy()
        near = ON_DEMAND["is_near"](self.model, x, state.x.f, state.settings.max_eval - state.nfev)
        spent, self.model._counts[:] = self.model._counts - before, before
        workspace.counts += spent  # which the model gets at the end of the run
        state.nfev += int(spent[OBJ_ROW:GRAD_ROW].sum())
        return bool(near)

    def _fresh(self, options: Mapping[str, Any]) -> "Solver":
        return type(self)(self.model)

    def _flat_variables(self) -> Sequence[int] | np.ndarray:
        """Those that f does not determine, as far as the run has found."""
        return ()

    def _x_error(self) -> np.ndarray | None:
        """If the run itself has found it."""
        return None

    def _load(self, given: Mapping[str, Any], capped: bool = False) -> dict[str, Any]:
        workspace, model = self._workspace, self.model
        state = workspace.state
        state.settings = self._defaults(workspace.formats[-1])
        options = apply_options(self.name, self._known, given, state.settings)
        if capped:
            state.settings.tolerance_cap = max(_TOLERANCE_CAP, state.settings.atol)
        x = model._bounds.clip(as_start("x", options["x"], model.n)) if "x" in options else model.x0
        workspace.prepare(options)
        self._configure(options)
        fmt = workspace.formats[state.limit]
        if fmt is not FLOAT64 and not np.isfinite(fmt.round(x)).all():
            refuse("x0", x, f"within the range of {fmt}; rescale it or use a wider format")
        reset_counts.native(state)
        workspace.load(x)
        self._loaded, self._start = True, x
        return options

    def _solve(self, given: Mapping[str, Any], capped: bool = False) -> Result:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("This solver is already running. Make one for each thread.")
        try:
            options = self._load(given, capped)
            if capped:
                self._workspace.accepts = self._is_near_minimum
            watch = None if _WATCHED.isdisjoint(options) else Watch(self._workspace, options)
            try:
                return self._run(options, watch)
            finally:
                self._workspace.accepts = None
                self.model._counts += self._workspace.counts
                if watch:
                    watch.close()
        finally:
            self._busy.release()

    def _run(self, options: dict[str, Any], watch: Watch | None) -> Result:
        state = self._workspace.state
        restarts = Restarts(options) if options.get("restarts") else None
        iterations, self._workspace.began = 0 if watch else UNLIMITED, perf_counter()
        start_clock.native(state)
        while True:
            if not drive.native(state, iterations):
                self._end_attempt(restarts)
            if watch and not (state.initializing and state.status == RUNNING):
                self._report(watch, options.get("callback"))
                iterations = 1 if watch.each_iteration else UNLIMITED
            if state.status != RUNNING:
                break
        result = self._result()
        if restarts:
            result = restarts.outcome(result)
            self._workspace.load(result.x)
        if watch:
            result.history = watch.columns()
            if options.get("verbose"):
                log(f"{result.status}: {result.message}")
        return result

    def _end_attempt(self, restarts: Restarts | None) -> None:
        workspace, state = self._workspace, self._workspace.state
        while state.status != RUNNING:
            if state.status == EXCEPTION:
                try:
                    if state.reason == BY_START and not workspace.objective.vouches_for_start():
                        raise BecameBlackBox
                    self._raise_if_due()
                except BecameBlackBox:  # or a kernel's fallback would not compile
                    workspace.start_over(workspace.read(state.x.values))
                    drive.native(state, 0)
                    continue
            x = restarts.next_start(self._result()) if restarts else None
            if x is None:
                return
            workspace.load(x)
            drive.native(state, 0)

    def _raise_if_due(self) -> None:
        state = self._workspace.state
        self._workspace.raise_if_due()
        if state.settings.stop_on_nan and state.reason & (BY_NAN | BY_START):
            state.reason = BY_START if state.nit == 0 else state.reason
            raise FloatingPointError(explain(state, self.model))

    def _report(self, watch: Watch, callback: Any) -> None:
        state = self._workspace.state
        watch.record(perf_counter() - self._workspace.began)
        if callback is None:
            return
        result = self._result()
        try:
            callback(self.model, self, result)
        except StopIteration:
            result.status = Status.USER
        if result.status == Status.USER:
            state.status = USER
            end.native(state)
            self._end_attempt(None)

    def _result(self) -> Result:
        workspace, model = self._workspace, self.model
        state = workspace.state
        point, status = state.x, state.status
        x = workspace.read(point.values)
        known, named = point.g_level != NONE, self._flat_variables()
        has_grown = not len(named) or any(abs(x[named]) > abs(self._start[named]))
        gradient = point.whole_gradient if state.bounded else point.gradient
        result = Result(
            x=x if self._x_format is FLOAT64 else self._x_format.round(x),
            fun=point.f,
            jac=workspace.read(gradient) if known else np.full(model.n, np.nan),
            grad_norm=point.projected_norm,
            status=STATUSES[status],
            message=explain(state, model, named, has_grown),
            tolerance=state.tolerance,
            nit=state.nit,
            elapsed_time=perf_counter() - self._workspace.began,
            counters=Counters(workspace.counts.tolist(), model._formats),
            method=self.name,
            certified=status == FIRST_ORDER and bool(state.interval_g) and self._proves(),
            emulated=model.emulated,
        )
        if state.bounded:
            result._active = workspace.rounded[point.level].active(x)
        result._remember(model._objective.keepsake(), x)
        result._x_error = self._x_error()
        result._model = model if result._x_error is None else None
        return result

    def _proves(self) -> bool:
        """Whether a gradient that passed the interval test is a proof about f."""
        state = self._workspace.state
        sound_sums = state.gamma_norm >= (state.n + 2) * FLOAT64.unit_roundoff
        true_bounds = not state.bounded or self._workspace.formats[state.limit] is FLOAT64
        return bool(state.settings.strict and state.derived_g and sound_sums and true_bounds)
