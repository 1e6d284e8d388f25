"""Library functions written in terms of others. They are captured just like a user's function."""

from __future__ import annotations

import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from ._indexing import get_item
from ._registry import F, provides
from ._shapes import ravel
from ._trace import trace
from ._values import as_array, computed, concrete


def composed(*originals: Any) -> Callable[[F], F]:
    def register(function: F) -> F:
        provides(*originals, static=True)(
            lambda *args, **named: trace().call(function, args, named)
        )
        return function

    return register


def _rearranging(original: Callable[..., np.ndarray]) -> None:
    """A function that only moves elements about: let NumPy move their positions instead."""

    def gather(a: Any, *args: Any, **named: Any) -> Any:
        shape = concrete(as_array(a).shape)
        positions = np.arange(math.prod(shape)).reshape(shape)
        moved = original(positions, *concrete(args), **concrete(named))
        return get_item(ravel(a), computed(np.array(moved)))

    provides(original, static=True)(gather)


for _original in (
    np.delete,
    np.take_along_axis,
    np.rot90,
    np.lib.stride_tricks.sliding_window_view,
):
    _rearranging(_original)

composed(np.fliplr)(lambda m: m[:, ::-1])
composed(np.flipud)(lambda m: m[::-1])
composed(np.ptp)(lambda a, axis=None: np.max(a, axis) - np.min(a, axis))
composed(np.nansum)(lambda a, axis=None: np.sum(np.where(np.isnan(a), 0.0, a), axis))
composed(np.vecdot)(lambda a, b: np.sum(a * b, axis=-1))
composed(np.linalg.vector_norm)(lambda x, ord=2: np.linalg.norm(np.ravel(x), ord))
composed(np.ediff1d)(lambda ary: np.diff(np.ravel(ary)))
composed(np.correlate)(lambda a, v: np.convolve(a, np.asarray(v)[::-1], "valid"))
composed(np.polynomial.polynomial.polyval)(lambda x, c: np.polyval(np.asarray(c)[::-1], x))
composed(np.isclose)(lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b))
composed(np.fmod, math.fmod)(lambda a, b: a - b * np.trunc(a / b))
composed("scipy.special.softplus")(lambda x: np.logaddexp(0.0, x))


@composed("scipy.special.huber")
def _huber(delta: Any, r: Any) -> Any:
    return np.where(abs(r) <= delta, 0.5 * r**2, delta * (abs(r) - 0.5 * delta))


@composed(np.moveaxis)
def _moveaxis(a: Any, source: int, destination: int) -> Any:
    order = list(range(a.ndim))
    order.insert(destination % a.ndim, order.pop(source))
    return np.transpose(a, order)


@composed(np.meshgrid)
def _meshgrid(x: Any, y: Any, indexing: str = "xy") -> Any:
    first, second = (x[None], y[:, None]) if indexing == "xy" else (x[:, None], y[None])
    first, second = np.broadcast_arrays(first, second)
    return first.copy(), second.copy()


@composed(np.insert)
def _insert(arr: Any, obj: int, values: Any) -> Any:
    flat = np.ravel(arr)
    return np.concatenate((flat[:obj], np.ravel(values).astype(flat.dtype), flat[obj:]))


@composed(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


@composed(np.gradient)
def _gradient(f: Any, spacing: float = 1.0) -> Any:
    (_,), step = f.shape, float(spacing)
    return np.concatenate((f[1:2] - f[:1], (f[2:] - f[:-2]) / 2, f[-1:] - f[-2:-1])) / step


@composed(np.kron)
def _kron(a: Any, b: Any) -> Any:
    p, q = np.atleast_2d(a), np.atleast_2d(b)
    blocks = (p[:, None, :, None] * q[None, :, None, :]).reshape(len(p) * len(q), -1)
    return blocks if max(np.ndim(a), np.ndim(b)) == 2 else blocks.ravel()


@composed(np.tensordot)
def _tensordot(a: Any, b: Any, axes: int = 2) -> Any:
    letters, kept = string.ascii_lowercase, a.ndim - axes
    return np.einsum(letters[: a.ndim] + "," + letters[kept : kept + b.ndim], a, b)


@composed(np.bincount)
def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    sums = np.zeros(max(np.max(x) + 1, minlength))
    np.add.at(sums, np.asarray(x), weights)
    return sums


@provides(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    trace().call(_set_diagonal, (a, val), {})


def _set_diagonal(a: Any, val: Any) -> None:
    np.diagonal(a)[:] = val  # our views can all be written to


@composed("scipy.spatial.distance.pdist")
def _pdist(points: Any) -> Any:
    first, second = np.triu_indices(len(points), 1)
    return np.linalg.norm(points[first] - points[second], axis=1)


@composed(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    factor, result = np.linalg.inv(a) if n < 0 else a, np.eye(len(a))
    for _ in range(abs(n)):
        result = result @ factor
    return result


def _eliminated(a: Any, b: Any) -> tuple[Any, float]:
    """[a b] in upper triangular form, by Gaussian elimination, and the sign of its row swaps."""
    n, _ = a.shape
    rows, sign = np.column_stack((a, b)).astype(float), 1.0
    for k in range(n - 1):
        pivot = k + np.argmax(abs(rows[k:, k]))
        if pivot != k:
            rows[k], rows[pivot], sign = rows[pivot].copy(), rows[k].copy(), -sign
        for i in range(k + 1, n):
            rows[i, k:] -= rows[i, k] / rows[k, k] * rows[k, k:]
    return rows, sign


@composed(np.linalg.solve, "scipy.linalg.solve")
def _solve(a: Any, b: Any) -> Any:
    n, rows = len(a), _eliminated(a, b)[0]
    result = rows[:, n:].copy()
    for k in range(n - 1, -1, -1):
        result[k] = (result[k] - rows[k, k + 1 : n] @ result[k + 1 :]) / rows[k, k]
    return result.reshape(np.shape(b))


composed(np.linalg.inv, "scipy.linalg.inv")(lambda a: _solve(a, np.eye(len(a))))


@composed(np.linalg.det, "scipy.linalg.det")
def _det(a: Any) -> Any:
    rows, sign = _eliminated(a, np.zeros(len(a)))
    return sign * np.prod(np.diagonal(rows))


@composed(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    rows, sign = _eliminated(a, np.zeros(len(a)))
    pivots = np.diagonal(rows)
    return sign * np.prod(np.sign(pivots)), np.sum(np.log(abs(pivots)))


@composed(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    n, _ = a.shape
    lower = np.zeros((n, n))
    for j in range(n):
        lower[j, j] = np.sqrt(a[j, j] - lower[j, :j] @ lower[j, :j])
        for i in range(j + 1, n):
            lower[i, j] = (a[i, j] - lower[i, :j] @ lower[j, :j]) / lower[j, j]
    return lower
