"""A digest of the user's code and data that is the same in every process.

A pickle will not do. It names an importable function without its code, and its bytes vary with
line numbers, the order of sets and what happens to be shared. The user's functions are read as
bytecode, since their source may be missing or edited since it ran. Libraries, this one included,
are known by their public names, so moving their private modules changes no digest.
"""

import dataclasses
import dis
import hashlib
import importlib.util
import inspect
import itertools
import site
import sys
import sysconfig
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_OURS = ("mpr2nb", "testproblems")
# Their functions mean the same from one release to the next, so an upgrade changes no digest.
_STABLE = {"mpr2nb", "numpy", "scipy", "pandas", "numba", "ml_dtypes", *sys.stdlib_module_names}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype)
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def digest(*values: Any, authors: Iterable[Any] = ()) -> str:
    """The packages of the functions in `authors` count as the user's even if they are installed."""
    walk = _Walk({_package(_module_of(function)) for function in authors} - _STABLE)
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


def _module_of(function: Any) -> str | None:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__module__", None)


def _package(module: str | None) -> str:
    return (module or "__main__").partition(".")[0]


def _public_path(module: str | None) -> str:
    package, *inner = (module or "").split(".")
    return ".".join([package, *itertools.takewhile(lambda name: name[0] != "_", inner)])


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


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    """With constants in the place of their indices, which a docstring would shift."""
    for step in dis.get_instructions(code):
        is_constant = step.opcode in dis.hasconst
        yield step.opname, code.co_consts[step.arg or 0] if is_constant else step.arg


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _globals(code: CodeType) -> list[str]:
    """Without attributes: `result.x` has nothing to do with a global x."""
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    return sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def _attributes(code: CodeType) -> list[str]:
    """All that the code could look up in a module, with `getattr` too."""
    words = (word for part in _nested(code) for word in (*part.co_names, *part.co_consts))
    return sorted({word for word in words if isinstance(word, str)})


class _Walk:
    def __init__(self, own: set[str]) -> None:
        self.hash = hashlib.sha256()
        self._own = own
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
            yield tuple(_steps(value)), value.co_names, value.co_exceptiontable, *_imported(value)
            count = value.co_argcount + value.co_kwonlyargcount
            yield value.co_varnames[:count], value.co_argcount, value.co_flags & _VARIADIC
        elif isinstance(value, ModuleType):
            yield _public_path(value.__name__), (release := self._release(value.__name__))
            if release is None:  # outside a function there is no telling what is used
                names = self._used or sorted(name for name in vars(value) if name[:2] != "__")
                yield _looked_up(vars(value), names)
        elif isinstance(value, type):
            yield value.__qualname__, (release := self._release(value.__module__))
            yield _members(value) if release is None else _public_path(value.__module__)
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        else:
            yield _state(value)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        code, module = function.__code__, function.__globals__.get("__name__")
        outer, self._used = self._used, _attributes(code)
        if (release := self._release(module)) is None:
            yield code, function.__defaults__, function.__kwdefaults__
            yield _looked_up(function.__globals__, _globals(code)), tuple(vars(function).items())
        else:
            yield _public_path(function.__module__), function.__qualname__, release
            yield getattr(function, "__wrapped__", None)
        # A library's decorator holds user code in its cells. Ours hold nothing of the user's.
        if _package(module) != "mpr2nb":
            for cell in function.__closure__ or ():
                with suppress(ValueError):  # not filled yet
                    yield cell.cell_contents
        self._used = outer

    def _release(self, module: str | None) -> str | None:
        """The version of an installed module, which stands for its code. None for the user's."""
        package = _package(module)
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        installed = file.startswith(library_folders())
        if package == "__main__" or package in self._own:
            return None
        if package in _OURS or (package in _STABLE and (installed or not file)):
            return ""
        return str(getattr(sys.modules.get(package), "__version__", "")) if installed else None


def _looked_up(namespace: Mapping[str, Any], names: list[str]) -> tuple[Any, ...]:
    return tuple((name, namespace[name]) for name in names if name in namespace)


def _members(cls: type) -> tuple[Any, ...]:
    """Without Python's bookkeeping, some of which appears only once the class is pickled."""
    members = sorted(m for m in vars(cls).items() if not m[0].startswith("__annotate"))
    return cls.__bases__, tuple(m for m in members if callable(m[1]) or m[0][:2] != "__")


def _state(value: Any) -> Any:
    """What pickle would store of any other object."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, MethodType):
        # The class already shows its own methods, and in a copy they are other objects.
        member = getattr(type(value.__self__), getattr(value, "__name__", ""), None)
        is_member = getattr(member, "__code__", 0) == getattr(value.__func__, "__code__", None)
        return value.__self__, value.__name__ if is_member else value.__func__
    if (content := _content(value)) is not None:
        return content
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


def _content(value: Any) -> Any:
    """What a library's object holds, where its pickle would also show how it is held."""
    kind, package = type(value), _package(type(value).__module__)
    if package == "pandas" and kind.__name__ == "DataFrame":
        return value.index, tuple((name, column.to_numpy()) for name, column in value.items())
    if package == "pandas" and hasattr(kind, "to_numpy"):
        return value.index if kind.__name__ == "Series" else None, value.to_numpy()
    if package == "scipy" and hasattr(kind, "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()  # which sorts them, as many operations do in place
        return entries.shape, np.array(entries.coords, np.int64), entries.data
    if any(_package(base.__module__) == "mpr2nb" for base in kind.__mro__):
        if hasattr(kind, "_definition"):  # a model, whose counters do not matter
            return value._definition(), kind
        if package == "mpr2nb" and dataclasses.is_dataclass(value):
            # Without those at their defaults, as a later release may have more.
            fields = ((f.name, getattr(value, f.name), f.default) for f in dataclasses.fields(kind))
            return tuple((name, v) for name, v, usual in fields if digest(v) != digest(usual))
    return None
