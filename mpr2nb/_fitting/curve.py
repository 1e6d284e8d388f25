"""What `curve_fit` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._models.bounds import Bounds
from mpr2nb._solvers.result import Result

from .covariance import table
from .observations import Observations


class Curve(NamedTuple):
    f: Callable[..., Any]
    data: Observations
    names: list[str]
    result: Result
    bounds: Bounds
    absolute: bool  # sigma was taken at its word


class CurveFit(tuple[Any, ...]):
    """SciPy's tuple of the parameters and their covariance, which prints as a table.

    Parameters
    ----------
    items : tuple
        Those two, and three more with `full_output`.
    curve : object
        The model and the data, for `plot_fit`.

    Examples
    --------
    >>> fit = mp.curve_fit(lambda t, slope: slope * t, [1, 2, 3], [2.1, 3.9, 6.2])
    >>> print(fit)
    Fit of 3 points
      slope           2.036  +/- 0.0388
      reduced chi-square 0.0210714, with 2 degrees of freedom
    """

    _curve: Curve

    def __new__(cls, items: tuple[Any, ...], curve: Curve) -> CurveFit:
        fit = super().__new__(cls, items)
        fit._curve = curve
        return fit

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # so that lambdas and closures travel too

        curve = self._curve
        return _restore, (tuple(self), cloudpickle.dumps((curve.f, tuple(curve.data), *curve[2:])))

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return self._curve.names

    @property
    def errors(self) -> np.ndarray:
        """Their standard errors."""
        return np.sqrt(self[1].diagonal())

    @property
    def result(self) -> Result:
        """The run, as a minimization of half the chi-square."""
        return self._curve.result

    def __repr__(self) -> str:
        curve, m = self._curve, self._curve.data.y.size
        rows = table(
            curve.names, self[0], self[1], curve.result.fun, m, curve.bounds.active(self[0])
        )
        return "\n".join([f"Fit of {m:,} points", *rows])


def _restore(items: tuple[Any, ...], payload: bytes) -> CurveFit:
    import pickle

    f, data, *rest = pickle.loads(payload)
    return CurveFit(items, Curve(f, Observations(*data), *rest))
