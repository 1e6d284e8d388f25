"""`mpr2nb report`: tables, profiles and a web page from a benchmark's folder."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from mpr2nb._report.plots import detached_axes
from mpr2nb._report.profiles import COSTS
from mpr2nb._report.reports import TABLES, report
from mpr2nb._report.tables import STYLES

from .files import UserFiles, is_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the --out of `mpr2nb bench`")
    add("--format", type=str.lower, choices=STYLES, help="of the tables (default: text)")
    add("--table", action="append", choices=TABLES, help="print only this one; may be repeated")
    add("--baseline", metavar="LABEL", help="the solver that savings are relative to (default: r2)")
    add("--html", type=Path, metavar="FILE", help="write one page with all tables and profiles")
    add("--profile", type=Path, metavar="FILE", help="draw a profile as .pdf, .svg or .png")
    add("--cost", help=f"of the profile: {', '.join(COSTS)}, a column, or FILE.py:FUNCTION")
    add("--data-profile", type=Path, metavar="FILE", help="draw a data profile, likewise")
    add(
        "--accuracy",
        type=float,
        metavar="SHARE",
        help="of f's fall that may be left in a data profile (default: the stopping test)",
    )


def run(options: argparse.Namespace) -> int:
    files = [path for path in (options.html, options.profile, options.data_profile) if path]
    for path in files:
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}. Give a file in an existing folder.")
    for flag, path in (("--profile", options.profile), ("--data-profile", options.data_profile)):
        if path and not path.suffix:
            raise ValueError(f"{flag} needs the picture's type, as in {path}.pdf.")
    if options.accuracy is not None and not (options.html or options.data_profile):
        raise ValueError("--accuracy is a data profile's. Add --data-profile FILE or --html FILE.")
    if options.cost and not (options.html or options.profile):
        raise ValueError("--cost is the cost of a profile. Add --profile FILE or --html FILE.")
    made = report(options.folder, options.baseline)
    with redirect_stdout(sys.stderr):
        cost = _cost(options.cost or "time")
        if options.html:
            made.html(options.html, cost, accuracy=options.accuracy)
        if options.profile:
            made.plot_profile(cost, detached_axes()).figure.savefig(options.profile, dpi=150)
        if options.data_profile:
            ax = made.plot_data_profile(options.accuracy, detached_axes())
            ax.figure.savefig(options.data_profile, dpi=150)
    if options.format or options.table or not files:
        text = made.table(*options.table or (), format=options.format or "text")
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="")
    return 0


def _cost(text: str) -> Any:
    if not is_reference(text):
        return text
    module, name, _ = UserFiles().find(text)
    return getattr(module, name)
