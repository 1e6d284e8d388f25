"""The problems of a benchmark: named ones, which only workers load, and the user's models."""

import ast
import inspect
import math
import os
import pickle
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mpr2nb._base.digest import digest
from mpr2nb._base.formats import FLOAT64
from mpr2nb._models.model import Model
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind
from mpr2nb._problems.catalog import whole_size
from mpr2nb._problems.lists import read_problem_list
from mpr2nb._problems.names import Names, problem_names

from .records import BYTECODE
from .solvers import pack
from .worker import Pool

_PROBE_SECONDS = 60
_PROBE_SHIFTS = (0, 1e-3, 1e-1)  # at a start such as 0, many terms vanish


@dataclass(frozen=True)
class ProblemSpec:
    label: str
    source: str  # "user" for a Model that comes from none
    name: str
    n: int | None  # None stands for the default size
    key: (
        str  # changes with the problem's code and data; any mark before a colon says how it is made
    )
    payload: bytes | None = None  # a pickled Model
    values: list[float | None] | None = None  # of a black box, near its start

    @property
    def identity(self) -> str:
        return digest(self.source, self.label, self.n, self.key)


def problem_specs(problems: Any, source: str, n: int | None, pool: Pool) -> list[ProblemSpec]:
    names = Names(source)
    sizes: dict[str, int] = {}
    if n is not None:
        sizes = dict.fromkeys(problem_names(source, scalable=True, bounded=None), whole_size(n))
    specs: dict[tuple[str, str], ProblemSpec] = {}
    for label, given in _labelled(problems, source):
        spec = _own(given, pool) if isinstance(given, Model) else _named(given, names, sizes)
        specs[label or spec.label, spec.key] = replace(spec, label=label or spec.label)
    if not specs:
        raise ValueError("There are no problems to run. Name some, or loosen the filters.")
    return _told_apart(specs.values())


def _labelled(problems: Any, source: str) -> list[tuple[str, Any]]:
    if isinstance(problems, Mapping):
        return [(str(label), given) for label, given in problems.items()]
    if problems is None:
        problems = problem_names(source)
    elif isinstance(problems, os.PathLike) or is_list_file(problems):
        problems = read_problem_list(problems, source)
    elif isinstance(problems, str):
        problems = problems.replace(",", " ").split()
    several = isinstance(problems, Iterable) and not _is_sized(problems)
    return [("", given) for given in (problems if several else [problems])]


def is_list_file(text: Any) -> bool:
    """A path that is mistyped must be reported as one, so its looks count too."""
    if not isinstance(text, str):
        return False
    return os.path.isfile(text) or text.lower().endswith((".txt", ".csv", ".tsv")) or "/" in text


def _is_sized(given: Any) -> bool:
    pair = isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)
    return pair and not isinstance(given[1], str | tuple | list | Model)


def _named(given: Any, names: Names, sizes: dict[str, int]) -> ProblemSpec:
    if isinstance(given, str):
        name, _, text = given.partition(":")
        try:
            given = name, float(text) if text else None
        except ValueError:
            raise ValueError(f"{given!r} has no size after its colon. Write {name}:100.") from None
    if not _is_sized(given):
        raise TypeError(
            f"A problem is a name, a pair of a name and n, or a Model, not {given!r:.80}. Wrap a "
            "function as Model(f, x0)."
        )
    name = names[given[0]]
    n = sizes.get(name) if given[1] is None else whole_size(given[1])
    key = digest(names.source, name, n, _definition(names.source, name))
    mark = "source:" if names.source == "builtin" else ""
    return ProblemSpec(name, names.source, name, n, mark + key)


def _definition(source: str, name: str) -> str:
    """A digest of the files behind a problem. Loading it could take minutes, or crash."""
    if source == "cutest":
        from mpr2nb._problems.cutest_tools import sif_digest

        return sif_digest(name)
    if source == "s2mpj":
        from mpr2nb._problems.s2mpj import _file

        return _files_digest(_file(name), _file(name).parents[1] / "s2mpjlib.py")
    from mpr2nb._problems.builtin import definition

    objective = definition(name).objective
    return _source_digest(Path(inspect.getfile(objective)).read_text("utf-8"), objective.__name__)


def _files_digest(*paths: Path) -> str:
    return digest(*(path.read_bytes() for path in paths))


def _source_digest(source: str, name: str) -> str:
    """Of a definition and those that it uses, so that its neighbours may come and go."""
    statements, names = _statements(source), [name]
    for used in names:
        names += sorted((statements[used][1] & statements.keys()) - set(names))
    return digest(*(statements[used][0] for used in names))


@cache
def _statements(source: str) -> dict[str, tuple[str, set[str]]]:
    """For each name that a module defines: its lines, and the names in them."""
    lines = source.splitlines()
    found: dict[str, tuple[str, set[str]]] = {}
    for node in ast.parse(source).body:
        names = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
        first = min(
            [node.lineno, *(part.lineno for part in names)]
        )  # decorators come before the def
        entry = "\n".join(lines[first - 1 : node.end_lineno]), {part.id for part in names}
        stored = [part.id for part in names if isinstance(part.ctx, ast.Store)]
        found |= dict.fromkeys([node.name] if hasattr(node, "name") else stored, entry)
    return found


def _own(model: Model, pool: Pool) -> ProblemSpec:
    payload, residuals = pack(model.name, model), getattr(model, "residuals", None)
    key = f"{BYTECODE}:{digest(model._definition(), residuals)}"
    # Values reveal data that a black box reads from elsewhere, but evaluating it is not safe here.
    values = pool.call(_probe, payload, _PROBE_SECONDS).value if is_black_box(model) else None
    source = str(getattr(model, "source", "user"))
    return ProblemSpec(model.name, source, model.name, model.n, key, payload, values)


def is_black_box(model: Model) -> bool:
    from mpr2nb._models.objective import BlackBoxObjective

    return isinstance(model._objective, BlackBoxObjective)


def _probe(payload: bytes, tell: Any) -> list[float | None]:
    return values_near_start(pickle.loads(payload))


def values_near_start(model: Model) -> list[float | None]:
    """f at three points, outside the model's counters. None stands for any failure."""
    kernel, out = model._kernel(Kind.OBJ, FLOAT64, False), np.zeros(OUT_SIZE)

    def value(x: np.ndarray) -> float | None:
        try:
            kernel(x, None, out)
        except Exception:
            return None
        return float(out[VALUE]) if math.isfinite(out[VALUE]) else None

    points = (model.x0 + shift * np.cos(np.arange(model.n)) for shift in _PROBE_SHIFTS)
    return [value(model._bounds.reflect(x, model.x0)) for x in points]


def _told_apart(specs: Iterable[ProblemSpec]) -> list[ProblemSpec]:
    """Models often share a name, such as <lambda>."""
    seen: Counter[Any] = Counter()
    distinct = []
    for spec in specs:
        seen[place := (spec.source, spec.label, spec.n)] += 1
        distinct.append(
            replace(spec, label=f"{spec.label} #{k}") if (k := seen[place]) > 1 else spec
        )
    return distinct
