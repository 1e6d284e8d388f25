"""Write docs/api.md from the docstrings. Usage: python scripts/write_api.py"""

import inspect
import re
from pathlib import Path

import mpr2nb as mp
from mpr2nb._base.options import PLACE, declared

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = """# API reference

These are all the public names of `mpr2nb`. The examples take it as `mp` and NumPy as `np`. Modules
whose names begin with an underscore are private, and `__version__` is the release. `help()` shows
the same text: this page is written from it by `python scripts/write_api.py`.
"""
# The folder that defines a name decides its section.
SECTIONS = {
    "_solvers": "Solving",
    "_fitting": "Least squares",
    "_models": "Models",
    "_base": "Counts",
    "strategies": "The module `strategies`",
    "_problems": "Test problems",
    "_bench": "Benchmarks",
    "_report": "Reports and plots",
    "_cli": "The cache",
}
FIRST = ("minimize", "Result", "Model")
ENVIRONMENT = """## Environment variables

| Variable | Effect |
|---|---|
| `MPR2NB_CACHE_DIR`, `MPR2NB_CACHE_MB` | the folder and the size limit of [the cache](objectives.md#the-cache) |
| `NUMBA_NUM_THREADS` | the most threads that a solve uses; `numba.set_num_threads` works too |
| `NUMBA_CPU_NAME`, `NUMBA_CPU_FEATURES` | the processor to compile for |
"""  # noqa: E501


def sections(text):
    """A numpydoc docstring's summary under "", and each section under its heading."""
    parts = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.M)
    return dict(zip(["", *parts[1::2]], (part.strip() for part in parts[::2]), strict=True))


def entries(section):
    """The head and the text of each entry."""
    found = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", section, re.M)
    return [(head, " ".join(text.split())) for head, text in found]


def groups(options):
    """The plain sets of options that a combined one is made of."""
    if options.__doc__:
        return [options]
    mine, known = declared(options).keys(), vars(inspect.getmodule(options)).values()
    sets = [each for each in known if hasattr(each, "__total__") and each.__doc__]
    return [each for each in sets if declared(each).keys() <= mine]


def cell(text):
    return text.replace("|", "\\|")


def table(title, rows):
    lines = [f"| {title} | | |", "|---|---|---|"]
    for head, text in rows:
        name, _, kind = head.partition(" : ")
        lines.append(f"| `{name}` | {cell(kind)} | {cell(text)} |")
    return "\n".join(lines)


def link(group):
    anchor = re.sub(r"[^\w -]", "", group.__doc__.lower()).replace(" ", "-")
    return f"[{group.__doc__.removeprefix('Options of ').replace('`', '')}](#{anchor})"


def describe(name, thing, level, used):
    own = vars(thing).get("_documented")
    template, options = own or (inspect.getdoc(thing), None)
    parts = sections(template.replace(PLACE + "\n", ""))
    text = [f"{'#' * level} `{name}`", parts[""]]
    for heading, title in (("Parameters", "Argument"), ("Attributes", "Attribute")):
        if rows := entries(parts.get(heading, "")):
            text.append(table(title, rows))
        if heading == "Parameters" and options:
            used.update(dict.fromkeys(groups(options)))
            text.append(f"It takes the options of {', '.join(map(link, groups(options)))}.")
    returned = (f"`{head}`: {what}" for head, what in entries(parts.get("Returns", "")))
    if "Returns" in parts:
        text.append("Returns " + " ".join(returned))
    if "Examples" in parts:
        text.append(f"```pycon\n{parts['Examples']}\n```")
    return text


def members(cls):
    """Its public methods and properties, without those that come from outside the package."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("mpr2nb")]
    found = {name: value for base in ours for name, value in vars(base).items() if name[0] != "_"}
    return {k: v for k, v in found.items() if inspect.isfunction(v) or isinstance(v, property)}


def public():
    named = {name: getattr(mp, name) for name in mp.__all__}
    named |= {f"strategies.{name}": getattr(mp.strategies, name) for name in mp.strategies.__all__}
    return {name: thing for name, thing in named.items() if callable(thing)}


def _section(thing):
    methods = members(thing).values() if inspect.isclass(thing) else ()
    source = next(filter(inspect.isfunction, [thing, *methods]), None)
    module = source.__globals__["__name__"] if source else thing.__module__
    return SECTIONS.get(module.partition(".")[2].partition(".")[0], "Solving")


def page():
    text, used, things = [HEAD.strip()], {}, public()
    solvers = [name for name in things if name.endswith("Solver")]
    order = sorted(things, key=lambda k: (k not in FIRST, inspect.isclass(things[k]), k))
    for title in dict.fromkeys(SECTIONS.values()):
        text.append(f"## {title}")
        for name in (name for name in order if _section(things[name]) == title):
            if name not in solvers:
                text += _with_members(name, things[name], used)
        if title == "Solving":
            listed = ", ".join(f"`{name}`" for name in solvers)
            text += ["### Solver objects", f"Each solver function has a class: {listed}."]
            text[-1] += "\nIt takes a model and keeps its memory between solves. Its methods take"
            text[-1] += " the function's options."
            text += _member_text("solver", things[solvers[0]].__mro__[-2], used)
    text.append("## Options\n\n`None` stands for the default.")
    for group in used:
        rows = [(f"{name} : {each.kind}", each.text) for name, each in declared(group).items()]
        text += [f"### {group.__doc__}", table("Option", rows)]
    return "\n\n".join([*text, ENVIRONMENT])


def _with_members(name, thing, used):
    inner = _member_text(name, thing, used) if inspect.isclass(thing) else []
    return describe(name, thing, 3, used) + inner


def _member_text(name, cls, used):
    found = members(cls)
    rows = [f"| `{k}` | {cell(v.__doc__)} |" for k, v in found.items() if isinstance(v, property)]
    text = ["\n".join(["| Property | |", "|---|---|", *rows])] if rows else []
    for key, value in found.items():
        text += describe(f"{name}.{key}", value, 4, used) if callable(value) else []
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
