"""Drawn programs against Python. `scripts/sweep_programs.py` draws many more."""

import ast
import builtins
import collections
import functools
import importlib
import re

import numpy as np
import pandas as pd
import pytest
from drawn_calls import GROUPS, NAMES
from drawn_programs import WEIGHTS, outcome

import mpr2nb as mp
from mpr2nb._compiler.capture import builtins as our_builtins
from mpr2nb._compiler.library.registry import METHODS, PROVIDED

WITHOUT_NUMBA = {group: weight for group, weight in WEIGHTS.items() if group != "numba"}


@pytest.mark.parametrize("start", range(0, 120, 40))
def test_drawn_programs_agree(start):
    seeds = range(start, start + 40)
    results = [outcome(seed, optimized=seed % 40 == 0, groups=WITHOUT_NUMBA) for seed in seeds]
    assert not [text for kind, text in results if kind in ("mismatch", "error")]
    assert collections.Counter(kind for kind, _ in results)["agrees"] >= 25


def test_a_wrong_value_is_noticed(monkeypatch):
    monkeypatch.setattr(our_builtins, "apply", lambda name, first, second: second)
    kinds = {outcome(seed, first="max(x[0], x[1])", groups={"updates": 1})[0] for seed in range(6)}
    assert "mismatch" in kinds


def _resolved(dotted):
    first, *rest = dotted.split(".")
    start = NAMES.get(first) or getattr(builtins, first, None)
    return functools.reduce(lambda owner, name: getattr(owner, name, None), rest, start)


def test_every_provided_function_is_drawn():
    mp.Model(lambda x: x[0], [1.0])  # the first capture fills the registry
    templates = [re.sub(r"\{(op|cmp)\}", "+", text) for group in GROUPS.values() for text in group]
    nodes = [node for text in templates for node in ast.walk(ast.parse(re.sub("[{}]", "", text)))]
    named = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute | ast.Name)]
    used = [_resolved(name) for name in named] + [super]  # which the class `Scaled` calls
    missing = []
    for key in PROVIDED:
        module, _, name = key.rpartition(".") if isinstance(key, str) else ("", "", "")
        function = getattr(importlib.import_module(module), name) if module else key
        is_ours = getattr(function, "__module__", "").startswith("mpr2nb")
        if not is_ours and not any(function is thing for thing in used):
            missing.append(key)
    methods = {
        n.attr for n in nodes if isinstance(n, ast.Attribute) and not _resolved(ast.unparse(n))
    }
    assert not missing and not METHODS.keys() - methods


def test_a_write_to_a_series_through_out_is_not_lost():
    counts = pd.Series([0.0, 1, 3])

    def f(x):
        scaled = counts * 10
        np.multiply(scaled, 0.25, out=scaled)
        return np.vdot(scaled, x)

    with pytest.warns(mp.BlackBoxWarning, match="`out` beside a pandas"):
        assert mp.Model(f, np.ones(3), check=False).obj(np.ones(3)) == f(np.ones(3))
