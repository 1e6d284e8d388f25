"""pandas' Series and DataFrames, which match their labels and skip NaN where arrays do not."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Node, Type, Value, divide, is_scalar, real, type_of
from mpr2nb._compiler.ir.functions import apply, power
from mpr2nb._compiler.ir.logic import select
from mpr2nb._compiler.ir.program import Role
from mpr2nb._compiler.ir.ranges import equal, less, less_equal
from mpr2nb._compiler.tracing.arrays import Array, Index, elementwise, for_each, view_or_copy
from mpr2nb._compiler.tracing.data import table_values
from mpr2nb._compiler.tracing.dtypes import PYTHON, plain, typed
from mpr2nb._compiler.tracing.guards import Recipe
from mpr2nb._compiler.tracing.outside_tables import RowLabels
from mpr2nb._compiler.tracing.python_values import adopt, as_array, concrete, operand, recipe
from mpr2nb._compiler.tracing.trace import Unsupported, for_user, trace

from .constants import is_large, run_now
from .indexing import get_item, set_item
from .reductions import array_sum
from .registry import METHODS

Labels = tuple[Any, ...]

_ELEMENTWISE = ("clip", "round", "around", "softplus", "real")
_ELEMENTWISE_METHODS = (*_ELEMENTWISE, "abs", "pow", "astype", "copy")
# Each with the value that stands in for NaN.
_SKIPPING = {"sum": 0.0, "prod": 1.0, "max": -math.inf, "min": math.inf, "cumsum": 0.0}
_SKIPPING |= {"cumprod": 1.0, "argmax": -math.inf, "argmin": math.inf, "any": 0.0, "all": 1.0}
_REDUCTIONS = (*_SKIPPING, "mean", "var", "std")
# NumPy hands these to the object, or computes with it as it is. It makes the rest an array first.
_DISPATCHED = """argsort take repeat transpose squeeze swapaxes moveaxis flip split array_split
    hsplit vsplit chebval polyval_ vecdot""".split()  # noqa: SIM905


@dataclass(eq=False)
class _Picked:
    """The labels that a key picks at run time."""

    source: Any
    key: Any

    def equals(self, other: Any) -> bool:
        return (
            isinstance(other, _Picked)
            and other.key is self.key
            and _same(self.source, other.source)
        )


def _same(a: Any, b: Any) -> bool:
    a, b = (b, a) if isinstance(b, RowLabels) else (a, b)
    return a is b or (isinstance(a, _Picked) == isinstance(b, _Picked) and bool(a.equals(b)))


def _index(labels: Any) -> Any:
    return labels.index() if isinstance(labels, RowLabels) else labels


def same_labels(a: Labels | None, b: Labels | None) -> bool:
    return len(a or ()) == len(b or ()) and all(map(_same, a or (), b or ()))


def is_labelled(value: Any) -> bool:
    return isinstance(value, Array) and value.labels is not None


def unlabelled(value: Any) -> Any:
    if not is_labelled(value):
        return value
    make = value.concrete
    values = make and Recipe(table_values, make)
    return replace(value, labels=None, labelled=None, concrete=values)


def labelled(result: Any, labels: Labels | None) -> Any:
    if not labels or not isinstance(result, Array):
        return result
    if result.ndim != len(labels):
        raise Unsupported("a pandas object that is broadcast to more axes")
    pandas, make = sys.modules["pandas"], result.concrete
    build = pandas.Series if result.ndim == 1 else pandas.DataFrame
    axes = (
        axis.source if isinstance(axis, RowLabels) else partial(_index, axis) for axis in labels
    )
    return replace(
        result, labels=labels, concrete=make and Recipe(partial(build, copy=False), make, *axes)
    )


def _mismatch() -> Unsupported:
    return Unsupported("pandas objects whose labels differ (pass table.to_numpy())")


def common_labels(*args: Any) -> Labels:
    """A Series goes along the columns of a DataFrame."""
    tables = [arg for arg in args if is_labelled(arg)]
    if not _aligned(tables):
        raise _mismatch()
    return tuple(max((table.labels for table in tables), key=len))


def _aligned(tables: list[Any]) -> bool:
    widest = max((table.labels for table in tables), key=len)
    return all(same_labels(table.labels, widest[-table.ndim :]) for table in tables)


def on_tables(
    name: str,
    original: Callable[..., Any],
    on_arrays: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    form: str,
) -> Any:
    """A call with labelled arguments. `form` is "operator", "method" or "function"."""
    name = {"amax": "max", "amin": "min"}.get(name, name)
    name += "_" * (name == "polyval" and "polynomial" in original.__module__)
    is_product = name == "matmul" or (name, form) == ("dot", "method")
    is_elementwise = (
        not is_product
        and name not in _DISPATCHED
        and (
            form == "operator"
            or isinstance(original, np.ufunc)
            or name in (_ELEMENTWISE_METHODS if form == "method" else _ELEMENTWISE)
        )
    )
    as_arrays = form == "function" and name not in (*_REDUCTIONS, *_DISPATCHED)
    if kwargs.get("out") is not None or len(args) > getattr(original, "nin", len(args)):
        raise Unsupported("an `out` beside a pandas object")  # a constant call would write a copy
    if form == "operator":  # pandas turns NumPy's numbers into Python's
        args = tuple(typed(a, PYTHON[type_of(plain(a))]) if is_scalar(a) else a for a in args)
    bare = map(unlabelled, args), {key: unlabelled(value) for key, value in kwargs.items()}
    if not (is_product or is_elementwise) and (as_arrays or name in ("item", "tolist")):
        return on_arrays(*bare[0], **bare[1])
    if recipe((args, kwargs)) and not (is_elementwise and _is_plain_arithmetic(name, args)):
        return run_now(original, args, kwargs)
    if is_product:
        return labelled(on_arrays(*bare[0]), _product_labels(*args))
    if is_elementwise and "out" not in kwargs:
        labels = common_labels(*args, *kwargs.values())
        return labelled(on_arrays(*bare[0], **bare[1]), labels)
    if name in _REDUCTIONS and is_labelled(args[0]):
        return _reduced(name, original, args, kwargs, form == "method")
    raise Unsupported(f"{name.rstrip('_')} of a pandas object that depends on x")


def _is_plain_arithmetic(name: str, args: tuple[Any, ...]) -> bool:
    """Whether it is so large that we would rather not store it, and need not."""
    tables = [arg for arg in args if is_labelled(arg)]
    return (
        is_large(*tables)
        and name not in ("floor_divide", "remainder", "divmod", "clip", "astype")
        and all(t.dtype == "float64" and (t.exact or t.labelled is None) for t in tables)
        and _aligned(tables)
    )


def _product_labels(a: Any, b: Any) -> Labels | None:
    left, right = (getattr(part, "labels", None) or () for part in (a, b))
    if left and right and not _same(left[-1], right[0]):
        raise _mismatch()
    if len(left) < 2 and len(right) < 2:
        return None
    ends = [(a, left[:-1], 0), (b, right[1:], -1)]
    return tuple(
        labels[0] if labels else sys.modules["pandas"].RangeIndex(concrete(array.shape[axis]))
        for part, labels, axis in ends
        if (array := as_array(part)).ndim > 1
    )


def _reduced(
    name: str, original: Any, args: tuple[Any, ...], kwargs: dict[str, Any], is_method: bool
) -> Any:
    (table, *rest), options = args, concrete(kwargs)
    if len(rest) > 1 or options.keys() - {"axis", "ddof", "skipna"}:
        raise Unsupported(f"{name} of a pandas object with these arguments")
    if table.dtype == "float16":
        raise Unsupported(f"{name} of a pandas object in float16")
    rest = [concrete(axis) for axis in rest]
    # What it does without an axis differs between functions, methods and versions.
    sample = np.ones((2, 3)[: table.ndim])
    shape = np.shape(
        for_user(original, sys.modules["pandas"].DataFrame(sample).squeeze(1), *rest, **options)
    )
    given = (*rest, options.get("axis"))[0]
    axis = (
        None
        if not shape
        else int(given in (1, "columns"))
        if name[:3] == "cum"
        else int(shape == (2,))
    )
    values, extra = unlabelled(table), {}
    if name in ("var", "std"):
        extra["ddof"] = options.get("ddof", int(is_method))
    if values.type is not Type.REAL or not options.get("skipna", True):
        result = METHODS[name](values, axis, **extra)
    else:
        result = _skipping_nan(name, values, axis, **extra)
    kept = (
        table.labels if name[:3] == "cum" else None if axis is None else (table.labels[1 - axis],)
    )
    return labelled(result, kept)


def _present(value: Value) -> Value:
    return equal(value, value)


def _filled(values: Array, fill: float) -> Array:
    return elementwise(lambda value: select(_present(value), value, fill), values)


def _sum_and_count(values: Array, axis: int | None) -> tuple[Any, Any]:
    if axis is not None:
        counts = array_sum(elementwise(_present, values), axis, keepdims=True)
        return array_sum(_filled(values, 0.0), axis, keepdims=True), counts
    current = trace()  # in one loop, so that the values need not be stored
    total, count = (current.declare(Type.REAL, role=Role.SUM) for _ in range(2))

    def add(index: Index) -> None:
        value = values[index]
        current.add(total, 0, select(_present(value), value, 0.0) * scale)
        current.add(count, 0, real(_present(value)) * scale)

    size = values.size if isinstance(values.size, int) else 0
    scale = real(2.0 ** -max(size.bit_length() - 15, 0))  # or the count overflows float16
    for_each(values.shape, add)
    return current.load(total), current.load(count)


def _skipping_nan(name: str, values: Array, axis: int | None, ddof: int = 0) -> Any:
    if name in _SKIPPING:
        result = METHODS[name](_filled(values, _SKIPPING[name]), axis)
        if name[:3] == "cum":
            return elementwise(lambda v, r: select(_present(v), r, math.nan), values, result)
        if name not in ("max", "min"):
            return result
        found = METHODS["any"](elementwise(_present, values), axis)
        return elementwise(lambda any_, r: select(any_, r, math.nan), found, result)
    result = elementwise(divide, *_sum_and_count(values, axis))
    if name != "mean":
        squares = elementwise(
            lambda v, m: select(_present(v), power(v - m, 2), 0.0), values, result
        )
        counts = array_sum(elementwise(_present, values), axis, keepdims=True)
        result = elementwise(
            lambda s, n: select(less(ddof, n), divide(s, n - ddof), math.nan),
            array_sum(squares, axis, keepdims=True),
            counts,
        )
        result = elementwise(lambda v: apply("norm", v), result) if name == "std" else result
    if is_scalar(result):
        return result
    return get_item(
        result, tuple(0 if axis in (None, k) else slice(None) for k in range(result.ndim))
    )


def _located(table: Array, key: Any) -> tuple[Any, Labels]:
    """The key as positions, and the labels of what it picks."""
    assert table.labels is not None
    rows, *columns = table.labels
    is_mask = isinstance(key, Array) and key.type is Type.BOOL and key.ndim == 1
    if is_mask and is_labelled(key) and not same_labels(key.labels, (rows,)):
        raise _mismatch()
    ends = (key.start, key.stop, key.step) if isinstance(key, slice) else ()
    by_position = ends and all(e is None or (is_scalar(e) and type_of(e) is Type.INT) for e in ends)
    make = None if isinstance(rows, _Picked) else recipe(unlabelled(key))
    if is_mask or by_position:
        return unlabelled(key), (_index(rows)[make()] if make else _Picked(rows, key), *columns)
    pandas, axis, rows = sys.modules["pandas"], _index(table.labels[-1]), _index(rows)
    if make and not ends:
        places = for_user(operator.getitem, pandas.Series(np.arange(len(axis)), axis), make())
        picked = (places.index,) if np.ndim(places) else ()
        return (..., adopt(np.asarray(places))), (*table.labels[:-1], *picked)
    counts_from_0 = (
        not columns and not isinstance(rows, _Picked) and rows.equals(pandas.RangeIndex(len(rows)))
    )
    if not counts_from_0 or ends:
        raise Unsupported("a pandas label that is only known at run time (pass table.to_numpy())")
    key = plain(operand(unlabelled(key)))
    if isinstance(key, Node):
        trace().require(less_equal(0, key), KeyError, "A label is not in the index")
    return key, () if is_scalar(key) else (_Picked(rows, key),)


def table_item(table: Array, key: Any) -> Any:
    if recipe((table, key)):
        return run_now(operator.getitem, (table, key), {})
    places, labels = _located(table, key)
    part = get_item(unlabelled(table), places)
    shares = isinstance(part, Array) and part.memory is table.memory
    return labelled(view_or_copy(part) if shares else part, labels)  # by pandas' version


def set_table_item(table: Array, key: Any, value: Any) -> None:
    places, labels = _located(table, key)
    if is_labelled(value) and not same_labels(value.labels, labels):
        if not same_labels(value.labels, table.labels):
            raise _mismatch()
        value = get_item(unlabelled(value), places)
    if as_array(value).type > table.type:
        raise Unsupported("an assignment that changes the dtype of a pandas object")
    set_item(table, places, value)
