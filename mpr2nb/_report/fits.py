"""The picture of a fitted curve."""

from statistics import NormalDist
from typing import Any

import numpy as np

from mpr2nb._base.extras import require
from mpr2nb._base.inputs import fraction
from mpr2nb._fitting.curve import CurveFit

from .plots import COLOURS, legend

_POINTS = 400  # of the curve
_MOST_BARS, _MOST_MARKERS = 300, 20_000
_STEP = 1e-3  # of a standard deviation, in the differences that give the band


def plot_fit(fit: CurveFit, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw the data, the fitted curve with its confidence band, and the residuals.

    With several independent variables, the points are drawn in their order.

    Parameters
    ----------
    fit : CurveFit
        What `curve_fit` returned, before it is unpacked.
    ax : pair of matplotlib.axes.Axes, optional
        Where to draw the curve and the residuals. By default in a new figure.
    level : float, default 0.95
        The band's confidence, for a model that is linear within its errors.

    Returns
    -------
    tuple of matplotlib.axes.Axes
        The two axes.

    Examples
    --------
    >>> fit = mp.curve_fit(lambda t, slope: slope * t, [1, 2, 3], [2.1, 3.9, 6.2])
    >>> upper, lower = mp.plot_fit(fit)
    """
    if not isinstance(fit, CurveFit):
        raise TypeError(
            "plot_fit takes the whole of what curve_fit returns: fit = mp.curve_fit(...)."
        )
    level, f, data = fraction("level", level), fit._curve.f, fit._curve.data
    top, bottom = _axes(ax)
    y, sigma = data.y.ravel(), data.sigma
    residuals = y - _curve(f, data.x, fit[0], data.y.shape)
    is_line = isinstance(data.x, np.ndarray) and data.x.shape == y.shape
    x = data.x if is_line else np.arange(y.size)
    across, given, shape = x, data.x, data.y.shape
    if is_line:
        across, given, shape = _finer(f, x, fit[0])
    curve, half = _curve(f, given, fit[0], shape), _half_width(fit, given, shape, level)
    order, some = np.argsort(across), slice(None, None, 1 + y.size // _MOST_MARKERS)
    style = {"fmt": "o", "markersize": 3, "color": COLOURS[0], "elinewidth": 0.8}
    bars = sigma if y.size <= _MOST_BARS else None
    drawn = [top.errorbar(x[some], y[some], bars, **style)]
    drawn += top.plot(across[order], curve[order], color=COLOURS[4], zorder=3)
    labels = ["data", "fit"]
    if np.isfinite(half).all():
        ends = (curve - half)[order], (curve + half)[order]
        drawn.append(
            top.fill_between(across[order], *ends, color=COLOURS[4], alpha=0.25, linewidth=0)
        )
        labels.append(f"{100 * level:g}% confidence")
    bottom.errorbar(x[some], residuals[some], bars, **style)
    bottom.axhline(0, color="0.4", linewidth=0.8)
    top.set(ylabel="y")
    bottom.set(xlabel="x" if is_line else "observation", ylabel="data - fit")
    legend(top, drawn, labels, loc="best" if y.size <= _MOST_BARS else "upper right")
    return top, bottom


def _axes(given: Any) -> Any:
    if given is None:
        shape = {"figsize": (6.4, 4.8), "layout": "constrained", "height_ratios": (3, 1)}
        return require("matplotlib.pyplot", "bench").subplots(2, sharex=True, **shape)[1]
    if np.size(given) == 1:
        raise TypeError("ax is a pair of axes, for the curve and for the residuals.")
    return given


def _curve(f: Any, x: Any, parameters: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.asarray(f(x, *parameters), float), shape).ravel()


def _finer(f: Any, x: np.ndarray, parameters: np.ndarray) -> tuple[Any, Any, tuple[int, ...]]:
    """Points between the data too, if the model's value at each depends on that point alone."""
    if x.size < _POINTS:
        fine = np.concatenate([x, np.linspace(x.min(), x.max(), _POINTS)])
        try:
            at_data = _curve(f, fine, parameters, fine.shape)[: x.size]
            if np.allclose(at_data, _curve(f, x, parameters, x.shape), 1e-6, 0):
                return fine, fine, fine.shape
        except (ValueError, IndexError):  # it holds arrays of the data's length
            pass
    return x, x, x.shape


def _half_width(fit: CurveFit, x: Any, shape: tuple[int, ...], level: float) -> np.ndarray:
    """From differences along the covariance's own axes, so that correlations cancel nothing."""
    from scipy.special import stdtrit

    errors, curve = fit.errors, fit._curve
    if not np.isfinite(errors).all():
        return np.array(np.inf)
    units = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(fit[1] / np.outer(units, units))
    total = np.zeros(shape).ravel()
    for move in _STEP * np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * units:
        ends = [curve.bounds.clip(fit[0] + sign * move) for sign in (1, -1)]
        kept = 1 + all(
            np.array_equal(end, fit[0] + s * move) for end, s in zip(ends, (1, -1), strict=True)
        )
        total += (
            (_curve(curve.f, x, ends[0], shape) - _curve(curve.f, x, ends[1], shape))
            / (kept * _STEP)
        ) ** 2
    freedom, tail = curve.data.y.size - errors.size, (1 + level) / 2
    return np.sqrt(total) * (
        NormalDist().inv_cdf(tail) if curve.absolute else stdtrit(freedom, tail)
    )
