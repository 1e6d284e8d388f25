"""From the options that a user gave to the settings that the engine reads."""

import math
from collections.abc import Mapping
from typing import Any

from mpr2nb._base.formats import Format
from mpr2nb._base.inputs import Check, suggestion

from .engine.state import UNLIMITED, Settings
from .parameters import MPR2Params

_FIELDS = frozenset(Settings.__annotations__)
SCIPY_NAMES = {"maxiter": "max_iter", "maxfun": "max_eval", "maxfev": "max_eval", "gtol": "atol"}
SCIPY_NAMES |= {"maxcor": "memory", "disp": "verbose"}
UNCONSTRAINED = (
    "mpr2nb takes bounds, but no other constraints. For those, use SciPy's 'SLSQP' or "
    "'trust-constr'."
)
_NOT_OFFERED = {
    "constraints": UNCONSTRAINED,
    "bounds": "They belong to the model: pass Model(f, x0, bounds=...).",
    **dict.fromkeys(("hess", "hessp"), "Only minimize takes it: the Hessian is derived."),
    "options": "Pass each option as a keyword, such as max_iter=100.",
}
_MEANT = SCIPY_NAMES | {"x0": "x", "tol": "atol", "jac": "grad"}


def default_settings(top: Format, params: MPR2Params, **changes: float) -> Settings:
    root = math.sqrt(top.eps)
    defaults: dict[str, Any] = {
        "atol": root,
        "rtol": root,
        "tolerance_cap": math.inf,
        "max_iter": UNLIMITED,
        "max_eval": UNLIMITED,
        "max_time": 30.0,
        "f_target": math.nan,  # no f is below NaN
        "f_target_rel": math.nan,
        "slow_history": 5,
        "slow_threshold": math.nan,
        "slow_count": 20,
        "mu_factor": 1.0,
        "sigma_min": root,
        "alpha_max": 1.0,
        "alpha_min": 1e-20,
        "armijo": 1e-4,
    }
    return Settings(**defaults | vars(params) | changes)


def apply_options(
    method: str, known: Mapping[str, Check], given: Mapping[str, Any], settings: Settings
) -> dict[str, Any]:
    """Check the options, copy in those that the loop reads, and return all. None is the default."""
    options = {}
    for name, value in given.items():
        if name not in known:
            hint = _NOT_OFFERED.get(name) or suggestion(_MEANT.get(name, name), known)
            raise TypeError(f"{method} has no option {name!r}. {hint}")
        if value is not None:
            options[name] = value = known[name](name, value)
            if name in _FIELDS:
                setattr(settings, name, value)
    if "params" in options:
        for name, value in vars(options["params"]).items():
            setattr(settings, name, value)
    if "slow_threshold" not in options and ("slow_history" in options or "slow_count" in options):
        settings.slow_threshold = 1e-8
    settings.stop_on_nan = options.get("on_nan") == "raise"
    return options
