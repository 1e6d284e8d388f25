"""What drawn programs are made of: at least one use of every function that the compiler provides.

Each line is an expression, or statements that may set `T`. The fields in braces are drawn anew:

    v  a vector of length n     m  a matrix of n rows      q  a square matrix, safe to invert
    s  a number                 a  a vector, matrix or number
    b  a mask of length n       z  n integers              i  n positions in a vector
    j  one such position        k  1, 2 or 3               ax an axis of a matrix
    tv, tm, t  a vector, a matrix or either that the program made, and so may write to
    dt a dtype                  o  an order                op, cmp  an operator, a comparison
    p  a pandas Series          f  a DataFrame             l  a list of n numbers
"""

import collections
import copy
import functools
import itertools
import math
import operator
import types

import drawn_algebra
import drawn_complex
import drawn_statistics
import numba
import numpy as np
import pandas as pd
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial.distance
import scipy.special
import scipy.stats
from drawn_lines import each, lines

_SMOOTH = """sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh fabs radians
    degrees floor ceil trunc isnan isinf isfinite"""
_TYPES = "float64 float32 int8 int16 int32 int64 uint8 uint16 uint32 uint64"

ELEMENTWISE = [
    *each("np.@@({a})", _SMOOTH),
    *each("math.@@({s})", _SMOOTH + " asin acos atan asinh acosh atanh erf erfc gamma lgamma"),
    *each(
        "np.@@({a})",
        """arcsin arccos arctan arcsinh arccosh arctanh negative positive conjugate absolute square
        reciprocal sign rint deg2rad rad2deg logical_not sinc real nan_to_num round""",
    ),
    *each(
        "np.@@({v}, {vs})",
        """add subtract multiply divide floor_divide remainder fmod power float_power copysign
        heaviside maximum minimum fmax fmin hypot arctan2 logaddexp logaddexp2 less less_equal
        greater greater_equal equal not_equal logical_and logical_or logical_xor isclose""",
    ),
    *each("np.@@({z}, {zk})", "bitwise_and bitwise_or bitwise_xor"),
    *each("np.@@({z}, {k})", "left_shift right_shift power"),
    *each("math.@@({s}, {s})", "pow atan2 hypot copysign fmod log"),
    *each(
        "scipy.special.@@({a})", "erf erfc expit log_expit logit ndtr gammaln gamma entr softplus"
    ),
    *each("scipy.special.@@({v}, {vs})", "xlogy xlog1py rel_entr huber"),
    *each("operator.@@({vs}, {vs})", "add sub mul truediv floordiv mod pow lt le gt ge eq ne"),
    *each("operator.@@({z}, {k})", "and_ or_ xor lshift rshift"),
    *each("operator.@@({a})", "neg pos abs"),
    *each("np.@@({a})", _TYPES + " float16 bool"),
    *each("numba.@@({j})", _TYPES),
    *["{vs} {op} {vs}", "{v} {op} {vs}", "{m} {op} {s}", "{v} {cmp} {vs}", "{z} {op} {zk}"] * 6,
    *lines("""
    scipy.special.betaln(abs({v} * 1.0) + 0.5, 1.5)
    scipy.stats.norm.logpdf({v}, {s}, {s})
    scipy.stats.norm.pdf({v}, scale={s})
    scipy.stats.norm.cdf({v}, {s})
    scipy.stats.poisson.logpmf({z} % 9, {v})
    np.invert({z}) + operator.invert({b})
    ({b} & {b}) or_ ~{b}
    {b} + {b}
    ({s} > {s}) + ({s} < {s})
    np.around({v}, {k} - 2) + {v}.round(1)
    np.where({b}, {vs}, {vs})
    np.clip({v}, {vs}, {s}) + {v}.clip(max={s})
    np.select([{b}, {b}], [{v}, {v}], {s})
    np.piecewise({v} * 1.0, [{b}], [np.cos, 2.0])
    np.add({v}, {v}, dtype={dt})
    np.subtract.outer({v}[:5], {v}[:3])
    np.vectorize(lambda e: e * 2 if e > 0 else 0)({v})
    np.vectorize(lambda e, g: e - g, otypes=[{dt}])({v}, float({s}))
    np.interp({v}, np.arange(n) / 2 - 1, {v})
    np.interp({v}, [-1, 0, 0, 0.5, 2], [{s}, {s}, {s}, {s}, {s}])
    np.polyval({v}[:33], np.tanh({v} * 1.0))
    np.polynomial.polynomial.polyval({v} * 1.0, [{s}, {s}, 2])
    np.polynomial.chebyshev.chebval({v} * 1.0, [{s}, {s}, 2])
    np.poly1d([{s}, {s}, 2.0])({v})
    """),
]

REDUCTIONS = [
    *each("np.@@({vm})", "sum mean var std max min amax amin any all argmax argmin ptp median"),
    *each("np.@@({m}, axis={ax})", "sum mean var std max min any argmax cumsum ptp nansum diff"),
    *each("{vm}.@@()", "sum mean var std max min any all argmax argmin cumsum"),
    *each("{m}.@@(axis={ax})", "sum mean std min all argmin cumsum"),
    *each("np.@@({v})", "nansum nanmean count_nonzero cumulative_sum ediff1d gradient sort"),
    *each("np.@@({v}[:9])", "prod cumprod"),
    *each("{m}[:6].@@(axis={ax})", "prod cumprod"),
    *each("scipy.special.@@({m} * 1.0, axis={ax})", "logsumexp softmax log_softmax"),
    *each("np.@@.reduce({v}[:9])", "add multiply maximum minimum logaddexp"),
    *each("np.@@.accumulate({v}[:9])", "add multiply maximum minimum"),
    *each("np.linalg.norm({v}, @@)", "None 0 1 3 np.inf -np.inf"),
    *each("np.@@({v}, {v})", "dot vdot inner vecdot matmul trapezoid cov corrcoef"),
    *each("np.@@({v}, {v}[:3], 'full')", "convolve correlate"),
    *each("np.linalg.@@({q})", "inv det"),
    *each("scipy.linalg.@@({q})", "inv det norm"),
    *lines("""
    np.sum({v}, dtype={dt})
    np.cumsum({z}, dtype={dt})
    np.sum({m}, {ax}, keepdims=True) + np.sum({v}, where={b})
    np.var({v}, ddof=1)
    scipy.optimize.rosen(x) + scipy.optimize.rosen_der({v} * x[0])
    np.average({v}, weights={v})
    np.argsort({v}, kind='stable') + {v}.argsort(kind='stable')
    np.searchsorted(np.sort({v}), {v}) + np.sort({v}).searchsorted({s}, 'right')
    np.diff({v}, {k}, prepend={s})
    np.gradient({v}, np.arange(n) ** 1.5)
    scipy.integrate.trapezoid({v}, dx=0.5)
    scipy.integrate.cumulative_trapezoid({v} * 1.0, initial=0)
    scipy.special.logsumexp({v} * 1.0, b=abs({v} * 1.0))
    np.linalg.vector_norm({m}) + np.linalg.norm({m}, axis={ax})
    np.bincount({i}, {v}, n)
    {v} @ {m}
    {m} @ {m}[0]
    operator.matmul({m}.T, {m})
    {v}.dot({v})
    {sparse} @ {v}
    np.outer({v}[:9], {v}[:3])
    np.linalg.multi_dot([{m}.T, {m}, {m}[0]])
    np.einsum('ij,i->j', {m}, {v})
    np.tensordot({m}, {m})
    np.kron({m}[:2], {v}[:2])
    np.cross({v}[:3], {v}[:3])
    np.convolve({v}, {v}[:4], 'same')
    np.vander({v}[:6], 3)
    np.trace({m}) + {q}.trace(1)
    np.linalg.solve({q}, {q}) + scipy.linalg.solve({q}, {q}[0])
    np.linalg.slogdet({q})[1]
    np.linalg.matrix_power({q}, {k} - 2)
    U = {q} | T = np.linalg.cholesky(U @ U.T) + scipy.linalg.cholesky(U @ U.T)
    U = {q} | T = scipy.linalg.cho_solve(scipy.linalg.cho_factor(U @ U.T), {q})
    scipy.linalg.solve_triangular({q}, {q}, lower=True)
    scipy.spatial.distance.squareform(scipy.spatial.distance.pdist({m}[:5]))
    scipy.spatial.distance.cdist({m}[:5], {m}[:3], 'cityblock')
    scipy.spatial.distance.euclidean({v} * 1.0, {v})
    np.apply_along_axis(np.cumsum, {ax}, {m}[:20])
    """),
]

# Views and copies, which later writes tell apart.
ARRANGEMENTS = [
    *each(
        "np.@@({tm})",
        """ravel transpose asarray asanyarray ascontiguousarray asfortranarray array copy squeeze
        flip fliplr flipud rot90 diagonal diag tril triu real atleast_1d atleast_2d zeros_like
        ones_like""",
    ),
    *each("{tm}.@@()", "ravel flatten copy transpose squeeze diagonal conj"),
    *each("np.@@(({v}, {v}))", "concatenate stack hstack vstack dstack column_stack array"),
    *each("np.@@(n, {dt})", "zeros ones"),
    *each("copy.@@({t})", "copy deepcopy"),
    *["{m} * {s}", "{v} * x[1]", "{v}.copy()", "{m}.copy()", "{t}.T", "{t}.ravel()"] * 3,
    *lines("""
    {t}[::-1]
    {tv}[{k}:]
    {tm}[:, ::2]
    {tm}[:, 0]
    {tm}[{j}]
    {t}[{i}]
    {tm}[:, [0, -1]]
    {t}[{b}]
    {t}.flat[1:]
    {t}.astype({dt})
    {v}.astype({dt})
    {t}.astype({dt}, copy=False)
    np.asarray({t}, {dt})
    np.array({tm}, order={o})
    np.zeros((n, c), {dt}, {o})
    {tm}.ravel({o})
    {tm}.reshape(c, n)
    np.reshape({tm}, -1, order={o})
    {tm}[:, ::2].reshape(n, 1, -1)
    np.swapaxes({tm}, 0, 1) + {m}.swapaxes(0, -1)
    np.moveaxis({tm}, 0, -1)
    np.rot90({tm}, {k})
    np.expand_dims({t}, 0)
    np.einsum('ij->ji', {tm})
    np.lib.stride_tricks.sliding_window_view({tv}, {k})
    np.broadcast_to({tv}, (2, n))
    np.broadcast_arrays({tv}, {s})[0]
    np.split({tv}, [{k}, 1])[2]
    np.array_split({t}, 3)[1]
    np.hsplit({tm}, [1])[0] + np.vsplit({m}, [1])[0]
    np.take({t}, {i}) + {v}.take({j})
    np.take_along_axis({m}, {i}[:, None], 0)
    np.roll({t}, {j})
    np.tile({v}, 2) + np.repeat({v}, 2) + {v}.repeat(2)
    np.pad({t}, {k}, constant_values=1)
    np.pad({v}, 2, 'reflect')
    np.append({v}, {s})
    np.r_[{v}, {s}]
    np.c_[{v}, {v}]
    np.insert({v}, {j}, {s})
    np.delete({v}, {j})
    np.resize({v}, (2, 5))
    np.block([[{m}, {m}], [{m}, {m}]])
    np.meshgrid({v}[:3], {v}[:5])[1]
    np.diag({v}[:6], 1)
    {q}[np.diag_indices_from({q})]
    np.full(n, {s})
    np.full_like({v}, {s})
    T = np.empty(n, {dt}) | T[:] = {v}
    T = np.empty_like({v}) | T.fill({s})
    np.eye(n % 9, 3, 1, {dt}) + np.identity(3)[0]
    np.arange(n) * {big}
    np.arange(n, dtype={dt}) * {s}
    np.arange({lit}, 1000, 0.1)[:n]
    np.linspace({s}, {s}, n)
    np.flatnonzero({b})
    np.nonzero({b})[0].sum() + {b}.nonzero()[0].size
    np.shape({m})[1] * np.ndim({a}) + np.size({a})
    """),
]

UPDATES = lines("""
    U = {t} | U {op}= {s}
    U = {t} | U *= U
    U = {t} | U += 1
    U = {tv} | U {op}= {v}
    U = {tm} | U {op}= {m}
    U = {t} | U[1:] += U[:-1]
    U = {t} | U[:] = U[::-1]
    {t}[0] = {s}
    {t}[::2] = {s}
    {tv}[{b}] = {s}
    {tv}[{i}] += 1
    {tm}[:, 0] = {v}
    {t}.flat[{j}] = {s}
    U = {tv} | U[U {cmp} {s}] = 0
    np.add.at({tv}, {i}, x[1] * {k})
    np.multiply({v}, {s}, out={tv})
    np.negative({v}, out={tv}, where={b})
    np.fill_diagonal({tm}, {s})
    """)

PANDAS = [
    *each("{p}.@@()", "sum mean var std min max cumsum argmax abs"),
    *each("({p} * {s}).@@()", "sum mean var std min max cumsum argmin copy"),
    *each("np.@@({p} * {s})", "sum mean var std max cumsum exp asarray"),
    *each("({f} * {s}).@@()", "sum mean var max cumsum"),
    *each("np.@@({f} * {s})", "sum mean std min"),
    *lines("""
    {p} * {s}
    {p} {op} {v}
    {p} * x[0] {op} {p}
    {f} {op} {s}
    {f} @ {m}[0]
    ({f} * {s}).mean(axis=1)
    ({f} * {s})[0]
    ({p} * {s})[{j}]
    U = {p} * {s} | T = U[1:] - U[:-1]
    U = {p} * {s} | T = U[U > 0].var()
    U = {p} * {s} | T = sum(U[i] * i for i in range(n))
    {p}.to_numpy({dt}) + {p}.values
    sum({f} * {s})
    """),
]

# Python runs these item by item, so they are left out at the largest sizes.
LOOPS = [
    *each("@@({v})", "sum max min any all math.fsum"),
    *each("@@({l})", "sum max min sorted np.array"),
    *each("@@({s}, {s})", "max min pow divmod"),
    *each("@@({s})", "float int round abs bool"),
    *each("sum(@@ for a, b in zip({v}, {v}))", "a*b a-b max(a,b) min(a,{s}) a%b a//b a>b"),
    *lines("""
    sum(e {op} {lit} for e in {vl})
    sum(x[0] for e in {vl} if e {cmp} {lit})
    [np.exp(e * {lit}) for e in {v}]
    [(a > 0) + (b > 0) for a, b in zip({vl}, {vl})]
    [b - a for a, b in itertools.pairwise({vl})]
    [(e if e > 1 else 200) + 100 for e in {z}]
    [float(e) * 0.1 + int(g) * 100 for e, g in zip({v}, {z})]
    [i * i * {big} % 1000 for i in range(n)]
    [(i * {big} * {big} + 7) & 1023 for i in range(n)]
    [i ** 7 * {big} + 2 ** (i % 9) + 2 ** -(i % 3) for i in range(n)]
    [e * {big} * {big} for e in {z}]
    [i * 0.1 % 0.3 + i * 0.1 // 0.1 for i in range(n)]
    sum(i ** 3 * {big} for i in range(n))
    T = 0 | for e in {vl}: T += e
    T = {s} | for i, e in enumerate({vl}): T = T * 0.5 + e if i % 3 else T - 1
    T = 0 | for e in reversed({z}): T = T * 3 % 101 + e
    T = {s} | for e in {v}: T = max(T, e)
    T, U = 0.0, 0 | for e in {z}: T, U = T + (e - U) * x[0], e
    U = {tv} | for i in numba.prange(1, n): U[i] += U[i - 1] / 2
    U = {tv} | for i, e in enumerate({v}): U[i] = e
    T, U = [], {v}[:2] * 1.0 | for e in {v}[:20]: U += e; T.append(U)
    T = {v} * 1 | for _ in range({k} + 3): T = T + {z}
    T = [r.sum() for r in {m}]
    T = [[0.0] * 2] * n | for i, e in enumerate({v}): T[i][0] += e
    U = np.zeros(2) | T = [U for _ in range(n)] | T[{j}][0] = {s}
    T = [r * 1.0 for r in {m}] | for i in range(1, n): T[i], T[i - 1] = T[i - 1], T[i]
    T = [r * 1.0 for r in {m}] | for i in range(1, n): T[i] = T[i - 1] / 2 + T[i]
    T = [] | for e in {v}: U = [1.0]; T.append(U); U[0] = e
    T = [x[:2]] | for i in range(n): T.append(x[i : i + 2]); T.append(x[:2] * i)
    T = {tv}.tolist() | T[0] = {s}
    U = list({tm}) | U[0][0] = {s}
    U = {tv} | T = 0.0 | for e in (g * 2 for g in U): T += e; U[-1] = 1
    math.prod({vl}[:6]) + math.dist({v}, {v}) + math.hypot({s}, {s}, {s})
    np.fromiter(map(abs, iter({v})), {dt}, 2)
    functools.reduce(functools.partial(operator.add), tuple({v}))
    list(filter(lambda e: e > 0, itertools.chain({v}, {l})))
    list(itertools.accumulate({v}))
    [a * b for a, b in itertools.product({v}[:5], {l}[:4])]
    [a - b for a, b in itertools.combinations({v}[:7], 2)]
    [a - b for a, b in itertools.permutations({v}[:3], 2)]
    [e * i[0] for i, e in np.ndenumerate({m}[:9])]
    {v}[slice(operator.index({j}))].sum() + len({v}) + {v}.item({j}) + ({s} in {v})
    isinstance({s}, float) + np.isscalar({a}) + np.iterable({a})
    callable({s}) + (type({v}) is list)
    hasattr({a}, 'shape') + getattr({v}, 'size', 0) + np.iscomplexobj({a})
    dict(a={s})['a'] * types.SimpleNamespace(b={s}).b
    U = Scaled({s}) | object.__setattr__(U, 'by', {s}) | T = U({s})
    np.sum(Pair({s}, {s})) + np.floor(Pair({s}, {s}))
    """),
]

# Numba takes a second for each new type of argument, so these get few types.
NUMBA = lines("""
    halves(x[1], n)
    running(x[3:] * 1)
    truncated(x[0] * 9, x[1] * 9)
    hashed(n) * x[0]
    sentinels(np.ascontiguousarray({v}, np.float32).copy(), x[0])
    """)


@numba.njit
def halves(x, n):
    return sum([x * 2 ** (2 - i) for i in range(n)])


@numba.njit
def running(v):
    v[1:] += v[:-1]
    return v


@numba.njit("int64(int64, float64)")
def truncated(a, b):
    return a * b


@numba.njit
def hashed(n):
    state = 7
    for i in range(n):
        state = state * 6364136223846793005 + i
    return state % 1000


@numba.njit
def sentinels(readings, x):
    total = 0.0
    for reading in readings:
        total += x if reading == 0.1 else x * (reading > 0.3)
    return total


class Identity:
    def __call__(self, value):
        return value


class Scaled(Identity):
    def __init__(self, by):
        self.by = by

    def __call__(self, value):
        return self.by * super().__call__(value)


Pair = collections.namedtuple("Pair", "first second")
GROUPS = {
    "elementwise": ELEMENTWISE,
    "reductions": REDUCTIONS,
    "arrangements": ARRANGEMENTS,
    "updates": UPDATES,
    "pandas": PANDAS,
    "loops": LOOPS,
    "numba": NUMBA,
}
NAMES = {
    thing.__name__: thing
    for thing in (copy, functools, itertools, math, numba, operator, scipy, types, Pair, Scaled)
    + (halves, running, truncated, hashed, sentinels)
} | {"np": np, "pd": pd}
for _more in (drawn_algebra, drawn_complex, drawn_statistics):
    GROUPS |= _more.GROUPS
    NAMES |= _more.NAMES
