"""The `mpr2nb` command.

A subcommand is a module with `add_arguments(parser)` and `run(options)`, which returns the exit
status. Whatever it raises is reported as one paragraph.
"""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from mpr2nb._base.version import VERSION

COMMANDS = {
    "solve": ("solve", "minimize a test problem, or a function from a Python file"),
    "explain": ("explain", "show whether a function compiles, and the program after each stage"),
    "problems": ("problems", "list the test problems"),
    "bench": ("bench", "run solvers on problems, and keep each run in a folder"),
    "report": ("report", "make tables, profiles or a web page from a benchmark's folder"),
    "cache": ("cache", "show, fill or clear the cache of compiled code"),
}
_ERROR, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_ERROR, f"mpr2nb: error: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    words = _join_negative_values(sys.argv[1:] if arguments is None else arguments)
    try:
        options = _parser(words[:1]).parse_args(words)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = int(options.run(options))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("mpr2nb: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("MPR2NB_TRACEBACK"):
            raise
        print(f"mpr2nb: error: {_paragraph(error)}", file=sys.stderr)
        return _ERROR


def _parser(chosen: list[str]) -> argparse.ArgumentParser:
    summary = "Smooth optimization in the cheapest format that is accurate enough."
    parser = _Parser(prog="mpr2nb", description=summary)
    parser.add_argument("--version", action="version", version=f"mpr2nb {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module_name, purpose) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{name}: {purpose}.")
        if name in chosen:  # the others may need optional packages
            module = importlib.import_module(f".{module_name}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """argparse would take the value in `--x0 -1.2,1` for an option."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and re.fullmatch(r"--[\w-]+", joined[-1])
            and re.match(r"(?i)-([\d.∞]|inf)", word)
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _paragraph(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"Out of memory. Try a smaller problem. {text}".strip()
    if text and isinstance(error, ValueError | TypeError | ImportError | OSError | RuntimeError):
        return text
    return f"{type(error).__name__}: {text} (set MPR2NB_TRACEBACK=1 to see where)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"mpr2nb: warning: {message}", file=sys.stderr)
