"""One capture of the user's functions, and the programs derived from it. It holds no data."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from mpr2nb._base import forks
from mpr2nb._compiler.derivatives.careful import (
    careful_gradient,
    careful_product,
    without_value,
)
from mpr2nb._compiler.derivatives.hazards import may_give_nan, noticing_ties
from mpr2nb._compiler.derivatives.jumps import noticing_jumps
from mpr2nb._compiler.derivatives.reverse import differentiate
from mpr2nb._compiler.derivatives.tangent import along_direction
from mpr2nb._compiler.ir.expr import Type
from mpr2nb._compiler.ir.outline import Outline
from mpr2nb._compiler.ir.program import Buffer, Program, Role, prune
from mpr2nb._compiler.tracing.data import RealData
from mpr2nb._compiler.tracing.inputs import Findings
from mpr2nb._compiler.tracing.trace import own_code
from mpr2nb._native.kernel import Kind


class Variant(IntEnum):
    PLAIN = 0
    INTERVAL = 1
    CAREFUL = 2
    BOX = 3


class Programs:
    def __init__(self, findings: Findings, objective: Program, gradient: Program | None) -> None:
        self.findings, self._programs = findings, {Kind.OBJ: objective}
        self.hand_written, self.captured = gradient is not None, [objective]
        if gradient is not None:
            both = replace(gradient, body=objective.body + gradient.body, value=objective.value)
            self._programs |= {Kind.GRAD: gradient, Kind.OBJ_GRAD: both}
            self.captured.append(gradient)
        self._variants: dict[tuple[Kind, Variant], Program] = {}
        self.lock = forks.lock()
        self.memo: dict[Any, Any] = {}  # whatever else follows from the programs alone
        self.is_parallel = self.is_formula = False
        self.is_delicate = False  # plain gradients are NaN everywhere, so they are not tried
        self.is_quick = False  # its kernels are not optimized: see `Structure.start_quickly`
        self.spent = 0.0  # simple operations, by such kernels
        self.is_verified = False  # it has been compared with Python

    @cached_property
    def outline(self) -> Outline:
        with own_code():
            return Outline(*self.captured)

    def program(self, kind: Kind) -> Program:
        """By the plain chain rule, with none of the checks that a kernel adds."""
        if kind not in self._programs:
            self._programs[kind] = self._derive(kind)
        return self._programs[kind]

    def _derive(self, kind: Kind) -> Program:
        if kind is Kind.HPROD:
            return along_direction(self.program(Kind.GRAD))
        if kind is Kind.GRAD:
            return prune(replace(self.program(Kind.OBJ_GRAD), value=None))
        return differentiate(self._programs[Kind.OBJ])

    def variant(self, kind: Kind, variant: Variant) -> Program:
        if (kind, variant) not in self._variants:
            make = (self._plain, self._enclosing, self._careful, self._boxed)[variant]
            self._variants[kind, variant] = self.program(kind) if kind is Kind.OBJ else make(kind)
        return self._variants[kind, variant]

    def _fears_nan(self, kind: Kind) -> bool:
        return kind is Kind.HPROD if self.hand_written else self._may_give_nan

    @cached_property
    def _may_give_nan(self) -> bool:
        return may_give_nan(self.program(Kind.OBJ))

    def _plain(self, kind: Kind) -> Program:
        program = noticing_ties(self.program(kind)) if kind is Kind.HPROD else self.program(kind)
        return replace(program, fears_nan=self._fears_nan(kind))

    def _enclosing(self, kind: Kind) -> Program:
        """With f as well, since a derivative has a bound only where f has a value and no jump."""
        if kind is Kind.HPROD:
            program = along_direction(noticing_jumps(self.variant(Kind.OBJ_GRAD, Variant.INTERVAL)))
        elif (marked := noticing_jumps(self.program(Kind.OBJ))) is self.program(Kind.OBJ):
            program = self.program(Kind.OBJ_GRAD)
        elif self.hand_written:
            body = marked.body + self.program(Kind.GRAD).body
            program = replace(self.program(Kind.OBJ_GRAD), body=body)
        else:
            program = differentiate(marked)
        return replace(program, fears_nan=self._fears_nan(kind))

    def _boxed(self, kind: Kind) -> Program:
        return replace(self.variant(kind, Variant.INTERVAL), boxed=True)

    def _careful(self, kind: Kind) -> Program:
        if kind is Kind.GRAD:
            return without_value(self.variant(Kind.OBJ_GRAD, Variant.CAREFUL))
        source = self.program(Kind.GRAD if self.hand_written else Kind.OBJ)
        values = np.random.default_rng(0).standard_normal(source.point.size)
        direction = Buffer(Role.DATA, Type.REAL, values.size, data=RealData(values))
        return (careful_product if kind is Kind.HPROD else careful_gradient)(source, direction)
