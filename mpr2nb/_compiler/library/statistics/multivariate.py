"""Log densities of vectors, with SciPy's arguments. If SciPy raises for a value, they are NaN."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._compiler.ir.constant import PI
from mpr2nb._compiler.ir.formulas import HALF_LOG_TAU
from mpr2nb._compiler.library.composed import refuse

from .elements import floats, log, log_gamma, log_rising, nan_unless, times_log

_OFF_SIMPLEX = 1e-9  # how far SciPy lets a Dirichlet point's sum be from 1
_OFF_ONE = 10 * 2.0**-52  # and the sum of a multinomial's chances
_SMALL_CHANCE = 1e-3  # below it, 1 minus the other chances has lost too many digits


def _squeezed(value: Any) -> Any:
    return np.squeeze(value) if np.ndim(value) else value


def _whitened(x: Any, mean: Any, cov: Any) -> tuple[Any, Any, int]:
    """Each point's squared distance, half the log determinant, and the dimension."""
    x, cov = floats(x, 1.0 if cov is None else cov)
    mean = np.zeros(len(cov) if cov.ndim == 2 else 1) if mean is None else floats(mean)[0]
    n = mean.size
    if (n > 1 and mean.ndim > 1) or cov.ndim > 2 or (cov.ndim and cov.size != n**cov.ndim):
        refuse("a mean and a covariance whose shapes do not fit")
    offsets = (np.expand_dims(x, -1) if n == 1 and x.ndim < 2 else x) - np.ravel(mean)
    if cov.ndim < 2:
        variances = cov * np.ones(n)
        return np.sum(offsets**2 / variances, axis=-1), 0.5 * np.sum(np.log(variances)), n
    factor = np.linalg.cholesky(cov)
    if offsets.ndim == 1:
        white = _solved(factor, offsets)
    else:  # a product with the inverse takes one pass over the points
        white = offsets @ _solved(factor, np.eye(n)).T
    return np.sum(white**2, axis=-1), np.sum(np.log(np.diagonal(factor))), n


def _solved(factor: Any, b: Any) -> Any:
    from scipy.linalg import solve_triangular

    return solve_triangular(factor, b, lower=True, check_finite=False)


def _normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    distance, log_size, n = _whitened(x, mean, cov)
    return _squeezed(-0.5 * distance - (log_size + n * HALF_LOG_TAU))


def _student(
    x: Any, loc: Any = None, shape: Any = 1, df: Any = 1, allow_singular: bool = False
) -> Any:
    (distance, log_size, n), (df,) = _whitened(x, loc, shape), floats(1 if df is None else df)
    peak = log_rising(0.5 * df, 0.5 * n) - 0.5 * n * np.log(df * PI) - log_size
    return _squeezed(peak - 0.5 * (df + n) * np.log1p(distance / df))


def _dirichlet(x: Any, alpha: Any) -> Any:
    """The components run down the first axis, and the last may be left out."""
    x, alpha = floats(x, alpha)
    if alpha.ndim != 1 or x.ndim not in (1, 2) or len(alpha) - len(x) not in (0, 1):
        refuse("a Dirichlet point and parameters whose shapes do not fit")
    if len(x) < len(alpha):
        x = np.concatenate((x, 1 - np.sum(x, axis=0, keepdims=True)))
    terms = np.sum(times_log(alpha - 1, log(x.T)), axis=-1)
    scaling = log_gamma(np.sum(alpha)) - np.sum(log_gamma(alpha)) + nan_unless(np.all(alpha > 0))
    on_simplex = abs(np.sum(x, axis=0) - 1) <= _OFF_SIMPLEX
    return _squeezed(terms + scaling + nan_unless(on_simplex))


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    """As in SciPy, the last chance is whatever the others leave."""
    x, n, p = floats(x, n, p)
    if not (x.ndim and p.ndim and x.shape[-1] == p.shape[-1]):
        refuse("counts and chances whose shapes do not fit")
    n, first, given = np.trunc(n), p[..., :-1], p[..., -1]
    rest = 1 - np.sum(first, axis=-1)
    last = np.where((abs(rest - given) > _OFF_ONE) | (given > _SMALL_CHANCE), rest, given)
    terms = np.sum(times_log(x[..., :-1], log(first)), axis=-1) + times_log(x[..., -1], log(last))
    value = terms + log_gamma(n + 1) - np.sum(log_gamma(x + 1), axis=-1)
    is_outside = np.any((x < 0) | (x != np.floor(x)), axis=-1) | (np.sum(x, axis=-1) != n)
    valid = np.all(first >= 0, axis=-1) & (last >= 0) & (n >= 0)
    return np.where(is_outside, -np.inf, value) + nan_unless(valid)


class Joint(NamedTuple):
    log_density: Callable[..., Any]
    parameters: str  # also the attributes of a frozen one
    density: str = "pdf"


# The matrices that the constructors of `scipy.stats.Covariance` stand for.
COVARIANCES: dict[str, Callable[..., Any]] = {
    "from_diagonal": lambda diagonal: np.diag(*floats(diagonal)),
    "from_cholesky": lambda cholesky: np.tril(*floats(cholesky)) @ np.tril(*floats(cholesky)).T,
    "from_precision": lambda precision: np.linalg.inv(*floats(precision)),
}
MULTIVARIATE = {
    "multivariate_normal": Joint(_normal, "mean cov"),
    "multivariate_t": Joint(_student, "loc shape df"),
    "dirichlet": Joint(_dirichlet, "alpha"),
    "multinomial": Joint(_multinomial, "n p", "pmf"),
}
