"""NIST's nonlinear regression datasets, read from a folder of their .dat files.

They are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

FUNCTIONS = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "arctan": np.arctan, "pi": np.pi}


class Dataset(NamedTuple):
    name: str
    model: Callable  # of x and the parameters
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def digits(self, found, expected=None):
        expected = self.certified if expected is None else expected
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(-np.log10(np.max(np.abs(found / expected - 1)) + 1e-11)))


def read(path):
    text = path.read_text()
    table = np.array(re.findall(r"^ *b\d+ *= *(\S+) +(\S+) +(\S+) +(\S+)", text, re.M), float)
    side, formula = re.search(r"^ *(y|log\[y\]) *=(.*?)\+ *e *$", text, re.M | re.S).groups()
    formula = " ".join(formula.translate(str.maketrans("[]", "()")).split())
    formula = re.sub(r"x(\d)", lambda found: f"x[{int(found[1]) - 1}]", formula)
    names = [f"b{k + 1}" for k in range(len(table))]
    if not set(re.findall(r"[a-zA-Z_]\w*", formula)) <= {"x", *names, *FUNCTIONS}:
        raise ValueError(f"{path} has a model that is not a plain formula.")
    model = eval(f"lambda x, {', '.join(names)}: {formula}", dict(FUNCTIONS))
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T.copy()
    y = y if side == "y" else np.log(y)
    return Dataset(path.stem, model, np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3])


def datasets(folder):
    return [read(path) for path in sorted(Path(folder).glob("*.dat"))]


def variants(dataset, seed):
    """Both starts, moved by up to 2%, with units for the parameters and a weight for f."""
    random = np.random.default_rng([seed, *dataset.name.encode()])
    for start in dataset.starts:
        units = 10.0 ** random.integers(-9, 10, start.size)
        moved = start * random.uniform(0.98, 1.02, start.size)
        yield moved, units, 10.0 ** random.integers(-20, 21)
