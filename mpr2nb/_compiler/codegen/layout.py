"""Where a kernel's buffers live, and the table of addresses that is its context."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections import Counter
from copy import copy
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir

from mpr2nb._base.formats import Format
from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Node, Type, identity, is_op, postorder
from mpr2nb._compiler.ir.functions import is_slow
from mpr2nb._compiler.ir.program import (
    TIE,
    Add,
    Buffer,
    Check,
    Declare,
    Loop,
    Program,
    Role,
    buffers,
    calls,
    expressions,
    has_open_length,
    walk,
)
from mpr2nb._compiler.rewrites.chunks import block_work
from mpr2nb._native.machine_code import C_LIBRARY
from mpr2nb._native.operands import F32, F64, I64
from mpr2nb._native.rounding import carrier_type, storage_type

_STACK_ELEMENTS = 64  # up to here, LLVM can keep a buffer in registers
_CACHED_ELEMENTS = 4096  # up to here, a pass over an array that was just written costs nothing
LONG_FORMULA = 3000  # operations in one block, from where LLVM's time outgrows their number
_DTYPES = {F32: np.float32, F64: np.float64, I64: np.int64}

# The table starts with these, then has one address for each of `Layout.slots`.
CONSTANTS, THREADS, TAPES, FALLBACK, OWN_G, FIRST_SLOT = range(6)


def is_literal(constant: float) -> bool:
    """Other constants are read from memory, so that changing one does not compile anew."""
    short = abs(constant) <= 256 and constant % 2**-8 == 0 and math.frexp(constant)[0] % 2**-8 == 0
    return short and not getattr(constant, "error", 0)  # exact in every format


class Layout:
    def __init__(self, program: Program, fmt: Format, interval: bool) -> None:
        self.fmt, self.interval, self._n = fmt, interval, program.point.size
        roots = [*expressions(program.body), program.value]
        nodes = list(postorder(roots))
        declared = [s.buffer for s in walk(program.body) if isinstance(s, Declare)]
        data = [node.attr for node in nodes if node.op == "read" and node.attr.role is Role.DATA]
        self.tapes = [buffer for buffer in dict.fromkeys(declared) if buffer.role is Role.TAPE]
        # Where it needs neither rounding nor a radius, the gradient is built in place.
        self.in_place = None if interval or fmt.bits == 16 else program.gradient
        self.radii_at = program.point.size if program.boxed else 0
        self.fears_nan = program.fears_nan
        self.has_fallback = program.fears_nan or any(
            isinstance(s, Check) and s.code == TIE for s in walk(program.body)
        )
        by_calls = {a.buffer for call in calls(program.body) for a in call.writes}
        streams = (
            program.fears_nan and self.in_place not in by_calls and _is_streamed(program, nodes)
        )
        self.watched = self.in_place if streams else None
        self.unrounded = {s.buffer for s in walk(program.body) if isinstance(s, Add) and s.wide}
        self.unrounded |= {buffer for buffer in by_calls if buffer.type is Type.REAL}
        private, shared = set(), set()
        for loop in walk(program.body):
            if isinstance(loop, Loop) and loop.parallel:
                private |= buffers(loop.body, Declare)
                shared |= {getattr(s, "buffer", None) for s in walk(loop.body)}
        self.slots = [
            (buffer, part)
            for buffer in dict.fromkeys([*data, *declared])
            if buffer.role is not Role.TAPE and buffer is not self.in_place
            if buffer.is_input
            or (buffer not in private and (buffer.size > _STACK_ELEMENTS or buffer in shared))
            for part in range(self.parts(buffer))
        ]
        self.constants: dict[Any, tuple[int, Constant]] = {}
        self.uses: Counter[Node] = Counter()  # of each node, if there are enough to matter
        if len(nodes) >= LONG_FORMULA:
            used = [*roots, *(arg for node in nodes for arg in node.args)]
            # A product that joins an addition is taken apart, so that uses its factors again.
            used += [arg for root in roots if is_op(root, "product") for arg in root.args]
            self.uses.update(value for value in used if isinstance(value, Node))
        # Whether it is one long formula, beside which its loops count for little.
        self.is_formula = bool(self.uses) and len(nodes) > block_work(program.body)
        self.has_angles = any(node.op in ("sin", "cos") and node.depth for node in nodes)
        self.is_parallel = bool(shared)
        loops = (s for s in walk(program.body) if isinstance(s, Loop))
        self.is_open = any(has_open_length(loop.count) for loop in loops)
        self.largest = max([program.point.size, *(buffer.size for buffer in data)])

    def with_data(self, old: list[Buffer], new: list[Buffer]) -> Layout:
        """A copy for `allocate`, which reads other buffers in the place of these."""
        twin, others = copy(self), dict(zip(old, new, strict=True))
        twin.slots = [(others[b] if b.is_input else b, part) for b, part in self.slots]
        twin.uses = Counter()
        return twin

    def parts(self, buffer: Buffer) -> int:
        """A buffer of intervals has a second array, for the radii."""
        return 2 if self.interval and buffer.type is Type.REAL and not buffer.is_input else 1

    def element_type(self, buffer: Buffer) -> ir.Type:
        if buffer.type is not Type.REAL:
            return ir.IntType(8 * buffer.data.dtype.itemsize) if buffer.is_input else I64
        if buffer.is_input:
            return storage_type(self.fmt)
        return F64 if buffer.role is Role.SUM else carrier_type(self.fmt)

    def tape_slot(self, tape: Buffer, part: int) -> int:
        """The place of the tape's address among the tapes. Its capacity follows."""
        return 2 * (2 * self.tapes.index(tape) + part)

    def constant_slot(self, constant: Constant) -> int:
        """The place of the constant's value. Its radius follows."""
        return self.constants.setdefault(identity(constant), (2 * len(self.constants), constant))[0]

    def rounded(self, constant: Constant) -> tuple[float, float]:
        """A constant in the format, and a bound on its error that the carrier holds exactly."""
        value = float(self.fmt.round([float(constant)])[0])
        if value == constant and not constant.error:
            return value, 0.0
        if not math.isfinite(value + constant.error):
            return value, math.inf
        error = float(abs(Fraction(value) - Fraction(constant))) + constant.error
        with np.errstate(over="ignore"):
            return value, float(self.fmt.carrier.type(error * 1.001 + self.fmt.smallest_subnormal))

    def allocate(self, threads: np.ndarray, own_g: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """A new context, and the arrays that it points to.

        The one at FALLBACK is for the caller to fill with a kernel's address and its context.
        With `own_g`, a formula's kernel keeps its gradient to itself, and so can serve for f alone.
        """
        constants = np.array(
            [self.rounded(c) for _, c in self.constants.values()], self.fmt.carrier
        )
        tapes = np.zeros(4 * len(self.tapes), np.uintp)
        g = np.empty(self._n * own_g, self.fmt.carrier)
        arrays = [constants, threads, tapes, np.zeros(2, np.uintp), g]
        for buffer, _ in self.slots:
            if buffer.is_input:
                arrays.append(buffer.data.array(self.fmt))
            else:
                arrays.append(np.empty(buffer.size, _DTYPES[self.element_type(buffer)]))
        table = np.array([array.ctypes.data for array in arrays], np.uintp)
        table[OWN_G] *= own_g
        if self.tapes:
            weakref.finalize(table, _free, tapes).atexit = False
        return table, arrays


def _is_streamed(program: Program, nodes: list[Node]) -> bool:
    """Whether noticing a NaN as the gradient is written costs less than reading it afterwards."""
    adds = (s for s in walk(program.body) if isinstance(s, Add) and s.buffer is program.gradient)
    scatters = any(node.op == "read" for node in postorder(add.index for add in adds))
    is_slow_anyway = scatters or any(node.depth and is_slow(node) for node in nodes)
    return program.point.size > _CACHED_ELEMENTS and not is_slow_anyway


def _free(tapes: np.ndarray) -> None:
    for address in tapes[::2]:
        C_LIBRARY.free(ctypes.c_void_p(int(address)))
