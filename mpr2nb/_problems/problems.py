"""Test problems as models."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, as_formats
from mpr2nb._base.inputs import as_vector
from mpr2nb._models.model import Model

from .catalog import whole_size
from .names import Names, open_source


class ProblemModel(Model):
    """A model that `problem(name, n, source, parameters=parameters)` builds again."""

    source: str
    parameters: dict[str, Any]
    residuals: Callable[[np.ndarray], np.ndarray] | None  # r(x) in float64, where f = r @ r


def problem(
    name: str,
    n: int | None = None,
    source: str = "builtin",
    *,
    parameters: Mapping[str, float] | None = None,
    **model_options: Any,
) -> ProblemModel:
    """A CUTEst problem as a `Model`, with n variables or at its default size.

    `source` is "builtin", "s2mpj" or "cutest". The last two also take SIF `parameters`, such as
    `{"ALPHA": 0.25}`. Other options go to `Model`. The result also has `source`, `parameters` and
    `residuals`, which is None unless the objective is a known sum of squares.
    """
    names = Names(source)
    name, parameters = names[name], dict(parameters or {})
    instance = open_source(source).load(name, None if n is None else whole_size(n), parameters)
    objective = instance.objective
    if instance.emulation:
        formats = model_options.get("formats")
        if formats is not None and as_formats(formats) != (FLOAT64,):
            objective = instance.emulation()
        model_options["formats"] = FLOAT64 if formats is None else formats
    x0 = as_vector("x0", model_options.pop("x0", instance.x0))
    if len(x0) != len(instance.x0):
        raise ValueError(
            f"x0 has {len(x0)} values, but {name} has {len(instance.x0)} variables. Give a start "
            "of that length or, if the problem is scalable, set n too."
        )
    model_options.setdefault("name", name)
    model = ProblemModel(objective, x0, **model_options)
    model.source, model.parameters, model.residuals = names.source, parameters, instance.residuals
    return model
