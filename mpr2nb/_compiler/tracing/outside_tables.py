"""A Series or a DataFrame that does not depend on x, as a labelled array."""

from __future__ import annotations

from typing import Any

import numpy as np

from .acquaintance import has_labels, layout
from .arrays import Array, computed, from_data
from .data import is_number, table_values
from .guards import Recipe
from .parameters import Free
from .python_values import Known
from .script import Slot, same_labels
from .trace import trace


class RowLabels(Known):
    """Other data may have others, for as long as capture only compares these with one another."""

    def __init__(self, slot: Slot) -> None:
        self.slot, self.source = slot, Recipe(None, slot=slot)

    def index(self) -> Any:
        guards = trace().inputs.guards
        guards.require(self.slot, has_labels(guards, guards.values[self.slot]))
        return guards.values[self.slot]

    def equals(self, other: Any) -> bool:
        if not isinstance(other, RowLabels):
            return bool(self.index().equals(other))
        return bool(Recipe(same_labels, self.source, other.source)())

    def __contains__(self, label: Any) -> bool:
        return label in self.index()


def as_labelled(slot: Slot, is_new: bool) -> Array | None:
    """None if it does not hold numbers. One that `is_new` was made by the function itself."""
    inputs = trace().inputs
    guards, table = inputs.guards, inputs.guards.values[slot]
    if not is_number(table_values(table).dtype):
        return None
    guards.require(slot, _kind_of_table)
    guards.require(values := guards.step(table_values, slot, computes=True), layout)
    is_open, labels = slot.varies and Free.SIZES in inputs.parameters.free, list(table.axes)
    for k, name in enumerate(("index", "columns")[: table.ndim]):
        axis = guards.step(getattr, slot, name)
        if is_open and name == "index":
            labels[k] = RowLabels(axis)
        else:
            guards.require(axis, has_labels(guards, labels[k]))
    found = guards.values[values]
    array = computed(found, values) if is_new else from_data(found, slot=values)
    array.labels = tuple(labels)
    if array.concrete is not None:
        array.labelled, array.concrete = table, Recipe(None, slot=slot)
    dtypes = table.dtypes if table.ndim > 1 else [table.dtype]
    array.exact = all(isinstance(d, np.dtype) and d.name == array.dtype for d in dtypes)
    return array


def _kind_of_table(table: Any) -> Any:
    return type(table), tuple(table.dtypes) if table.ndim > 1 else table.dtype
