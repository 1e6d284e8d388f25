"""Derivatives where the plain chain rule fails: at zero times infinity, and exactly on a kink.

The plain kernels only notice these, which costs little, and hand the point to a careful program.
In it a zero factor wins over an infinity or NaN. Where that is not enough, a derivative along a
fixed random direction tells a quantity that stays at zero from one that passes through it, and
puts all kinks on the same side of the point. Repeated eigenvalues come here too, for a limit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from mpr2nb._compiler.ir.algebra import Algebra
from mpr2nb._compiler.ir.constant import is_exactly
from mpr2nb._compiler.ir.elimination import in_loops
from mpr2nb._compiler.ir.expr import Node, Type, Value, is_op, make, postorder, real
from mpr2nb._compiler.ir.functions import Guarded, apply, chain
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.program import (
    UNDEFINED,
    Buffer,
    Call,
    Check,
    Matrix,
    Program,
    expressions,
    prune,
)
from mpr2nb._compiler.ir.ranges import equal, less, less_equal

from .activity import Activity, real_operands
from .reverse import differentiate
from .spectral_rules import OVER_GAP, has_gaps, split, with_vectors
from .tangent import Tangents, along_direction

_EXTREMES = {"maximum": True, "python_max": True, "minimum": False, "python_min": False}


def careful_gradient(objective: Program, direction: Buffer) -> Program:
    """f and its gradient."""
    program = differentiate(_Settled(objective, direction, kinks=False).program(), _backwards)
    if has_gaps(program):
        return _GapLimits(program, with_vectors(objective), is_last=True).program()
    return program


def careful_product(program: Program, direction: Buffer) -> Program:
    """The Hessian product, from the program of f or of a hand-written gradient."""
    values = with_vectors(program)
    program = _Settled(program, direction, kinks=True).program()
    if program.gradient is None:
        program = without_value(differentiate(program, partial(_backwards, limits=True)))
        if any(node.op == "over_root" for node in postorder(expressions(program.body))):
            program = _RootLimits(program, None).program()
        if has_gaps(program):
            program = _GapLimits(program, values, is_last=False).program()
            program = _GapSlopes(program, values).program()
    return along_direction(program, _forwards)


def without_value(program: Program) -> Program:
    """Where f is not finite, zeros that win would hide that from the caller, so it gets NaN."""
    check = Check(negate(_is_finite(program.value)), UNDEFINED)
    return prune(replace(program, body=[*program.body, check], value=None))


def _is_finite(value: Value) -> Value:
    return less(apply("absolute", value), math.inf)


def _frozen(value: Value) -> Value:
    return make("frozen", Type.REAL, value) if isinstance(value, Node) else value


def _strong_product(a: Value, b: Value) -> Value:
    a, b = real(a), real(b)
    if is_exactly(a, 0) or is_exactly(b, 0):
        return real(0)
    if any(not isinstance(factor, Node) and 0 < abs(factor) < math.inf for factor in (a, b)):
        return a * b
    return make("strong_product", Type.REAL, a, b)


def _forwards(node: Node, d: Value) -> list[Guarded | None]:
    parts = chain(node, real(1))
    return [part and Guarded(part.when, _strong_product(d, part.value)) for part in parts]


def _backwards(node: Node, d: Value, limits: bool = False) -> list[Guarded | None]:
    if node.op == "norm" and limits:
        return [Guarded(True, make("over_root", Type.REAL, real(d) * 0.5, node))]
    parts, steep = _forwards(node, d), _is_steep(node)
    if steep is not False:  # the slope of cbrt(x) ** 3 at 0 is not 0, and NaN is the honest answer
        first = parts[0]
        assert first is not None
        unknown = both(steep, equal(d, 0.0))
        parts[0] = Guarded(first.when, first.value + select(unknown, math.nan, 0.0))
    return parts


def _is_steep(node: Node) -> Value:
    """Where a function has an infinite slope in its first operand, though it may be finite."""
    if node.op in ("sqrt", "cbrt"):
        return equal(node.args[0], 0.0)
    if node.op == "power":
        return both(equal(node.args[0], 0.0), less(node.args[1], 1.0))
    if node.op in ("arcsin", "arccos", "arccosh"):
        return equal(apply("absolute", node.args[0]), 1.0)
    return False


class _Rewriter(Tangents):
    """Replaces operations by others that depend on tangents, which nothing differentiates."""

    frozen = True

    def __init__(
        self, source: Program, direction: Buffer | None, active: Activity | None = None
    ) -> None:
        super().__init__(source, direction, _forwards, active)
        self._source = source
        self._new: dict[Node, Value] = {}

    def program(self) -> Program:
        source = self._source
        body = self.block(source.body)
        return prune(replace(source, body=body, value=self.pair(source.value)[0]))

    def new(self, value: Value) -> Value:
        return self._new.get(value, value) if isinstance(value, Node) else value

    def pair(self, value: Value) -> tuple[Value, Value]:
        for node in postorder([value], self._new, real_operands):
            args = [self.new(arg) for arg in node.args]
            is_same = all(new is old for new, old in zip(args, node.args, strict=True))
            primal = node if is_same else make(node.op, node.type, *args, attr=node.attr)
            if node in self.active and node not in self.known:
                self.known[node] = self.derive(node, primal)
            self._new[node] = self.rewrite(node, primal)
        return self.new(value), _frozen(self.of(value)) if self.frozen else self.of(value)

    def rewrite(self, node: Node, primal: Node) -> Value:
        """What replaces the node, whose tangent it may change too."""
        raise NotImplementedError


class _Settled(_Rewriter):
    """A program with the same values, which takes the piece that the direction leads into."""

    def __init__(self, source: Program, direction: Buffer, kinks: bool) -> None:
        # In BLAS a zero would not win.
        super().__init__(in_loops(source, only="product"), direction)
        self._kinks = kinks

    def rewrite(self, node: Node, primal: Node) -> Value:
        if self._kinks and node.op == "select":
            return self._branch(node, primal)
        if node not in self.active:
            return primal
        if (steep := _is_steep(primal)) is not False:
            flat = both(steep, equal(self.of(node.args[0]), 0.0))
            level = apply("norm", primal.args[0]) if node.op == "sqrt" else _frozen(primal)
            return select(flat, level, primal)
        if self._kinks and node.op == "hypot":
            a, b = primal.args
            return select(equal(primal, 0.0), apply("norm", a * a + b * b), primal)
        if self._kinks and node.op == "absolute":
            (a,), slope = primal.args, self.of(node.args[0])
            falls = either(less(a, 0.0), both(equal(a, 0.0), less(slope, 0.0)))
            self.known[node] = select(falls, -slope, slope)
            return select(falls, -a, a)
        if self._kinks and node.op in _EXTREMES:
            return self._extreme(node, primal)
        return primal

    def _extreme(self, node: Node, primal: Node) -> Value:
        result, tie = primal, equal(*primal.args)
        for own, other in ((0, 1), (1, 0)):
            slopes = self.of(node.args[other]), self.of(node.args[own])
            # A square that touches a constant is taken to be on the side that was meant.
            beats = less if node.args[other] in self.active else less_equal
            if node.args[own] not in self.active:
                beats = less
            wins = both(tie, beats(*(slopes if _EXTREMES[node.op] else slopes[::-1])))
            self.known[node] = select(wins, slopes[1], self.known[node])
            result = select(wins, primal.args[own], result)
        return result

    def _branch(self, node: Node, primal: Node) -> Value:
        condition, yes, no = primal.args
        moved = self._moved(condition)
        if moved is condition:
            return primal
        # The condition may be there to keep x out of a branch that has no value at the tie.
        taken = select(_is_finite(select(moved, yes, no)), moved, condition)
        if node in self.active:
            self.known[node] = select(taken, self.of(node.args[1]), self.of(node.args[2]))
        return select(taken, yes, no)

    def _moved(self, condition: Node) -> Value:
        """The condition, a short way along the direction."""
        if condition.op in ("not", "and"):
            parts = [self._moved(part) for part in condition.args]
            if all(new is old for new, old in zip(parts, condition.args, strict=True)):
                return condition
            return negate(parts[0]) if condition.op == "not" else both(*parts)
        if not is_op(condition, "less", "less_equal") or not any(
            arg in self.active for arg in condition.args
        ):
            return condition
        slopes = [self.pair(arg)[1] for arg in condition.args]
        order = less if condition.op == "less" else less_equal
        return select(equal(*condition.args), order(*slopes), condition)


class _RootLimits(_Rewriter):
    """Where a norm r is 0, takes d / r by l'Hopital's rule: as the slope of d in r."""

    def rewrite(self, node: Node, primal: Node) -> Value:
        if node.op == "norm" and node in self.active:
            self.known[node] = select(equal(primal, 0.0), 1.0, self.known[node])
        if node.op != "over_root":
            return primal
        return select(equal(primal.args[1], 0.0), _frozen(self.of(node.args[0])), primal)


class _Splitting(_Rewriter):
    """Its tangents are along a change that opens every gap among some eigenvalues."""

    def __init__(self, source: Program, values: set[Buffer]) -> None:
        super().__init__(source, None, Activity(source.body, None, values))
        self._values = values

    def derive_call(
        self, m: Algebra, call: Call, dots: list[Matrix | None], outs: list[Matrix]
    ) -> None:
        super().derive_call(m, call, dots, outs)
        if call.results[0].buffer in self._values:
            split(m, call, outs[0])


class _GapLimits(_Splitting):
    """Where a gap is closed, takes a quotient by it by l'Hopital's rule."""

    def __init__(self, source: Program, values: set[Buffer], is_last: bool) -> None:
        super().__init__(source, values)
        self.aligns = self.frozen = is_last

    def rewrite(self, node: Node, primal: Node) -> Value:
        if node.attr is not OVER_GAP:
            return primal
        (closed, _, quotient), (value, gap) = primal.args, node.args[2].args
        limit = self.of(value) / self.of(gap)
        return make("select", Type.REAL, closed, limit, quotient, attr=OVER_GAP)


class _GapSlopes(_Splitting):
    """As the gap opens, that limit moves twice as fast as the quotient does. This corrects it."""

    def rewrite(self, node: Node, primal: Node) -> Value:
        if node.attr is not OVER_GAP:
            return primal
        closed, limit, quotient = primal.args
        slope = _frozen(self.of(node.args[1]) / self.of(node.args[2].args[1]) * 0.5)
        limit -= quotient.args[1] * slope
        return make("select", Type.REAL, closed, limit, quotient, attr=OVER_GAP)
