"""Short summaries of outside objects, which change when the objects do."""

import enum
import io
import itertools
import pickle
import sys
import zlib
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any

import numpy as np

SMALL = 8192  # elements; up to here a check costs about a microsecond or two
_LANES = 4099  # a prime, so that rows and columns of the data rarely line up with it
_NAMED = (FunctionType, ModuleType, type, np.ufunc)  # told apart by identity alone
UNCHANGING = (
    *(str, bytes, range, complex, frozenset, NoneType, EllipsisType, enum.Enum),
    *(np.number, np.bool_, np.dtype, np.ufunc, type),
)


def checksum(array: np.ndarray, thorough: bool) -> Any:
    """Changes when the array does. A sample of a large array, unless `thorough`."""
    if array.dtype.hasobject:  # its bytes are addresses
        whole = thorough or array.size <= SMALL
        return array.shape, state(
            array.tolist() if whole else array.flat[:: array.size // 256].tolist()
        )
    if array.size <= SMALL:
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
        if isinstance(thing, FunctionType) and id(thing) not in self._seen and is_users(thing):
            self._seen.add(id(thing))
            return tuple, ([id(thing.__code__), *_looked_up_by(thing)],)
        if isinstance(thing, _NAMED):
            return tuple, ([id(thing)],)
        return NotImplemented


def is_users(thing: Any) -> bool:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    return module.partition(".")[0] not in (*sys.stdlib_module_names, "numpy", "scipy", "pandas")


def names_in(code: CodeType) -> list[str]:
    inner = (names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *itertools.chain(*inner)]


def _looked_up_by(function: FunctionType) -> list[Any]:
    names = names_in(function.__code__)
    found = [function.__globals__.get(name) for name in names]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    owners = [vars(v) for v in found if isinstance(v, ModuleType | type) and is_users(v)]
    found += [owner.get(name) for owner in owners for name in names]
    return [*found, function.__defaults__, function.__kwdefaults__]


def state(thing: Any) -> object:
    """Equal for as long as the object is unchanged. If it cannot be read, it is never equal."""
    file = io.BytesIO()
    try:
        _Reader(file).dump(thing)
    except Exception:
        return _Unreadable()
    return file.tell(), zlib.crc32(file.getbuffer())


class _Unreadable:
    pass


def essence(value: Any) -> Any:
    """Equal only for values that no program can tell apart, as 1 and 1.0 or 0.0 and -0.0."""
    kind = type(value)
    if isinstance(value, np.generic):
        return kind, value.dtype, value.tobytes()
    if isinstance(value, float | complex):
        return kind, repr(value)
    if isinstance(value, (int, CodeType, *UNCHANGING)):
        return kind, value
    if kind in (tuple, list):
        return kind, *map(essence, value)
    if kind in (dict, slice):
        parts = (*value, *value.values()) if kind is dict else (value.start, value.stop, value.step)
        return kind, *map(essence, parts)
    return checksum(value, True) if kind in (np.ndarray, np.memmap) else state(value)
