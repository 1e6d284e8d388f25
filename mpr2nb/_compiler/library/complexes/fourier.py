"""The functions of numpy.fft and scipy.fft, and those of scipy.signal that rest on them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Value, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.library.composed import composed, inline, refuse
from mpr2nb._compiler.library.concatenation import concatenate
from mpr2nb._compiler.library.indexing import get_item
from mpr2nb._compiler.library.registry import call_ours, provides
from mpr2nb._compiler.library.shapes import axis_of, full, swapaxes
from mpr2nb._compiler.tracing.arrays import Array, elementwise
from mpr2nb._compiler.tracing.python_values import as_array, concrete
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .table import composes, handles
from .transforms import transform
from .values import REAL, Complex, as_complex, is_complex, pairwise, part, part_dtype

_MODULES = ("numpy.fft", "scipy.fft")
_DIRECT_TERMS = 64  # a convolution with a shorter kernel is faster term by term


def _resized(a: Array, axis: int, length: int) -> Array:
    """With the axis last, cut short or filled up with zeros."""
    a = swapaxes(a, axis, -1)
    missing = length - concrete(a.shape[-1])
    if missing <= 0:
        return get_item(a, (..., slice(length)))  # type: ignore[no-any-return]
    return concatenate((a, full((*a.shape[:-1], missing), 0, a.dtype)), -1)


def _scale(norm: Any, n: int, is_inverse: bool) -> Value:
    if norm not in (None, "backward", "ortho", "forward"):
        raise Unsupported(f"norm={norm!r}")
    if norm == "ortho":
        return 1 / apply("sqrt", n)
    return 1 / real(n) if is_inverse != (norm == "forward") else real(1)


def _along_axis(kind: str, a: Any, n: Any, axis: Any, norm: Any) -> Any:
    """`kind` is the function's name. An inverse is the conjugate transform of the conjugate."""
    is_real, is_inverse = not is_complex(a), kind[0] == "i"
    gives_real, gives_half = kind in ("irfft", "hfft"), kind in ("rfft", "ihfft")
    if gives_half and not is_real:
        raise Unsupported(f"{kind} of complex numbers")
    dtype = part_dtype(a) if as_array(part(a, REAL)).dtype[0] == "f" else "float64"
    parts = list(map(as_array, as_complex(a).parts))
    axis = axis_of(axis, parts[REAL].ndim)
    length = int(concrete(parts[REAL].shape[axis]))
    n = int(concrete(n)) if n is not None else 2 * (length - 1) if gives_real else length
    trace().require(n > 0, ValueError, "A Fourier transform needs at least one point")
    re, im = (_resized(numbers, axis, n // 2 + 1 if gives_real else n) for numbers in parts)
    z = Complex((re, elementwise(lambda v: -v, im) if is_inverse else im))
    z = transform(z, n, is_real and not gives_real, gives_real, n // 2 + 1 if gives_half else n)
    z = Complex(tuple(swapaxes(numbers, axis, -1) for numbers in z.parts))
    scale = _scale(concrete(norm), n, is_inverse)
    z = pairwise(lambda p: (p[0] * scale, (0.0 - p[1] if is_inverse else p[1]) * scale), z, cost=0)
    for numbers in z.parts:
        numbers.in_any_order().dtype = dtype
    return elementwise(lambda v: v, z.parts[REAL], cost=0, dtype=dtype) if gives_real else z


def _over_axes(kind: str, a: Any, s: Any, axes: Any, norm: Any) -> Any:
    s, axes, ndim = concrete(s), concrete(axes), as_array(part(a, REAL)).ndim
    axes = (
        range(-ndim if s is None else -np.size(s), 0) if axes is None else np.ravel(axes).tolist()
    )
    lengths = [None] * len(axes) if s is None else np.ravel(s).tolist()
    if len(lengths) != len(axes) or not len(axes) or -1 in lengths:
        raise Unsupported("a Fourier transform with these lengths and axes")
    full_kind = "ifft" if kind[0] == "i" else "fft"
    steps = [(full_kind, *pair) for pair in zip(lengths, axes, strict=True)]
    steps[-1] = (kind, *steps[-1][1:])
    for name, n, axis in steps if kind == "irfft" else steps[::-1]:
        a = _along_axis(name, a, n, axis, norm)
    return a


def _one(kind: str, a: Any, n: Any = None, axis: Any = -1, norm: Any = None, **hints: Any) -> Any:
    _check(hints)
    return _along_axis(kind, a, n, axis, norm)


def _two(
    kind: str, a: Any, s: Any = None, axes: Any = (-2, -1), norm: Any = None, **hints: Any
) -> Any:
    _check(hints)
    return _over_axes(kind, a, s, axes, norm)


def _many(
    kind: str, a: Any, s: Any = None, axes: Any = None, norm: Any = None, **hints: Any
) -> Any:
    return _two(kind, a, s, axes, norm, **hints)


def _check(hints: dict[str, Any]) -> None:
    """SciPy's, which say how to compute and not what."""
    if hints.keys() - {"workers", "overwrite_x"}:
        raise Unsupported("a Fourier transform with these arguments")


def _for_both(name: str, ours: Any) -> None:
    """For real arguments and for complex ones."""
    names = [f"{module}.{name}" for module in _MODULES]
    provides(*names, static=True)(ours)
    handles(" ".join(names))(lambda function, /, *args, **named: call_ours(ours, name, args, named))


for _kind in ("fft", "ifft", "rfft", "irfft"):
    _for_both(_kind, partial(_one, _kind))
    _for_both(f"{_kind}2", partial(_two, _kind))
    _for_both(f"{_kind}n", partial(_many, _kind))
for _kind in ("hfft", "ihfft"):
    _for_both(_kind, partial(_one, _kind))


def _of_real_in_scipy(kind: str, x: Any, /, *args: Any, **named: Any) -> Any:
    """It leaves -0.0 where NumPy leaves 0.0, which is an angle of -pi instead of pi."""
    z = call_ours(partial(_one, kind), f"scipy.fft.{kind}", (x, *args), named)
    return pairwise(lambda p: (p[0], -(0.0 - p[1])), z, cost=0)


def _legacy(kind: str, x: Any, n: Any = None, axis: Any = -1) -> Any:
    import scipy.fft

    return getattr(scipy.fft, kind)(x, n, axis)


for _kind in ("fft", "ifft"):
    provides(f"scipy.fft.{_kind}", static=True)(partial(_of_real_in_scipy, _kind))
    composed(f"scipy.fftpack.{_kind}")(composes(f"scipy.fftpack.{_kind}")(partial(_legacy, _kind)))


def _shifted(sign: int, x: Any, axes: Any = None) -> Any:
    x = np.asarray(x)
    for axis in range(x.ndim) if axes is None else np.ravel(axes):
        x = np.roll(x, sign * (x.shape[axis] // 2), axis)
    return x


_for_both("fftshift", partial(inline, _shifted, 1))
_for_both("ifftshift", partial(inline, _shifted, -1))
composed("numpy.fft.fftfreq", "scipy.fft.fftfreq")(lambda n, d=1.0: np.fft.fftfreq(n) / d)
composed("numpy.fft.rfftfreq", "scipy.fft.rfftfreq")(lambda n, d=1.0: np.fft.rfftfreq(n) / d)


def _quick_length(n: int) -> int:
    """Even, so that a real transform halves it, and with two kinds of pass at most."""
    lengths = (2 * factor * 4**k for factor in (1, 2, 3, 5) for k in range(n.bit_length()))
    return min(length for length in lengths if length >= n)


provides(_quick_length)(lambda n: _quick_length(int(concrete(n))))


@composed("scipy.signal.fftconvolve")
def _fftconvolve(in1: Any, in2: Any, mode: str = "full") -> Any:
    a, b = np.multiply(in1, 1.0), np.multiply(in2, 1.0)
    if a.ndim != b.ndim or mode not in ("full", "same", "valid"):
        refuse("a convolution with these arguments")
    pairs = list(zip(a.shape, b.shape, strict=True))
    if a.ndim == 1 and min(len(a), len(b)) < _DIRECT_TERMS:
        result = np.convolve(a, b)
    else:
        s, axes = [_quick_length(p + q - 1) for p, q in pairs], list(range(a.ndim))
        result = np.fft.irfftn(np.fft.rfftn(a, s, axes) * np.fft.rfftn(b, s, axes), s, axes)
    if mode == "valid" and any([p < q for p, q in pairs]) and any([p > q for p, q in pairs]):  # noqa: C419
        refuse("a valid convolution of arrays of which neither fits in the other")
    return result[tuple([_kept(p, q, mode) for p, q in pairs])].copy()  # noqa: C409


def _kept(p: int, q: int, mode: str) -> slice:
    length = p + q - 1 if mode == "full" else p if mode == "same" else abs(p - q) + 1
    start = (p + q - 1 - length) // 2
    return slice(start, start + length)


@composed("scipy.signal.convolve")
def _convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    if np.result_type(np.asarray(in1).dtype, np.asarray(in2).dtype).kind != "f":
        refuse("scipy.signal.convolve of integers")
    return _fftconvolve(in1, in2, mode)


@composed("scipy.signal.correlate")
def _correlate(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _convolve(in1, np.flip(in2), mode)


@composed("scipy.signal.hilbert")
def _hilbert(x: Any, N: Any = None, axis: int = -1) -> Any:
    spectrum = np.swapaxes(np.fft.fft(x, N, axis), axis, -1)
    k, n = np.arange(spectrum.shape[-1]), spectrum.shape[-1]
    weights = np.where((k == 0) | (2 * k == n), 1, np.where(2 * k < n, 2, 0)).astype(np.int8)
    return np.swapaxes(np.fft.ifft(spectrum * weights), axis, -1)
