"""Sorting, searching and interpolation, captured like a user's function."""

from __future__ import annotations

from typing import Any

import numpy as np

from .composed import composed, is_constant, refuse


@composed(np.argsort, methods=("argsort",))
def _argsort(a: Any, *, kind: Any = None) -> Any:
    """A merge sort: each pass merges neighbouring runs of one width."""
    a, n = np.asarray(a), len(a)
    if a.ndim != 1:
        refuse("sorting anything but a vector")
    order, width = np.arange(n), 1
    for _ in range((n - 1).bit_length()):
        merged, left, right, middle, end = np.empty(n, int), 0, 0, 0, 0
        for k in range(n):
            if k == end:
                left, middle, end = k, min(k + width, n), min(k + 2 * width, n)
                right = middle
            if right == end or (left < middle and not _precedes(a[order[right]], a[order[left]])):
                merged[k], left = order[left], left + 1
            else:
                merged[k], right = order[right], right + 1
        order, width = merged, min(width + width, n)
    return order


def _precedes(a: Any, b: Any) -> Any:
    return not (a >= b or np.isnan(a))  # NaN goes last


composed(np.sort)(lambda a, *, kind=None: np.asarray(a)[_argsort(a)])


@composed(sorted)
def _sorted(iterable: Any, *, reverse: bool = False) -> Any:
    ordered = np.sort(list(iterable))
    return list(ordered[::-1] if reverse else ordered)


@composed(np.median)
def _median(a: Any) -> Any:
    ordered, n = np.sort(np.ravel(a)), np.size(a)
    return np.nan if np.isnan(ordered[-1]) else np.mean(ordered[(n - 1) // 2 : n // 2 + 1])


@composed(np.searchsorted, methods=("searchsorted",))
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a, values = np.asarray(a), np.ravel(v)
    found = np.empty(len(values), int)
    for k, value in enumerate(values):
        low, high = 0, len(a)
        for _ in range(len(a).bit_length()):
            if low < high:
                middle = (low + high) // 2
                pair = (a[middle], value) if side == "left" else (value, a[middle])
                after = _precedes(*pair) == (side == "left")
                low, high = (middle + 1, high) if after else (low, middle)
        found[k] = low
    return found.reshape(np.shape(v))[()]


@composed(np.interp)
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    x, xp, fp = np.asarray(x, float), np.asarray(xp, float), np.asarray(fp, float)
    if len(xp) == 1:
        return np.full(x.shape, fp[0])[()]
    k = np.clip(np.searchsorted(xp, x, "right"), 1, len(xp) - 1)
    left, right = xp[k - 1], xp[k]
    if is_constant((x, xp)):  # at a knot or outside both ends are one, so no other NaN gets in
        first, second = k - (x < right), k - ((x <= left) & (x < right))
        share = np.where((first == second) & (x == x), 0.5, (x - left) / (right - left))
        return (1 - share) * fp[first] + share * fp[second]
    low, high = fp[k - 1], fp[k]
    slope = (high - low) / (right - left)
    line = slope * (x - left) + low
    # Where that is NaN, NumPy takes the value at a knot, and else starts from the other end.
    other = slope * (x - right) + high
    other = np.where(np.isnan(other) & (low == high) & (x == x), low, other)
    other = np.where(x == right, high, np.where(x == left, low, other))
    inside = np.where(np.isfinite(line), line, np.where(np.isnan(line) | (x == right), other, line))
    return np.where(x < xp[0], fp[0], np.where(x > xp[-1], fp[-1], inside))


@composed(np.quantile)
def _quantile(a: Any, q: Any) -> Any:
    ordered, q = np.sort(np.ravel(a) * 1.0), np.asarray(q)
    if not (is_constant(q) and np.all((q >= 0) & (q <= 1))) or ordered.dtype != float:
        refuse("this kind of quantile")
    place = q * (len(ordered) - 1)
    below = np.floor(place).astype(int)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(ordered) - 1)]
    share = place - below
    between = np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))
    return np.where(np.isnan(ordered[-1]), np.nan, between)[()]


composed(np.percentile)(lambda a, q: _quantile(a, np.divide(q, 100)))
