"""How capture recognizes the distributions of scipy.stats."""

from __future__ import annotations

from typing import Any

from mpr2nb._compiler.library.constants import leaves, run_now
from mpr2nb._compiler.library.registry import CALL_RULES
from mpr2nb._compiler.library.special import distribution_method
from mpr2nb._compiler.library.tables import unlabelled
from mpr2nb._compiler.tracing.dtypes import NARROW, dtype_of
from mpr2nb._compiler.tracing.python_values import recipe
from mpr2nb._compiler.tracing.trace import trace


def _call_method(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    ours = distribution_method(function)
    if ours is None:
        return NotImplemented
    is_narrow = any(dtype_of(value) in NARROW for value in leaves((args, kwargs)))
    if is_narrow and recipe((args, kwargs)):
        return run_now(function, args, kwargs)
    named = {name: unlabelled(value) for name, value in kwargs.items()}
    return trace().call(ours, tuple(map(unlabelled, args)), named)


CALL_RULES.append(_call_method)
