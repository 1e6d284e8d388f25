"""Conjugate gradients on Hessian products, preconditioned by the variables' weights.

As in the method of Steihaug and Toint, they stop at the radius, and go there along negative
curvature.
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.driver import SLICE_SECONDS, now
from mpr2nb._solvers.engine.passes import doubles
from mpr2nb._solvers.engine.state import MAX_TIME, RUNNING, State

from .interface import (
    CUT_BY_RADIUS,
    INDEFINITE,
    OUT_OF_ITERATIONS,
    PAUSE,
    SOLVED,
    Curvature,
    hessian_product,
    perform,
)

LIBRARY = "conjugate gradients"


@Routine
def no_factor(state: State, curvature: Curvature) -> None:
    """There is nothing to do ahead of a solve."""


@Summing
def solve_by_products(state: State, curvature: Curvature) -> None:
    """After INDEFINITE, `given` is the direction whose curvature is not positive."""
    krylov, n, shift = curvature.krylov, state.n, curvature.sigma
    z, r, w, rhs = curvature.solution, krylov.residual, curvature.weights, curvature.rhs
    p, q = doubles(curvature.given), doubles(curvature.product)
    pinned, size = curvature.pinned, 0.0
    for i in range(n):
        z[i], r[i] = 0.0, 0.0 if pinned[i] else rhs[i]
        p[i] = r[i] / w[i]
        size += r[i] * p[i]
    target = max(krylov.tolerance * krylov.tolerance * size, krylov.floor)
    zz, zp, pp = 0.0, 0.0, size  # in the weighted product
    curvature.curved, krylov.left, first, paused = 0.0, 0.0, size, now(state)
    for _ in range(krylov.limit):
        curvature.work += curvature.product_cost
        if not (size > target and state.status == RUNNING and hessian_product(state, curvature)):
            break
        bend = 0.0
        for i in range(n):
            q[i] = 0.0 if pinned[i] else q[i] + shift * w[i] * p[i]
            bend += p[i] * q[i]
        bend = bend if math.isfinite(bend) else 0.0
        step = size / bend
        if bend <= 0.0 or zz + step * (2.0 * zp + step * pp) >= krylov.radius * krylov.radius:
            step = (math.sqrt(zp * zp + pp * (krylov.radius * krylov.radius - zz)) - zp) / pp
            step = step if math.isfinite(step) else 0.0
            curvature.ending = CUT_BY_RADIUS if bend > 0.0 else INDEFINITE
        curvature.curved += step * step * bend
        following = 0.0
        for i in range(n):
            z[i] += step * p[i]
            r[i] -= step * q[i]
            following += r[i] * r[i] / w[i]
        if curvature.ending != SOLVED:
            return
        beta, size, krylov.left = following / size, following, math.sqrt(following / first)
        time = now(state)
        if time > state.driver.deadline:
            state.status = MAX_TIME
        elif time > paused + SLICE_SECONDS:
            paused = time
            perform(state, curvature, 0, PAUSE)
        for i in range(n):
            p[i] = r[i] / w[i] + beta * p[i]
        zz = zz + step * (2.0 * zp + step * pp)
        zp, pp = beta * (zp + step * pp), size + beta * beta * pp
    curvature.ending = SOLVED if size <= target else OUT_OF_ITERATIONS
