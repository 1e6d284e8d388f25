"""The data of a curve fit, checked, and the weights that make its errors independent."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Observations(NamedTuple):
    x: Any
    y: np.ndarray
    weights: np.ndarray | None  # 1 / sigma, or the inverse of a covariance's Cholesky factor
    sigma: np.ndarray | None  # the standard deviations


def whitened(values: Any, weights: Any) -> Any:
    """Residuals, or a Jacobian with a row for each."""
    if weights is None:
        return values
    if weights.ndim == 2:
        return weights @ values
    return (values.T * weights).T


def observations(x: Any, y: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> Observations:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")
    y = _numbers("ydata", y)
    x = as_xdata(x)
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    arrays = {"ydata": y} | ({"xdata": x} if isinstance(x, np.ndarray) else {})
    checks = nan_policy is None if check_finite is None else check_finite
    for name, array in arrays.items():
        if checks and not np.isfinite(array).all():
            at = ", ".join(map(str, np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]))
            raise ValueError(
                f"array must not contain infs or NaNs, but {name}[{at}] is one. Remove that point, "
                "or pass nan_policy='omit'."
            )
        if nan_policy == "raise" and np.isnan(array).any():
            raise ValueError(f"The input contains nan values, in {name}. Pass nan_policy='omit'.")
    sigma = None if sigma is None else _shaped(_numbers("sigma", sigma), y)
    if nan_policy == "omit":
        x, y, sigma = _without_nan(x, y, sigma)
    return Observations(x, y, *_weights(sigma, y))


def as_xdata(x: Any) -> Any:
    """A column is matched by position, as SciPy does. Any other object is f's to understand."""
    is_column = type(x).__name__ in ("Series", "Index") and x.dtype.kind in "iuf"
    is_array = is_column or isinstance(x, list | tuple | np.ndarray | range)
    return _numbers("xdata", x) if is_array else x


def _numbers(name: str, given: Any) -> np.ndarray:
    if type(given) is np.ndarray and given.dtype == float:
        return given
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex (fit the real and imaginary parts side by side)")
        if np.ma.is_masked(given):
            return given.astype(float).filled(np.nan)
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, but {error}.") from None


def _shaped(sigma: np.ndarray, y: np.ndarray) -> np.ndarray:
    if sigma.size == 1:
        return np.full(y.size, sigma.item())
    if sigma.shape not in ((y.size,), (y.size, y.size)):
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}. Give {y.size} standard deviations, or a "
            f"{y.size} x {y.size} covariance matrix."
        )
    return sigma


def _without_nan(x: Any, y: np.ndarray, sigma: Any) -> tuple[Any, np.ndarray, Any]:
    if not (isinstance(x, np.ndarray) and y.ndim == 1 and x.shape[-1:] == y.shape):
        raise ValueError(
            "nan_policy='omit' needs an array as xdata, whose last axis is as long as ydata. "
            "Remove the points yourself."
        )
    kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, y.size).any(axis=0))
    if not kept.any():
        raise ValueError("`ydata` must not be empty, but every point holds a NaN.")
    if sigma is not None:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return x[..., kept], y[kept], sigma


def _weights(sigma: np.ndarray | None, y: np.ndarray) -> tuple[Any, Any]:
    if sigma is None:
        return None, None
    if y.ndim != 1:
        raise ValueError("With `sigma`, ydata must be a vector. Flatten it, and what f returns.")
    if sigma.ndim == 1:
        if (wrong := (sigma == 0) | np.isnan(sigma)).any():
            k = int(np.argmax(wrong))
            raise ValueError(f"sigma[{k}] is {sigma[k]}. Give every point an error above 0.")
        return 1 / sigma, abs(sigma)
    from scipy.linalg import cholesky, solve_triangular

    try:
        factor = cholesky(sigma, lower=True)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError("`sigma` must be positive definite, as a covariance matrix is.") from None
    inverse = solve_triangular(factor, np.eye(y.size), lower=True)
    return np.ascontiguousarray(inverse), np.sqrt(sigma.diagonal())
