"""What lets a process that is forked while another thread compiles go on working.

The child has none of the other threads, so what they hold would stay held. Our own locks are
opened in the child. LLVM, Numba and an import cannot be left half way, so the fork waits for them.
"""

import importlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any
from weakref import WeakSet

_PATIENCE = 120.0  # seconds, after which the other thread is taken to be waiting for this one
_PAUSE = 0.005
_IMPORTED = ("mpr2nb", "llvmlite", "numba", "numpy", "scipy", "ml_dtypes", "filelock")
_FOREIGN = {  # in the order in which Numba takes them
    "numba.core.compiler_lock": lambda module: module.global_compiler_lock._lock,
    "llvmlite.binding.ffi": lambda module: module.lib._lock._lock,
}

_OURS: WeakSet[Any] = WeakSet()
_AWAITED: list[int] = []  # threads


class _Fork(threading.local):
    def __init__(self) -> None:
        self.held: list[Any] = []
        self.has_threads = False


_fork = _Fork()


def lock() -> threading.RLock:
    """A reentrant lock that a forked child finds open, unless the forking thread held it.

    What it guards must be usable wherever the holder stops, as a memo is.
    """
    _OURS.add(made := threading.RLock())
    return made


@contextmanager
def awaited() -> Iterator[None]:
    """A fork waits for the end of this. It is for work in LLVM without llvmlite's lock."""
    _AWAITED.append(thread := threading.get_ident())
    try:
        yield
    finally:
        _AWAITED.remove(thread)


def _foreign_locks() -> Iterator[Any]:
    for name, find in _FOREIGN.items():
        try:
            yield find(sys.modules[name])
        except (KeyError, AttributeError):  # not imported, or not to the end
            continue


def _is_importing() -> bool:
    """Whether another thread imports one of the packages that compiling needs."""
    references = getattr(importlib._bootstrap, "_module_locks", {}).copy()
    return any(
        getattr(reference(), "owner", None) not in (None, threading.get_ident())
        for name, reference in references.items()
        if name.partition(".")[0] in _IMPORTED
    )


def _wait_for_compilers() -> None:
    _fork.has_threads = len(sys._current_frames()) > 1
    deadline = time.monotonic() + _PATIENCE
    while _fork.has_threads:
        for foreign in _foreign_locks():
            if foreign.acquire(timeout=max(deadline - time.monotonic(), 0)):
                _fork.held.append(foreign)
        is_busy = _is_importing() or set(_AWAITED) - {threading.get_ident()}
        if not is_busy or time.monotonic() > deadline:
            return
        _release()  # the other thread may need them
        time.sleep(_PAUSE)


def _release() -> None:
    while _fork.held:
        _fork.held.pop().release()


def _property_locks() -> Iterator[Any]:
    """Before Python 3.12, each cached property has one lock for all instances."""
    for name, module in sys.modules.copy().items():
        if name.startswith("mpr2nb.") and module is not None:
            for cls in vars(module).values():
                for member in vars(cls).values() if isinstance(cls, type) else ():
                    if isinstance(member, cached_property) and hasattr(member, "lock"):
                        yield member.lock


def _open_in_child() -> None:
    _release()
    if _fork.has_threads:
        _AWAITED[:] = [thread for thread in _AWAITED if thread == threading.get_ident()]
        for each in (*_OURS, *_property_locks(), *_foreign_locks()):
            if each.acquire(blocking=False):
                each.release()
            else:
                each._at_fork_reinit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_wait_for_compilers, after_in_parent=_release, after_in_child=_open_in_child
    )
