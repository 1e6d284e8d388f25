"""Checks of a gradient, and of a point, that need no solver."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import as_start, positive
from mpr2nb._native.kernel import GRAD_ERROR, Kind

from .error_model import norm_bounds
from .model import Model

_STEPS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6  # of each variable's size
_MAX_ENTRIES = 200  # beyond this, random directions and a search for the worst entry


def certify(model: Model, x: Any) -> float:
    """Prove how small the gradient is at a point, for one evaluation.

    With a hand-written gradient the bound is on that function, right or wrong.

    Parameters
    ----------
    model : Model
        Compiled from its definition, with any error model.
    x : array_like
        The point, within the model's bounds.

    Returns
    -------
    float
        A rigorous upper bound on the true gradient's 2-norm. With bounds it is on
        |P(x - g) - x|, where P projects on them. It is infinite where interval arithmetic can
        prove nothing, as on a kink.

    Examples
    --------
    >>> mp.certify(mp.Model(lambda x: x @ x, [1.0]), [1e-9]) < 1e-8
    True
    """
    model._objective.refresh()  # a proof must not miss a change to the data
    model._require_enclosures("certify")
    point = model._bounds.require(as_start("x", x, model.n))
    # float64 holds any x exactly, whatever formats the model solves in.
    g, out = model._evaluate(Kind.GRAD, point, FLOAT64, interval=True)
    # A projection brings no two points further apart, so g's error bounds that of the result.
    bound = norm_bounds(model._bounds.projected(point, g))[1] + float(out[GRAD_ERROR])
    if not (bound < math.inf and model._objective.vouches(point, math.nan)):
        return math.inf
    return math.nextafter(bound, math.inf) if bound else 0.0


@dataclass(frozen=True)
class GradientCheck:
    """True if the gradient agrees with differences of f. The rest describes its worst entry."""

    ok: bool
    index: int
    given: float
    estimated: float
    x: np.ndarray

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return "The gradient agrees with finite differences."
        return (
            f"The gradient is wrong: entry {self.index} is {self.given:.8g}, but finite "
            f"differences give {self.estimated:.8g}."
        )


def check_gradient(model: Model, x: Any = None, rtol: float = 1e-5) -> GradientCheck:
    """Compare the gradient with finite differences.

    Parameters
    ----------
    model : Model
        Usually one with a hand-written gradient.
    x : array_like, optional
        The point. By default x0 and a point near it, which catches terms that vanish at a
        start such as 0 or 1.
    rtol : float, default 1e-5
        The relative difference allowed.

    Returns
    -------
    GradientCheck
        True if they agree. Its `index`, `given` and `estimated` describe the worst entry,
        at the point `x`.

    Examples
    --------
    >>> bool(mp.check_gradient(mp.Model(lambda x: x @ x, [1.0], grad=lambda x: x)))
    False
    """
    rtol, random = positive("rtol", rtol), np.random.default_rng(0)
    point = model.x0 if x is None else model._bounds.require(as_start("x", x, model.n))
    if model._bounds:  # central differences need room on both sides
        point = model._bounds.inner(point, _STEPS[0] * _sizes(model, point))
    if not math.isfinite(model.obj(point, FLOAT64)):
        raise ValueError("The objective is not finite at this point. Pass an x where it is.")
    check = _check_at(model, point, rtol, random)
    near = point + 0.05 * np.where(point, np.abs(point), 1.0) * random.uniform(0.2, 1, model.n)
    near = model._bounds.inner(model._bounds.reflect(near, point), _STEPS[0] * _sizes(model, near))
    if check and x is None and math.isfinite(model.obj(near, FLOAT64)):
        return _check_at(model, near, rtol, random)
    return check


def _sizes(model: Model, x: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(np.abs(x), 1e-2), model._bounds.widths)


def _check_at(
    model: Model, x: np.ndarray, rtol: float, random: np.random.Generator
) -> GradientCheck:
    f, g = model.obj(x, FLOAT64), model.grad(x, FLOAT64)
    weights = _sizes(model, x) * random.uniform(0.5, 1, x.size)
    if model._bounds:
        room = np.minimum(x - model._bounds.lower, model._bounds.upper - x)
        weights = np.minimum(weights, room / _STEPS[0])
    weights *= random.choice([-1, 1], x.size)

    def compare(entries: np.ndarray) -> tuple[float, float]:
        """The slope along some entries, and its gap from the gradient's over the gap allowed."""
        direction = np.zeros(x.size)
        direction[entries] = weights[entries]
        slope, error = _slope(model, x, f, direction)
        terms = g[entries] * weights[entries]
        allowed = rtol * float(np.max(np.abs(terms))) + 10 * error + FLOAT64.smallest_normal
        gap = abs(float(terms.sum()) - slope) if np.isfinite(terms).all() else math.inf
        return slope, gap / allowed if math.isfinite(error) else 0.0

    moving = np.flatnonzero(weights)
    if not moving.size:
        return GradientCheck(True, 0, float(g[0]), math.nan, x)
    groups, failed = np.array_split(moving, min(moving.size, _MAX_ENTRIES)), False
    while True:
        outcomes = [compare(entries) for entries in groups]
        worst = int(np.argmax([excess for _, excess in outcomes]))
        failed = failed or outcomes[worst][1] > 1
        if groups[worst].size == 1:
            index = int(groups[worst][0])
            estimate = outcomes[worst][0] / float(weights[index])
            return GradientCheck(not failed, index, float(g[index]), estimate, x)
        groups = np.array_split(groups[worst], 2)


def _slope(model: Model, x: np.ndarray, f: float, direction: np.ndarray) -> tuple[float, float]:
    """The best of central differences over a range of steps, and an estimate of its error."""
    best, previous = (math.nan, math.inf), math.nan
    for step in _STEPS:
        ahead, behind = (
            model.obj(model._bounds.clip(x + t * direction), FLOAT64) for t in (step, -step)
        )
        slope = (ahead - behind) / (2 * step)
        # Rounding x leaks a little of the curvature into the slope.
        rounding = FLOAT64.eps * abs(f) + 1e-8 * abs(ahead + behind - 2 * f)
        error = abs(slope - previous) / 10 + rounding / step
        if error < best[1]:
            best = (slope, error)
        previous = slope
    return best
