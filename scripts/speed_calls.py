"""Whole calls as people make them: again on new data, as a batch, and for the first time."""

import itertools
import json
import os
import statistics
import tempfile
import tracemalloc
from contextlib import contextmanager
from time import perf_counter

import numpy as np
import scipy.optimize
from speed_processes import python
from speed_timing import duration, header, one_core, row, side_by_side, times

import mpr2nb as mp

START = [100.0, 0.0, 1.0, 10.0]
POINTS, FITS, MANY_FITS = 80, 20_000, 200_000


def model(t, height, centre, width, base):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + base


def squares(p, t, y):
    return np.sum((model(t, *p) - y) ** 2)


def peaks(count, points=POINTS):
    rng, t = np.random.default_rng(points), np.linspace(-5, 5, points)
    true = rng.uniform([50, -1, 0.7, 5], [200, 1, 1.5, 15], (count, 4))
    return t, model(t, *true.T[:, :, None]) + 3 * rng.normal(size=(count, points))


@contextmanager
def threads(count):
    before, os.environ["NUMBA_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"], str(count)
    try:
        yield
    finally:
        os.environ["NUMBA_NUM_THREADS"] = before


def refits():
    """Each call gets the next of 200 sets of data."""
    t, rows = peaks(200)
    same = [(t, y) for y in rows]
    ragged = [(t, y[0]) for t, y in (peaks(1, points) for points in range(40, 240))]
    np.random.default_rng(0).shuffle(ragged)
    calls = {
        "minimize": lambda peer, t, y: peer.minimize(squares, START, (t, y)),
        "minimize of a new lambda": lambda peer, t, y: peer.minimize(
            lambda p: squares(p, t, y), START
        ),
        "curve_fit": lambda peer, t, y: peer.curve_fit(model, t, y, START),
        "least_squares": lambda peer, t, y: peer.least_squares(lambda p: model(t, *p) - y, START),
    }
    header("A loop of", "On", "mpr2nb", "SciPy", "Faster by")
    for (name, call), (kind, data) in itertools.product(
        calls.items(), (("new data", same), ("new lengths", ragged))
    ):

        def looping(peer, call=call, data=data):
            following = itertools.cycle(data)
            return lambda: call(peer, *next(following))

        ours, theirs = side_by_side([looping(mp), looping(scipy.optimize)], seconds=2)
        row(name, kind, duration(ours), duration(theirs), times(theirs / ours))


def by_optimistix(t):
    """Levenberg-Marquardt in float64, at SciPy's tolerances. None without the package."""
    try:
        import jax
        import optimistix
    except ImportError:
        return None
    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1.5e-8, atol=1.5e-8)

    def residuals(p, y):
        return p[0] * jax.numpy.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y

    def fit(y):
        start = jax.numpy.array(START)
        return optimistix.least_squares(residuals, solver, start, y, throw=False).value

    fits = jax.jit(jax.vmap(fit))
    return lambda rows: np.asarray(fits(rows))


def batches():
    t, rows = peaks(FITS)
    sample, jax_fits = rows[:: FITS // 200], by_optimistix(t)

    def ours(**options):
        return mp.curve_fit(model, t, mp.each(rows), START, **options)

    def scipys():
        return np.array([scipy.optimize.curve_fit(model, t, y, START)[0] for y in sample])

    def on_two():
        with threads(2):
            ours()

    fits = ours()
    gap = np.max(abs(fits[0][:: FITS // 200] - scipys()) / fits.errors[:: FITS // 200])
    with one_core():
        calls = [ours, lambda: ours(formats="float64"), scipys]
        both, wide, loop = side_by_side(calls, seconds=10)
        pair = jax_fits and side_by_side([ours, lambda: jax_fits(rows)])
    one, two = side_by_side([ours, on_two], seconds=10)
    header(f"{FITS:,} fits by", "A fit", "Time over `each`")
    row("`each`", duration(both / FITS), "")
    row("`each`, in float64 alone", duration(wide / FITS), times(wide / both))
    loop /= len(sample)
    row("a loop of SciPy's `curve_fit`", duration(loop), times(loop * FITS / both))
    if pair:
        row("Optimistix with `vmap`, compiled", duration(pair[1] / FITS), times(pair[1] / pair[0]))
    row("`each` on two threads", duration(two / FITS), f"1 / {one / two:.2f}")
    counts = fits.results.counters.grad
    print(f"\nfloat32 did {counts['float32'] / sum(counts.values()):.0%} of the gradients.")
    print(f"The parameters are within {gap:.1g} standard errors of SciPy's.")
    _many(t)


def _many(t):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := os.path.join(folder, "stack.npy"), peaks(MANY_FITS)[1])
        stack = np.load(path, mmap_mode="r")
        began = perf_counter()
        mp.curve_fit(model, t, mp.each(stack), START)
        seconds = perf_counter() - began
        tracemalloc.start()
        fits = mp.curve_fit(model, t, mp.each(stack), START)
        held, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    print(
        f"{len(fits[0]):,} fits from a memory-mapped file of {stack.nbytes / 1e6:.0f} MB take "
        f"{duration(seconds)}. The results hold {held / 1e6:.0f} MB, and the peak is "
        f"{(most - held) / 1e6:.0f} MB more."
    )


# Each process has an empty cache but for the solvers, and has solved one other problem.
FIRST_CALLS = """
import json, time
import scipy.optimize
import mpr2nb as mp
from first_objectives import OBJECTIVES
def timed(peer, f, x0):
    began = time.perf_counter()
    peer.minimize(f, x0)
    return time.perf_counter() - began
for peer in (mp, scipy.optimize):
    timed(peer, lambda x: ((x - 1) ** 4).sum() + x @ x, [3.0, 2.0])
print(json.dumps({
    name: [timed(mp, f, x0), timed(scipy.optimize, f, x0)] for name, (f, x0) in OBJECTIVES.items()
}))
"""


def first_calls():
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty:
            runs.append(json.loads(python(FIRST_CALLS, MPR2NB_CACHE_DIR=empty).stdout))
    header("First call of", "mpr2nb", "SciPy", "Time over SciPy's")
    ratios = []
    for name in runs[0]:
        ours, theirs = np.median([run[name] for run in runs], axis=0)
        ratios.append(ours / theirs)
        row(name, duration(ours), duration(theirs), times(ours / theirs))
    row("median", "", "", times(statistics.median(ratios)))
