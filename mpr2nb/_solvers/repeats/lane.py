"""One thread's solver for a batch, which goes through a chunk of items in compiled code."""

from __future__ import annotations

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mpr2nb._models.crosscheck import CLOSE
from mpr2nb._solvers.engine.state import (
    BY_PYTHON,
    BY_START,
    EXCEPTION,
    FIRST_ORDER,
    LIMITS,
    RUNNING,
    SMALL_RESIDUAL,
    UNBOUNDED,
)
from mpr2nb._solvers.engine.storage import pointer
from mpr2nb._solvers.linear.skyline import invert_squares

from .feeding import Feeder, Path
from .items import STATUS, Copy, Items, leave, solve_items, trust
from .staging import give_back
from .table import Table

_FINAL = SMALL_RESIDUAL | UNBOUNDED | LIMITS  # a call of its own would add nothing to these


class Chunk(NamedTuple):
    """Some items, as the objective takes them."""

    starts: np.ndarray  # a row for each, or one for all
    columns: list[Any]  # for each path, an array of rows or a list
    skipped: np.ndarray  # true where a call of its own must deal with the item
    counts: Any = None  # of each item's residuals, where they are known


class Lane:
    """Raises LookupError where the compiled loop cannot be used."""

    def __init__(
        self, solver: Any, key: Any, paths: list[Path], explain: Callable[..., str], inverts: bool
    ) -> None:
        """The solver is staged and loaded. Its workspace will be kept under the key."""
        self.model, self._workspace, self._explain = solver.model, solver._workspace, explain
        self._key, self._paths = key, paths
        rule, state, staged = self._workspace.rule, self._workspace.state, self._workspace.objective
        self._feeder = Feeder(self.model._objective._compiled, staged.stages, paths)
        rule.without_python(leave.address)
        state.driver.verify, self._items = trust.address, Items()
        self._inverse = np.empty((state.n, state.n))
        if state.seeks_minimum:
            self._items.errors = rule.memory.newton.judge.errors
        if inverts:
            if not rule.can_invert:
                raise LookupError
            self._items.invert, self._items.inverse = invert_squares.address, pointer(self._inverse)
            self._items.curvature = ctypes.addressof(rule.memory.newton.curvature)

    def solve(self, chunk: Chunk, table: Table, stop: threading.Event) -> None:
        """Fill a new table for the chunk, apart from the items that need a call of their own."""
        items, state = self._items, self._workspace.state
        starts = np.ascontiguousarray(self.model._bounds.clip(chunk.starts))
        skipped = chunk.skipped.astype(np.uint8)
        feeds = list(self._feeder.feeds(chunk.columns, skipped)) if chunk.columns else []
        copies = (Copy * len(feeds))()
        for copy, (source, ends, target) in zip(copies, feeds, strict=True):
            copy.source, copy.target = (pointer(a, ctypes.c_uint8) for a in (source, target))
            copy.ends = pointer(ends, ctypes.c_int64)
        wholes = np.zeros(table.wholes.shape, np.int64)
        items.next, items.count, items.is_running = 0, len(table), False
        items.copies, items.copy_count = copies, len(feeds)  # type: ignore[assignment]
        items.skipped = pointer(skipped, ctypes.c_uint8)
        items.wholes, items.numbers = pointer(wholes, ctypes.c_int64), pointer(table.numbers)
        items.starts, items.start_step = pointer(starts), state.n * (starts.ndim - 1)
        if table.inverses is not None:
            items.inverses = pointer(table.inverses)
        state.status = FIRST_ORDER
        table.messages[:] = self._explain(state, self.model)
        try:
            while items.next < items.count and not stop.is_set():
                if solve_items.native(state, items):
                    self._review(items.next - 1, wholes, table)
        finally:
            table.wholes[:] = np.minimum(wholes, np.iinfo(np.int32).max)

    def close(self) -> None:
        self._workspace.rest()
        if self._workspace.objective.dismiss():
            give_back(self._key, self._workspace)

    def agrees(self, chunk: Chunk, k: int, x: np.ndarray, f: float) -> bool:
        """Whether the user's function plainly has the value f for an item."""
        objective: Any = self.model._objective
        if objective._check is False:
            return True
        args = objective._args
        for path, column in zip(self._paths, chunk.columns, strict=True):
            args = _replaced(args, path, column[k])
        with suppress(Exception), np.errstate(all="ignore"):
            return bool(abs(objective._f(x, *args) - f) <= CLOSE * abs(f))
        return False

    def _review(self, k: int, wholes: np.ndarray, table: Table) -> None:
        """Of an item that found no plain minimum."""
        state, code, wholes[k, STATUS] = self._workspace.state, wholes[k, STATUS], RUNNING
        reason = state.reason if code == EXCEPTION else 0
        is_undefined = reason == BY_START and not math.isfinite(state.x.f)
        if (code & _FINAL or is_undefined) and not state.settings.stop_on_nan:
            table.messages[k] = sys.intern(self._explain(state, self.model))
            wholes[k, STATUS] = code
        elif reason == BY_PYTHON and self._workspace.rule.compile_missing():
            self._items.next = k


def _replaced(args: tuple[Any, ...], path: Path, value: Any) -> tuple[Any, ...]:
    k, *rest = path
    return (*args[:k], _replaced(args[k], (*rest,), value) if rest else value, *args[k + 1 :])
