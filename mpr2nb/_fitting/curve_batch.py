"""A batch of curve fits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mpr2nb._models.model import Model
from mpr2nb._models.notices import caller_level
from mpr2nb._solvers.batch import CODES, Job, Task
from mpr2nb._solvers.engine.state import RUNNING
from mpr2nb._solvers.repeats.each import Each
from mpr2nb._solvers.repeats.lane import Chunk
from mpr2nb._solvers.repeats.table import Table
from mpr2nb._solvers.result import Result
from mpr2nb._solvers.results import Results

from .bounds import starts_within
from .curve_call import STUCK, CurveCall, in_names
from .observations import Observations, as_xdata
from .results import CurveFits, FitResults

_DATA = "xdata", "ydata", "sigma"
_NOT_FINITE = "Its {} holds infs or NaNs. Remove those points, or pass nan_policy='omit'."


class Curves(Job):
    has_inverses = True

    def __init__(self, call: CurveCall, x: Any, y: Any, p0: Any, sigma: Any) -> None:
        x = x if isinstance(x, Each) else as_xdata(x)
        self._call = call
        self.inputs = {"xdata": x, "ydata": y, "sigma": sigma, "p0": p0, "options": call.options}
        marked = [isinstance(given, Each) for given in (x, y, sigma)]
        # Omitted points and a single sigma make more differ between items than was marked.
        omits = call.policy[1] == "omit" and any(marked)
        follows = sigma is not None and (marked[2] or omits or (marked[1] and np.size(sigma) == 1))
        varies = marked[0] or omits, marked[1] or omits, follows
        self._places = [k for k in range(3) if varies[k]]
        self.paths = [(1, 1 + k) for k in self._places]

    def _data(self, item: dict[str, Any]) -> Observations:
        return self._call.observations(*(item[name] for name in _DATA))

    def solve(self, item: dict[str, Any]) -> tuple[Result, Model | None, np.ndarray | None]:
        fit = self._call.fit(self._data(item), item["p0"])
        is_found = fit.result.success or fit.result.status in STUCK
        return fit.result, fit.model, fit.covariance() if is_found else None

    def task(self, item: dict[str, Any]) -> Task:
        run = self._call.run(self._data(item), item["p0"])
        # With a robust loss, the covariance is not the inverse of the solver's own matrix.
        return run.task()._replace(is_plain=run.problem.loss.rho is None)

    def refusals(self, parts: dict[str, Any]) -> Iterator[tuple[np.ndarray, str]]:
        check_finite, nan_policy = self._call.policy
        for name in ("xdata", "ydata") if nan_policy is None and check_finite is not False else ():
            if _is_stack(parts.get(name)):
                is_finite = np.isfinite(parts[name]).reshape(len(parts[name]), -1).all(axis=1)
                yield ~is_finite, _NOT_FINITE.format(name)

    def chunk(self, parts: dict[str, Any], size: int, first: Model) -> Chunk:
        starts, skipped = starts_within(parts.get("p0"), size, first)
        columns = self._stacks(parts, size, skipped) or self._one_by_one(parts, size, skipped)
        y = columns[1]
        counts = np.full(size, y[0].size) if _is_stack(y) else np.array([row.size for row in y])
        skipped |= counts <= first.n  # which leaves no degrees of freedom
        return Chunk(starts, [columns[k] for k in self._places], skipped, counts)

    def _stacks(self, parts: dict[str, Any], size: int, skipped: np.ndarray) -> list[Any] | None:
        """x, y and the weights without a look at each item, if all that is marked is plain."""
        stacks = {name: parts[name] for name in _DATA if name in parts}
        if not all(map(_is_stack, stacks.values())):
            return None
        stacks = {name: rows.astype(float, copy=False) for name, rows in stacks.items()}
        is_plain = np.ones(size, bool)
        for name, rows in stacks.items():
            flat = rows.reshape(size, -1)
            is_plain &= np.isfinite(np.einsum("ij->i", flat))  # one pass, and no array of flags
            is_plain &= name != "sigma" or flat.all(axis=1)
        if not is_plain.any() or (self._call.policy[1] == "omit" and not is_plain.all()):
            return None
        try:
            first: Any = self._data(self.item(stacks, int(np.argmax(is_plain))))
        except Exception:
            return None
        columns: list[Any] = [stacks.get("xdata"), stacks.get("ydata"), None]
        if any(
            rows is not None and rows[0].size != np.size(own)
            for rows, own in zip(columns, first, strict=False)
        ):
            return None  # points were omitted, for a NaN in what is shared
        if "sigma" in stacks:
            if first.weights is None or first.weights.ndim > 1:
                return None
            with np.errstate(divide="ignore"):
                weights = 1 / stacks["sigma"].reshape(size, -1)
            columns[2] = np.ascontiguousarray(np.broadcast_to(weights, (size, first.y.size)))
        for k in {1, *self._places}:
            if columns[k] is None:
                columns[k] = np.broadcast_to(first[k], (size, *first[k].shape))
        skipped |= ~is_plain
        return columns

    def _one_by_one(self, parts: dict[str, Any], size: int, skipped: np.ndarray) -> list[Any]:
        found = [Observations(None, np.zeros(0), None, None)] * size
        for k in range(size):
            with suppress(Exception):  # its own call will say why
                found[k] = self._data(self.item(parts, k))
        return [list(column) for column in zip(*found, strict=True)]

    def complete(self, table: Table, chunk: Chunk) -> None:
        assert table.inverses is not None
        if not self._call.absolute:
            freedom = np.maximum(chunk.counts - table.n, 1)
            table.inverses *= (2 * table.fun / freedom)[:, None, None]

    def fits(self, table: Table, full_output: bool) -> CurveFits:
        assert table.inverses is not None
        results, covariances, names = Results(table), table.inverses, self._call.names
        is_doubtful = np.isin(table.codes, [CODES[status] for status in STUCK])
        is_found = table.successes | is_doubtful
        found = np.where(is_found[:, None], table.x, math.nan)
        covariances[~is_found] = math.nan
        is_open = np.isinf(covariances.diagonal(axis1=1, axis2=2)).any(axis=1)
        failed = ~is_found & (table.codes != RUNNING)  # an interruption has its own warning
        notes = [
            _note(failed, "failed, and have NaN", table, names),
            _note(is_doubtful, "may not be optimal", table, names),
            _note(is_open, "have parameters that the data do not determine", None, names),
        ]
        if text := " ".join(filter(None, notes)):
            from scipy.optimize import OptimizeWarning

            warnings.warn(text, OptimizeWarning, stacklevel=caller_level())
        more: tuple[Any, ...] = ()
        if full_output:
            more = {"nfev": results.nfev}, results.message, FitResults(table).status
        return CurveFits((found, covariances, *more), names, results)


def _is_stack(rows: Any) -> bool:
    return type(rows) is np.ndarray and rows.ndim > 0 and rows.dtype.kind in "biuf"


def _note(chosen: np.ndarray, what: str, table: Table | None, names: list[str]) -> str:
    if not chosen.any():
        return ""
    first = int(np.argmax(chosen))
    cause = f": {in_names(table.messages[first], names)}" if table else "."
    return f"{chosen.sum():,} of {chosen.size:,} fits {what}. The first is item {first}{cause}"
