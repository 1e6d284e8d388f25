"""Which stored runs stand, so that they are not done again.

A run is found by its key. Keys made by release 0.1.0, or by another version of Python, say nothing
here, so such a run is adopted if its labels, settings and values show it to be the same.
"""

import json
import math
import pickle
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._base.digest import digest
from mpr2nb._base.formats import FLOAT64

from .peers import Referee, norm
from .problems import values_near_start
from .records import BYTECODE, FAILURES, Record, Store, is_replaced
from .run import GUARDS, SETUP_SECONDS, Task, formats_used, load_model
from .worker import Pool, Tell

# The digest by which release 0.1.0 knew all of its built-in problems.
_RELEASED_COLLECTION = "8dc90c8c69c2ffe88f63220e281e1b9577e9c67713c57847d6c8d458725bfa8b"
# Another compiler or processor rounds differently. Values are the same within these shares.
_SAME_VALUE = 1e-11
_SAME_NORM = 1e-8
_ROUNDINGS = 64  # the margin on an estimate of the rounding error
_NAMED_RUNS = 3  # in a warning


def resumed(tasks: Sequence[Task], store: Store, retry: bool, pool: Pool) -> dict[str, Record]:
    """The records that stand, by file name."""
    records: dict[str, Record] = {}
    news: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        if text := _adopt(task, store, retry, pool):
            news[text].append(task)
        record = store.finished(task.file_name)
        fits = partial(_same_values, values=task.problem.values)
        if record and not fits(record):  # a black box's files have changed
            record = store.exchange(task.file_name, fits)
        if record and _stands(record, task, retry):
            records[task.file_name] = record
    for text, concerned in news.items():
        names = [f"{task.solver.label} on {task.problem.label}" for task in concerned]
        more = f" and {len(names) - _NAMED_RUNS} more" * (len(names) > _NAMED_RUNS)
        origin = "stored by an earlier mpr2nb or another Python"
        warnings.warn(f"{', '.join(names[:_NAMED_RUNS])}{more}: {origin}, {text}", stacklevel=3)
    return records


def _stands(record: Record, task: Task, retry: bool) -> bool:
    """A run that was killed from outside says nothing of its solver, so it never stands."""
    status = record["outcome"]["status"]
    guards = [[s[k] or math.inf for s in (record["settings"], task.settings)] for k in GUARDS]
    if status in FAILURES:
        return not retry and status != "killed" and all(then == now for then, now in guards)
    return all(then <= now for then, now in guards)


def _same_values(record: Record, values: list[float | None] | None) -> bool:
    """Whether f near the start is as it was, as far as both are known."""
    for then, now in zip(record["problem"].get("values") or (), values or (), strict=False):
        if then != now and not (then and now and math.isclose(then, now, rel_tol=_SAME_VALUE)):
            return False
    return True


def _adopt(task: Task, store: Store, retry: bool, pool: Pool) -> str:
    """Give the task's key to a run that has another kind. Returns what the user should know."""
    news = ""
    for path, record in store.otherwise_keyed(task.file_name):
        # One that was replaced may be of the solver's earlier code, which no value would reveal.
        if is_replaced(path) and task.solver.has_code:
            continue
        reason = "" if _stands(record, task, retry) else "it is retried, or its guards have changed"
        if reason := reason or _other_settings(record, task) or _other_problem(record, task, pool):
            if not is_replaced(path):
                news = f"and redone because {reason}. The old files are kept in replaced/."
            continue
        problem = record["problem"] | {"digest": task.problem.key}
        problem["values"] = task.problem.values or problem.get("values")
        keyed = {"key": task.key, "keyed_by": BYTECODE, "problem": problem}
        store.adopt(path, task.file_name, record | keyed)
        unchecked = (
            "and kept, though the code and data given as the solver or its options cannot be "
            "compared with what ran. If you have changed them, delete those runs' files."
        )
        return unchecked if task.solver.has_code else ""
    return news


def _other_settings(record: Record, task: Task) -> str:
    for name, value in task.settings.items():
        if name not in GUARDS and record["settings"].get(name) != (
            None if value == math.inf else value
        ):
            return f"{name} has changed"
    solver, options = record["solver"], json.loads(json.dumps(task.solver.described))
    if solver["method"] != task.solver.method or solver["options"] != options:
        return "the solver or its options have changed"
    return ""


def _other_problem(record: Record, task: Task, pool: Pool) -> str:
    spec, stored = task.problem, record["problem"]
    if stored["digest"] == spec.key:
        return ""
    if not (_has_point(record) or stored.get("values")):
        released = digest(spec.source, spec.name, spec.n, _RELEASED_COLLECTION)
        if spec.payload is None and stored["digest"] == released:
            return ""
        return "no x was stored at which to check that the problem is the same"
    reply = pool.call(_compare, (task, record), SETUP_SECONDS, task.settings["memory_mb"])
    return f"the problem could not be checked ({reply.message})" if reply.failure else reply.value


def _has_point(record: Record) -> bool:
    return all(record["outcome"][name] is not None for name in ("x", "fun", "grad_norm"))


def _compare(given: tuple[Task, Record], tell: Tell) -> str:
    """In a worker: how the problem differs from the record's, if it does."""
    task, record = given
    settings, outcome = task.settings, record["outcome"]
    model = load_model(task.problem, pickle.loads(task.solver.payload)[2])
    if outcome["n"] not in (None, model.n):
        return "the problem's size has changed"
    if outcome["formats"] not in (None, formats_used(task.solver.method, model)):
        return "the model's formats have changed"
    referee = Referee(model)
    tell(settings["deadline"], {})
    if record["problem"].get("values") and not _same_values(record, values_near_start(model)):
        return "f near the start has changed"
    f0, g0 = referee.evaluate(model.x0)
    slack = settings["rtol"] * _ROUNDINGS * referee.gradient_error
    if _has_point(record) and not _same_at_x(outcome, referee, abs(f0), norm(g0)):
        return "f or its gradient at the stored x has changed"
    # The tolerance is all that a record shows of the start.
    tolerance = settings["atol"] + settings["rtol"] * referee.grad_norm(model.x0, g0)
    then = outcome["tolerance"] or tolerance
    if not math.isclose(then, tolerance, rel_tol=_SAME_NORM, abs_tol=slack):
        return "the start or the gradient there has changed"
    return ""


def _same_at_x(outcome: dict[str, Any], referee: Referee, f0: float, g0: float) -> bool:
    """At a minimum the values may be mostly rounding error, so that is estimated in two ways.

    One is what a change in the last digit of x does. The other takes the values at the start for
    the size of the terms that cancel. Finite differences magnify f's rounding, and say by how much.
    """
    x = np.array(outcome["x"], dtype=float)
    if (referee.bounds.clip(x) != x).any():
        return False
    near = referee.bounds.clip(x * (1 + 2 * FLOAT64.eps * np.cos(np.arange(x.size))))
    (f, g), (f_near, g_near) = referee.evaluate(x), referee.evaluate(near)
    size = referee.grad_norm(x, g)
    f_noise = _ROUNDINGS * (abs(f_near - f) + FLOAT64.eps * f0)
    g_noise = _ROUNDINGS * (norm(g_near - g) + FLOAT64.eps * g0 + referee.gradient_error)
    return (
        abs(f - outcome["fun"]) <= _SAME_VALUE * abs(f) + f_noise < math.inf
        and abs(size - outcome["grad_norm"]) <= _SAME_NORM * size + g_noise < math.inf
    )
