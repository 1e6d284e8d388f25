"""Find problems by name or by property, in any source."""

import difflib
import importlib
import math
from collections.abc import Iterable
from typing import Any, cast

from .catalog import OBJECTIVE_CLASSES, Entry, Source

SOURCES = ("builtin", "s2mpj", "cutest")
_SIGNS = str.maketrans("-+*/", "MPTD")


def problem_names(
    source: str = "builtin",
    *,
    min_n: int | None = None,
    max_n: int | None = None,
    scalable: bool | None = None,
    objective: str | None = None,
    bounded: bool | None = False,
) -> list[str]:
    """List a source's unconstrained problems, or those with bounds.

    Parameters
    ----------
    source : {"builtin", "s2mpj", "cutest"}, default "builtin"
        The problems that ship with mpr2nb, those of S2MPJ, or a CUTEst installation.
    min_n, max_n : int, optional
        Limits on the default size.
    scalable : bool, optional
        Only the problems whose size can, or cannot, be chosen.
    objective : {"sum of squares", "quadratic", "other"}, optional
        CUTEst's class.
    bounded : bool or None, default False
        True lists the problems with bounds or fixed variables instead, and None both kinds.

    Returns
    -------
    list of str
        The names, sorted.

    Examples
    --------
    >>> "ROSENBR" in mp.problem_names(max_n=2)
    True
    """
    return [entry.name for entry in matching(source, min_n, max_n, scalable, objective, bounded)]


def matching(
    source: str,
    min_n: int | None,
    max_n: int | None,
    scalable: bool | None,
    objective: str | None,
    bounded: bool | None,
) -> list[Entry]:
    entries = sorted(open_source(source).entries(), key=lambda entry: entry.name.upper())
    if bounded is not None:
        entries = [entry for entry in entries if entry.bounded == bounded]
    if scalable is not None:
        entries = [entry for entry in entries if entry.scalable == scalable]
    if objective is not None:
        wanted = _objective_class(objective)
        entries = [entry for entry in entries if entry.objective == wanted]
    if min_n is not None or max_n is not None:
        least, most = min_n or 0, math.inf if max_n is None else max_n
        entries = [entry for entry in entries if (n := entry.default_n()) and least <= n <= most]
    return entries


def source_name(source: Any) -> str:
    name = str(source).strip().lower()
    if name not in SOURCES:
        raise ValueError(f"Unknown problem source {source!r}. Choose from {', '.join(SOURCES)}.")
    return name


def open_source(source: str) -> Source:
    return cast(Source, importlib.import_module(f".{source_name(source)}", __package__))


class Names:
    """The names in a source, which are matched in any letter case and in either spelling."""

    def __init__(self, source: str) -> None:
        self.source = source_name(source)
        self._by_key = {_key(name): name for name in open_source(source).known_names()}

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._by_key

    def __getitem__(self, name: str) -> str:
        """The source's own spelling, or a ValueError that suggests some."""
        if not isinstance(name, str):
            raise TypeError(f"A problem's name is a string such as 'ARWHEAD', not {name!r}.")
        if name in self:
            return self._by_key[_key(name)]
        near = self.near(name, cutoff=0.6)
        guess = f" Did you mean {_either(near)}?" if near else ""
        more = " The sources 's2mpj' and 'cutest' have more." if self.source == "builtin" else ""
        raise ValueError(
            f"The source {self.source!r} has no problem {name[:60]!r}.{guess} "
            f"`mpr2nb problems --source {self.source}` lists the names.{more}"
        )

    def near(self, name: str, cutoff: float) -> list[str]:
        keys = difflib.get_close_matches(_key(name[:60]), self._by_key, cutoff=cutoff)
        return [self._by_key[key] for key in keys]


def _key(name: str) -> str:
    """S2MPJ's names are identifiers: it writes BA-L1SPLS as BAmL1SPLS, and 3PK as n3PK."""
    key = name.strip().upper().removesuffix(".SIF").translate(_SIGNS)
    return "N" + key if key[:1].isdigit() else key


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last


def _objective_class(given: str) -> str:
    text = " ".join(str(given).lower().replace("-", " ").replace("_", " ").split())
    text = "sum of squares" if text == "least squares" else text
    found = OBJECTIVE_CLASSES.get(text.upper(), text)
    if found not in OBJECTIVE_CLASSES.values():
        choices = _either(map(repr, OBJECTIVE_CLASSES.values()))
        raise ValueError(f"Unknown objective class {given!r}. Choose {choices}.")
    return found
