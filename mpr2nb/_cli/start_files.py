"""A start point or bounds that a user has typed out, or saved as text, CSV or .npy.

A value that is dropped or added shifts all the others, so text with two readings is refused.
"""

import io
import itertools
import os
import re
from dataclasses import dataclass, replace

import numpy as np

from mpr2nb._base.text_files import (
    NUMBER,
    cells,
    decode,
    holds_number,
    lines,
    read_bytes,
    separator,
)

LIMIT_MB = 1024
TEXT_LIMIT_MB = 256  # ten million numbers at full precision
_NPY_MARK = b"\x93NUMPY"
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)|[#<]?n[/.]?a[.>]?|none|null|nil|true|false|missing|unknown|tbd|#.*",
    re.I,
)
_NO_BOUND = re.compile(r"[+-]?(inf(inity)?|∞)|none|null", re.I)
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|sum|summe|somme|suma|gesamt|合计|合計|总计)\W*", re.I
)
_LETTER = re.compile(r"[^\W\d_]")
_ASSIGNMENT = re.compile(r"([^\W\d][^=:,;|\t]*?)\s*[=:]\s*([^\s,;|].*|)")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ']+,\d+(e[+-]?\d+)?", re.I)
_GROUPED = re.compile(r"(?<![\d.])[1-9]\d{0,2}[, ]0\d\d(?!\d)")  # as in 1,000
# A vector as Python, NumPy, MATLAB or JSON write it, over any number of lines.
_BRACKETED = re.compile(r"[\s\ufeff]*(?:\w+ *=\s*)?(?:(?:np\.)?array\()?[\[(]([^][]*)[])][);]?\s*")
_INDEX_HEADINGS = {"", "i", "index"}
_LABEL_HEADING = re.compile("name|label|param(eter)?|var(iable)?", re.I)
_SERIES_HEADING = ",0"  # what pandas writes above one that has no name
_COMMENT_OUT = "Fill in the value, or start the line with #"
_ONE_VALUE = "Give a number, with at most a label before it, and start other text with #"
_Line = tuple[int, str]


@dataclass(frozen=True)
class _Origin:
    """Where a vector comes from, and what it may hold."""

    option: str
    meaning: str
    absent: float | None = None  # what None stands for, if values may be infinite
    path: str | None = None

    def __str__(self) -> str:
        return self.path or self.option

    @property
    def value(self) -> str:
        return "a finite number" if self.absent is None else "a number, inf or -inf"

    def is_no_bound(self, cell: str) -> bool:
        return self.absent is not None and bool(_NO_BOUND.fullmatch(cell))


def read_x0(given: str) -> np.ndarray:
    """A vector from the numbers in `given`, or from the file of that name."""
    return _read(given, _Origin("--x0", "the start point"))


def read_bound(given: str, side: str, n: int) -> np.ndarray:
    """Likewise the "lower" or "upper" bounds of n variables.

    Only a bare number serves for all. One in a file may be what is left among empty cells.
    """
    origin = _Origin(f"--{side}", f"the {side} bounds", -np.inf if side == "lower" else np.inf)
    values, word = _read(given, origin), given.strip()
    if values.size != n and not (
        values.size == 1 and (NUMBER.fullmatch(word) or origin.is_no_bound(word))
    ):
        raise ValueError(
            f"--{side} {given[:60]} has {values.size} value{'s' * (values.size > 1)} for {n} "
            f"variables. Give one for each, with {origin.absent} where there is no bound, or one "
            f"for all, as in --{side} 0."
        )
    return values


def _read(given: str, origin: _Origin) -> np.ndarray:
    rest = " ".join(word for word in given.split() if not origin.is_no_bound(word))
    like_a_path = not re.search(r"[][(),;\n]", rest) and re.search(r"(?i)/|[a-z]{2}|^[a-z]", rest)
    if not (os.path.exists(given) or like_a_path):
        return _vector(given, origin)
    content, origin = read_bytes(os.path.expanduser(given), LIMIT_MB), replace(origin, path=given)
    if content.startswith(_NPY_MARK):
        return _stored_vector(content, origin)
    if len(content) > TEXT_LIMIT_MB * 2**20:
        raise ValueError(f"{given} is over the limit of {TEXT_LIMIT_MB} MB for text. Use np.save.")
    return _vector(decode(content, given), origin)


def _stored_vector(content: bytes, origin: _Origin) -> np.ndarray:
    remedy = f"Write it with np.save from a real vector, with {origin.value} in each place."
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise ValueError(f"{origin} is not a readable .npy file ({error}). {remedy}") from None
    if array.dtype.kind not in "iuf" or not array.size or array.size != max((1, *array.shape)):
        raise ValueError(f"{origin} holds {array.dtype} values of shape {array.shape}. {remedy}")
    if origin.absent is None and not np.isfinite(array).all():
        raise ValueError(f"{origin} holds NaN or infinity. {remedy}")
    if np.isnan(array).any():
        raise ValueError(f"{origin} holds NaN. {remedy}")
    return array.astype(np.float64).ravel()


def _vector(text: str, origin: _Origin) -> np.ndarray:
    rows = list(lines(text))
    if rows and rows[-1][1].rstrip("; \t").endswith(("]", ")")):
        listed = _BRACKETED.fullmatch("\n".join(line for _, line in rows))
        rows = [(rows[0][0], " ".join(listed[1].split()))] if listed else rows
    start = _first_value(rows)
    above, rows = rows[:start], rows[start:]
    if not rows:
        raise ValueError(f"{origin} has no numbers. Give {origin.meaning} as one row or column.")
    if above and above[-1][0] + 2 == rows[0][0]:
        _refuse_empty_first_cell(text, above[-1], rows, origin)
    if len(rows) == 1:
        return _row(rows[0], above[-1] if above else (0, ""), origin)
    heading = _columns(above[-1][1]) if above else []
    if len(_cells(rows[0], origin)) == 1 and not (heading[1:] and _is_label(rows[0][1])):
        return np.array([_column_value(row, 0, origin) for row in rows])
    labels = _labels(rows, heading, origin)
    if labels and above and _lacks_value(above[-1][1]):
        raise _refusal(above[-1], origin, "is a label without a value, or a title", _COMMENT_OUT)
    return np.array([_column_value(row, int(labels), origin) for row in rows])


def _first_value(rows: list[_Line]) -> int:
    """Titles come first, and then at most one heading."""
    for k, (_, line) in enumerate(rows):
        below = rows[k + 1][1] if k + 1 < len(rows) else ""
        if line == _SERIES_HEADING:
            return k + 1
        if not _is_words(line):
            # Nothing above a table's heading is a value, so such a title may have a date.
            if len(_columns(below)) > 1 and _is_words(below) and _is_phrase(line):
                continue
            return k
        if not any(" " in cell for cell in _columns(line) or [line]) and not _is_wider(below, line):
            return k + 1
    return len(rows)


def _is_words(line: str) -> bool:
    if holds_number(line):
        return False
    words = [word for word in _split(line) if word]
    if len(words) == 2 and not _LETTER.search(words[1]):  # a label, and a dash for its value
        return False
    return bool(_LETTER.search(line)) and not any(map(_MISSING.fullmatch, words))


def _is_phrase(line: str) -> bool:
    return len(_columns(line)) < 2 and len(re.findall(r"[^\W\d]{2,}", line)) > 1


def _is_wider(line: str, other: str) -> bool:
    return _is_words(line) and len(_columns(line)) > max(1, len(_columns(other)))


def _columns(line: str) -> list[str]:
    """With only spaces between them, a heading's words could be one title."""
    return [] if separator(line) == " " else cells(line)


def _split(line: str) -> list[str]:
    assigned = _ASSIGNMENT.fullmatch(line)
    return [assigned[1], *cells(assigned[2])] if assigned else cells(line)


def _lacks_value(line: str) -> bool:
    return len(_split(line)) == 1 and not line.endswith(":")


def _refuse_empty_first_cell(text: str, heading: _Line, rows: list[_Line], origin: _Origin) -> None:
    """A spreadsheet saves an empty cell of a single column as a blank line."""
    single = len(_split(heading[1])) == 1 and NUMBER.fullmatch(rows[0][1])
    spaced_out = len(rows) > 1 and rows[1][0] > rows[0][0] + 1
    if single and not spaced_out and "#" not in text.splitlines()[heading[0]]:
        raise ValueError(
            f"Line {heading[0] + 1} of {origin} is blank where the first value belongs. Fill it "
            "in, or delete the line."
        )


def _row(row: _Line, heading: _Line, origin: _Origin) -> np.ndarray:
    found, names = _cells(row, origin), _columns(heading[1])
    if len(_split(heading[1])) == 1 and _DECIMAL_COMMA.fullmatch(row[1]):
        raise _decimal_comma(row, origin)
    if _GROUPED.search(row[1]):
        raise _refusal(row, origin, "may have a thousands separator", "Write numbers without one")
    if any(map(_TOTAL.fullmatch, names)):
        raise _total(heading, origin)
    first = names[0] if names else None
    if first == "i" and found[0] in ("0", "1"):
        cause = "starts with a value or, as it is headed i, a row's number"
        raise _refusal(row, origin, cause, "Head that column index, or give it another name")
    indexed = first is not None and first.lower() in ("", "index") and found[0].isdigit()
    labelled = len(found) > 1 and _is_label(found[0]) and not holds_number(found[0])
    if labelled and len(found) == 2 and heading[1] and _lacks_value(heading[1]):
        raise _refusal(heading, origin, "is a label without a value, or a title", _COMMENT_OUT)
    found += [""] * (len(names) - len(found))
    return np.array([_number(cell, row, origin) for cell in found[indexed or labelled :]])


def _is_label(cell: str) -> bool:
    named = re.match(r"[^\W\d]", cell) and not _MISSING.fullmatch(cell)
    return bool(named) and not (" " in cell and holds_number(cell))


def _labels(rows: list[_Line], heading: list[str], origin: _Origin) -> bool:
    """Whether the lines start with labels, or with an index. If the first does, all must."""
    first = _cells(rows[0], origin)[0]
    indexed = bool(heading) and heading[0].lower() in _INDEX_HEADINGS and first.isdigit()
    named = len(heading) == 2 and _LABEL_HEADING.fullmatch(heading[0])  # so any text is a label
    if not (indexed or named or _is_label(first)):
        return False
    for before, row in itertools.pairwise([rows[0], *rows]):
        label = _cells(row, origin)[0]
        if _TOTAL.fullmatch(label):
            raise _total(row, origin)
        fits = label.isdigit() if indexed else label if named else _is_label(label)
        if not fits or _form(row) != _form(before):
            cause = f"is not laid out like line {before[0]}, {before[1][:40]!r}"
            raise _refusal(row, origin, cause, "Label all values alike, and start a title with #")
    if indexed and heading[0].lower() == "i":  # which may as well name a variable
        return all(int(cells(row[1])[0]) == k for k, row in enumerate(rows, min(1, int(first))))
    return True


def _form(row: _Line) -> str:
    return "=" if _ASSIGNMENT.fullmatch(row[1]) else separator(row[1]).replace("\t", " ")


def _cells(row: _Line, origin: _Origin) -> list[str]:
    line = row[1]
    if "." not in line and re.search(r"\d,\d+ +[+-]?\d|\d +[+-]?\d+,\d", line):
        raise _decimal_comma(row, origin)
    return _split(line) or [""]


def _column_value(row: _Line, skip: int, origin: _Origin) -> float:
    if not skip and NUMBER.fullmatch(row[1]):
        return _number(row[1], row, origin)
    found = _cells(row, origin)
    if _TOTAL.fullmatch(found[0]):
        raise _total(row, origin)
    found = found[skip:] or [""]
    if len(found) == 1:
        return _number(found[0], row, origin)
    if any(_DECIMAL_COMMA.fullmatch(text) for text in (row[1], ",".join(found), *found)):
        raise _decimal_comma(row, origin)
    if not all(map(NUMBER.fullmatch, filter(None, found))):
        raise _refusal(row, origin, "is not one value", _ONE_VALUE)
    remedy = f"Give {origin.meaning} as one row or one column, without thousands separators"
    raise _refusal(row, origin, f"has {len(found)} values, and there are other lines", remedy)


def _number(cell: str, row: _Line, origin: _Origin) -> float:
    if NUMBER.fullmatch(cell):
        value = float(cell.lower().replace("d", "e"))  # Fortran writes 1.0D+00
        if abs(value) < np.inf:
            return value
    if origin.absent is not None and origin.is_no_bound(cell):
        return origin.absent if cell[0] in "nN" else -np.inf if cell[0] == "-" else np.inf
    if _DECIMAL_COMMA.fullmatch(cell):
        raise _decimal_comma(row, origin)
    what = repr(cell[:40]) if cell else "an empty cell"
    raise ValueError(
        f"{_place(row, origin)} has {what} where {origin.value} belongs. Write numbers like "
        "-1.5 or 2e-3, with one kind of separator, and start a comment with #."
    )


def _place(row: _Line, origin: _Origin) -> str:
    return f"Line {row[0]} of {origin}" if origin.path else origin.option


def _decimal_comma(row: _Line, origin: _Origin) -> ValueError:
    return ValueError(
        f"{_place(row, origin)} is ambiguous: in {row[1][:40]!r} a comma may be a decimal comma "
        "or a separator. Write decimals with a point, in one row or one column."
    )


def _total(row: _Line, origin: _Origin) -> ValueError:
    remedy = "Delete the total, or give it another label if it is a variable"
    return _refusal(row, origin, "seems to have a total", remedy)


def _refusal(row: _Line, origin: _Origin, cause: str, remedy: str) -> ValueError:
    return ValueError(f"{_place(row, origin)}, {row[1][:40]!r}, {cause}. {remedy}.")
