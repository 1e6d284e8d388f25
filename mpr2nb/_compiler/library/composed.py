"""Library functions written in terms of others. They are captured just like a user's function."""

from __future__ import annotations

import string
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from mpr2nb._compiler.tracing.python_values import recipe
from mpr2nb._compiler.tracing.trace import Raised, Unsupported, trace

from .concatenation import rearranged
from .registry import F, provides


def composed(*originals: Any, methods: tuple[str, ...] = ()) -> Callable[[F], F]:
    def register(function: F) -> F:
        provides(*originals, methods=methods, static=True)(partial(inline, function))
        return function

    return register


def inline(function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    try:
        return trace().call(function, args, named)
    except Raised:  # the original may well take what our version does not
        raise Unsupported("a library function with these arguments") from None


def refuse(what: str) -> NoReturn:
    """Lets a function that is being captured give up."""
    raise Unsupported(what)


def is_constant(value: Any) -> bool:
    """Lets a function that is being captured ask whether a value is the same for every x."""
    return recipe(value) is not None


provides(refuse)(refuse)
provides(is_constant)(is_constant)

for _original in (np.delete, np.resize):
    provides(_original, static=True)(partial(rearranged, _original))

composed(np.fliplr)(lambda m: np.flip(m, 1))
composed(np.flipud)(lambda m: np.flip(m, 0))
composed(np.ptp)(lambda a, axis=None: np.max(a, axis) - np.min(a, axis))
composed(np.nansum)(lambda a, axis=None: np.sum(np.where(np.isnan(a), False, a), axis))
composed(np.diag_indices_from)(lambda arr: np.diag_indices(len(arr), arr.ndim))
composed(np.logaddexp2)(lambda a, b: np.logaddexp(a * np.log(2), b * np.log(2)) / np.log(2))
composed(np.dstack)(lambda tup: np.stack([np.atleast_2d(a) for a in tup], 2))
composed(np.vecdot)(lambda a, b: np.sum(np.multiply(a, b), axis=-1, dtype=np.multiply(a, b).dtype))
composed(np.linalg.vector_norm)(
    lambda x, ord=2, axis=None: np.linalg.norm(np.ravel(x) if axis is None else x, ord, axis)
)
composed(np.ediff1d)(lambda ary: np.diff(np.ravel(ary)))
composed(np.polynomial.polynomial.polyval)(lambda x, c: np.polyval(_vector(c)[::-1], x))
composed(np.poly1d)(lambda c_or_r: lambda x: np.polyval(_vector(c_or_r), x))


@composed(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = np.asarray(a), np.multiply(b, 1.0)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


@composed(np.rot90)
def _rot90(m: Any, k: int = 1, axes: Any = (0, 1)) -> Any:
    flipped = ((), axes[1], axes, axes[0])[k % 4]
    return np.swapaxes(np.flip(m, flipped), *axes) if k % 2 else np.flip(m, flipped)


def _vector(a: Any) -> Any:
    return np.asarray(a) if np.ndim(a) == 1 else refuse("a matrix where only a vector compiles")


@composed(np.moveaxis)
def _moveaxis(a: Any, source: int, destination: int) -> Any:
    order = list(range(a.ndim))
    order.insert(destination % a.ndim, order.pop(source))
    return np.transpose(a, order)


@composed(np.meshgrid)
def _meshgrid(x: Any, y: Any, indexing: str = "xy") -> Any:
    x, y = np.ravel(x), np.ravel(y)
    first, second = (x[None], y[:, None]) if indexing == "xy" else (x[:, None], y[None])
    first, second = np.broadcast_arrays(first, second)
    return first.copy(), second.copy()


@composed(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


@composed(np.kron)
def _kron(a: Any, b: Any) -> Any:
    p, q = np.atleast_2d(a), np.atleast_2d(b)
    if max(p.ndim, q.ndim) > 2:
        refuse("np.kron of more than two axes")
    blocks = (p[:, None, :, None] * q[None, :, None, :]).reshape(len(p) * len(q), -1)
    return blocks if max(np.ndim(a), np.ndim(b)) == 2 else blocks.ravel()


@provides(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    trace().call(_set_diagonal, (a, val), {})


def _set_diagonal(a: Any, val: Any) -> None:
    diagonal = np.diagonal(a)  # our views can all be written to
    diagonal[:] = (
        val
        if np.size(val) in (1, len(diagonal)) and np.ndim(val) < 2
        else np.resize(val, len(diagonal))
    )


@composed(np.insert)
def _insert(arr: Any, obj: int, values: Any, axis: int | None = None) -> Any:
    if np.ndim(obj) or (axis is not None and np.ndim(values) > 1):
        refuse("np.insert at several places, or of a matrix")
    if axis is not None and np.ndim(arr) > 1:
        moved = np.moveaxis(arr, axis, 0)
        added = np.full((1, *moved.shape[1:]), values, moved.dtype)
        return np.moveaxis(np.concatenate((moved[:obj], added, moved[obj:])), 0, axis)
    flat = np.ravel(arr)
    return np.concatenate((flat[:obj], np.ravel(values).astype(flat.dtype), flat[obj:]))


@composed(np.take_along_axis)
def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    grid = list(np.indices(arr.shape, sparse=True))
    grid[axis] = indices
    return arr[tuple(grid)]


@composed(np.apply_along_axis)
def _apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any) -> Any:
    if arr.ndim != 2:
        refuse("np.apply_along_axis on anything but a matrix")
    results = np.array([func1d(line, *args) for line in (arr if axis % 2 else arr.T)])
    return results if axis % 2 else np.moveaxis(results, 0, -1)


@composed(np.block)
def _block(arrays: Any) -> Any:
    nested = isinstance(arrays[0], list)
    if max([np.ndim(part) for row in (arrays if nested else [arrays]) for part in row]) > 2:
        refuse("np.block of more than two axes")
    return (
        np.vstack([np.hstack([np.atleast_2d(a) for a in row]) for row in arrays])
        if nested
        else np.hstack(arrays)
    )


@composed(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    mine, theirs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_lowercase[-b.ndim :])
    for i, j in zip(np.ravel(mine), np.ravel(theirs), strict=True):
        right[j] = left[i]
    return np.einsum("".join(left) + "," + "".join(right), a, b)


@composed(np.correlate)
def _correlate(a: Any, v: Any, mode: Any = "valid") -> Any:
    if mode == "same" and len(a) < len(v):
        refuse("np.correlate with the shorter array first")
    return np.convolve(a, np.asarray(v)[::-1], mode)


def _slopes(f: Any, spacing: Any, axis: int) -> Any:
    f = np.moveaxis(f, axis, -1)
    h = np.diff(np.multiply(spacing, 1.0)) if np.ndim(spacing) else spacing
    if np.ndim(h) and is_constant(h) and np.all(h == h[0]):
        h = h[0]
    steps = np.diff(f) / h
    if np.ndim(h) == 0:
        inner = (f[..., 2:] - f[..., :-2]) / (2 * h)
    else:  # the slope of the parabola through three neighbours
        back, ahead = h[:-1], h[1:]
        inner = -ahead / (back * (back + ahead)) * f[..., :-2]
        inner = inner + (ahead - back) / (back * ahead) * f[..., 1:-1]
        inner = inner + back / (ahead * (back + ahead)) * f[..., 2:]
    return np.moveaxis(np.concatenate((steps[..., :1], inner, steps[..., -1:]), -1), -1, axis)


@composed(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: int | None = None) -> Any:
    f = np.multiply(f, 1.0)
    axes = range(f.ndim) if axis is None else (axis,)
    spacings = spacings if len(spacings) > 1 else (*spacings, 1.0)[:1] * len(axes)
    slopes = tuple([_slopes(f, h, k) for h, k in zip(spacings, axes, strict=True)])  # noqa: C409
    return slopes if len(slopes) > 1 else slopes[0]


@composed("scipy.integrate.cumulative_trapezoid")
def _cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, *, initial: Any = None) -> Any:
    y = _vector(y)
    sums = np.cumsum((dx if x is None else np.diff(x)) * (y[1:] + y[:-1]) / 2)
    return sums if initial is None else np.append(0.0, sums)


@composed(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if np.asarray(x).dtype.kind != "f":
        return np.copy(x)[()]
    largest = np.finfo(np.asarray(x).dtype).max
    x = np.where(x == np.inf, largest if posinf is None else posinf, np.where(np.isnan(x), nan, x))
    return np.where(x == -np.inf, -largest if neginf is None else neginf, x)


@composed(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    exponents = np.arange(len(x) if N is None else N)
    return _vector(x)[:, None] ** (exponents if increasing else exponents[::-1])


@composed(np.polynomial.chebyshev.chebval)
def _chebval(x: Any, c: Any) -> Any:
    """Clenshaw's recurrence."""
    c, x = np.multiply(_vector(c), 1.0), np.asarray(x)
    even, odd = (c[0], 0.0) if len(c) == 1 else (c[-2], c[-1])
    even, odd = np.full(x.shape, even)[()], np.full(x.shape, odd)[()]
    for coefficient in c[-3::-1]:
        even, odd = coefficient - odd, even + odd * (2 * x)
    return even + odd * x


@composed(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, *, ddof: int = 1) -> Any:
    parts = [a if rowvar or np.ndim(a) < 2 else np.transpose(a) for a in (m, y) if a is not None]
    rows = np.vstack(parts)
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.squeeze(centred @ centred.T / (rows.shape[1] - ddof))


@composed(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = np.cov(x, y, rowvar)
    deviations = np.sqrt(np.diagonal(covariance))
    return covariance / np.outer(deviations, deviations)


@composed(np.nanmean)
def _nanmean(a: Any) -> Any:
    """In one loop, so that a NaN is not stored and stays out of the gradient."""
    total, count = 0.0, 0
    for value in np.ravel(a):
        if not np.isnan(value):
            total, count = total + float(value), count + 1
    return total / count


@composed(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    result, left = np.zeros_like(x), np.ones(len(_vector(x)), bool)
    for k, piece in enumerate(funclist):
        chosen = condlist[k] if k < len(condlist) else left
        result[chosen] = piece(x[chosen]) if callable(piece) else piece
        left = left & ~chosen
    return result


def _skipping_nan(function: Any, fill: Any, a: Any, axis: Any = None) -> Any:
    missing = np.isnan(a)
    if np.asarray(a).dtype.kind != "f":
        return function(a, axis)
    result = function(np.where(missing, fill, a), axis)
    return np.where(np.all(missing, axis), np.nan, result)[()]


composed(np.nanmax)(partial(_skipping_nan, np.max, -np.inf))
composed(np.nanmin)(partial(_skipping_nan, np.min, np.inf))


@composed(np.nanvar)
def _nanvar(a: Any, axis: Any = None, *, ddof: Any = 0) -> Any:
    present = ~np.isnan(a)
    count = np.sum(present, axis, keepdims=True)
    gaps = np.where(present, a - np.sum(np.where(present, a, 0), axis, keepdims=True) / count, 0)
    freedom = np.sum(present, axis) - ddof
    return np.where(freedom > 0, np.sum(gaps**2, axis) / freedom, np.nan)[()]


composed(np.nanstd)(lambda a, axis=None, *, ddof=0: np.sqrt(_nanvar(a, axis, ddof=ddof)))


composed(np.polynomial.Polynomial)(lambda coef: partial(_series, _vector(coef) * 1.0))


def _series(coef: Any, x: Any) -> Any:
    return np.polyval(coef[::-1], x)


@composed("scipy.linalg.toeplitz")
def _toeplitz(c: Any, r: Any = None) -> Any:
    column, row = _vector(c), _vector(c if r is None else r)
    places = np.arange(len(row)) - np.arange(len(column))[:, None] + (len(column) - 1)
    return np.concatenate((column[::-1], row[1:]))[places]


@composed("scipy.linalg.hankel")
def _hankel(c: Any, r: Any = None) -> Any:
    column, row = _vector(c), np.zeros_like(c) if r is None else _vector(r)
    return np.concatenate((column, row[1:]))[np.arange(len(column))[:, None] + np.arange(len(row))]


composed("scipy.linalg.circulant")(lambda c: _toeplitz(c, np.roll(_vector(c)[::-1], 1)))


@composed("scipy.linalg.block_diag")
def _block_diag(*arrs: Any) -> Any:
    blocks = [np.atleast_2d(a) for a in arrs]
    shape = sum([len(a) for a in blocks]), sum([a.shape[1] for a in blocks])
    result, top, left = np.zeros(shape, np.result_type(*[a.dtype for a in blocks])), 0, 0
    for block in blocks:
        rows, columns = block.shape
        result[top : top + rows, left : left + columns] = block
        top, left = top + rows, left + columns
    return result
