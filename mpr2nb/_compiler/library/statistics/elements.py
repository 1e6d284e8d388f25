"""The elementwise operations that this folder's NumPy code is written in, beside NumPy's own.

They exist only during capture. Those of data alone are worked out once, and become data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._compiler.ir import externals, formulas
from mpr2nb._compiler.ir.constant import Constant
from mpr2nb._compiler.ir.expr import Value, is_scalar, real
from mpr2nb._compiler.ir.functions import apply
from mpr2nb._compiler.library.composed import refuse
from mpr2nb._compiler.library.constants import run_now
from mpr2nb._compiler.library.registry import Method
from mpr2nb._compiler.library.tables import unlabelled
from mpr2nb._compiler.tracing.arrays import COSTLY, Array, elementwise
from mpr2nb._compiler.tracing.dtypes import typed
from mpr2nb._compiler.tracing.python_values import concrete, operand, recipe
from mpr2nb._compiler.tracing.trace import Raised, trace
from mpr2nb._native.vecmath import LIBM_ULPS

_CALLER: ContextVar[str] = ContextVar("caller", default="")
# Intervals cover the rounding of what was worked out beforehand, as of a library function.
_ROUNDING = LIBM_ULPS * 2.0**-52
_ABOUT_ONE, _ABOUT_ZERO = Constant(1, _ROUNDING), Constant(0, _ROUNDING)
_MAX_POLYGAMMA = 20  # beyond it the coefficients outgrow float32


@contextmanager
def _called_as(name: str) -> Iterator[None]:
    token = _CALLER.set(_CALLER.get() or name)
    try:
        yield
    finally:
        _CALLER.reset(token)


def inlined(name: str, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    """Capture our version of what the user knows by this name."""
    try:
        with _called_as(name):
            return trace().call(function, args, named)
    except Raised:  # the original may well take what our version does not
        refuse(f"{name} with these arguments")


def _mapped(function: Callable[..., Value], *args: Any, cost: int = COSTLY) -> Any:
    result = elementwise(function, *map(operand, args), cost=cost)
    return typed(result, "float64") if is_scalar(result) else result


def _operation(function: Callable[..., Value], cost: int = COSTLY) -> Any:
    return Method(partial(_mapped, function, cost=cost))


def _is_data(*args: Any) -> bool:
    return any(isinstance(a, Array) and a.ndim for a in args) and recipe(args) is not None


def _once(on_data: Callable[..., Any], function: Callable[..., Value]) -> Any:
    def run(*args: Any) -> Any:
        if not _is_data(*args):
            return _mapped(function, *args)
        known = run_now(on_data, args, {})
        return elementwise(lambda value: value * _ABOUT_ONE + _ABOUT_ZERO, known)

    return Method(run)


def _gammaln(a: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(a)


def _log_choose_data(n: Any, k: Any) -> Any:
    return _gammaln(n + 1) - (_gammaln(k + 1) + _gammaln(n - k + 1))


def _log_choose(n: Value, k: Value) -> Value:
    return formulas.log_gamma(n + 1) - (formulas.log_gamma(k + 1) + formulas.log_gamma(n - k + 1))


def _call(name: str, *args: Any) -> Any:
    trace().inputs.runs_in_at_least(64)
    return _mapped(partial(externals.external, name, _CALLER.get()), *args)


def _polygamma(n: Any, x: Any) -> Any:
    order = concrete(n)
    if np.ndim(order) or order not in range(_MAX_POLYGAMMA + 1):
        refuse(f"polygamma of an order that is not one whole number up to {_MAX_POLYGAMMA}")
    return _mapped(lambda a: formulas.any_log_gamma(a, int(order) + 1), x)


def _floats(*args: Any) -> tuple[Any, ...]:
    return tuple(trace().call(np.asarray, (unlabelled(arg), float), {}) for arg in args)


floats: Any = Method(_floats)
call: Any = Method(_call)  # a function of `ir/externals`, by name
log = _once(np.log, partial(apply, "log"))
log1p = _once(np.log1p, partial(apply, "log1p"))
log_gamma = _once(_gammaln, formulas.log_gamma)  # of positive numbers
_choose = _once(_log_choose_data, lambda n, k: _log_choose(real(n), real(k)))
any_log_gamma = _operation(formulas.any_log_gamma)
polygamma: Any = Method(_polygamma)
stirling_error = _operation(formulas.stirling_error)
log_ndtr = _operation(formulas.log_ndtr)
erf = _operation(partial(apply, "erf"))
expit = _operation(partial(apply, "expit"))
erfcx = _operation(formulas.erfcx)
exprel = _operation(formulas.exprel)
log1p_ratio = _operation(formulas.log1p_ratio)
log_complement = _operation(formulas.log_complement)
times_log = _operation(formulas.times_log, cost=3)
is_above_zero: Any = Method(lambda a: elementwise(formulas.is_above_zero, operand(a)))


def log_choose(n: Any, k: Any) -> Any:
    """Its terms cancel, so it is only as accurate as the largest."""
    return _choose(n, k) + 3 * _ABOUT_ZERO * log_gamma(n + 1)


def log_rising(a: Any, m: Any) -> Any:
    """log(gamma(a + m) / gamma(a)), which does not cancel where a is huge."""
    errors = stirling_error(a + m) - stirling_error(a)
    return (a - 0.5) * np.log1p(m / a) + m * (np.log(a + m) - 1) + errors


def log_beta(a: Any, b: Any) -> Any:
    """Likewise, for positive numbers."""
    errors = stirling_error(a) + stirling_error(b) - stirling_error(a + b)
    shares = (a - 0.5) * np.log1p(b / a) + (b - 0.5) * np.log1p(a / b)
    return formulas.HALF_LOG_TAU - 0.5 * np.log(a + b) - shares + errors


def nan_unless(valid: Any) -> Any:
    """A term to add. Unlike a choice, it leaves the derivatives of a sum outside its loop."""
    return np.where(valid, 0.0, np.nan)
