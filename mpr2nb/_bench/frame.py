"""Records as a DataFrame with one row for each run."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpr2nb._base.extras import require
from mpr2nb._base.formats import FORMATS

from .records import COUNTERS, Record

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = {"nfev": "obj", "njev": "grad", "nhev": "hess"}
_TOTALS |= {"obj_failed": "obj_failed", "grad_failed": "grad_failed"}
_BY_FORMAT = [f"{kind}_{fmt.name}" for kind in ("obj", "grad") for fmt in FORMATS]
_WHOLE = ["n", "nit", *_TOTALS, *_BY_FORMAT, "max_iter", "max_eval"]
_REAL = ["fun", "grad_norm", "tolerance", "time", "compile_time", "atol", "rtol", "max_time"]


def as_frame(records: Sequence[Record]) -> "pd.DataFrame":
    # A run that failed before its problem was loaded learns n from the others.
    sizes = {r["problem"]["digest"]: n for r in records if (n := r["outcome"]["n"])}
    rows = [_row(record, sizes.get(record["problem"]["digest"])) for record in records]
    frame = require("pandas", "bench").DataFrame(rows or [_row(_BLANK, None)]).iloc[: len(rows)]
    return frame.astype(dict.fromkeys(_WHOLE, "Int64") | dict.fromkeys(_REAL, float))


def modelled_cost(runs: Any, kind: str, power: int) -> Any:
    """Of "obj" or "grad", in float64 evaluations: time goes as the bits, energy as their square."""
    return sum(runs[f"{kind}_{fmt.name}"] * (fmt.bits / 64) ** power for fmt in FORMATS)


def _row(record: Record, n: int | None) -> dict[str, Any]:
    solver, problem, outcome = record["solver"], record["problem"], record["outcome"]
    origin = record["provenance"]
    row = {"problem": problem["label"], "n": n, "solver": solver["label"]}
    row |= _pick(outcome, "status success emulated certified fun grad_norm tolerance")
    row |= _pick(outcome, "time compile_time nit") | _counts(outcome["counters"])
    row |= {"formats": " ".join(outcome["formats"] or ()), "source": problem["source"]}
    row |= {"method": solver["method"], "options": json.dumps(solver["options"])}
    row |= _pick(record["settings"], "atol rtol max_iter max_eval max_time")
    row |= {"solver_status": outcome["solver_status"] or ""} | _pick(outcome, "message output")
    row |= _pick(origin, "host cpu") | {"version": origin["versions"]["mpr2nb"]}
    row |= {"finished": record["finished"], "problem_digest": problem["digest"]}
    return row | {"descent": json.dumps(outcome.get("descent", []))}


def _pick(part: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: part[name] for name in names.split()}


def _counts(counters: dict[str, dict[str, int]] | None) -> dict[str, Any]:
    tally = counters or {kind: {} for kind in COUNTERS}
    totals = {name: sum(tally[kind].values()) for name, kind in _TOTALS.items()}
    each = {name: tally[name.split("_")[0]].get(name.split("_")[1], 0) for name in _BY_FORMAT}
    modelled = {
        name: modelled_cost(each, "obj", power) + modelled_cost(each, "grad", power)
        for name, power in (("modelled_time", 1), ("modelled_energy", 2))
    }
    if counters is None:
        return dict.fromkeys(totals) | dict.fromkeys(modelled, math.nan) | dict.fromkeys(each)
    return totals | modelled | each


class _Blank(dict[str, Any]):
    """A record with nothing in it, which gives an empty shard its columns."""

    def __missing__(self, key: str) -> Any:
        return _BLANK if key in ("solver", "problem", "outcome", "settings") else None


_BLANK: Record = _Blank(provenance=_Blank(versions=_Blank()))
