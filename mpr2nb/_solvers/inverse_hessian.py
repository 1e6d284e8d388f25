"""`Result.hess_inv`: a matrix that is computed when it is first used."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mpr2nb._models.dense import require_dense

if TYPE_CHECKING:
    from mpr2nb._models.curvature import Curvature

_LARGE = 1000  # variables, above which products store no matrix
_SMALL = 50  # variables, up to which a compiled f's matrix is made to be printed or pickled
_MAX_RESOLUTION = 1e-5  # the error that differences estimate for themselves is a cautious one
_INVOLVED = 1e-4  # a variable's share of a flat direction, beyond what errors could explain
_RESIDUAL = 1e-11  # of conjugate gradients, relative
_BALANCING_ROUNDS, _PROBES = 8, 4  # each round halves the logarithm of the imbalance
_LOST = (
    "This result has lost its objective or its point, by pickling or by a write to x. Take "
    "np.asarray(result.hess_inv) beforehand, or use np.linalg.inv(model.hess(result.x))."
)


class InverseHessian(NDArrayOperatorsMixin):
    """It acts as an array, and as SciPy's operators do. Variables at bounds have zeros."""

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, source: Any, x: np.ndarray, f: float, free: np.ndarray) -> None:
        self._source, self._x, self._f, self._free = source, x, f, free
        self.shape = x.size, x.size
        self._matrix: np.ndarray | None = None
        self._curvature: Curvature | None = None
        self._scales: np.ndarray | None = None

    def _checked_curvature(self) -> Curvature:
        from mpr2nb._models.curvature import curvature

        if self._source is None:
            raise ValueError(_LOST)
        self._curvature = self._curvature or curvature(self._source, self._x, self._f)
        self._curvature.require_same_data()
        return self._curvature

    def _dense(self) -> np.ndarray:
        if self._matrix is None:
            require_dense(self._x.size)
            with np.errstate(all="ignore"):
                hessian, resolution = self._checked_curvature().dense()
            matrix, free = np.zeros(self.shape), np.ix_(self._free, self._free)
            matrix[free] = _inverse(hessian[free], min(resolution, _MAX_RESOLUTION))
            self._matrix, self._source, self._curvature = matrix, None, None
        return self._matrix

    def _keep_if_small(self, even_black_box: bool = False) -> None:
        """Any error waits until the numbers are used."""
        if self._x.size <= _SMALL and (even_black_box or isinstance(self._source, tuple)):
            with suppress(Exception):
                self._dense()

    @property
    def _is_operator(self) -> bool:
        return self._matrix is None and self._x.size > _LARGE

    def todense(self) -> np.ndarray:
        return self._dense().copy()

    toarray = todense

    def dot(self, other: Any) -> Any:
        other = np.asarray(other)
        if not self._is_operator or other.ndim not in (1, 2):
            return self._dense().dot(other)
        if len(other) != len(self):
            raise ValueError(f"hess_inv has shape {self.shape}, and cannot multiply {other.shape}.")
        whole = self._checked_curvature().product

        def product(v: np.ndarray) -> np.ndarray:
            return np.where(self._free, whole(v), 0.0)

        if self._scales is None:
            self._scales = _balancing_scales(product, self._free)
        columns = other.reshape(len(self), -1).T
        return np.transpose([_solve(product, self._scales, b) for b in columns]).reshape(
            other.shape
        )

    matvec = rmatvec = matmat = __call__ = dot

    @property
    def T(self) -> InverseHessian:
        return self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._dense(), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and self._is_operator and not options:
            left, right = inputs
            return self.dot(right) if left is self else self.dot(np.transpose(left)).T
        if "out" in options:
            options["out"] = tuple(map(_as_array, options["out"]))
        return getattr(ufunc, method)(*map(_as_array, inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        if self._is_operator:
            pair = index if isinstance(index, tuple) else (index, slice(None))
            for line, within in (pair, pair[::-1]) if len(pair) == 2 else ():
                if isinstance(line, int | np.integer):
                    unit = np.zeros(len(self))
                    unit[line] = 1
                    return self.dot(unit)[within]
        return self._dense()[index]

    def __len__(self) -> int:
        return self._x.size

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._dense())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}.")
        return getattr(self._dense(), name)

    def _is_at_hand(self) -> bool:
        with warnings.catch_warnings(action="ignore"):
            self._keep_if_small()
        return self._matrix is not None

    def __getstate__(self) -> dict[str, Any]:
        self._is_at_hand()
        return vars(self) | {"_source": None, "_curvature": None}

    def __repr__(self) -> str:
        if not self._is_at_hand():
            return f"<{len(self)} x {len(self)} inverse Hessian, computed on demand>"
        return str(self._matrix)


def _as_array(value: Any) -> Any:
    return value._dense() if isinstance(value, InverseHessian) else value


def _warn(problem: str) -> None:
    from mpr2nb._models.notices import caller_level

    warnings.warn(f"The Hessian at x {problem}.", RuntimeWarning, stacklevel=caller_level())


def _inverse(hessian: np.ndarray, resolution: float) -> np.ndarray:
    """Scaled to a unit diagonal, so that the variables' units decide nothing."""
    if not np.isfinite(hessian).all():
        _warn("is not finite, so hess_inv is NaN")
        return np.full_like(hessian, math.nan)
    roots = np.sqrt(abs(np.diag(hessian)))
    roots[roots == 0] = 1.0
    values, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
    flat = abs(values) <= resolution * abs(values).max(initial=0.0)
    kept = vectors[:, ~flat] / roots[:, None]
    inverse = (kept / values[~flat]) @ kept.T
    inverse = (inverse + inverse.T) / 2
    if flat.any():
        shares = np.linalg.norm(vectors[:, flat], axis=1)
        loose = np.flatnonzero(shares > _INVOLVED)
        inverse[loose], inverse[:, loose] = math.nan, math.nan
        inverse[loose, loose] = math.inf
        _warn("is singular, so hess_inv is infinite for the variables that f does not determine")
    elif (values < 0).any():
        _warn("is indefinite, so x is no minimum and hess_inv is no covariance")
    return inverse


def _balancing_scales(product: Callable[[np.ndarray], np.ndarray], free: np.ndarray) -> np.ndarray:
    """Ruiz's equilibration, with the rows' norms estimated from random products."""
    random, scales = np.random.default_rng(0), free.astype(float)
    for _ in range(_BALANCING_ROUNDS):
        probes = (scales * random.standard_normal(free.size) for _ in range(_PROBES))
        norms = np.sqrt(sum((scales * product(v)) ** 2 for v in probes) / _PROBES)
        scales /= np.sqrt(np.where(norms > 0, norms, 1.0))
    return scales


def _solve(
    product: Callable[[np.ndarray], np.ndarray], scales: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """By conjugate gradients on the scaled Hessian."""
    residual = scales * b
    solution, direction = np.zeros(b.size), residual.copy()
    first = size = residual @ residual
    for _ in range(20 * b.size):  # rounding delays the end, which would come after n steps
        if size <= _RESIDUAL**2 * first:
            return scales * solution
        image = scales * product(scales * direction)
        if not (bend := direction @ image) > 0:
            break
        solution += size / bend * direction
        residual -= size / bend * image
        size, previous = residual @ residual, size
        direction = residual + size / previous * direction
    _warn("is indefinite or nearly singular, so a product with hess_inv is NaN; try todense()")
    return np.full(b.size, math.nan)
