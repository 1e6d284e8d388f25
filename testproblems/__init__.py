"""CUTEst problems as plain NumPy functions.

`PROBLEMS` maps the names of sixty unconstrained ones to their `Problem`, and `BOUNDED` those of ten
with bounds. The collection is due to Gould, Orban and Toint. Where CUTEst's version of a problem
departs from the paper that it cites, we follow CUTEst and say so.
"""

from . import banded, bounded, coupled, fitting, small
from ._problem import BOUNDED, PROBLEMS, Problem, Sizes

__all__ = [
    "BOUNDED",
    "PROBLEMS",
    "Problem",
    "Sizes",
    "banded",
    "bounded",
    "coupled",
    "fitting",
    "small",
]
