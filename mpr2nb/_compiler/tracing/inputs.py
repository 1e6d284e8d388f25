"""The objects outside a function that it uses, as values for capture."""

from __future__ import annotations

import operator
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Node

from .acquaintance import is_plain, items, layout, meet, shape_of
from .arrays import Array, computed, from_data
from .checksums import SMALL
from .data import Bound, Data, is_number
from .dtypes import PYTHON, typed
from .guards import Guards, Recipe
from .outside_tables import as_labelled
from .parameters import Free, Parameters
from .python_values import List, Opaque, Sparse, is_instance, is_table, new_list
from .script import Script, Slot, Values, Watch
from .trace import Unsupported, trace

_LONG_LIST = 8  # more numbers than this are data


class Findings(NamedTuple):
    """What a capture has learnt beside its program. None of it refers to the data."""

    script: Script
    is_reusable: bool
    free: Free  # the kinds of parameter that it has
    sizes: dict[Node, Slot]
    doubts: tuple[str, ...]
    least_bits: int
    python_loops: set[Node]


class Inputs:
    """The outside objects that a function uses. Kept across restarts, as converting is slow.

    With `free`, the program can be given other data: see `script.py`.
    """

    def __init__(self, free: Free | None = None) -> None:
        self.rebinds = free is not None
        self.guards = Guards(self.present)
        self._adopted: dict[int, tuple[Any, Any]] = {}
        self.parameters = Parameters(self.guards, free or Free.NOTHING, self._adopted.clear)
        self.doubts: dict[str, None] = {}  # what capture may have misread, as an ordered set
        self.calls_numba = False
        self.least_bits = 0  # of the narrowest format in which every operation really runs
        self.python_loops: set[Node] = set()  # the indices of loops that the interpreter would run

    def runs_in_at_least(self, bits: int) -> None:
        """An operation that narrower formats widen, so that their evaluations are emulated."""
        self.least_bits = max(self.least_bits, bits)

    def doubt(self, what: str) -> None:
        self.doubts[what] = None

    def given(self, root: tuple[Any, ...]) -> Any:
        """The functions and their arguments, from which all else is reached."""
        self.guards.values[self.guards.root] = root
        return self.present(self.guards.root)

    def forget_passing(self) -> None:
        self.guards.forget_passing()
        self.parameters.forget_passing()

    def finish(self) -> tuple[Findings, Values]:
        script, values, is_small = self.guards.script()
        parameters = self.parameters
        free = is_small and self.rebinds, parameters.used, parameters.sizes()
        return Findings(script, *free, (*self.doubts,), self.least_bits, self.python_loops), values

    def supply(self, data: Bound) -> Data:
        """Capture has looked at the contents, so no others will do."""
        return data.made(self.guards.fix(data.slot))

    def present(self, slot: Slot, may_vary: bool = True) -> Any:
        """A value that has just been reached, to be adopted. A number may become a parameter."""
        guards, value = self.guards, self.guards.values[slot]
        if not slot.varies:
            return value
        if trace().numba and slot.sources and isinstance(value, np.ndarray | float | int):
            guards.fix(slot)  # Numba freezes what it looks up
        elif may_vary and (node := self.parameters.number(slot)) is not None:
            is_numpy = isinstance(value, np.generic)
            return typed(node, value.dtype.name if is_numpy else PYTHON[node.type])
        if is_plain(value):
            return guards.fix(slot)
        if type(value) is tuple:
            if _are_numbers(value):
                return self._fixed_numbers(slot)
            found = items(guards, slot)
            return value if found is None else tuple(self.present(s, may_vary) for s in found)
        is_named = isinstance(value, tuple) and hasattr(value, "_make") and may_vary
        if is_named and not getattr(value, "__dict__", None) and (found := items(guards, slot)):
            return tuple.__new__(type(value), map(self.present, found))
        if guards.claim(slot) and not slot.is_met:
            meet(guards, slot, self.present)
        return value

    def _fixed_numbers(self, slot: Slot) -> Any:
        values = self.guards.values[slot]
        self.guards.keeps(64 * len(values))
        return self.guards.fix(slot) if len(values) <= 2 * SMALL else values

    def adopt(self, value: Any) -> Any:
        if isinstance(value, np.generic) and is_number(value.dtype):
            number = value.item() if value.dtype.kind in "biu" else Constant(float(value))
            return typed(number, value.dtype.name)
        if isinstance(value, float):
            return value if isinstance(value, Constant) else Constant(value)
        if isinstance(value, int | str | Opaque | Node | Array):
            return value
        if id(value) not in self._adopted:
            self._adopted[id(value)] = value, self._convert(value)
        return self._adopted[id(value)][1]

    def adopt_result(self, slot: Slot, as_view: Any) -> Any:
        """Like `adopt`, for what a library function returned: something new, or a view."""
        guards, value = self.guards, self.guards.values[slot]
        if type(value) is tuple or isinstance(value, list):
            found = items(guards, slot) if slot.varies else None
            if found is None:
                found = list(map(guards.constant, value))
            parts = [
                guards.fix(item)  # a count or a code, more often than a number
                if type(guards.values[item]) is int
                else self.adopt_result(item, as_view)
                for item in found
            ]
            return tuple(parts) if type(value) is tuple else new_list(parts)
        if isinstance(value, np.ndarray) and value.ndim and is_number(value.dtype):
            guards.require(slot, layout)
            return as_view(value, slot) or computed(value, slot)
        if is_table(value) and (array := as_labelled(slot, is_new=True)):
            self.guards.claim(slot)
            return array
        return self.adopt(self.present(slot))

    def _convert(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self.adopt, value))
        is_array = isinstance(value, np.ndarray) and is_number(value.dtype)
        is_array = is_array and not is_instance(value, "numpy.ma", "MaskedArray")
        is_sparse = is_instance(value, "scipy.sparse", "sparray", "spmatrix")
        is_container = isinstance(value, list | dict | set) and not trace().owns(value)
        if not (is_array or is_sparse or is_container or is_table(value)):
            return value
        if (slot := self.guards.slot_of(value)) is None:
            self.present(slot := self.guards.held(value))
        if is_container:
            return self._container(slot)
        return (self._array if is_array else self._sparse if is_sparse else self._labelled)(slot)

    def _container(self, slot: Slot) -> Any:
        guards, value = self.guards, self.guards.values[slot]
        slot.watches.add(Watch.CONTAINER)
        if type(value) is list:
            if Free.REALS in self.parameters.free and _item_type(value):
                return self._number_list(slot)
            return OutsideList(self, slot)
        if type(value) in (dict, OrderedDict) and (found := items(guards, slot)):
            shown = type(value)(zip(value, map(self.present, found), strict=True))
            guards.also_claim(slot, shown)
            self._adopted[id(shown)] = shown, shown
            return shown
        return List(list(map(self.adopt, value))) if isinstance(value, list) else value

    def list_items(self, slot: Slot) -> list[Any]:
        value = self.guards.values[slot]
        if _are_numbers(value):
            return list(map(self.adopt, self._fixed_numbers(slot)))
        found = items(self.guards, slot)
        return list(map(self.adopt, value if found is None else map(self.present, found)))

    def _number_list(self, slot: Slot) -> Array:
        is_python = self.guards.require(slot, _item_type) in (float, int)
        self.guards.require(values := self.guards.step(np.array, slot, computes=True), layout)
        array = from_data(self.guards.values[values], slot=values)
        return replace(array, list_axes=1, python_items=is_python, concrete=Recipe(None, slot=slot))

    def _array(self, slot: Slot) -> Any:
        values = self.guards.values[slot]
        slot.watches.add(Watch.ARRAY)
        if values.ndim:
            return from_data(values, slot=slot)
        return self.adopt(self.present(self.guards.step(operator.getitem, slot, (), computes=True)))

    def _labelled(self, slot: Slot) -> Any:
        if (array := as_labelled(slot, is_new=False)) is None:
            return self.guards.values[slot]
        slot.watches.add(Watch.TABLE)
        return array

    def _sparse(self, slot: Slot) -> Sparse:
        guards, matrix = self.guards, self.guards.values[slot]
        if matrix.ndim != 2:
            raise Unsupported("a sparse array that is not a matrix")
        guards.require(slot, shape_of)
        rows, parts = guards.step(_checked_rows, slot, computes=True), []
        for name in ("indptr", "indices", "data"):
            guards.step(_sparse_part, slot, name).watches.add(Watch.NEW_ARRAY)
            guards.require(part := guards.step(getattr, rows, name), layout)
            parts.append(from_data(guards.values[part], slot=part, has_fixed_shape=True))
        return Sparse(matrix.shape, parts[0], parts[1], parts[2], matrix)


class OutsideList(List):
    """The user's own list. Its items are met only if they are needed, as it may hold many."""

    def __init__(self, inputs: Inputs, slot: Slot) -> None:
        super().__init__([])
        del self.items
        self._inputs, self.slot, self.source = inputs, slot, Recipe(None, slot=slot)

    def item(self, position: Callable[[], Any]) -> Any:
        """One alone, which other calls may choose differently."""
        guards = self._inputs.guards
        place = guards.slot_for(position)
        if not -len(items := guards.values[self.slot]) <= guards.values[place] < len(items):
            trace().require(False, IndexError, "A list index is out of range")
        slot = guards.derived(operator.getitem, self.slot, place)
        slot.is_computed = False  # it is the user's own, and so watched
        return self._inputs.adopt(self._inputs.present(slot))

    @cached_property
    def items(self) -> list[Any]:  # type: ignore[override]
        return self._inputs.list_items(self.slot)


def _are_numbers(values: Any) -> bool:
    return len(values) > _LONG_LIST and set(map(type, values)) <= {float, int, bool}


def _item_type(values: list[Any]) -> type | None:
    """Of a long list that can stand as an array."""
    kinds = set(map(type, values))
    is_plain = len(kinds) == 1 and kinds <= {float, int, np.float64, np.int64}
    return kinds.pop() if is_plain and len(values) > _LONG_LIST else None


def _checked_rows(matrix: Any) -> Any:
    rows = matrix.tocsr()
    rows.check_format(full_check=True)  # kernels trust its indices
    return rows


def _sparse_part(matrix: Any, part: str) -> Any:
    return getattr(matrix if matrix.format in ("csr", "csc") else matrix.tocsr(), part)
