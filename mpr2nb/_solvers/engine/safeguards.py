"""What keeps a relaxed run going when its error model is too hopeful."""

import math

from mpr2nb._native.routine import Routine

from .confirmation import confirm
from .evaluation import stop
from .passes import measure_slopes
from .prediction import reach_gradient
from .rule import ask
from .state import BY_IDLING, NEG_PRED, NONE, RUNNING, SMALL_STEP, STALLED, Point, State

_SLACK = 2.0  # errors are estimates, so values may stray by this many times theirs
_ROUNDINGS = 4.0  # the least noise in any f, in unit roundoffs: it takes a few operations
_SUSPICIOUS_REJECTIONS = 2  # in a row at top, where no audit can find a fault
_G_PROGRESS = 0.99  # a gradient counts as smaller from this share of the best
_MIN_PHI = 0.01  # so that a step far longer than x does not erase every audit at once
_IDLE_STEPS, _IDLE_SHARE = 100, 8  # a run stalls after so many, plus this fraction of its length
_AFRESH = 2  # the recovery that restarts the step rule, and the last one


@Routine
def f_noise(state: State, point: Point) -> float:
    """How far f may be off. Top is noisy too, whatever error was declared for it."""
    fmt = state.levels[point.f_level if point.f_level != NONE else state.top]
    return max(point.f_error, max(fmt.f_noise, _ROUNDINGS * fmt.unit * abs(point.f)))


@Routine
def may_be_noise(state: State, gap: float) -> bool:
    """Whether cancellation in f could explain this gap between its values and its gradients."""
    level = min(state.x.f_level, state.c.f_level)
    if level == NONE or (level < state.top and not state.derived_g):
        return False
    scale = max(abs(state.x.f), min(abs(state.progress.f0), 1.0))
    return gap <= math.sqrt(state.levels[level].unit) * scale


@Routine
def judged_decrease(state: State, actual: float) -> float:
    """f(x) - f(c), from the two gradients where the values of f cannot settle the step's fate."""
    x, c, settings = state.x, state.c, state.settings
    noise = _SLACK * (f_noise(state, x) + f_noise(state, c))
    margin = actual - settings.eta1 * state.decrease
    unclear = abs(margin) <= noise
    if margin > 0.0 and state.rule.sigma_is_curvature:
        unclear = unclear or abs(actual - settings.eta2 * state.decrease) <= noise
    unclear = unclear and noise > 2.0 * _SLACK * settings.eta0 * state.decrease
    # Looking into a rejection is free if g came with f. Otherwise do so where audits cannot help.
    repeated = state.progress.rejections >= _SUSPICIOUS_REJECTIONS
    unaudited = x.f_confirmed and (c.f_level < state.top or repeated)
    suspect = margin < 0.0 and (state.fused or unaudited)
    suspect = suspect and may_be_noise(state, state.decrease - actual)
    if not (unclear or suspect):
        return actual
    reach_gradient(state, c)
    if not math.isfinite(c.g_norm):
        return actual
    measure_slopes(state, x, c)
    first, last = state.whole.sums[0], state.whole.sums[1]
    estimate = -0.5 * (first + last)
    if last > first and not state.bounded:  # by Cauchy-Schwarz in the Hessian's inner product
        c.stiffness = (state.whole.sums[2] / c.g_norm) ** 2.0 / (last - first)
    gap = abs(estimate - actual)
    # A smooth f does not stray from the estimate by more than the slope changes.
    if suspect and gap > max(noise, abs(last - first)) and may_be_noise(state, gap):
        state.levels[min(x.f_level, c.f_level)].f_noise = gap
        noise = _SLACK * gap
    # A wrong gradient would lead uphill for ever, in steps that are each within the noise.
    return estimate if gap <= noise and c.f <= state.progress.best_f + noise else actual


@Routine
def note_progress(state: State) -> None:
    x, progress = state.x, state.progress
    if x.f_confirmed:
        progress.best_f = progress.best_f_at_top
    lower = x.f < progress.best_f - f_noise(state, x)
    if lower:
        progress.best_f = x.f
        if x.f_confirmed:
            progress.best_f_at_top = x.f
    if lower or x.g_norm < _G_PROGRESS * progress.best_g_norm:
        progress.best_g_norm = min(progress.best_g_norm, x.g_norm)
        progress.idle = progress.retries = 0


@Routine
def audit(state: State) -> None:
    """Evaluate x at top. The differences become the errors of the formats that were in use."""
    x, progress = state.x, state.progress
    level, radius = x.g_level, x.g_radius + state.settings.kappa_m * x.g_norm
    doubted = not (x.f_confirmed and x.g_confirmed)
    f, error = x.f, x.f_error + state.settings.eta0 * state.decrease
    if confirm(state) and doubted:
        misled = abs(x.f - f) > error or (
            level < state.top and state.levels[level].g_noise > radius
        )
        if progress.rejections and misled:
            state.sigma = progress.good_sigma
        elif progress.rejections:
            progress.tolerated += 1  # so many in a row are natural on this problem
    note_progress(state)


@Routine
def recover(state: State) -> None:
    """Before giving up: audit and stay at top, and the second time start the step afresh."""
    progress, status = state.progress, state.status
    state.status = RUNNING
    retries = progress.retries + 1
    settled = state.x.f_confirmed and state.x.g_confirmed
    audit(state)
    if settled:
        retries = max(retries, _AFRESH)
    if retries > _AFRESH and state.status == RUNNING:
        state.status = status
        return
    progress.retries = retries
    progress.idle = progress.rejections = 0
    state.next_level = state.limit
    state.sigma = progress.good_sigma
    if retries == _AFRESH:
        ask(state, state.rule.restart)


@Routine
def safeguard(state: State) -> None:
    """After each iteration of a relaxed run."""
    progress = state.progress
    if state.status == RUNNING and state.accepted:
        # What an audit found belongs to its neighbourhood, so it fades faster as x moves.
        fade = state.rule.fade / (1.0 + 1.0 / max(state.phi, _MIN_PHI))
        for level in range(state.top + 1):
            state.levels[level].f_noise *= fade
            state.levels[level].g_noise *= fade
        progress.idle += 1
        note_progress(state)
        if progress.idle == progress.patience:
            progress.patience *= 2
            audit(state)
        if progress.idle > _IDLE_STEPS + state.nit // _IDLE_SHARE and state.status == RUNNING:
            stop(state, STALLED, BY_IDLING)
    elif state.status == RUNNING and progress.rejections == progress.tolerated:
        audit(state)
    if state.status & (SMALL_STEP | NEG_PRED | STALLED):
        recover(state)
