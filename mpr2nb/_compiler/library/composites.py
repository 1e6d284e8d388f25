"""Values that capture holds as several real ones: complex numbers and masked arrays.

Their operators, subscripts and methods all arrive as calls, at a rule in `CALL_RULES`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type
from mpr2nb._compiler.tracing.arrays import Array, Memory
from mpr2nb._compiler.tracing.python_values import GrowingList, List, Opaque, new_list, recipe
from mpr2nb._compiler.tracing.trace import Trace, Unsupported, trace

from .constants import run_now

_TAG = "the parts of a composite"
_LIFTED: WeakKeyDictionary[Trace, dict[int, tuple[Any, Composite]]] = WeakKeyDictionary()
_PLAIN = (Node, int, float, Array, str, slice)


@dataclass(eq=False)
class Composite(Opaque):
    parts: tuple[Any, ...]

    kinds: ClassVar[list[type[Composite]]] = []

    @staticmethod
    def stands_for(value: Any) -> bool:
        """Whether an ordinary Python value is of this kind."""
        raise NotImplementedError

    @staticmethod
    def split(value: Any) -> tuple[Any, ...]:
        """The parts of an ordinary value."""
        raise NotImplementedError

    @staticmethod
    def joined(*parts: Any) -> Any:
        """The ordinary value with these parts."""
        raise NotImplementedError

    @classmethod
    def growing(cls, site: Any, items: list[Any]) -> CompositeList:
        """A list of such values that loops and branches may change."""
        trace().restart(site, "fixed")

    def rebuilt(self, parts: list[Any]) -> Composite:
        return replace(self, parts=tuple(parts))

    def can_hold(self, other: Any) -> bool:
        """Whether `rebuilt` with the other's parts is as good as the other."""
        return type(other) is type(self)

    def merged_with(self, other: Any) -> tuple[Composite, Composite] | None:
        """Both as one kind, for a variable that a branch gives either."""
        return (self, other) if self.can_hold(other) else None

    def python_class(self) -> type:
        raise NotImplementedError


class CompositeList(Composite):
    """Its parts are growing lists."""

    def append(self, item: Any) -> None:
        raise NotImplementedError

    def can_hold(self, other: Any) -> bool:
        return False

    def python_class(self) -> type:
        return list


def kind_of_value(value: Any) -> type[Composite] | None:
    """Of a composite, or of an ordinary value that would become one."""
    if isinstance(value, _PLAIN):
        return None
    for kind in Composite.kinds:
        if isinstance(value, kind) or kind.stands_for(value):
            return kind
    return None


def composites_in(value: Any) -> Iterator[Any]:
    """Those in some arguments, at any depth."""
    if isinstance(value, List | tuple | dict):
        items: Any = value.values() if isinstance(value, dict) else getattr(value, "items", value)
        for item in items:
            if not isinstance(item, _PLAIN):
                yield from composites_in(item)
    elif kind_of_value(value):
        yield value


def kinds_in(value: Any) -> list[type[Composite]]:
    found = set(map(kind_of_value, composites_in(value)))
    return [kind for kind in Composite.kinds if kind in found]


def lifted(value: Any) -> Any:
    """An outside object as a composite, which cannot be written to. Anything else as it is."""
    if isinstance(value, Opaque) or not kind_of_value(value):
        return value
    known = _LIFTED.setdefault(trace(), {})
    if id(value) not in known:
        # No hint must apply here, as it would store the data inside whatever loop is open.
        with trace().setting(path=("outside",), sites=0):
            known[id(value)] = value, _decoded(run_now(_encoded, (value, False), {}))
    return known[id(value)][1]


class _Parts(NamedTuple):
    kind: int
    parts: tuple[Any, ...]


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) is tuple or isinstance(value, list):
        return type(value)(_mapped(item, change) for item in value)
    if isinstance(value, List) and any(composites_in(value)):
        return List([_mapped(item, change) for item in value.items])
    if type(value) is dict:
        return {key: _mapped(item, change) for key, item in value.items()}
    return change(value)


def _taken_apart(value: Any) -> Any:
    kind = kind_of_value(value)
    if kind is None or not isinstance(value, Composite) or isinstance(value, CompositeList):
        return value
    return _Parts(Composite.kinds.index(kind), value.parts)


def _encoded(value: Any, is_writable: bool) -> Any:
    kind = kind_of_value(value)
    assert kind is not None
    return _TAG, Composite.kinds.index(kind), is_writable, *kind.split(value)


def _decoded(value: Any) -> Any:
    if type(value) is tuple and value[:1] and isinstance(value[0], str) and value[0] == _TAG:
        _, kind, is_writable, *parts = value
        return Composite.kinds[kind](tuple(parts if is_writable else map(read_only, parts)))
    if isinstance(value, List):
        value.items = list(map(_decoded, value.items))
    return tuple(map(_decoded, value)) if type(value) is tuple else value


def read_only(part: Any) -> Any:
    return replace(part, memory=Memory(None), version=0) if isinstance(part, Array) else part


def _assembled(function: Callable[..., Any], splits: bool, /, *args: Any, **named: Any) -> Any:
    """Runs on ordinary values. A view of an argument would not see writes, so it takes none."""
    arrays = []

    def whole(value: Any) -> Any:
        if isinstance(value, _Parts):
            value = Composite.kinds[value.kind].joined(*value.parts)
        if isinstance(value, np.ndarray):
            arrays.append(value := value.view())
            value.flags.writeable = False
        return value

    def apart(value: Any) -> Any:
        if not (isinstance(value, np.ndarray) and value.ndim):
            return _encoded(value, True) if splits and kind_of_value(value) else value
        is_view = any(np.may_share_memory(value, array) for array in arrays)
        if kind_of_value(value):
            return _encoded(value, not is_view)
        if is_view:
            raise ValueError("the result is a view of another type")
        return value

    return _mapped(function(*_mapped(args, whole), **_mapped(named, whole)), apart)


def is_known(value: Any) -> bool:
    """Whether some arguments are the same for every x."""
    return recipe(_mapped(value, _taken_apart)) is not None


def run_whole(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Like `run_now`, where the arguments or the result may be composite."""
    if not is_known((args, kwargs)):
        name = getattr(function, "__name__", type(function).__name__)
        raise Unsupported(f"{name} of values that change at run time")
    # A number from literals stays as it is, for np.mgrid[0:1:n * 1j]. The parts of one that comes
    # from data can take other values without a new capture.
    splits = not all(isinstance(arg, int | float | complex) for arg in args)
    args, kwargs = _mapped((args, kwargs), _taken_apart)
    return _decoded(run_now(_assembled, (function, splits, *args), kwargs))


def run_constant(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """`run_whole` only where it is needed, as `run_now` follows views."""
    if kinds_in((args, kwargs)):
        return run_whole(function, args, kwargs)
    result = run_now(function, args, kwargs)
    if isinstance(result, np.ndarray) and result.ndim and kind_of_value(result):
        return _decoded(run_now(_encoded, (result, result.flags.writeable), {}))
    return result


def next_site() -> Any:
    """What `trace().site()` will give."""
    with trace().setting(sites=trace().sites):
        return trace().site()


def list_of(items: list[Any]) -> List | GrowingList | CompositeList:
    """Like `new_list`, for items that may be composite, now or later."""
    site, hints = next_site(), trace().hints
    if isinstance(hints.get(site), Type):
        kind = hints.get((site, "kind")) or next(iter(kinds_in(tuple(items))), None)
        if kind is not None:
            return kind.growing(trace().site(), items)
    return new_list(items)


def admit(target: GrowingList, item: Any) -> None:
    """Before an item goes into a list of real numbers."""
    for kind in kinds_in(item):
        if (target.site, "kind") in trace().hints:
            target.stay_fixed()
        trace().restart((target.site, "kind"), kind)
