"""Ways to follow a run: the log, the history and a progress bar."""

from typing import Any

import numpy as np

from mpr2nb._base.extras import require
from mpr2nb._base.logs import log

from .engine.evaluation import g_error
from .engine.state import NONE, RUNNING, UNLIMITED
from .workspace import Workspace

_TABLE = {"nit": "6d", "f": "15.8e", "grad_norm": "9.2e", "sigma": "9.2e", "rho": "9.2e"}
_TABLE |= {"mu": "8.1e", "x_format": "8s", "f_format": "8s", "g_format": "8s"}


class Watch:
    """Records what the options `verbose`, `history` and `progress` ask for."""

    _table = _TABLE

    def __init__(self, workspace: Workspace, options: dict[str, Any]) -> None:
        self._workspace = workspace
        self._every = options.get("verbose", 0)
        self._history = options.get("history", False)
        self._rows: list[dict[str, Any]] = []
        self._bar = None
        self.each_iteration = bool(self._every or self._history or "callback" in options)
        if options.get("progress"):
            limit = self._position()[1]
            total = limit if limit < UNLIMITED else None
            self._bar = require("tqdm.auto", "bench").tqdm(total=total)
        if self._every:
            log("  ".join(name.rjust(int(float(form[:-1]))) for name, form in self._table.items()))

    def record(self, elapsed: float) -> None:
        state = self._workspace.state
        if self._bar is not None:
            self._bar.set_postfix(f=state.x.f, grad_norm=state.x.projected_norm, refresh=False)
            self._bar.update(self._position()[0] - self._bar.n)
        if self._history:
            self._rows.append(self._row(elapsed))
        if self._every and (state.nit % self._every == 0 or state.status != RUNNING):
            row = self._row(elapsed)
            log("  ".join(format(row[name], ">" + form) for name, form in self._table.items()))

    def _position(self) -> tuple[int, int]:
        """What the bar counts, and the limit on that."""
        return self._workspace.state.nit, self._workspace.state.settings.max_iter

    def _row(self, elapsed: float) -> dict[str, Any]:
        workspace, state = self._workspace, self._workspace.state
        x = state.x
        row = {"nit": state.nit, "nfev": state.nfev, "time": elapsed, "f": x.f}
        row |= {
            "grad_norm": x.projected_norm,
            "sigma": state.sigma,
            "rho": state.rho,
            "mu": state.mu,
        }
        row |= {"f_error": x.f_error, "g_error": g_error(x), "accepted": bool(state.accepted)}
        levels = {"x_format": x.level, "f_format": x.f_level, "g_format": x.g_level}
        names = {key: "" if k == NONE else workspace.formats[k].name for key, k in levels.items()}
        return row | names | ({"x": workspace.read(x.values)} if self._history == "x" else {})

    def columns(self) -> dict[str, Any] | None:
        """x is a list of arrays, which pandas takes as one column."""
        if not self._rows:
            return None
        columns = {name: [row[name] for row in self._rows] for name in self._rows[0]}
        return {name: rows if name == "x" else np.array(rows) for name, rows in columns.items()}

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
