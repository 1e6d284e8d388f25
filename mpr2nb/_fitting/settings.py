"""SciPy's arguments of a fit, checked as SciPy checks them, and turned into our options."""

from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import non_negative
from mpr2nb._solvers.spelling import SCHEMES

METHODS = ("trf", "dogbox", "lm")
_USUAL = 1.5e-8  # SciPy's default tolerances are within it, and then the run seeks the minimum


def check_method(method: Any, bounded: bool, robust: bool) -> None:
    if method not in METHODS:
        raise ValueError(
            f"`method` must be 'trf', 'dogbox', 'lm' or 'derivative-free', not {method!r}."
        )
    if method == "lm" and bounded:
        raise ValueError("Method 'lm' doesn't support bounds. Leave `method` out.")
    if method == "lm" and robust:
        raise ValueError("method='lm' supports only 'linear' loss function. Leave `method` out.")


def check_hints(jac: Any, x_scale: Any, n: int) -> None:
    """We find the scales and the steps ourselves, but a mistake in these is still one."""
    if not (callable(jac) or jac is None or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError("`jac` must be '2-point', '3-point', 'cs' or callable.")
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return
    scale = np.asarray(x_scale)
    if scale.dtype.kind not in "iuf" or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
    if scale.ndim and scale.shape != (n,):
        raise ValueError(f"Inconsistent shapes between `x_scale` and `x0`, which has {n} entries.")


def tolerances(ftol: Any, xtol: Any, gtol: Any) -> dict[str, float]:
    """Only those looser than usual change anything."""
    named = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    f, x, g = (non_negative(name, value or 0.0) for name, value in named.items())
    if max(f, x, g) < FLOAT64.eps:
        raise ValueError("At least one of the tolerances must be higher than machine epsilon.")
    f, x, g = (value if value > _USUAL else 0.0 for value in (f, x, g))
    return {"gain_share": max(f, g * g), "step_share": x}
