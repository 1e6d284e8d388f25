"""Run the chunks of a parallel loop on POSIX threads.

Threads are started for each loop and joined after it. Unlike a pool, that is safe across fork
and from several callers at once, and the loops in question dwarf its cost.
"""

from __future__ import annotations

import os
import sys

from llvmlite import ir

from mpr2nb._compiler.ir.expr import Node, Type, variables_in
from mpr2nb._compiler.ir.program import Load, Loop, expressions, walk
from mpr2nb._native.llvm import Pointer, counting, new_function, on_stack
from mpr2nb._native.operands import I32, I64, POINTER, Scalar, declare

from .layout import THREADS
from .statements import FLAGS, Emitter

# What the workers share, in 8-byte words: the next chunk, the flags, the address of the kernel's
# pointer arguments, then two words for each variable from outside the loop.
_NEXT, _FLAGS = 0, 1
_ARGUMENTS = _FLAGS + len(FLAGS)
_VARIABLES = _ARGUMENTS + 1


def thread_count() -> int:
    """Numba's setting, without importing Numba or starting its pool."""
    pool = sys.modules.get("numba.np.ufunc.parallel")
    if pool is not None and getattr(pool, "_is_initialized", False):
        return int(pool.get_num_threads())
    chosen = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if chosen.isdecimal():
        return max(int(chosen), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _words(builder: ir.IRBuilder, shared: ir.Value, word: int, element: ir.Type) -> Pointer:
    return Pointer(builder, Pointer(builder, shared, I64).at(word), element)


def _variable_parts(emitter: Emitter, shared: ir.Value, place: int, node: Node) -> list[Pointer]:
    is_real = node.type is Type.REAL
    element = emitter.arithmetic.carrier if is_real else I64
    parts = range(2 if is_real and emitter.layout.interval else 1)
    return [_words(emitter.builder, shared, _VARIABLES + 2 * place + k, element) for k in parts]


def run_chunks(parent: Emitter, loop: Loop) -> None:
    defined = {
        s.index if isinstance(s, Loop) else s.target
        for s in walk([loop])
        if isinstance(s, Loop | Load)
    }
    free = sorted(variables_in(expressions(loop.body)) - defined, key=lambda node: node.rank)
    builder = parent.builder
    shared = on_stack(builder, I64, _VARIABLES + 2 * len(free))
    # The workers must reach the arrays through these very pointers, which promise no aliases.
    arguments = on_stack(builder, POINTER, len(builder.function.args))
    for place, address in enumerate(builder.function.args):
        arguments[place] = Scalar(builder, shared.address if address is parent.own else address)
    _words(builder, shared.address, _ARGUMENTS, POINTER)[0] = Scalar(builder, arguments.address)
    for word in range(_FLAGS, _ARGUMENTS):
        shared[word] = 0
    for place, node in enumerate(free):
        parent.write(_variable_parts(parent, shared.address, place, node), 0, parent.value(node))
    worker = _worker(_chunk(parent, loop, free), loop.count, loop.rounds)
    # Inlined once for each round, it would double the compile time.
    worker.attributes.add("noinline")
    for first in range(loop.rounds):
        shared[_NEXT] = first
        if sys.platform == "win32":
            builder.call(worker, [shared.address])
        else:
            _share(parent, worker, shared.address, loop.count // loop.rounds)
    for word, name in enumerate(FLAGS, _FLAGS):
        parent.flags[name][0] = parent.flags[name][0].intrinsic("umax", shared[word].to(I32))


def _chunk(parent: Emitter, loop: Loop, free: list[Node]) -> Emitter:
    chunk = Emitter(parent.builder.module, parent.layout, parent.active, parent.vectorize, extra=1)
    builder = chunk.builder
    chunk.own.attributes.clear()  # other threads write through it
    for place, node in enumerate(free):
        parts = _variable_parts(chunk, chunk.own, place, node)
        chunk.value.values[node] = chunk.read(parts, 0, node.type)
    chunk.value.values[loop.index] = Scalar(builder, builder.function.args[-1])
    chunk.block(loop.body)
    chunk.look_for_nan()
    for word, name in enumerate(FLAGS, _FLAGS):
        target = Pointer(builder, chunk.own, I64).at(word)
        builder.atomic_rmw("umax", target, chunk.flags[name][0].to(I64).value, "monotonic")
    builder.ret(I32(0))
    return chunk


def _worker(chunk: Emitter, count: int, step: int) -> ir.Function:
    """Takes every step-th chunk until none is left."""
    builder = new_function(chunk.builder.module, POINTER, [POINTER])
    (shared,) = builder.function.args
    arguments = Pointer(builder, _words(builder, shared, _ARGUMENTS, POINTER)[0].value, POINTER)
    args = [arguments[place].value for place in range(len(chunk.builder.function.args) - 1)]
    with counting(builder, Scalar.constant(builder, I64, count)) as (_, conditions):
        target = Pointer(builder, shared, I64).at(_NEXT)
        number = Scalar(builder, builder.atomic_rmw("add", target, I64(step), "monotonic"))
        with builder.if_then((number < count).value):
            builder.call(chunk.builder.function, [*args, number.value])
        conditions.append(number < count)
    builder.ret(POINTER(None))
    return builder.function


def _share(parent: Emitter, worker: ir.Function, shared: ir.Value, count: int) -> None:
    builder = parent.builder
    create = declare(builder.module, "pthread_create", I32, [POINTER] * 4)
    join = declare(builder.module, "pthread_join", I32, [I64, POINTER])
    setting = Pointer(builder, Pointer(builder, parent.context, POINTER)[THREADS].value, I64)[0]
    handles, started = on_stack(builder, I64, count), on_stack(builder, I64)
    started[0] = 0
    # A thread that fails to start leaves its share to the others.
    with counting(builder, setting.intrinsic("smin", count // 2) - 1):
        failure = builder.call(create, [handles.at(started[0]), POINTER(None), worker, shared])
        started[0] = started[0] + Scalar(builder, failure).eq(0).to(I64)
    builder.call(worker, [shared])
    with counting(builder, started[0]) as (index, _):
        builder.call(join, [handles[index].value, POINTER(None)])
