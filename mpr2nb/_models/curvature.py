"""The Hessian at the end of a run, for whoever asks for it later."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind

from .dense import dense_hessian
from .differences import Differences
from .given_hessian import RESOLUTION, GivenHessian
from .objective import CompiledObjective

_SAME_F = 1e-10  # relative
_SAME_ROUNDED_F = 1e-5  # the same where the run may have ended in float32
_NOISE_MARGIN = 30.0  # times the measured noise, which is a standard deviation
_CHANGED = (
    "The objective's data have changed since this result was found, so its Hessian is lost. "
    "Take np.asarray(result.hess_inv) before you change them."
)


class Curvature(NamedTuple):
    product: Callable[[np.ndarray], np.ndarray]
    dense: Callable[[], tuple[np.ndarray, float]]  # with the relative error of its entries
    require_same_data: Callable[[], None]


def curvature(source: Any, x: np.ndarray, f: float) -> Curvature:
    """`source` is what `Objective.keepsake` gave when the value at x was f."""
    objective, guards = source, None
    if isinstance(source, tuple):
        function, args, grad, check, bounds, guards = source
        objective = CompiledObjective(function, x, args, grad, check, bounds, for_one_call=True)
        if objective.encloses and not objective._compiled.snapshot.hold(True):
            guards = None  # they watch something that cannot be read, and so never hold
        if guards and not guards.hold(True):
            raise ValueError(_CHANGED)
    if box := getattr(objective, "_box", None):
        return _of_black_box(box, x, f)
    objective.refresh()
    kernel = objective.kernel(Kind.HPROD, FLOAT64)

    def product(v: np.ndarray) -> np.ndarray:
        kernel(x, found := np.empty(x.size), np.zeros(OUT_SIZE), np.ascontiguousarray(v))
        return found

    def require_same_data() -> None:
        if guards:
            is_same = guards.hold(True)
        else:
            objective.kernel(Kind.OBJ, FLOAT64)(x, np.empty(x.size), out := np.zeros(OUT_SIZE))
            is_same = not abs(out[VALUE] - f) > _SAME_ROUNDED_F * max(abs(f), 1.0)
        if not is_same:
            raise ValueError(_CHANGED)

    return Curvature(product, lambda: (dense_hessian(kernel, x), RESOLUTION), require_same_data)


def _of_black_box(box: Any, x: np.ndarray, f: float) -> Curvature:
    """Only its value can show that its data have changed."""
    differences = Differences(partial(_or_nan, box.value), box.n, box.bounds)
    gradient = box.gradient if box.grad else None
    given = GivenHessian(box, differences, gradient)

    def require_same_data() -> None:
        change = abs((now := box.value(x)) - f)
        if change > _SAME_F * abs(f) and change > _NOISE_MARGIN * differences.measure_noise(x, now):
            raise ValueError(_CHANGED)

    def product(v: np.ndarray) -> np.ndarray:
        return given.product(v) if given.holds_at(x) else differences.product(x, v, gradient)

    def dense() -> tuple[np.ndarray, float]:
        if given.holds_at(x):
            return given.dense(), RESOLUTION
        differences.settle(x, f)
        return differences.hessian(x, f, gradient)

    return Curvature(product, dense, require_same_data)


def _or_nan(value: Callable[[np.ndarray], float], x: np.ndarray) -> float:
    try:
        return value(x)
    except (ArithmeticError, ValueError):  # a long step has left the domain
        return np.nan
