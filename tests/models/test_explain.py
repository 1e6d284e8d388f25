"""`Model.explain` and `mpr2nb explain`."""

import itertools
import pickle
import re
import textwrap

import numpy as np
import pytest
from spy_objective import Spy

import mpr2nb as mp

X = np.linspace(0.2, 1.3, 300)


def chain(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 - (1 - x[:-1]) / (2 * x[0]) + (-x[1:]) ** 3)


def recurrence(x):
    state = 1.0
    for value in x[::-2]:
        state = np.sin(state * value) if 0.5 < value < 1 else abs(state - value)
    while state < 5:
        state = state * x[-1] + 1
    return state


def spectrum(x):
    return abs(np.roots(x)[0])


@pytest.mark.parametrize("f", [chain, recurrence])
def test_each_listing_is_python_that_computes_the_function(f):
    model = mp.Model(f, X)
    listings = re.findall(r"^[123]\. .*\n\n((?:    .*\n)+)", model.explain(), re.MULTILINE)
    assert len(listings) == 3
    names = vars(np) | {"empty": np.zeros, "count": itertools.count}
    for stage, body in enumerate(listings):
        exec("def listed(x):\n" + body, names)
        found = names["listed"](X)
        assert (found[0] if stage else found) == pytest.approx(f(X))
        assert not stage or found[1] == pytest.approx(model.grad(X))


def test_it_shows_well_at_a_prompt():
    model = mp.Model(chain, X)
    assert repr(model.explain()) == model.explain() and "chain compiled" in model.explain()
    assert "fmul double" in model.explain(llvm=True) and "fmul" not in model.explain()
    assert "its own code" in mp.Model(Spy(2), [1, 1]).explain()


def test_a_black_box_says_where_and_why_even_from_a_pickle():
    with pytest.warns(mp.BlackBoxWarning):
        text = pickle.loads(pickle.dumps(mp.Model(spectrum, X))).explain()
    assert re.search(r"(?s)did not compile.*numpy.roots.*test_explain.py, line.*return abs", text)


def test_the_command(command, tmp_path, monkeypatch):
    source = """
        import numpy as np, mpr2nb
        def f(x): return x @ x
        def box(x): return np.linalg.eigvals(np.diag(x))[0]
        model = mpr2nb.Model(f, [1.0, 2.0, 3.0])
    """
    (tmp_path / "mine.py").write_text(textwrap.dedent(source))
    monkeypatch.chdir(tmp_path)
    for line, status, text in [
        ("mine.py:f --x0 1,2", 0, "f compiled. It has n = 2"),
        ("mine.py:model --llvm", 0, "define i32"),
        ("mine.py:box --x0 1,2", 1, "mine.py, line 4"),
        ("mine.py:f", 2, "no start point"),
        ("mine.py:g", 2, "It defines f, box, model"),
        ("mine.py:model --x0 1", 2, "its own start"),
        ("ROSENBR", 2, "file.py:name"),
    ]:
        found, out, err = command(f"explain {line}")
        assert found == status and text in (err if status == 2 else out)
        assert status == 2 or not err
