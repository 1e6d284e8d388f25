"""Routines: what the solvers' compiled code is written in.

A routine is a function of numbers and records, in the part of Python that `lowering` describes.
The routines of a folder are linked into one library, compiled once per machine and cached.
Modules that name a `LIBRARY` share that one instead. Each is compiled when it is first needed.
Python, other routines and a user's `@njit` code all call the same machine code.
"""

import ctypes
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Generic, ParamSpec, TypeVar

import llvmlite.binding as llvm

from mpr2nb._base import forks
from mpr2nb._base.version import source_digest

from .lowering import lower
from .machine_code import Library, load_keyed
from .prototype import Prototype, define
from .records import c_type, is_record

P = ParamSpec("P")
R = TypeVar("R")

_LOCK = forks.lock()
_MEMBERS: dict[str, list["Routine"]] = defaultdict(list)
_LOADED: dict[str, Library] = {}


class Routine(Prototype, Generic[P, R]):
    """Decorates a fully annotated function. Calling it runs machine code, without the GIL."""

    def __init__(self, function: Callable[P, R]) -> None:
        super().__init__(function)
        names: Any = getattr(function, "__globals__", None)
        self.home = names.get("LIBRARY", names["__package__"])
        _MEMBERS[self.home].append(self)

    @cached_property
    def address(self) -> int:
        return _library(self.home).address(self.symbol)

    @cached_property
    def native(self) -> Callable[P, R]:
        parameters = [ctypes.POINTER(p) if is_record(p) else c_type(p) for p in self.parameters]
        return ctypes.CFUNCTYPE(c_type(self.returns), *parameters)(self.address)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.native(*args, **kwargs)

    def callees(self) -> list["Routine"]:
        names: Any = getattr(self.function, "__globals__", None)
        named = (names.get(name) for name in self.function.__code__.co_names)
        return [value for value in named if isinstance(value, Routine)]


class Summing(Routine[P, R]):
    """A routine whose `+=` on a float variable may be reordered, so that its loops vectorize."""

    reorders = True


class Indirect(Routine[P, R]):
    """Calls the function whose address is its first argument, with the other arguments."""

    def llvm_text(self) -> str:
        builder = define(self)
        address, *args = builder.function.args
        outer = builder.function.ftype
        kind = type(outer)(outer.return_type, outer.args[1:]).as_pointer()
        result = builder.call(builder.inttoptr(address, kind), args)
        if self.returns is None:
            builder.ret_void()
        else:
            builder.ret(result)
        return str(builder.module)


def _library(home: str) -> Library:
    with _LOCK:
        if home not in _LOADED:
            routines = _MEMBERS[home]
            others = {callee.home for routine in routines for callee in routine.callees()} - {home}
            for other in others:
                _library(other)
            symbols = sorted(routine.symbol for routine in routines)
            key = repr((symbols, _sources(home)))
            library = _LOADED[home] = load_keyed(key, lambda: _compile(routines))
            for routine in routines:  # for other libraries, and for what Numba compiles
                llvm.add_symbol(routine.symbol, library.address(routine.symbol))
        return _LOADED[home]


def _sources(home: str) -> str:
    """A digest of every folder that the library may have taken a record or a constant from."""
    folders = {"_base", "_native"}
    for routine in _MEMBERS[home]:
        kinds = [kind for kind in routine.parameters if is_record(kind)]
        for used in (routine.function, *kinds, *(callee.function for callee in routine.callees())):
            folders.add("/".join(used.__module__.split(".")[1:-1]))
    return source_digest(*sorted(f"{folder}/*.py" for folder in folders))


@cache
def _announce() -> None:
    print("mpr2nb: compiling the solvers; later runs load them from the cache.", file=sys.stderr)


def _compile(routines: list[Routine]) -> str:
    _announce()
    texts = {routine: routine.llvm_text() for routine in routines}
    written = (routine for routine, text in texts.items() if text is None)
    with llvm.create_context() as context, llvm.parse_assembly(lower(written), context) as whole:
        for text in filter(None, texts.values()):
            whole.link_in(llvm.parse_assembly(text, context))
        return str(whole)
