"""Seeded minimization problems whose answers are known, or can be checked without mpr2nb."""

import random

import drawn_convex as convex
import drawn_fits as fits
import drawn_nonconvex as nonconvex
import numpy as np

# Each with its share of the draws.
FAMILIES = {
    "quadratic": (convex.draw_quadratic, 3),
    "bowl": (convex.draw_bowl, 3),
    "degenerate": (convex.draw_degenerate, 3),
    "chain": (convex.draw_chain, 1),
    "coupling": (convex.draw_coupling, 1),
    "log-sum-exp": (convex.draw_log_sum_exp, 2),
    "logistic": (convex.draw_logistic, 2),
    "poisson": (convex.draw_poisson, 2),
    "no-minimum": (convex.draw_no_minimum, 1),
    "rosenbrock": (nonconvex.draw_rosenbrock, 1),
    "wells": (nonconvex.draw_wells, 2),
    "product": (nonconvex.draw_product, 2),
    "special-case": (nonconvex.draw_special_case, 1),
    "wall": (nonconvex.draw_wall, 2),
    "normal": (nonconvex.draw_normal, 2),
    "gamma": (nonconvex.draw_gamma, 1),
    "weak-background": (nonconvex.draw_weak_background, 2),
    "mixture": (nonconvex.draw_mixture, 1),
    "weibull": (nonconvex.draw_weibull, 1),
    "decay": (fits.draw_decay, 4),
    "peak": (fits.draw_peak, 3),
    "saturation": (fits.draw_saturation, 2),
    "growth": (fits.draw_growth, 2),
    "meyer": (fits.draw_meyer, 1),
    "spot": (fits.draw_spot, 1),
    "redundant": (fits.draw_redundant, 2),
}
_TICKETS = [name for name, (_, share) in FAMILIES.items() for _ in range(share)]


def family_of(seed):
    return random.Random(seed).choice(_TICKETS)


def draw(seed, family=None):
    """A `drawn_parts.Problem`. Naming the seed's own family gives the same one."""
    family = family or family_of(seed)
    rng = np.random.default_rng([seed, *family.encode()])
    with np.errstate(all="ignore"):
        problem = FAMILIES[family][0](rng)
    problem.family = family
    if rng.random() < (0.25 if problem.n <= 6 else 0.04 if problem.n <= 30 else 0):
        given = problem.has_gradient and rng.random() < 0.4
        problem.form = "black box with gradient" if given else "black box"
    elif problem.call == "least_squares" and rng.random() < 0.15:
        problem.form = "derivative-free"
    return problem
