"""Options, declared once: for their checks, for editors, for `help()` and for the manual.

A set of options is a TypedDict whose fields are `Annotated[type, Option(...)]`.
"""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import starmap
from typing import Any, TypeVar, get_args

from .inputs import Check

F = TypeVar("F", bound=Callable[..., Any])
PLACE = "{options}"  # the line of a docstring at which they are listed
_WIDTH = 84


def unchecked(name: str, value: Any) -> Any:
    """For an option whose check needs the model."""
    return value


@dataclass(frozen=True)
class Option:
    kind: str  # its type and default, as numpydoc writes them
    text: str
    check: Check = unchecked


@cache
def declared(options: Any) -> dict[str, Option]:
    return {name: get_args(field)[1] for name, field in options.__annotations__.items()}


def checks(options: Any) -> dict[str, Check]:
    return {name: option.check for name, option in declared(options).items()}


@cache
def _entry(name: str, option: Option) -> str:
    text = textwrap.indent(textwrap.fill(option.text, _WIDTH, break_on_hyphens=False), "    ")
    return f"{name} : {option.kind}\n{text}"


def documented(options: Any) -> Callable[[F], F]:
    """List the options in the docstring, and in the signature in the place of `**options`."""

    def decorate(target: Any) -> Any:
        template = inspect.cleandoc(target.__doc__ or "")
        # An argument that the function describes for itself is not listed again.
        before = template.partition(PLACE)[0]
        listed = {k: v for k, v in declared(options).items() if f"\n{k} :" not in before}
        target.__doc__ = template.replace(PLACE, "\n".join(starmap(_entry, listed.items())))
        target._documented = template, options
        signature = inspect.signature(target)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        if len(own) < len(signature.parameters):
            keyword = inspect.Parameter.KEYWORD_ONLY
            own += [inspect.Parameter(name, keyword, default=None) for name in listed]
            target.__signature__ = signature.replace(parameters=own)
        return target

    return decorate
