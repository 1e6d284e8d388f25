"""Drawn calls of complex numbers, transforms, filters and masked arrays.

They have the fields of `drawn_calls`, and these:

    cv, cm, cs, cq  a complex vector, matrix, number, and square matrix that is safe to invert
    ca  any of the first three          mv, mm  a masked vector or matrix
"""

import cmath
import collections
import math

import numpy as np
import scipy.fft
import scipy.fftpack
import scipy.signal  # noqa: F401
from drawn_lines import each, lines


def parts(z):
    """As real numbers. Those that are not finite are all alike."""
    z = np.asarray(z)
    return np.where(np.isfinite(z), z.real + 0.7 * z.imag, 0.3)


def as_real(templates):
    """Of the expression, or of `Z` after the statements."""
    return [f"{t}\nT = parts(Z)" if "\n" in t else f"parts({t})" for t in templates]


_CIRCULAR = "sin cos tan sinh cosh tanh"
_INVERSES = [f"arc{name}" for name in _CIRCULAR.split()]
ARITHMETIC = [
    *each("np.@@({ca})", f"{_CIRCULAR} {' '.join(_INVERSES)} sqrt exp exp2 expm1 log log2 log10"),
    *each("np.@@({ca})", "log1p square reciprocal negative conj abs angle real imag sign isnan"),
    *each("np.@@({ca})", "isfinite iscomplex isreal complex128 sinc"),
    *each("np.@@({v})", "angle imag complex128"),
    *each("np.@@({v} * 1.0 + 0j)", "sqrt log arcsin arccos arccosh angle"),
    *each("np.@@(-({v} * 1.0 + 0j))", "sqrt log arcsin arccos arccosh"),
    *each("np.emath.@@({v} * 1.0)", "sqrt log log2 log10 arcsin arccos arctanh"),
    *each("cmath.@@({cs})", f"{_CIRCULAR} asin acos atan asinh acosh atanh exp sqrt log log10"),
    *each("cmath.@@({cs})", "phase polar isnan isinf isfinite"),
    *each("{cv} @@ {cv}", "+ - * / == != **"),
    *each("{ca} @@ {s}", "+ - * /"),
    *each("{v} @@ {cs}", "+ - * /"),
    *each("{ca} ** @@", "2 3 -1 -2 0.5 0 1.7 x[0] (0.3+1j)"),
    *lines("""
    {cv} ** (np.arange(n) % 5 - 2)
    np.sqrt(({v} * x[0] + 0j) / (-2 + 0j * x[1]))
    abs({ca}) ** 2
    scipy.special.wofz({ca}) + scipy.special.wofz(x[0])
    {cv}.real * {cv}.imag + {cs}.conjugate()
    np.angle({cv}, deg=True) + np.unwrap(np.angle({cv}) * 1.0 + x[0])
    complex({s}, {s}) * complex(x[0]) + cmath.rect(x[1], {s})
    cmath.log({cs}, 3) + numba.complex128(1) + numba.complex64(1)
    np.complex64(0.1) * x[0]
    np.where({b}, {cv}, {vs})
    np.isclose({cv}, {cs})
    np.polyval({cv}[:5], {cv})
    np.polyval({v}[:4], {cs})
    np.polynomial.polynomial.polyval({cv}, [1, {s}, 2j])
    np.interp({v}, np.arange(n) / 2 - 1, x[3:] * (1 + 2j))
    """),
]

ARRAYS = [
    *each("np.@@({cm})", "sum mean var std ravel transpose flip tril cumsum nansum diff copy"),
    *each("np.@@({cm}, axis={ax})", "sum mean var cumsum flip"),
    *each("np.@@({cm}[:5], axis={ax})", "prod cumprod"),
    *each("{cm}.@@()", "sum mean conj copy flatten trace"),
    *each("np.@@({cv}, {cv})", "dot vdot inner vecdot append"),
    *each("np.@@({cv}, {v}[:3])", "outer kron convolve correlate"),
    *each("np.@@(({cv}, {v}))", "stack concatenate vstack column_stack array"),
    *each("np.linalg.@@({cq})", "inv det norm"),
    *each("np.linalg.norm({cv}, @@)", "None 1 np.inf"),
    *lines("""
    {cm}[::-1, 0] + {cv}[{i}] + {cv}[{j}]
    np.sum({cv}[{b}])
    {cm}.reshape(-1, order={o})[:n]
    {cv} @ {cm} + {v} @ {cm} + {cv} @ {m}
    {cm}.conj().T @ {cm}
    {m}.T.dot({cv})
    x[:4].view(complex) * ({cv} * 1).view(float)[3]
    {sparse} @ {cv}
    np.einsum('i,ij,i->j', {cv}, {cm}, {cv})
    np.r_[{cs}, {v}] + np.roll(np.pad({cv}, (1, 0)), {k})
    np.array([[{cs}, 1], [{s}, 2j]]) @ np.eye(2, dtype=complex)
    {v}.astype(complex) * np.ones(n, complex) + np.full(n, {cs})
    np.linalg.solve({cq}, {cq}[0]) + np.linalg.solve({q}, {cq}[1])
    np.linalg.matrix_power({cq}, {k})
    np.linalg.eigvalsh({cq}) + np.linalg.eigh({cq}, 'U')[0] * 1j + scipy.linalg.eigvalsh({cq})
    scipy.linalg.expm({cq} * 1j)
    np.linalg.svd({cq}, compute_uv=False) + np.linalg.norm({cq}, 2)
    np.linalg.pinv({cq}[1:])[1:, 0] + np.linalg.lstsq({cq}[:, 1:], {cq}[0])[0]
    np.linalg.solve(np.stack([{cq}, {cq}]), {cq}) + np.linalg.det(np.stack([{cq}, {cq}]))[1]
    np.linalg.slogdet({cq})[0] * np.linalg.slogdet({cq})[1]
    Z = {cq} | Z = np.linalg.cholesky(Z @ Z.conj().T)
    Z = np.zeros(n, complex) | Z[::2] = {cv}[::2] | Z[1] = {s} | Z += {cv} | Z *= {cs}
    Z = {cv} * 1 | Z[:] = Z[::-1] | Z.real = Z.imag | Z[1:] -= Z[:-1]
    Z = {cv} * 1 | Z[:] = Z.real | Z.imag[0] = x[0]
    Z = {cm} * 1 | Z.T[0] *= 1j | Z.ravel()[1] = 2 | Z[abs(Z) > 1.1] = 1j
    Z = np.zeros_like({cv}) | np.add.at(Z, {i}, {cv})
    Z = {cq} * 1 | np.fill_diagonal(Z, {cs}) | np.exp(Z, out=Z)
    """),
]

LOOPS = lines("""
    Z = 0 | for e in {cv}: Z += e * x[0]
    Z = 1j | for k in range(n): Z = Z / (2 + abs(Z)) + {cv}[k]
    Z = 0.0 | for e in {cv}: |     if e.real > x[0] / 3: Z = Z + e
    Z = np.empty(n, complex) | for k in range(n): Z[k] = cmath.exp(1j * x[k]) * {cs}
    Z = [] | for k in range(n): Z.append({cs} * x[k])
    Z = [0] * n | for k in range(1, n): Z[k] = Z[k - 1] / 2 + 1j * x[k]
    Z = np.eye(2) | for e in x[:9]: Z = Z @ np.array([[np.cos(e), 1j * e], [0.5j, 1]])
    Z = np.ones(2, complex) | for e in x[:9]: Z *= np.exp(1j * e); Z = Z[::-1] + e
    {cs} if x[0] > 0 else {s}
    sum(e * x[0] for e in {cv}) + sum({cv})
    sum({cv} * k for k in range(6) if x[k] > 0)
    np.array([[e * 1j + k for k in range(6)] for e in x])
    math.prod({cv}[:6])
    """)

TRANSFORMS = [
    *(
        template
        for module in ("np.fft", "scipy.fft")
        for template in (
            *each(module + ".@@({cv})", "fft ifft irfft hfft fftshift ifftshift"),
            *each(module + ".@@({v} * 1.0, n + {j})", "fft ifft rfft irfft ihfft"),
            *each(module + ".@@({cm}, axis=0, norm='ortho')", "fft ifft irfft"),
            *each(module + ".@@({cm})", "fft2 ifft2 fftn ifftn"),
            *each(module + ".@@({m} * 1.0, norm='forward')", "rfft2 rfftn"),
            *each(module + ".@@({cm}, (n, 4), (0, 1))", "irfft2 irfftn"),
            *each(module + ".@@(n, x[0])", "fftfreq rfftfreq"),
        )
    ),
    *each("scipy.signal.fftconvolve(x[3:], np.sin(x), '@@')", "full same valid"),
    *lines("""
    scipy.signal.convolve(np.outer(x, x[:3]), np.outer(x[:2], x[1:3]), 'same')
    scipy.signal.fftconvolve(x * (1 + 2j), np.cos(x[:4]))
    np.angle(np.fft.fft(x - 3)[0]) - np.angle(scipy.fft.fft(x - 3)[0]) * x[0]
    scipy.fftpack.fft({v} * 1.0) + scipy.fftpack.ifft({cv})
    scipy.signal.hilbert(x) + scipy.signal.correlate(x, x[:4], 'same')
    scipy.signal.freqz(x[:3], [3, x[0]], {j} + 1)[1]
    scipy.signal.lfilter([{s}, 1.0], [2.0, x[0] / 2], {v})
    scipy.signal.lfilter(x[:3], [1], {m}, axis=0)
    scipy.signal.lfilter(np.cos(x[:20]), np.append(9, x[:15] / 5), x)
    scipy.signal.lfilter([1], [1, 0.4j * x[0]], {cv})
    np.concatenate(scipy.signal.lfilter(x[:2], [3, x[0], 0.5], x, zi=[x[2], 1]))
    np.concatenate(scipy.signal.lfilter(x[:3], 2, x, zi=[x[2], 1]))
    scipy.signal.sosfilt([[x[0], 1, 0, 1, 0.2, x[1] / 4], [1, 2, 1, 1, 0, 0.1]], x)
    """),
]

MASKED = [
    *each("np.ma.filled({mv} @@ {vs}, 0.4)", "+ - * / // % ** <"),
    *each("np.ma.filled({v} @@ {mv}, 2)", "- / **"),
    *each("np.@@({mv} * x[0]).filled(0.4)", "log sqrt exp arcsin abs square"),
    *each("np.ma.@@({mv} * x[0]).filled(0.4)", "log sqrt exp"),
    *each("float(({mv} * x[0]).@@())", "sum mean var std max min count"),
    *each("np.@@({mm} * x[0], axis={ax}).filled(2)", "sum mean max cumsum"),
    *lines("""
    np.ma.log(x).sum() + np.ma.masked_invalid({v} * x[0]).count()
    np.sum(({mv} - x[3:]).compressed() ** 2)
    np.ma.array(x[3:], mask={b})[::-1].filled(0)
    np.ma.masked_where({b}, {v}).filled(0) + np.ma.masked_less({v}, x[0]).filled(1)
    np.ma.getmaskarray({mm}.T.ravel() / x[0]) + np.ma.masked_outside({l}, 0, 1).count()
    r = {mv} - x[0] | r /= {v} | r **= 2 | r += {mv} | T = np.diff(r).filled(3)
    np.ma.dot({mm}, x[0] + np.arange(c)).filled(1)
    float(np.ma.average({mv} * x[0], weights=x[3:] ** 2))
    np.ma.where({b}, {mv}, x[3:]).filled(2)
    """),
]

Point = collections.namedtuple("Point", "a b")


def nested(v):
    yield v[0]
    yield from v[1:] * 2
    yield (yield from last(v))


def last(v):
    yield from (e * e for e in v)
    return v[-1]


def matched(subject, x):
    match subject:
        case 0 | 1:
            return x
        case int(k) if k > 2:
            return x * k
        case Point(a, b=b):
            return a * b
        case [first, *rest]:
            return first * len(rest)
        case {"by": by, **others}:
            return x * by + len(others)
        case str() | None:
            return x**3
        case _:
            return -x


OTHERS = [
    *each("T = np.copy({v})\nnp.@@.at(T, {i}, {vs})", "add subtract multiply maximum minimum"),
    *each("np.@@.reduceat({vm}, np.sort({i})[::2])", "add maximum minimum"),
    *lines("""
    T = x[3:] * 1 | np.negative.at(T, {i})
    np.multiply.reduceat({m}.T * x[0], [0, 2, 1], axis=1)
    np.logaddexp.accumulate(x) + np.hypot.reduce(x) + np.logical_or.reduce({b})
    np.bincount({i}, weights={v}) / (1 + np.bincount({i}))
    np.nanmax({vm} * x[0]) + np.nanmin({m} * 1.0, axis=0) + np.nanstd({v} * x[0], ddof=1)
    np.nanvar({m} * x[0], axis={ax}) + np.zeros(1, np.result_type({v}, {s}))
    np.quantile({v} * x[0], 0.3) + np.percentile(x, [0, 45, 100])
    np.polynomial.Polynomial(x[:3])({v}) + np.polynomial.legendre.legval({v} * 1.0, x[:4])
    scipy.linalg.toeplitz(x[:3], x[2:5]) + scipy.linalg.hankel(x[:3])
    scipy.linalg.circulant(x[:3])
    scipy.linalg.block_diag({q}, x[:2])
    scipy.integrate.simpson({v} * x[0], x=np.arange(n) ** 1.5)
    scipy.spatial.distance.cosine({v} * 1.0, x[3:]) + np.polyder(x[:4])
    sum(nested({v} * x[0])) + isinstance({s}, int or_ None)
    matched({k}, x[0]) + matched(int(x[1] * 2), x[0]) + matched(x[1], x[0]) + matched(None, x[0])
    matched(Point({s}, x[0]), 1) + matched([x[0], 1, 2], 1) + matched(dict(by={s}, c=1), x[0])
    matched(x[:1], x[0]) + matched('a', x[1])
    """),
    *(["math.sumprod({v} * 1.0, x[3:])"] if hasattr(math, "sumprod") else []),
]

GROUPS = {
    "complex arithmetic": as_real(ARITHMETIC),
    "complex arrays": as_real(ARRAYS),
    "complex loops": as_real(LOOPS),
    "transforms": as_real(TRANSFORMS),
    "masked": MASKED,
    "others": OTHERS,
}
NAMES = {thing.__name__: thing for thing in (cmath, parts, Point, nested, matched)}
