"""Solve drawn problems, and check independently that each run ends as it says it does.

python scripts/sweep_endings.py [--first SEED] [--count N] [--workers N] [--family NAME]
                                [--list KIND] [--out FILE.jsonl]

It fails if there is a hang, a crash, a false success or an untrue statement. To repeat one draw,
call `run(seed, family)` of tests/solvers/drawn_checks.py.
"""

import argparse
import collections
import contextlib
import gc
import json
import multiprocessing
import os
import sys
import time
from multiprocessing.connection import wait
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "solvers"))

import drawn_checks
from drawn_problems import FAMILIES, draw, family_of

KINDS = (*drawn_checks.KINDS, "hang", "crash")
FAULTS = ("false success", "untrue", "hang", "crash")
DEADLINE = 60.0


def serve(pipe, family, setup):
    if setup:
        setup()
    gc.freeze()  # or each collection walks through all of SciPy and Numba
    pipe.send(None)
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            pipe.send(drawn_checks.run(pipe.recv(), family))


class Worker:
    """A process, since only killing one stops compiled code that ignores signals."""

    def __init__(self, family, setup):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, family, setup), daemon=True)
        self.process.start()
        theirs.close()
        self.seed, self.began = None, time.monotonic()

    def give(self, seed):
        self.seed, self.began = seed, time.monotonic()
        with contextlib.suppress(OSError):  # its death shows when the answer is read
            self.pipe.send(seed)

    def stop(self):
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def lost(self, kind, family):
        self.stop()
        if self.seed is None:
            raise RuntimeError(f"A worker did not start: {kind}.")
        problem, seconds = draw(self.seed, family), time.monotonic() - self.began
        reason = f"exit code {self.process.exitcode}" if kind == "crash" else "killed"
        facts = self.seed, problem.family, problem.description, kind, reason
        return drawn_checks.Record(*facts, seconds=seconds, total_seconds=seconds)


def sweep(seeds, family=None, workers=2, setup=None, deadline=DEADLINE):
    """Yield a `Record` for each seed as it ends. Each new worker first calls `setup()`."""
    # A family at a time, since a process keeps the code of only its last few dozen functions.
    waiting = collections.deque(seeds if family else sorted(seeds, key=family_of))
    pool = [Worker(family, setup) for _ in range(min(workers, len(waiting)))]
    try:
        while pool:
            wait([worker.pipe for worker in pool], timeout=0.5)
            for worker in list(pool):
                allowed = DEADLINE if worker.seed is None else deadline
                if worker.pipe.poll():
                    try:
                        record = worker.pipe.recv()
                    except (EOFError, OSError):
                        worker.process.join(1)  # for its own exit code
                        record = worker.lost("crash", family)
                elif time.monotonic() - worker.began > allowed:
                    record = worker.lost("hang", family)
                else:
                    continue
                if not waiting:
                    worker.stop()
                    pool.remove(worker)
                elif worker.pipe.closed:
                    pool[pool.index(worker)] = Worker(family, setup)
                else:
                    worker.give(waiting.popleft())
                if record:
                    yield record
    finally:
        for worker in pool:
            worker.stop()


def print_table(records):
    print(f"{'family':16}{'draws':>7}", *KINDS, "iterations", "     ms", sep="  ")
    for name in (*FAMILIES, "all"):
        if rows := [record for record in records if name in (record.family, "all")]:
            counts = collections.Counter(row.kind for row in rows)
            ended = [row for row in rows if row.kind in drawn_checks.KINDS] or rows
            nit = sum(row.nit for row in ended) / len(ended)
            ms = 1e3 * sum(row.total_seconds for row in ended) / len(ended)
            cells = [f"{counts[kind] or '.':>{len(kind)}}" for kind in KINDS]
            print(f"{name:16}{len(rows):7}", *cells, f"{nit:10.1f}", f"{ms:7.1f}", sep="  ")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=50_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--family", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    parser.add_argument(
        "--list",
        action="append",
        choices=KINDS,
        metavar="KIND",
        help="list these draws instead of the faults: " + ", ".join(KINDS),
    )
    parser.add_argument("--out", type=Path, metavar="FILE.jsonl", help="a line for each draw")
    parser.add_argument("--deadline", type=float, default=DEADLINE, help="seconds until a hang")
    options = parser.parse_args()
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    seeds, records = range(options.first, options.first + options.count), []
    with open(options.out or os.devnull, "w", buffering=1) as out:
        for record in sweep(seeds, options.family, options.workers, deadline=options.deadline):
            records.append(record)
            print(json.dumps(record._asdict()), file=out)
    print_table(records)
    for kind in options.list or FAULTS:
        if rows := sorted(record for record in records if record.kind == kind):
            print(f"\n{kind}:")
        for row in rows:
            print(f"{row.seed:7} {row.family}: {row.description}: {row.status} [{row.reason}]")
    if uncompiled := [record.seed for record in records if "NOT COMPILED" in record.description]:
        print("\nThese should have compiled:", *sorted(uncompiled))
    return int(any(record.kind in FAULTS for record in records))


if __name__ == "__main__":
    sys.exit(main())
