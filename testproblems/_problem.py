"""What is recorded about a problem, and the decorator that records it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Vector = np.ndarray
Blocks = tuple[Any, ...]  # residuals, as a few arrays and scalars
Start = Sequence[float] | Callable[[int], Vector]
Sides = tuple[Any, Any]  # the lower and the upper bounds, each a number or one for each variable
Box = Sides | Callable[[int], Sides]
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
class Grids(Sizes):
    """The numbers of points in square grids with an even side."""

    smallest: int = 16

    def nearest(self, n: int) -> int:
        return (math.isqrt(max(n, self.smallest)) // 2 * 2) ** 2

    def __str__(self) -> str:
        return ", ".join(str((math.isqrt(self.smallest) + k) ** 2) for k in (0, 2, 4)) + ", ..."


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
    box: Box | None = None

    @property
    def default_n(self) -> int:
        return self.sizes.nearest(100)

    def x0(self, n: int | None = None) -> Vector:
        """A new copy of the start point, which may be outside the bounds."""
        n = self.default_n if n is None else n
        if n not in self.sizes:
            near = self.sizes.nearest(n)
            remedy = f"n = {self.sizes} (try n = {near})" if self.sizes.step else f"only n = {near}"
            raise ValueError(f"{self.name} cannot have n = {n}. It takes {remedy}.")
        return np.asarray(self.start(n) if callable(self.start) else self.start, dtype=np.float64)

    def bounds(self, n: int | None = None) -> tuple[Vector, Vector]:
        """The lower and the upper bounds, which are infinite where there is none."""
        n = len(self.x0(n))
        lower, upper = self.box(n) if callable(self.box) else self.box or (-np.inf, np.inf)
        return np.full(n, lower, np.float64), np.full(n, upper, np.float64)

    def residuals(self, x: Vector) -> Vector:
        """The vector r for which the objective is r @ r."""
        if self.residual_blocks is None:
            raise ValueError(f"{self.name} is not a least-squares problem.")
        blocks = self.residual_blocks(np.asarray(x, dtype=np.float64))
        return np.hstack(blocks) if isinstance(blocks, tuple) else blocks

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)  # start points are lambdas, which do not pickle


PROBLEMS: dict[str, Problem] = {}
BOUNDED: dict[str, Problem] = {}


def _by_name(name: str) -> Problem:
    return (PROBLEMS | BOUNDED)[name]


def problem(
    objective_class: str,
    reference: str,
    start: Start,
    sizes: Sizes | None = None,
    residuals: Callable[[Vector], Blocks | Vector] | None = None,
    bounds: Box | None = None,
) -> Callable[[_Function], _Function]:
    """List a function under its name in capitals. A start given as numbers fixes the size."""
    valid = (sizes or Sizes(2)) if callable(start) else Sizes(len(start), step=0)

    def record(objective: _Function) -> _Function:
        name = objective.__name__.upper()
        (BOUNDED if bounds else PROBLEMS)[name] = Problem(
            name, objective, objective_class, reference, valid, start, residuals, bounds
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
