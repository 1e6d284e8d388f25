"""S2MPJ's element and group functions, cut down to the lines that compute the value.

Each becomes the source of a plain function, where k is the row of one element or group::

    element(x, variables, parameters, k)
    group(GVAR_, parameters, k)
"""

import ast
import re
import textwrap
from typing import Any

import numpy as np

# An element's internal variables are IV_ = U_ @ EV_, where the code fills U_ with constants.
_RANGE_ENTRY = re.compile(r"U_\[(\d+), (\d+)\] = U_\[\1, \2\] (.+)")
_RANGE_ROW = re.compile(r"IV_\[(\d+)\] = to_scalar\(U_.*")
_PLUMBING = re.compile(r"import |if nargout|\w+ = args\[|(U_|IV_) = ")


def value_only(method: ast.FunctionDef, parameters: np.ndarray, problem: Any) -> str:
    """The function's source. `parameters` has a row for each use, and `problem` the constants."""
    lines = _expand_ranges([ast.unparse(statement) for statement in method.body])
    text = "\n".join(line for line in lines if not _PLUMBING.match(line))
    text = re.sub(r"\b([EI]V_)\[(\d+)(, 0)?\]", r"\1\2", text)
    text = re.sub(r"self\.(?:el|gr)par\[\w+\]\[(\d+)\]", r"PARAMETER_\1", text)
    text = re.sub(r"self\.([eg]fpar)\[(\d+)\]", r"\1_\2", text)
    body, inputs = _needed(ast.parse(text).body, {"f_"})
    opening = [
        f"{name} = {_input(name, parameters, problem)}"
        for name in sorted(inputs - {"GVAR_", "np", "min", "max"})
    ]
    arguments = "x, variables" if method.name.startswith("e") else "GVAR_"
    block = "\n".join([*opening, *map(ast.unparse, body), "return f_"])
    return f"def {method.name}({arguments}, parameters, k):\n{textwrap.indent(block, '    ')}\n"


def is_square(source: str) -> bool:
    """Whether a group function only squares its argument."""
    return bool(re.search(r":\n +f_ = GVAR_ (\* GVAR_|\*\* 2(\.0)?)\n +return f_\n$", source))


def _expand_ranges(lines: list[str]) -> list[str]:
    terms: dict[str, list[str]] = {}
    expanded = []
    for line in lines:
        if entry := _RANGE_ENTRY.fullmatch(line):
            row, column, signed = entry.groups()
            terms.setdefault(row, []).append(re.sub(r" 1 \*", "", f"{signed} * EV_{column}"))
        elif product := _RANGE_ROW.fullmatch(line):
            total = " ".join(terms.get(product[1], ["0.0"])).removeprefix("+ ")
            expanded.append(f"IV_{product[1]} = {total}")
        else:
            expanded.append(line)
    return expanded


def _names(node: ast.AST, context: type) -> set[str]:
    return {n.id for n in ast.walk(node) if isinstance(n, ast.Name) and type(n.ctx) is context}


def _needed(body: list[ast.stmt], wanted: set[str]) -> tuple[list[ast.stmt], set[str]]:
    """The statements that the wanted names depend on, and the names that they start from."""
    kept = []
    for statement in reversed(body):
        written = _names(statement, ast.Store)
        if written & wanted:
            certain = written if isinstance(statement, ast.Assign) else set()
            wanted = (wanted - certain) | _names(statement, ast.Load)
            kept.append(statement)
    return kept[::-1], wanted


def _input(name: str, parameters: np.ndarray, problem: Any) -> str:
    kind, _, index = name.rpartition("_")
    if kind == "EV":
        return f"x[variables[k, {index}]]"
    if kind == "PARAMETER":
        # A parameter that never varies is often an exponent, which is far cheaper as a literal.
        values = np.unique(parameters[:, int(index)])
        literal = len(values) == 1 and np.isfinite(values[0])
        return repr(float(values[0])) if literal else f"parameters[k, {index}]"
    if kind in ("efpar", "gfpar"):
        return repr(float(getattr(problem, kind)[int(index)]))
    if name.isupper() and name.isalnum():
        return "0.0"  # a temporary that is set in branches only
    raise ValueError(
        f"{problem.name} uses {name} in a way that mpr2nb cannot read. Install optiprofiler 2.0, "
        "or use the source 'cutest'."
    )
