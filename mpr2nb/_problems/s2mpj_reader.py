"""Run an S2MPJ problem's constructor, and read its structure out of the object."""

import ast
import runpy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .s2mpj_formulas import is_square, value_only
from .separable import Structure

_IDENTITY = "def identity(GVAR_, parameters, k):\n    return GVAR_\n"
_PRODUCT = (
    "def product(x, variables, parameters, k):\n"
    "    return x[variables[k, 0]] * x[variables[k, 1]]\n"
)
_Row = list[tuple[int, float]]  # the columns and weights of one group


def read_structure(library: Path, file: Path, arguments: Sequence[float]) -> Structure:
    tree = ast.parse(file.read_bytes())
    definition = next(node for node in tree.body if isinstance(node, ast.ClassDef))
    # The file starts by importing S2MPJ's library, which is not on the path: hand it over.
    namespace = runpy.run_path(str(library))
    exec(compile(ast.Module([definition], []), file, "exec"), namespace)
    problem = namespace[definition.name](*arguments)
    problem.getglobs()
    methods = {node.name: node for node in definition.body if isinstance(node, ast.FunctionDef)}
    return _Reader(problem, methods).structure()


class _Reader:
    def __init__(self, problem: Any, methods: dict[str, ast.FunctionDef]) -> None:
        self.problem = problem
        self.methods = methods
        self.x0 = np.array(problem.x0, dtype=np.float64).ravel()
        self.linear = problem.A.tolil() if hasattr(problem, "A") else None
        self.groups = self._by_type("grftype", getattr(problem, "objgrps", ()))
        self.order = [group for groups in self.groups.values() for group in groups]
        used = {int(e) for group in self.order for e in self._item("grelt", group, ())}
        self.elements = self._by_type("elftype", sorted(used))
        ordered = (element for elements in self.elements.values() for element in elements)
        self.column = {element: k for k, element in enumerate(ordered, start=len(self.x0))}

    def structure(self) -> Structure:
        element_sources, element_parameters = self._formulas(self.elements, "elpar")
        variables = [self._table("elvar", members, np.int32) for members in self.elements.values()]
        group_sources, group_parameters = self._formulas(self.groups, "grpar")
        scales = [np.array([self._scale(g) for g in members]) for members in self.groups.values()]
        rows = [self._row(group) for group in self.order]
        constants = [np.ravel(self._item("gconst", group, 0.0))[0] for group in self.order]
        if hasattr(self.problem, "H"):
            # The term x'Hx / 2 is one more group, of products.
            half = (self.problem.H / 2).tocoo()
            element_sources.append(_PRODUCT)
            variables.append(np.column_stack((half.row, half.col)).astype(np.int32))
            element_parameters.append(np.zeros((half.nnz, 0)))
            group_sources.append(_IDENTITY)
            group_parameters.append(np.zeros((1, 0)))
            scales.append(np.ones(1))
            rows.append(list(enumerate(half.data, start=len(self.x0) + len(self.column))))
            constants.append(0.0)
        if not rows:
            raise ValueError("the objective has no terms")
        squares = all(map(is_square, group_sources)) and all(s.min() > 0 for s in scales)
        return Structure(
            x0=self.x0,
            lower=np.array(self.problem.xlower, dtype=np.float64),
            upper=np.array(self.problem.xupper, dtype=np.float64),
            element_sources=np.array(element_sources, dtype=str),
            element_variables=variables,
            element_parameters=element_parameters,
            group_sources=np.array(group_sources, dtype=str),
            group_parameters=group_parameters,
            group_scales=scales,
            row_starts=np.cumsum([0, *map(len, rows)], dtype=np.int32),
            columns=np.array([column for row in rows for column, _ in row], dtype=np.int32),
            weights=np.array([weight for row in rows for _, weight in row], dtype=np.float64),
            constants=np.array(constants, dtype=np.float64),
            least_squares=np.array(squares),
        )

    def _item(self, attribute: str, index: int, default: Any) -> Any:
        """S2MPJ marks a default by a missing attribute, a short array or None."""
        items = getattr(self.problem, attribute, ())
        return default if index >= len(items) or items[index] is None else items[index]

    def _by_type(self, attribute: str, indices: Iterable[int]) -> dict[str, list[int]]:
        members = defaultdict(list)
        for index in map(int, indices):
            members[self._item(attribute, index, "TRIVIAL")].append(index)
        return dict(members)

    def _table(self, attribute: str, members: list[int], dtype: type) -> np.ndarray:
        return np.array([self._item(attribute, index, ()) for index in members], dtype=dtype)

    def _formulas(
        self, types: dict[str, list[int]], attribute: str
    ) -> tuple[list[str], list[np.ndarray]]:
        tables = [self._table(attribute, members, np.float64) for members in types.values()]
        sources = [
            _IDENTITY if name == "TRIVIAL" else value_only(self.methods[name], table, self.problem)
            for name, table in zip(types, tables, strict=True)
        ]
        return sources, tables

    def _scale(self, group: int) -> float:
        scale = float(self._item("gscale", group, 1.0))
        return scale if abs(scale) > 1e-15 else 1.0  # as S2MPJ reads it

    def _row(self, group: int) -> _Row:
        row: _Row = []
        if self.linear is not None and group < self.linear.shape[0]:
            row += zip(self.linear.rows[group], self.linear.data[group], strict=True)
        elements = self._item("grelt", group, ())
        weights = self._item("grelw", group, np.ones(len(elements)))
        return row + [(self.column[int(e)], weights[k]) for k, e in enumerate(elements)]
