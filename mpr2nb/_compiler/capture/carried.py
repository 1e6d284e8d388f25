"""Variables that one iteration of a loop hands to the next, or to the code after the loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from mpr2nb._compiler.ir.expr import (
    Node,
    Type,
    Value,
    depth_of,
    is_op,
    is_scalar,
    postorder,
    promote,
    real,
    type_of,
    variables_in,
)
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import Buffer, Loop, Role, expressions
from mpr2nb._compiler.library.composites import Composite, CompositeList, lifted
from mpr2nb._compiler.tracing.arrays import Array, Memory, allocate, assign, in_buffer, link, stored
from mpr2nb._compiler.tracing.dtypes import (
    NARROW,
    NARROW_FLOATS,
    NARROW_INTEGERS,
    PYTHON,
    PYTHON_INT,
    dtype_number,
    is_huge,
    kind_of,
    plain,
    possible_dtypes,
    promoted,
    strong,
    typed,
    with_dtype_number,
)
from mpr2nb._compiler.tracing.python_values import List, Unusable
from mpr2nb._compiler.tracing.trace import Restart, Unsupported, trace

from .frame import NULL
from .merged_paths import parts, rebuilder, same_shape, same_structure

_MAX_WRITTEN_OUT = 64  # iterations, for the sake of a rounding; more would compile too slowly


class Mode(IntEnum):
    LOOP = 0
    PEELED = 1  # the first iteration is written out, as it gives a variable its final kind
    UNROLLED = 2


@dataclass
class Plan:
    """The hints for one loop. Variables are keyed by name, then by place in a tuple."""

    mode: Mode = Mode.LOOP
    failure: Unsupported | None = None  # why it is not a loop
    types: dict[Any, Type] = field(default_factory=dict)
    dtypes: dict[Any, str] = field(default_factory=dict)  # of arrays, where the first one's is not
    possible: dict[Any, set[str]] = field(default_factory=dict)  # the dtypes that numbers take on
    steps: dict[Any, int | None] = field(default_factory=dict)  # of counters; None if irregular
    changing: set[Any] = field(default_factory=set)  # arrays and lists that are bound anew
    unordered: set[Any] = field(default_factory=set)  # arrays that come out in any layout
    huge: set[Any] = field(default_factory=set)  # Python's integers that we hold as floats
    lost: set[Any] = field(default_factory=set)  # whatever we cannot carry


@dataclass(eq=False)
class _Slot:
    """One number or array, before, in and after the loop."""

    key: Any
    initial: Any  # NULL if the loop does not read it
    inside: Any = NULL
    final: Any = NULL
    dtypes: set[str] = field(default_factory=set)  # that a number has at some time
    which: Buffer | None = None  # tells which of them it has now, where that matters
    was_huge: bool = False
    buffer: Buffer | None = None
    after: Callable[[], Any] | None = None


class Carried:
    """Call `enter` and `leave` at the two ends of the loop's body, then `after` behind it."""

    def __init__(self, plan: Plan, initial: dict[str, Any], retry: Callable[[], None]) -> None:
        self.plan, self.initial = plan, initial
        self.lost = Unusable("a variable that changes its kind or shape in a loop", retry)
        self.depth, self.when = trace().depth, trace().when
        self.slots: dict[Any, _Slot] = {}
        self.finals: dict[str, Any] = {}
        self.outdated, self.dtype_uses = False, trace().dtype_uses

    def _before(self) -> Any:
        return trace().outside(self.depth, self.when)

    def _is_split(self, key: Any, value: Any) -> bool:
        changing = isinstance(value, List) and key in self.plan.changing
        return key not in self.plan.lost and (_has_parts(value) or changing)

    def enter(self, loop: Loop) -> dict[str, Any]:
        self.loop = loop
        return {name: self._enter((name,), value) for name, value in self.initial.items()}

    def _enter(self, key: Any, value: Any) -> Any:
        if self._is_split(key, value := lifted(value)):
            return rebuilder(value)([self._enter((*key, k), v) for k, v in enumerate(parts(value))])
        if key in self.plan.lost or isinstance(value, Unusable):
            self.slots[key] = _Slot(key, NULL, self.lost)
            return self.lost
        first, value = value, plain(value)
        slot = self.slots[key] = _Slot(key, value, value)
        if is_scalar(value) and self.plan.steps.get(key) is not None and type_of(value) is Type.INT:
            slot.inside = value + self.plan.steps[key] * self.loop.index
        elif is_scalar(value):
            with self._before():
                slot.buffer = trace().declare(self._type(key, type_of(value)), zero=False)
            slot.inside = trace().load(slot.buffer)
        elif isinstance(value, Array) and key in self.plan.changing:
            slot.inside = self._room(slot, value)
            with self._before():
                assign(self._private(slot), value, first=True)
            link(slot.inside.memory, value.memory, trace().condition)
        return self._enter_typed(slot, first) if is_scalar(value) else slot.inside

    def _enter_typed(self, slot: _Slot, first: Value) -> Value:
        slot.dtypes = self.plan.possible.get(slot.key, set()) | possible_dtypes(first)
        slot.was_huge = is_huge(first)
        if len(slot.dtypes) > 1 and slot.dtypes & {*NARROW_INTEGERS} and not trace().numba:
            with self._before():  # it wraps around in some iterations only
                slot.which = trace().declare(Type.INT, zero=False)
                trace().store(slot.which, 0, dtype_number(first, slot.dtypes), first=True)
        return self._typed(slot, slot.inside)

    def _typed(self, slot: _Slot, value: Value) -> Value:
        if slot.which:
            return with_dtype_number(value, trace().load(slot.which), slot.dtypes)
        is_unified = trace().numba and slot.dtypes - {*PYTHON}
        dtype = promoted(*sorted(map(strong, slot.dtypes) if is_unified else slot.dtypes))
        stays_whole = dtype == PYTHON_INT and (slot.was_huge or slot.key in self.plan.huge)
        return typed(value, dtype) if stays_whole or kind_of(dtype) is type_of(value) else value

    def _type(self, key: Any, kind: Type) -> Type:
        return max(kind, self.plan.types.get(key, kind))

    def _room(self, slot: _Slot, like: Array) -> Array:
        dtype = self.plan.dtypes.get(slot.key, like.dtype)
        with self._before():
            array = allocate(like.shape, kind_of(dtype), zero=False, dtype=dtype)
        array.labels, array.list_axes = like.labels, like.list_axes
        array.python_items = like.python_items
        if not like.ordered or slot.key in self.plan.unordered:
            array.in_any_order()
        assert array.locate is not None
        slot.buffer = array.locate((0,) * array.ndim)[0]
        slot.after = lambda: array
        return array

    def _private(self, slot: _Slot) -> Array:
        """The slot's array, for writes of our own that the user's program does not make."""
        assert slot.buffer is not None
        return in_buffer(
            slot.buffer, slot.inside.shape, Memory(slot.key, writable=True), slot.inside.dtype
        )

    def leave(self, finals: dict[str, Any], also_used: list[Value]) -> None:
        for name, value in finals.items():
            self.finals[name] = self._match((name,), self.initial.get(name, NULL), value)
        if self.outdated:
            raise Restart
        slots = self.slots.values()
        self._store_arrays([slot for slot in slots if isinstance(slot.final, Array)])
        self._store_scalars([slot for slot in slots if is_scalar(slot.final)], also_used)

    def _match(self, key: Any, initial: Any, value: Any) -> Any:
        """Pair a value at the end of the body with its slots, and check the guesses."""
        slot, initial, value = self.slots.get(key), lifted(initial), lifted(value)
        unread = slot is None and not self._is_split(key, initial) or slot and slot.initial is NULL
        if unread and _has_parts(value):
            pieces = [self._match((*key, k), NULL, v) for k, v in enumerate(parts(value))]
            return _Slot(key, NULL, after=lambda: rebuilder(value)(self._after(pieces)))
        if unread:
            slot = self.slots[key] = _Slot(key, NULL, final=plain(value))
            if is_scalar(value):
                slot.dtypes, slot.was_huge = possible_dtypes(value), is_huge(value)
        elif slot is None and same_structure(initial, value):
            pairs = enumerate(zip(parts(initial), parts(value), strict=True))
            matched = [self._match((*key, k), a, b) for k, (a, b) in pairs]
            return _Slot(key, NULL, after=lambda: rebuilder(initial)(self._after(matched)))
        elif slot is None:
            self._revise(self.plan.lost, key)
        elif value is slot.inside and slot.buffer is None and not is_scalar(value):
            slot.after = lambda: value
        else:
            slot.final = plain(value)
            self._check(slot)
            if is_scalar(slot.inside) and is_scalar(value):
                self._check_dtype(slot, value)
        return slot

    def _revise(self, group: set[Any], key: Any) -> None:
        group.add(key)
        self.outdated = True

    def _check(self, slot: _Slot) -> None:
        key, inside, final = slot.key, slot.inside, slot.final
        if is_scalar(inside) and is_scalar(final):
            self._check_scalar(slot)
        elif isinstance(inside, Array) and isinstance(final, Array) and same_shape(inside, final):
            dtype = promoted(inside.dtype, final.dtype)
            if key not in self.plan.changing or dtype != inside.dtype:
                self.plan.dtypes[key] = dtype
                self._revise(self.plan.changing, key)
            if inside.ordered and not final.ordered:
                self._revise(self.plan.unordered, key)
        else:
            alike = same_structure(inside, final) and key not in self.plan.changing
            self._revise(self.plan.changing if alike else self.plan.lost, key)

    def _check_scalar(self, slot: _Slot) -> None:
        key, plan, kind = slot.key, self.plan, type_of(slot.inside)
        step = slot.final - slot.inside if kind is type_of(slot.final) is Type.INT else None
        step = step if isinstance(step, int) else None
        if type_of(slot.final) > kind:
            plan.types[key], plan.steps[key], self.outdated = type_of(slot.final), None, True
        elif key not in plan.steps and step is not None:
            plan.steps[key], self.outdated = step, True  # a counter is a function of the index
        elif slot.buffer is None and step != plan.steps[key]:
            plan.steps[key], self.outdated = None, True

    def _check_dtype(self, slot: _Slot, final: Value) -> None:
        """A float of Python's or of NumPy's is mostly the same, and not worth another attempt."""
        dtypes = slot.dtypes | possible_dtypes(final)
        if slot.dtypes <= {*NARROW_FLOATS} and "float64" in dtypes and not trace().numba:
            self._write_out_narrow_start()
        matters = dtypes & NARROW or trace().dtype_uses > self.dtype_uses
        if dtypes != slot.dtypes and (matters or type_of(final) is not Type.REAL):
            self.plan.possible[slot.key], self.outdated = dtypes, True
        if is_huge(final) and slot.key not in self.plan.huge:
            self._revise(self.plan.huge, slot.key)
        if slot.which and not self.outdated:
            trace().store(slot.which, 0, dtype_number(final, slot.dtypes))
        slot.dtypes = dtypes

    def _write_out_narrow_start(self) -> None:
        """Until it meets a float64, Python rounds it at each step, and a carried cell cannot."""
        is_short = isinstance(self.loop.count, int) and self.loop.count <= _MAX_WRITTEN_OUT
        if self.lost.retry and (self.plan.mode is Mode.LOOP or is_short):
            self.lost.retry()

    def _store_arrays(self, slots: list[_Slot]) -> None:
        slots = [slot for slot in slots if depth_of(*slot.final.shape) <= self.depth]
        moved = [slot for slot in slots if slot.final is not slot.inside]
        copies = [stored(slot.final) for slot in moved]  # one may be computed from another
        for slot, copy in zip(moved, copies, strict=True):
            if slot.buffer is None:
                slot.inside = self._room(slot, copy)
            assign(self._private(slot), copy)
        for slot in moved:
            slot.final.checked()
        for slot in moved:
            slot.inside.memory.stale.clear()  # it now holds the final value
        carriers = {slot.inside.memory for slot in slots}
        for slot in moved:
            source = slot.final.memory
            shared = [s.inside.memory for s in slots if s is not slot and s.final.memory is source]
            if source not in carriers and source.depth <= self.depth:
                shared.append(source)
            for other in shared:
                if slot.initial is not NULL and (other.version or slot.inside.memory.version):
                    raise Unsupported("two names for an array that a loop changes in place")
                link(slot.inside.memory, other, trace().condition)

    def _store_scalars(self, slots: list[_Slot], also_used: list[Value]) -> None:
        terms = {slot: _increment(slot.final, slot.inside) for slot in slots if slot.buffer}
        roots = [slot.final if terms.get(slot) is None else terms[slot] for slot in slots]
        read = variables_in([*expressions(self.loop.body), *also_used, *roots])
        for slot in slots:
            if terms.get(slot) is not None and slot.inside not in read:
                self._store_sum(slot, terms[slot])
            elif slot.buffer is None and slot.initial is not NULL:
                self._count(slot)
            else:
                self._store_scalar(slot)

    def _store_sum(self, slot: _Slot, term: Value) -> None:
        """A variable that is only added to gets a wide cell, so iterations stay independent."""
        with self._before():
            cell = trace().declare(Type.REAL, role=Role.SUM)
        trace().add(cell, 0, term)
        slot.after = lambda: real(slot.initial) + trace().load(cell)

    def _count(self, slot: _Slot) -> None:
        slot.after = lambda: slot.initial + self.plan.steps[slot.key] * self.trips

    def _store_scalar(self, slot: _Slot) -> None:
        with self._before():
            cell = slot.buffer or trace().declare(type_of(slot.final))
            if slot.initial is not NULL:
                trace().store(cell, 0, promote(slot.initial, cell.type), first=True)
        trace().store(cell, 0, slot.final)
        slot.after = lambda: trace().load(cell)

    def after(self, trips: Value) -> dict[str, Any]:
        self.trips = trips
        return dict(zip(self.finals, self._after(list(self.finals.values())), strict=True))

    def _last(self, slot: _Slot) -> Any:
        assert slot.after is not None
        value = slot.after()
        return self._typed(slot, value) if slot.dtypes else value

    def _after(self, matched: list[Any]) -> list[Any]:
        return [self._last(slot) if slot.after else self.lost for slot in matched]


def _has_parts(value: Any) -> bool:
    return isinstance(value, tuple | Composite) and not isinstance(value, CompositeList)


def _increment(final: Value, start: Node) -> Value:
    """The t for which final = start + t, if `start` only passes through additions."""
    if start.type is not Type.REAL:
        return None
    found: dict[Value, Value] = {start: real(0)}

    def known(value: Value) -> Value:
        return found.get(value) if isinstance(value, Node) else None

    for node in postorder([final], found, lambda n: n.args if n.rank > start.rank else ()):
        if is_op(node, "add", "subtract"):
            (a, b), sign = node.args, 1 if node.op == "add" else -1
            if known(a) is not None:
                found[node] = known(a) + b if sign > 0 else known(a) - b
            elif known(b) is not None and sign > 0:
                found[node] = a + known(b)
        elif is_op(node, "select") and None not in (known(node.args[1]), known(node.args[2])):
            found[node] = select(node.args[0], known(node.args[1]), known(node.args[2]))
    return known(final)
