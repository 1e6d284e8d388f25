"""What the sources of problems have in common."""

import bisect
import importlib.util
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from mpr2nb._base.extras import require

Parameters = dict[str, int | float]

# The first letter of a CUTEst classification.
OBJECTIVE_CLASSES = {
    "S": "sum of squares",
    "Q": "quadratic",
    "O": "other",
    "L": "linear",
    "C": "constant",
    "N": "none",
}
_NO_BOUND = 1e20


@dataclass(frozen=True)
class Entry:
    """What a source can tell of a problem without loading it."""

    name: str
    objective: str  # one of OBJECTIVE_CLASSES
    scalable: bool
    # For CUTEst this runs the decoder, and gives None if that fails.
    default_n: Callable[[], int | None]
    bounded: bool = False  # a fixed variable counts


@dataclass(frozen=True)
class Instance:
    """A problem at one size, ready for `Model`."""

    objective: Any
    x0: np.ndarray
    residuals: Callable[[np.ndarray], np.ndarray] | None = None
    emulation: Callable[[], Any] | None = None  # of lower formats, if it has only float64
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # the lower and the upper ones


class Source(Protocol):
    """A module that provides problems."""

    def known_names(self) -> list[str]:
        """Every name in the collection, even those that `load` refuses."""

    def entries(self) -> list[Entry]:
        """The problems that can be loaded."""

    def load(self, name: str, n: int | None, parameters: Parameters) -> Instance: ...


def package_folder(package: str, extra: str) -> Path:
    """Where an optional package is installed, found without running it."""
    spec = importlib.util.find_spec(package)
    origin = spec.origin if spec and spec.origin else require(package, extra).__file__
    return Path(str(origin)).parent


def refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"{name} has {reason}, and mpr2nb keeps no constraints but bounds. problem_names() and "
        "the command `mpr2nb problems` list the problems that it can solve."
    )


def sif_bounds(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With infinities for the huge numbers that mean no bound."""
    lower, upper = np.ravel(lower), np.ravel(upper)
    return np.where(lower > -_NO_BOUND, lower, -np.inf), np.where(upper < _NO_BOUND, upper, np.inf)


def checked_parameters(name: str, given: Mapping[str, Any], defaults: Parameters) -> Parameters:
    """The given SIF parameters, with the spelling and types of the problem's own."""
    spellings = {key.upper(): key for key in defaults}
    checked: Parameters = {}
    for text, value in given.items():
        key = spellings.get(str(text).upper())
        if key is None:
            known = ", ".join(f"{key}={value}" for key, value in defaults.items())
            remedy = f"Its parameters and their defaults are {known}." if known else "It has none."
            raise ValueError(f"{name} has no parameter {text!r}. {remedy}")
        kind: Any = type(defaults[key])
        if not (isinstance(value, Real) and math.isfinite(value) and kind(value) == value):
            wanted = "a whole number" if kind is int else "a finite number"
            raise ValueError(f"The parameter {key} of {name} must be {wanted}, not {value!r}.")
        checked[key] = kind(value)
    return checked


def whole_size(n: Any) -> int:
    """n as an int. 1e6 is accepted, since people write it."""
    whole = isinstance(n, Integral) or (isinstance(n, Real) and float(n).is_integer())
    if not whole or isinstance(n, bool):
        raise ValueError(f"n is the number of variables, so it must be a whole number, not {n!r}.")
    return int(n)


@dataclass(frozen=True)
class SizeRule:
    """How a problem's n follows from one of its parameters, judged from a few known cases.

    n is taken to be at most quadratic in the parameter, as for a grid. Loaders check the outcome.
    """

    name: str
    key: str | None
    known: dict[int, int]  # from the parameter to n

    def parameters(self, n: int, others: Parameters) -> Parameters:
        """`others`, with the parameter that gives n variables."""
        if self.key is None:
            if n not in self.known.values():
                raise self.error(n)
            return others
        value = 1 + bisect.bisect_left(range(1, max(n, 1) + 1), Fraction(n), key=self.size)
        if self.size(value) != n:
            near = [str(self.size(p)) for p in (value - 1, value) if p > 0 and self.size(p) > 0]
            raise self.error(n, f", and the nearest sizes are n = {' and '.join(near)}")
        if others.get(self.key, value) != value:
            raise ValueError(
                f"n = {n} means {self.key} = {value} for {self.name}, but {self.key} = "
                f"{others[self.key]} was given as well. Give only one of the two."
            )
        return {**others, self.key: value}

    def error(self, n: int, more: str = "") -> ValueError:
        sizes = ", ".join(map(str, sorted(set(self.known.values()))))
        takes = f"n = {sizes}, among others" if self.key else f"only n = {sizes}"
        return ValueError(f"{self.name} cannot have n = {n}. It takes {takes}{more}.")

    def size(self, value: int) -> Fraction:
        if value in self.known:
            return Fraction(self.known[value])
        points = sorted(self.known)[-3:]
        if len(points) == 1:
            return Fraction(value * self.known[points[0]], points[0])
        weights = {
            p: math.prod(Fraction(value - q, p - q) for q in points if q != p) for p in points
        }
        return Fraction(sum(self.known[p] * weights[p] for p in points))
