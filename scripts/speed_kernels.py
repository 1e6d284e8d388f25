"""The generated f-and-g kernels: against peers, across formats, with intervals and on threads."""

import os
from functools import cache, partial
from itertools import product

import numpy as np
import speed_objectives
from speed_timing import duration, header, row, side_by_side, times

import mpr2nb as mp
from mpr2nb._base.formats import as_format
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind

FORMATS = ("float64", "float32", "float16", "bfloat16")


@cache
def cases():
    return [make() for make in speed_objectives.CASES]


def generated(case, fmt="float64", interval=False, g=None):
    """A call of the kernel as the solver makes it, which returns f and g."""
    model, fmt = mp.Model(case.make(np), case.x, args=case.args), as_format(fmt)
    kernel = model._kernel(Kind.OBJ_GRAD, fmt, interval)
    x, out = fmt.round(case.x), np.zeros(OUT_SIZE)
    g = np.empty_like(x) if g is None else g

    def call():
        kernel(x, g, out)
        return out[VALUE], g

    return call


def by_hand(case, g):
    return case.by_hand(case.x, g, *case.args), g


def by_jax(case):
    try:
        import jax
    except ImportError:
        return None
    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.value_and_grad(case.make(jax.numpy)))
    args = jax.device_put((case.x, *case.args))
    return lambda: jax.block_until_ready(compiled(*args))


def kernels():
    header("f and g in float64", "Generated", "Over hand-written", "Over JAX")
    for case in cases():
        g = np.empty_like(case.x)  # shared, as where an array lies can change a time by a fifth
        ours, ratios = generated(case, g=g), []
        expected = [np.copy(part) for part in ours()]
        # Pair by pair, or whichever came after JAX would find the cache emptied.
        for peer in filter(None, [by_jax(case), partial(by_hand, case, g)]):
            g[:] = np.nan
            for wanted, found in zip(expected, peer(), strict=True):
                assert np.linalg.norm(wanted - found) <= 1e-9 * np.linalg.norm(wanted)
            spent, theirs = side_by_side([ours, peer], 3.0)
            ratios.insert(0, times(spent / theirs))
        row(case.title, duration(spent), *ratios)


def algebra():
    """Each peer runs in the format of its row."""
    header("f and g", "Format", "Generated", "Over hand-written NumPy", "Over JAX")
    for make, fmt in product(speed_objectives.ALGEBRA_CASES, FORMATS[:2]):
        case = make()
        ours, ratios = generated(case, fmt), []
        expected = [np.copy(part) for part in ours()]
        case = case._replace(x=case.x.astype(fmt), args=tuple(a.astype(fmt) for a in case.args))
        for peer in filter(None, [by_jax(case), partial(by_hand, case, np.empty_like(case.x))]):
            for wanted, found in zip(expected, peer(), strict=True):
                tolerance = np.finfo(fmt).eps ** 0.4
                assert np.linalg.norm(wanted - found) <= tolerance * np.linalg.norm(wanted)
            assert found.dtype == fmt
            spent, theirs = side_by_side([ours, peer], 1.5)
            ratios.insert(0, times(spent / theirs))
        row(case.title, fmt, duration(spent), *ratios)


def least_bytes(case, fmt):
    """What any kernel must move: x, the data and g, once each."""
    arrays = [case.x, case.x, *(a for a in case.args if isinstance(a, np.ndarray))]
    width = as_format(fmt).dtype.itemsize
    return sum(a.size * width if a.dtype.kind == "f" else a.nbytes for a in arrays)


def formats():
    large = np.ones(50_000_000)
    (reading,) = side_by_side([lambda: large @ large])
    bandwidth = large.nbytes / reading
    print(
        f"BLAS reads 400 MB at {bandwidth / 1e9:.1f} GB/s. Kernels are given as a share of that.\n"
    )
    header("f and g", *FORMATS, "float64 over float32")
    for case in [*cases(), speed_objectives.rosenbrock_case(20_000_000)]:
        spent = side_by_side([generated(case, fmt) for fmt in FORMATS], 3.0)
        cells = [
            f"{duration(seconds)} ({least_bytes(case, fmt) / seconds / bandwidth:.0%})"
            for fmt, seconds in zip(FORMATS, spent, strict=True)
        ]
        row(case.title, *cells, times(spent[0] / spent[1]))


def intervals():
    header("Interval over plain f and g", *FORMATS)
    for case in cases()[:2]:
        pairs = ([generated(case, fmt, True), generated(case, fmt)] for fmt in FORMATS)
        row(case.title, *(times(a / b) for a, b in map(side_by_side, pairs)))


def threads():
    header("f and g in float64", "One thread", "Two threads", "Gain")
    for case in cases():
        calls = []
        for count in "21":
            os.environ["NUMBA_NUM_THREADS"] = count
            calls.insert(0, generated(case))
        assert all(map(np.array_equal, calls[0](), calls[1]()))
        one, two = side_by_side(calls, 2.0)
        row(case.title, duration(one), duration(two), times(one / two))
