"""Programs drawn from `drawn_calls`, and their comparison with Python.

A program is built one statement at a time, and a statement that Python refuses is drawn again.
It returns a weighted sum of all that it computed, in which NaN and the infinities have values of
their own. The capture is compiled directly, so the model's own comparison hides nothing.
"""

import contextlib
import functools
import random
import re
import warnings
from unittest import mock

import llvmlite.binding as llvm
import numpy as np
import pandas as pd
import scipy.sparse
from drawn_calls import GROUPS, NAMES

from mpr2nb._base.formats import FLOAT64
from mpr2nb._compiler.library import constants
from mpr2nb._compiler.tracing.inputs import Inputs
from mpr2nb._compiler.tracing.trace import CompilerBug, Raised, Unsupported
from mpr2nb._models.compiled import Compiled
from mpr2nb._native import machine_code
from mpr2nb._native.kernel import OUT_SIZE, VALUE, Kind

# Both sides of: straight-line code, vector rows, short lists, long polynomials, buffers on the
# stack, unrolling, blocks of a sum, sampled data, scaled means, and constants left in the kernel.
SIZES = {3: 10, 4: 20, 5: 30, 7: 10, 8: 10, 16: 10, 17: 20, 31: 4, 32: 4, 64: 4, 65: 8}
SIZES |= {2000: 0.1, 2001: 1, 2049: 1, 8193: 0.5, 32769: 0.2, constants.LARGE + 1: 0.02}
LONGEST_LOOP = 8193  # that Python is asked to run
WEIGHTS = {"elementwise": 26, "reductions": 20, "arrangements": 22, "updates": 14, "pandas": 5}
WEIGHTS |= {"loops": 13, "numba": 0.5}
WEIGHTS = dict.fromkeys(GROUPS, 3) | WEIGHTS
DTYPES = {"float64": 10, "float32": 4, "int64": 2, "int32": 1, "uint8": 2, "int8": 1, "bool": 1}
DTYPES |= {"int16": 0.5, "uint16": 0.5, "uint32": 0.3, "float16": 0.3}
LITERALS = ["0.1", "0.3", "2", "3", "-1", "0.5", "0.0", "100", "-999.9", "1.5", "0", "1"]
SPECIALS = [np.nan, np.nan, np.inf, -np.inf, 0.0, -0.0, -999.9, 1.0]
OUTCOMES = {
    "agrees": "value and gradient agree",
    "value only": "the value agrees, and Python's is too rough there to give a slope",
    "NaN gradient": "the value agrees, and the gradient is NaN, for which a model is a black box",
    "black box": "not compiled",
    "error": "an exception that Python does not raise",
    "mismatch": "a wrong value or gradient",
}
CHOICES = {
    "k": ["1", "2", "3"],
    "ax": ["0", "1", "-1"],
    "o": ["'C'", "'F'"],
    "op": ["+", "-", "*", "+", "-", "*", "/", "%", "//"],
    "cmp": ["<", "<=", ">", ">=", "==", "!="],
    "big": ["2654435761", "1000003", "6364136223846793005"],
    "lit": LITERALS,
}


def weighed(value, weights):
    """For results that are not all finite."""
    flat = np.asarray(value, float).flatten()
    return np.where(np.isfinite(flat), flat, 0.3 + (flat > 0) - 2 * (flat < 0)) @ weights


class Program:
    """The fields of a template are its items."""

    def __init__(self, seed, first=None, groups=WEIGHTS):
        self.random, self.rng = random.Random(seed), np.random.default_rng(seed)
        self.n = n = self.weighted(SIZES)
        self.columns = self.random.choice([1, 2, 3, 4, 5, 8, 9] if n < 9000 else [2])
        self.x = self.rng.uniform(-2, 2, n + 3)
        self.names = NAMES | {"n": n, "c": self.columns, "weighed": weighed}
        self.lines, self.results, self.is_single = [], {}, False
        self.has_specials = self.random.random() < 0.35
        self.weights = {g: w for g, w in groups.items() if "loops" not in g or n <= LONGEST_LOOP}
        for _ in range(30 if first else 0):
            if self.add(first):
                break
        wanted = self.random.choice([1, 1, 1, 2])
        while len(self.results) < wanted:
            self.add(self.random.choice(GROUPS[self.weighted(self.weights)]))
        may_share = any(
            "_" in name for name in self.results
        )  # only a write tells views from copies
        if self.random.random() < (0.6 if may_share else 0.1):
            self.add(self.random.choice(GROUPS["updates"]))
        self.source = self._finished()
        self.f = self._defined(self.source)

    def weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def add(self, template):
        """Append a statement, if Python runs it and it changes no data."""
        self.preamble, name = [], f"t{len(self.lines)}"
        text = template.format_map(self)
        try:
            compile(text, "", "eval")
            text = text if template in GROUPS["updates"] else f"T = {text}"
        except SyntaxError:
            pass
        lines = [*self.lines, *self.preamble, *re.sub(r"(?<!\.)\bT\b", name, text).splitlines()]
        try:
            run = self._defined(_function(lines, "dict(locals())"))
            with warnings.catch_warnings(), np.errstate(invalid="warn"):
                warnings.filterwarnings("error", ".* in (cast|reciprocal)")  # of undefined integers
                here, near = run(self.x.copy()), run(self.x * 0.7)
            results = {k: v for k, v in here.items() if k[0] == "t" and v is not None}
            arrays = {k: np.asarray(v) for k, v in results.items()}
            largest = 20 * self.n + 200
            if not all(
                a.dtype.kind in "biufO" and a.astype(float).size < largest for a in arrays.values()
            ):
                return False
        except Exception:
            return False
        # A float32 that depends on x, or is written to, is computed in the kernel's format.
        self.is_single |= any(
            a.dtype in ("float32", "float16")
            and (
                template in GROUPS["updates"] + GROUPS["loops"]
                or a.tobytes() != np.asarray(near[k]).tobytes()
            )
            for k, a in arrays.items()
        )
        self.lines, self.results = lines, results
        return True

    def _defined(self, source):
        exec(source, self.names)
        return self.names["f"]

    def _finished(self):
        """Every element counts, by its place. The factor keeps NumPy from summing constants."""
        terms = []
        for name, value in self.results.items():
            values = np.asarray(value, float)
            finite = np.isfinite(values)
            weights = self.rng.uniform(0.5, 1.5, values.size) / (
                1 + abs(values[finite]).max(initial=0)
            )
            total = "np.vdot" if finite.all() else "weighed"
            terms.append(f"{total}({name}, {self.data(weights)} * x[2])")
        return _function(self.lines, " + ".join(terms))

    def data(self, value):
        name = f"d{len(self.names)}"
        self.names[name] = value
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        return name

    def values(self, shape, dtype=None):
        dtype, rng = np.dtype(dtype or self.weighted(DTYPES)), self.rng
        if dtype.kind == "b":
            return rng.random(shape) < 0.5
        if dtype.kind != "f":
            top = self.random.choice([5, 127, min(np.iinfo(dtype).max, 70_000)])
            return rng.integers(-top * (dtype.kind == "i"), top, shape).astype(dtype)
        values = rng.normal(0.3, 1, shape).round(self.random.choice([1, 17]))
        if self.has_specials:
            values = np.where(rng.random(shape) < 0.25, rng.choice(SPECIALS, shape), values)
        return values.astype(dtype)

    def array(self, shape, dtype=None):
        layout = self.random.choice("CCFS")
        if layout == "S":
            return self.data(self.values((2 * shape[0], *shape[1:]), dtype)[::-2])
        return self.data(np.asarray(self.values(shape, dtype), order=layout))

    def made(self, shape, kinds="biuf", writable=False):
        """An earlier result, most of the time."""
        found = [
            name
            for name, value in self.results.items()
            if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame | int | float)
            and (np.shape(value) == shape or (shape is None and np.ndim(value)))
            and np.asarray(value).dtype.kind in kinds
            and (not writable or np.asarray(value).flags.writeable or hasattr(value, "index"))
        ]
        return self.random.choice(found) if found and self.random.random() < 0.8 else None

    def fresh(self, shape):
        data, k = self.array(shape), self.random.randrange(3)
        by_x = "x[3:]" if len(shape) == 1 else "x[3:, None]"
        return self.random.choice([data, data, f"({data} * x[{k}])", f"({data} + {by_x})"])

    def complex_value(self, shape):
        """Finite, as NumPy itself differs between versions on which part of an infinity is NaN."""
        values = self.rng.normal(0.3, 1, shape) + 1j * self.rng.normal(0, 1, shape)
        layout = self.random.choice("CF")
        data = self.data(np.asarray(values, order=layout) if shape else complex(values))
        by_x = ("x[1]", "x[3:]", "x[3:, None]")[len(shape)]
        return self.random.choice([data, f"({data} * x[0])", f"({data} + 1j * {by_x})"])

    def writable(self, shape):
        if name := self.made(shape, writable=True):
            return name
        name, shape = f"t{len(self.lines)}_{len(self.preamble)}", shape or self.shape()
        self.preamble.append(f"{name} = np.copy({self.fresh(shape)})")
        return name

    def shape(self):
        return self.random.choice([(self.n,), (self.n, self.columns)])

    def table(self, shape):
        values = self.values(shape)
        self.is_single |= values.dtype in ("float32", "float16")  # x does not widen it in pandas
        return values

    def labels(self):
        n = self.n
        return self.random.choice([None, None, None, np.arange(n)[::-1], np.arange(n) + 1])

    def __getitem__(self, field):
        n, draw, vector, matrix = self.n, self.random, (self.n,), (self.n, self.columns)
        match field:
            case "v":
                return self.made(vector) or (
                    "x[3:]" if draw.random() < 0.15 else self.fresh(vector)
                )
            case "m":
                return self.made(matrix) or self.fresh(matrix)
            case "s":
                drawn = [f"({self['lit']})", f"x[{draw.randrange(3)}]", f"{self.array(vector)}[1]"]
                return self.made(()) or draw.choice(drawn)
            case "q":
                size = 2 + n % 4
                data = self.data(
                    self.rng.normal(size=(size, size)) / 3
                    + 2 * np.eye(size)[:: -1 + 2 * (n % 2)]
                    + np.eye(size) / 2
                )
                return draw.choice([data, f"({data} + x[0] / 9)", f"({data}.T * x[1])"])
            case "b":
                return self.made(vector, "b") or f"({self['v']} {self['cmp']} {self['s']})"
            case "z":
                dtype = draw.choice([name for name in DTYPES if "int" in name])
                from_x = f"(x[3:] * 30 + 60).astype(np.{dtype})"
                return self.made(vector, "iu") or (
                    from_x if draw.random() < 0.3 else self.array(vector, dtype)
                )
            case "i":
                return self.data(self.rng.integers(0, n, n).astype(draw.choice(["i4", "i8"])))
            case "j":
                return str(draw.randrange(min(n, 100)))
            case "tv" | "tm" | "t":
                return self.writable({"tv": vector, "tm": matrix}.get(field))
            case "dt":
                return f"np.{self.weighted(DTYPES)}"
            case "p":
                return self.data(pd.Series(self.table(vector), self.labels()))
            case "f":
                return self.data(pd.DataFrame(self.table(matrix), self.labels()))
            case "l":
                values = self.values(vector)
                return self.data(values.tolist() if draw.random() < 0.7 else list(values))
            case "sparse":
                places = self.rng.integers(0, n, (2, n))
                return self.data(scipy.sparse.csr_array((self.rng.random(n), places), (n, n)))
            case "cv" | "cm" | "cs":
                return self.complex_value({"cv": vector, "cm": matrix, "cs": ()}[field])
            case "cq":
                return f"({self['q']} * (1 + 0.3j) + 0.1j * {self['q']}.T)"
            case "ca":
                return self[draw.choice(["cv", "cv", "cm", "cs"])]
            case "mv" | "mm":
                shape = vector if field == "mv" else matrix
                values, mask = self.values(shape, "float64"), self.rng.random(shape) < 0.3
                made = f"np.ma.array({self.data(values)}, mask={self.data(mask)})"
                return made if draw.random() < 0.3 else self.data(np.ma.array(values, mask=mask))
            case "a":
                return self[draw.choice("vvms")]
            case "vs" | "vm" | "vl" | "zk":
                return self[draw.choice(field)]
        return draw.choice(CHOICES[field])


def _function(lines, result):
    return "\n    ".join(["def f(x):", *lines, f"return {result}"])


@functools.cache
def _quick_machine():
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*machine_code.cpu(), 0, reloc, "jitdefault", jit=True)


def _load_unoptimized(text, quick):
    """LLVM's passes and the disk cache would take most of the time of a draw."""
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        return machine_code.Library(_quick_machine().emit_object(module))


def _little_optimization():
    return mock.patch("mpr2nb._models.compiled.load", _load_unoptimized)


def _compiled_results(program, seed, optimized):
    # Small arrays stand in for large ones in a share of the draws, as those are slow to check.
    large = mock.patch.object(constants, "LARGE", 2 if seed % 4 == 0 else constants.LARGE)
    with large, contextlib.nullcontext() if optimized else _little_optimization():
        compiled = Compiled(program.f, None, program.x.size, (), Inputs())
        kernel = compiled.kernel(Kind.OBJ_GRAD, FLOAT64, False)
    gradient, out = np.empty(program.x.size), np.zeros(OUT_SIZE)
    kernel(program.x, gradient, out)
    return out[VALUE], gradient


def outcome(seed, optimized=False, **options):
    """One of `OUTCOMES`, and a description."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        program = Program(seed, **options)
        kind, detail = _compare(program, seed, optimized)
    return kind, f"seed {seed}, n = {program.n}: {detail}\n{program.source}"


def _compare(program, seed, optimized):
    x, direction = program.x, np.random.default_rng(seed).uniform(0.5, 1.5, program.x.size)

    def moved(step):
        try:
            return float(program.f(x + step * direction))
        except Exception:
            return np.nan

    try:
        value, gradient = _compiled_results(program, seed, optimized)
    except CompilerBug as bug:
        return "error", f"a bug in the compiler: {bug}"
    except Unsupported as reason:
        return "black box", str(reason)
    except Raised as raised:  # the model finds that Python does not raise it
        return "black box", repr(raised.error())
    except Exception as error:
        return "error", repr(error)
    expected, rounding = moved(0), 1e-7 if program.is_single else 1e-15
    size = 1 + abs(expected)
    if not abs(value - expected) <= 1e3 * rounding * size * (1 if program.is_single else 10):
        # Rounding on the way explains as much as a change of x in its last digits does.
        noise = max(abs(moved(k * rounding) - expected) for k in (-30, -3, 3, 30))
        if not abs(value - expected) <= 10 * noise:
            return "mismatch", f"f = {value!r}, not {expected!r}"
    ahead, behind, further = (moved(step) - expected for step in (1e-6, -1e-6, 2e-6))
    slope = (ahead - behind) / 2e-6
    tolerance = 1e-5 * abs(slope) + 1e-8 * size
    is_smooth = max(abs(ahead + behind), abs(further - 2 * ahead)) <= 1e-5 * tolerance
    if program.is_single or not is_smooth:
        return "value only", ""
    if np.isnan(gradient @ direction):
        return "NaN gradient", ""
    if not abs(gradient @ direction - slope) <= 10 * tolerance:
        return "mismatch", f"a slope of {gradient @ direction!r}, not {slope!r}"
    return "agrees", ""
