"""The problems of `testproblems`, as a source."""

from testproblems import BOUNDED, PROBLEMS, Problem

from .catalog import Entry, Instance, Parameters


def known_names() -> list[str]:
    return sorted(PROBLEMS | BOUNDED)


def entries() -> list[Entry]:
    return [_entry(definition(name)) for name in known_names()]


def definition(name: str) -> Problem:
    return BOUNDED.get(name) or PROBLEMS[name]


def _entry(problem: Problem) -> Entry:
    scalable, bounded = problem.sizes.step > 0, bool(problem.box)
    return Entry(
        problem.name, problem.objective_class, scalable, lambda: problem.default_n, bounded
    )


def load(name: str, n: int | None, parameters: Parameters) -> Instance:
    if parameters:
        raise ValueError(
            "Built-in problems have no SIF parameters. Give the size as n, or use the source "
            "'s2mpj' or 'cutest'."
        )
    problem = definition(name)
    residuals = problem.residuals if problem.residual_blocks else None
    bounds = problem.bounds(n) if problem.box else None
    return Instance(problem.objective, problem.x0(n), residuals, bounds=bounds)
