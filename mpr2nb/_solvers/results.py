"""What a batch returns."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mpr2nb._base.counters import GRAD_ROW, HESS_ROW, OBJ_ROW, Counters
from mpr2nb._base.extras import require

from .repeats.items import COUNTERS, GRAD_NORM, ITERATIONS, SECONDS, TOLERANCE
from .repeats.table import Table
from .result import STATUSES, Result


class Results(Sequence[Any]):
    """The ends of a batch, as arrays with a row for each item. `results[k]` is one `Result`.

    Parameters
    ----------
    table : object
        The outcomes, as the batch stored them.
    complete : callable, optional
        Gives an item's result what it needs to compute more on demand.

    Examples
    --------
    >>> results = mp.minimize(lambda x: x[0] ** 4 - x[0] ** 2 + x[0] / 9, mp.each([-2, 2]))
    >>> results.x.round(2).tolist(), results[1].success
    ([[-0.73], [0.68]], True)
    """

    _VALUE = "fun"  # the name of f's column

    def __init__(self, table: Table, complete: Callable[[int, Result], Any] | None = None) -> None:
        self._table, self._complete = table, complete

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_complete": None}

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, str):
            if k.startswith("_") or not hasattr(self, k):
                raise KeyError(k)
            return getattr(self, k)
        if isinstance(k, slice) or np.ndim(k):
            return [self[place] for place in np.arange(len(self))[k]]
        if not -len(self) <= operator.index(k) < len(self):
            raise IndexError(f"There is no item {k} in a batch of {len(self):,}.")
        result = self._result(k := int(k) % len(self))
        return self._complete(k, result) if self._complete else result

    def _result(self, k: int) -> Result:
        table, row = self._table, self._table.numbers[k].tolist()
        result = Result(
            x=table.x[k].copy(),
            fun=float(table.fun[k]),
            jac=table.jac[k].copy(),
            grad_norm=row[GRAD_NORM],
            status=STATUSES[table.codes[k]],
            message=table.messages[k],
            tolerance=row[TOLERANCE],
            nit=int(table.wholes[k, ITERATIONS]),
            elapsed_time=row[SECONDS],
            counters=Counters(table.wholes[k, COUNTERS:].tolist(), table.facts["formats"]),
            method=table.facts["method"],
            emulated=table.facts["emulated"],
        )
        result._x_error = table.x_error[k].copy()
        vars(result).update(table.extras.get(k, {}))
        return result

    @property
    def x(self) -> np.ndarray:
        """The last iterates. An item that raised an error, or was not reached, has NaN."""
        return self._table.x

    @property
    def fun(self) -> Any:
        """f at each."""
        return self._table.fun

    @property
    def jac(self) -> Any:
        """The gradients."""
        return self._table.jac

    @property
    def grad_norm(self) -> np.ndarray:
        """Their norms."""
        return self._table.numbers[:, GRAD_NORM]

    @property
    def x_error(self) -> np.ndarray:
        """Each variable's estimated distance from the minimizer; infinite if that is unknown."""
        return self._table.x_error

    @property
    def success(self) -> np.ndarray:
        """Whether each run succeeded."""
        return self._table.successes

    @property
    def status(self) -> np.ndarray:
        """Why each ended, as a `Status`."""
        return self._statuses()

    def _statuses(self) -> np.ndarray:
        codes, places = np.unique(self._table.codes, return_inverse=True)
        return np.array([STATUSES[code] for code in codes], object)[places]

    @property
    def message(self) -> np.ndarray:
        """The same in words."""
        return self._table.messages

    @property
    def nit(self) -> np.ndarray:
        """The iterations of each."""
        return self._table.wholes[:, ITERATIONS]

    @property
    def nfev(self) -> np.ndarray:
        """Its evaluations of f, in all formats."""
        return self._table.wholes[:, COUNTERS + OBJ_ROW : COUNTERS + GRAD_ROW].sum(axis=1)

    @property
    def njev(self) -> np.ndarray:
        """Its evaluations of the gradient."""
        return self._table.wholes[:, COUNTERS + GRAD_ROW : COUNTERS + HESS_ROW].sum(axis=1)

    @property
    def counters(self) -> Counters:
        """The evaluations of all items together, by format."""
        totals = self._table.wholes[:, COUNTERS:].sum(axis=0, dtype=np.int64)
        return Counters(totals.tolist(), self._table.facts["formats"])

    def best(self) -> Any:
        """The result with the least f, as of many starts. A success goes before any failure.

        Returns
        -------
        Result
            The first, if several tie.

        Examples
        --------
        >>> f = lambda x: x[0] ** 4 - x[0] ** 2 + x[0] / 9
        >>> mp.minimize(f, mp.each([2, -2])).best().x.round(2)
        array([-0.73])
        """
        places = np.flatnonzero(self.success) if self.success.any() else np.arange(len(self))
        values = self._table.fun[places]
        return self[places[np.argmin(np.where(np.isnan(values), np.inf, values))]]

    def to_frame(self) -> Any:
        """A table with a row for each item. It needs pandas.

        Returns
        -------
        DataFrame
            With a column for each variable, and with f, the status and the counts.

        Examples
        --------
        >>> list(mp.minimize(lambda x: x @ x, mp.each([[1, 2], [3, 4]])).to_frame())[:4]
        ['x[0]', 'x[1]', 'fun', 'success']
        """
        return self._frame({f"x[{j}]": column for j, column in enumerate(self.x.T)}, self._VALUE)

    def _frame(self, first: dict[str, Any], value: str) -> Any:
        statuses = [status.value for status in self._statuses()]
        rest = {value: self._table.fun, "success": self.success, "status": statuses}
        rest |= {name: getattr(self, name) for name in ("grad_norm", "nit", "nfev", "message")}
        columns = first | {name + "_" * (name in first): column for name, column in rest.items()}
        return require("pandas", "bench").DataFrame(columns)

    def __repr__(self) -> str:
        tally = ", ".join(f"{k:,} {name}" for name, k in Counter(self._statuses()).most_common())
        lines = [f"A batch of {len(self):,}: {tally}"]
        x = np.array2string(self.x, 200, 6, threshold=24, edgeitems=3, prefix="  x  ")
        lines.append(f"  x  {x}")
        for k in np.flatnonzero(~self.success)[:1]:
            lines.append(f"  item {k}: {self.message[k]}")
        return "\n".join(lines)
