"""The options of the derivative-free method."""

from mpr2nb._solvers.options import RunOptions

NAME = "derivative-free"


class DerivativeFreeOptions(RunOptions): ...
