"""Solvers that misbehave, for the benchmark's workers to import."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil


def stays(model):
    return model.x0


def tells_pid(model):
    print(os.getpid())
    return model.x0


def raises(model):
    raise KeyError("no such thing")


def exits(model):
    sys.exit(3)


def vanishes(model):
    os._exit(7)


def segfaults(model):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def is_killed(model):
    os.kill(os.getpid(), signal.SIGKILL)


def kills_its_dask_worker(model):
    parent = psutil.Process().parent()
    assert "--multiprocessing-fork" in parent.cmdline()  # a worker of the test's own cluster
    parent.kill()
    time.sleep(60)


def pause(model, solver, result):
    time.sleep(0.7 if result.nit == 0 else 0)


def hangs(model):
    """In C with the GIL held, deaf to signals, and with a child."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    print(subprocess.Popen(["sleep", "600"]).pid)
    ctypes.PyDLL(None).sleep(600)


def grows(model):
    blocks = []
    for _ in range(100):
        blocks.append(np.ones(2**21))
        time.sleep(0.005)
    return model.x0


HOARD = []


def hoards(model):
    HOARD.append(np.ones(2**25))  # 256 MB
    time.sleep(0.1)
    return model.x0


def waits_at_a_gate(model, folder):
    """Logs each call. On BEALE it waits for as long as the file `gate` exists."""
    with open(Path(folder, "calls"), "a") as log:
        print(model.name, os.getpid(), file=log)
    while model.name == "BEALE" and Path(folder, "gate").exists():
        time.sleep(0.02)
    return model.x0


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def eventually(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)
