"""The user's arrays as kernels read them, and how we notice that an input changed."""

import operator
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.expr import Range

from .trace import for_user

_SMALL = 8192  # elements; up to here a check costs about a microsecond or two
_LANES = 4099  # a prime, so that rows and columns of the data rarely line up with it


class RealData:
    """A flat array of floats, converted once for each format that asks."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._converted: dict[Format, np.ndarray] = {}
        self._rounding: dict[Format, tuple[bool, bool]] = {}

    def array(self, fmt: Format) -> np.ndarray:
        if fmt not in self._converted:
            self._converted[fmt] = np.require(fmt.round(self.values), requirements="A")
        return self._converted[fmt]

    @cached_property
    def has_zero(self) -> bool:
        return not self.values.all()

    def rounding(self, fmt: Format) -> tuple[bool, bool]:
        """Whether any value changes in the format, and whether one that does is subnormal."""
        if fmt not in self._rounding:
            changed = self.array(fmt) != self.values
            small = (-fmt.smallest_normal < self.values) & (self.values < fmt.smallest_normal)
            self._rounding[fmt] = bool(changed.any()), bool((changed & small).any())
        return self._rounding[fmt]


class WholeData:
    """A private copy of integers or truth values, since index checks rely on its range."""

    def __init__(self, values: np.ndarray) -> None:
        self.range: Range = (int(values.min()), int(values.max())) if values.size else (0, 0)
        low, high = self.range
        dtype = next(
            t for t in ("i1", "i4", "i8") if max(-low, high) <= np.iinfo(t).max or t == "i8"
        )
        self.values = values.astype(dtype)

    def array(self, fmt: Format) -> np.ndarray:
        return self.values


def checksum(array: np.ndarray, thorough: bool) -> Any:
    """Changes when the array does. A sample of a large array, unless `thorough`."""
    if array.dtype == object:  # its bytes are addresses
        return array.tolist()
    if array.size <= _SMALL:
        return array.shape, array.tobytes()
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


class Guards:
    """Everything outside the function that its capture relied on."""

    def __init__(self) -> None:
        self._lookups: dict[Any, tuple[Callable[[], Any], Any]] = {}
        self._values: dict[Any, Any] = {}
        self._containers: dict[int, tuple[Any, list[Any]]] = {}
        self._arrays: dict[Any, tuple[Callable[[], np.ndarray], tuple[Any, Any]]] = {}

    def lookup(self, key: Any, get: Callable[[], Any]) -> Any:
        """The value of a global, closure variable, attribute or item."""
        if key not in self._values:
            value = self._values[key] = for_user(get)
            # pandas makes a column anew each time, and so an indexer, whose items get guards.
            if _unchanged(get(), value):
                self._lookups[key] = get, value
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

    def hold(self, thorough: bool) -> bool:
        try:
            return (
                all(_unchanged(get(), old) for get, old in self._lookups.values())
                and all(_same_items(*pair, thorough) for pair in self._containers.values())
                and all(
                    checksum(get(), thorough) == s[thorough] for get, s in self._arrays.values()
                )
            )
        except (LookupError, AttributeError, ValueError):  # something was deleted
            return False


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
