"""Evaluations by format, and their modelled cost."""

from collections.abc import Sequence
from typing import Any

from .formats import FORMATS, Format, as_format

# Rows of an array of counts, each with one entry per format code.
OBJ_ROW, GRAD_ROW, HESS_ROW, OBJ_FAILED_ROW, GRAD_FAILED_ROW, FACTOR_ROW = range(0, 24, 4)
COUNTS = 24

_ROWS = {
    "obj": OBJ_ROW,
    "grad": GRAD_ROW,
    "hess": HESS_ROW,
    "obj_failed": OBJ_FAILED_ROW,
    "grad_failed": GRAD_FAILED_ROW,
}


def padded(counts: Sequence[int]) -> list[int]:
    """With zeros for the rows that an earlier release did not have."""
    return [*counts, *[0] * (COUNTS - len(counts))]


class _Tally(dict[str, int]):
    def __missing__(self, fmt: object) -> int:
        return self.get(as_format(fmt).name, 0)


def _row(start: int, doc: str) -> property:
    def tally(self: "Counters") -> dict[str, int]:
        counts = self._counts
        used = (fmt for fmt in FORMATS if fmt in self._formats or counts[start + fmt.code])
        return _Tally((fmt.name, counts[start + fmt.code]) for fmt in used)

    return property(tally, doc=doc)


class Counters:
    """Evaluations made, as dictionaries by format name. A call for f and g is one of each.

    Models and results hand these out. `later - earlier` is what was evaluated in between.

    Parameters
    ----------
    counts : sequence of int
        The engine's table of counts.
    formats : sequence
        The formats to list even where nothing ran in them.

    Examples
    --------
    >>> model = mp.problem("ROSENBR")
    >>> f = model.obj(model.x0, "float32")
    >>> model.counters.obj
    {'float32': 1, 'float64': 0}
    """

    __slots__ = ("_counts", "_formats")

    def __init__(self, counts: Sequence[int], formats: Sequence[Format]) -> None:
        self._counts = counts
        self._formats = formats

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        self._counts, self._formats = padded(state[1]["_counts"]), state[1]["_formats"]

    obj = _row(OBJ_ROW, "Evaluations of the objective, failed ones included.")
    grad = _row(GRAD_ROW, "Evaluations of the gradient, failed ones included.")
    hess = _row(HESS_ROW, "Hessian-vector products; a dense Hessian takes n.")
    factorizations = _row(FACTOR_ROW, "Factorizations of a Hessian, failed ones included.")
    obj_failed = _row(OBJ_FAILED_ROW, "Values of f thrown away as too inexact.")
    grad_failed = _row(GRAD_FAILED_ROW, "Gradients thrown away as too inexact.")

    def modelled_time(self, kind: str | None = None) -> float:
        """The cost if time goes as the bits of a format.

        Parameters
        ----------
        kind : {"obj", "grad"}, optional
            Count only these. By default both.

        Returns
        -------
        float
            In float64 evaluations.

        Examples
        --------
        >>> mp.problem("ROSENBR").counters.modelled_time("grad")
        0.0
        """
        return self._cost(kind, 1)

    def modelled_energy(self, kind: str | None = None) -> float:
        """The cost if energy goes as the square of the bits.

        Parameters
        ----------
        kind : {"obj", "grad"}, optional
            Count only these. By default both.

        Returns
        -------
        float
            In float64 evaluations.

        Examples
        --------
        >>> mp.problem("ROSENBR").counters.modelled_energy()
        0.0
        """
        return self._cost(kind, 2)

    def _cost(self, kind: str | None, power: int) -> float:
        if kind not in (None, "obj", "grad"):
            raise ValueError(f"kind must be 'obj', 'grad' or None for both, not {kind!r}.")
        rows = [_ROWS[kind]] if kind else [OBJ_ROW, GRAD_ROW]
        weights = [(fmt.code, (fmt.bits / 64) ** power) for fmt in FORMATS]
        return sum(self._counts[row + code] * weight for row in rows for code, weight in weights)

    def as_dict(self) -> dict[str, dict[str, int]]:
        """The counts of evaluations, as plain dictionaries.

        Returns
        -------
        dict
            By kind of evaluation, and then by format.

        Examples
        --------
        >>> mp.problem("ROSENBR").counters.as_dict()["obj"]
        {'float32': 0, 'float64': 0}
        """
        return {name: dict(getattr(self, name)) for name in _ROWS}

    def __sub__(self, earlier: "Counters") -> "Counters":
        """What was evaluated between two readings of a model's counters."""
        counts = [now - then for now, then in zip(self._counts, earlier._counts, strict=True)]
        return Counters(counts, self._formats)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Counters) and self.as_dict() == other.as_dict()

    def __repr__(self) -> str:
        return f"Counters({', '.join(f'{name}={row}' for name, row in self.as_dict().items())})"
