"""A proof that a small box holds exactly one minimizer.

Krawczyk's test shows that the box holds exactly one stationary point, and that every matrix in
the Hessian's enclosure over it is nonsingular. They then all have the inertia of the midpoint,
which Cholesky's method shows to be positive definite (Rump, BIT 46, 2006). A variable on a bound
stays there, if f rises inwards all over the box.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64
from mpr2nb._base.inputs import as_start
from mpr2nb._native.kernel import GRAD_ERROR, OUT_SIZE, Kind

from .model import Model

MAX_VARIABLES = 2000  # the proof holds about ten n x n matrices
_NEWTON_STEPS = 8
_NEAR = 1e-3  # of a variable's size: how far the minimizer may be from x
_INFLATION, _MAX_BOXES = 1.5, 5
_TINY = 2.0**-800  # covers every underflow
_EPS = FLOAT64.eps


@dataclass(frozen=True, eq=False)
class MinimumProof:
    """True if exactly one minimizer lies between `lower` and `upper`. `message` says why not."""

    proved: bool
    lower: np.ndarray
    upper: np.ndarray
    message: str

    def __bool__(self) -> bool:
        return self.proved

    def __repr__(self) -> str:
        if not self.proved:
            return f"Not proved: {self.message}"
        ends = (np.array2string(end, 200, 16, threshold=6) for end in (self.lower, self.upper))
        return "{}\n  lower {}\n  upper {}".format(self.message, *ends)


class _Unproved(Exception):
    pass


def certify_minimum(model: Model, x: Any) -> MinimumProof:
    """Prove that a small box near a point holds exactly one minimizer.

    The proof is of f in real arithmetic, and does not use a hand-written gradient. A variable
    that a bound holds has that value in both corners.

    Parameters
    ----------
    model : Model
        Compiled from its definition, with at most 2,000 variables.
    x : array_like
        A minimizer to three digits or more, such as a result's.

    Returns
    -------
    MinimumProof
        True if it is proved, and then `lower` and `upper` are the corners of the box.
        Otherwise its `message` says why not.

    Examples
    --------
    >>> model = mp.Model(lambda x: np.exp(x[0]) - 2 * x[0], [0.0])
    >>> box = mp.certify_minimum(model, mp.minimize(model).x)
    >>> bool(box and box.lower[0] < np.log(2) < box.upper[0] < box.lower[0] + 1e-13)
    True
    """
    model._objective.refresh()  # a proof must not miss a change to the data
    model._require_enclosures("certify_minimum")
    point = model._bounds.require(as_start("x", x, model.n))
    if model.n > MAX_VARIABLES:
        raise ValueError(
            f"certify_minimum works on dense matrices, and its limit is {MAX_VARIABLES:,} "
            f"variables, not {model.n:,}. certify bounds the gradient at any size."
        )
    try:
        if not model._objective.vouches(point, math.nan):
            raise _Unproved("The compiled function differs from the Python one at x.")
        with np.errstate(all="ignore"):
            lower, upper = _Proof(model, point).box()
    except _Unproved as failure:
        unknown = np.full(model.n, math.nan)
        return MinimumProof(False, unknown, unknown, str(failure))
    return MinimumProof(True, lower, upper, "The box holds exactly one minimizer, a strict one.")


class _Proof:
    """Vectors and matrices are over the free variables, unless they are called whole."""

    def __init__(self, model: Model, given: np.ndarray) -> None:
        self._model, self._given, self._bounds = model, given, model._bounds
        derived = model._objective.structure().compiled.without_hand_written_gradient
        self._kernels = {kind: derived.box_kernel(kind) for kind in (Kind.OBJ_GRAD, Kind.HPROD)}
        self._free = ~self._held(np.array([given, np.zeros(model.n)]))
        self._n = int(self._free.sum())

    def _held(self, box: np.ndarray) -> np.ndarray:
        """The variables that are fixed, or that the gradient presses on a bound all over a box."""
        side = self._bounds.active(self._given)
        if not side.any():
            return side != 0
        g, radius = self._whole_enclosure(box, None)
        return (-side * g > radius) | (self._bounds.widths == 0)

    def _whole(self, values: Any, others: Any = 0.0) -> np.ndarray:
        whole = np.broadcast_to(others, self._model.n).copy()
        whole[self._free] = values
        return whole

    def _whole_enclosure(self, box: np.ndarray, v: np.ndarray | None) -> np.ndarray:
        found, out = np.empty_like(box), np.zeros(OUT_SIZE)
        self._model._count(Kind.GRAD if v is None else Kind.HPROD, FLOAT64, 1)
        self._kernels[Kind.OBJ_GRAD if v is None else Kind.HPROD](box, found, out, v)
        if not (out[GRAD_ERROR] < math.inf and np.isfinite(found).all()):
            raise _Unproved("f has a kink, a jump or the edge of its domain here.")
        return found

    def _enclose(self, x: np.ndarray, radii: Any, v: np.ndarray | None = None) -> np.ndarray:
        """The midpoints and radii of the gradient, or of the Hessian times v."""
        box = np.array([self._whole(x, self._given), self._whole(radii)])
        if not all(
            np.array_equal(self._bounds.clip(end), end) for end in box[0] + [-box[1], box[1]]
        ):
            raise _Unproved("The stationary point is on a bound, or too near to tell its side.")
        return self._whole_enclosure(box, None if v is None else self._whole(v))[:, self._free]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Its whole corners."""
        ends = self._box_near(self._given[self._free]) if self._n else ((), ())
        lower, upper = (self._whole(end, self._given) for end in ends)
        box = np.array([lower, (upper - lower) * (1 + 2 * _EPS)])
        if not (self._held(box) | self._free).all():
            raise _Unproved("f is too nearly level at a bound to tell whether that bound holds x.")
        return lower, upper

    def _hessian(self, x: np.ndarray, radii: Any) -> tuple[np.ndarray, np.ndarray]:
        columns = np.array([self._enclose(x, radii, v) for v in np.eye(self._n)])
        mid, radius = ((part + part.T) / 2 for part in columns.transpose(1, 0, 2))
        return mid, radius * (1 + 2 * _EPS) + _EPS * abs(mid)

    def _box_near(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, scale, inverse = self._refined(given)
        g, g_radius = self._enclose(x, 0.0) * scale
        slack = (self._n + 4) * _EPS  # of any dot product
        step = -(inverse @ g)
        step_radius = (abs(inverse) @ (g_radius + slack * abs(g))) * (1 + slack) + _TINY
        reach = abs(step) + step_radius
        for _ in range(_MAX_BOXES):
            radii = _INFLATION * reach + _EPS * abs(x / scale)
            mid, radius = (
                part * scale * scale[:, None] for part in self._hessian(x, radii * scale)
            )
            residual = abs(np.eye(self._n) - inverse @ mid) @ radii
            rest = (
                residual + abs(inverse) @ ((radius + slack * abs(mid)) @ radii) + step_radius
            ) * (1 + 4 * slack)
            reach = (abs(step) + rest) * (1 + 2 * _EPS)
            if (reach < radii).all():
                _require_definite(mid, slack)
                ends = (
                    x + np.nextafter(step + sign * rest, sign * math.inf) * scale
                    for sign in (-1, 1)
                )
                return np.nextafter(next(ends), -math.inf), np.nextafter(next(ends), math.inf)
        raise _Unproved("The Hessian is too near singular for a proof in float64.")

    def _refined(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's steps from x. Also powers of two that balance the Hessian, and its inverse."""
        x, sizes = given, np.maximum(abs(given), abs(self._model.x0[self._free]))
        for _ in range(_NEWTON_STEPS):
            hessian = self._hessian(x, 0.0)[0]
            diagonal = hessian.diagonal()
            scale = np.ldexp(1.0, -(np.frexp(np.where(diagonal > 0, diagonal, 1))[1] // 2))
            hessian = hessian * scale * scale[:, None]
            _require_definite(hessian, (self._n + 4) * _EPS)
            inverse = np.linalg.inv(hessian)
            g, g_radius = self._enclose(x, 0.0) * scale
            step = inverse @ g
            if (abs(step) <= abs(inverse) @ g_radius / 16 + _EPS * abs(x / scale) + _TINY).all():
                break
            x = x - step * scale
            if (
                abs(x - given) > _NEAR * np.where(sizes > 0, sizes, 1)
            ).any() and not self._is_close(given, x, diagonal):
                raise _Unproved("x is not near a minimizer. Minimize from it first.")
        return x, scale, inverse

    @staticmethod
    def _is_close(given: np.ndarray, x: np.ndarray, weights: np.ndarray) -> bool:
        """A variable whose best value is 0 has no size of its own, so weigh all by curvature."""
        return bool(weights @ (x - given) ** 2 <= _NEAR**4 * (weights @ x**2))


def _require_definite(matrix: np.ndarray, slack: float) -> None:
    """It is if Cholesky's method ends even after a shift by more than that can err."""
    try:
        np.linalg.cholesky(
            matrix - (2 * slack * abs(np.trace(matrix)) + _TINY) * np.eye(len(matrix))
        )
    except np.linalg.LinAlgError:
        raise _Unproved(
            "The Hessian is not positive definite: x is a saddle, a maximum or a flat minimum."
        ) from None
