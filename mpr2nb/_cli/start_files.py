"""A start point that a user has typed out, or saved as text, CSV or .npy."""

import io
import os
import re

import numpy as np

from mpr2nb._base.text_files import NUMBER, cells, decode, lines, read_bytes

LIMIT_MB = 1024
TEXT_LIMIT_MB = 256  # ten million numbers at full precision
_NPY_MARK = b"\x93NUMPY"
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|none|null|true|false|#.*", re.I)
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*(?!\w*\.\d)")
_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ']+,\d+(e[+-]?\d+)?", re.I)
_SEPARATED = re.compile("[,;\t|]")
# A vector as Python, NumPy, MATLAB or JSON write it, over any number of lines.
_BRACKETED = re.compile(r"[\s\ufeff]*(?:\w+ *=\s*)?(?:(?:np\.)?array\()?[\[(]([^][]*)[])][);]?\s*")
_INDEX_HEADINGS = {"", "i", "index"}
_Line = tuple[int, str]


def read_x0(given: str) -> np.ndarray:
    """A vector from the numbers in `given`, or from the file of that name."""
    like_a_path = not re.search(r"[][(),;\n]", given) and re.search(r"(?i)/|[a-z]{2}|^[a-z]", given)
    if not (os.path.exists(given) or like_a_path):
        return _vector(given, "--x0")
    content = read_bytes(os.path.expanduser(given), LIMIT_MB)
    if content.startswith(_NPY_MARK):
        return _stored_vector(content, given)
    if len(content) > TEXT_LIMIT_MB * 2**20:
        raise ValueError(f"{given} is over the limit of {TEXT_LIMIT_MB} MB for text. Use np.save.")
    return _vector(decode(content, given), given)


def _stored_vector(content: bytes, path: str) -> np.ndarray:
    remedy = "Write it with np.save from a vector of real, finite numbers."
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise ValueError(f"{path} is not a readable .npy file ({error}). {remedy}") from None
    if array.dtype.kind not in "iuf" or not array.size or array.size != max((1, *array.shape)):
        raise ValueError(f"{path} holds {array.dtype} values of shape {array.shape}. {remedy}")
    if not np.isfinite(array).all():
        raise ValueError(f"{path} holds NaN or infinity. {remedy}")
    return array.astype(np.float64).ravel()


def _vector(text: str, origin: str) -> np.ndarray:
    if listed := _BRACKETED.fullmatch(text):
        text = " ".join(listed[1].split())
    rows = list(lines(text))
    start = next((k for k, row in enumerate(rows) if not _is_heading(row[1], k == 0)), len(rows))
    heading = rows[start - 1][1] if start else ""
    columns = cells(heading) if _SEPARATED.search(heading) else []
    rows = rows[start:]
    if not rows:
        raise ValueError(f"{origin} has no numbers. Give the start point as one row or column.")
    indexed = bool(columns) and columns[0].lower() in _INDEX_HEADINGS
    skip = int(indexed or all(_is_labelled(line) for _, line in rows))
    if len(rows) > 1:
        return np.array([_column_value(row, skip, origin) for row in rows])
    found = _cells(rows[0], origin)
    found += [""] * (len(columns) - len(found))
    return np.array([_number(cell, rows[0], origin) for cell in found[skip:]])


def _is_heading(line: str, is_first: bool) -> bool:
    """A line of words. In doubt it is not one, as a value would be dropped in silence."""
    if not _WORD.search(line, 0, 1000):
        return line == ",0"  # what pandas writes above a Series
    first, *rest = cells(line) or [""]
    if _MISSING.fullmatch(first) or (NUMBER.fullmatch(first) and " " not in line):
        return False
    if not any(NUMBER.fullmatch(cell) for cell in rest):
        return True
    like_a_title = not _SEPARATED.search(line) and not re.fullmatch(r"(?i)x\W?\d*\W?", first)
    return like_a_title and (is_first or len(rest) > 1)


def _is_labelled(line: str) -> bool:
    if not re.match(r"[\"']?[^\W\d]", line):
        return False
    first, *rest = cells(line)
    return bool(rest) and " " not in first and not _MISSING.fullmatch(first)


def _cells(row: _Line, origin: str) -> list[str]:
    line = row[1]
    if "." not in line and re.search(r"\d,\d+ +[+-]?\d|\d +[+-]?\d+,\d", line):
        raise _decimal_comma(row, origin)
    return cells(line) or [""]


def _column_value(row: _Line, skip: int, origin: str) -> float:
    if not skip and NUMBER.fullmatch(row[1]):
        return _number(row[1], row, origin)
    found = _cells(row, origin)[skip:] or [""]
    if len(found) == 1:
        return _number(found[0], row, origin)
    if any(_DECIMAL_COMMA.fullmatch(text) for text in (row[1], *found)):
        raise _decimal_comma(row, origin)
    raise ValueError(
        f"{_place(row, origin)} has {len(found)} values, {row[1][:40]!r}, and there are other "
        "lines. Give the start point as one row or one column, without thousands separators."
    )


def _number(cell: str, row: _Line, origin: str) -> float:
    if NUMBER.fullmatch(cell):
        value = float(cell.lower().replace("d", "e"))  # Fortran writes 1.0D+00
        if abs(value) < np.inf:
            return value
    if _DECIMAL_COMMA.fullmatch(cell):
        raise _decimal_comma(row, origin)
    what = repr(cell[:40]) if cell else "an empty cell"
    raise ValueError(
        f"{_place(row, origin)} has {what} where a finite number belongs. Write numbers like "
        "-1.5 or 2e-3, with one kind of separator, and start a comment with #."
    )


def _place(row: _Line, origin: str) -> str:
    return origin if origin == "--x0" else f"Line {row[0]} of {origin}"


def _decimal_comma(row: _Line, origin: str) -> ValueError:
    return ValueError(
        f"{_place(row, origin)} is ambiguous: in {row[1][:40]!r} a comma may be a decimal comma "
        "or a separator. Write decimals with a point, in one row or one column."
    )
