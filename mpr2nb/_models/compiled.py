"""An objective whose kernels come from the compiler."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._compiler.capture.capture import capture
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._compiler.codegen.layout import FALLBACK, Layout
from mpr2nb._compiler.codegen.statements import FIRST_ERROR, MAX_TRIPS, NEVER_ENDS, OUT_OF_MEMORY
from mpr2nb._compiler.codegen.threads import thread_count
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
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.trace import as_failure, own_code
from mpr2nb._native.kernel import SIGNATURE, Kernel, Kind
from mpr2nb._native.machine_code import Library, load

from .shared_code import shared

_FALLBACK_FAILED = -3
_Code = tuple[Library, Layout]


class _Variant(IntEnum):
    PLAIN = 0
    INTERVAL = 1
    CAREFUL = 2
    BOX = 3


class Compiled:
    """One capture of the user's functions, and the code generated from it so far."""

    def __init__(
        self,
        f: Callable[..., Any],
        grad: Callable[..., Any] | None,
        n: int,
        args: tuple[Any, ...],
        inputs: Inputs,
    ) -> None:
        self.inputs = inputs
        point = Buffer(Role.POINT, Type.REAL, n)
        objective = capture(f, point, args, self.inputs)
        self._programs = {Kind.OBJ: objective}
        if grad is not None:
            gradient = capture(grad, point, args, self.inputs, after=objective)
            both = replace(gradient, body=objective.body + gradient.body, value=objective.value)
            self._programs |= {Kind.GRAD: gradient, Kind.OBJ_GRAD: both}
        self._hand_written = grad is not None
        self._captured = [objective, gradient] if self._hand_written else [objective]
        self._variants: dict[tuple[Kind, _Variant], Program] = {}
        self._code: dict[tuple[Kind, Format, _Variant], _Code] = {}
        self._lock = threading.RLock()
        self._threads = np.ones(1, np.int64)
        self._is_parallel = self._is_formula = False
        self.fallbacks = 0  # kernels that have needed theirs
        self.is_delicate = False  # plain gradients are NaN everywhere, so they are not tried

    @cached_property
    def outline(self) -> Outline:
        with own_code():
            return Outline(*self._captured)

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

    def _variant(self, kind: Kind, variant: _Variant) -> Program:
        if (kind, variant) not in self._variants:
            make = (self._plain, self._enclosing, self._careful, self._boxed)[variant]
            self._variants[kind, variant] = self.program(kind) if kind is Kind.OBJ else make(kind)
        return self._variants[kind, variant]

    def _fears_nan(self, kind: Kind) -> bool:
        return kind is Kind.HPROD if self._hand_written else self._may_give_nan

    @cached_property
    def _may_give_nan(self) -> bool:
        return may_give_nan(self.program(Kind.OBJ))

    def _plain(self, kind: Kind) -> Program:
        program = noticing_ties(self.program(kind)) if kind is Kind.HPROD else self.program(kind)
        return replace(program, fears_nan=self._fears_nan(kind))

    def _enclosing(self, kind: Kind) -> Program:
        """With f as well, since a derivative has a bound only where f has a value and no jump."""
        if kind is Kind.HPROD:
            program = along_direction(
                noticing_jumps(self._variant(Kind.OBJ_GRAD, _Variant.INTERVAL))
            )
        elif (marked := noticing_jumps(self.program(Kind.OBJ))) is self.program(Kind.OBJ):
            program = self.program(Kind.OBJ_GRAD)
        elif self._hand_written:
            body = marked.body + self.program(Kind.GRAD).body
            program = replace(self.program(Kind.OBJ_GRAD), body=body)
        else:
            program = differentiate(marked)
        return replace(program, fears_nan=self._fears_nan(kind))

    def _boxed(self, kind: Kind) -> Program:
        return replace(self._variant(kind, _Variant.INTERVAL), boxed=True)

    def _careful(self, kind: Kind) -> Program:
        if kind is Kind.GRAD:
            return without_value(self._variant(Kind.OBJ_GRAD, _Variant.CAREFUL))
        source = self.program(Kind.GRAD if self._hand_written else Kind.OBJ)
        values = np.random.default_rng(0).standard_normal(source.point.size)
        direction = Buffer(Role.DATA, Type.REAL, values.size, data=RealData(values))
        return (careful_product if kind is Kind.HPROD else careful_gradient)(source, direction)

    @cached_property
    def without_hand_written_gradient(self) -> Compiled:
        return self.of_program(self._programs[Kind.OBJ])

    def of_program(self, objective: Program) -> Compiled:
        """Another function of the same data, with derived gradients."""
        twin = copy(self)
        twin._programs, twin._hand_written = {Kind.OBJ: objective}, False
        twin._variants, twin._code, twin._captured = {}, {}, [objective]
        vars(twin).pop("outline", None)
        return twin

    def kernel(self, kind: Kind, fmt: Format, interval: bool) -> Kernel:
        variant = _Variant.CAREFUL if self.is_delicate else _Variant.PLAIN
        # For a long formula, more kernels would take seconds to compile and gain microseconds.
        shares = self._is_formula and not self._hand_written and kind is not Kind.HPROD
        made = Kind.OBJ_GRAD if shares or (interval and kind is Kind.GRAD) else kind
        own_g = shares and kind is Kind.OBJ
        return self._kernel(made, fmt, _Variant.INTERVAL if interval else variant, own_g)

    def plain_kernel(self, kind: Kind, fmt: Format, make: Callable[[], Program]) -> Kernel:
        """Of a kind whose program the caller makes from ours. It has no fallback."""
        return self._kernel(kind, fmt, _Variant.PLAIN, make=make)

    def box_kernel(self, kind: Kind) -> Kernel:
        """Encloses the gradient, or a Hessian product, over a box: see `Program.boxed`."""
        return self._kernel(kind, FLOAT64, _Variant.BOX)

    def _generated(self, make: Callable[[], Program], fmt: Format, interval: bool) -> _Code:
        with own_code():
            text, layout = generate(make(), fmt, interval)
        return _loaded(text), layout

    def _shared(self, kind: Kind, make: Callable[[], Program], fmt: Format) -> _Code:
        data = self.outline.data

        def without_data() -> tuple[Library, Layout, list[Buffer]]:
            library, layout = self._generated(make, fmt, False)
            blanks = [replace(buffer, data=None) for buffer in data]
            return library, layout.with_data(data, blanks), blanks

        library, layout, blanks = shared((self.outline.key, kind, fmt), without_data)
        return library, layout.with_data(blanks, data)

    def _kernel(
        self,
        kind: Kind,
        fmt: Format,
        variant: _Variant,
        own_g: bool = False,
        make: Callable[[], Program] | None = None,
    ) -> Kernel:
        make = make or partial(self._variant, kind, variant)
        with self._lock:
            if (kind, fmt, variant) not in self._code:
                if variant is _Variant.PLAIN:
                    library, layout = self._shared(kind, make, fmt)
                else:  # these depend on the data's values, or have data of their own
                    library, layout = self._generated(make, fmt, variant is not _Variant.CAREFUL)
                self._code[kind, fmt, variant] = library, layout
                self._is_parallel |= layout.is_parallel
                self._is_formula |= kind is Kind.OBJ_GRAD and layout.is_formula
            library, layout = self._code[kind, fmt, variant]
            table, arrays = layout.allocate(self._threads, own_g)
        self.follow_thread_setting()
        caught: list[BaseException] = []
        owns: tuple[Any, ...] = library, table, arrays
        if layout.has_fallback:
            owns += (_deferred(partial(self._fallback, kind, fmt), arrays[FALLBACK], caught),)
        error = partial(_error, self._captured[-1].errors, caught)
        return Kernel(library.address("kernel"), table.ctypes.data, error, owns)

    def _fallback(self, kind: Kind, fmt: Format) -> Kernel:
        """It writes only g, so that f and the bounds stay those of the kernel that calls it."""
        self.fallbacks += 1
        return self._kernel(kind if kind is Kind.HPROD else Kind.GRAD, fmt, _Variant.CAREFUL)

    def follow_thread_setting(self) -> None:
        if self._is_parallel:
            self._threads[0] = thread_count()


def _loaded(text: str) -> Library:
    try:
        return load(text)
    except RuntimeError as error:  # LLVM refused it. Other errors are about the user's settings.
        raise as_failure(error) from error


def _deferred(make: Callable[[], Kernel], slot: np.ndarray, caught: list[BaseException]) -> Any:
    """Fill a slot with a function that makes the real kernel, and then leaves the slot to it.

    Most objectives never need their fallback, so they should not wait for it to compile.
    """
    made: list[Kernel] = []

    def first_call(context: int, *arrays: int) -> int:
        try:
            made.append(kernel := make())
            slot[:] = kernel.address, kernel.context
            return int(SIGNATURE(kernel.address)(kernel.context, *arrays))
        except BaseException as error:  # it cannot cross the C caller, which raises it later
            caught[:] = [error]
            return _FALLBACK_FAILED

    callback = SIGNATURE(first_call)
    slot[0] = ctypes.cast(callback, ctypes.c_void_p).value
    return callback


def _error(
    errors: list[Callable[[], BaseException]], caught: list[BaseException], code: int
) -> BaseException:
    if code == _FALLBACK_FAILED:
        return caught[0]
    if code == OUT_OF_MEMORY:
        return MemoryError(
            "The gradient ran out of memory for the values that the objective's loops overwrite. "
            "Shorten those loops, or pass a gradient as grad=."
        )
    if code == NEVER_ENDS:
        return RuntimeError(
            f"A while loop in the objective did not end within {MAX_TRIPS:,} iterations. "
            "Check its condition, or limit its iterations."
        )
    return errors[code - FIRST_ERROR]()
