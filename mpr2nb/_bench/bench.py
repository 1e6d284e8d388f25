"""Run solvers on problems."""

import math
import os
import re
import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from typing import TYPE_CHECKING, Any

from mpr2nb._base.extras import require
from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import non_negative, number, positive, refuse, whole
from mpr2nb._base.options import documented
from mpr2nb._models.options import ModelOptions
from mpr2nb._solvers.engine.state import UNLIMITED
from mpr2nb._solvers.options import COMMON

from .frame import as_frame
from .problems import ProblemSpec, problem_specs
from .records import Record, Store
from .resume import resumed
from .run import Task, supervise
from .solvers import SolverSpec, solver_specs
from .worker import Pool

if TYPE_CHECKING:
    import pandas as pd

Finished = Generator[tuple[Task, Record], None, None]
_GRACE_SECONDS = 30
_seconds = number("a number of seconds above 0, or math.inf", lambda value: value > 0)


@documented(ModelOptions)
def benchmark(
    solvers: Any,
    problems: Any = None,
    *,
    source: str = "builtin",
    n: int | None = None,
    out: str | os.PathLike[str] | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    max_eval: int | None = None,
    max_time: float | None = None,
    deadline: float | None = None,
    memory_mb: float | None = None,
    repeats: int = 1,
    retry: bool = False,
    workers: int | None = None,
    client: Any = None,
    shard: str | tuple[int, int] | None = None,
    progress: bool = True,
    **model_options: Any,
) -> "pd.DataFrame":
    """Run every solver on every problem, in worker processes.

    Parameters
    ----------
    solvers : list or dict
        Names (ours, "derivative-free", "scipy-lbfgsb", "scipy-cg", "dfols"), functions of a
        Model, or pairs of one and its options. A dictionary gives them labels.
    problems : list, dict or path, optional
        Names in `source`, pairs (name, n), Models, or the path of a list. By default all of
        the source's unconstrained problems. A solver that cannot keep a problem's bounds skips it.
    source : {"builtin", "s2mpj", "cutest"}, default "builtin"
        Where the named problems come from.
    n : int, optional
        The size of the scalable problems that are named without one.
    out : path, optional
        A folder that keeps each run as it ends. Runs that it already has are not repeated.
    atol, rtol : float, default 1.49e-8
        A run succeeds if `|g| <= atol + rtol * |g(x0)|`, as rechecked in float64. With
        bounds, x must be within them, and g is projected.
    max_iter, max_eval : int, optional
        Limits that the solver keeps. A solver may have its own.
    max_time : float, default 30
        The same for seconds.
    deadline : float, default 2 * max_time + 30
        Seconds after which the run's process is killed. Loading and compiling get 15
        minutes apart from that.
    memory_mb : float, optional
        The resident memory of the process and its children at which it is killed. It covers
        compiling, and is checked every 20 ms.
    repeats : int, default 1
        Solve at least so many times, and keep the least time.
    retry : bool, default False
        Redo the stored runs that raised, crashed or were ended.
    workers : int, default one for each core
        Local processes. Each computes on one thread, unless `NUMBA_NUM_THREADS`,
        `OPENBLAS_NUM_THREADS` and the like are set.
    client : distributed.Client, optional
        Run on this Dask cluster instead.
    shard : str or tuple, optional
        "I/N" does part I of N.
    progress : bool, default True
        Show a progress bar.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each run.

    Examples
    --------
    >>> runs = mp.benchmark(["mpr2-lbfgs"], ["ROSENBR"], workers=1, progress=False)
    >>> runs["status"].tolist()
    ['first_order']
    """
    for package in ("pandas", "psutil", "tqdm"):
        require(package, "bench")
    settings = _stopping(atol, rtol, max_iter, max_eval, max_time) | {
        "deadline": None if deadline is None else _seconds("deadline", deadline),
        "memory_mb": None if memory_mb is None else positive("memory_mb", memory_mb),
        "repeats": whole(1)("repeats", repeats),
    }
    part, specs = _shard(shard), solver_specs(solvers, model_options)
    with closing(Pool([os.path.abspath(path) for path in sys.path])) as pool:
        execute = _executor(pool, workers, client)
        tasks = _plan(specs, problem_specs(problems, source, n, pool), settings, part)
        store = None if out is None else Store(out)
        records = resumed(tasks, store, retry, pool) if store else {}
        left = [task for task in tasks if task.file_name not in records]
        with _bar(len(tasks), len(records), progress) as bar, closing(execute(left)) as finished:
            for task, record in finished:
                if store:
                    store.write(task.file_name, record)
                records[task.file_name] = record
                bar.update()
    return as_frame([records[task.file_name] for task in tasks])


def _stopping(atol: Any, rtol: Any, max_iter: Any, max_eval: Any, max_time: Any) -> dict[str, Any]:
    """In one spelling, so that 1e4 and 10000 are the same benchmark."""
    settings: dict[str, Any] = {}
    for name, value in (("atol", atol), ("rtol", rtol)):
        settings[name] = math.sqrt(FLOAT64.eps) if value is None else non_negative(name, value)
    for name, value in (("max_iter", max_iter), ("max_eval", max_eval)):
        limit = UNLIMITED if value is None else COMMON[name](name, value)
        settings[name] = None if limit == UNLIMITED else limit
    seconds = 30 if max_time is None else max_time
    return settings | {"max_time": COMMON["max_time"]("max_time", seconds)}


def _shard(shard: Any) -> tuple[int, int]:
    if shard is None:
        return 0, 1
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    found = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not found or int(found[2]) < max(1, int(found[1])):
        refuse("shard", shard, "I/N, where I runs from 1 to N, or from 0 to N - 1")
    return (int(found[1]) - 1) % int(found[2]), int(found[2])


def _plan(
    solvers: Sequence[SolverSpec],
    problems: Sequence[ProblemSpec],
    settings: dict[str, Any],
    shard: tuple[int, int],
) -> list[Task]:
    """Shards take whole problems if there are enough, so that times compare on one machine."""
    tasks = [
        Task(s, p, _with_deadline(settings, s), k) for p in problems for k, s in enumerate(solvers)
    ]
    index, count = shard
    group = len(solvers) if len(problems) >= count else 1
    return [task for k, task in enumerate(tasks) if k // group % count == index]


def _with_deadline(settings: dict[str, Any], solver: SolverSpec) -> dict[str, Any]:
    own = solver.described.get("max_time")
    usual = 2 * (settings["max_time"] if own is None else float(own)) + _GRACE_SECONDS
    return settings | {"deadline": settings["deadline"] or usual}


def _executor(pool: Pool, workers: int | None, client: Any) -> Callable[[list[Task]], Finished]:
    if client is None:
        count = _cores() if workers is None else whole(1)("workers", workers)
        return lambda tasks: _locally(pool, count, tasks)
    if workers is not None:
        raise ValueError("workers counts local processes. With a client, scale its cluster.")
    from .dask import connector, on_dask

    connect = connector(client)
    return lambda tasks: on_dask(connect, tasks)


def _cores() -> int:
    """Two runs on the hardware threads of one core would spoil each other's times."""
    import psutil

    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    physical = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    return int(min(physical, len(usable)) if usable else physical)


def _locally(pool: Pool, workers: int, tasks: Sequence[Task]) -> Finished:
    threads = ThreadPoolExecutor(workers)
    try:
        futures = {threads.submit(supervise, pool, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()
        threads.shutdown()


def _bar(total: int, done: int, shown: bool) -> Any:
    from tqdm.auto import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules  # a log needs few updates
    pace = {"mininterval": 0.1 if watched else 10, "miniters": 1}
    return tqdm(total=total, initial=done, unit="run", disable=not shown, **pace)
