"""What is recorded about a problem, and the decorator that records it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Vector = np.ndarray
Blocks = tuple[Any, ...]  # residuals, as a few arrays and scalars
Start = Sequence[float] | Callable[[int], Vector]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# CUTEst's classes of objective.
SQUARES, QUADRATIC, OTHER = "sum of squares", "quadratic", "other"


@dataclass(frozen=True)
class Sizes:
    """The numbers of variables smallest, smallest + step, and so on. Step 0 is one size only."""

    smallest: int
    step: int = 1

    def __contains__(self, n: int) -> bool:
        return self.nearest(n) == n

    def nearest(self, n: int) -> int:
        """The largest valid size up to n, or else the smallest of all."""
        if not self.step or n < self.smallest:
            return self.smallest
        return n - (n - self.smallest) % self.step

    def __str__(self) -> str:
        if not self.step:
            return str(self.smallest)
        return ", ".join(str(self.smallest + k * self.step) for k in range(3)) + ", ..."


@dataclass(frozen=True)
class Problem:
    """A function to minimize, with its start point and origin."""

    name: str
    objective: Callable[[Vector], float]
    objective_class: str
    reference: str
    sizes: Sizes
    start: Start
    residual_blocks: Callable[[Vector], Blocks | Vector] | None

    @property
    def default_n(self) -> int:
        return self.sizes.nearest(100)

    def x0(self, n: int | None = None) -> Vector:
        """A new copy of the start point."""
        n = self.default_n if n is None else n
        if n not in self.sizes:
            near = self.sizes.nearest(n)
            remedy = f"n = {self.sizes} (try n = {near})" if self.sizes.step else f"only n = {near}"
            raise ValueError(f"{self.name} cannot have n = {n}. It takes {remedy}.")
        return np.asarray(self.start(n) if callable(self.start) else self.start, dtype=np.float64)

    def residuals(self, x: Vector) -> Vector:
        """The vector r for which the objective is r @ r."""
        if self.residual_blocks is None:
            raise ValueError(f"{self.name} is not a least-squares problem.")
        blocks = self.residual_blocks(np.asarray(x, dtype=np.float64))
        return np.hstack(blocks) if isinstance(blocks, tuple) else blocks

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)  # start points are lambdas, which do not pickle


PROBLEMS: dict[str, Problem] = {}


def _by_name(name: str) -> Problem:
    return PROBLEMS[name]


def problem(
    objective_class: str,
    reference: str,
    start: Start,
    sizes: Sizes | None = None,
    residuals: Callable[[Vector], Blocks | Vector] | None = None,
) -> Callable[[_Function], _Function]:
    """List a function under its name in capitals. A start given as numbers fixes the size."""
    valid = (sizes or Sizes(2)) if callable(start) else Sizes(len(start), step=0)

    def record(objective: _Function) -> _Function:
        name = objective.__name__.upper()
        PROBLEMS[name] = Problem(
            name, objective, objective_class, reference, valid, start, residuals
        )
        return objective

    return record


def repeated(*pattern: float, first: Sequence[float] = ()) -> Callable[[int], Vector]:
    """The start point that repeats `pattern`, apart from its `first` entries."""

    def start(n: int) -> Vector:
        x = np.tile(np.array(pattern, dtype=np.float64), -(-n // len(pattern)))[:n]
        x[: len(first)] = first
        return x

    return start


def counting(n: int) -> Vector:
    """1, 2, ..., n."""
    return np.arange(1, n + 1)
