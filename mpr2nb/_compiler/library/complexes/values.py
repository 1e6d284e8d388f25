"""Complex numbers and arrays during capture: a real part and an imaginary part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, Value, is_scalar, real
from mpr2nb._compiler.library.composites import (
    Composite,
    CompositeList,
    composites_in,
    lifted,
    next_site,
)
from mpr2nb._compiler.library.objects import append
from mpr2nb._compiler.tracing.arrays import (
    Array,
    Index,
    Memory,
    Shape,
    allocate,
    broadcast_shapes,
    for_each,
    lazy,
    prepare_write,
    stretched,
)
from mpr2nb._compiler.tracing.dtypes import (
    PYTHON,
    PYTHON_FLOAT,
    dtype_of,
    kind_of,
    promoted,
    strong,
    typed,
)
from mpr2nb._compiler.tracing.python_values import (
    GrowingList,
    List,
    adopt,
    as_array,
    list_axes,
    operand,
)
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .formulas import ZERO, Pair

REAL, IMAGINARY = 0, 1


@dataclass(eq=False)
class Complex(Composite):
    """The parts are scalars, or arrays of one shape that share no memory."""

    may_be_real: bool = False  # on some paths Python has a real number here

    @staticmethod
    def stands_for(value: Any) -> bool:
        if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            return value.dtype in (np.complex64, np.complex128)
        return type(value) is complex

    @staticmethod
    def split(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, np.ndarray):
            return value.real, value.imag
        return tuple(np.array(part, order="K")[()] for part in (value.real, value.imag))

    @staticmethod
    def joined(*parts: Any) -> Any:
        if not isinstance(parts[0], np.ndarray | np.generic):
            return complex(*parts)
        value = np.empty_like(parts[0], np.result_type(parts[0], 1j))
        value.real, value.imag = parts
        return value[()]

    @classmethod
    def growing(cls, site: Any, items: list[Any]) -> CompositeList:
        lists = GrowingList(site, Type.REAL), GrowingList(site, Type.REAL)
        result = ComplexList(lists, (site, "mixed") in trace().hints)
        for item in items:
            result.append(item)
        return result

    def can_hold(self, other: Any) -> bool:
        return type(other) is Complex and self.may_be_real >= other.may_be_real

    def merged_with(self, other: Any) -> tuple[Composite, Composite] | None:
        if is_scalar(other) or (isinstance(other, Array) and not (other.labels or other.list_axes)):
            other = Complex((other, part(other, IMAGINARY)), may_be_real=True)
        if type(other) is not Complex or type(self) is not Complex:
            return None
        either = self.may_be_real or other.may_be_real
        return replace(self, may_be_real=either), replace(other, may_be_real=either)

    def python_class(self) -> type:
        first = self.parts[REAL]
        if not is_scalar(first):
            return list if first.list_axes else np.ndarray
        return complex if dtype_of(first) in PYTHON and not self.may_be_real else self.dtype.type

    @property
    def dtype(self) -> np.dtype:
        if self.may_be_real:
            raise Unsupported("asking for the type of a value that may be real or complex")
        return np.dtype("c8" if as_array(self.parts[REAL]).dtype == "float32" else "c16")


class ComplexList(CompositeList, Complex):
    def admit(self, item: Any) -> None:
        site = self.parts[REAL].site
        if not is_all_complex(item) and not self.may_be_real:
            trace().restart((site, "mixed"))
        if isinstance(item, List):  # our parts of it are copies, which later changes would miss
            item.copied_to.append(site)
            for numbers in self.parts:
                numbers.has_twins = True

    def append(self, item: Any) -> None:
        self.admit(item)
        for k, numbers in enumerate(self.parts):
            append(numbers, part(item, k))


Composite.kinds.append(Complex)


def is_complex(value: Any) -> bool:
    """Whether an array of it would be."""
    return any(isinstance(v, Complex) or Complex.stands_for(v) for v in composites_in(value))


def is_all_complex(value: Any) -> bool:
    if isinstance(value, List | tuple):
        return all(map(is_all_complex, value.items if isinstance(value, List) else value))
    return is_complex(value) and not getattr(value, "may_be_real", False)


def part(value: Any, k: int) -> Any:
    """The real or the imaginary part of numbers, arrays, or nested sequences of them."""
    value = lifted(value)
    if isinstance(value, Complex):
        return value.parts[k]
    if isinstance(value, List | tuple) and (k or is_complex(value)):
        items = value.items if isinstance(value, List) else map(adopt, value)
        parts = [part(item, k) for item in items]
        return List(parts) if isinstance(value, List) else tuple(parts)
    if k == REAL or value is None:
        return value
    if is_scalar(value):
        return typed(ZERO if kind_of(dtype_of(value)) is Type.REAL else 0, _wide(dtype_of(value)))
    zeros = trace().call(np.full_like, (value, 0), {})
    return replace(zeros, list_axes=axes) if (axes := list_axes(value)) else zeros


def _wide(dtype: str) -> str:
    return dtype if kind_of(dtype) is not Type.BOOL else PYTHON[Type.INT]


def part_dtype(*operands: Any) -> str:
    """Of the parts of a complex result of these numbers, arrays and complex values."""
    dtypes = {dtype_of(operand(part(value, REAL))) for value in operands}
    dtype = promoted(*sorted(dtypes | {PYTHON_FLOAT}))
    return dtype if dtype in (PYTHON_FLOAT, "float64") else "float32"


def paired(re: Any, im: Any) -> Any:
    """Of what a real function gave for each part, which may be a sequence."""
    if isinstance(re, List | tuple):
        pairs = zip(*(v.items if isinstance(v, List) else v for v in (re, im)), strict=True)
        items = [paired(*pair) for pair in pairs]
        return List(items, trace().site()) if isinstance(re, List) else tuple(items)
    if re is None:
        return None
    dtype = part_dtype(re)
    if is_scalar(re):
        return Complex((typed(real(re), dtype), typed(real(im), dtype)))
    re, im = as_array(re), as_array(im)
    re, im = (a if a.dtype == dtype else trace().call(np.array, (a, dtype), {}) for a in (re, im))
    # A mask gives each part a length of its own, which is the same at run time.
    return Complex((re, im if im.shape == re.shape else replace(im, shape=re.shape)))


def as_complex(value: Any) -> Complex:
    """A number, or an array. Real values and lists are copied."""
    value = lifted(value)
    if type(value) is Complex and not list_axes(value.parts[REAL]):
        return value
    if is_scalar(value):
        return paired(value, ZERO)  # type: ignore[no-any-return]
    parts = (trace().call(np.array, (part(value, k),), {}) for k in (REAL, IMAGINARY))
    return paired(*parts)  # type: ignore[no-any-return]


def lazy_pair(
    shape: Shape, element: Callable[[Index], Pair], cost: int, dtype: str = "float64"
) -> Complex:
    """Like `lazy`. If it must be stored, one loop computes both parts."""
    site = next_site()
    if not trace().hints.get(site):
        both = lazy((*shape, 2), Type.REAL, lambda i: element(i[:-1])[i[-1]], cost, dtype)
        views = both.view(shape, lambda i: (*i, REAL)), both.view(shape, lambda i: (*i, IMAGINARY))
        return Complex(tuple(replace(view, memory=Memory(site)) for view in views))
    trace().site()
    parts = tuple(allocate(shape, Type.REAL, zero=False, dtype=dtype) for _ in range(2))
    places = list(map(prepare_write, parts))

    def store(index: Index) -> None:
        for locate, value in zip(places, element(index), strict=True):
            trace().store(*locate(index), value, first=True)

    for_each(shape, store)
    return Complex(parts)


class Operands:
    """Real or complex values, broadcast together."""

    def __init__(self, *values: Any) -> None:
        values = tuple(as_complex(v) if is_complex(v) else operand(v) for v in values)
        self.dtype = part_dtype(*values)
        arrays = [list(map(as_array, getattr(value, "parts", [value]))) for value in values]
        self.shape = broadcast_shapes(*(parts[REAL].shape for parts in arrays))
        self.cost = sum(max(a.cost for a in parts) for parts in arrays)
        self.ordered = all(parts[REAL].ordered for parts in arrays)
        self._views = [[stretched(a, self.shape) for a in parts] for parts in arrays]

    def at(self, index: Index) -> list[Pair]:
        """The real part of a real operand is left in its own type."""
        values: list[list[Value]] = [[view[index] for view in views] for views in self._views]
        return [(parts[REAL], parts[IMAGINARY] if parts[1:] else ZERO) for parts in values]

    def laid_out(self, result: Any) -> Any:
        for array in getattr(result, "parts", [result]) if not self.ordered else ():
            array.in_any_order()
        return result


def pairwise(
    formula: Callable[..., Pair], *values: Any, cost: int = 1, is_numpy: bool = True
) -> Complex:
    """Like `elementwise`, for a function of pairs."""
    operands = Operands(*values)
    dtype = strong(operands.dtype) if is_numpy else operands.dtype
    if not operands.shape:
        return Complex(tuple(typed(real(value), dtype) for value in formula(*operands.at(()))))
    result = lazy_pair(
        operands.shape, lambda index: formula(*operands.at(index)), cost + operands.cost, dtype
    )
    return operands.laid_out(result)  # type: ignore[no-any-return]
