"""The two sweeps over all curvature pairs, which take most of a large problem's time.

They go in blocks, so that the other operands stay in cache. Threads share the blocks, and each
block has sums of its own, so the result does not depend on the number of threads.
"""

import sys

from llvmlite import ir

from mpr2nb._native.lanes import Lanes, Pass, Vector
from mpr2nb._native.operands import I32, I64, POINTER, Scalar, declare
from mpr2nb._native.prototype import define, field, member_address
from mpr2nb._native.routine import Routine
from mpr2nb._solvers.engine.passes import Products
from mpr2nb._solvers.engine.state import State

from .pair_records import BLOCK, PRODUCTS, Memory, Share

LIBRARY = "lbfgs"
MEASURE, COMBINE = range(2)
_WORK_PER_THREAD = 1_000_000  # variables times pairs; starting a thread costs a tenth of that


@Pass
def products_pass(lanes: Lanes, s: Vector, y: Vector, g: Vector, newest_y: Vector) -> Products:
    move, change, gradient, newest = (lanes.load(vector) for vector in (s, y, g, newest_y))
    return [(move, gradient), (change, gradient), (move, newest), (change, newest)]


@Pass
def combine_pass(
    lanes: Lanes,
    total: Vector,
    base: Vector,
    s: Vector,
    y: Vector,
    base_weight: Scalar,
    s_weight: Scalar,
    y_weight: Scalar,
) -> Products:
    partial = lanes.multiply_add(s_weight, lanes.load(s), base_weight * lanes.load(base))
    lanes.store(total, lanes.multiply_add(y_weight, lanes.load(y), partial))
    return []


@Routine
def measure_block(state: State, memory: Memory, share: Share, block: int) -> None:
    """The products of every pair with g and with the newest y."""
    newest = (
        memory.newest_y if memory.precondition else memory.pairs[memory.order[memory.count - 1]].y
    )
    for age in range(memory.count):
        pair = memory.pairs[memory.order[age]]
        products_pass(share.span, pair.s, pair.y, state.x.gradient, newest)
        for which in range(PRODUCTS):
            pair.block_sums[PRODUCTS * block + which] = share.span.sums[which]


@Routine
def combine_block(state: State, memory: Memory, share: Share) -> None:
    """direction = scale * g plus the weighted pairs."""
    total, start = state.direction, memory.base if memory.precondition else state.x.gradient
    for age in range(memory.count):
        pair = memory.pairs[memory.order[age]]
        base, weight = total if age else start, 1.0 if age else memory.scale
        combine_pass(share.span, total, base, pair.s, pair.y, weight, pair.s_weight, pair.y_weight)


@Routine
def run_share(state: State, memory: Memory, share: Share) -> None:
    for done in range(share.blocks):
        # The second sweep starts from the end, where the first has left the pairs in cache.
        block = share.first + (done if share.job == MEASURE else share.blocks - 1 - done)
        share.span.start = block * BLOCK
        share.span.stop = min(share.span.start + BLOCK, state.whole.stop)
        if share.job == MEASURE:
            measure_block(state, memory, share, block)
        else:
            combine_block(state, memory, share)


class _StartThread(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        module, (state, memory, share) = builder.module, builder.function.args
        if sys.platform == "win32":
            builder.ret(I64(0))
            return str(module)
        entry = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), "thread_entry")
        inside = ir.IRBuilder(entry.append_basic_block())
        work = declare(module, run_share.symbol, ir.VoidType(), [POINTER] * 3)
        held = (field(inside, entry.args[0], part, POINTER) for part in (Share.state, Share.memory))
        inside.call(work, [*held, entry.args[0]])
        inside.ret(POINTER(None))
        builder.store(state, member_address(builder, share, Share.state))
        builder.store(memory, member_address(builder, share, Share.memory))
        create = declare(module, "pthread_create", I32, [POINTER] * 4)
        handle = member_address(builder, share, Share.handle)
        failure = builder.call(create, [handle, POINTER(None), entry, share])
        builder.ret(builder.zext(builder.icmp_signed("==", failure, I32(0)), I64))
        return str(module)


class _JoinThread(Routine):
    def llvm_text(self) -> str:
        builder = define(self)
        if sys.platform != "win32":
            join = declare(builder.module, "pthread_join", I32, [I64, POINTER])
            handle = field(builder, builder.function.args[0], Share.handle, I64)
            builder.call(join, [handle, POINTER(None)])
        builder.ret_void()
        return str(builder.module)


@_StartThread
def start_thread(state: State, memory: Memory, share: Share) -> bool:  # type: ignore[empty-body]
    """Call `run_share` on a new thread. False if none could be started."""


@_JoinThread
def join_thread(share: Share) -> None:
    """Wait for it."""


@Routine
def sweep(state: State, memory: Memory, job: int) -> None:
    threads = max(1, min(memory.threads, state.n * memory.count // _WORK_PER_THREAD))
    for number in range(threads):
        share = memory.shares[number]
        share.job = job
        share.first = memory.blocks * number // threads
        share.blocks = memory.blocks * (number + 1) // threads - share.first
        share.started = start_thread(state, memory, share) if number else False
    for number in range(threads):
        share = memory.shares[number]
        if share.started:
            join_thread(share)
        else:
            run_share(state, memory, share)
