"""The public interface as plain data: names, arguments, options and flags."""

import argparse
import importlib
import inspect

import mpr2nb as mp

COMMANDS = ("solve", "problems", "bench", "report", "cache")


def arguments(function):
    """Those that may be given by position, those by keyword, and those that must be given."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [p for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    positional = [p for p in given if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return {
        "positional": ["*" if p.kind is p.VAR_POSITIONAL else p.name for p in positional],
        "keyword": [p.name for p in named if p.kind is not p.POSITIONAL_ONLY],
        "required": [p.name for p in named if p.default is p.empty],
    }


def _members(owner):
    members = {name: inspect.getattr_static(owner, name) for name in dir(owner) if name[0] != "_"}
    return {name: arguments(v) if inspect.isfunction(v) else None for name, v in members.items()}


def names(report):
    """Every public name, with its arguments if it is a function."""
    model = mp.problem("BEALE")
    found = {name: getattr(mp, name) for name in mp.__all__}
    found |= {f"strategies.{name}": getattr(mp.strategies, name) for name in mp.strategies.__all__}
    found = {name: None if name == "Status" else arguments(v) for name, v in found.items()}
    owners = {name: getattr(mp, name)(model) for name in mp.__all__ if name.endswith("Solver")}
    owners |= {"state": mp.MPR2Solver(model).state, "Model": model, "Report": report}
    owners |= {"Result": mp.Result(model.x0), "Counters": model.counters}
    owners |= {"MPR2Params": mp.MPR2Params(), "Strategy": mp.Strategy()}
    owners |= {"GradientCheck": mp.check_gradient(model)}
    for label, owner in owners.items():
        found |= {f"{label}.{name}": value for name, value in _members(owner).items()}
    found |= {f"Status.{status.name}={status.value}": None for status in mp.Status}
    return found | {f"column {name}": None for name in report.runs}


def flags():
    """For each command its flags, each with whether it takes a value, and its choices."""
    found = {}
    for command in COMMANDS:
        parser = importlib.import_module("mpr2nb._cli")._parser([command])
        choice = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
        for name, level in (("", parser), (f"{command} ", choice.choices[command])):
            for place, action in enumerate(a for a in level._actions if not a.option_strings):
                choices = action.choices or ()
                found |= {f"{name}argument {place} {word}".strip(): True for word in ("", *choices)}
            for action in level._actions:
                for flag in action.option_strings:
                    found[name + flag] = action.nargs != 0
                    found |= {f"{name}{flag} {word}": True for word in action.choices or ()}
    return found
