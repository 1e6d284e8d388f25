"""A child that is forked while another thread compiles or imports can do so itself."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

SCRIPT = """
import faulthandler, importlib, os, sys, threading, time, warnings
import llvmlite.binding as llvm
import numpy as np
import mpr2nb as mp
from mpr2nb._base import forks
from mpr2nb._compiler.ir import expr
from mpr2nb._native import machine_code, routine
from numba.core.compiler_lock import global_compiler_lock
warnings.simplefilter("ignore", DeprecationWarning)

def in_child(work):
    if not (child := os.fork()):
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0

def fork_while(held, work, waits):
    inside, forked, finished = threading.Event(), threading.Event(), []
    def hold():
        with held:
            inside.set()
            forked.wait(0.1 if waits else 100)
            finished.append(True)
    (thread := threading.Thread(target=hold)).start()
    inside.wait()
    def check():
        assert bool(finished) == waits
        work()
    in_child(check)
    forked.set()
    thread.join()

def solve(centre=1.0):
    assert mp.mpr2(mp.Model(lambda x: np.sum((x - centre) ** 2), np.zeros(3))).success

hidden = getattr(vars(routine.Routine)["address"], "lock", forks.lock())
for held in (expr._NODES_LOCK, routine._LOCK, hidden):
    fork_while(held, solve, waits=False)
for held in (llvm.ffi.lib._lock, forks.awaited()):
    fork_while(held, solve, waits=True)
fork_while(global_compiler_lock, global_compiler_lock.acquire, waits=True)

mp.__path__.append(sys.argv[1])
(thread := threading.Thread(target=importlib.import_module, args=["mpr2nb.slow"])).start()
while "mpr2nb.slow" not in sys.modules:
    time.sleep(0.001)
in_child(lambda: importlib.import_module("mpr2nb.slow").done)

# The other thread holds the entry's file lock, and the child wants that entry.
began, key = threading.Event(), sys.argv[1]
def slowly():
    began.set()
    time.sleep(0.2)
    return [""]
threading.Thread(target=machine_code.object_code, args=[key, slowly]).start()
began.wait()
in_child(lambda: machine_code.object_code(key, slowly))

with routine._LOCK:  # the forking thread keeps what it holds
    fork_while(expr._NODES_LOCK, routine._LOCK.release, waits=False)
"""


def test_a_child_is_not_left_waiting(tmp_path):
    (tmp_path / "slow.py").write_text("import time\ntime.sleep(0.2)\ndone = True\n")
    subprocess.run([sys.executable, "-c", SCRIPT, str(tmp_path)], check=True, timeout=300)
