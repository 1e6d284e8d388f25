"""Records a script while a function is captured: each outside value, and what was relied on."""

from __future__ import annotations

import inspect
import operator
import pickle
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .checksums import SMALL, UNCHANGING, essence
from .script import Script, Slot, Values, Watch, unchanged
from .trace import for_user, trace

_MAX_STEPS, _MAX_BYTES = 5000, 2**20  # of a script that is worth keeping, and its constants
_STORED_BYTES = 2**16  # a larger constant is computed again
_STEERING = (bool, len, hasattr, inspect.getattr_static)  # their results are used as they are


class Recipe:
    """How to get an ordinary value: a function of others.

    `guards.slot_for` records that, so that it can be done again on other data. To call a recipe
    is to use its value as a constant, which other data must then reproduce.
    """

    __slots__ = ("function", "parts", "slot", "on_use")

    def __init__(self, function: Any, *parts: Callable[[], Any], slot: Slot | None = None) -> None:
        self.function, self.parts, self.slot = function, parts, slot
        self.on_use: Callable[[], None] | None = None

    def __call__(self) -> Any:
        guards = trace().inputs.guards
        return guards.fix(guards.slot_for(self))


class Guards:
    def __init__(self, present: Callable[[Slot, bool], Any]) -> None:
        """`present(slot, may_vary)` notes what is relied on, and gives capture's value."""
        self._present = present
        self.root = Slot()
        self.root.varies = True
        self.values: Values = {}
        self._slots = [self.root]
        self._steps: dict[Any, Slot] = {}
        self._by_id: dict[int, Slot] = {}
        self._kept_bytes = 0.0

    # Values

    def constant(self, value: Any) -> Slot:
        self.values[slot := Slot()] = value
        return slot

    def step(self, get: Callable[..., Any], owner: Slot, *key: Any, computes: bool = False) -> Slot:
        """`get(owner, *key)`, which is run once however often it is asked for."""
        name = get, owner, pickle.dumps(key)
        if name not in self._steps:
            slot = self._steps[name] = self.derived(get, owner, *map(self.constant, key))
            slot.is_computed |= computes
        return self._steps[name]

    def derived(self, get: Callable[..., Any], *sources: Slot) -> Slot:
        slot = Slot(get, *sources)
        self.values[slot] = for_user(get, *(self.values[source] for source in sources))
        self._slots += [slot] * slot.varies
        return slot

    def slot_for(self, recipe: Callable[[], Any]) -> Slot:
        if not isinstance(recipe, Recipe):
            return self.constant(recipe())
        if recipe.on_use:
            recipe.on_use()
        if recipe.function is None and recipe.parts:
            return self.slot_for(recipe.parts[0])
        if recipe.slot is None:
            slot = recipe.slot = self.derived(recipe.function, *map(self.slot_for, recipe.parts))
            slot.is_computed = slot.is_passing = True
            if not slot.varies and bytes_of(self.values[slot]) > _STORED_BYTES:
                slot.varies = True
                self._slots.append(slot)
        return recipe.slot

    def held(self, thing: Any, weakly: bool = False) -> Slot:
        """For an object that capture reached in a way of its own. Its contents may change."""
        slot = Slot(weakref.ref(thing)) if weakly else Slot()
        slot.varies, self.values[slot] = True, thing
        self._slots.append(slot)
        return slot

    def slot_of(self, thing: Any) -> Slot | None:
        return self._by_id.get(id(thing))

    def claim(self, slot: Slot) -> bool:
        """Know an object by its identity from now on. False if it was met before."""
        first = self._by_id.setdefault(id(self.values[slot]), slot)
        if first is not slot and (is_same := (operator.is_, slot, first)) not in self._steps:
            self.require(self._steps.setdefault(is_same, self.derived(*is_same)), bool)
        return first is slot

    def also_claim(self, slot: Slot, stand_in: Any) -> None:
        self.constant(stand_in)  # so that its id stays its own
        self._by_id[id(stand_in)] = slot

    def read(self, get: Callable[..., Any], owner: Any, *key: Any) -> Any:
        """`get(owner, *key)`, where `get` is a plain function that reads nothing else."""
        # A named tuple that has no slot holds capture's own values.
        if _is_ours(owner) or (isinstance(owner, tuple) and self.slot_of(owner) is None):
            return for_user(get, owner, *key)
        if (source := self.slot_of(owner)) is None:
            self._present(
                source := self.held(owner, inspect.isfunction(owner) or inspect.isclass(owner)),
                True,
            )
        count = len(self._steps)
        slot = self.step(get, source, *key)
        if len(self._steps) > count and not slot.is_computed:
            slot.watches |= _watches(self.values[slot], get(owner, *key))
        return self._present(slot, get not in _STEERING)

    # What is relied on

    def require(self, slot: Slot, describe: Callable[[Any], Any]) -> Any:
        """Whatever `describe` says of the value, it must say of any other."""
        if describe not in slot.facts:
            slot.facts[describe] = describe(self.values[slot])
        return slot.facts[describe]

    def fix(self, slot: Slot) -> Any:
        if slot.varies:
            self.require(slot, essence)
        return self.values[slot]

    def watch_state(self, thing: Any) -> None:
        """An object that a library has been handed, and may have read all of."""
        self.outside(thing)()

    def outside(self, thing: Any) -> Callable[[], Any]:
        """The recipe for an object that is handed to a library."""
        slot = self.slot_of(thing)
        if isinstance(thing, (slice, *UNCHANGING)) or (slot is None and inspect.isroutine(thing)):
            return lambda: thing
        recipe = Recipe(None, slot=slot)

        def watch() -> None:
            recipe.slot = recipe.slot or self.held(thing)
            recipe.slot.watches.add(Watch.ARRAY if type(thing) is np.ndarray else Watch.STATE)

        recipe.on_use = watch
        return recipe

    def keeps(self, size: float) -> None:
        """Bytes that the capture will hold on to."""
        self._kept_bytes += size

    # The end of an attempt

    def forget_passing(self) -> None:
        self._slots = [slot for slot in self._slots if not slot.is_passing]
        self._steps = {name: slot for name, slot in self._steps.items() if not slot.is_passing}
        self._by_id = {name: slot for name, slot in self._by_id.items() if not slot.is_passing}

    def keep_passing(self) -> None:
        for slot in self._slots:
            slot.is_passing = False

    def script(self) -> tuple[Script, Values, bool]:
        """With the values that it was recorded with, and whether it is small enough to keep."""
        for slot in self._slots:
            if Watch.ARRAY in slot.watches and not (slot.is_read or essence in slot.facts):
                self._watch_views_instead(slot)
        given = {source for slot in self._slots for source in slot.sources if not source.varies}
        given |= {slot for slot in self._slots[1:] if slot.get is None}
        constants = {slot: self.values[slot] for slot in given}
        size = self._kept_bytes + sum(map(bytes_of, constants.values()))
        distinct = [slot for slot in set(self._by_id.values()) if not slot.is_computed]
        script = Script(self.root, self._slots, constants, distinct)
        values = constants | {slot: self.values.get(slot) for slot in self._slots}
        return script, values, size <= _MAX_BYTES and len(self._slots) <= _MAX_STEPS

    def _watch_views_instead(self, whole: Slot) -> None:
        """If only views of a large array are used, as when each call takes one of its rows."""
        array, holders, views = self.values[whole], {whole}, []
        if array.size <= SMALL or array.dtype.kind != "f":
            return
        for slot in (slot for slot in self._slots if not holders.isdisjoint(slot.sources)):
            value = self.values[slot]
            if type(value) is tuple and any(self.values[s] is v for s in holders for v in value):
                holders.add(slot)  # the arguments of a call
            elif isinstance(value, np.ndarray) and np.may_share_memory(value, array):
                views.append(slot)
            elif slot.get is not length_of:
                return
        for view in views:
            view.is_computed, view.watches = False, {Watch.ARRAY}
        whole.watches -= {Watch.ARRAY} if views else set()


def length_of(array: np.ndarray, axis: int) -> int:
    return int(array.shape[axis])


def bytes_of(value: Any) -> int:
    size = getattr(value, "nbytes", 0)
    return size if isinstance(size, int) else 0


def _is_ours(owner: Any) -> bool:
    """Our own functions and their globals never change."""
    if inspect.isfunction(owner):
        owner = owner.__globals__
    return type(owner) is dict and str(owner.get("__name__")).startswith("mpr2nb.")


def _watches(value: Any, again: Any) -> set[Watch]:
    """pandas makes a column anew each time, and so an indexer, whose items get guards."""
    if unchanged(again, value):
        return {Watch.LOOKUP}
    is_pandas = type(value).__module__.startswith("pandas")
    if hasattr(value, "__array__"):
        return {Watch.NEW_TABLE if is_pandas and hasattr(value, "axes") else Watch.NEW_ARRAY}
    return set() if is_pandas else {Watch.LOOKUP}
