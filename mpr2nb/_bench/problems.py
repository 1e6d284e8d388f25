"""The problems of a benchmark: named ones, which only workers load, and the user's models."""

import os
import pickle
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpr2nb._base.digest import digest
from mpr2nb._models.model import Model
from mpr2nb._problems.catalog import package_folder, whole_size
from mpr2nb._problems.lists import read_problem_list
from mpr2nb._problems.names import Names, problem_names

from .solvers import pack
from .worker import Pool

_PROBE_SECONDS = 60


@dataclass(frozen=True)
class ProblemSpec:
    label: str
    source: str  # "user" for a Model that comes from none
    name: str
    n: int | None  # None stands for the default size
    key: str  # changes with the problem's code and data
    payload: bytes | None = None  # a pickled Model


def problem_specs(problems: Any, source: str, n: int | None, pool: Pool) -> list[ProblemSpec]:
    names = Names(source)
    sizes = {} if n is None else dict.fromkeys(problem_names(source, scalable=True), whole_size(n))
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
    return ProblemSpec(name, names.source, name, n, key)


def _definition(source: str, name: str) -> str:
    """A digest of the files behind a problem. Loading it could take minutes, or crash."""
    if source == "cutest":
        from mpr2nb._problems.cutest_tools import sif_digest

        return sif_digest(name)
    if source == "s2mpj":
        from mpr2nb._problems.s2mpj import _file

        return _files_digest(_file(name), _file(name).parents[1] / "s2mpjlib.py")
    return _files_digest(*sorted(package_folder("testproblems", "all").glob("*.py")))


def _files_digest(*paths: Path) -> str:
    return digest(*(path.read_bytes() for path in paths))


def _own(model: Model, pool: Pool) -> ProblemSpec:
    from mpr2nb._models.objective import BlackBoxObjective

    payload = pack(model.name, model)
    if isinstance(model._objective, BlackBoxObjective):
        # Its values reveal data that it reads from elsewhere, but evaluating it is not safe here.
        box = model._objective._box
        probe = pool.call(_fingerprint, payload, _PROBE_SECONDS).value
        content: Any = (probe, model.x0, box.f, box.grad, box.args)
    else:
        content = model.fingerprint()
    key = digest(content, getattr(model, "residuals", None))
    source = str(getattr(model, "source", "user"))
    return ProblemSpec(model.name, source, model.name, model.n, key, payload)


def _fingerprint(payload: bytes, tell: Any) -> str:
    return str(pickle.loads(payload).fingerprint())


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
