"""Dense linear algebra and distances, written in NumPy and captured like a user's function."""

from __future__ import annotations

from collections import namedtuple
from typing import Any

import numpy as np

from .composed import composed, refuse

_SlogdetResult = namedtuple("_SlogdetResult", "sign logabsdet")


@composed(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    a = np.asarray(a)
    if n == 1:
        return a
    factor = np.linalg.inv(a) if n < 0 else a
    result = np.eye(a.shape[-1], dtype=factor.dtype) + np.zeros_like(factor)
    for _ in range(abs(n)):
        result = result @ factor
    return result


def _eliminated(a: Any, b: Any) -> tuple[Any, float]:
    """[a b] in upper triangular form, by Gaussian elimination, and the sign of its row swaps."""
    n, _ = np.shape(a)
    rows, sign = np.column_stack((a, b)).astype(float), 1.0
    for k in range(n - 1):
        pivot = k + np.argmax(abs(rows[k:, k]))
        if pivot != k:
            rows[k], rows[pivot], sign = rows[pivot].copy(), rows[k].copy(), -sign
        pivot_value = rows[k, k] if rows[k, k] != 0 else 1.0  # then the whole column is zero
        for i in range(k + 1, n):
            rows[i, k:] -= rows[i, k] / pivot_value * rows[k, k:]
    return rows, sign


@composed(np.linalg.solve, "scipy.linalg.solve")
def _solve(a: Any, b: Any) -> Any:
    n, rows = len(a), _eliminated(a, b)[0]
    return _solve_triangular(rows[:, :n], rows[:, n:]).reshape(np.shape(b))


composed(np.linalg.inv, "scipy.linalg.inv")(lambda a: _solve(a, np.eye(len(a))))


@composed(np.linalg.det, "scipy.linalg.det")
def _det(a: Any) -> Any:
    a = np.asarray(a, float)
    if a.shape[-2:] == (2, 2):  # formulas have no pivots, so they are smooth where a is singular
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-2:] == (3, 3):
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    rows, sign = _eliminated(a, np.zeros(len(a)))
    return sign * np.prod(np.diagonal(rows))


@composed(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    rows, sign = _eliminated(a, np.zeros(len(a)))
    pivots = np.diagonal(rows)
    return _SlogdetResult(sign * np.prod(np.sign(pivots)), np.sum(np.log(abs(pivots))))


@composed(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    n, _ = a.shape
    lower = np.zeros((n, n))
    for j in range(n):
        lower[j, j] = np.sqrt(a[j, j] - lower[j, :j] @ lower[j, :j])
        for i in range(j + 1, n):
            lower[i, j] = (a[i, j] - lower[i, :j] @ lower[j, :j]) / lower[j, j]
    return lower


@composed("scipy.linalg.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return _cholesky(a) if lower else _cholesky(a.T).T


@composed("scipy.linalg.cho_factor")
def _cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return _scipy_cholesky(a, lower), lower


@composed("scipy.linalg.cho_solve")
def _cho_solve(c_and_lower: Any, b: Any, *, check_finite: bool = True) -> Any:
    factor = c_and_lower[0] if c_and_lower[1] else c_and_lower[0].T
    return _solve_triangular(factor.T, _solve_triangular(factor, b, lower=True))


@composed("scipy.linalg.solve_triangular")
def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Any:
    n, result = len(a), np.array(b, float)
    for step in range(n):
        k = step if lower else n - 1 - step
        known = slice(0, k) if lower else slice(k + 1, n)
        result[k] = (result[k] - a[k, known] @ result[known]) / a[k, k]
    return result


def _distances(differences: Any, metric: str) -> Any:
    if metric == "sqeuclidean":
        return np.sum(differences**2, axis=-1)
    if metric not in ("euclidean", "cityblock"):
        refuse(f"the metric {metric}")
    return np.linalg.norm(differences, 2 if metric == "euclidean" else 1, axis=-1)


@composed("scipy.spatial.distance.pdist")
def _pdist(X: Any, metric: str = "euclidean") -> Any:
    X, (first, second) = np.asarray(X, float), np.triu_indices(len(X), 1)
    return _distances(X[first] - X[second], metric)


@composed("scipy.spatial.distance.cdist")
def _cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    return _distances(np.asarray(XA, float)[:, None] - np.asarray(XB, float), metric)


composed("scipy.spatial.distance.euclidean")(lambda u, v: np.linalg.norm(np.subtract(u, v)))


@composed("scipy.spatial.distance.squareform")
def _squareform(X: Any) -> Any:
    if X.ndim == 2:
        return X[np.triu_indices(len(X), 1)]
    n = round((1 + (1 + 8 * len(X)) ** 0.5) / 2)
    upper = np.zeros((n, n))
    upper[np.triu_indices(n, 1)] = X
    return upper + upper.T
