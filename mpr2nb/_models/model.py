"""An objective with its start, formats and error model."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from mpr2nb._base import forks
from mpr2nb._base.counters import (
    COUNTS,
    GRAD_FAILED_ROW,
    GRAD_ROW,
    HESS_ROW,
    OBJ_FAILED_ROW,
    OBJ_ROW,
    Counters,
    padded,
)
from mpr2nb._base.formats import FLOAT32, FLOAT64, FORMATS, Format, as_format, as_formats
from mpr2nb._base.inputs import (
    as_start,
    as_vector,
    flag,
    function,
    number,
)
from mpr2nb._base.options import documented
from mpr2nb._native.kernel import (
    GRAD_ERROR,
    OUT_SIZE,
    VALUE,
    VALUE_ERROR,
    BecameBlackBox,
    Kernel,
    Kind,
    Objective,
)

from .bounds import NO_BOUNDS, as_bounds
from .dense import dense_hessian, require_dense
from .error_model import declared_errors, error_pair, gammas, norm_bounds
from .options import ModelOptions

_bound = number("a number, 0 or more", lambda value: value >= 0)


@documented(ModelOptions)
class Model:
    """An objective with its start, formats and error model.

    A function that cannot be compiled gives one `BlackBoxWarning`, which names the line and the
    cause. It then runs in Python and in float64 only.

    Parameters
    ----------
    f : callable
        `f(x, *args)`, which returns one real number for a one-dimensional array.
    x0 : array_like
        The start: a number, or a sequence of finite real numbers.
    args : tuple, optional
        Data for `f` and `grad`. Anything but a tuple is one argument.
    grad : callable or True, optional
        `grad(x, *args)`, or True if `f` returns the pair of f and its gradient. By default
        the gradient is derived, or for a black box taken from finite differences.
    {options}

    Attributes
    ----------
    n : int
        The number of variables.
    name : str
        As given.
    error : tuple of str
        The error models of f and of the gradient.

    Examples
    --------
    >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
    >>> model.obj(model.x0), model.formats
    (5.0, ('float32', 'float64'))
    """

    _asked: tuple[Format, ...] = ()  # the formats as given, which older pickles lack
    _bounds = NO_BOUNDS
    _for_one_call = False

    @classmethod
    def _of_call(cls, *args: Any, **options: Any) -> "Model":
        """For a call that solves it at once, and is likely to come again with other data."""
        model = cls.__new__(cls)
        model._for_one_call = True
        cls.__init__(model, *args, **options)
        return model

    def __init__(
        self,
        f: Callable[..., Any] | Objective,
        x0: Any,
        formats: Any = None,
        args: Any = (),
        grad: Callable[..., Any] | Literal[True] | None = None,
        error: str | Sequence[str] = "relative",
        obj_rel_err: Sequence[float] | None = None,
        grad_rel_err: Sequence[float] | None = None,
        gamma: Callable[[int, float], float] | None = None,
        name: str | None = None,
        check: bool | None = None,
        bounds: Any = None,
    ) -> None:
        self._x0 = as_start("x0", x0).copy()
        self.n = self._x0.size
        self._bounds = as_bounds(bounds, self.n)
        self._x0 = self._bounds.clip(self._x0)
        asked = self._asked = (FLOAT32, FLOAT64) if formats is None else as_formats(formats)
        self._error = error_pair(error)
        declared = declared_errors("obj_rel_err", obj_rel_err, asked)
        declared_g = declared_errors("grad_rel_err", grad_rel_err, asked)
        self._gammas = gammas(gamma, self.n)
        self.name = str(name or getattr(getattr(f, "func", f), "__name__", "objective"))
        check = None if check is None else flag("check", check)
        self._open()
        settings = "interval" in self._error, check, self._bounds, self._for_one_call
        self._objective = _as_objective(f, self._x0, args, grad, *settings)
        offered = self._objective.formats
        if formats is None:
            offered = tuple(fmt for fmt in offered if fmt.bits >= self._objective.least_bits)
        self._chosen = tuple(fmt for fmt in asked if fmt in offered) or offered[-1:]
        top = {self._formats[-1]: 0.0}
        self._obj_rel_err, self._grad_rel_err = top | declared, top | declared_g
        self._counts = np.zeros(COUNTS, np.int64)
        if "interval" in self._error:
            self._require_enclosures('error="interval"')

    def _open(self) -> None:
        """Set what is neither pickled nor shared between copies."""
        self._x0.flags.writeable = False
        self._lock = forks.lock()
        self._version: int | None = None
        self._kernels: dict[tuple[Kind, Format, bool], Kernel] = {}
        self._idle: dict[Any, list[Any]] = {}  # solvers' workspaces, kept for the next solve

    def __getstate__(self) -> dict[str, Any]:
        local = ("_lock", "_version", "_kernels", "_idle")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"error": "_error", "_formats": "_chosen"}  # in the pickles of the first release
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
        self._counts = np.array(padded(self._counts.tolist()), np.int64)
        self._open()

    def __repr__(self) -> str:
        emulated = ", emulated" if self.emulated else ""
        bounded = ", bounded" if self._bounds else ""
        return f"<Model {self.name}: n={self.n}{bounded}, formats={self.formats}{emulated}>"

    @property
    def x0(self) -> np.ndarray:
        """The start, within the bounds and read-only. A solver's option `x` gives another."""
        return self._x0

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds, read-only, and infinite where there is none."""
        return self._bounds.sides(self.n)

    @property
    def _formats(self) -> tuple[Format, ...]:
        """Like `error`, this follows an objective that has become a black box."""
        offered = self._objective.formats
        return self._chosen if len(offered) > 1 else offered

    @property
    def error(self) -> tuple[str, str]:
        """The error models of f and of the gradient."""
        return self._error if self._objective.encloses else ("relative", "relative")

    @property
    def formats(self) -> tuple[str, ...]:
        """The formats that solvers use: those asked for that the objective can run in."""
        return tuple(fmt.name for fmt in self._formats)

    @property
    def emulated(self) -> bool:
        """Whether a low format only rounds the input and output of wider work, in whole or part."""
        objective = self._objective
        if objective.least_bits:
            used = (fmt for fmt in FORMATS if self._counts[fmt.code :: len(FORMATS)].any())
            return any(fmt.bits < objective.least_bits for fmt in (*self._formats, *used))
        return objective.emulated and self._formats != (FLOAT64,)

    @property
    def counters(self) -> Counters:
        """All evaluations so far, by solvers and directly."""
        return Counters(self._counts.tolist(), self._formats)

    def reset_counters(self) -> None:
        """Set `counters` to zero.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.reset_counters()
        """
        self._counts[:] = 0

    def fingerprint(self) -> str:
        """A digest of all that a solve depends on: the function, its data and these settings.

        Returns
        -------
        str
            The same in every process.

        Examples
        --------
        >>> len(mp.Model(lambda x: x @ x, [1.0]).fingerprint())
        64
        """
        return self._digest(self._objective.fingerprint(), self._formats)

    def _definition(self) -> str:
        """A digest of what the user gave, and of nothing that became of it. It keys stored runs."""
        return self._digest(self._objective.definition(), self._asked or self._formats)

    def _digest(self, objective: str, formats: tuple[Format, ...]) -> str:
        """A new setting joins only where it is not at its default, or stored runs are redone."""
        errors = [self._relative_error(k, fmt) for k in (Kind.OBJ, Kind.GRAD) for fmt in formats]
        described = repr((objective, formats, self._error, errors, self._gammas))
        vectors = (self._x0, *self.bounds) if self._bounds else (self._x0,)
        return hashlib.sha256(described.encode() + np.concatenate(vectors).tobytes()).hexdigest()

    def explain(self, llvm: bool = False) -> str:
        """Say whether the function compiled, and show what the compiler made of it.

        Parameters
        ----------
        llvm : bool, default False
            Whether to include the LLVM code of the top format.

        Returns
        -------
        str
            The program after each stage of the compiler, or where and why it stopped. A prompt
            shows the text as `print` does. Its layout may change between releases.

        Examples
        --------
        >>> import mpr2nb as mp
        >>> model = mp.Model(lambda x: (x[0] - 1) ** 2, [0.0], name="bowl")
        >>> model.explain().startswith("bowl compiled")
        True
        """
        from .explanation import explain

        self._objective.refresh()
        return explain(self.name, self._objective, self._formats, llvm)

    def obj(self, x: Any, fmt: Any = None) -> float:
        """Evaluate f.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        float
            Exactly as the format computed it.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.obj([0.1, 0], "float16")
        0.0099945068359375
        """
        return float(self._evaluate(Kind.OBJ, x, self._format(fmt))[1][VALUE])

    def grad(self, x: Any, fmt: Any = None) -> np.ndarray:
        """Evaluate the gradient.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        ndarray
            Of the format's dtype.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.grad([1, 2], "float32")
        array([2., 4.], dtype=float32)
        """
        return self._evaluate(Kind.GRAD, x, self._format(fmt))[0]

    def obj_with_error(self, x: Any, fmt: Any = None) -> tuple[float, float]:
        """Evaluate f with its error, under the model's error model.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        f : float
            The value.
        error : float
            A bound on its absolute error at the rounded x.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.obj_with_error([1, 2])
        (5.0, 0.0)
        """
        fmt, interval = self._format(fmt), self.error[0] == "interval"
        out = self._evaluate(Kind.OBJ, x, fmt, interval)[1].tolist()
        f = out[VALUE]
        error = out[VALUE_ERROR] if interval else self._relative_error(Kind.OBJ, fmt) * abs(f)
        return f, error if math.isfinite(f + error) else math.inf

    def grad_with_error(self, x: Any, fmt: Any = None) -> tuple[np.ndarray, float]:
        """Evaluate the gradient with its error, under the model's error model.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        g : ndarray
            The gradient.
        error : float
            A bound on the 2-norm of its error, relative to its own.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.grad_with_error([1, 2])
        (array([2., 4.]), 0.0)
        """
        fmt, interval = self._format(fmt), self.error[1] == "interval"
        g, out = self._evaluate(Kind.GRAD, x, fmt, interval)
        size, radius = norm_bounds(g)[0], float(out[GRAD_ERROR])
        if not math.isfinite(size + radius) or size == 0.0 < radius:
            return g, math.inf
        measured = math.nextafter(radius / size, math.inf) if radius else 0.0
        return g, measured if interval else measured + self._relative_error(Kind.GRAD, fmt)

    def reach(
        self, x: Any, bound: float, fmt: Any = None, gradient: bool = False
    ) -> tuple[Any, float, str]:
        """Climb through the formats until the error is within a bound. Top is the last resort.

        Parameters
        ----------
        x : array_like
            The point. Formats that cannot hold it exactly are passed over.
        bound : float
            On the absolute error of f, or the relative error of the gradient.
        fmt : str or dtype, optional
            The first format to try. By default it is the lowest.
        gradient : bool, default False
            Evaluate the gradient instead of f.

        Returns
        -------
        value : float or ndarray
            f or the gradient.
        error : float
            Its error.
        format : str
            The format that gave it.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.reach([1, 2], 1e-3)[2]
        'float32'
        """
        x, bound = as_vector("x", x, self.n), _bound("bound", bound)
        lowest = 0 if fmt is None else self._format(fmt).code
        evaluate = self.grad_with_error if gradient else self.obj_with_error
        for low in self._formats[:-1]:
            if low.code >= lowest and np.array_equal(low.round(x).astype(np.float64), x):
                value, error = evaluate(x, low)
                if error <= bound and error < math.inf:
                    return value, error, low.name
                self._counts[(GRAD_FAILED_ROW if gradient else OBJ_FAILED_ROW) + low.code] += 1
        value, error = evaluate(x)
        return value, error, self._formats[-1].name

    def hprod(self, x: Any, v: Any, fmt: Any = None) -> np.ndarray:
        """Multiply the Hessian by a vector.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        v : array_like
            The vector.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        ndarray
            Of the format's dtype.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.hprod([1, 2], [1, 0])
        array([2., 0.])
        """
        fmt = self._format(fmt)
        return self._evaluate(Kind.HPROD, x, fmt, v=fmt.round(as_vector("v", v, self.n)))[0]

    def hess(self, x: Any, fmt: Any = None) -> np.ndarray:
        """Evaluate the dense Hessian, which counts as n products.

        Parameters
        ----------
        x : array_like
            The point, which is rounded to the format.
        fmt : str or dtype, optional
            The format. By default it is top.

        Returns
        -------
        ndarray
            n by n, of the format's dtype.

        Examples
        --------
        >>> model = mp.Model(lambda x: x @ x, [1.0, 2.0])
        >>> model.hess([1, 2]).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
        """
        fmt = self._format(fmt)
        require_dense(self.n)
        point = fmt.round(as_vector("x", x, self.n))
        with self._lock:
            self._count(Kind.HPROD, fmt, self.n)
            return dense_hessian(self._kernel(Kind.HPROD, fmt, False), point)

    def _format(self, given: Any) -> Format:
        fmt = self._formats[-1] if given is None else as_format(given)
        if fmt not in self._objective.formats:
            raise ValueError(
                f"{self.name} cannot be evaluated in {fmt}, as it is not compiled from its "
                f"definition. Use {' or '.join(self.formats)}."
            )
        return fmt

    def _relative_error(self, kind: Kind, fmt: Format) -> float:
        errors = self._obj_rel_err if kind is Kind.OBJ else self._grad_rel_err
        return errors.get(fmt, fmt.eps)

    def _require_enclosures(self, purpose: str) -> None:
        if not self._objective.encloses:
            raise ValueError(
                f"{purpose} needs an objective that is compiled from its definition, and "
                f"{self.name} is a black box: nothing can be proved about its values. Rewrite "
                "what kept it from compiling, or use the relative error model."
            )

    def _kernel(self, kind: Kind, fmt: Format, interval: bool) -> Kernel:
        version = self._objective.refresh(thorough=False)
        if version != self._version:
            self._version, self._kernels = version, {}
        key = (kind, fmt, interval)
        if key not in self._kernels:
            try:
                self._kernels[key] = self._objective.kernel(*key)
            except BecameBlackBox:
                return self._kernel(kind, self._format(fmt), interval)
        return self._kernels[key]

    def _count(self, kind: Kind, fmt: Format, calls: int) -> None:
        self._counts[OBJ_ROW + fmt.code] += calls * values_of_f(self._objective, kind)
        if kind is not Kind.OBJ:
            self._counts[(GRAD_ROW if kind is Kind.GRAD else HESS_ROW) + fmt.code] += calls

    def _evaluate(
        self, kind: Kind, x: Any, fmt: Format, interval: bool = False, v: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        point = fmt.round(as_vector("x", x, self.n))
        g, out = np.empty(0 if kind is Kind.OBJ else self.n, fmt.dtype), np.zeros(OUT_SIZE)
        with self._lock:
            kernel = self._kernel(kind, fmt, interval)
            self._count(kind, fmt, 1)
            kernel(point, g, out, v)
        return g, out


def values_of_f(objective: Objective, kind: Kind) -> int:
    """How many evaluations of f a kernel makes. Finite differences take four for each variable."""
    if kind is Kind.OBJ or objective.gradient != "differences":
        return int(kind is Kind.OBJ)
    return 4 * (objective.n - objective.fixed) * (2 if kind is Kind.HPROD else 1)


def _as_objective(f: Any, x0: np.ndarray, args: Any, grad: Any, *settings: Any) -> Objective:
    if isinstance(f, Objective):
        if f.n != x0.size:
            raise ValueError(f"x0 has {x0.size} entries, but the objective has {f.n} variables.")
        return f
    from .objective import make_objective

    # As in SciPy, anything but a tuple is a single argument.
    args = args if isinstance(args, tuple) else (args,)
    grad = grad if grad is None or grad is True else function("grad", grad)
    return make_objective(function("f", f), x0, args, grad, *settings)
