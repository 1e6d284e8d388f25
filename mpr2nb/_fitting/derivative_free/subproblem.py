"""The step that minimizes |r + J s| within a ball and some half-spaces."""

import math
from collections.abc import Sequence

import numpy as np

EPS = float(np.finfo(float).eps)
_NEWTON_STEPS = 50  # on the secular equation, which usually takes under ten
_ON_SPHERE = 1 + 1e-10
_PARALLEL = 1e-11  # a move at a smaller angle to a plane is taken to stay in it


def norm(vector: np.ndarray) -> float:
    return math.hypot(*vector.tolist())


def within_ball(jac: np.ndarray, r: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The shortest minimizer, and the ball's multiplier."""
    if not (radius > 0 and jac.any()):
        return np.zeros(jac.shape[1]), 0.0
    left, values, right = np.linalg.svd(jac, full_matrices=False)
    largest, kept = values[0], values > EPS * values[0]
    values = values[kept] / largest
    slopes, shift = values * (r @ left[:, kept]) / (largest * radius), 0.0
    for _ in range(_NEWTON_STEPS):
        step = slopes / (values**2 + shift)
        if (length := norm(step)) <= _ON_SPHERE:
            break
        # Newton's method on 1 / length, which is nearly linear in the shift (Moré and Sorensen).
        shift += (length - 1) / np.sum((step / length) ** 2 / (values**2 + shift))
    return -radius / max(1.0, length) * step @ right[kept], shift * largest**2


def within_planes(
    jac: np.ndarray,
    r: np.ndarray,
    radius: float,
    normals: np.ndarray,
    gaps: np.ndarray,
    held: Sequence[int] = (),
) -> np.ndarray:
    """The same with `normals @ s <= gaps`, by an active-set method that starts from s = 0.

    The normals have length 1 and no gap is negative. `held` guesses the active planes; they must
    be independent and have no gap.
    """
    step, active = np.zeros(jac.shape[1]), list(held)
    for _ in range(3 * (step.size + len(gaps))):  # more turns would mean a cycle
        basis, triangle = np.linalg.qr(normals[active].T, "complete")
        across, along = basis[:, : len(active)], basis[:, len(active) :]
        fixed = across @ (step @ across)
        room = math.sqrt(max(0.0, radius**2 - fixed @ fixed))
        free, shift = within_ball(jac @ along, r + jac @ fixed, room)
        move = along @ (free - step @ along)
        rates, slack = normals @ move, np.maximum(gaps - normals @ step, 0.0)
        blocking = np.flatnonzero(rates > np.maximum(slack, _PARALLEL * norm(move)))
        if blocking.size:
            first = blocking[np.argmin(slack[blocking] / rates[blocking])]
            step += slack[first] / rates[first] * move
            active.append(first)
            continue
        step += move
        gradient = (r + jac @ step) @ jac + shift * step
        forces = np.linalg.solve(triangle[: len(active)], -gradient @ across)
        if not active or forces.min() >= -_PARALLEL * norm(gradient):
            break
        del active[np.argmin(forces)]
    return step
