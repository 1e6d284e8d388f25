"""Kernels that call a function which could not be compiled: in Python, and in float64 only."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.capture.capture import not_gradient, not_scalar
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, SIGNATURE, VALUE, Kernel, Kind

from .bounds import NO_BOUNDS, Bounds

_STEP = FLOAT64.eps ** (1 / 3)  # balances rounding against the error of a central difference


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    return "None" if value is None else f"a {type(value).__name__}"


def _real_array(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "biuf" or (array.dtype == object and value is not None)
        return array.astype(np.float64) if numeric else None
    except (TypeError, ValueError):
        return None


class Part:
    """f or the gradient, from a function that returns both."""

    def __init__(self, both: Callable[..., Any], index: int) -> None:
        self.both, self.index = both, index

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        return self.pair(x, *args)[self.index]

    def pair(self, x: np.ndarray, *args: Any) -> Any:
        pair = self.both(x, *args)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError("With grad=True the objective must return a pair (f, gradient).")
        return pair


class BlackBox:
    hess: Callable[..., Any] | None = None  # hand-written, as SciPy takes them
    hessp: Callable[..., Any] | None = None

    def __init__(
        self,
        f: Callable[..., Any],
        grad: Callable[..., Any] | None,
        n: int,
        args: tuple[Any, ...],
        bounds: Bounds = NO_BOUNDS,
    ) -> None:
        self.f, self.grad, self.n, self.args, self.bounds = f, grad, n, args, bounds

    def value(self, x: np.ndarray) -> float:
        return self._as_value(self._call(self.f, x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        assert self.grad is not None
        return self._as_gradient(self._call(self.grad, x))

    def _call(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        with np.errstate(all="ignore"):  # a solver tries points where f overflows
            return function(x.copy(), *self.args)

    def _as_value(self, result: Any) -> float:
        array = _real_array(result)
        if array is None or array.size != 1:
            raise not_scalar(_describe(result))
        return float(array.item())

    def _as_gradient(self, result: Any) -> np.ndarray:
        array = _real_array(result)
        if array is None or array.size != self.n or max(array.shape, default=1) != self.n:
            raise not_gradient(_describe(result), self.n)
        if isinstance(result, np.ndarray) and result.dtype.kind in "biu":  # it would be truncated
            raise not_gradient(_describe(result), self.n)
        return array.ravel()

    def _slopes(
        self, x: np.ndarray, scale: float, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Central differences, and how much of each the rounding of f could explain."""
        slopes, noise, moved = np.zeros(self.n), np.zeros(self.n), x.copy()
        for k, centre in zip(chosen, x[chosen], strict=True):
            step = scale * max(abs(centre), 1.0)
            for _ in range(8):  # near the edge of the domain, a shorter step may stay inside
                ends = centre + step, centre - step
                values = []
                for moved[k] in ends:
                    values.append(self.value(moved))
                if math.isfinite(sum(values)):
                    break
                step /= 16
            moved[k] = centre
            slopes[k] = (values[0] - values[1]) / (ends[0] - ends[1])
            noise[k] = FLOAT64.unit_roundoff * max(map(abs, values)) / step / 2
        return slopes, noise

    def _slope_beside_bound(self, x: np.ndarray, k: int) -> tuple[float, float]:
        """From four values on the side that has more room. Also an estimate of its error."""
        lower, upper = self.bounds.lower[k], self.bounds.upper[k]
        room = max(lower - x[k], upper - x[k], key=abs)
        step = math.copysign(min(_STEP * max(abs(x[k]), 1.0), abs(room) / 4), room)
        step, moved, values = (x[k] + step) - x[k], x.copy(), []
        if not step:
            return 0.0, 0.0
        nodes = np.clip(x[k] + step * np.arange(4), lower, upper)
        for moved[k] in nodes:
            values.append(self.value(moved))
        first, second, third = (np.diff(values, order)[0] / step for order in (1, 2, 3))
        slope = first - second / 2 + third / 3
        error = abs(third) / 3 + 3 * FLOAT64.unit_roundoff * abs(values[0] / step)
        is_held = x[k] in (lower, upper) and slope * math.copysign(1, step) > error
        return slope, 0.0 if is_held else error

    def differences(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient from two step lengths, whose disagreement estimates its error.

        Without that estimate a noisy f, or a large constant in it, could pass for a zero gradient.
        """
        reach = 2 * _STEP * np.maximum(abs(x), 1.0)
        inside = (self.bounds.lower <= x - reach) & (x + reach <= self.bounds.upper)
        with np.errstate(all="ignore"):
            (short, noise), (long, _) = (
                self._slopes(x, scale, np.flatnonzero(inside)) for scale in (_STEP, 2 * _STEP)
            )
            correction = (short - long) / 3
            slopes, errors = short + correction, abs(correction) + noise
            for k in np.flatnonzero(~inside) if self.bounds else ():
                slopes[k], errors[k] = self._slope_beside_bound(x, int(k))
            return slopes, float(np.linalg.norm(errors))

    def hessian_product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        v = np.where(self.bounds.widths, v, 0.0)  # nothing can be known of a fixed variable
        size = float(np.linalg.norm(v))
        if not size:
            return np.zeros(self.n)
        gradient = self.gradient if self.grad else lambda point: self.differences(point)[0]
        scale = _STEP if self.grad else FLOAT64.eps ** (1 / 4)
        step = scale * max(float(abs(x) @ abs(v)) / size, 1.0) / size
        return central_change(gradient, x, v, step, self.bounds)

    def _run(self, kind: Kind, x: np.ndarray, v: int, g: int, out: np.ndarray) -> None:
        if kind is Kind.OBJ_GRAD and isinstance(self.f, Part):
            value, gradient = self._call(self.f.pair, x)
            out[VALUE], _view(g, self.n)[:] = self._as_value(value), self._as_gradient(gradient)
            return
        if kind in (Kind.OBJ, Kind.OBJ_GRAD):
            out[VALUE] = self.value(x)
        if kind is Kind.HPROD:
            _view(g, self.n)[:] = self.hessian_product(x, _view(v, self.n))
        elif kind is not Kind.OBJ and self.grad:
            _view(g, self.n)[:] = self.gradient(x)
        elif kind is not Kind.OBJ:
            _view(g, self.n)[:], out[GRAD_ERROR] = self.differences(x)

    def kernel(self, kind: Kind) -> Kernel:
        return python_kernel(partial(self._run, kind), self.n)


def central_change(
    gradient: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    v: np.ndarray,
    step: float,
    bounds: Bounds,
) -> np.ndarray:
    """The gradient's rate of change along v, as near to x as the bounds allow."""
    if bounds:
        step = min(step, float(np.min(bounds.widths[v != 0] / abs(v[v != 0]))) / 4)
        x = bounds.inner(x, step * abs(v))
    return (gradient(bounds.clip(x + step * v)) - gradient(bounds.clip(x - step * v))) / (2 * step)


def python_kernel(evaluate: Callable[[np.ndarray, int, int, np.ndarray], None], n: int) -> Kernel:
    """`evaluate` takes x, the addresses of v and g, and `out`."""
    caught: list[BaseException] = []

    def run(context: int, x: int, v: int, g: int, out: int) -> int:
        try:
            evaluate(_view(x, n), v, g, _view(out, OUT_SIZE))
        except BaseException as error:  # it cannot cross the C caller, which raises it later
            caught[:] = [error]
            return 1
        return 0

    callback = SIGNATURE(run)
    address = ctypes.cast(callback, ctypes.c_void_p).value
    assert address is not None
    return Kernel(address, 0, lambda code: caught[0], callback)


def _view(address: int, size: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))
