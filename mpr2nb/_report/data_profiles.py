"""Data profiles, as defined by Moré and Wild (SIAM J. Optim. 20, 2009)."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpr2nb._base.inputs import fraction

from .plots import axes
from .profiles import PROBLEM, cost_table, draw_shares, shares_within

if TYPE_CHECKING:
    import pandas as pd

USUAL_ACCURACY = 1e-5


def _descents(runs: pd.DataFrame) -> list[list[list[float]]]:
    texts = runs["descent"] if "descent" in runs else [None] * len(runs)
    return [json.loads(text) if isinstance(text, str) else [] for text in texts]


def has_descents(runs: pd.DataFrame) -> bool:
    """Whether every run that ended has one. Release 0.1.0 stored none."""
    ended = runs[runs["nfev"].notna()]
    return not ended.empty and all(_descents(ended))


def budget_table(
    runs: pd.DataFrame, solvers: Sequence[str], accuracy: float | None
) -> pd.DataFrame:
    """Problems by solvers: the evaluations needed, in units of n + 1, or infinity."""
    if accuracy is None:
        runs = runs.assign(needed=runs["nfev"] + runs["njev"] + runs["nhev"])
    else:
        needed = _needed(runs, fraction("accuracy", accuracy))
        runs = runs.assign(needed=needed, success=[count < math.inf for count in needed])
    return cost_table(runs, solvers, lambda run: run["needed"] / (run["n"] + 1))


def _needed(runs: pd.DataFrame, accuracy: float) -> list[float]:
    """Until f is within that share of its fall from x0 to the least that any run has found."""
    if not has_descents(runs):
        raise ValueError(
            "These runs do not all record how f fell, which an accuracy needs. Leave it out, or "
            "run the benchmark again in a new folder."
        )
    places = runs.groupby(PROBLEM, dropna=False).ngroup()
    descents = list(zip(places, _descents(runs), strict=True))
    least: dict[int, float] = {}
    for place, descent in descents:
        least[place] = min([least.get(place, math.inf), *(f for _, f in descent)])
    needed = []
    for place, descent in descents:
        target = least[place] + accuracy * (descent[0][1] - least[place]) if descent else 0.0
        needed.append(next((count for count, f in descent if f <= target), math.inf))
    return needed


def data_profile(budgets: pd.DataFrame) -> pd.DataFrame:
    return shares_within(budgets.to_numpy(), 0.0, budgets, "budget")


def goal(accuracy: float | None) -> str:
    return "the stopping test" if accuracy is None else f"{accuracy:g} of the fall in f"


def draw_data_profile(
    budgets: pd.DataFrame, labels: list[str], accuracy: float | None, total: int, ax: Any
) -> Any:
    shares, ax = data_profile(budgets), axes(ax)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlim(0, max(2.0, 1.2 * shares.index[-1]))
    label = f"evaluations / (n + 1), to reach {goal(accuracy)}"
    return draw_shares(shares, labels, label, (len(budgets), total), ax)
