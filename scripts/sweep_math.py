"""Print the worst error found in each elementary function, and fail if it exceeds its bound.

float32 is compared with float64 NumPy at every `--stride`-th bit pattern (1 tries them all), and
float64 with long double at random and hard arguments. mpmath stands in where those are missing.
The C library's sin, cos and tan are shown net of what LIBM_ANGLE_ERROR allows for huge angles.
Run it again with NUMBA_CPU_NAME=generic for the code that does without FMA.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "native"))

from math_cases import LIBM, accepted, angle_allowance, arguments, mpmath_errors, ulp_errors
from native_loops import apply

from mpr2nb._native.vecmath import FUNCTIONS, LIBM_ULPS, ULPS

CHUNK = 2**20
WIDER = {np.float32: np.float64, np.float64: np.longdouble}


def wider_reference(name: str, dtype: type) -> Callable | None:
    is_wider = np.finfo(WIDER[dtype]).nmant > np.finfo(dtype).nmant
    return getattr(np, name, None) if is_wider else None


def batches(name: str, dtype: type, own: bool, options: argparse.Namespace) -> Iterator[list]:
    rng = np.random.default_rng(options.seed)
    reference = wider_reference(name, dtype)
    for _ in range(options.rounds):
        arrays = arguments(name, dtype, 15_000 if reference else 150, rng, limited=own)
        yield arrays
    if dtype is np.float32 and reference and len(arrays) == 1:
        span = CHUNK * options.stride
        for start in range(0, 2**32, span):
            bits = np.arange(start, min(start + span, 2**32), options.stride)
            x = bits.astype(np.uint32).view(np.float32)
            x = x[accepted(name, x)] if own else x
            if x.size:
                yield [x]


def sweep(name: str, dtype: type, own: bool, options: argparse.Namespace) -> bool:
    reference = wider_reference(name, dtype)
    worst, where, count = -1.0, [], 0
    for arrays in batches(name, dtype, own, options):
        found = apply((FUNCTIONS if own else LIBM)[name], *arrays)
        if reference:
            errors = ulp_errors(found, reference(*(x.astype(WIDER[dtype]) for x in arrays)))
        else:
            errors = mpmath_errors(name, found, *arrays)
        if not own:
            errors = errors - angle_allowance(name, arrays[0], found)
        count += errors.size
        if errors.max() > worst:
            worst, where = float(errors.max()), [float(x[errors.argmax()]) for x in arrays]
    source, bound = ("own", ULPS[name]) if own else ("libm", LIBM_ULPS)
    figures = f"{worst:6.2f} ulp of {bound:2g} allowed, {count:10} points, worst at {where}"
    print(f"{source:5}{name:6}{dtype.__name__} {figures}", flush=True)
    return worst <= bound


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="functions to measure (default: all)")
    parser.add_argument("--stride", type=int, default=61, help="step between float32 patterns")
    parser.add_argument("--rounds", type=int, default=50, help="batches of random arguments")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if min(options.stride, options.rounds) < 1:
        parser.error("--stride and --rounds must be at least 1")
    if unknown := set(options.names) - {*FUNCTIONS, *LIBM}:
        parser.error(f"unknown functions: {', '.join(sorted(unknown))}")
    with np.errstate(all="ignore"):
        results = [
            sweep(name, dtype, table is FUNCTIONS, options)
            for table in (FUNCTIONS, LIBM)
            for name in table
            if name in (options.names or table)
            for dtype in WIDER
        ]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
