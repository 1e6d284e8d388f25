"""Arguments and reference values for the elementary functions, ours and the C library's."""

from functools import cache

import mpmath as mp
import numpy as np
from native_loops import TYPES

from mpr2nb._native.vecmath import LIBM_ANGLE_ERROR, LIBM_ANGLE_LIMIT, TRIG_LIMIT

LIBM = {
    name: lambda x, *others, name=name: x.libm(name, *others)
    for names in (
        "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh",
        "pow hypot cbrt erf erfc log2 log10 exp2",
    )
    for name in names.split()
}
# Beyond these sizes the result is constant or infinite, and mpmath can be very slow.
_SATURATION = dict.fromkeys(["exp", "expm1", "exp2", "sinh", "cosh", "tanh", "erf", "erfc"], 2e3)
_MPMATH = {
    "pow": mp.power,
    "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    "log2": lambda x: mp.log(x, 2),
    "exp2": lambda x: mp.power(2, x),
}


def specials(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.smallest_normal, 0.5, 1, 2, 3, info.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def neighbours(centres, dtype, reach=2):
    """The floats around each centre, with both signs."""
    centres = np.abs(np.asarray(centres)).astype(dtype)
    bits = centres.view(f"i{centres.itemsize}")
    around = (bits[:, None] + np.arange(-reach, reach + 1, dtype=bits.dtype)).view(dtype).ravel()
    return np.concatenate([around, -around])


@cache
def near_quarter_turns(dtype):
    """The floats of many binades that are closest to multiples of pi/2, by continued fractions."""
    info, found = np.finfo(dtype), []
    digits = info.nmant + 1
    with mp.workprec(1400):
        for exponent in [*range(1, 64), *range(64, info.maxexp - 2, 13)]:
            unit = mp.ldexp(1, exponent - digits)
            ratio, multiple, previous = unit / (mp.pi / 2), 1, 0
            while multiple < 2**digits:
                best, ratio = multiple, 1 / mp.frac(ratio)
                multiple, previous = int(ratio) * multiple + previous, multiple
            found += [float(factor * best * unit) for factor in (1, 2, 3)]
    return found


def _spread(rng, dtype, count):
    """Equal shares of any bit pattern, moderate sizes, values near 1 and the range of exp."""
    info = np.finfo(dtype)
    sizes = [
        np.abs(np.frombuffer(rng.bytes(count * info.bits // 8), dtype)),
        2 ** rng.uniform(-info.nmant - 3, 41, count),
        1 + rng.choice([-1, 1], count) * 2 ** rng.uniform(-info.nmant, 0, count),
        rng.uniform(0, 4, count),
        rng.uniform(0, 30, count),
        rng.uniform(0, 1 - np.log(float(info.smallest_subnormal)), count),
    ]
    return (np.concatenate(sizes) * rng.choice([-1, 1], 6 * count)).astype(dtype)


def _hard(name, rng, dtype, count):
    if name in ("sin", "cos", "tan"):
        limit = TRIG_LIMIT[TYPES[np.dtype(dtype)]]
        eighths = np.ceil(limit ** rng.random(count // 4)) * (np.pi / 4)
        return neighbours([*near_quarter_turns(dtype), *eighths, limit], dtype, reach=1)
    info = np.finfo(dtype)
    ends = np.array([info.max, info.smallest_normal, info.smallest_subnormal, info.eps], float)
    logs = np.log(ends)
    seams = np.array([np.log(2) / 2, np.log(2) / 4, 0.5**0.5, 2**0.5, 1 - 0.5**0.5, 2**0.5 - 1, 1])
    small = [info.eps / 4, info.eps / 2, np.sqrt(info.eps) / 2]
    return neighbours([*ends, *logs, logs[2] - np.log(2), logs[3] / 2, *seams, *small], dtype)


def arguments(name, dtype, count, rng, limited=False):
    """About 7 * count finite, nonzero arguments; if `limited`, those that our own code accepts."""
    info = np.finfo(dtype)
    with np.errstate(all="ignore"):
        x = np.concatenate([_spread(rng, dtype, count), _hard(name, rng, dtype, count)])
        arrays = [x]
        if name in ("pow", "power"):
            # Results all over the range, where the error of the logarithm is magnified most.
            logs = np.log([float(info.smallest_subnormal), float(info.max)]) * 1.01
            y = rng.uniform(*logs, x.size) / np.log(np.abs(x))
            y = np.where(rng.random(x.size) < 0.2, rng.uniform(-4, 4, x.size), y)
            arrays.append(np.where(x < 0, np.rint(y), y).astype(dtype))
        elif name in ("atan2", "hypot"):
            arrays.append(rng.permutation(x))
    keep = np.all([np.isfinite(array) & (array != 0) for array in arrays], axis=0)
    if limited:
        keep &= accepted(name, x)
    return [array[keep] for array in arrays]


def accepted(name, x):
    """Where our own function promises a right answer."""
    limit = TRIG_LIMIT[TYPES[x.dtype]] if name in ("sin", "cos") else np.inf
    return ~(np.isfinite(x) & (np.abs(x) > limit))


def angle_allowance(name, x, found):
    """The ulps that the C library may lose on top of LIBM_ULPS in reducing a huge angle."""
    if name not in ("sin", "cos", "tan"):
        return 0
    slope = 1 + found.astype(float) ** 2 if name == "tan" else 1
    with np.errstate(over="ignore"):
        ulps = LIBM_ANGLE_ERROR * slope / np.spacing(np.abs(found)).astype(float)
    return np.where(np.isfinite(x) & (np.abs(x) > LIBM_ANGLE_LIMIT), ulps, 0)


def ulp_errors(found, exact, residual=0):
    """Errors in last places of `exact`, less `residual`. A wrong infinity or NaN is huge."""
    info = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        rounded = exact.astype(found.dtype)
        exponent = np.where(exact == 0, info.minexp, np.frexp(exact)[1] - 1)
        unit = np.ldexp(np.ones_like(exact), np.maximum(exponent, info.minexp) - info.nmant)
        errors = np.nan_to_num(np.abs((found - exact) / unit - residual), nan=np.inf)
    agree = (found == rounded) & np.isinf(found) | np.isnan(found) & np.isnan(exact)
    return np.where(agree, 0, errors)


def mpmath_errors(name, found, *arrays):
    """`ulp_errors` against mpmath."""
    function = _MPMATH.get(name) or getattr(mp, name)
    info, size = np.finfo(found.dtype), _SATURATION.get(name, np.inf)
    exact, residual = np.full(found.size, np.nan), np.zeros(found.size)
    points = np.clip(np.stack(arrays, axis=1).astype(float), -size, size)
    with mp.workprec(100):
        for i, point in enumerate(points.tolist()):
            value = function(*map(mp.mpf, point))
            if isinstance(value, mp.mpf):
                exact[i] = float(value)
                if np.isfinite(exact[i]):
                    exponent = mp.frexp(max(abs(exact[i]), float(info.smallest_normal)))[1] - 1
                    residual[i] = mp.ldexp(value - exact[i], info.nmant - exponent)
    return ulp_errors(found, exact, residual)
