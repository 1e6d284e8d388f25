"""Real solves in real processes: interrupted, crowded, or without a usable cache or an extra."""

import os
import signal
import subprocess
import sys

import pytest

import mpr2nb as mp

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals and resource limits")

SOLVE = """
import sys, numpy as np, mpr2nb as mp
centre = float(sys.argv[1]) + 0.1
result = mp.minimize(lambda x: np.sum(np.cosh(x - centre)), np.zeros(20))
assert result.success and np.allclose(result.x, centre), result
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
LONG_SOLVE = """
import signal, numpy as np, mpr2nb as mp
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
def f(x): return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
model = mp.Model(f, np.linspace(-30, 30, 100_000))
solver = mp.MPR2Solver(model)
solver.compile()
assert not any(model.counters.obj.values())
try:
    print("solving", flush=True)
    solver.solve(atol=0, rtol=0, max_time=600)
except KeyboardInterrupt:
    print(solver.state.status, f(solver.x) < f(model.x0), solver.solve(max_iter=3).nit)
"""


EVERY_SOLVER = """
import numpy as np, mpr2nb as mp
from mpr2nb._native import routine
routine._texts = lambda routines: 1 / 0  # so that none can be compiled
f = lambda x: np.sum((x - 0.5) ** 2)
for method in ("auto", "mpr2", "mpr2_lbfgs", "lbfgs", "newton"):
    assert mp.minimize(f, np.zeros(3), method=method).success
assert mp.minimize(f, np.zeros(3), bounds=[(0, 0.25)] * 3).success
assert mp.curve_fit(lambda t, a: a * t, [1, 2], [1, 3]).result.success
"""


def start(code, *args, cache=None, **settings):
    environment = os.environ | settings | ({"MPR2NB_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-B", "-c", code, *map(str, args)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, seconds=240):
    try:
        output, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def test_ctrl_c_stops_a_compiled_solve():
    process = start(LONG_SOLVE)
    assert process.stdout.readline() == "solving\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(1)
    process.send_signal(signal.SIGINT)
    assert finish(process, 30).split() == ["unknown", "True", "3"]


def test_a_filled_cache_has_every_solver():
    mp.fill_cache()
    finish(start(EVERY_SOLVER))


def test_a_cache_that_is_empty_and_crowded_then_corrupt_read_only_and_full(tmp_path):
    # Numba's switch must not matter, since the solvers cannot run as Python.
    for process in [start(SOLVE, 2, cache=tmp_path, NUMBA_DISABLE_JIT="1") for _ in range(3)]:
        finish(process)

    # The two largest entries hold the solvers, and would take long to build again.
    *kernels, _, _ = sorted(tmp_path.rglob("*.mpr2nb"), key=lambda path: path.stat().st_size)
    assert len(kernels) >= 2
    whole = [path.read_bytes() for path in kernels]
    kernels[0].write_bytes(whole[0][:-100])
    kernels[1].write_bytes(whole[1][:40] + whole[1][:39:-1])
    finish(start(FULL_DISK + SOLVE, 2, cache=tmp_path))
    kernels[0].parent.chmod(0o500)
    try:
        finish(start(SOLVE, 2, cache=tmp_path))
    finally:
        kernels[0].parent.chmod(0o700)
    finish(start(SOLVE, 2, cache=tmp_path))
    assert [path.read_bytes() for path in kernels] == whole
    assert not list(tmp_path.rglob("*-part"))


@pytest.mark.parametrize(
    "module, extra, call",
    [
        ("matplotlib", "bench", "mp.plot_fit(mp.curve_fit(lambda t, a: a * t, [1, 2], [1, 3]))"),
        ("pandas", "bench", "mp.benchmark(['mpr2'], ['ROSENBR'])"),
    ],
)
def test_a_missing_extra_names_its_installation(module, extra, call):
    hide = f"import sys; sys.modules['{module}'] = None; import mpr2nb as mp\n"
    advice = finish(start(hide + f"try: {call}\nexcept ImportError as error: print(error)"))
    assert f'pip install "mpr2nb[{extra}]"' in advice
