"""What the fits return for a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._solvers.result import Result
from mpr2nb._solvers.results import Results

from .result import CODES, FitResult, scipy_status


def bare_fit(result: Result, residuals: np.ndarray | None = None) -> FitResult:
    """With no Jacobian."""
    assert result.jac is not None
    values = np.full(1, np.nan) if residuals is None else residuals
    counts = result.active_mask, result.nfev, result.njev, scipy_status(result)
    return FitResult(result.x, result.fun, values, result.jac, *counts, result)


class FitResults(Results):
    """The ends of a batch of `least_squares`, with SciPy's names. `fits[k]` is one `FitResult`.

    Residuals and Jacobians are not stored. They are computed from the data when they are read.

    Parameters
    ----------
    table : object
        The outcomes, as the batch stored them.
    complete : callable, optional
        Makes a `FitResult` of an item's result.

    Examples
    --------
    >>> fits = mp.least_squares(lambda x, y: x - y, [0.0], args=(mp.each([[1, 3], [2, 6]]),))
    >>> fits.cost.round(9), fits[1].fun.round(9)
    (array([1., 4.]), array([ 2., -2.]))
    """

    _VALUE = "cost"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_complete": _without_data}

    @property
    def cost(self) -> np.ndarray:
        """Half the sum of each item's squared residuals, or of their losses."""
        return self._table.fun

    @property
    def fun(self) -> Any:
        """The residuals: an array if all items have as many, and otherwise a list."""
        return _stacked([fit.fun for fit in self], np.isfinite(self.cost))

    @property
    def jac(self) -> Any:
        """The Jacobians, in the same way."""
        known = np.isfinite(self.cost)
        return _stacked([self[k].jac if known[k] else None for k in range(len(self))], known)

    @property
    def grad(self) -> np.ndarray:
        """The gradients of `cost`."""
        return self._table.jac

    @property
    def status(self) -> np.ndarray:
        """SciPy's codes: above 0 for a success, 0 at a limit, and below 0 otherwise."""
        failures = np.array([CODES.get(status, -1) for status in self._statuses()])
        return np.where(self.success, 1 + (self.grad_norm != 0), failures)


def _without_data(k: int, result: Result) -> FitResult:
    return bare_fit(result)


def _stacked(parts: list[Any], known: np.ndarray) -> Any:
    given = [part for part, is_known in zip(parts, known, strict=True) if is_known]
    if len({part.shape for part in given}) != 1 or not isinstance(given[0], np.ndarray):
        return parts
    whole = np.full((len(parts), *given[0].shape), np.nan)
    whole[known] = given
    return whole


class CurveFits(tuple[Any, ...]):
    """The tuple of parameters and covariances that `curve_fit` gives for a batch.

    Parameters
    ----------
    items : tuple
        Those two, with a row for each item, and three more with `full_output`.
    names : list of str
        The parameters' names.
    results : Results
        The runs.

    Examples
    --------
    >>> fits = mp.curve_fit(lambda t, slope: slope * t, [1, 2], mp.each([[1, 2.5], [3, 6]]))
    >>> fits[0].round(3), fits.errors.round(3)[0], fits.results.success
    (array([[1.2],
           [3. ]]), array([0.1]), array([ True,  True]))
    """

    _names: list[str]
    _results: Results

    def __new__(cls, items: tuple[Any, ...], names: list[str], results: Results) -> CurveFits:
        fits = super().__new__(cls, items)
        fits._names, fits._results = names, results
        return fits

    def __reduce__(self) -> tuple[Any, ...]:
        return CurveFits, (tuple(self), self._names, self._results)

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return self._names

    @property
    def errors(self) -> np.ndarray:
        """Their standard errors, with a row for each item."""
        return np.sqrt(self[1].diagonal(axis1=1, axis2=2))

    @property
    def results(self) -> Results:
        """The runs, as minimizations of half the chi-square. They say why an item failed."""
        return self._results

    def to_frame(self) -> Any:
        """A table with a row for each item. It needs pandas.

        Returns
        -------
        DataFrame
            With each parameter and its standard error, the cost, the status and the counts.

        Examples
        --------
        >>> fits = mp.curve_fit(lambda t, slope: slope * t, [1, 2], mp.each([[1, 2.5], [3, 6]]))
        >>> list(fits.to_frame())[:3]
        ['slope', 'slope_error', 'cost']
        """
        columns: dict[str, Any] = {}
        for name, values, errors in zip(self._names, self[0].T, self.errors.T, strict=True):
            columns |= {name: values, f"{name}_error": errors}
        return self._results._frame(columns, "cost")

    def __repr__(self) -> str:
        found = ~np.isnan(self[0]).any(axis=1)
        lines = [f"Fits of {found.size:,} items, of which {(~found).sum():,} failed"]
        width = max(map(len, self._names))
        for name, values in zip(self._names, self[0][found].T, strict=True) if found.any() else ():
            least, middle, most = np.quantile(values, [0, 0.5, 1])
            lines.append(f"  {name:<{width}}  median {middle:.6g}, from {least:.6g} to {most:.6g}")
        return "\n".join(lines)
