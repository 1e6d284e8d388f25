"""A digest of the user's code and data that is the same in every process.

A pickle will not do. It names an importable function without its code, and its bytes vary with
line numbers, the order of sets and what happens to be shared.
"""

import dis
import hashlib
import importlib.util
import site
import sys
import sysconfig
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_OURS = ("mpr2nb", "testproblems")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)


def digest(*values: Any) -> str:
    walk = _Walk()
    try:
        walk.add(values)
    except RecursionError:
        text = "Some data is nested too deeply to tell whether it changed, so its runs are redone."
        warnings.warn(text, stacklevel=1)
        walk.add(uuid.uuid4().hex)
    return walk.hash.hexdigest()


@cache
def library_folders() -> tuple[str, ...]:
    standard = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
    return (*standard, *site.getsitepackages(), site.getusersitepackages())


def _release(module_name: str | None) -> str | None:
    """The version of an installed module, which stands for its code. None for the user's own."""
    package = (module_name or "__main__").partition(".")[0]
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    if package in _OURS or (package in sys.stdlib_module_names and not file):
        return ""
    if package == "__main__" or not file.startswith(library_folders()):
        return None
    return str(getattr(sys.modules.get(package), "__version__", ""))


def _imported(code: CodeType) -> Iterator[bytes]:
    """The source of the user's packages that a function imports only when it runs."""
    names = (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    for package in sorted({name.partition(".")[0] for name in names} - {"", *_OURS}):
        with suppress(ImportError, OSError, ValueError):
            spec = importlib.util.find_spec(package)
            if spec and spec.has_location and not str(spec.origin).startswith(library_folders()):
                file = Path(str(spec.origin))
                files = sorted(file.parent.rglob("*.py")) if file.stem == "__init__" else [file]
                yield from (path.read_bytes() for path in files)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[Any, tuple[int, Any]] = {}  # holds each object, so its id stays its own
        self._used: list[str] = []  # the names in the function being read

    def add(self, value: Any) -> None:
        self.hash.update(f"<{type(value).__name__} ".encode())
        if isinstance(value, _PLAIN):
            self.hash.update(value if isinstance(value, bytes) else ascii(value).encode())
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            self.add((value.dtype, value.shape))
            self.hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif type(value) is tuple or self._is_new(value):
            for part in self._parts(value):
                self.add(part)
        self.hash.update(b">")

    def _is_new(self, value: Any) -> bool:
        key = (id(value), *self._used) if isinstance(value, ModuleType) else id(value)
        new = key not in self._seen
        self.add(self._seen.setdefault(key, (len(self._seen), value))[0])
        return new

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (tuple, list):
            yield from value
        elif type(value) is dict:
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield from sorted(map(digest, value))
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
            yield value.co_varnames, value.co_argcount, *_imported(value)
        elif isinstance(value, ModuleType):
            yield value.__name__, (release := _release(value.__name__))
            yield self._looked_up(vars(value)) if release is None else ()
        elif isinstance(value, type):
            yield value.__qualname__, (release := _release(value.__module__))
            yield _members(value) if release is None else value.__module__
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        else:
            yield _state(value)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        release = _release(function.__globals__.get("__name__"))
        outer, self._used = self._used, sorted(_names(function.__code__))
        if release is None:
            yield function.__code__, function.__defaults__, function.__kwdefaults__
            yield self._looked_up(function.__globals__)
        else:
            yield function.__module__, function.__qualname__, release
        for cell in function.__closure__ or ():  # a library's decorator holds user code here
            with suppress(ValueError):  # not filled yet
                yield cell.cell_contents
        self._used = outer

    def _looked_up(self, namespace: Mapping[str, Any]) -> tuple[Any, ...]:
        return tuple((name, namespace[name]) for name in self._used if name in namespace)


def _members(cls: type) -> tuple[Any, ...]:
    """Without Python's bookkeeping, some of which appears only once the class is pickled."""
    members = sorted(vars(cls).items())
    return cls.__bases__, tuple(m for m in members if callable(m[1]) or m[0][:2] != "__")


def _state(value: Any) -> Any:
    """What pickle would store of any other object."""
    if isinstance(value, property):
        return value.fget
    for wrapped in ("py_func", "__wrapped__"):  # Numba's dispatchers, caches, static methods
        with suppress(Exception):
            if isinstance(getattr(value, wrapped), FunctionType):
                return getattr(value, wrapped)
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # an open file or a lock, say
        return type(value)
    if isinstance(reduced, str):
        return reduced
    return tuple(tuple(part) if isinstance(part, Iterator) else part for part in reduced)
