"""What the compiler made of an objective, for people to read."""

from __future__ import annotations

import linecache
import textwrap
from collections.abc import Iterator

from mpr2nb._base.formats import Format
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._compiler.ir.listing import listing
from mpr2nb._compiler.rewrites.optimize import optimize
from mpr2nb._native.kernel import Kind, Objective

from .compiled import Compiled
from .objective import BlackBoxObjective, CompiledObjective

_GRADIENTS = {
    "derived": "derived from it",
    "user": "the one that was given",
    "differences": "estimated by finite differences",
}


class Explanation(str):
    """Text that a prompt shows as it is printed."""

    def __repr__(self) -> str:
        return str(self)


def explain(
    name: str, objective: Objective, formats: tuple[Format, ...], llvm: bool
) -> Explanation:
    facts = (
        f"It has n = {objective.n} and runs in {', '.join(map(str, formats))}. "
        f"The gradient is {_GRADIENTS[objective.gradient]}."
    )
    if isinstance(objective, CompiledObjective):
        compared = f"It was last compared with {objective._comparison.witness}."
        parts = [
            f"{name} compiled. {facts}\n{compared}",
            *_stages(objective._compiled, formats[-1], llvm),
        ]
    elif isinstance(objective, BlackBoxObjective):
        parts = [f"{name} did not compile, and is a black box. {facts}", *_cause(objective)]
    else:
        parts = [f"{name} brings its own code, so the compiler has no part in it. {facts}"]
    return Explanation("\n\n".join(parts))


def _cause(box: BlackBoxObjective) -> Iterator[str]:
    yield f"The cause is {box.reason}."
    file, _, line = box.place.rpartition(", line ")
    if source := line.isdecimal() and linecache.getline(file, int(line)).strip():
        yield _section(box.place, source)
    if box.traceback:
        yield _section("For a bug report", box.traceback.rstrip())


def _stages(compiled: Compiled, fmt: Format, llvm: bool) -> Iterator[str]:
    both = compiled.program(Kind.OBJ_GRAD)
    yield _section("1. Capture: f", listing(compiled.program(Kind.OBJ)))
    yield _section("2. Differentiation: f and its gradient g", listing(both))
    yield _section("3. Rewrites: the same, arranged for speed", listing(optimize(both)))
    text = generate(both, fmt, False)[0]
    summary = f"{len(text.splitlines()):,} lines of LLVM, which llvm=True or --llvm shows"
    yield _section(f"4. Code generation: the same in {fmt}", text if llvm else summary)


def _section(title: str, body: str) -> str:
    return f"{title}\n\n{textwrap.indent(body, '    ')}"
