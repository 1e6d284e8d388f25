"""Tables and figures from the runs of a benchmark."""

from __future__ import annotations

import os
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpr2nb._base.extras import require
from mpr2nb._base.formats import FORMATS
from mpr2nb._base.inputs import choice, suggestion
from mpr2nb._bench.frame import as_frame, modelled_cost
from mpr2nb._bench.records import read_folder

from .data_profiles import (
    USUAL_ACCURACY,
    budget_table,
    data_profile,
    draw_data_profile,
    goal,
    has_descents,
)
from .page import page
from .profiles import COSTS, PROBLEM, Cost, cost_name, cost_table, draw_profile, profile
from .tables import STYLES, marked, render

if TYPE_CHECKING:
    import pandas as pd

TABLES = ("runs", "summary", "savings")
_NEEDED = [*PROBLEM, "solver", "status", "success", "emulated", "method", "time", "problem_digest"]
_BASELINES = ("r2", "lbfgs", "scipy-lbfgsb")
_SAVINGS = {"f_time": ("obj", 1), "f_energy": ("obj", 2)}
_SAVINGS |= {"g_time": ("grad", 1), "g_energy": ("grad", 2)}
_MIXED = {
    "stopping tests or limits": ["atol", "rtol", "max_iter", "max_eval", "max_time"],
    "CPUs": ["cpu"],
    "releases of mpr2nb": ["version"],
}


def report(runs: pd.DataFrame | str | os.PathLike[str], baseline: str | None = None) -> Report:
    """Make tables, performance profiles and data profiles from a benchmark.

    Parameters
    ----------
    runs : DataFrame or path
        Rows that `benchmark` returned, or its folder.
    baseline : str, optional
        The label of the solver that savings are relative to: by default R2, or else an
        L-BFGS.

    Returns
    -------
    Report
        It prints as tables, and has `runs`, `notes`, `summary()`, `savings()`, `profile()`,
        `plot_profile()`, `data_profile()`, `plot_data_profile()`, `table()` and `html()`.

    Examples
    --------
    >>> runs = mp.benchmark(["mpr2-lbfgs"], ["ROSENBR"], workers=1, progress=False)
    >>> mp.report(runs).summary()["solved"].tolist()
    [1]
    """
    if isinstance(runs, str | os.PathLike):
        records = read_folder(Path(runs).expanduser())
        records.sort(key=lambda r: (r["solver"]["position"], r["solver"]["label"], r["finished"]))
        runs = as_frame(records)
        order = list(dict.fromkeys(runs["solver"]))
        return Report(runs.sort_values(["problem", "n"], kind="stable"), order, baseline)
    if not isinstance(runs, require("pandas", "bench").DataFrame):
        raise TypeError(f"report takes a folder or a DataFrame, not {type(runs).__name__}.")
    if missing := [name for name in _NEEDED if name not in runs]:
        raise ValueError(f"The runs have no column {missing[0]!r}. Keep all that benchmark gave.")
    if runs.empty:
        raise ValueError("There are no runs to report on. Check the rows that you selected.")
    return Report(runs, list(dict.fromkeys(runs["solver"])), baseline)


class Report:
    """`runs` has a row for each run, and `notes` says what could mislead in a comparison."""

    def __init__(self, runs: pd.DataFrame, solvers: list[str], baseline: str | None) -> None:
        self.runs = runs.drop_duplicates([*PROBLEM, "solver"], keep="last").reset_index(drop=True)
        self._solvers = solvers
        if baseline is not None and baseline not in solvers:
            raise ValueError(f"No solver is labelled {baseline!r}. {suggestion(baseline, solvers)}")
        usual = (label for kind in _BASELINES for label in runs["solver"][runs["method"] == kind])
        self.baseline = next(usual, None) if baseline is None else baseline
        self.notes = _notes(self.runs, len(runs) - len(self.runs))
        for note in self.notes:
            warnings.warn(note, stacklevel=3)

    def __repr__(self) -> str:
        return self.table(*self._tables()[1:])

    def _tables(self) -> tuple[str, ...]:
        return TABLES if self.baseline is not None and len(self._solvers) > 1 else TABLES[:2]

    def _of(self, solver: str) -> pd.DataFrame:
        return self.runs[self.runs["solver"] == solver]

    def summary(self) -> pd.DataFrame:
        """A row for each solver. Totals are over all of its runs, solved or not."""
        rows = [{"solver": solver} | _totals(self._of(solver)) for solver in self._solvers]
        return require("pandas", "bench").DataFrame(rows)

    def savings(self) -> pd.DataFrame:
        """The share of the baseline's cost that each other solver saves; negative if it is dearer.

        A solver that gives up early looks thrifty, so totals are taken both over the problems that
        the two solve and over all on which they ran to an end.
        """
        if "savings" not in self._tables():
            raise ValueError(
                "Savings need a baseline and another solver. Add r2 to the benchmark, or name one "
                "of its solvers as the baseline."
            )
        base, rows = self._of(str(self.baseline)).dropna(subset="nfev").set_index(PROBLEM), []
        others = [solver for solver in self._solvers if solver != self.baseline]
        for over in ("both solved", "all"):
            for solver in others:
                own, theirs = self._of(solver).set_index(PROBLEM).align(base, "inner", axis=0)
                kept = own["nfev"].notna() if over == "all" else own["success"] & theirs["success"]
                named = {"solver": solver, "baseline": self.baseline, "over": over}
                rows.append(named | _saved(own[kept], theirs[kept]))
        return require("pandas", "bench").DataFrame(rows)

    def profile(self, cost: Cost = "time") -> pd.DataFrame:
        """The share of problems that each solver solves within a factor tau of the least cost.

        `cost` is "time", "evaluations", "modelled_time", "modelled_energy", another column, or a
        function of a row. The index holds each tau at which a curve steps up.
        """
        return profile(cost_table(self.runs, self._solvers, cost))

    def plot_profile(self, cost: Cost = "time", ax: Any = None) -> Any:
        """Draw `profile(cost)`, and return the Matplotlib axes."""
        costs = cost_table(self.runs, self._solvers, cost)
        return draw_profile(costs, self._labels(), cost, self._problems(), ax)

    def data_profile(self, accuracy: float | None = None) -> pd.DataFrame:
        """The share of problems that each solver solves within a budget of evaluations.

        The index holds each budget at which a curve steps up, in units of n + 1. Solved means
        that the stopping test is passed or, with an `accuracy` such as 1e-5, that no more than
        that share is left of f's fall from x0 to the least value that any run has found.
        """
        return data_profile(budget_table(self.runs, self._solvers, accuracy))

    def plot_data_profile(self, accuracy: float | None = None, ax: Any = None) -> Any:
        """Draw `data_profile(accuracy)`, and return the Matplotlib axes."""
        budgets = budget_table(self.runs, self._solvers, accuracy)
        return draw_data_profile(budgets, self._labels(), accuracy, self._problems(), ax)

    def _labels(self) -> list[str]:
        return [marked(solver, self._of(solver)["emulated"].any()) for solver in self._solvers]

    def _problems(self) -> int:
        return len(self.runs.drop_duplicates(PROBLEM))

    def table(self, *names: str, format: str = "text") -> str:
        """Any of "runs", "summary" and "savings" as "text", "markdown", "latex" or "csv".

        With no name it gives them all, except in CSV, which holds one table: the runs.
        """
        choice(*STYLES)("format", format)
        names = names or (TABLES[:1] if format == "csv" else self._tables())
        if format == "csv" and len(names) > 1:
            raise ValueError("CSV holds one table. Ask for them one at a time.")
        return "\n".join(render(name, self._frame(name), format) for name in names)

    def _frame(self, name: str) -> pd.DataFrame:
        choice(*TABLES)("table", name)
        return self.runs if name == "runs" else getattr(self, name)()

    def html(
        self,
        path: str | os.PathLike[str] | None = None,
        *costs: Cost,
        accuracy: float | None = None,
    ) -> str:
        """One page with every table and profile, and more for `costs`. It needs no other file.

        Its second data profile is for `accuracy`, by default 1e-5.
        """
        tables = {name: self._frame(name) for name in self._tables()[1:]}
        shared = not cost_table(self.runs, self._solvers, "time").empty
        if accuracy is None and has_descents(self.runs):
            accuracy = USUAL_ACCURACY
        figures = {
            "performance profiles": [
                (f"Profile of {cost_name(cost)}", partial(self.plot_profile, cost))
                for cost in dict.fromkeys([*COSTS, *costs])
            ],
            "data profiles": [
                (f"Data profile for {goal(each)}", partial(self.plot_data_profile, each))
                for each in dict.fromkeys([None, accuracy])
            ],
        }
        text = page(self.runs, self.notes, tables, figures if shared else {})
        if path is not None:
            Path(path).write_text(text, encoding="utf-8", errors="replace")
        return text


def _totals(runs: pd.DataFrame) -> dict[str, Any]:
    counts = {fmt.bits: 0 for fmt in FORMATS}
    for fmt in FORMATS:
        counts[fmt.bits] += runs[f"obj_{fmt.name}"].sum() + runs[f"grad_{fmt.name}"].sum()
    total = sum(counts.values()) or float("nan")
    unsolved = runs["status"][~runs["success"]].value_counts()
    return {
        "runs": len(runs),
        "solved": runs["success"].sum(),
        **{name: runs[name].sum() for name in ("time", "compile_time", "nit", "nfev", "njev")},
        **{f"share_{bits}": count / total for bits, count in counts.items()},
        "unsolved": ", ".join(f"{count} {status}" for status, count in unsolved.items()),
        "emulated": runs["emulated"].any(),
    }


def _saved(own: pd.DataFrame, base: pd.DataFrame) -> dict[str, Any]:
    totals = {
        name: [modelled_cost(runs, *weights).sum() for runs in (own, base)]
        for name, weights in _SAVINGS.items()
    }
    totals["measured_time"] = [own["time"].sum(), base["time"].sum()]
    shares = {name: 1 - a / b if b else float("nan") for name, (a, b) in totals.items()}
    emulated = own["emulated"].any() or base["emulated"].any()
    return {"problems": len(own), **shares, "emulated": emulated}


def _notes(runs: pd.DataFrame, repeated: int) -> list[str]:
    known = runs[runs["cpu"] != ""]  # nothing is known of a Dask worker that died
    notes = [
        f"The runs were made with different {what}; see the columns {', '.join(columns)}."
        for what, columns in _MIXED.items()
        if len(known[columns].drop_duplicates()) > 1
    ]
    if runs.groupby("solver")["options"].nunique().max() > 1:
        notes.append("A solver's options differ from one problem to another; see their column.")
    if repeated:
        notes.append(
            f"{repeated} runs are left out, as later ones repeat their solver and problem."
        )
    digested = runs[runs["problem_digest"] != ""]
    # Digests compare only if they are made alike, which the mark before a colon tells.
    marks = digested["problem_digest"].map(lambda text: str(text).rpartition(":")[0])
    versions = digested.assign(mark=marks).groupby([*PROBLEM, "mark"])["problem_digest"].nunique()
    if changed := [place[1] for place in versions.index[versions > 1]]:
        notes.append(f"{changed[0]} changed between runs. Run all the solvers on it again.")
    return notes
