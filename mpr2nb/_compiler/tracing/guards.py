"""How we notice that an input changed after capture."""

import enum
import io
import itertools
import operator
import pickle
import sys
import zlib
from collections.abc import Callable
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any

import numpy as np

from .data import table_values
from .trace import for_user

_SMALL = 8192  # elements; up to here a check costs about a microsecond or two
_LANES = 4099  # a prime, so that rows and columns of the data rarely line up with it
_NAMED = (FunctionType, ModuleType, type, np.ufunc)  # told apart by identity alone
_UNCHANGING = (
    *(str, bytes, range, complex, frozenset, NoneType, EllipsisType, enum.Enum),
    *(np.number, np.bool_, np.dtype, np.ufunc, type),
)


def checksum(array: np.ndarray, thorough: bool) -> Any:
    """Changes when the array does. A sample of a large array, unless `thorough`."""
    if array.dtype.hasobject:  # its bytes are addresses
        whole = thorough or array.size <= _SMALL
        return array.shape, _state(
            array.tolist() if whole else array.flat[:: array.size // 256].tolist()
        )
    if array.size <= _SMALL:
        return array.shape, array.dtype, array.tobytes()
    if array.flags.f_contiguous:
        array = array.T
    sample = array.shape, array.flat[:: (array.size // 256) | 1].tobytes()
    if not thorough:
        return sample
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    # Sums of every _LANES-th word run at memory speed, ten times faster than a hash.
    body = raw.size - raw.size % (8 * _LANES)
    sums = raw[:body].view(np.uint64).reshape(-1, _LANES).sum(axis=0)
    return sample, zlib.crc32(sums.tobytes() + raw[body:].tobytes())


class _Reader(pickle.Pickler):
    """Writes down all that an object holds, and for a function all that it can look up."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self._seen: set[int] = set()

    def reducer_override(self, thing: Any) -> Any:
        if thing is tuple:
            return NotImplemented
        if (
            isinstance(thing, np.ndarray)
            and not thing.dtype.hasobject
            and type(thing) is np.ndarray
        ):
            return tuple, ([repr(checksum(thing, True))],)
        if isinstance(thing, FunctionType) and id(thing) not in self._seen and _is_users(thing):
            self._seen.add(id(thing))
            return tuple, ([id(thing.__code__), *_looked_up_by(thing)],)
        if isinstance(thing, _NAMED):
            return tuple, ([id(thing)],)
        return NotImplemented


def _is_users(thing: Any) -> bool:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    return module.partition(".")[0] not in (*sys.stdlib_module_names, "numpy", "scipy", "pandas")


def names_in(code: CodeType) -> list[str]:
    inner = (names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *itertools.chain(*inner)]


def _looked_up_by(function: FunctionType) -> list[Any]:
    names = names_in(function.__code__)
    found = [function.__globals__.get(name) for name in names]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    owners = [vars(v) for v in found if isinstance(v, ModuleType | type) and _is_users(v)]
    found += [owner.get(name) for owner in owners for name in names]
    return [*found, function.__defaults__, function.__kwdefaults__]


def _state(thing: Any) -> object:
    """Equal for as long as the object is unchanged. If it cannot be read, it is never equal."""
    file = io.BytesIO()
    try:
        _Reader(file).dump(thing)
    except Exception:
        return _Unreadable()
    return file.tell(), zlib.crc32(file.getbuffer())


class _Unreadable:
    pass


def _is_table(thing: Any) -> bool:
    return type(thing).__module__.startswith("pandas") and hasattr(thing, "axes")


class Guards:
    """Everything outside the function that its capture relied on."""

    def __init__(self) -> None:
        self._lookups: dict[Any, tuple[Callable[[], Any], Any]] = {}
        self._values: dict[Any, Any] = {}
        self._containers: dict[int, tuple[Any, list[Any]]] = {}
        self._arrays: dict[Any, tuple[Callable[[], np.ndarray], tuple[Any, Any]]] = {}
        self._states: dict[int, tuple[Any, Any]] = {}

    def read(self, get: Callable[..., Any], owner: Any, *key: Any) -> Any:
        """`get(owner, *key)`, where `get` is a plain function that reads nothing else."""
        return self.lookup((get, id(owner), pickle.dumps(key)), lambda: get(owner, *key))

    def lookup(self, key: Any, get: Callable[[], Any]) -> Any:
        """The value of a global, closure variable, attribute or item."""
        if key not in self._values:
            value = self._values[key] = for_user(get)
            # pandas makes a column anew each time, and so an indexer, whose items get guards.
            if _unchanged(get(), value):
                self._lookups[key] = get, value
            elif _is_table(value) and hasattr(value, "__array__"):
                self.watch_table(key, get)
            elif hasattr(value, "__array__"):
                self.watch_array(key, lambda: np.asarray(get()))
            elif not type(value).__module__.startswith("pandas"):
                self._lookups[key] = get, value
        return self._values[key]

    def watch_container(self, container: Any) -> None:
        self._containers.setdefault(id(container), (container, _contents(container)))

    def watch_array(self, key: Any, get: Callable[[], np.ndarray]) -> None:
        if key not in self._arrays:
            self._arrays[key] = get, (checksum(get(), False), checksum(get(), True))

    def watch_table(self, key: Any, get: Callable[[], Any]) -> None:
        """A Series or a DataFrame, with its labels."""
        axes = get().axes
        self.watch_array(key, lambda: table_values(get()))
        self.lookup((key, "labels"), lambda: all(map(_same_labels, get().axes, axes)))

    def watch_state(self, thing: Any) -> None:
        """Any object that is handed to a library, which may read whatever it holds."""
        if isinstance(thing, np.ndarray) and type(thing) is np.ndarray:
            self.watch_array(id(thing), lambda: thing)
        elif not isinstance(thing, _UNCHANGING) and id(thing) not in self._states:
            self._states[id(thing)] = thing, _state(thing)

    def hold(self, thorough: bool) -> bool:
        try:
            return (
                all(_unchanged(get(), old) for get, old in self._lookups.values())
                and all(_same_items(*pair, thorough) for pair in self._containers.values())
                and all(
                    checksum(get(), thorough) == s[thorough] for get, s in self._arrays.values()
                )
                and all(_same_state(*pair, thorough) for pair in self._states.values())
            )
        except (LookupError, AttributeError, ValueError):  # something was deleted
            return False


def _same_labels(new: Any, old: Any) -> bool:
    return bool(new.is_(old) or new.equals(old))


def _same_state(thing: Any, old: Any, thorough: bool) -> bool:
    is_quick = isinstance(old, tuple) and old[0] <= 8 * _SMALL
    return not (thorough or is_quick) or _state(thing) == old


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _same_items(container: Any, old: list[Any], thorough: bool) -> bool:
    if len(old) > _SMALL and not thorough:
        return True
    new = _contents(container)
    return len(new) == len(old) and all(map(operator.is_, new, old))


def _unchanged(new: Any, old: Any) -> bool:
    """Looking up a method or a computed number makes a new object each time."""
    if new is old:
        return True
    if type(new) is type(old) is tuple:
        return len(new) == len(old) and all(map(_unchanged, new, old))
    comparable = callable(old) or isinstance(old, int | float | str | range | np.generic)
    return type(new) is type(old) and comparable and bool(new == old)
