"""What every solver returns."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum, auto
from typing import TYPE_CHECKING, Any

import numpy as np

from mpr2nb._base.counters import COUNTS, Counters

from .engine import state as codes
from .inverse_hessian import InverseHessian
from .messages import named


class Status(StrEnum):
    """Why a run ended. Each compares equal to its name in lower case."""

    UNKNOWN = auto()
    FIRST_ORDER = auto()
    ACCEPTABLE = auto()
    SMALL_RESIDUAL = auto()
    UNBOUNDED = auto()
    NEG_PRED = auto()
    NOT_DESC = auto()
    SMALL_STEP = auto()
    STALLED = auto()
    MAX_ITER = auto()
    MAX_EVAL = auto()
    MAX_TIME = auto()
    USER = auto()
    EXCEPTION = auto()
    INFEASIBLE = auto()

    def __repr__(self) -> str:
        return repr(self.value)


# By the codes of the compiled loop, which have the same names.
STATUSES = {codes.RUNNING: Status.UNKNOWN}
STATUSES |= {getattr(codes, each.name): each for each in Status if hasattr(codes, each.name)}
_SUCCESSES = frozenset(status for code, status in STATUSES.items() if code & codes.SUCCESSES)

# Functions of a model and a point. The solvers supply them, as they build on this module.
ON_DEMAND: dict[str, Callable[..., Any]] = {}

SCIPY_KEYS: tuple[str, ...] = ("message", "success", "status", "fun", "x", "nit", "jac", "hess_inv")
SCIPY_KEYS += ("nfev", "njev", "nhev")
_SAMPLED = 500  # entries of x, whose copy costs next to nothing
# What the results of trust-constr call them.
_ALIASES = {
    "niter": "nit",
    "grad": "jac",
    "optimality": "grad_norm",
    "execution_time": "elapsed_time",
}


@dataclass(eq=False, repr=False)
class Result:
    """The end of a run, or its state so far.

    It can also be read as a dictionary, which has the keys of SciPy's results too.

    Parameters
    ----------
    x : ndarray
        The last iterate.
    fun : float
        f at `x`. At the end of a run it comes from the top format, as the gradient does.
    jac : ndarray
        The gradient at `x`.
    grad_norm : float
        Its 2-norm. With bounds it is that of P(x - g) - x, where P projects on them.
    status : Status
        Why the run ended.
    message : str
        The same in words, with what to try next.
    tolerance : float
        The bound that `grad_norm` had to meet.
    nit : int
        Iterations.
    elapsed_time : float
        Seconds, without compilation.
    counters : Counters
        This run's evaluations, by format.
    method : str
        The solver that ran.
    certified : bool
        Whether interval arithmetic has proved the true gradient's norm to be within
        `tolerance`.
    emulated : bool
        Whether the low formats were only imitated by rounding.
    restarts : int
        Restarts made.
    history : dict or None
        Columns with a row for each iteration, if the option asked for them.

    Examples
    --------
    >>> result = mp.minimize(lambda x: x @ x, [1.0])
    >>> result.success, result.nfev == sum(result.counters.obj.values())
    (True, True)
    """

    x: np.ndarray
    fun: float = math.nan
    jac: np.ndarray | None = None
    grad_norm: float = math.nan
    status: Status = Status.UNKNOWN
    message: str = ""
    tolerance: float = math.nan
    nit: int = 0
    elapsed_time: float = 0.0
    counters: Counters = field(default_factory=lambda: Counters([0] * COUNTS, ()))
    method: str = ""
    certified: bool = False
    emulated: bool = False
    restarts: int = 0
    history: dict[str, Any] | None = None
    _x_error: np.ndarray | None = field(default=None, init=False)
    _active: np.ndarray | None = field(default=None, init=False)
    _model: Any = field(default=None, init=False)  # for what is computed on demand

    # These are no fields, so that `asdict` and `replace` pass them over.
    _origin = None  # type: tuple[Any, np.ndarray, np.ndarray, float] | None
    _hess_inv = None  # type: InverseHessian | None

    def __getstate__(self) -> dict[str, Any]:
        inverse = self._inverse_hessian() if self._origin else self._hess_inv
        kept = inverse if inverse is not None and inverse._is_at_hand() else None
        return vars(self) | {"_model": None, "_origin": None, "_hess_inv": kept}

    def _remember(self, source: Any, x: np.ndarray) -> None:
        """The user may write to x, so a short one is copied, and a long one is sampled."""
        self._origin = source, x, x[:: 1 + x.size // _SAMPLED].copy(), self.fun

    def _inverse_hessian(self) -> InverseHessian:
        """With nothing computed yet."""
        if self._hess_inv is None:
            source, x, sample, f = self._origin or (None, self.x, self.x, self.fun)
            if np.size(sample) == np.size(x):
                x = np.asarray(sample)
            else:
                is_same = np.array_equal(sample, x[:: 1 + x.size // _SAMPLED])
                source, x = source if is_same else None, x.copy()
            self._hess_inv = InverseHessian(source, x, f, self.active_mask == 0)
            self._origin = None
        return self._hess_inv

    @property
    def hess_inv(self) -> InverseHessian:
        """The inverse of the true Hessian at `x`, computed on demand. It acts as an array."""
        inverse = self._inverse_hessian()
        inverse._keep_if_small(even_black_box=True)
        return inverse

    @property
    def allvecs(self) -> list[np.ndarray]:
        """The start and each iterate, with the option `return_all` or `history="x"`."""
        if "x" not in (self.history or ()):
            raise AttributeError("allvecs needs options={'return_all': True}.")
        return list((self.history or {})["x"])

    @property
    def x_error(self) -> np.ndarray:
        """Each variable's estimated distance from the minimizer; infinite if that is unknown."""
        if self._x_error is None:
            self._x_error = ON_DEMAND["x_error"](self._model, self.x)
        return self._x_error

    @property
    def active_mask(self) -> np.ndarray:
        """-1 for a variable at its lower bound or fixed, 1 at its upper, and otherwise 0."""
        return np.zeros(np.size(self.x), int) if self._active is None else self._active

    @property
    def success(self) -> bool:
        """Whether the status is `first_order`, `acceptable` or `small_residual`."""
        return self.status in _SUCCESSES

    @property
    def nfev(self) -> int:
        """Evaluations of f, in all formats."""
        return sum(self.counters.obj.values())

    @property
    def njev(self) -> int:
        """Evaluations of the gradient, in all formats."""
        return sum(self.counters.grad.values())

    @property
    def nhev(self) -> int:
        """Products with the Hessian, in all formats."""
        return sum(self.counters.hess.values())

    def keys(self) -> Any:
        """The names of the fields, and those that SciPy's results have.

        Returns
        -------
        view of str
            As a dictionary gives.

        Examples
        --------
        >>> "x" in mp.minimize(lambda x: x @ x, [1.0]).keys()
        True
        """
        own = (each.name for each in fields(self) if each.init)
        optional = ["allvecs"] if hasattr(self, "allvecs") else []
        return dict.fromkeys((*own, *SCIPY_KEYS, *optional)).keys()

    def values(self) -> Any:
        """What `keys` names.

        Returns
        -------
        view
            In the same order.

        Examples
        --------
        >>> list(mp.minimize(lambda x: x @ x, [1.0]).values())[0]
        array([0.])
        """
        return dict(self).values()

    def items(self) -> Any:
        """The pairs of `keys` and `values`.

        Returns
        -------
        view of tuple
            In the same order.

        Examples
        --------
        >>> list(mp.minimize(lambda x: x @ x, [1.0]).items())[0]
        ('x', array([0.]))
        """
        return dict(self).items()

    def get(self, key: str, default: Any = None) -> Any:
        """`result[key]`, or a default if there is none.

        Parameters
        ----------
        key : str
            The name of an attribute.
        default : optional
            For any other key.

        Returns
        -------
        object
            The attribute, or `default`.

        Examples
        --------
        >>> mp.minimize(lambda x: x @ x, [1.0]).get("maxcv", 0.0)
        0.0
        """
        try:
            return self[key]
        except KeyError:
            return default

    def __getitem__(self, key: str) -> Any:
        if key == "hess_inv":
            return self._inverse_hessian()
        if not isinstance(key, str) or key.startswith("_") or not hasattr(self, key):
            raise KeyError(key)
        return getattr(self, key)

    def __setitem__(self, key: str, value: Any) -> None:
        setattr(self, key, value)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    # There is no __len__, with which NumPy would take a list of results for a table of keys.

    if not TYPE_CHECKING:  # or a type checker would pass any misspelling

        def __getattr__(self, name):
            return object.__getattribute__(self, _ALIASES.get(name, name))

    def __repr__(self) -> str:
        lines = [f"{self.status}: {self.message}" if self.message else str(self.status)]
        rows = {
            "method": self.method,
            "x": np.array2string(self.x, 200, 6, threshold=6, edgeitems=3),
            "at bounds": _at_bounds(self.active_mask),
            "f": f"{self.fun:.10g}",
            "|g|": f"{self.grad_norm:.3g} (tolerance {self.tolerance:.3g}"
            + (", certified)" if self.certified else ")"),
            "iterations": f"{self.nit} in {self.elapsed_time:.3g} s",
            "f evaluations": _by_format(self.counters.obj, self.counters.obj_failed),
            "g evaluations": _by_format(self.counters.grad, self.counters.grad_failed),
            "H products": _by_format(self.counters.hess, {}),
            "factorizations": _by_format(self.counters.factorizations, {}),
            "modelled cost": self._cost(),
            "emulated": "low formats only round the input and output" if self.emulated else "",
        }
        return "\n".join(lines + [f"  {name:<14} {text}" for name, text in rows.items() if text])

    def _cost(self) -> str:
        total = self.nfev + self.njev
        if not total:
            return ""
        time, energy = self.counters.modelled_time(), self.counters.modelled_energy()
        return f"time {time / total:.0%}, energy {energy / total:.0%} of as many in float64"


# So that pandas makes a column of each key. To inherit would change equality and hashing.
Mapping.register(Result)


def _at_bounds(mask: np.ndarray) -> str:
    sides = {"lower": np.flatnonzero(mask < 0), "upper": np.flatnonzero(mask > 0)}
    return "; ".join(f"{side} {named(found)}" for side, found in sides.items() if found.size)


def _by_format(made: dict[str, int], failed: dict[str, int]) -> str:
    parts = [
        f"{name} {count}" + (f" ({failed[name]} failed)" if failed.get(name) else "")
        for name, count in made.items()
    ]
    return ", ".join(parts) if any(made.values()) else ""
