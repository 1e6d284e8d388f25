"""Tables as text, Markdown, LaTeX, CSV and HTML. In each, the user's names stay plain text."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

STYLES = ("text", "markdown", "latex", "csv")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {mark: f"{{{mark}}}" for mark in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


class Column(NamedTuple):
    name: str
    heading: str
    form: str = ""  # the format of a number; text has none


_COUNTS = [Column("nit", "iterations", "d"), Column("nfev", "f evals", "d")]
_COUNTS += [Column("njev", "g evals", "d")]
_TIMES = [Column("time", "time (s)", ".3g"), Column("compile_time", "compile (s)", ".2f")]
COLUMNS = {
    "runs": [
        *(Column("problem", "problem"), Column("n", "n", "d"), Column("solver", "solver")),
        *(Column("status", "status"), Column("fun", "f", ".6g")),
        *(Column("grad_norm", "gradient", ".2e"), *_COUNTS, *_TIMES),
    ],
    "summary": [
        *(Column("solver", "solver"), Column("solved", "solved", "d"), Column("runs", "of", "d")),
        *(*_COUNTS, *(Column(f"share_{k}", f"{k}-bit", ".0%") for k in (16, 32, 64))),
        *(*_TIMES, Column("unsolved", "unsolved")),
    ],
    "savings": [
        *(Column("solver", "solver"), Column("baseline", "saves against"), Column("over", "over")),
        Column("problems", "problems", "d"),
        *(Column(f"{k}_{c}", f"{k} {c}", ".1%") for k in "fg" for c in ("time", "energy")),
        Column("measured_time", "measured time", ".1%"),
    ],
}


def marked(solver: str, emulated: bool) -> str:
    return f"{solver} (emulated)" if emulated else solver


def printable(text: Any) -> str:
    return _CONTROL.sub(" ", str(text))


def render(table: str, frame: pd.DataFrame, style: str) -> str:
    return _csv(frame) if style == "csv" else lay_out(COLUMNS[table], frame, style)


def lay_out(columns: Sequence[Column], frame: pd.DataFrame, style: str) -> str:
    if "emulated" in frame:
        frame = frame.assign(solver=list(map(marked, frame["solver"], frame["emulated"])))
    escape, join = _WRITERS[style]
    cells = []
    for name, heading, form in columns:
        pairs = zip(frame[name], frame[name].isna(), strict=True)
        texts = [heading, *("" if missing else _cell(value, form) for value, missing in pairs)]
        cells.append([escape(printable(text)) for text in texts])
    return "".join(f"{line}\n" for line in join(cells, [bool(column.form) for column in columns]))


def _cell(value: Any, form: str) -> str:
    if form == ".3g" and value >= 999:
        return f"{value:.0f}"
    return format(int(value) if form == "d" else value, form)


def _padded(cells: list[list[str]], numeric: list[bool]) -> list[tuple[str, ...]]:
    """Rows, from columns."""
    padded = []
    for column, right in zip(cells, numeric, strict=True):
        width = max(3, *map(len, column))
        padded.append([text.rjust(width) if right else text.ljust(width) for text in column])
    return list(zip(*padded, strict=True))


def _text(cells: list[list[str]], numeric: list[bool]) -> list[str]:
    return ["  ".join(row).rstrip() for row in _padded(cells, numeric)]


def _markdown(cells: list[list[str]], numeric: list[bool]) -> list[str]:
    head, *rows = _padded(cells, numeric)
    rule = ["-" * (len(text) - 1) + "-:"[right] for text, right in zip(head, numeric, strict=True)]
    return [f"| {' | '.join(row)} |" for row in (head, rule, *rows)]


def _latex(cells: list[list[str]], numeric: list[bool]) -> list[str]:
    """It needs no package, unless it is too long for a page."""
    head, *rows = (" & ".join(row) + r" \\" for row in _padded(cells, numeric))
    kind, repeat = ("longtable", r"\endhead") if len(rows) > 40 else ("tabular", "")
    opening = rf"\begin{{{kind}}}{{{''.join('lr'[right] for right in numeric)}}}"
    return [opening, r"\hline", head, r"\hline" + repeat, *rows, r"\hline", rf"\end{{{kind}}}"]


def _html(cells: list[list[str]], numeric: list[bool]) -> list[str]:
    def line(row: Sequence[str], tag: str) -> str:
        kinds = (' class="number"' * right for right in numeric)
        parts = (f"<{tag}{kind}>{text}</{tag}>" for text, kind in zip(row, kinds, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    head, *rows = zip(*cells, strict=True)
    body = [line(row, "td") for row in rows]
    return ["<table><thead>", line(head, "th"), "</thead><tbody>", *body, "</tbody></table>"]


def _markdown_escaped(text: str) -> str:
    """An underscore inside a word is not emphasis."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _latex_escaped(text: str) -> str:
    if re.fullmatch(r"-\d[\d.e+-]*%?", text):
        return "$-$" + _latex_escaped(text[1:])
    text = "".join(_LATEX.get(mark, mark) for mark in text)
    return re.sub(r"-(?=-)|[!?`](?=`)|'(?=')", r"\g<0>{}", text)  # these pairs are ligatures


def _csv(frame: pd.DataFrame) -> str:
    """Every column, at full precision."""
    texts = frame.select_dtypes(exclude=["number", "bool"])
    safe = {name: texts[name].map(_no_formula, na_action="ignore") for name in texts}
    return str(frame.assign(**safe).to_csv(index=False, lineterminator="\n"))


def _no_formula(value: Any) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = printable(value).rstrip()
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


_WRITERS: dict[str, tuple[Callable[[str], str], Callable[..., list[str]]]] = {
    "text": (str, _text),
    "markdown": (_markdown_escaped, _markdown),
    "latex": (_latex_escaped, _latex),
    "html": (html.escape, _html),
}
