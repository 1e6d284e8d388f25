"""An elementwise operation on operands of given dtypes, with NumPy's wrapping and rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Node, Type, Value, make, postorder, promote, real, type_of
from mpr2nb._compiler.ir.functions import FUNCTIONS, apply
from mpr2nb._compiler.ir.program import Role
from mpr2nb._compiler.ir.ranges import upper, within

from .arrays import from_data
from .dtypes import (
    NARROW,
    NARROW_FLOATS,
    PYTHON_BOOL,
    PYTHON_INT,
    class_of,
    converter,
    kind_of,
    promoted,
    result_dtype,
    strong,
)
from .flat_roots import square_root
from .number_operators import OPERATIONS, OVERFLOW, as_python_rounds, magnitude
from .python_integers import PYTHON_OPERATIONS
from .trace import IntegerOverflow, Unsupported, trace

SCALAR: dict[str, Callable[..., Value]] = {name: partial(apply, name) for name in FUNCTIONS}
SCALAR |= OPERATIONS | {"sqrt": square_root}
KEEPS_ZEROS = "signed zeros"  # the hint that adding zero is not to be left out


def _stepping(function: Callable[..., Value], with_data: bool) -> Callable[..., Value]:
    return lambda *values: function(*(as_python_rounds(value, with_data) for value in values))


def _add(a: Value, b: Value) -> Value:
    """-0.0 + 0.0 is 0.0, which few functions can tell."""
    total = OPERATIONS["add"](a, b)
    if not (isinstance(total, Node) and total.type is Type.REAL and (total is a or total is b)):
        return total
    trace().skips_zeros = True
    return make("add", Type.REAL, real(a), real(b)) if KEEPS_ZEROS in trace().hints else total


def _arctan2(a: Value, b: Value) -> Value:
    trace().tells_zeros = True
    return apply("arctan2", a, b)


SCALAR |= {"add": _add, "arctan2": _arctan2}
for _name in ("floor", "ceil", "trunc", "rint"):
    SCALAR[_name] = _stepping(SCALAR[_name], with_data=True)
for _name in ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"):
    SCALAR[_name] = _stepping(SCALAR[_name], with_data=False)  # data rarely ties, and may be long

# IEEE 754 fixes their results, so in float64 a kernel gets the very bits that NumPy does.
EXACT = frozenset(
    """add subtract multiply divide square sqrt negative positive absolute fabs maximum minimum
    fmax fmin floor ceil trunc rint sign remainder floor_divide fmod less less_equal greater
    greater_equal equal not_equal isnan isinf isfinite logical_and logical_or logical_xor
    logical_not bitwise_and bitwise_or bitwise_xor invert left_shift right_shift""".split()  # noqa: SIM905
)
_RING = ("add", "subtract", "multiply", "negative")  # which fold just as Python computes them
_SAME_BUT_FOR_ROUNDING = 1e-12
_KEEP_INTEGERS = ("floor", "ceil", "trunc")  # since NumPy 2.1, and in Numba


def operation(
    name: str, original: Callable[..., Any], dtypes: tuple[str, ...]
) -> tuple[Callable[..., Value], str]:
    """What `original` does to scalars of these dtypes, and the dtype of its result."""
    dtype = result_dtype(original, *dtypes)
    function = _function(name, original, dtypes, dtype)
    if name in _RING:
        return function, dtype

    def at_any_time(*values: Value) -> Value:
        result = function(*values)
        if any(isinstance(value, Node) for value in values):
            return result
        return _corrected(result, original, values, dtypes)

    return at_any_time, dtype


def _corrected(
    ours: Value, original: Callable[..., Any], values: tuple[Value, ...], dtypes: tuple[str, ...]
) -> Value:
    """Python's own result for numbers, with our bound on its error if that still applies."""
    try:
        with np.errstate(all="ignore"):
            theirs = original(*(class_of(d)(v) for d, v in zip(dtypes, values, strict=True)))
    except (ArithmeticError, ValueError):  # the branch may not be taken, or Numba allows it
        return ours
    if isinstance(theirs, complex):
        raise Unsupported("a complex number")
    if isinstance(ours, Node) or type_of(ours) is Type.BOOL:
        return ours
    if type_of(ours) is Type.INT:
        return int(theirs)
    gap = abs(float(theirs) - float(ours))
    is_near = gap <= _SAME_BUT_FOR_ROUNDING * abs(ours)
    return Constant(float(theirs), ours.error + gap if is_near else 0.0)


def _function(
    name: str, original: Callable[..., Any], dtypes: tuple[str, ...], dtype: str
) -> Callable[..., Value]:
    kind, function = kind_of(dtype), SCALAR[name]
    if not NARROW.isdisjoint(dtypes) or all(kind_of(each) is Type.BOOL for each in dtypes):
        trace().dtype_uses += 1
    working = promoted(*dtypes) if kind is Type.BOOL else dtype
    if working in NARROW_FLOATS:
        return _in_narrow_float(name, original, dtypes, working, kind)
    if kind is Type.REAL or working in ("float64", PYTHON_BOOL):
        return _on_reals(function) if kind is Type.REAL else function
    if dtype == PYTHON_INT:
        function = PYTHON_OPERATIONS.get(name, function)
    elif name in _KEEP_INTEGERS:
        function = OPERATIONS["positive"]
    elif name == "power" and trace().numba:
        function = _numba_power
    elif name == "reciprocal":
        function = partial(_backwards, OPERATIONS["power"], -1)
    cast = converter(dtype)

    def on_integers(*values: Value) -> Value:
        result = function(*(promote(v, max(kind, type_of(v))) for v in values))
        if type_of(result) is Type.REAL or _is_counting(name, dtype, values):
            return result
        return cast(result)

    return on_integers


def _numba_power(a: Value, b: Value) -> Value:
    """Unless the exponent is a literal, Numba passes the result through a float."""
    result = OPERATIONS["power"](a, b)
    if type_of(result) is Type.INT and isinstance(b, Node) and magnitude(result) > 2**53:
        trace().require(a == 2 or within(result, -(2**53), 2**53), IntegerOverflow, OVERFLOW)
    return result


def _backwards(function: Callable[..., Value], b: Value, a: Value) -> Value:
    return function(a, b)


def _on_reals(function: Callable[..., Value]) -> Callable[..., Value]:
    def on_reals(first: Value, *others: Value) -> Value:
        """An integer exponent stays one, which is faster."""
        return promote(function(promote(first, Type.REAL), *others), Type.REAL)

    return on_reals


def _is_counting(name: str, dtype: str, values: tuple[Value, ...]) -> bool:
    """Small steps from an unknown start, which would take 2^31 iterations to wrap around."""
    if name not in ("add", "subtract") or dtype != "int32":
        return False
    small = any(isinstance(value, int) and abs(value) < 2**8 for value in values)
    return small and any(upper(value) == math.inf for value in values)


def _in_narrow_float(
    name: str, original: Callable[..., Any], dtypes: tuple[str, ...], working: str, kind: Type
) -> Callable[..., Value]:
    casts = [converter(working, source) for source in dtypes]
    rounded, function = converter(working), SCALAR[name]

    def in_narrow_float(*values: Value) -> Value:
        operands = [cast(value) for cast, value in zip(casts, values, strict=True)]
        if kind is Type.BOOL:
            return function(*operands)
        is_exact = name in EXACT or (name == "power" and operands[1] == 2)
        found = None if is_exact else _tabulated(original, operands, working)
        return rounded(function(*operands)) if found is None else found

    return in_narrow_float


def _tabulated(original: Callable[..., Any], operands: list[Value], dtype: str) -> Value:
    """NumPy's narrow functions are not correctly rounded, so it works out those of data itself."""
    nodes = list(postorder(operands, operands=lambda n: () if n.op == "read" else n.args))
    reads = [node for node in nodes if node.op == "read"]
    others = {node.op.removeprefix("to_") for node in nodes} - {"read", "from_int"}
    places = {(node.attr.role, node.attr.size, node.args[0]) for node in reads}
    if len(places) != 1 or reads[0].attr.role is not Role.DATA or others - EXACT - NARROW:
        return None
    values: dict[Value, Any] = {}

    def value(of: Value) -> Any:
        return values[of] if isinstance(of, Node) else float(of)

    def table() -> Any:
        for node in nodes:
            if node.op == "read":
                values[node] = node.attr.data.values.astype(float)
            elif node.op == "from_int":
                values[node] = value(node.args[0])
            elif node.op.startswith("to_"):
                values[node] = value(node.args[0]).astype(node.op[3:]).astype(float)
            else:
                values[node] = getattr(np, node.op)(*map(value, node.args))
        return original(*(np.asarray(value(each), strong(dtype))[()] for each in operands))

    with np.errstate(all="ignore"):
        return from_data(table())[reads[0].args]
