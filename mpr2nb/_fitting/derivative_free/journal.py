"""The file of saved evaluations: a line of JSON for the problem, and then one for each call.

Each line is appended and synced before the run goes on, so a crash can only cut the last short.
"""

import json
import math
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .region import Region

FORMAT = "mpr2nb-evaluations"
FORMAT_VERSION = 1
_OPENING = f'{{"format": "{FORMAT}"'.encode()
ELSEWHERE = "Give save another path, or delete the file to start afresh."


def _plain(vector: np.ndarray) -> list[Any]:
    return [value if math.isfinite(value) else str(value) for value in vector.tolist()]


def _checksum(*vectors: np.ndarray) -> int:
    """Of little-endian doubles, with one pattern for every NaN."""
    values = np.concatenate(vectors)
    return zlib.crc32(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())


def _line(head: dict[str, Any], **vectors: np.ndarray) -> bytes:
    fields = head | {name: _plain(vector) for name, vector in vectors.items()}
    return json.dumps(fields | {"crc32": _checksum(*vectors.values())}).encode() + b"\n"


class Journal:
    """`saved` has the point and the residuals of each evaluation that the file held."""

    def __init__(self, path: Path, stream: IO[bytes], x0: np.ndarray, region: Region) -> None:
        self.path, self._stream = path, stream
        problem = {"x0": x0, "lower": region.lower, "upper": region.upper}
        content = stream.read()
        if not (content.startswith(_OPENING) or _OPENING.startswith(content)):
            raise ValueError(f"{path} is not a file of saved evaluations. Give save another path.")
        *lines, rest = content.split(b"\n")
        self._end, self._lead = len(content) - len(rest), b""
        if _is_json(rest):  # it lacks only its line break
            lines, rest, self._end, self._lead = [*lines, rest], b"", len(content), b"\n"
        if lines:
            self._check_head(lines[0], problem)
        self.saved = [self._vectors(line, k, "x", "r") for k, line in enumerate(lines[1:], 2)]
        for k, (x, r) in enumerate(self.saved, 2):
            if x.size != x0.size or r.size != self.saved[0][1].size:
                raise self._damaged(k, "has the wrong number of values")
        if lines and rest:
            text = f"The last line of {path} was cut short, so that evaluation is left out."
            warnings.warn(text, stacklevel=6)
        # It is written with the first evaluation, so that a call that is refused claims no file.
        if not lines:
            self._lead = _line({"format": FORMAT, "format_version": FORMAT_VERSION}, **problem)

    def _damaged(self, number: int, fault: str) -> ValueError:
        remedy = "Delete that line to keep the others." if number > 1 else ELSEWHERE
        return ValueError(f"{self.path} is damaged: line {number} {fault}. {remedy}")

    def _vectors(self, line: bytes, number: int, *names: str) -> list[np.ndarray]:
        try:
            fields = json.loads(line)
            vectors = [np.array(fields[name], dtype=float) for name in names]
            intact = fields["crc32"] == _checksum(*vectors) and vectors[0].ndim == 1
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise self._damaged(number, "cannot be read") from None
        if not intact:
            raise self._damaged(number, "does not match its checksum")
        return vectors

    def _check_head(self, line: bytes, problem: dict[str, np.ndarray]) -> None:
        version = json.loads(line).get("format_version") if _is_json(line) else None
        if not isinstance(version, int):
            raise self._damaged(1, "cannot be read")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, and this release of mpr2nb reads up "
                f"to {FORMAT_VERSION}. Upgrade mpr2nb, or give save another path."
            )
        x0, *bounds = self._vectors(line, 1, *problem)
        if x0.size != problem["x0"].size:
            raise self.foreign(f"it has {x0.size} variables, and not {problem['x0'].size}")
        if not np.array_equal(x0, problem["x0"]):
            raise self.foreign(f"it starts from x0 = {x0.tolist()}")
        if not all(map(np.array_equal, bounds, (problem["lower"], problem["upper"]))):
            raise self.foreign("it has other bounds")

    def foreign(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} belongs to another problem: {cause}. {ELSEWHERE}")

    def append(self, x: np.ndarray, r: np.ndarray) -> None:
        start, lead = self._end, self._lead
        try:
            self._write(start, lead + _line({}, x=x, r=r))
        except KeyboardInterrupt:  # the evaluation has been paid for
            self._write(start, lead + _line({}, x=x, r=r))
            raise

    def _write(self, start: int, text: bytes) -> None:
        try:
            self._stream.seek(start)
            self._stream.truncate()
            self._stream.write(text)
            self._stream.flush()
            os.fsync(self._stream.fileno())
        except OSError as error:
            raise OSError(
                f"Cannot write to {self.path}: {error.strerror}. The earlier evaluations are "
                "safe, so mend that and run again."
            ) from None
        self._end, self._lead = start + len(text), b""


def _is_json(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


@contextmanager
def opened(given: Any, x0: np.ndarray, region: Region) -> Iterator[Journal]:
    from filelock import FileLock, Timeout

    path = Path(given).expanduser()
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(open(path, "a+b"))
            stack.enter_context(FileLock(f"{path.resolve()}.lock", timeout=0))
        except Timeout:
            raise RuntimeError(f"Another run is saving to {path}. Give each its own.") from None
        except OSError as error:
            raise OSError(f"Cannot save to {path}: {error.strerror}. Choose another.") from None
        stream.seek(0)
        yield Journal(path, stream, x0, region)
