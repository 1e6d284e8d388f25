"""Benchmarks on Dask.

A Dask task only supervises: the run itself is in a subprocess, as on the local machine. That
gives it the deadline that Dask lacks, and keeps its crash from taking a Dask worker down.
"""

import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from mpr2nb._base import clusters
from mpr2nb._base.clusters import Connect
from mpr2nb._base.digest import library_folders
from mpr2nb._base.extras import require

from .records import Record
from .run import Task, record_of, supervise
from .worker import Pool, Reply

CLUSTERS = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "oar": "OAR"}
CLUSTERS |= {"moab": "Moab", "htcondor": "HTCondor"}
_LOOPBACK = "127.0.0.1"
_IDLE_SECONDS = 120
_SHARED_BYTES = 50_000


@dataclass(frozen=True)
class JobQueue:
    """A cluster to start through dask-jobqueue, if there turns out to be work."""

    system: str
    workers: int
    interface: str | None

    def connector(self) -> Connect:
        jobqueue = require("dask_jobqueue", "cluster")
        from dask import config

        given = config.get(f"jobqueue.{self.system}")
        needed = ("cores", "memory", "disk")[: 3 if self.system == "htcondor" else 2]
        if missing := [name for name in needed if given.get(name) is None]:
            raise ValueError(
                f"dask-jobqueue does not know the {' and '.join(missing)} of a job. Set them under "
                f"jobqueue: {self.system}: in ~/.config/dask/jobqueue.yaml, or in variables such "
                f"as DASK_JOBQUEUE__{self.system.upper()}__{missing[0].upper()}."
            )
        kind = getattr(jobqueue, f"{CLUSTERS[self.system]}Cluster")
        return partial(_started, kind, self.workers, listening(self.system, self.interface))


@contextmanager
def _started(kind: Any, jobs: int, options: dict[str, Any]) -> Iterator[Any]:
    from distributed import Client, Status

    class Job(kind.job_cls):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # Dask asserts this, and dask-jobqueue 0.9 forgets it

    with kind(job_cls=Job, **options) as cluster:
        cluster.sync(_submit_jobs, cluster, jobs)
        with Client(cluster, set_as_default=False) as client:
            cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)  # replaces jobs that end
            yield client


async def _submit_jobs(cluster: Any, jobs: int) -> None:
    """`cluster.scale` only logs a job that the queue refuses, and we would wait for ever."""
    try:
        for _ in range(jobs):
            cluster.worker_spec.update(cluster.new_worker_spec())
            await cluster
    except (OSError, RuntimeError, ValueError) as error:
        raise RuntimeError(
            f"The job could not be submitted ({error}). Check that this machine can submit jobs, "
            "and the queue, account, cores and memory in jobqueue.yaml."
        ) from None


def listening(system: str, interface: str | None) -> dict[str, Any]:
    """Options for loopback, where the user has not chosen. dask-jobqueue's default is anywhere."""
    from dask import config

    interface = interface or config.get(f"jobqueue.{system}.interface", None)
    scheduler = dict(config.get(f"jobqueue.{system}.scheduler-options", None) or {})
    worker = list(config.get(f"jobqueue.{system}.worker-extra-args", None) or [])
    words = " ".join(map(str, worker))
    if not (interface or "host" in scheduler or "interface" in scheduler):
        warnings.warn(
            "The scheduler listens on loopback, so only jobs on this machine can reach it. For "
            "other nodes give --interface, such as ib0, or set it in jobqueue.yaml.",
            stacklevel=1,
        )
        scheduler["host"] = _LOOPBACK
        if not any(flag in words for flag in ("--host", "--interface", "--listen-address")):
            worker += ["--host", _LOOPBACK]
    scheduler.setdefault("dashboard_address", f"{_LOOPBACK}:0")
    if "--dashboard-address" not in words:
        worker += ["--dashboard-address", f"{_LOOPBACK}:0"]
    return {"interface": interface, "scheduler_options": scheduler, "worker_extra_args": worker}


def connector(client: Any) -> Connect:
    return client.connector() if isinstance(client, JobQueue) else clusters.connector(client)


class _Batch(NamedTuple):
    name: str
    paths: tuple[str, ...]  # where the user's modules are, if the nodes see the same files
    folder: str


def on_dask(connect: Connect, tasks: Sequence[Task]) -> Generator[tuple[Task, Record], None, None]:
    if not tasks:
        return
    paths = [os.path.abspath(path) for path in sys.path if not path.startswith(library_folders())]
    batch = _Batch(uuid.uuid4().hex, tuple(paths), os.getcwd())
    with connect() as client, ExitStack() as stack:
        stack.callback(_end_workers, client, batch.name)
        suspects = []
        for task, record in _gather(client, batch, tasks):
            if record is None:
                suspects.append(task)
            else:
                yield task, record
        # Dask blames a worker's death on all the tasks that it held, so each gets a turn alone.
        for task in suspects:
            ((_, record),) = _gather(client, batch, [task])
            yield task, record or _lost(task)


def _lost(task: Task) -> Record:
    record = record_of(task, Reply(failure="killed", message="The Dask workers that had it died."))
    return record | {"provenance": record["provenance"] | {"host": "", "cpu": ""}}


def _end_workers(client: Any, batch: str) -> None:
    with suppress(Exception):  # the cluster may be gone, and they with it
        client.run(_close_pool, batch, on_error="ignore")


def _gather(client: Any, batch: _Batch, tasks: Sequence[Task]) -> Iterator[tuple[Task, Any]]:
    from distributed import KilledWorker, as_completed

    pending = dict(zip(_submit(client, batch, tasks), tasks, strict=True))
    try:
        for future in as_completed(list(pending), loop=client.loop):
            task = pending.pop(future)
            try:
                yield task, future.result()
            except KilledWorker:
                yield task, None
            except Exception as error:
                raise RuntimeError(
                    f"The cluster failed: {error!r:.300}. Check that its scheduler runs and that "
                    "its workers have this release of mpr2nb, with the extra 'cluster'. Then run "
                    "again; the runs that were saved are not repeated."
                ) from error
    finally:
        with suppress(Exception):
            client.cancel(list(pending))


def _submit(client: Any, batch: _Batch, tasks: Sequence[Task]) -> list[Any]:
    """Large models travel once, as the result of a task, which Dask can redo if it is lost."""
    name = f"mpr2nb-{uuid.uuid4().hex}"
    models = {task.problem.identity: task.problem.payload for task in tasks}
    bare = [
        pickle.dumps((batch, replace(t, problem=replace(t.problem, payload=None)))) for t in tasks
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        for key, model in models.items():
            if model and len(model) > _SHARED_BYTES:
                models[key] = client.submit(bytes, model, pure=False)
        keys = [f"{name}-{k}" for k in range(len(tasks))]
        return list(client.map(_run, bare, [models[t.problem.identity] for t in tasks], key=keys))


# The rest runs on Dask's workers. Each batch has its own processes, which import the user's
# modules afresh. They end with the batch or, if its client was killed, after a while.
_pools: dict[str, Pool] = {}
_timers: dict[str, threading.Timer] = {}
_lock = threading.Lock()


def _run(packed: bytes, model: bytes | None) -> Record:
    batch, task = pickle.loads(packed)
    paths = [*map(os.path.abspath, sys.path), *batch.paths]
    folder = batch.folder if os.path.isdir(batch.folder) else None
    with _lock:
        pool = _pools.setdefault(batch.name, Pool(paths, folder))
    try:
        return supervise(pool, replace(task, problem=replace(task.problem, payload=model)))
    finally:
        with _lock:
            if batch.name in _timers:
                _timers.pop(batch.name).cancel()
            if batch.name in _pools:
                timer = _timers[batch.name] = threading.Timer(_IDLE_SECONDS, pool.rest)
                timer.daemon = True
                timer.start()


def _close_pool(batch: str) -> None:
    with _lock:
        pool, timer = _pools.pop(batch, None), _timers.pop(batch, None)
    if timer:
        timer.cancel()
    if pool:
        pool.close()
