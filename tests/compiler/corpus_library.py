"""Short objectives of 12 variables, each around a few functions of NumPy or SciPy."""

import math

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
from scipy import special, stats
from scipy.spatial import distance

_random = np.random.default_rng(11)
A = _random.standard_normal((9, 12)) / 3
B = _random.standard_normal(9)
GAPS = np.where(np.arange(9) % 4, B, np.nan)
COUNTS = _random.poisson(2, 9)
FLAGS = np.arange(12) % 3 == 0
DOSES = np.array([0, 0.1, 1, 10, 100, 3])
GRID = np.linspace(0.1, 2, 12) ** 2
SPARSE = scipy.sparse.csr_matrix(A * (A > 0))


def mixed(values):
    """One number that depends on the place of each value."""
    return np.ravel(values) @ np.cos(np.arange(np.size(values)))


def distances_to_self(x):
    points = x.reshape(6, 2)
    distances = np.sqrt(((points[:, None] - points) ** 2).sum(axis=2))
    return mixed(distances)


def gaussian_process(x):
    points = A[:5, :2] * x[:2]
    kernel = np.exp(-distance.cdist(points, points, "sqeuclidean"))
    kernel[np.diag_indices_from(kernel)] += np.exp(x[2])
    factor = scipy.linalg.cho_factor(kernel)
    return B[:5] @ scipy.linalg.cho_solve(factor, B[:5]) + np.log(np.diag(factor[0])).sum()


def ufunc_arguments(x):
    y = np.multiply(x, x, dtype=float)
    np.exp(y, y)
    return mixed(np.divide(y, x, out=np.zeros(12), where=x > 0)) + np.sum(x**2, where=FLAGS)


CASES = {
    "distances_to_self": distances_to_self,
    "gaussian_process": gaussian_process,
    "ufunc_arguments": ufunc_arguments,
    "dose_of_zero": lambda x: mixed((DOSES / np.exp(x[0])) ** x[3] + np.sqrt(DOSES * x[2])),
    "missing_data": lambda x: (
        np.nanmean((A @ x - GAPS) ** 2) + mixed(np.nan_to_num(GAPS * 2) * x[0])
    ),
    "determinants": lambda x: (
        mixed(np.linalg.det(x.reshape(3, 2, 2)))
        + np.linalg.det(x[:9].reshape(3, 3) * [0, 1, 1])
        + np.linalg.slogdet(np.outer(x[:4], x[4:8]) + np.eye(4)).logabsdet
    ),
    "distances": lambda x: mixed(distance.squareform(distance.pdist(x.reshape(4, 3)))),
    "slopes": lambda x: mixed(np.gradient(x.reshape(3, 4), 0.25)) * mixed(np.gradient(x, GRID)),
    "differences": lambda x: mixed(np.diff(x.reshape(3, 4), prepend=1)) + np.diff(FLAGS) @ x[1:],
    "integrals": lambda x: mixed(scipy.integrate.cumulative_trapezoid(x**2, GRID, initial=0)),
    "edges": lambda x: (
        mixed(np.pad(x, 2, "edge")) * mixed(np.roll(x.reshape(3, 4), (1, 2), (0, 1)))
    ),
    "assembly": lambda x: (
        mixed(np.block([[x[:4].reshape(2, 2), np.eye(2)], [x[4:8].reshape(1, 4)]]))
        * mixed(np.insert(x.reshape(3, 4), 1, 2.0, axis=1))
        * mixed(np.dstack(np.meshgrid(x[:4].reshape(2, 2), x[:3])))
    ),
    "contractions": lambda x: (
        np.tensordot(x.reshape(3, 4), x.reshape(4, 3), ([0, 1], [1, 0]))
        + mixed(np.correlate(x, x[:3], "full"))
    ),
    "polynomials": lambda x: (
        mixed(np.poly1d(x[:4])(B) + np.polynomial.chebyshev.chebval(B, x[4:8]))
        + mixed(np.vander(x, 3))
    ),
    "statistics": lambda x: mixed(np.cov(A @ x, B)) + np.corrcoef(A @ x, B)[0, 1],
    "order": lambda x: mixed(np.sort(x)) * np.median(x) + sorted(x[:5], reverse=True)[1],
    "interpolation": lambda x: mixed(np.interp(B + 1, GRID, x)) + mixed(np.interp(x, GRID, x**2)),
    "along_axes": lambda x: (
        mixed(np.take_along_axis(x.reshape(3, 4), x.reshape(3, 4).argmax(1)[:, None], 1))
        * mixed(np.apply_along_axis(np.cumsum, 0, x.reshape(3, 4)))
    ),
    "pieces": lambda x: mixed(np.piecewise(x, [x < 0], [np.square, lambda v: v**3])),
    "running": lambda x: np.logaddexp.reduce(x) + mixed(np.maximum.accumulate(x)),
    "gamma": lambda x: math.gamma(x[1]) + mixed(special.gammaln(x + 0.1) + np.sinc(x / 9)),
    "entropy": lambda x: mixed(special.entr(x**2)) + special.logsumexp(x, b=GRID),
    "densities": lambda x: (
        mixed(stats.norm.logpdf(B, loc=x[0], scale=x[2]) + stats.norm.cdf(A @ x))
        + mixed(stats.poisson.logpmf(COUNTS, np.exp(A @ x)))
    ),
    "sparse": lambda x: mixed(SPARSE * x) * mixed((SPARSE.T @ SPARSE + scipy.sparse.eye(12)) @ x),
}
