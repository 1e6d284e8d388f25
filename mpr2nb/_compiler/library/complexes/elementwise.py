"""Operators and elementwise functions of complex values, from NumPy and from cmath."""

from __future__ import annotations

import cmath
import operator
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.expr import Type, is_scalar, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.library.composed import composed, refuse
from mpr2nb._compiler.library.composites import lifted
from mpr2nb._compiler.library.registry import call_ours, provides
from mpr2nb._compiler.library.ufuncs import OPERATORS, scalar_of
from mpr2nb._compiler.tracing.arrays import Array, lazy
from mpr2nb._compiler.tracing.dtypes import PYTHON, PYTHON_FLOAT, strong, typed
from mpr2nb._compiler.tracing.python_values import List, list_axes
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from . import formulas
from .formulas import COMPLEX_VALUED, REAL_VALUED, WITH_CUTS, Pair
from .table import composes, handles
from .values import IMAGINARY, REAL, Complex, Operands, is_complex, pairwise, part

_TRUTHS = ("equal", "not_equal", "isnan", "isinf", "isfinite")


def _on_pairs(name: str, formula: Any, *pairs: Pair) -> Any:
    exponent = pairs[1:] if "power" in name else ()  # which is faster as an integer
    return formula(*((real(a), real(b)) for a, b in pairs[: 1 if exponent else None]), *exponent)


def applied(name: str, *args: Any, is_numpy: bool = True) -> Any:
    """Without `is_numpy`, Python's numbers give Python's."""
    formula, cost = COMPLEX_VALUED.get(name) or REAL_VALUED[name]
    is_whole_power = "power" in name and isinstance(args[1], int)
    if name in WITH_CUTS and getattr(args[0], "may_be_real", False) and not is_whole_power:
        raise Unsupported(f"{name} of a value that may be real or complex (start it at 0j)")
    formula = partial(_on_pairs, name, formula)
    if name in COMPLEX_VALUED:
        return pairwise(formula, *args, cost=4 if is_whole_power else cost, is_numpy=is_numpy)
    operands, kind = Operands(*args), Type.BOOL if name in _TRUTHS else Type.REAL
    dtype = "bool" if kind is Type.BOOL else strong(operands.dtype)
    if not operands.shape:
        is_python = operands.dtype == PYTHON_FLOAT and not is_numpy
        return typed(formula(*operands.at(())), PYTHON[kind] if is_python else dtype)
    cost += operands.cost
    return operands.laid_out(
        lazy(operands.shape, kind, lambda index: formula(*operands.at(index)), cost, dtype)
    )


@handles(" ".join({*COMPLEX_VALUED, *REAL_VALUED} - {"angle"}))
def _ufunc(function: Any, *args: Any, out: Any = None, dtype: Any = None) -> Any:
    name = function.__name__.removeprefix("ndarray.")
    inputs = getattr(np, name).nin
    args, out = args[:inputs], args[inputs] if len(args) > inputs else out
    if dtype is not None:
        args = tuple(trace().call(np.asarray, (arg, dtype), {}) for arg in args)
    result = applied(name, *args) if is_complex(args) else trace().call(function, args, {})
    if out is None:
        return result
    if not is_complex(out):
        raise Unsupported("a real `out` beside complex operands")
    trace().call(operator.setitem, (out, ..., result), {})
    return out


handles("conj")(lambda function, z: applied("conjugate", z))


def _is_list(value: Any) -> bool:
    return isinstance(value, List | tuple) or list_axes(part(value, REAL)) > 0


def _operator(name: str, function: Any, *args: Any) -> Any:
    if name not in (*COMPLEX_VALUED, *REAL_VALUED):
        raise Unsupported(f"{name} of complex numbers")
    if any(map(_is_list, args)) and all(_is_list(a) or is_scalar(part(a, REAL)) for a in args):
        raise Unsupported("an operator on a list of complex numbers that a loop has filled")
    return applied(name, *args, is_numpy=False)


for _python, _name in OPERATORS.values():
    handles(f"operator.{_python.__name__}")(partial(_operator, _name))
handles("builtins.abs")(lambda function, z: _operator("absolute", function, z))
handles("builtins.pow")(lambda function, z, w: _operator("power", function, z, w))


@handles("real imag", folds=False)
def _part(function: Any, val: Any) -> Any:
    numbers = part(val, REAL if function is np.real else IMAGINARY)
    if isinstance(numbers, Array):
        numbers.memory.laid_out = False  # in NumPy it has gaps, so `ravel` copies it
    return trace().call(np.real, (numbers,), {})


@handles("angle")
def _angle(function: Any, z: Any, deg: bool = False) -> Any:
    turn = applied("angle", z)
    return trace().call(np.rad2deg, (turn,), {}) if deg else turn


@composed(np.angle)
def _real_angle(z: Any, deg: bool = False) -> Any:
    return np.rad2deg(np.arctan2(0, z)) if deg else np.arctan2(0, z)


composed(np.imag)(lambda val: np.zeros_like(val)[()])
composes("iscomplex")(lambda x: np.imag(x) != 0)
composes("isreal")(lambda x: np.imag(x) == 0)
composes("sinc")(lambda x: np.where(x == 0, 1, np.sin(np.pi * x) / (np.pi * x))[()])


@composes("isclose")
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return (abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


@composed(np.unwrap)
def _unwrap(p: Any, discont: Any = None, axis: int = -1, *, period: Any = 2 * np.pi) -> Any:
    if np.asarray(p).dtype != float:
        refuse("np.unwrap of anything but float64")
    p, half = np.moveaxis(np.array(p), axis, -1), period / 2
    steps = np.diff(p)
    turns = np.floor((steps + half) / period)
    turns = turns - ((steps > 0) & (steps + half == turns * period))  # half a turn stays as it is
    is_small = abs(steps) < (half if discont is None else discont)
    p[..., 1:] -= period * np.cumsum(np.where(is_small, 0.0, turns), -1)
    return np.moveaxis(p, -1, axis)


def _number(value: Any) -> Complex:
    """As Python's complex."""
    value = lifted(value)
    parts = value.parts if isinstance(value, Complex) else (value, 0)
    return Complex(tuple(typed(real(scalar_of(each)), PYTHON_FLOAT) for each in parts))


@provides(complex, static=True)
def _complex(real: Any = 0, imag: Any = None) -> Complex:
    first = _number(real)
    if imag is None:
        return first
    (a, b), (c, d) = first.parts, _number(imag).parts
    pair = a - d if is_complex(imag) else a, b + c if is_complex(real) else c
    return _number(Complex(pair))


handles("builtins.complex")(lambda function, real=0, imag=None: _complex(real, imag))


def _in_cmath(name: str, ours: Any) -> None:
    provides(getattr(cmath, name), static=True)(ours)
    handles(f"cmath.{name}")(lambda function, *args: call_ours(ours, f"cmath.{name}", args, {}))


def _of_number(name: str, z: Any) -> Any:
    return applied(name, _number(z), is_numpy=False)


def _log(z: Any, base: Any = None) -> Any:
    logs = [_of_number("log", value) for value in (z, base) if value is not None]
    return logs[0] if base is None else applied("divide", *logs, is_numpy=False)


def _rect(r: Any, phi: Any) -> Complex:
    r, phi = real(scalar_of(r)), scalar_of(phi)
    return _number(Complex((r * apply("cos", phi), r * apply("sin", phi))))


for _name in "exp sqrt log10 sin cos tan sinh cosh tanh isnan isinf isfinite".split():  # noqa: SIM905
    _in_cmath(_name, partial(_of_number, _name))
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    _in_cmath(f"a{_name}", partial(_of_number, f"arc{_name}"))
_in_cmath("log", _log)
_in_cmath("phase", partial(_of_number, "angle"))
_in_cmath("polar", lambda z: (_of_number("absolute", z), _of_number("angle", z)))
_in_cmath("rect", _rect)


def _if_need_be(name: str, x: Any) -> Complex:
    """np.emath gives a real result unless some element is outside the real domain."""
    formula, cost = formulas.COMPLEX_VALUED[name]
    result = pairwise(partial(_on_pairs, name, formula), x, cost=cost)
    result.may_be_real = not is_complex(x)
    return result


for _name in ("sqrt", "log", "log2", "log10", "arcsin", "arccos", "arctanh"):
    provides(getattr(np.emath, _name), static=True)(partial(_if_need_be, _name))
    handles(f"numpy.lib.scimath.{_name}")(partial(lambda name, _, x: applied(name, x), _name))
