"""Nothing is lost, on local processes and on a Dask scheduler with worker processes on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import bench_cases as cases
import dask
import dask_jobqueue
import numpy as np
import psutil
import pytest
from bench_cases import eventually, is_gone
from distributed import Client, LocalCluster

import mpr2nb as mp
from mpr2nb._bench.dask import listening
from mpr2nb._cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="signals and process trees")


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    # With no failure allowed, Dask blames a death on bystanders at the first chance.
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        started = LocalCluster(n_workers=2, threads_per_worker=2, **loopback)
    with started:
        yield started


@pytest.fixture(params=["local", "dask"])
def where(request):
    if request.param == "local":
        return {"workers": 1}
    return {"client": request.getfixturevalue("cluster").scheduler_address}


def our_workers():
    def is_ours(process):
        try:
            return "_bench.worker" in " ".join(process.cmdline())
        except psutil.Error:
            return False

    return list(filter(is_ours, psutil.Process().children(recursive=True)))


def test_each_failure_is_a_row_and_the_rest_go_on(where, tmp_path):
    expected = {
        cases.raises: ("error", "KeyError: 'no such thing'"),
        cases.exits: ("error", "SystemExit: 3"),
        cases.segfaults: ("crashed", "SIGSEGV"),
        cases.vanishes: ("crashed", "status 7"),
        cases.is_killed: ("killed", "SIGKILL"),
        "mpr2-lbfgs": ("first_order", "within the tolerance"),
    }
    runs = mp.benchmark(list(expected), "ROSENBR", out=tmp_path, **where)
    for run, (status, words) in zip(runs.itertuples(), expected.values(), strict=True):
        assert (run.status, run.success, run.n) == (status, status == "first_order", 2)
        assert words in run.message
    assert "in raises" in runs["output"][0] and "in segfaults" in runs["output"][2]
    assert mp.report(tmp_path).runs.equals(runs)
    assert not our_workers()

    again = mp.benchmark(list(expected), "ROSENBR", out=tmp_path, **where)
    assert list(again["solver"][again["finished"] != runs["finished"]]) == ["is_killed"]
    again = mp.benchmark([cases.raises, "mpr2-lbfgs"], "ROSENBR", out=tmp_path, retry=True, **where)
    assert list(again["finished"].isin(runs["finished"])) == [False, True]


def test_a_hung_run_and_its_children_end_at_the_deadline(where):
    runs = mp.benchmark([cases.hangs, "r2"], "DENSCHNA", deadline=2, **where)
    assert list(runs["status"]) == ["deadline", "first_order"]
    assert runs["time"][0] >= 2
    eventually(lambda: is_gone(runs["output"][0]))


def test_the_memory_cap(where):
    runs = mp.benchmark([cases.grows, "r2"], "DENSCHNA", memory_mb=500, **where)
    assert list(runs["status"]) == ["memory", "first_order"]
    assert "cap of 500 MB" in runs["message"][0]


def test_a_run_is_not_blamed_for_the_memory_of_earlier_ones():
    runs = mp.benchmark(dict.fromkeys("ab", cases.hoards), "DENSCHNA", memory_mb=500, workers=1)
    assert list(runs["status"]) == ["unknown", "unknown"]


def test_workers_stay_warm(where):
    runs = mp.benchmark(dict.fromkeys("abcdefgh", cases.tells_pid), "ROSENBR", **where)
    pids = set(map(int, runs["output"]))
    assert len(pids) <= where.get("workers", 4) and os.getpid() not in pids


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_batch_resumes(where, blow, tmp_path):
    names = ["ROSENBR", "CUBE", "BEALE"]
    solver = f"gated={cases.__file__}:waits_at_a_gate:folder=."
    words = ["bench", "--solvers", solver, "--problems", ",".join(names), "--out", "out"]
    words += ["--workers", "1"] if "workers" in where else ["--scheduler", where["client"]]
    command, log = [sys.executable, "-m", "mpr2nb", *words], tmp_path / "calls"

    def calls():
        return [line.split() for line in log.read_text().splitlines()]

    log.touch()
    (tmp_path / "gate").touch()
    batch = subprocess.Popen(command, cwd=tmp_path)
    try:
        eventually(lambda: len(calls()) == 3 and len(list(tmp_path.glob("out/*.json"))) == 2)
    finally:
        batch.send_signal(blow)
    assert batch.wait() == (130 if blow == signal.SIGTERM else -blow)
    if "workers" in where or blow == signal.SIGTERM:
        eventually(lambda: is_gone(dict(calls())["BEALE"]))
    saved = {path: path.read_bytes() for path in tmp_path.glob("out/*.json")}
    assert len(saved) == 2

    (tmp_path / "gate").unlink()
    subprocess.run(command, cwd=tmp_path, check=True)
    assert sorted(name for name, _ in calls()) == sorted([*names, "BEALE"])
    assert all(path.read_bytes() == content for path, content in saved.items())
    assert sorted(mp.report(tmp_path / "out").runs["problem"]) == sorted(names)
    for left in our_workers():  # a Dask worker would end them only after a while
        left.kill()


def test_a_large_model_and_a_client(cluster):
    centre = np.linspace(0, 1, 20_000)
    model = mp.Model(lambda x: np.sum((x - centre) ** 2), np.zeros(centre.size))
    with Client(cluster, set_as_default=False) as client:
        runs = mp.benchmark("r2,lbfgs", model, client=client)
        assert client.status == "running"
    assert runs["success"].all() and (runs["fun"] < 1e-10).all()


def test_only_the_culprit_is_blamed_for_a_dask_worker_that_dies(cluster):
    solvers = {"culprit": cases.kills_its_dask_worker}
    solvers |= {f"r2 {k}": ("r2", {"callback": cases.pause}) for k in range(5)}
    runs = mp.benchmark(solvers, "DENSCHNA", client=cluster)
    assert list(runs["status"]) == ["killed"] + ["first_order"] * 5


def test_a_queue_cluster_listens_on_loopback_unless_asked():
    job = {"cores": 1, "memory": "1GB"}
    with pytest.warns(UserWarning, match="loopback"):
        options = listening("slurm", None)
    before = {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}
    with dask_jobqueue.SLURMCluster(**options, **job) as started:
        now = {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}
        script = started.job_script()
    assert {address.ip for address in now - before} == {"127.0.0.1"}
    assert "--host 127.0.0.1" in script and "--dashboard-address 127.0.0.1:0" in script

    with dask.config.set({"jobqueue.slurm.interface": "ib0"}):
        for asked, used in ((None, "ib0"), ("eth1", "eth1")):
            options = listening("slurm", asked)
            assert options["interface"] == used and "host" not in options["scheduler_options"]
            assert "--host" not in options["worker_extra_args"]


@pytest.mark.filterwarnings("ignore")
def test_a_queue_that_refuses_the_job_is_reported(tmp_path, monkeypatch, capsys):
    sbatch = Path(tmp_path, "sbatch")
    sbatch.write_text("#!/bin/sh\necho 'invalid partition' >&2\nexit 1\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    words = f"bench --solvers r2 --problems CUBE --cluster slurm --out {tmp_path}/out".split()

    with dask.config.set({"jobqueue.slurm.cores": None, "jobqueue.slurm.memory": "1GB"}):
        assert main(words) == 2
        assert "DASK_JOBQUEUE__SLURM__CORES" in capsys.readouterr().err
        with dask.config.set({"jobqueue.slurm.cores": 1}):
            assert main(words) == 2
    assert "invalid partition" in capsys.readouterr().err.splitlines()[-1]
