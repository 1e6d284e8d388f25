"""Recognize the distributions of `scipy.stats`, frozen or not, and the calls of their methods."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from mpr2nb._compiler.library.composed import refuse
from mpr2nb._compiler.library.constants import run_now
from mpr2nb._compiler.library.registry import ATTRIBUTE_RULES, CALL_RULES, Method
from mpr2nb._compiler.tracing.python_values import Opaque, adopt, recipe
from mpr2nb._compiler.tracing.trace import trace

from . import univariate
from .elements import inlined
from .families import CONTINUOUS, DISCRETE
from .multivariate import COVARIANCES, MULTIVARIATE

Named = dict[str, Any]

# Of constants, SciPy works these out, for any of its distributions. The rest draw or fit.
_PURE = frozenset(
    """pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf mean median var std moment stats entropy
    interval support""".split()  # noqa: SIM905
)


@dataclass(eq=False)
class _Frozen(Opaque):
    name: str
    args: tuple[Any, ...]
    named: Named


@dataclass(eq=False)
class _Covariance(Opaque):
    matrix: Any


def _is_from_stats(thing: Any) -> bool:
    return type(thing).__module__.startswith("scipy.stats.")


def _original(name: str) -> Any:
    return getattr(sys.modules["scipy.stats"], name, None)


def _name_of(thing: Any) -> str | None:
    """Its name in `scipy.stats`, if it is that distribution or a frozen one's private copy."""
    if not _is_from_stats(thing):
        return None
    if not isinstance(thing, (_original("rv_continuous"), _original("rv_discrete"))):
        return next((name for name in MULTIVARIATE if thing is _original(name)), None)
    original = _original(thing.name)
    is_same = type(original) is type(thing) and (original.a, original.b) == (thing.a, thing.b)
    return thing.name if is_same and thing.badvalue != thing.badvalue else None


def _made_outside(thing: Any) -> _Frozen | None:
    """One that was frozen before the function ran."""
    if not _is_from_stats(thing):
        return None
    read, kind = partial(trace().inputs.guards.read, getattr, thing), type(thing).__name__
    if kind in ("rv_continuous_frozen", "rv_discrete_frozen") and (name := _name_of(read("dist"))):
        named = {key: adopt(value) for key, value in adopt(read("kwds")).items()}
        return _Frozen(name, adopt(read("args")), named)
    if kind.endswith("_frozen") and (joint := MULTIVARIATE.get(kind.removesuffix("_frozen"))):
        parameters = tuple(adopt(read(key)) for key in joint.parameters.split())
        return _Frozen(kind.removesuffix("_frozen"), parameters, {})
    return None


def _of_frozen(name: str, method: str, first: Any, second: Any, /, *args: Any, **named: Any) -> Any:
    return getattr(_original(name)(*first, **second), method)(*args, **named)


def _frozen_method(frozen: _Frozen, method: str, /, *args: Any, **named: Any) -> Any:
    name = frozen.name
    if len(args) + len(named) == 1 and method in _PURE - {"stats", "moment"}:
        kept = {k: v for k, v in frozen.named.items() if k != "seed"}
        return _method(name, method, (*args, *named.values(), *frozen.args), kept)
    everything = name, method, frozen.args, frozen.named, *args
    if method not in _PURE or recipe((everything, named)) is None:
        refuse(f"a call to scipy.stats.{name}.{method}")
    return run_now(_of_frozen, everything, named)


def _of_unfrozen(name: str, method: str, /, *args: Any, **named: Any) -> Any:
    return getattr(_original(name), method)(*args, **named)


def _bound(names: list[str], defaults: Named, args: tuple[Any, ...], named: Named) -> Named | None:
    given = dict(zip(names, args, strict=False))
    fits = len(args) <= len(names) and named.keys() <= {*names} - given.keys()
    values = defaults | given | named
    return values if fits and len(values) == len(names) else None


def _univariate(name: str, method: str, args: tuple[Any, ...], named: Named) -> Any:
    """Our function for the method, or for its logarithm, and the arguments."""
    is_discrete, plain = name in DISCRETE, method.removeprefix("log")
    family = (DISCRETE if is_discrete else CONTINUOUS)[name]
    first, shapes = "q" if method == "ppf" else "k" if is_discrete else "x", family.shapes.split()
    defaults: Named = {"loc": 0} if is_discrete else {"loc": 0, "scale": 1}
    values = _bound([first, *shapes, *defaults], defaults, args, named)
    if values is None:
        refuse(f"scipy.stats.{name}.{method} with these arguments")
    ordered = [values[key] for key in (first, *defaults, *shapes)]
    if plain == ("pmf" if is_discrete else "pdf"):
        return univariate.log_mass if is_discrete else univariate.log_density, family, *ordered
    if plain in ("cdf", "sf") and family.logsf:
        if method == plain and family.cdf:
            return univariate.symmetric_tail, family, plain == "sf", *ordered
        tail = univariate.discrete_log_tail if is_discrete else univariate.log_tail
        return tail, family, plain == "sf", *ordered
    return (univariate.quantile, family, *ordered) if method == "ppf" and family.ppf else None


def _as_matrix(value: Any) -> Any:
    """A `Covariance` as the matrix that it stands for, and anything else as it is."""
    if _is_from_stats(value) and isinstance(value, _original("Covariance")):
        return adopt(trace().inputs.guards.read(getattr, value, "covariance"))
    return value.matrix if isinstance(value, _Covariance) else value


def _method(name: str, method: str, args: tuple[Any, ...], named: Named) -> Any:
    dotted, joint, ours = f"scipy.stats.{name}.{method}", MULTIVARIATE.get(name), None
    is_random = joint and "cdf" in method  # SciPy integrates those by Monte Carlo
    if method in _PURE and not is_random and recipe((args, named)) is not None:
        return run_now(_of_unfrozen, (name, method, *args), named)
    if joint and method.removeprefix("log") == joint.density:
        ours = joint.log_density, *map(_as_matrix, args)
        named = {key: _as_matrix(value) for key, value in named.items()}
    elif name in CONTINUOUS or name in DISCRETE:
        ours, named = _univariate(name, method, args, named) if method in _PURE else None, {}
    if ours is None:
        refuse(f"a call to {dotted}")
    result = inlined(dotted, *ours, **named)
    is_log = ours[0] not in (univariate.quantile, univariate.symmetric_tail)
    return trace().call(np.exp, (result,), {}) if is_log and "log" not in method else result


def _call_rule(function: Any, args: tuple[Any, ...], named: Named) -> Any:
    if isinstance(function, FunctionType) and function.__module__ == "scipy.stats._covariance":
        matrix = COVARIANCES.get(function.__name__)
        return (
            _Covariance(inlined("Covariance", matrix, *args, **named)) if matrix else NotImplemented
        )
    if not isinstance(function, MethodType):
        name = _name_of(function)
        return NotImplemented if name is None else _Frozen(name, args, named)
    owner, method = function.__self__, function.__name__
    if name := _name_of(owner):
        is_freezing = method in ("freeze", "__call__")
        return _Frozen(name, args, named) if is_freezing else _method(name, method, args, named)
    frozen = _made_outside(owner)
    return NotImplemented if frozen is None else _frozen_method(frozen, method, *args, **named)


def _attribute_rule(owner: Any, name: str) -> Any:
    if not isinstance(owner, _Frozen):
        return NotImplemented
    if name not in _PURE or (owner.name, name) == ("multivariate_normal", "mean"):
        refuse(f"the attribute .{name} of a frozen scipy.stats.{owner.name}")
    return Method(partial(_frozen_method, owner, name))


CALL_RULES.append(_call_rule)
ATTRIBUTE_RULES.append(_attribute_rule)
