"""Objectives of 12 variables in NumPy's style."""

import numpy as np
import scipy.sparse
import scipy.spatial
import scipy.special

_random = np.random.default_rng(7)
A = _random.standard_normal((20, 12)) / 3
B = _random.standard_normal(20)
SQUARE = _random.standard_normal((12, 12)) / 3
FORTRAN = np.asfortranarray(A)
COUNTS = _random.integers(0, 4, (20, 12))
FLAGS = _random.random(12) < 0.5
PICKS = _random.integers(-12, 12, (9, 2))
CLASSES = _random.integers(0, 3, 20)
SPARSE = scipy.sparse.random(20, 12, density=0.3, random_state=1, format="csc")
TIMES = np.linspace(0.1, 2, 20)


def windows(x):
    return sum(np.sum(x[i : i + 4]) ** 2 + x[:i] @ x[:i] / 9 for i in range(len(x)))


def overlapping_assignment(x):
    y = x.copy()
    y[1:] = y[:-1]
    y[2:] += y[:-2] ** 2
    y[::-1] *= x
    return y @ y


def views_share_memory(x):
    y = np.zeros((3, 4))
    row = y[1]
    row[:] = x[:4]
    y.T[2] += x[4:7]
    y.reshape(-1)[-1] = x[8]
    return np.sum(y**3)


def masks(x):
    y = np.zeros_like(x)
    positive = x > 0
    y[positive] = np.sqrt(x[positive])
    y[~positive] = 0.5
    return y @ x + np.sum(x[FLAGS] ** 2) + np.mean(x[x < 0] ** 2) + x[A[0] > 0].sum()


def index_arrays(x):
    m = x.reshape(3, 4)
    rows, columns = np.triu_indices(3, 1)
    picked = x[PICKS].prod(axis=1).sum() + x[[0, 0, 5]] @ x[np.arange(3) * 2]
    return picked + np.sum(m[rows, columns] ** 2) + np.sum(m[:, [3, 0]] * m[[1, 1, 2], 1:3])


def scatter(x):
    bins = np.zeros(12)
    np.add.at(bins, PICKS[:, 0], x[:9] ** 2)
    bins[[1, 4]] = x[:2]
    return bins @ bins


def index_from_x(x):
    return x[np.argmax(x)] ** 2 + x[np.argmin(x)] * x[np.where(x > 1)[0]].sum()


def pairwise_distances(x):
    points = x.reshape(-1, 2)
    gaps = points[:, None, :] - points[np.newaxis, ...]
    return np.sum(np.triu(1 / np.sqrt(np.sum(gaps**2, axis=-1) + np.eye(6)), 1))


def reductions_by_axis(x):
    m = A * x
    sums = m.sum(axis=0) @ m.mean(0) + np.sum(m.sum(1, keepdims=True) * m) / 9
    return sums + m.max(axis=1) @ B + np.min(m) + np.prod(1 + m / 9, axis=0).sum()


def statistics(x):
    return x.var() + np.std(x, ddof=1) + np.average(x, weights=TIMES[:12]) + (A * x).std(0).sum()


def scans(x):
    m = x.reshape(4, 3)
    return np.cumsum(x) @ x + np.sum(m.cumsum(axis=0) ** 2) + np.cumprod(1 + x / 4).sum()


def differences(x):
    m = x.reshape(3, 4)
    bends = np.sum(np.diff(x, 2) ** 2) + np.sum(np.diff(m, axis=0) ** 2)
    return bends + np.diff(x, prepend=0.0) @ x + np.trapezoid(x**2, TIMES[:12])


def norms(x):
    m = x.reshape(6, 2)
    plain = np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf) + np.linalg.norm(x, 3)
    return plain + np.linalg.norm(m, axis=1).sum() + np.linalg.norm(m, "fro") ** 2


def where_hides_undefined_values(x):
    with np.errstate(all="ignore"):
        return np.sum(np.where(x > 0, np.log(x) * np.sqrt(x), x**2))


def quadratic_form(x):
    return 0.5 * x @ SQUARE @ x - B[:12].dot(x) + x.T.dot(SQUARE.T).dot(x)


def transposed_products(x):
    r = A @ x - B
    return np.sum((A.T @ r) ** 2) / 9 + np.sum((FORTRAN @ x) ** 2) + np.tanh(r @ FORTRAN).sum()


def matrix_products(x):
    w = x.reshape(4, 3)
    wide = np.tanh(w.T @ A[:4]) @ SQUARE
    batch = x.reshape(2, 2, 3) @ w.T[:, :2]
    return np.sum(wide**2) + np.sum(batch**2) + np.trace(np.outer(x, x) @ SQUARE)


def integer_and_boolean_data(x):
    return np.sum((COUNTS @ x / 9) ** 2) + np.sum(FLAGS * x**2) + COUNTS.sum() * x[0] / 99


def strided_data(x):
    return np.sum((A[::2, ::-1] @ x - B[1::2]) ** 2) + A[3, 4] * x[0]


def sparse_products(x):
    r = SPARSE @ x - B
    return r @ r + np.sum((SPARSE.T @ r) ** 2) / 9 + np.sum(SPARSE.dot(np.outer(x, x[:2])))


def softmax_regression(x):
    scores = A[:, :4] @ x.reshape(4, 3)
    chosen = scores[np.arange(20), CLASSES]
    return np.mean(scipy.special.logsumexp(scores, axis=1) - chosen)


def special_functions(x):
    s = scipy.special
    return s.softmax(x) @ x + np.sum(s.expit(x) + s.erf(x) * s.erfc(x) + s.xlogy(x**2, 2 + x))


def einsum(x):
    m = x.reshape(3, 4)
    return np.einsum("i,ij,j", x, SQUARE, x) + np.einsum("ij,kj->ik", m, m).sum()


def joined(x):
    padded = np.concatenate(([0.0], x, [1.0]))
    table = np.vstack([x[:6], x[6:]]) * np.column_stack([x[:6], B[:6]]).T
    more = np.hstack([x[0], x[3:]]).sum() + np.stack([x, x**2], axis=1).sum(0)[1]
    return np.sum(np.diff(padded) ** 2) + table.sum() + more + np.r_[x, 1.0] @ np.append(2.0, x)


def rearranged(x):
    a, b, c = np.split(x, 3)
    moved = np.roll(x, 2) @ np.flip(x) + np.tile(a, 3) @ np.repeat(b, 3) + np.pad(c, 4) @ x
    return moved + x.reshape(3, 4, order="F").flatten() @ x + np.sum(np.diag(x) * SQUARE)


def constructors(x):
    grid = np.linspace(x[0], x[1], 12) + np.arange(0, 3, 0.25) * np.ones(12)
    own = np.array([1.0, 2.0, 3.0])
    own[1] = x[2]
    block = np.array([[x[0], 1], [0, x[1]]]) + np.full((2, 2), x[3]) @ np.identity(2)
    return grid @ x + own @ own + np.sum(block**2) + np.asarray(x, dtype=float).astype(x.dtype)[4]


def constant_linear_algebra(x):
    precision = np.linalg.inv(A.T @ A + np.eye(12))
    return x @ precision @ x + np.sort(B * 2)[:12] @ x + np.linspace(0, TIMES[-1], 12) @ x


def linear_systems(x):
    m = x[:9].reshape(3, 3)
    return np.linalg.solve(m, x[9:]).sum() / 9 + np.linalg.det(m) + np.linalg.inv(m)[0, 1] / 9


def factorizations(x):
    m = SQUARE[:6, :6] @ SQUARE[:6, :6].T + np.diag(1 + x[:6] ** 2)
    return np.linalg.slogdet(m)[1] + np.linalg.cholesky(m)[4] @ x[6:]


def tensors(x):
    m = x.reshape(2, 2, 3)
    moved = np.tensordot(np.moveaxis(m, 2, 0), m, 1).sum() + np.einsum("...i,i", m, x[:3])[1, 0]
    square = np.linalg.matrix_power(m[0, :, :2], 3) * np.fliplr(m[1, :, 1:])
    return moved + np.kron(square, m[0])[2] @ x[:6] + np.vecdot(x, np.flipud(x)) + np.ptp(x)


def edited(x):
    u, v = np.meshgrid(x[:3], x[3:7])
    gaps = u - v
    np.fill_diagonal(gaps, 0.5)
    shifted = np.insert(np.delete(x, 2), 7, 1.0) @ np.gradient(x, 0.5)
    return np.sum(gaps**2) + shifted + np.c_[x, x**2].sum(0)[1] + np.ediff1d(x) @ x[1:]


def grouped(x):
    sums = np.bincount(CLASSES[:12], weights=x)
    pieces = np.select([x > 0.6, x < 0], [x**2, scipy.special.huber(0.5, x)], 0.5)
    distances = scipy.spatial.distance.pdist(x.reshape(4, 3))
    series = np.polynomial.polynomial.polyval(0.5, np.correlate(x, x[:9]))
    return sums @ sums + np.nansum(pieces) + distances.sum() + series


def sparse_constants(x):
    return x @ (SPARSE.T @ SPARSE) @ x + np.sum((2 * SPARSE) @ x)


def polynomials(x):
    smooth = np.convolve(x, [0.25, 0.5, 0.3], "same") @ x + np.convolve(x[:4], x)[5]
    return np.sum((np.polyval(x[:4], TIMES / 2) - B) ** 2) + smooth


def geometry(x):
    return np.cross(x[:3], x[3:6]) @ x[6:9] + np.sum(np.subtract.outer(x, x) ** 2) / 9


def trigonometry(x):
    t = x / 2
    return np.sum(np.tan(t) + np.arcsin(t) * np.arccos(t) + np.arctan(x) * np.arctan2(x, 0.3))


def hyperbolic(x):
    return np.sum(np.sinh(x) * np.arcsinh(x) + np.cosh(x) + np.arccosh(3 + x) * np.arctanh(x / 2))


def exponentials(x):
    y = 2 + x
    return np.sum(np.log2(y) * np.log10(y) + np.log1p(y) * np.expm1(x) + np.exp2(x) + np.cbrt(x))


def powers(x):
    y = 2 + x
    return np.sum(y**x + y**-3 + y**1.7 + 3.0**x + y**0.5 + np.square(x) + (y / 3) ** 20)


def kinks(x):
    clipped = np.clip(x, -0.7, 0.8) ** 2 + np.minimum(x, 0.1) * np.sign(x) + np.floor(x + 0.01) * x
    return np.sum(clipped + np.abs(x) ** 1.5 + (x + 0.01) % 0.5 + np.hypot(x, 1))


def vectorized(x):
    return np.sum(np.vectorize(lambda v: v**2 if v > 0 else -v)(x))


def out_argument(x):
    y = np.empty(12)
    np.multiply(x, x, out=y)
    return y @ x


CASES = {name: value for name, value in list(globals().items()) if type(value) is type(windows)}
