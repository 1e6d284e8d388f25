"""The stored format of a benchmark: a folder with one JSON file for each run."""

import json
import os
import re
import sys
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpr2nb._base.formats import FORMATS

Record = dict[str, Any]

FORMAT = "mpr2nb-run"
FORMAT_VERSION = 1
# Keys hash the user's functions as bytecode, so they compare only within a version of Python.
BYTECODE = f"{sys.implementation.name}-{sys.version_info.major}.{sys.version_info.minor}"
_REPLACED = "replaced"
_FILE_NAME = re.compile(r"([\w-]*\.[\w-]*\.[0-9a-f]{12})\.[0-9a-f]{20}\.json")

_NUMBER, _COUNT = int | float | None, int | None
OUTCOME = {
    **dict.fromkeys(("status", "message", "output"), str),
    **dict.fromkeys(("success", "certified", "emulated"), bool),
    **dict.fromkeys(("fun", "grad_norm", "tolerance", "time", "compile_time"), _NUMBER),
    "solver_status": str | None,
    "n": _COUNT,
    "nit": _COUNT,
    "formats": list | None,
    "counters": dict | None,
    "x": list | None,
}
_SETTINGS = "atol rtol max_iter max_eval max_time deadline memory_mb repeats"
_SCHEMA = {
    "key": str,
    "finished": str,
    "solver": {"label": str, "method": str, "position": int, "options": dict},
    "problem": {"label": str, "source": str, "name": str, "size": _COUNT, "digest": str},
    "settings": dict.fromkeys(_SETTINGS.split(), _NUMBER),
    "outcome": OUTCOME,
    "provenance": {"host": str, "cpu": str, "versions": {"mpr2nb": str}},
}
FAILURES = ("error", "crashed", "killed", "memory", "deadline")
COUNTERS = ("obj", "grad", "hess", "obj_failed", "grad_failed")


class _Corrupt(Exception):
    pass


def file_name(problem: str, solver: str, place: str, key: str) -> str:
    """`place` tells the pairs of a problem and a solver apart, and `key` their variants."""
    words = (re.sub(r"[^A-Za-z0-9-]+", "_", label)[:40] for label in (problem, solver))
    return ".".join([*words, place, key, "json"])


def _read(path: Path) -> Record | None:
    """None for a file that is not ours."""
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        record = None
    if not (isinstance(record, dict) and record.get("format") == FORMAT):
        if _FILE_NAME.fullmatch(path.name):
            raise _Corrupt("it is cut short, or not the JSON of a run")
        return None
    _check(record, {"format_version": int})
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['format_version']}, and this release of mpr2nb "
            f"reads up to {FORMAT_VERSION}. Upgrade mpr2nb, or use another folder."
        )
    _check(record, _SCHEMA)
    _check_outcome(record["outcome"])
    for numbers in (record["outcome"]["x"], record["problem"].get("values")):
        if not (
            isinstance(numbers, list | None) and all(isinstance(v, _NUMBER) for v in numbers or ())
        ):
            raise _Corrupt("it has something else where numbers belong")
    if _FILE_NAME.fullmatch(path.name) and not path.stem.endswith(record["key"]):
        raise _Corrupt("it holds another run")
    return record


def _check(value: Any, schema: dict[str, Any]) -> None:
    for name, kind in schema.items():
        nested = isinstance(kind, dict)
        if name not in value or not isinstance(value[name], dict if nested else kind):
            raise _Corrupt(f"its {name!r} is missing or of the wrong type")
        if nested:
            _check(value[name], kind)


def _check_outcome(outcome: dict[str, Any]) -> None:
    counters, names = outcome["counters"], [fmt.name for fmt in FORMATS]
    if outcome["success"] and (counters is None or outcome["time"] is None):
        raise _Corrupt("it has a success without its costs")
    for kind in COUNTERS if counters is not None else ():
        _check(counters, {kind: dict})
        _check(counters[kind], dict.fromkeys(counters[kind], int))
    descent = outcome.get("descent", [])
    if not (isinstance(descent, list) and all(map(_is_pair_of_numbers, descent))):
        raise _Corrupt("its 'descent' is not a list of pairs of numbers")
    if any(name not in names for name in outcome["formats"] or ()):
        raise _Corrupt("it names an unknown format")


def _is_pair_of_numbers(pair: Any) -> bool:
    numbers = isinstance(pair, list) and all(isinstance(value, int | float) for value in pair)
    return numbers and len(pair) == 2


def read_folder(folder: Path) -> list[Record]:
    """Every run in a folder. Nothing is changed, so a benchmark may be writing to it."""
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}. Give the one that the benchmark wrote to.")
    records = []
    for path in sorted(folder.glob("[!.]*.json")):
        try:
            records.append(_read(path))
        except (_Corrupt, OSError) as fault:
            text = f"{path} is corrupt ({fault}) and left out. Run the benchmark again to redo it."
            warnings.warn(text, stacklevel=4)
    if not any(records):
        raise ValueError(f"{folder} holds no runs. Give the folder that the benchmark wrote to.")
    return [record for record in records if record]


def _by_place(folder: Path) -> dict[str, set[str]]:
    names: dict[str, set[str]] = defaultdict(set)
    for name in os.listdir(folder) if folder.is_dir() else ():
        if found := _FILE_NAME.fullmatch(name):
            names[found[1]].add(name)
    return names


def is_replaced(path: str) -> bool:
    return path.startswith(f"{_REPLACED}/")


class Store:
    """A folder being written. Several shards may share it, since no two have a run in common."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder).expanduser().absolute()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._write_partial("").unlink()
        except OSError as error:
            raise OSError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
        self._variants = _by_place(self._folder)
        self._replaced = _by_place(self._folder / _REPLACED)

    def otherwise_keyed(self, name: str) -> list[tuple[str, Record]]:
        """Runs of its solver and problem whose keys do not compare with this name's, newest first.

        Each comes with its path within the folder. There are none if this run itself is stored.
        """
        place, found = name.rsplit(".", 2)[0], []
        if name in self._variants[place] | self._replaced[place]:
            return []
        aside = (f"{_REPLACED}/{other}" for other in self._replaced[place])
        for path in (*self._variants[place], *aside):
            with suppress(_Corrupt, OSError):
                if (record := _read(self._folder / path)) and record.get("keyed_by") != BYTECODE:
                    found.append((path, record))
        return sorted(found, key=lambda entry: entry[1]["finished"], reverse=True)

    def adopt(self, path: str, name: str, record: Record) -> None:
        """Store a run under a new name. Its old file is kept, where it is not adopted again."""
        self.write(name, record)
        self._put_aside(path, f"{Path(path).name}.adopted")

    def finished(self, name: str) -> Record | None:
        """The stored run of this name. Others of its solver and problem are put aside."""
        path, aside = self._folder / name, self._folder / _REPLACED / name
        for other in self._variants[name.rsplit(".", 2)[0]] - {name}:
            self._put_aside(other, other)
        if not path.exists() and aside.exists():
            os.replace(aside, path)
        try:
            return _read(path)
        except FileNotFoundError:
            return None
        except _Corrupt as fault:
            warnings.warn(f"{path} is corrupt ({fault}), so that run is redone.", stacklevel=4)
            self._put_aside(name, name + ".corrupt")
            return None

    def exchange(self, name: str, fits: Callable[[Record], bool]) -> Record | None:
        """Put a run aside whose key hides a change, and bring back one of that name that fits."""
        earlier = list((self._folder / _REPLACED).glob(f"{name}.*.data"))
        self._put_aside(name, f"{name}.{uuid.uuid4().hex[:12]}.data")
        for path in earlier:
            with suppress(_Corrupt, OSError):
                if (record := _read(path)) and fits(record):
                    os.replace(path, self._folder / name)
                    return record
        return None

    def _put_aside(self, name: str, new_name: str) -> None:
        (self._folder / _REPLACED).mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            os.replace(self._folder / name, self._folder / _REPLACED / new_name)

    def write(self, name: str, record: Record) -> None:
        text = json.dumps(record, indent=1, allow_nan=False) + "\n"
        partial = self._write_partial(text)
        if (self._folder / name).exists():
            self._put_aside(name, name + ".old")
        os.replace(partial, self._folder / name)

    def _write_partial(self, text: str) -> Path:
        path = self._folder / f".{uuid.uuid4().hex}.part"
        try:
            with open(path, "x", encoding="ascii") as stream:
                stream.write(text)
                stream.flush()
                os.fsync(stream.fileno())
        except BaseException:
            path.unlink(missing_ok=True)
            raise
        return path
