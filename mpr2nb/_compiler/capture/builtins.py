"""Python's built-in functions, and the few of the standard library that objectives use."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, depth_of, is_scalar, real, type_of
from mpr2nb._compiler.ir.logic import given, select
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.library.indexing import add_at
from mpr2nb._compiler.library.objects import each, items_of, length_of, to_list, truth_of, unpacked
from mpr2nb._compiler.library.operators import operate
from mpr2nb._compiler.library.reductions import (
    array_all,
    array_any,
    array_max,
    array_min,
    norm,
    prod,
)
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.library.shapes import array, asarray
from mpr2nb._compiler.library.ufuncs import OPERATORS, rounded_int, scalar_of
from mpr2nb._compiler.tracing.arrays import Array, allocate, elementwise
from mpr2nb._compiler.tracing.number_operators import maximum, minimum, quotient_and_rest, truncate
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Opaque,
    adopt,
    as_array,
    concrete,
    operand,
)
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .frame import Closure


class _Sum:
    """A sum whose terms arrive from anywhere in the loops and branches of a generator."""

    def __init__(self, start: Any) -> None:
        self.result = start
        self.depth, self.when = trace().depth, trace().when
        self.cells: dict[Type, Buffer] = {}
        self.arrays: dict[Any, Array] = {}

    def add(self, term: Any) -> None:
        current, term = trace(), operand(term)
        if current.depth == self.depth:
            when = given(current.when, self.when)
            with current.under(self.when):
                counted = term if when is True else elementwise(select, when, term, 0)
                self.result = operate("+", self.result, counted)
        elif is_scalar(term):
            current.add(self._cell(max(type_of(term), Type.INT)), 0, term)
        else:
            add_at(self._array(term), ..., term)

    def _cell(self, kind: Type) -> Buffer:
        if kind not in self.cells:
            with trace().outside(self.depth):
                role = Role.SUM if kind is Type.REAL else Role.WORK
                self.cells[kind] = trace().declare(kind, role=role)
        return self.cells[kind]

    def _array(self, term: Array) -> Array:
        key = term.shape, max(term.type, Type.INT)
        if depth_of(*term.shape) > self.depth:
            raise Unsupported("a sum of arrays whose shape changes")
        if key not in self.arrays:
            with trace().outside(self.depth):
                self.arrays[key] = allocate(*key)
        return self.arrays[key]

    def value(self) -> Any:
        parts = [*map(trace().load, self.cells.values()), *self.arrays.values()]
        return functools.reduce(functools.partial(operate, "+"), parts, self.result)


@provides(sum)
def _sum(iterable: Any, start: Any = 0) -> Any:
    total = _Sum(start)
    each(iterable, total.add)
    return total.value()


provides(math.fsum)(lambda iterable: real(_sum(iterable)))


def _gathered(iterable: Any) -> Any:
    """A short list of the items, or else an array of them."""
    found = iterable if isinstance(iterable, Array | List | tuple) else to_list(iterable)
    return unpacked(found) if items_of(found).unrolled else as_array(found)


def _extreme(of_two: Callable[..., Value], of_array: Callable[..., Any]) -> Callable[..., Value]:
    def choose(*args: Any, default: Any = None) -> Value:
        found = _gathered(args[0]) if len(args) == 1 else list(args)
        if default is not None and concrete(length_of(found)) == 0:
            return default
        if isinstance(found, Array):
            return of_array(found)
        return functools.reduce(of_two, map(scalar_of, found))

    return choose


provides(max)(_extreme(maximum, array_max))
provides(min)(_extreme(minimum, array_min))


def _as_one_array(iterable: Any) -> Array:
    found = _gathered(iterable)
    return found if isinstance(found, Array) else as_array(tuple(found))


provides(any, static=True)(lambda iterable: array_any(_as_one_array(iterable)))
provides(all, static=True)(lambda iterable: array_all(_as_one_array(iterable)))
provides(math.prod)(lambda iterable, start=1: operate("*", start, prod(_as_one_array(iterable), 0)))
provides(math.dist)(lambda p, q: norm(operate("-", as_array(p), as_array(q))))
provides(np.fromiter)(lambda iterable, dtype, count=-1: array(_as_one_array(iterable), dtype))
provides(list)(to_list)
provides(slice)(slice)
provides(copy.copy, copy.deepcopy)(lambda x: x if is_scalar(x) else array(_only_array(x)))
provides(bool)(truth_of)
provides(functools.partial)(functools.partial)
provides(np.isscalar)(is_scalar)
provides(pow)(functools.partial(operate, "**"))
provides(abs)(functools.partial(operate, "abs"))
provides(divmod)(quotient_and_rest)
for _symbol, (_python, _) in OPERATORS.items():
    provides(_python)(functools.partial(operate, _symbol))


def _only_array(value: Any) -> Array:
    if not isinstance(value, Array) or value.list_axes:
        raise Unsupported("a copy of anything but a number or an array")
    return value


@provides(dict)
def _dict(source: Any = (), **named: Any) -> dict[Any, Any]:
    pairs = source.items() if isinstance(source, dict) else map(unpacked, unpacked(source))
    return trace().own({concrete(key): adopt(value) for key, value in pairs} | named)


@provides(tuple)
def _tuple(iterable: Any = ()) -> Any:
    found = iterable if isinstance(iterable, List | tuple) else to_list(iterable)
    return found if isinstance(found, GrowingList) else tuple(unpacked(found))


@provides(float)
def _float(value: Any = 0) -> Value:
    return real(float(value) if isinstance(value, str) else scalar_of(value))


@provides(np.float64, np.float32, "numba.float64", "numba.float32")
def _numpy_float(value: Any) -> Any:
    return _float(value) if is_scalar(value) else asarray(value, float)


@provides(int, np.int64, np.int32, np.intp, operator.index, static=True)
def _int(value: Any) -> Value:
    return truncate(scalar_of(value))


provides(round, static=True)(lambda number: rounded_int("rint", scalar_of(number)))


@provides(functools.reduce)
def _reduce(function: Any, iterable: Any, *initial: Any) -> Any:
    return trace().call(_reduce_by_loop, (function, items_of(iterable), initial), {})


def _reduce_by_loop(function: Any, items: Any, initial: tuple[Any, ...]) -> Any:
    """Captured like a user's function, so that its loop stays a loop."""
    result = initial[0] if initial else items[0]
    for k in range(0 if initial else 1, len(items)):
        result = function(result, items[k])
    return result


def _python_class(value: Any) -> type:
    if is_scalar(value):
        return (bool, int, np.float64)[type_of(value)]
    if isinstance(value, Array):
        if value.list_axes:
            return list
        return np.ndarray if value.labelled is None else type(value.labelled)
    if isinstance(value, List | GrowingList):
        return list
    if isinstance(value, Opaque):
        raise Unsupported("asking for the class of this object")
    return type(value)


provides(isinstance)(lambda value, classes: issubclass(_python_class(value), concrete(classes)))
provides(type)(_python_class)


@provides(hasattr)
def _hasattr(value: Any, name: str) -> bool:
    captured = is_scalar(value) or isinstance(value, Array | Opaque)
    return name in dir(_python_class(value)) if captured else hasattr(value, name)


provides(np.iterable)(lambda y: _hasattr(y, "__iter__"))
provides(np.iscomplexobj, static=True)(lambda x: False)
provides(callable)(lambda value: isinstance(value, Closure) or _hasattr(value, "__call__"))
