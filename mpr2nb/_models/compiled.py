"""A capture together with one call's data, as a source of kernels."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, Format
from mpr2nb._compiler.capture.capture import capture
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._compiler.codegen.layout import FALLBACK, Layout
from mpr2nb._compiler.codegen.statements import FIRST_ERROR, MAX_TRIPS, NEVER_ENDS, OUT_OF_MEMORY
from mpr2nb._compiler.codegen.threads import thread_count
from mpr2nb._compiler.ir.expr import Node, Type, Value
from mpr2nb._compiler.ir.program import Buffer, Program, Role
from mpr2nb._compiler.tracing.data import Bound, Data, supplied
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.parameters import typical_trips
from mpr2nb._compiler.tracing.script import Snapshot, Values
from mpr2nb._compiler.tracing.trace import as_failure, own_code
from mpr2nb._native.kernel import SIGNATURE, Kernel, Kind
from mpr2nb._native.machine_code import Library, load

from .programs import Programs, Variant
from .shared_code import shared

_FALLBACK_FAILED = -3
_Code = tuple[Library, Layout]


class Compiled:
    def __init__(
        self,
        f: Callable[..., Any],
        grad: Callable[..., Any] | None,
        n: int,
        args: tuple[Any, ...],
        inputs: Inputs,
        outputs: int = 0,
    ) -> None:
        """This captures. With `outputs`, f has so many results, in the place of a gradient."""
        root, point = (f, grad, args), Buffer(Role.POINT, Type.REAL, n)
        objective = capture(root, point, inputs, outputs=outputs)
        gradient = None if grad is None else capture(root, point, inputs, after=objective)
        findings, values = inputs.finish()
        self._bind(Programs(findings, objective, gradient), values)

    @classmethod
    def of(cls, programs: Programs, values: Values) -> Compiled:
        """An earlier capture, with the values that its script has found."""
        compiled = cls.__new__(cls)
        compiled._bind(programs, values)
        return compiled

    def _bind(self, programs: Programs, values: Values, data: Any = None) -> None:
        self.programs, self.values = programs, values
        self.data: dict[Bound, Data] = data or {}
        if data is None:
            self.snapshot = Snapshot(programs.findings.script, values)
        self._code: dict[Any, _Code] = {}
        self._threads = np.ones(1, np.int64)
        self.fallbacks = 0  # kernels that have needed theirs

    def _supply(self, bound: Bound) -> Data:
        if bound not in self.data:
            self.data.setdefault(bound, bound.made(self.values[bound.slot]))
        return self.data[bound]

    def with_data(self) -> supplied:
        """Inside this, the programs' buffers hold this call's data."""
        return supplied(self._supply)

    def program(self, kind: Kind) -> Program:
        return self.programs.program(kind)

    def sizes(self) -> dict[Node, int]:
        return {node: self.values[slot] for node, slot in self.programs.findings.sizes.items()}

    def buffers(self) -> list[Buffer]:
        """Those of the data that it reads."""
        return self.programs.outline.data

    def room(self) -> int:
        """The most numbers that they can hold."""
        return sum(buffer.size for buffer in self.buffers())

    def reading(self, data: dict[Bound, Any]) -> Compiled:
        """A twin whose kernels read these, and which holds none of this call's values."""
        twin = Compiled.__new__(Compiled)
        sizes = {slot: self.values[slot] for slot in self.programs.findings.sizes.values()}
        twin._bind(self.programs, sizes, data)
        return twin

    def by_size(self, name: str, measure: Callable[[Callable[[Value], float]], float]) -> float:
        """A rough figure, from the trips of each loop. Similar lengths share it."""
        sizes = {node: 1 << size.bit_length() for node, size in self.sizes().items()}
        memo, key = self.programs.memo, (name, *sizes.values())
        if key not in memo:
            typical = {node: 3 * size // 4 for node, size in sizes.items()}
            memo[key] = measure(partial(typical_trips, typical.get))
        return float(memo[key])

    @cached_property
    def without_hand_written_gradient(self) -> Compiled:
        twin, memo = self.of_program(self.program(Kind.OBJ)), self.programs.memo
        twin.programs = memo.setdefault("derived", twin.programs)
        return twin

    def of_program(self, objective: Program) -> Compiled:
        """Another function of the same data, with derived gradients."""
        twin = copy(self)
        twin.programs, twin._code = Programs(self.programs.findings, objective, None), {}
        twin.programs.is_delicate = self.programs.is_delicate
        return twin

    def kernel(self, kind: Kind, fmt: Format, interval: bool) -> Kernel:
        programs = self.programs
        variant = Variant.CAREFUL if programs.is_delicate else Variant.PLAIN
        # For a long formula, more kernels would take seconds to compile and gain microseconds.
        shares = programs.is_formula and not programs.hand_written and kind is not Kind.HPROD
        made = Kind.OBJ_GRAD if shares or (interval and kind is Kind.GRAD) else kind
        own_g = shares and kind is Kind.OBJ
        return self._kernel(made, fmt, Variant.INTERVAL if interval else variant, own_g)

    def plain_kernel(self, kind: Kind, fmt: Format, make: Callable[[], Program]) -> Kernel:
        """Of a kind whose program the caller makes from ours. It has no fallback."""
        return self._kernel(kind, fmt, Variant.PLAIN, make=make)

    def box_kernel(self, kind: Kind) -> Kernel:
        """Encloses the gradient, or a Hessian product, over a box: see `Program.boxed`."""
        return self._kernel(kind, FLOAT64, Variant.BOX)

    def _generated(self, make: Callable[[], Program], fmt: Format, interval: bool) -> _Code:
        with own_code():
            text, layout = generate(make(), fmt, interval)
        return _loaded(text, self.programs.is_quick), layout

    def _shared(self, kind: Kind, make: Callable[[], Program], fmt: Format) -> _Code:
        outline = self.programs.outline
        key = outline.key, kind, fmt, self.programs.is_quick

        def without_data() -> tuple[Library, Layout, list[Buffer]]:
            library, layout = self._generated(make, fmt, False)
            blanks = [replace(buffer, data=None) for buffer in outline.data]
            return library, layout.with_data(outline.data, blanks), blanks

        library, layout, blanks = shared(key, without_data)
        return library, layout.with_data(blanks, outline.data)

    def _kernel(
        self,
        kind: Kind,
        fmt: Format,
        variant: Variant,
        own_g: bool = False,
        make: Callable[[], Program] | None = None,
    ) -> Kernel:
        programs = self.programs
        is_interval = variant in (Variant.INTERVAL, Variant.BOX)
        code = self._code if is_interval else programs.memo  # bounds depend on the data's values
        with programs.lock, self.with_data():
            if (key := (kind, fmt, variant, programs.is_quick)) not in code:
                make = make or partial(programs.variant, kind, variant)
                if variant is Variant.PLAIN:
                    code[key] = self._shared(kind, make, fmt)
                else:
                    code[key] = self._generated(make, fmt, is_interval)
                programs.is_parallel |= code[key][1].is_parallel
                programs.is_formula |= kind is Kind.OBJ_GRAD and code[key][1].is_formula
            library, layout = code[key]
            table, arrays = layout.allocate(self._threads, own_g)
        self.follow_thread_setting()
        caught: list[BaseException] = []
        owns: tuple[Any, ...] = library, table, arrays
        if layout.has_fallback:
            owns += (_deferred(partial(self._fallback, kind, fmt), arrays[FALLBACK], caught),)
        error = partial(_error, programs.captured[-1].errors, caught)
        return Kernel(library.address("kernel"), table.ctypes.data, error, owns)

    def _fallback(self, kind: Kind, fmt: Format) -> Kernel:
        """It writes only g, so that f and the bounds stay those of the kernel that calls it."""
        self.fallbacks += 1
        return self._kernel(kind if kind is Kind.HPROD else Kind.GRAD, fmt, Variant.CAREFUL)

    def follow_thread_setting(self) -> None:
        if self.programs.is_parallel:
            self._threads[0] = thread_count()


def _loaded(text: str, quick: bool) -> Library:
    try:
        return load(text, quick)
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
