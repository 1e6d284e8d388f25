"""Performance profiles, as defined by Dolan and Moré (Math. Program. 91, 2002)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mpr2nb._base.extras import require
from mpr2nb._base.inputs import number, suggestion

from .fonts import choose_fonts
from .plots import COLOURS, axes, legend

if TYPE_CHECKING:
    import pandas as pd

Cost = str | Callable[[Any], float]
COSTS = ("time", "evaluations", "modelled_time", "modelled_energy")
PROBLEM = ["source", "problem", "n"]  # the columns that tell problems apart
_DASHES = ("-", "--", "-.", ":")
_cost = number("a number, 0 or more", lambda value: value >= 0)


def cost_table(runs: pd.DataFrame, solvers: Sequence[str], cost: Cost) -> pd.DataFrame:
    """Problems by solvers, with infinity for a failure. Only problems that all have tried count."""
    measure, tried = _measure(runs, cost), runs[runs["status"] != "skipped"]
    places = tried.groupby(PROBLEM, dropna=False).ngroup()
    table = np.full((len(set(places)), len(solvers)), np.nan)
    for place, (_, run) in zip(places, tried.iterrows(), strict=True):
        what = f"The cost of {run['solver']} on {run['problem']}"
        value = _cost(what, measure(run)) if run["success"] else math.inf
        table[place, solvers.index(run["solver"])] = value
    return require("pandas", "bench").DataFrame(table, columns=solvers).dropna()


def _measure(runs: pd.DataFrame, cost: Cost) -> Callable[[Any], Any]:
    if callable(cost):
        return cost
    name = str(cost).strip().replace("-", "_").replace(" ", "_").replace("modeled", "modelled")
    if name == "evaluations":
        return lambda run: run["nfev"] + run["njev"] + run["nhev"]
    known = ["evaluations", *runs.select_dtypes("number")]
    if (column := cost if cost in known else name) not in known:
        raise ValueError(f"Unknown cost {cost!r}. {suggestion(name, known)}")
    return lambda run: run[column]


def shares_within(values: np.ndarray, least: float, costs: pd.DataFrame, name: str) -> pd.DataFrame:
    """For `least` and each finite value, the share of each column that is within it."""
    if costs.empty:
        raise ValueError(
            "There is no problem that every solver has tried, so there is no profile. Finish the "
            "benchmark, or leave out the solvers that skipped problems."
        )
    steps = np.union1d([least], values[np.isfinite(values)])
    within = [np.searchsorted(np.sort(column), steps, side="right") for column in values.T]
    shares = require("pandas", "bench").DataFrame(np.transpose(within) / len(costs), index=steps)
    return shares.set_axis(costs.columns, axis=1).rename_axis(name)


def profile(costs: pd.DataFrame) -> pd.DataFrame:
    values = costs.to_numpy()
    best = values.min(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        ratios = np.where(values == best, 1.0, values / best)  # costs of 0 tie
    ratios[np.isinf(values)] = np.inf
    return shares_within(ratios, 1.0, costs, "tau")


def cost_name(cost: Cost) -> str:
    return str(getattr(cost, "__name__", cost)).replace("_", " ").replace("<lambda>", "cost")


def _styles() -> Iterator[dict[str, Any]]:
    """The numbers of colours and dashes share no factor, so every pair comes before any repeats."""
    for turn in itertools.count():
        marker = {"marker": (turn + 2, 0, 0), "markevery": 0.1, "markersize": 5} if turn else {}
        for k in range(len(COLOURS) * len(_DASHES)):
            yield {
                "color": COLOURS[k % len(COLOURS)],
                "linestyle": _DASHES[k % len(_DASHES)],
            } | marker


def draw_profile(costs: pd.DataFrame, labels: list[str], cost: Cost, total: int, ax: Any) -> Any:
    shares, ax = profile(costs), axes(ax)
    end = max(2.0, shares.index[-1] ** 1.05)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(lambda tau, _: f"{tau:.0f}" if tau < 1e5 else f"{tau:.0e}")
    ax.set_xlim(1, end)
    label = f"within this factor of the least {cost_name(cost)}"
    return draw_shares(shares, labels, label, (len(costs), total), ax)


def draw_shares(
    shares: pd.DataFrame, labels: list[str], label: str, problems: tuple[int, int], ax: Any
) -> Any:
    """On axes whose range is set. `problems` has the number that count, and the number in all."""
    (counted, total), steps, lines = problems, [*shares.index, ax.get_xlim()[1]], []
    for k, style in zip(range(len(labels)), _styles(), strict=False):
        curve = shares.iloc[:, k]
        lines += ax.step(steps, [*curve, curve.iloc[-1]], where="post", **style)
    ax.set(ylim=(-0.02, 1.02), ylabel="share of problems solved")
    choose_fonts([ax.set_xlabel(label, parse_math=False)])
    count = f"{counted} problem{'s' * (counted != 1)}"
    rest = f" ({total - counted} left out: not tried by all)" if counted < total else ""
    ax.set_title(count + rest, fontsize="medium")
    ax.grid(alpha=0.3)
    if (width := max(map(len, labels))) <= 20 and len(labels) <= 6:
        legend(ax, lines, labels, loc="best")
    else:  # it would hide the curves
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "frameon": False}
        legend(ax, lines, labels, ncols=max(1, min(3, 90 // (width + 8))), **below)
    return ax
