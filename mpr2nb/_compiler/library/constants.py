"""Work that does not depend on x, which must have the value that Python gives it.

Smooth float64 arithmetic stays in the kernel, where it takes no memory and intervals cover its
rounding. Wherever a last digit decides the result, NumPy computes it once and it becomes data.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, is_scalar, type_of
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._compiler.tracing.arrays import Array, from_data
from mpr2nb._compiler.tracing.dtypes import NARROW, NARROW_FLOATS, dtype_of, plain
from mpr2nb._compiler.tracing.guards import Recipe
from mpr2nb._compiler.tracing.operations import EXACT, SCALAR
from mpr2nb._compiler.tracing.python_values import GrowingList, List, recipe
from mpr2nb._compiler.tracing.script import Slot
from mpr2nb._compiler.tracing.trace import Unsupported, trace

# Above this many elements, what a float64 kernel gets exactly right is not worth the memory.
LARGE = 2**19
_MAX_ITEMS = 10**7  # from an iterator

# Functions by name. These only place numbers, so ours is NumPy's result in every dtype.
_PLACING = frozenset(
    """getitem copy zeros zeros_like empty empty_like ones ones_like full full_like eye identity
    take ravel flatten reshape tile""".split()  # noqa: SIM905
)
_EXACT = EXACT | _PLACING | {"astype", "array", "asarray", "ascontiguousarray", "asfortranarray"}
_EXACT |= {"where", "clip", "max", "min", "argmax", "argmin", "any", "all", "count_nonzero"}
# These jump, or tell -0.0 from 0.0.
_STEPS = frozenset(
    """floor ceil trunc rint sign remainder floor_divide fmod divmod heaviside copysign arctan2
    atan2 fsum""".split()  # noqa: SIM905
)


def leaves(value: Any) -> Iterator[Any]:
    """The numbers and arrays in some arguments."""
    if isinstance(value, List | tuple | dict):
        items: Any = value.values() if isinstance(value, dict) else getattr(value, "items", value)
        for item in items:
            yield from leaves(item)
    elif isinstance(value, slice):
        yield from (end for end in (value.start, value.stop) if isinstance(end, Node))
    elif isinstance(value, GrowingList):
        yield value.array()
    elif isinstance(value, Array) or (is_scalar(value) and not isinstance(value, np.generic)):
        yield value


def is_large(*values: Any) -> bool:
    return any(isinstance(value, Array) and upper(value.size) > LARGE for value in values)


def remembering(
    result: Any, name: str, original: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Our result of a call, or NumPy's where that is known and might differ.

    Otherwise note how NumPy would get it, in case a constant is needed later.
    """
    if not isinstance(result, Array | Node) or any(result is arg for arg in args):
        return result
    make = recipe((args, kwargs))
    if make is None:
        return result
    operands = list(leaves((args, kwargs)))
    is_view = isinstance(result, Array) and any(
        isinstance(operand, Array) and operand.memory is result.memory for operand in operands
    )
    exact = (is_view or name in _EXACT) and all(map(_is_exact, operands))
    differs = not is_view and _may_differ(result, name, operands, "dtype" in kwargs)
    parameters = trace().inputs.parameters
    is_whole = isinstance(result, Node) and result.type is not Type.REAL
    if is_whole and result.type is Type.INT and parameters.recipe(plain(result)):
        return result  # such as a length less one
    picks = name == "getitem" and any(map(parameters.is_integer, leaves(args[1:])))
    if is_whole or picks or (differs and not (exact and is_large(result, *operands))):
        return run_now(original, args, kwargs)

    run = Recipe(_quietly, trace().inputs.guards.outside(original), make)
    if isinstance(result, Array):
        result.concrete, result.version = run, result.memory.version
        result.exact = exact or result.type is not Type.REAL
    else:
        trace().known[plain(result)] = run
    return result


def _is_exact(operand: Any) -> bool:
    if isinstance(operand, Array):
        return operand.exact
    return not isinstance(operand, Node) or operand.op == "read"


def _kind(value: Any) -> Type:
    return value.type if isinstance(value, Array) else type_of(value)


def _may_differ(result: Any, name: str, operands: list[Any], has_dtype: bool) -> bool:
    if name in _PLACING:
        return False
    has_reals = any(_kind(operand) is Type.REAL for operand in operands)
    adds_zero = name == "add" and any(isinstance(v, int | float) and v == 0 for v in operands)
    if has_reals and (name in _STEPS or adds_zero or _kind(result) is not Type.REAL):
        return True
    narrow = {dtype_of(value) for value in (result, *operands)} & NARROW
    if name in _EXACT or name in SCALAR:  # these follow every dtype, and integers exactly
        return not narrow.isdisjoint((*NARROW_FLOATS, "uint64"))
    return bool(narrow) or (has_dtype and name != "arange")


def run_now(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call a library function of constants. Its result is data."""
    make = recipe((args, kwargs))
    if make is None:
        name = getattr(function, "__name__", type(function).__name__)
        raise Unsupported(f"{name} of values that change at run time")
    inputs = trace().inputs
    guards, given = inputs.guards, inputs.guards.slot_for(make)
    slot = guards.slot_for(Recipe(_as_data, guards.outside(function), Recipe(None, slot=given)))
    pairs = zip(args, guards.values[given][0], strict=True)
    sources = [pair for pair in pairs if isinstance(pair[1], np.ndarray)]
    return inputs.adopt_result(slot, partial(_view_of, sources))


def _quietly(function: Callable[..., Any], given: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*given[0], **given[1])


def _as_data(function: Callable[..., Any], given: Any) -> Any:
    args, named = map(_read_only, given[0]), {k: _read_only(v) for k, v in given[1].items()}
    result = _quietly(function, (args, named))
    if isinstance(result, Iterator):
        result = tuple(itertools.islice(result, _MAX_ITEMS + 1))
        if len(result) > _MAX_ITEMS:
            raise Unsupported(f"an iterator of more than {_MAX_ITEMS} items")
    return result


def _view_of(sources: list[tuple[Any, np.ndarray]], values: np.ndarray, slot: Slot) -> Array | None:
    """A view shares its source's memory, so a write to either has both computed at run time."""
    for source, known in sources:
        if isinstance(source, Array) and np.may_share_memory(values, known):
            view = from_data(values, slot=slot)
            view.memory, view.version = source.memory, source.memory.version
            return view
    return None


def _read_only(value: Any) -> Any:
    """So that a function which works in place fails, rather than changing the user's data."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value
