"""Bounds on the variables: how users spell them, and how to stay within them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format

_SPELLING = "Give a (lower, upper) pair for each variable, with None where there is no bound."
_LEAST_KEPT = 0.5  # of an interval's width, that a format must keep to be of any use


@dataclass(frozen=True, eq=False)
class Bounds:
    """False if it bounds nothing. Its ends are then single infinities, and otherwise vectors."""

    lower: Any = -math.inf
    upper: Any = math.inf

    def __bool__(self) -> bool:
        return isinstance(self.lower, np.ndarray)

    def sides(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Read-only."""
        return np.broadcast_to(self.lower, n), np.broadcast_to(self.upper, n)

    @property
    def widths(self) -> Any:
        with np.errstate(over="ignore"):
            return self.upper - self.lower

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper) if self else x

    def require(self, x: np.ndarray) -> np.ndarray:
        if (outside := self.clip(x) != x).any():
            k = int(np.argmax(outside))
            raise ValueError(
                f"x[{k}] = {x[k]} is outside its bounds, {self.lower[k]} and {self.upper[k]}. "
                "Pass np.clip(x, *model.bounds)."
            )
        return x

    def reflect(self, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """x, with the entries that are outside moved to the other side of a point within."""
        return self.clip(np.where(self.clip(x) == x, x, 2 * centre - x)) if self else x

    def inner(self, x: np.ndarray, margin: Any) -> np.ndarray:
        """The nearest point that is `margin` from each bound, which is at most half a width."""
        return self.clip(np.clip(x, self.lower + margin, self.upper - margin)) if self else x

    def active(self, x: np.ndarray) -> np.ndarray:
        """-1 at a lower bound or for a fixed variable, 1 at an upper bound, and otherwise 0."""
        return np.where(x <= self.lower, -1, x >= self.upper)

    def projected(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """x - P(x - g), without the cancellation of that formula."""
        return np.clip(g, x - self.upper, x - self.lower) if self else g

    def within(self, fmt: Format) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends rounded inwards to a format, and where that leaves too little between them."""
        if fmt is FLOAT64:
            return self.lower, self.upper, np.zeros(self.lower.size, bool)
        lower, upper = _rounded_up(self.lower, fmt), -_rounded_up(-self.upper, fmt)
        with np.errstate(all="ignore"):
            kept = upper.astype(float) - lower.astype(float)
            return lower, upper, ~(kept >= _LEAST_KEPT * self.widths)


NO_BOUNDS = Bounds()


def _rounded_up(values: np.ndarray, fmt: Format) -> np.ndarray:
    """A value below the range bounds nothing, and so becomes -inf."""
    near = fmt.round(np.where(values < -fmt.largest, -math.inf, values))
    with np.errstate(all="ignore"):
        return np.where(
            np.isfinite(near) & (near.astype(float) < values),
            np.nextafter(near, fmt.round(math.inf)),
            near,
        )


def as_bounds(given: Any, n: int) -> Bounds:
    """From pairs, an n x 2 array, or anything with `lb` and `ub` as SciPy's Bounds has."""
    if given is None or isinstance(given, Bounds):
        return given or NO_BOUNDS
    if hasattr(given, "lb") and hasattr(given, "ub"):
        return from_sides(given.lb, given.ub, n)
    pairs = _table(given)
    if not len(pairs):
        return NO_BOUNDS
    if len(pairs) != n:
        fault = f"x[{len(pairs)}] has none" if len(pairs) < n else f"there is no x[{n}]"
        raise ValueError(f"There are {len(pairs)} bounds for {n} variables: {fault}. {_SPELLING}")
    return from_sides(pairs[:, 0], pairs[:, 1], n)


def _table(given: Any) -> np.ndarray:
    if hasattr(given, "__array__"):
        given = np.asarray(given)
        if given.ndim == 2 and given.shape[1] == 2:
            return given
    try:
        if isinstance(given, str | bytes | dict | set):
            raise TypeError
        rows = list(given)
    except TypeError:
        raise ValueError(f"bounds cannot be a {type(given).__name__}. {_SPELLING}") from None
    table = np.empty((len(rows), 2), object)
    for k, row in enumerate(rows):
        try:
            table[k, 0], table[k, 1] = row
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of x[{k}] are {row!r:.60}, which is not a pair. {_SPELLING} For two "
                "vectors, pass scipy.optimize.Bounds(lower, upper) or zip(lower, upper)."
            ) from None
    return table


def from_sides(lower: Any, upper: Any, n: int) -> Bounds:
    """Each side is one number for all variables, or one for each."""
    low, high = _side("lower", lower, -math.inf, n), _side("upper", upper, math.inf, n)
    if (wrong := (low > high) | (low == math.inf) | (high == -math.inf)).any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"The bounds of x[{k}] leave it no value: the lower bound is {low[k]} and the upper "
            f"bound is {high[k]}. Give the lower one first; equal bounds fix a variable."
        )
    return Bounds(low, high) if np.isfinite(low).any() or np.isfinite(high).any() else NO_BOUNDS


def _side(name: str, given: Any, absent: float, n: int) -> np.ndarray:
    values = np.ravel(given)
    if values.size not in (1, n):
        raise ValueError(
            f"There are {values.size} {name} bounds for the {n} variables x[0] to x[{n - 1}]. "
            "Give one number for all, or one for each."
        )
    if values.dtype.kind not in "biuf":
        values = np.array([absent if value is None else _number(value) for value in values])
    if (unknown := np.isnan(values)).any():
        k = int(np.argmax(unknown))
        raise ValueError(
            f"The {name} bound of x[{k}] is {np.ravel(given)[k]}, which is not a real number. Use "
            "None or an infinity where there is no bound."
        )
    return np.broadcast_to(values, n).astype(np.float64)


def _number(value: Any) -> float:
    if type(value) in (float, int):
        return float(value)
    try:
        value = np.asarray(value).item()
        return math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        return math.nan
