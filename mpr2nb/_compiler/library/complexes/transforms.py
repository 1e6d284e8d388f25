"""The discrete Fourier transform along the last axis, as loops of the IR.

It is Pease's form, in which every pass reads and writes in the same pattern. So all passes of one
radix are one loop, and the code does not grow with the length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import numpy as np

from mpr2nb._compiler.ir.constant import PI, Constant
from mpr2nb._compiler.ir.expr import Type, Value
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.ir.logic import either, select
from mpr2nb._compiler.ir.program import Buffer, Role
from mpr2nb._compiler.ir.ranges import equal, int_min, less
from mpr2nb._compiler.tracing.arrays import Index, Shape, allocate, from_data, prepare_write
from mpr2nb._compiler.tracing.trace import trace

from .formulas import ZERO, Pair
from .values import Complex

Signal = Callable[[Value], Pair]  # the element at a position

_RADICES = (4, 5, 3, 2)
_SHORT = 32  # up to this length one loop of n^2 terms is as fast, and quicker to compile
_MAX_FACTOR = 100  # summed term by term; beyond it Bluestein's two long transforms cost less
_ROOT_ERROR = 1.5e-15  # of a tabulated root of unity, whose angle is at most pi


def _plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


def _minus(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _times_minus_i(a: Pair) -> Pair:
    return a[1], -a[0]


def _conjugate(a: Pair) -> Pair:
    return a[0], -a[1]


def _roots(steps: np.ndarray, n: int) -> np.ndarray:
    """exp(-2 pi i steps / n)"""
    return np.exp(-2j * np.pi * (((steps + n // 2) % n - n // 2) / n))


def _table(values: np.ndarray, error: float = _ROOT_ERROR) -> Callable[..., Pair]:
    """Taking away an uncertain zero costs nothing, and has intervals cover the table's error."""
    re, im = (from_data(np.ascontiguousarray(part)) for part in (values.real, values.imag))
    slack = Constant(0, error)
    return lambda *index: (re[index] - slack, im[index] - slack)


class _Work:
    """Complex numbers in memory, each of which is stored before it is loaded."""

    def __init__(self, n: int) -> None:
        self.parts: list[Buffer] = [trace().declare(Type.REAL, n, zero=False) for _ in range(2)]

    def __call__(self, at: Value) -> Pair:
        return trace().load(self.parts[0], at), trace().load(self.parts[1], at)

    def store(self, at: Value, z: Pair, first: bool = True) -> None:
        for buffer, value in zip(self.parts, z, strict=True):
            trace().store(buffer, at, value, first)

    def fill(self, n: int, signal: Signal, first: bool = True) -> _Work:
        with trace().loop(n) as loop:
            self.store(loop.index, signal(loop.index), first)
        return self


def _butterfly(z: list[Pair]) -> list[Pair]:
    """The transform of 2, 3, 4 or 5 numbers."""
    r = len(z)
    if r == 2:
        return [_plus(*z), _minus(*z)]
    if r == 4:
        (a, b), (c, d) = _butterfly(z[::2]), _butterfly(z[1::2])
        return [
            _plus(a, c),
            _plus(b, _times_minus_i(d)),
            _minus(a, c),
            _minus(b, _times_minus_i(d)),
        ]
    result, halves = [z[0]] * r, range(1, r // 2 + 1)
    for u in halves:
        even, odd = z[0], (ZERO, ZERO)
        for k in halves:
            cos, sin = (apply(name, PI * (2 * (u * k % r)) / r) for name in ("cos", "sin"))
            (a, b), (c, d) = _plus(z[k], z[-k]), _minus(z[k], z[-k])
            even, odd = _plus(even, (cos * a, cos * b)), _plus(odd, (sin * c, sin * d))
        result[0] = _plus(result[0], _plus(z[u], z[-u]))
        result[u], result[-u] = _plus(even, _times_minus_i(odd)), _minus(even, _times_minus_i(odd))
    return result


def _factors(n: int) -> tuple[dict[int, int], int]:
    """How often each radix divides n, and what is left."""
    counts = dict.fromkeys(_RADICES, 0)
    for radix in _RADICES if n > _SHORT else ():
        while n % radix == 0:
            counts[radix], n = counts[radix] + 1, n // radix
    return {radix: count for radix, count in counts.items() if count}, n


@lru_cache(maxsize=8)
def _twiddles(n: int, radix: int, count: int, done: int) -> np.ndarray:
    """For each pass and butterfly. `done` is the product of the earlier radices."""
    spans = done * radix ** np.arange(count)[:, None]
    return _roots(np.arange(n // radix) // spans * spans, n)


def _passes(source: _Work, n: int, radix: int, count: int, done: int) -> _Work:
    twiddles, stride = _table(_twiddles(n, radix, count, done)), n // radix

    def one_pass(number: Value) -> _Work:
        target = _Work(n)
        with trace().loop(stride) as loop:
            j = loop.index
            results = _butterfly([source(j + k * stride) for k in range(radix)])
            root = power = twiddles(number, j)
            target.store(radix * j, results[0])
            for u in range(1, radix):
                target.store(radix * j + u, _times(results[u], power))
                power = _times(power, root)
        return target

    if count == 1:
        return one_pass(0)
    with trace().loop(count) as loop:
        source.fill(n, one_pass(loop.index), first=False)
    return source


def _last_pass(source: _Work, n: int, radix: int) -> _Work:
    current, target, stride = trace(), _Work(n), n // radix
    roots = _table(_roots(np.outer(np.arange(radix), np.arange(radix)), radix))
    with _rows((stride, radix)) as (j, u):
        cells = [current.declare(Type.REAL, role=Role.SUM) for _ in range(2)]
        with current.loop(radix) as loop:
            term = _times(source(j + loop.index * stride), roots(u, loop.index))
            for cell, value in zip(cells, term, strict=True):
                current.add(cell, 0, value)
        target.store(radix * j + u, (current.load(cells[0]), current.load(cells[1])))
    return target


def _transformed(signal: Signal, n: int) -> Signal:
    counts, rest = _factors(n)
    if rest > _MAX_FACTOR:
        return _by_convolution(signal, n)
    work, radices = _Work(n).fill(n, signal), list[int]()
    for radix, count in counts.items():
        work = _passes(work, n, radix, count, math.prod(radices))
        radices += [radix] * count
    work = _last_pass(work, n, rest) if rest > 1 else work
    if not radices:
        return work
    places = from_data(np.arange(n).reshape(*radices, rest).T.ravel())  # the digits, reversed
    return lambda k: work(places[(k,)])


def _by_convolution(signal: Signal, n: int) -> Signal:
    """Bluestein's algorithm, for a length with a large prime factor."""
    size = 1 << (2 * n - 2).bit_length()
    values = _roots(np.arange(n) ** 2 % (2 * n), 2 * n)
    kernel = np.concatenate((values, np.zeros(size - 2 * n + 1), values[:0:-1])).conj()
    # Higham, "Accuracy and stability of numerical algorithms", theorem 24.2.
    error = _ROOT_ERROR * (2 * n + 2 * math.log2(size) * math.sqrt(2 * n * size)) / size
    chirp, spectrum = _table(values), _table(np.fft.fft(kernel) / size, error)
    work = _Work(size).fill(size, lambda k: (ZERO, ZERO))
    work.fill(n, lambda k: _times(signal(k), chirp(k)), first=False)
    forward = _transformed(work, size)
    back = _transformed(lambda k: _conjugate(_times(forward(k), spectrum(k))), size)
    return lambda k: _times(_conjugate(back(k)), chirp(k))


def _of_real(signal: Signal, n: int) -> Signal:
    """Up to n // 2. An even length takes a transform of half as many complex numbers."""
    half = n // 2
    if n % 2 or n <= _SHORT:
        spectrum = _transformed(signal, n)
    else:
        packed = _transformed(lambda k: (signal(2 * k)[0], signal(2 * k + 1)[0]), half)
        roots = _table(_roots(np.arange(half + 1), n))

        def spectrum(k: Value) -> Pair:
            a = packed(select(equal(k, half), 0, int_min(k, half - 1)))
            b = _conjugate(packed(select(equal(k, 0), 0, int_min(half - k, half - 1))))
            re, im = _plus(_plus(a, b), _times_minus_i(_times(roots(k), _minus(a, b))))
            return 0.5 * re, 0.5 * im

    return _with_real_ends(spectrum, n)


def _with_real_ends(spectrum: Signal, n: int) -> Signal:
    def element(k: Value) -> Pair:
        re, im = spectrum(k)
        return re, select(either(equal(k, 0), equal(2 * k, n)), ZERO, im)

    return element


def _mirrored(half: Signal, n: int) -> Signal:
    """The whole spectrum of a real signal."""

    def element(k: Value) -> Pair:
        re, im = half(int_min(int_min(k, n - k), n // 2))
        return re, select(less(n - k, k), -im, im)

    return element


@contextmanager
def _rows(shape: Shape) -> Iterator[Index]:
    """Loops, however short, so that the body is compiled once."""
    with ExitStack() as loops:
        yield tuple(0 if n == 1 else loops.enter_context(trace().loop(n)).index for n in shape)


def transform(a: Complex, n: int, is_real: bool, is_hermitian: bool, count: int) -> Complex:
    """The first `count` results of the forward transform of n numbers.

    With `is_hermitian`, `a` holds the first n // 2 + 1 of them, and the result is real.
    """
    batch = a.parts[0].shape[:-1]
    parts = tuple(allocate((*batch, count), Type.REAL, zero=False) for _ in range(2))
    places = list(map(prepare_write, parts))
    with _rows(batch) as row:

        def signal(k: Value) -> Pair:
            return a.parts[0][(*row, k)], ZERO if is_real else a.parts[1][(*row, k)]

        if is_real:
            spectrum = _of_real(signal, n)
            spectrum = _mirrored(spectrum, n) if count == n else spectrum
        elif is_hermitian:
            half = _Work(n // 2 + 1).fill(n // 2 + 1, _with_real_ends(signal, n))
            spectrum = _transformed(_mirrored(half, n), n)
        else:
            spectrum = _transformed(signal, n)
        with trace().loop(count) as loop:
            for locate, value in zip(places, spectrum(loop.index), strict=True):
                trace().store(*locate((*row, loop.index)), value, first=True)
    return Complex(parts)
