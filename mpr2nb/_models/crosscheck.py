"""Compare a capture with the Python function that it came from.

Capture reads data as plain numbers and keeps long lists as arrays, which can lose labels, the
wrapping of small integers, or the sharing of memory. Such a loss shows at almost any point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.capture.calls import python_function
from mpr2nb._compiler.ir.program import ENDLESS, Block, Loop
from mpr2nb._compiler.ir.ranges import upper
from mpr2nb._compiler.tracing.python_values import Inputs
from mpr2nb._compiler.tracing.trace import Raised, Unsupported
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, VALUE, VALUE_ERROR, Kind

from .blackbox import BlackBox
from .compiled import Compiled

# Loop iterations that Python may be asked to run: with no reason for doubt, and with one.
_ROUTINE_TRIPS, _DOUBTFUL_TRIPS = 5000, 2_000_000
_TOLERANCE = 1e-5  # NumPy may have worked on float32 data in float32

Function = Callable[..., Any]


def checked_capture(
    f: Function, x0: np.ndarray, args: tuple[Any, ...], grad: Function | None
) -> Compiled:
    """Raises Unsupported unless Python agrees, or else the function's own error."""
    inputs = Inputs()
    box = BlackBox(python_function(f), python_function(grad), x0.size, args)
    try:
        compiled = Compiled(f, grad, x0.size, args, inputs)
    except Raised as raised:
        error = raised.error()
        # Numba checks no indices, so its helpers are not run to confirm an error.
        if inputs.calls_numba or _python_results(box, x0) is None:
            raise error from None
        raise Unsupported(f"a form that it takes for an error: {error!r}") from None
    if _is_worth_checking(compiled) and not all(_agrees(compiled, box, x) for x in _points(x0)):
        doubts = " or ".join(inputs.doubts) or "something that it cannot follow"
        raise Unsupported(f"{doubts}, which would change the result")
    return compiled


def require_derivative(compiled: Compiled, x0: np.ndarray) -> None:
    """Finite differences do better than a derivative that is NaN all around x0."""
    if _is_worth_checking(compiled) and all(
        _only_gradient_is_nan(compiled, x) for x in _points(x0)
    ):
        raise Unsupported("an infinity or NaN on the way to f, which spoils its derivative")


def _points(x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A start such as 0 hides much, so also a point near it."""
    return x0.copy(), x0 + 1e-3 * (abs(x0) + 1) * np.cos(np.arange(x0.size))


def _trips(block: Block) -> float:
    loops = (statement for statement in block if isinstance(statement, Loop))
    return sum(_length(loop) * (1 + _trips(loop.body)) for loop in loops)


def _length(loop: Loop) -> float:
    count = upper(loop.count)
    return max(count, 0) if count < ENDLESS // 2 else _ROUTINE_TRIPS  # a guess for `while`


def _is_worth_checking(compiled: Compiled) -> bool:
    inputs = compiled.inputs
    trips = _trips(compiled.program(Kind.OBJ).body)
    if inputs.doubts:
        return not inputs.loops_in_python or trips < _DOUBTFUL_TRIPS
    return not inputs.calls_numba and trips < _ROUTINE_TRIPS  # Numba would take seconds to start


def _python_results(box: BlackBox, x: np.ndarray) -> list[Any] | None:
    """f, and a hand-written gradient. None if they raise."""
    try:
        return [box.value(x), *([box.gradient(x)] if box.grad else [])]
    except Exception:
        return None


def _own_results(compiled: Compiled, x: np.ndarray, interval: bool) -> list[tuple[Any, float]]:
    """f and the gradient with their bounds. Nothing after an error, which a solver will report."""
    g, out = np.empty(x.size), np.zeros(OUT_SIZE)
    kernel = compiled.kernel(Kind.OBJ_GRAD, FLOAT64, interval)
    try:
        kernel(x, g, out)
    except Exception:
        return []
    return [(out[VALUE], out[VALUE_ERROR]), (g, out[GRAD_ERROR])]


def _agrees(compiled: Compiled, box: BlackBox, x: np.ndarray) -> bool:
    # Bounds are compiled only after a difference, to tell whether rounding explains it.
    for interval in (False, True):
        ours = _own_results(compiled, x, interval)
        theirs = (ours and _python_results(box, x)) or []
        if all(_is_close(value, *own) for value, own in zip(theirs, ours, strict=False)):
            return True
    return False


def _only_gradient_is_nan(compiled: Compiled, x: np.ndarray) -> bool:
    ours = _own_results(compiled, x, False)
    return bool(ours and np.isfinite(ours[0][0]) and np.isnan(ours[1][0]).any())


def _is_close(expected: Any, found: Any, bound: float) -> bool:
    with np.errstate(all="ignore"):
        size, gap = np.max(np.abs(expected)), np.max(np.abs(found - expected))
    return bool(not np.isfinite(size) or gap <= _TOLERANCE * size + 4 * bound)
