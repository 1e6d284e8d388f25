"""The S2MPJ collection (Gratton and Toint) inside the optiprofiler package, as a source."""

import csv
import hashlib
import re
from functools import cache, partial
from pathlib import Path

from mpr2nb._base.cache import cached
from mpr2nb._base.version import source_digest

from .catalog import (
    OBJECTIVE_CLASSES,
    Entry,
    Instance,
    Parameters,
    SizeRule,
    checked_parameters,
    package_folder,
    refusal,
)
from .s2mpj_reader import read_structure
from .separable import Structure

# S2MPJ's constructors grow their arrays one entry at a time, which takes quadratic time.
LARGEST_N = 20_000
_TOO_SLOW = ("DIAMON", "DMN")
_REFUSED = {"l": "linear constraints", "n": "nonlinear constraints"}
_PARAMETER = re.compile(r"v_\['([^']+)'\] = (int|float)\(([^)]+)\); +# +SIF file default")


def known_names() -> list[str]:
    return list(_index())


def entries() -> list[Entry]:
    return [
        _entry(name, row)
        for name, row in _index().items()
        if row["ptype"] not in _REFUSED and not name.startswith(_TOO_SLOW)
    ]


def _entry(name: str, row: dict[str, str]) -> Entry:
    scalable, bounded = bool(_size_rule(name).key), row["ptype"] == "b"
    return Entry(name, _objective_class(name), scalable, partial(int, row["dim"]), bounded)


def load(name: str, n: int | None, parameters: Parameters) -> Instance:
    if reason := _REFUSED.get(_index()[name]["ptype"]):
        raise refusal(name, reason)
    if name.startswith(_TOO_SLOW):
        raise ValueError(f"S2MPJ takes minutes to set up {name}. Use the source 'cutest' for it.")
    rule = _size_rule(name)
    parameters = checked_parameters(name, parameters, _defaults(name))
    if n is not None:
        parameters = rule.parameters(n, parameters)
    if rule.key in parameters and rule.size(int(parameters[rule.key])) > LARGEST_N:
        raise ValueError(
            f"S2MPJ is too slow to set up {name} with more than {LARGEST_N:,} variables. Use the "
            "source 'builtin' or 'cutest' for larger sizes."
        )
    try:
        structure = _structure(name, parameters)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        if not parameters:
            raise
        if n is not None and len(parameters) == 1:
            raise rule.error(n) from None
        raise ValueError(
            f"S2MPJ cannot set up {name} with {parameters} ({error!r}). The valid values are "
            f"in the comments of {_file(name)}."
        ) from None
    if n not in (None, len(structure.x0)):
        raise rule.error(n)
    return structure.instance()


def _structure(name: str, parameters: Parameters) -> Structure:
    library, file = _folder() / "src" / "s2mpjlib.py", _file(name)
    arguments = list((_defaults(name) | parameters).values())
    digest = hashlib.sha256(library.read_bytes() + file.read_bytes()).hexdigest()
    key = repr(
        (
            "s2mpj",
            source_digest("_problems/s2mpj_*.py", "_problems/separable.py"),
            digest,
            arguments,
        )
    )
    payload = cached(key, lambda: read_structure(library, file, arguments).to_bytes())
    return Structure.from_bytes(payload)


def _folder() -> Path:
    folder = package_folder("optiprofiler", "s2mpj") / "problem_libs" / "s2mpj"
    if not (folder / "probinfo_python.csv").is_file():
        raise ImportError(
            f"The S2MPJ collection is missing from {folder}. Install a release that has it, with "
            'pip install "optiprofiler>=2.0,<3".'
        )
    return folder


def _file(name: str) -> Path:
    return _folder() / "src" / "python_problems" / f"{name}.py"


@cache
def _index() -> dict[str, dict[str, str]]:
    with open(_folder() / "probinfo_python.csv", encoding="utf-8", newline="") as stream:
        return {row["problem_name"]: row for row in csv.DictReader(stream)}


def _objective_class(name: str) -> str:
    found = re.search(r'pbclass += "C-C(\w)', _file(name).read_text(encoding="utf-8"))
    return OBJECTIVE_CLASSES.get(found[1] if found else "", "other")


def _defaults(name: str) -> Parameters:
    """The SIF parameters, in the order of the constructor's arguments."""
    found = _PARAMETER.findall(_file(name).read_text(encoding="utf-8"))
    return {key: int(text) if kind == "int" else float(text) for key, kind, text in found}


def _size_rule(name: str) -> SizeRule:
    """S2MPJ's first parameter sets the size, and optiprofiler lists some outcomes."""
    row = _index()[name]
    key, default = next(iter(_defaults(name).items()), (None, 0))
    known = dict(zip(map(int, row["argins"].split()), map(int, row["dims"].split()), strict=True))
    return SizeRule(name, key, known | {int(default): int(row["dim"])})
