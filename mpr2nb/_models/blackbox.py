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
    def __init__(
        self, f: Callable[..., Any], grad: Callable[..., Any] | None, n: int, args: tuple[Any, ...]
    ) -> None:
        self.f, self.grad, self.n, self.args = f, grad, n, args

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

    def _slopes(self, x: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Central differences, and how much of each the rounding of f could explain."""
        slopes, noise, moved = np.empty(self.n), np.empty(self.n), x.copy()
        for k, centre in enumerate(x):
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

    def differences(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient from two step lengths, whose disagreement estimates its error.

        Without that estimate a noisy f, or a large constant in it, could pass for a zero gradient.
        """
        with np.errstate(all="ignore"):
            (short, noise), (long, _) = self._slopes(x, _STEP), self._slopes(x, 2 * _STEP)
            correction = (short - long) / 3
            return short + correction, float(np.linalg.norm(abs(correction) + noise))

    def hessian_product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        size = float(np.linalg.norm(v))
        if not size:
            return np.zeros(self.n)
        gradient = self.gradient if self.grad else lambda point: self.differences(point)[0]
        scale = _STEP if self.grad else FLOAT64.eps ** (1 / 4)
        step = scale * max(float(abs(x) @ abs(v)) / size, 1.0) / size
        return (gradient(x + step * v) - gradient(x - step * v)) / (2 * step)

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
