"""f, its gradient and its Hessian straight from the compiler, with no comparison to hide behind."""

import numpy as np
from drawn_programs import _little_optimization

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._models.compiled import Compiled
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind


class Quick:
    def __init__(self, f, n, *args, fmt=FLOAT64):
        self.compiled, self.fmt, self._kernels = Compiled(f, None, n, args, Inputs()), fmt, {}

    def _run(self, kind, x, v=None):
        x, out = np.array(x, self.fmt.dtype), np.zeros(OUT_SIZE)
        g = np.empty_like(x)
        with _little_optimization():
            if kind not in self._kernels:
                self._kernels[kind] = self.compiled.kernel(kind, self.fmt, False)
            self._kernels[kind](x, g, out, v)
        return out[VALUE], g

    def __call__(self, x):
        return self._run(Kind.OBJ_GRAD, x)

    def product(self, x, v):
        return self._run(Kind.HPROD, x, np.array(v, self.fmt.dtype))[1]


def slope(function, x, direction, step=2.0**-12):
    """A fourth-order central difference."""
    x, direction = np.asarray(x, float), np.asarray(direction, float)
    near, far = (
        function(x + h * direction) - function(x - h * direction) for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)
