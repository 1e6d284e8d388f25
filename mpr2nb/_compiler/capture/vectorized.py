"""Functions of scalars under np.vectorize or numba.vectorize."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Value, is_scalar, type_of
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.ranges import less
from mpr2nb._compiler.library.objects import subscript
from mpr2nb._compiler.library.shapes import asarray, broadcast_arrays
from mpr2nb._compiler.library.tables import common_labels, is_labelled, labelled, unlabelled
from mpr2nb._compiler.library.ufuncs import scalar_of
from mpr2nb._compiler.tracing.arrays import Array, Index, allocate, for_each, prepare_write
from mpr2nb._compiler.tracing.dtypes import (
    NARROW_INTEGERS,
    PYTHON,
    converter,
    dtype_named,
    dtype_of,
    kind_of,
    possible_dtypes,
    promoted,
    strong,
    typed,
)
from mpr2nb._compiler.tracing.number_operators import convert
from mpr2nb._compiler.tracing.python_values import as_array, concrete, operand, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .numba_functions import call_compiled


def numpy_vectorized(function: Any, otypes: Any, *args: Any) -> Any:
    """It hands out Python's numbers, and without `otypes` the first result sets the dtype."""
    arrays = broadcast_arrays(*args)
    given = [  # a single number is passed on as it is
        dtype_of(arg) if is_scalar(arg) else PYTHON[array.type]
        for arg, array in zip(args, arrays, strict=True)
    ]

    def element(index: Index) -> Value:
        return trace().call(
            function, tuple(typed(a[index], d) for a, d in zip(arrays, given, strict=True)), {}
        )

    if otypes is not None:
        return _filled(arrays, element, dtype_named(concrete(otypes)[0], ""))
    trace().require(less(0, arrays[0].size), ValueError, "np.vectorize got an empty array")
    with trace().setting(tells_kinds=True):
        starts = (subscript(a, (0,) * a.ndim) for a in map(as_array, map(unlabelled, args)))
        first = trace().call(function, tuple(starts), {})
    first = first if is_scalar(first) else unwrapped(as_array(first))
    dtypes = set(map(strong, possible_dtypes(first)))
    if len(dtypes) > 1 and dtypes & {*NARROW_INTEGERS, "float16"}:
        raise Unsupported("np.vectorize with a dtype that depends on x (pass otypes)")
    dtype = promoted(*sorted(dtypes))
    result = _filled(arrays, lambda index: _like(first, scalar_of(element(index))), dtype)
    if isinstance(result, Array) and len(set(map(kind_of, dtypes))) > 1:
        result.memory.on_write = _refuse_write
    return result


def _refuse_write() -> None:
    raise Unsupported("a write to a result of np.vectorize whose dtype depends on x (pass otypes)")


def _like(first: Any, value: Value) -> Value:
    """The value in the kind of `first`, which a branch may have decided."""
    if cases := getattr(first, "cases", None):
        return select(cases[0], _like(cases[1], value), _like(cases[2], value))
    return convert(value, type_of(scalar_of(first)))


def numba_vectorized(function: Any, *args: Any) -> Any:
    arrays, dispatcher = broadcast_arrays(*args), function._dispatcher
    dtypes, dtype = [array.dtype for array in arrays], ""
    if function._frozen or function.ufunc.types:
        loops = [[np.dtype(c).name for c in t.replace("->", "")] for t in function.ufunc.types]
        given = [dtype_of(operand(arg)) for arg in args]
        loop = next((loop for loop in loops if all(map(_fits, given, loop))), None)
        if loop is None and function._frozen:
            raise Unsupported("arguments that match no signature of a Numba function")
        *dtypes, dtype = loop or (*dtypes, "")
    arrays = tuple(map(asarray, arrays, dtypes))

    def element(index: Index) -> Value:
        values = tuple(typed(array[index], array.dtype) for array in arrays)
        return call_compiled(
            dispatcher, lambda *given: trace().call(dispatcher.py_func, *given), values, {}
        )

    with trace().setting(declared=bool(function._frozen) or trace().declared):
        result = _filled(arrays, element, dtype)
    return labelled(result, common_labels(*args)) if any(map(is_labelled, args)) else result


def _fits(given: str, wanted: str) -> bool:
    is_weak = given in PYTHON and kind_of(given) <= kind_of(wanted)
    return is_weak or bool(np.can_cast(strong(given), wanted))


def _filled(arrays: tuple[Array, ...], element: Any, dtype: str) -> Any:
    """Without a dtype, it is that of the elements."""
    current = trace()
    site = current.path, "dtype"
    known = dtype or current.hints.get(site, "float64")
    result = allocate(arrays[0].shape, kind_of(known), zero=False, dtype=known)
    locate, cast = prepare_write(result), converter(known)

    def compute(index: Index) -> None:
        value = element(index)
        if not dtype and site not in current.hints and as_array(value).dtype != known:
            current.restart(site, as_array(value).dtype)
        current.store(*locate(index), cast(scalar_of(value)), first=True)

    for_each(result.shape, compute)
    return unwrapped(result if all(array.ordered for array in arrays) else result.in_any_order())
