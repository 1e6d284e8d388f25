"""The outcomes of a batch, with a row for each item."""

from __future__ import annotations

import copy
import math
import sys
from typing import Any

import numpy as np

from mpr2nb._base.counters import COUNTS
from mpr2nb._solvers.engine.state import EXCEPTION, RUNNING, SUCCESSES

from .items import COUNTERS, FUN, GRAD_NORM, ITERATIONS, SECONDS, STATUS, TOLERANCE, VECTORS

_RARE = ("history", "restarts", "certified")
_UNFINISHED = "The batch was interrupted before this item."


class Table:
    """Laid out as `items` describes. A status of RUNNING marks an item that is not finished."""

    def __init__(self, count: int, n: int, has_inverses: bool = False) -> None:
        self.n, self.numbers = n, np.full((count, VECTORS + 3 * n), math.nan)
        self.wholes = np.zeros((count, COUNTERS + COUNTS), np.int32)
        self.messages = np.empty(count, object)
        self.messages[:] = _UNFINISHED
        self.inverses = np.full((count, n, n), math.nan) if has_inverses else None
        self.extras: dict[int, dict[str, Any]] = {}  # the rarer fields of a result, by item
        self.facts: dict[str, Any] = {}  # that all items share
        self.x_error[:] = math.inf

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def x(self) -> np.ndarray:
        return self.numbers[:, VECTORS : VECTORS + self.n]

    @property
    def jac(self) -> np.ndarray:
        return self.numbers[:, VECTORS + self.n : VECTORS + 2 * self.n]

    @property
    def x_error(self) -> np.ndarray:
        return self.numbers[:, VECTORS + 2 * self.n :]

    @property
    def codes(self) -> np.ndarray:
        return self.wholes[:, STATUS]

    @property
    def fun(self) -> np.ndarray:
        return self.numbers[:, FUN]

    @property
    def successes(self) -> np.ndarray:
        return self.codes & SUCCESSES != 0

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self.codes != RUNNING))

    def put(self, k: int, result: Any, code: int, inverse: np.ndarray | None) -> None:
        row = self.numbers[k]
        row[FUN], row[GRAD_NORM], row[TOLERANCE] = result.fun, result.grad_norm, result.tolerance
        row[SECONDS], self.x[k] = result.elapsed_time, result.x
        self.jac[k] = math.nan if result.jac is None else result.jac
        self.x_error[k] = math.inf if result._x_error is None else result._x_error
        self.wholes[k, ITERATIONS], self.wholes[k, COUNTERS:] = result.nit, result.counters._counts
        self.messages[k] = sys.intern(result.message)
        if extras := {name: value for name in _RARE if (value := getattr(result, name))}:
            self.extras[int(k)] = extras
        if self.inverses is not None and inverse is not None:
            self.inverses[k] = inverse
        self.wholes[k, STATUS] = code

    def clear(self, k: Any, message: str = _UNFINISHED) -> None:
        self.numbers[k], self.wholes[k], self.messages[k] = math.nan, 0, sys.intern(message)
        self.x_error[k] = math.inf
        if self.inverses is not None:
            self.inverses[k] = math.nan

    def fail(self, k: Any, message: str) -> None:
        self.clear(k, message)
        self.wholes[k, STATUS] = EXCEPTION

    def row(self, k: int) -> Table:
        part = copy.copy(self)
        part.extras = {0: self.extras[k]} if k in self.extras else {}
        for name in ("numbers", "wholes", "messages", "inverses"):
            whole = getattr(self, name)
            setattr(part, name, None if whole is None else whole[k : k + 1])
        return part

    def paste(self, start: int, part: Table) -> None:
        rows = slice(start, start + len(part))
        self.numbers[rows], self.messages[rows] = part.numbers, part.messages
        if self.inverses is not None:
            self.inverses[rows] = part.inverses
        self.extras |= {int(start + k): extras for k, extras in part.extras.items()}
        self.wholes[rows] = part.wholes
