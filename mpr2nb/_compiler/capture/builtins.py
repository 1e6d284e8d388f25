"""Python's built-in functions, and the few of the standard library that objectives use."""

from __future__ import annotations

import copy
import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, depth_of, is_scalar, promote, real, type_of
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import given, select
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.ir.ranges import less
from mpr2nb._compiler.library.complexes.values import IMAGINARY, REAL, Complex, is_complex, part
from mpr2nb._compiler.library.composed import composed
from mpr2nb._compiler.library.composites import Composite
from mpr2nb._compiler.library.indexing import add_at, get_item
from mpr2nb._compiler.library.objects import each, items_of, length_of, to_list, truth_of, unpacked
from mpr2nb._compiler.library.operators import operate
from mpr2nb._compiler.library.reductions import (
    array_all,
    array_any,
    folded,
    norm,
)
from mpr2nb._compiler.library.registry import provides
from mpr2nb._compiler.library.shapes import array, asarray, flat, reshape
from mpr2nb._compiler.library.tables import is_labelled, labelled, unlabelled
from mpr2nb._compiler.library.ufuncs import OPERATORS, rounded_int, scalar_of
from mpr2nb._compiler.tracing.arrays import Array, allocate, elementwise, link
from mpr2nb._compiler.tracing.dtypes import (
    NARROW,
    NARROW_FLOATS,
    NARROW_INTEGERS,
    PYTHON,
    PYTHON_BOOL,
    PYTHON_FLOAT,
    PYTHON_INT,
    SHORT_INTEGERS,
    WIDE,
    chosen,
    class_of,
    converter,
    dtype_of,
    is_huge,
    keeps_format,
    kind_of,
    plain,
    possible_dtypes,
    promoted,
    typed,
    wrapped,
)
from mpr2nb._compiler.tracing.number_operators import (
    OPERATIONS,
    convert,
    maximum,
    minimum,
    truncate,
)
from mpr2nb._compiler.tracing.python_integers import may_add_up_too_far
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    Opaque,
    adopt,
    as_array,
    as_items,
    concrete,
    unwrapped,
)
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .frame import Closure


class _Sum:
    """A sum whose terms arrive from anywhere in the loops and branches of a generator."""

    def __init__(self, start: Any) -> None:
        self.result = start
        self.depth, self.when = trace().depth, trace().when
        self.cells: dict[tuple[Type, str], Buffer] = {}
        self.arrays: dict[Any, Array] = {}
        self.imaginary: _Sum | None = None
        self.may_be_real = True

    def add(self, term: Any) -> None:
        current = trace()
        always = current.depth == self.depth and given(current.when, self.when) is True
        if is_complex(term) and not (always or isinstance(term, List | tuple)):
            self._add_complex(term)
        elif current.depth == self.depth:
            when = given(current.when, self.when)
            with current.under(self.when):
                self.result = operate(
                    "+", self.result, term if when is True else _or_zero(when, term)
                )
        elif is_scalar(term):
            self._add_number(term)
        else:
            add_at(self._array(term), ..., term)

    def _add_complex(self, term: Any) -> None:
        if self.imaginary is None:
            self.imaginary = _Sum(0)
            self.imaginary.depth, self.imaginary.when = self.depth, self.when
        self.may_be_real &= getattr(term, "may_be_real", False)
        self.add(part(term, REAL))
        self.imaginary.add(part(term, IMAGINARY))

    def _add_number(self, term: Value) -> None:
        current, dtype = trace(), promoted(PYTHON_INT, dtype_of(term))
        dtypes = possible_dtypes(term) - {PYTHON_INT, PYTHON_BOOL}
        if len(dtypes) > 1 and dtypes & SHORT_INTEGERS:
            raise Unsupported("a sum whose terms may or may not be small integers")
        if current.numba or not is_scalar(self.result):
            dtype = WIDE[kind_of(dtype)]
        dtype = promoted(dtype, dtype_of(self.result)) if is_scalar(self.result) else dtype
        term = plain(term)
        kind = max(type_of(term), kind_of(dtype))
        if dtype == PYTHON_INT and kind is Type.INT and may_add_up_too_far(term):
            kind = Type.REAL
        is_rounded = dtype in NARROW_FLOATS and not keeps_format(dtype)
        if (kind, dtype) not in self.cells:
            with current.outside(self.depth):
                role = Role.SUM if kind is Type.REAL and not is_rounded else Role.WORK
                self.cells[kind, dtype] = current.declare(kind, role=role)
        cell = self.cells[kind, dtype]
        if cell.role is Role.SUM or dtype not in NARROW_FLOATS:
            current.add(cell, 0, promote(term, kind))
        else:
            current.store(cell, 0, converter(dtype)(current.load(cell) + term))

    def _array(self, term: Any) -> Array:
        if not isinstance(term, Array) or term.list_axes or term.labels:
            raise Unsupported("a sum of objects in a loop")
        key = term.shape, promoted(PYTHON_INT, term.dtype)
        if depth_of(*term.shape) > self.depth:
            raise Unsupported("a sum of arrays whose shape changes")
        if key not in self.arrays:
            with trace().outside(self.depth):
                self.arrays[key] = allocate(term.shape, kind_of(key[1]), dtype=key[1])
        return self.arrays[key] if term.ordered else self.arrays[key].in_any_order()

    def value(self) -> Any:
        cells = [
            typed(
                wrapped(trace().load(cell), dtype)
                if dtype in NARROW_INTEGERS
                else trace().load(cell),
                dtype,
            )
            for (_, dtype), cell in self.cells.items()
        ]
        if self.imaginary is not None:
            im = self.imaginary.value()
            cells.append(Complex((part(im, IMAGINARY), im), self.may_be_real))
        return functools.reduce(
            functools.partial(operate, "+"), [*cells, *self.arrays.values()], self.result
        )


def _or_zero(when: Value, term: Any) -> Any:
    if is_scalar(term):
        return chosen(when, term, 0)
    term = as_array(term)
    return labelled(elementwise(select, when, term, False, dtype=term.dtype), term.labels)


@provides(sum)
def _sum(iterable: Any, start: Any = 0) -> Any:
    total = _Sum(start)
    each(iterable, total.add)
    return total.value()


@provides(math.fsum)
def _fsum(iterable: Any) -> Value:
    total = _Sum(real(0))
    each(iterable, lambda term: total.add(_float(term)))
    return total.value()


def _gathered(iterable: Any) -> Any:
    """A short list of the items, or else an array of them."""
    is_sequence = isinstance(iterable, Array | List | tuple) and not is_labelled(iterable)
    found = iterable if is_sequence else to_list(iterable)
    return unpacked(found) if items_of(found).unrolled else as_items(found)


def _extreme(name: str, beats: str) -> Callable[..., Value]:
    """Python keeps the first unless a later one beats it, which NaN never does."""

    def step(best: Value, rival: Value) -> Value:
        if Type.REAL in (type_of(best), type_of(rival)):
            return apply(f"python_{name}", best, rival)
        return (maximum if name == "max" else minimum)(best, rival)

    def of_two(best: Any, rival: Any) -> Value:
        best, rival = (v if is_scalar(v) else unwrapped(reshape(v, ())) for v in (best, rival))
        dtypes = {dtype_of(best), dtype_of(rival)}
        is_static = not isinstance(best, Node) and not isinstance(rival, Node)
        if is_static or (len(dtypes) > 1 and (dtypes & NARROW or trace().tells_kinds)):
            return chosen(truth_of(operate(beats, rival, best)), rival, best)
        result = step(plain(best), plain(rival))
        dtype = promoted(*sorted(dtypes))
        return typed(
            convert(
                result, max(kind_of(dtype), type_of(result) if dtype == PYTHON_INT else Type.BOOL)
            ),
            dtype,
        )

    def choose(*args: Any, default: Any = None) -> Value:
        found = _gathered(args[0]) if len(args) == 1 else list(args)
        if default is not None and concrete(length_of(found)) == 0:
            return default
        trace().require(less(0, length_of(found)), ValueError, f"{name}() got an empty sequence")
        if not isinstance(found, Array):
            return functools.reduce(of_two, found)
        if found.ndim > 1 and found.shape[1:] != (1,):
            raise Unsupported(f"{name}() of rows")
        result = convert(folded(step, flat(found)), found.type)
        return typed(result, PYTHON[found.type] if found.python_items else found.dtype)

    return choose


provides(max)(_extreme("max", ">"))
provides(min)(_extreme("min", "<"))


def _as_one_array(iterable: Any) -> Array:
    found = _gathered(iterable)
    return found if isinstance(found, Array) else as_array(tuple(found))


provides(any, static=True)(lambda iterable: array_any(_as_one_array(iterable)))
provides(all, static=True)(lambda iterable: array_all(_as_one_array(iterable)))
provides(np.fromiter)(
    lambda iterable, dtype, count=-1: array(
        get_item(_as_one_array(iterable), slice(None if concrete(count) < 0 else count)), dtype
    )
)
provides(list)(to_list)
provides(slice)(slice)
provides(bool)(lambda value=False: typed(truth_of(value), PYTHON_BOOL))
provides(functools.partial)(
    lambda *args, **named: trace().own(for_user(functools.partial, *args, **named))
)
provides(np.isscalar)(is_scalar)
provides(pow)(functools.partial(operate, "**"))
provides(operator.matmul)(functools.partial(operate, "@"))
provides(abs)(functools.partial(operate, "abs"))
provides(divmod)(lambda a, b: (operate("//", a, b), operate("%", a, b)))
for _symbol, (_python, _) in OPERATORS.items():
    provides(_python)(functools.partial(operate, _symbol))


@provides(copy.copy, copy.deepcopy)
def _copy(value: Any) -> Any:
    if is_scalar(value):
        return value
    if not isinstance(value, Array) or value.list_axes:
        raise Unsupported("a copy of anything but a number or an array")
    copy = array(unlabelled(value))
    if value.labels:  # a shallow copy may share its values
        link(copy.memory, value.memory, trace().condition)
    return labelled(copy, value.labels)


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
    if trace().numba and is_scalar(value) and dtype_of(value) == "float32":
        return value
    number = for_user(float, concrete(value)) if isinstance(value, str) else scalar_of(value)
    return typed(real(number), PYTHON_FLOAT)


def _cast(dtype: str, value: Any) -> Any:
    return unwrapped(asarray(value, dtype))


for _dtype in sorted({*WIDE, *NARROW} - {"bfloat16"}):
    provides(np.dtype(_dtype).type)(functools.partial(_cast, _dtype))
    if _dtype not in ("bool", "float16"):
        provides(f"numba.{_dtype}")(functools.partial(_cast, _dtype))


@provides(int, operator.index, static=True)
def _int(value: Any) -> Value:
    return value if is_huge(value) else truncate(scalar_of(value))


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


provides(math.prod, static=True)(lambda iterable, start=1: _reduce(operator.mul, iterable, start))


def _sumprod(p: Any, q: Any, /) -> Any:
    return sum(a * b for a, b in zip(p, q, strict=True))


if hasattr(math, "sumprod"):  # since Python 3.12
    composed(math.sumprod)(_sumprod)


@provides(math.dist)
def _dist(p: Any, q: Any) -> Value:
    gaps = operate("-", asarray(p, float), asarray(q, float))
    is_far = array_any(elementwise(OPERATIONS["isinf"], gaps))  # even with NaN
    return _float(select(is_far, math.inf, norm(gaps)))


def _python_class(value: Any) -> type:
    if is_scalar(value):
        trace().dtype_uses += 1
        return class_of(dtype_of(value))
    if isinstance(value, Array):
        if value.list_axes:
            return list
        if value.labels:
            return getattr(sys.modules["pandas"], "Series" if value.ndim == 1 else "DataFrame")
        return np.ndarray
    if isinstance(value, List | GrowingList):
        return list
    if isinstance(value, Composite):
        return value.python_class()
    if isinstance(value, Opaque):
        raise Unsupported("asking for the class of this object")
    return type(value)


provides(isinstance)(lambda value, classes: issubclass(_python_class(value), concrete(classes)))
provides(type)(_python_class)


@provides(hasattr)
def _hasattr(value: Any, name: str) -> bool:
    if is_scalar(value) or isinstance(value, Array | Opaque):
        columns = value.labels[-1] if is_labelled(value) else ()
        return name in dir(_python_class(value)) or for_user(operator.contains, columns, name)
    if trace().owns(value):
        return hasattr(value, name)
    return bool(trace().inputs.guards.read(hasattr, value, name))


@provides(np.result_type, static=True)
def _result_type(*values: Any) -> Any:
    """Only the types of numbers and arrays count."""
    return for_user(np.result_type, *map(_of_its_type, values))


def _of_its_type(value: Any) -> Any:
    if is_scalar(value):
        trace().dtype_uses += 1
        return class_of(dtype_of(value))(0)
    return np.dtype(value.dtype) if isinstance(value, Array) else concrete(value)


provides(np.iterable)(lambda y: _hasattr(y, "__iter__"))
provides(np.iscomplexobj, static=True)(lambda x: False)
provides(callable)(lambda value: isinstance(value, Closure) or _hasattr(value, "__call__"))
