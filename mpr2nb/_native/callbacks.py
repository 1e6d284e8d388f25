"""Python functions and the system's clock, as addresses that compiled code can call."""

import ctypes
import sys
import time
from collections.abc import Callable, Generator
from functools import cache
from typing import Any

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Callback:
    """A C function of one pointer, which it ignores. An exception goes to `on_error`."""

    def __init__(self, function: Callable[[], Any], on_error: Callable[[BaseException], None]):
        server = _serve(function, on_error)
        next(server)
        self._function = _SIGNATURE(server.send)
        self.address = _address(self._function)


def _serve(
    function: Callable[[], Any], on_error: Callable[[BaseException], None]
) -> Generator[None, Any, None]:
    # A generator resumes inside its `try`. A plain function would meet a Ctrl-C that came during
    # compiled code before reaching its own, and ctypes would swallow it.
    while True:
        try:
            while True:
                yield
                function()
        except GeneratorExit:
            return
        except BaseException as error:
            on_error(error)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.POINTER(ctypes.c_int64))
def _python_clock(which: int, reading: Any) -> int:
    reading[0], reading[1] = divmod(time.perf_counter_ns(), 10**9)
    return 0


@cache
def clock() -> tuple[int, int]:
    """The address of `clock_gettime` and the number of its steady clock. It needs no GIL."""
    if sys.platform == "win32":
        return _address(_python_clock), 0
    return _address(ctypes.CDLL(None).clock_gettime), time.CLOCK_MONOTONIC
