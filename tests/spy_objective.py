"""An objective in plain NumPy that records its evaluations, and can be made to fail."""

import ctypes

import numpy as np

import mpr2nb as mp
from mpr2nb._native.kernel import SIGNATURE, VALUE, Kernel, Kind, Objective


def rosenbrock(x):
    return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def rosenbrock_gradient(x):
    g = np.empty_like(x)
    gap = x[1::2] - x[::2] ** 2
    g[::2] = -400 * x[::2] * gap - 2 * (1 - x[::2])
    g[1::2] = 200 * gap
    return g


def _view(address, dtype, n):
    return np.frombuffer((ctypes.c_char * (n * dtype.itemsize)).from_address(address), dtype)


class Spy(Objective):
    """`calls` holds (kind, format name, x). `failing(kind, format name)` makes a result NaN."""

    def __init__(self, n, f=rosenbrock, grad=rosenbrock_gradient, failing=None):
        self.n, self.f, self.grad, self.failing = n, f, grad, failing
        self.calls = []

    def fingerprint(self):
        return self.f.__name__

    def kernel(self, kind, fmt, interval=False):
        raised = []

        @SIGNATURE
        def function(context, x, v, g, out):
            try:
                with np.errstate(all="ignore"):
                    self._evaluate(kind, fmt, x, v, g, out)
            except BaseException as error:
                raised.append(error)
                return 1
            return 0

        address = ctypes.cast(function, ctypes.c_void_p).value
        return Kernel(address, 0, lambda code: raised.pop(), function)

    def _evaluate(self, kind, fmt, x, v, g, out):
        x = _view(x, fmt.dtype, self.n).copy()
        self.calls.append((kind.value, fmt.name, x.astype(float)))
        spoil = np.nan if self.failing and self.failing(kind.value, fmt.name) else 0.0
        if kind in (Kind.OBJ, Kind.OBJ_GRAD):
            _view(out, np.dtype(float), 1)[VALUE] = float(self.f(x)) + spoil
        if kind in (Kind.GRAD, Kind.OBJ_GRAD):
            _view(g, fmt.dtype, self.n)[:] = self.grad(x) + spoil
        if kind is Kind.HPROD:  # by a complex step
            shifted = x + 1e-30j * _view(v, fmt.dtype, self.n).astype(float)
            _view(g, fmt.dtype, self.n)[:] = self.grad(shifted).imag * 1e30

    def count(self, letter, name):
        return sum(letter in kind and fmt == name for kind, fmt, _ in self.calls)


def spied(x0=(-1.2, 1.0), formats=None, **behaviour):
    """A model and its Spy."""
    spy = Spy(len(x0), **behaviour)
    return mp.Model(spy, x0, formats), spy
