"""The solvers of a benchmark: ours, peers and the user's own, each with its options."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import cloudpickle

from mpr2nb._base.digest import digest
from mpr2nb._base.extras import require
from mpr2nb._base.formats import as_formats
from mpr2nb._base.inputs import choice, suggestion
from mpr2nb._base.options import checks
from mpr2nb._fitting.derivative_free.options import DerivativeFreeOptions
from mpr2nb._solvers.engine.state import Settings
from mpr2nb._solvers.minimize import MODEL_OPTIONS, SOLVERS
from mpr2nb._solvers.mpr2 import MPR2Solver
from mpr2nb._solvers.options import COMMON
from mpr2nb._solvers.parameters import MPR2Params
from mpr2nb._solvers.settings import apply_options

from .peers import DERIVATIVE_FREE, PEERS

LIMITS = ("max_iter", "max_eval", "max_time")
MODEL_KEYS = tuple(name for name in MODEL_OPTIONS if name not in ("name", "bounds"))
_SHARED = ("atol", "rtol", "x")
_WORDS = {"true": True, "false": False, "none": None}


@dataclass(frozen=True)
class SolverSpec:
    label: str
    method: str  # ours, a peer's, or "custom"
    described: dict[str, Any]  # the options, as the record shows them
    key: str
    payload: bytes  # the user's function or None, the solver's options, and the model's
    has_code: bool  # or anything else that `described` does not show in full


def solver_specs(solvers: Any, model_options: dict[str, Any]) -> list[SolverSpec]:
    if "bounds" in model_options:
        raise TypeError(
            "Bounds belong to each problem, and not to the benchmark. Give the problems as "
            "Model(f, x0, bounds=...) or mp.problem(name, bounds=...)."
        )
    if unknown := sorted(set(model_options) - set(MODEL_KEYS)):
        raise TypeError(
            f"benchmark has no option {unknown[0]!r}. If it is a solver's, give that solver as "
            f"('mpr2', {{{unknown[0]!r}: ...}})."
        )
    specs = [_spec(label, given, model_options) for label, given in _labelled(solvers)]
    labels = [spec.label for spec in specs]
    if not specs:
        raise ValueError("There are no solvers. Give at least one, such as 'mpr2-lbfgs'.")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(
            f"Two solvers are called {twice[0]!r}. Drop one, or name them: with a dictionary in "
            "Python, and as LABEL=SOLVER in the command."
        )
    return specs


def keeps_bounds(method: str) -> bool:
    """The user's own solver is trusted to, and its x is checked."""
    if method in SOLVERS:
        return issubclass(SOLVERS[method], MPR2Solver)
    return method not in PEERS or PEERS[method].keeps_bounds


def parse_options(words: Iterable[str]) -> dict[str, Any]:
    """Options written as NAME=VALUE, where a list is joined by plus signs."""
    pairs = [word.partition("=") for word in words]
    if bare := [name for name, sign, _ in pairs if not sign]:
        raise ValueError(f"{bare[0]!r} has no value. Write options like mpr2:mu_factor=0.1.")
    return {name.strip().replace("-", "_"): _value(text.strip()) for name, _, text in pairs}


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    if "+" in text:
        return tuple(map(_value, text.split("+")))
    return _WORDS.get(text.lower(), text)


def _labelled(solvers: Any) -> list[tuple[str | None, Any]]:
    if isinstance(solvers, Mapping):
        return [(str(label), given) for label, given in solvers.items()]
    if isinstance(solvers, str):
        solvers = [text for text in solvers.split(",") if text.strip()]
    several = isinstance(solvers, Iterable) and not _is_pair(solvers)
    return [(None, given) for given in (solvers if several else [solvers])]


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], Mapping)


def _spec(label: str | None, given: Any, shared: dict[str, Any]) -> SolverSpec:
    solver, options = _unpacked(given)
    method = _method(solver)
    function = solver if method == "custom" else None
    if label is None:
        name = getattr(solver, "__name__", type(solver).__name__) if function else method
        label = ":".join([name, *(f"{key}={_text(value)}" for key, value in options.items())])
    if fixed := [name for name in _SHARED if name in options]:
        raise ValueError(
            f"{label} sets {fixed[0]}, but all solvers share one start and one stopping test. "
            "Give atol and rtol to the benchmark, and the start to the problem."
        )
    for_model = shared | {name: options.pop(name) for name in MODEL_KEYS if name in options}
    for_model = _model_options(for_model)
    # Of the options as given, since checking them fills in defaults that a release may change.
    key = digest(method, (function, dict(sorted(options.items())), for_model), authors=[function])
    has_code = function is not None or not _is_data([*options.values(), *for_model.values()])
    options = dict(sorted(_checked(method, options).items()))
    parts = (function, options, for_model)
    described = {name: _plain(value) for name, value in (options | for_model).items()}
    return SolverSpec(label, method, described, key, pack(label, parts), has_code)


def _is_data(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_data, value))
    return value is None or isinstance(value, str | int | float | MPR2Params)


def pack(label: str, value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise TypeError(
            f"{label} cannot be sent to a worker process: {error}. Create open files, locks and "
            "the like inside the function, or define it in a module that can be imported."
        ) from None


def _unpacked(given: Any) -> tuple[Any, dict[str, Any]]:
    if _is_pair(given):
        solver, options = _unpacked(given[0])
        return solver, options | dict(given[1])
    if isinstance(given, partial) and not given.args:
        return _unpacked((given.func, given.keywords))
    if isinstance(given, str):
        name, *words = given.split(":")
        return name, parse_options(words)
    return given, {}


def _method(solver: str | Callable[..., Any]) -> str:
    if callable(solver):
        ours = str(getattr(solver, "__module__", "")).startswith("mpr2nb.")
        name = getattr(solver, "name", getattr(solver, "__name__", "")) if ours else ""
        return name.replace("_", "-") if name.replace("_", "-") in SOLVERS else "custom"
    if not isinstance(solver, str):
        raise TypeError(
            f"A solver is a name, a function of a Model, or a pair of one and its options, not "
            f"{solver!r}."
        )
    known = {re.sub("[-_]", "", name): name for name in (*SOLVERS, *PEERS)}
    known |= {"lbfgsb": "scipy-lbfgsb", "cg": "scipy-cg"}
    if (method := known.get(re.sub("[-_ ]", "", solver.lower()))) is None:
        raise ValueError(f"Unknown solver {solver!r}. {suggestion(solver, [*SOLVERS, *PEERS])}")
    return method


def _model_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in sorted(given.items()) if value is not None}
    if "formats" in options:
        options["formats"] = tuple(fmt.name for fmt in as_formats(options["formats"]))
    if isinstance(options.get("error"), str):
        choice("relative", "interval")("error", options["error"])
    return options


def _checked(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """A misspelt option is reported now, and not once in every run."""
    if method in PEERS:
        require(PEERS[method].module, PEERS[method].extra)
        known = [*PEERS[method].options(), *LIMITS]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"{method} has no option {unknown[0]!r}. {suggestion(unknown[0], known)}"
            )
    if method == DERIVATIVE_FREE:
        own = checks(DerivativeFreeOptions)
        apply_options(method, own, {k: v for k, v in options.items() if k in own}, Settings())
    if method not in SOLVERS:
        limits = {name: options[name] for name in LIMITS if name in options}
        return options | apply_options(method, COMMON, limits, Settings())
    solver = SOLVERS[method]
    thresholds = {f.name: options.pop(f.name) for f in fields(MPR2Params) if f.name in options}
    if thresholds:
        options["params"] = replace(options.get("params") or solver._params, **thresholds)
    apply_options(method, solver._known, options, Settings())
    return options


def _plain(value: Any) -> Any:
    """The value as JSON can hold it, without an address that would change between processes."""
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, MPR2Params):
        return vars(value)
    if value is None or isinstance(value, str | int) or type(value) is float and value - value == 0:
        return value
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(getattr(value, "__name__", value)))[:200]


def _text(value: Any) -> str:
    plain = _plain(value)
    listed = plain.values() if isinstance(plain, dict) else plain
    return "+".join(map(str, listed)) if isinstance(plain, list | dict) else str(plain)
