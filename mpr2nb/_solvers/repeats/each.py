"""The mark of an input that has a value for each item of a batch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


class Each:
    """What `each` returns."""

    def __init__(self, items: Any) -> None:
        self.items = items

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"each({len(self):,} items)"

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError(
            "each(...) can only stand for x0, for an item of the tuple args, or for curve_fit's "
            "xdata, ydata, sigma or p0, and not inside a list"
        )

    def part(self, start: int, stop: int) -> Any:
        """An array with these items as its contiguous rows, or else a list of them."""
        part = self.items[start:stop]
        if isinstance(part, list | tuple | range) or np.ma.isMaskedArray(part):
            return list(part)
        part = np.asarray(part)
        return list(part) if part.dtype.hasobject else np.ascontiguousarray(part)


def each(items: Any) -> Each:
    """Mark an input of `minimize`, `least_squares` or `curve_fit` as one per item of a batch.

    It can stand for x0, for any of `args`, and for `curve_fit`'s `xdata`, `ydata`, `sigma` and
    `p0`. All that are marked go together, item by item, and the others are shared.

    Parameters
    ----------
    items : array_like or sequence
        An array or a DataFrame, whose rows are the items, a list of items of any lengths, or
        pandas' groups. A memory-mapped array, or any that can be sliced, is read a chunk at a time.

    Returns
    -------
    Each
        The mark. The items are not copied.

    Examples
    --------
    >>> samples = [np.array([1.0, 2, 6]), np.array([4.0, 6])]
    >>> mp.minimize(lambda m, y: np.sum((y - m) ** 2), [0.0], (mp.each(samples),)).x.round(9)
    array([[3.],
           [5.]])
    """
    if isinstance(items, Each):
        return items
    if hasattr(items, "ngroups"):  # pandas would give each with its key
        items = [group for _, group in items]
    is_sliced = hasattr(items, "shape") and hasattr(items, "__getitem__")
    if isinstance(items, str | bytes | Mapping | set) or not (is_sliced or np.iterable(items)):
        raise TypeError(
            f"each takes an array or a list of items, not a {type(items).__name__}."
            + (" Pass its values()." if isinstance(items, Mapping) else "")
        )
    if hasattr(items, "tocsr"):
        raise TypeError(
            "each takes no sparse matrix. Pass matrix.toarray(), or a list of its rows."
        )
    if is_sliced and not len(items.shape):
        raise TypeError("each takes an array or a list of items, not a single number.")
    if hasattr(items, "to_numpy"):
        items = items.to_numpy()
    if not (is_sliced or isinstance(items, list | tuple | range)):
        items = list(items)
    if not len(items):
        raise ValueError("each was given no items. Check that the data are not empty.")
    return Each(items)


def count(named: Iterable[tuple[str, Any]]) -> int:
    """The number of items, on which all that are marked must agree."""
    lengths = {name: len(value) for name, value in named if isinstance(value, Each)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"All that each marks must have the same number of items, but {listed}.")
    return next(iter(lengths.values()))


def any_each(values: Sequence[Any]) -> bool:
    return Each in map(type, values)


def first_of(value: Any) -> Any:
    """The first item if it is marked, and otherwise the value itself."""
    return value.part(0, 1)[0] if isinstance(value, Each) else value
