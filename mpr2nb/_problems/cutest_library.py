"""One CUTEst problem, loaded into this process."""

import _ctypes
import ctypes
import io
import os
import weakref
import zipfile
from ctypes import byref, c_int
from tempfile import TemporaryDirectory

import numpy as np

from mpr2nb._base import forks

from .catalog import Parameters, refusal, sif_bounds
from .cutest_tools import DATA, LIBRARY, ToolError, built

_DATA_UNIT, _ERROR_UNIT, _SCRATCH_UNIT = 42, 0, 11
# Fortran's unit numbers belong to the whole process.
_SETUP_LOCK = forks.lock()
_LOADED: "weakref.WeakValueDictionary[str, Library]" = weakref.WeakValueDictionary()


class Library:
    """CUTEst keeps its problem and its work arrays in global variables.

    Every problem is a separate copy of the code with its own globals, so problems do not meet.
    Whoever evaluates one must hold `mutex`.
    """

    def __init__(self, name: str, archive: bytes) -> None:
        self.name = name
        self.mutex = (ctypes.c_int64 * 16)()
        ctypes.CDLL(None).pthread_mutex_init(self.mutex, None)
        with TemporaryDirectory(prefix="mpr2nb-") as folder:
            with zipfile.ZipFile(io.BytesIO(archive)) as members:
                members.extractall(folder)
            self._code = _open(name, os.path.join(folder, LIBRARY))
            weakref.finalize(self, _close, self._code).atexit = False
            self.x0, lower, upper = self._set_up(os.path.join(folder, DATA))
        self.bounds = sif_bounds(lower, upper)

    def address(self, symbol: str) -> int:
        return ctypes.cast(self._code[symbol], ctypes.c_void_p).value or 0

    def _set_up(self, data: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unit, status, n, constraints = c_int(_DATA_UNIT), c_int(), c_int(), c_int()
        self._code.fortran_open_(byref(unit), os.fsencode(data), byref(status))
        self._check(status)
        try:
            self._code.cutest_cdimen_(byref(status), byref(unit), byref(n), byref(constraints))
            self._check(status)
            if constraints.value:
                raise refusal(self.name, "constraints")
            x0, lower, upper = np.zeros((3, n.value))
            units = (byref(c_int(k)) for k in (_DATA_UNIT, _ERROR_UNIT, _SCRATCH_UNIT))
            arrays = (array.ctypes for array in (x0, lower, upper))
            self._code.cutest_usetup_(byref(status), *units, byref(n), *arrays)
            self._check(status)
        finally:
            self._code.fortran_close_(byref(unit), byref(c_int()))
        return x0, lower, upper

    def _check(self, status: c_int) -> None:
        if status.value:
            raise failure(self.name, status.value)


def library(name: str, parameters: Parameters) -> Library:
    """The loaded problem, shared by all its models and unloaded with the last of them."""
    key = repr((name, sorted(parameters.items())))
    if loaded := _LOADED.get(key):
        return loaded
    archive = built(name, parameters)
    with _SETUP_LOCK:
        return _LOADED.setdefault(key, Library(name, archive))


def failure(name: str, status: int) -> ToolError:
    return ToolError(
        f"CUTEst failed on {name} with status {status}, where 1 is a failed allocation and 2 an "
        "array that is too small. Try a smaller n."
    )


def _open(name: str, path: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path, mode=os.RTLD_LOCAL)
    except OSError as error:
        raise ToolError(
            f"The code that pycutest built for {name} does not load ({error}). Check that "
            "libgfortran is installed, and that TMPDIR names a folder where programs may run."
        ) from None


def _close(code: ctypes.CDLL) -> None:
    code.cutest_uterminate_(byref(c_int()))
    _ctypes.dlclose(code._handle)
