"""`mpr2nb problems`: list the problems of a source."""

import argparse
import json

from mpr2nb._problems.catalog import whole_size
from mpr2nb._problems.names import SOURCES, matching


def size(text: str) -> int:
    """A whole number, which may be written like 1e6."""
    return whole_size(float(text))


def add_source(parser: argparse.ArgumentParser) -> None:
    meaning = "the collection of test problems (default: builtin)"
    parser.add_argument(
        "--source", type=str.lower, choices=SOURCES, default="builtin", help=meaning
    )


def add_filters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--min-n", type=size, metavar="N", help="least default size")
    parser.add_argument("--max-n", type=size, metavar="N", help="greatest default size")
    parser.add_argument(
        "--scalable",
        action=argparse.BooleanOptionalAction,
        help="only problems whose size can, or cannot, be chosen",
    )
    parser.add_argument(
        "--objective", metavar="CLASS", help="sum-of-squares, quadratic or other, as in CUTEst"
    )
    parser.add_argument(
        "--bounded", action="store_true", help="problems with bounds, in place of those without"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_filters(parser)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--names", action="store_true", help="print only the names")
    output.add_argument("--json", action="store_true", help="print a JSON array")


def run(options: argparse.Namespace) -> int:
    entries = matching(
        options.source,
        options.min_n,
        options.max_n,
        options.scalable,
        options.objective,
        options.bounded,
    )
    if options.names:
        print("".join(f"{entry.name}\n" for entry in entries), end="")
    elif options.json:
        rows = [
            {"name": e.name, "n": e.default_n(), "scalable": e.scalable, "objective": e.objective}
            for e in entries
        ]
        print(json.dumps(rows))
    else:
        print(f"{'name':<12} {'n':>7}  scalable  objective")
        for entry in entries:
            scalable = "yes" if entry.scalable else "no"
            print(
                f"{entry.name:<12} {entry.default_n() or '':>7}  {scalable:<8}  {entry.objective}"
            )
    return 0
