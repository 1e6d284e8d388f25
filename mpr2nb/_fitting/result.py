"""What a least-squares solver returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpr2nb._solvers.result import Result


@dataclass(eq=False, repr=False)
class FitResult(Mapping[str, Any]):
    """The end of `least_squares`, with SciPy's fields. `fit["x"]` is `fit.x`.

    Parameters
    ----------
    x : ndarray
        The best point found.
    cost : float
        Half the sum of the squared residuals there.
    fun : ndarray
        The residuals.
    jac : ndarray
        Their Jacobian, with a row for each. The derivative-free method gives its model's.
    grad : ndarray
        The gradient of `cost`.
    optimality : float
        Its largest entry in size, without those that push against an active bound.
    active_mask : ndarray
        -1 for a variable at its lower bound, 1 at its upper bound, and otherwise 0.
    nfev : int
        Evaluations of the residuals.
    njev : int or None
        Evaluations of the Jacobian, or None for a method that makes none.
    status : int
        1, 2 or 3 if the test of `gtol`, `ftol` or `xtol` was met, 0 at a limit, -2 if the
        callback ended the run, and -1 for any other failure. Reaching a target counts as 2.
    message : str
        Why the run ended, with what to try next.
    success : bool
        Whether `status` is above 0.
    result : Result
        The same run as a minimization of `cost`, with its named status and its history.

    Examples
    --------
    >>> fit = mp.least_squares(lambda x: x - 3, [1.0], method="derivative-free")
    >>> fit.success, fit["nfev"] == fit.result.nfev
    (True, True)
    """

    x: np.ndarray
    cost: float
    fun: np.ndarray
    jac: np.ndarray
    grad: np.ndarray
    optimality: float
    active_mask: np.ndarray
    nfev: int
    njev: int | None
    status: int
    message: str
    success: bool
    result: Result

    # A mapping's own comparison would ask arrays for their truth.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __repr__(self) -> str:
        rows = {
            "method": self.result.method,
            "x": np.array2string(self.x, 200, 6, threshold=6, edgeitems=3),
            "cost": f"{self.cost:.10g}",
            "optimality": f"{self.optimality:.3g}",
            "evaluations": f"{self.nfev} in {self.result.elapsed_time:.3g} s",
        }
        lines = [f"  {name:<14} {text}" for name, text in rows.items()]
        return "\n".join([f"{self.result.status}: {self.message}", *lines])
