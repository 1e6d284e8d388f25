"""The user's arrays as kernels read them."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.expr import Range


def is_number(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or dtype.name == "bfloat16"


def table_values(table: Any) -> np.ndarray:
    """Of a Series or a DataFrame. As floats, where pandas would give numbers as objects."""
    dtypes = set(table.dtypes) if table.ndim > 1 else {table.dtype}
    kinds = {dtype.kind for dtype in dtypes}
    is_plain = all(isinstance(dtype, np.dtype) for dtype in dtypes)
    is_mixed = table.ndim > 1 and (not is_plain or ("b" in kinds and len(kinds) > 1))
    numeric = kinds <= {*"biuf"}
    if not (numeric and is_mixed):
        values: np.ndarray = table.to_numpy()
        if values.dtype != object or not (numeric or all(isinstance(v, Real) for v in values.flat)):
            return values
    return np.asarray(table.to_numpy(dtype=float, na_value=np.nan))


class RealData:
    """A flat array of floats, converted once for each format that asks."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.dtype = values, values.dtype
        self._converted: dict[Format, np.ndarray] = {}
        self._rounding: dict[Format, tuple[bool, bool]] = {}

    def array(self, fmt: Format) -> np.ndarray:
        if fmt not in self._converted:
            self._converted[fmt] = np.require(fmt.round(self.values), requirements="A")
        return self._converted[fmt]

    def rounding(self, fmt: Format) -> tuple[bool, bool]:
        """Whether any value changes in the format, and whether one that does is subnormal."""
        if fmt not in self._rounding:
            changed = self.array(fmt) != self.values
            small = (-fmt.smallest_normal < self.values) & (self.values < fmt.smallest_normal)
            self._rounding[fmt] = bool(changed.any()), bool((changed & small).any())
        return self._rounding[fmt]


def range_of(values: np.ndarray) -> tuple[int, int]:
    return (int(values.min()), int(values.max())) if values.size else (0, 0)


def dtype_for(within: Range) -> np.dtype:
    """In which kernels read such integers."""
    largest = max(-within[0], within[1])
    return np.dtype(next((t for t in ("i1", "i4") if largest <= np.iinfo(t).max), "i8"))


class WholeData:
    """A private copy of integers or truth values, since index checks rely on its range."""

    def __init__(self, values: np.ndarray, dtype: np.dtype) -> None:
        self.values, self.dtype = values.astype(dtype), dtype

    def array(self, fmt: Format) -> np.ndarray:
        return self.values


Data = RealData | WholeData
_SUPPLY: ContextVar[Callable[[Bound], Data]] = ContextVar("supply")


@dataclass(eq=False)
class Bound:
    """Stands for the data of whichever call is using the program: see `supplied`."""

    slot: Any
    dtype: np.dtype  # as stored
    room: tuple[int, ...] = ()  # the shape to lay it out in, if its own would not do
    is_transposed: bool = False
    is_number: bool = False  # a size or another single number

    def made(self, value: Any) -> Data:
        flat = self.flat(value)
        return RealData(flat) if self.dtype.kind != "i" else WholeData(flat, self.dtype)

    def flat(self, value: Any) -> np.ndarray:
        if self.is_number:
            return np.array([value], self.dtype)
        values: np.ndarray = value.T if self.is_transposed else value
        if self.room:
            padded = np.zeros((len(values), *self.room[1:]), values.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        return values.ravel() if values.size else np.zeros(1, values.dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_SUPPLY.get()(self), name)


class supplied:
    """Inside this, each `Bound` stands for what `supply` gives for it."""

    def __init__(self, supply: Callable[[Bound], Data]) -> None:
        self._supply = supply

    def __enter__(self) -> None:
        self._token = _SUPPLY.set(self._supply)

    def __exit__(self, *error: Any) -> None:
        _SUPPLY.reset(self._token)
