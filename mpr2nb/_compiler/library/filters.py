"""Digital filters of scipy.signal, captured like a user's function."""

from __future__ import annotations

from typing import Any

import numpy as np

from .composed import composed, refuse

_MAX_UNROLLED = 12  # delays that are carried as separate numbers, and so in registers


def _filter_row(b: Any, a: Any, x: Any, y: Any, z: Any) -> None:
    """The transposed direct form II, in SciPy's order of operations. It fills y and updates z."""
    first = b[0]
    if len(z) > _MAX_UNROLLED:
        for t in range(len(x)):
            y[t] = z[0] + first * x[t]
            z[:] = np.append(z[1:], 0) + x[t] * b[1:] - y[t] * a[1:]
        return
    delays, feed, back = tuple(z), tuple(b[1:]), tuple(a[1:])
    for t in range(len(x)):
        value = x[t]
        y[t] = result = delays[0] + first * value
        terms = zip((*delays[1:], 0.0), feed, back, strict=True)
        delays = tuple([later + value * p - result * q for later, p, q in terms])  # noqa: C409
    z[:] = delays


def _padded(coefficients: Any, length: int, dtype: Any) -> Any:
    result = np.zeros(length, dtype)
    result[: len(coefficients)] = coefficients
    return result


@composed("scipy.signal.lfilter")
def lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    b, a, x = np.atleast_1d(b), np.atleast_1d(a), np.moveaxis(np.asarray(x), axis, -1)
    given = x.dtype if zi is None else np.asarray(zi).dtype
    dtype = np.result_type(b.dtype, a.dtype, x.dtype, given)
    dtype = dtype if dtype.kind in "fc" else np.dtype(float)
    order = max(len(b), len(a)) - 1
    state = np.zeros((*x.shape[:-1], order), dtype)
    if b.ndim != 1 or a.ndim != 1 or (zi is not None and np.ndim(zi) != x.ndim):
        refuse("lfilter with arguments of these shapes")
    if zi is not None:
        state[...] = np.moveaxis(np.asarray(zi), axis, -1)
    rows, y = x.reshape(-1, x.shape[-1]), np.empty(x.shape, dtype)
    results, states = y.reshape(rows.shape), state.reshape(len(rows), order)
    feed, back = _padded(b / a[0], order + 1, dtype), _padded(a / a[0], order + 1, dtype)
    for k in range(len(rows)):
        if len(a) > 1:
            _filter_row(feed, back, rows[k], results[k], states[k])
        else:  # with no feedback, the samples do not wait for each other
            full = np.convolve(feed, rows[k])
            full[:order] += states[k]
            results[k], states[k] = full[: x.shape[-1]], full[x.shape[-1] :]
    y = np.moveaxis(y, -1, axis)
    return y if zi is None else (y, np.moveaxis(state, -1, axis))


@composed("scipy.signal.sosfilt")
def sosfilt(sos: Any, x: Any, axis: int = -1) -> Any:
    x = np.multiply(x, np.ones(1, np.asarray(sos).dtype) * 1.0)
    for section in np.atleast_2d(sos):
        x = lfilter(section[:3], section[3:], x, axis)
    return x


@composed("scipy.signal.freqz")
def freqz(b: Any, a: Any = 1, worN: Any = 512, whole: bool = False, *, fs: Any = 2 * np.pi) -> Any:
    b, a = np.atleast_1d(b), np.atleast_1d(a)
    if b.ndim != 1 or a.ndim != 1:
        refuse("freqz of several filters")
    if isinstance(worN, (int, np.integer)):
        w = np.arange(worN) * ((fs if whole else fs / 2) / worN)
    else:
        w = np.atleast_1d(worN) * 1.0
    delay = np.exp(-1j * (2 * np.pi / fs * w))
    return w, np.polyval(b[::-1], delay) / np.polyval(a[::-1], delay)
