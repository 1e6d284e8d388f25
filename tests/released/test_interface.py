"""All that a program could use in release 0.1.0 is still there. Additions are free."""

import json
import re
from pathlib import Path

import interface
import pytest

import mpr2nb as mp

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1.0"
PINNED = json.loads((RELEASE / "interface.json").read_text())
UNFIT = object()  # no option takes it, so nothing is solved


def accepts_old_calls(old, new):
    if old is None or new is None:
        return old is None
    return (
        new["positional"][: len(old["positional"])] == old["positional"]
        and set(old["keyword"]) <= set(new["keyword"])
        and set(new["required"]) <= set(old["required"])
    )


@pytest.mark.parametrize(
    "new, accepted",
    [
        (lambda a, b=2, c=0, *, e=0, d=0: 0, True),
        (lambda b, a=0, *, d=0: 0, False),
        (lambda a, c=0, b=0, *, d=0: 0, False),
        (lambda a, b=0, *, e=0: 0, False),
        (lambda a, b, *, d=0: 0, False),
        (lambda a, /, b=0, *, d=0: 0, False),
    ],
)
def test_the_comparison_of_arguments(new, accepted):
    old = interface.arguments(lambda a, b=0, *, d=0: 0)
    assert accepts_old_calls(old, interface.arguments(new)) == accepted


def test_names_and_arguments():
    now, then = interface.names(mp.report(RELEASE / "runs")), PINNED["names"]
    assert not then.keys() - now.keys()
    assert not [name for name in then if not accepts_old_calls(then[name], now[name])]


def test_flags():
    assert not PINNED["flags"].items() - interface.flags().items()


@pytest.fixture(scope="module")
def model():
    return mp.problem("BEALE")


def is_known(function, name, value=UNFIT):
    try:
        function(**{name: value})
    except (TypeError, ValueError) as error:
        return not re.search("no option|unexpected keyword", str(error))
    return True


@pytest.mark.parametrize("method", PINNED["options"])
def test_options_of_the_solvers(method, model):
    solver = getattr(mp, method.replace("-", "_"))
    for call in (
        lambda **o: solver(model, **o),
        lambda **o: mp.minimize(model, method=method, **o),
    ):
        assert not is_known(call, "never")
        assert not [name for name in PINNED["options"][method] if not is_known(call, name)]


def test_options_of_the_model_pass_through():
    def minimize(**options):
        return mp.minimize(lambda x: x @ x, [], **options)  # an empty start is refused

    names = set(PINNED["model options"]["all"])
    assert not is_known(minimize, "never") and all(is_known(minimize, name) for name in names)
    assert all(is_known(lambda **o: mp.benchmark([], **o), n, None) for n in names - {"name"})
