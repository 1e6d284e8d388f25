"""`mpr2nb solve`: one run of one solver."""

import argparse
import json
import math
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mpr2nb._base.formats import as_formats
from mpr2nb._base.inputs import as_start
from mpr2nb._models.bounds import Bounds, as_bounds, from_sides
from mpr2nb._models.model import Model
from mpr2nb._problems.problems import problem
from mpr2nb._solvers.minimize import SOLVERS, minimize, solver_class
from mpr2nb._solvers.result import Result

from .problems import add_source, size
from .start_files import read_bound, read_x0

_SOLVER_OPTIONS = ("atol", "rtol", "max_iter", "max_eval", "max_time", "verbose", "strict")
_RESULT_FIELDS = (
    *("method", "status", "success", "message", "certified", "emulated"),
    *("fun", "grad_norm", "tolerance", "nit", "nfev", "njev", "elapsed_time"),
)
_COUNTERS = ("obj", "grad", "hess", "obj_failed", "grad_failed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("target", metavar="PROBLEM", help="a name such as ARWHEAD, or FILE.py:FUNCTION")
    add("--n", type=size, help="the number of variables of a scalable test problem")
    add_source(parser)
    add("--param", action="append", default=[], metavar="NAME=VALUE", help="a SIF parameter")
    add("--x0", help="the start: numbers such as 1,2, or a text, CSV or .npy file")
    add("--bounds", metavar="NAME", help="a variable of the file that holds the bounds")
    add("--lower", help="lower bounds: one number for all, a list such as 0,-inf, or a file")
    add("--upper", help="upper bounds, likewise")
    add("--grad", metavar="FUNCTION", help="a hand-written gradient in the same Python file")
    add("--method", default="auto", help=f"{', '.join(SOLVERS)} (default: the first)")
    add("--formats", help="by rising precision, such as float16,float32,float64")
    add("--error", choices=("relative", "interval"), default="relative", help="the error model")
    add("--strict", action="store_const", const=True, help="stop if no format is accurate enough")
    add("--atol", type=float, help="absolute tolerance on the gradient's norm")
    add("--rtol", type=float, help="tolerance relative to the gradient's norm at the start")
    add("--max-iter", type=size, metavar="N", help="limit on iterations")
    add("--max-eval", type=size, metavar="N", help="limit on evaluations of f")
    add("--max-time", type=float, metavar="SECONDS", help="limit on time (default: 30)")
    add("--verbose", type=size, nargs="?", const=1, metavar="K", help="log every K iterations")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--save", type=Path, metavar="FILE", help="write the last x as .npy or, otherwise, as text")


def run(options: argparse.Namespace) -> int:
    solver_class(options.method)
    if options.save and (options.save.is_dir() or not options.save.parent.is_dir()):
        raise ValueError(f"Cannot write {options.save}. Give --save a file in an existing folder.")
    given = {
        name: value for name in _SOLVER_OPTIONS if (value := getattr(options, name)) is not None
    }
    file = _python_file(options.target)
    # With --json, standard output holds nothing else, whatever the log or the user's code prints.
    with redirect_stdout(sys.stderr if options.json else sys.stdout), _blaming(file):
        model = _own_model(file, options) if file else _named_model(options)
        result = minimize(model, method=options.method, **given)
    print(_as_json(model, result) if options.json else f"{model.name}, n = {model.n}\n{result}")
    if options.save:
        save: Any = np.save if options.save.suffix.lower() == ".npy" else np.savetxt
        with open(options.save, "wb") as stream:
            save(stream, result.x)
    return 0 if result.success else 1


def _python_file(target: str) -> Path | None:
    if ":" not in target and not target.lower().endswith(".py"):
        return None
    path = Path(target.rpartition(":")[0] or target).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the function as path/to/file.py:name.")
    return path.absolute()


def _model_options(options: argparse.Namespace) -> dict[str, Any]:
    found = {"error": options.error}
    if options.formats is not None:
        found["formats"] = as_formats(options.formats.replace(",", " ").split())
    if options.x0 is not None:
        found["x0"] = read_x0(options.x0)
    return found


def _named_model(options: argparse.Namespace) -> Model:
    if options.grad:
        raise ValueError("--grad goes with FILE.py:FUNCTION. Test problems bring their gradient.")
    if options.bounds:
        raise ValueError("--bounds goes with FILE.py:FUNCTION. Use --lower and --upper here.")
    parameters = dict(_parameter(text) for given in options.param for text in given.split(","))
    chosen = _model_options(options) | {"parameters": parameters}
    model = problem(options.target, options.n, options.source, **chosen)
    if options.lower is None and options.upper is None:
        return model
    chosen["bounds"] = _bounds(options, model._bounds, model.n)
    return problem(options.target, options.n, options.source, **chosen)


def _bounds(options: argparse.Namespace, own: Bounds, n: int) -> Bounds:
    """--lower and --upper each replace that side of the problem's own."""
    lower = own.lower if options.lower is None else read_bound(options.lower, "lower", n)
    upper = own.upper if options.upper is None else read_bound(options.upper, "upper", n)
    return from_sides(lower, upper, n)


def _file_bounds(module: ModuleType, name: str | None, n: int) -> Bounds:
    """Only on request, as a file may have a variable `bounds` for some other purpose."""
    if name is not None and not hasattr(module, name):
        raise ValueError(f"{module.__file__} does not set {name}, which --bounds names.")
    return as_bounds(None if name is None else getattr(module, name), n)


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--param takes NAME=NUMBER, such as ALPHA=0.5, not {text!r}.") from None


def _own_model(file: Path, options: argparse.Namespace) -> Model:
    if options.n is not None or options.param or options.source != "builtin":
        raise ValueError("--n, --source and --param go with a test problem. Here --x0 sets n.")
    chosen, module = _model_options(options), _run_file(file)
    f = _function(module, options.target.rpartition(":")[2] if ":" in options.target else "")
    if chosen.setdefault("x0", getattr(module, "x0", None)) is None:
        raise ValueError(
            f"There is no start point. Give --x0 1,2 or the like, or set x0 in {file}."
        )
    n = as_start("x0", chosen["x0"]).size
    chosen["bounds"] = _bounds(options, _file_bounds(module, options.bounds, n), n)
    return Model(f, grad=_function(module, options.grad) if options.grad else None, **chosen)


def _run_file(file: Path) -> ModuleType:
    """As an import would, so that its neighbours import and its main block does not run."""
    name = "_mpr2nb_user_file"
    module = ModuleType(name)
    module.__file__ = str(file)
    sys.modules[name] = module
    sys.path.insert(0, str(file.parent))
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    return module


def _function(module: ModuleType, name: str) -> Any:
    if callable(found := getattr(module, name, None)):
        return found
    members = vars(module).items()
    own = [key for key, value in members if getattr(value, "__module__", "") == module.__name__]
    fault = f"has no function {name!r}" if name else "needs a function's name after a colon"
    raise ValueError(f"{module.__file__} {fault}. It defines {', '.join(own) or 'none'}.")


@contextmanager
def _blaming(file: Path | None) -> Iterator[None]:
    """Name the line of the user's file that an exception came through."""
    try:
        yield
    except SyntaxError as error:
        where = f"{error.filename}, line {error.lineno},"
        raise ValueError(f"{where} is not valid Python in UTF-8: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame.lineno for frame in frames if frame.filename == str(file)]
        if not own:
            raise
        raise ValueError(f"{file}, line {own[-1]}, raised {error!r}.") from error


def _as_json(model: Model, result: Result) -> str:
    facts = {"problem": model.name, "n": model.n, "formats": model.formats}
    facts |= {name: _finite(getattr(result, name)) for name in _RESULT_FIELDS}
    facts["counters"] = {name: dict(getattr(result.counters, name)) for name in _COUNTERS}
    facts["x"] = list(map(_finite, result.x.tolist()))
    facts["active_mask"] = result.active_mask.tolist()
    return json.dumps(facts, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
