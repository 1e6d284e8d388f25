"""An objective whose kernels come from the compiler."""

from __future__ import annotations

import threading
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpr2nb._base.formats import Format
from mpr2nb._compiler.capture.capture import capture
from mpr2nb._compiler.codegen.codegen import generate
from mpr2nb._compiler.codegen.layout import Layout
from mpr2nb._compiler.codegen.statements import FIRST_ERROR, MAX_TRIPS, NEVER_ENDS, OUT_OF_MEMORY
from mpr2nb._compiler.codegen.threads import thread_count
from mpr2nb._compiler.derivatives.reverse import differentiate
from mpr2nb._compiler.derivatives.tangent import along_direction
from mpr2nb._compiler.ir.expr import Type
from mpr2nb._compiler.ir.program import Buffer, Program, Role, prune
from mpr2nb._compiler.tracing.python_values import Inputs
from mpr2nb._compiler.tracing.trace import as_failure, own_code
from mpr2nb._native.kernel import Kernel, Kind
from mpr2nb._native.machine_code import Library, load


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
        self._code: dict[tuple[Kind, Format, bool], tuple[Library, Layout]] = {}
        self._lock = threading.RLock()
        self._threads = np.ones(1, np.int64)
        self._is_parallel = False

    def program(self, kind: Kind) -> Program:
        if kind not in self._programs:
            self._programs[kind] = self._derive(kind)
        return self._programs[kind]

    def _derive(self, kind: Kind) -> Program:
        if kind is Kind.HPROD:
            return along_direction(self.program(Kind.GRAD))
        if kind is Kind.GRAD:
            return prune(replace(self.program(Kind.OBJ_GRAD), value=None))
        return differentiate(self._programs[Kind.OBJ])

    @cached_property
    def without_hand_written_gradient(self) -> Compiled:
        twin = copy(self)
        twin._programs, twin._code = {Kind.OBJ: self._programs[Kind.OBJ]}, {}
        return twin

    def kernel(self, kind: Kind, fmt: Format, interval: bool) -> Kernel:
        with self._lock:
            if (kind, fmt, interval) not in self._code:
                with own_code():
                    text, layout = generate(self.program(kind), fmt, interval)
                self._code[kind, fmt, interval] = _loaded(text), layout
                self._is_parallel |= layout.is_parallel
            library, layout = self._code[kind, fmt, interval]
            table, arrays = layout.allocate(self._threads)
        self.follow_thread_setting()
        error = partial(_error, self.program(kind).errors)
        return Kernel(library.address("kernel"), table.ctypes.data, error, (library, table, arrays))

    def follow_thread_setting(self) -> None:
        if self._is_parallel:
            self._threads[0] = thread_count()


def _loaded(text: str) -> Library:
    try:
        return load(text)
    except RuntimeError as error:  # LLVM refused it. Other errors are about the user's settings.
        raise as_failure(error) from error


def _error(errors: list[Callable[[], BaseException]], code: int) -> BaseException:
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
