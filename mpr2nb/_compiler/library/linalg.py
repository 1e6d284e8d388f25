"""Matrix powers and distances, written in NumPy and captured like a user's function."""

from __future__ import annotations

from typing import Any

import numpy as np

from .composed import composed, refuse


@composed(np.linalg.matrix_power)
def matrix_power(a: Any, n: int) -> Any:
    a = np.asarray(a)
    if n == 1:
        return a
    factor = np.linalg.inv(a) if n < 0 else a
    result = np.eye(a.shape[-1], dtype=factor.dtype) + np.zeros_like(factor)
    for _ in range(abs(n)):
        result = result @ factor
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
