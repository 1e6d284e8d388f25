"""Pictures of one run, coloured by the format of each gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpr2nb._base.extras import require
from mpr2nb._base.formats import FORMATS
from mpr2nb._base.inputs import choice
from mpr2nb._models.model import Model
from mpr2nb._solvers.result import Result

from .fonts import choose_fonts
from .tables import marked, printable

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
_BY_FORMAT = {fmt.name: colour for fmt, colour in zip(reversed(FORMATS), COLOURS, strict=False)}
_FIGURE = {"figsize": (6.4, 4.0), "layout": "constrained"}
_MOST_MARKERS = 300
_GRID = 120


def plot_convergence(result: Result, ax: Any = None, *, y: str = "grad_norm") -> Any:
    """Draw the course of a run, coloured by format.

    Parameters
    ----------
    result : Result
        Of a run with `history=True`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.
    y : {"grad_norm", "f"}, default "grad_norm"
        What to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = mp.plot_convergence(mp.minimize(mp.problem("ROSENBR"), history=True))
    """
    choice("grad_norm", "f")("y", y)
    history, ax = _history(result, y, "True"), axes(ax)
    values, formats = history[y], history["f_format" if y == "f" else "g_format"]
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0:
        ax.set_yscale("log")
    elif finite.min(initial=0) == 0 < finite.max(initial=0):  # an exact 0 has no logarithm
        ax.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(finite[finite > 0].min())))
    lines, labels = _trace(ax, history["nit"], values, formats, result.emulated)
    if y == "grad_norm" and 0 < result.tolerance < math.inf:
        lines.append(ax.axhline(result.tolerance, color="0.4", linestyle=":", linewidth=1))
        labels.append("tolerance")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration", ylabel="f" if y == "f" else "norm of the gradient")
    ax.grid(alpha=0.3)
    legend(ax, lines, labels, loc="best" if len(values) <= _MOST_MARKERS else "upper right")
    return ax


def plot_path(model: Model, result: Result, ax: Any = None) -> Any:
    """Draw the iterates over the contours of f.

    Parameters
    ----------
    model : Model
        With two variables.
    result : Result
        Of a run with `history="x"`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> model = mp.problem("ROSENBR")
    >>> ax = mp.plot_path(model, mp.minimize(model, history="x"))
    """
    if not isinstance(model, Model):
        raise TypeError("plot_path takes a Model and its result. Wrap f as Model(f, x0).")
    history = _history(result, "x", '"x"')
    path = np.array(history["x"])
    if model.n != 2 or path.shape[1] != 2:
        size = path.shape[1] if model.n == 2 else model.n
        raise ValueError(f"A path needs 2 variables, not {size}. Use plot_convergence.")
    ax = axes(ax)
    _contours(ax, model, path)
    lines, labels = _trace(ax, path[:, 0], path[:, 1], history["g_format"], result.emulated)
    lines += ax.plot(*path[0], "o", color="black", markerfacecolor="white", zorder=3)
    lines += ax.plot(*path[-1], "*", color="black", markersize=11, zorder=3)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    legend(ax, lines, [*labels, "start", "end"], loc="best")
    return ax


def axes(ax: Any) -> Any:
    return require("matplotlib.pyplot", "bench").subplots(**_FIGURE)[1] if ax is None else ax


def detached_axes() -> Any:
    """Axes that are only saved, so they need no window and do not pile up in pyplot."""
    return require("matplotlib.figure", "bench").Figure(**_FIGURE).subplots()


def legend(ax: Any, lines: Sequence[Any], labels: Sequence[str], **place: Any) -> None:
    """Matplotlib would drop a label that starts with _, and read one with $ as a formula."""
    box = ax.legend(lines, ["?"] * len(lines), fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=printable(label), parse_math=False)
    choose_fonts(box.get_texts())


def _history(result: Result, column: str, value: str) -> dict[str, Any]:
    history = getattr(result, "history", None)
    if not history or column not in history:
        raise ValueError(f"The result lacks that history. Solve with the option history={value}.")
    return dict(history)


def _trace(
    ax: Any, x: np.ndarray, y: np.ndarray, formats: np.ndarray, emulated: bool
) -> tuple[list[Any], list[str]]:
    """One line for each format. A segment has the colour of the point that it leads to."""
    lines, labels = [], []
    for name in (fmt.name for fmt in FORMATS if fmt.name in formats):
        ends = np.flatnonzero(formats == name)
        starts, gaps = np.maximum(ends - 1, 0), np.full(ends.size, np.nan)
        points = (np.column_stack([axis[starts], axis[ends], gaps]).ravel() for axis in (x, y))
        style = {"marker": "o" if len(x) <= _MOST_MARKERS else "", "markevery": (1, 3)}
        lines += ax.plot(*points, color=_BY_FORMAT[name], markersize=3.5, label=name, **style)
        labels.append(marked(name, emulated and name != "float64"))
    return lines, labels


def _contours(ax: Any, model: Model, path: np.ndarray) -> None:
    """Levels are quantiles of f, closer near its least value, so any scale of f shows its shape."""
    low, high = path.min(axis=0), path.max(axis=0)
    span = np.maximum(high - low, 0.1 * (high - low).max())
    margin = 0.15 * span if span.all() else np.maximum(1.0, 0.1 * abs(low))
    xs, ys = np.linspace(low - margin, high + margin, _GRID).T
    with model._lock:  # a picture is not part of the model's counts
        counts = model._counts.copy()
        try:
            values = np.ma.masked_invalid([[_value(model, x, y) for x in xs] for y in ys])
        finally:
            model._counts[:] = counts
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]])
    if values.count() and values.min() < values.max():
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0.08, 0.97, 12) ** 2))
        ax.contour(xs, ys, values, levels, colors="0.7", linewidths=0.6, linestyles="solid")


def _value(model: Model, x: float, y: float) -> float:
    point = np.array([x, y])
    try:
        return model.obj(model._bounds.require(point))
    except (ArithmeticError, ValueError):  # the grid may leave the bounds, or the function's domain
        return math.nan
