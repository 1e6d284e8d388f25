"""The contract between an objective and whoever evaluates it.

Every evaluation, compiled or not, is a C function::

    int32 kernel(void *context, const T *x, const T *v, T *g, double *out)

T is the kernel's format. `v` is read by products alone. The function returns 0, or a code that
`Kernel.fail` turns into an exception. It never writes x or v, and the arrays must not overlap.
"""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, NoReturn

import numpy as np

from mpr2nb._base.formats import FORMATS, Format

SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 5)

# Slots of `out`. A kernel that has no bound to give leaves the two error slots alone.
VALUE = 0  # f, exactly as the format computed it
VALUE_ERROR = 1  # bound on |computed f - true f|
GRAD_ERROR = 2  # bound on the 2-norm of (computed g - true gradient); absolute, as g may be 0
OUT_SIZE = 3


class Kind(Enum):
    """What a kernel must write. Any may write f and its bound as well."""

    OBJ = "f"  # out[VALUE]
    GRAD = "g"  # g
    OBJ_GRAD = "fg"  # both, sharing their work
    HPROD = "hv"  # g = Hessian times v
    SQUARES_PRODUCT = "jv"  # the same for the Gauss-Newton matrix of a sum of squares
    SQUARES_MATRIX = "jj"  # g = that matrix's lower triangle, by rows


@dataclass
class Kernel:
    """A function and its private work memory: use it from one thread at a time."""

    address: int
    context: int
    error: Callable[[int], BaseException]
    owns: Any  # whatever must outlive the two addresses

    def __post_init__(self) -> None:
        self._function = SIGNATURE(self.address)

    def __call__(
        self, x: np.ndarray, g: np.ndarray | None, out: np.ndarray, v: np.ndarray | None = None
    ) -> None:
        """Run on contiguous arrays of the kernel's format and size, which are not checked."""
        addresses = [None if array is None else array.ctypes.data for array in (x, v, g, out)]
        if code := self._function(self.context, *addresses):
            self.fail(code)

    def fail(self, code: int) -> NoReturn:
        raise self.error(code)


class BecameBlackBox(ValueError):
    """Compiling a kernel failed, and the objective changed as after `vouches`. Ask it again."""


class NoBound(ValueError):
    """Raised in place of a kernel with rigorous bounds, if an operation has none."""

    def __init__(self, operation: str) -> None:
        super().__init__(operation)
        self.operation = operation

    def __str__(self) -> str:
        return (
            f"The objective uses {self.operation}, for whose rounding error there is no rigorous "
            'bound, so nothing can be proved about it. Use error="relative", or write that part '
            "in elementary operations."
        )


class Objective(ABC):
    """A function of n variables, as a source of kernels. Every subclass pickles."""

    n: int
    formats: tuple[Format, ...] = FORMATS  # those that `kernel` takes
    emulated: bool = False  # formats below float64 only round the input and the output
    gradient: str = "derived"  # or "user", or "differences", whose kernels estimate GRAD_ERROR
    encloses: bool = False  # `kernel` takes interval=True
    least_bits: int = 0  # narrower formats run some operation in a wider one, and are emulated
    residuals: Any = None  # a fit's: see `_models/residuals`
    fixed: int = 0  # variables with equal bounds, which differences leave out
    fused: bool = True  # OBJ_GRAD costs about as much as GRAD alone

    @abstractmethod
    def kernel(self, kind: Kind, fmt: Format, interval: bool = False) -> Kernel:
        """A new kernel, compiled if need be. With `interval` it also writes rigorous bounds."""

    def fingerprint(self) -> str:
        """A text that is the same in every process, and differs if the function does."""
        raise NotImplementedError

    def definition(self) -> str:
        """The same without evaluating anything, and whether or not the function compiles."""
        return self.fingerprint()

    def structure(self) -> Any:
        """What the function's program shows of its cost and its Hessian, if it has a program."""
        return None

    def keepsake(self) -> Any:
        """What a result holds on to, so that it can find the Hessian later."""
        return self

    def slope_exceeds(self, x: np.ndarray, fmt: Format, limit: float) -> bool:
        """Whether f's true gradient is provably longer than `limit`, whatever `grad` says."""
        return False

    def vouches(self, x: np.ndarray, f: float) -> bool:
        """Whether the user's own function has the value f at x, which is asked before a success.

        f is the float64 kernels' value, or NaN if it is not at hand. After False the objective has
        another version. It is usually a black box then, so its formats and flags have changed too.
        """
        return True

    def vouches_for_start(self) -> bool:
        """The same, where a run could not start. It matters if x0 was never looked at."""
        return True

    def refresh(self, thorough: bool = True) -> int:
        """Catch up with changes to the user's data, and return a version number.

        Kernels made under an earlier version must be asked for again. Unless `thorough`, large
        arrays are only sampled.
        """
        return 0
