"""Solve a drawn problem, and judge how the run ended without mpr2nb's derivatives."""

import time
import warnings
from typing import NamedTuple

import numpy as np
from drawn_parts import EPS, residuals_of
from drawn_problems import draw
from drawn_searches import CLEARLY, Surroundings, noise

import mpr2nb as mp

KINDS = ("solved", "true failure", "false failure", "false success", "untrue")
MAX_TIME = 2


class Record(NamedTuple):
    seed: int
    family: str
    description: str
    kind: str
    reason: str = ""  # why the check chose that kind
    status: str = ""  # "raised" if curve_fit did, which leaves no result
    message: str = ""
    f: float = np.nan
    nit: int = 0
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    seconds: float = 0.0  # of the call, with any compiling
    total_seconds: float = 0.0  # with the draw and the check


def boxed(function):
    """The same function, but one that cannot be compiled."""
    calls = []

    def box(*args):
        calls.append(None)
        return function(*args)

    return box


def solve(problem, **options):
    """The `Result` of the problem's own kind of call."""
    options = {"max_time": MAX_TIME} | options
    wrap = (lambda function: function) if problem.form == "compiled" else boxed
    given, x0 = problem.form == "black box with gradient", problem.x0.copy()
    if problem.call == "minimize":
        if problem.is_bounded:
            options["bounds"] = np.column_stack([problem.lower, problem.upper])
        if given:
            options["jac"] = boxed(lambda x, *_: problem.gradient(x))
        return mp.minimize(wrap(problem.function), x0, problem.args, **options)
    if problem.is_bounded:
        options["bounds"] = problem.lower, problem.upper
    if problem.form == "derivative-free":
        options["method"] = problem.form
    if problem.call == "least_squares":
        if given:
            options["jac"] = boxed(lambda x, *_: problem.jacobian(x))
        return mp.least_squares(wrap(residuals_of), x0, args=problem.args, **options).result
    model, t, y, sigma = problem.args
    if given:
        options["jac"] = boxed(lambda _, *p: problem.jacobian(np.array(p)) * sigma[:, None])
    return mp.curve_fit(wrap(model), t, y, x0, sigma, **options).result


def inside_wall(problem, x):
    """x, or a point within rounding of it if other arithmetic has put x just outside f's domain."""
    if np.isfinite(problem.f(x)):
        return x
    nearby = x * (1 + 1e-14 * np.random.default_rng(0).uniform(-1, 1, (20, x.size)))
    return next((y for y in problem.clip(nearby) if np.isfinite(problem.f(y))), x)


def broken_promise(problem, result):
    x, start = np.asarray(result.x, float), problem.f(problem.x0)
    if not np.array_equal(problem.clip(x), x):
        return "x is outside the bounds, or NaN"
    if np.isfinite(result.fun):
        x = inside_wall(problem, x)
    f = problem.f(x)
    # Each cheap comparison comes first, as it nearly always settles the matter.
    gap = abs(result.fun - f) - 1e-10 * abs(f)
    if gap > 0 and problem.is_fit:  # the model's own terms may cancel
        gap -= 10 * EPS * abs(problem.residuals(x)) @ abs(problem.jacobian(x)) @ abs(x)
    if result.fun != f and not (gap <= 0 or gap <= 10 * noise(problem, x, 1e-14)):
        return f"fun is {result.fun:.17g}, but f(x) is {f:.17g}"
    gap = f - start - 1e-10 * abs(start)
    if not (result.success or gap <= 0 or gap <= 10 * noise(problem, problem.x0, 1e-14)):
        return f"f has risen from {start:.17g} to {f:.17g}"
    if result.status == "unbounded" and np.isfinite([problem.lower, problem.upper]).all():
        return "unbounded in a finite box"
    if "growing without limit" in result.message and (abs(result.x) <= abs(problem.x0)).all():
        return "growing without limit, but no variable has grown"
    return None


def understated_error(problem, result):
    if problem.minimizer is None:
        return None
    distance = np.abs(result.x - problem.minimizer)
    if not problem.convex and (distance > 1e-3 * problem.scale).any():
        return None  # it may be another minimum
    sizes = np.maximum(np.abs(problem.minimizer), problem.scale)
    excess = (distance - 100 * result.x_error) / sizes
    i = np.argmax(excess)
    if excess[i] > problem.accuracy:
        return f"x_error[{i}] is {result.x_error[i]:.2g}, but the distance is {distance[i]:.2g}"
    return None


def why_no_minimum(problem, x):
    f, least = problem.f(x), problem.least
    if not np.isfinite(f):
        return "f is not finite"
    if problem.no_minimum:
        rounding = EPS * (100 * abs(least) + abs(problem.f(problem.x0) - least)) + 1e-300
        is_level = np.isfinite(least) and f - least <= rounding
        return None if is_level else f"there is no minimum, and the infimum is {least:.9g}"
    if least is not None:
        has_run_off = (abs(x) > 2 * np.maximum(abs(problem.x0), abs(problem.centre))).any()
        rounding = CLEARLY * abs(least) + 10 * noise(problem, problem.centre)
        if problem.convex and has_run_off and least - f > rounding:
            return "f is below its least value, so x is where rounding has taken over"
        if f - least <= CLEARLY * abs(f):
            return None
        # At a degenerate minimum, steps in the tenth digit leave x several such steps away.
        digit = 1e-7 if problem.form == "derivative-free" else 1e-9  # its xtol is 1e-8
        if f - least <= 10 * noise(problem, x, digit) + CLEARLY * abs(f):
            return None
        if problem.convex:
            reason = f"f is {f - least:.2g} above its least value"
            if problem.minimizer is not None:
                reason += f", {np.max(abs(x - problem.minimizer) / problem.scale):.1g} units away"
            return reason
    return Surroundings(problem, x).way_down()


def judge(problem, result):
    """The kind of outcome and the reason for it. There is no result if curve_fit raised."""
    if result is not None:
        x = inside_wall(problem, np.asarray(result.x, float))
        if reason := broken_promise(problem, result):
            return "untrue", reason
        if result.success:
            if reason := why_no_minimum(problem, x):
                return "false success", reason
            reason = understated_error(problem, result)
            return ("untrue", reason) if reason else ("solved", "")
        if not problem.no_minimum and Surroundings(problem, x).is_well_determined():
            return "false failure", "x is a well-determined minimum"
    if problem.reachable:
        return "false failure", "a minimum can be reached"
    return "true failure", ""


def run(seed, family=None):
    began = time.perf_counter()
    problem = draw(seed, family)
    result, error, facts = None, None, {}
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", mp.BlackBoxWarning)
        called = time.perf_counter()
        try:
            result = solve(problem)
        except Exception as raised:
            facts = {"status": "raised", "message": f"{type(raised).__name__}: {raised}"}
            gave_up = isinstance(raised, RuntimeError) and "not found" in str(raised)
            refused = "not finite at x0" in str(raised) and problem.form.endswith("gradient")
            refused = refused and not np.isfinite(problem.gradient(problem.x0)).all()
            if not (refused or (gave_up and problem.call == "curve_fit")):
                error = "an unexpected exception"
        facts["seconds"] = time.perf_counter() - called
        kind, reason = ("untrue", error) if error else judge(problem, result)
    if result is not None:
        facts |= {name: int(getattr(result, name)) for name in ("nit", "nfev", "njev", "nhev")}
        facts |= {"status": str(result.status), "message": result.message, "f": float(result.fun)}
    description = problem.description
    if caught and problem.form == "compiled":
        description += ", NOT COMPILED"
    facts["total_seconds"] = time.perf_counter() - began
    return Record(seed, problem.family, description, kind, reason, **facts)
