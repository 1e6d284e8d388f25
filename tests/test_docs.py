"""The manual: its examples run, its links lead somewhere, and its reference is complete."""

import re
import sys
import types
from pathlib import Path
from urllib.parse import unquote

import pytest

import mpr2nb as mp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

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


def test_the_reference_names_everything_public():
    named = set(re.findall(r"`(\w+)", prose(ROOT / "docs" / "api.md")))
    model = mp.Model(lambda x: x @ x, [1.0])
    owners = (model, model.counters, mp.MPR2Solver(model))
    members = {name for owner in owners for name in dir(owner) if not name.startswith("_")}
    assert not {*mp.__all__, *mp.strategies.__all__, *members} - named - {*vars(mp.Strategy())}
