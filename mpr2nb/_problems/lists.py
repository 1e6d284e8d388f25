"""Files that list problems."""

import os
import re
from typing import NamedTuple

from mpr2nb._base.text_files import (
    NUMBER,
    cells,
    decode,
    holds_number,
    lines,
    read_bytes,
    separator,
)

from .names import Names

LIMIT_MB = 1
_NAME_HEADING = re.compile(r"(cutest|test|sif)?[ _-]?(problems?[ _-]?(names?)?|names?):?", re.I)
_SIZE_HEADING = re.compile(
    r"(problem[ _-]?)?(n|sizes?|dims?|dimensions?)"
    r"|(n|no\.?|num|number|#)?[ _-]?(of[ _-])?var(iable)?s?",
    re.I,
)
_ROW_NUMBER_HEADING = re.compile(r"|#|i|id|index|no\.?|nr\.?", re.I)
_LIKE_A_SIZE = re.compile(r"(n ?= ?)?[1-9][\d,' _]*(\.0|(\.\d{3})+|(\.\d+)?e\+?\d+| ?[km])?", re.I)


class ListedProblem(NamedTuple):
    name: str
    n: int | None


def read_problem_list(path: str | os.PathLike, source: str = "builtin") -> list[ListedProblem]:
    """The problems named in a file, in order and without repeats.

    The file has names, each optionally followed by its n, or it is a table with a heading.
    """
    names = Names(source)
    heading: list[str] = []
    found: list[ListedProblem] = []
    rows = list(lines(decode(read_bytes(path, LIMIT_MB), str(path))))
    for (number, line), (_, below) in zip(rows, [*rows[1:], (0, "")], strict=False):
        if not found and len(heading) < 2 and (columns := _heading(line, names)):
            heading = columns
        elif found or heading or not _is_title(line, below, names):
            try:
                found += _table_row(line, heading, names) if heading[1:] else _listed(line, names)
            except ValueError as error:
                raise ValueError(f"Line {number} of {path}: {error}") from None
    if not found:
        raise ValueError(f"{path} names no problem of the source {source!r}. List one a line.")
    return list(dict.fromkeys(found))


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|:\"'\[\]()]+", line)


def _heading(line: str, names: Names) -> list[str]:
    """The line's cells if one heads the names. With only spaces between, it might be a title."""
    row = [line] if _NAME_HEADING.fullmatch(line) else cells(line)
    column = _column(row, _NAME_HEADING)
    plain = column == 0 and _column(row, _SIZE_HEADING) is not None
    marked = len(row) == 1 or bool(re.search("[,;\t|]", line))
    heads = column is not None and (plain or marked) and not any(cell in names for cell in row)
    return row if heads else []


def _is_title(line: str, below: str, names: Names) -> bool:
    """A misspelt first name must not pass for a title, or it would be dropped in silence."""
    if holds_number(line) and not _heading(below, names):
        return False
    words = [word for word in _words(line)[:50] if not word.isdigit()]
    alike = any(names.near(word, cutoff=0.8) for word in words)
    return len(words) > 1 and " " in line and not alike and not line.isupper()


def _table_row(line: str, heading: list[str], names: Names) -> list[ListedProblem]:
    row = cells(line)
    padded = dict(enumerate(row))
    name = names[padded.get(_column(heading, _NAME_HEADING) or 0, "")]
    sizes = [k for k, title in enumerate(heading) if _SIZE_HEADING.fullmatch(title)]
    if len({padded.get(k, "") for k in sizes}) > 1:
        titles = " and ".join(repr(heading[k]) for k in sizes)
        raise ValueError(f"the columns {titles} give different sizes. Delete or rename one.")
    # With spaces for separators, the last column's text may have several words.
    if any(separator(line) != " " or holds_number(cell) for cell in row[len(heading) :]):
        raise ValueError(
            f"{line[:40]!r} has more cells than the heading. Write sizes without thousands "
            "separators, and quote text that holds a separator."
        )
    if not sizes:
        _refuse_unheaded_size(row, heading)
    if not (sizes and (size := padded.get(sizes[0]))):
        return [ListedProblem(name, None)]
    grouped = size + separator(line) + padded.get(sizes[0] + 1, "")
    if re.fullmatch(r"\d{1,3}[, ]0\d\d", grouped):
        raise _not_a_size(grouped)
    return [ListedProblem(name, _size(size))]


def _refuse_unheaded_size(row: list[str], heading: list[str]) -> None:
    for k, (title, cell) in enumerate(zip(heading, row, strict=False)):
        if _LIKE_A_SIZE.fullmatch(cell) and not (k == 0 and _ROW_NUMBER_HEADING.fullmatch(title)):
            raise ValueError(
                f"{cell[:40]!r} under {title[:40]!r} may be a size. If it is, head that column n. "
                "If not, delete it, or add an empty column headed n."
            )


def _listed(line: str, names: Names) -> list[ListedProblem]:
    found: list[ListedProblem] = []
    for word in _words(line):
        if not (NUMBER.fullmatch(word) or word.lower().startswith("n=")):
            found.append(ListedProblem(names[word], None))
        elif found and found[-1].n is None:
            found[-1] = found[-1]._replace(n=_size(word.split("=")[-1]))
        else:
            raise _not_a_size(word)
    return found


def _column(heading: list[str], pattern: re.Pattern) -> int | None:
    return next((k for k, cell in enumerate(heading) if pattern.fullmatch(cell)), None)


def _size(text: str) -> int:
    # In 1.000 the point may group thousands.
    plain = NUMBER.fullmatch(text) and not re.search(r"\.\d{3}$|[dD]", text)
    if not (plain and float(text).is_integer() and float(text) > 0):
        raise _not_a_size(text)
    return int(float(text))


def _not_a_size(text: str) -> ValueError:
    return ValueError(
        f"{text[:40]!r} is not a size. After a name put one whole number, without thousands "
        "separators."
    )
