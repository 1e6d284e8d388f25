"""Conjugate gradients on Hessian products, preconditioned by the variables' weights.

As in the method of Steihaug and Toint, they stop at the radius, and go there along negative
curvature.
"""

import math

from mpr2nb._native.routine import Routine, Summing
from mpr2nb._solvers.engine.driver import now
from mpr2nb._solvers.engine.passes import doubles
from mpr2nb._solvers.engine.state import MAX_TIME, State

from .curvature import Curvature, hessian_product

LIBRARY = "conjugate gradients"
_TIMED = 1000  # variables from which a look at the clock costs nothing beside a product


@Routine
def no_factor(state: State, curvature: Curvature) -> None:
    """There is nothing to do ahead of a solve."""


@Summing
def solve_by_products(state: State, curvature: Curvature) -> None:
    """Not ok if the radius or negative curvature ended it."""
    krylov, n, shift = curvature.krylov, state.n, curvature.sigma
    z, r, w, rhs = curvature.solution, krylov.residual, curvature.weights, curvature.rhs
    p, q = doubles(curvature.given), doubles(curvature.product)
    pinned, size = curvature.pinned, 0.0
    for i in range(n):
        z[i], r[i] = 0.0, 0.0 if pinned[i] else rhs[i]
        p[i] = r[i] / w[i]
        size += r[i] * p[i]
    target = krylov.tolerance * krylov.tolerance * size
    zz, zp, pp = 0.0, 0.0, size  # in the weighted product
    curvature.curved, krylov.truncated, krylov.left, first = 0.0, False, 0.0, size
    for _ in range(krylov.limit):
        curvature.work += curvature.product_cost
        if not size > target or not hessian_product(state, curvature):
            return
        bend = 0.0
        for i in range(n):
            q[i] = 0.0 if pinned[i] else q[i] + shift * w[i] * p[i]
            bend += p[i] * q[i]
        bend = bend if math.isfinite(bend) else 0.0
        step = size / bend
        if bend <= 0.0 or zz + step * (2.0 * zp + step * pp) >= krylov.radius * krylov.radius:
            step = (math.sqrt(zp * zp + pp * (krylov.radius * krylov.radius - zz)) - zp) / pp
            step = step if math.isfinite(step) else 0.0
            curvature.ok = False
        curvature.curved += step * step * bend
        following = 0.0
        for i in range(n):
            z[i] += step * p[i]
            r[i] -= step * q[i]
            following += r[i] * r[i] / w[i]
        if not curvature.ok:
            return
        beta, size, krylov.left = following / size, following, math.sqrt(following / first)
        if n > _TIMED and now(state) > state.driver.deadline:
            state.status = MAX_TIME
        for i in range(n):
            p[i] = r[i] / w[i] + beta * p[i]
        zz = zz + step * (2.0 * zp + step * pp)
        zp, pp = beta * (zp + step * pp), size + beta * beta * pp
    krylov.truncated = size > target
