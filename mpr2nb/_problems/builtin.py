"""The problems of `testproblems`, as a source."""

from testproblems import PROBLEMS, Problem

from .catalog import Entry, Instance, Parameters


def known_names() -> list[str]:
    return sorted(PROBLEMS)


def entries() -> list[Entry]:
    return [_entry(PROBLEMS[name]) for name in known_names()]


def _entry(problem: Problem) -> Entry:
    scalable = problem.sizes.step > 0
    return Entry(problem.name, problem.objective_class, scalable, lambda: problem.default_n)


def load(name: str, n: int | None, parameters: Parameters) -> Instance:
    if parameters:
        raise ValueError(
            "Built-in problems have no SIF parameters. Give the size as n, or use the source "
            "'s2mpj' or 'cutest'."
        )
    problem = PROBLEMS[name]
    residuals = problem.residuals if problem.residual_blocks else None
    return Instance(problem.objective, problem.x0(n), residuals)
