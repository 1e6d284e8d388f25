"""A CUTEst installation, reached through pycutest, as a source.

The SIF files are read here, since pycutest's own search stumbles on a malformed classification and
does not know the size of a scalable problem.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from .catalog import (
    OBJECTIVE_CLASSES,
    Entry,
    Instance,
    Parameters,
    SizeRule,
    checked_parameters,
    refusal,
)
from .cutest_objective import CutestObjective
from .cutest_tools import ToolError, decoded_size, installation, sif_file

# For instance OUR2-AN-V-0: the objective, the constraints, ..., n, the number of constraints.
_CLASSIFICATION = re.compile(r"^\*\s*classification\s+(\w)(\w)\w*-\w*-(\w+)", re.I | re.M)
# A parameter's alternative values are the same line, commented out.
_PARAMETER = re.compile(r"^([ *])([IR])E +(\S+) +(\S+) +\$-PARAMETER", re.M)
_HEADER_BYTES = 1 << 16
_LARGEST_N = 2**31 - 1  # CUTEst counts in 32 bits


@dataclass(frozen=True)
class _Header:
    objective: str
    constraints: str  # U for none, X for fixed variables only, B for bounds only
    size: str
    defaults: Parameters
    listed: dict[str, set[int]]  # the values that the file lists for each integer parameter


def known_names() -> list[str]:
    return sorted(path.stem for path in installation().problems.glob("*.SIF"))


def entries() -> list[Entry]:
    headers = ((name, _header(name)) for name in known_names())
    return [_entry(name, header) for name, header in headers if header.constraints in "UXB"]


def load(name: str, n: int | None, parameters: Parameters) -> Instance:
    header = _header(name)
    # This only spares a long build. What the decoder finds has the last word.
    if header.constraints in ("N", "L", "Q", "O"):
        raise refusal(name, "constraints")
    parameters = checked_parameters(name, parameters, header.defaults)
    if n is not None:
        parameters = _sized(name, header, n, parameters)
    if parameters and decoded_size(name, parameters) < 1:
        raise ValueError(f"{name} has no variables with {parameters}. See {sif_file(name)}.")
    objective = CutestObjective(name, parameters)
    x0, bounds = objective.library.x0.copy(), objective.library.bounds
    return Instance(objective, x0, emulation=objective.emulating, bounds=bounds)


def _header(name: str) -> _Header:
    with open(sif_file(name), encoding="latin-1") as stream:
        text = stream.read(_HEADER_BYTES)
    found = _CLASSIFICATION.search(text)
    objective, constraints, size = (part.upper() for part in found.groups()) if found else "O??"
    defaults: Parameters = {}
    listed: dict[str, set[int]] = {}
    for comment, kind, key, number in _PARAMETER.findall(text):
        with suppress(ValueError):
            value = int(number) if kind == "I" else float(number.upper().replace("D", "E"))
            if comment == " ":
                defaults[key] = value
            if isinstance(value, int):
                listed.setdefault(key, set()).add(value)
    listed = {key: values for key, values in listed.items() if key in defaults}
    return _Header(OBJECTIVE_CLASSES.get(objective, "other"), constraints, size, defaults, listed)


def _entry(name: str, header: _Header) -> Entry:
    scalable = bool(header.listed) and (header.size == "V" or "N" in header.listed)
    bounded = header.constraints != "U"
    return Entry(name, header.objective, scalable, partial(_default_n, name, header), bounded)


def _default_n(name: str, header: _Header) -> int | None:
    if header.size.isdigit() and not header.listed:
        return int(header.size)
    with suppress(ToolError):
        return decoded_size(name, {})
    return None


def _sized(name: str, header: _Header, n: int, parameters: Parameters) -> Parameters:
    rule = _size_rule(name, header, parameters)
    if n > _LARGEST_N:
        raise rule.error(n)
    sized = rule.parameters(n, parameters)
    with suppress(ToolError):
        if decoded_size(name, sized) == n:
            return sized
    raise rule.error(n)


def _size_rule(name: str, header: _Header, parameters: Parameters) -> SizeRule:
    """Decode a few small cases of each integer parameter, until one of them moves n."""
    for key, values in header.listed.items():
        least = max(1, min(values))
        known = {}
        for value in [*sorted(values - {0}), 2 * least, 3 * least]:
            with suppress(ToolError):
                known[value] = decoded_size(name, parameters | {key: value})
            if len(known) == 3:
                break
        if len(set(known.values())) > 1:
            return SizeRule(name, key, known)
    return SizeRule(name, None, {0: decoded_size(name, parameters)})
