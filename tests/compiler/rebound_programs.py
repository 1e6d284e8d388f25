"""Drawn programs that are captured on one set of data, and compared with Python on others."""

import re
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from drawn_programs import WEIGHTS, Program

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.tracing import parameters
from mpr2nb._compiler.tracing.trace import Unsupported
from mpr2nb._models.captures import Call, captured
from mpr2nb._models.compiled import Compiled
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind

NUMBERS = {"0.1": "k1", "0.3": "k3", "1.5": "k15", "100": "k100"}
GROUPS = {group: weight for group, weight in WEIGHTS.items() if group != "numba"}


def opened(program):
    """The same with its literals and its length taken from outside, and x of a fixed length."""
    source = program.source.replace("x[3:]", "(u * x[3])").replace("x[3:, ", "(u * x[3])[:, ")
    if program.random.random() < 0.7:
        source = re.sub(r"(?<![\w.'])n\b(?!=)", "len(u)", source)
    for literal, name in NUMBERS.items():
        source = re.sub(rf"(?<![\w.]){re.escape(literal)}(?![\w.])", name, source)
        program.names[name] = eval(literal)
    program.names["u"] = program.x[3:].copy()
    return program._defined(source), source


def shuffled(value, n):
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[::-1].set_axis(value.index)
    if isinstance(value, list):
        return value[::-1]
    if not isinstance(value, np.ndarray):
        return value
    rolled = (
        np.empty_like(np.repeat(value, 2, 0))[::-2] if value.strides[0] < 0 else value.copy("K")
    )
    rolled[:] = np.roll(value, 1, 0)
    return rolled


def shortened(value, n):
    if not isinstance(value, np.ndarray | list | pd.Series | pd.DataFrame) or len(value) % n:
        return value
    kept = value[: len(value) // n * (n - 1)]
    is_columns = isinstance(value, np.ndarray) and value.ndim > 1 and value.flags.f_contiguous
    return np.asfortranarray(kept) if is_columns else kept


def outcomes(seed):
    """A kind and a text for the first data, for others, and for shorter ones."""
    short = mock.patch.object(parameters, "_SHORT", 2)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), short:
        program = Program(seed, groups=GROUPS)
        (f, source), x, names = opened(program), program.x, program.names
        try:
            first = captured(Call(f, None, x, (), parameters.Free.ALL))
        except Exception as error:
            yield "black box", repr(error)
            return
        first.programs.is_quick = True
        for change in (None, shuffled, shortened):
            for name in [*filter(re.compile(r"d\d+$|u$").match, names)] if change else ():
                names[name] = change(names[name], program.n)
            if change is shuffled:
                names.update(k1=0.15, k3=0.7, k15=1.25, k100=90)
            kind, detail = _compare(program, f, x, first.programs)
            step = change.__name__ if change else "first"
            yield f"{step}: {kind}", f"seed {seed}, n = {program.n}: {detail}\n{source}"


def _compare(program, f, x, programs):
    values = programs.findings.script.replay((f, None, ()))
    if values is None:
        return "captured again", ""
    try:
        expected = float(f(x.copy()))
    except Exception:
        return "Python raises", ""
    out = np.zeros(OUT_SIZE)
    try:
        Compiled.of(programs, values).kernel(Kind.OBJ_GRAD, FLOAT64, False)(x, x * 0, out)
    except Unsupported:
        return "captured again", ""
    except Exception as error:
        return "mismatch", repr(error)
    rounding = 1e-7 if program.is_single else 1e-14
    noise = max(abs(f(x * (1 + k * rounding)) - expected) for k in (-30, -3, 3, 30))
    gap, allowed = abs(out[VALUE] - expected), 1e3 * rounding * (1 + abs(expected)) + 10 * noise
    if gap <= allowed or not np.isfinite(expected):
        return "agrees", ""
    return "mismatch", f"f = {out[VALUE]!r}, not {expected!r}"
