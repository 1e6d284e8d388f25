"""One call of a function being captured, and the instructions that do not jump."""

from __future__ import annotations

import builtins
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Value, is_scalar
from mpr2nb._compiler.ir.logic import given, negate
from mpr2nb._compiler.ir.ranges import equal
from mpr2nb._compiler.library.composites import list_of
from mpr2nb._compiler.library.masked import is_masked_constant
from mpr2nb._compiler.library.objects import (
    append,
    each,
    extend,
    items_of,
    length_of,
    set_attribute,
    store_subscript,
    subscript,
    to_list,
    truth_of,
    unpacked,
    user_method,
)
from mpr2nb._compiler.library.operators import contains, operate, operate_in_place
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.dtypes import PYTHON_BOOL, chosen, typed
from mpr2nb._compiler.tracing.python_values import (
    Items,
    Message,
    Opaque,
    Unusable,
    adopt,
    concrete,
    recipe,
)
from mpr2nb._compiler.tracing.trace import Raised, Unsupported, for_user, trace

from . import patterns
from .bytecode import Instruction, graph_of
from .numba_functions import as_declared

NULL = Unusable("a variable that has no value here")
_NULL_ON_TOP = sys.version_info >= (3, 13)
IGNORED = """NOP RESUME PRECALL EXTENDED_ARG MAKE_CELL COPY_FREE_VARS NOT_TAKEN CONVERT_VALUE
    DELETE_FAST GET_YIELD_FROM_ITER END_SEND""".split()  # noqa: SIM905


@dataclass
class State:
    when: Value
    variables: dict[str, Any]
    stack: list[Any]

    def copy(self, when: Value) -> State:
        return State(when, dict(self.variables), list(self.stack))


@dataclass(eq=False)
class Cursor(Opaque):
    """An iterator. Inside a loop of the IR, the loop's count says when it ends."""

    items: Items
    position: Value = 0
    counted: bool = False


@dataclass(eq=False)
class Closure(Opaque):
    """A function defined during capture. It finds its free variables by name in `frame`."""

    function: FunctionType
    frame: Frame


class Frame:
    def __init__(self, function: FunctionType, parent: Frame | None, state: State) -> None:
        self.function, self.parent, self.state = function, parent, state
        self.code: CodeType = function.__code__
        self.graph = graph_of(self.code)
        self.on_yield: Callable[[Any], None] | None = None
        self.path: tuple[Any, ...] = ()
        self.depth, self.born = trace().depth, trace().steps
        self._keywords: tuple[str, ...] = ()
        self._first_argument = next(iter(state.variables.values()), NULL)

    def execute(self, instruction: Instruction) -> None:
        handler = getattr(self, f"_{instruction.name.lower()}", None)
        if handler is None:
            raise Unsupported(f"the instruction {instruction.name}")
        handler(instruction)

    def push(self, *values: Any) -> None:
        self.state.stack.extend(values)

    def take(self, count: int) -> list[Any]:
        """Pop values that are only moved about, in the order they were pushed."""
        stack = self.state.stack
        taken, stack[len(stack) - count :] = stack[len(stack) - count :], []
        return taken

    def use(self, count: int) -> list[Any]:
        return [Unusable.check(value) for value in self.take(count)]

    def pop(self) -> Any:
        return self.use(1)[0]

    def _shared_variable(self, name: str) -> Any:
        if name not in self.code.co_freevars:
            return self.state.variables.get(name, NULL)
        if self.parent is not None:
            parent, value = self.parent, self.parent._shared_variable(name)
            if name not in parent.code.co_freevars:
                trace().note_variable(
                    parent.born, lambda: parent.state.variables.get(name, NULL) is value
                )
            return value
        cell = (self.function.__closure__ or ())[self.code.co_freevars.index(name)]
        return self._outside(name, getattr, cell, "cell_contents")

    def _outside(self, name: str, get: Callable[..., Any], owner: Any, key: str) -> Any:
        """A global or a closure variable, which Numba may have frozen."""
        value = trace().inputs.guards.read(get, owner, key)
        return adopt(trace().frozen.get((id(self.function.__globals__), name), value))

    # Variables and the stack

    def _load_const(self, i: Instruction) -> None:
        self.push(adopt(i.value))

    def _load_fast(self, i: Instruction) -> None:
        self.push(self.state.variables.get(i.value, NULL))

    def _load_fast_and_clear(self, i: Instruction) -> None:
        self.push(self.state.variables.pop(i.value, NULL))

    def _store_fast(self, i: Instruction) -> None:
        (value,) = self.take(1)
        kind = trace().variable_types.get((id(self.code), i.value))
        self.state.variables[i.value] = value if kind is None else as_declared(value, kind)

    def _load_deref(self, i: Instruction) -> None:
        self.push(self._shared_variable(i.value))

    def _store_deref(self, i: Instruction) -> None:
        owner = self
        while i.value in owner.code.co_freevars:
            if owner.parent is None:
                raise Unsupported("an assignment to a nonlocal variable (the function keeps state)")
            owner = owner.parent
        (value,), variables = self.take(1), owner.state.variables
        if owner is not self:
            if owner.depth != trace().depth:  # a loop only carries what its own code assigns
                raise Unsupported("an assignment to a nonlocal variable inside a loop")
            when = given(trace().when, owner.state.when)
            if when is not True and not (is_scalar(value) and is_scalar(variables.get(i.value))):
                raise Unsupported("an assignment to a nonlocal variable inside a branch")
            value = value if when is True else chosen(when, value, variables[i.value])
        variables[i.value] = value

    def _store_global(self, i: Instruction) -> None:
        raise Unsupported("an assignment to a global (the function keeps state)")

    def _store_attr(self, i: Instruction) -> None:
        value, owner = self.use(2)
        if user_method(owner, "__setattr__"):
            raise Unsupported("an object with a __setattr__ of its own")
        set_attribute(owner, i.value, value)

    def _load_global(self, i: Instruction) -> None:
        value = self._outside(i.value, _global, self.function.__globals__, i.value)
        self.push(*([value] if not i.arg & 1 else [value, NULL] if _NULL_ON_TOP else [NULL, value]))

    def _load_attr(self, i: Instruction) -> None:
        self.push(trace().attribute(self.pop(), i.value))
        if i.name == "LOAD_METHOD" or (sys.version_info >= (3, 12) and i.arg & 1):
            self.push(NULL)

    _load_method = _load_attr

    def _load_super_attr(self, i: Instruction) -> None:
        _, cls, instance = self.use(3)
        self.push(trace().attribute(super(cls, instance), i.value), *[NULL] * (i.arg & 1))

    def _push_null(self, i: Instruction) -> None:
        self.push(NULL)

    def _pop_top(self, i: Instruction) -> None:
        self.take(1)

    _pop_iter = _pop_top

    def _end_for(self, i: Instruction) -> None:
        self.take(2 if sys.version_info < (3, 13) else 1)

    def _copy(self, i: Instruction) -> None:
        self.push(self.state.stack[-i.arg])

    def _swap(self, i: Instruction) -> None:
        stack = self.state.stack
        stack[-1], stack[-i.arg] = stack[-i.arg], stack[-1]

    def _import_name(self, i: Instruction) -> None:
        level, names = self.use(2)
        self.push(for_user(__import__, i.value, self.function.__globals__, None, names, level))

    def _import_from(self, i: Instruction) -> None:
        self.push(trace().attribute(self.state.stack[-1], i.value))

    # Operators

    def _binary_op(self, i: Instruction) -> None:
        if i.text == "[]":
            self._binary_subscr(i)
        elif i.text.endswith("="):
            self.push(operate_in_place(i.text[:-1], *self.use(2)))
        else:
            self.push(operate(i.text, *self.use(2)))

    def _compare_op(self, i: Instruction) -> None:
        self.push(operate(i.value, *self.use(2)))

    def _is_op(self, i: Instruction) -> None:
        a, b = self.use(2)
        if any(isinstance(v, Node) for v in (a, b)) and any(isinstance(v, bool) for v in (a, b)):
            raise Unsupported("`is` on a truth value that is only known at run time")
        if is_masked_constant(a) or is_masked_constant(b):
            raise Unsupported("`is np.ma.masked`")
        arrays = isinstance(a, Array) and isinstance(b, Array)
        if arrays and a is not b and (a.memory is b.memory or a.memory.sources or b.memory.sources):
            raise Unsupported("`is` on arrays that may share memory")
        self.push((a is b) != bool(i.arg))

    def _contains_op(self, i: Instruction) -> None:
        found = contains(self.pop(), self.pop())
        found = truth_of(found)
        self.push(typed(negate(found) if i.arg else found, PYTHON_BOOL))

    def _unary_negative(self, i: Instruction) -> None:
        self.push(operate("neg", self.pop()))

    def _unary_positive(self, i: Instruction) -> None:
        self.push(operate("pos", self.pop()))

    def _unary_invert(self, i: Instruction) -> None:
        self.push(operate("~", self.pop()))

    def _unary_not(self, i: Instruction) -> None:
        self.push(typed(negate(truth_of(self.pop())), PYTHON_BOOL))

    def _to_bool(self, i: Instruction) -> None:
        self.push(typed(truth_of(self.pop()), PYTHON_BOOL))

    def _call_intrinsic_1(self, i: Instruction) -> None:
        self.execute(i._replace(name=i.text.removeprefix("INTRINSIC_")))

    def _binary_subscr(self, i: Instruction) -> None:
        self.push(subscript(*self.use(2)))

    def _store_subscr(self, i: Instruction) -> None:
        value, container, key = self.use(3)
        store_subscript(container, key, value)

    def _delete_subscr(self, i: Instruction) -> None:
        container, key = self.use(2)
        if not isinstance(container, dict):
            raise Unsupported("`del` of anything but a dictionary's item")
        trace().require_changeable(container, "a dictionary")
        for_user(container.__delitem__, concrete(key))

    def _binary_slice(self, i: Instruction) -> None:
        self.push(slice(*self.use(2)))
        self._binary_subscr(i)

    def _store_slice(self, i: Instruction) -> None:
        self.push(slice(*self.use(2)))
        self._store_subscr(i)

    # Containers

    def _build_tuple(self, i: Instruction) -> None:
        self.push(tuple(self.take(i.arg)))

    def _build_list(self, i: Instruction) -> None:
        self.push(list_of(self.use(i.arg)))

    def _build_slice(self, i: Instruction) -> None:
        self.push(slice(*self.use(i.arg)))

    def _build_map(self, i: Instruction) -> None:
        flat = self.use(2 * i.arg)
        self.push(trace().own(dict(zip(map(concrete, flat[::2]), flat[1::2], strict=True))))

    def _build_const_key_map(self, i: Instruction) -> None:
        self.push(trace().own(dict(zip(self.pop(), self.use(i.arg), strict=True))))

    def _map_add(self, i: Instruction) -> None:
        key, value = self.use(2)
        store_subscript(self.state.stack[-i.arg], key, value)

    def _dict_merge(self, i: Instruction) -> None:
        added = {key: adopt(value) for key, value in self.pop().items()}
        self.state.stack[-i.arg].update(added)

    _dict_update = _dict_merge

    def _list_append(self, i: Instruction) -> None:
        item = self.pop()
        append(self.state.stack[-i.arg], item)

    def _list_extend(self, i: Instruction) -> None:
        source = self.pop()
        extend(self.state.stack[-i.arg], source)

    def _list_to_tuple(self, i: Instruction) -> None:
        self.push(tuple(unpacked(self.pop())))

    def _unpack_sequence(self, i: Instruction) -> None:
        source = self.pop()
        source = source if isinstance(source, tuple) else items_of(source)
        message = f"Expected {i.arg} values to unpack"
        trace().require(equal(length_of(source), i.arg), ValueError, message)
        self.push(*unpacked(source)[::-1])

    def _unpack_ex(self, i: Instruction) -> None:
        items = items_of(self.pop())
        head, tail = i.arg & 0xFF, concrete(items.length) - (i.arg >> 8)
        trace().require(head <= tail, ValueError, "There are too few values to unpack")
        rest = to_list(Items(tail - head, lambda k: items.item(head + k), items.unrolled))
        values = [*map(items.item, range(head)), rest, *map(items.item, range(tail, items.length))]
        self.push(*values[::-1])

    def _get_iter(self, i: Instruction) -> None:
        source = self.pop()
        self.push(source if isinstance(source, Cursor) else Cursor(items_of(source)))

    # Patterns

    def _subject(self) -> Any:
        return Unusable.check(self.state.stack[-1])

    def _get_len(self, i: Instruction) -> None:
        self.push(length_of(self._subject()))

    def _match_sequence(self, i: Instruction) -> None:
        self.push(patterns.has_flag(self._subject(), patterns.SEQUENCE))

    def _match_mapping(self, i: Instruction) -> None:
        self.push(patterns.has_flag(self._subject(), patterns.MAPPING))

    def _match_keys(self, i: Instruction) -> None:
        self.push(patterns.values_at(*self.state.stack[-2:]))

    def _match_class(self, i: Instruction) -> None:
        subject, cls, names = self.use(3)
        self.push(patterns.attributes(subject, cls, i.arg, names))

    # Strings

    def _format_value(self, i: Instruction) -> None:
        has_spec = i.name == "FORMAT_WITH_SPEC" or (i.name == "FORMAT_VALUE" and i.arg & 4)
        value, *spec = self.use(2 if has_spec else 1)
        self.push(for_user(format, make(), *spec) if (make := recipe(value)) else Message("..."))

    _format_simple = _format_with_spec = _format_value

    def _build_string(self, i: Instruction) -> None:
        parts = self.use(i.arg)
        self.push((Message if any(isinstance(p, Message) for p in parts) else str)("".join(parts)))

    # Functions

    def _kw_names(self, i: Instruction) -> None:
        self._keywords = self.code.co_consts[i.arg]

    def _call_kw(self, i: Instruction) -> None:
        self._keywords = self.pop()
        self._call(i)

    def _call(self, i: Instruction) -> None:
        names, self._keywords = self._keywords, ()
        values = self.use(i.arg)
        split = len(values) - len(names)
        self._invoke(values[:split], dict(zip(names, values[split:], strict=True)))

    def _call_function_ex(self, i: Instruction) -> None:
        (kwargs,) = self.take(1) if i.arg & 1 or sys.version_info >= (3, 14) else [NULL]
        self._invoke(unpacked(self.pop()), kwargs if isinstance(kwargs, dict) else {})

    def _invoke(self, args: list[Any], kwargs: dict[str, Any]) -> None:
        function, *first = (Unusable.check(value) for value in self.take(2) if value is not NULL)
        if function is super and not args:
            self.push(super(self._shared_variable("__class__"), self._first_argument))
            return
        self.push(trace().call(function, (*first, *args), kwargs))

    def _make_function(self, i: Instruction) -> None:
        code = self.pop()
        cells = tuple(CellType() for _ in code.co_freevars)
        self.push(Closure(FunctionType(code, self.function.__globals__, closure=cells), self))
        for flag in (8, 4, 2, 1):
            if i.arg & flag:
                self._set_function_attribute(i._replace(arg=flag))

    def _set_function_attribute(self, i: Instruction) -> None:
        value, closure = self.take(2)
        if i.arg in (1, 2):
            setattr(closure.function, ("__defaults__", "__kwdefaults__")[i.arg - 1], value)
        self.push(closure)

    def _return_generator(self, i: Instruction) -> None:
        self.push(None)

    def _yield_value(self, i: Instruction) -> None:
        assert self.on_yield is not None
        self.on_yield(self.pop())
        self.push(None)

    def _yield_from(self, i: Instruction) -> None:
        assert self.on_yield is not None
        self.push(each(self.use(2)[0], self.on_yield))

    def _before_with(self, i: Instruction) -> None:
        _check_context(self.pop())
        self.push(_nothing, None)

    def _load_special(self, i: Instruction) -> None:
        _check_context(self.pop())
        self.push(_nothing, NULL)

    def _load_assertion_error(self, i: Instruction) -> None:
        self.push(AssertionError)

    def _load_common_constant(self, i: Instruction) -> None:
        self.push(
            getattr(
                builtins,
                i.text.removeprefix("<class '").removeprefix("<built-in function ").rstrip("'>"),
            )
        )

    def _raise_varargs(self, i: Instruction) -> None:
        error = self.use(i.arg)[0]
        raise Raised(error if isinstance(error, type) else lambda: error.with_traceback(None))


def _global(names: dict[str, Any], name: str) -> Any:
    return names[name] if name in names else getattr(builtins, name)


def _check_context(manager: Any) -> None:
    if not isinstance(manager, np.errstate):
        raise Unsupported("a `with` block, other than np.errstate")


def _nothing(*args: Any) -> None:
    """Enters or leaves np.errstate: kernels never warn."""
