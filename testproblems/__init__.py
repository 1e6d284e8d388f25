"""Sixty unconstrained CUTEst problems as plain NumPy functions.

`PROBLEMS` maps each name to its `Problem`. The collection is due to Gould, Orban and Toint. Where
CUTEst's version of a problem departs from the paper that it cites, we follow CUTEst and say so.
"""

from . import banded, coupled, fitting, small
from ._problem import PROBLEMS, Problem, Sizes

__all__ = ["PROBLEMS", "Problem", "Sizes", "banded", "coupled", "fitting", "small"]
