"""L D L' of a matrix that is small and dense, banded, or banded with a border.

LAPACK's banded routines make a BLAS call for each row, which is most of their time on a narrow
band, and a small problem should not wait for SciPy to be imported.
"""

import math

from mpr2nb._base.counters import FACTOR_ROW, HESS_ROW
from mpr2nb._base.formats import FLOAT64
from mpr2nb._native.records import Array
from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.evaluation import call_kernel, kernel_failed
from mpr2nb._solvers.engine.passes import convert, doubles
from mpr2nb._solvers.engine.state import NONE, RUNNING, J, State
from mpr2nb._solvers.engine.tiny_matrices import TINY, factor_tiny, solve_tiny

from .interface import Curvature, call_curvature, hessian_product

LIBRARY = "newton"
_DOUBLE = FLOAT64.code
_LONG = 12  # entries from which a vectorized loop repays its set-up
_MAX_CONDITION = 1e7  # of J'J with a unit diagonal, whose inverse then keeps eight digits


@Summing
def long_dot(a: Array[float], i: int, b: Array[float], j: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[i + k] * b[j + k]
    return total


@Routine
def less_dot(total: float, a: Array[float], i: int, b: Array[float], j: int, count: int) -> float:
    if count >= _LONG:
        return total - long_dot(a, i, b, j, count)
    for k in range(count):
        total -= a[i + k] * b[j + k]
    return total


@Routine
def evaluate_band(state: State, curvature: Curvature) -> None:
    """Columns more than two widths apart share a product. What is not finite counts as 0."""
    n, width = state.n, curvature.skyline.width
    starts, values, diagonal = (
        curvature.skyline.starts,
        curvature.skyline.values,
        curvature.diagonal,
    )
    seed, product = doubles(curvature.given), doubles(curvature.product)
    colours = min(2 * width + 1, n)
    for i in range(n):
        seed[i] = 0.0
    for colour in range(colours):
        count = (n - 1 - colour) // colours + 1
        for k in range(count):
            seed[colour + k * colours] = 1.0
        if not hessian_product(state, curvature):
            return
        for k in range(count):
            j = colour + k * colours
            seed[j] = 0.0
            for below in range(min(width + 1, n - j)):
                entry = product[j + below]
                if not math.isfinite(entry):
                    entry = 0.0
                    curvature.ok = False
                values[starts[j + below + 1] - 1 - below] = entry
            diagonal[j] = values[starts[j + 1] - 1]


@Routine
def evaluate_triangle(state: State, curvature: Curvature) -> None:
    """The whole Gauss-Newton matrix, by one float64 kernel."""
    sky, x, call = curvature.skyline, curvature.point.data, state.levels[curvature.level].squares
    state.counts[HESS_ROW + _DOUBLE] += state.n
    state.kernel_code = call_kernel(call, x, x, sky.bytes, state.out)
    if state.kernel_code:
        kernel_failed(state, curvature.level, J)
    for at in range(sky.starts[state.n]):
        if not math.isfinite(sky.values[at]):
            sky.values[at], curvature.ok = 0.0, False
    for i in range(state.n):
        curvature.diagonal[i] = sky.values[sky.starts[i + 1] - 1]


@Routine
def is_tiny(state: State, curvature: Curvature) -> bool:
    sky = curvature.skyline
    return state.n <= TINY and sky.width == state.n - 1 and not sky.permuted


@Routine
def has_pins(state: State, curvature: Curvature) -> bool:
    count = 0
    for i in range(state.n):
        count += curvature.pinned[i]
    return count > 0


@Routine
def factor_skyline(state: State, curvature: Curvature) -> None:
    sky, weights, tau, sigma = curvature.skyline, curvature.weights, curvature.tau, curvature.sigma
    starts, values, factors, order, permuted = (
        sky.starts,
        sky.values,
        sky.factors,
        sky.order,
        sky.permuted,
    )
    state.counts[FACTOR_ROW + _DOUBLE] += 1
    if is_tiny(state, curvature) and not has_pins(state, curvature):
        curvature.ok = factor_tiny(state.n, values, factors, weights, tau, sigma) and curvature.ok
        return
    for i in range(state.n):
        start, end = starts[i], starts[i + 1] - 1
        length = end - start
        if curvature.pinned[order[i] if permuted else i]:
            for at in range(start, end + 1):
                factors[at] = 0.0
            continue
        for place in range(length):
            other = starts[i - length + place + 1] - 1  # the diagonal of that column's row
            shared = min(place, other - starts[i - length + place])
            at = start + place
            factors[at] = less_dot(
                values[at], factors, at - shared, factors, other - shared, shared
            )
        shift = tau * abs(values[end]) + sigma * weights[order[i] if permuted else i]
        pivot = values[end] + shift
        for place in range(length):
            entry = factors[start + place]
            factors[start + place] = entry * factors[starts[i - length + place + 1] - 1]
            pivot -= entry * factors[start + place]
        if not 0.0 < pivot < math.inf:
            curvature.ok = False
            return
        factors[end] = 1.0 / pivot


@Routine
def solve_skyline(state: State, curvature: Curvature) -> None:
    sky, rhs, solution = curvature.skyline, curvature.rhs, curvature.solution
    starts, factors, order, permuted = sky.starts, sky.factors, sky.order, sky.permuted
    if is_tiny(state, curvature):
        solve_tiny(state.n, factors, rhs, solution)
        return
    z = sky.room if permuted else solution
    for i in range(state.n):
        start, length = starts[i], starts[i + 1] - 1 - starts[i]
        z[i] = less_dot(rhs[order[i] if permuted else i], factors, start, z, i - length, length)
    for i in range(state.n):
        z[i] *= factors[starts[i + 1] - 1]
    for i in range(state.n - 1, -1, -1):
        start, length, last = starts[i], starts[i + 1] - 1 - starts[i], z[i]
        for place in range(length):
            z[i - length + place] -= factors[start + place] * last
    for i in range(state.n if permuted else 0):
        solution[order[i]] = z[i]


@Routine
def multiply_skyline(state: State, curvature: Curvature) -> None:
    sky, v, product = curvature.skyline, curvature.rhs, curvature.solution
    for i in range(state.n):
        start, end = sky.starts[i], sky.starts[i + 1] - 1
        row = sky.order[i] if sky.permuted else i
        total = sky.values[end] * v[row]
        for at in range(start, end):
            column = sky.order[i - end + at] if sky.permuted else i - end + at
            total += sky.values[at] * v[column]
            product[column] += sky.values[at] * v[row]
        product[row] = total


@Routine
def invert_squares(state: State, curvature: Curvature, inverse: Array[float]) -> bool:
    """After a run: the inverse of a dense J'J at x, unless that has lost too many digits."""
    n, unit, column = state.n, doubles(curvature.given), doubles(curvature.product)
    products, factors = state.counts[HESS_ROW + _DOUBLE], state.counts[FACTOR_ROW + _DOUBLE]
    status, tau = state.status, curvature.tau
    state.status, curvature.ok = RUNNING, True
    if not (curvature.gauss_newton and curvature.made_at == state.moves):
        convert(state, state.x.values, curvature.point, _DOUBLE)
        curvature.gauss_newton = True
        call_curvature(curvature.evaluate_squares, state, curvature)
    curvature.tau = curvature.sigma = 0.0
    curvature.made_at = NONE
    for i in range(n):
        curvature.pinned[i] = 0  # type: ignore[assignment]
    factor_skyline(state, curvature)
    curvature.rhs, curvature.solution, trace = unit, column, 0.0
    for j in range(n):
        for i in range(n):
            unit[i] = 1.0 if i == j else 0.0
        solve_skyline(state, curvature)
        trace += column[j] * curvature.diagonal[j]
        for i in range(j + 1):
            inverse[i * n + j] = inverse[j * n + i] = column[i]
    sound = curvature.ok and state.status == RUNNING and 0.0 < trace < _MAX_CONDITION
    state.status, curvature.tau = status, tau
    state.counts[HESS_ROW + _DOUBLE], state.counts[FACTOR_ROW + _DOUBLE] = products, factors
    return sound
