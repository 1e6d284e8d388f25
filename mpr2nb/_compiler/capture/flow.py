"""Control flow during capture: branches become conditions, and loops become loops of the IR."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any

from mpr2nb._compiler.ir.expr import Node, Type, Value, depth_of
from mpr2nb._compiler.ir.logic import both, either, negate, select
from mpr2nb._compiler.ir.program import ENDLESS, Loop
from mpr2nb._compiler.ir.ranges import equal, int_max, less
from mpr2nb._compiler.library.composites import kinds_in
from mpr2nb._compiler.library.objects import Generator, truth_of
from mpr2nb._compiler.library.registry import is_library
from mpr2nb._compiler.tracing.python_values import MAX_UNROLLED, OneShot, Unusable, adopt
from mpr2nb._compiler.tracing.trace import (
    SHORT_LOOP,
    Raised,
    Restart,
    TooLarge,
    Unsupported,
    as_failure,
    for_user,
    trace,
)

from .bytecode import EXIT, Instruction
from .carried import Carried, Mode, Plan
from .frame import IGNORED, NULL, Cursor, Frame, State
from .merged_paths import join

MAX_CALL_DEPTH = 40
MAX_LOOP_DEPTH = 16
_MAX_COPIES = 16  # of a statement, from unrolling loops only because they are short

Edge = tuple[int, State]


def run_function(
    function: FunctionType,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    parent: Frame | None = None,
) -> Any:
    """Inline a call."""
    if parent is None:
        function = _with_adopted_defaults(function)
    bound = for_user(inspect.signature(function, follow_wrapped=False).bind, *args, **kwargs)
    given = set(bound.arguments)
    bound.apply_defaults()
    variables = {
        ".0" if name == "implicit0" else name: value if name in given else adopt(value)
        for name, value in bound.arguments.items()
    }
    frame = Frame(function, parent, State(True, variables, []))
    if not function.__code__.co_flags & inspect.CO_GENERATOR:
        result = _run(frame)
        if not trace().path and kinds_in(result):
            raise Unsupported("a result that is complex or masked")
        return result

    def generate(visit: Callable[[Any], None]) -> Any:
        frame.on_yield = visit
        return _run(frame)

    return OneShot(Generator(generate))


def _with_adopted_defaults(function: FunctionType) -> FunctionType:
    read = partial(trace().inputs.guards.read, getattr, function)
    code, defaults, named = map(read, ("__code__", "__defaults__", "__kwdefaults__"))
    if not (defaults or named):
        return function
    twin = FunctionType(code, function.__globals__, None, defaults, function.__closure__)
    twin.__kwdefaults__ = adopt(named)
    return twin


def _run(frame: Frame) -> Any:
    current = trace()
    if len(current.path) >= MAX_CALL_DEPTH:
        raise TooLarge(f"calls that nest more than {MAX_CALL_DEPTH} deep")
    caller = current.path, current.sites, current.place, current.when
    frame.path = current.path
    if frame.graph.catches:
        with _at(frame, frame.graph.catches):
            raise Unsupported("a `try` block")
    try:
        edges = _run_region(frame, None, frame.state.copy(current.when))
        if not edges:
            raise Raised(current.errors[-1])
        frame.state = join([state for _, state in edges], caller[-1])
    finally:
        current.path, current.sites, current.place, current.when = caller
    return frame.state.stack[-1]


@contextmanager
def _at(frame: Frame, instruction: Instruction, phase: str = "") -> Iterator[None]:
    """Name the place for hints and messages."""
    current = trace()
    current.path, current.sites = (*frame.path, (id(frame.code), instruction.offset, phase)), 0
    is_ours = str(frame.function.__module__).startswith("mpr2nb._compiler.")
    if not (is_ours or is_library(frame.function)):  # their lines are no help to users
        current.place = f"{frame.code.co_filename}, line {instruction.line}"
    place = current.place
    current.spend(1)
    try:
        yield
    except Unsupported as error:
        error.place = error.place or place
        raise
    except (Raised, MemoryError):
        raise
    except Exception as error:
        failure = as_failure(error)
        failure.place = place
        raise failure from error


def _run_region(frame: Frame, header: int | None, state: State) -> list[Edge]:
    """Run the whole function, or one iteration of a loop. Returns the paths that leave it."""
    graph, entry = frame.graph, state.when
    region = graph.blocks if header is None else graph.loops[header]
    pending, leaving = {header or 0: [state]}, list[Edge]()
    for start in graph.blocks:
        if start not in pending:
            continue
        states, first = pending.pop(start), graph.blocks[start].instructions[0]
        with _at(frame, first, "join"):
            # With no other path open, every path that has not raised comes through here.
            state = join(states, None if pending or leaving else entry)
        run = _run_loop if start in graph.loops and start != header else _run_block
        for target, result in run(frame, start, state):
            live = graph.live_at(target)
            result.variables = {k: v for k, v in result.variables.items() if k in live}
            if target in region and target != header:
                pending.setdefault(target, []).append(result)
            else:
                leaving.append((target, result))
    return leaving


def _run_block(frame: Frame, start: int, state: State) -> list[Edge]:
    current, block = trace(), frame.graph.blocks[start]
    frame.state, current.when = state, state.when
    try:
        for instruction in block.instructions:
            if instruction.name in IGNORED:
                continue
            with _at(frame, instruction):
                if instruction.name == "RETURN_VALUE":
                    return [(EXIT, State(state.when, state.variables, state.stack[-1:]))]
                if instruction.name == "FOR_ITER":
                    return _advance(frame, block.successors)
                if "JUMP_IF" in instruction.name:
                    return _branch(frame, instruction.name, block.successors)
                if instruction.name != "JUMP":
                    frame.execute(instruction)
    except Raised as raised:
        if state.when is True and not current.depth:
            raise
        current.when = state.when
        current.fail(True, raised.error)
        return []
    return [(block.successors[0], state)]


def _fork(state: State, condition: Value) -> State | None:
    when = both(state.when, condition)
    return None if when is False else state.copy(when)


def _branch(frame: Frame, name: str, targets: list[int]) -> list[Edge]:
    value = frame.pop()
    condition = value is None if name.endswith("NONE") else truth_of(value)
    if "FALSE" in name or "NOT_NONE" in name:
        condition = negate(condition)
    taken, passed = _fork(frame.state, condition), _fork(frame.state, negate(condition))
    if taken and name.endswith("OR_POP"):
        taken.stack.append(value)
    return [
        (target, state) for target, state in zip(targets, (taken, passed), strict=True) if state
    ]


def _advance(frame: Frame, targets: list[int]) -> list[Edge]:
    cursor = frame.state.stack[-1]
    if cursor.items.unrolled or not cursor.counted:
        cursor.items.check()
    more = cursor.counted or less(cursor.position, cursor.items.length)
    edges = []
    if state := _fork(frame.state, negate(more)):
        edges.append(_exhausted(targets[0], state))
    if state := _fork(frame.state, more):
        with trace().under(state.when):
            item = cursor.items.item(cursor.position)
        state.stack[-1:] = Cursor(cursor.items, cursor.position + 1), item
        edges.append((targets[1], state))
    return edges


def _exhausted(target: int, state: State) -> Edge:
    state.stack[-1:] = [] if sys.version_info < (3, 12) else [NULL, NULL]
    return target, state


def _run_loop(frame: Frame, header: int, state: State) -> list[Edge]:
    current, last = trace(), frame.graph.blocks[header].instructions[-1]
    with _at(frame, last, f"loop {header}"):
        site, trouble = current.site(), Unsupported("a loop that only works when it is unrolled")
        plan = current.hints.setdefault(site, Plan())
        current.loops.append(site)
        if last.name == "FOR_ITER":  # Python 3.14 may iterate over a generator directly
            frame.state, current.when = state, state.when
            frame.execute(last._replace(name="GET_ITER"))
        cursor = state.stack[-1] if last.name == "FOR_ITER" else None
        count = cursor.items.length if cursor else None
        short = (
            isinstance(count, int) and count <= SHORT_LOOP and count * current.copies <= _MAX_COPIES
        )
        if plan.mode is Mode.UNROLLED or short or (cursor and cursor.items.unrolled):
            return _unroll(frame, header, state, count, plan.failure or trouble)
        edges: list[Edge] = []
        if plan.mode is Mode.PEELED:
            following = _iterate(frame, header, state, edges)
            if following is None:
                return edges
            state = following
        can_unroll = cursor is None or (isinstance(count, int) and count <= MAX_UNROLLED)
        retry = partial(_retreat, plan, len(current.loops), can_unroll)
        try:
            return edges + _keep_loop(frame, header, state, plan, retry)
        except TooLarge:
            raise
        except Unsupported as failure:
            failure.place = failure.place or current.place
            retry(failure)
            raise


def _retreat(
    plan: Plan, first_inner: int, can_unroll: bool, failure: Unsupported | None = None
) -> None:
    """Capture again with more of the loop written out, if there is more to write out."""
    mode = Mode(min(plan.mode + 1, Mode.UNROLLED) if failure is None else Mode.UNROLLED)
    if mode is plan.mode or (mode is Mode.UNROLLED and not can_unroll):
        return
    vars(plan).update(vars(Plan(mode, failure or plan.failure)))
    for site in trace().loops[first_inner:]:  # they may have failed for this loop's sake
        if trace().hints.get(site) is not plan:
            trace().hints.pop(site, None)
    raise Restart


def _iterate(frame: Frame, header: int, state: State, exits: list[Edge]) -> State | None:
    """Write out one iteration, and return the state at the start of the next."""
    edges = _run_region(frame, header, state)
    left = [edge for edge in edges if edge[0] != header]
    exits += left
    again = [result for target, result in edges if target == header]
    return join(again, None if left else state.when) if again else None


def _unroll(
    frame: Frame, header: int, state: State, count: Value, failure: Unsupported
) -> list[Edge]:
    current, edges = trace(), list[Edge]()
    copies, following = current.copies, state
    current.copies *= count if isinstance(count, int) else _MAX_COPIES
    for _ in range(MAX_UNROLLED + 1):
        result = _iterate(frame, header, following, edges)
        if result is None:
            current.copies = copies
            return edges
        following = result
        if not isinstance(count, int) and len(edges) > _MAX_COPIES:
            break  # its end depends on run-time values
    raise failure


def _keep_loop(
    frame: Frame, header: int, state: State, plan: Plan, retry: Callable[[], None]
) -> list[Edge]:
    current, graph = trace(), frame.graph
    if current.depth >= MAX_LOOP_DEPTH:
        raise TooLarge(f"loops that nest more than {MAX_LOOP_DEPTH} deep")
    block, assigned = graph.blocks[header], graph.assigned(header)
    cursor = state.stack[-1] if block.instructions[-1].name == "FOR_ITER" else None
    count = cursor.items.length - cursor.position if cursor else ENDLESS
    initial = {name: state.variables.get(name, NULL) for name in assigned if name in block.live}
    current.when = state.when
    carried, way_out = Carried(plan, initial, retry), current.declare(Type.INT)
    trips = current.declare(Type.INT)
    with current.loop(count) as loop:
        is_ours = frame.function.__globals__.get("__name__", "").startswith("mpr2nb.")
        if not (is_ours or current.numba):
            current.inputs.python_loops.add(loop.index)
        inside = State(True, state.variables | carried.enter(loop), list(state.stack))
        if cursor:
            inside.stack[-1] = Cursor(cursor.items, cursor.position + loop.index, counted=True)
        edges = _run_region(frame, header, inside)
        exits = [edge for edge in edges if edge[0] != header]
        with _at(frame, block.instructions[0], "end"):
            current.when = True
            if cursor and len(exits) < len(edges):
                frame.state = next(s for target, s in edges if target == header)
                cursor.items.check()
            _close(loop, carried, assigned, edges, exits, (way_out, trips))
    done = int_max(loop.count, 0) if loop.again is True else current.load(trips)
    with _at(frame, block.instructions[0], "after"):
        state.variables |= carried.after(done)
    ways: list[Edge | None] = (
        [_exhausted(block.successors[0], state.copy(True))] if cursor else [None]
    )
    ways += [
        (target, State(True, dict(state.variables), _outliving(s.stack))) for target, s in exits
    ]
    taken = [(number, way) for number, way in enumerate(ways) if way]
    for number, (_, result) in taken:
        result.when = both(state.when, len(taken) == 1 or equal(current.load(way_out), number))
    return [way for _, way in taken]


def _close(
    loop: Loop,
    carried: Carried,
    assigned: list[str],
    edges: list[Edge],
    exits: list[Edge],
    cells: tuple[Any, Any],
) -> None:
    """End an iteration: hand on the variables, and note whether and how the loop was left."""
    way: Value = 0
    for number, (_, state) in enumerate(exits, 1):
        way = select(state.when, number, way)
    loop.again = negate(either(*(state.when for _, state in exits)))
    states = [
        State(s.when, {name: s.variables[name] for name in assigned if name in s.variables}, [])
        for _, s in edges
    ]
    carried.leave(join(states, True).variables if states else {}, [loop.again, way])
    trace().store(cells[0], 0, way)
    trace().store(cells[1], 0, loop.index + 1)


def _outliving(stack: list[Any]) -> list[Any]:
    gone = Unusable("a value from inside a loop")
    return [gone if isinstance(v, Node) and depth_of(v) > trace().depth else v for v in stack]
