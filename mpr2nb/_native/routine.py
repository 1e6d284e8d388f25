"""Routines: what the solvers' compiled code is written in.

A routine is a function of numbers and records, in the part of Python that `lowering` describes.
The routines of a folder are linked into one library, compiled once per machine and cached.
Modules that name a `LIBRARY` share that one instead. Each is compiled when it is first needed.
Python, other routines and a user's `@njit` code all call the same machine code.
"""

import ctypes
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any, Generic, ParamSpec, TypeVar

import llvmlite.binding as llvm

from mpr2nb._base import forks
from mpr2nb._base.version import source_digest

from .lowering import lower
from .machine_code import Library, has_object_code, object_code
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
            needed = [each for each in _with_callees(home) if each not in _LOADED]
            for each, code in _object_codes(needed).items():
                library = Library(code)
                for routine in _MEMBERS[each]:  # for other libraries, and for what Numba compiles
                    llvm.add_symbol(routine.symbol, library.address(routine.symbol))
                _LOADED[each] = library
        return _LOADED[home]


def compile_all() -> bool:
    """Compile the libraries of all imported routines. Says whether the cache now has them."""
    homes = [home for home, routines in _MEMBERS.items() if _is_ours(routines[0])]
    _object_codes(homes)
    return all(has_object_code(_key(home)) for home in homes)


def _is_ours(routine: Routine) -> bool:
    return routine.function.__module__.startswith("mpr2nb.")


def _with_callees(home: str) -> list[str]:
    """The libraries that this one calls, in an order in which they can be loaded, and itself."""
    others = {callee.home for routine in _MEMBERS[home] for callee in routine.callees()} - {home}
    return [*dict.fromkeys(each for other in sorted(others) for each in _with_callees(other)), home]


def _object_codes(homes: list[str]) -> dict[str, bytes]:
    """Those that the cache lacks are compiled at the same time."""
    keys = {home: _key(home) for home in homes}
    missing = [home for home in homes if not has_object_code(keys[home])]
    codes: dict[str, bytes] = {}

    def fetch(home: str) -> None:
        codes[home] = object_code(keys[home], partial(_texts, _MEMBERS[home]))

    if missing:
        _announce()
    # The rule first: its loops take LLVM longer than the engine does.
    _in_threads(partial(fetch, home) for home in reversed(missing) if len(missing) > 1)
    for home in homes:
        if home not in codes:
            fetch(home)
    return {home: codes[home] for home in homes}


def _in_threads(jobs: Iterable[Callable[[], None]]) -> None:
    """A job that fails, or that gets no thread, is left undone."""

    def attempt(job: Callable[[], None]) -> None:
        with suppress(Exception):
            job()

    started = []
    with suppress(RuntimeError):
        for job in jobs:
            thread = threading.Thread(target=attempt, args=[job], name="mpr2nb compiler")
            thread.start()
            started.append(thread)
    for thread in started:
        thread.join()


def _key(home: str) -> str:
    return repr((sorted(routine.symbol for routine in _MEMBERS[home]), _sources(home)))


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
    """Only where someone is watching: a terminal or a notebook."""
    with suppress(AttributeError, OSError, ValueError):  # there may be no usable stream
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            line = "mpr2nb: compiling the solvers; later runs load them from the cache."
            print(line, file=sys.stderr, flush=True)


def _texts(routines: list[Routine]) -> list[str]:
    texts = {routine: routine.llvm_text() for routine in routines}
    written = (routine for routine, text in texts.items() if text is None)
    return [lower(written), *filter(None, texts.values())]
