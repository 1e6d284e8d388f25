"""The program being recorded while a user's function is captured.

Capture is optimistic: it takes arrays to be lazy, lists to be of fixed length and so on. Where
that proves wrong it leaves a hint for the place in the code that guessed, and starts again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

from mpr2nb._compiler.ir.expr import (
    Node,
    NotConstant,
    Type,
    Value,
    is_op,
    loop_index,
    make,
    promote,
    variable,
)
from mpr2nb._compiler.ir.logic import both, given, negate, select
from mpr2nb._compiler.ir.program import (
    Add,
    Block,
    Buffer,
    Check,
    Declare,
    Load,
    Loop,
    Role,
    Store,
    has_open_length,
    written,
)
from mpr2nb._compiler.ir.ranges import equal, upper
from mpr2nb._native.kernel import NoBound

# Array operations this short become straight-line code, so the loop around them vectorizes.
SHORT_LOOP = 4
_SHORT_ROW = 8  # the same for a row of a small table, which is too short for a vector of its own


class Unsupported(Exception):
    """The function uses something that the compiler cannot capture."""

    place = ""


class IntegerOverflow(Unsupported, OverflowError):
    """Raised by a kernel. Python has no such limit, so a black box can still do the work."""


class TooLarge(Unsupported):
    """The function is past a limit of the compiler, so no other attempt would help."""


class CompilerBug(Unsupported):
    """Our own code raised the exception that is its cause."""


@contextmanager
def own_code() -> Iterator[None]:
    """Around the compiler's work, where an exception that it did not mean to raise is a bug."""
    try:
        yield
    except (Unsupported, Raised, NoBound, MemoryError):
        raise
    except Exception as error:
        raise as_failure(error) from error


def as_failure(error: Exception) -> Unsupported:
    if isinstance(error, NotConstant):
        return Unsupported(str(error))
    if isinstance(error, RecursionError):
        return TooLarge("expressions that nest too deeply")
    return CompilerBug(f"{type(error).__name__}: {error}")


def for_user(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Make a call that the user's function makes too, so that an exception is not our bug."""
    try:
        return function(*args, **kwargs)
    except (Unsupported, Raised, MemoryError):
        raise
    except Exception as error:
        raise Unsupported(f"code that gave {type(error).__name__}: {error}") from error


class Restart(BaseException):
    """A hint changed. Not an Exception, so that nothing takes it for a failure."""


class Raised(Exception):
    """The user's function raises on the path being captured."""

    def __init__(self, error: Callable[[], BaseException]) -> None:
        self.error = error


@dataclass(eq=False)
class Scope:
    """The body of a loop, or the whole program."""

    loop: Loop
    when: Value = True  # under which it is entered
    is_open: bool = True
    contents: dict[Buffer, dict[Value, Value]] = field(default_factory=dict)
    elements: dict[Any, Value] = field(default_factory=dict)


@dataclass(eq=False)
class Deferred:
    """An array expression that is evaluated later than the user wrote it."""

    site: Any
    time: int
    depth: int


_CURRENT: ContextVar[Trace] = ContextVar("trace")


def trace() -> Trace:
    return _CURRENT.get()


class Trace:
    max_steps = 100_000  # bytecode instructions, after inlining and unrolling

    def __init__(
        self,
        hints: dict[Any, Any],
        inputs: Any,
        call: Callable[..., Any],
        attribute: Callable[..., Any],
    ) -> None:
        self.hints = hints
        self.inputs = inputs
        # Calls lead back into the interpreter, so its lower layers reach them through here.
        self.call, self.attribute = call, attribute
        self.loops: list[Any] = []  # the sites of the user's loops so far
        self.copies = 1  # how often unrolling repeats the current statement
        self.scopes = [Scope(Loop(loop_index(0, 1), 1, []))]
        self.when: Value = True  # the condition under which the current statement runs
        self.errors: list[Callable[[], BaseException]] = []
        self.path: tuple[Any, ...] = ()  # the instruction being run in each frame
        self.place = ""  # the same for people
        self.steps = 0
        self.sites = 0
        self.evaluating: list[Deferred] = []
        self.known: dict[Node, Callable[[], Any]] = {}  # how NumPy would compute a node
        self.squares: set[Node] = set()  # sums whose terms were all squares
        self.roundings: list[tuple[Any, Node]] = []  # to float32, each with the site to undo it
        self.dtype_uses = 0  # counts the operations that depend on their operands' exact dtypes
        self.tells_kinds = False  # it matters whether a branch gave an integer or a float
        self.skips_zeros = self.tells_zeros = False  # an added 0 was left out; -0.0 may matter
        self.numba = False  # the current statement runs under Numba's rules
        self.declared = False  # and in a function that declares its types
        self.frozen: dict[Any, Any] = {}  # the variables that Numba has built into that function
        self.variable_types: dict[Any, Any] = {}  # what it has been told of that function's own
        self._made: dict[int, tuple[Any, Scope, Value]] = {}
        self._watchers: list[tuple[set[Buffer], list[Callable[[], bool]], int]] = []
        self._clock = 0
        self._declared: dict[Buffer, int] = {}
        self._changed: dict[Buffer, int] = {}
        self._readers: dict[Buffer, list[tuple[Deferred, Scope]]] = {}

    @contextmanager
    def active(self) -> Iterator[Trace]:
        token = _CURRENT.set(self)
        try:
            yield self
        finally:
            _CURRENT.reset(token)

    @property
    def depth(self) -> int:
        return len(self.scopes) - 1

    @property
    def block(self) -> Block:
        return self.scopes[-1].loop.body

    @property
    def condition(self) -> Value:
        """`when`, together with the conditions of the enclosing loops."""
        return both(*(scope.when for scope in self.scopes), self.when)

    def site(self) -> Any:
        """A name for the next guess, the same on every attempt."""
        self.sites += 1
        return self.path, self.sites

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > self.max_steps:
            raise TooLarge(f"more than {self.max_steps:,} instructions, once its calls are inlined")

    def restart(self, site: Any, hint: Any = True) -> NoReturn:
        if site in self.hints and self.hints[site] == hint:
            raise Unsupported("this use of an array")
        self.hints[site] = hint
        raise Restart

    def own(self, thing: Any) -> Any:
        """Note that the function itself made a dictionary or an object."""
        self._made[id(thing)] = thing, self.scopes[-1], self.when
        return thing

    def owns(self, thing: Any) -> bool:
        return id(thing) in self._made

    def require_changeable(self, thing: Any, what: str) -> None:
        """We make the change once, at compile time, so it must happen once at run time."""
        if not self.owns(thing):
            raise Unsupported(
                f"a change to {what} that outlives the call (the function keeps state)"
            )
        _, scope, when = self._made[id(thing)]
        if scope is not self.scopes[-1] or given(self.when, when) is not True:
            raise Unsupported(f"a change to {what} inside a loop or a branch")

    def defer(self, site: Any) -> Deferred:
        return Deferred(site, self._clock, self.depth)

    def repeats_since(self, depth: int) -> float:
        """At most how often the current statement runs for one run of an enclosing scope."""
        return math.prod(max(upper(scope.loop.count), 0) for scope in self.scopes[depth + 1 :])

    @contextmanager
    def under(self, when: Value) -> Iterator[None]:
        before, self.when = self.when, when
        try:
            yield
        finally:
            self.when = before

    @contextmanager
    def setting(self, **modes: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in modes}
        vars(self).update(modes)
        try:
            yield
        finally:
            vars(self).update(before)

    @contextmanager
    def loop(self, count: Value) -> Iterator[Loop]:
        loop = Loop(loop_index(self.depth + 1, count), select(self.when, count, 0), [])
        self.scopes.append(Scope(loop, self.when))
        try:
            with self.under(True):
                yield loop
        finally:
            self.scopes.pop().is_open = False
        self.block.append(loop)

    @contextmanager
    def outside(self, depth: int, when: Value = True) -> Iterator[None]:
        """Record statements in an enclosing scope, ahead of the loop that is open in it."""
        inner, self.scopes = self.scopes, self.scopes[: depth + 1]
        try:
            with self.under(when):
                yield
        finally:
            self.scopes = inner

    @property
    def short_loop(self) -> int:
        in_rows = self.depth == 1 and has_open_length(self.scopes[1].loop.count)
        return _SHORT_ROW if in_rows else SHORT_LOOP

    def repeat(self, count: Value, body: Callable[[Value], Any]) -> None:
        if isinstance(count, int) and count <= self.short_loop:
            for index in range(count):
                body(index)
        else:
            with self.loop(count) as loop:
                body(loop.index)

    def declare(
        self, kind: Type, size: Value = 1, zero: bool = True, role: Role = Role.WORK
    ) -> Buffer:
        if upper(size) >= 2**40:
            raise Unsupported("an array whose size has no bound that is known at compile time")
        buffer = Buffer(role, kind, int(max(upper(size), 1)))
        self.block.append(Declare(buffer, zero))
        self._clock += 1
        self._declared[buffer] = self._clock
        return buffer

    def load(self, buffer: Buffer, index: Value = 0) -> Value:
        if buffer.is_input:
            return make("read", buffer.type, index, attr=buffer)
        self._note_read(buffer)
        contents = self.scopes[-1].contents.setdefault(buffer, {})
        if index not in contents:
            contents[index] = variable(buffer.type, self.depth, buffer.range)
            self.block.append(Load(contents[index], buffer, index))
        return contents[index]

    def store(self, buffer: Buffer, index: Value, value: Value, first: bool = False) -> None:
        value = promote(value, buffer.type)
        old = self.scopes[-1].contents.get(buffer, {}).get(index)
        if is_op(value, "add", "subtract") and is_op(old, "variable") and value.args[0] is old:
            # As an addition, `a[i] += t` needs no tape and leaves iterations independent.
            term = value.args[1]
            self.add(buffer, index, term if value.op == "add" else -term, wide=False)
            return
        if self.when is not True:
            value = select(self.when, value, False if first else self.load(buffer, index))
        self._note_write(buffer, index)
        self.scopes[-1].contents.setdefault(buffer, {})[index] = value
        self.block.append(Store(buffer, index, value, first))

    def add(self, buffer: Buffer, index: Value, value: Value, wide: bool = True) -> None:
        if buffer.type is not Type.REAL:
            self.store(buffer, index, self.load(buffer, index) + value)
            return
        self._note_write(buffer, index)
        self.block.append(Add(buffer, index, select(self.when, value, 0.0), wide))

    def require(self, condition: Value, kind: type[Exception], message: str) -> None:
        """Raise when the kernel runs, unless the condition holds."""
        text = f"{message} ({self.place})."
        if condition is False:
            raise Raised(lambda: kind(text))
        self.fail(negate(condition), lambda: kind(text))

    def fail(self, condition: Value, error: Callable[[], BaseException]) -> None:
        failed = both(self.when, condition)
        if failed is not False:
            self.block.append(Check(failed, len(self.errors)))
            self.errors.append(error)

    @contextmanager
    def noting_reads(self) -> Iterator[Callable[[], bool]]:
        """Gives a test of whether all that is read inside, and is older, is still the same."""
        start, buffers, tests = self._clock, set[Buffer](), list[Callable[[], bool]]()
        end = start

        def is_unchanged() -> bool:
            older = (buffer for buffer in buffers if self._declared[buffer] <= start)
            return all(self._changed.get(b, 0) <= end for b in older) and all(t() for t in tests)

        self._watchers.append((buffers, tests, self.steps))
        try:
            yield is_unchanged
        finally:
            self._watchers.pop()
            end = self._clock

    def note_variable(self, born: int, is_unchanged: Callable[[], bool]) -> None:
        """A read of a variable, in a frame that was made at the step `born`."""
        for _, tests, step in self._watchers:
            tests += [is_unchanged] * (born < step)

    def is_written_in_loop(self, buffer: Buffer, depth: int) -> bool:
        """Whether the open loops below this depth have written to the buffer so far."""
        return any(buffer in written(scope.loop.body) for scope in self.scopes[depth + 1 :])

    def _note_read(self, buffer: Buffer) -> None:
        """A deferred expression must see the buffer as it was when the user wrote it."""
        for buffers, *_ in self._watchers if not self.evaluating else ():
            buffers.add(buffer)
        if not self.evaluating or self._declared[buffer] > self.evaluating[-1].time:
            return
        reader = self.evaluating[-1]
        if self._changed.get(buffer, 0) > reader.time:
            self.restart(reader.site)
        if self.depth > reader.depth:
            self._readers.setdefault(buffer, []).append((reader, self.scopes[reader.depth + 1]))

    def _note_write(self, buffer: Buffer, index: Value) -> None:
        for reader, scope in self._readers.pop(buffer, []):
            if scope.is_open:  # its next iteration would see this write
                self.restart(reader.site)
        self._clock += 1
        self._changed[buffer] = self._clock
        for scope in self.scopes[:-1]:
            scope.contents.pop(buffer, None)
        contents = self.scopes[-1].contents.get(buffer, {})
        for other in [other for other in contents if equal(other, index) is not False]:
            del contents[other]
