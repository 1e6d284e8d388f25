"""Text as editors, shells and spreadsheets save it."""

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Iterator

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.I)
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")
_LOOK_ALIKES = str.maketrans("\u2212\u2013\u201c\u201d\u2018\u2019", "--\"\"''")
_SEPARATORS = ";\t|,"
# A comment's mark is not part of a word, and #N/A is a spreadsheet's missing value.
_COMMENT = re.compile(r"(?:^|\s|(?<=[\d.])(?=#\D))#(?!N/A|[A-Z/0]+[!?])")
_MARKUP = re.compile(r"sep=[^\w]*|```[a-z]*\s*")  # Excel's hint, and Markdown's fence
_FREE_DIGIT = re.compile(r"(?<![\w\[(])\d|\.\d")


def read_bytes(path: str | os.PathLike, limit_mb: int) -> bytes:
    """A file's content. Pipes work too, so the limit is also applied while reading."""
    limit = limit_mb * 2**20
    try:
        with open(path, "rb") as stream:
            content = None if os.fstat(stream.fileno()).st_size > limit else stream.read(limit + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if content is None or len(content) > limit:
        raise ValueError(f"{path} is over the limit of {limit_mb} MB. Check that it is the file.")
    return content


def decode(content: bytes, origin: str) -> str:
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        # Numbers and names are ASCII in every code page, so the guess affects titles only.
        text = content.decode("cp1252", errors="replace")
    if content.startswith(_PACKED) or "\0" in text:
        raise ValueError(
            f"{origin} is not a text file. If it is a workbook or an archive, save its content "
            "as CSV or plain text."
        )
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:200:2].count(0), content[1:200:2].count(0)
    if even + odd < min(2, len(content) / 2):  # a stray zero is damage, and not an encoding
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something, without comments."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_LOOK_ALIKES)
    for number, whole in enumerate(text.splitlines(), start=1):
        line = _COMMENT.split(whole)[0] if "#" in whole else whole
        if line.strip(_SEPARATORS + " ") and not _MARKUP.fullmatch(line):
            yield number, line.strip(" ")


def holds_number(text: str) -> bool:
    """The digits of a name, such as x0 or x[1], are not one."""
    return bool(_FREE_DIGIT.search(text))


def separator(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((mark for mark in _SEPARATORS if mark in unquoted), " ")


def cells(line: str) -> list[str]:
    """A line split at its strongest separator, or else at spaces. Empty last cells are dropped."""
    try:
        found = next(csv.reader([line], delimiter=separator(line), skipinitialspace=True))
    except csv.Error:  # an enormous cell, which the caller will refuse by its content
        found = [line]
    found = [cell.strip().strip("'\"") for cell in found]
    while found and not found[-1]:
        found.pop()
    return found
