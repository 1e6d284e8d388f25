"""The options of a model that every function which builds one passes on."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypedDict

from mpr2nb._base.options import Option


class ModelOptions(TypedDict, total=False):
    """Options of a model"""

    formats: Annotated[
        Any,
        Option(
            'sequence of str or dtype, default ("float32", "float64")',
            'Any of "bfloat16", "float16", "float32" and "float64", in that order. The last is '
            "called top.",
        ),
    ]
    error: Annotated[
        str | Sequence[str],
        Option(
            '{"relative", "interval"} or a pair of them, default "relative"',
            "Whether errors are estimated or rigorously bounded. A pair is for f and the gradient.",
        ),
    ]
    obj_rel_err: Annotated[
        Sequence[float] | None,
        Option(
            "sequence of float, optional",
            "The relative error of f in each format. By default its eps, and 0 at top.",
        ),
    ]
    grad_rel_err: Annotated[
        Sequence[float] | None,
        Option("sequence of float, optional", "The same for the gradient, in the 2-norm."),
    ]
    gamma: Annotated[
        Callable[[int, float], float] | None,
        Option(
            "callable, optional",
            "`gamma(n, u)` bounds the relative error of a dot product. By default it is `n * u`.",
        ),
    ]
    name: Annotated[
        str | None,
        Option("str, optional", "For tables and messages. By default it is the function's."),
    ]
    check: Annotated[
        bool | None,
        Option(
            "bool, optional",
            "Whether to compare the compiled function with f itself, at the start and at a "
            "solution. By default it is done, with a cheaper stand-in for long Python loops.",
        ),
    ]
    bounds: Annotated[
        Any,
        Option(
            "sequence of pairs, n x 2 array or scipy.optimize.Bounds, optional",
            "(lower, upper) for each variable, with None or an infinity where there is none. The "
            "start is moved inside, and f is never evaluated outside. Equal bounds fix a variable.",
        ),
    ]
