"""Run the chunks of a batch on threads or on Dask, a few at a time, and show the progress."""

from __future__ import annotations

import os
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

from mpr2nb._base.clusters import Connect
from mpr2nb._base.digest import library_folders

from .table import Table

Span = tuple[int, int]  # the first item of a chunk, and the one after its last
_PATIENCE, _REDRAW = 1.0, 0.1  # seconds before a bar appears unasked, and between its updates
_WIDTH = 30
_AHEAD = 2  # chunks for each of Dask's threads, that are on their way at a time


class Progress:
    """A bar on standard error. By default it appears on a terminal, if the batch is slow."""

    def __init__(self, total: int, wanted: bool | None) -> None:
        self._total, self._done, self._lock = total, 0, threading.Lock()
        is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._is_on, self._is_drawn = is_watched if wanted is None else wanted, False
        self._began = time.monotonic()
        self._next = self._began + (0.0 if wanted else _PATIENCE)

    def add(self, count: int) -> None:
        with self._lock:
            self._done += count
            if self._is_on and time.monotonic() >= self._next:
                self._draw()

    def _draw(self) -> None:
        now, done, total = time.monotonic(), self._done, self._total
        spent, filled = now - self._began, _WIDTH * done // total
        left = f", {spent * (total - done) / done:.0f} s left" if 0 < done < total else ""
        text = f"[{'#' * filled:<{_WIDTH}}] {done}/{total} in {spent:.1f} s{left}"
        print(f"\r{text:<79}", end="", file=sys.stderr, flush=True)
        self._next, self._is_drawn = now + _REDRAW, True

    def close(self) -> None:
        if self._is_drawn:
            self._draw()
            print(file=sys.stderr)


def on_threads(
    solve: Callable[[Span], None], spans: Iterator[Span], threads: int, stop: threading.Event
) -> None:
    """Whatever ends this, each thread first stores what it has finished."""
    lock = threading.Lock()

    def work() -> None:
        try:
            while not stop.is_set():
                with lock:
                    span = next(spans, None)
                if span is None:
                    return
                solve(span)
        except BaseException:
            stop.set()
            raise

    if threads == 1:
        work()
        return
    with ThreadPoolExecutor(threads, "mpr2nb") as pool:
        try:
            futures = [pool.submit(work) for _ in range(threads)]
            while wait(futures, _REDRAW).not_done:  # Windows sees no Ctrl-C in an endless wait
                pass
        finally:
            stop.set()
    for future in futures:
        future.result()


def on_dask(
    connect: Connect, task: Callable[[Span], bytes], spans: Iterator[Span]
) -> Iterator[tuple[Span, Table | None]]:
    """`task` gives a pickled function that returns a table. None if it keeps killing workers.

    Tasks carry their data, so Dask can run them again if a worker is lost.
    """
    suspects: list[Span] = []
    with connect() as client:
        for span, table in _gather(client, task, spans):
            if table is None:
                suspects.append(span)
            else:
                yield span, table
        # Dask blames a worker's death on all the tasks that it held, so each gets a turn alone.
        while suspects:
            start, stop = suspects.pop()
            ((span, table),) = _gather(client, task, iter([(start, stop)]))
            if table is None and stop - start > 1:
                suspects += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]
            else:
                yield span, table


def _gather(client: Any, task: Any, spans: Iterator[Span]) -> Iterator[tuple[Span, Table | None]]:
    from distributed import KilledWorker, as_completed

    pending: dict[Any, Span] = {}
    paths = [os.path.abspath(path) for path in sys.path if not path.startswith(library_folders())]
    arriving = as_completed(loop=client.loop)

    def submit() -> None:
        room = _AHEAD * max(sum(client.nthreads().values()), 1)
        while len(pending) < room and (span := next(spans, None)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(_run, task(span), paths, key=f"mpr2nb-{uuid.uuid4().hex}")
            pending[future] = span
            arriving.add(future)

    try:
        submit()
        for future in arriving:
            try:
                table = future.result()
            except KilledWorker:
                table = None
            except Exception as error:
                raise RuntimeError(
                    f"The cluster failed: {error!r:.300}. Check that its scheduler runs, and that "
                    "its workers have this release of mpr2nb and can import the function."
                ) from error
            yield pending.pop(future), table
            submit()
    finally:
        with suppress(Exception):
            client.cancel(list(pending))


def _run(packed: bytes, paths: list[str]) -> Table:
    """`paths` are where the user's modules are, if the nodes see the same files."""
    import pickle

    sys.path += [path for path in paths if path not in sys.path]
    table: Table = pickle.loads(packed)()
    return table
