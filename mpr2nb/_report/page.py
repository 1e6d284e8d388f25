"""A report as one HTML page, without scripts or links to other files."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .plots import detached_axes
from .profiles import PROBLEM
from .tables import COLUMNS, Column, lay_out, printable

if TYPE_CHECKING:
    import pandas as pd

Figure = tuple[str, Callable[[Any], Any]]  # its description, and what draws it on axes

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>mpr2nb benchmark</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1f23; background: #fff;
       max-width: 75rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2rem 0 .3rem; font-size: 1.25rem; }
p { max-width: 50rem; margin: .3rem 0 .8rem; }
.note { border-left: 4px solid #e69f00; padding: .3rem .8rem; background: #fdf6e6; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .55rem; text-align: left; vertical-align: top; white-space: nowrap; }
th { border-bottom: 2px solid #1b1f23; }
.prose td:last-child { white-space: normal; min-width: 8rem; overflow-wrap: anywhere; }
tbody tr:nth-child(even) { background: #f3f5f7; }
.number { text-align: right; }
.figures { display: grid; gap: 1rem;
           grid-template-columns: repeat(auto-fit, minmax(min(100%, 28rem), 1fr)); }
.figures img { width: 100%; max-width: 40rem; }
</style>
</head>
<body>
<h1>mpr2nb benchmark</h1>"""
_ABOUT = {
    "summary": "A run is solved if its x passes the stopping test in float64. Totals cover all "
    "runs; the shares are of the evaluations of f and g.",
    "savings": "The share of the baseline's cost that is saved; negative means dearer. For f and "
    "g the cost is modelled: halving the bits halves the time and quarters the energy.",
    "data profiles": "The share of problems solved within a budget, in units of the n + 1 "
    "evaluations that one gradient by differences would take.",
    "performance profiles": "Higher is better. A failure costs infinity, so each curve ends at "
    "the share of problems solved.",
}
_EMULATED = (
    "Runs marked (emulated) computed in float64 and only rounded their input and output. Their "
    "modelled savings are hypothetical, and their times gain nothing from the low formats."
)
_UNSOLVED = [*COLUMNS["runs"][:4], Column("message", "message")]
_SOLVERS = [Column(name, name) for name in ("solver", "method", "formats", "options")]
_TESTS = [Column(name, name, "g") for name in ("atol", "rtol", "max_iter", "max_eval", "max_time")]
_MACHINES = [Column("host", "host"), Column("version", "mpr2nb"), Column("cpu", "CPU")]
_SET_UP = (_SOLVERS, _TESTS, _MACHINES)


def page(
    runs: pd.DataFrame,
    notes: list[str],
    tables: dict[str, pd.DataFrame],
    figures: Mapping[str, Sequence[Figure]],
) -> str:
    """There are no `figures` if no problem was tried by every solver."""
    problems, last = len(runs.drop_duplicates(PROBLEM)), runs["finished"].max()[:10]
    counts = f"Solvers: {runs['solver'].nunique()}. Problems: {problems}. Last run: {last}."
    notes = notes + [_EMULATED] * bool(runs["emulated"].any())
    parts = [_HEAD, _text(counts), *(_text(note, "note") for note in notes)]
    for name, frame in tables.items():
        table = _table(COLUMNS[name], frame, prose=name == "summary")
        parts += [f"<h2>{name.title()}</h2>", _text(_ABOUT[name]), table]
    for name, each in figures.items():
        parts += [f"<h2>{name.capitalize()}</h2>", _text(_ABOUT[name]), _figures(each)]
    if not figures:
        parts += ["<h2>Profiles</h2>", _text("There is no problem that every solver has tried.")]
    parts += ["<h2>Set-up</h2>", *(_distinct(columns, runs) for columns in _SET_UP)]
    if not runs["success"].all():
        parts += ["<h2>Unsolved</h2>", _table(_UNSOLVED, runs[~runs["success"]], prose=True)]
    parts += ["<h2>Runs</h2>", _table(COLUMNS["runs"], runs), "</body>", "</html>", ""]
    return "\n".join(parts)


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(printable(text))}</p>'


def _table(columns: Sequence[Column], frame: pd.DataFrame, prose: bool = False) -> str:
    return f'<div class="wide{" prose" * prose}">{lay_out(columns, frame, "html")}</div>'


def _distinct(columns: Sequence[Column], runs: pd.DataFrame) -> str:
    names = [column.name for column in columns]
    if "solver" in names:  # without the runs that failed before their formats were known
        runs = runs[runs["formats"] != ""]
        runs = runs.assign(emulated=runs.groupby("solver")["emulated"].transform("any"))
        names.append("emulated")
    return _table(columns, runs[names].drop_duplicates(), prose=not columns[-1].form) + "<br>"


def _figures(figures: Sequence[Figure]) -> str:
    images = []
    for description, draw in figures:
        drawing = io.BytesIO()
        draw(detached_axes()).figure.savefig(drawing, format="svg")
        source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
        images.append(f'<img alt="{html.escape(description)}" src="{source}">')
    return f'<div class="figures">{"".join(images)}</div>'
