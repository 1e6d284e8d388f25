"""The four floating-point formats, and how users name them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, repr=False)
class Format:
    """One floating-point format. `code` is its place in `FORMATS`, by rising precision."""

    name: str
    code: int
    bits: int
    eps: float
    largest: float
    smallest_normal: float
    smallest_subnormal: float

    @cached_property
    def dtype(self) -> np.dtype:
        if self.name != "bfloat16":
            return np.dtype(self.name)
        import ml_dtypes  # Slow to import, and most runs do without it.

        return np.dtype(ml_dtypes.bfloat16)

    @property
    def unit_roundoff(self) -> float:
        return self.eps / 2

    @property
    def carrier(self) -> np.dtype:
        """The type that holds a value between operations: 16-bit values ride in float32."""
        return np.dtype(np.float64 if self.bits == 64 else np.float32)

    def round(self, values: Any) -> np.ndarray:
        """A contiguous array of this format, not copied if it is one. Overflow gives infinity."""
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if self.name == "bfloat16" and np.asarray(values).dtype == np.float64:
                values = _rounded_to_odd(np.atleast_1d(values))
            return np.ascontiguousarray(values, dtype=self.dtype)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return as_format, (self.name,)


def _rounded_to_odd(values: np.ndarray) -> np.ndarray:
    """In float32, so that rounding again is harmless. ml_dtypes before 0.7 rounds twice."""
    narrow = values.astype(np.float32)
    bits = narrow.view(np.uint32)
    inexact = (narrow != values) & ~np.isnan(values)
    bits -= np.abs(narrow) > np.abs(values)
    bits |= inexact
    return narrow


def _describe(name: str, code: int, exponent_bits: int, fraction_bits: int) -> Format:
    eps, top = 2.0**-fraction_bits, 2 ** (exponent_bits - 1) - 1
    largest, normal = (2 - eps) * 2.0**top, 2.0 ** (1 - top)
    return Format(name, code, 1 + exponent_bits + fraction_bits, eps, largest, normal, normal * eps)


BFLOAT16 = _describe("bfloat16", 0, 8, 7)
FLOAT16 = _describe("float16", 1, 5, 10)
FLOAT32 = _describe("float32", 2, 8, 23)
FLOAT64 = _describe("float64", 3, 11, 52)
FORMATS = (BFLOAT16, FLOAT16, FLOAT32, FLOAT64)
_BY_NAME = {fmt.name: fmt for fmt in FORMATS}


def as_format(given: Any) -> Format:
    """The format that a name or dtype stands for."""
    if isinstance(given, Format):
        return given
    name = given.strip().lower() if isinstance(given, str) else None
    if isinstance(given, np.dtype | type) and given is not np.floating:
        with suppress(TypeError):  # Another abstract type.
            name = np.dtype(given).name
    if name not in _BY_NAME:
        raise ValueError(f"Unknown format {given!r}. Choose from {', '.join(_BY_NAME)}.")
    return _BY_NAME[name]


def as_formats(given: Any) -> tuple[Format, ...]:
    """One format or several, which must be distinct and in order of rising precision."""
    given = given.split(",") if isinstance(given, str) else given
    several = isinstance(given, Iterable) and not isinstance(given, type)
    formats = tuple(as_format(item) for item in (given if several else [given]))
    ordered = tuple(fmt for fmt in FORMATS if fmt in formats)
    if not formats:
        raise ValueError("formats is empty. Give at least one, such as formats=('float64',).")
    if formats != ordered:
        fault = "repeats a format" if len(ordered) < len(formats) else "is out of order"
        raise ValueError(
            f"formats {fault}. List each once, from the least precise to the most: "
            f"formats={tuple(fmt.name for fmt in ordered)}."
        )
    return formats
