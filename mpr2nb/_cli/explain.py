"""`mpr2nb explain`: what the compiler makes of a function."""

import argparse
import warnings
from pathlib import Path

from mpr2nb._models.model import Model
from mpr2nb._models.notices import BlackBoxWarning
from mpr2nb._models.objective import BlackBoxObjective

from .files import UserFiles, is_reference
from .solve import _blaming, _function
from .start_files import read_x0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("target", metavar="FILE.py:NAME", help="a function or a Model in a Python file")
    add("--x0", help="the start: numbers such as 1,2, or a text, CSV or .npy file")
    add("--grad", metavar="FUNCTION", help="a hand-written gradient in the same Python file")
    add("--llvm", action="store_true", help="also print the LLVM code")


def run(options: argparse.Namespace) -> int:
    if not is_reference(options.target):
        raise ValueError(f"Give the function as path/to/file.py:name, not {options.target!r}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlackBoxWarning)  # the explanation says it all
        model = _model(options)
        print(model.explain(options.llvm))
    return int(isinstance(model._objective, BlackBoxObjective))


def _model(options: argparse.Namespace) -> Model:
    module, name, _ = UserFiles().find(options.target)
    if isinstance(found := getattr(module, name), Model):
        if options.x0 is not None or options.grad:
            raise ValueError(f"{name} is a Model, with its own start and gradient: set them there.")
        return found
    f, grad = _function(module, name), _function(module, options.grad) if options.grad else None
    x0 = getattr(module, "x0", None) if options.x0 is None else read_x0(options.x0)
    if x0 is None:
        raise ValueError(
            "There is no start point, which sets the number of variables. Give --x0 1,2 or the "
            f"like, or set x0 in {module.__file__}."
        )
    with _blaming(Path(str(module.__file__))):
        return Model(f, x0, grad=grad, name=name)
