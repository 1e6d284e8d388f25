"""Checks of what users pass to a model or a solver."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Number, Real
from typing import Any, NoReturn

import numpy as np

Check = Callable[[str, Any], Any]


def as_vector(name: str, given: Any, n: int | None = None) -> np.ndarray:
    """A contiguous float64 vector, which may be `given` itself. A scalar is a vector of one."""
    try:
        if hasattr(given, "mask") and np.ma.is_masked(given):
            raise ValueError("it has missing values")
        array = np.asarray(given)
        if array.dtype.kind == "c":
            raise TypeError("it is complex (split it into real and imaginary parts)")
        if array.dtype.kind in "SUMm":
            raise TypeError("it is text" if array.dtype.kind in "SU" else f"it is {array.dtype}")
        if array.dtype == object and not array.ndim and not isinstance(given, Number):
            raise TypeError("it is missing" if given is None else f"it is a {type(given).__name__}")
        array = np.ascontiguousarray(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} must be a vector of real numbers, but {str(error).rstrip('.')}. "
            "Pass a list or a 1-D array."
        ) from None
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Pass np.ravel({name}), "
            "and reshape x inside the objective."
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty. Give a value for each variable.")
    if n is not None and array.size != n:
        raise ValueError(f"{name} has {array.size} entries, but the model has {n} variables.")
    return array


def as_start(name: str, given: Any, n: int | None = None) -> np.ndarray:
    array = as_vector(name, given, n)
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{name}[{index}] is {array[index]}. Start from finite values.")
    return array


def refuse(name: str, value: Any, wanted: str) -> NoReturn:
    raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def number(wanted: str, valid: Callable[[float], bool]) -> Check:
    """The check of a real number. NaN fails any comparison in `valid`."""

    def check(name: str, value: Any) -> float:
        real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
        if not (real and valid(value)):
            refuse(name, value, wanted)
        return float(value)

    return check


def whole(least: float) -> Check:
    """The check of an integer, which may be written as 1e4."""
    wanted = "a whole number" + (f", {least} or more" if least > -math.inf else "")
    check = number(wanted, lambda value: least <= value < math.inf and value == int(value))
    return lambda name, value: int(check(name, value))


def choice(*allowed: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        if not (isinstance(value, str | int | np.bool_) and value in allowed):
            refuse(name, value, " or ".join(map(repr, allowed)))
        return value

    return check


def function(name: str, value: Any) -> Any:
    return value if callable(value) else refuse(name, value, "a function")


def accepts(callee: Callable[..., Any], count: int) -> bool:
    """Whether so many positional arguments fit, as far as can be told."""
    try:
        signature = inspect.signature(callee, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in with no signature
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


flag = choice(True, False)
real = number("a number", lambda value: not math.isnan(value))
non_negative = number("a finite number, 0 or more", lambda value: 0 <= value < math.inf)
positive = number("a finite number above 0", lambda value: 0 < value < math.inf)
fraction = number("above 0 and below 1", lambda value: 0 < value < 1)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to follow the news that `name` is unknown."""
    names = sorted(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."
