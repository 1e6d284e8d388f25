"""The accuracy and the speed of `curve_fit`, beside SciPy's.

Usage: python scripts/fits.py [--nist FOLDER] [SECTION ...]. The sections are nist and million.
Run nothing else meanwhile.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"

import argparse
import tracemalloc
import warnings
from functools import partial

import nist_files
import numpy as np
import scipy.optimize
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp

FITTERS = {"mpr2nb": mp.curve_fit, "SciPy": scipy.optimize.curve_fit}


def in_units(model, units, weight):
    return lambda x, *b: weight * model(x, *[b[k] / units[k] for k in range(len(b))])


def nist(options):
    header("NIST", "Fitter", "6 digits", "and errors to 4", "Wrong answers", "Missed")
    sets = nist_files.datasets(options.nist)
    plain = [(data, start, np.ones(start.size), 1.0) for data in sets for start in data.starts]
    moved = [(data, *each) for data in sets for each in nist_files.variants(data, options.seed)]
    for title, cases in (("as published", plain), ("other units, moved starts", moved)):
        for name, fitter in FITTERS.items():
            missed, wrong, with_errors = [], 0, 0
            for data, start, units, weight in cases:
                model = data.model if cases is plain else in_units(data.model, units, weight**0.5)
                try:
                    found, covariance = fitter(model, data.x, data.y * weight**0.5, start * units)
                except RuntimeError:
                    missed.append(data.name)
                    continue
                digits, errors = data.digits(found / units), np.sqrt(covariance.diagonal()) / units
                missed += [data.name] * (digits < 6)
                wrong += digits < 2
                with_errors += digits >= 6 and data.digits(errors, data.deviations) >= 4
            listed = ", ".join(missed) if name == "mpr2nb" else ""
            row(
                title,
                name,
                f"{len(cases) - len(missed)} of {len(cases)}",
                with_errors,
                wrong,
                listed,
            )


def two_peaks(x, a, centre_a, width_a, b, centre_b, width_b, base, slope):
    first = a * np.exp(-0.5 * ((x - centre_a) / width_a) ** 2)
    return first + b * np.exp(-0.5 * ((x - centre_b) / width_b) ** 2) + base + slope * x


def million(options):
    x = np.linspace(0, 10, 1_000_000)
    y = two_peaks(x, 5, 3, 0.7, 3, 6, 1.2, 1, 0.1) + np.random.default_rng(0).normal(0, 0.3, x.size)
    calls = [
        partial(fitter, two_peaks, x, y, [4, 2.7, 1, 4, 6.4, 1, 0.5, 0])
        for fitter in FITTERS.values()
    ]
    ours, theirs = (call() for call in calls)
    assert np.allclose(ours[0], theirs[0], 1e-5) and np.allclose(ours[1], theirs[1], 1e-2)
    spent = side_by_side(calls, least=3, warm=True)
    header("8 parameters, a million points", "Whole call", "Over the first row", "Peak memory")
    for name, call, seconds in zip(FITTERS, calls, spent, strict=True):
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(name, duration(seconds), times(seconds / spent[0]), f"{peak / 1e6:.0f} MB")
    print(f"\n{ours.result.counters}")


if __name__ == "__main__":
    sections = {each.__name__: each for each in (nist, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--nist", help="a folder of NIST's .dat files")
    parser.add_argument("--seed", type=int, default=100, help="for the units and the moved starts")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.sections or [name for name in sections if options.nist or name != "nist"]:
        print(f"\n## {name}\n", flush=True)
        sections[name](options)
