"""The warnings that an objective can give, and the line that they point at."""

import sys
from pathlib import Path

from mpr2nb._base.version import PACKAGE


class BlackBoxWarning(UserWarning):
    """The objective could not be compiled, so it runs in Python and in float64 only."""


class CompilerBugWarning(BlackBoxWarning):
    """The objective runs as a black box because of a fault in mpr2nb, and not in the function.

    `Model.explain` shows the traceback, which belongs in a bug report.

    Examples
    --------
    >>> import warnings
    >>> import mpr2nb as mp
    >>> warnings.simplefilter("error", mp.CompilerBugWarning)
    """


def caller_level() -> int:
    """The stack level of the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    return level
