"""The solvers' options, each with its valid range and its documentation."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypedDict

from mpr2nb._base.inputs import (
    Check,
    accepts,
    choice,
    flag,
    fraction,
    function,
    non_negative,
    number,
    positive,
    real,
    refuse,
    whole,
)
from mpr2nb._base.options import Option, checks
from mpr2nb._models.options import ModelOptions

from .engine.state import UNLIMITED
from .parameters import MPR2Params

_integer = whole(-math.inf)


def _limit(name: str, value: Any) -> int:
    if type(value) is not int:
        value = UNLIMITED if value == math.inf else _integer(name, value)
    return value if 0 <= value < UNLIMITED else UNLIMITED


def _params(name: str, value: Any) -> MPR2Params:
    return value if isinstance(value, MPR2Params) else refuse(name, value, "an MPR2Params")


def _callback(name: str, value: Any) -> Any:
    if not accepts(function(name, value), 3):
        raise TypeError(
            "callback must take (model, solver, result); the iterate is result.x. Only "
            "minimize and scipy_method take SciPy's forms too."
        )
    return value


def _count(least: int, most: int) -> Check:
    check = whole(least)
    return lambda name, value: min(check(name, value), most)


def _verbosity(name: str, value: Any) -> int:
    return int(whole(0)(name, int(value) if isinstance(value, bool) else value))


_seconds = number("a number of seconds, or math.inf", lambda value: value >= 0)
_pairs = number("from 1 to 1000", lambda value: value in range(1, 1001))


class RunOptions(TypedDict, total=False):
    """Options of every solver"""

    x: Annotated[
        Any, Option("array_like, optional", "The start. By default it is the model's `x0`.")
    ]
    atol: Annotated[
        float | None,
        Option(
            "float, default sqrt(eps) of the top format",
            "The run succeeds when the gradient's 2-norm is within `atol + rtol * |g(x0)|`. With "
            "both 0 it goes on until nothing improves. With neither, `auto` seeks a minimum.",
            non_negative,
        ),
    ]
    rtol: Annotated[
        float | None,
        Option("float, default sqrt(eps) of the top format", "See `atol`.", non_negative),
    ]
    max_iter: Annotated[
        float | None,
        Option("int, optional", "The limit on iterations. A rejected step is one.", _limit),
    ]
    max_eval: Annotated[
        float | None,
        Option(
            "int, optional",
            "The limit on evaluations of f, which is never exceeded. Negative means none. A "
            "finite-difference gradient counts as 4n, though next to the edge of the domain it "
            "may make more calls. `auto` counts every call.",
            _limit,
        ),
    ]
    max_time: Annotated[
        float | None,
        Option("float, default 30", "The limit on seconds, without compilation.", _seconds),
    ]
    verbose: Annotated[
        int | None,
        Option(
            "int, default 0",
            "Log a row every so many iterations, to the logger `mpr2nb`, or to standard error if "
            "logging is not set up.",
            _verbosity,
        ),
    ]
    progress: Annotated[
        bool | None,
        Option(
            "bool, default False",
            "Show a progress bar. It needs the `bench` extra, except in a batch, where it counts "
            "the items and by default appears on a terminal after a second.",
            flag,
        ),
    ]
    callback: Annotated[
        Callable[..., Any] | None,
        Option(
            "callable, optional",
            "`callback(model, solver, result)` runs before the loop and after each iteration. It "
            'ends the run by setting `result.status = "user"` or raising `StopIteration`. '
            "`solver.state` has sigma, rho and the rest.",
            _callback,
        ),
    ]
    history: Annotated[
        bool | str | None,
        Option(
            'bool or "x", default False',
            'Fill `result.history` with a row for each iteration. "x" adds the iterates.',
            choice(True, False, "x"),
        ),
    ]
    f_target: Annotated[
        float | None,
        Option("float, optional", "End with `small_residual` once f is this low.", real),
    ]
    f_target_rel: Annotated[
        float | None, Option("float, optional", "The same, as a multiple of f(x0).", non_negative)
    ]
    slow_history: Annotated[
        int | None,
        Option(
            "int, default 5",
            "The accepted steps over which f's relative decrease is averaged. The test of slow "
            "progress is off until one of its three options is given.",
            _count(1, 10**7),
        ),
    ]
    slow_threshold: Annotated[
        float | None,
        Option(
            "float, default 1e-8", "A step is slow if that average is below this.", non_negative
        ),
    ]
    slow_count: Annotated[
        int | None,
        Option(
            "int, default 20", "So many slow steps in a row give `stalled`.", _count(1, UNLIMITED)
        ),
    ]
    noise_additive: Annotated[
        float | None,
        Option(
            "float, default 0",
            "The absolute noise in f. It is added to f's error bound, and the run is `stalled` "
            "once `slow_history` accepted steps gain no more than it.",
            non_negative,
        ),
    ]
    noise_multiplicative: Annotated[
        float | None, Option("float, default 0", "The same, relative to f.", non_negative)
    ]
    restarts: Annotated[
        bool | str | None,
        Option(
            '{False, "soft", "hard"}, default False',
            'When a run is stuck, "soft" resets sigma and the memory, and "hard" also moves the '
            "best point at random. The best point found is returned.",
            choice("soft", "hard", False),
        ),
    ]
    max_unsuccessful_restarts: Annotated[
        int | None, Option("int, default 10", "The restarts that may fail to lower f.", whole(0))
    ]
    restart_radius: Annotated[
        float | None,
        Option(
            "float, default 0.1",
            "A hard restart moves each entry by a normal deviate times this times `max(1, "
            "abs(x))`.",
            positive,
        ),
    ]
    seed: Annotated[int | None, Option("int, default 0", "For those deviates.", whole(0))]
    on_nan: Annotated[
        str | None,
        Option(
            '{"status", "raise"}, default "status"',
            'With "status", NaN at a trial point shortens the step, and NaN at x0 gives '
            '`exception`. With "raise", NaN in the top format raises `FloatingPointError`.',
            choice("status", "raise"),
        ),
    ]


class SigmaOptions(TypedDict, total=False):
    """Options of regularized steps"""

    params: Annotated[
        MPR2Params | None,
        Option("MPR2Params, optional", "The thresholds of an iteration.", _params),
    ]
    sigma_min: Annotated[
        float | None,
        Option(
            "float, optional",
            "The least sigma: sqrt(eps) of the top format, or 1e-100 with L-BFGS steps.",
            non_negative,
        ),
    ]


class PrecisionOptions(TypedDict, total=False):
    """Options of the multi-precision solvers"""

    strict: Annotated[
        bool | None,
        Option(
            "bool, default False",
            "End with `exception` when even the top format is too inexact, instead of carrying on.",
            flag,
        ),
    ]
    mu_factor: Annotated[
        float | None,
        Option(
            "float, default 1",
            "Multiplies mu in the test on the gradient's error. Below 1, gradients stay in low "
            "formats longer.",
            positive,
        ),
    ]
    solution_format: Annotated[
        Any,
        Option(
            "str or dtype, optional",
            "The most precise format that x may take, and the dtype of `result.x`.",
        ),
    ]
    strategy: Annotated[
        Any, Option("Strategy, optional", "Replacements for the hooks that choose formats.")
    ]


class MemoryOptions(TypedDict, total=False):
    """Options of L-BFGS steps"""

    memory: Annotated[
        int | None,
        Option(
            "int, default 10",
            "The curvature pairs that are kept, from 1 to 1000. `auto` keeps 5 where f is cheap.",
            _pairs,
        ),
    ]


class TraceOptions(TypedDict, total=False):
    """Options of `auto`"""

    trace: Annotated[
        bool | None,
        Option(
            "bool, default False",
            "Log why `auto` turns to another rule or matrix, and what the test for a minimum "
            "answers. The lines go where those of `verbose` do.",
            flag,
        ),
    ]


class BacktrackingOptions(TypedDict, total=False):
    """Options of `newton` and `gradient_descent`"""

    armijo: Annotated[
        float | None,
        Option(
            "float, optional",
            "The share of the predicted decrease that a step must achieve: 1e-2 for `newton`, and "
            "1e-4 for `gradient_descent`.",
            fraction,
        ),
    ]
    alpha_max: Annotated[
        float | None,
        Option(
            "float, default 1", "The first step length, which is halved until that holds.", positive
        ),
    ]
    alpha_min: Annotated[
        float | None,
        Option(
            "float, optional",
            "The least step length: 1e-300 for `newton`, and 1e-20 for `gradient_descent`.",
            positive,
        ),
    ]


class StepOptions(TypedDict, total=False):
    """Options of `gradient_descent`"""

    step: Annotated[
        Any,
        Option(
            '"armijo", float or callable, default "armijo"',
            "Backtracking, a fixed length, or `rule(solver, value_at)`, which returns a length "
            "and may call `value_at(alpha)` for f there.",
        ),
    ]


class R2Options(RunOptions, SigmaOptions): ...


class MPR2Options(R2Options, PrecisionOptions): ...


class MPR2LBFGSOptions(MPR2Options, MemoryOptions): ...


class AutoOptions(MPR2LBFGSOptions, TraceOptions): ...


class LBFGSOptions(RunOptions, MemoryOptions): ...


class NewtonOptions(RunOptions, BacktrackingOptions): ...


class GradientDescentOptions(NewtonOptions, StepOptions): ...


class MinimizeOptions(ModelOptions, AutoOptions, GradientDescentOptions): ...


COMMON = checks(RunOptions)
