"""Test problems as models."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpr2nb._base.formats import FLOAT64, as_formats
from mpr2nb._base.inputs import as_vector
from mpr2nb._base.options import documented
from mpr2nb._models.bounds import from_sides
from mpr2nb._models.model import Model
from mpr2nb._models.options import ModelOptions

from .catalog import whole_size
from .names import Names, open_source


class ProblemModel(Model):
    """A model that `problem(name, n, source, parameters=parameters)` builds again."""

    source: str
    parameters: dict[str, Any]
    residuals: Callable[[np.ndarray], np.ndarray] | None  # r(x) in float64, where f = r @ r


@documented(ModelOptions)
def problem(
    name: str,
    n: int | None = None,
    source: str = "builtin",
    *,
    parameters: Mapping[str, float] | None = None,
    x0: Any = None,
    **model_options: Any,
) -> ProblemModel:
    """A CUTEst problem as a `Model`, with its bounds unless `bounds` replaces them.

    Parameters
    ----------
    name : str
        In any letter case.
    n : int, optional
        The number of variables of a scalable problem.
    source : {"builtin", "s2mpj", "cutest"}, default "builtin"
        The problems that ship with mpr2nb, those of S2MPJ, or a CUTEst installation.
    parameters : dict, optional
        SIF parameters, such as `{"ALPHA": 0.25}`. The built-in problems have none.
    x0 : array_like, optional
        Another start than the problem's own.
    {options}

    Returns
    -------
    Model
        It also has `source`, `parameters` and `residuals`, which is None unless the
        objective is a known sum of squares.

    Examples
    --------
    >>> mp.problem("ARWHEAD", n=1000).n
    1000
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
    x0 = as_vector("x0", instance.x0 if x0 is None else x0)
    if len(x0) != len(instance.x0):
        raise ValueError(
            f"x0 has {len(x0)} values, but {name} has {len(instance.x0)} variables. Give a start "
            "of that length or, if the problem is scalable, set n too."
        )
    model_options["name"] = name
    if instance.bounds and model_options.get("bounds") is None:
        model_options["bounds"] = from_sides(*instance.bounds, len(x0))
    model = ProblemModel(objective, x0, **model_options)
    model.source, model.parameters, model.residuals = names.source, parameters, instance.residuals
    return model
