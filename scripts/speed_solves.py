"""Whole solves: against SciPy's L-BFGS-B, and against the same solver in float64 alone."""

import math
import statistics
from functools import partial
from time import perf_counter

import numpy as np
import scipy.optimize
import scipy.special
import speed_objectives
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp
import testproblems
from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind

SECONDS = 10.0  # for us on one of the scalable problems; SciPy has four times as long


def lbfgsb(evaluate, x0, iterations, callback=None):
    options = {"ftol": 0, "gtol": 0, "maxiter": iterations, "maxfun": 10**9}
    return scipy.optimize.minimize(
        evaluate, x0, jac=True, method="L-BFGS-B", callback=callback, options=options
    )


def scipy_solve(evaluate, x0, tolerance, seconds=math.inf):
    """A call that runs L-BFGS-B to our stopping test, or None if it does not get there.

    A first run finds the number of iterations, so that the timed ones pay for no test.
    """
    norms, deadline = [], perf_counter() + seconds

    def watched(x):
        f, g = evaluate(x)
        norms.append(np.linalg.norm(g))
        return f, g

    def stop(x):
        if norms[-1] <= tolerance or perf_counter() > deadline:
            raise StopIteration

    result = lbfgsb(watched, x0, 10**9, stop)
    solved = np.linalg.norm(evaluate(result.x)[1]) <= tolerance
    return partial(lbfgsb, evaluate, x0, result.nit) if solved else None


def extended_rosenbrock(x):
    return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


@speed_objectives.tuned
def extended_rosenbrock_by_hand(x):
    total, g = 0.0, np.empty_like(x)
    for i in range(x.size // 2):
        a, gap = x[2 * i], x[2 * i + 1] - x[2 * i] ** 2
        total += 100 * gap * gap + (1 - a) ** 2
        g[2 * i], g[2 * i + 1] = -400 * a * gap - 2 * (1 - a), 200 * gap
    return total, g


def rosenbrock_model(n):
    return mp.Model(extended_rosenbrock, np.tile([-1.2, 1.0], n // 2))


def iteration():
    model = mp.Model(speed_objectives.chained_rosenbrock(np), [-1.2, 1.0])
    solve = partial(mp.mpr2, model)
    (spent,), iterations = side_by_side([solve]), solve().nit
    print(f"mpr2 at n = 2: {duration(spent / iterations)} for each of {iterations} iterations")


def rosenbrock():
    header("Extended Rosenbrock", "mpr2_lbfgs", "L-BFGS-B", "Gain")
    for n in (2, 100, 1_000_000):
        model = rosenbrock_model(n)
        result = mp.mpr2_lbfgs(model)
        assert result.success
        peer = scipy_solve(extended_rosenbrock_by_hand, model.x0, result.tolerance)
        ours, theirs = side_by_side([partial(mp.mpr2_lbfgs, model), peer], 2.0)
        row(f"n = {n:,}", duration(ours), duration(theirs), times(theirs / ours))


def logistic():
    data, labels, penalty = args = speed_objectives.logistic_data()
    x0 = np.zeros(data.shape[1])

    def by_numpy(x):
        margins = -labels * (data @ x)
        g = (-labels * scipy.special.expit(margins)) @ data / len(labels) + penalty * x
        return np.mean(np.logaddexp(0.0, margins)) + 0.5 * penalty * (x @ x), g

    def ours(formats):  # the model is new, so converting the data is part of the time
        model = mp.Model(speed_objectives.logistic(np), x0, formats, args)
        return mp.mpr2_lbfgs(model, rtol=1e-6, atol=0, max_time=math.inf)

    calls = [partial(ours, ("float32", "float64")), partial(ours, ("float64",))]
    mixed, plain = (call() for call in calls)
    assert mixed.success and plain.success
    calls.append(scipy_solve(by_numpy, x0, mixed.tolerance))
    spent = side_by_side(calls, least=2, warm=True)
    header("Logistic regression", "Time", "Evaluations", "Over the first row")
    titles = ("mpr2_lbfgs", "mpr2_lbfgs in float64 alone", "L-BFGS-B with NumPy")
    counts = (dict(mixed.counters.grad), plain.nfev, calls[2]().nfev)
    for title, seconds, count in zip(titles, spent, counts, strict=True):
        row(title, duration(seconds), count, times(seconds / spent[0]))


def fused_float64(model):
    """SciPy's objective is our own kernel, with none of the model's checks around it."""
    kernel, out = model._kernel(Kind.OBJ_GRAD, FLOAT64, False), np.zeros(OUT_SIZE)

    def evaluate(x):
        g = np.empty_like(x)
        kernel(x, g, out)
        return out[VALUE], g

    return evaluate


def scalable_problem(name):
    """The times of mpr2_lbfgs, of it in float64 alone and of SciPy. None where one fails."""
    n = testproblems.PROBLEMS[name].sizes.nearest(100_000)
    models = [mp.problem(name, n), mp.problem(name, n, formats=["float64"])]
    calls = [partial(mp.mpr2_lbfgs, model, max_time=SECONDS) for model in models]
    if not (result := calls[0]()).success:
        return None, None, None
    calls[1] = calls[1] if calls[1]().success else None
    peer = fused_float64(models[1])
    calls.append(scipy_solve(peer, models[0].x0, result.tolerance, 4 * SECONDS))
    long = result.elapsed_time > 0.1
    spent = iter(side_by_side([*filter(None, calls)], least=1 if long else 3, warm=long))
    return [next(spent) if call else None for call in calls]


def scalable():
    header("n = 100,000", "mpr2_lbfgs", "Gain over float64 alone", "Gain over L-BFGS-B")
    gains = {"float64 alone": {}, "L-BFGS-B": {}}
    for name in mp.problem_names(scalable=True):
        with np.errstate(all="ignore"):
            ours, *peers = scalable_problem(name)
        for kept, theirs in zip(gains.values(), peers, strict=True):
            if theirs:
                kept[name] = theirs / ours
        cells = [times(kept[name]) if name in kept else "unsolved" for kept in gains.values()]
        row(name, *([duration(ours), *cells] if ours else ["unsolved", "", ""]))
    for peer, kept in gains.items():
        mean, worst = statistics.geometric_mean(kept.values()), min(kept, key=kept.get)
        print(f"\nOver {peer}: {times(mean)} on {len(kept)}; least {times(kept[worst])}, {worst}")


def savings():
    """Modelled, as in the paper: weighted evaluations summed over all problems."""
    limits, results = {"max_iter": 10_000, "max_time": math.inf}, {}
    for name in mp.problem_names():
        model = mp.problem(name, formats=("float16", "float32", "float64"))
        results[name] = mp.mpr2(model, **limits), mp.r2(model, **limits)
    header("mpr2 saves, against r2", "Time", "Energy")
    weights = {"float16": 1 / 4, "float32": 1 / 2, "float64": 1}
    for title, kind in (("f", "obj"), ("g", "grad")):
        cells = []
        for power in (1, 2):
            ours, theirs = (
                sum(
                    weights[fmt] ** power * count
                    for result in column
                    for fmt, count in getattr(result.counters, kind).items()
                )
                for column in zip(*results.values(), strict=True)
            )
            cells.append(f"{1 - ours / theirs:.0%}")
        row(title, *cells)
    solved = [
        sum(result.success for result in column) for column in zip(*results.values(), strict=True)
    ]
    lost = [name for name, (ours, theirs) in results.items() if theirs.success and not ours.success]
    print(
        f"\nmpr2 solves {solved[0]} and r2 {solved[1]}. Only r2 solves: {', '.join(lost) or 'none'}"
    )
