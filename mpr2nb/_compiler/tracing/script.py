"""How a capture came by each outside value, so that it can be given others.

A script gets every value again, from a new function and new arguments, and tests all that the
capture relied on. It refers to none of the values that it was recorded with.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from .checksums import SMALL, checksum, state
from .data import table_values


class Watch(Enum):
    """How a later change is noticed."""

    LOOKUP = auto()  # getting it again gives the same
    NEW_ARRAY = auto()  # getting it again gives another array or table, with the same contents
    NEW_TABLE = auto()
    CONTAINER = auto()
    ARRAY = auto()
    TABLE = auto()
    STATE = auto()


class OnContents(partial[Any]):
    """Marks a fact that holds of every row or entry of an array if it holds of the whole."""


class Slot:
    """A value, as `get` of earlier ones. Without `get` it is the root or a constant."""

    def __init__(self, get: Callable[..., Any] | None = None, *sources: Slot) -> None:
        self.get, self.sources = get, sources
        self.facts: dict[Callable[[Any], Any], Any] = {}  # what each function must give for it
        self.watches: set[Watch] = set()
        self.is_met = False  # by `acquaintance`
        self.is_read = False  # by a kernel
        self.varies: bool = any(source.varies for source in sources)
        # From the contents of others, which are watched in its place.
        self.is_computed: bool = any(source.is_computed for source in sources)
        self.is_passing: bool = any(s.is_passing for s in sources)  # forgotten at a restart


Values = dict[Slot, Any]


class Script:
    def __init__(
        self, root: Slot, slots: list[Slot], constants: Values, distinct: list[Slot]
    ) -> None:
        """`distinct` were different objects, which `is` could tell."""
        self.root, self.slots, self._constants, self._distinct = root, slots, constants, distinct
        self._steps = [(s, s.get, s.sources, tuple(s.facts.items())) for s in slots]
        own = [slot for slot in slots if not slot.is_computed]
        self.lookups = [slot for slot in own if Watch.LOOKUP in slot.watches]
        self.watched = [(slot, watch) for slot in own for watch in slot.watches - {Watch.LOOKUP}]
        self.computed = [s for s in slots if s.is_computed]

    def at(self, path: tuple[int, ...]) -> Slot | None:
        """The item of the root's nested tuples at these positions."""
        found: Slot | None = self.root
        for place in path:
            items = (s for s in self.slots if s.get is tuple.__getitem__ and s.sources[0] is found)
            found = next((s for s in items if self._constants[s.sources[1]] == place), None)
        return found

    def following(self, given: list[Slot]) -> list[Slot]:
        """Those that depend on these, in order."""
        known = set(given)
        for slot in self.slots:
            if not known.isdisjoint(slot.sources):
                known.add(slot)
        return [slot for slot in self.slots if slot in known and slot not in given]

    def replay(self, root: Any) -> Values | None:
        """None unless the capture is right for this root too."""
        values = self._constants.copy()
        values[self.root], value_of = root, values.__getitem__
        try:
            for slot, get, sources, facts in self._steps:
                value = values[slot] = get(*map(value_of, sources)) if get else values[slot]
                for describe, expected in facts:
                    if describe(value) != expected:
                        return None
        except Exception:  # a new capture will meet it too, and say where
            return None
        objects = set(map(id, map(value_of, self._distinct)))
        return values if len(objects) == len(self._distinct) else None


class Snapshot:
    """Notices a change to the objects that a script was given."""

    def __init__(self, script: Script, values: Values) -> None:
        self._values = values = values.copy()
        for slot in script.computed:
            del values[slot]
        self._script = script
        self._lookups: list[Any] | None = None
        self._marks = [_mark(watch, values[slot]) for slot, watch in script.watched]

    def hold(self, thorough: bool) -> bool:
        """Unless `thorough`, large objects are only sampled."""
        if self._lookups is None:
            value_of = self._values.__getitem__
            self._lookups = [
                (slot.get, tuple(map(value_of, slot.sources)), value_of(slot))
                for slot in self._script.lookups
            ]
        try:
            for get, given, old in self._lookups:
                if (new := get(*given)) is not old and not unchanged(new, old):
                    return False
            return all(
                self._holds(*watched, mark, thorough)
                for watched, mark in zip(self._script.watched, self._marks, strict=True)
            )
        except (LookupError, AttributeError, ValueError):  # something was deleted
            return False

    def _holds(self, slot: Slot, watch: Watch, mark: Any, thorough: bool) -> bool:
        value = self._values[slot]
        if watch is Watch.ARRAY:
            return bool(checksum(value, thorough) == mark[thorough])
        if watch in (Watch.NEW_ARRAY, Watch.NEW_TABLE):
            assert slot.get
            value = slot.get(*map(self._values.__getitem__, slot.sources))
        if watch is Watch.CONTAINER:
            if len(mark) > SMALL and not thorough:
                return True
            new = _contents(value)
            return len(new) == len(mark) and all(map(operator.is_, new, mark))
        if watch is Watch.STATE:
            is_quick = isinstance(mark, tuple) and mark[0] <= 8 * SMALL
            return not (thorough or is_quick) or state(value) == mark
        if watch in (Watch.TABLE, Watch.NEW_TABLE):
            if not all(map(same_labels, value.axes, mark[2])):
                return False
            value = table_values(value)
        return bool(checksum(np.asarray(value), thorough) == mark[thorough])


def _mark(watch: Watch, value: Any) -> Any:
    if watch is Watch.CONTAINER:
        return _contents(value)
    if watch is Watch.STATE:
        return state(value)
    is_table = watch in (Watch.TABLE, Watch.NEW_TABLE)
    array = table_values(value) if is_table else np.asarray(value)
    sample = checksum(array, False)
    return sample, sample if array.size <= SMALL else checksum(array, True), is_table and value.axes


def same_labels(new: Any, old: Any) -> bool:
    return bool(new.is_(old) or new.equals(old))


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def unchanged(new: Any, old: Any) -> bool:
    """Looking up a method or a computed number makes a new object each time."""
    if new is old:
        return True
    if type(new) is type(old) is tuple:
        return len(new) == len(old) and all(map(unchanged, new, old))
    comparable = callable(old) or isinstance(old, int | float | str | range | np.generic)
    return type(new) is type(old) and comparable and bool(new == old)
