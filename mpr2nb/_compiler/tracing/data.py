"""The user's arrays as kernels read them."""

from functools import cached_property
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
        self.values = values
        self._converted: dict[Format, np.ndarray] = {}
        self._rounding: dict[Format, tuple[bool, bool]] = {}

    def array(self, fmt: Format) -> np.ndarray:
        if fmt not in self._converted:
            self._converted[fmt] = np.require(fmt.round(self.values), requirements="A")
        return self._converted[fmt]

    @cached_property
    def has_zero(self) -> bool:
        return not self.values.all()

    def rounding(self, fmt: Format) -> tuple[bool, bool]:
        """Whether any value changes in the format, and whether one that does is subnormal."""
        if fmt not in self._rounding:
            changed = self.array(fmt) != self.values
            small = (-fmt.smallest_normal < self.values) & (self.values < fmt.smallest_normal)
            self._rounding[fmt] = bool(changed.any()), bool((changed & small).any())
        return self._rounding[fmt]


class WholeData:
    """A private copy of integers or truth values, since index checks rely on its range."""

    def __init__(self, values: np.ndarray) -> None:
        self.range: Range = (int(values.min()), int(values.max())) if values.size else (0, 0)
        low, high = self.range
        dtype = next(
            t for t in ("i1", "i4", "i8") if max(-low, high) <= np.iinfo(t).max or t == "i8"
        )
        self.values = values.astype(dtype)

    def array(self, fmt: Format) -> np.ndarray:
        return self.values
