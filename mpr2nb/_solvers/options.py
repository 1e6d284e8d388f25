"""The solvers' options, each with its valid range, and MPR2's parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from mpr2nb._base.formats import Format
from mpr2nb._base.inputs import (
    Check,
    accepts,
    choice,
    flag,
    fraction,
    function,
    non_negative,
    number,
    positive,
    real,
    refuse,
    suggestion,
    whole,
)

from .engine.state import UNLIMITED, Settings

_integer = whole(-math.inf)
_FIELDS = frozenset(Settings.__annotations__)
SCIPY_NAMES = {"maxiter": "max_iter", "maxfun": "max_eval", "maxfev": "max_eval", "gtol": "atol"}
SCIPY_NAMES |= {"maxcor": "memory", "disp": "verbose"}
UNCONSTRAINED = (
    "mpr2nb solves unconstrained problems only. Remove the bounds and constraints, or choose a "
    "method of SciPy that takes them, such as 'L-BFGS-B' or 'SLSQP'."
)
_NOT_OFFERED = {
    **dict.fromkeys(("bounds", "constraints"), UNCONSTRAINED),
    **dict.fromkeys(("hess", "hessp"), "Leave it out: newton derives the Hessian."),
    "options": "Pass each option as a keyword, such as max_iter=100.",
}
_MEANT = SCIPY_NAMES | {"x0": "x", "tol": "atol", "jac": "grad"}


@dataclass(frozen=True)
class MPR2Params:
    """The thresholds of MPR2. The defaults are those of the experiments of Monnet and Orban.

    eta0: the error of f allowed, relative to the predicted decrease.
    eta1, eta2: the rho from which a step is accepted, and from which sigma falls.
    kappa_m: the bound on mu, the relative error of the predicted decrease.
    gamma1, gamma2: the factors by which sigma falls and rises.
    """

    eta0: float = 0.05
    eta1: float = 0.1
    eta2: float = 0.7
    kappa_m: float = 0.2
    gamma1: float = 0.5
    gamma2: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            non_negative(field.name, getattr(self, field.name))
        slack = 1 + 1e-12  # the usual choices sit on the edges
        conditions = {
            "eta0 <= eta1 / 2": self.eta0 <= self.eta1 / 2 * slack,
            "eta1 <= eta2 < 1": self.eta1 <= self.eta2 < 1,
            "eta0 + kappa_m / 2 <= (1 - eta2) / 2": 2 * self.eta0 + self.kappa_m + self.eta2
            <= slack,
            "0 < gamma1 < 1 < gamma2": 0 < self.gamma1 < 1 < self.gamma2,
        }
        if broken := [text for text, holds in conditions.items() if not holds]:
            raise ValueError(f"{self} is not valid: convergence needs {' and '.join(broken)}.")


def _limit(name: str, value: Any) -> int:
    if type(value) is not int:
        value = UNLIMITED if value == math.inf else _integer(name, value)
    return value if 0 <= value < UNLIMITED else UNLIMITED


def _params(name: str, value: Any) -> MPR2Params:
    return value if isinstance(value, MPR2Params) else refuse(name, value, "an MPR2Params")


def _callback(name: str, value: Any) -> Any:
    if not accepts(function(name, value), 3):
        raise TypeError(
            "callback must take (model, solver, result); the iterate is result.x. For SciPy's "
            "forms, use scipy.optimize.minimize with method=mpr2nb.scipy_method."
        )
    return value


def _count(least: int, most: int) -> Check:
    check = whole(least)
    return lambda name, value: min(check(name, value), most)


def unchecked(name: str, value: Any) -> Any:
    """For an option whose check needs the model."""
    return value


COMMON: dict[str, Check] = {
    "x": unchecked,
    "atol": non_negative,
    "rtol": non_negative,
    "max_iter": _limit,
    "max_eval": _limit,
    "max_time": number("a number of seconds, or math.inf", lambda value: value >= 0),
    "verbose": lambda name, value: whole(0)(name, int(value) if isinstance(value, bool) else value),
    "progress": flag,
    "callback": _callback,
    "history": choice(True, False, "x"),
    "f_target": real,
    "f_target_rel": non_negative,
    "slow_history": _count(1, 10**7),
    "slow_threshold": non_negative,
    "slow_count": _count(1, UNLIMITED),
    "noise_additive": non_negative,
    "noise_multiplicative": non_negative,
    "restarts": choice("soft", "hard", False),
    "max_unsuccessful_restarts": whole(0),
    "restart_radius": positive,
    "seed": whole(0),
    "on_nan": choice("status", "raise"),
}
REGULARIZED = COMMON | {"params": _params, "sigma_min": non_negative}
MULTI_PRECISION = REGULARIZED | {
    "strict": flag,
    "mu_factor": positive,
    "solution_format": unchecked,
    "strategy": unchecked,
}
QUASI_NEWTON = {"memory": number("from 1 to 1000", lambda value: value in range(1, 1001))}
BACKTRACKING = {"armijo": fraction, "alpha_max": positive, "alpha_min": positive}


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
