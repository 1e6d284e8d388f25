"""How capture recognizes what is complex."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.library.composites import composites_in, is_known, lifted, run_whole
from mpr2nb._compiler.library.objects import extend
from mpr2nb._compiler.library.registry import (
    ATTRIBUTE_RULES,
    CALL_RULES,
    Method,
    bound_method,
    call_ours,
    full_name,
    key_of,
    without_defaults,
)
from mpr2nb._compiler.library.tables import is_labelled
from mpr2nb._compiler.tracing.python_values import List, is_table
from mpr2nb._compiler.tracing.trace import Unsupported, trace

from .linear import real_dtype
from .table import HANDLERS
from .values import REAL, Complex, ComplexList, is_complex, paired

_NUMERIC = ("numpy", "scipy", "math", "cmath", "operator")
# Our real versions of these are written so that they take complex numbers too.
_GENERAL = """math.prod math.sumprod numpy.ndenumerate numpy.iterable numpy.apply_along_axis
    scipy.signal.lfilter scipy.signal.sosfilt scipy.signal.freqz scipy.linalg.block_diag
    scipy.linalg.hankel scipy.linalg.circulant""".split()  # noqa: SIM905


def _call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = full_name(function)
    handler = HANDLERS.get(name)
    if handler is None and (name.partition(".")[0] not in _NUMERIC or name in _GENERAL):
        return NotImplemented
    asks = handler is not None and any(map(real_dtype, (*args, *kwargs.values())))
    if not (asks or is_complex((args, kwargs))):
        return NotImplemented
    is_method = name.startswith("numpy.ndarray.")
    if handler is None and key_of(function) is None and not is_method:
        return NotImplemented  # it runs now, or is captured from its source
    if name.startswith("copy.") and isinstance(args[0], List | tuple | dict):
        return NotImplemented
    found = [value for value in composites_in((args, kwargs)) if is_complex(value)]
    is_open = not asks and all(getattr(value, "may_be_real", False) for value in found)
    writes = "out" in kwargs or len(args) > getattr(function, "nin", len(args))
    may_fold = not (is_open or writes)
    if may_fold and (handler is None or handler.folds) and is_known((args, kwargs)):
        return run_whole(function, args, kwargs)
    if any(map(is_labelled, (*args, *kwargs.values()))) and not name.endswith("array"):
        raise Unsupported("a pandas object beside complex numbers (pass table.to_numpy())")
    if handler is None:
        raise Unsupported(f"{name.removeprefix('numpy.ndarray.')} of complex numbers")
    kwargs = kwargs if is_method else without_defaults(function, kwargs)
    try:
        result = call_ours(partial(handler.run, function), f"a complex {name}", args, kwargs)
    except Unsupported:
        if may_fold and not handler.writes and is_known((args, kwargs)):
            return run_whole(function, args, kwargs)
        raise
    stays_open = is_open and not name.startswith(("cmath.", "builtins.complex", "numpy.complex"))
    return _left_open(result) if stays_open and "fft" not in name else result


def _left_open(result: Any) -> Any:
    if isinstance(result, List):
        result.items = list(map(_left_open, result.items))
    if isinstance(result, tuple):
        return getattr(type(result), "_make", tuple)(map(_left_open, result))
    return replace(result, may_be_real=True) if type(result) is Complex else result


def _attribute(owner: Any, name: str) -> Any:
    if name == "to_numpy" and is_table(owner):  # one that is not real, so it is left as it is
        return Method(lambda: trace().attribute(owner, "values"))
    if not (isinstance(owner, Complex) or Complex.stands_for(owner)):
        return NotImplemented
    z = lifted(owner)
    if isinstance(z, ComplexList):
        methods: dict[str, Any] = {"append": z.append, "extend": partial(extend, z)}
        return Method(methods[name]) if name in methods else NotImplemented
    if name in ("real", "imag"):
        return trace().call(getattr(np, name), (z,), {})
    if name in ("shape", "size", "ndim"):
        return trace().attribute(z.parts[REAL], name)
    if name in ("T", "mT", "flat"):
        views = paired(*(trace().attribute(numbers, name) for numbers in z.parts))
        return replace(views, may_be_real=z.may_be_real)
    if name == "dtype":
        return z.dtype
    if callable(getattr(np.ndarray, name, None)):
        return bound_method(owner, name)
    return NotImplemented


CALL_RULES.append(_call)
ATTRIBUTE_RULES.append(_attribute)
