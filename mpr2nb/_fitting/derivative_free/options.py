"""The options of the derivative-free method."""

import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypedDict

from mpr2nb._base.inputs import choice, flag, fraction, function, positive, refuse, whole
from mpr2nb._base.options import Option
from mpr2nb._solvers.options import RunOptions

NAME = "derivative-free"


def _projections(name: str, value: Any) -> tuple[Any, ...]:
    if callable(value):
        return (value,)
    if not isinstance(value, Sequence):
        refuse(name, value, "a list of functions")
    return tuple(function(f"Each of the {name}", each) for each in value)


def _samples(name: str, value: Any) -> Any:
    return value if callable(value) else whole(1)(name, value)


def _path(name: str, value: Any) -> Any:
    return value if isinstance(value, str | os.PathLike) else refuse(name, value, "a file's path")


class InterpolationOptions(TypedDict, total=False):
    """Options of the derivative-free method"""

    save: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "path, optional",
            "A file that receives each evaluation as soon as it is made. If it holds some, the "
            "run resumes from them. `nfev` and `max_eval` count only new calls.",
            _path,
        ),
    ]
    projections: Annotated[
        Sequence[Callable[..., Any]] | None,
        Option(
            "list of callables, optional",
            "Convex constraints. Each function returns the point of its set that is nearest to "
            "x. A start outside them is moved inside.",
            _projections,
        ),
    ]
    radius: Annotated[
        float | None,
        Option(
            "float, default 0.1, or 0.3 with noise",
            "The first radius of the trust region, in units of `x_scale`.",
            positive,
        ),
    ]
    radius_decrease: Annotated[
        float | None,
        Option(
            "float, default 0.5, or 0.8 with noise",
            "Multiplies the radius after a poor step.",
            fraction,
        ),
    ]
    least_radius_decrease: Annotated[
        float | None,
        Option(
            "float, default 0.1, or 0.7 with noise",
            "Multiplies the radius's lower bound once a sound model fails at that bound.",
            fraction,
        ),
    ]
    points: Annotated[
        int | None,
        Option(
            "int, default n + 1",
            "The points that the model is fitted to. More than n + 1 make it a regression.",
            whole(2),
        ),
    ]
    initial_points: Annotated[
        int | None,
        Option(
            "int, default `points`",
            "The points, x0 included, that are evaluated before the first step. With n or fewer, "
            "each step also explores a new direction until all are known.",
            whole(2),
        ),
    ]
    directions: Annotated[
        str | None,
        Option(
            '{"coordinate", "random"}, default "coordinate"',
            "Where those points lie. Random directions are orthogonal, and follow `seed`.",
            choice("coordinate", "random"),
        ),
    ]
    extra_steps: Annotated[
        int | None,
        Option(
            "int, default 0",
            "The distant points that are brought near after each successful step, so that a "
            "regression keeps up with x.",
            whole(0),
        ),
    ]
    noisy: Annotated[
        bool | None,
        Option(
            "bool, optional",
            'True says that `fun` has noise: the radii shrink slowly, and `restarts` is "soft" by '
            "default. Declaring a level of noise alone does the former.",
            flag,
        ),
    ]
    samples: Annotated[
        int | Callable[..., int] | None,
        Option(
            "int or callable, default 1",
            "The evaluations that are averaged at each point, or "
            "`samples(radius, least_radius, nit, restarts)`, which returns their number.",
            _samples,
        ),
    ]
    detect_restarts: Annotated[
        bool | None,
        Option(
            "bool, default True",
            "With `restarts`, also restart when the radius keeps shrinking while the Jacobian "
            "changes more and more, which shows that the model is fitting noise.",
            flag,
        ),
    ]
    restart_points: Annotated[
        int | None,
        Option("int, default 0", "The points that each restart adds to the model.", whole(0)),
    ]
    max_points: Annotated[
        int | None,
        Option("int, optional", "The number of points beyond which restarts add none.", whole(2)),
    ]


class DerivativeFreeOptions(RunOptions, InterpolationOptions): ...
