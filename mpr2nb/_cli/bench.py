"""`mpr2nb bench`: run solvers on problems."""

import argparse
import re
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from mpr2nb._base.inputs import whole
from mpr2nb._bench.bench import benchmark
from mpr2nb._bench.dask import CLUSTERS, JobQueue
from mpr2nb._bench.peers import PEERS
from mpr2nb._bench.problems import is_list_file
from mpr2nb._bench.records import FAILURES
from mpr2nb._bench.solvers import parse_options
from mpr2nb._models.model import Model
from mpr2nb._problems.lists import read_problem_list
from mpr2nb._problems.names import Names, problem_names
from mpr2nb._report.reports import report
from mpr2nb._report.tables import printable
from mpr2nb._solvers.minimize import SOLVERS

from .files import UserFiles, is_reference
from .problems import add_filters, add_source, size
from .solve import _blaming

_PASSED_ON = "source n out atol rtol max_iter max_eval max_time deadline memory_mb repeats retry"
_FILTERS = ("min_n", "max_n", "scalable", "objective")
_MOST_FAILURES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    listed: dict[str, Any] = {"action": "extend", "nargs": "+", "metavar": "LIST"}
    names = ", ".join([*SOLVERS, *PEERS])
    add(
        "--solvers",
        required=True,
        help=f"[LABEL=]NAME[:OPTION=VALUE...], where NAME is {names} or FILE.py:FUNCTION",
        **listed,
    )
    add("--problems", help="NAME[:N], a list file, or FILE.py:MODELS (default: all)", **listed)
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to fill, or to resume")
    add_source(parser)
    add_filters(parser)
    add("--n", type=size, help="the size of the scalable problems that are named without one")
    add("--formats", help="by rising precision, such as float16,float32,float64")
    add("--error", choices=("relative", "interval"), help="the error model")
    add("--atol", type=float, help="absolute tolerance on the gradient's norm")
    add("--rtol", type=float, help="tolerance relative to the gradient's norm at the start")
    add("--max-iter", type=size, metavar="N", help="limit on iterations")
    add("--max-eval", type=size, metavar="N", help="limit on evaluations of f")
    add("--max-time", type=float, metavar="SECONDS", help="limit on time (default: 30)")
    add("--deadline", type=float, metavar="SECONDS", help="when to kill a run that has not stopped")
    add("--memory-mb", type=float, metavar="MB", help="kill a run whose process grows past this")
    add(
        "--repeats",
        type=size,
        default=1,
        metavar="K",
        help="solve K times or more; keep the least time",
    )
    add("--retry", action="store_true", help="redo the runs that raised, crashed or were ended")
    add("--workers", type=size, metavar="N", help="processes (default: one a core), or queue jobs")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    where("--cluster", type=str.lower, choices=CLUSTERS, help="start one with dask-jobqueue")
    add("--interface", metavar="NAME", help="the network for --cluster (default: loopback)")
    add("--shard", metavar="I/N", help="do part I of N, as one task of a job array")
    add("--quiet", action="store_true", help="show no progress bar and no summary")


def run(options: argparse.Namespace) -> int:
    files, where = UserFiles(), _where(options)
    with redirect_stdout(sys.stderr):  # whatever the user's files print
        solvers, problems = _solvers(options.solvers, files), _problems(options, files)
    given = {name: getattr(options, name) for name in (*_PASSED_ON.split(), "error", "shard")}
    if options.formats is not None:
        given["formats"] = re.findall(r"[^\s,+]+", options.formats)
    with _stopping_cleanly():
        runs = benchmark(solvers, problems, progress=not options.quiet, **given, **where)
    failed = runs[runs["status"].isin(FAILURES)]
    if len(runs) and not options.quiet:
        print(report(runs).table("summary"), end="")
    for row in failed.head(_MOST_FAILURES_SHOWN).itertuples():
        print(printable(f"mpr2nb: {row.solver} on {row.problem}: {row.message}"), file=sys.stderr)
    if len(failed):
        count = f"{len(failed)} of {len(runs)} runs"
        print(f"mpr2nb: {count} did not end normally. --retry redoes them.", file=sys.stderr)
    return 1 if len(failed) else 0


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """On SIGTERM too, workers must be ended and queue jobs cancelled."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _where(options: argparse.Namespace) -> dict[str, Any]:
    if options.cluster:
        jobs = 1 if options.workers is None else whole(1)("--workers", options.workers)
        return {"client": JobQueue(options.cluster, jobs, options.interface)}
    if options.interface:
        raise ValueError("--interface goes with --cluster. Nothing else listens on a network.")
    if options.scheduler is not None and options.workers is not None:
        raise ValueError("--scheduler uses the workers that the cluster has. Drop --workers.")
    return {"client": options.scheduler, "workers": options.workers}


def _items(words: list[str]) -> list[str]:
    """A file's name may have a comma in it."""
    groups = ([word] if Path(word[:255]).is_file() else word.split(",") for word in words)
    return [item.strip() for group in groups for item in group if item.strip()]


def _solvers(words: list[str], files: UserFiles) -> dict[str, Any]:
    solvers: dict[str, Any] = {}
    for item in _items(words):
        found: Any = re.fullmatch(r"(?:([^:=]+)=)?(.*)", item, re.S)
        label, solver = found[1] or found[2], found[2]
        if is_reference(solver):
            module, name, rest = files.find(solver)
            label = found[1] or ":".join([name, *rest])
            solver = getattr(module, name), parse_options(rest)
        if label in solvers:
            raise ValueError(f"Two solvers are called {label!r}. Write one as LABEL={found[2]}.")
        solvers[label] = solver
    return solvers


def _problems(options: argparse.Namespace, files: UserFiles) -> list[Any]:
    filters = {name: getattr(options, name) for name in _FILTERS}
    if options.problems is None:
        return problem_names(options.source, bounded=options.bounded, **filters)
    problems: list[Any] = []
    for item in _items(options.problems):
        if is_reference(item):
            problems += _models(*files.find(item)[:2])
        elif item not in Names(options.source) and is_list_file(item):
            problems += read_problem_list(item, options.source)
        else:
            problems += item.split()
    filters["bounded"] = options.bounded or None  # a name needs no flag
    if all(value is None for value in filters.values()):
        return problems
    kept, names = set(problem_names(options.source, **filters)), Names(options.source)
    return [p for p in problems if isinstance(p, Model) or names[_name(p)] in kept]


def _name(problem: Any) -> str:
    return str(problem.partition(":")[0] if isinstance(problem, str) else problem[0])


def _models(module: Any, name: str) -> list[Any]:
    """A Model, a list or dictionary of them, or a function for the file's x0."""
    found = getattr(module, name)
    if callable(found):
        if getattr(module, "x0", None) is None:
            raise ValueError(f"{name} has no start. Set x0 in {module.__file__}, or make a Model.")
        with _blaming(Path(module.__file__)):
            return [Model(found, module.x0, name=name)]
    if isinstance(found, Mapping):
        for label, model in found.items():
            if isinstance(model, Model):
                model.name = str(label)
        return list(found.values())
    return list(found) if isinstance(found, list | tuple) else [found]
