"""A group partially separable function, as ordinary Python over its structure arrays.

    f(x) = sum over groups of g(weighted sum of variables and elements - constant) / scale

An element is a function of a few variables. Elements and groups are sorted by type, so that each
type is one loop over one formula.
"""

import io
from dataclasses import dataclass, fields
from functools import cache, partial
from typing import Any

import numpy as np

from .catalog import Instance, sif_bounds


@dataclass
class Structure:
    """Arrays only, so that it is stored without pickle. A list has one array for each type."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    element_sources: np.ndarray
    element_variables: list[np.ndarray]
    element_parameters: list[np.ndarray]
    group_sources: np.ndarray
    group_parameters: list[np.ndarray]
    group_scales: list[np.ndarray]
    # The weighted sums, as a compressed sparse row matrix over x followed by the elements.
    row_starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    least_squares: np.ndarray

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        for name, value in vars(self).items():
            several = isinstance(value, list)
            arrays |= {f"{name}.{k}": a for k, a in enumerate(value)} if several else {name: value}
        stream = io.BytesIO()
        np.savez_compressed(stream, **arrays)
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, payload: bytes) -> "Structure":
        found: dict[str, Any] = {field.name: [] for field in fields(cls)}
        with np.load(io.BytesIO(payload), allow_pickle=False) as arrays:
            for key, array in arrays.items():
                name, several, _ = key.partition(".")
                found[name] = [*found[name], array] if several else array
        return cls(**found)

    def instance(self) -> Instance:
        # Dividing by ones would only cost time.
        scales = [None if np.all(scale == 1) else scale for scale in self.group_scales]
        formulas = map(_define, self.group_sources)
        groups = tuple(zip(formulas, self.group_parameters, scales, strict=True))
        residuals = self.residuals if self.least_squares else None
        objective = partial(_objective, self._sums(), groups)
        return Instance(objective, self.x0, residuals, bounds=sif_bounds(self.lower, self.upper))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return _group_arguments(self._sums(), x) / np.sqrt(np.concatenate(self.group_scales))

    def _sums(self) -> tuple:
        formulas = map(_define, self.element_sources)
        elements = zip(formulas, self.element_variables, self.element_parameters, strict=True)
        return tuple(elements), self.row_starts, self.columns, self.weights, self.constants


@cache
def _define(source: str) -> Any:
    defined: dict[str, Any] = {}
    exec(compile(str(source), "<S2MPJ formula>", "exec"), {"np": np}, defined)
    return defined.popitem()[1]


def _group_arguments(sums: tuple, x: np.ndarray) -> np.ndarray:
    elements, row_starts, columns, weights, constants = sums
    first = size = len(x)
    for _, variables, _ in elements:
        size += len(variables)
    values = np.zeros(size)
    values[:first] = x
    for formula, variables, parameters in elements:
        for k in range(len(variables)):
            values[first + k] = formula(x, variables, parameters, k)
        first += len(variables)
    arguments = np.zeros(len(constants))
    for i in range(len(constants)):
        total = -constants[i]
        for j in range(row_starts[i], row_starts[i + 1]):
            total += weights[j] * values[columns[j]]
        arguments[i] = total
    return arguments


def _objective(sums: tuple, groups: tuple, x: np.ndarray) -> float:
    arguments = _group_arguments(sums, x)
    total, first = 0.0, 0
    for formula, parameters, scales in groups:
        for k in range(len(parameters)):
            value = formula(arguments[first + k], parameters, k)
            total += value if scales is None else value / scales[k]
        first += len(parameters)
    return total
