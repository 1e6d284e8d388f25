"""Tables, profiles, the page and plots, and the commands that make them."""

import base64
import csv
import io
import json
import re
import shutil
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mpr2nb as mp

# Written by release 0.1.0. Never change it: later releases must go on reading it.
STORED = Path(__file__).parents[1] / "data" / "runs_v1"
FAILED = None


def made_up(rows):
    """Runs with the given columns, and the rest from a stored run that has no float16 in it."""
    template = mp.report(STORED).runs.query("solver == 'r2' and success").iloc[0].to_dict()
    return pd.DataFrame([template | {"obj_float64": 0, "grad_float64": 0} | row for row in rows])


def timed(table):
    return made_up(
        {"problem": problem, "solver": solver, "success": time is not FAILED}
        | {"time": 0.01 if time is FAILED else time}
        for problem, times in table.items()
        for solver, time in zip("abc", times, strict=False)
    )


def new_axes():
    return Figure().subplots()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_profile_worked_out_by_hand():
    times = {
        "P1": (1, 2, 4),  # ratios 1, 2, 4
        "P2": (6, 2, 2),  # 3, 1, 1
        "P3": (FAILED, 10, 5),  # inf, 2, 1: failing fast earns nothing
        "P4": (FAILED, FAILED, FAILED),  # it still counts among the five
        "P5": (0, 0, FAILED),  # 1, 1, inf
    }
    report = mp.report(timed(times))
    profile = report.profile("time")
    assert list(profile.index) == [1, 2, 3, 4]
    fifths = {"a": [2, 2, 3, 3], "b": [2, 4, 4, 4], "c": [2, 2, 2, 3]}
    assert (5 * profile).round(9).to_dict("list") == fifths
    assert list(report.profile(lambda run: run["time"] ** 2).index) == [1, 4, 9, 16]

    ax = report.plot_profile("time", new_axes())
    assert legend_of(ax) == ["a", "b", "c"] and ax.get_title() == "5 problems"
    for line, shares in zip(ax.lines, fifths.values(), strict=True):
        assert line.get_drawstyle() == "steps-post" and list(line.get_xdata()[:4]) == [1, 2, 3, 4]
        assert 5 * line.get_ydata() == pytest.approx([*shares, shares[-1]])


def test_data_profiles_worked_out_by_hand():
    def run(problem, n, solver, success, descent):
        counts = {"nfev": descent[-1][0], "njev": 0, "nhev": 0, "descent": json.dumps(descent)}
        return {"problem": problem, "n": n, "solver": solver, "success": success} | counts

    report = mp.report(
        made_up(
            [
                run("P", 1, "a", True, [[0, 110], [4, 19], [10, 10]]),
                run("P", 1, "b", False, [[0, 110], [2, 21], [6, 12]]),
                run("Q", 3, "a", False, [[0, 1], [4, 0.5]]),
                run("Q", 3, "b", True, [[0, 1], [8, 0]]),
            ]
        )
    )
    by_test = report.data_profile()
    assert list(by_test.index) == [0, 2, 5]
    assert by_test.to_dict("list") == {"a": [0, 0, 0.5], "b": [0, 0.5, 0.5]}
    by_fall = report.data_profile(0.1)  # f must reach 20 on P, and 0.1 on Q
    assert list(by_fall.index) == [0, 2, 3]
    assert by_fall.to_dict("list") == {"a": [0, 0.5, 0.5], "b": [0, 0.5, 1]}
    ax = report.plot_data_profile(0.1, new_axes())
    assert legend_of(ax) == ["a", "b"] and list(ax.lines[1].get_ydata()) == [0, 0.5, 1, 1]
    assert "Data profile for 1e-05 of the fall" in report.html()
    with pytest.raises(ValueError, match="accuracy must be above 0"):
        report.data_profile(2)


def test_runs_without_descents_have_a_data_profile_only_for_the_stopping_test():
    report = mp.report(STORED)
    assert report.data_profile().iloc[-1].equals(report.profile("evaluations").iloc[-1])
    with pytest.raises(ValueError, match="how f fell"):
        report.data_profile(1e-3)


def test_profile_costs():
    costs = {"nfev": 4, "njev": 4, "nhev": 0, "modelled_time": 8, "modelled_energy": 8}
    cheaper = {"nfev": 6, "njev": 4, "nhev": 2, "modelled_time": 4, "modelled_energy": 2}
    report = mp.report(made_up([{"solver": "a"} | costs, {"solver": "b"} | cheaper]))
    expected = {"evaluations": 1.5, "modelled-time": 2, "modelled_energy": 4, "njev": 1}
    assert {cost: report.profile(cost).index[-1] for cost in expected} == expected
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        report.profile("tmie")
    with pytest.raises(ValueError, match="cost of a on quartic must be a number, 0 or more"):
        report.profile(lambda run: -1.0)


def test_a_profile_leaves_out_problems_that_not_all_have_tried():
    report = mp.report(timed({"P1": (1, 2), "unfinished": (1,)}))
    assert report.profile().to_dict("list") == {"a": [1, 1], "b": [0, 1]}
    assert "1 left out" in report.plot_profile(ax=new_axes()).get_title()
    nothing = mp.report(timed({"P1": (1, 2), "P2": (1, 2)}).iloc[1:3])
    with pytest.raises(ValueError, match="no problem that every solver has tried"):
        nothing.profile()
    assert "no problem that every" in nothing.html()


def test_savings_worked_out_by_hand():
    r2 = {"solver": "base", "obj_float64": 100, "grad_float64": 50, "time": 2.0}
    ours = {"solver": "ours", "method": "mpr2", "time": 3.0}
    solved = {"obj_float16": 64, "obj_float32": 40, "obj_float64": 4, "grad_bfloat16": 80}
    gave_up = {"problem": "hard", "success": False, "status": "exception", "obj_float64": 10}
    runs = made_up([r2, ours | solved, r2 | {"problem": "hard"}, ours | gave_up])
    both, everything = (row for _, row in mp.report(runs).savings().iterrows())
    names = ["problems", "f_time", "f_energy", "g_time", "g_energy", "measured_time"]
    assert list(both[names]) == pytest.approx([1, 1 - 40 / 100, 1 - 18 / 100, 0.6, 0.9, -0.5])
    assert list(everything[names]) == pytest.approx([2, 0.75, 0.86, 0.8, 0.95, -0.5])
    assert mp.report(runs, baseline="ours").savings()["f_time"][0] == pytest.approx(-1.5)

    summary = mp.report(runs).summary().iloc[1]
    assert (summary["solved"], summary["runs"], summary["unsolved"]) == (1, 2, "1 exception")
    assert summary["share_16"] == pytest.approx(144 / 198)
    with pytest.raises(ValueError, match="need a baseline"):
        mp.report(runs.assign(method="mpr2")).savings()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"atol": 1.0}, "stopping tests"),
        ({"cpu": "other"}, "CPUs"),
        ({"version": "9"}, "releases"),
        ({"problem_digest": "0"}, "quartic changed"),
        ({"solver": "r2"}, "left out"),
        ({"solver": "r2", "n": 3, "options": "other"}, "options differ"),
    ],
)
def test_what_does_not_compare_is_noted(change, words):
    with pytest.warns(UserWarning, match=words):
        assert words in mp.report(made_up([{}, {"solver": "b"} | change])).html()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


NAMES = ["_a|b*&$x^{2$~#%\\end", '=HYPERLINK("x")', "<script>alert(1)</script>", "[x](y)\n\x1b[1m"]


@pytest.fixture(scope="module")
def hostile():
    rows = [{"problem": p, "solver": s, "message": s} for p in NAMES[:2] for s in NAMES]
    return mp.report(made_up(rows + [rows[2] | {"problem": "-1+1", "success": False}]))


def test_names_stay_text_in_tables(hostile):
    text, markdown, latex = (hostile.table("runs", format=f) for f in ("text", "markdown", "latex"))
    assert len(text.splitlines()) == 10 and "\x1b" not in text
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {12}
    assert r"\_a\|b\*\&\$x^{2\$\~#%\\end" in markdown and r"\<script\>" in markdown
    assert r"\[x\](y)" in markdown and "first_order" in markdown
    escaped = (
        r"\_a\textbar{}b{*}\&\$x\textasciicircum{}\{2\$\textasciitilde{}\#\%\textbackslash{}end"
    )
    assert escaped in latex and r"\textless{}script" in latex and "{[}x{]}" in latex

    rows = list(csv.DictReader(io.StringIO(hostile.table(format="csv"))))
    assert [row["solver"] for row in rows[:3]] == [NAMES[0], "'" + NAMES[1], NAMES[2]]
    assert (len(rows), rows[1]["message"], rows[-1]["problem"]) == (9, "'" + NAMES[1], "'-1+1")
    negative = mp.report(made_up([{"fun": -1 / 3}])).table(format="csv")
    assert float(next(csv.DictReader(io.StringIO(negative)))["fun"]) == -1 / 3


def test_the_page_is_self_contained_and_names_stay_text(hostile, tmp_path):
    hostile.html(tmp_path / "page.html", "nit")
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert set(NAMES[:3]) <= set(page.texts)
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 6
    for source in sources:
        kind, _, content = source.partition(",")
        assert kind == "data:image/svg+xml;base64" and b"<script" not in base64.b64decode(content)
    assert legend_of(hostile.plot_profile(ax=new_axes()))[:3] == NAMES[:3]


def labelled(labels):
    return mp.report(made_up({"solver": label, "method": "custom"} for label in labels))


def test_no_two_solvers_have_the_same_line():
    lines = labelled(map(str, range(60))).plot_profile(ax=new_axes()).get_lines()
    assert len({(k.get_color(), k.get_linestyle(), k.get_marker()) for k in lines}) == 60


@pytest.mark.filterwarnings("error:Glyph")
def test_a_label_falls_back_on_a_font_that_has_its_characters():
    """Matplotlib's default lacks this one, and the STIX fonts that come with it have it."""
    labelled(["\N{SCRIPT SMALL G}"]).plot_profile(ax=new_axes()).figure.savefig(io.BytesIO())


def test_boxes_for_characters_are_explained():
    with pytest.warns(UserWarning, match="no font with all the characters of '\u6c42.*Install"):
        labelled(["\u6c42\u89e3\U0002fa1f"]).plot_profile(ax=new_axes())


def test_emulated_runs_are_marked_everywhere():
    report = mp.report(STORED)
    for name in ("runs", "summary", "savings"):
        for style in ("text", "markdown", "latex"):
            marked = re.findall(r"(\S+) \(emulated\)", report.table(name, format=style))
            assert set(marked) == {"α"}
        table = pd.read_csv(io.StringIO(report.table(name, format="csv")))
        assert set(table["solver"][table["emulated"]]) == {"mpr2 α"}
    assert Page(report.html()).texts.count("mpr2 α (emulated)") == 5
    assert legend_of(report.plot_profile(ax=new_axes()))[1] == "mpr2 α (emulated)"
    assert "mpr2 α (emulated)" in repr(report)
    assert "r2 (emulated)" in mp.report(STORED, "mpr2 α").table("savings")


def test_format_version_1_opens_whole(recwarn):
    runs = mp.report(STORED).runs.set_index(["problem", "solver"])
    records = [json.loads(path.read_bytes()) for path in STORED.iterdir()]
    assert len(runs) == len(records) == 8 and not recwarn
    for record in records:
        run = runs.loc[record["problem"]["label"], record["solver"]["label"]]
        stored = record["outcome"] | record["settings"] | record["provenance"]
        stored["formats"] = " ".join(stored["formats"])
        stored["solver_status"] = stored["solver_status"] or ""
        for kind, counts in (stored.pop("counters") or {}).items():
            stored |= {f"{kind}_{fmt}": count for fmt, count in counts.items()}
        shown = [name for name in stored if name in runs]
        assert len(shown) >= 21 and json.loads(run["options"]) == record["solver"]["options"]
        for name in shown:
            assert pd.isna(run[name]) if stored[name] is None else run[name] == stored[name]
    assert list(runs.loc["quartic", "mpr2 α"][["nfev", "modelled_time"]]) == [25, 15.5]


@pytest.mark.filterwarnings("ignore:The runs were made with different")
def test_a_version_1_folder_can_be_added_to(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "runs")
    mp.benchmark("r2", "BEALE,CUBE", out=folder, max_iter=200, workers=1, progress=False)
    assert len(list(folder.glob("*.json"))) == len(mp.report(folder).runs) == 9


@pytest.fixture(scope="module")
def solved():
    model = mp.problem("ROSENBR")
    return model, mp.mpr2_lbfgs(model, history="x")


@pytest.mark.parametrize(("y", "column"), [("grad_norm", "g_format"), ("f", "f_format")])
def test_convergence_is_coloured_by_format(solved, y, column):
    history, ax = solved[1].history, mp.plot_convergence(solved[1], new_axes(), y=y)
    assert legend_of(ax)[:2] == ["float32", "float64"] and ax.get_yscale() != "linear"
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    for line in ax.lines[:2]:
        own = history[column] == line.get_label()
        assert np.array_equal(line.get_xydata()[1::3].T, [history["nit"][own], history[y][own]])


def test_the_path_lies_over_true_contours(solved):
    model, result = solved
    before, ax = model.counters, mp.plot_path(model, result, new_axes())
    assert model.counters == before
    drawn = {tuple(point) for line in ax.lines[:2] for point in line.get_xydata()[1::3]}
    assert drawn == set(map(tuple, result.history["x"]))
    (contours,) = ax.collections
    for point in contours.get_paths()[-1].vertices[::20]:
        assert model.obj(point) == pytest.approx(contours.levels[-1], rel=0.02)


def test_plots_of_odd_runs(solved):
    at_rest = mp.Model(lambda x: x @ x, [0.0, 0.0])
    result = mp.mpr2(at_rest, history="x")
    result.emulated, result.history["g_format"] = True, np.array(["float32"])
    for ax in (mp.plot_path(at_rest, result, new_axes()), mp.plot_convergence(result, new_axes())):
        ax.figure.savefig(io.BytesIO())
        assert legend_of(ax)[0] == "float32 (emulated)"
    with pytest.raises(ValueError, match="history=True"):
        mp.plot_convergence(mp.mpr2(at_rest))
    with pytest.raises(ValueError, match='history="x"'):
        mp.plot_path(at_rest, mp.mpr2(at_rest, history=True))
    with pytest.raises(ValueError, match="2 variables, not 4"):
        mp.plot_path(mp.problem("WOODS", 4), solved[1])


MINE = """
import numpy as np
import mpr2nb as mp
from mine_centre import CENTRE
print("loading")
x0 = [0.0, 0.0]
def bowl(x):
    return np.sum((x - CENTRE) ** 2)
models = {"shifted": mp.Model(bowl, [1.0, 1.0])}
def guess(model, value):
    return np.full(model.n, value)
def broken(model):
    raise RuntimeError("on purpose")
def effort(run):
    return run["nfev"] + 10 * run["njev"]
"""


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MINE)
    Path("mine_centre.py").write_text("CENTRE = 3.0")
    Path("list.txt").write_text("# small\nwoods 8\n", encoding="utf-16")
    return command


def test_bench_then_report(run):
    solvers = "r2,low=mpr2:formats=float16+float64,mine.py:guess:value=3"
    problems = "CUBE,list.txt mine.py:bowl,mine.py:models"
    line = f"bench --solvers {solvers} --problems {problems} --workers 2 --max-iter 1e3 --out d"
    status, out, err = run(line)
    assert status == 0 and "12/12" in err and "loading" not in out
    assert [line.split()[0] for line in out.splitlines()[1:]] == ["r2", "low", "guess:value=3"]

    status, out, err = run("report d --format csv")
    runs = pd.read_csv(io.StringIO(out)).set_index(["problem", "solver"])
    assert (status, err, len(runs)) == (0, "", 12) and runs["n"]["WOODS", "r2"] == 8
    assert runs["success"]["shifted", "guess:value=3"] and runs["obj_float16"]["CUBE", "low"] > 0
    assert run("report d")[1].count("solver") == 3
    assert run("report d --table savings --baseline low --format latex")[1].count(r"\\") == 5
    assert run("report d --html d/a.html --profile a.pdf --cost mine.py:effort")[:2] == (0, "")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    assert "Profile of effort" in Path("d/a.html").read_text(encoding="utf-8")


def test_bench_filters_and_reports_broken_runs(run):
    line = "bench --solvers mine.py:broken --problems CUBE,WOODS --max-n 2 --out d --quiet"
    status, out, err = run(line)
    assert (status, out) == (1, "")
    assert "broken on CUBE: RuntimeError: on purpose" in err and "1 of 1 runs" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("bench --solvers r2", "--out"),
        ("bench --solvers r2 --problems NOPE --out d", "no problem 'NOPE'"),
        ("bench --solvers r2 --problems lost.csv --out d", "Cannot read lost.csv"),
        ("bench --solvers r2 --max-n 1 --out d", "no problems"),
        ("bench --solvers r2,r2 --out d", "LABEL=r2"),
        ("bench --solvers mine.py:gues --out d", "It defines"),
        ("bench --solvers lost.py:f --out d", "no file lost.py"),
        ("bench --solvers r2 --problems mine.py:CENTRE --out d", "or a Model"),
        ("bench --solvers r2 --out mine.py", "Cannot write"),
        ("bench --solvers r2 --out d --interface lo", "goes with --cluster"),
        ("bench --solvers r2 --out d --scheduler odd://127.0.0.1:1", "No Dask scheduler"),
        ("report lost", "no folder"),
        ("report .", "holds no runs"),
        (f"report {STORED} --baseline r3", "No solver is labelled"),
        (f"report {STORED} --html lost/a.html", "Cannot write"),
        (f"report {STORED} --profile a", "type"),
        (f"report {STORED} --cost nit", "--profile"),
        (f"report {STORED} --format csv --table runs --table summary", "one table"),
    ],
)
def test_command_errors(run, line, words):
    status, out, err = run(line)
    assert (status, out) == (2, "") and words in err.splitlines()[-1]
