"""One run of a benchmark: what the worker does, and the record that is made of it."""

import importlib
import inspect
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from mpr2nb._base.digest import digest
from mpr2nb._base.inputs import as_vector
from mpr2nb._models.bounds import Bounds
from mpr2nb._models.model import Model
from mpr2nb._native.kernel import Kind
from mpr2nb._problems.problems import problem
from mpr2nb._solvers.minimize import SOLVERS
from mpr2nb._solvers.mpr2 import MPR2Solver
from mpr2nb._solvers.result import Result

from .peers import PEERS, Referee
from .problems import ProblemSpec, is_black_box, values_near_start
from .provenance import provenance
from .records import BYTECODE, FORMAT, FORMAT_VERSION, OUTCOME, Record, file_name
from .solvers import LIMITS, SolverSpec, keeps_bounds
from .timing import Stopwatch, is_too_brief, rehearse
from .worker import Pool, Reply, Tell

GUARDS = ("deadline", "memory_mb")  # they end a run, but do not alter one that stays within them
SETUP_SECONDS = 900  # to load and compile; CUTEst takes minutes for some problems
_LARGEST_STORED_X = 1000
_LONGEST_DESCENT = 1000
_models: dict[str, Model] = {}  # of the problem in hand


@dataclass(frozen=True)
class Task:
    solver: SolverSpec
    problem: ProblemSpec
    settings: dict[str, Any]  # the stopping test and the limits
    position: int  # of the solver, to keep the user's order in reports

    @cached_property
    def key(self) -> str:
        settings = {name: value for name, value in self.settings.items() if name not in GUARDS}
        return digest(self.solver.key, self.problem.key, settings)[:20]

    @cached_property
    def file_name(self) -> str:
        place = digest(self.solver.label, self.problem.source, self.problem.label, self.problem.n)
        return file_name(self.problem.label, self.solver.label, place[:12], self.key)


def supervise(pool: Pool, task: Task) -> Record:
    """Have a worker do the run. Whatever becomes of it, there is a record."""
    seconds = max(SETUP_SECONDS, task.settings["deadline"])
    return record_of(task, pool.call(_run, task, seconds, task.settings["memory_mb"]))


def record_of(task: Task, reply: Reply) -> Record:
    waited, values = reply.facts.pop("waited", None), reply.facts.pop("values", None)
    seconds = waited if "compile_time" in reply.facts else None
    failure = {"status": reply.failure, "message": reply.message, "time": seconds}
    outcome = dict.fromkeys(OUTCOME) | {"success": False, "certified": False, "emulated": False}
    outcome |= {"n": task.problem.n, "message": "", "output": reply.output}
    outcome |= reply.facts | (failure if reply.failure else reply.value)
    solver, spec = task.solver, task.problem
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "key": task.key,
        "keyed_by": BYTECODE,
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "solver": {"label": solver.label, "method": solver.method, "position": task.position}
        | {"options": solver.described},
        "problem": {"label": spec.label, "source": spec.source, "name": spec.name}
        | {"size": spec.n, "digest": spec.key, "values": spec.values or values},
        "settings": {name: _finite(value) for name, value in task.settings.items()},
        "outcome": {name: _finite(value) for name, value in outcome.items()},
        "provenance": provenance(),
    }


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(task: Task, tell: Tell) -> dict[str, Any]:
    began, settings, method = perf_counter(), task.settings, task.solver.method
    function, own, for_model = pickle.loads(task.solver.payload)
    model = load_model(task.problem, for_model)
    facts = {"n": model.n, "formats": formats_used(method, model)}
    needs_residuals = method in PEERS and PEERS[method].needs_residuals
    if needs_residuals and getattr(model, "residuals", None) is None:
        return facts | {"status": "skipped", "message": "The solver needs residuals; f has none."}
    if model._bounds and not keeps_bounds(method):
        return facts | {
            "status": "skipped",
            "message": "The solver cannot keep bounds; f has some.",
        }
    limits = {name: settings[name] for name in LIMITS if settings[name] is not None}
    referee, solve = Referee(model), _compiled(method, function, model, own)
    if task.problem.payload and not is_black_box(model):
        facts["values"] = values_near_start(model)
    compile_time = perf_counter() - began
    tell(settings["deadline"], facts | {"compile_time": compile_time})

    f0, g0 = referee.evaluate(model.x0)
    tolerance = settings["atol"] + settings["rtol"] * referee.grad_norm(model.x0, g0)
    if not math.isfinite(tolerance):
        raise ValueError("The gradient at x0 is not finite, so there is no test. Start elsewhere.")
    options = _accepted(function, limits | {"atol": tolerance, "rtol": 0.0}) | own
    times: list[float] = []
    while len(times) < settings["repeats"] or (not task.solver.has_code and is_too_brief(times)):
        tell(settings["deadline"], {"tolerance": tolerance})
        if task.solver.has_code and not times:
            compile_time += rehearse(model, method)
        before = model.counters
        with Stopwatch(model) as watch:
            answer = solve(**options)
        times.append(answer.elapsed_time if method in PEERS else watch.seconds)
        compile_time += watch.compiling
    counts = (answer.counters if method in PEERS else model.counters - before).as_dict()
    low = any(count and fmt != "float64" for row in counts.values() for fmt, count in row.items())
    measured = {"time": min(times), "counters": counts, "emulated": model.emulated and low}
    measured["compile_time"] = compile_time
    verdict = _verdict(answer, model.n, referee, tolerance)
    spent = sum(sum(counts[kind].values()) for kind in ("obj", "grad", "hess"))
    on_the_way = answer.history["descent"] if method in PEERS else []
    measured["descent"] = _descent([(0, f0), *on_the_way, (spent, verdict["fun"])])
    return measured | verdict


def _descent(values: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Each new least f with the evaluations that it took. A long list keeps its early detail."""
    kept: list[tuple[int, float]] = []
    for count, f in values:
        if math.isfinite(f) and (not kept or f < kept[-1][1]):
            kept.append((count, f))
    if len(kept) <= _LONGEST_DESCENT:
        return kept
    places = np.geomspace(1, len(kept), _LONGEST_DESCENT).round().astype(int) - 1
    return [kept[place] for place in np.unique(places)]


def formats_used(method: str, model: Model) -> list[str]:
    single = method in SOLVERS and not issubclass(SOLVERS[method], MPR2Solver)
    return ["float64"] if method in PEERS else list(model.formats[-1 if single else 0 :])


def load_model(spec: ProblemSpec, options: dict[str, Any]) -> Model:
    """Runs come problem by problem, so one problem's models are kept for the next solver."""
    key = spec.identity + digest(options)
    if key not in _models:
        if not any(known.startswith(spec.identity) for known in _models):
            _models.clear()
        if spec.payload is None:
            _models[key] = problem(spec.name, spec.n, spec.source, **options)
        else:
            _models[key] = _with_options(pickle.loads(spec.payload), options)
    return _models[key]


def _with_options(model: Model, options: dict[str, Any]) -> Model:
    """The user's model with other formats or errors. What is not given stays as it was."""
    if not options:
        return model
    objective: Any = model._objective
    if hasattr(objective, "emulating") and "formats" in options:
        objective = objective.emulating()
    kept: dict[str, Any] = {"formats": model.formats, "error": model.error, "name": model.name}
    if tuple(options.get("formats", model.formats)) == model.formats:
        for name, kind in (("obj_rel_err", Kind.OBJ), ("grad_rel_err", Kind.GRAD)):
            kept[name] = [model._relative_error(kind, fmt) for fmt in model._formats]
    changed = Model(objective, model.x0, bounds=model._bounds, **kept | options)
    if "gamma" not in options:
        changed._gammas = model._gammas
    vars(model).update(vars(changed))  # it stays what it was, with residuals if it had them
    return model


def _compiled(method: str, function: Any, model: Model, own: dict[str, Any]) -> Callable[..., Any]:
    if method in SOLVERS:
        solver = SOLVERS[method](model)
        solver.compile(**own)
        return solver.solve
    if method in PEERS:
        importlib.import_module(PEERS[method].module)
        PEERS[method].load()
        return partial(PEERS[method].solve, model)
    # The user's solver may call one of ours, or evaluate in any format.
    MPR2Solver(model).compile()
    for fmt in model._formats:
        for kind in (Kind.OBJ, Kind.GRAD):
            model._kernel(kind, fmt, False)
    return partial(function, model)


def _accepted(function: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The user's solver need not take every option."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return options
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in options.items() if takes_all or name in parameters}


def _verdict(answer: Any, n: int, referee: Referee, tolerance: float) -> dict[str, Any]:
    """Only x is taken on trust."""
    x = as_vector("The x that the solver returned", getattr(answer, "x", answer), n)
    finite, outside = bool(np.isfinite(x).all()), _outside(x, referee.bounds)
    f, g = (math.nan, np.full(n, math.nan)) if outside else referee.evaluate(x)
    success, grad_norm = finite and referee.passes(x, f, g, tolerance), referee.grad_norm(x, g)
    claim = str(answer.status) if isinstance(answer, Result) else None
    status, message = claim or "unknown", str(getattr(answer, "message", ""))
    if success:
        status = "first_order"
    elif outside:
        status, message = "infeasible", outside
    elif getattr(answer, "success", False):
        status = "unconfirmed"
        message = (
            f"The solver reported success, but in float64 f is {f:.6g} and the gradient's norm is "
            f"{grad_norm:.3g}, with a tolerance of {tolerance:.3g}."
        )
    nit = getattr(answer, "nit", None)
    return {
        "status": status,
        "solver_status": claim,
        "success": success,
        "message": message,
        "certified": success and getattr(answer, "certified", False) is True,
        "fun": f,
        "grad_norm": grad_norm,
        "nit": None if nit is None else int(nit),
        "x": x.tolist() if finite and n <= _LARGEST_STORED_X else None,
    }


def _outside(x: np.ndarray, bounds: Bounds) -> str:
    """Which bound x breaks, if any."""
    if not (broken := np.flatnonzero((x < bounds.lower) | (x > bounds.upper))).size:
        return ""
    k = broken[0]
    return (
        f"The solver returned x[{k}] = {x[k]}, which is outside its bounds, {bounds.lower[k]} and "
        f"{bounds.upper[k]}. It must keep model.bounds."
    )
