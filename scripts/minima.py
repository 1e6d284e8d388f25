"""Whether a success of `minimize`, with no options given, is a minimum, and what it costs.

Usage: python scripts/minima.py [--nist FOLDER] [SECTION ...]. The sections are nist, cutest,
scalable, logistic and rosenbrock. logistic needs scikit-learn. Run nothing else meanwhile.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import argparse
import statistics
import warnings
from functools import partial

import nist_files
import numpy as np
import scipy.optimize
import scipy.special
import speed_solves
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp
import testproblems

KINDS = ("grad", "hess", "factorizations")


def low_shares(results):
    """The share of each kind of work that ran below float64."""
    cells = []
    for kind in KINDS:
        rows = [getattr(result.counters, kind) for result in results]
        total, top = sum(sum(r.values()) for r in rows), sum(r["float64"] for r in rows)
        cells.append(f"{kind} {1 - top / total:.0%}" if total else f"{kind} none")
    return "In low formats: " + ", ".join(cells)


def squares(data, units=1.0, weight=1.0):
    return lambda b: weight * np.sum((data.model(data.x, *(b / units)) - data.y) ** 2)


def nist(options):
    header("NIST, 6 digits", "Right", "Wrong successes", "Missed")
    sets = nist_files.datasets(options.nist)
    plain = [(data, start, 1.0, 1.0) for data in sets for start in data.starts]
    moved = [(data, *each) for data in sets for each in nist_files.variants(data, options.seed)]
    for title, cases in (("as published", plain), ("other units, moved starts", moved)):
        missed, wrong = [], 0
        for data, start, units, weight in cases:
            result = mp.minimize(squares(data, units, weight), start * units)
            right = data.digits(result.x / units) >= 6
            wrong += result.success and not right
            missed += [] if right and result.success else [f"{data.name} ({result.status})"]
        row(title, f"{len(cases) - len(missed)} of {len(cases)}", wrong, ", ".join(missed))


def can_be_lowered(model, result):
    """By SciPy's trust-exact: by more than rounding, and than 1e-12 of a fall to 0 of at most 1."""
    options = {"gtol": 0, "maxiter": 100}
    try:
        found = scipy.optimize.minimize(
            model.obj, result.x, (), "trust-exact", model.grad, model.hess, options=options
        )
    except (ValueError, UnboundLocalError, np.linalg.LinAlgError):  # it breaks down at g = 0
        return False
    fall = min(model.obj(model.x0) - result.fun, 1.0)
    return found.fun < result.fun - 1e-8 * abs(result.fun) - 1e-12 * fall


def cutest(options):
    results, lowered = {}, []
    for name in mp.problem_names(source="s2mpj"):
        model = mp.problem(name, source="s2mpj")
        result = results[name] = mp.minimize(model, max_time=2)
        lowered += [name] * bool(result.success and can_be_lowered(model, result))
    failed = [f"{name} ({result.status})" for name, result in results.items() if not result.success]
    print(f"{len(results) - len(failed) - len(lowered)} of {len(results)} are successes that hold.")
    print(f"trust-exact lowers {len(lowered)}: {', '.join(lowered)}\nFailed: {', '.join(failed)}")
    print(low_shares(results.values()))


def scalable(options):
    header("n = 100,000", "Status", "Time", "f", "Gain over float64 alone")
    solved, gains = [], []
    for name in options.names or mp.problem_names(scalable=True):
        n = testproblems.PROBLEMS[name].sizes.nearest(100_000)
        result, gain = mp.minimize(mp.problem(name, n), max_time=10), ""
        if result.success:
            solved.append(result)
            plain = mp.minimize(mp.problem(name, n, formats="float64"), max_time=10)
            gains += [plain.elapsed_time / result.elapsed_time] * plain.success
            gain = times(gains[-1]) if plain.success else "unsolved"
        row(name, result.status, duration(result.elapsed_time), f"{result.fun:.6g}", gain)
    print(f"\n{len(solved)} solved, {times(statistics.geometric_mean(gains))} over float64 alone.")
    print(low_shares(solved))


def logistic(options):
    from sklearn.linear_model import LogisticRegression

    random, (rows, n) = np.random.default_rng(0), (120_000, 240)
    mixing = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(np.arange(n), np.arange(n))))
    units = 10 ** random.uniform(-2, 2, n)
    data = random.normal(size=(rows, n)) @ mixing.T * units
    chance = scipy.special.expit(data @ (random.normal(size=n) / units / n**0.5))
    labels = np.where(random.random(rows) < chance, 1.0, -1.0)

    def loss(w, data, labels):
        return np.sum(np.logaddexp(0, -labels * (data @ w))) + 0.5 * (w @ w)

    def ours(formats=None):
        return mp.minimize(loss, np.zeros(n), (data, labels), formats=formats)

    peer = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-8)
    calls = [ours, partial(ours, "float64"), partial(peer.fit, data, labels)]
    result, _, fitted = (call() for call in calls)
    assert result.success and result.fun <= loss(fitted.coef_[0], data, labels) * (1 + 1e-12)
    spent = side_by_side(calls, least=2, warm=True)
    header("Logistic fit, from call to answer", "Time", "Over the first row")
    for title, seconds in zip(("auto", "in float64 alone", "newton-cholesky"), spent, strict=True):
        row(title, duration(seconds), times(seconds / spent[0]))
    print(f"\n{result.counters}\n{low_shares([result])}")


def rosenbrock(options):
    """L-BFGS-B has a hand-written gradient, and only goes as far as a gradient of 1e-5."""
    header("Extended Rosenbrock", "auto", "Gain over float64 alone", "Gain over L-BFGS-B")
    for n in (2, 100, 1_000_000):
        model = speed_solves.rosenbrock_model(n)
        plain = mp.Model(speed_solves.extended_rosenbrock, model.x0, "float64")
        calls = [partial(mp.minimize, model), partial(mp.minimize, plain)]
        assert all(call().success for call in calls)
        peer = speed_solves.scipy_solve(speed_solves.extended_rosenbrock_by_hand, model.x0, 1e-5)
        ours, *others = side_by_side([*calls, peer], least=2, warm=n > 100)
        row(f"n = {n:,}", duration(ours), *(times(other / ours) for other in others))


if __name__ == "__main__":
    sections = {each.__name__: each for each in (nist, cutest, scalable, logistic, rosenbrock)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--nist", help="a folder of NIST's .dat files")
    parser.add_argument("--seed", type=int, default=100, help="for the units and the moved starts")
    parser.add_argument("--names", nargs="+", help="only these scalable problems")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in options.sections or [name for name in sections if options.nist or name != "nist"]:
        print(f"\n## {name}\n", flush=True)
        sections[name](options)
