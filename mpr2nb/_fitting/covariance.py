"""The covariance of fitted parameters, and the table that shows it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from mpr2nb._models.notices import caller_level

_EXACT_RESOLUTION = 1e-14  # a singular value of J, with unit columns, that rounding alone may give
_WELL_CONDITIONED = 1e-7  # a ratio of J'J's eigenvalues at which its inverse keeps eight digits
_STRONG = 0.8  # a correlation that is worth showing
_MAX_PAIRS = 10
_ROWS = 8192  # of J, that are factorized at a time


def from_product(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of J'J, unless that has lost too many digits."""
    with np.errstate(all="ignore"):
        scale = matrix.diagonal() ** -0.5
        scales = np.outer(scale, scale)
        if not np.isfinite(scaled := matrix * scales).all():
            return None
    values, vectors = np.linalg.eigh(scaled)
    if not values[0] > _WELL_CONDITIONED * values[-1]:
        return None
    return (vectors / values) @ vectors.T * scales


def from_jacobian(jacobian: np.ndarray, errors: np.ndarray | None = None) -> np.ndarray:
    """The inverse of J'J, with infinities for each parameter that J leaves open.

    `errors` are those of an entry in each column, if it comes from differences.
    """
    m, n = jacobian.shape
    if not np.isfinite(jacobian).all():
        return np.full((n, n), math.inf)
    root: Any = np.zeros((n, n))
    for start in range(0, m, _ROWS):
        root = np.linalg.qr(np.vstack([jacobian[start : start + _ROWS], root]), "r")
    norms = np.hypot.reduce(root, axis=0)
    noise = np.zeros(n) if errors is None else 3 * math.sqrt(m) * errors
    scale = np.divide(1, norms, out=np.zeros(n), where=norms > noise)
    _, singular, basis = np.linalg.svd(root * scale)
    resolution = _EXACT_RESOLUTION * math.sqrt(n) + abs(basis) @ (noise * scale)
    known = singular > resolution
    halves = basis[known] * scale / singular[known, None]
    with np.errstate(over="ignore"):
        inverse = halves.T @ halves
    is_open = (abs(basis[~known]) > np.sqrt(resolution[~known, None])).any(axis=0)
    inverse[is_open] = inverse[:, is_open] = math.inf
    return inverse


def scaled_by_fit(inverse: np.ndarray, cost: float, m: int) -> np.ndarray:
    """With the noise taken from the residuals."""
    if m <= len(inverse):
        return np.full_like(inverse, math.inf)
    return np.multiply(
        inverse, 2 * cost / (m - len(inverse)), out=inverse.copy(), where=inverse < math.inf
    )


def warn_if_open(covariance: np.ndarray, names: Sequence[str], m: int) -> None:
    variances = zip(names, covariance.diagonal().tolist(), strict=True)
    unknown = [name for name, variance in variances if variance == math.inf]
    if not unknown:
        return
    from scipy.optimize import OptimizeWarning

    cause = (
        f"the data do not determine {', '.join(unknown)}. Fix or remove a parameter, or add data"
    )
    if m <= len(names):
        cause = f"{m} points are too few for {', '.join(unknown)}. Add data, or use absolute_sigma"
    message = f"Covariance of the parameters could not be estimated: {cause}."
    warnings.warn(message, OptimizeWarning, stacklevel=caller_level())


def table(
    names: Sequence[str],
    values: np.ndarray,
    covariance: np.ndarray,
    cost: float,
    m: int,
    active: np.ndarray,
) -> list[str]:
    """Each value has as many digits as its error gives meaning to, and no fewer than four."""
    errors, width, freedom = np.sqrt(covariance.diagonal()), max(map(len, names)), m - len(names)
    lines = []
    for name, value, error, side in zip(names, values, errors, active, strict=True):
        spare = math.log10(abs(value) / error) if value and 0 < error < math.inf else 3
        text = f"{value:.{min(max(int(spare) + 3, 4), 15)}g}"
        spread = f"+/- {error:.3g}" if error < math.inf else "not determined"
        bound = ("", "  at its upper bound", "  at its lower bound")[side]
        lines.append(f"  {name:<{width}}  {text:>14}  {spread}{bound}")
    if freedom > 0:
        lines.append(
            f"  reduced chi-square {2 * cost / freedom:.6g}, with {freedom:,} degrees of freedom"
        )
    with np.errstate(all="ignore"):
        correlations = covariance / np.outer(errors, errors)
    pairs = [
        pair for pair in combinations(range(len(names)), 2) if abs(correlations[pair]) >= _STRONG
    ]
    pairs.sort(key=lambda pair: -abs(correlations[pair]))
    lines += [
        f"  correlation of {names[i]} and {names[j]}: {correlations[i, j]:+.4f}"
        for i, j in pairs[:_MAX_PAIRS]
    ]
    return lines
