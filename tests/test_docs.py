"""The manual: its examples run, its links lead somewhere, and its reference is complete."""

import doctest
import enum
import inspect
import io
import re
import runpy
import sys
import types
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import mpr2nb as mp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

pytestmark = pytest.mark.usefixtures("lasting_workers")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    """The ```python blocks, padded so that a traceback names the page's own line."""
    text = page.read_text(encoding="utf-8")
    blocks = (block for block in FENCED.finditer(text) if block[1] == "python")
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub derives them from the headings."""
    headings = re.findall(r"^#+ +(.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("error::mpr2nb.BlackBoxWarning")
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = types.ModuleType("__main__")  # so that its functions pickle as a script's do
    monkeypatch.setitem(sys.modules, "__main__", script)
    for example in examples(page):
        exec(compile(example, str(page), "exec"), vars(script))


@each_page
def test_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", text):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


api = types.SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "write_api.py")))
PUBLIC = {
    name: thing
    for name, thing in api.public().items()
    if not (inspect.isclass(thing) and issubclass(thing, Warning | enum.Enum))
}
PUBLIC |= {
    f"{name}.{key}": member
    for name, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for key, member in api.members(cls).items()
    if callable(member)
}


def test_the_reference_is_what_the_docstrings_say():
    assert api.PAGE.read_text(encoding="utf-8") == api.page(), "Run scripts/write_api.py."


@pytest.mark.parametrize("name", PUBLIC)
def test_help_is_enough(name):
    parts, signature = api.sections(inspect.getdoc(PUBLIC[name])), inspect.signature(PUBLIC[name])
    heads = [head.partition(" : ")[0] for head, _ in api.entries(parts.get("Parameters", ""))]
    described = [each.lstrip("*") for head in heads for each in head.split(", ")]
    assert sorted(described) == sorted(signature.parameters.keys() - {"self"})
    gives_nothing = signature.return_annotation in (None, "None") or inspect.isclass(PUBLIC[name])
    assert ("Returns" in parts) != gives_nothing
    assert ">>>" in parts["Examples"]


def test_examples_in_docstrings_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), io.StringIO()
    texts = {api.sections(inspect.getdoc(each))["Examples"]: name for name, each in PUBLIC.items()}
    for text, name in texts.items():
        example = doctest.DocTestParser().get_doctest(text, {"mp": mp, "np": np}, name, name, 0)
        runner.run(example, out=report.write)
    assert runner.tries and not runner.failures, report.getvalue()
