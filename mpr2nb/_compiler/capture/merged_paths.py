"""Where paths meet, each variable becomes a selection among its values on those paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpr2nb._compiler.ir.expr import Value, is_scalar
from mpr2nb._compiler.ir.logic import both, either, given, negate, select
from mpr2nb._compiler.ir.ranges import equal
from mpr2nb._compiler.library.composites import Composite, lifted, list_of
from mpr2nb._compiler.library.tables import same_labels
from mpr2nb._compiler.tracing.arrays import Array, elementwise, link
from mpr2nb._compiler.tracing.dtypes import SHORT_INTEGERS, chosen, promoted
from mpr2nb._compiler.tracing.python_values import List, Unusable
from mpr2nb._compiler.tracing.trace import trace

from .frame import State


def join(states: list[State], when: Value = None) -> State:
    """One state for paths that exclude each other. `when` is their union, if that is known."""
    if when is None:
        when = either(*(state.when for state in states))
    result = states[-1].copy(when)
    with trace().under(when):
        for state in states[-2::-1]:
            taken = given(state.when, when)
            for name, value in state.variables.items():
                result.variables[name] = choose(taken, value, result.variables.get(name, value))
            pairs = zip(state.stack, result.stack, strict=True)
            result.stack = [choose(taken, a, b) for a, b in pairs]
    return result


def choose(condition: Value, a: Any, b: Any) -> Any:
    if a is b or (isinstance(a, str) and a == b):
        return a
    if is_scalar(a) and is_scalar(b):
        return chosen(condition, a, b)
    if isinstance(a, Array) and isinstance(b, Array) and same_shape(a, b) and a.ndim:
        result = elementwise(select, condition, a, b, dtype=promoted(a.dtype, b.dtype))
        result.labels, result.list_axes = a.labels, a.list_axes
        result.python_items = a.python_items
        link(result.memory, a.memory, both(trace().condition, condition))
        link(result.memory, b.memory, both(trace().condition, negate(condition)))
        return result
    a, b = lifted(a), lifted(b)
    if isinstance(a, Composite):
        a, b = a.merged_with(b) or (a, b)
    elif isinstance(b, Composite):
        b, a = b.merged_with(a) or (b, a)
    if same_structure(a, b):
        pairs = zip(parts(a), parts(b), strict=True)
        return rebuilder(a)([choose(condition, p, q) for p, q in pairs])
    for value in (a, b):
        if isinstance(value, Unusable):
            return value
    return Unusable("a variable whose kind or shape depends on a branch")


def same_shape(a: Array, b: Array) -> bool:
    """And of one kind, as far as later operations could tell."""
    if not same_labels(a.labels, b.labels) or a.list_axes != b.list_axes:
        return False
    if a.dtype != b.dtype and {a.dtype, b.dtype} & SHORT_INTEGERS:
        return False
    pairs = zip(a.shape, b.shape, strict=False)
    return a.ndim == b.ndim and all(equal(p, q) is True for p, q in pairs)


def parts(container: Any) -> list[Any]:
    if isinstance(container, Composite):
        return list(container.parts)
    return container.items if isinstance(container, List) else list(container)


def same_structure(a: Any, b: Any) -> bool:
    if isinstance(a, Composite):
        return a.can_hold(b)
    return isinstance(a, List | tuple) and type(a) is type(b) and len(parts(a)) == len(parts(b))


def rebuilder(container: Any) -> Callable[[list[Any]], Any]:
    if isinstance(container, List):
        return list_of
    if isinstance(container, Composite):  # which is of no use without all its parts
        return lambda new: next((p for p in new if isinstance(p, Unusable)), container.rebuilt(new))
    return getattr(type(container), "_make", tuple)
