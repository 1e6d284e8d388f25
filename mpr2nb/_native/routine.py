"""Records and routines: what the solvers' compiled code is written in.

A routine is a function of numbers and records, compiled by Numba once per machine. All of them
are linked into one cached library, so a later process loads it without importing Numba. Python,
other routines and a user's `@njit` code all call the same machine code.
"""

import ctypes
import importlib.metadata
import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar, get_args, get_origin

from mpr2nb._base.version import source_digest

from .machine_code import Library, load_keyed

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

ROUTINES: list["Routine"] = []
_LOCK = threading.RLock()
_loaded: list[Library] = []


class Array(Generic[T]):
    """The annotation of a pointer to numbers or records. Indices are not checked."""

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> T: ...
        def __setitem__(self, index: int, value: T) -> None: ...


class Byte(int):
    """The annotation of one byte."""


def c_type(annotation: Any) -> Any:
    """The ctypes type of a field. Truth values are whole words, as integers are."""
    if get_origin(annotation) is Array:
        return ctypes.POINTER(c_type(get_args(annotation)[0]))
    numbers = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}
    return {**numbers, Byte: ctypes.c_uint8}.get(annotation, annotation)


class Record(ctypes.Structure):
    """A C structure, passed by reference. Decorate a subclass with `record`."""


def record(cls: type[T]) -> type[T]:
    """Lay out a Record's annotations as its fields."""
    fields = [(name, c_type(kind)) for name, kind in cls.__annotations__.items()]
    cls._fields_ = fields  # type: ignore[attr-defined]
    return cls


def is_record(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Record)


class Routine(Generic[P, R]):
    """Decorates a fully annotated function. Calling it runs machine code, without the GIL."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function = function
        self.symbol = f"mpr2nb_{function.__name__}"
        annotations = dict(function.__annotations__)
        self.returns = annotations.pop("return")
        self.parameters = list(annotations.values())
        ROUTINES.append(self)

    def llvm_text(self) -> str | None:
        """A module that defines the routine, for those that are not Numba's to compile."""
        return None

    @cached_property
    def native(self) -> Callable[P, R]:
        parameters = [ctypes.POINTER(p) if is_record(p) else c_type(p) for p in self.parameters]
        return ctypes.CFUNCTYPE(c_type(self.returns), *parameters)(library().address(self.symbol))

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.native(*args, **kwargs)


def library() -> Library:
    """The machine code of all routines."""
    with _LOCK:
        if not _loaded:
            sources = source_digest("_base/*.py", "_native/*.py", "_solvers/engine/*.py")
            _loaded.append(load_keyed(sources + importlib.metadata.version("numba"), _compile))
        return _loaded[0]


def _compile() -> str:
    print("mpr2nb: compiling the solvers; later runs load them from the cache.", file=sys.stderr)
    from .linker import link

    return link(ROUTINES)
