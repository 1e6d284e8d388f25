"""Functions that are linear in their complex arguments, and so come down to the real ones."""

from __future__ import annotations

import itertools
import operator
import re
from functools import partial, reduce
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import is_scalar
from mpr2nb._compiler.ir.logic import either
from mpr2nb._compiler.library.composites import lifted, read_only
from mpr2nb._compiler.library.concatenation import row_join, stack_along
from mpr2nb._compiler.library.indexing import get_item
from mpr2nb._compiler.library.objects import store_subscript, subscript, truth_of, unpacked
from mpr2nb._compiler.library.registry import full_name, provides
from mpr2nb._compiler.library.shapes import reshape
from mpr2nb._compiler.tracing.arrays import Array, copied, link
from mpr2nb._compiler.tracing.dtypes import dtype_named
from mpr2nb._compiler.tracing.python_values import as_array, concrete, list_axes, unwrapped
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .formulas import Pair
from .table import composes, handles
from .values import (
    IMAGINARY,
    REAL,
    Complex,
    ComplexList,
    as_complex,
    is_all_complex,
    is_complex,
    paired,
    pairwise,
    part,
)

_BOTH = (REAL, IMAGINARY)
_VALUES = ("fill_value", "values", "fp", "prepend", "append", "constant_values", "default", "val")
_MAX_FACTORS = 6  # of a product; each complex one doubles the number of real products
_REAL_DTYPE = re.compile(r"[<>=]?([bdefiul?]|float|u?int|bool|double|single|half)\d*")
_KEEP_DTYPE = ("full_like", "insert", "pad")  # of their first argument
_PART_DTYPES = {
    name: dtype
    for dtype, names in (
        ("float64", "complex128 complex cdouble c16 D"),
        ("float32", "complex64 c8"),
    )
    for name in names.split()
}


def real_dtype(value: Any) -> str | None:
    """Of the parts, if the value names a complex dtype."""
    if isinstance(value, type):
        value = value.__name__ if issubclass(value, complex | np.complexfloating) else None
    elif isinstance(value, np.dtype) or _is_numbas(value):
        value = value.name
    return _PART_DTYPES.get(value) if isinstance(value, str) else None


def _is_real_dtype(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_REAL_DTYPE.fullmatch(value))
    return (isinstance(value, type | np.dtype) or _is_numbas(value)) and not real_dtype(value)


def _is_numbas(value: Any) -> bool:
    return type(value).__module__.startswith("numba.core.types")


def _by_parts(places: tuple[int, ...], function: Any, /, *args: Any, **named: Any) -> Any:
    """`places` are the positions of the arguments that hold values, as opposed to options."""
    given = dict(enumerate(args)) | named
    values = {key: value for key, value in given.items() if key in (*places, *_VALUES)}
    options = {key: value for key, value in given.items() if key not in values}
    if is_complex(options) or options.get("out") is not None:
        raise Unsupported(f"{function.__name__} of complex values with these arguments")
    is_real = any(map(_is_real_dtype, options.values()))
    if is_real and function in (np.zeros_like, np.empty_like):
        return trace().call(function, (part(args[0], REAL), *args[1:]), named)
    if function.__name__ in _KEEP_DTYPE and not any(map(real_dtype, options.values())):
        is_real |= not is_complex(args[:1])
    if is_real:
        raise Unsupported("a cast from complex to real (take .real)")
    options = {key: real_dtype(option) or option for key, option in options.items()}
    results = []
    for k in _BOTH:
        each = options | {key: part(value, k) for key, value in values.items()}
        positional = tuple(each.pop(place) for place in range(len(args)))
        results.append(trace().call(function, positional, each))
    return paired(*results)


def _linear(names: str, *places: int, folds: bool = False) -> None:
    handles(names, folds)(partial(_by_parts, places))


_linear(
    """reshape ravel flatten transpose swapaxes moveaxis expand_dims squeeze atleast_1d atleast_2d
    flip fliplr flipud rot90 roll take take_along_axis diag diagonal tril triu tile repeat delete
    resize broadcast_to split array_split hsplit vsplit concatenate stack hstack vstack dstack
    column_stack block zeros_like empty_like copy item tolist copy.copy copy.deepcopy
    numpy.lib.stride_tricks.sliding_window_view""",
    0,
)
_linear(
    """sum mean average cumsum cumulative_sum trace diff ediff1d gradient trapezoid round around pad
    scipy.integrate.trapezoid scipy.integrate.cumulative_trapezoid numpy.add.reduce
    numpy.add.accumulate numpy.add.reduceat""",
    0,
    folds=True,
)
_linear(full_name(row_join), 0)
_linear("zeros empty")
_linear("append full_like linspace", 0, 1)
_linear("full", 1)
_linear("insert", 0, 2)
_linear("where select", 1, 2)
_linear("interp", 2, folds=True)


@handles("array asarray asanyarray ascontiguousarray asfortranarray astype", folds=False)
def _converted(function: Any, a: Any, *args: Any, **named: Any) -> Any:
    if not is_complex(a) or getattr(a, "may_be_real", False) and (args or "dtype" in named):
        # The result is a copy, even where the real function would give a view.
        a = Complex((trace().call(np.array, (part(a, REAL),), {}), as_array(part(a, IMAGINARY))))
    return _by_parts((0,), function, a, *args, **named)


@handles("numpy.ndarray.view", folds=False)
def _reinterpreted(function: Any, a: Any, dtype: Any) -> Any:
    """Neighbouring reals as one complex number, or the reverse. Ours is a copy."""
    sources = [as_array(numbers) for numbers in getattr(lifted(a), "parts", [a])]
    wanted = real_dtype(dtype) or dtype_named(dtype, "")
    if wanted != sources[REAL].dtype or not sources[REAL].ndim or getattr(a, "may_be_real", False):
        raise Unsupported("this view of an array")
    *rows, length = sources[REAL].shape
    if is_complex(a) and real_dtype(dtype):
        return a
    if is_complex(a):
        copies = [reshape(stack_along(tuple(sources), -1), (*rows, 2 * length))]
    else:
        trace().require(concrete(length) % 2 == 0, ValueError, "A complex view needs pairs")
        copies = [copied(get_item(sources[REAL], (..., slice(k, None, 2)))) for k in _BOTH]
    copies = list(map(read_only, copies))
    for copy, source in itertools.product(copies, sources):
        link(copy.memory, source.memory, trace().condition)
    return copies[0] if is_complex(a) else Complex(tuple(copies))


def _cast(dtype: str, value: Any = 0) -> Any:
    parts = _converted(np.asarray, value, dtype).parts
    return paired(*map(unwrapped, parts))


for _dtype in ("complex64", "complex128"):
    provides(getattr(np, _dtype), f"numba.{_dtype}", static=True)(partial(_cast, _dtype))
    handles(_dtype)(lambda function, value: _cast(function.__name__, value))


@handles("ones ones_like eye identity arange", folds=False)
def _with_no_imaginary_part(function: Any, *args: Any, **named: Any) -> Any:
    if function is not np.ones_like and is_complex((args, named)):
        raise Unsupported(f"{function.__name__} of complex numbers")
    if any(map(_is_real_dtype, (*args, *named.values()))):
        return trace().call(function, (part(args[0], REAL), *args[1:]), named)
    args = tuple(real_dtype(arg) or (part(arg, REAL) if is_complex(arg) else arg) for arg in args)
    values = trace().call(function, args, {k: real_dtype(v) or v for k, v in named.items()})
    return paired(values, part(values, IMAGINARY))


@handles("shape ndim size", folds=False)
def _of_real_part(function: Any, a: Any, *args: Any, **named: Any) -> Any:
    return trace().call(function, (part(a, REAL), *args), named)


handles("isscalar", folds=False)(lambda function, z: is_scalar(part(z, REAL)))
handles("iscomplexobj", folds=False)(lambda function, z: bool(as_complex(z).dtype))
handles("isrealobj", folds=False)(lambda function, z: not as_complex(z).dtype)
handles("operator.truth", folds=False)(
    lambda function, z: either(*(truth_of(part(z, k)) for k in _BOTH))
)


@handles("operator.getitem", folds=False)
def _item(function: Any, z: Any, key: Any) -> Any:
    if is_complex(key):
        raise Unsupported("a complex index")
    return paired(*(subscript(part(z, k), key) for k in _BOTH))


def _require_complex(target: Any) -> None:
    if not isinstance(lifted(target), Complex) or (
        getattr(target, "may_be_real", False) and not isinstance(target, ComplexList)
    ):
        raise Unsupported("a complex value that is written to a real array (make it complex)")


@handles("operator.setitem", writes=True)
def _set_item(function: Any, z: Any, key: Any, value: Any) -> None:
    _require_complex(z)
    if isinstance(z, ComplexList):
        z.admit(value)
    elif list_axes(part(z, REAL)) and not is_all_complex(value):
        raise Unsupported("a real number that is put in a list of complex ones")
    if (
        isinstance(value, Array) and not value.list_axes
    ):  # it may be a view of the part that is written first
        value = copied(value)
    for k, numbers in zip(_BOTH, [part(value, k) for k in _BOTH], strict=True):
        store_subscript(part(z, k), key, numbers)


def _in_place(place: int, function: Any, /, target: Any, *args: Any) -> None:
    _require_complex(target)
    _by_parts((0, place), function, target, *args)


handles("fill fill_diagonal", writes=True)(partial(_in_place, 1))
handles("numpy.add.at numpy.subtract.at", writes=True)(partial(_in_place, 2))


@handles(
    """matmul dot inner outer kron tensordot einsum cross convolve operator.matmul
    numpy.multiply.outer scipy.signal.convolve scipy.signal.fftconvolve"""
)
def _product(function: Any, /, *args: Any, **named: Any) -> Any:
    """One real product for each choice of parts."""
    places = [k for k, arg in enumerate(args) if is_complex(arg)]
    if not 0 < len(places) <= _MAX_FACTORS or is_complex(named):
        raise Unsupported(f"{function.__name__} of complex values with these arguments")
    factors = {k: as_complex(args[k]).parts for k in places}
    choices = list(itertools.product(_BOTH, repeat=len(places)))
    terms = []
    for choice in choices:
        chosen = {k: factors[k][which] for k, which in zip(places, choice, strict=True)}
        terms.append(trace().call(function, tuple(chosen.get(*a) for a in enumerate(args)), named))

    def combined(*values: Pair) -> Pair:
        by_power_of_i: list[Any] = [0, 0, 0, 0]
        for choice, (value, _) in zip(choices, values, strict=True):
            by_power_of_i[sum(choice) % 4] += value
        return by_power_of_i[0] - by_power_of_i[2], by_power_of_i[1] - by_power_of_i[3]

    return pairwise(combined, *terms)


composes("vdot")(lambda a, b: np.dot(np.conj(np.ravel(a)), np.ravel(b)))
composes("vecdot numpy.linalg.vecdot")(lambda a, b: np.sum(np.conj(a) * b, axis=-1))
composes("correlate")(
    lambda a, v, mode="valid": (
        np.correlate(np.real(a), np.real(v), mode)
        + np.correlate(np.imag(a), np.imag(v), mode)
        + 1j
        * (np.correlate(np.imag(a), np.real(v), mode) - np.correlate(np.real(a), np.imag(v), mode))
    )
)
handles("numpy.linalg.multi_dot")(
    lambda function, arrays: reduce(
        lambda b, a: trace().call(operator.matmul, (a, b), {}), unpacked(arrays)[::-1]
    )
)


def _outer(ufunc: np.ufunc, function: Any, a: Any, b: Any) -> Any:
    spread = subscript(as_complex(a), (..., *[None] * as_array(part(b, REAL)).ndim))
    return trace().call(ufunc, (spread, b), {})


for _ufunc in (np.add, np.subtract, np.divide, np.power):
    handles(f"numpy.{_ufunc.__name__}.outer")(partial(_outer, _ufunc))
