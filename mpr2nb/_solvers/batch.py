"""A batch: one problem for each item, all with the same function.

One item is solved by an ordinary call, which captures, compiles and compares. Lanes then solve
the others in compiled code, and leave to ordinary calls whatever is not plain sailing.
"""

from __future__ import annotations

import copy
import itertools
import math
import sys
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.clusters import connector
from mpr2nb._base.inputs import flag
from mpr2nb._compiler.codegen.threads import thread_count
from mpr2nb._models.model import Model
from mpr2nb._models.notices import BlackBoxWarning, caller_level

from .engine.state import RUNNING
from .messages import explain
from .mpr2 import MPR2Solver
from .repeats.each import Each, count
from .repeats.feeding import Path
from .repeats.items import COUNTERS
from .repeats.lane import Chunk, Lane
from .repeats.spreading import Progress, Span, on_dask, on_threads
from .repeats.staging import staging_key, take
from .repeats.table import Table
from .result import STATUSES, Result
from .solver import Solver

CODES = {status: code for code, status in STATUSES.items()}
_NEEDS_PYTHON = ("callback", "verbose", "history", "strategy", "restarts", "strict", "trace")
_TRIALS = 12  # items that are tried for a first success
_MAX_ITEMS, _MAX_BYTES = 4096, 2**22  # of a chunk
_CHUNK_SECONDS, _REMOTE_SECONDS = 0.1, 1.0
_CALL_SECONDS, _LANE_SPEEDUP = 4e-4, 20  # the least for a call, and a lane's gain over it, roughly
_FEW = 8  # items, that do not repay a lane
_LOST = "The Dask workers that had this item died."


class Task(NamedTuple):
    """One item's problem, before it is solved."""

    solver: type[Solver]
    model: Model
    options: Mapping[str, Any]
    capped: bool = False
    context: AbstractContextManager[Any] = nullcontext()  # inside which a solver is set up
    is_plain: bool = True  # a lane can give all that a call would


class Job(ABC):
    """What a batch is to do. Its methods take `inputs`, with the marked ones narrowed down."""

    inputs: dict[str, Any]
    has_inverses = False
    paths: list[Path]  # of `Chunk.columns`

    @abstractmethod
    def solve(self, item: dict[str, Any]) -> tuple[Result, Model | None, np.ndarray | None]:
        """By an ordinary call. With its model, and with an inverse if the job has them."""

    @abstractmethod
    def task(self, item: dict[str, Any]) -> Task: ...

    @abstractmethod
    def chunk(self, parts: dict[str, Any], size: int, first: Model) -> Chunk: ...

    def refusals(self, parts: dict[str, Any]) -> Iterator[tuple[np.ndarray, str]]:
        """Items that a call would refuse, where that is quick to see, and why."""
        return iter(())

    def complete(self, table: Table, chunk: Chunk) -> None:  # noqa: B027
        """After a lane has filled the table."""

    def __len__(self) -> int:
        return count(self.inputs.items())

    def parts(self, start: int, stop: int) -> dict[str, Any]:
        return {k: v.part(start, stop) for k, v in self.inputs.items() if isinstance(v, Each)}

    def item(self, parts: dict[str, Any], k: int) -> dict[str, Any]:
        return self.inputs | {name: part[k] for name, part in parts.items()}

    def narrowed(self, start: int, stop: int) -> Job:
        job = copy.copy(self)
        job.inputs = self.inputs | {k: Each(v) for k, v in self.parts(start, stop).items()}
        return job


def starts_of(given: Any, size: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each item, and which of them only a call can make sense of."""
    try:
        starts = np.array(given).reshape(size, n)
        if starts.dtype.kind in "biuf" and np.ndim(given[0]) <= 1:
            return starts.astype(float), ~np.isfinite(starts).all(axis=1)
    except (TypeError, ValueError):
        pass
    return np.zeros((size, n)), np.ones(size, bool)


def require_no_client(client: Any) -> None:
    if client is not None:
        raise TypeError("client is for a batch. Mark what differs between its items with each().")


def run_batch(job: Job, progress: Any, client: Any) -> Table:
    connect = None if client is None else connector(client)
    bar = Progress(len(job), None if progress is None else flag("progress", progress))
    batch = _Batch(job, bar)
    batch.lead()
    try:
        batch.run_here(thread_count()) if connect is None else batch.run_on_dask(connect)
    except (KeyboardInterrupt, SystemExit) as stop:
        bar.close()
        # Once it is imported, dask-jobqueue answers Ctrl-C with a bare `sys.exit()`.
        if isinstance(stop, SystemExit) and (stop.args or "dask_jobqueue" not in sys.modules):
            raise
        warnings.warn(
            f"The batch was interrupted after {batch.table.finished:,} of {len(job):,} items. The "
            "others have the status 'unknown'.",
            RuntimeWarning,
            stacklevel=caller_level(),
        )
    else:
        bar.close()
    return batch.table


def _run_part(job: Job, n: int) -> Table:
    """On one thread of a Dask worker."""
    batch = _Batch(job, Progress(len(job), False))
    with warnings.catch_warnings(action="ignore", category=BlackBoxWarning):
        batch.lead(n)
        batch.run_here(1)
    return batch.table


class _Batch:
    def __init__(self, job: Job, bar: Progress) -> None:
        self._job, self._bar, self._count = job, bar, len(job)
        self._stop = threading.Event()
        self._lanes: dict[int, Lane | None] = {}
        self._leader: dict[str, Any] | None = None  # an item from which lanes can be made
        self._is_compiled = self._is_refuted = False
        self._seconds, self._bytes = _CHUNK_SECONDS, 0  # of an item

    def lead(self, n: int | None = None) -> None:
        """Solve a few items until one succeeds. An error that they all raise is the caller's."""
        job, solved, errors = self._job, [], []
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", BlackBoxWarning)
            for k, item in self._candidates():
                try:
                    result, model, inverse = job.solve(item)
                except Exception as error:
                    errors.append(error)
                    continue
                solved.append((k, result, inverse))
                self._learn(item, result, model)
                if result.success or not self._is_compiled:
                    break
        if not solved and n is None:
            raise errors[0]
        for message in {str(warning.message): warning.message for warning in heard}.values():
            warnings.warn(message, stacklevel=caller_level())
        self.table = Table(self._count, n or solved[0][1].x.size, job.has_inverses)
        for k, result, inverse in solved:
            if result.x.size == self.table.n:
                self.table.put(k, result, CODES[result.status], inverse)
            shared = result.method, result.counters._formats, result.emulated
            self.table.facts = dict(zip(("method", "formats", "emulated"), shared, strict=True))

    def _candidates(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The longest first, since a capture for it serves for the shorter ones."""
        job, count = self._job, self._count
        places = np.linspace(0, count - 1, min(count, _TRIALS)).astype(int).tolist()
        for marked in job.inputs.values():
            if isinstance(marked, Each) and isinstance(marked.items, list | tuple):
                lengths = [getattr(item, "size", 0) for item in marked.items]
                places.insert(0, lengths.index(max(lengths)))
        refused = 0
        for k in dict.fromkeys(places):
            parts = job.parts(k, k + 1)
            refused += any(mask[0] for mask, _ in job.refusals(parts))
            yield k, job.item(parts, 0)
        # Most of a masked image may be blank.
        for start in range(0, count, _MAX_ITEMS) if refused else ():
            parts = job.parts(start, start + _MAX_ITEMS)
            masks = [mask for mask, _ in job.refusals(parts)]
            for k in np.flatnonzero(~np.any(masks, axis=0))[:1]:
                yield start + k, job.item(parts, k)

    def _learn(self, item: dict[str, Any], result: Result, model: Model | None) -> None:
        marked = (item[k] for k, v in self._job.inputs.items() if isinstance(v, Each))
        self._bytes = sum(getattr(value, "nbytes", 0) for value in marked)
        self._seconds = max(result.elapsed_time, _CALL_SECONDS)
        self._is_compiled = bool(model and model._objective.encloses)
        if model and self._is_compiled:
            if structure := model._objective.structure():
                structure.spend(self._count * result.nfev, self._count * result.nhev)
            is_doubted = model._objective.gradient == "user" and not result.success
            self._leader = None if is_doubted or not staging_key(model) else item

    def _spans(self, workers: int, seconds: float) -> Iterator[Span]:
        """Of equal lengths, and as many for each worker."""
        each = self._seconds / (_LANE_SPEEDUP if self._leader else 1)
        most = max(min(_MAX_ITEMS, _MAX_BYTES // max(self._bytes, 1), int(seconds / each)), 1)
        chunks = min(workers * math.ceil(self._count / (most * workers)), self._count)
        return itertools.pairwise(self._count * k // chunks for k in range(chunks + 1))

    def run_here(self, threads: int) -> None:
        is_watched = any(self._job.inputs["options"].get(name) for name in _NEEDS_PYTHON)
        if is_watched or self._count < _FEW:
            self._leader = None
        # A black box may not be safe to call from several threads.
        threads = min(threads, self._count) if self._is_compiled and not is_watched else 1
        with warnings.catch_warnings():
            if not self._is_compiled:  # which has been said
                warnings.simplefilter("ignore", BlackBoxWarning)
            on_threads(self._solve, self._spans(threads, _CHUNK_SECONDS), threads, self._stop)
            if self._is_refuted:  # so what the lanes found is not to be trusted
                self._leader, self.table.codes[:] = None, RUNNING
                on_threads(self._solve, self._spans(1, _CHUNK_SECONDS), 1, threading.Event())
        for lane in filter(None, self._lanes.values()):
            lane.close()

    def run_on_dask(self, connect: Any) -> None:
        import cloudpickle

        def task(span: Span) -> bytes:
            return cloudpickle.dumps(partial(_run_part, self._job.narrowed(*span), self.table.n))

        spans = self._spans(2 * thread_count(), _REMOTE_SECONDS)
        for (start, stop), part in on_dask(connect, task, spans):
            if part is None:
                self.table.fail(start, _LOST)
            else:
                self.table.paste(start, part)
            self._bar.add(stop - start)

    def _solve(self, span: Span) -> None:
        job, (start, stop) = self._job, span
        parts, table = job.parts(*span), Table(stop - start, self.table.n, job.has_inverses)
        try:
            self._solve_in_lane(parts, table)
            for k in np.flatnonzero(self.table.codes[start:stop]).tolist():  # the first few
                table.paste(k, self.table.row(start + k))
            self._bar.add(table.finished)
            for k in np.flatnonzero(table.codes == RUNNING).tolist():
                if not self._stop.is_set() or self._is_refuted:
                    self._solve_alone(job.item(parts, k), table, k)
                    self._bar.add(1)
        finally:
            table.clear(table.codes == RUNNING)
            self.table.paste(start, table)

    def _solve_in_lane(self, parts: dict[str, Any], table: Table) -> None:
        job, lane = self._job, self._lane()
        if lane:
            chunk = job.chunk(parts, len(table), lane.model)
            try:
                lane.solve(chunk, table, self._stop)
            finally:
                job.complete(table, chunk)
            lane.model._counts += table.wholes[table.codes != RUNNING, COUNTERS:].sum(axis=0)
            self._verify(lane, parts, chunk, table)
        for mask, message in job.refusals(parts) if table.finished < len(table) else ():
            table.fail(mask, message)

    def _verify(self, lane: Lane, parts: dict[str, Any], chunk: Chunk, table: Table) -> None:
        """Compare the least usual solutions of each chunk with the user's own function."""
        places = np.flatnonzero(table.successes)
        if not places.size:
            return
        with np.errstate(all="ignore"):
            gaps = abs(table.x[places] - (middle := table.x[places[0]])) / (abs(middle) + 1)
        for k in {places[np.argmax(gaps) // table.n], places[np.argmax(table.fun[places])]}:
            if lane.agrees(chunk, k, table.x[k].copy(), table.fun[k]):
                continue
            with suppress(Exception):  # then the item's call would have failed for another reason
                objective = self._job.task(self._job.item(parts, k)).model._objective
                f = table.fun[k] if lane.model.formats[-1] == "float64" else np.nan
                if not objective.vouches(table.x[k].copy(), float(f)):
                    self._is_refuted = True
                    self._stop.set()

    def _lane(self) -> Lane | None:
        """This thread's."""
        if self._leader is not None and threading.get_ident() not in self._lanes:
            self._lanes[threading.get_ident()] = self._new_lane(self._job.task(self._leader))
        return self._lanes[threading.get_ident()] if self._leader is not None else None

    def _new_lane(self, task: Task) -> Lane | None:
        is_checked = getattr(task.model._objective, "_check", None)
        if is_checked or not (task.is_plain and issubclass(task.solver, MPR2Solver)):
            return None
        with task.context, suppress(LookupError):
            if key := staging_key(task.model):
                solver = task.solver._staged(task.model, take(key := (Lane, task.solver, key)))
                solver._load(task.options, task.capped)
                return Lane(solver, key, self._job.paths, explain, self._job.has_inverses)
        return None

    def _solve_alone(self, item: dict[str, Any], table: Table, k: int) -> None:
        try:
            result, _, inverse = self._job.solve(item)
            if result.x.size != table.n:
                raise ValueError(f"It has {result.x.size} variables, and the others {table.n}.")
        except Exception as error:
            table.fail(k, f"{type(error).__name__}: {error}")
        else:
            table.put(k, result, CODES[result.status], inverse)
