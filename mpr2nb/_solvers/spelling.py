"""SciPy's methods, options and callbacks, in our terms."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from mpr2nb._base.inputs import accepts, function, non_negative, refuse, suggestion
from mpr2nb._models.notices import caller_level

from .result import Result
from .settings import SCIPY_NAMES, UNCONSTRAINED

# By what `tol` bounds in SciPy: the gradient, that or the last step, or the last step alone.
_BY_GRADIENT = ("bfgs", "cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov")
BY_EITHER = ("l-bfgs-b", "tnc", "trust-constr")
BY_STEP = ("nelder-mead", "powell", "newton-cg", "cobyla", "cobyqa", "slsqp")
METHODS = (*_BY_GRADIENT, *BY_EITHER, *BY_STEP)
SCHEMES = ("2-point", "3-point", "cs")
_NO_EFFECT = frozenset(
    """accuracy adaptive barrier_tol c1 c2 catol direc eps eta factorization_method fatol
    feasibility_tol final_tr_radius finite_diff_rel_step ftol hess_inv0 inexact
    initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty initial_simplex
    initial_tr_radius initial_trust_radius iprint maxCGit max_trust_radius maxls mesg_num minfev
    offset rescale rhobeg scale sparse_jacobian stepmx subproblem_maxiter tol workers xatol xrtol
    xtol""".split()  # noqa: SIM905
)


def require_unconstrained(constraints: Any) -> None:
    if constraints is not None and not (hasattr(constraints, "__len__") and not len(constraints)):
        raise ValueError(UNCONSTRAINED)


def as_grad(jac: Any) -> Any:
    """A scheme of differences asks for the gradient, which we derive."""
    if isinstance(jac, str) and jac not in SCHEMES:
        refuse("jac", jac, f"a function, True, False or one of {', '.join(SCHEMES)}")
    return None if jac is False or isinstance(jac, str) else jac


def as_hessian(name: str, given: Any) -> Callable[..., Any] | None:
    """So does a scheme or an update strategy for the Hessian."""
    is_scheme = isinstance(given, str) and given in SCHEMES
    if given is None or is_scheme or hasattr(given, "get_matrix"):
        return None
    function(name, given)
    return given  # type: ignore[no-any-return]


def translated(
    options: Mapping[str, Any], tol: Any, method: str, n: int, ours: Collection[str]
) -> dict[str, Any]:
    """Our options for SciPy's, after one warning about all that have no effect."""
    # SciPy may come to pass more parameters, which are None unless the user gave them.
    given = {name: value for name, value in options.items() if value is not None}
    if method == "tnc" and given.get("gtol", 0) < 0:  # its way to ask for the default
        del given["gtol"]
    if given.get("f_target") == -math.inf:
        del given["f_target"]
    if method == "cobyla" and "maxiter" in given:  # it counts evaluations
        given["maxfev"] = given.pop("maxiter")
    if "disp" in given:
        given["disp"] = max(int(given["disp"]), given.pop("verbose", 0))
    if given.pop("return_all", False):
        given["history"] = "x"
    norm, bound = given.pop("norm", 2), given.pop("gtol", None if method in BY_STEP else tol)
    found: dict[str, Any] = {}
    if bound is not None:
        # The 2-norm bounds those of higher order, and the others after this factor.
        factor = n ** (1 / 2 - 1 / norm) if 0 < norm < 2 else 1.0
        found = {"atol": factor * non_negative("tol or gtol", bound), "rtol": 0.0}
    found |= {SCIPY_NAMES.get(name, name): value for name, value in given.items()}
    if unused := [name for name in found if name not in ours]:
        _warn_of(unused, ours)
    return {name: value for name, value in found.items() if name in ours}


def _warn_of(unused: list[str], ours: Collection[str]) -> None:
    from scipy.optimize import OptimizeWarning

    parts = []
    if idle := [name for name in unused if name in _NO_EFFECT]:
        parts.append(f"mpr2nb ignores the options {', '.join(idle)}, which have no effect here.")
    if unknown := [str(name) for name in unused if name not in _NO_EFFECT]:
        hint = suggestion(unknown[0], [*SCIPY_NAMES, "norm", "return_all", *ours])
        parts.append(f"Unknown solver options: {', '.join(unknown)}. {hint}")
    warnings.warn(" ".join(parts), OptimizeWarning, stacklevel=caller_level())


def is_scipys(callback: Any, spelt_as_scipy: bool) -> bool:
    """One that could be in either form follows the rest of the call."""
    if not callable(callback):
        return False
    if spelt_as_scipy:
        return accepts(callback, 1) or accepts(callback, 2) or _wants_result(callback)
    return not accepts(callback, 3) and (accepts(callback, 1) or _wants_result(callback))


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # a built-in with no signature
        return False


def adapted(
    callback: Callable[..., Any], method: str, shown: Callable[[Result], Any] = lambda found: found
) -> Callable[..., None]:
    """Our form of callback, from SciPy's. Under trust-constr, True ends the run."""
    wants_result, heeds_answer = _wants_result(callback), method == "trust-constr"
    wants_both = accepts(callback, 2) and (heeds_answer or not accepts(callback, 1))

    def after_iteration(model: Any, solver: Any, result: Result) -> None:
        if not result.nit:
            return
        if wants_result:
            answer = callback(intermediate_result=shown(result))
        else:
            answer = callback(result.x, shown(result)) if wants_both else callback(result.x)
        if (heeds_answer or wants_both) and answer:
            raise StopIteration

    return after_iteration
