"""What a benchmark measures, and what it takes for finished work."""

import json
import os
import subprocess
import sys
import threading
from functools import partial

import bench_cases as cases
import numpy as np
import pytest
import scipy.optimize

import mpr2nb as mp
from mpr2nb._base.digest import digest
from mpr2nb._bench import problems as _bench_problems
from mpr2nb._bench.records import Store
from mpr2nb._cli import main

pytestmark = pytest.mark.usefixtures("lasting_workers")
benchmark = partial(mp.benchmark, workers=1, progress=False)
START = np.array([-1.2, 1.0])


def test_rows_match_direct_solves():
    formats = ("float16", "float32", "float64")
    solvers = ["mpr2:mu_factor=0.1:eta0=0.01", partial(mp.lbfgs, memory=3), mp.NewtonSolver]
    runs = benchmark(solvers, ["rosenbr", ("ARWHEAD", 50)], formats=formats, max_iter=500)
    labels = ["mpr2:mu_factor=0.1:eta0=0.01", "lbfgs:memory=3", "newton"]
    assert list(runs["solver"]) == labels * 2 and list(runs["n"]) == [2] * 3 + [50] * 3
    direct = [
        partial(mp.mpr2, mu_factor=0.1, params=mp.MPR2Params(eta0=0.01)),
        solvers[1],
        mp.newton,
    ]
    for run, solve in zip(runs.itertuples(), direct * 2, strict=True):
        result = solve(mp.problem(run.problem, run.n, formats=formats), max_iter=500)
        assert (run.status, run.nit, run.nfev) == (result.status, result.nit, result.nfev)
        assert (run.fun, run.tolerance) == pytest.approx((result.fun, result.tolerance))
        assert run.grad_float16 == result.counters.grad["float16"]
        assert run.nhev == sum(result.counters.hess.values())
        assert run.modelled_energy == result.counters.modelled_energy()
        assert run.time > 0 and run.compile_time > 0 and not run.emulated


def test_peers_stop_at_the_first_iterate_that_passes():
    runs = benchmark("scipy-lbfgsb,scipy-cg,dfols", "ROSENBR,HAIRY", atol=1e-3, rtol=0)
    assert list(runs["status"]) == ["first_order"] * 5 + ["skipped"]
    assert (runs["grad_norm"][:5] <= 1e-3).all()
    for run, method in zip(runs.itertuples(), ("L-BFGS-B", "CG"), strict=False):
        path = []
        options = {"gtol": 1e-9} | ({"ftol": 0} if method == "L-BFGS-B" else {})
        given = {"jac": scipy.optimize.rosen_der, "callback": path.append, "options": options}
        scipy.optimize.minimize(scipy.optimize.rosen, START, method=method, **given)
        norms = np.linalg.norm([scipy.optimize.rosen_der(x) for x in path], axis=1)
        assert run.nit == 1 + np.argmax(norms <= 1e-3)
        assert run.nfev == run.njev == run.obj_float64 > run.nit
    assert runs["njev"][2] == 0 < runs["nfev"][2]


def test_peers_keep_the_limits():
    limits = {"max_iter": 4, "max_eval": 7, "max_time": 0}
    peers = ("scipy-lbfgsb", "scipy-cg", "dfols")
    runs = benchmark([(peer, {k: v}) for k, v in limits.items() for peer in peers], "ROSENBR")
    assert list(runs["status"]) == [name for name in limits for _ in peers]
    assert list(runs["nit"][:3]) == [4] * 3 and list(runs["nfev"][3:]) == [7] * 3 + [0] * 3


def test_the_derivative_free_method_runs_beside_dfols(tmp_path):
    solvers = "derivative-free,derivative-free:points=5:max_eval=9,dfols,lbfgs"
    runs = benchmark(solvers, "ROSENBR,HAIRY", atol=1e-3, rtol=0, out=tmp_path)
    assert list(runs["status"][:4]) == ["first_order", "max_eval", "first_order", "first_order"]
    assert list(runs["status"][4:7]) == ["skipped"] * 3 and list(runs["njev"][:3]) == [0] * 3
    values = []
    residuals = mp.problem("ROSENBR").residuals
    mp.least_squares(
        lambda x: values.append(scipy.optimize.rosen(x)) or residuals(x),
        START,
        method="derivative-free",
    )
    counts, falls = np.transpose(json.loads(runs["descent"][0])[1:])
    assert counts[-1] == runs["nfev"][0] and (np.diff(falls) < 0).all()
    assert falls == pytest.approx([values[int(count) - 1] for count in counts])
    profile = mp.report(tmp_path).data_profile(1e-5)
    assert list(profile.iloc[-1]) == [1, 0, 1, 1]
    needed = 1 + np.argmax(np.array(values) <= 1e-5 * values[0])
    assert profile["derivative-free"].idxmax() == needed / 3
    picture = tmp_path / "data.svg"
    assert main(["report", str(tmp_path), "--data-profile", str(picture), "--accuracy", ".1"]) == 0
    assert "0.1 of the fall" in picture.read_text()


def test_only_the_returned_point_is_trusted():
    def boasts(model, **options):
        return mp.Result(model.x0, fun=0.0, grad_norm=0.0, status=mp.Status.FIRST_ORDER)

    def knows(model, atol):
        assert atol == pytest.approx(1e-4 + 1e-6 * np.hypot(215.6, 88))
        model.obj(model.x0, "float32")
        return [1.0, 1.0]

    solvers = [boasts, knows, lambda model: [np.nan, 1], ("r2", {"f_target": 1.0})]
    runs = benchmark([*solvers, partial(len)], "ROSENBR", atol=1e-4, rtol=1e-6, repeats=2)
    assert list(runs["status"]) == ["unconfirmed", "first_order", "unknown", "unconfirmed", "error"]
    assert list(runs["success"]) == [False, True, False, False, False]
    assert runs["fun"][0] == pytest.approx(24.2) and runs["solver_status"][3] == "small_residual"
    assert (runs["obj_float32"][1], runs["nfev"][1], runs["njev"][1]) == (1, 1, 0)


@pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
def test_no_success_where_the_gradient_means_nothing():
    models = {
        "infinite": mp.Model(lambda x: np.sqrt(x[0]), [0.0]),
        "drowned": mp.Model(lambda x: 1e30 + float(str(x[0])), [1.0]),
    }
    runs = benchmark([cases.stays, "scipy-lbfgsb"], models)
    assert not runs["success"].any() and "not finite" in runs["message"][0]


def test_own_models_keep_their_settings_unless_a_solver_has_others():
    first = mp.Model(lambda x: (x[0] - 1) ** 4, [3.0], formats=("float16", "float64"))
    second = mp.Model(lambda x: (x[0] - 2) ** 2, [3.0])
    second.residuals = lambda x: x - 2
    solvers = [
        "mpr2",
        "mpr2:strict=true:error=interval",
        "mpr2:formats=float64",
        "dfols:error=interval",
    ]
    runs = benchmark(solvers, [first, second, first], atol=1e-3)
    assert list(runs["problem"]) == ["<lambda>"] * 4 + ["<lambda> #2"] * 4
    assert list(runs["formats"][:3]) == ["float16 float64"] * 2 + ["float64"]
    assert list(runs["certified"][:3]) == [False, True, False]
    assert list(runs["status"][3::4]) == ["skipped", "first_order"]


def test_a_problem_that_cannot_be_built_is_a_row():
    runs = benchmark("r2", "WOODS,ROSENBR,ARWHEAD:3", n=5, max_iter=1)
    assert list(runs["n"]) == [5, 2, 3] and list(runs["status"]) == ["error", *["max_iter"] * 2]
    assert "cannot have n = 5" in runs["message"][0]


def test_emulation_is_recorded():
    class Imitation(mp.Model):
        emulated = True

    runs = benchmark("mpr2,r2", Imitation(lambda x: np.sum((x - 1) ** 4), START), atol=1e-3)
    assert list(runs["emulated"]) == [True, False]


def redone(before, after):
    return list(after["finished"].isin(before["finished"]).map(lambda kept: not kept))


def test_changed_options_are_redone_and_the_old_runs_kept(tmp_path):
    def run(first="mpr2", **options):
        return benchmark({"a": first, "b": "r2"}, "CUBE", out=tmp_path, **{"max_iter": 9} | options)

    runs = run()
    assert redone(runs, run(max_iter=9.0, max_time=30, atol=2**-26)) == [False, False]
    assert redone(runs, run("mpr2:mu_factor=0.5")) == [True, False]
    assert redone(runs, run("mpr2:formats=float64")) == [True, False]
    changed = run(atol=1e3)
    assert redone(runs, changed) == [True, True] and mp.report(tmp_path).runs.equals(changed)
    assert run().equals(runs) and mp.report(tmp_path).runs.equals(runs)


def test_looser_guards_redo_only_the_failures_and_tighter_ones_everything(tmp_path):
    run = partial(benchmark, [cases.vanishes, "r2"], "CUBE", out=tmp_path)
    runs = run(deadline=50)
    assert redone(runs, run()) == [True, False]
    assert redone(runs, run(memory_mb=9000)) == [True, True]
    assert len(list(tmp_path.glob("replaced/*.old"))) == 2


@pytest.mark.filterwarnings("ignore::mpr2nb.BlackBoxWarning")
def test_changed_problems_are_redone(tmp_path):
    def models(data=1.0, power="2", start=3.0, far="0", file="1"):
        (tmp_path / "data").write_text(file)
        scope = {"np": np, "DATA": np.array([data]), "path": tmp_path / "data"}
        box = f"lambda x: x[0] ** 2 * float(path.read_text()) + (x[0] < -9) * {far}"
        compiled = mp.Model(eval(f"lambda x: np.sum((x - DATA) ** {power})", scope), [start])
        return {"compiled": compiled, "box": mp.Model(eval(box, scope), [3.0])}

    def run(**changes):
        return benchmark("r2", models(**changes), out=tmp_path / "out", max_iter=1)

    runs = run()
    assert redone(runs, run()) == [False, False]
    assert redone(runs, run(data=2.0, far="1")) == [True, True]
    assert redone(runs, run(power="4", file="2")) == [True, True]
    assert redone(runs, run(start=4.0)) == [True, False]


def test_a_built_in_problem_is_known_by_its_own_source_alone():
    source = (
        "K = 1\ndef inner(x): return K * x\n@start(2)\ndef one(x): return inner(x)\ndef two(): 4"
    )
    edits = ["/", "4/5", "K = 1/# a comment\nK = 1", "1/3", "2/3", "K */K +"]
    keys = [_bench_problems._source_digest(source.replace(*e.split("/")), "one") for e in edits]
    assert keys[0] == keys[1] == keys[2] and len(set(keys)) == 4


USER_CODE = """
import functools, dataclasses, numba, numpy as np, neighbour
TABLE = {"w": np.arange(3.0), "tags": {"a", "b", "c"}}
@dataclasses.dataclass
class Rule:
    rate: float = 0.5
    def step(self, x): return x * 7
@numba.njit
def compiled(x): return x + 11
@functools.lru_cache
def helper(k): return k * 13
def make(scale):
    def solve(model, rule=Rule()):
        return [solve, helper(scale), compiled, TABLE, neighbour.tweak, lambda: 17]
    return solve
solver = make(19)
"""
EDITS = ["3.0/4.0", '"c"/"d"', "0.5/0.6", "7\n/8\n", "11/12", "13/14", "17/18", "19/20", "23/24"]


def test_the_digest_follows_code_and_data_but_not_layout(tmp_path):
    """In fresh processes, whose hash seeds and addresses differ."""
    script = f"""
import sys, types
from mpr2nb._base.digest import digest
for edit in ["/", "def make/# a comment\\ndef make", *{EDITS}]:
    for name, code in (("neighbour", "def tweak(): return 23"), ("mine", {USER_CODE!r})):
        module = sys.modules[name] = types.ModuleType(name)
        exec(code.replace(*edit.split("/")), vars(module))
    print(digest(module.solver))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, text=True
        ).split()
        for seed in "12"
    )
    assert first == second and first[0] == first[1] and len(set(first)) == len(EDITS) + 1
    assert digest(np.zeros((2, 3))) != digest(np.zeros((3, 2))) and digest(1) != digest(1.0)


def test_the_digest_follows_imports_inside_a_function(tmp_path, monkeypatch):
    def solver(model):
        from imported_late import solve

        return solve(model)

    (tmp_path / "imported_late.py").write_text("solve = min")
    monkeypatch.syspath_prepend(tmp_path)
    before = digest(solver)
    assert digest(solver) == before
    (tmp_path / "imported_late.py").write_text("solve = max")
    assert digest(solver) != before


DAMAGE = {
    "cut short": lambda text: text[: len(text) // 2],
    "empty": lambda text: "",
    "other JSON": lambda text: "[1]",
    "missing field": lambda text: text.replace('"status"', '"state"'),
    "wrong type": lambda text: text.replace('"success": true', '"success": "yes"'),
    "wrong count": lambda text: text.replace('"float32": 0', '"float32": null'),
    "another run": lambda text: text.replace('"key": "', '"key": "0'),
}


def test_corrupt_files_are_named_and_redone(tmp_path):
    run = partial(benchmark, dict.fromkeys([*DAMAGE, "sound"], "lbfgs"), "CUBE", out=tmp_path)
    runs = run()
    (tmp_path / "notes.json").write_text("not ours")
    paths = [next(tmp_path.glob(f"*.{name.replace(' ', '_')}.*")) for name in DAMAGE]
    for path, damage in zip(paths, DAMAGE.values(), strict=True):
        path.write_text(damage(path.read_text()))
    for action in (lambda: mp.report(tmp_path).runs, run):
        with pytest.warns(UserWarning) as caught:
            after = action()
        assert {str(w.message).partition(" is corrupt")[0] for w in caught} == set(map(str, paths))
    assert redone(runs, after) == [True] * len(DAMAGE) + [False]
    assert len(mp.report(tmp_path).runs) == len(runs)

    paths[0].write_text(newer := json.dumps({"format": "mpr2nb-run", "format_version": 2}))
    with pytest.raises(ValueError, match="format version 2.*Upgrade"):
        run()
    assert paths[0].read_text() == newer and (tmp_path / "notes.json").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    store = Store(tmp_path)
    store.write("a.json", {"old": 1})

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        store.write("a.json", {"new": 2})
    assert [json.loads(path.read_text()) for path in tmp_path.iterdir()] == [{"old": 1}]


def test_shards_share_a_folder_and_cover_each_run_once(tmp_path):
    run = partial(benchmark, "r2,lbfgs", "CUBE,BEALE,ROSENBR", out=tmp_path, max_iter=1)
    parts = [run(shard=f"{k}/2") for k in (1, 2)]
    assert [list(part["problem"].unique()) for part in parts] == [["CUBE", "ROSENBR"], ["BEALE"]]
    whole = run()
    assert sorted(whole["finished"]) == sorted(time for part in parts for time in part["finished"])
    assert run(shard=(0, 2)).equals(parts[1])
    assert [len(run(shard=(k, 7))) for k in range(7)] == [0, 1, 1, 1, 1, 1, 1]
    assert list(run(shard="7/7")) == list(whole)


def test_provenance(tmp_path):
    benchmark("lbfgs:memory=4", "CUBE", out=tmp_path, max_time=np.inf)
    (record,) = (json.loads(path.read_text()) for path in tmp_path.iterdir())
    assert record["format_version"] == 1 and record["solver"]["options"] == {"memory": 4}
    assert record["settings"]["max_time"] is None and record["provenance"]["cpu"]
    versions = record["provenance"]["versions"]
    assert (versions["mpr2nb"], versions["numpy"]) == (mp.__version__, np.__version__)
    assert record["outcome"]["x"] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("solvers", "problems", "options", "words"),
    [
        ("mrp2", "CUBE", {}, "Did you mean 'mpr2'"),
        ("mpr2:mu_facter=1", "CUBE", {}, "Did you mean 'mu_factor'"),
        ("scipy-lbfgsb:maxcorr=5", "CUBE", {}, "no option 'maxcorr'. Did you mean 'maxcor'"),
        ("scipy-cg:maxcor=5", "CUBE", {}, "no option 'maxcor'"),
        ("dfols:rhobegin=1", "CUBE", {}, "Did you mean 'rhobeg'"),
        ("derivative-free:radius=0", "CUBE", {}, "radius must be"),
        ("derivative-free:save=x", "CUBE", {}, "no option 'save'"),
        ("mpr2:strict", "CUBE", {}, "has no value"),
        ("mpr2:atol=1", "CUBE", {}, "one stopping test"),
        ("r2,R2", "CUBE", {}, "Two solvers"),
        ([], "CUBE", {}, "no solvers"),
        ([3], "CUBE", {}, "A solver is a name"),
        ([(cases.stays, {"lock": threading.Lock()})], "CUBE", {}, "cannot be sent"),
        ("r2", "CUBBE", {}, "Did you mean CUBE"),
        ("r2", "CUBE:big", {}, "no size"),
        ("r2", "missing.txt", {}, "Cannot read missing.txt"),
        ("r2", [np.sum], {}, "Model"),
        ("r2", [], {}, "no problems"),
        ("r2", "CUBE", {"mu_factor": 1}, "no option 'mu_factor'"),
        ("r2", "CUBE", {"formats": "float8"}, "Unknown format"),
        ("r2", "CUBE", {"shard": "3/2"}, "I/N"),
        ("r2", "CUBE", {"shard": "0/0"}, "I/N"),
        ("r2", "CUBE", {"workers": 0}, "1 or more"),
        ("r2", "CUBE", {"deadline": 0}, "above 0"),
        ("r2", "CUBE", {"client": 4}, "Dask client"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    solvers, problems, options, words, tmp_path
):
    with pytest.raises((ValueError, TypeError), match=words):
        mp.benchmark(solvers, problems, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_importing_the_package_loads_none_of_this():
    heavy = {"pandas", "matplotlib", "dask", "tqdm", "psutil", "mpr2nb._bench"}
    script = f"import sys, mpr2nb; sys.exit(sorted({heavy} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", script], check=True)
