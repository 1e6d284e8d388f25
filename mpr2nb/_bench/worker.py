"""Warm worker processes that may crash, hang or outgrow their memory without harm.

They are plain subprocesses. `multiprocessing` would run the user's script again in each, and
refuses to start children from a daemonic process, which a Dask worker is.
"""

import ctypes
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

THREAD_SETTINGS = tuple(f"{name}_NUM_THREADS" for name in ("NUMBA", "OMP", "OPENBLAS", "MKL"))
_START = "import sys; sys.path[:] = sys.argv[1:]; from mpr2nb._bench.worker import serve; serve()"
_POLL_SECONDS = 0.02
_OUTPUT_BYTES = 4000
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")
_PR_SET_PDEATHSIG = 1

# A job is called as job(argument, tell). `tell(seconds, facts)` sets the deadline anew, and hands
# over what should be known even if the job never returns.
Tell = Callable[[float, dict[str, Any]], None]
Job = Callable[[Any, Tell], Any]


@dataclass
class Reply:
    value: Any = None
    failure: str = ""  # error, crashed, killed, memory or deadline
    message: str = ""
    output: str = ""  # the end of what the job printed
    facts: dict[str, Any] = field(default_factory=dict)


class Worker:
    def __init__(self, paths: Sequence[str], folder: str | None) -> None:
        self.calls = 0
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._attend, args=(paths, folder), daemon=True).start()
        if isinstance(started := self._inbox.get(), Exception):
            raise started
        self._process: subprocess.Popen[bytes] = started

    def _attend(self, paths: Sequence[str], folder: str | None) -> None:
        """Linux ends the process with the thread that started it, so this one lives as long."""
        try:
            process = subprocess.Popen(
                [sys.executable, "-u", "-c", _START, *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                cwd=folder,
                env=dict.fromkeys(THREAD_SETTINGS, "1") | dict(os.environ),
                start_new_session=True,  # Ctrl-C is for us, and killing it ends its children too
            )
        except Exception as error:
            self._inbox.put(error)
            return
        self._inbox.put(process)
        assert process.stdin and process.stdout
        with suppress(OSError), process, suppress(OSError, EOFError, pickle.UnpicklingError):
            while (request := self._outbox.get()) is not None:
                process.stdin.write(request)
                process.stdin.flush()
                while not isinstance(message := pickle.load(process.stdout), Reply):
                    self._inbox.put(message)
                self._inbox.put(message)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, job: Job, argument: Any, seconds: float, memory_mb: float | None) -> Reply:
        self.calls += 1
        self._outbox.put(pickle.dumps((job, argument)))
        facts: dict[str, Any] = {}
        since, reply = monotonic(), None
        while reply is None:
            try:
                message = self._inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if reply := self._trouble(monotonic() - since, seconds, memory_mb):
                    self.kill()
                continue
            if isinstance(message, Reply):
                reply = message
            else:
                since, seconds, facts = monotonic(), message[0], facts | message[1]
        reply.facts, reply.output = facts | {"waited": monotonic() - since}, self._take_output()
        return reply

    def _trouble(self, waited: float, seconds: float, memory_mb: float | None) -> Reply | None:
        if (code := self._process.poll()) is not None:
            return _death(code)
        if memory_mb and (used := self._megabytes()) > memory_mb:
            text = f"The worker grew to {used:.0f} MB, over its cap of {memory_mb:g} MB."
            return Reply(failure="memory", message=text)
        if waited > seconds:
            return Reply(failure="deadline", message=f"The run was ended after {seconds:g} s.")
        return None

    def _megabytes(self) -> float:
        """Resident memory. A limit on address space would also count what is only reserved."""
        import psutil

        total = 0
        with suppress(psutil.Error):
            process = psutil.Process(self._process.pid)
            for member in [process, *process.children(recursive=True)]:
                total += member.memory_info().rss
        return total / 2**20

    def _take_output(self) -> str:
        if not (size := self._log.seek(0, os.SEEK_END)):
            return ""
        self._log.seek(max(0, size - _OUTPUT_BYTES))
        text = self._log.read(_OUTPUT_BYTES).decode(errors="replace")
        self._log.truncate(0)
        self._log.seek(0)
        return text

    def kill(self) -> None:
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._outbox.put(None)

    def close(self) -> None:
        self.kill()
        self._log.close()


def _death(code: int) -> Reply:
    name = next((known.name for known in signal.Signals if known == -code), "")
    if name in _FROM_OUTSIDE:
        text = f"The worker was killed by {name}, perhaps by a job's limit or for lack of memory."
        return Reply(failure="killed", message=text)
    text = f"The worker died of {name}." if name else f"The worker exited with status {code}."
    return Reply(failure="crashed", message=text)


class Pool:
    """Lends a worker to each thread that calls, and keeps it for the next call."""

    def __init__(self, paths: Sequence[str], folder: str | None = None) -> None:
        self._paths, self._folder = paths, folder
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._lock = threading.Lock()
        self._closed = False

    def call(
        self, job: Job, argument: Any, seconds: float, memory_mb: float | None = None
    ) -> Reply:
        fresh = False
        while True:
            worker = self._borrow(fresh)
            try:
                reply = worker.call(job, argument, seconds, memory_mb)
            except BaseException:
                worker.kill()
                raise
            finally:
                self._give_back(worker)
            # What earlier runs or the compiler left behind is not this run's fault.
            used = worker.calls > 1 or reply.facts.get("compile_time", float("inf")) > 1
            if fresh or reply.failure != "memory" or not used:
                return reply
            fresh = True

    def _borrow(self, fresh: bool) -> Worker:
        with self._lock:
            if self._closed:
                raise RuntimeError("The benchmark has been stopped.")
            worker = self._idle.pop() if self._idle else None
            if worker and (fresh or not worker.alive):
                worker.close()
                worker = None
            worker = worker or Worker(self._paths, self._folder)
            self._busy.add(worker)
            return worker

    def _give_back(self, worker: Worker) -> None:
        with self._lock:
            self._busy.discard(worker)
            if worker.alive:
                self._idle.append(worker)
            else:
                worker.close()

    def rest(self) -> None:
        """End the workers that have nothing to do."""
        with self._lock:
            while self._idle:
                self._idle.pop().close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
        self.rest()


def serve() -> None:
    """The worker's loop. The user's code gets other standard streams than those that we talk on."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    _die_with_parent()

    def send(message: Any) -> None:
        replies.write(pickle.dumps(message))
        replies.flush()

    with suppress(EOFError):
        while True:
            job, argument = pickle.load(requests)
            try:
                reply = Reply(job(argument, lambda seconds, facts: send((seconds, facts))))
            except BaseException as error:
                traceback.print_exc()
                failure = "memory" if isinstance(error, MemoryError) else "error"
                reply = Reply(failure=failure, message=f"{type(error).__name__}: {error}"[:2000])
            send(reply)


def _die_with_parent() -> None:
    """If the parent is killed outright, nobody would end a run that hangs."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        return

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            threading.Event().wait(1)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()
