"""Why a run ended, and what to do about it."""

from typing import Any

from mpr2nb._models.model import Model

from .engine import state as codes
from .engine.state import State

BY_STATUS = {
    codes.RUNNING: "The run has not ended.",
    codes.FIRST_ORDER: "The gradient's norm is within the tolerance.",
    codes.ACCEPTABLE: "x is next to a minimum, though rounding keeps the gradient's norm above the "
    "tolerance.",
    codes.SMALL_RESIDUAL: "The objective has reached its target.",
    codes.UNBOUNDED: "The objective seems unbounded below. Check its sign, or add a penalty.",
    codes.NEG_PRED: "Rounding left no step that predicts a decrease.",
    codes.NOT_DESC: "The derivatives give no direction along which f falls as they predict.",
    codes.SMALL_STEP: "No step that still changes x lowers the objective.",
    codes.MAX_ITER: "The iteration limit was reached. Raise max_iter, or go on from x=result.x.",
    codes.MAX_EVAL: "The evaluation limit was reached. Raise max_eval, or go on from x=result.x.",
    codes.MAX_TIME: "The time limit was reached. Raise max_time, or go on from x=result.x.",
    codes.USER: "The callback ended the run.",
}
_F_TOO_INEXACT = (
    "The objective is too inexact at {point} even in {top}: omega_f = {left:.3g} exceeds "
    "eta0 * decrease = {right:.3g}. Add a more precise format, loosen atol or rtol, raise eta0, "
    "lower obj_rel_err, or pass strict=False."
)
BY_REASON = {
    codes.BY_HOOK: "The strategy's hook {hook} returned False.",
    codes.BY_MU: "The gradient or the step is too inexact even in {top}: mu_factor * mu = "
    "{left:.3g} exceeds kappa_m = {right:.3g}. Add a more precise format, loosen atol or rtol, "
    "lower mu_factor or grad_rel_err, or pass strict=False.",
    codes.BY_F_AT_X: _F_TOO_INEXACT.replace("{point}", "x"),
    codes.BY_F_AT_C: _F_TOO_INEXACT.replace("{point}", "the candidate"),
    codes.BY_START: "The objective or its gradient is not finite at x0 in {top} (f = {f}, "
    "|g| = {g}). Start from a point where both are defined, or rescale the problem.",
    codes.BY_NAN: "The objective or its gradient was NaN in iteration {nit}. With "
    "on_nan='status' the step would be shortened instead.",
    codes.BY_KERNEL: "An evaluation of the objective raised an error.",
    codes.BY_PYTHON: "The run was ended by an exception.",
    codes.BY_SLOW_PROGRESS: "Progress is slower than slow_threshold. Lower it to go on.",
    codes.BY_NOISE: "The recent decrease of the objective is within the declared noise.",
    codes.BY_IDLING: "Neither the objective nor the gradient improves any more.",
    codes.BY_PLATEAU: "The run is on a plateau: the objective no longer changes with {flat}, since "
    "a term has vanished or saturated. Start from another value, or bound it.",
    codes.BY_DRIFT: "The objective only approaches its least value, with {flat} growing without "
    "limit. Bound it, add a penalty, or start elsewhere.",
    codes.BY_WALL: "The objective falls towards points where it is not finite, by a move of "
    "{flat}: the edge of its domain, or a pole. Keep away from them with bounds, or start "
    "elsewhere.",
    codes.BY_KINK: "No step lowers the objective, though its slope in {flat} is not 0.",
    codes.BY_CRAWL: "The objective still falls with {flat}, but not as its derivatives say, and it "
    "may have no minimum. Bound it, add a penalty, or start elsewhere.",
    codes.BY_UNSOLVED: "The objective is so ill-conditioned in {flat} that a minimum cannot be "
    "told from a slow descent. Start elsewhere, remove a variable that others stand in for, or "
    "give atol.",
    codes.BY_DIVERGENCE: "The iterates diverge. Use a smaller step, or step='armijo'.",
}
_ADVICE = {
    "derived": " The tolerance may be finer than {top} can resolve, or the gradient may not be "
    "continuous here. Loosen atol or rtol, or rescale the problem.",
    "user": " The hand-written gradient may be wrong: test it with check_gradient(model). If it "
    "is right, loosen atol or rtol.",
    "differences": " The gradient comes from finite differences, which may be too inexact for the "
    "tolerance. Pass grad, or loosen atol or rtol.",
}
_ADVICE_WITHOUT_TOLERANCE = {
    "derived": " x may be on a kink or a jump of f, or at the edge of its domain. If x is of no "
    "use, smooth f there, give bounds, or start elsewhere.",
    "user": " The hand-written gradient may be wrong: test it with check_gradient(model). If it "
    "is right, x may be on a kink or a jump of f.",
    "differences": " f may have a kink or a jump here, which finite differences cannot follow. "
    "Smooth it, or declare its noise with noise_additive or noise_multiplicative.",
}
_MINIMUM = "x is a minimum, as closely as the objective can tell."
FLAT = " It is flat: the objective does not determine {flat}."
_MAX_NAMES = 8
_STUCK = (codes.NEG_PRED, codes.NOT_DESC, codes.SMALL_STEP)


def named(variables: Any) -> str:
    names = [f"x[{k}]" for k in variables[:_MAX_NAMES]]
    if len(variables) > _MAX_NAMES:
        names.append(f"{len(variables) - _MAX_NAMES:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "x"


def explain(state: State, model: Model, flat: Any = (), has_grown: bool = True) -> str:
    """`flat` lists the variables that the judge has named."""
    status, reason = state.status, state.reason
    if status == codes.FIRST_ORDER and state.seeks_minimum:
        return _MINIMUM + (FLAT.format(flat=named(flat)) if len(flat) else "")
    if status == codes.FIRST_ORDER and not state.interval_g:
        return BY_STATUS[status]
    if reason == codes.BY_DRIFT and len(flat) and not has_grown:
        reason = codes.BY_PLATEAU  # it has been there from the start
    is_judged = status & codes.STUCK and reason & (codes.BY_WALL | codes.BY_KINK)
    text = BY_REASON[reason] if is_judged else BY_STATUS.get(status) or BY_REASON[reason]
    gradient = model._objective.gradient
    if status == codes.FIRST_ORDER and gradient == "user":
        text += (
            " That is proved of the hand-written gradient, but not that it is the gradient of f."
        )
    is_idle = status == codes.STALLED and reason == codes.BY_IDLING
    if (status in _STUCK and reason != codes.BY_WALL) or is_idle:
        text += (_ADVICE_WITHOUT_TOLERANCE if state.seeks_minimum else _ADVICE)[gradient]
    elif status == codes.EXCEPTION and gradient == "user" and reason & codes.TOO_INEXACT:
        text += " A wrong gradient also ends this way: test it with check_gradient(model)."
    return text.format(
        top=model.formats[-1],
        left=state.left,
        right=state.right,
        f=state.x.f,
        g=state.x.g_norm,
        nit=state.nit,
        flat=named(flat),
        hook=codes.HOOKS[state.refusing_hook],
    )
