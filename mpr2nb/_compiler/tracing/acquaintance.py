"""What capture relies on as soon as it meets an outside object, by the kind of object."""

from __future__ import annotations

import enum
import math
import operator
import sys
import weakref
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from .checksums import UNCHANGING
from .data import is_number
from .guards import Guards
from .script import Slot, Watch, same_labels

MAX_ITEMS = 2000  # of a container whose items are each followed
_LIBRARIES = frozenset((*sys.stdlib_module_names, "numpy", "scipy", "numba", "jax", "torch"))

Present = Callable[[Slot, bool], Any]


def is_plain(value: Any) -> bool:
    """Whether it is known by its value alone."""
    return isinstance(value, (int, float, slice, CodeType, np.generic, *UNCHANGING)) and not (
        isinstance(value, type | enum.Enum)
    )


def type_and_length(container: Any) -> Any:
    return type(container), len(container)


def layout(array: np.ndarray) -> Any:
    """All but the lengths and the contents."""
    flags = array.flags
    steps = None if flags.forc else is_ordered(array)
    return type(array), array.dtype, array.ndim, flags.c_contiguous, flags.f_contiguous, steps


def is_ordered(array: np.ndarray) -> bool:
    steps = [abs(s) for s, n in zip(array.strides, array.shape, strict=True) if s and n > 1]
    return steps == sorted(steps, reverse=True)


shape_of = operator.attrgetter("shape")


def items(guards: Guards, slot: Slot) -> list[Slot] | None:
    """Of a tuple, a list or a dictionary. None if there are too many to follow."""
    container = guards.values[slot]
    if not isinstance(container, tuple):
        slot.watches.add(Watch.CONTAINER)
    guards.require(slot, type_and_length)
    if len(container) > MAX_ITEMS:
        guards.keeps(math.inf)
        return None
    if not isinstance(container, dict):
        base: Any = tuple if isinstance(container, tuple) else list
        return [guards.step(base.__getitem__, slot, k) for k in range(len(container))]
    guards.fix(guards.step(tuple, slot, computes=True))
    values = guards.step(_values, slot)
    return [guards.step(operator.getitem, values, k) for k in range(len(container))]


def _values(container: dict[Any, Any]) -> list[Any]:
    return [*dict.values(container)]


def meet(guards: Guards, slot: Slot, present: Present) -> None:
    """An object with an identity. Whatever capture takes from it without `read` is met too."""
    thing = guards.values[slot]
    guards.require(slot, _has_type(type(thing)))
    slot.is_met = True
    package = type(thing).__module__.partition(".")[0]
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        guards.require(slot, layout)
        is_numeric = is_number(thing.dtype) or thing.dtype.kind == "c"
        if not is_numeric or type(thing) not in (np.ndarray, np.memmap):
            guards.require(slot, shape_of)
    elif isinstance(thing, FunctionType) and not _is_libraries(thing):
        _meet_function(guards, slot, present)
    elif isinstance(thing, MethodType | partial):
        names = ("__func__", "__self__") if isinstance(thing, MethodType) else ("func", "keywords")
        for name in names:
            present(guards.step(getattr, slot, name), False)
    elif type(thing) in (list, dict, OrderedDict):
        pass  # its items are met when it is adopted
    elif isinstance(thing, tuple | list | dict):
        for item in items(guards, slot) or ():
            present(item, False)
    elif isinstance(thing, set):
        slot.watches.add(Watch.CONTAINER)
        guards.require(slot, frozenset)
    elif package == "pandas":
        if hasattr(thing, "is_"):  # an index
            guards.require(slot, has_labels(guards, thing))
    elif isinstance(thing, BuiltinFunctionType) and not isinstance(thing.__self__, ModuleType):
        guards.fix(guards.step(getattr, slot, "__name__"))
        present(guards.step(getattr, slot, "__self__"), False)
    elif isinstance(thing, CellType | SimpleNamespace) or hasattr(thing, "tocsr"):
        pass
    elif package in _LIBRARIES or isinstance(thing, type | ModuleType | enum.Enum):
        guards.require(slot, _is(guards, thing))


def _has_type(kind: type) -> Callable[[Any], Any]:
    """A class that is defined inside a function may close over data."""
    if "<locals>" not in kind.__qualname__:
        return type
    reference = weakref.ref(kind)
    return lambda other: type(other) is reference()


def _is_libraries(function: FunctionType) -> bool:
    package = (function.__module__ or "").partition(".")[0]
    is_fixed = package in (*_LIBRARIES, "pandas", "mpr2nb") and package != "__main__"
    return is_fixed and (package != "mpr2nb" or not function.__closure__)


def _meet_function(guards: Guards, slot: Slot, present: Present) -> None:
    function = guards.values[slot]
    guards.require(slot, _code_of)
    guards.claim(guards.step(getattr, slot, "__globals__"))
    for k in range(len(function.__closure__ or ())):
        guards.claim(guards.step(_cell, slot, k))


_code_of = operator.attrgetter("__code__", "__module__")


def _cell(function: Any, k: int) -> Any:
    return function.__closure__[k]


def _is(guards: Guards, thing: Any) -> Callable[[Any], bool]:
    """A library's object, whose insides capture may have read. It may hold the user's data."""
    try:
        reference = weakref.ref(thing)
    except TypeError:
        guards.keeps(math.inf if hasattr(thing, "__iter__") else 0)
        return partial(operator.is_, thing)
    return lambda other: other is reference()


def has_labels(guards: Guards, index: Any) -> Callable[[Any], bool]:
    guards.keeps(index.nbytes)
    kind, index = (index.dtype, index.names), index.copy(deep=True)
    return lambda other: same_labels(other, index) and (other.dtype, other.names) == kind
