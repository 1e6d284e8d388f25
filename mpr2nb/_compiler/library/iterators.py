"""Ranges, and the iterators of Python and of itertools."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, type_of
from mpr2nb._compiler.ir.ranges import int_max, int_min
from mpr2nb._compiler.tracing.python_values import Items, OneShot, concrete
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .composed import composed
from .indexing import count_steps
from .objects import items_of, length_of
from .operators import operate
from .registry import provides
from .shapes import unravel
from .ufuncs import scalar_of


def _once(length: Value, item: Callable[[Value], Any], *sources: Items) -> OneShot:
    def check() -> None:
        for source in sources:
            source.check()

    return OneShot(Items(length, item, any(source.unrolled for source in sources), check))


@provides(range, "numba.prange")
def _range(*args: Value) -> Any:
    args = tuple(map(scalar_of, args))
    if not any(isinstance(arg, Node) for arg in args):
        return for_user(range, *args)
    if any(type_of(arg) is Type.REAL for arg in args):
        raise Unsupported("a range whose bounds are not integers")
    start, stop, step = (0, args[0], 1) if len(args) == 1 else (*args, 1)[:3]
    return Items(count_steps(start, stop, step), lambda k: start + step * k)


@provides(len)
def _len(value: Any) -> Value:
    return int_max(value.length, 0) if isinstance(value, Items) else length_of(value)


@provides(enumerate)
def _enumerate(iterable: Any, start: Value = 0) -> OneShot:
    items = items_of(iterable)
    return _once(items.length, lambda k: (scalar_of(start) + k, items.item(k)), items)


@provides(zip)
def _zip(*iterables: Any, strict: bool = False) -> OneShot:
    columns = [items_of(iterable) for iterable in iterables]
    lengths = [column.length for column in columns]
    if strict:
        for length in lengths:
            alike = operate("==", length, lengths[0])
            trace().require(alike, ValueError, "zip(strict=True) got sequences of unequal length")
    length = functools.reduce(int_min, lengths)
    return _once(length, lambda k: tuple(column.item(k) for column in columns), *columns)


@provides(reversed)
def _reversed(sequence: Any) -> OneShot:
    items = items_of(sequence)
    return _once(items.length, lambda k: items.item(items.length - 1 - k), items)


@provides(itertools.pairwise)
def _pairwise(iterable: Any) -> OneShot:
    items = items_of(iterable)
    length = int_max(items.length - 1, 0)
    return _once(length, lambda k: (items.item(k), items.item(k + 1)), items)


@provides(map)
def _map(function: Any, *iterables: Any) -> OneShot:
    rows = _zip(*iterables).take()
    return _once(rows.length, lambda k: trace().call(function, rows.item(k), {}), rows)


provides(iter)(lambda iterable: OneShot(items_of(iterable)))


@provides(itertools.product)
def _product(*iterables: Any, repeat: int = 1) -> OneShot:
    columns = [items_of(iterable) for iterable in iterables] * concrete(repeat)
    shape = tuple(int_max(column.length, 0) for column in columns)

    def item(k: Value) -> tuple[Any, ...]:
        return tuple(c.item(i) for c, i in zip(columns, unravel(k, shape), strict=True))

    return _once(math.prod(shape), item, *columns)


def _by_position(original: Callable[..., Any]) -> None:
    """Let itertools choose among positions instead of items."""

    def choose(iterable: Any, r: int) -> OneShot:
        items = items_of(iterable)
        rows = items_of(trace().call(original, (range(concrete(items.length)), r), {}))
        return _once(rows.length, lambda k: tuple(map(items.item, rows.item(k))), items, rows)

    provides(original, static=True)(choose)


_by_position(itertools.combinations)
_by_position(itertools.permutations)


@composed(filter)
def _filter(function: Any, iterable: Any) -> Any:
    return (item for item in iterable if (item if function is None else function(item)))


@composed(itertools.chain)
def _chain(*iterables: Any) -> Any:
    return (item for iterable in iterables for item in iterable)


@composed(itertools.accumulate)
def _accumulate(iterable: Any, func: Any = lambda a, b: a + b) -> Any:
    items = list(iterable)
    running = items[0]
    yield running
    for k in range(1, len(items)):
        running = func(running, items[k])
        yield running


@composed(np.ndenumerate)
def _ndenumerate(arr: Any) -> Any:
    return ((index, arr[index]) for index in itertools.product(*map(range, arr.shape)))
