"""Generated float64 arithmetic that carries first and second derivatives along.

It differentiates series, continued fractions and quadratures in their parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import add
from typing import Any

from .llvm import counting, on_stack
from .operands import F64, I64, Scalar

Key = tuple[int, ...]  # the variables of a derivative, in rising order

# A series or fraction needs some 8 sqrt(a) terms at the centre of a distribution of shape a.
_MAX_TERMS = 10**6
_NEGLIGIBLE = 2.0**-55


def keys(variables: int, order: int) -> list[Key]:
    return list(combinations_with_replacement(range(variables), order))


class Jet:
    """A Taylor polynomial that is cut after `order`. A part that is absent is zero."""

    def __init__(self, parts: dict[Key, Scalar], order: int) -> None:
        self.parts, self.order = {k: v for k, v in parts.items() if len(k) <= order}, order

    @classmethod
    def variables(cls, values: Sequence[Scalar], order: int) -> list[Jet]:
        return [cls({(): value, (k,): value.like(1)}, order) for k, value in enumerate(values)]

    @property
    def value(self) -> Scalar:
        return self.parts[()]

    def part(self, key: Key) -> Scalar:
        return self.parts.get(key, self.value.like(0))

    def derivative(self, key: Key) -> Scalar:
        return self.part(key) * 2 if len(set(key)) < len(key) else self.part(key)

    def like(self, other: Any) -> Jet:
        return other if isinstance(other, Jet) else Jet({(): self.value.like(other)}, self.order)

    def fixed(self) -> Jet:
        return self.like(self.value)

    def __add__(self, other: Any) -> Jet:
        parts = dict(self.parts)
        for key, part in self.like(other).parts.items():
            parts[key] = parts[key] + part if key in parts else part
        return Jet(parts, self.order)

    def __mul__(self, other: Any) -> Jet:
        parts: dict[Key, Scalar] = {}
        others = self.like(other).parts
        for first, a in self.parts.items():
            for second, b in others.items():
                if len(key := tuple(sorted(first + second))) <= self.order:
                    parts[key] = a.multiply_add(b, parts[key]) if key in parts else a * b
        return Jet(parts, self.order)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return Jet({key: -part for key, part in self.parts.items()}, self.order)

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __truediv__(self, other: Any) -> Jet:
        return self * self.like(other).inverse()

    def __rtruediv__(self, other: Any) -> Jet:
        return self.inverse() * other

    def __abs__(self) -> Jet:
        return choose(self.value < 0, -self, self)

    def mapped(self, value: Scalar, slope: Any, bend: Any, unit: Any = None) -> Jet:
        """g(self), from g and its derivatives. `unit` scales the step, so that none overflows."""
        steps = {k: v if unit is None else v * unit for k, v in self.parts.items() if k}
        parts = {key: step * slope for key, step in steps.items()}
        if self.order > 1 and steps:
            half = value.like(bend) * 0.5
            for key, step in (Jet(steps, 2) * Jet(steps, 2)).parts.items():
                parts[key] = step.multiply_add(half, parts[key]) if key in parts else step * half
        return Jet({(): value} | parts, self.order)

    def through(self, function: Callable[[Jet], Jet]) -> Jet:
        """function(self), by way of a jet in one variable, which is much less code."""
        inner = function(*Jet.variables([self.value], self.order))
        return self.mapped(*map(inner.derivative, ((), (0,), (0, 0))))

    def inverse(self) -> Jet:
        inverse = 1 / self.value
        return self.mapped(inverse, -inverse, 2 * inverse, inverse)

    def log(self) -> Jet:
        return self.mapped(self.value.libm("log"), 1, -1, 1 / self.value)

    def log1p(self) -> Jet:
        return self.mapped(self.value.libm("log1p"), 1, -1, 1 / (1 + self.value))

    def exp(self) -> Jet:
        value = self.value.libm("exp")
        return self.mapped(value, value, value)

    def cos(self) -> Jet:
        value = self.value.libm("cos")
        return self.mapped(value, -self.value.libm("sin"), -value)

    def log_complement(self) -> Jet:
        """log(1 - exp(self))."""
        small, rest = self.value.libm("exp"), -self.value.libm("expm1")
        value, odds = (small < 0.5).select((-small).libm("log1p"), rest.libm("log")), small / rest
        return self.mapped(value, -odds, -odds / rest)


def choose(condition: Scalar, yes: Jet, no: Jet) -> Jet:
    every = sorted(yes.parts.keys() | no.parts.keys())
    return Jet({key: condition.select(yes.part(key), no.part(key)) for key in every}, yes.order)


def replaced(value: Scalar, condition: Scalar, make: Callable[[], Scalar]) -> Scalar:
    """`make()` where the condition holds, and only there is it computed."""
    cell = on_stack(value.builder, F64)
    cell[0] = value
    with value.builder.if_then(condition.value, likely=False):
        cell[0] = make()
    return cell[0]


class _Cell:
    """A jet in memory, with room for every derivative in some first variables."""

    def __init__(self, start: Jet, variables: int) -> None:
        self._order = start.order
        self._keys = [key for order in range(start.order + 1) for key in keys(variables, order)]
        self._memory = on_stack(start.value.builder, F64, len(self._keys))
        self.set(start)

    def get(self) -> Jet:
        return Jet({key: self._memory[k] for k, key in enumerate(self._keys)}, self._order)

    def set(self, jet: Jet) -> None:
        for k, key in enumerate(self._keys):
            self._memory[k] = jet.part(key)


def limit(
    wanted: Scalar, variables: int, step: Callable[..., Sequence[Jet]], total: Jet, *state: Jet
) -> Jet:
    """`total` plus the terms for n = 1, 2 ... until all their parts are negligible, or else NaN.

    `step(n, *state)` gives the next state, which starts with the term.
    """
    cells = [_Cell(jet, variables) for jet in (total, *state)]
    builder, settled = total.value.builder, on_stack(total.value.builder, F64)
    settled[0] = math.nan
    count = wanted.select(Scalar.constant(builder, I64, _MAX_TERMS), 0)
    with counting(builder, count) as (index, conditions):
        total, *before = (cell.get() for cell in cells)
        after = step(total.like((index + 1).to(F64)), *before)
        for cell, jet in zip(cells, (total + after[0], *after), strict=True):
            cell.set(jet)
        size = reduce(add, map(abs, after[0].parts.values()))
        conditions.append(size > abs(total.value) * _NEGLIGIBLE)
        settled[0] = conditions[0].select(size.like(math.nan), 1)
    return cells[0].get() * settled[0]


def weighted_sum(
    like: Jet, variables: int, nodes: Sequence[float], weights: Sequence[float], term: Any
) -> Jet:
    """A quadrature of `term`, as a loop over a table."""
    builder, total = like.value.builder, _Cell(like.like(0), variables)
    table = on_stack(builder, F64, 2 * len(nodes))
    for k, number in enumerate((*nodes, *weights)):
        table[k] = number
    count = Scalar.constant(builder, I64, len(nodes))
    with counting(builder, count, {"unroll.disable": None}) as (index, _):
        total.set(total.get() + term(like.like(table[index])) * table[index + len(nodes)])
    return total.get()
