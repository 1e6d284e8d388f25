"""Timing side by side, and printing the tables."""

import math
import os
import statistics
from contextlib import contextmanager
from time import perf_counter


def side_by_side(calls, seconds=1.0, least=3, warm=False):
    """The median seconds of each call. They take turns, so that a slow spell hits them all.

    `warm` is for long calls that have already run once.
    """
    repeats = [1] * len(calls)
    for place, call in enumerate([] if warm else calls):
        call()  # compiles, converts data and touches memory
        repeats[place] = math.ceil(0.02 / _timed(call, 1))
    times, began = [[] for _ in calls], perf_counter()
    while len(times[0]) < least or perf_counter() - began < seconds:
        for call, count, kept in zip(calls, repeats, times, strict=True):
            kept.append(_timed(call, count))
    return [statistics.median(kept) for kept in times]


def _timed(call, count):
    began = perf_counter()
    for _ in range(count):
        call()
    return (perf_counter() - began) / count


@contextmanager
def one_core(wanted=True):
    """JAX has no setting for its number of threads, but it cannot use a core that it lacks."""
    if not (wanted and hasattr(os, "sched_setaffinity")):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def duration(seconds):
    units = ("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9)
    unit, scale = next(((u, s) for u, s in units if seconds * s >= 1), units[-1])
    return f"{seconds * scale:.3g} {unit}"


def times(ratio):
    return f"{ratio:.1f}×" if ratio >= 10 else f"{ratio:.2f}×"
