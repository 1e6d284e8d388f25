"""What Numba has fixed about a function beyond its source: its types, and its globals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mpr2nb._compiler.ir.expr import is_scalar
from mpr2nb._compiler.library.shapes import asarray
from mpr2nb._compiler.tracing.arrays import Array
from mpr2nb._compiler.tracing.checksums import names_in
from mpr2nb._compiler.tracing.data import is_number
from mpr2nb._compiler.tracing.dtypes import dtype_of, strong
from mpr2nb._compiler.tracing.python_values import unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

_COPIED_BYTES = 10**6  # Numba copies a contiguous array up to this size into its code
# For each function, its arrays as we last saw them. They may have been changed in place since.
_SEEN: WeakKeyDictionary[Any, dict[str, np.ndarray]] = WeakKeyDictionary()


def call_compiled(dispatcher: Any, run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """`run` inlines the Python source of a function under @njit."""
    if dispatcher.targetoptions.get("forceobj"):
        return run(args, kwargs)
    signature = None
    if not getattr(dispatcher, "_can_compile", True):
        names = dispatcher.py_func.__code__.co_varnames[len(args) : len(args) + len(kwargs)]
        if set(names) != set(kwargs):
            raise Unsupported("a default argument of a Numba function with a declared signature")
        args, kwargs = (*args, *(kwargs[name] for name in names)), {}
        signature = _best_signature(dispatcher.nopython_signatures, args)
    code = dispatcher.py_func.__code__
    types = {(id(code), name): kind for name, kind in dispatcher.locals.items()}
    declared = signature is not None or bool(types) or trace().declared
    modes = {"declared": declared, "frozen": _frozen(dispatcher), "variable_types": types}
    with trace().setting(numba=True, **modes):
        if signature is None:
            return run(args, kwargs)
        result = run(tuple(map(as_declared, args, signature.args)), {})
        return as_declared(result, signature.return_type)


def _dtype_name(kind: Any) -> str:
    return str(getattr(kind, "dtype", kind))


def _best_signature(signatures: list[Any], args: Any) -> Any:
    """Numba prefers the fewest conversions that lose something, and then the fewest at all."""

    def cost(signature: Any) -> tuple[int, int, int]:
        pairs = [
            (arg, _dtype_name(kind), getattr(kind, "ndim", 0))
            for arg, kind in zip(args, signature.args, strict=False)
            if (is_scalar(arg) or isinstance(arg, Array)) and _dtype_name(kind) in np.sctypeDict
        ]
        changed = [(a, name) for a, name, _ in pairs if strong(dtype_of(a)) != name]
        impossible = any(isinstance(arg, Array) for arg, _ in changed) or any(
            getattr(arg, "ndim", 0) != ndim for arg, _, ndim in pairs
        )
        unsafe = sum(not np.can_cast(strong(dtype_of(arg)), name) for arg, name in changed)
        return impossible, unsafe, len(changed)

    fitting = [s for s in signatures if len(s.args) == len(args) and not cost(s)[0]]
    if not fitting:
        raise Unsupported("arguments that match no signature of a Numba function")
    return min(fitting, key=cost)


def as_declared(value: Any, kind: Any) -> Any:
    if isinstance(value, tuple) and hasattr(kind, "types"):
        return getattr(type(value), "_make", tuple)(map(as_declared, value, kind.types))
    if is_scalar(value) and str(kind) in np.sctypeDict:
        return unwrapped(asarray(value, str(kind)))
    if is_scalar(value) and str(kind).startswith("Optional"):
        return as_declared(value, kind.type)
    return value


def _frozen(dispatcher: Any) -> dict[Any, Any]:
    """The globals and closure variables as they were when Numba compiled the function."""
    from numba.core import ir

    function, found = dispatcher.py_func, dict[str, Any]()
    variables = _variables(function)
    for overload in dispatcher.overloads.values():
        blocks = getattr(overload.type_annotation, "blocks", None)
        if blocks is None:  # it came from Numba's cache
            trace().inputs.doubt("globals that Numba has frozen")
            continue
        values = (s.value for s in _statements(blocks.values()) if isinstance(s, ir.Assign))
        for source in (value for value in values if isinstance(value, ir.Global | ir.FreeVar)):
            is_users = source.name in variables  # Numba adds globals of its own
            if is_users and found.setdefault(source.name, source.value) is not source.value:
                raise Unsupported(f"{source.name}, which Numba has frozen with two values")
    seen = _SEEN.setdefault(dispatcher, {})
    for name, value in variables.items():
        if name not in found and _is_copied(value):
            seen[name] = value.copy("A")
        elif _is_copied(found.get(name)):
            found[name] = _as_compiled(dispatcher, name, found[name], seen)
    return {(id(function.__globals__), name): value for name, value in found.items()}


def _statements(blocks: Iterable[Any]) -> Iterator[Any]:
    for statement in (statement for block in blocks for statement in block.body):
        yield statement
        if hasattr(statement, "loop_body"):  # a parallel loop holds its own
            yield from _statements([statement.init_block, *statement.loop_body.values()])


def _variables(function: Any) -> dict[str, Any]:
    code = function.__code__
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    named = {
        name: value
        for name in names_in(code)
        if (value := function.__globals__.get(name)) is not None
    }
    return named | dict(zip(code.co_freevars, cells, strict=True))


def _is_copied(value: Any) -> bool:
    return (
        type(value) is np.ndarray
        and is_number(value.dtype)
        and value.nbytes <= _COPIED_BYTES
        and value.flags.forc
    )


def _as_compiled(dispatcher: Any, name: str, array: np.ndarray, seen: dict[str, np.ndarray]) -> Any:
    """The array may have changed in place. Its copy is in the code, unless LLVM has used it up."""
    earlier = seen.get(name)
    unchanged = earlier is not None and earlier.tobytes() == array.tobytes()
    if unchanged:
        return array
    copies = [data for data in _array_constants(dispatcher) if len(data) == array.nbytes]
    for candidate in (array, earlier):
        if candidate is not None and candidate.tobytes("A") in copies:
            seen[name] = candidate.copy("A")
            return candidate
    if copies or earlier is not None:
        raise Unsupported(f"the array {name}, which changed after Numba had frozen it")
    trace().inputs.doubt("globals that Numba has frozen")
    return array


def _array_constants(dispatcher: Any) -> list[bytes]:
    found = []
    for overload in dispatcher.overloads.values():
        for constant in overload.library._final_module.global_variables:
            if constant.name.startswith(".const.array.data") and ' c"' in (text := str(constant)):
                escaped = text.split('"')[-2].replace("\\\\", "\\5C").replace("\\", "\\x")
                found.append(escaped.encode().decode("unicode_escape").encode("latin-1"))
    return found
