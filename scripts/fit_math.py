"""Derive the constants of the vectorized elementary functions with the Remez exchange algorithm.

python scripts/fit_math.py > mpr2nb/_native/coefficients.py
"""

from collections.abc import Callable
from itertools import groupby

import mpmath as mp

mp.mp.prec = 200
DIGITS = {"F32": 24, "F64": 53}
GRID_SIZE = 600
EXCHANGES = 10
SLACK = mp.mpf("1.002")  # A reduced argument may overshoot its interval a little.
Real = Callable[[mp.mpf], mp.mpf]


def to_digits(value: mp.mpf, digits: int) -> float:
    with mp.workprec(digits):
        return float(+value)


def pieces(value: mp.mpf, *digits: int) -> list[float]:
    """Floats of the given lengths whose sum approaches the value."""
    found: list[float] = []
    for length in digits:
        found.append(to_digits(value - mp.fsum(found), length))
    return found


def remez(grid: list, values: list, weights: list, count: int) -> list:
    """The polynomial of `count` terms that minimizes the largest weighted error on the grid."""
    powers = range(count)
    nodes = [(2 * i + 1) * len(grid) // (2 * count + 2) for i in range(count + 1)]
    for _ in range(EXCHANGES):
        rows = [
            [grid[i] ** power for power in powers] + [(-1) ** j / weights[i]]
            for j, i in enumerate(nodes)
        ]
        *solution, _ = mp.lu_solve(rows, [values[i] for i in nodes])
        errors = [
            weight * (mp.fdot(solution, [x**power for power in powers]) - value)
            for x, value, weight in zip(grid, values, weights, strict=True)
        ]
        runs = groupby(enumerate(errors), key=lambda entry: entry[1] > 0)
        peaks = [max(run, key=lambda entry: abs(entry[1])) for _, run in runs]
        while len(peaks) > count + 1:
            peaks.pop(0 if abs(peaks[0][1]) < abs(peaks[-1][1]) else -1)
        nodes = [i for i, _ in peaks]
    return solution


def fit(target: Real, weight: Real, low: mp.mpf, high: mp.mpf, count: int, digits: int) -> list:
    shares = [(1 - mp.cospi((i + mp.mpf(0.5)) / GRID_SIZE)) / 2 for i in range(GRID_SIZE)]
    grid = [SLACK * (low + (high - low) * share) for share in shares]
    values, weights = [target(x) for x in grid], [abs(weight(x)) for x in grid]
    return [to_digits(exact, digits) for exact in remez(grid, values, weights, count)]


def atanh_tail(z: mp.mpf) -> mp.mpf:
    return 2 * (mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def erfc_rest(t: mp.mpf) -> mp.mpf:
    s = 5 / (1 - t) - 2.5
    return (mp.exp(-s * s) / (mp.sqrt(mp.pi) * mp.erfc(s)) - s) * (s + 2.5)


LOG_RANGE = (0, (3 - 2 * mp.sqrt(2)) ** 2)
TRIG_RANGE = (0, (mp.pi / 4) ** 2)
# Name: formula, target, weight that makes the error relative, interval, terms per format.
SERIES = {
    "EXP": (
        "exp(r) = 1 + r + r^2 P(r)",
        lambda r: (mp.expm1(r) - r) / r**2,
        lambda r: r**2 / mp.expm1(r),
        (-mp.ln2 / 2, mp.ln2 / 2),
        (5, 10),
    ),
    "LOG": ("2 atanh(s) = 2 s + s^3 P(s^2)", atanh_tail, lambda z: z, LOG_RANGE, (3, 7)),
    "LONG_LOG": (
        "2 atanh(s) = 2 s + 2/3 s^3 + s^5 P(s^2)",
        lambda z: (atanh_tail(z) - mp.mpf(2) / 3) / z,
        lambda z: z**2,
        LOG_RANGE,
        (3, 7),
    ),
    "SIN": (
        "sin(r) = r + r^3 P(r^2)",
        lambda z: (mp.sinc(mp.sqrt(z)) - 1) / z,
        lambda z: z / mp.sinc(mp.sqrt(z)),
        TRIG_RANGE,
        (3, 6),
    ),
    "COS": (
        "cos(r) = 1 + r^2 P(r^2)",
        lambda z: (mp.cos(mp.sqrt(z)) - 1) / z,
        lambda z: z / mp.cos(mp.sqrt(z)),
        TRIG_RANGE,
        (4, 7),
    ),
    "ERFC_REST": (
        "1 / (sqrt(pi) erfcx(s)) - s = P((s - 2.5) / (s + 2.5)) / (s + 2.5)",
        erfc_rest,
        lambda t: 1 / erfc_rest(t),
        (-1, 1 / SLACK),
        (13, 28),
    ),
}


def show(name: str, comment: str, rows: list[list[float]]) -> None:
    print(f"\n# {comment}\n{name} = {{")
    for kind, row in zip(DIGITS, rows, strict=True):
        line = f"    {kind}: {tuple(row)},"
        if len(line) > 100:
            line = "\n".join([f"    {kind}: (", *(f"        {c}," for c in row), "    ),"])
        print(line)
    print("}")


def main() -> None:
    print('"""Constants of the elementary functions, written by scripts/fit_math.py."""\n')
    print("from .operands import F32, F64")
    comment = "A sum of pieces. The first is short, so that its product with an exponent is exact."
    show("LN2", comment, [pieces(mp.ln2, 16, 24), pieces(mp.ln2, 42, 53)])
    show("HALF_PI", "A sum of pieces.", [pieces(mp.pi / 2, d, d, d) for d in DIGITS.values()])
    show("TWO_THIRDS", "A sum of pieces.", [pieces(mp.mpf(2) / 3, d, d) for d in DIGITS.values()])
    for name, (formula, target, weight, interval, counts) in SERIES.items():
        sizes = zip(counts, DIGITS.values(), strict=True)
        rows = [fit(target, weight, *interval, count, digits) for count, digits in sizes]
        show(name, f"{formula}, lowest power first.", rows)


if __name__ == "__main__":
    main()
